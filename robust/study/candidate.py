"""The result for one set of measurements: its figures, the loop behind them, and what follows from that on demand."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from robust._support.arrays import Floats
from robust._support.display import notebook_html, plain_values
from robust._support.errors import RobustError
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.figures import STRADDLES
from robust.controllers.blocks import Parameters
from robust.controllers.tunable import Tunable
from robust.controllers.user_function import UserFunction
from robust.models.system import System
from robust.models.verdict import Rigor
from robust.proofs.stability import stability_of
from robust.ssv.blocks import Block
from robust.study.cascades import InnerLoops
from robust.study.cautions import cautions, idle_loops, of_wiring
from robust.study.controller import Controller
from robust.study.feedforward import Sensors
from robust.study.figures import POSTPONED, OnDemand, further_figures, main_loops, remembered, worst_point
from robust.study.operability import LoopRecord, Operability
from robust.study.plot import plot_candidate
from robust.study.points import (
    PointRecord,
    figures_at,
    largest_by_name,
    notes_by_point,
    settling_bands,
    what_limits,
    worst_margins,
)
from robust.study.sampled import Finding, at_all_rates, under_scenarios
from robust.study.settings import OBJECTIVES, STEP_OBJECTIVES, WEIGHTED_OBJECTIVES, Names
from robust.study.structures import family_named
from robust.study.study import Study
from robust.study.tables import candidate_tables, plant_remarks
from robust.study.worst import WorstPlant, worst_plant
from robust.tuning.closed_design import ClosedDesign, GoalResult, Outcome
from robust.tuning.problem import ranges_of
from robust.tuning.tuner import UNFINISHED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Computed when first asked for, since a screen ranks many more sets than it shows.
IN_PLANT_TERMS = (
    "ms",
    "noise_gain",
    "integral_error",
    "margins",
    "integrity",
    "goals",
    "passes",
    "notes",
    "worst_ms",
    "iae",
    "ise",
    "deviation",
    "settling",
    "points",
)
BARELY_STABLE_MS = 6.0  # a gain margin of 1.2
BARELY_STABLE = "Its worst plant is barely stable: limit constraints.worst_ms before you use it."
_MATRICES = ("feedforward", "other_disturbance_gain", "rga")
# JSON has no infinity; for an "ok" candidate null stands for it.
_UNBOUNDED = ("omega_rp", "worst_case_gain", "score")


@dataclass(frozen=True, eq=False, repr=False)
class Candidate:
    """One set of sensors with its controller, and how robust the loop is, as `analyze`, `tune` and `screen` return it.

    Unless `status` is "ok", the figures are None. With operating points, each is the worst over them. Some are computed
    when they are first read, so change neither a candidate nor its study in place.

    Attributes
    ----------
    verdict : str
        All that matters, in a sentence or two.
    status : {"ok", "unstable", "undecided", "singular", "infeasible"}
        "ok" means that the nominal loop is stable, and of a tuned one that it meets the constraints too.
    reason : str or None
        Why it is not "ok".
    passes : bool
        Whether it meets every goal that has a limit and any performance weight, and nothing else speaks against it.
    notes : list of str
        Cautions. Read them before you use a tuning.
    label : str
        A short name, such as "T4" or "feedback only".
    name : str or None
        That of an existing tuning.
    measurements : list of str
        The secondary sensors.
    use : {"feedback", "feedforward", "cascade"}
        What it does with them.
    parameters : dict of list
        The tuning, such as `eps`, or `kc`, `ti` and `td` in the ideal form, with a value for each loop.
    settings : list of str
        The same as it would be typed into a control system, a line for each loop.
    at_bounds : list of str
        The parameters that ended at a bound.
    pairing : dict or None
        The input that each output's PI(D) moves.
    inner_loops : list of dict
        Of a cascade. Each has its "input", a name for what it "holds", and the sensors' "weights" in that.
    feedforward : array
        The static F, inputs by measurements, for u = F ys − C y.
    controller : System
        The feedback C. In a cascade, y ends with the inner sensors.
    plant : System
        The plant that the feedback sees, with the feed-forward closed.
    N : System
        The closed loop with its uncertainty pulled out. `robust.mu` takes it with `blocks`.
    blocks : list
        The structure of Δ, with the performance last.
    score : float
        The value of the study's objective.
    goals : list of GoalResult
        The objective, robust stability and the constraints.
    mu_rp, mu_rs, nominal_performance : float
        Upper bounds on the peak of μ for robust performance, robust stability and nominal performance. Each holds if
        it is below 1.
    omega_rp : float
        The frequency of the first.
    worst_case_gain : float
        An upper bound on the weighted error under the full uncertainty; infinite unless it is robustly stable.
    worst : dict or None
        The values of the ranges that give that gain, or that destabilize.
    guarantee : {"certified", "sampled"}
        Whether nominal stability, those four figures and the limits on peaks are proved at every frequency.
    converged : bool
        Whether the searches for the peaks met their tolerance.
    finished : bool
        False if the time limit or Ctrl-C ended its tuning.
    ms, worst_ms : float
        The peak of the sensitivity: nominal, and under all the uncertainty.
    noise_gain : float
        The nominal peak gain from the sensors to the inputs.
    margins : list of dict
        For each "loop", with the others closed: the factors "gain" and "gain_down" by which its gain may rise and
        fall, the "phase" in degrees, the "delay" that may be added, and "ms".
    integrity : list of str
        The failures, of a loop in manual or a sensor frozen, that leave the nominal plant not stable.
    iae, ise : float
        The integral of the absolute and of the squared error after the study's steps, at its worst over the ranges.
    deviation, settling : dict of float
        By output: the largest error after those steps, and the time from which it stays within 5% of that.
    integral_error : float
        The integral of the error after a unit load step.
    points : list of dict
        For each operating point, its "name" and its own figures. Empty if the study has only one.
    limiting : str or None
        Which operating points hold the tuning back, as a sentence.
    feedforward_gain_peak : float
        How much the feed-forward magnifies an error of its sensors, at most.
    other_disturbance_gain : array
        The steady gains, with feedback off, from the disturbances that F is not designed for.
    rga : array
        The relative gains of `plant` at steady state.
    sensing_time : float
        The mean delay with which the sensors feel the disturbance.
    study : Study
        What it belongs to.

    Methods
    -------
    plot
    to_dict
    """

    study: Study
    measurements: list[str]
    status: str = "ok"
    reason: str | None = None
    feedforward: Floats | None = None
    parameters: dict[str, list[float]] | None = None
    mu_rp: float | None = None
    mu_rs: OnDemand[float] = OnDemand()
    nominal_performance: OnDemand[float] = OnDemand()
    omega_rp: float | None = None
    worst_case_gain: OnDemand[float] = OnDemand()
    guarantee: str | None = None
    converged: OnDemand[bool] = OnDemand()
    feedforward_gain_peak: OnDemand[float] = OnDemand()
    other_disturbance_gain: Floats | None = None
    rga: Floats | None = None
    sensing_time: float | None = None
    at_bounds: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)  # the notes that the analysis itself made
    score: float | None = None  # the value of the study's objective
    # The parameters' values that give the worst-case gain, or destabilize.
    worst: OnDemand[dict[str, float]] = OnDemand()
    name: str | None = None  # of an existing tuning
    finished: bool = True  # False if the time limit or Ctrl-C ended its tuning
    own_family: Tunable | None = None  # set only where the parameters' names cannot tell it
    rigor: Rigor = Rigor.SAMPLED  # that was attempted
    crashed: bool = False  # whether its analysis ended in an error, which may be a passing one
    own_pairing: Names = ()  # if not the study's
    own_loops: InnerLoops | None = None  # if its measurements are in a cascade

    # The figures that have been asked for. A copy shares them.
    known: dict[str, Any] = field(default_factory=dict, init=False)

    def as_it_stands(self) -> dict[str, Any]:
        """Return all that `from_dict` needs to make it again, in another process or run. What is postponed stays so."""
        values = {key: vars(self)[name] for name, key in _KEYS.items()}
        plain = {key: value if value is POSTPONED else plain_values(value) for key, value in values.items()}
        return plain | self._wiring | {"rigor": self.rigor.name, "crashed": self.crashed, "known": self.known}

    def record(self) -> dict[str, Any]:
        """Return the candidate as plain values for strict JSON."""
        return {key: plain_values(getattr(self, name)) for name, key in _KEYS.items()} | self._wiring

    @property
    def _wiring(self) -> dict[str, Any]:
        return {"use": self.use, "pairing": self.pairing, "inner_loops": self.inner_loops}

    @classmethod
    def from_dict(cls, study: Study, record: dict[str, Any]) -> Self:
        values = {name: record[key] for name, key in _KEYS.items()}
        values |= {key: np.array(values[key], float) for key in _MATRICES if values[key] is not None}
        values |= {key: math.inf for key in _UNBOUNDED if values[key] is None and values["status"] == "ok"}
        if values["parameters"]:  # null is an integral time without end
            given = values["parameters"].items()
            values["parameters"] = {name: [math.inf if x is None else x for x in row] for name, row in given}
        pairing = tuple((record.get("pairing") or {}).values())
        if pairing != (study.controller.pairing or study.inputs):
            values["own_pairing"] = pairing
        if record.get("use") == "cascade" and record["measurements"]:
            values["own_loops"] = InnerLoops.from_records(record["inner_loops"])
        candidate = cls(study, **values, rigor=Rigor[record["rigor"]], crashed=record.get("crashed", False))
        candidate.known.update(record.get("known", {}))
        return candidate

    def find_figures(self) -> None:
        """Find all that a report lists of it now, while it has its loop. Only what the scenarios add is left."""
        of_loop = (*IN_PLANT_TERMS, "_cautions", "_idle", "_missed", "_at_all_rates")
        for name in ("_of_wiring", *(of_loop if self.status == "ok" else ())):
            if name not in ("passes", "notes"):
                getattr(self, name)

    @property
    def awaits_proof(self) -> bool:
        """Whether its figures are sampled only because no proof was tried."""
        return self.guarantee == "sampled" and self.rigor < Rigor.CERTIFIED

    @property
    def label(self) -> str:
        listed, given = ", ".join(self.measurements), ", ".join(self.study.inner_sensors)
        if self.name or not (given or self.own_loops is not None):
            return self.name or listed or "feedback only"
        if not given:
            return f"{listed} in cascade"
        return f"{listed}, with {given} in cascade" if listed else f"{given} in cascade"

    @property
    def use(self) -> str:
        """What it does with its measurements: "feedforward" or "cascade"; or "feedback" if it has none."""
        if self.own_loops is None and self.measurements:
            return "feedforward"
        return "cascade" if self.measurements or self.study.inner_sensors else "feedback"

    @property
    def pairing(self) -> dict[str, str] | None:
        """The input that each output's PI(D) moves. None for any other controller, or behind a decoupler."""
        names = self.parameters or {}
        if "kc" not in names or "decoupler" in names or isinstance(self.own_family, UserFunction):
            return None
        return dict(zip(self.study.outputs, self.sensors.paired_inputs, strict=True))

    @property
    def inner_loops(self) -> list[dict[str, Any]]:
        """For each, the `input` that it moves, a name for what it `holds`, and the sensors' `weights` in that."""
        return self.sensors.inner.records()

    @cached_property
    def sensors(self) -> Sensors:
        forward = tuple(self.measurements) if self.own_loops is None else ()
        by_paths = self.study.tuned_paths if self.parameters is None else "path_gain" in self.parameters
        return Sensors(self.study, forward, self.own_pairing, self.own_loops, by_paths and bool(forward))

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields to pickle, without the loop and its results.

        Those hold local functions and can be computed again.
        """
        return {each.name: vars(self)[each.name] for each in fields(self)}

    @cached_property
    def values(self) -> Parameters:
        if self.parameters is None or self.feedforward is None:
            raise RobustError(f"There is no loop for {self.label}. {self.reason}")
        return {name: np.array(values) for name, values in self.parameters.items()}

    @cached_property
    def family(self) -> Controller:
        sensors, names = self.sensors, self.parameters or {}
        feedback = self.own_family or family_named(sensors, names)
        return Controller(sensors, feedback, "fraction" in names or sensors.by_paths)

    @cached_property
    def _design(self) -> ClosedDesign:
        values = self.values
        return ClosedDesign.of(self.family.problem(), values)

    @property
    def has_loop(self) -> bool:
        return "_design" in vars(self)

    def keeping(self, family: Controller, design: ClosedDesign) -> Self:
        """Return it with the loop that its figures came from, which its report then need not judge again."""
        self.__dict__.update(sensors=family.sensors, family=family, _design=design.at(Rigor.SAMPLED))
        return self

    @remembered
    def postponed(self) -> dict[str, Any]:
        return further_figures(self.family, self._design)

    @cached_property
    def _main_loops(self) -> list[ClosedLoop]:
        return main_loops(self.family, self._design)

    @property
    def _loop_of_peak(self) -> ClosedLoop:
        loops = self._main_loops
        return max(loops, key=lambda loop: loop.robust_performance().upper) if loops[1:] else loops[0]

    @cached_property
    def worst_point(self) -> int:
        """Which operating point has the worst plant."""
        return worst_point(self.family, self._design)

    @property
    def N(self) -> System:
        """The interconnection, with exact delays. Call it at s = jω, or pass it to `mu` with `blocks`.

        Of several operating points, it is that with the highest μ RP.
        """
        return self._loop_of_peak.N

    @property
    def blocks(self) -> list[Block]:
        """The parameters by name, then Δi, Δ, Δs, Δ1, Δ2 and Δp, without those that have no weight."""
        return list(self._loop_of_peak.structure.blocks)

    @cached_property
    def controller(self) -> System:
        """C, for u = F ys − C y; in a cascade, y ends with the inner sensors. Its `to_control` method exports it."""
        values = self.values
        return self.family.C(values)

    @property
    def plant(self) -> System:
        """G_N, the plant that the feedback controller sees (Zhang, eq 26)."""
        values = self.values
        return self.family.inner_loop(values, self.sensors)[
            : len(self.study.outputs), : len(self.study.inputs)
        ]

    @cached_property
    def at_points(self) -> list[Operability]:
        """The loop at each operating point, or nothing unless its status is "ok"."""
        points = range(len(self.study.at_points) if self.status == "ok" else 0)
        return [Operability(self.family, self._design.loops, k) for k in points]

    @property
    def operability(self) -> Operability | None:
        """The loop at the design point."""
        return self.at_points[0] if self.at_points else None

    def _largest(self, figure: Callable[[Operability], float]) -> float | None:
        return max(map(figure, self.at_points), default=None)

    @remembered
    def ms(self) -> float | None:
        """The nominal peak of σ̄(S) at the outputs."""
        return self._largest(lambda point: point.ms)

    @remembered
    def worst_ms(self) -> float | None:
        """The peak of σ̄(S) under all the uncertainty. It is infinite unless the loop is robustly stable."""
        return self._largest(lambda point: point.worst_ms)

    @remembered
    def iae(self) -> float | None:
        """The integral of |error| after the study's steps, summed over them and the outputs, at its worst."""
        return self._largest(lambda point: point.step_error("iae"))

    @remembered
    def ise(self) -> float | None:
        """The integral of the squared error after the study's steps, summed and at its worst as for `iae`."""
        return self._largest(lambda point: point.step_error("ise"))

    @remembered
    def deviation(self) -> dict[str, float] | None:
        """Each output's largest error after any of those steps; the worst of the ranges."""
        return largest_by_name(point.deviation for point in self.at_points) if self.at_points else None

    @remembered
    def settling(self) -> dict[str, float] | None:
        """The time after which each output's error stays within 5% of its deviation."""
        return None if self.deviation is None else self.settling_to(settling_bands(self.deviation))

    def settling_to(self, bands: dict[str, float]) -> dict[str, float]:
        return largest_by_name(point.settling(bands) for point in self.at_points)

    @remembered
    def points(self) -> list[PointRecord] | None:
        """Each operating point's `name` and its own figures. Empty if the study has only one."""
        if not self.study.operating_points or self.deviation is None:
            return [] if self.at_points else None
        return [figures_at(x, self._as_judged, settling_bands(self.deviation)) for x in self.at_points]

    @property
    def limiting(self) -> str | None:
        """Which operating points hold the tuning back, as a sentence."""
        return what_limits(self._as_judged, self.study.objective) if self.at_points[1:] else None

    @cached_property
    def _as_judged(self) -> ClosedDesign:
        return self._design.at(max(self.rigor, Rigor.SAMPLED))

    @remembered
    def noise_gain(self) -> float | None:
        """The nominal peak gain from all the sensors to all the inputs."""
        return self._largest(lambda point: point.noise_gain)

    @remembered
    def integral_error(self) -> float | None:
        """The integral of the error after a unit load step: σ̄ of S/s at s = 0, or of S G/s if G integrates."""
        return self._largest(lambda point: point.integral_error)

    @remembered
    def margins(self) -> list[LoopRecord] | None:
        """For each loop with the others closed: `loop`, `gain`, `gain_down`, `phase` in degrees, `delay` and `ms`."""
        return worst_margins(point.margins for point in self.at_points) if self.at_points else None

    @remembered
    def integrity(self) -> list[str] | None:
        """The failures, of a loop in manual or a sensor frozen, that leave the nominal plant not stable."""
        return [name for point in self.at_points for name in point.integrity] if self.at_points else None

    @cached_property
    def worst_plant(self) -> WorstPlant | None:
        if self.status != "ok":
            return None
        return worst_plant(
            self.study.at_points[self.worst_point], self._main_loops[self.worst_point], Rigor.SAMPLED
        )

    @property
    def _worst_is_unstable(self) -> bool:
        """Whether the worst parameter values are shown to destabilize the loop, without help from any weight."""
        loop = self._main_loops[self.worst_point]
        if not (self.worst and loop.channels):
            return False
        values = {name: value for name, value in self.worst.items() if name in loop.system.uncertainty}
        return stability_of(loop.system.at(**values)).status == "unstable"

    @cached_property
    def notes(self) -> list[str]:
        if self.status != "ok":
            return [*self.findings, *self._of_wiring, *self.study.cautions]
        sampled = [finding.note for finding in [*self._at_all_rates, *self._under_scenarios]]
        return [*self.findings, *self._of_wiring, *self._cautions, *sampled, *self.study.cautions]

    @remembered
    def _of_wiring(self) -> list[str]:
        return of_wiring(self.sensors, self.pairing is not None)

    @remembered
    def _cautions(self) -> list[str]:
        return notes_by_point(
            self.at_points, [cautions(point, self.mu_rs or 0.0) for point in self.at_points]
        )

    @remembered
    def _idle(self) -> list[str]:
        idle = ((idle_loops(point), point.sensors.place) for point in self.at_points)
        return [
            f"The controller is in effect off for {', '.join(names)}{place}."
            for names, place in idle
            if names
        ]

    @remembered
    def _at_all_rates(self) -> list[Finding]:
        has_faster_loops = self.family.sampling.faster_times
        return at_all_rates(self.study, self._design, self.ms or 0.0) if has_faster_loops else []

    @cached_property
    def _under_scenarios(self) -> list[Finding]:
        is_sampled = any(scenario.sample_time for scenario in self.study.scenarios)
        return under_scenarios(self.family, self._design, self.mu_rp or 0.0) if is_sampled else []

    @remembered
    def goals(self) -> list[GoalResult] | None:
        """The objective, robust stability and the other hard goals, each with its value and whether it is met."""
        if self.score is None or self.mu_rs is None or self.guarantee is None:
            return None
        design = self._as_judged
        objective, stability, *others = design.problem.goals
        worst = self.worst if ranges_of(objective.loops[0]) else None
        if worst and objective.measure in STEP_OBJECTIVES:
            worst = design.worst_of(objective).values
        soft, robust = (design.worst_of(x).plant if x.loops[1:] else 0 for x in (objective, stability))
        # These two are among its figures already, which a saved result brings along.
        return [
            Outcome(objective, soft, self.score).result(self._score_guarantee, worst),
            Outcome(stability, robust, self.mu_rs).result(
                self.guarantee, None if self.mu_rs < 1 else self.worst
            ),
            *(x.result(design.guarantee(x.goal), x.values or None) for x in map(design.worst_of, others)),
        ]

    @property
    def _score_guarantee(self) -> str:
        return "sampled" if self.study.objective in STEP_OBJECTIVES else self.guarantee or "sampled"

    @remembered
    def _missed(self) -> list[str]:
        return [
            f"It misses {goal.demand}, with {goal.name} = {result.value:.5g}{goal.place(result.plant)}."
            for goal, result in zip(self._design.problem.goals, self.goals or (), strict=True)
            if goal.demand and not result.met
        ]

    @cached_property
    def objections(self) -> list[str]:
        """What speaks against a stable candidate, beside its μ."""
        if self.status != "ok" or self.goals is None:
            return []
        found = list(self._missed)
        if self.study.objective in STEP_OBJECTIVES and self.score == math.inf:
            found.append(
                f"An error stays after a step, so the {OBJECTIVES[self.study.objective]} is infinite."
            )
        if any(finding.fails for finding in self._at_all_rates):
            found.append("With every block at its own sample time, its Ms is far higher.")
        if any(finding.fails for finding in self._under_scenarios):
            found.append("It fails under the scenarios' sampling, which controller.sample_time leaves out.")
        return found + self._idle

    @property
    def passes(self) -> bool:
        """Whether it meets every hard goal and any demand for robust performance, with no objection."""
        if self.mu_rp is None or self.goals is None or not all(goal.met for goal in self.goals if goal.limit):
            return False
        return (self.mu_rp < 1 or not self.study.demands_performance) and not self.objections

    def to_dict(self) -> dict[str, Any]:
        """Return what the commands print with ``--json``, as plain values. What is infinite is None.

        Returns
        -------
        dict
        """
        later = {key: getattr(self, key) for key in IN_PLANT_TERMS}
        later["goals"] = later["goals"] and [vars(goal) for goal in later["goals"]]
        return self.record() | plain_values(later)

    def _standing(self, mu_rp: float, mu_rs: float) -> str:
        study = self.study
        if mu_rs >= 1 and self._worst_is_unstable:
            return f"Nominally stable, but unstable in the worst case of its parameters: μ RS is {mu_rs:.4g}."
        if mu_rs >= 1:
            least = self._main_loops[self.worst_point].destabilizing.lower
            straddles = f" {STRADDLES} The lower one is {least:.4g}." if least < 1 else ""
            return f"Nominally stable, but not shown robustly stable: μ RS is {mu_rs:.4g}.{straddles}"
        if self.family.sampling.period and study.parameters and self.worst_ms == math.inf:
            return "Nominally stable, but with its sampling not for all the values of its parameters."
        figure = f"{OBJECTIVES[study.objective]} is {self.score:.4g} ({self._score_guarantee})."
        if study.objective != "mu":
            figure = f"the {figure}"
        if study.demands_performance:
            holds = "with robust performance" if mu_rp < 1 else "but robust performance is not met"
            return f"Robustly stable, {holds}: {figure}"
        if study.is_uncertain:
            return f"Robustly stable, with Ms {self.ms:.3g}, at worst {self.worst_ms:.3g}: {figure}"
        if study.operating_points:
            return f"Stable at all {len(study.at_points)} operating points, with Ms up to {self.ms:.3g}: {figure}"
        return f"Stable, with Ms {self.ms:.3g} and no uncertainty given: {figure}"

    @property
    def verdict(self) -> str:
        if self.status == "undecided":
            return f"Undecided, so not recommended. {self.reason}"
        if self.mu_rp is None or self.mu_rs is None:
            return f"Rejected as {self.status}. {self.reason}"
        unfinished = [] if self.finished else [UNFINISHED]
        return self.study.cautioned(self._standing(self.mu_rp, self.mu_rs), *self.reservations, *unfinished)

    @property
    def rings(self) -> bool:
        """Whether the study lets its worst plant come so near instability that nobody would install it."""
        study = self.study
        if study.objective in WEIGHTED_OBJECTIVES or study.constraints.worst_ms or not (self.mu_rs or 0) < 1:
            return False
        return (
            self.worst_ms is not None
            and self.ms is not None
            and self.worst_ms > max(BARELY_STABLE_MS, self.ms)
        )

    @property
    def reservations(self) -> list[str]:
        """What a verdict must not leave to the notes."""
        return [*self.objections, BARELY_STABLE] if self.rings else self.objections

    @property
    def settings(self) -> list[str]:
        """The tuning as it would be typed into a control system, a line for each loop."""
        if self.parameters is None:
            return []
        given, study = {name: np.array(values) for name, values in self.parameters.items()}, self.study
        loops = [
            f"{loop.name}: {', '.join(loop.entries(study.shown))}" for loop in self.family.pid_loops(given)
        ]
        return loops + self.family.other_settings(given, study.shown)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw μ for robust performance, robust stability and nominal performance against frequency.

        A study that has only constraints gets the sensitivity in place of the performance. Of several operating
        points, each μ is drawn where its peak is highest.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Raises
        ------
        RobustError
            Unless its status is "ok".
        """
        if self.status != "ok":
            raise RobustError(f"There is no μ to plot for {self.label}. {self.reason}")
        return plot_candidate(self, ax)

    def _repr_html_(self) -> str:
        return notebook_html(
            candidate_tables(self), *self.settings, *plant_remarks(self), *self.notes, self.verdict
        )

    def __repr__(self) -> str:
        return "\n  ".join([f"{self.label}: {self.verdict}", *self.settings, *self.notes])


_UNREPORTED = ("study", "own_family", "rigor", "crashed", "own_pairing", "own_loops", "known")
_KEYS = {each.name: each.name for each in fields(Candidate) if each.name not in _UNREPORTED} | {
    "findings": "notes"
}
