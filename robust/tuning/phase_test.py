"""A cheap test of stability for trial settings: the turns of a loop's characteristic function, on the tuner's grid.

That function is det(I − A P) times (s − p)/(s + |p|) for each pole p of the parts. Its zeros are the closed loop's
poles, and it has no unstable pole of its own, so the loop is stable if its phase ends where it began. This is no proof:
every result is judged again by `stability_of`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError
from robust.controllers.blocks import BlockDiagonal, Parameters, TunableBlock, with_settings
from robust.models.diagram import Diagram
from robust.models.parts.part import Part
from robust.models.sampled.aliases import with_aliases
from robust.models.signal_flow import stages_of
from robust.models.stability.loop import Loop
from robust.proofs.stability import stability_of

WIDEST_TURN = np.pi / 3  # between neighbours. A resonance then shows with at least 87% of its height
END_ANGLE = 1.3  # radians from the real axis, within which the function has settled at an end of the grid
# Of an interval that turns further; and how many of those there may be.
PIECES, MAX_ROUNDS, MAX_WIDE = 4, 9, 40


class Fixed(NamedTuple):
    """What no parameter changes, at some points."""

    difference: np.ndarray  # I − A P, with the tunable blocks at 0
    factor: np.ndarray  # for the poles


class Verdict(NamedTuple):
    stable: bool | None  # None if the phase does not tell
    added: np.ndarray  # frequencies that it took, beside the grid's


def _pole_factor(poles: np.ndarray, s: np.ndarray, grid: np.ndarray) -> np.ndarray:
    sizes = np.abs(poles)
    mirrors = np.where(sizes > grid[0], sizes, grid[len(grid) // 2])
    return np.exp(1j * np.angle((s[:, None] - poles) / (s[:, None] + mirrors)).sum(axis=1))


class PhaseTest:
    """For one loop of a diagram, among whose parts are tunable blocks."""

    def __init__(self, diagram: Diagram, loop: Loop, blocks: BlockDiagonal, grid: np.ndarray) -> None:
        self.diagram, self.loop, self.blocks, self._first_grid = diagram, loop, blocks, grid
        if loop.period:
            sampled = with_aliases(loop.diagram)
            loop = Loop(sampled.parts, sampled.A)
        self._used = np.count_nonzero(loop.wiring, axis=1) > 0
        wiring, picks = loop.wiring[self._used], np.eye(len(self._used))[:, self._used]
        # I − A P is the fixed part less `_from_blocks` · F · `_to_blocks`.
        self._from_blocks, self._to_blocks = (
            np.zeros((len(wiring), blocks.shape[0])),
            np.zeros((blocks.shape[1], len(wiring))),
        )
        self._plain: list[tuple[Part, np.ndarray, np.ndarray]] = []
        self._tunable: list[TunableBlock] = []
        row = col = 0
        for part in loop.parts:
            (rows, cols) = part.shape
            out_of, into = wiring[:, row : row + rows], picks[col : col + cols]
            if isinstance(part, TunableBlock):
                first_row, first_col = blocks.corners[part]
                self._from_blocks[:, first_row : first_row + rows] = out_of
                self._to_blocks[first_col : first_col + cols] = into
                self._tunable.append(part)
            else:
                self._plain.append((part, out_of, into))
            row, col = row + rows, col + cols
        self._poles = np.concatenate([np.zeros(0), *(part._poles for part, _, _ in self._plain)])

    def fixed(self, s: np.ndarray) -> Fixed:
        difference = np.tile(np.eye(len(self._from_blocks), dtype=complex), (len(s), 1, 1))
        with np.errstate(all="ignore"):
            for part, out_of, into in self._plain:
                # A digital loop's share of the function repeats beyond the Nyquist frequency, so there it is left out.
                counts = s.imag * part._period <= np.pi
                difference[counts] -= out_of @ part._in_floats(s[counts]).value @ into
            return Fixed(difference, _pole_factor(self._poles, s, self._first_grid))

    def _characteristic(
        self, s: np.ndarray, F: np.ndarray, fixed: Fixed, poles: np.ndarray, loops: Sequence[Loop]
    ) -> np.ndarray:
        values = (
            np.linalg.slogdet(fixed.difference - self._from_blocks @ F @ self._to_blocks).sign * fixed.factor
        )
        for loop in loops:
            values *= np.linalg.slogdet(loop.difference(s)).sign
        return values * _pole_factor(poles, s, self._first_grid)

    def __call__(self, values: Parameters, s: np.ndarray, F: np.ndarray, fixed: Fixed) -> Verdict:
        """Return whether no pole lies to the right of the points `s`, which rise along a vertical line."""
        dynamics = [block.dynamics(values) for block in self._tunable]
        poles = np.concatenate([found for found, _ in dynamics])
        loops = [loop for _, found in dynamics for loop in found]
        omega, rows = s.imag, {name: vector[None] for name, vector in values.items()}
        with np.errstate(all="ignore"):
            points = self._characteristic(s, F, fixed, poles, loops)
            for _ in range(MAX_ROUNDS):
                turns = np.angle(points[1:] / points[:-1])
                wide = np.flatnonzero(~(np.abs(turns) < WIDEST_TURN))
                if not 0 < len(wide) <= MAX_WIDE:
                    break
                more = np.geomspace(omega[wide], omega[wide + 1], PIECES + 1, axis=1)[:, 1:-1].ravel()
                at, places = s[0].real + 1j * more, np.repeat(wide + 1, PIECES - 1)
                found = self._characteristic(
                    at, self.blocks.responses(rows, at)[0], self.fixed(at), poles, loops
                )
                omega, points = np.insert(omega, places, more), np.insert(points, places, found)
            first, last = np.arctan(points.imag[[0, -1]] / points.real[[0, -1]])
        unstable_poles = (last - first - turns.sum()) / np.pi
        if len(wide) or not (abs(first) < END_ANGLE and abs(last) < END_ANGLE and unstable_poles > -0.5):
            return Verdict(None, omega[:0])
        return Verdict(
            bool(unstable_poles < 0.5), omega[:0] if len(omega) == len(s) else np.setdiff1d(omega, s.imag)
        )

    def rigorously(self, values: Parameters) -> bool:
        try:
            return stability_of(with_settings(self.diagram, values)).stable
        except RobustError:  # ill-posed
            return False


def loops_with_blocks(diagram: Diagram) -> list[Loop]:
    loops = (stage.loop for stage in stages_of(diagram.parts, diagram.A) if stage.loop)
    return [loop for loop in loops if any(isinstance(part, TunableBlock) for part in loop.parts)]
