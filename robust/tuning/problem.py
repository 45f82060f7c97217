"""What is to be tuned: an open interconnection, a kind of controller for its last signals, and the goals."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError
from robust.analysis.certified_loop import CertifiedLoop
from robust.analysis.closed_loop import ClosedLoop, peak_gain
from robust.analysis.interconnection import Interconnection
from robust.analysis.mu_result import MuResult, certified
from robust.analysis.survey import Survey, surveyed
from robust.analysis.sweep import QUICK_EFFORT, Effort
from robust.controllers.family import Family, Parameters, Rejected, require_stable
from robust.models.network import Network
from robust.models.system import System
from robust.models.verdict import Stability
from robust.proofs.prove import Proof

LIMIT_SLACK = 1e-5  # of a limit's proof, well inside the room that the tuner leaves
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
    surveys: bool = False  # whether a `Survey` may stand for the searches, since only the objective is wanted
    careful: bool = False  # whether the tuner confirms each result by proofs, and not only by searches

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
class Setting:
    """A problem's loop, closed with these parameters."""

    problem: Problem
    parameters: Parameters
    searched: "Setting | None" = None  # if given, this one's figures are those of that one, proved
    suspects: np.ndarray | None = None  # frequencies near which μ is thought to peak

    @cached_property
    def certified(self) -> "Setting":
        return self if self.searched else replace(self, searched=self)

    @cached_property
    def controller(self) -> System:
        return self.searched.controller if self.searched else self.problem.family.system(self.parameters)

    @cached_property
    def loop(self) -> ClosedLoop:
        if self.searched:
            return self.searched.loop
        closed = self.problem.open_loop.closed(self.controller)
        return ClosedLoop(closed, Effort(self.problem.method, lower=False, peak_only=True, prove=False))

    @cached_property
    def peaks(self) -> ClosedLoop | CertifiedLoop:
        return CertifiedLoop(self.loop) if self.searched else self.loop

    @cached_property
    def _survey(self) -> Survey | None:
        if (
            self.suspects is None
            or self.searched
            or not isinstance(self.loop.interconnection.system, Network)
        ):
            return None
        return surveyed(self.loop.interconnection.system, self.loop.structure, self.suspects)

    @property
    def performance(self) -> Survey | MuResult:
        """The peak of μ RP."""
        return self._survey or self.peaks.robust_performance

    @property
    def proofs(self) -> list[Proof]:
        """Of all its figures, if it is certified."""
        if not isinstance(self.peaks, CertifiedLoop):
            return []
        results = [*self._limit_peaks, *([self._load_peak] if self.problem.goals.load_at_peak else [])]
        return [*self.peaks.proofs, *(result.proof for result in results)]

    @cached_property
    def _rejection(self) -> Rejected | None:
        try:
            if self.searched:
                self.searched.check_stable()
                if self.loop.stability and (proved := self.peaks.robust_performance.stability) is not None:
                    require_stable("The nominal closed loop", proved)
                return None
            self.problem.family.check(self.parameters)
            if self._survey is None and (stability := self._nominal_stability()) is not None:
                require_stable("The nominal closed loop", stability)
        except Rejected as why:
            return why.with_traceback(None)
        return None

    def _nominal_stability(self) -> Stability | None:
        plain = isinstance(self.problem.open_loop.system, System)
        loop = self.loop if plain else ClosedLoop(self.problem.nominal_loop.closed(self.controller))
        try:
            return loop.stability
        except RobustError as error:  # ill-posed
            raise Rejected("unstable", str(error)) from None

    def check_stable(self) -> None:
        """Raise `Rejected` unless the nominal loop is."""
        if self._rejection is not None:
            raise self._rejection

    def check_centre(self) -> None:
        """Raise `Rejected` unless the loop is stable in the middle of the ranges, about which μ is taken."""
        if (stability := self.loop.stability) is not None:
            require_stable("The closed loop", stability)

    @property
    def is_stable(self) -> bool:
        return self._rejection is None

    @property
    def mu_rp(self) -> float:
        return self.performance.peak

    @cached_property
    def _load(self) -> System:
        assert self.problem.goals.load is not None
        return self.problem.goals.load.closed(self.controller).nominal

    @cached_property
    def _load_peak(self) -> MuResult:
        if self.searched:
            return certified(self.searched._load_peak, QUICK_EFFORT, LIMIT_SLACK)
        return peak_gain(self._load)

    @cached_property
    def score(self) -> float:
        """The objective's value."""
        goals = self.problem.goals
        if goals.load is not None:
            return self._load_peak.peak if goals.load_at_peak else steady_gain(self._load)
        return self.mu_rp if goals.objective == "mu" else self.peaks.worst_case_gain()

    @property
    def score_omega(self) -> float:
        objective = self.problem.goals.objective
        if self.problem.goals.load_at_peak:
            return self._load_peak.peak_omega_inside
        if objective == "worst_case_gain":
            return self.peaks.worst_case_omega
        return self.performance.peak_omega_inside if objective == "mu" else 0.0

    @cached_property
    def robustness(self) -> Reached:
        """μ RS cannot exceed μ RP, which stands for it if that is at hand and low enough."""
        goals = self.problem.goals
        result = self.performance if goals.objective == "mu" else None
        if result is None or result.peak > goals.most_mu_rs:
            result = self.peaks.robust_stability
        value, omega = (0.0, 0.0) if result is None else (result.peak, result.peak_omega_inside)
        if self.loop.channels and not self.loop.stability:
            value = np.inf
        return Reached("constraints.mu_rs" if goals.mu_rs else None, "μ RS", goals.most_mu_rs, value, omega)

    @cached_property
    def _limit_peaks(self) -> list[MuResult]:
        if self.searched:
            return [certified(result, QUICK_EFFORT, LIMIT_SLACK) for result in self.searched._limit_peaks]
        loops = (limit.loop.closed(self.controller) for limit in self.problem.goals.limits)
        return [ClosedLoop(loop, QUICK_EFFORT).robust_performance for loop in loops]

    @cached_property
    def limits(self) -> list[Reached]:
        """In the order of the goals' limits."""
        pairs = zip(self.problem.goals.limits, self._limit_peaks, strict=True)
        return [Reached(x.key, x.what, x.most, result.peak, result.peak_omega_inside) for x, result in pairs]

    @property
    def unmet(self) -> list[Reached]:
        return [figure for figure in (self.robustness, *self.limits) if not figure.met]

    @property
    def merit(self) -> tuple[float, float]:
        """The limits first, and then the objective."""
        return max((figure.value / figure.most for figure in self.unmet), default=0.0), self.score
