"""What is to be tuned: an open interconnection, a kind of controller for its last signals, and the goals."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError
from robust._support.kept import kept
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.interconnection import Interconnection
from robust.analysis.peak import QUICK_EFFORT, Peak, ranked_peak
from robust.controllers.family import Family, Parameters, Rejected, require_stable
from robust.models.system import System
from robust.models.verdict import Rigor, Stability
from robust.proofs.stability import stability_of

JUST_BELOW_ONE = float(np.nextafter(1, 0))  # robust stability needs μ < 1


class Limit(NamedTuple):
    """On the peak μ of another loop with the same ports for the controller. With one block, that is its gain."""

    key: str  # under which the user gave it
    what: str
    most: float
    loop: Interconnection


class Goals(NamedTuple):
    """Robust stability is always one of them."""

    objective: str = "mu"  # or "worst_case_gain", or "integral_error": the gain of `load` at s = 0
    limits: tuple[Limit, ...] = ()
    mu_rs: float | None = None
    load: Interconnection | None = None
    load_at_peak: bool = False  # whether its gain counts at all frequencies instead

    @property
    def most_mu_rs(self) -> float:
        return min(self.mu_rs or 1.0, JUST_BELOW_ONE)


class Reached(NamedTuple):
    """A figure that has a limit."""

    key: str | None  # None for robust stability, where the user gave no limit
    what: str
    most: float
    value: float
    omega: float

    @property
    def met(self) -> bool:
        return self.value <= self.most


@dataclass(frozen=True, eq=False)
class Problem:
    open_loop: Interconnection
    family: Family
    grid: np.ndarray  # where the tuner starts
    method: str = "fast"  # confirms the peaks; the search itself always uses "fast"
    goals: Goals = field(default_factory=Goals)
    rigor: Rigor = Rigor.SAMPLED  # with which the tuner confirms each result

    def with_family(self, family: Family) -> "Problem":
        return replace(self, family=family)

    @cached_property
    def nominal_loop(self) -> Interconnection:
        """With the parameters at their nominal values."""
        return replace(self.open_loop, system=self.open_loop.nominal)


def steady_gain(system: System) -> float:
    gain = system(0)
    return float(np.linalg.norm(gain, 2)) if np.isfinite(gain).all() else np.inf


@dataclass(frozen=True, eq=False)
class ClosedLoops:
    """A problem's loops under the controller for these parameters. Each keeps what has been found of it."""

    problem: Problem
    parameters: Parameters

    @cached_property
    def controller(self) -> System:
        return self.problem.family.system(self.parameters)

    @cached_property
    def main(self) -> ClosedLoop:
        closed = self.problem.open_loop.closed(self.controller)
        return ClosedLoop(closed, replace(QUICK_EFFORT, method=self.problem.method))

    @cached_property
    def nominal(self) -> System:
        """The main loop with the parameters at their nominal values, without making its LFT."""
        if isinstance(self.problem.open_loop.system, System):
            return self.main.N
        return self.problem.nominal_loop.closed(self.controller).nominal

    def close(self, open_loop: Interconnection) -> ClosedLoop:
        """Return another loop of the same plant under the same controller."""
        return ClosedLoop(open_loop.closed(self.controller, like=self.nominal), QUICK_EFFORT)

    @cached_property
    def limited(self) -> list[ClosedLoop]:
        return [self.close(limit.loop) for limit in self.problem.goals.limits]

    @cached_property
    def load(self) -> ClosedLoop:
        assert self.problem.goals.load is not None
        return self.close(self.problem.goals.load)

    @kept
    def rejection(self, rigor: Rigor) -> Rejected | None:
        """Return why the nominal loop will not do, or None if it is stable."""
        try:
            self.problem.family.check(self.parameters)
            try:
                stability = stability_of(self.nominal, rigor)
            except RobustError as error:  # ill-posed
                raise Rejected("unstable", str(error)) from None
            require_stable("The nominal closed loop", stability)
        except Rejected as why:
            return why.with_traceback(None)
        return None


@dataclass(frozen=True, eq=False)
class ClosedDesign:
    """The figures of one setting of a problem, with this rigor."""

    loops: ClosedLoops
    rigor: Rigor = Rigor.SAMPLED
    suspects: np.ndarray | None = (
        None  # frequencies near which μ is thought to peak, from which a ranking starts
    )

    @classmethod
    def of(cls, problem: Problem, parameters: Parameters, rigor: Rigor = Rigor.SAMPLED) -> "ClosedDesign":
        return cls(ClosedLoops(problem, parameters), rigor)

    def at(self, rigor: Rigor) -> "ClosedDesign":
        """Return the same design with another rigor, which repeats none of the searches."""
        return ClosedDesign(self.loops, rigor)

    @property
    def problem(self) -> Problem:
        return self.loops.problem

    @property
    def parameters(self) -> Parameters:
        return self.loops.parameters

    @property
    def loop(self) -> ClosedLoop:
        return self.loops.main

    @cached_property
    def performance(self) -> Peak:
        """The peak of μ RP."""
        if self.suspects is not None and (
            ranked := ranked_peak(self.loop.N, self.loop.structure, self.suspects)
        ):
            return ranked
        return self.loop.robust_performance(self.rigor)

    @property
    def peaks(self) -> list[Peak]:
        """All that its figures rest on."""
        loop, rigor = self.loop, self.rigor
        own = (
            self.performance,
            loop.robust_stability(rigor),
            loop.nominal_performance(rigor),
            loop.worst_case_gain(rigor),
        )
        others = [*self.loops.limited, *([self.loops.load] if self.problem.goals.load_at_peak else [])]
        return [*filter(None, own), *(other.robust_performance(rigor) for other in others)]

    def check_stable(self) -> None:
        """Raise `Rejected` unless the nominal loop is stable."""
        if (why := self.loops.rejection(self.rigor)) is not None:
            raise why

    @property
    def is_stable(self) -> bool:
        return self.loops.rejection(self.rigor) is None

    @property
    def central_stability(self) -> Stability:
        """The verdict in the middle of the ranges, about which μ is taken."""
        model = self.loop.model
        return stability_of(model.system, self.rigor) if model.stability else model.stability

    @cached_property
    def _objective(self) -> tuple[float, float]:
        """Its value, and the frequency at which it has that."""
        goals = self.problem.goals
        if goals.load is not None and not goals.load_at_peak:
            return steady_gain(self.loops.load.N), 0.0
        if goals.load is not None:
            peak = self.loops.load.robust_performance(self.rigor)
        else:
            peak = self.performance if goals.objective == "mu" else self.loop.worst_case_gain(self.rigor)
        return peak.upper, peak.omega

    @property
    def score(self) -> float:
        return self._objective[0]

    @property
    def score_omega(self) -> float:
        return self._objective[1]

    @cached_property
    def robustness(self) -> Reached:
        """μ RS. It cannot exceed μ RP, which stands for it if that is at hand and low enough."""
        goals = self.problem.goals
        peak = self.performance if goals.objective == "mu" else None
        if peak is None or peak.upper > goals.most_mu_rs:
            peak = self.loop.robust_stability(self.rigor)
        value, omega = (0.0, 0.0) if peak is None else (peak.upper, peak.omega)
        if self.loop.channels and not self.central_stability:
            value = np.inf
        return Reached("constraints.mu_rs" if goals.mu_rs else None, "μ RS", goals.most_mu_rs, value, omega)

    @cached_property
    def limits(self) -> list[Reached]:
        """The limited figures, in the order of the goals' limits."""
        peaks = [loop.robust_performance(self.rigor) for loop in self.loops.limited]
        pairs = zip(self.problem.goals.limits, peaks, strict=True)
        return [Reached(limit.key, limit.what, limit.most, peak.upper, peak.omega) for limit, peak in pairs]

    @property
    def unmet(self) -> list[Reached]:
        return [figure for figure in (self.robustness, *self.limits) if not figure.met]

    @property
    def merit(self) -> tuple[float, float]:
        """The limits first, and then the objective."""
        return max((figure.value / figure.most for figure in self.unmet), default=0.0), self.score
