"""Pass signals through a diagram of parts, stage by stage: in floats with error bounds, or in ball arithmetic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from flint import acb_mat

from robust.models.diagram import Diagram
from robust.models.exact.rationals import balls
from robust.models.modes import triangular_order
from robust.models.parts.bundle import Bundle
from robust.models.parts.part import Part
from robust.models.response.enclosure import Enclosure
from robust.models.stability.loop import Loop, diagonal_in_balls


@dataclass(frozen=True, eq=False)
class Stage:
    """Parts that must be solved together, with the positions of their inputs and outputs."""

    parts: tuple[Part, ...]
    ins: np.ndarray
    outs: np.ndarray
    loop: Loop | None


@lru_cache(maxsize=256)
def _groups(
    links: bytes, shapes: tuple[tuple[int, int], ...]
) -> list[tuple[list[int], np.ndarray, np.ndarray, bool]]:
    """Return the parts of each stage, their inputs and outputs, and whether they form a loop.

    A tuner asks again and again with the same wiring.
    """
    numbers = np.arange(len(shapes))
    output_owner = np.repeat(numbers, [outputs for outputs, _ in shapes])
    input_owner = np.repeat(numbers, [inputs for _, inputs in shapes])
    feeds = np.zeros((len(shapes),) * 2, bool)
    rows, cols = np.nonzero(np.frombuffer(links, bool).reshape(len(input_owner), len(output_owner)))
    feeds[input_owner[rows], output_owner[cols]] = True
    return [
        (
            list(group),
            np.flatnonzero(np.isin(input_owner, group)),
            np.flatnonzero(np.isin(output_owner, group)),
            bool(feeds[np.ix_(group, group)].any()),
        )
        for group in triangular_order(feeds)
    ]


def _loop_of(parts: tuple[Part, ...], wiring: np.ndarray, known: Sequence[Loop]) -> Loop:
    alike = [loop for loop in known if loop.members.are(parts)]
    loop = Loop(alike[0].members if alike else parts, wiring)
    return next(filter(loop.is_same, alike), loop)


def stages_of(parts: Sequence[Part], A: np.ndarray, known: Sequence[Loop] = ()) -> list[Stage]:
    """Return the stages in an order in which each needs only the earlier ones.

    A loop that is among the `known` ones is taken from there, with all that has been found of it. One that
    is only wired differently shares what has been found of its parts.
    """
    stages = []
    for group, ins, outs, is_loop in _groups((A != 0).tobytes(), tuple(part.shape for part in parts)):
        own = tuple(parts[k] for k in group)
        stages.append(Stage(own, ins, outs, _loop_of(own, A[ins[:, None], outs], known) if is_loop else None))
    return stages


def _wires(diagram: Diagram, stages: Sequence[Stage]) -> tuple[np.ndarray, ...]:
    """Return the stages' inputs and then the diagram's outputs, as sparse sums of earlier signals and outside inputs.

    A sum that a loop has been solved for is taken from the solution: 1 − T would lose the digits of a small S.
    """
    inputs, outputs = diagram.A.shape
    order = np.concatenate([*(stage.ins for stage in stages), inputs + np.arange(len(diagram.C))])
    sides = [np.concatenate(pair) for pair in ((diagram.A, diagram.C), (diagram.B, diagram.D))]
    rows = np.concatenate(sides, axis=1)[order] + 0.0  # without any −0.0
    matrix, outside = np.zeros((len(rows), outputs + inputs)), rows[:, outputs:].copy()
    matrix[:, :outputs] = rows[:, :outputs]
    solved: dict[bytes, tuple[int, float]] = {}
    first = 0
    for stage in [*stages, None]:
        own = range(first, first + len(stage.ins) if stage else len(rows))
        for k in own if solved else ():
            if (known := solved.get(rows[k].tobytes())) is not None:
                matrix[k], outside[k] = 0, 0
                matrix[k, known[0]] = known[1]
        if stage and stage.loop:
            matrix[first : own.stop, stage.outs] = 0
            for k, row, opposite in zip(own, rows[first:], 0.0 - rows[first : own.stop], strict=False):
                solved[row.tobytes()] = outputs + k, 1.0
                solved[opposite.tobytes()] = outputs + k, -1.0
        first = own.stop
    sums, sources = np.nonzero(matrix)
    return np.searchsorted(sums, np.arange(len(rows) + 1)), sources.copy(), matrix[sums, sources], outside


class SignalFlow:
    """A diagram, laid out for `pass_signals`."""

    def __init__(self, diagram: Diagram, stages: Sequence[Stage]) -> None:
        self._shape = len(diagram.outputs), len(diagram.inputs)
        self._bundle = Bundle(diagram.parts)
        entries: list[tuple[int, int, int]] = []
        table, order = [], list[int]()
        for stage in stages:
            table.append((len(order), len(entries), stage.loop is not None))
            entries += self._bundle.entries(stage.parts, stage.outs.tolist())
            order += stage.ins.tolist()
        table.append((len(order), len(entries), False))
        self._layout = (
            np.array(table, np.int64),
            np.array(entries, np.int64).reshape(-1, 3),
            np.array(diagram.A[order], float, order="C"),
            _wires(diagram, stages),
        )

    def __call__(self, s: np.ndarray) -> Enclosure:
        from robust.models.response.kernels.signals import pass_signals

        found = Enclosure(np.empty((len(s), *self._shape), complex), np.empty((len(s), *self._shape)))
        gains = self._bundle(s)
        pass_signals(gains.value, gains.error, *self._layout, found.value, found.error)
        return found


def flow_in_balls(diagram: Diagram, stages: Sequence[Stage], value_of: Callable[[Part], acb_mat]) -> acb_mat:
    values = {id(part): value_of(part) for part in diagram.parts}
    y = acb_mat(diagram.A.shape[1], len(diagram.inputs))
    for stage in stages:
        v = balls(diagram.A[stage.ins]) * y + balls(diagram.B[stage.ins])
        if stage.loop is not None:
            v = stage.loop.difference_in_balls(lambda part: values[id(part)]).solve(v)
        found = diagonal_in_balls([values[id(part)] for part in stage.parts]) * v
        for signal, entries in zip(stage.outs.tolist(), found.tolist(), strict=True):
            for j, entry in enumerate(entries):
                y[signal, j] = entry
    return balls(diagram.C) * y + balls(diagram.D)
