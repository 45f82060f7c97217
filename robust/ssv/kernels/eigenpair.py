"""One eigenvalue of a general complex matrix, with both of its vectors, by Rayleigh quotient iteration."""

import math

from robust.compiled.jit import inner
from robust.compiled.linalg import Array, abs2, apply, normalize, real_dot, scale_into, times

MAX_SHIFTS = 12
LATER_SWEEPS = 2  # inverse iterations at each shift after the first
PIVOT_FLOOR = 1e-17  # relative to ‖B‖: an exact shift would give a zero pivot
ABSOLUTE_PIVOT_FLOOR = 1e-100  # for B = 0
RESIDUAL = 2e-15  # relative to ‖B‖: as small as rounding allows
NOISE_SQUARED = 1e-14  # a |λ|² below this, relative to ‖B‖², could be rounding alone


@inner
def _factor(B: Array, shift: complex, floor: float, LU: Array, order: Array) -> None:
    """Fill LU with the factors of B − shift·I, by row pivoting. The diagonal holds reciprocals."""
    n = len(B)
    scale_into(1.0, B, LU)
    for i in range(n):
        LU[i, i] -= shift
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs2(LU[i, k]) > abs2(LU[best, k]):
                best = i
        order[k] = best
        for j in range(n):
            LU[k, j], LU[best, j] = LU[best, j], LU[k, j]
        pivot = LU[k, k] if abs2(LU[k, k]) > floor * floor else complex(floor)
        LU[k, k] = times(1.0 / abs2(pivot), pivot.conjugate())
        for i in range(k + 1, n):
            factor = LU[i, k] * LU[k, k]
            LU[i, k] = factor
            for j in range(k + 1, n):
                LU[i, j] -= factor * LU[k, j]


@inner
def _solve_both(LU: Array, order: Array, x: Array, y: Array) -> None:
    """Solve for x with the factored matrix and for y with its adjoint; normalize both."""
    n = len(x)
    for i in range(n):
        x[i], x[order[i]] = x[order[i]], x[i]
        for k in range(i):
            x[i] -= LU[i, k] * x[k]
        y[i] *= LU[i, i].conjugate()
        for k in range(i + 1, n):
            y[k] -= LU[i, k].conjugate() * y[i]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            x[i] -= LU[i, k] * x[k]
        x[i] *= LU[i, i]
        for k in range(i):
            y[k] -= LU[i, k].conjugate() * y[i]
        y[i], y[order[i]] = y[order[i]], y[i]
    normalize(x)
    normalize(y)


@inner
def eigenpair(
    B: Array, shift: complex, sweeps: int, x: Array, y: Array, LU: Array, order: Array, image: Array
) -> complex:
    """Return the eigenvalue near `shift`, or 0 on failure. x and y go from guesses to its right and left vectors.

    `sweeps` inverse iterations at the first shift choose the eigenvalue before the shift starts to move.
    """
    size = math.sqrt(real_dot(B, B))
    for _ in range(MAX_SHIFTS):
        _factor(B, shift, PIVOT_FLOOR * size + ABSOLUTE_PIVOT_FLOOR, LU, order)
        for _ in range(sweeps):
            _solve_both(LU, order, x, y)
        sweeps = min(sweeps, LATER_SWEEPS)
        apply(B, x, image)
        shift = 0j
        for i in range(len(x)):
            shift += x[i].conjugate() * image[i]
        residual = 0.0
        for i in range(len(x)):
            residual += abs2(image[i] - shift * x[i])
        if math.sqrt(residual) <= RESIDUAL * size:
            return shift if abs2(shift) > NOISE_SQUARED * size * size else 0j
    return 0j
