"""The inverse of a small complex matrix."""

import math

from robust.compiled.jit import inner
from robust.compiled.linalg import Array
from robust.compiled.scalars import divided


@inner
def _swap_rows(A: Array, i: int, k: int) -> None:
    for j in range(A.shape[1]):
        A[i, j], A[k, j] = A[k, j], A[i, j]


@inner
def _eliminate(LU: Array, inverse: Array) -> bool:
    """Do Gauss's elimination with row pivoting, and return whether every pivot was usable.

    U is left in LU, with reciprocals on its diagonal.
    """
    n = len(LU)
    for k in range(n):
        best, largest = k, 0.0
        for i in range(k, n):
            size = abs(LU[i, k].real) + abs(LU[i, k].imag)
            if size > largest:
                best, largest = i, size
        if not 0.0 < largest < math.inf:
            return False
        if best != k:
            _swap_rows(LU, best, k)
            _swap_rows(inverse, best, k)
        LU[k, k] = divided(1.0 + 0j, LU[k, k])
        for i in range(k + 1, n):
            if LU[i, k].real != 0.0 or LU[i, k].imag != 0.0:
                factor = LU[i, k] * LU[k, k]
                for j in range(k + 1, n):
                    LU[i, j] -= factor * LU[k, j]
                for j in range(n):
                    inverse[i, j] -= factor * inverse[k, j]
    return True


@inner
def invert(A: Array, LU: Array, inverse: Array) -> None:
    """Fill `inverse` with A⁻¹, or with NaN if A is singular or not finite. LU is scratch."""
    n, finite = len(A), True
    for i in range(n):
        for j in range(n):
            LU[i, j] = A[i, j]
            inverse[i, j] = 0.0
            finite = finite and abs(A[i, j].real) + abs(A[i, j].imag) < math.inf
        inverse[i, i] = 1.0
    if not (finite and _eliminate(LU, inverse)):
        for i in range(n):
            for j in range(n):
                inverse[i, j] = math.nan
        return
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            factor = LU[i, k]
            if factor.real != 0.0 or factor.imag != 0.0:
                for j in range(n):
                    inverse[i, j] -= factor * inverse[k, j]
        for j in range(n):
            inverse[i, j] *= LU[i, i]
