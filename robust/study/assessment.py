"""A set's figures, with the loop behind them and what is computed from that on demand."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from robust._support.display import plain_values
from robust._support.errors import RobustError
from robust.controllers.family import Family, Parameters
from robust.models.system import System
from robust.peaks.response import stability_of
from robust.ssv.blocks import Block
from robust.study.cautions import cautions, idle_loops, sampling_share
from robust.study.controller import Controller
from robust.study.families import family_named
from robust.study.feedforward import Sensors
from robust.study.figures import Figures
from robust.study.plant_terms import PlantTerms
from robust.study.worst import WorstPlant, worst_plant
from robust.tuning.problem import Setting

# Computed when first asked for, since a screen ranks many more sets than it shows.
IN_PLANT_TERMS = ("ms", "noise_gain", "integral_error", "margins", "integrity", "passes", "notes")

FURTHER_FIGURES = (
    "mu_rs",
    "nominal_performance",
    "worst_case_gain",
    "converged",
    "feedforward_gain_peak",
    "worst",
)


def further_figures(family: Controller, setting: Setting) -> dict[str, Any]:
    """Those of a stable setting that a ranking does not need."""
    peaks, sensors = setting.peaks, family.sensors
    worst = worst_plant(sensors.study, setting.loop) if sensors.study.parameters else None
    results = peaks.robust_performance, peaks.robust_stability, peaks.nominal_performance
    return {
        "mu_rs": peaks.mu_rs,
        "nominal_performance": peaks.nominal_performance.peak,
        "worst_case_gain": peaks.worst_case_gain(),
        "converged": all(result.converged for result in results if result is not None),
        "feedforward_gain_peak": sensors.peak_gain(family.inner_loop(setting.parameters)),
        "worst": None if worst is None else worst.values,
    }


@dataclass(frozen=True, eq=False, repr=False)
class Assessment(Figures):
    own_family: Family | None = None  # set only where the parameters' names cannot tell it

    def __getstate__(self) -> dict[str, Any]:
        """Without the loop and what came of it, which hold local functions and can be computed again."""
        return {each.name: vars(self)[each.name] for each in fields(self)}

    @cached_property
    def values(self) -> Parameters:
        if self.parameters is None or self.feedforward is None:
            raise RobustError(f"There is no loop for {self.label}. {self.reason}")
        return {name: np.array(values) for name, values in self.parameters.items()}

    @cached_property
    def family(self) -> Controller:
        sensors = Sensors.shared(self.study, tuple(self.measurements))
        return Controller(sensors, self.own_family or family_named(sensors, self.parameters or {}))

    @cached_property
    def _setting(self) -> Setting:
        values = self.values
        return Setting(self.family.problem(), values)

    @cached_property
    def postponed(self) -> dict[str, Any]:
        return further_figures(self.family, self._setting)

    @property
    def N(self) -> System:
        """The interconnection, with exact delays. Call it at s = jω, or pass it to `mu` with `blocks`."""
        return self._setting.loop.N

    @property
    def blocks(self) -> list[Block]:
        """The parameters by name, then Δi, Δ, Δs, Δ1, Δ2 and Δp, without those that have no weight."""
        return list(self._setting.loop.structure.blocks)

    @cached_property
    def controller(self) -> System:
        """C, for u = F ys − C y; in a cascade, y ends with the inner sensors. Its `to_control` method exports it."""
        values = self.values
        return self.family.C(values)

    @property
    def plant(self) -> System:
        """G_N, the plant that the feedback controller sees (Zhang, eq 26)."""
        values = self.values
        return self.family.inner_loop(values)[: len(self.study.outputs), : len(self.study.inputs)]

    @cached_property
    def _terms(self) -> PlantTerms | None:
        return PlantTerms(self.family, self.values, self._setting.controller) if self.status == "ok" else None

    @property
    def ms(self) -> float | None:
        """The nominal peak of σ̄(S) at the outputs."""
        return None if self._terms is None else self._terms.ms

    @property
    def noise_gain(self) -> float | None:
        """The nominal peak gain from all the sensors to all the inputs."""
        return None if self._terms is None else self._terms.noise_gain

    @property
    def integral_error(self) -> float | None:
        """After a unit load step: σ̄ of S/s at s = 0, or of S G/s if G integrates."""
        return None if self._terms is None else self._terms.integral_error

    @property
    def margins(self) -> list[dict[str, Any]] | None:
        """For each loop with the others closed: `loop`, `gain`, `gain_down`, `phase` in degrees, `delay` and `ms`."""
        return None if self._terms is None else self._terms.margins

    @property
    def integrity(self) -> list[str] | None:
        """The failures, of a loop in manual or a sensor frozen, that leave the nominal plant not stable."""
        return None if self._terms is None else self._terms.integrity

    @cached_property
    def worst_plant(self) -> WorstPlant | None:
        return worst_plant(self.study, self._setting.loop) if self.status == "ok" else None

    @property
    def _worst_is_unstable(self) -> bool:
        """Whether the worst parameter values are shown to destabilize the loop, without help from any weight."""
        loop = self._setting.loop
        if not (self.worst and loop.channels):
            return False
        values = {name: value for name, value in self.worst.items() if name in loop.system.uncertainty}
        stability = stability_of(loop.system.at(**values))
        return stability is not None and stability.status == "unstable"

    @cached_property
    def notes(self) -> list[str]:
        if self._terms is None or self.mu_rs is None:
            return [*self.findings, *self.study.cautions]
        return [*self.findings, *cautions(self._terms, self.mu_rs), *self.study.cautions]

    @cached_property
    def objections(self) -> list[str]:
        """What speaks against a stable candidate, beside its μ."""
        if self._terms is None or self.mu_rs is None:
            return []
        found = []
        for key, most in self.study.constraints.given.items():
            if (value := getattr(self, key)) > most:
                found.append(f"It misses constraints.{key} = {most:g}, with {value:.5g}.")
        if self.study.inner_sensors and self._terms.fragile_in_manual:
            found.append("The inner loop is not shown robustly stable by itself.")
        if sampling_share(self._terms) >= 1:
            found.append("The scenarios' sampling adds more delay than its delay margin.")
        if idle := idle_loops(self._terms):
            found.append(f"The controller is in effect off for {', '.join(idle)}.")
        return found

    @property
    def passes(self) -> bool:
        """Whether it is robustly stable, does all that the study asks, and is not in effect off."""
        if self.mu_rp is None or self.mu_rs is None or self.mu_rs >= 1:
            return False
        return (self.mu_rp < 1 or not self.study.demands_performance) and not self.objections

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON."""
        return self.record() | {key: plain_values(getattr(self, key)) for key in IN_PLANT_TERMS}
