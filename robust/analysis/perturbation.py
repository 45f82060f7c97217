"""The worst Δ: how much each block matters, and Δ as a stable system to put back in the loop."""

from collections.abc import Callable
from typing import Any

import numpy as np

from robust._support.errors import RobustError
from robust.models.convert import to_control
from robust.models.realization import Realization, appended, mobius, rational, series
from robust.peaks.search import Samples
from robust.peaks.skewed import skewed_lower
from robust.ssv.blocks import FULL, Structure
from robust.ssv.lower import THOROUGH

TOPS = 3  # frequencies at which a worst Δ is sought
SAME_TOP = 0.01  # relative, in frequency
WORST_RTOL = 1e-6
UNBOUNDED_GUESS = 1e3  # times N's largest entry, where there is no upper bound to start from
GROWTH = 0.01
NO_CHANGE = 1e-6  # of a bound: the solver's own tolerance
REAL_RTOL = 1e-9  # of Δ's size: an imaginary part that is rounding
AS_HIGH = 0.999  # of the peak: a lower bound that may replace it


def contributions(
    bound: Callable[[np.ndarray], np.ndarray], M: np.ndarray, structure: Structure, count: int
) -> np.ndarray:
    """Return shares, adding to 1, of how much `bound` falls when each of the first `count` blocks shrinks a little."""
    factors = 1 - GROWTH * (structure.row_block == np.arange(-1, count)[:, None])
    values = bound(factors[:, :, None] * M) if np.isfinite(M).all() else np.full(count + 1, np.inf)
    if not 0 < values[0] < np.inf:
        return np.zeros(count)
    falls = np.where(values[1:] < values[0] * (1 - NO_CHANGE), values[0] - values[1:], 0)
    if not falls.any():  # blocks that tie do not show alone, but each one's growth does
        grown = bound((2 - factors)[:, :, None] * M)
        falls = np.where(
            grown[1:] > values[0] * (1 + NO_CHANGE), np.minimum(grown[1:], 2 * values[0]) - values[0], 0
        )
    return falls / (falls.sum() or 1)


def _all_pass(value: complex, omega: float) -> Realization:
    """Return a stable system of constant magnitude that equals `value` at jω."""
    if abs(value.imag) <= REAL_RTOL * abs(value):
        return rational([value.real], [1.0])
    gain = abs(value) * -np.sign(value.imag)
    corner = omega / np.tan(-np.angle(value / gain) / 2)
    return rational([-gain, gain * corner], [1.0, corner])


def _block_system(block: np.ndarray, full: bool, omega: float) -> Realization:
    if not full:
        return appended([_all_pass(block[0, 0], omega)] * len(block))
    # A full block of the worst Δ has rank one: a column times a row, each entry an all-pass.
    i, j = np.unravel_index(np.abs(block).argmax(), block.shape)
    column, row = block[:, j], block[i] / (block[i, j] or 1)
    spread, gather = (appended([_all_pass(value, omega) for value in vector]) for vector in (column, row))
    return series(
        spread.scaled(np.eye(len(column)), np.ones((len(column), 1))),
        gather.scaled(np.ones((1, len(row))), np.eye(len(row))),
    )


def delta_matrices(delta: np.ndarray, structure: Structure, omega: float) -> Realization:
    return appended(
        [_block_system(delta[place.cols, place.rows], place.kind == FULL, omega) for place in structure]
    )


def delta_system(
    delta: np.ndarray | None, structure: Structure, omega: float | None, dt: float | None
) -> Any:
    """Return a stable real-rational python-control system that equals Δ at ω and is nowhere larger."""
    if delta is None:
        raise RobustError("There is no worst-case Δ to realize.")
    if np.abs(delta.imag).max() > REAL_RTOL * np.abs(delta).max() and (
        omega is None or not 0 < omega < np.inf
    ):
        raise RobustError("This Δ is complex, and no real system takes a complex value at ω = 0 or ∞.")
    if omega is None or not 0 < omega < np.inf:
        delta, omega = delta.real + 0j, 1.0
    matrices = delta_matrices(delta, structure, omega)
    return to_control(mobius(matrices, 1, -1, 1, 1) if dt else matrices, dt)


def realizable_peak(omega: np.ndarray, lower: np.ndarray, deltas: np.ndarray) -> int:
    """Return the index at which the lower bound is highest, among the Δ that a real system can take."""
    complex_ = np.abs(deltas.imag).max(axis=(1, 2)) > REAL_RTOL * np.abs(deltas).max(axis=(1, 2))
    usable = np.where(complex_ & ((omega == 0) | np.isinf(omega)), 0, lower)
    return int(usable.argmax() if usable.max() > AS_HIGH * lower.max() else lower.argmax())


def worst_delta(
    samples: Samples, N: np.ndarray, structure: Structure, rtol: float = WORST_RTOL, starts: int = THOROUGH
) -> tuple[int, float, np.ndarray | None]:
    """Return the worst sample, its gain and its Δ. A neighbour is used if no real system can take the peak's own."""
    tops = np.argsort(-samples.values, kind="stable")[:TOPS]
    if not np.isfinite(N[tops[0]]).all():
        return int(tops[0]), np.inf, None
    tops = tops[np.isfinite(N[tops]).all(axis=(1, 2))]
    bounds = samples.values[tops]
    guesses = np.where(np.isfinite(bounds), bounds, UNBOUNDED_GUESS * np.abs(N[tops]).max())
    found, omega = [], samples.omega[tops]
    for k, (at, guess) in enumerate(zip(omega, guesses, strict=True)):
        # So near a finite frequency that has been tried, the search would end alike.
        if k == 0 or not 0 < omega[0] < np.inf or abs(at / omega[0] - 1) > SAME_TOP:
            found.append((k, *skewed_lower(N[tops[k]], structure, guess, rtol, starts)))
    tried, gains, deltas = zip(*found, strict=True)
    best = realizable_peak(omega[list(tried)], np.array(gains), np.array(deltas))
    return int(tops[tried[best]]), gains[best], deltas[best]
