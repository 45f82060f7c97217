"""Block-triangular M: its μ is the largest of its irreducible parts', and the best D lies at infinity."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from robust.ssv.blocks import Structure
from robust.ssv.scalings import UpperBounds

Parts = tuple[tuple[int, ...], ...]

COUPLING = 1e-10  # what the scaled coupling between parts may add to the bound, relative to it
MAX_LOG_SPAN = 900.0  # of D, which must stay within floating point


@lru_cache(maxsize=1024)
def _parts_of(pattern: bytes, m: int) -> Parts:
    """Strongly connected sets of blocks, ordered so that M is block lower triangular."""
    reach = np.frombuffer(pattern, bool).reshape(m, m) | np.eye(m, dtype=bool)
    for via in range(m):
        reach |= reach[:, via, None] & reach[via]
    parts = {tuple(np.flatnonzero(row).tolist()) for row in reach & reach.T}
    return tuple(sorted(parts, key=lambda part: (reach[part[0]].sum(), part)))


def group_by_parts(M: np.ndarray, structure: Structure) -> Iterator[tuple[np.ndarray, Parts]]:
    """Yield the indices of the matrices that split alike, and how they split."""
    m, table = len(structure), structure.table
    nonzero = M != 0
    always = np.logical_or.reduceat(
        np.logical_or.reduceat(nonzero.all(axis=0), table[:, 1], 0), table[:, 3], 1
    )
    if len(parts := _parts_of(always.tobytes(), m)) == 1:
        yield np.arange(len(M)), parts
        return
    # Along a sweep the zeros rarely move, so only look at the matrices where they do.
    starts = [0, *(np.flatnonzero((nonzero[1:] != nonzero[:-1]).any(axis=(1, 2))) + 1).tolist()]
    patterns = np.logical_or.reduceat(np.logical_or.reduceat(nonzero[starts], table[:, 1], 1), table[:, 3], 2)
    groups: dict[Parts, list[np.ndarray]] = {}
    for pattern, start, stop in zip(patterns, starts, [*starts[1:], len(M)], strict=True):
        groups.setdefault(_parts_of(pattern.tobytes(), m), []).append(np.arange(start, stop))
    for parts, runs in groups.items():
        yield np.concatenate(runs), parts


@lru_cache(maxsize=1024)
def _indices(structure: Structure, part: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    places = [structure.places[b] for b in part]
    rows, cols, packed = (np.r_[tuple(place[axis] for place in places)] for axis in (1, 2, 3))
    return rows, cols, packed


def bound_by_parts(
    M: np.ndarray,
    structure: Structure,
    parts: Parts,
    solve: Callable[[np.ndarray, Structure], UpperBounds],
    dual: bool,
) -> UpperBounds:
    """Bound each part with `solve`, then spread the parts' scalings until their coupling is negligible."""
    bounds = UpperBounds.blank(structure, len(M), dual)
    indices = [_indices(structure, part) for part in parts]
    for part, (rows, cols, packed) in zip(parts, indices, strict=True):
        piece = solve(M[:, rows[:, None], cols], structure.subset(part))
        bounds.d[:, packed], bounds.g[:, packed] = (
            piece.d / np.abs(piece.d).max(axis=1, keepdims=True),
            piece.g,
        )
        bounds.converged[:] &= piece.converged
        if dual:
            leads = np.flatnonzero(piece.value > bounds.value)
            bounds.dual[leads] = 0
            bounds.dual[leads[:, None, None], cols[:, None], cols] = piece.dual[leads]
        np.maximum(bounds.value, piece.value, out=bounds.value)

    # sizes[:, i, j] bounds the norm of the scaled M from part j into part i.
    row_part, col_part = np.zeros((len(parts), M.shape[1])), np.zeros((M.shape[2], len(parts)))
    for i, (rows, cols, _) in enumerate(indices):
        row_part[i, rows] = col_part[cols, i] = 1
    sizes = row_part @ np.abs(bounds.scale(M)) @ col_part
    coupling = np.tril(sizes, -1)
    unit = np.where(bounds.value > 0, bounds.value, COUPLING * sizes.max(axis=(1, 2)) + 1e-300)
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
    bounds.value[:] = unit * np.sqrt((bounds.value / unit) ** 2 + left * (lever + left))
    bounds.converged[:] &= left * (lever + left) < 1e-6
    level -= level.min(axis=1, keepdims=True) / 2
    for i, (_, _, packed) in enumerate(indices):
        bounds.d[:, packed] *= np.exp(level[:, i, None])
    return bounds
