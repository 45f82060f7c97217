"""Dense linear algebra for tiny matrices, where a LAPACK call costs more than its arithmetic.

Everything writes into arrays that the caller owns. Products skip zeros in the left factor, which makes
block-diagonal and triangular operands cheap without special cases.
"""

import math

import numpy as np

from robust.compiled.jit import allocating, inner, variable

Array = np.ndarray

TINY = 1e-300  # keeps a divisor from being zero, and is lost in any other

SHORT_SUM = 4  # terms, up to which looking for zeros costs more than it saves

SWAMPED = 1e-15  # a pivot below this, relative to its diagonal entry, is rounding
FROZEN = 1e100  # a pivot so large that a solve leaves its direction at zero


@inner
def abs2(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inner
def times(x: float, z: complex) -> complex:
    """Return x·z in two multiplications; Numba would promote x and use four."""
    return complex(x * z.real, x * z.imag)


@allocating
def matrix(rows: int, cols: int) -> Array:
    return np.zeros((rows, cols), np.complex128)


@allocating
def matrices(count: int, rows: int, cols: int) -> Array:
    """Return several zero matrices, to be unpacked, for the price of one allocation."""
    return np.zeros((count, rows, cols), np.complex128)


@allocating
def vector(n: int) -> Array:
    return np.zeros(n, np.complex128)


@allocating
def reals(n: int) -> Array:
    return np.zeros(n, np.float64)


@inner
def scale_into(factor: float, A: Array, out: Array) -> None:
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            out[i, j] = times(factor, A[i, j])


@inner
def clear(A: Array) -> None:
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            A[i, j] = 0.0


@inner
def real_dot(A: Array, B: Array) -> float:
    """Return Re tr(Aᴴ B)."""
    total = 0.0
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            total += A[i, j].real * B[i, j].real + A[i, j].imag * B[i, j].imag
    return total


@inner
def adjoint(A: Array, out: Array) -> None:
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            out[j, i] = A[i, j].conjugate()


@inner
def multiply(A: Array, B: Array, out: Array) -> None:
    if A.shape[1] <= SHORT_SUM:
        for i in range(A.shape[0]):
            for j in range(B.shape[1]):
                total = 0j
                for k in range(min(A.shape[1], SHORT_SUM)):  # the limit lets the compiler unroll it
                    total += A[i, k] * B[k, j]
                out[i, j] = total
        return
    clear(out)
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            a = A[i, k]
            if a.real != 0.0 or a.imag != 0.0:
                for j in range(B.shape[1]):
                    out[i, j] += a * B[k, j]


@inner
def apply(A: Array, x: Array, out: Array) -> None:
    for i in range(A.shape[0]):
        total = 0j
        for j in range(A.shape[1]):
            total += A[i, j] * x[j]
        out[i] = total


@inner
def apply_adjoint(A: Array, x: Array, out: Array) -> None:
    for j in range(A.shape[1]):
        total = 0j
        for i in range(A.shape[0]):
            total += A[i, j].conjugate() * x[i]
        out[j] = total


@inner
def norm(x: Array, start: int, stop: int) -> float:
    total = 0.0
    for i in range(start, stop):
        total += abs2(x[i])
    return math.sqrt(total)


@inner
def normalize(x: Array) -> float:
    """Scale x to unit length, unless it is zero, and return its former length."""
    length = norm(x, variable(0), len(x))
    if length > 0.0:
        for i in range(len(x)):
            x[i] = times(1.0 / length, x[i])
    return length


@inner
def gram(A: Array, H: Array) -> None:
    """Fill H with the lower triangle of Aᴴ A."""
    clear(H)
    for k in range(A.shape[0]):
        for i in range(A.shape[1]):
            a = A[k, i].conjugate()
            if a.real != 0.0 or a.imag != 0.0:
                for j in range(i + 1):
                    H[i, j] += a * A[k, j]


@inner
def cholesky(L: Array) -> bool:
    """Replace a Hermitian matrix's lower triangle by its Cholesky factor. Return whether it is positive definite."""
    for i in range(len(L)):
        first = 0
        while first < i and abs2(L[i, first]) == 0.0:
            first += 1
        pivot = L[i, i].real
        for j in range(first, i):
            total = L[i, j]
            for k in range(first, j):
                total -= L[i, k] * L[j, k].conjugate()
            L[i, j] = times(1.0 / L[j, j].real, total)
            pivot -= abs2(L[i, j])
        if not pivot > 0.0:
            return False
        L[i, i] = math.sqrt(pivot)
    return True


@inner
def forward(L: Array, x: Array) -> None:
    """Replace x by L⁻¹ x."""
    for i in range(len(L)):
        total = x[i]
        for k in range(i):
            total -= L[i, k] * x[k]
        x[i] = times(1.0 / L[i, i].real, total)


@inner
def backward(L: Array, x: Array) -> None:
    """Replace x by L⁻ᴴ x."""
    for i in range(len(L) - 1, -1, -1):
        value = times(1.0 / L[i, i].real, x[i])
        x[i] = value
        for k in range(i):
            x[k] -= L[i, k].conjugate() * value


@inner
def invert_lower(L: Array, out: Array) -> None:
    clear(out)
    for i in range(len(L)):
        out[i, i] = 1.0
        for k in range(i):
            a = L[i, k]
            if a.real != 0.0 or a.imag != 0.0:
                for j in range(k + 1):
                    out[i, j] -= a * out[k, j]
        for j in range(i + 1):
            out[i, j] = times(1.0 / L[i, i].real, out[i, j])


@inner
def factor_semidefinite(H: Array) -> None:
    """Replace a real matrix's lower triangle by its Cholesky factor.

    A direction that rounding has swamped is frozen instead of failing.
    """
    for i in range(len(H)):
        for j in range(i + 1):
            total = H[i, j]
            for k in range(j):
                total -= H[i, k] * H[j, k]
            if j < i:
                H[i, j] = total / H[j, j]
            elif total > SWAMPED * abs(H[i, i]):
                H[i, i] = math.sqrt(total)
            else:
                H[i, i] = FROZEN


@inner
def solve_factored(L: Array, x: Array) -> None:
    """Replace x by (L Lᵀ)⁻¹ x, for real L."""
    for i in range(len(L)):
        total = x[i]
        for k in range(i):
            total -= L[i, k] * x[k]
        x[i] = total / L[i, i]
    for i in range(len(L) - 1, -1, -1):
        x[i] /= L[i, i]
        for k in range(i):
            x[k] -= L[i, k] * x[i]
