"""From several plant tests to a nominal model and the four weights of a study."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from robust._support.errors import RobustError, check_number
from robust.identification.excitation import moves_of
from robust.identification.fit import fit_model, fit_records
from robust.identification.radii import radii
from robust.identification.record import Record
from robust.identification.relative import gain_delay_error, relative_error, ripple_limit, search_range
from robust.identification.result import Fit
from robust.identification.weights import WeightFit, cover
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.response.grid import distinct, log_grid

MAX_COMBINATIONS = 64
WEIGHT_ORDER = 2
FEW_PARAMETERS = 6  # up to here they are stated as ranges, with which a tuning still takes seconds
LOWEST, HIGHEST = 0.01, 100  # frequencies that span a delay error's effect, relative to its inverse


@dataclass(frozen=True, eq=False)
class Identified:
    """`weights` has "G" and "Gd1" under the key "", and "Gs" and "Gd2" by measurement."""

    fit: Fit
    inputs: Sequence[str]
    disturbances: Sequence[str]
    outputs: Sequence[str]
    measurements: Sequence[str]
    weights: dict[str, dict[str, WeightFit]]
    notes: list[str]
    as_ranges: bool  # whether the confidence ranges are left to [parameters]; if not, the weights cover them


def _variants(fit: Fit, notes: list[str]) -> dict[str, list[TransferMatrix]]:
    """For each input, its column of the model as each record alone shows it."""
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
    """Inputs that were tested apart may be off together, so their columns are combined."""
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


def _weight(
    nominal: TransferMatrix,
    models: list[TransferMatrix],
    gain: float,
    delay: float,
    doubts: Callable[[np.ndarray], np.ndarray],
) -> WeightFit:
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
    ripple = ripple_limit(nominal, models) if exact else None
    return cover(errors, distinct(grid, around_delay), WEIGHT_ORDER, longest, ripple)


def identify(
    records: Sequence[Record],
    inputs: Sequence[str],
    disturbances: Sequence[str],
    outputs: Sequence[str],
    measurements: Sequence[str],
    order: int | None = None,
    gain_error: float = 0.1,
    delay_error: float | None = None,
) -> Identified:
    """Fit all records together, and cover the fit's doubts, the single records' spread and the stated errors."""
    fit = fit_model(records, [*inputs, *disturbances], [*outputs, *measurements], order)
    gain = check_number("The gain error", gain_error, 0)
    if delay_error is None:
        delay = max(record.interval for record in records)
    else:
        delay = check_number("The delay error", delay_error, 0)
    notes = [
        *(note for record in records for note in record.notes),
        *fit.notes,
        f"Each weight covers at least a gain error of {gain:.0%} with a delay error of {delay:.3g}.",
    ]
    variants = _variants(fit, notes)
    count = sum(len(found.values) for output in fit.by_output.values() for found in output.estimates.values())
    as_ranges = count <= FEW_PARAMETERS
    once = [name for name, found in variants.items() if len(found) < 2]
    if once:
        notes.append(
            f"Only one record moves {', '.join(once)}, so its spread is unknown. Step both up and down."
        )

    def weight(rows: Sequence[str], cols: Sequence[str], models: list[TransferMatrix]) -> WeightFit:
        doubts = partial(radii, fit, rows, cols, with_ranges=not as_ranges)
        return _weight(fit.model[rows, cols], [model[rows, :] for model in models], gain, delay, doubts)

    weights = {}
    for cols, whole, each in ((inputs, "G", "Gs"), (disturbances, "Gd1", "Gd2")):
        if not cols:
            continue
        models = _combined(variants, cols)
        weights[whole] = {"": weight(outputs, cols, models)}
        if measurements:
            weights[each] = {name: weight([name], cols, models) for name in measurements}
    steady = abs(weights["G"][""].weight(0)[0, 0])
    if steady >= 1:
        notes.append(
            f"G's uncertainty is {steady:.0%} at steady state, too much for integral control. "
            "Use smaller steps if the plant is nonlinear, and larger ones if it is noisy."
        )
    return Identified(fit, inputs, disturbances, outputs, measurements, weights, notes, as_ranges)
