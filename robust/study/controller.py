"""A study's whole controller: feedback C of any family, and the filter on the feed-forward."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robust.controllers.cascade import Cascade, inner_settings, placement
from robust.controllers.family import (
    ByRule,
    Family,
    Fixed,
    Parameters,
    Range,
    Simpler,
    around,
    require_stable,
)
from robust.controllers.imc import Imc
from robust.models.diagram import Feed
from robust.models.network import Network
from robust.models.operands import wired
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.system import System
from robust.study.feedforward import Sensors, lead_lag
from robust.study.goals import goals_of
from robust.study.interconnection import study_loop
from robust.study.parameters import SHAPING
from robust.tuning.problem import Problem

LEAD_LAG_SPREAD = 2.5
TRIAL_FRACTIONS = (0.03, 0.1, 0.3, 0.8)
TRIAL_LEAD_LAGS = ((1, 1), (0.2, 2), (1, 4), (1, 0.3), (3, 0.3))  # times the plant's middle time scale


@dataclass(frozen=True, eq=False)
class Controller(Family):
    """u = C·(−y) + shaping·F ys, where shaping = fraction·(lead·s + 1)/(lag·s + 1) if it is `shaped`, and else 1."""

    sensors: Sensors
    feedback: Family
    shaped: bool = False

    def problem(self, method: str = "fast") -> Problem:
        sensors, measured = self.sensors, self.measured()
        loop = study_loop(sensors, measured)
        return Problem(loop, self, sensors.study.tuning_grid, method, goals_of(sensors, measured))

    def measured(self, failed: str | None = None) -> np.ndarray:
        return self.sensors.measured(self.feedback.setpoint_inputs, failed)

    @cached_property
    def _compensates(self) -> bool:
        """The causal IMC is for the plant that it sees, G_N (Zhang, eq 26), and so has the factor I − shaping·F·Gs."""
        return bool(self.sensors.names) and isinstance(self.feedback, Imc) and self.feedback.causal

    @property
    def always_stable(self) -> bool:  # type: ignore[override]
        return self.feedback.always_stable and not self.shaped

    @property
    def good_start(self) -> bool:  # type: ignore[override]
        return self.feedback.good_start

    def shaping(self, parameters: Parameters) -> TransferMatrix:
        if "fraction" not in parameters:
            return self.sensors.study.unshaped
        given = {name: float(parameters[name][0]) for name in SHAPING}
        return lead_lag(len(self.sensors.study.inputs), **given)

    def inner_loop(self, parameters: Parameters) -> Network:
        shaped = "fraction" in parameters
        return self.sensors.inner_loop(self.shaping(parameters)) if shaped else self.sensors.static_loop

    def check(self, parameters: Parameters) -> None:
        self.sensors.check_inner(self.inner_loop(parameters) if "fraction" in parameters else None)
        if isinstance(self.feedback, Cascade) and self.sensors.inner_loops_stand_alone:
            require_stable(
                "With the outer loop in manual, the inner loop", self._inner_alone(parameters).stability()
            )

    def _inner_alone(self, parameters: Parameters) -> Network:
        """A cascade's inner loops and the feed-forward, from the inputs to those sensors."""
        assert isinstance(self.feedback, Cascade)
        study, inner, count = self.sensors.study, self.feedback.inner, len(self.feedback.inner.paired)
        plant = study.model[study.inner_sensors + self.sensors.names, study.inputs]
        to_inner, to_others = np.split(np.eye(plant.shape[0]), [count])
        parts: dict[str, tuple[System, Feed]] = {
            "G": (plant, {"v": 1.0, "C": placement(inner, study.inputs), "ff": 1.0}),
            "C": (inner.system(inner_settings(parameters)), {"G": -to_inner}),
            "ff": (self.shaping(parameters), {"G": self.sensors.F @ to_others}),
        }
        return wired(parts, {"v": study.inputs}, [(plant.outputs, {"G": 1.0})])

    def ranges(self) -> dict[str, Range]:
        ranges, study = self.feedback.ranges(), self.sensors.study
        if self.shaped:
            bounds = study.controller.bounds
            low, high = bounds.get("fraction", (0.0, 1.0))
            ranges["fraction"] = Range(np.array([(low + high) / 2]), np.array([low]), np.array([high]))
            for name in ("lead", "lag"):
                limits = bounds.get(name, study.scales.limits)
                ranges[name] = around(np.array([study.scales.middle]), limits, LEAD_LAG_SPREAD)
        return ranges

    def guesses(self) -> list[Parameters]:
        return self.feedback.guesses()

    def shapings(self) -> list[Parameters]:
        """Filters for the feed-forward, to try beside a tuning of feedback alone."""
        middle = self.sensors.study.scales.middle
        return [
            {
                "fraction": np.array([fraction]),
                "lead": np.array([lead * middle]),
                "lag": np.array([lag * middle]),
            }
            for fraction in TRIAL_FRACTIONS
            for lead, lag in TRIAL_LEAD_LAGS
        ]

    def by_rule(self) -> ByRule | None:
        return self.feedback.by_rule()

    def simpler(self) -> Simpler | None:
        """A shaped one starts from feedback alone instead, which has had its own simpler start."""
        simpler = None if self.shaped else self.feedback.simpler()
        return None if simpler is None else simpler._replace(family=replace(self, feedback=simpler.family))

    def _compensated(self, C: System, parameters: Parameters) -> System:
        """C may have the excess of each input as further inputs, which the model of Gs then sees too."""
        if not self._compensates:
            return C
        study = self.sensors.study
        excess = np.eye(len(study.inputs), len(C.inputs), len(study.outputs))
        parts: dict[str, tuple[System, Feed]] = {
            "C": (C, {"e": 1.0}),
            "Gs": (self.sensors.Gs, {"C": 1.0, "e": -excess}),
            "ff": (self.shaping(parameters), {"Gs": self.sensors.F}),
        }
        return wired(parts, {"e": C.inputs}, [(study.inputs, {"C": 1.0, "ff": -1.0})])

    def C(self, parameters: Parameters) -> System:
        """From the signals that are fed back, without any set points."""
        C = self._compensated(self.feedback.system(parameters), parameters)
        return C[:, : len(self.sensors.study.fed_back)] if self.feedback.setpoint_inputs else C

    def unwinding(self, parameters: Parameters) -> System:
        """C alone, with anti-windup."""
        return self._compensated(self.feedback.unwinding(parameters), parameters)

    def system(self, parameters: Parameters) -> System:
        C, study = self.feedback.system(parameters), self.sensors.study
        if not self.sensors.names:
            return C
        parts: dict[str, tuple[System, Feed]] = {"C": (C, {"e": 1.0})}
        fed: Feed = {"Fys": 1.0}
        if self._compensates:
            parts["Gs"], fed["Gs"] = (self.sensors.Gs, {"C": 1.0}), -self.sensors.F
        if "fraction" in parameters:  # a static F needs no part, and the loop is smaller without one
            parts["ff"], fed = (self.shaping(parameters), fed), {"ff": 1.0}
        inputs = {
            "e": [f"e[{k}]" for k in range(len(C.inputs))],
            "Fys": [f"Fys[{name}]" for name in study.inputs],
        }
        return wired(parts, inputs, [(study.inputs, {"C": 1.0} | fed)])

    def limited(self, parameters: Parameters, feedback: bool = True) -> Network:
        """From the readings less their set points, the set points, and the inputs applied, to the inputs wanted.

        The difference of the last two unwinds it.
        """
        return self._wanted(parameters, feedback, "applied", {"applied": -1.0, "ff": 1.0, "C": 1.0})

    def by_excess(self, parameters: Parameters, feedback: bool) -> Network:
        """As `limited`, with that difference in place of the inputs applied."""
        return self._wanted(parameters, feedback, "excess", {"excess": 1.0})

    def _wanted(self, parameters: Parameters, feedback: bool, last: str, excess: dict[str, float]) -> Network:
        sensors, study, C = self.sensors, self.sensors.study, self.unwinding(parameters)
        to_errors, to_setpoints, to_excess = np.split(
            float(feedback) * np.eye(len(C.inputs)), [len(study.fed_back), -len(study.inputs)], axis=1
        )
        feed = {
            "sensed": -to_errors @ np.eye(len(study.fed_back), sensors.plant.shape[0]),
            "r": to_setpoints @ sensors.pick_outputs[: self.feedback.setpoint_inputs],
            **{name: sign * to_excess for name, sign in excess.items()},
        }
        parts: dict[str, tuple[System, Feed]] = {
            "C": (C, feed),
            "ff": (self.shaping(parameters), {"sensed": sensors.F @ sensors.pick_measurements}),
        }
        groups = {"sensed": sensors.plant.outputs, "r": sensors.plant.outputs, last: study.inputs}
        inputs = {group: [f"{group}[{name}]" for name in names] for group, names in groups.items()}
        return wired(parts, inputs, [(study.inputs, {"ff": 1.0, "C": 1.0})])

    def fixed(self, omega: np.ndarray) -> Fixed:
        own = self.feedback.fixed(omega)
        if not self._compensates:
            return own
        FGs = self.sensors.F @ self.sensors.Gs._enclose(1j * omega).value
        if self.shaped:
            return (*own, FGs)
        P, GP = own  # C begins with the factor P, which can take a fixed compensation in
        return P - FGs @ P, GP

    def response(self, parameters: Parameters, omega: np.ndarray, fixed: Fixed) -> np.ndarray:
        compensates = self._compensates and self.shaped
        C = self.feedback.response(parameters, omega, fixed[:-1] if compensates else fixed)
        if not self.sensors.names:
            return C
        inputs = C.shape[2]
        K = np.empty((*C.shape[:3], C.shape[3] + inputs), complex)
        K[..., :-inputs], K[..., -inputs:] = C, self._identity
        if self.shaped:
            s = 1j * omega
            shaping = parameters["fraction"] * (parameters["lead"] * s + 1) / (parameters["lag"] * s + 1)
            K[..., -inputs:] *= shaping[:, :, None, None]
            if compensates:
                K[..., :-inputs] -= shaping[:, :, None, None] * (fixed[-1] @ C)
        return K

    @cached_property
    def _identity(self) -> np.ndarray:
        return np.eye(len(self.sensors.study.inputs), dtype=complex)

    def loop_name(self, moved: str) -> str:
        return self.feedback.loop_name(moved)

    def label(self, name: str, index: int) -> str:
        return name if name in SHAPING else self.feedback.label(name, index)

    def settings(self, parameters: Parameters, time_unit: str) -> list[str]:
        own = {name: values for name, values in parameters.items() if name not in SHAPING}
        lines = self.feedback.settings(own, time_unit)
        if "fraction" in parameters:
            fraction, lead, lag = (parameters[name][0] for name in SHAPING)
            lines.append(
                f"Feed-forward: {fraction:.4g} of F, lead = {lead:.4g} {time_unit}, lag = {lag:.4g} {time_unit}"
            )
        return lines

    def notes(self) -> list[str]:
        return [*self.sensors.notes(), *self.feedback.notes()]
