"""Models with dead times, and what to doubt of them, from records that hold only good values."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from robust._support.errors import RobustError
from robust.identification.excitation import (
    ADVICE,
    COARSE,
    check_excitation,
    is_coarse,
    moves_of,
    seems_controlled,
    unlogged_time,
)
from robust.identification.forms import Estimate
from robust.identification.output_fit import OutputFit, fit_output
from robust.identification.record import MIN_SAMPLES, Record, held_rows
from robust.identification.regression import DECAY, EARLIER_STEP, Test
from robust.identification.result import Fit
from robust.models.parts.transfer_matrix import TransferMatrix

POOR_FIT, EXACT_FIT = 0.6, 0.99
LARGE_MISFIT = 0.2  # of the response
UNSURE_INTEGRATOR = 0.05  # the same, for a form whose response grows to hide any misfit
UNDETERMINED = 0.5  # of a gain: how far its range may reach
LONG_DELAY, FEW_MOVES = 0.2, 8  # of the time watched; and too few to rule out a chance
SETTLING_LAGS = 2  # after its delay: how long a response must be watched for its gain to be measured


def _quality(tests: Sequence[Test], curves: Sequence[np.ndarray]) -> float:
    error = sum(np.sum((test.output - curve) ** 2) for test, curve in zip(tests, curves, strict=True))
    spread = sum(np.sum((test.output - test.output.mean()) ** 2) for test in tests)
    return float(1 - np.sqrt(error / spread))


def _longest_watch(tests: Sequence[Test], source: str) -> float:
    """Return the longest time for which the output was logged after this input first moved."""
    spans = []
    for test in tests:
        if source in test.moves:
            moves = test.moves[source]
            first_move = moves.times[np.abs(moves.levels) > 0][0]
            spans.append(test.time[-1] - first_move)
    return max(spans)


def _element_cautions(y: str, u: str, found: Estimate, misfit: float, tests: Sequence[Test]) -> list[str]:
    cautions, gain, (low, high) = [], found.values["gain"], found.ranges["gain"]
    watched, moves = _longest_watch(tests, u), sum(x.moves[u].large_count for x in tests if u in x.moves)
    if (
        found.values["delay"] > max(LONG_DELAY * watched, SETTLING_LAGS * found.settling_lag)
        and moves < FEW_MOVES
    ):
        cautions.append(
            f"{y} answers {u} only after {found.values['delay']:.3g}, so that may be a disturbance instead. "
            f"Move {u} more often."
        )
    if found.values["delay"] >= (rhythm := max(x.moves[u].rhythm for x in tests if u in x.moves)):
        cautions.append(
            f"{u} moves every {rhythm:.3g}, so a dead time that much shorter fits {y} about as well, with the other "
            f"sign of the gain. Move {u} at uneven times."
        )
    if found.form.integrates and moves < FEW_MOVES and misfit > UNSURE_INTEGRATOR:
        cautions.append(
            f"{y} seems to integrate {u}, but a disturbance could look the same. Move {u} more often."
        )
    if not found.form.integrates and found.values["delay"] + SETTLING_LAGS * found.settling_lag > watched:
        cautions.append(
            f"{y} had not settled after {u} moved, so that gain is extrapolated. Run a longer test."
        )
    if max(gain - low, high - gain) > UNDETERMINED * abs(gain):
        sign = ", not even its sign" if low <= 0 <= high else ""
        cautions.append(
            f"The data do not determine the gain from {u} to {y}{sign}: it lies between {low:.3g} and {high:.3g}. "
            f"Move {u} further, and both ways."
        )
    return cautions


def _cautions(name: str, fit: OutputFit, tests: Sequence[Test]) -> list[str]:
    cautions = []
    if not fit.estimates:
        cautions.append(
            f"{name} was not seen to respond to any input, so the data do not determine its model."
        )
    elif fit.explained < POOR_FIT and not fit.wander:
        cautions.append(
            f"{name}: a poor fit. The model explains little of the data (fit {fit.explained:.0%})."
        )
    elif fit.misfit > LARGE_MISFIT:
        cautions.append(
            f"{name}: a poor fit. Beyond the noise, the model misses {fit.misfit:.0%} of the response, "
            "from other disturbances, a nonlinear plant or another form."
        )
    for left_out, kept in fit.mistakable.items():
        cautions.append(
            f"{left_out} moved much as {kept} did, so their effects on {name} cannot be told apart, and even the sign "
            f"of the gain from {kept} may be wrong. Move them at different times."
        )
    if fit.explained < EXACT_FIT and any(is_coarse(test.output) for test in tests):
        cautions.append(
            f"{name} is logged in steps of over {COARSE:.0%} of its range, which can bias its model."
        )
    for source, found in fit.estimates.items():
        cautions += _element_cautions(name, source, found, fit.misfit, tests)
    return cautions


def _findings(name: str, fit: OutputFit) -> list[str]:
    notes = []
    if fit.wander:
        notes.append(
            f"{name} also follows a disturbance that wanders, by about {fit.wander:.2g}. The fit filters that out, "
            "and its ranges allow for it."
        )
    if any(fit.drift):
        rates = ", ".join(f"{rate:.4g}" for rate in fit.drift)
        notes.append(f"{name} has a drift of {rates} in a unit of time, which is not part of the model.")
    if fit.model.background & {DECAY, EARLIER_STEP}:
        notes.append(
            f"{name} was not at rest at the start, which was allowed for. If you know why, use --before."
        )
    for source, found in fit.estimates.items():
        if found.form.integrates:
            notes.append(
                f"{name} integrates {source} for as long as the test shows. A longer one may show it settle."
            )
        if found.values.get("zero", 0) < 0:
            notes.append(f"{name} has an inverse response to {source}.")
    if closer := [f"{rival.form.name} from {source}" for source, rival in fit.rivals.items()]:
        notes.append(f"{name} is fitted more closely as {', '.join(closer)}. --order 2 would use such forms.")
    for source, largest in fit.unseen.items() if fit.estimates else ():
        notes.append(
            f"The data do not determine an effect of {source} on {name}, so it is taken as 0. "
            f"Its gain could be up to about {largest.values['gain']:.2g} either way."
        )
    return notes


def _feedback_cautions(records: Sequence[Record], inputs: Sequence[str], outputs: Sequence[str]) -> list[str]:
    cautions = []
    for record in records:
        for moved in (name for name in inputs if name in record.signals):
            followed = [
                name for name in outputs if name in record.signals and seems_controlled(record, moved, name)
            ]
            if followed:
                cautions.append(
                    f"{Path(record.name).name} looks like a closed-loop test: {moved} follows {followed[0]}. "
                    "Disturbances then bias the fit, even to the wrong sign. Repeat it in manual."
                )
    return cautions


def _with_gaps(fit: OutputFit, records: Sequence[Record]) -> OutputFit:
    """Return the fit with its delays' ranges widened for gaps in the records.

    A move that was logged late makes the delay look short.
    """
    widened = {}
    for name, found in fit.estimates.items():
        late = max(unlogged_time(record, name) for record in records if name in record.signals)
        low, high = found.ranges["delay"]
        widened[name] = replace(found, ranges=found.ranges | {"delay": (low, high + late)})
    return replace(fit, estimates=widened)


def fit_records(
    records: Sequence[Record],
    inputs: Sequence[str],
    outputs: Sequence[str],
    order: int | None,
    like: Fit | None = None,
) -> Fit:
    """Return the model fitted to these records. With `like`, it has the forms that were chosen there."""
    for record in records:
        if len(record.time) < MIN_SAMPLES:
            raise RobustError(
                f"{record.name}: it has fewer than {MIN_SAMPLES} rows. Log the test more often."
            )
    moves = [moves_of(record, inputs) for record in records]
    check_excitation(records, moves, inputs)
    interval, closed_loops = (
        min(record.interval for record in records),
        _feedback_cautions(records, inputs, outputs),
    )
    by_output, quality, notes, cautions = {}, {}, [], list(closed_loops)
    for name in outputs:
        tests = [
            Test(*record.known(name), moved, float(record.time[0]), frozenset(record.before))
            for record, moved in zip(records, moves, strict=True)
        ]
        if sum(len(test.time) for test in tests) < MIN_SAMPLES + (2 + (order or 1)) * len(inputs):
            raise RobustError(
                f"{name!r} has too few values for this model. Log it more often, or for longer."
            )
        fit = fit_output(tests, inputs, order, interval, None if like is None else like.by_output[name].model)
        by_output[name] = fit = _with_gaps(fit, records)
        quality[name] = _quality(tests, fit.curves) if fit.estimates else 0.0
        cautions += _cautions(name, fit, tests)
        notes += _findings(name, fit)
        if (held := max(held_rows(test.output) for test in tests)) > 1:
            notes.append(
                f"{name} changes only every {held} rows. About half of that wait is part of its dead times."
            )
    if not any(fit.estimates for fit in by_output.values()):
        cause = (
            f"No output responds to {', '.join(inputs)} above the noise, so there is too little excitation."
        )
        raise RobustError(" ".join([cause, *closed_loops, "If other inputs moved too, name them.", ADVICE]))
    rows = [
        [fit.estimates[u].element if u in fit.estimates else () for u in inputs] for fit in by_output.values()
    ]
    fitted = [{name: fit.curves[k] for name, fit in by_output.items()} for k in range(len(records))]
    return Fit(
        TransferMatrix(rows, inputs, outputs), quality, records, fitted, cautions + notes, cautions, by_output
    )
