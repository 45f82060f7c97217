"""Frequencies where real parameters destabilize, which can be isolated points that no grid hits.

For a fixed real Q, wherever an eigenvalue λ of M(jω)·Q crosses the real axis, Δ = Q/λ is real and makes
I − MΔ singular. This is the gain margin's phase crossover, taken along several directions Q. An interval is
halved for as long as an eigenvalue could reach the axis in it: because it changes side, because it bends by
more than its distance from the axis, or because a delay turns it faster than the interval can show.
"""

import itertools
from typing import NamedTuple

import numpy as np

from robust.models.response.grid import POINTS_PER_RIPPLE
from robust.peaks.response import Model
from robust.ssv.blocks import REAL, Place, Structure
from robust.ssv.scalings import block_sizes

MAX_CORNERS = 16
MAX_CROSSINGS = 24  # beside those that could be the highest: near a lower one, complex blocks may add more
MAX_EIGENPROBLEMS = 8000  # for each kind of interval, at one level
MAX_LEVELS = 120
REAL_ENOUGH = 1e-11  # |Im λ| / |λ| at which a crossing has been located
USABLE = 1e-9  # the same, where floats run out of frequencies first
NEGLIGIBLE = 1e-7  # of the largest eigenvalue: a smaller one is a zero's rounding
SMOOTH = 0.1  # of |λ|: the bend up to which three points show an eigenvalue's path
QUIET = 0.1  # of |Im λ|. A ripple that reaches the axis stays within this at five chance phases once in 1e6.
PROBES = (0.2361, 0.8284)  # where in an interval, so that no ripple repeats at all five points
RIPPLE_MARGIN = 2.0  # on an eigenvalue's size, where it is seen only at chance phases


class _Intervals(NamedTuple):
    """The eigenvalues are shaped (intervals, directions, eigenvalues)."""

    low: np.ndarray
    high: np.ndarray
    at_low: np.ndarray
    at_high: np.ndarray


class _Paths(NamedTuple):
    """For each interval, over its eigenvalues that could reach the axis."""

    most: np.ndarray  # that one could cross at; 0 if none can
    sure: float  # the highest crossing that is certain in any


def _directions(count: int) -> np.ndarray:
    """Corners of the real parameters' box, up to sign, and each parameter alone."""
    if 2 ** (count - 1) <= MAX_CORNERS:
        corners = np.array([(1.0, *signs) for signs in itertools.product((1.0, -1.0), repeat=count - 1)])
    else:
        corners = np.random.default_rng(0).choice((1.0, -1.0), (MAX_CORNERS, count))
    return np.unique(np.vstack([corners, np.eye(count)]), axis=0)


def _nearest(values: np.ndarray, to: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, np.abs(to[..., None] - values[..., None, :]).argmin(axis=-1), axis=-1)


def _paths(intervals: _Intervals, middle: np.ndarray, rippling: np.ndarray) -> _Paths:
    path = np.array([_nearest(intervals.at_low, middle), middle, _nearest(intervals.at_high, middle)])
    sizes, heights = np.abs(path), np.abs(path.imag)
    bend = middle - (path[0] + path[2]) / 2
    smooth = (np.abs(bend) <= SMOOTH * sizes.max(axis=0)) & ~rippling[:, None, None]
    crosses = (path.imag.min(axis=0) <= 0) & (path.imag.max(axis=0) >= 0)
    dips = heights.min(axis=0) <= 2 * np.where(smooth, np.abs(bend.imag), np.abs(bend))
    located = (heights <= REAL_ENOUGH * sizes).all(axis=0)
    matters = sizes.max(axis=0) > NEGLIGIBLE * sizes.max(axis=(0, 2, 3))[:, None, None]
    open_ = (crosses | dips | rippling[:, None, None]) & (~located | rippling[:, None, None]) & matters
    most = np.where(open_, sizes.max(axis=0) + 2 * np.abs(bend), 0).max(axis=(1, 2))
    one_side = (path.real > 0).all(axis=0) | (path.real < 0).all(axis=0)
    least = np.abs(path.real).min(axis=0) - 2 * np.abs(bend)
    return _Paths(most, float(least.max(where=crosses & smooth & one_side, initial=0)))


def _quiet(middle: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """The intervals in which the ripple of every eigenvalue is small beside its distance from the axis."""
    spread = np.max([np.abs(_nearest(values, middle) - middle) for values in others], axis=0)
    negligible = NEGLIGIBLE * np.abs(middle).max(axis=(1, 2), keepdims=True)
    return (spread <= np.maximum(QUIET * np.abs(middle.imag), negligible)).all(axis=(1, 2))


def _highest(most: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    chosen = np.flatnonzero(among & (most > 0))
    return chosen[np.argsort(-most[chosen], kind="stable")[:count]]


def _in_real_loops(M: np.ndarray, structure: Structure) -> list[Place]:
    """The real blocks that feed a real block and are fed by one. The others, like a load's gain, move no eigenvalue."""
    real = np.array([place.kind == REAL for place in structure])
    feeds = block_sizes(M, structure).any(axis=0) & real & real[:, None]
    return list(itertools.compress(structure, feeds.any(axis=0) & feeds.any(axis=1)))


def real_spikes(model: Model, structure: Structure) -> dict[float, np.ndarray]:
    """Crossings between the points of the model's grid: a destabilizing Δ for each frequency."""
    omega = model.grid[np.isfinite(model.grid) & (model.grid > 0)]
    places = _in_real_loops(model.response(omega), structure)
    if not places:
        return {}
    rows, cols = np.r_[tuple(p.rows for p in places)], np.r_[tuple(p.cols for p in places)]
    directions = np.repeat(_directions(len(places)), [p.rows.stop - p.rows.start for p in places], axis=1)
    budget = max(MAX_EIGENPROBLEMS // len(directions), 4 * MAX_CROSSINGS)
    found: list[tuple[float, float, float, int]] = []  # |λ|, frequency, λ, direction

    def eigenvalues(at: np.ndarray) -> np.ndarray:
        block = model.response(at)[:, rows[:, None], cols]
        scaled = np.where(np.isfinite(block), block, 0)[:, None] * directions[:, None, :]
        return scaled[..., 0] if len(rows) == 1 else np.linalg.eigvals(scaled)

    def record(at: np.ndarray, values: np.ndarray, tolerance: float) -> None:
        real = np.where(np.abs(values.imag) <= tolerance * np.abs(values.real), values.real, 0)
        real[np.abs(real) <= NEGLIGIBLE * np.abs(values).max(axis=(1, 2), keepdims=True)] = 0
        for k in np.flatnonzero(real.any(axis=(1, 2))):
            direction, i = np.unravel_index(np.abs(real[k]).argmax(), real[k].shape)
            found.append((abs(real[k, direction, i]), float(at[k]), real[k, direction, i], int(direction)))

    values = eigenvalues(omega)
    intervals, sure = _Intervals(omega[:-1], omega[1:], values[:-1], values[1:]), 0.0
    for _ in range(MAX_LEVELS):
        if len(intervals.low) == 0:
            break
        low, high = intervals.low, intervals.high
        centres = (low + high) / 2
        middle = eigenvalues(centres)
        rippling = (high - low) * model.delay * POINTS_PER_RIPPLE > 2 * np.pi
        if rippling.any() and not model.sharp_ripple:
            k = np.flatnonzero(rippling)
            probed = [eigenvalues(low[k] + share * (high[k] - low[k])) for share in PROBES]
            rippling[k] = ~_quiet(middle[k], [intervals.at_low[k], intervals.at_high[k], *probed])
        paths = _paths(intervals, middle, rippling)
        sure, halvable = max(sure, paths.sure), (low < centres) & (centres < high)
        ended = (paths.most == 0) | ~halvable
        record(centres[ended], middle[ended], USABLE)
        going = np.unique(
            np.concatenate(
                [
                    _highest(paths.most, halvable & rippling & (RIPPLE_MARGIN * paths.most >= sure), budget),
                    _highest(paths.most, halvable & ~rippling & (paths.most >= sure), budget),
                    _highest(paths.most, halvable & (RIPPLE_MARGIN * paths.most >= sure), MAX_CROSSINGS),
                ]
            )
        )
        intervals = _Intervals(
            np.concatenate([low[going], centres[going]]),
            np.concatenate([centres[going], high[going]]),
            np.concatenate([intervals.at_low[going], middle[going]]),
            np.concatenate([middle[going], intervals.at_high[going]]),
        )

    spikes: dict[float, np.ndarray] = {}
    for _, at, value, direction in sorted(found, reverse=True):
        if len(spikes) < MAX_CROSSINGS and not any(abs(at - other) <= USABLE * at for other in spikes):
            spikes[at] = np.zeros(structure.shape[::-1], complex)
            spikes[at][cols, rows] = directions[direction] / value
    return spikes
