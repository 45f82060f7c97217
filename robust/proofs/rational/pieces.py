"""Cut the frequency axis into pieces on which a rational response is nearly a polynomial, and say how nearly.

Let B be the all-pass with the response's poles. An entry m obeys |m(s)| ≤ sup|m| · max(1, |B(s)|) off the axis,
by the maximum principle, and |m'| ≤ sup|m| · |B'| on it (Borwein and Erdélyi's form of Bernstein's inequality).
The second bounds sup|m| from samples, and the first then bounds m on a disc about each piece. A function that is
at most F on an ellipse of parameter ρ is within 4F·ρ⁻ⁿ/(ρ − 1) of its interpolant of degree n at Chebyshev points
(Trefethen, Approximation Theory and Approximation Practice, theorem 8.2).
"""

import math
from typing import NamedTuple

import numpy as np

DEGREE = 10
NODES = (1 - np.cos(np.pi * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1))) / 2
LEBESGUE = 2 / np.pi * np.log(DEGREE + 1) + 1  # by how much errors at the nodes can grow between them
# A polynomial lies in the convex hull of its Bernstein coefficients.
TO_BERNSTEIN = np.linalg.inv(
    [[math.comb(DEGREE, k) * t**k * (1 - t) ** (DEGREE - k) for k in range(DEGREE + 1)] for t in NODES]
)

LEAST_REACH, MOST_REACH = 6.0, 1e3  # a disc's radius, in half-widths of its piece
# B turns by under 0.5 rad from a piece's centre to its end, so sup|m| ≤ 2 · max at the centres.
SUP_FACTOR = 2.0
POLE_FACTOR = 2.0  # on the bound in a disc, for poles that are known only to a hundredth of their damping
SPLIT = 4
MAX_SPLITS = 200
CHUNK_ENTRIES = 1_000_000


class Pieces(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    @property
    def centres(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def nodes(self) -> np.ndarray:
        return self.low[:, None] + (self.high - self.low)[:, None] * NODES

    def chosen(self, which: np.ndarray | slice) -> "Pieces":
        return Pieces(self.low[which], self.high[which])

    def split(self) -> "Pieces":
        edges = np.linspace(self.low, self.high, SPLIT + 1, axis=1)
        return Pieces(edges[:, :-1].ravel(), edges[:, 1:].ravel())


class Remainder(NamedTuple):
    """The error of interpolation on each piece.

    A function that is at most F on the disc is within F · `share` of its interpolant.
    """

    radius: np.ndarray
    growth: np.ndarray  # of an entry on the disc, over its supremum on the axis
    share: np.ndarray


class Axis:
    """The positive imaginary axis of s, or of 1/s, among these poles."""

    def __init__(self, poles: np.ndarray) -> None:
        self.poles, self._damping = poles, np.abs(poles.real)

    def _distances(self, centres: np.ndarray) -> np.ndarray:
        return np.abs(1j * centres[:, None] - self.poles)

    def _radius(self, centres: np.ndarray) -> np.ndarray:
        """Return the radius of a disc that keeps away from every pole, and on which B stays moderate."""
        radii = []
        for chunk in np.array_split(centres, 1 + len(centres) * len(self.poles) // CHUNK_ENTRIES):
            distances = self._distances(chunk)
            turn_rate = np.sum(2 * self._damping / distances / distances, axis=1)
            radii.append(np.minimum(distances.min(axis=1) / 2, 2 / turn_rate))
        return np.concatenate(radii)

    def cut(self, edges: np.ndarray) -> Pieces | None:
        """Return the stretches between `edges`, halved until each is narrow enough, or None if floats run out."""
        for _ in range(MAX_SPLITS):
            pieces = Pieces(edges[:-1], edges[1:])
            wide = pieces.chosen(LEAST_REACH * np.diff(edges) / 2 > self._radius(pieces.centres))
            if len(wide.low) == 0:
                return pieces
            middles = np.where(wide.low > 0, np.sqrt(wide.low) * np.sqrt(wide.high), wide.high / 16)
            if not ((wide.low < middles) & (middles < wide.high)).all():
                break
            edges = np.union1d(edges, middles)
        return None

    def remainder(self, pieces: Pieces) -> Remainder:
        half_width = (pieces.high - pieces.low) / 2
        radius = np.minimum(self._radius(pieces.centres), MOST_REACH * half_width)
        gaps = self._distances(pieces.centres) - radius[:, None]
        # |B|² is the product of 1 + 4·|Re p|·|Re s| / |s − p|².
        growth = np.exp(np.log1p(4 * self._damping / gaps * radius[:, None] / gaps).sum(axis=1) / 2)
        reach = radius / half_width
        rho = reach + np.sqrt(np.maximum(reach**2 - 1, 0))
        return Remainder(
            radius, POLE_FACTOR * growth, np.where(rho > 1, 4 * rho**-DEGREE / (rho - 1), np.inf)
        )
