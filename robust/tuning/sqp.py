"""The one optimizer: lower the largest soft goal within the hard ones, by SQP in a trust region.

Each frequency of each member is a row of the program (Hald and Madsen, 1981). The curvature is learnt from every trial,
by Powell's damped form of BFGS. A trial that fails leaves its own rows behind as cutting planes, which shows the next
step a kink that the slopes could not: two singular values that meet, or a peak that was low.
"""

import math
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np

from robust.tuning.measures import RTOL
from robust.tuning.on_grid import FLOOR, GridProblem
from robust.tuning.point import MET, VIOLATED, Point

TRUST = 1.2
FINE = 2e-5  # the tolerance on the logarithm of a goal
MIXED_FINE = 1e-4  # with real blocks, whose slopes are too rough for more
BOUNDS_FINER = 10.0  # than the descent's own tolerance
MAX_TRIALS, TRIALS_PER_PARAMETER = 60, 25
FIRST_CURVATURE = 0.04  # logarithms change slowly, and too high a guess would end a descent in a flat valley
ACCEPTED, POOR = 0.01, 0.2  # shares of the predicted fall
LARGEST_LOG = 100.0  # near a goal of 0 the slopes of its logarithm have no bound
LEAST_RADIUS = 1e-6
OVER_FLOOR = 1.1  # a peak that has fallen this near the floor, under which curves are rough, is found again
REOPENED = 0.05  # the least radius after the grid has changed
MAX_RESTORATIONS = 2
MAX_CUTS = 6  # trials whose rows are kept
REACH = math.log(0.3)  # below its peak or its limit, down to which a cheap curve has rows
HIGHEST_PRICE = 1e3  # of a hard goal's excess in the program, so that it is left only where it must be
PRICE_MARGIN = 1.5  # times the multipliers: the price in the merit, which must be over them
RESTORED = math.log(0.97)  # a step that lowers the excess aims no lower than this
SAME_BASIN = 0.1  # the distance to a better point that is known, at which a search gives up
SAME_PEAK = 1e-2  # by which such a point may be higher than a step promises
NEARLY_TOP = math.log(0.9)  # of the peak or the limit: maxima this high are located closely
# Of the grid's spacing.
AROUND_TOP = np.array([-0.5, -0.25, -0.12, -0.06, -0.02, 0, 0.02, 0.06, 0.12, 0.25, 0.5])
HIDDEN = 4.0  # times the tolerance: the most that a grid may hide, of which it hides less on average
MAX_TOPS, MAX_SHARPENINGS = 8, 10
# Times the tolerance: a fall after which the curvature is forgotten, since kinks inflate it.
WORTH_A_RESTART = 20.0


class _Rows(NamedTuple):
    """Linear models of some entries of the curves, about the best point."""

    members: np.ndarray
    columns: np.ndarray  # of the grid
    values: np.ndarray
    slopes: np.ndarray
    is_hard: np.ndarray


class _Step(NamedTuple):
    change: np.ndarray
    log_peak: float  # as the rows predict
    excess: float
    weights: np.ndarray  # the rows' multipliers


def _solved(rows: _Rows, B: np.ndarray, low: np.ndarray, high: np.ndarray) -> _Step:
    """Return the best step within these bounds, for the rows and the curvature B."""
    z, weights = np.empty(len(B) + 2), np.empty(len(rows.values))
    _kernels().solve_step(rows.values, rows.slopes, rows.is_hard, HIGHEST_PRICE, B, low, high, z, weights)
    return _Step(z[:-2], float(z[-2]), float(z[-1]), weights)


@cache
def _kernels() -> ModuleType:
    """Return the module of compiled kernels.

    Importing Numba is slow, and an import statement takes as long as a small step.
    """
    return import_module("robust.tuning.kernels.quadratic")


def _hidden_tops(grid: GridProblem, point: Point, tol: float) -> np.ndarray:
    """Return frequencies about each high maximum whose top, by a parabola, the grid may be hiding."""
    rows = [k for k, member in enumerate(grid.members) if member.s is None and np.isfinite(point.tops[k])]
    curves = (
        point.curves[rows] - np.where(point.is_hard[rows], max(point.log_load, 0), point.log_peak)[:, None]
    )
    middle = curves[:, 1:-1]
    row, k = np.nonzero((middle > NEARLY_TOP) & (middle >= curves[:, :-2]) & (middle > curves[:, 2:]))
    axis = np.log(grid.omega)
    left, right = axis[k + 1] - axis[k], axis[k + 2] - axis[k + 1]
    rise, fall = (
        (curves[row, k + 1] - curves[row, k]) / left,
        (curves[row, k + 1] - curves[row, k + 2]) / right,
    )
    offset = (left + right) / 2 * rise / (rise + fall) - left / 2
    bend, spacing = (rise + fall) / (left + right), np.maximum(left, right)
    # A top moves with the setting, so what counts is how much the spacing about it could hide.
    hidden = np.maximum(bend * offset**2, bend * np.minimum(left, right) ** 2 / 4)
    heights = curves[row, k + 1] + 4 * hidden
    matters = np.flatnonzero((hidden > HIDDEN * tol) & (heights > 0))
    matters = matters[np.argsort(-heights[matters], kind="stable")[:MAX_TOPS]]
    return np.exp((axis[k + 1] + offset)[matters, None] + spacing[matters, None] * AROUND_TOP).ravel()


class _Descent:
    """While `restoring`, it lowers the hard goals alone, as if they were soft, until they are met."""

    def __init__(self, grid: GridProblem, start: Point, restoring: bool, radius: float, tol: float) -> None:
        self.grid, self.restoring, self.tol = grid, restoring, tol
        self.widest = radius
        self.rtol = tol if grid.has_real else max(tol / BOUNDS_FINER, RTOL)
        self.best, self.price, self.gave_up = start, 0.0, False
        self.sharpenings_left = 0
        self._forget()
        self._renew()

    def _forget(self) -> None:
        self.B, self.radius = FIRST_CURVATURE * np.eye(len(self.best.x)), self.widest
        self.cuts, self.fallen = list[_Rows](), 0.0

    def _responses(self, x: np.ndarray) -> np.ndarray:
        return self.grid.responses(x + self.grid.space.steps)

    def _at(self, x: np.ndarray, F: np.ndarray) -> Point:
        expected = self.best.peak if self.best.log_peak < np.inf else 0.0
        point = self.grid.linearized(x, F, expected, self.rtol, soft=not self.restoring)
        if point.peak <= OVER_FLOOR * FLOOR * expected and self.grid.has_rough_floor:
            point = self.grid.linearized(x, F, 0.0, self.rtol)
        return point

    def _renew(self) -> None:
        """Evaluate the best point on the grid as it is now."""
        self.best, self.cuts = self._at(self.best.x, self._responses(self.best.x)), []
        members = self.grid.members
        self._depths = np.array([math.log(FLOOR) if x.measure.is_costly else REACH for x in members])

    @property
    def is_too_far_out(self) -> bool:
        """Whether the hard goals must first be restored, since the soft ones say little so far beyond them."""
        return self.best.load > (MET if self.best.log_peak == np.inf else VIOLATED)

    def _merit(self, point: Point) -> float:
        if self.restoring:
            return max(point.log_load, RESTORED)
        return np.inf if point.log_load == np.inf else point.log_peak + self.price * max(point.log_load, 0)

    def _rows(self, point: Point) -> _Rows:
        """Return those of its entries that may bind. What is being lowered is measured from the best point's value."""
        assert point.slopes is not None
        if self.restoring:
            levels, is_hard = (
                np.where(point.is_hard, self.best.log_load, np.inf),
                np.zeros_like(point.is_hard),
            )
        else:
            levels, is_hard = np.where(point.is_hard, 0.0, self.best.log_peak), point.is_hard
        members, columns = np.nonzero(
            (point.curves > (levels + self._depths)[:, None]) & (point.curves < np.inf)
        )
        values = point.curves[members, columns] - levels[members]
        return _Rows(members, columns, values, point.slopes[members, columns], is_hard[members])

    def _cut(self, trial: Point, step: _Step) -> _Rows:
        """Return the trial's rows that the step underrated. None may lie above the best point, which it would bar."""
        rows = self._rows(trial)
        rows = _Rows(*(x[rows.values > np.where(rows.is_hard, step.excess, step.log_peak)] for x in rows))
        ceilings = np.where(rows.is_hard, max(self.best.log_load, 0), 0)
        at_best = rows.values - rows.slopes @ step.change
        return rows._replace(values=np.minimum(at_best, 2 * ceilings - at_best))

    def _learn(self, trial: Point, rows: _Rows, step: _Step) -> None:
        assert trial.slopes is not None
        assert self.best.slopes is not None
        before, after = (x[rows.members, rows.columns] for x in (self.best.slopes, trial.slopes))
        known = np.logical_and(before, after).any(axis=1)
        if step.excess < self.tol:  # otherwise the multipliers are the price's
            _kernels().update_curvature(self.B, step.change, (step.weights * known) @ (after - before))

    def _try(self, rows: _Rows, step: _Step, fall: float) -> None:
        grid, length = self.grid, float(np.abs(step.change).max())
        x = grid.space.snapped(self.best.x + step.change)
        F = self._responses(x)
        stable, resonances = grid.test(x, F[0])
        if not stable:
            self.radius = length / 3
            return
        trial = self._at(x, F)
        self._learn(trial, rows, step)
        if len(resonances) and self._merit(trial) < self._merit(self.best) and grid.include(resonances):
            trial = self._at(x, self._responses(x))
            self._renew()
        delivered = (float(self._merit(self.best)) - float(self._merit(trial))) / fall  # NaN if both are ∞
        if delivered > ACCEPTED and (self.restoring or trial.load <= max(VIOLATED, self.best.load)):
            self.radius = min(2 * self.radius, self.widest) if delivered > POOR else length / 2
            self.best, self.cuts, self.fallen = trial, [], self.fallen + delivered * fall
            grid.record(trial)
        else:
            self.radius = length / 2 if self.cuts else length
            self.cuts = [*self.cuts[1 - MAX_CUTS :], self._cut(trial, step)]

    def _sharpened(self) -> bool:
        """Add the tops that the grid hides at the best point, and return whether there were any."""
        if not (self.sharpenings_left and self.grid.include(_hidden_tops(self.grid, self.best, self.tol))):
            return False
        self.radius, self.sharpenings_left = max(self.radius, REOPENED), self.sharpenings_left - 1
        self._renew()
        return True

    def run(self, known: Sequence[Point], sharpen: bool) -> Point:
        space, self.sharpenings_left = self.grid.space, MAX_SHARPENINGS if sharpen else 0
        for _ in range(MAX_TRIALS + TRIALS_PER_PARAMETER * len(space.start)):
            best = self.best
            self.grid.problem.watch.check()
            if not np.isfinite(self._merit(best)):
                break
            if self.restoring and best.log_load <= 0:
                if self._sharpened():
                    continue
                break
            rows = self._rows(best)
            if self.cuts:
                rows = _Rows(*map(np.concatenate, zip(rows, *self.cuts, strict=True)))
            low, high = (
                np.maximum(space.low - best.x, -self.radius),
                np.minimum(space.high - best.x, self.radius),
            )
            step = _solved(rows, self.B, low, high)
            if self.restoring:
                step = _shortened(step, RESTORED - best.log_load)
            wanted = PRICE_MARGIN * step.weights[rows.is_hard].sum()
            self.price = max(wanted, (self.price + wanted) / 2)
            fall = self.price * (max(best.log_load, 0) - step.excess) - step.log_peak
            promised = (MET, best.peak * math.exp(min(step.log_peak, LARGEST_LOG)) * (1 + SAME_PEAK))
            if any(x.merit <= promised and x.distance(best.x + step.change) < SAME_BASIN for x in known):
                self.gave_up = True
                break
            if fall > self.tol / 2 and self.radius > LEAST_RADIUS:
                self._try(rows, step, fall)
            elif self._sharpened():
                continue
            elif sharpen and not self.restoring and self.fallen > WORTH_A_RESTART * max(self.tol, FINE):
                self._forget()
            else:
                break
        return self.best


def _shortened(step: _Step, enough: float) -> _Step:
    """Return the step cut to where the rows are this low."""
    share = enough / step.log_peak if step.log_peak < enough else 1.0
    return step._replace(change=share * step.change, log_peak=share * step.log_peak)


def restored(
    grid: GridProblem, start: Point, radius: float = TRUST, tol: float = FINE, sharpen: bool = True
) -> Point:
    """Return a stable setting near this one that meets the hard goals, or else comes as near as it can."""
    nearest = _Descent(grid, start, True, radius, tol).run((), sharpen)
    return grid.point(nearest.x)


def descend(
    grid: GridProblem,
    start: Point,
    known: Sequence[Point] = (),
    radius: float = TRUST,
    tol: float = FINE,
    sharpen: bool = False,
) -> Point:
    """Return a local optimum from a stable start, which may be from an earlier grid. Every step keeps it stable.

    It gives up near a `known` point that is as good. With `sharpen`, the grid grows until it holds the peaks' tops.
    """
    tol = max(tol, MIXED_FINE) if grid.has_real else tol
    if len(resonances := grid.test(start.x).added):
        grid.include(resonances)
    elif sharpen and start.curves.shape == (len(grid.members), len(grid.omega)):
        grid.include(_hidden_tops(grid, start, tol))
    for _ in range(MAX_RESTORATIONS):
        descent = _Descent(grid, start, False, radius, tol)
        if descent.is_too_far_out:
            start = restored(grid, descent.best, radius, tol, sharpen)
            if start.load > MET:
                return start
            descent = _Descent(grid, start, False, radius, tol)
        grid.record(descent.best)
        start = descent.run(known, sharpen)
        if not descent.is_too_far_out:  # as a finer grid may show it to be
            break
    return start if start.load <= MET or descent.gave_up else restored(grid, start, radius, tol, sharpen)
