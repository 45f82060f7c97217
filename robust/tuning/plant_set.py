"""The plants and the frequencies that stand for a problem's goals. Both grow as the tuner learns where the peaks are.

The controller's fixed parts and wiring are folded into each open loop, so that a setting is only a block-diagonal F.

A goal with real ranges starts with its nominal plant, and gains plain plants for its worst cases, one at a time. Only
where those cannot explain its bound does the LFT of all the ranges join them. μ scales the ranges themselves, so its
cases lie at a level: its limit, or else the value that the tuning has reached. With a few plain ranges it starts
on the LFT.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robust._support.kept import kept
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.interconnection import Interconnection
from robust.analysis.running_integral import on_lattice, squared_weights, triangle_heights, triangle_integrals
from robust.controllers.blocks import BlockDiagonal, with_settings
from robust.models.diagram import Diagram, closed_by
from robust.models.operands import result_of
from robust.models.response.grid import SAME_FREQUENCY, Scales, distinct, frequency_grid, log_grid, off_poles
from robust.ssv.blocks import RealScalar
from robust.tuning.measures import PeakMu, StepError, WorstGain
from robust.tuning.members import Member, Plant
from robust.tuning.phase_test import Fixed, PhaseTest, loops_with_blocks
from robust.tuning.problem import (
    ROBUST_STABILITY,
    STEP_MEASURES,
    Problem,
    WiredGoal,
    at_level,
    at_values,
    has_uncertainty,
    nominal_values,
    ranges_of,
)
from robust.tuning.responses import Stacks, closable
from robust.tuning.worst_cases import Values
from robust.uncertain.system import UncertainSystem

FEW_RANGES = 5
OFF_POLE = 1e-3  # relative
NEARLY_STEADY = 30.0  # times the lowest frequency: where an integrating plant still leaves enough digits
STEP_PER_DECADE, STEP_RIPPLE = 30, (120, 0.3)  # of the frequencies for IAE and ISE, as for `frequency_grid`
TIMES_PER_DECADE = 70
OWN_POINTS = dict.fromkeys(STEP_MEASURES, "steps") | {
    "steady_gain": "steady"
}  # by measure, in place of the grid


class Turn(NamedTuple):
    """A member's place in the order of evaluation."""

    row: int  # among the members
    member: Member
    bounded_by: int | None  # a soft μ RP of the same plant, which its μ RS cannot exceed


class _PlantKey(NamedTuple):
    loop: Interconnection
    values: tuple[float, ...] | None
    points: str  # "grid", or the measure's own: "steps" or "steady"
    rs_limit: float | None

    @classmethod
    def of(cls, goal: WiredGoal, loop: Interconnection, values: Values | None) -> "_PlantKey":
        points = OWN_POINTS.get(goal.measure, "grid")
        if values is not None:
            return cls(loop, tuple(values.values()), points, None)
        return cls(loop, None, points, goal.limit if goal.measure == ROBUST_STABILITY else None)


def _has_small_lft(loop: Interconnection) -> bool:
    """Return whether it has ranges, and their LFT is quicker to tune μ on than cases are."""
    if not (isinstance(loop.system, UncertainSystem) and 0 < len(ranges_of(loop)) <= FEW_RANGES):
        return False
    reals = [x for x in ClosedLoop(loop).channels if isinstance(x.block, RealScalar)]
    return all(x.block.rows == 1 and not x.delay_unit for x in reals)


class PlantSet:
    """With a `shift`, its points lie that far right of the axis, and "stable" means no pole beyond them."""

    def __init__(self, problem: Problem, shift: float = 0.0) -> None:
        self.problem, self.shift = problem, shift
        loops = dict.fromkeys(loop for goal in problem.goals for loop in goal.loops)
        samplings = dict.fromkeys(map(problem.sampling_in, loops))
        self._diagrams = {sampling: problem.controller.diagram(False, sampling) for sampling in samplings}
        self.blocks = BlockDiagonal(*self._diagrams.values())
        setting = problem.aliased_as
        self._aliasing_blocks = None if setting is None else with_settings(self.blocks.diagram, setting)
        self.members: list[Member] = []
        self.tests: dict[PhaseTest, Fixed] = {}  # none while every setting is stable
        self._tests_beyond: dict[PhaseTest, Fixed] = {}  # those of them that go with the level
        self.has_real = False  # blocks, in any member
        self.level = 1.0  # of the soft goals, over their scales
        self._plants: dict[_PlantKey, Plant] = {}
        self._folded = {loop: self._fold(loop) for loop in loops}
        self._undamped = np.concatenate([part._axis_poles for loop in loops for part in loop.nominal._parts])
        self.omega, self._lowest = self._off_poles(problem.grid), 0.0
        self._leave_out_lowest([x for x in problem.goals if x.measure in OWN_POINTS])
        for goal in sorted(problem.goals, key=lambda goal: goal.measure == ROBUST_STABILITY):
            for loop in goal.loops:
                self._add_first_member(goal, loop)
        self._keep_usable([plant.closable for key, plant in self._plants.items() if key.points == "grid"])
        if shift or not problem.controller.always_stable:
            closed = [closed_by(x.nominal._diagram, self.blocks.diagram) for x in self._folded.values()]
            for diagram in closed + problem.controller.own_loops():
                self.tests |= self._new_tests(diagram)

    @property
    def s(self) -> np.ndarray:
        return self.shift + 1j * self.omega

    def _off_poles(self, omega: np.ndarray) -> np.ndarray:
        """Return the frequencies, moved off any undamped poles.

        The closed loop is finite at an undamped pole of the plant, but the open one is not.
        """
        return np.unique(off_poles(omega, self._undamped, OFF_POLE))

    def _fold(self, loop: Interconnection) -> Interconnection:
        diagram = self.blocks.opened(
            closed_by(loop.system._diagram, self._diagrams[self.problem.sampling_in(loop)])
        )
        return replace(loop, system=result_of(diagram, (diagram.inputs, diagram.outputs), [loop.system]))

    def _keep_usable(self, closable: list[np.ndarray]) -> None:
        """Leave out the frequencies at which closing a loop would leave too few digits."""
        if not (usable := np.logical_and.reduce(closable)).all():
            self._keep(np.flatnonzero(usable))
            self._lowest = self.omega[0]

    def _leave_out_lowest(self, goals: list[WiredGoal]) -> None:
        """Leave out the unusable frequencies for goals that have points of their own, before those are chosen."""
        loops = dict.fromkeys(loop for goal in goals for loop in goal.loops)
        with np.errstate(all="ignore"):
            self._keep_usable([closable(self._folded[x].nominal._in_floats(self.s).value) for x in loops])

    @cached_property
    def _nearly_steady(self) -> float:
        return max(NEARLY_STEADY * self.problem.grid[0], self._lowest)

    @cached_property
    def _for_steps(self) -> np.ndarray:
        """The frequencies from which a step's errors are computed. A peak needs far fewer."""
        loops = [loop for goal in self.problem.goals if goal.measure in STEP_MEASURES for loop in goal.loops]
        scales = Scales(self._nearly_steady, self.problem.grid[-2], max(loop.nominal.delay for loop in loops))
        return self._off_poles(on_lattice(frequency_grid(scales, STEP_PER_DECADE, ripple=STEP_RIPPLE)))

    @kept
    def _own_points(self, kind: str) -> np.ndarray | None:
        if kind == "grid":
            return None
        return self.shift + 1j * (self._for_steps if kind == "steps" else np.array([self._nearly_steady]))

    @kept
    def _step_weights(self, measure: str) -> np.ndarray:
        omega = self._for_steps
        if measure == "ise":
            return squared_weights(omega)
        times = on_lattice(log_grid(1 / omega[-1], 1 / omega[0], TIMES_PER_DECADE))
        running = triangle_integrals(omega, times) @ triangle_heights(omega, np.eye(len(omega)))
        if measure == "deviation":
            return np.diff(running, axis=0) / np.diff(times)[:, None]
        return np.diff(running, axis=0, prepend=0, append=np.eye(1, len(omega)) / omega[0])

    def as_taken(self, goal: WiredGoal, loop: Interconnection, values: Values) -> Values:
        """Return the values at which a case within the ranges stands for this goal."""
        return (
            at_level(loop, values, goal.limit or self.level * goal.scale) if goal.measure == "mu" else values
        )

    def _key(self, goal: WiredGoal, loop: Interconnection, values: Values | None) -> _PlantKey:
        return _PlantKey.of(goal, loop, None if values is None else self.as_taken(goal, loop, values))

    def member(self, goal: WiredGoal, loop: Interconnection, values: Values | None) -> Member:
        """Return the goal's member for the loop at these values of its ranges, without adding it to the set."""
        key = self._key(goal, loop, values)
        s = self._own_points(key.points)
        if (plant := self._plants.get(key)) is None:
            case = self._folded[loop]
            if values is not None:
                case = at_values(case, self.as_taken(goal, loop, values), goal.measure)
            plant = Plant(case, self.s if s is None else s, s is None, key.rs_limit, self._aliasing_blocks)
        structure = plant.structure
        if goal.measure in STEP_MEASURES:
            measure: PeakMu = StepError(structure, goal, self._for_steps, self._step_weights(goal.measure))
        elif goal.measure == ROBUST_STABILITY:
            measure = PeakMu(structure.subset(range(max(plant.in_loop, 1))))
        elif goal.measure == "mu" or len(structure) == 1:
            measure = PeakMu(structure)
        else:
            measure = WorstGain(structure)
        return Member(goal, loop, values, plant, measure, s)

    def has(self, goal: WiredGoal, loop: Interconnection, values: Values | None) -> bool:
        return any(x.goal is goal and x.loop is loop and x.values == values for x in self.members)

    def add(self, goal: WiredGoal, loop: Interconnection, values: Values | None) -> None:
        member = self.member(goal, loop, values)
        if goal.measure != ROBUST_STABILITY or member.plant.in_loop:
            self._plants[self._key(goal, loop, values)] = member.plant
            self.members.append(member)
            self.has_real |= member.measure.structure.has_real
            vars(self).pop("turns", None)
        if values is None and goal.measure == "mu":  # whose cases would keep a level that no longer moves
            self.members[:] = [
                x for x in self.members if not (x.goal is goal and x.loop is loop and x.values)
            ]
            self.set_level(self.level)

    def _add_first_member(self, goal: WiredGoal, loop: Interconnection) -> None:
        if goal.measure == ROBUST_STABILITY and not has_uncertainty(loop):
            return
        has_lft = any(x.loop is loop and x.values is None for x in self.members)
        if (goal.measure == "mu" and _has_small_lft(loop)) or (goal.measure == ROBUST_STABILITY and has_lft):
            self.add(goal, loop, None)
        else:
            self.add(goal, loop, nominal_values(loop))

    def tests_of(self, case: Interconnection) -> dict[PhaseTest, Fixed]:
        """Return the tests of stability that the set lacks for this folded loop."""
        return self._new_tests(closed_by(case.nominal._diagram, self.blocks.diagram))

    def _new_tests(self, diagram: Diagram) -> dict[PhaseTest, Fixed]:
        new = [x for x in loops_with_blocks(diagram) if not any(x.is_same(test.loop) for test in self.tests)]
        tests = [PhaseTest(diagram, loop, self.blocks, self.problem.grid) for loop in new]
        return {test: test.fixed(self.s) for test in tests}

    def add_case(self, goal: WiredGoal, loop: Interconnection, values: Values) -> None:
        """Add a plant within the ranges to this goal and to robust stability. From now on it must be stable too."""
        if not any(x.loop is loop and x.values == values for x in self.members):
            self.tests |= self.tests_of(at_values(self._folded[loop], values, goal.measure))
        for other in self.problem.goals:
            wanted = other is goal or (other.measure == ROBUST_STABILITY and loop in other.loops)
            if wanted and not (self.has(other, loop, values) or self.has(other, loop, None)):
                self.add(other, loop, values)
        self.set_level(self.level)

    def set_level(self, level: float) -> None:
        """Move μ's cases to this level. One that then lies beyond the ranges must be stable there too."""
        self.level = level
        self.tests = {test: fixed for test, fixed in self.tests.items() if test not in self._tests_beyond}
        self._tests_beyond = {}
        for k, (goal, loop, values) in enumerate((x.goal, x.loop, x.values) for x in self.members):
            if goal.measure == "mu" and values:
                self.members[k] = self.member(goal, loop, values)
                if (goal.limit or level * goal.scale) < 1:
                    self._tests_beyond |= self.tests_of(self.members[k].plant.loop)
        self.tests |= self._tests_beyond
        self._plants = {self._key(x.goal, x.loop, x.values): x.plant for x in self.members}
        vars(self).pop("turns", None)

    def _keep(self, order: np.ndarray, new: np.ndarray | None = None) -> None:
        """Make the grid these of its own frequencies followed by the `new` ones."""

        def rearranged(stacks: tuple, at: Callable[[np.ndarray], tuple]) -> Iterator[np.ndarray]:
            if new is None:
                return (stack[order] for stack in stacks)
            return (
                np.concatenate(pair)[order] for pair in zip(stacks, at(self.shift + 1j * new), strict=True)
            )

        for plant in (plant for key, plant in self._plants.items() if key.points == "grid"):
            plant.stacks = Stacks(*rearranged(plant.stacks, plant.at))
        self.tests = {test: Fixed(*rearranged(fixed, test.fixed)) for test, fixed in self.tests.items()}
        before, self.omega = self.omega, np.append(self.omega, [] if new is None else new)[order]
        neighbours = np.minimum(np.searchsorted(before, self.omega), len(before) - 1)
        for member in self.members:
            if member.measure.start is not None and member.s is None:
                member.measure.start = member.measure.start[neighbours]
        vars(self).pop("turns", None)

    def forget_peaks(self) -> None:
        """Return to the first grid."""
        self._keep(np.flatnonzero(np.isin(self.omega, self._off_poles(self.problem.grid))))

    def include(self, omega: np.ndarray) -> bool:
        """Add these frequencies to the grid, and return whether any is new."""
        if len(omega) == 0:
            return False
        new = distinct(self._off_poles(np.maximum(omega, self._lowest)))
        above = np.searchsorted(self.omega, new * (1 + SAME_FREQUENCY))
        new = new[above == np.searchsorted(self.omega, new * (1 - SAME_FREQUENCY))]
        if len(new):
            self._keep(np.argsort(np.append(self.omega, new)), new)
        return len(new) > 0

    def _bounding(self, member: Member) -> int | None:
        for k, other in enumerate(self.members if member.goal.measure == ROBUST_STABILITY else ()):
            is_soft_mu = other.goal.measure == "mu" and other.goal.limit is None
            if is_soft_mu and other.plant is member.plant:
                return k
        return None

    @cached_property
    def turns(self) -> list[Turn]:
        """The order in which the members are evaluated.

        The hard goals come first, since far beyond a limit the costly soft ones do not matter.
        """
        turns = [Turn(k, x, self._bounding(x)) for k, x in enumerate(self.members)]
        return sorted(
            turns,
            key=lambda x: (x.bounded_by is not None, x.member.goal.limit is None, x.member.measure.is_costly),
        )
