"""`fit_model`: a fit to the values that are good, where the fit itself settles the suspect ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from robust._support.errors import RobustError, check_names
from robust.identification.bad_values import BadValues, Stretch
from robust.identification.excitation import moves_of
from robust.identification.fit import fit_records
from robust.identification.noise import fit_noise
from robust.identification.output_fit import FIT_POINTS
from robust.identification.record import Record
from robust.identification.regression import scattered
from robust.identification.result import Fit
from robust.identification.wandering import CLEAR_EVIDENCE

Fitter = Callable[[list[BadValues]], Fit]


def _tried(fitter: Fitter, bad: list[BadValues]) -> Fit | None:
    with suppress(RobustError):
        return fitter(bad)
    return None


def _cost(fit: Fit | None) -> float:
    """Return −2 log likelihood of what it leaves of the outputs, whether or not that wanders."""
    if fit is None:
        return np.inf
    total = 0.0
    for record, curves in zip(fit.records, fit.fitted, strict=True):
        for name, curve in curves.items():
            time, values = record.known(name)
            rows = scattered(len(time), FIT_POINTS)
            if len(rows) > 2:
                total += fit_noise([time[rows]], (values - curve)[rows], np.ones((1, len(rows)))).cost
    return total


def _innocent(bad: BadValues, outputs: Sequence[str], fit: Fit | None) -> set[Stretch]:
    """Return the suspect stretches that the fit predicts, and all of an output that is flat without them."""
    found = set()
    for name in filter(bad.suspects_of, outputs):
        if fit is None or not fit.by_output[name].estimates:
            found.update(bad.suspects_of(name))
        else:
            moves = moves_of(bad.record, fit.model.inputs)
            found.update(bad.explained(name, fit.by_output[name].response(moves, bad.record.time)))
    return found


def _with_suspects_judged(
    fitter: Fitter, bad: list[BadValues], inputs: Sequence[str], outputs: Sequence[str]
) -> tuple[Fit | None, list[BadValues]]:
    """Return the values that are bad after all, and the fit without them if that has been made."""
    if not any(stretch.is_suspect for x in bad for stretch in x.stretches):
        return None, bad
    fit = _tried(fitter, bad)
    of_inputs = [{stretch for name in inputs for stretch in x.suspects_of(name)} for x in bad]
    if any(of_inputs):  # they stay unless the outputs are clearly explained better without them
        as_logged = [x.without(own) for x, own in zip(bad, of_inputs, strict=True)]
        other = _tried(fitter, as_logged)
        if not _cost(fit) < _cost(other) - CLEAR_EVIDENCE:
            fit, bad = other, as_logged
    innocent = [_innocent(x, outputs, fit) for x in bad]
    if not any(innocent):
        return fit, bad
    return None, [x.without(own) for x, own in zip(bad, innocent, strict=True)]


def _fit_good_values(
    bad: list[BadValues], inputs: Sequence[str], outputs: Sequence[str], order: int | None
) -> Fit:
    def fitter(found: list[BadValues]) -> Fit:
        return fit_records([x.record for x in found], inputs, outputs, order)

    fit, bad = _with_suspects_judged(fitter, bad, inputs, outputs)
    cautions, notes = [text for x in bad for text in x.cautions], [text for x in bad for text in x.notes]
    try:
        fit = fit or fitter(bad)
    except RobustError as error:
        raise RobustError(" ".join([str(error), *notes])) from None
    return replace(fit, cautions=[*cautions, *fit.cautions], notes=[*cautions, *fit.notes, *notes])


def fit_model(
    records: Record | Sequence[Record],
    inputs: Sequence[str],
    outputs: Sequence[str],
    order: int | None = None,
) -> Fit:
    """Return a model with a dead time from each input to each output, in the simplest form that the data support.

    The forms are one or two lags or an integrator, with a zero for inverse response. Each record has its own offsets,
    and may drift or start away from rest. Bad-value codes, spikes and frozen stretches are left out, and a disturbance
    that wanders is filtered out.

    Parameters
    ----------
    records : Record or list of Record
        The plant tests.
    inputs : str or list of str
        All that were moved. They are held between samples, and one that a record lacks is constant there.
    outputs : str or list of str
        The signals to fit.
    order : {1, 2}, optional
        1 allows only K·exp(−θs)/(τs + 1) and K·exp(−θs)/s, and 2 only the longer forms.

    Returns
    -------
    Fit
        With the `model`, its confidence `ranges`, and any `cautions`.

    Raises
    ------
    RobustError
        If an input never moves, inputs always move together, or no output responds.

    References
    ----------
    For the disturbance: Patterson and Thompson (1971), "Recovery of inter-block information when block sizes are
    unequal", Biometrika 58(3), 545-554.

    Examples
    --------
    >>> import numpy as np
    >>> from robust.identification import Record, fit_model
    >>> time = np.arange(80.0)
    >>> test = Record(time, {"steam": time >= 10, "T": 2 * (1 - np.exp(-np.maximum(time - 13, 0) / 8))})
    >>> round(float(fit_model(test, "steam", "T").model.dcgain()), 2)
    2.0
    """
    records = [records] if isinstance(records, Record) else records
    inputs, outputs = check_names("inputs", inputs), check_names("outputs", outputs)
    if (
        not isinstance(records, Sequence)
        or not records
        or not all(isinstance(record, Record) for record in records)
    ):
        raise RobustError(
            "fit_model takes a Record or a list of them. robust.load_record reads one from a file."
        )
    if (
        order not in (None, 1, 2)
        or not inputs
        or not outputs
        or len({*inputs, *outputs}) < len(inputs + outputs)
    ):
        raise RobustError("Give order 1 or 2, at least one input and one output, and no signal twice.")
    return _fit_good_values(
        [BadValues.of(record, inputs, outputs) for record in records], inputs, outputs, order
    )
