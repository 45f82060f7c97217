"""What is to be tuned: one controller, and one list of goals for the loops that it closes."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from robust.analysis.interconnection import Interconnection
from robust.controllers.blocks import Parameters
from robust.controllers.sampling import Sampling
from robust.controllers.tunable import Ranges, Tunable
from robust.models.verdict import Rigor
from robust.tuning.watch import Watch
from robust.uncertain.system import Uncertain, UncertainSystem
from robust.uncertain.unknowns import RealRange

JUST_BELOW_ONE = float(np.nextafter(1, 0))  # robust stability needs μ < 1

NOMINAL_LOOP = "The nominal closed loop"
STEP_MEASURES = ("iae", "ise", "deviation")
MEASURES = ("worst_case_gain", "mu", "steady_gain", "iae", "ise")  # those that a user may name
ROBUST_STABILITY = "robust_stability"  # μ of the blocks inside the loop


@dataclass(frozen=True, eq=False)
class WiredGoal:
    """The worst value of a measure over some open loops, all of which the controller must stabilize.

    It is hard if it has a limit. Otherwise the tuner lowers the largest of such values, each over its `scale`.
    """

    name: str
    loops: tuple[Interconnection, ...]
    measure: str
    limit: float | None = None
    demand: str = ""  # the limit in the user's words, as in "constraints.ms = 1.6"
    scale: float = 1.0
    loop_name: str = NOMINAL_LOOP
    shares: tuple[float, ...] = ()  # of each output's error in a deviation
    places: tuple[str, ...] = ()  # where each loop is, as in " at “Low load”"
    by_search: bool = (
        False  # whether a peak's worst over the ranges is searched for, since no bound would be exact
    )
    sampling: Sampling | None = None  # of the controller, if not its own

    def place(self, plant: int) -> str:
        return self.places[plant] if self.places else ""

    @classmethod
    def robust_stability(
        cls, loops: tuple[Interconnection, ...], limit: float | None = None, demand: str = ""
    ) -> "WiredGoal":
        return cls("μ RS", loops, ROBUST_STABILITY, min(limit or 1.0, JUST_BELOW_ONE), demand)


def ranges_of(loop: Interconnection) -> dict[str, RealRange]:
    unknowns = loop.system.uncertainty if isinstance(loop.system, Uncertain) else {}
    return {name: unknown for name, unknown in unknowns.items() if isinstance(unknown, RealRange)}


def has_uncertainty(loop: Interconnection) -> bool:
    """Return whether any uncertainty may lie inside the loop."""
    return loop.in_loop > 0 or isinstance(loop.system, Uncertain)


def nominal_values(loop: Interconnection) -> dict[str, float]:
    return {name: known.nominal for name, known in ranges_of(loop).items()}


def at_level(loop: Interconnection, values: dict[str, float], level: float) -> dict[str, float]:
    """Return these values as a μ of this level takes them: so many times nearer to the middle of their ranges."""
    if level == 1 or not values:
        return values
    assert isinstance(loop.system, UncertainSystem)
    scaled, delays = {}, loop.system.delays
    for name, known in ranges_of(loop).items():
        middle, least = (known.low + known.high) / 2, delays[name].least if name in delays else -np.inf
        scaled[name] = max(middle + (values[name] - middle) / level, least)
    return scaled


def at_values(loop: Interconnection, values: dict[str, float], measure: str) -> Interconnection:
    """Return the loop with these values for its ranges. Uncertain dynamics stay, but no step response has those."""
    if not isinstance(loop.system, UncertainSystem):
        return loop
    if measure in STEP_MEASURES:
        return replace(loop, system=loop.system.at(**values))
    return replace(loop, system=loop.system._with_reals(values)) if values else loop


@dataclass(frozen=True, eq=False)
class Problem:
    open_loop: Interconnection  # the main one among the goals' loops
    goals: tuple[WiredGoal, ...]
    controller: Tunable
    grid: np.ndarray  # where the tuner starts
    method: str = "fast"  # confirms the peaks; the search itself always uses "fast"
    rigor: Rigor = Rigor.SAMPLED  # with which the tuner confirms each result
    careful: bool = False  # whether trial settings too get the rigorous test of stability
    narrowed: Ranges | None = None  # in place of the controller's, for a search from given starts alone
    # A setting whose aliases through the blocks of faster loops stand for those of all. Without it they are left out.
    aliased_as: Parameters | None = None
    watch: Watch = field(default_factory=Watch)

    @cached_property
    def _samplings(self) -> dict[Interconnection, Sampling]:
        return {loop: goal.sampling for goal in self.goals if goal.sampling for loop in goal.loops}

    def sampling_in(self, loop: Interconnection) -> Sampling:
        """Return how the controller runs in this loop."""
        return self._samplings.get(loop, self.controller.sampling)
