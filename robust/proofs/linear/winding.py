"""Prove a loop's count of unstable poles, by the argument principle on Taylor models.

The contour is covered by cells in each of which I − P A stays in a convex set of regular matrices. The phase of its
determinant then changes across the cell by what its two ends show, whatever it does between them. One last cell holds
all of the right half-plane beyond some radius, with every delay anywhere in the unit disc. The contour passes to the
left of a part's poles on the axis, so a count of 0 also shows that the loop has no pole in a disc about each.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from robust.models.diagram import Diagram
from robust.models.response.enclosure import ROUNDING
from robust.models.response.grid import Scales
from robust.models.stability.loop import Loop
from robust.proofs.cells import Cells, cuts
from robust.proofs.linear.taylor import Feedback
from robust.proofs.linear.taylor_flow import Gains, phases_of
from robust.proofs.plain_form import NoProof, opened, plain_form

MAX_CELLS = 300_000
MAX_ROUNDS = 60
PIECES = 4  # of a cell that fails
FIRST_ARCS = 8  # of a quarter circle
FIRST_PER_DECADE = 8
CHUNK_ENTRIES = 500_000
RADII = 4.0 ** np.arange(-8, 24)  # tried for the last cell, in units of the fastest pole or delay
COUNT_TOLERANCE = 1e-3  # the count is exact but for rounding


class Hole(NamedTuple):
    """A disc about jω, where a part has a pole on the axis and no other."""

    omega: float
    radius: float

    def arcs(self, low: np.ndarray, high: np.ndarray, groups: int) -> Cells:
        """Return discs that hold its edge between these angles."""
        radius = self.radius * (high - low) / 2 + ROUNDING * (self.omega + self.radius)
        return Cells.discs(self.edge((low + high) / 2), radius, groups)

    def edge(self, angles: np.ndarray) -> np.ndarray:
        """Return the points of its edge at these angles, clockwise from its lowest point."""
        return 1j * (self.omega - self.radius * np.exp(-1j * angles))


class _Contour:
    def __init__(self, loop: Loop, rate: float) -> None:
        ins, outs = loop.wiring.shape
        closed = Diagram(
            loop.parts, loop.wiring, np.zeros((ins, 0)), np.zeros((0, outs)), np.zeros((0, 0)), (), ()
        )
        plain = plain_form(closed, rate, takes_modes=True)
        phases = phases_of(plain.parts)
        self.gains, self.wiring, self.groups = Gains([plain.parts], phases), plain.A, len(phases)
        self.cells_left = MAX_CELLS

    def _feedback(self, cells: Cells) -> Feedback:
        return Feedback(self.gains(cells)[0][0], self.wiring)

    def _at(self, s: np.ndarray) -> np.ndarray:
        return self.gains(Cells.discs(s, 0.0, self.groups))[0][0].centre

    def turn(
        self,
        edges: np.ndarray,
        cells_of: Callable[[np.ndarray, np.ndarray], Cells],
        point: Callable[[np.ndarray], np.ndarray],
    ) -> float:
        """Return the change in the phase of det(I − P A) along a path, whose parameter rises through `edges`."""
        low, high, total = edges[:-1], edges[1:], 0.0
        for _ in range(MAX_ROUNDS):
            self.cells_left -= len(low)
            if self.cells_left < 0 or not (low < high).all():
                break
            failed = []
            for chunk in np.array_split(
                np.arange(len(low)), 1 + len(low) * self.wiring.size // CHUNK_ENTRIES
            ):
                feedback = self._feedback(cells_of(low[chunk], high[chunk]))
                done = chunk[feedback.regular]
                if len(done):
                    start, end = np.split(self._at(point(np.append(low[done], high[done]))), 2)
                    total += float(np.sum(feedback.turn_to(end) - feedback.turn_to(start)))
                failed.append(chunk[~feedback.regular])
            open_ = np.concatenate(failed)
            if len(open_) == 0:
                return total
            edges = cuts(low[open_], high[open_], PIECES)
            low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        raise NoProof("the count of the nominal loop's unstable poles needs too many cells")

    def along_axis(self, low: float, high: float, slowest: float) -> float:
        def cells_of(low: np.ndarray, high: np.ndarray) -> Cells:
            return Cells.between(low, high, np.zeros((len(low), self.groups), bool))

        first = low or min(slowest, high) / PIECES
        edges = np.geomspace(first, high, 2 + int(FIRST_PER_DECADE * np.log10(high / first)))
        return self.turn(np.union1d([low, high], edges[1:-1]), cells_of, lambda omega: 1j * omega)

    def around(self, hole: Hole) -> float:
        """Return the change in the phase of det(I − P A) along a hole's left edge.

        About the origin, the upper half of the contour begins on the real axis.
        """
        angles = np.linspace(0, np.pi, 2 * FIRST_ARCS + 1)[0 if hole.omega else FIRST_ARCS :]
        return self.turn(angles, lambda low, high: hole.arcs(low, high, self.groups), hole.edge)

    def beyond(self, radii: np.ndarray) -> tuple[float, float]:
        """Return the least of these radii from which one cell holds the rest, and the turn from it to the real axis."""
        free = np.ones((len(radii), self.groups), bool)
        far = Cells.between(radii, np.full(len(radii), np.inf), free)
        far = far._replace(centre=0 * far.centre, step=(1 + ROUNDING) / radii + 0j)
        regular = self._feedback(far).regular
        if not regular.any():
            raise NoProof("the gain through the delays is not shown to fall below 1 at high frequency")
        k = slice(regular.argmax(), regular.argmax() + 1)
        last = self._feedback(Cells(*(field[k] for field in far[:-1])))  # type: ignore[arg-type]
        return float(radii[k][0]), -float(last.turn_to(self._at(1j * radii[k]))[0])


def enclosed_poles(loop: Loop, holes: Sequence[Hole], scales: Scales) -> int:
    """Return how many poles the loop has in the closed right half-plane and in the holes.

    The holes rise in frequency.
    """
    slowest, fastest, _ = scales
    poles = np.concatenate([part._poles for outer in loop.parts for part in opened(outer).parts])
    inside = poles.real > 0
    for hole in holes:
        inside |= np.abs(poles.real + 1j * (np.abs(poles.imag) - hole.omega)) < hole.radius
    with np.errstate(all="ignore"):
        contour = _Contour(loop, fastest)
        radii = fastest * RADII
        top, turn = contour.beyond(
            radii[radii > 2 * max((hole.omega + hole.radius for hole in holes), default=0)]
        )
        reached = 0.0
        for hole in holes:
            if hole.omega:
                turn += contour.along_axis(reached, hole.omega - hole.radius, slowest)
            turn += contour.around(hole)
            reached = hole.omega + hole.radius
        turn += contour.along_axis(reached, top, slowest)
    count = inside.sum() - turn / np.pi
    if not abs(count - np.round(count)) < COUNT_TOLERANCE or count < -COUNT_TOLERANCE:
        raise NoProof("rounding spoils the count of the nominal loop's unstable poles")
    return round(count)
