"""From several plant tests to a nominal model and the four weights of a study."""

import itertools
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError, check_number
from robust.identification.excitation import moves_of
from robust.identification.fit import fit_records
from robust.identification.judging import fit_model
from robust.identification.radii import radii
from robust.identification.record import Record
from robust.identification.relative import gain_delay_error, relative_error, ripple_limit, search_range
from robust.identification.result import Fit
from robust.identification.weights import Errors, WeightFit, cover
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.response.grid import distinct, log_grid

MAX_COMBINATIONS = 64
WEIGHT_ORDER = 2
NEARLY_SINGULAR = 1e3  # a relative error that no doubt of a single element makes
FEW_PARAMETERS = 6  # up to here they are stated as ranges, with which a tuning still takes seconds
LOWEST, HIGHEST = 0.01, 100  # frequencies that span a delay error's effect, relative to its inverse


@dataclass(frozen=True, eq=False)
class Identified:
    """`weights` has "G" and "Gd1" under the key "", and "Gs" and "Gd2" by measurement."""

    fits: dict[str, Fit]  # by operating point, the design point first
    inputs: Sequence[str]
    disturbances: Sequence[str]
    outputs: Sequence[str]
    measurements: Sequence[str]
    weights: dict[str, dict[str, WeightFit]]
    notes: list[str]
    as_ranges: bool  # whether the confidence ranges are left to [parameters]; if not, the weights cover them

    @property
    def fit(self) -> Fit:
        """The fit at the design point."""
        return next(iter(self.fits.values()))

    @property
    def cautions(self) -> list[str]:
        return [
            _at(point, self.fits) + caution for point, fit in self.fits.items() for caution in fit.cautions
        ]


class _Errors(NamedTuple):
    """What a weight has to cover at one operating point, as `cover` takes it."""

    at: Errors
    grid: np.ndarray
    delay: float
    ripple: tuple[np.ndarray, float]


def _at(point: str, points: Sized) -> str:
    return f"At “{point}”: " if len(points) > 1 else ""


def _variants(fit: Fit, notes: list[str]) -> dict[str, list[TransferMatrix]]:
    """Return each input's column of the model, as each record alone shows it."""
    records, nominal = fit.records, fit.model
    columns: dict[str, list[TransferMatrix]] = {name: [] for name in nominal.inputs}
    separate = records if len(records) > 1 else []  # a single record's fit is the nominal model itself
    for record in separate:
        moved = list(moves_of(record, nominal.inputs))
        try:
            alone = fit_records([record], moved, nominal.outputs, None, like=fit).model
        except RobustError:
            notes.append(
                f"{record.name} cannot be fitted alone, so it does not count toward the uncertainty."
            )
            continue
        for name in moved:
            columns[name].append(alone[:, name])
    return {name: found or [nominal[:, name]] for name, found in columns.items()}


def _combined(variants: dict[str, list[TransferMatrix]], names: Sequence[str]) -> list[TransferMatrix]:
    """Return models for the combinations of the inputs' columns.

    Inputs that were tested apart may be off together, so their columns are combined.
    """
    counts = [len(variants[name]) for name in names]
    every = itertools.product(*map(range, counts))
    choices = np.array(list(itertools.islice(every, MAX_COMBINATIONS + 1)))
    if len(choices) > MAX_COMBINATIONS:  # then each variant at least once, and a random sample
        each = np.arange(max(counts))[:, None] % counts
        drawn = np.random.default_rng(0).integers(counts, size=(MAX_COMBINATIONS, len(counts)))
        choices = np.vstack([each, drawn])
    models = []
    for choice in choices:
        columns = [variants[name][k] for name, k in zip(names, choice, strict=True)]
        outputs = columns[0].outputs
        rows = [[column.elements[i][0] for column in columns] for i in range(len(outputs))]
        models.append(TransferMatrix(rows, names, outputs))
    return models


def _errors(
    nominal: TransferMatrix,
    models: list[TransferMatrix],
    gain: float,
    delay: float,
    doubts: Callable[[np.ndarray], np.ndarray],
) -> _Errors:
    grid, longest = search_range([nominal, *models])
    exact = np.linalg.matrix_rank(nominal(1j * np.median(grid))) == nominal.shape[1]

    def errors(omega: np.ndarray) -> np.ndarray:
        G = nominal._response(omega)
        if exact:
            spread = relative_error(nominal, models, omega)
            # No matrix whose entries lie within those radii makes a larger error than this.
            doubt = np.linalg.norm(doubts(omega) @ np.abs(np.linalg.pinv(G)), 2, axis=(1, 2))
        else:  # no error at the outputs can change how a row weighs its inputs, so only sizes are compared
            size = np.linalg.norm(G, 2, axis=(1, 2))
            size = np.where(size > 0, size, np.inf)
            spread = np.array([np.linalg.norm(m._response(omega) - G, 2, axis=(1, 2)) for m in models]) / size
            doubt = np.linalg.norm(doubts(omega), 2, axis=(1, 2)) / size
        return np.vstack([spread, doubt, gain_delay_error(gain, delay, omega)])

    around_delay = log_grid(LOWEST / delay, HIGHEST / delay) if delay else grid
    ripple = ripple_limit(nominal, models) if exact else (grid[:0], 0.0)
    return _Errors(errors, distinct(grid, around_delay), longest, ripple)


def _weight(points: Sequence[_Errors]) -> WeightFit:
    """Return one weight that covers each operating point's errors about its own model."""
    resolved = min((x.ripple[0] for x in points if len(x.ripple[0])), key=np.max, default=np.zeros(0))
    return cover(
        lambda omega: np.vstack([point.at(omega) for point in points]),
        distinct(*(point.grid for point in points)),
        WEIGHT_ORDER,
        max(point.delay for point in points),
        (resolved, max(point.ripple[1] for point in points)),
    )


def identify(
    points: Mapping[str, Sequence[Record]],
    inputs: Sequence[str],
    disturbances: Sequence[str],
    outputs: Sequence[str],
    measurements: Sequence[str],
    order: int | None = None,
    gain_error: float = 0.1,
    delay_error: float | None = None,
) -> Identified:
    """Fit each operating point's records together, and cover the doubts, the records' spread and the stated errors."""
    gain = check_number("The gain error", gain_error, 0)
    if delay_error is None:
        delay = max(record.interval for records in points.values() for record in records)
    else:
        delay = check_number("The delay error", delay_error, 0)
    fits, variants, notes = {}, {}, list[str]()
    for point, records in points.items():
        try:
            fits[point] = fit = fit_model(records, [*inputs, *disturbances], [*outputs, *measurements], order)
        except RobustError as error:
            raise RobustError(f"{_at(point, points)}{error}") from None
        own = [*(note for record in records for note in record.notes), *fit.notes]
        variants[point] = _variants(fit, own)
        if once := [name for name, found in variants[point].items() if len(found) < 2]:
            own.append(
                f"Only one record moves {', '.join(once)}, so its spread is unknown. Step both up and down."
            )
        notes += [_at(point, points) + note for note in own]
    notes.append(f"Each weight covers at least a gain error of {gain:.0%} with a delay error of {delay:.3g}.")
    count = sum(len(found.values) for output in fit.by_output.values() for found in output.estimates.values())
    as_ranges = count <= FEW_PARAMETERS and len(points) == 1

    def errors(point: str, rows: Sequence[str], cols: Sequence[str]) -> _Errors:
        doubts = partial(radii, fits[point], rows, cols, with_ranges=not as_ranges)
        models = [model[rows, :] for model in _combined(variants[point], cols)]
        return _errors(fits[point].model[rows, cols], models, gain, delay, doubts)

    weights = {}
    for cols, whole, each in ((inputs, "G", "Gs"), (disturbances, "Gd1", "Gd2")):
        if not cols:
            continue
        weights[whole] = {"": _weight([errors(point, outputs, cols) for point in points])}
        if measurements:
            weights[each] = {x: _weight([errors(point, [x], cols) for point in points]) for x in measurements}
    steady = abs(weights["G"][""].weight(0)[0, 0])
    if steady >= 1:
        notes.append(
            f"G's uncertainty is {steady:.0%} at steady state, too much for integral control. "
            "Use smaller steps or --points if the plant is nonlinear, and larger steps if it is noisy."
        )
    if weights["G"][""].errors.max() > NEARLY_SINGULAR:
        notes.append(
            "G is nearly singular at some frequencies, where a small error in one element is a huge relative one. Its "
            "weight covers the peaks that a search found, and there may be higher ones. Give ranges in its place."
        )
    return Identified(fits, inputs, disturbances, outputs, measurements, weights, notes, as_ranges)
