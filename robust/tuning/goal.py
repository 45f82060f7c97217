"""`robust.Goal`: one thing that a user asks of a controller."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robust._support.errors import POSITIVE, RobustError, check_choice, check_number
from robust.analysis.interconnection import Interconnection
from robust.analysis.source import Blocks
from robust.models.algebra import as_weight
from robust.models.convert import sample_time
from robust.models.diagram import Feed
from robust.models.operands import Operand, SystemLike, operand, size_of, wired
from robust.ssv.blocks import Full
from robust.tuning.own_loop import own_interconnection, own_system
from robust.tuning.problem import MEASURES, STEP_MEASURES, WiredGoal

CLOSED_LOOPS = ("S", "T", "KS", "SG")


def _is_row(entry: Any) -> bool:
    """Return whether it is a row of a matrix, and so no system by itself."""
    nested = isinstance(entry, list | tuple) and all(isinstance(x, list | tuple | np.ndarray) for x in entry)
    return (
        np.ndim(entry) == 1
        if isinstance(entry, np.ndarray)
        else isinstance(entry, list | tuple) and not nested
    )


def listed(given: Any) -> list[Any]:
    """Return the entries of a list of systems or goals, or else the one system, which may be rows of entries."""
    if isinstance(given, list | tuple) and not any(map(_is_row, given)):
        return list(given)
    return [given]


def _weight_on(weight: Any, size: int, dt: float | None) -> Operand:
    if isinstance(weight, np.ndarray) and weight.ndim < 2:
        weight = weight.tolist()
    if len(listed(weight)) == 1 and (whole := operand(listed(weight)[0], dt)).shape[1] == size:
        return whole
    return as_weight(weight, size, "A goal's weight", dt)


def _standard_loop(G: Operand, of: str, weight: Any, dt: float | None) -> Interconnection:
    """Return the open loop whose closed one is the weight times S, T, KS or SG."""
    outside = G.inputs if of == "SG" else G.outputs
    error: Feed = {"G": -1.0} if of == "SG" else {"G": -1.0, "w": 1.0}
    parts: dict[str, tuple[Operand, Feed]] = {"G": (G, {"u": 1.0, "w": 1.0} if of == "SG" else {"u": 1.0})}
    judged: Feed = {"S": error, "KS": {"u": 1.0}}.get(of, {"G": 1.0})
    names = G.inputs if of == "KS" else G.outputs
    if weight is not None:
        W = _weight_on(weight, len(names), dt)
        parts["W"], judged, names = (W, judged), {"W": 1.0}, names if W.shape[0] == len(names) else W.outputs
    inputs = {"w": [f"w[{name}]" for name in outside], "u": [f"u[{name}]" for name in G.inputs]}
    outputs = [([f"z[{name}]" for name in names], judged), ([f"e[{name}]" for name in G.outputs], error)]
    return Interconnection(wired(parts, inputs, outputs), (Full(len(outside), len(names)),), True, 0)


def _weighted(loop: Interconnection, weight: Any, dt: float | None) -> Interconnection:
    P, (last,) = loop.system, loop.blocks
    W, picks = _weight_on(weight, last.cols, dt), np.eye(P.shape[0])
    parts: dict[str, tuple[Operand, Feed]] = {"P": (P, {"w": 1.0}), "W": (W, {"P": picks[: last.cols]})}
    outputs: list[tuple[Sequence[str], Feed]] = [
        ([f"z[{k}]" for k in range(W.shape[0])], {"W": 1.0}),
        (P.outputs[last.cols :], {"P": picks[last.cols :]}),
    ]
    return Interconnection(wired(parts, {"w": P.inputs}, outputs), (Full(last.rows, W.shape[0]),), True, 0)


@dataclass(frozen=True, eq=False, repr=False)
class Goal:
    """A figure of the closed loop that `tune` is to lower, or to keep under a limit.

    Parameters
    ----------
    loop : system, str or list
        With `of`, a plant G under u = K (r − y). Without it, an open loop whose last outputs y and last inputs u
        are the controller's, for u = K y; the goal is then from its other inputs to its other outputs.
        It may be uncertain, or a list of such systems. The goal's value is the worst of them.
    of : {"S", "T", "KS", "SG"}, optional
        From r to the error, to y or to u; or from a load at the plant's inputs to y.
    weight : system, str or list, optional
        Multiplies the outputs: one transfer function for all, a list with one for each, or a system.
    limit : float, optional
        Makes it a hard goal, whose value must be at most this. Of the others, the tuner lowers the largest.
    measure : {"worst_case_gain", "mu", "steady_gain", "iae", "ise"}
        The peak gain, at its worst within the uncertainty; μ for robust performance; the gain at s = 0; or the
        integral of the absolute or squared outputs after a unit step in each input in turn, summed over all.
    name : str, optional
        For results and errors.

    Raises
    ------
    RobustError
        If a choice is unknown, or the plants of a list differ in shape.

    Examples
    --------
    >>> import robust
    >>> robust.Goal("2 exp(-s) / (5s + 1)", "S", limit=1.6)
    <Goal 'S': worst_case_gain at most 1.6>
    """

    loop: SystemLike | Sequence[SystemLike]
    of: str | None = None
    _: KW_ONLY
    weight: SystemLike | None = None
    limit: float | None = None
    measure: str = "worst_case_gain"
    name: str | None = None

    def __post_init__(self) -> None:
        if self.of is not None:
            check_choice("closed loop for `of`", self.of, CLOSED_LOOPS)
        check_choice("measure", self.measure, MEASURES)
        if self.limit is not None:
            vars(self)["limit"] = check_number("limit", self.limit, POSITIVE)
        if not (self.name is None or isinstance(self.name, str)):
            raise RobustError(f"A goal's name must be text, not {self.name!r}.")
        if not self._plants:
            raise RobustError("A goal's list of plants is empty.")
        if len(shapes := {size_of(plant) for plant in self._plants}) > 1:
            raise RobustError(
                f"The plants of the goal {self._label!r} differ in their numbers of signals "
                f"({', '.join(sorted(shapes))}), so one controller cannot serve them all."
            )

    @cached_property
    def _dt(self) -> float | None:
        return sample_time(*listed(self.loop), *listed(self.weight))

    @cached_property
    def _plants(self) -> list[Operand]:
        return [own_system(operand(plant, self._dt))[0] for plant in listed(self.loop)]

    @property
    def _label(self) -> str:
        if self.name or self.measure == "worst_case_gain":
            return self.name or self.of or "gain"
        return f"{self.measure} of {self.of}" if self.of else self.measure

    def __repr__(self) -> str:
        wanted = "as low as it can be" if self.limit is None else f"at most {self.limit:g}"
        return f"<Goal {self._label!r}: {self.measure} {wanted}>"

    def _open_loop(self, plant: Operand, ports: tuple[int, int], blocks: Blocks | None) -> Interconnection:
        if self.of is None:
            loop = own_interconnection(*own_system(plant), *ports, blocks)
            return loop if self.weight is None else _weighted(loop, self.weight, self._dt)
        if plant.shape != ports[::-1]:
            raise RobustError(
                f"The plant of the goal {self._label!r} is {size_of(plant)}, so the controller must be "
                "{}×{} (inputs by outputs), but it is {}×{}.".format(*plant.shape[::-1], *ports)
            )
        return _standard_loop(plant, self.of, self.weight, self._dt)

    def _wired(self, ports: tuple[int, int], blocks: Blocks | None = None) -> WiredGoal:
        """Return it as open loops for a controller of this shape."""
        if self.measure in STEP_MEASURES and self._dt:
            raise RobustError(f"The measure {self.measure!r} needs a plant in continuous time.")
        loops = tuple(self._open_loop(plant, ports, blocks) for plant in self._plants)
        demand = "" if self.limit is None else f"the goal {self._label!r}, of at most {self.limit:.6g}"
        return WiredGoal(self._label, loops, self.measure, self.limit, demand)
