"""Each real δ covered by one disc, which turns a mixed problem into a quick complex one.

Any disc through ±1 holds the real δ between. With G diagonal and W = (I + G²)^¼, μ(M) < 1 if the complex μ of
W⁻¹ (M − jG) W⁻¹ is (Young, Newlin and Doyle, 1992). Here each G is the best for its own entry of M's diagonal. That
settles most matrices that are not near the level, with scalings that are far from extreme.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from robust.ssv.blocks import FULL, REAL, Block, Full, Structure, structure_of
from robust.ssv.scalings import UpperBounds

LARGEST_GAIN = 1e4  # beyond what a dead time with every phase needs


class _Layout(NamedTuple):
    by_copies: Structure  # all full
    packed: np.ndarray  # where each of its scalings lies among the structure's own
    blocks: np.ndarray  # those of its blocks that are real
    rows: np.ndarray  # and their places in M
    cols: np.ndarray


@lru_cache(maxsize=512)
def _layout(structure: Structure) -> _Layout:
    blocks, packed, is_real = list[Block](), list[int](), list[bool]()
    for block, place in zip(structure.blocks, structure, strict=True):
        copies = [Full(block.rows, block.cols)] if place.kind == FULL else [Full(1)] * block.rows
        packed += range(place.packed.start, place.packed.stop, len(copies) + 1)
        blocks, is_real = blocks + copies, is_real + [place.kind == REAL] * len(copies)
    split = structure_of(blocks)
    rows, cols = (np.flatnonzero(np.array(is_real)[owners]) for owners in (split.row_block, split.col_block))
    return _Layout(split, np.array(packed), np.flatnonzero(is_real), rows, cols)


class Discs:
    """The complex problem for a stack of matrices whose μ is to be shown below 1."""

    def __init__(self, M: np.ndarray, structure: Structure) -> None:
        self._structure, self._layout = structure, _layout(structure)
        self.structure, _, _, rows, cols = self._layout
        own = M[:, rows, cols]
        angles = np.arctan2(2 * own.imag, 1 - np.abs(own) ** 2) / 2
        self._gains = np.clip(np.tan(angles), -LARGEST_GAIN, LARGEST_GAIN)
        self._weights = (1 + self._gains**2) ** -0.25
        left, right = np.ones(M.shape[:2]), np.ones((len(M), M.shape[2]))
        left[:, rows], right[:, cols] = self._weights, self._weights
        self.factors = left[:, :, None] * right[:, None]
        self.M = M * self.factors
        self.M[:, rows, cols] -= 1j * self._gains * self._weights**2

    def scalings_from(self, bounds: UpperBounds) -> UpperBounds:
        """Return the complex problem's scalings as the mixed one's. They prove μ < 1 wherever its value is under 1."""
        (_, packed, blocks, _, _), d = self._layout, bounds.d.copy()
        found = UpperBounds.blank(self._structure, len(d), bounds.dual.size > 0)
        d[:, blocks] *= self._weights
        found.d[:, packed], found.g[:, packed[blocks]] = d, self._gains
        found.value[:], found.dual[:] = bounds.value, bounds.dual
        return found
