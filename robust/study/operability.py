"""A stable candidate in the terms of the control room: peaks, margins, and what a failure does."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypedDict, cast

import numpy as np

from robust._support.errors import RobustError
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.interconnection import Performance, open_loop
from robust.analysis.loop_margins import LoopMargins, loop_margins
from robust.analysis.peak import QUICK_EFFORT, Effort, Peak, find_peak
from robust.analysis.step_errors import StepResponse
from robust.controllers.blocks import Parameters
from robust.models.diagram import Feed
from robust.models.network import Network
from robust.models.operands import Operand, wired
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.system import System
from robust.models.verdict import Rigor, Stability, unstable
from robust.proofs.stability import stability_of
from robust.ssv.blocks import Full, structure_of
from robust.study.controller import Controller
from robust.study.feedforward import FEEDFORWARD, Sensors
from robust.study.goals import (
    Figures,
    load_loop,
    manual_loop,
    sensitivity_loop,
    signal_loop,
    step_loop,
)
from robust.study.settings import Names
from robust.tuning.closed_design import ClosedDesign, ClosedLoops, steady_gain
from robust.tuning.problem import WiredGoal, has_uncertainty


class LoopRecord(TypedDict):
    """One loop's `LoopMargins`, with its name."""

    loop: str
    gain: float
    gain_down: float
    phase: float
    delay: float
    ms: float


def _record(loop: str, margins: LoopMargins) -> LoopRecord:
    return cast(LoopRecord, {"loop": loop, **margins._asdict()})


class Failure(NamedTuple):
    name: str
    held: str | None  # an input in manual
    frozen: Names  # sensors
    stability: Stability


@dataclass(frozen=True, eq=False)
class Operability:
    """Figures of the nominal plant, unless they say otherwise."""

    family: Controller
    loops: ClosedLoops  # under its controller
    point: int = 0  # which operating point

    @property
    def figures(self) -> Figures:
        return self.family.figures[self.point]

    @property
    def sensors(self) -> Sensors:
        return self.figures.sensors

    @property
    def main_loop(self) -> ClosedLoop:
        return self.loops.close(self.figures.main_loop)

    @property
    def parameters(self) -> Parameters:
        return self.loops.parameters

    @cached_property
    def _sensitivity(self) -> ClosedLoop:
        return self.loops.close(sensitivity_loop(self.sensors, self.family.measured(), with_inner=True))

    @property
    def sensitivity(self) -> System:
        """S at the outputs, in their scales, and then at what any inner loops hold."""
        return self._sensitivity.N

    @cached_property
    def sensitivity_peak(self) -> Peak:
        count = len(self.sensors.study.outputs)
        at_outputs = self._sensitivity.model.with_factors(rows=slice(count), cols=slice(count))
        return find_peak(at_outputs, structure_of([Full(count)]), Effort(lower=False, rigor=Rigor.SAMPLED))

    @property
    def ms(self) -> float:
        return self.sensitivity_peak.upper

    @cached_property
    def noise_gain(self) -> float:
        return self._value(self.figures.peak("noise_gain"))

    def _value(self, goal: WiredGoal) -> float:
        return float(ClosedDesign(self.loops).worst_of(goal).value)

    @cached_property
    def worst_ms(self) -> float:
        """Ms under all the uncertainty."""
        goal = self.figures.peak("worst_ms")
        return max(self._value(goal), self.ms) if has_uncertainty(goal.loops[0]) else self.ms

    def step_error(self, measure: str) -> float:
        """Return "iae" or "ise", at its worst over the ranges."""
        return self._value(self.figures.after_steps[measure])

    @cached_property
    def deviation(self) -> dict[str, float]:
        """Each output's largest error, at its worst over the ranges."""
        return {name: self._value(goal) for name, goal in self.figures.deviations.items()}

    def settling(self, bands: dict[str, float]) -> dict[str, float]:
        """Return when each error stays within its band, at its worst over the ranges."""
        study = self.sensors.study
        scaled = np.array([*bands.values()]) / study.scales_of_outputs

        def worst(output: int) -> float:
            return self.loops.worst_after_steps(self.figures.step_loop, lambda x: x.settling(scaled)[output])[
                1
            ]

        return {name: worst(k) for k, name in enumerate(study.outputs)}

    @cached_property
    def steps(self) -> StepResponse:
        """The step responses of the errors in their scales, and then of the inputs."""
        loop = step_loop(self.sensors, self.family.measured(), with_moves=True)
        return StepResponse(self.loops.close(loop).interconnection.nominal)

    @cached_property
    def integral_error(self) -> float:
        return steady_gain(self.loops.close(load_loop(self.sensors, self.family.measured())))

    def _nyquist(self, loops: Names) -> np.ndarray:
        """Return the frequency at which each loop's response ends. Only the slowest sampling gives it an end."""
        sampling = self.family.sampling
        with np.errstate(divide="ignore"):
            return np.pi / (sampling.period * (sampling.of(loops) == sampling.period))

    @cached_property
    def margins(self) -> list[LoopRecord]:
        held = self.sensors.held
        pairs = zip(held, loop_margins(self._sensitivity.model, self._nyquist(held)), strict=True)
        return [_record(name, margins) for name, margins in pairs]

    @cached_property
    def all_margins(self) -> list[LoopRecord]:
        """The loops' margins, and those of each sensor that is fed forward but that the inputs move.

        Such a sensor closes a loop as well.
        """
        sensors = self.sensors
        if not (moved := sensors.moved_by_inputs):
            return self.margins
        loop = self.loops.close(signal_loop(sensors, self.family.measured(), moved, FEEDFORWARD))
        pairs = zip(moved, loop_margins(loop.model, self._nyquist((FEEDFORWARD,) * len(moved))), strict=True)
        return self.margins + [_record(f"{name}, fed forward", margins) for name, margins in pairs]

    @cached_property
    def fragile_in_manual(self) -> bool:
        """Whether the uncertainty may destabilize what runs with the outer feedback off, if that should be stable."""
        sensors, study = self.sensors, self.sensors.study
        stands_alone = (
            sensors.inner_loops_stand_alone if sensors.inner else sensors.names and study.G.stability()
        )
        if not stands_alone:
            return False
        loop = manual_loop(sensors, self.family.measured())
        return ClosedLoop(loop.closed(self._in_manual), QUICK_EFFORT).mu_rs() >= 1

    @property
    def _in_manual(self) -> Operand:
        """The controller, less feedback that then sees nothing. Its idle integrators are slow to judge."""
        if self.sensors.inner:
            return self.loops.controller
        shaping = self.family.shaping(self.parameters, self.family.sampling)
        seen, count = self.loops.controller.inputs, shaping.shape[1]
        parts: dict[str, tuple[Operand, Feed]] = {"ff": (shaping, {"y": np.eye(len(seen))[-count:]})}
        return wired(parts, {"y": seen}, [(shaping.outputs, {"ff": 1.0})])

    def stands_delay(self, delay: float) -> bool:
        """Return whether the nominal loop is shown stable with this further delay at all its inputs at once."""
        sensors = self.sensors
        late = sensors.plant * TransferMatrix.from_arrays(np.eye(len(sensors.study.inputs)), 0.0, delay)
        loop = open_loop(late, [], Performance(TransferMatrix(np.eye(late.shape[0]))), self.family.measured())
        return stability_of(loop.closed(self.loops.controller).nominal).stable

    @cached_property
    def _limited(self) -> Network:
        return self.family.limited(self.parameters)

    def _failed_loop(self, plant: System, loads: Feed, held: str | None, frozen: Names) -> System:
        """Return the loop with one input held, or one reading frozen. The plant may have disturbances too."""
        sensors, inputs = self.sensors, self.sensors.study.inputs
        working = [k for k, name in enumerate(inputs) if name != held]
        moved, to_plant = (
            np.diag(np.isin(range(len(inputs)), working).astype(float)),
            np.eye(plant.shape[1], len(inputs)),
        )
        parts: dict[str, tuple[System, Feed]] = {"G": (plant, dict(loads))}
        if working and held and self.family.feedback.unwinds:
            count = plant.shape[0]
            to_sensed, _, to_applied = np.split(np.eye(2 * count + len(inputs)), [count, 2 * count], axis=1)
            parts["K"] = self._limited, {"G": to_sensed, "K": to_applied @ moved}
            parts["G"][1]["K"] = to_plant @ moved
        elif working:
            K, measured = self.loops.controller, self.family.measured(frozen)[:, : plant.shape[0]]
            parts["K"] = (K if held is None else K[working, :]), {"G": measured}
            parts["G"][1]["K"] = to_plant @ moved[:, working]
        names = [f"load[{k}]" for k in range(loads["load"].shape[1])]
        return wired(parts, {"load": names}, [(sensors.plant.outputs, {"G": 1.0})])

    def _stability(self, held: str | None, frozen: Names) -> Stability:
        plant = self.sensors.plant
        try:
            failed = self._failed_loop(plant, {"load": np.eye(plant.shape[1])}, held, frozen)
            return self.loops.sharing(failed).stability()
        except RobustError as error:  # ill-posed
            return unstable(str(error))

    def after_failure(self, failure: Failure) -> StepResponse:
        """Return the outputs' response to the study's loads, or else to a unit step at each input."""
        sensors, study = self.sensors, self.sensors.study
        sizes = (
            study.steps.disturbances
            if any(study.steps.disturbances.values())
            else dict.fromkeys(study.inputs, 1.0)
        )
        plant = study.model[sensors.plant.outputs, :]
        loads = np.array([[size * (name == into) for name, size in sizes.items()] for into in plant.inputs])
        loop = self._failed_loop(plant, {"load": loads}, failure.held, failure.frozen)
        return StepResponse(loop[: len(study.outputs), :])

    def failure(self, name: str, held: str | None = None, frozen: Names = ()) -> Failure:
        return Failure(name, held, frozen, self._stability(held, frozen))

    @cached_property
    def failures(self) -> list[Failure]:
        """Each input in manual, and each secondary sensor frozen."""
        sensors, study = self.sensors, self.sensors.study
        return [
            *(self.failure(f"{self.family.loop_name(name)} in manual", held=name) for name in study.inputs),
            *(
                self.failure(f"{name} failed", frozen=(name,))
                for name in sensors.inner.sensors + sensors.names
            ),
        ]

    def with_outer_loop_off(self, output: int) -> "Operability":
        """Return it with this output's PI(D) in manual, while any decoupler, inner loop or feed-forward runs on."""
        gains = self.parameters["kc"] * (np.arange(len(self.parameters["kc"])) != output)
        return Operability(
            self.family, ClosedLoops(self.loops.problem, self.parameters | {"kc": gains}), self.point
        )

    @property
    def integrity(self) -> list[str]:
        return [
            f"{x.name}{self.sensors.place}{'' if x.stability.decided else ' (undecided)'}"
            for x in self.failures
            if not x.stability
        ]
