"""A tuning problem on its grid and its set of plants: each goal as curves, for any setting."""

import math

import numpy as np

from robust.controllers.blocks import Parameters
from robust.controllers.tunable import Tunable
from robust.tuning.closed_design import ClosedDesign
from robust.tuning.measures import LEAST_MU, RTOL, Which
from robust.tuning.members import Member, Plant
from robust.tuning.phase_test import Fixed, PhaseTest, Verdict
from robust.tuning.plant_set import PlantSet
from robust.tuning.point import MET, VIOLATED, Point, Visited
from robust.tuning.problem import ROBUST_STABILITY, Problem, WiredGoal
from robust.tuning.responses import Closed
from robust.tuning.space import Space

AIM = 1 - 2e-4  # of a limit, so that what is MET on the grid is under it
RS_AIM = 0.999  # the same for a μ RS of 1, which must be clearly met
CLEAR_OF_LIMIT = 0.99  # of the limit on μ RS: a μ RP under which that needs no look
FLOOR = 0.7  # of a curve's peak or allowance: below, it need not be found
MIXED_RTOL = 1e-5  # with real blocks, each further digit is dear
WHOLE = slice(None)  # of the grid


def _allowance(goal: WiredGoal) -> float:
    if goal.limit is None:
        return goal.scale
    return min(AIM * goal.limit, RS_AIM) if goal.measure == ROBUST_STABILITY else AIM * goal.limit


class GridProblem(PlantSet):
    """Settings are vectors x of its `space`."""

    def __init__(self, problem: Problem, space: Space, shift: float = 0.0) -> None:
        super().__init__(problem, shift)
        self.space, self.allowances = space, {goal: _allowance(goal) for goal in problem.goals}
        self.visited: list[Visited] = []

    @property
    def _is_hard(self) -> np.ndarray:
        return np.array([member.goal.limit is not None for member in self.members])

    @property
    def has_rough_floor(self) -> bool:
        """Whether a soft curve is only roughly found below its floor."""
        return any(member.measure.is_costly and member.goal.limit is None for member in self.members)

    def _may_bind(self, member: Member, above: int, curves: np.ndarray) -> np.ndarray:
        bound = curves[..., above, :].max(axis=-1) + math.log(self.allowances[self.members[above].goal])
        return bound > math.log(CLEAR_OF_LIMIT * min(self.allowances[member.goal], member.goal.limit or 1.0))

    def responses(self, xs: np.ndarray, which: Which = slice(None)) -> np.ndarray:
        return self.blocks.responses(self.space.decode(xs), self.s[which])

    def responses_for(
        self, member: Member, xs: np.ndarray, F: np.ndarray, known: dict[int, np.ndarray]
    ) -> np.ndarray:
        """Return F, or the same at the member's own points. Those are `known` by their number for the next member."""
        if member.s is None:
            return F
        if len(member.s) not in known:
            known[len(member.s)] = self.blocks.responses(self.space.decode(xs), member.s)
        return known[len(member.s)]

    def points(
        self,
        xs: np.ndarray,
        rtol: float = RTOL,
        expected: np.ndarray | None = None,
        floor: float = FLOOR,
        thinned: Which = WHOLE,
    ) -> list[Point]:
        """Return the settings' curves. Below `floor` times its peak, as `expected` if given, a soft one is rough."""
        is_hard, turns = self._is_hard, self.turns
        F, rtol = self.responses(xs, thinned), max(rtol, MIXED_RTOL) if self.has_real else rtol
        curves = np.full((len(xs), len(turns), F.shape[1]), -np.inf)
        known: dict[int, np.ndarray] = {}
        for k, member, above in turns:
            measure, allowance, wanted = member.measure, self.allowances[member.goal], np.ones(len(xs), bool)
            if above is not None:
                wanted = self._may_bind(member, above, curves)
            elif measure.is_costly and not is_hard[k]:
                wanted = curves[:, is_hard].max(axis=(1, 2), initial=-np.inf) <= math.log(VIOLATED)
                curves[~wanted, k] = np.inf
            if not wanted.any():
                continue
            stacks = (
                member.plant.stacks
                if thinned is WHOLE or member.s is not None
                else member.plant.stacks.at(thinned)
            )
            N = stacks.N(self.responses_for(member, xs, F, known)[wanted])
            enough: np.ndarray | float = FLOOR * allowance if is_hard[k] else 0.0
            if not is_hard[k] and measure.is_costly and member.s is None:
                heights = measure.heights(N) if expected is None else allowance * expected[wanted, None]
                enough = floor * np.where(np.isfinite(heights), heights, 0)
            found = np.maximum(measure.values(N, thinned, rtol, enough), enough)
            curves[wanted, k, : found.shape[1]] = np.log(np.maximum(found, LEAST_MU) / allowance)
        curves[np.isnan(curves)] = np.inf
        return [Point(x, own, is_hard) for x, own in zip(xs, curves, strict=True)]

    def point(self, x: np.ndarray, rtol: float = RTOL, expected: float = np.inf) -> Point:
        return self.points(x[None], rtol, np.array([expected]) if expected < np.inf else None)[0]

    def linearized(
        self, x: np.ndarray, F: np.ndarray, expected: float, rtol: float, soft: bool = True
    ) -> Point:
        """Return a setting with its slopes, from F at the space's `steps`. `expected` is its peak, roughly, or 0."""
        is_hard, turns = self._is_hard, self.turns
        curves = np.full((len(turns), len(self.omega)), -np.inf)
        slopes, closings = np.zeros((*curves.shape, len(x))), dict[Plant, Closed]()
        rtol, log_load = max(rtol, MIXED_RTOL) if self.has_real else rtol, -np.inf
        known: dict[int, np.ndarray] = {}
        for k, member, above in turns:
            measure, allowance = member.measure, self.allowances[member.goal]
            if above is not None and soft and not self._may_bind(member, above, curves):
                continue
            if not is_hard[k] and (not soft or (measure.is_costly and log_load > math.log(VIOLATED))):
                curves[k, 0] = np.inf
                continue
            own = F if member.s is None else self.responses_for(member, x + self.space.steps, F, known)
            if member.plant not in closings:
                closings[member.plant] = member.plant.stacks.closed(own[0])
            closed, level = closings[member.plant], 1.0 if is_hard[k] else expected
            logs, by_N = measure.linearized(closed.N, rtol, np.full(len(closed.N), FLOOR * allowance * level))
            rows = closed.slopes(by_N, own)
            curves[k, : len(logs)] = logs - math.log(allowance)
            slopes[k, : len(logs)] = rows if len(logs) == len(rows) else rows.sum(axis=0)
            if is_hard[k]:
                log_load = max(log_load, curves[k].max())
        curves[np.isnan(curves)] = np.inf
        return Point(x, curves, is_hard, slopes)

    def test(
        self, x: np.ndarray, F: np.ndarray | None = None, tests: dict[PhaseTest, Fixed] | None = None
    ) -> Verdict:
        """Return whether a setting is stable with every plant of the set, and frequencies that its resonances need."""
        tests, added = self.tests if tests is None else tests, [np.zeros(0)]
        if not (tests or self.problem.careful):
            return Verdict(True, added[0])
        values = self.space.decode(x)
        F = self.responses(x[None])[0] if F is None else F
        for test, fixed in tests.items():
            stable, more = test(values, self.s, F, fixed)
            if not (stable if stable is not None or self.shift else test.rigorously(values)):
                return Verdict(False, added[0])
            added.append(more)
        stable = not self.problem.careful or ClosedDesign.of(self.problem, values).is_stable
        return Verdict(stable, np.concatenate(added))

    def is_stable(self, x: np.ndarray) -> bool:
        return bool(self.test(x).stable)

    def record(self, point: Point) -> None:
        """Keep a stable point, in case the search must end early."""
        if point.load <= VIOLATED and point.peak < np.inf:
            self.visited.append(Visited(point.x, point.peak, point.load, len(self.members)))
            if not self.shift and self.problem.watch.takes_interrupts:
                self.problem.watch.best_so_far = self._best_so_far
                self.show("searching")

    @property
    def latest(self) -> list[Visited]:
        """The visited points that were judged on the most plants, and so are flattered least."""
        return [x for x in self.visited if x.members == self.visited[-1].members]

    def _best_so_far(self) -> tuple[Tunable, Parameters]:
        best = min(self.latest, key=lambda x: (max(x.load, MET), x.peak))
        return self.problem.controller, self.space.decode(best.x)

    def show(self, stage: str) -> None:
        if self.problem.watch.display:
            self.problem.watch.show(
                stage, min((x.peak for x in self.latest if x.load <= MET), default=np.inf)
            )

    def design(self, x: np.ndarray) -> ClosedDesign:
        """Return the setting as it really is, on the user's own models."""
        values = self.problem.controller.as_used(self.space.decode(x))
        return ClosedDesign.of(self.problem, values, self.problem.rigor)
