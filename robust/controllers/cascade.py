"""Cascades: an outer PI(D) moves the set point of an inner PI, which moves the input.

The controller's inputs are the outer errors, what the inner loops hold with its sign reversed, and any set points.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from robust.controllers.blocks import Fractions, Parameters, first_order
from robust.controllers.forms import PidLoop, Shown
from robust.controllers.pid import Pid
from robust.controllers.sampling import Sampling
from robust.controllers.tunable import Plainer, Ranges, Simpler, Tunable
from robust.models.diagram import Diagram, Feed, drawn
from robust.models.parts.transfer_matrix import TransferMatrix

INNER = ("inner_kc", "inner_ti")


def _inverse_inner_gains(rows: Parameters) -> np.ndarray:
    return first_order((0.0, 1.0), (0.0, rows["inner_kc"]))


def placement(inner: Pid, inputs: tuple[str, ...]) -> np.ndarray:
    """Return the matrix from the inner loops to the plant's inputs."""
    return np.eye(len(inputs))[:, [inputs.index(name) for name in inner.paired.G.inputs]]


@dataclass(frozen=True, eq=False)
class Cascade(Tunable):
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

    def ranges(self) -> Ranges:
        inner = {
            name: replace(span, start=self.inner_start[name]) for name, span in self.inner.ranges().items()
        }
        return self.outer.ranges() | inner

    def guesses(self) -> list[Parameters]:
        return self.outer.guesses()

    def simpler(self) -> Simpler | None:
        simpler = self.outer.simpler()
        if simpler is None:
            return None
        assert isinstance(simpler.controller, Pid)
        return simpler._replace(controller=replace(self, outer=simpler.controller))

    def diagram(self, unwinding: bool, sampling: Sampling) -> Diagram:
        """Return the cascade's diagram.

        The outer loop's excess is the change of set point that would explain the inner loop's.
        """
        moved, sensed = self.inner.paired.G.inputs, self.inner.paired.G.outputs
        paired = self.outer.paired
        outer_of = {self._inputs[j]: name for name, j in zip(paired.G.outputs, paired.columns, strict=True)}
        pairs = [
            (outer_of.get(moved[j], ""), name)
            for name, j in zip(sensed, self.inner.paired.columns, strict=True)
        ]
        sampling, delays = sampling.in_cascade(pairs)
        outer, inner = self.outer.diagram(unwinding, sampling), self.inner.diagram(unwinding, sampling)
        placed, errors, count = (
            placement(self.inner, self._inputs),
            len(self.outer.paired),
            len(self.inner.paired),
        )
        direct, setpoints = (
            np.eye(len(placed)) - placed @ placed.T,
            slice(errors, errors + self.setpoint_inputs),
        )
        to_outer, to_inner = np.eye(len(outer.inputs)), np.eye(len(inner.inputs))
        parts: dict[str, tuple[Diagram, Feed]] = {
            "outer": (outer, {"e": to_outer[:, :errors], "r": to_outer[:, setpoints]}),
            "inner": (inner, {"outer": to_inner[:, :count] @ placed.T, "sensed": to_inner[:, :count]}),
        }
        if delays.any():
            parts["read"] = TransferMatrix.from_arrays(np.eye(count), 0.0, delays)._diagram, {"sensed": 1.0}
            parts["inner"][1]["read"] = parts["inner"][1].pop("sensed")
        if unwinding:
            to_excess = to_outer[:, setpoints.stop :]
            parts["explained"] = Fractions.diagonal(count, _inverse_inner_gains).diagram, {"excess": placed.T}
            parts["outer"][1].update(excess=to_excess @ direct, explained=to_excess @ placed)
            parts["inner"][1].update(excess=to_inner[:, count:] @ placed.T)
        inputs = {
            "e": self.outer.paired.G.outputs,
            "sensed": self.inner.paired.G.outputs,
            "r": outer.inputs[setpoints],
            "excess": outer.inputs[setpoints.stop :],
        }
        return drawn(parts, inputs, [(self._inputs, {"outer": direct, "inner": placed})])

    def loop_name(self, moved: str) -> str:
        return self.outer.loop_name(moved)

    def label(self, name: str, index: int) -> str:
        return (self.inner if name in INNER else self.outer).label(name, index)

    def pid_loops(self, parameters: Parameters) -> list[PidLoop]:
        inner = self.inner.pid_loops(parameters)
        held = {loop.moved: loop.held for loop in inner}
        outer = [
            replace(loop, moved=held[loop.moved], moves_setpoint=True) if loop.moved in held else loop
            for loop in self.outer.pid_loops(parameters)
        ]
        return outer + inner

    def other_settings(self, parameters: Parameters, shown: Shown) -> list[str]:
        return []

    def plainer(self, ranges: Ranges, parameters: Parameters) -> Iterator[Plainer]:
        yield from self.outer.plainer(ranges, parameters)
        yield from self.inner.plainer(ranges, parameters)

    def notes(self) -> list[str]:
        return self.outer.notes()
