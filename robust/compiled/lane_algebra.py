"""Linear algebra on several small matrices at once, one in each lane. No lane's result depends on the others."""

import numpy as np

from robust.compiled.jit import allocating, inner
from robust.compiled.lanes import WIDTH, Lanes, as_lanes, choose, conjugate, dot, extent, in_lane, real, root
from robust.compiled.linalg import Array

SMALLEST, LARGEST = 1e-140, 1e140  # sizes whose squares keep all their digits


@allocating
def _aligned_zeros(count: int) -> Array:
    """Return so many floats from an address at which no vector straddles two cache lines."""
    room = np.zeros(count + WIDTH, np.float64)
    first = (WIDTH - np.int64(room.ctypes.data) // room.itemsize % WIDTH) % WIDTH
    return room[first : first + count]


@allocating
def complex_lanes(rows: int, cols: int) -> Array:
    return as_lanes(_aligned_zeros(2 * rows * cols * WIDTH).view(np.complex128).reshape(rows, cols, WIDTH))


@allocating
def real_lanes(rows: int, cols: int) -> Array:
    return as_lanes(_aligned_zeros(rows * cols * WIDTH).reshape(rows, cols, WIDTH))


@inner
def any_positive(x: Lanes) -> bool:
    found = False
    for lane in range(WIDTH):
        found |= in_lane(x, lane) > 0.0
    return found


@inner
def _is_zero(z: Lanes) -> bool:
    """Return whether z is 0 in all lanes. NaN is not."""
    found = True
    for lane in range(WIDTH):
        found &= in_lane(z, lane) == 0.0
    return found


@inner
def size_of(z: Lanes) -> Lanes:
    """Return |z|, or up to √2 times that where its square would leave the floats."""
    rough = extent(z)
    return choose(rough, LARGEST, rough, choose(rough, SMALLEST, root(dot(z, z)), rough))


@inner
def add_product(A: Array, B: Array, sign: float, out: Array) -> None:
    """Add sign · A B to `out`. Zeros in A are skipped."""
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            a = sign * A[i, k]
            if not _is_zero(extent(a)):
                for j in range(B.shape[1]):
                    out[i, j] += a * B[k, j]


@inner
def fill(A: Array, value: float) -> None:
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            A[i, j] = value


@inner
def _swap_rows(A: Array, i: int, k: int, where: Lanes) -> None:
    for j in range(A.shape[1]):
        A[i, j], A[k, j] = choose(where, 0.0, A[k, j], A[i, j]), choose(where, 0.0, A[i, j], A[k, j])


@inner
def invert(A: Array, LU: Array, inverse: Array) -> Lanes:
    """Fill `inverse` with A⁻¹, and return the sign that the row swaps give the determinant.

    The method is Gauss's elimination with row pivoting, which leaves the pivots' reciprocals on LU's diagonal. The sign
    is NaN where A is singular or not finite.
    """
    n, spoilt, sign = len(A), real(0.0), real(1.0)
    for i in range(n):
        for j in range(n):
            LU[i, j], inverse[i, j] = A[i, j], 0.0
            spoilt += 0.0 * extent(A[i, j])
        inverse[i, i] = 1.0
    for k in range(n):
        best, largest = real(float(k)), extent(LU[k, k])
        for i in range(k + 1, n):
            size = extent(LU[i, k])
            best, largest = choose(size, largest, float(i), best), choose(size, largest, size, largest)
        sign = choose(best, float(k), 0.0 - sign, sign)
        for i in range(k + 1, n):
            if any_positive(0.5 - extent(best - float(i))):
                _swap_rows(LU, i, k, 0.5 - extent(best - float(i)))
                _swap_rows(inverse, i, k, 0.5 - extent(best - float(i)))
        unit = LU[k, k] / largest
        LU[k, k] = conjugate(unit) / (dot(unit, unit) * largest)
        spoilt += 0.0 * extent(LU[k, k])
        for i in range(k + 1, n):
            factor = LU[i, k] * LU[k, k]
            if any_positive(extent(factor)):
                for j in range(k + 1, n):
                    LU[i, j] -= factor * LU[k, j]
                for j in range(n):
                    inverse[i, j] -= factor * inverse[k, j]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            factor = LU[i, k]
            if any_positive(extent(factor)):
                for j in range(n):
                    inverse[i, j] -= factor * inverse[k, j]
        for j in range(n):
            inverse[i, j] *= LU[i, i]
    return sign + spoilt
