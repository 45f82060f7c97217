"""A static decoupler after PI(D) loops: u = D v, where each loop moves one entry of v."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from robust.controllers.blocks import Fractions, Parameters, first_order
from robust.controllers.forms import PidLoop, Shown
from robust.controllers.pid import Pid
from robust.controllers.sampling import Sampling
from robust.controllers.tunable import Plainer, Range, Ranges, Simpler, Tunable, excess_names
from robust.models.diagram import Diagram, Feed, drawn
from robust.models.response.gains import input_sizes

UNIT, REACH = 0.25, 10.0  # of the largest move in an entry's column: a small change of it, and the largest


def inverse_gain(gain: np.ndarray) -> np.ndarray:
    """Return G(0)⁻¹. With spare inputs it makes the least moves, each measured by its effect."""
    sizes = input_sizes(gain)
    rows = np.abs(gain * sizes).max(axis=1)
    return sizes[:, None] * np.linalg.pinv(gain * sizes / rows[:, None]) / rows


def _gains(shape: tuple[int, ...], inverse: bool) -> Diagram:
    def coefficients(rows: Parameters) -> np.ndarray:
        D = rows["decoupler"].reshape(-1, *shape)
        return first_order((0.0, (np.linalg.pinv(D) if inverse else D).reshape(len(D), -1)), (0.0, 1.0))

    rows, cols = shape[::-1] if inverse else shape
    return Fractions((rows, cols), np.argwhere(np.ones((rows, cols))), coefficients).diagram


@dataclass(frozen=True, eq=False)
class Decoupled(Tunable):
    """Its parameter `decoupler` holds D row by row. `outer` sees the plant behind G(0)⁻¹."""

    outer: Pid
    gain: np.ndarray  # G(0)
    inputs: tuple[str, ...]
    tuned: bool

    @property
    def setpoint_inputs(self) -> int:  # type: ignore[override]
        return self.outer.setpoint_inputs

    def ranges(self) -> Ranges:
        D, sizes = inverse_gain(self.gain), input_sizes(self.gain)[:, None]
        moves = np.abs(D) / sizes
        scale = (sizes * moves.max(axis=0)).ravel()
        span = Range(D.ravel(), -REACH * scale, REACH * scale, spread=1.0, unit=UNIT * scale)
        # A loop's own gain scales its column, so the largest entry of that stays.
        stays = np.arange(len(D))[:, None] == moves.argmax(axis=0)
        return self.outer.ranges() | {"decoupler": span.pinned(stays.ravel() | (not self.tuned), span.start)}

    def guesses(self) -> list[Parameters]:
        return self.outer.guesses()

    def simpler(self) -> Simpler | None:
        if self.tuned:
            return Simpler(replace(self, tuned=False), {}, None, "")
        if (simpler := self.outer.simpler()) is None:
            return None
        assert isinstance(simpler.controller, Pid)
        return simpler._replace(controller=replace(self, outer=simpler.controller))

    def plainer(self, ranges: Ranges, parameters: Parameters) -> Iterator[Plainer]:
        return self.outer.plainer(ranges, parameters)

    def diagram(self, unwinding: bool, sampling: Sampling) -> Diagram:
        """Return the diagram of the loops and their decoupler.

        A loop's excess is the change of v that would explain the inputs'.
        """
        outer, shape = self.outer.diagram(unwinding, sampling), self.gain.shape[::-1]
        count = shape[1] + self.setpoint_inputs
        to_errors, to_excess = np.split(np.eye(len(outer.inputs)), [count], axis=1)
        parts: dict[str, tuple[Diagram, Feed]] = {
            "outer": (outer, {"e": to_errors}),
            "D": (sampling.after(_gains(shape, inverse=False), self.outer.paired.G.outputs), {"outer": 1.0}),
        }
        if unwinding:
            parts["explained"] = _gains(shape, inverse=True), {"excess": 1.0}
            parts["outer"][1]["explained"] = to_excess
        inputs = {"e": outer.inputs[:count], "excess": excess_names(self.inputs) if unwinding else []}
        return drawn(parts, inputs, [(self.inputs, {"D": 1.0})])

    def label(self, name: str, index: int) -> str:
        if name != "decoupler":
            return self.outer.label(name, index)
        row, col = divmod(index, len(self.gain))
        return f"The decoupler from {self.outer.paired.G.inputs[col]} to {self.inputs[row]}"

    def pid_loops(self, parameters: Parameters) -> list[PidLoop]:
        return self.outer.pid_loops(parameters)

    def other_settings(self, parameters: Parameters, shown: Shown) -> list[str]:
        rows = zip(self.inputs, parameters["decoupler"].reshape(len(self.inputs), -1), strict=True)
        return [f"Decoupler: {shown.sum(name, row, self.outer.paired.G.inputs)}" for name, row in rows]
