"""Where curves over frequency cross the real axis, which can be at isolated points that no grid hits.

An interval is cut for as long as a curve could reach the axis in it: because it changes side, because it bends by
more than its distance from the axis, or because a delay turns it faster than the interval can show.

Real parameters destabilize at such crossings. For a fixed real Q, wherever an eigenvalue λ of M(jω)·Q is real, Δ = Q/λ
is real and makes I − MΔ singular. That is the gain margin's phase crossover, taken along several directions Q.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from robust.models.response.grid import RIPPLE_STEP
from robust.peaks.response import ScaledResponse
from robust.ssv.blocks import REAL, Place, Structure
from robust.ssv.scalings import block_sizes

Spikes = dict[float, np.ndarray]  # destabilizing Δ, by frequency
MAX_CORNERS = 16
MANY_ROWS, FEW_CORNERS = 16, 4  # where corners are taken by chance, and each eigenproblem is dear
MAX_CROSSINGS = 24  # beside those that could be the highest: near a lower one, complex blocks may add more
MAX_EIGENPROBLEMS = 1000  # for each kind of interval, at one level
# An uncertain lag's eigenvalue tends to the real axis, and the delays then ripple it across without end.
WORTHWHILE, ALLOWANCE, LAST_BUDGET = 1e-3, 6000, 100
MAX_LEVELS = 120
FINE_PIECES, FEW_INTERVALS, FEW_CURVES = 8, 24, 4  # into which so few intervals, of so few curves, are cut
REAL_ENOUGH = 1e-11  # |Im λ| / |λ| at which a real parameter's crossing has been located
USABLE = 1e-9  # the same, where floats run out of frequencies first
NEGLIGIBLE = 1e-7  # of the largest eigenvalue: a smaller one is a zero's rounding
SMOOTH = 0.1  # of |λ|: the bend up to which three points show a curve's path
QUIET = 0.1  # of its distance from the axis. A ripple that reaches it stays within this at five phases once in 1e6.
PROBES = (0.2361, 0.8284)  # where in an interval, so that no ripple repeats at all five points
RIPPLE_MARGIN = 2.0  # on a curve's size, where it is seen only at chance phases


class Curves(NamedTuple):
    """Families of curves. In each, the crossings that are furthest from the origin are wanted."""

    # From frequencies, and the family of each, to values shaped (frequencies, curves).
    at: Callable[[np.ndarray, np.ndarray], np.ndarray]
    grids: Sequence[np.ndarray]  # for each family
    delay: float
    rtol: float  # |Im| / |value| at which a crossing has been located
    budget: int  # intervals of each kind at one level
    probes_ripple: bool = True  # False if the ripple has peaks too sharp for a few points to show
    positive_only: bool = False  # whether crossings left of the origin are of no interest
    worthwhile: float = 0.0  # the relative gain on a sure crossing, for less than which no ripple is followed
    allowance: float = np.inf  # intervals in all, after which only the most promising few go on
    pooled: bool = False  # whether only the furthest of all the families' crossings are wanted


class Intervals(NamedTuple):
    """Intervals of frequency, one in each row.

    `path` has the curves' values at the low end, in the middle and at the high end.
    """

    family: np.ndarray
    low: np.ndarray
    high: np.ndarray
    path: np.ndarray  # (intervals, 3, curves)

    def chosen(self, which: np.ndarray) -> "Intervals":
        return Intervals(*(field[which] for field in self))


class _Paths(NamedTuple):
    """What is known of each interval, over its curves that could reach the axis."""

    most: np.ndarray  # that one could cross at; 0 if none can, or if it has been located
    sure: np.ndarray  # the highest crossing that is certain
    reaches: np.ndarray  # whether one crosses the axis or grazes it


def _nearest(values: np.ndarray, to: np.ndarray) -> np.ndarray:
    if values.shape[-1] == 1:
        return values
    return np.take_along_axis(values, np.abs(to[..., None] - values[..., None, :]).argmin(axis=-1), axis=-1)


def _paths(curves: Curves, intervals: Intervals, rippling: np.ndarray) -> _Paths:
    at_low, middle, at_high = intervals.path.swapaxes(0, 1)
    path = np.array([_nearest(at_low, middle), middle, _nearest(at_high, middle)])
    sizes, heights = np.abs(path), np.abs(path.imag)
    rippling = rippling[:, None]
    bend = middle - (path[0] + path[2]) / 2
    smooth = (np.abs(bend) <= SMOOTH * sizes.max(axis=0)) & ~rippling
    crosses = (path.imag.min(axis=0) <= 0) & (path.imag.max(axis=0) >= 0)
    dips = heights.min(axis=0) <= 2 * np.where(smooth, np.abs(bend.imag), np.abs(bend))
    located = (heights <= curves.rtol * sizes).all(axis=0) & ~rippling
    on_right, on_left = (path.real > 0).all(axis=0), (path.real < 0).all(axis=0)
    matters = sizes.max(axis=0) > NEGLIGIBLE * sizes.max(axis=(0, 2))[:, None]
    if curves.positive_only:
        matters &= ~(smooth & on_left)
    reaches = (crosses | dips | rippling) & matters
    most = np.where(reaches & ~located, sizes.max(axis=0) + 2 * np.abs(bend), 0).max(axis=1)
    least = np.abs(path.real).min(axis=0) - 2 * np.abs(bend)
    sure = least.max(axis=1, where=crosses & smooth & matters & (on_right | on_left), initial=0)
    return _Paths(most, sure, reaches.any(axis=1))


def _rippling(curves: Curves, intervals: Intervals, sure: np.ndarray) -> np.ndarray:
    """Return which intervals are too wide for a ripple that might cross the axis further out than `sure`."""
    rippling = (intervals.high - intervals.low) * curves.delay > RIPPLE_STEP
    if not (rippling.any() and curves.probes_ripple):
        return rippling
    family, low, high, path = intervals.chosen(rippling)
    middle = path[:, 1]
    probed = curves.at((low + np.outer(PROBES, high - low)).ravel(), np.tile(family, len(PROBES)))
    others = [path[:, 0], path[:, 2], *np.split(probed, len(PROBES))]
    spread = np.max([np.abs(_nearest(values, middle) - middle) for values in others], axis=0)
    distance = np.where(curves.positive_only & (middle.real < 0), np.abs(middle), np.abs(middle.imag))
    distance = np.maximum(distance, (1 + curves.worthwhile) * sure[rippling, None] - np.abs(middle))
    negligible = NEGLIGIBLE * np.abs(middle).max(axis=1, keepdims=True)
    rippling[rippling] = ~(spread <= np.maximum(QUIET * distance, negligible)).all(axis=1)
    return rippling


def _highest(most: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    chosen = np.flatnonzero(among & (most > 0))
    return chosen[np.argsort(-most[chosen], kind="stable")[:count]]


def _cut(curves: Curves, intervals: Intervals) -> Intervals:
    """Return the halves of these intervals, or finer pieces if they are so few that a level's own cost matters."""
    family, low, high, path = intervals
    pieces = FINE_PIECES if len(low) <= FEW_INTERVALS and path.shape[2] <= FEW_CURVES else 2
    # A row for each interval, with the ends and the middles of all its pieces.
    points = np.arange(2 * pieces + 1)
    omega = low[:, None] + (high - low)[:, None] * points / (2 * pieces)
    omega[:, pieces], omega[:, -1] = (low + high) / 2, high
    values = np.empty((*omega.shape, path.shape[2]), complex)
    is_new = points % pieces > 0  # its own ends and middle are known
    values[:, ~is_new] = path
    found = curves.at(omega[:, is_new].ravel(), family.repeat(2 * pieces - 2))
    values[:, is_new] = found.reshape(len(low), 2 * pieces - 2, -1)
    of_each_piece = points[:-1:2, None] + np.arange(3)
    paths = values[:, of_each_piece].reshape(-1, *path.shape[1:])
    return Intervals(family.repeat(pieces), omega[:, :-1:2].ravel(), omega[:, 2::2].ravel(), paths)


def _first_intervals(curves: Curves) -> Intervals:
    family = np.repeat(np.arange(len(curves.grids)), [len(grid) for grid in curves.grids])
    omega, first = np.concatenate(curves.grids), np.flatnonzero(family[:-1] == family[1:])
    low, high = omega[first], omega[first + 1]
    values = curves.at(np.concatenate([omega, (low + high) / 2]), np.concatenate([family, family[first]]))
    path = np.stack([values[first], values[len(omega) :], values[first + 1]], axis=1)
    return Intervals(family[first], low, high, path)


def real_crossings(curves: Curves) -> Intervals:
    """Return narrow intervals in which a curve meets the real axis, with each family's highest among them."""
    intervals, sure, spent = _first_intervals(curves), np.zeros(len(curves.grids)), 0
    found = [intervals.chosen(np.zeros(0, int))]
    for _ in range(MAX_LEVELS if len(intervals.low) else 0):
        family, low, high, _ = intervals
        rippling = _rippling(curves, intervals, sure[family])
        most, sure_here, reaches = _paths(curves, intervals, rippling)
        np.maximum.at(sure, family, sure_here)
        if curves.pooled:
            sure[:] = sure.max()
        halvable = (low < (centres := (low + high) / 2)) & (centres < high)
        found.append(intervals.chosen(reaches & ((most == 0) | ~halvable)))
        spent += len(low)
        budget = curves.budget if spent < curves.allowance else LAST_BUDGET
        could_be_highest, going = halvable & (RIPPLE_MARGIN * most >= sure[family]), np.zeros(len(low), bool)
        going[_highest(most, could_be_highest & rippling, budget)] = True
        going[_highest(most, halvable & ~rippling & (most >= sure[family]), budget)] = True
        going[_highest(most, could_be_highest, MAX_CROSSINGS)] = True
        if not going.any():
            break
        intervals = _cut(curves, intervals.chosen(going))
    return Intervals(*map(np.concatenate, zip(*found, strict=True)))


def _directions(count: int, rows: int) -> np.ndarray:
    """Return corners of the real parameters' box, up to sign, and each parameter alone."""
    if 2 ** (count - 1) <= MAX_CORNERS:
        corners = np.array([(1.0, *signs) for signs in itertools.product((1.0, -1.0), repeat=count - 1)])
    else:
        corners = np.random.default_rng(0).choice(
            (1.0, -1.0), (MAX_CORNERS if rows <= MANY_ROWS else FEW_CORNERS, count)
        )
    return np.unique(np.vstack([corners, np.eye(count)]), axis=0)


def _in_real_loops(M: np.ndarray, structure: Structure) -> list[Place]:
    """Return the real blocks that feed a real block and are fed by one. A load's gain, say, moves no eigenvalue."""
    real = np.array([place.kind == REAL for place in structure])
    feeds = block_sizes(M, structure).any(axis=0) & real & real[:, None]
    return list(itertools.compress(structure, feeds.any(axis=0) & feeds.any(axis=1)))


def real_spikes(model: ScaledResponse, structure: Structure) -> Spikes:
    """Return frequencies between those of the model's grid at which real blocks destabilize, each with its Δ."""
    omega = model.grid[np.isfinite(model.grid) & (model.grid > 0)]
    places = _in_real_loops(model.response(omega), structure)
    if not places:
        return {}
    rows, cols = np.r_[tuple(p.rows for p in places)], np.r_[tuple(p.cols for p in places)]
    directions = np.repeat(
        _directions(len(places), len(rows)), [p.rows.stop - p.rows.start for p in places], axis=1
    )

    def eigenvalues(at: np.ndarray, direction: np.ndarray) -> np.ndarray:
        distinct, which = np.unique(at, return_inverse=True)
        block = model.response(distinct)[:, rows[:, None], cols]
        block = np.where(np.isfinite(block), block, 0)
        scaled = block[which] * directions[direction, None, :]
        values = scaled[..., 0] if len(rows) == 1 else np.linalg.eigvals(scaled)
        # A size of the block that no scaling changes.
        size = np.sqrt(np.abs(block * block.swapaxes(1, 2)).max(axis=(1, 2)))
        return np.where(np.abs(values) > NEGLIGIBLE * size[which, None], values, 0)

    grids, probes = [omega] * len(directions), not model.sharp_ripple
    found = real_crossings(
        Curves(
            eigenvalues,
            grids,
            model.delay,
            REAL_ENOUGH,
            MAX_EIGENPROBLEMS,
            probes,
            worthwhile=WORTHWHILE,
            allowance=ALLOWANCE,
            pooled=True,
        )
    )
    values = found.path[:, 1]
    real = np.where(np.abs(values.imag) <= USABLE * np.abs(values.real), values.real, 0)
    real[np.abs(real) <= NEGLIGIBLE * np.abs(values).max(axis=1, keepdims=True)] = 0
    sizes = np.abs(real).max(axis=1)
    spikes: Spikes = {}
    for k in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        at = float(found.low[k] + found.high[k]) / 2
        if len(spikes) < MAX_CROSSINGS and not any(abs(at - other) <= USABLE * at for other in spikes):
            spikes[at] = np.zeros(structure.shape[::-1], complex)
            spikes[at][cols, rows] = directions[found.family[k]] / real[k, np.abs(real[k]).argmax()]
    return spikes
