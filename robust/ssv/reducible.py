"""Block-triangular M: its μ is the largest of its irreducible parts', and the best D lies at infinity."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from robust.ssv.blocks import COL_START, ROW_START, Structure
from robust.ssv.scalings import TINY, UpperBounds

Parts = tuple[tuple[int, ...], ...]

COUPLING = 1e-10  # what the scaled coupling between parts may add to the bound, relative to it
MAX_LOG_SPAN = 900.0  # of D, which must stay within floating point
CONVERGED = 1e-6  # the most that coupling adds to a converged squared bound, relative to it


class _Indices(NamedTuple):
    """Where one part sits in M and in a packed scaling."""

    rows: np.ndarray
    cols: np.ndarray
    packed: np.ndarray


@lru_cache(maxsize=1024)
def _parts_of(pattern: bytes, m: int) -> Parts:
    """Return the strongly connected sets of blocks, ordered so that M is block lower triangular."""
    reach = np.frombuffer(pattern, bool).reshape(m, m) | np.eye(m, dtype=bool)
    for via in range(m):
        reach |= reach[:, via, None] & reach[via]
    parts = {tuple(np.flatnonzero(row).tolist()) for row in reach & reach.T}
    return tuple(sorted(parts, key=lambda part: (reach[part[0]].sum(), part)))


def _block_pattern(nonzero: np.ndarray, structure: Structure) -> np.ndarray:
    """Return which blocks feed which, from the nonzero entries of a matrix or of a stack."""
    by_rows = np.logical_or.reduceat(nonzero, structure.table[:, ROW_START], axis=-2)
    return np.logical_or.reduceat(by_rows, structure.table[:, COL_START], axis=-1)


@lru_cache(maxsize=1024)
def _parts_of_entries(nonzero: bytes, structure: Structure) -> Parts:
    pattern = _block_pattern(np.frombuffer(nonzero, bool).reshape(structure.shape), structure)
    return _parts_of(pattern.tobytes(), len(structure))


def is_irreducible(M: np.ndarray, structure: Structure) -> bool:
    """Return whether the entries that are never zero in the stack show all its matrices to be irreducible."""
    if len(structure) == 1 or np.count_nonzero(M) == M.size:
        return True
    return len(_parts_of_entries(M.all(axis=0).tobytes(), structure)) == 1


def group_by_parts(M: np.ndarray, structure: Structure) -> Iterator[tuple[np.ndarray, Parts]]:
    """Yield the indices of the matrices that split alike, and how they split."""
    m, nonzero = len(structure), M != 0
    # Along a sweep the zeros rarely move, so only look at the matrices where they do.
    moved = (nonzero[1:] != nonzero[:-1]).any(axis=(1, 2))
    starts = [0, *(np.flatnonzero(moved) + 1).tolist()]
    patterns = _block_pattern(nonzero[starts], structure)
    groups: dict[Parts, list[np.ndarray]] = {}
    for pattern, start, stop in zip(patterns, starts, [*starts[1:], len(M)], strict=True):
        groups.setdefault(_parts_of(pattern.tobytes(), m), []).append(np.arange(start, stop))
    for parts, runs in groups.items():
        yield np.concatenate(runs), parts


@lru_cache(maxsize=1024)
def _indices(structure: Structure, part: tuple[int, ...]) -> _Indices:
    places = [structure.places[b] for b in part]
    return _Indices(
        rows=np.r_[tuple(place.rows for place in places)],
        cols=np.r_[tuple(place.cols for place in places)],
        packed=np.r_[tuple(place.packed for place in places)],
    )


def bound_by_parts(
    M: np.ndarray,
    structure: Structure,
    parts: Parts,
    solve: Callable[[np.ndarray, Structure], UpperBounds],
    dual: bool,
) -> UpperBounds:
    """Return bounds from solving each part with `solve`, with scalings spread until the coupling is negligible."""
    bounds = UpperBounds.blank(structure, len(M), dual)
    indices = [_indices(structure, part) for part in parts]
    for part, (rows, cols, packed) in zip(parts, indices, strict=True):
        piece = solve(M[:, rows[:, None], cols], structure.subset(part))
        bounds.d[:, packed] = piece.d / np.abs(piece.d).max(axis=1, keepdims=True)
        bounds.g[:, packed] = piece.g
        bounds.converged[:] &= piece.converged
        if dual:
            leads = np.flatnonzero(piece.value > bounds.value)
            bounds.dual[leads] = 0
            bounds.dual[leads[:, None, None], cols[:, None], cols] = piece.dual[leads]
        np.maximum(bounds.value, piece.value, out=bounds.value)
    _spread_parts(M, bounds, indices)
    return bounds


def _spread_parts(M: np.ndarray, bounds: UpperBounds, parts: list[_Indices]) -> None:
    """Scale each part's D so that the coupling all but vanishes, and add what is left to the bound."""
    # sizes[:, i, j] bounds the norm of the scaled M from part j into part i.
    row_part = np.zeros((len(parts), M.shape[1]))
    col_part = np.zeros((M.shape[2], len(parts)))
    for i, part in enumerate(parts):
        row_part[i, part.rows] = 1
        col_part[part.cols, i] = 1
    sizes = row_part @ np.abs(bounds.scale(M)) @ col_part
    coupling = np.tril(sizes, -1)
    unit = np.where(bounds.value > 0, bounds.value, COUPLING * sizes.max(axis=(1, 2)) + TINY)
    # A coupling of norm e adds at most e·(2‖A‖ + 2‖G‖ + e) to the squared bound.
    lever = 2 * (np.einsum("kii->k", sizes) + np.abs(bounds.g).sum(axis=1)) / unit
    allowed = COUPLING / (1 + lever) / len(parts) ** 2
    with np.errstate(divide="ignore"):
        log_coupling = np.log(coupling) - np.log(unit)[:, None, None]
    level = np.zeros((len(M), len(parts)))
    for i in range(1, len(parts)):
        needed = level[:, :i] + np.log(allowed)[:, None] - log_coupling[:, i, :i]
        level[:, i] = np.minimum(needed.min(axis=1), 0)
    level *= MAX_LOG_SPAN / np.maximum(-level.min(axis=1, keepdims=True), MAX_LOG_SPAN)
    left = np.exp(log_coupling + level[:, :, None] - level[:, None, :]).sum(axis=(1, 2))
    added = left * (lever + left)
    bounds.value[:] = unit * np.sqrt((bounds.value / unit) ** 2 + added)
    bounds.converged[:] &= added < CONVERGED
    level -= level.min(axis=1, keepdims=True) / 2
    for i, part in enumerate(parts):
        bounds.d[:, part.packed] *= np.exp(level[:, i, None])
