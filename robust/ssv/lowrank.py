"""Large full blocks whose rows or columns in M have low rank, as many sensors in one block do.

Such a block is solved at the size of its rank. What the compression drops is added back to the bound.
"""

from dataclasses import dataclass, replace

import numpy as np

from robust.ssv.blocks import Full, Structure, structure_of
from robust.ssv.scalings import UpperBounds

WORTH_TRYING = 4  # rows or columns of a block
MANY = 300  # matrices, from which it pays to try one alone first


@dataclass(frozen=True, eq=False)
class _Side:
    """M with its rows compressed, block by block."""

    M: np.ndarray
    ranks: list[int]
    bases: dict[int, np.ndarray]
    dropped: dict[int, np.ndarray]


def _compress_rows(M: np.ndarray, spans: list[slice]) -> _Side:
    from robust.ssv.kernels.compress import compress_rows

    pieces = [M[:, span] for span in spans]
    bases, dropped = {}, {}
    for b, span in enumerate(spans):
        count = span.stop - span.start
        if count < WORTH_TRYING:
            continue
        limit = count // 2
        basis = np.zeros((len(M), limit, count), complex)
        rows = np.zeros((len(M), limit, M.shape[2]), complex)
        rest = np.zeros((len(M), M.shape[2]))
        rank = max(compress_rows(M, span.start, count, limit, basis, rows, rest), 1)
        if rank <= limit:
            pieces[b] = rows[:, :rank]
            bases[b] = basis[:, :rank]
            dropped[b] = rest
    compressed = np.concatenate(pieces, axis=1) if bases else M
    ranks = [piece.shape[1] for piece in pieces]
    return _Side(compressed, ranks, bases, dropped)


@dataclass(frozen=True, eq=False)
class Compressed:
    M: np.ndarray
    structure: Structure
    _original: Structure
    _rows: _Side
    _cols: _Side

    def restore(self, small: UpperBounds) -> tuple[UpperBounds, np.ndarray]:
        """Return bounds for the original matrices, and how much of each is owed to what was dropped."""
        d = small.d.real
        error = np.zeros(len(d))
        for b, rest in self._rows.dropped.items():
            error += d[:, b] * (rest / d[:, self._original.col_block]).sum(axis=1)
        row_block = np.repeat(np.arange(d.shape[1]), self._rows.ranks)
        for b, rest in self._cols.dropped.items():
            error += (rest * d[:, row_block]).sum(axis=1) / d[:, b]
        dual = small.dual
        if dual.size:
            V = np.zeros((len(d), self._original.shape[1], self.structure.shape[1]), complex)
            for b, (wide, narrow) in enumerate(zip(self._original, self.structure, strict=True)):
                basis = self._cols.bases.get(b, np.eye(self._cols.ranks[b]))
                V[:, wide.cols, narrow.cols] = basis.conj().swapaxes(-1, -2)
            dual = V @ dual @ V.conj().swapaxes(1, 2)
        return replace(small, structure=self._original, value=small.value + error, dual=dual), error


def compress(M: np.ndarray, structure: Structure) -> Compressed | None:
    """Return M with its large full blocks compressed to their rank, or None if nothing can be gained."""
    from robust.ssv.kernels.compress import can_be_squared

    if not structure.all_full or len(structure) == 1 or len(M) == 0:
        return None
    if all(max(block.rows, block.cols) < WORTH_TRYING for block in structure.blocks):
        return None
    if len(M) > MANY and compress(M[:1], structure) is None:  # one matrix of full rank settles it
        return None
    if not can_be_squared(M.view(float).ravel()):
        return None
    rows = _compress_rows(M, [place.rows for place in structure])
    cols = _compress_rows(np.ascontiguousarray(rows.M.swapaxes(1, 2)), [place.cols for place in structure])
    if not rows.bases and not cols.bases:
        return None
    small = structure_of([Full(c, r) for r, c in zip(rows.ranks, cols.ranks, strict=True)])
    return Compressed(np.ascontiguousarray(cols.M.swapaxes(1, 2)), small, structure, rows, cols)
