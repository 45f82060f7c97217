"""Cascades: an outer PI(D) moves the set point of an inner PI, which moves the input.

The controller's inputs are the outer errors, the inner sensors with their signs reversed, and any set points.
"""

from dataclasses import dataclass, replace

import numpy as np

from robust.controllers.family import Family, Fixed, Parameters, Range, Simpler, excess_names
from robust.controllers.pid import Pid
from robust.models.diagram import Feed
from robust.models.operands import wired
from robust.models.system import System

INNER = ("inner_kc", "inner_ti")


def inner_settings(parameters: Parameters) -> Parameters:
    return {name.removeprefix("inner_"): parameters[name] for name in INNER}


def as_inner(settings: dict) -> dict:
    return {f"inner_{name}": value for name, value in settings.items()}


def placement(inner: Pid, inputs: tuple[str, ...]) -> np.ndarray:
    """From the inner loops to the plant's inputs."""
    return np.eye(len(inputs))[:, [inputs.index(name) for name in inner.paired.G.inputs]]


def outer_loops(feedback: Family) -> Family:
    """Those that hold the controlled outputs: all, unless it is a cascade."""
    return feedback.outer if isinstance(feedback, Cascade) else feedback


@dataclass(frozen=True, eq=False)
class Cascade(Family):
    """`outer` sees the plant with `inner` closed at `inner_start`."""

    outer: Pid
    inner: Pid
    inner_start: Parameters

    @property
    def setpoint_inputs(self) -> int:  # type: ignore[override]
        return self.outer.setpoint_inputs

    @property
    def _inputs(self) -> tuple[str, ...]:
        return self.outer.paired.G.inputs

    steps_by_samples = True

    def ranges(self) -> dict[str, Range]:
        inner = {
            name: replace(span, start=self.inner_start[name]) for name, span in self.inner.ranges().items()
        }
        return self.outer.ranges() | as_inner(inner)

    def guesses(self) -> list[Parameters]:
        return self.outer.guesses()

    def simpler(self) -> Simpler | None:
        simpler = self.outer.simpler()
        if simpler is None:
            return None
        assert isinstance(simpler.family, Pid)
        return simpler._replace(family=replace(self, outer=simpler.family))

    def unwinding(self, parameters: Parameters) -> System:
        """The outer loop's excess is the change of set point that would explain the inner loop's."""
        inner, placed = inner_settings(parameters), placement(self.inner, self._inputs)
        outer_part, inner_part = self.outer.unwinding(parameters), self.inner.unwinding(inner)
        direct, count = np.eye(len(placed)) - placed @ placed.T, len(self.inner.paired)
        to_error, to_setpoint, to_excess = np.split(
            np.eye(len(outer_part.inputs)), [len(self.outer.paired), -len(placed)], axis=1
        )
        to_inner_error, to_inner_excess = np.split(np.eye(2 * count), [count], axis=1)
        explained = direct + placed / inner["kc"] @ placed.T
        parts: dict[str, tuple[System, Feed]] = {
            "outer": (outer_part, {"e": to_error, "r": to_setpoint, "excess": to_excess @ explained}),
            "inner": (
                inner_part,
                {
                    "outer": to_inner_error @ placed.T,
                    "sensed": to_inner_error,
                    "excess": to_inner_excess @ placed.T,
                },
            ),
        }
        inputs = {
            "e": self.outer.paired.G.outputs,
            "sensed": self.inner.paired.G.outputs,
            "r": outer_part.inputs[len(self.outer.paired) : -len(placed)],
            "excess": excess_names(self._inputs),
        }
        return wired(parts, inputs, [(self._inputs, {"outer": direct, "inner": placed})])

    def system(self, parameters: Parameters) -> System:
        return self.unwinding(parameters)[:, : -len(self._inputs)]

    def response(self, parameters: Parameters, omega: np.ndarray, fixed: Fixed) -> np.ndarray:
        placed, errors = placement(self.inner, self._inputs), len(self.outer.paired)
        inner = placed @ self.inner.response(inner_settings(parameters), omega, fixed)
        through = np.eye(len(placed)) - placed @ placed.T + inner @ placed.T
        outer = through @ self.outer.response(parameters, omega, fixed)
        return np.concatenate([outer[..., :errors], inner, outer[..., errors:]], axis=3)

    def loop_name(self, moved: str) -> str:
        return self.outer.loop_name(moved)

    def label(self, name: str, index: int) -> str:
        return (self.inner if name in INNER else self.outer).label(name, index)

    def settings(self, parameters: Parameters, time_unit: str) -> list[str]:
        lines, G = self.outer.settings(parameters, time_unit), self.inner.paired.G
        paired = [self._inputs[j] for j in self.outer.paired.columns]
        for sensor, moved in zip(G.outputs, G.inputs, strict=True):
            loop = paired.index(moved)
            values = lines[loop].removeprefix(self.outer.loop_name(moved))
            lines[loop] = f"{self.outer.paired.G.outputs[loop]} by the set point of {sensor}{values}"
        return lines + self.inner.settings(inner_settings(parameters), time_unit)

    def notes(self) -> list[str]:
        return self.outer.notes()
