"""Boxes in the frequency, the delays' free phases and the real parameters, and how they are cut."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robust.models.response.enclosure import ROUNDING
from robust.proofs.cells import Cells, cuts

FREQUENCY = 0  # the first side of a box


class Regions(NamedTuple):
    """Boxes in the frequency, the phases and the real parameters, one in each row.

    After the frequency come the groups' phases, in turns, and then any real δ.

    A group that is not `free` has its true phase, and its side runs over a whole turn.
    """

    low: np.ndarray
    high: np.ndarray
    free: np.ndarray

    @classmethod
    def along_axis(cls, edges: np.ndarray, free_from: np.ndarray, reals: np.ndarray) -> "Regions":
        """Return regions between these frequencies, with every phase, and each real δ within ± its `reals`."""
        lows, highs = np.append(np.zeros(len(free_from)), -reals), np.append(np.ones(len(free_from)), reals)
        low, high = (
            np.column_stack([ends, np.tile(others, (len(ends), 1))])
            for ends, others in ((edges[:-1], lows), (edges[1:], highs))
        )
        return cls(low, high, edges[:-1, None] >= free_from)

    @classmethod
    def joined(cls, several: Sequence["Regions"]) -> "Regions":
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    @property
    def size(self) -> int:
        return len(self.low)

    @property
    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        return self.low[:, FREQUENCY], self.high[:, FREQUENCY]

    @property
    def phases(self) -> slice:
        return slice(1, 1 + self.free.shape[1])

    @property
    def reals(self) -> slice:
        return slice(self.phases.stop, None)

    @property
    def cells(self) -> Cells:
        low, high = self.low[:, self.phases], self.high[:, self.phases]
        cells = Cells.between(*self.frequencies, self.free)
        return cells._replace(phase=np.pi * (low + high), width=np.pi * (high - low) + ROUNDING)

    def chosen(self, which: np.ndarray | slice) -> "Regions":
        return Regions(self.low[which], self.high[which], self.free[which])

    def within(self, reals: np.ndarray) -> "Regions":
        """Return the regions, cut down to real δ of these sizes."""
        low, high = self.low.copy(), self.high.copy()
        low[:, self.reals] = np.maximum(low[:, self.reals], -reals)
        high[:, self.reals] = np.minimum(high[:, self.reals], reals)
        return Regions(low, high, self.free).chosen(np.flatnonzero((low < high)[:, self.reals].all(axis=1)))

    def split(self, sides: np.ndarray, pieces: int) -> "Regions":
        rows = np.arange(self.size)
        first, last = self.low[rows, sides], self.high[rows, sides]
        edges = cuts(first, last, pieces)
        even = sides != FREQUENCY
        edges[even] = np.linspace(first[even], last[even], pieces + 1, axis=1)
        low, high, free = self.chosen(np.repeat(rows, pieces))
        at = np.arange(len(low)), np.repeat(sides, pieces)
        low[at], high[at] = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        return Regions(low, high, free)
