"""Frequencies where real parameters destabilize, which can be isolated points that no grid hits.

For a fixed real Q, wherever an eigenvalue λ of M(jω)·Q crosses the real axis, Δ = Q/λ is real and makes
I − MΔ singular. This is the gain margin's phase crossover, taken along several directions Q.
"""

import itertools

import numpy as np

from robust.analysis.source import Response
from robust.ssv.blocks import REAL, Structure

MAX_CORNERS = 16
MAX_CROSSINGS = 24  # located exactly, the largest first
BISECTIONS = 60


def _directions(count: int) -> np.ndarray:
    """Corners of the real parameters' box, up to sign, and each parameter alone."""
    if 2 ** (count - 1) <= MAX_CORNERS:
        corners = np.array([(1.0, *signs) for signs in itertools.product((1.0, -1.0), repeat=count - 1)])
    else:
        corners = np.random.default_rng(0).choice((1.0, -1.0), (MAX_CORNERS, count))
    return np.unique(np.vstack([corners, np.eye(count)]), axis=0)


def real_spikes(response: Response, structure: Structure, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Crossings between the points of `omega`: their frequencies, and a stack of destabilizing Δ."""
    places = [place for place in structure if place.kind == REAL]
    rows, cols = np.r_[tuple(p.rows for p in places)], np.r_[tuple(p.cols for p in places)]
    directions = np.repeat(_directions(len(places)), [p.rows.stop - p.rows.start for p in places], axis=1)

    def real_part(at: np.ndarray) -> np.ndarray:
        block = response(at)[:, rows[:, None], cols]
        return np.where(np.isfinite(block), block, 0)

    omega = omega[np.isfinite(omega) & (omega > 0)]
    M, found = real_part(omega), []
    for Q in directions:
        values = np.linalg.eigvals(M * Q)
        nearest = np.abs(values[:-1, :, None] - values[1:, None, :]).argmin(axis=2)
        before, after = values[:-1], np.take_along_axis(values[1:], nearest, axis=1)
        for k, i in np.argwhere(np.sign(before.imag) != np.sign(after.imag)):
            found.append((omega[k], omega[k + 1], before[k, i], after[k, i], Q))
    found.sort(key=lambda crossing: -max(abs(crossing[2]), abs(crossing[3])))
    if not found:
        return np.zeros(0), np.zeros((0, *structure.shape[::-1]), complex)

    low, high, before, after, Q = map(np.array, zip(*found[:MAX_CROSSINGS], strict=True))
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        values = np.linalg.eigvals(real_part(middle) * Q[:, None, :])
        value = values[np.arange(len(Q)), np.abs(values - ((before + after) / 2)[:, None]).argmin(axis=1)]
        beyond = np.sign(value.imag) == np.sign(before.imag)
        low, before = np.where(beyond, middle, low), np.where(beyond, value, before)
        high, after = np.where(beyond, high, middle), np.where(beyond, after, value)
    closer = np.abs(before.imag) < np.abs(after.imag)
    at, value = np.where(closer, low, high), np.where(closer, before, after)
    real = np.abs(value.imag) < 1e-9 * np.abs(value.real)
    real &= np.abs(value) > 1e-7 * np.abs(value).max()
    delta = np.zeros((real.sum(), *structure.shape[::-1]), complex)
    delta[:, cols, rows] = Q[real] / value.real[real, None]
    return at[real], delta
