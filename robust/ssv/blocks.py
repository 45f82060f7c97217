"""Uncertainty blocks, and where each one sits in M and in Δ."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from robust._support.errors import RobustError, check_count

FULL, COMPLEX, REAL = 0, 1, 2

# Columns of `Structure.table`.
KIND, ROW_START, ROW_STOP, COL_START, COL_STOP, PACKED_START = range(6)


@dataclass(frozen=True)
class Full:
    """A block of Δ that may be any complex matrix: unmodelled dynamics that couple channels, or the performance.

    Parameters
    ----------
    rows : int
        The block's rows, which feed as many inputs of M.
    cols : int, optional
        Its columns. By default it is square.

    Raises
    ------
    RobustError
        If a size is not a whole number of at least 1.

    Examples
    --------
    >>> import robust
    >>> robust.Full(2)
    Full(rows=2, cols=2)
    """

    rows: int
    cols: int

    def __init__(self, rows: int, cols: int | None = None) -> None:
        object.__setattr__(self, "rows", check_count("A block's size", rows))
        object.__setattr__(self, "cols", check_count("A block's size", rows if cols is None else cols))


@dataclass(frozen=True)
class _Scalar:
    n: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", check_count("A block's size", self.n))

    @property
    def rows(self) -> int:
        return self.n

    @property
    def cols(self) -> int:
        return self.n


@dataclass(frozen=True)
class ComplexScalar(_Scalar):
    """A block δ·I of Δ for one complex number δ: the same unknown gain and phase in several places.

    Parameters
    ----------
    n : int
        How often δ is repeated.

    Attributes
    ----------
    rows, cols : int
        Both are `n`.

    Raises
    ------
    RobustError
        If a size is not a whole number of at least 1.

    Examples
    --------
    >>> import robust
    >>> round(robust.mu([[0, 1], [-1, 0]], [robust.ComplexScalar(2)]).upper, 2)
    1.0
    """


@dataclass(frozen=True)
class RealScalar(_Scalar):
    """A block δ·I of Δ for one real number δ: an uncertain parameter.

    Parameters
    ----------
    n : int
        How often δ is repeated.

    Attributes
    ----------
    rows, cols : int
        Both are `n`.

    Raises
    ------
    RobustError
        If a size is not a whole number of at least 1.

    Examples
    --------
    >>> import robust
    >>> round(robust.mu([[0, 1], [-1, 0]], [robust.RealScalar(2)]).upper, 2)
    0.0
    """


@dataclass(frozen=True)
class RecurringReal(RealScalar):
    """A real number with too many copies for full scalings. Its D and G are diagonal, which is valid but loose."""

    is_cut: bool = False  # whether a peak's proof cuts its range, and so needs no scalings for it at all


Block = Full | ComplexScalar | RealScalar


def _kind_of(block: Block) -> int:
    if isinstance(block, RealScalar):
        return REAL
    if isinstance(block, Full) or block.n == 1:  # one complex number is a full 1×1 block
        return FULL
    return COMPLEX


class Place(NamedTuple):
    """One block's position. `rows` and `cols` index M, so the block itself is Δ[cols, rows]."""

    kind: int
    rows: slice
    cols: slice
    packed: slice  # its entries in a packed scaling: one for a full block, n² for a scalar block


@dataclass(frozen=True)
class Structure:
    """A list of blocks with the index tables that the solvers need. Get one from `structure_of`."""

    blocks: tuple[Block, ...]

    def __len__(self) -> int:
        return len(self.blocks)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """The hash of the blocks, by which every call of a solver looks up its tables."""
        return hash(self.blocks)

    def __iter__(self) -> Iterator[Place]:
        return iter(self.places)

    @cached_property
    def places(self) -> tuple[Place, ...]:
        places = []
        row = col = start = 0
        for block in self.blocks:
            kind = _kind_of(block)
            size = 1 if kind == FULL else block.rows**2
            rows = slice(row, row + block.cols)
            cols = slice(col, col + block.rows)
            places.append(Place(kind, rows, cols, slice(start, start + size)))
            row, col, start = rows.stop, cols.stop, start + size
        return tuple(places)

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The shape that M must have."""
        return self.places[-1].rows.stop, self.places[-1].cols.stop

    @cached_property
    def packed_size(self) -> int:
        return self.places[-1].packed.stop

    @cached_property
    def has_real(self) -> bool:
        return any(place.kind == REAL for place in self)

    @cached_property
    def all_full(self) -> bool:
        return all(place.kind == FULL for place in self)

    @cached_property
    def table(self) -> np.ndarray:
        """A row per block: kind, first and end row of M, first and end column, packed offset."""
        return np.array(
            [(p.kind, p.rows.start, p.rows.stop, p.cols.start, p.cols.stop, p.packed.start) for p in self],
            dtype=np.int64,
        )

    @cached_property
    def row_block(self) -> np.ndarray:
        """For each row of M, the number of its block."""
        return np.repeat(np.arange(len(self)), self.table[:, ROW_STOP] - self.table[:, ROW_START])

    @cached_property
    def col_block(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), self.table[:, COL_STOP] - self.table[:, COL_START])

    @cached_property
    def cut(self) -> tuple[int, ...]:
        """The blocks whose ranges are cut."""
        return tuple(k for k, x in enumerate(self.blocks) if isinstance(x, RecurringReal) and x.is_cut)

    @cached_property
    def by_copies(self) -> tuple["Structure", np.ndarray] | None:
        """The structure with a block for each copy of a `RecurringReal`, or None if it has no such block.

        With it come the places of its packed scalings among this structure's own.
        """
        if not any(isinstance(block, RecurringReal) for block in self.blocks):
            return None
        blocks, packed = list[Block](), list[int]()
        for block, place in zip(self.blocks, self, strict=True):
            is_split = isinstance(block, RecurringReal)
            blocks += [RealScalar()] * block.rows if is_split else [block]
            packed += range(place.packed.start, place.packed.stop, block.rows + 1 if is_split else 1)
        return _interned(tuple(blocks)), np.array(packed)

    @cached_property
    def with_diagonal_scalings(self) -> "Structure":
        """The same blocks, with each repeated real one as a `RecurringReal`."""
        return _interned(
            tuple(RecurringReal(x.n) if isinstance(x, RealScalar) and x.n > 1 else x for x in self.blocks)
        )

    @cached_property
    def public_blocks(self) -> tuple[Block, ...]:
        return tuple(RealScalar(x.n) if isinstance(x, RecurringReal) else x for x in self.blocks)

    def subset(self, indices: Iterable[int]) -> "Structure":
        return _interned(tuple(self.blocks[i] for i in indices))

    def check_fits(self, shape: tuple[int, ...], name: str = "M") -> None:
        if tuple(shape) != self.shape:
            rows, cols = self.shape
            raise RobustError(
                f"The blocks do not fit {name}: they make Δ {cols}×{rows}, so {name} must be {rows}×{cols}, "
                f"but it is {shape[0]}×{shape[1]}."
            )


@lru_cache(maxsize=512)
def _interned(blocks: tuple[Block, ...]) -> Structure:
    return Structure(blocks)


_NOTATION = (
    "Use Full(rows, cols), ComplexScalar(n) or RealScalar(n), or MATLAB's pairs [r, c], [n, 0] and [-n, 0]."
)


@lru_cache(maxsize=512)  # making the blocks anew takes a fifth of a call on a small matrix
def _block_of_pair(r: int, c: int) -> Block | None:
    if r > 0 and c >= 0:
        return Full(r, c) if c else ComplexScalar(r)
    if (r < 0 and c == 0) or (r, c) == (-1, 1):
        return RealScalar(-r)
    return None


def _as_block(entry: Any) -> Block:
    if isinstance(entry, Block):
        return entry
    try:
        first, second = entry
        r, c = int(first), int(second)
        whole = r == first and c == second
    except (TypeError, ValueError, OverflowError):
        whole = False
    if whole and (block := _block_of_pair(r, c)) is not None:
        return block
    raise RobustError(f"{entry!r} is not a block. `blocks` is a list of blocks. {_NOTATION}")


def structure_of(blocks: Any) -> Structure:
    """Return the structure of a user's block list, in either notation."""
    if isinstance(blocks, Structure):
        return blocks
    try:
        entries = blocks.tolist() if isinstance(blocks, np.ndarray) and blocks.ndim else list(blocks)
    except TypeError:
        entries = []
    if not entries:
        raise RobustError(f"`blocks` must be a list of at least one block, not {blocks!r}. {_NOTATION}")
    return _interned(tuple(map(_as_block, entries)))
