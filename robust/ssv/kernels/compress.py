"""Shrink a full block's rows to their rank by a unitary change of basis, which leaves μ as it is."""

import math

from robust.compiled.jit import entry
from robust.compiled.linalg import Array, abs2, matrix, normalize, reals, vector

NEGLIGIBLE = 1e-27  # squared size of what is left of a column, relative to the column
MIN_ENTRY, MAX_ENTRY = 1e-100, 1e100  # sizes whose squares are safely within floating point


@entry
def can_be_squared(parts: Array) -> bool:
    """Return whether these numbers are 0 or in range. One whose square underflowed would be dropped uncounted."""
    outside = 0
    for k in range(len(parts)):
        size = abs(parts[k])
        outside += (size > MAX_ENTRY) | ((size < MIN_ENTRY) & (size > 0.0))
    return outside == 0


@entry
def compress_rows(
    M: Array, first: int, count: int, limit: int, basis: Array, rows: Array, dropped: Array
) -> int:
    """Write M[k, first : first + count] as basis[k].T @ rows[k] plus a rest, by pivoted Gram-Schmidt.

    dropped[k, j] is the norm of the rest in column j. Returns the largest rank met, or `limit + 1` as soon
    as one exceeds `limit`.
    """
    width = M.shape[2]
    R, u = matrix(width, count), vector(count)
    sizes, rests = reals(width), reals(width)  # squared: of each column, and of what is left of it
    largest = 0
    for k in range(len(M)):
        for j in range(width):
            size = 0.0
            for i in range(count):
                R[j, i] = M[k, first + i, j]
                size += abs2(R[j, i])
            sizes[j] = rests[j] = size
        for rank in range(limit + 1):
            pivot, most = -1, NEGLIGIBLE
            for j in range(width):
                if rests[j] > most * sizes[j]:
                    pivot, most = j, rests[j] / sizes[j]
            if pivot < 0:
                largest = max(largest, rank)
                break
            if rank == limit:
                return limit + 1
            for i in range(count):
                u[i] = R[pivot, i]
            # Cancellation has cost the rest of this column its orthogonality to the basis so far.
            for r in range(rank):
                along = 0j
                for i in range(count):
                    along += basis[k, r, i].conjugate() * u[i]
                for i in range(count):
                    u[i] -= along * basis[k, r, i]
            normalize(u)
            for i in range(count):
                basis[k, rank, i] = u[i]
            for j in range(width):
                along, rest = 0j, 0.0
                for i in range(count):
                    along += u[i].conjugate() * R[j, i]
                for i in range(count):
                    R[j, i] -= along * u[i]
                    rest += abs2(R[j, i])
                rows[k, rank, j], rests[j] = along, rest
        for j in range(width):
            dropped[k, j] = math.sqrt(rests[j])
    return largest
