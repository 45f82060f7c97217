"""A controller in time. Its digital blocks read and move at their own instants, and the rest runs at every step."""

from itertools import compress

import numpy as np

from robust._support.kept import kept
from robust.models.diagram import Diagram
from robust.models.realization import Realization, appended, solve_algebraic_loop
from robust.models.response.stepper import Stepper
from robust.models.sampled.aliases import static_parts_as_wires, with_unit_gains
from robust.models.sampled.digital import Hold, Law, Sampler
from robust.study.controller import with_inputs_applied

FLAT = np.array([1.0, 0.0])  # the line of a held value of 1: its mean, and half its rise


class _Block:
    """A law, a sample at a time: its outputs are `free` + `gain` · readings."""

    def __init__(self, law: Law, samples: int) -> None:
        self._discrete = law.part.realization if law.part.dt else None
        if self._discrete is None:
            self._stepper = Stepper(law.part.realization, law.period, samples)
            self.gain, next_gain = self._stepper.gain[::2, ::2], self._stepper.next_gain[::2, ::2]
        else:
            self._state = np.zeros(len(self._discrete.A))
            self.gain, next_gain = self._discrete.D, self._discrete.C @ self._discrete.B
        # With a tracking time under a sample, all of the excess would take off more than itself, and chatter.
        self.unwound_share = 1 / np.maximum(np.abs(next_gain).max(axis=0), 1)

    @property
    def free(self) -> np.ndarray:
        return self._stepper.free[::2] if self._discrete is None else self._discrete.C @ self._state

    def advance(self, readings: np.ndarray) -> None:
        if self._discrete is None:
            self._stepper.advance((readings[:, None] * FLAT).ravel())
        else:
            self._state = self._discrete.A @ self._state + self._discrete.B @ readings


class SteppedController:
    """Its diagram's inputs are the readings less their set points, the set points, and the inputs' excess."""

    def __init__(self, diagram: Diagram, step: float, steps: int) -> None:
        # Samplers and holds become wires, since each block here holds its own outputs.
        diagram, moves = static_parts_as_wires(with_unit_gains(diagram, Sampler, Hold)), len(diagram.outputs)
        is_law = [isinstance(part, Law) for part in diagram.parts]
        laws, side = list(compress(diagram.parts, is_law)), diagram.opened(is_law)
        self._every = [round(law.period / step) for law in laws]
        self._blocks = [_Block(law, 1 + steps // every) for law, every in zip(laws, self._every, strict=True)]
        self._outs, self._ins = (np.cumsum([0, *(law.shape[axis] for law in laws)]) for axis in (0, 1))
        first = len(diagram.inputs) - moves
        # A block reads what is wired to it at once, and a continuous part as the last step has left it.
        self._from_causes, self._from_excess, self._from_blocks = np.split(
            side.D[moves:], [first, first + moves], axis=1
        )
        side = side._replace(D=side.D * (np.arange(len(side.D)) < moves)[:, None])
        parts, *wiring, _, _ = with_inputs_applied(side, moves, first)
        none = Realization(*np.zeros((4, 0, 0)))
        self.continuous = Stepper(
            appended([none, *(x.realization for x in parts)]).wired(*wiring), step, steps
        )
        self._moves, self._from_parts = moves, np.zeros(self._ins[-1])
        self._outputs, self._readings = np.zeros(self._outs[-1]), np.zeros(self._ins[-1])
        self._due: list[tuple[_Block, slice, slice]] = []
        self.held = np.zeros(2 * self._outs[-1])  # the blocks' outputs, as lines

    @kept
    def _due_blocks(
        self, due: tuple[bool, ...]
    ) -> tuple[list[tuple[_Block, slice, slice]], np.ndarray, np.ndarray]:
        """Return these blocks with their signals, their gains, and what solves for them as they feed each other."""
        blocks = [
            (self._blocks[k], slice(*self._outs[k : k + 2]), slice(*self._ins[k : k + 2]))
            for k in np.flatnonzero(due)
        ]
        gain = np.zeros((self._outs[-1], self._ins[-1]))
        for block, outs, ins in blocks:
            gain[outs, ins] = block.gain
        return blocks, gain, solve_algebraic_loop(gain @ self._from_blocks, np.eye(len(gain)))

    def is_due(self, step: int) -> bool:
        return any(step % every == 0 for every in self._every)

    def read(self, step: int, causes: np.ndarray) -> None:
        """Let the blocks that are due move, for these readings and set points."""
        self._due, gain, solution = self._due_blocks(tuple(step % every == 0 for every in self._every))
        for block, outs, _ in self._due:
            self._outputs[outs] = block.free
        outside = self._from_causes @ causes + self._from_parts
        self._outputs = solution @ (self._outputs + gain @ outside)
        self._readings = outside + self._from_blocks @ self._outputs
        self.held[::2] = self._outputs

    def advance(self, inputs: np.ndarray) -> np.ndarray:
        """Take a step of the continuous parts, and return the lines of the inputs that the controller wanted."""
        lines, ends = self.continuous.advance(np.concatenate([inputs, self.held]))
        self._from_parts = ends[self._moves :]
        return lines[: 2 * self._moves]

    def update(self, excess: np.ndarray) -> None:
        """Take the sample in the blocks that have just moved, with what the limits took off that."""
        unwinding = self._from_excess @ excess
        for block, _, ins in self._due:
            block.advance(self._readings[ins] + block.unwound_share * unwinding[ins])
