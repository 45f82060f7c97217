"""One setting of a problem, judged on the user's own models over all frequencies and all ranges."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from robust._support.errors import RobustError
from robust._support.kept import kept
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.interconnection import Interconnection
from robust.analysis.peak import QUICK_EFFORT, Peak
from robust.analysis.step_errors import StepResponse
from robust.analysis.step_sketch import Sketch
from robust.controllers.blocks import Parameters, with_settings
from robust.controllers.sampling import Sampling
from robust.controllers.tunable import Rejected, require_stable
from robust.models.network import Network
from robust.models.stability.loop import Loop
from robust.models.system import System
from robust.models.verdict import Rigor, Stability
from robust.peaks.skewed import skewed_upper
from robust.proofs.stability import stability_of
from robust.tuning.problem import (
    JUST_BELOW_ONE,
    NOMINAL_LOOP,
    ROBUST_STABILITY,
    STEP_MEASURES,
    Problem,
    WiredGoal,
    at_values,
    has_uncertainty,
    nominal_values,
    ranges_of,
)
from robust.tuning.resonances import resonance_steps
from robust.tuning.worst_cases import Values, worst_values

Case = tuple[tuple[str, float], ...]  # values of the ranges by name, as a key

StepFigure = Callable[[StepResponse | Sketch], float]
GAIN_RTOL = 1e-6
SKETCH_RTOL = 0.03  # by which a sketch may miss a figure, for its search to stand


@dataclass(frozen=True)
class GoalResult:
    """How a controller does on one goal.

    Attributes
    ----------
    name : str
        The one that you gave, or else what it measures.
    value : float
        The worst over the goal's plants and their uncertainty.
    limit : float or None
        None for a soft goal.
    met : bool
        Whether `value` is within the limit. For a soft goal, whether it is finite.
    guarantee : {"certified", "sampled"}
        Whether `value` is proved to be an upper bound, at every frequency and throughout the ranges.
    worst : dict or None
        For an uncertain plant, the worst values that were found for its uncertainty, by name.
    plant : int
        Which of a list of plants is the worst.
    """

    name: str
    value: float
    limit: float | None
    met: bool
    guarantee: str
    worst: dict[str, Any] | None = None
    plant: int = 0


class Outcome(NamedTuple):
    """A goal's value on one of its loops."""

    goal: WiredGoal
    plant: int
    value: float
    omega: float = 0.0
    peak: Peak | None = None
    values: Values | None = None  # of the ranges, where a search and not a bound gave the value

    @property
    def stated(self) -> str:
        """The value as a sentence has it."""
        return f"{self.goal.name} = {self.value:.5g}{self.goal.place(self.plant)}"

    @property
    def slack(self) -> float:
        """The share of the value that is only its proof's."""
        return 0.0 if self.peak is None else self.peak.proof.slack

    @property
    def met(self) -> bool:
        return self.value < np.inf if self.goal.limit is None else self.value <= self.goal.limit

    @property
    def load(self) -> float:
        """The value over its limit, or for a soft goal over its scale."""
        return self.value / (self.goal.limit or self.goal.scale)

    def result(self, guarantee: str, worst: dict[str, Any] | None) -> GoalResult:
        limit = 1.0 if self.goal.limit == JUST_BELOW_ONE else self.goal.limit
        return GoalResult(
            self.goal.name, float(self.value), limit, bool(self.met), guarantee, worst, self.plant
        )


def _loops_in(system: object) -> list[Loop]:
    return system._loops if isinstance(system, Network) else []


def _last_channel(closed: Interconnection) -> System:
    nominal, last = closed.nominal, closed.blocks[-1]
    if nominal.shape == (last.cols, last.rows):
        return nominal
    return nominal[nominal.shape[0] - last.cols :, nominal.shape[1] - last.rows :]


def steady_gain(loop: ClosedLoop) -> float:
    """Return the gain of the last block's channel at s = 0, which is the worst over any other blocks."""
    if len(loop.structure) > 1:
        N = loop.model.for_blocks(loop.structure).response(np.zeros(1))
        return float(skewed_upper(N, loop.affordable, GAIN_RTOL)[0][0])
    gain = loop.N._response(np.zeros(1))[0]
    return float(np.linalg.norm(gain, 2)) if np.isfinite(gain).all() else np.inf


@dataclass(frozen=True, eq=False)
class ClosedLoops:
    """A problem's loops under the controller for these parameters. Each keeps what has been found of it."""

    problem: Problem
    parameters: Parameters

    @cached_property
    def controller(self) -> System:
        return self.problem.controller.system(self.parameters)

    @kept
    def _sampled(self, sampling: Sampling) -> System:
        own = self.problem.controller
        return (
            self.controller
            if sampling is own.sampling
            else with_settings(own.diagram(False, sampling), self.parameters)
        )

    def _controller_in(self, loop: Interconnection) -> System:
        return self._sampled(self.problem.sampling_in(loop))

    @cached_property
    def main(self) -> ClosedLoop:
        closed = self.problem.open_loop.closed(self.controller)
        return ClosedLoop(closed, replace(QUICK_EFFORT, method=self.problem.method))

    @cached_property
    def _known(self) -> list[Loop]:
        return _loops_in(self._nominal(self.problem.open_loop))

    def _remember_loops(self, system: object) -> None:
        self._known.extend(loop for loop in _loops_in(system) if loop not in self._known)

    @kept
    def close(self, open_loop: Interconnection) -> ClosedLoop:
        """Return any loop under this controller. What it shares with an earlier one is not judged again."""
        if open_loop is self.problem.open_loop:
            return self.main
        closed = open_loop.closed(self._controller_in(open_loop), self._known)
        self._remember_loops(closed.system)
        other = None if open_loop.as_stable_as is None else self.close(open_loop.as_stable_as)
        effort = self.main.effort if has_uncertainty(open_loop) else QUICK_EFFORT
        return ClosedLoop(closed, effort, as_stable_as=other)

    def sharing(self, system: System) -> Network:
        """Return another wiring of some of the same parts, which shares what has been found of them."""
        network = Network(system._diagram, tuple(self._known))
        self._remember_loops(network)
        return network

    def _nominal(self, open_loop: Interconnection) -> System:
        """Return it closed, with the parameters at their nominal values, and without making its LFT."""
        return self.close(open_loop).interconnection.nominal

    def _check(self, open_loop: Interconnection, name: str, rigor: Rigor, judged: list[Loop]) -> None:
        try:
            system = self._nominal(open_loop)
            loops = _loops_in(system)
            if open_loop is not self.problem.open_loop and all(any(map(x.is_same, judged)) for x in loops):
                rigor = Rigor.SAMPLED  # only a loop that is new needs a proof
            stability = stability_of(system, rigor)
        except RobustError as error:  # ill-posed
            raise Rejected("unstable", str(error)) from None
        require_stable(name, stability)
        judged += loops

    @kept
    def rejection(self, rigor: Rigor) -> Rejected | None:
        """Return why a nominal loop will not do, or None if all are stable."""
        # A loop with a name of its own tells the cause better, so it comes first.
        goals = self.problem.goals
        names = {loop: goal.loop_name + goal.place(k) for goal in goals for k, loop in enumerate(goal.loops)}
        own = [loop for goal in goals if goal.loop_name != NOMINAL_LOOP for loop in goal.loops]
        judged: list[Loop] = []
        try:
            self.problem.controller.check(self.parameters)
            for loop in dict.fromkeys([*own, self.problem.open_loop, *names]):
                self._check(loop, names.get(loop, NOMINAL_LOOP), rigor, judged)
        except Rejected as why:
            return why.with_traceback(None)
        return None

    @kept
    def _at(self, loop: Interconnection, values: Case, measure: str) -> ClosedLoop | None:
        """Return the loop at these values of its ranges, or None if that is not stable."""
        if not values:
            return self.close(loop)
        closed = at_values(loop, dict(values), measure).closed(self._controller_in(loop))
        return None if stability_of(closed.nominal).failed else ClosedLoop(closed, QUICK_EFFORT)

    @kept
    def _steps(self, loop: Interconnection, values: Case, rough: bool) -> StepResponse | None:
        """Return the last block's response at these values of the ranges, or None if the loop is not stable there."""
        closed = self._at(loop, values, STEP_MEASURES[0])
        return None if closed is None else StepResponse(_last_channel(closed.interconnection), rough)

    @kept
    def _sketch(self, loop: Interconnection, values: Case) -> Sketch | None:
        """Return the same in outline. If the loop is robustly stable, its stability needs no test."""
        nominal, whole = self._steps(loop, tuple(nominal_values(loop).items()), False), self.close(loop)
        assert nominal is not None
        if not self._is_robustly_stable(loop) and self._at(loop, values, STEP_MEASURES[0]) is None:
            return None
        return nominal.sketcher(
            _last_channel(at_values(whole.interconnection, dict(values), STEP_MEASURES[0]))
        )

    @kept
    def _is_robustly_stable(self, loop: Interconnection) -> bool:
        """Return whether another of the problem's loops shows that."""
        other = self.close(loop).as_stable_as
        return other is not None and other.model.stability.stable and other.mu_rs() < 1

    def worst_after_steps(self, loop: Interconnection, figure: StepFigure) -> tuple[Values, float]:
        """Return the worst values of the ranges that a search finds for a figure of the step response, and it."""

        def found_from(
            response_at: Callable[[Case], StepResponse | Sketch | None], values: Values
        ) -> np.ndarray:
            response = response_at(tuple(values.items()))
            return np.array([np.inf if response is None else figure(response)])

        exact, rough, sketched = (
            partial(found_from, response_at)
            for response_at in (
                lambda case: self._steps(loop, case, False),
                lambda case: self._steps(loop, case, True),
                partial(self._sketch, loop),
            )
        )

        def is_sketched_well(values: Values) -> bool:
            true = exact(values)[0]
            return bool(0 < true < np.inf and abs(sketched(values)[0] / true - 1) < SKETCH_RTOL)

        def gains(values: Values) -> np.ndarray:
            sketch = self._sketch(loop, tuple(values.items()))
            assert sketch is not None  # since the figure is finite there
            return sketch.gains

        values, ranges = nominal_values(loop), ranges_of(loop)
        if ranges:
            is_trusted = is_sketched_well(values)
            tried = [worst_values(ranges, sketched, True, guide_of=gains)[0]] if is_trusted else []
            if not (is_trusted and (is_sketched_well(tried[0]) or exact(tried[0])[0] == np.inf)):
                tried.append(worst_values(ranges, rough, True, guide_of=gains)[0])
            values = max(tried, key=lambda x: exact(x)[0])
        return values, float(exact(values)[0])

    def _gain_at(self, loop: Interconnection, measure: str, values: Values) -> np.ndarray:
        if (closed := self._at(loop, tuple(values.items()), measure)) is None:
            return np.array([np.inf])
        is_steady = measure == "steady_gain"
        return np.array([steady_gain(closed) if is_steady else closed.worst_case_gain(Rigor.SAMPLED).upper])

    def searched(self, goal: WiredGoal, plant: int) -> Outcome:
        """Return a measure that has no bound over ranges, at the worst values that a search finds."""
        loop = goal.loops[plant]
        values, value = self._worst(loop, goal.measure, goal.shares)
        closed = self._at(loop, tuple(values.items()), goal.measure) if goal.by_search else None
        peak = None if closed is None else closed.worst_case_gain(Rigor.SAMPLED)
        return Outcome(goal, plant, value, 0.0 if peak is None else peak.omega, peak, values)

    @kept
    def _worst(self, loop: Interconnection, measure: str, shares: tuple[float, ...]) -> tuple[Values, float]:
        if measure == "deviation":
            counts = np.flatnonzero(shares)
            return self.worst_after_steps(
                loop, lambda x: (np.array(shares)[counts] * x.deviation[counts]).max()
            )
        if measure in STEP_MEASURES:
            return self.worst_after_steps(loop, attrgetter(measure))
        gain_at, ranges = partial(self._gain_at, loop, measure), ranges_of(loop)
        if not ranges:
            return {}, float(gain_at({})[0])
        period = self.problem.sampling_in(loop).period if measure == "worst_case_gain" else 0.0
        return worst_values(ranges, gain_at, thorough=True, fine=resonance_steps(loop, period))


@dataclass(frozen=True, eq=False)
class ClosedDesign:
    """The goals' values for one setting of a problem, with this rigor."""

    loops: ClosedLoops
    rigor: Rigor = Rigor.SAMPLED

    @classmethod
    def of(cls, problem: Problem, parameters: Parameters, rigor: Rigor = Rigor.SAMPLED) -> "ClosedDesign":
        return cls(ClosedLoops(problem, parameters), rigor)

    def at(self, rigor: Rigor) -> "ClosedDesign":
        """Return the same design with another rigor, which repeats none of the searches."""
        return self if rigor == self.rigor else ClosedDesign(self.loops, rigor)

    @property
    def problem(self) -> Problem:
        return self.loops.problem

    @property
    def parameters(self) -> Parameters:
        return self.loops.parameters

    def check_stable(self) -> None:
        """Raise `Rejected` unless every nominal loop is stable."""
        if (why := self.loops.rejection(self.rigor)) is not None:
            raise why

    @property
    def is_stable(self) -> bool:
        return self.loops.rejection(self.rigor) is None

    def central_stability(self, loop: ClosedLoop) -> Stability:
        """Return the verdict in the middle of the ranges, about which μ is taken."""
        model = loop.model
        return stability_of(model.system, self.rigor) if model.stability else model.stability

    def _on_plant(self, goal: WiredGoal, plant: int) -> Outcome:
        loop = self.loops.close(goal.loops[plant])
        if goal.measure == "mu":
            peak: Peak | None = loop.robust_performance(self.rigor)
        elif goal.measure == "worst_case_gain" and not goal.by_search:
            peak = loop.worst_case_gain(self.rigor)
        elif goal.measure == ROBUST_STABILITY:
            peak = loop.robust_stability(self.rigor)
        else:
            return self.loops.searched(goal, plant)
        if peak is None:
            return Outcome(goal, plant, 0.0)
        if loop.channels and not self.central_stability(loop):
            return Outcome(goal, plant, np.inf, peak.omega, peak)
        return Outcome(goal, plant, peak.upper, peak.omega, peak)

    @kept
    def outcomes(self, goal: WiredGoal) -> list[Outcome]:
        """Return the goal's value on each of its plants."""
        return [self._on_plant(goal, plant) for plant in range(len(goal.loops))]

    def worst_of(self, goal: WiredGoal) -> Outcome:
        return max(self.outcomes(goal), key=lambda outcome: outcome.value)

    def _is_implied(self, goal: WiredGoal) -> bool:
        """Return whether it is robust stability, and a soft goal's μ RP, which cannot be lower, is within its limit."""
        return goal.measure == ROBUST_STABILITY and any(
            other.measure == "mu"
            and other.loops == goal.loops
            and self.worst_of(other).value <= (goal.limit or 0)
            for other in self.problem.goals
            if other.limit is None
        )

    @cached_property
    def unmet(self) -> list[Outcome]:
        """The hard goals that it misses."""
        hard = [goal for goal in self.problem.goals if goal.limit is not None and not self._is_implied(goal)]
        return [outcome for outcome in map(self.worst_of, hard) if not outcome.met]

    @cached_property
    def score(self) -> float:
        """The largest soft goal."""
        return max(self.worst_of(goal).load for goal in self.problem.goals if goal.limit is None)

    @property
    def merit(self) -> tuple[float, float]:
        """The key that ranks designs: the hard goals first, and then the soft ones."""
        return max((outcome.load for outcome in self.unmet), default=0.0), self.score

    def worst_case(self, outcome: Outcome) -> dict[str, Any] | None:
        """Return the values by name that give the largest gain or destabilize, or None if the plant has no names."""
        if outcome.peak is None or outcome.goal.by_search:
            return outcome.values or None
        loop = self.loops.close(outcome.goal.loops[outcome.plant])
        case = loop.worst_case(self.rigor)
        return None if case is None else case.values

    def guarantee(self, goal: WiredGoal) -> str:
        def is_proved(outcome: Outcome) -> bool:
            if outcome.peak is None:  # a steady gain needs no search over frequency
                return goal.measure not in STEP_MEASURES and not outcome.values
            return outcome.peak.proof.level is not None

        proved = self.rigor == Rigor.CERTIFIED and all(map(is_proved, self.outcomes(goal)))
        return "certified" if proved else "sampled"

    def result(self, goal: WiredGoal) -> GoalResult:
        outcome = self.worst_of(goal)
        has_no_case = goal.measure == ROBUST_STABILITY and outcome.value < 1
        return outcome.result(self.guarantee(goal), None if has_no_case else self.worst_case(outcome))
