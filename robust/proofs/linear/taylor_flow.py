"""Pass Taylor models through a diagram of proper fractions, stage by stage."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robust.models.diagram import Diagram
from robust.models.parts.part import Part
from robust.models.response.enclosure import ROUNDING
from robust.models.signal_flow import Stage, stages_of
from robust.proofs.cells import Cells, Phases
from robust.proofs.linear.taylor import Feedback, Taylor, matrix_product
from robust.proofs.linear.taylor_modes import modal_taylor
from robust.proofs.linear.taylor_terms import TaylorTerms
from robust.proofs.modal import ModalPart, ModalSum


def phases_of(parts: Sequence[Part]) -> Phases:
    return Phases(term.exact.delay for part in parts for _, _, term in part.terms if term.delay)


class Gains:
    """Groups of parts, each as one block-diagonal matrix."""

    def __init__(self, groups: Sequence[Sequence[Part]], phases: Phases) -> None:
        self.shapes = [tuple(map(sum, zip(*(part.shape for part in parts), strict=True))) for parts in groups]
        self._ends = np.cumsum([0, *(rows * cols for rows, cols in self.shapes)])
        terms, positions = [], []
        self._modal: list[tuple[int, tuple[slice, slice], ModalSum]] = []  # with their groups and places
        for group, parts in enumerate(groups):
            corners = np.cumsum([(0, 0), *(part.shape for part in parts)], axis=0)
            for part, (row, col), (last_row, last_col) in zip(parts, corners, corners[1:], strict=False):
                if isinstance(part, ModalPart):
                    self._modal.append((group, np.s_[row:last_row, col:last_col], part.modal_sum))
        for parts, (_, width), start in zip(groups, self.shapes, self._ends, strict=False):
            for part in parts:
                terms += [term for _, _, term in part.terms]
                positions += [start + i * width + j for i, j, _ in part.terms]
                start += part.shape[0] * width + part.shape[1]
        self._terms = TaylorTerms(terms, phases)
        self._positions, self._firsts = np.unique(np.array(positions, int), return_index=True)
        self._has_sums = len(self._positions) < len(terms)

    def _placed(self, by_term: np.ndarray) -> list[np.ndarray]:
        flat = np.zeros((*by_term.shape[:-1], self._ends[-1]), by_term.dtype)
        flat[..., self._positions] = (
            np.add.reduceat(by_term, self._firsts, axis=-1) if self._has_sums else by_term
        )
        spans = zip(self._ends, self._ends[1:], self.shapes, strict=False)
        return [flat[..., start:stop].reshape(*flat.shape[:-1], *shape) for start, stop, shape in spans]

    def __call__(self, cells: Cells) -> tuple[list[Taylor], np.ndarray]:
        """Return each group's Taylor model, and the groups of delays whose phases are variables."""
        terms, varied = self._terms(cells)
        gains = [Taylor(*pair) for pair in zip(*map(self._placed, terms), strict=True)]
        for group, place, modes in self._modal:
            gains[group].coefficients[:2, :, *place], gains[group].remainder[:, *place] = modal_taylor(
                modes, cells
            )
        return gains, varied


class _Sums(NamedTuple):
    """Weighted sums of the parts' outputs that are `used`, and of the outside inputs."""

    used: np.ndarray
    matrix: np.ndarray
    outside: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, outside: np.ndarray, known: np.ndarray) -> "_Sums":
        used = np.flatnonzero(matrix.any(axis=0) & known)
        return cls(used, matrix[:, used], outside)

    def __call__(self, signals: Taylor) -> Taylor:
        used = signals.coefficients[:, :, self.used]
        coefficients = (self.matrix @ np.ascontiguousarray(used).view(float)).view(complex)
        coefficients[0] += self.outside
        doubt = signals.remainder[:, self.used]
        return Taylor(coefficients, np.abs(self.matrix) @ doubt + ROUNDING * np.abs(self.outside))


def _on_a_path(diagram: Diagram) -> list[Stage]:
    """Return the stages that an input drives and that drive an output."""
    reached, driven = np.zeros(diagram.A.shape[1], bool), []
    for stage in stages_of(diagram.parts, diagram.A):
        if diagram.B[stage.ins].any() or diagram.A[stage.ins][:, reached].any():
            reached[stage.outs] = True
            driven.append(stage)
    needed, kept = np.count_nonzero(diagram.C, axis=0) > 0, []
    for stage in reversed(driven):
        if needed[stage.outs].any():
            needed |= diagram.A[stage.ins].any(axis=0)
            kept.append(stage)
    return kept[::-1]


class TaylorFlow:
    def __init__(self, diagram: Diagram) -> None:
        self.stages, self.signal_count = _on_a_path(diagram), diagram.A.shape[1]
        self.phases = phases_of([part for stage in self.stages for part in stage.parts])
        self._gains = Gains([stage.parts for stage in self.stages], self.phases)
        known, self._drives = np.zeros(self.signal_count, bool), []
        for stage in self.stages:
            self._drives.append(_Sums.of(diagram.A[stage.ins], diagram.B[stage.ins], known))
            known[stage.outs] = True
        self._outputs = _Sums.of(diagram.C, diagram.D, known)

    def __call__(self, cells: Cells) -> tuple[Taylor, np.ndarray]:
        """Return the Taylor model, and the groups of delays whose phases are variables, after the frequency."""
        gains, varied = self._gains(cells)
        shape = len(cells.centre), self.signal_count, self._outputs.outside.shape[1]
        signals = Taylor(np.empty((2 + len(varied), *shape), complex), np.empty(shape))
        for stage, drive, P in zip(self.stages, self._drives, gains, strict=True):
            d = drive(signals)
            y = matrix_product(P, d) if stage.loop is None else Feedback(P, stage.loop.wiring).output(d)
            signals.coefficients[:, :, stage.outs] = y.coefficients
            # With the rounding of the sums that they will enter.
            signals.remainder[:, stage.outs] = y.remainder + ROUNDING * np.abs(y.coefficients).sum(axis=0)
        return self._outputs(signals), varied
