"""Whether Hermitian matrices stay negative definite within given errors."""

import math

from robust.compiled.jit import entry
from robust.compiled.linalg import Array, cholesky, matrix, reals, times
from robust.compiled.scalars import magnitude

LEAST_UNIT = 1e-77  # its fourth power is still a float


@entry
def negative_definite(phi: Array, error: Array, rounding: float, holds: Array) -> None:
    """Fill `holds` with whether each matrix is negative definite within its errors.

    On a unit diagonal, Gershgorin's theorem moves the errors onto it, and Cholesky's method decides.

    `rounding` is what that factorization can change an entry by, so that its success is a proof.
    """
    n = phi.shape[1]
    L, unit = matrix(n, n), reals(n)
    for k in range(len(phi)):
        for i in range(n):
            unit[i] = 1.0 / (math.sqrt(abs(phi[k, i, i].real)) + LEAST_UNIT)
        finite = True
        for i in range(n):
            slack = n * rounding
            for j in range(n):
                L[i, j] = times(-unit[i] * unit[j], phi[k, i, j])
                slack += error[k, i, j] * (unit[i] * unit[j]) + rounding * magnitude(L[i, j])
            L[i, i] -= slack
            finite = finite and slack < math.inf
        holds[k] = finite and cholesky(L)
