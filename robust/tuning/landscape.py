"""A tuning problem on a grid of frequencies: its objective and its limits, as curves, for any parameters.

Real parameters alone destabilize only at crossovers, which move with the controller and miss every grid. So on
the grid their μ RS has a small complex error in each input beside them, which widens each spike to a hill. The
allowance for that stand-in is corrected until the true μ RS meets its limit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robust.analysis.closed_loop import ClosedLoop
from robust.models.response.grid import off_poles
from robust.models.verdict import Rigor
from robust.ssv.blocks import REAL, Full, structure_of
from robust.ssv.scalings import UpperBounds
from robust.ssv.upper import from_scalings
from robust.tuning.measures import RTOL, TINY, Measure, WorstGain, by_entries
from robust.tuning.problem import ClosedDesign, ClosedLoops, Problem
from robust.tuning.responses import Compression, Responses, Stacks, closable
from robust.tuning.space import Space

MET = 1 + 1e-4  # of an allowance: SQP meets its constraints only this well
EXCESS_PRICE = 10  # on a tolerated excess, so that it does not pay
VIOLATED = 1.05  # from here, a step lowers the excess alone
AIM = 1 - 2e-4  # of a limit, so that what is MET on the grid is under it
RS_AIM = 0.999  # the same for a μ RS of 1, which must be clearly met
WIDENING = 0.1  # of the limit on μ RS: the size of the complex error beside real parameters
OFF_POLE = 1e-3  # relative
FLOOR = 0.7  # of a curve's peak: below, it does not matter
MIXED_RTOL = 1e-5  # with real blocks, each further digit is dear
DENSE = 2.0  # the ratio of neighbours in the part of a grid that spans the dynamics
CLEAR_OF_LIMIT = 0.99
# Times the grid's lowest frequency: where an integrating plant still leaves enough digits.
NEARLY_STEADY = 30.0
SCOUTS = np.array([-3, 2])  # grid steps from a known peak, at which a scan first tries each controller
BATCH = 5  # of a scan's controllers, that are evaluated in full together
NEAR_PEAK = 0.995
SANE = 1e6  # a μ from which its scalings are no start for another controller


@dataclass(frozen=True, eq=False)
class Point:
    x: np.ndarray
    goal: np.ndarray  # over the grid
    loads: np.ndarray  # a row for each limit: its curve over its allowance

    @cached_property
    def peak(self) -> float:
        return float(self.goal.max())

    @cached_property
    def load(self) -> float:
        return float(self.loads.max(initial=0))

    @property
    def merit(self) -> tuple[float, float]:
        """The limits first; among the points that meet them, the objective."""
        tolerated = min(max(self.load, 1), MET)
        return max(self.load, MET), self.peak * tolerated**EXCESS_PRICE

    def distance(self, x: np.ndarray) -> float:
        return float(np.abs(self.x - x).max())


def _first_grid(problem: Problem, has_real: bool) -> np.ndarray:
    grid = problem.grid
    if has_real:  # whose peaks are narrower
        dense = grid[1:] < DENSE * grid[:-1]
        grid = np.union1d(grid, np.sqrt(grid[1:] * grid[:-1])[dense])
    return grid if problem.goals.load is None else np.union1d(grid, NEARLY_STEADY * grid[0])


class Landscape:
    """`limits` begins with μ RS if `has_robustness`. The loops are the problem's own, and then those of its goals."""

    def __init__(self, problem: Problem, space: Space) -> None:
        self.problem, self.family, self.space, goals = problem, problem.family, space, problem.goals
        opened = ClosedLoop(problem.open_loop)
        others = [limit.loop for limit in goals.limits] + ([] if goals.load is None else [goals.load])
        loops = [opened, *map(ClosedLoop, others)]
        self._systems = [loop.N for loop in loops]
        omega = self._off_poles(_first_grid(problem, opened.structure.has_real))
        P = self._open_responses(omega)
        usable = np.logical_and.reduce([closable(stack) for stack in P])
        self._steady = omega[usable][0]
        self._lowest = 0.0 if usable.all() and goals.load is None else self._steady  # for closing the loop
        self._compression = Compression(opened.structure, P[0][usable])
        self._structures = [self._compression.structure, *(loop.structure for loop in loops[1:])]

        self.goal = (WorstGain if goals.objective == "worst_case_gain" else Measure)(0, self._structures[0])
        if goals.load is not None:
            self.goal = Measure(len(others), self._structures[-1])
        self.limits = [Measure(k, self._structures[k]) for k in range(1, 1 + len(goals.limits))]
        allowances = [AIM * limit.most for limit in goals.limits]
        self.has_robustness, self.widened = opened.in_loop > 0, False
        if self.has_robustness:
            self._inner = self._structures[0].subset(range(opened.in_loop))
            self.widened = all(place.kind == REAL for place in self._inner)
            self.limits.insert(0, self._robustness())
            allowances.insert(0, min(AIM * goals.most_mu_rs, RS_AIM))
        self.allowances = np.array(allowances)
        self._scalings: np.ndarray | None = None  # the goal's last D, at each frequency of the grid
        self.at = self._responses(
            omega[usable], [self._compression.first, *(stack[usable] for stack in P[1:])]
        )

    @property
    def has_real(self) -> bool:
        return self._structures[0].has_real

    @property
    def counts_steady_state_only(self) -> bool:
        return self.problem.goals.load is not None and not self.problem.goals.load_at_peak

    def _robustness(self) -> Measure:
        if not self.widened:
            return Measure(0, self._inner)
        inputs = self.problem.open_loop.controller_shape[0]
        return Measure(len(self._systems), structure_of([*self._inner.blocks, *[Full(1)] * inputs]))

    def _off_poles(self, omega: np.ndarray) -> np.ndarray:
        """The closed loop is finite at an undamped pole of the plant, but the open one is not."""
        return off_poles(omega, self._systems[0]._axis_poles, OFF_POLE)

    def _open_responses(self, omega: np.ndarray) -> list[np.ndarray]:
        return [system._enclose(1j * omega).value for system in self._systems]

    def _responses(self, omega: np.ndarray, P: list[np.ndarray]) -> Responses:
        """The first of P is compressed."""
        loops = [Stacks.of(stack, structure) for stack, structure in zip(P, self._structures, strict=True)]
        if self.counts_steady_state_only:
            counts = (omega == self._steady)[:, None, None]
            loops[-1] = loops[-1]._replace(P11=counts * loops[-1].P11, P12=counts * loops[-1].P12)
        if self.widened:
            loops.append(loops[0].with_input_errors(self._inner, WIDENING * self.problem.goals.most_mu_rs))
        return Responses(omega, tuple(loops), self.family.fixed(omega))

    def include(self, omega: np.ndarray) -> None:
        omega = np.setdiff1d(self._off_poles(np.maximum(omega, self._lowest)), self.at.omega)
        if len(omega) == 0:
            return
        own, *others = self._open_responses(omega)
        before = self.at.omega
        self.at = self.at.joined(self._responses(omega, [self._compression(own), *others]))
        if self._scalings is not None:
            columns = [np.interp(self.at.omega, before, column) for column in np.log(self._scalings).T]
            self._scalings = np.exp(np.column_stack(columns))

    def scalings_at(self, measure: Measure, which: np.ndarray) -> UpperBounds | None:
        """A start for the solver at these frequencies of the grid, if there is one."""
        if measure is not self.goal or self._scalings is None:
            return None
        start = UpperBounds.blank(measure.structure, int(which.sum()))
        start.d[:] = self._scalings[which]
        return start

    def setting(self, x: np.ndarray, suspects: np.ndarray | None = None) -> ClosedDesign:
        loops, rigor = ClosedLoops(self.problem, self.space.decode(x)), self.problem.rigor
        if rigor == Rigor.RANKED and suspects is not None and self.problem.goals.objective == "mu":
            return ClosedDesign(loops, rigor, suspects)
        return ClosedDesign(loops, max(rigor, Rigor.SAMPLED))

    def near_peaks(self, point: Point) -> np.ndarray:
        """The frequencies at which its goal is nearly highest, with their neighbours."""
        high = point.goal >= NEAR_PEAK * point.peak  # all of them, if it is infinite
        return self.at.omega[np.convolve(high, np.ones(3), "same") > 0]

    def allowed(self, x: np.ndarray) -> bool:
        return self.family.always_stable or ClosedDesign.of(self.problem, self.space.decode(x)).is_stable

    def controllers(self, xs: np.ndarray, at: Responses) -> np.ndarray:
        return self.family.response(self.space.decode(xs), at.omega, at.fixed)

    @property
    def goal_bounds_robustness(self) -> bool:
        """μ RS cannot exceed μ RP, so it then needs a look only where that is over its limit."""
        return self.has_robustness and self.problem.goals.objective == "mu"

    def _carry(self, bounds: UpperBounds) -> None:
        if bounds.value.max() < SANE:
            self._scalings = bounds.d.real

    def _goal_curves(
        self, N: np.ndarray, every: int, rtol: float, expected: np.ndarray | float, share: float
    ) -> np.ndarray:
        floor = share * (expected if np.any(expected) else self.goal.heights(N))
        floor = np.where(np.isfinite(floor), floor, 0)
        if self.goal_bounds_robustness:
            floor = np.minimum(floor, CLEAR_OF_LIMIT * self.allowances[0])
        if not self.goal.has_warm_starts:
            return np.maximum(self.goal.values(N, rtol, floor), floor)
        bounds = self.goal.bounds(N, rtol, floor, None if self._scalings is None else self._scalings[::every])
        if len(N) == every == 1:
            self._carry(bounds)
        return np.maximum(bounds.value.reshape(len(N), -1), floor)

    def _loads(self, k: int, N: np.ndarray, rtol: float, ceiling: np.ndarray | float = np.inf) -> np.ndarray:
        found = self.limits[k].values(N, rtol, FLOOR * self.allowances[k])
        return np.maximum(np.minimum(found, ceiling) / self.allowances[k], FLOOR)

    def points(
        self,
        xs: np.ndarray,
        every: int = 1,
        rtol: float = RTOL,
        expected: np.ndarray | float = 0.0,
        floor: float = FLOOR,
    ) -> list[Point]:
        """`expected` is the objective's peak, if that is roughly known. Below `floor` times that, its curve is flat.

        The cheap measures come first. Far beyond one limit the others do not matter, and the goal counts as infinite.
        """
        at = self.at if every == 1 else self.at[::every]
        K, rtol = self.controllers(xs, at), max(rtol, MIXED_RTOL) if self.has_real else rtol
        N = {loop: at.loops[loop].N(K) for loop in {measure.loop for measure in (self.goal, *self.limits)}}
        goal = np.full((len(xs), len(at.omega)), np.inf)
        loads = np.zeros((len(xs), len(self.limits), len(at.omega)))

        def hopeful() -> np.ndarray:
            return loads.max(axis=(1, 2), initial=0) <= VIOLATED

        for k in range(int(self.has_robustness), len(self.limits)):
            loads[:, k] = self._loads(k, N[self.limits[k].loop], rtol)
        if self.has_robustness and not self.goal_bounds_robustness and (which := hopeful()).any():
            loads[which, 0] = self._loads(0, N[self.limits[0].loop][which], rtol)
        if (which := hopeful()).any():
            peaks = expected[which, None] if isinstance(expected, np.ndarray) else expected
            goal[which] = self._goal_curves(N[self.goal.loop][which], every, rtol, peaks, floor)
        if self.goal_bounds_robustness and (high := which[:, None] & (goal >= self.allowances[0])).any():
            loads[:, 0][high] = self._loads(0, N[self.limits[0].loop][high], rtol, goal[high])
        return [Point(*row) for row in zip(xs, goal, loads, strict=True)]

    def _least_peaks(self, xs: np.ndarray, every: int, rtol: float) -> np.ndarray:
        """For each controller, the goal at a few frequencies about the first one's peak."""
        top = self.point(xs[0], rtol=rtol).goal[::every].argmax()
        scouts = every * np.clip(top + SCOUTS // every, 0, (len(self.at.omega) - 1) // every)
        at, start = self.at[scouts], None if self._scalings is None else self._scalings[scouts]
        N = at.loops[self.goal.loop].N(self.controllers(xs, at))
        return self.goal.bounds(N, rtol, start=start).value.reshape(len(xs), -1).max(axis=1)

    def best_first(self, xs: np.ndarray, every: int, rtol: float) -> Iterator[Point]:
        """By rising merit. Only the peaks are compared, so the curves are flat below them."""
        if not self.goal.has_warm_starts:
            yield from sorted(self.points(xs, every, rtol, floor=1.0), key=lambda point: point.merit)
            return
        # Most are never evaluated in full, since they are too high at one frequency already.
        least, waiting = self._least_peaks(xs, every, rtol), list[Point]()
        order = np.argsort(least, kind="stable")
        for first in range(0, len(xs), BATCH):
            batch, later = order[first : first + BATCH], order[first + BATCH :]
            waiting += self.points(xs[batch], every, rtol, least[batch], floor=1.0)
            waiting.sort(key=lambda point: point.merit)
            while waiting and (len(later) == 0 or waiting[0].merit <= (MET, least[later[0]])):
                yield waiting.pop(0)

    def point(self, x: np.ndarray, expected: float = 0.0, rtol: float = RTOL) -> Point:
        return self.points(x[None], 1, rtol, expected)[0]

    def again(self, point: Point) -> Point:
        """On the grid as it is now."""
        return self.point(point.x, point.peak if np.isfinite(point.peak) else 0.0)

    def is_unlimited(self, peak: float) -> bool:
        """Whether a descent from this peak of μ needs to watch nothing else."""
        if not (self.family.always_stable and self.goal.has_warm_starts and self._scalings is not None):
            return False
        if self.goal_bounds_robustness:
            return len(self.limits) == 1 and 0 < peak < CLEAR_OF_LIMIT * self.allowances[0]
        return not self.limits and 0 < peak < SANE

    def goal_with_slopes(self, x: np.ndarray, floor: float, rtol: float) -> tuple[np.ndarray, np.ndarray]:
        """log μ over the grid, and its slopes by x. Below `floor` both are rough. For a descent that `is_unlimited`."""
        assert self._scalings is not None
        K, structure = self.controllers(x + self.space.nudges, self.at), self.goal.structure
        closed = self.at.loops[self.goal.loop].closed(K[0])
        floors = np.full(len(closed.N), floor)
        bounds = from_scalings(closed.N, structure, rtol, floors, self._scalings, dual=True, settle=True)
        self._carry(bounds)
        return np.log(np.maximum(bounds.value, TINY)), closed.slopes(by_entries(closed.N, bounds), K, len(x))

    def unlimited_point(self, x: np.ndarray, goal: np.ndarray) -> Point:
        return Point(x, np.maximum(goal, FLOOR * goal.max()), np.zeros((len(self.limits), len(goal))))
