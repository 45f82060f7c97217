"""The largest eigenvalue of a Hermitian matrix, proved from above by a Cholesky factorization."""

import math

from robust.compiled.jit import inner
from robust.compiled.linalg import Array, abs2, backward, cholesky, forward, normalize, scale_into, times

# The matrices are scaled to about 1, so smaller entries than this are zero. Their squares would underflow.
NEGLIGIBLE = 1e-140
NEGLIGIBLE_SQUARED = 1e-280

MAX_LAGUERRE_STEPS = 100
DOMINANT = 0.999999  # second / first², which is 1 when a single root matters
# The last step, relative to λ. Convergence is cubic once one root dominates, so a longer one will do then.
LAST_STEP = 1e-14
LAST_CUBIC_STEP = 1e-6

FIRST_MARGIN = 1e-12  # above the estimate and relative to it: room for the factorization's rounding
MARGIN_AT_ZERO = 1e-40  # absolute, for an estimate that is not positive
MARGIN_GROWTH = 4.0
MAX_MARGINS = 200


@inner
def _tridiagonalize(T: Array, w: Array) -> None:
    """Make T tridiagonal, by Householder steps on the lower triangle. Leaves |subdiagonal|² in T[i, i − 1]."""
    for i in range(len(T) - 1, 0, -1):
        length2 = 0.0
        for k in range(i):
            length2 += abs2(T[i, k])
        if i > 1 and length2 > NEGLIGIBLE_SQUARED:
            length, last = math.sqrt(length2), math.sqrt(abs2(T[i, i - 1]))
            in_phase = times(length / last, T[i, i - 1]) if last > NEGLIGIBLE else complex(length)
            T[i, i - 1] += in_phase
            beta = 1.0 / (length2 + length * last)
            # The reflector is u = conj(T[i, :i]), and w = β T u − (β²/2)(uᴴ T u) u.
            for j in range(i):
                u = T[i, j].conjugate()
                total = times(T[j, j].real, u)
                for k in range(j):
                    total += T[j, k] * T[i, k].conjugate()
                    w[k] += T[j, k].conjugate() * u
                w[j] = total
            curvature = 0.0
            for j in range(i):
                curvature += (T[i, j] * w[j]).real
            for j in range(i):
                w[j] = times(beta, w[j] - times(0.5 * beta * curvature, T[i, j].conjugate()))
            for j in range(i):
                u, wj = T[i, j].conjugate(), w[j]
                for k in range(j + 1):
                    T[j, k] -= u * w[k].conjugate() + wj * T[i, k]
        T[i, i - 1] = length2


@inner
def estimate_largest(H: Array, T: Array, w: Array) -> float:
    """Return λmax of H (lower triangle), estimated by Laguerre's iteration, which descends on it monotonically."""
    n = len(H)
    scale_into(1.0, H, T)
    _tridiagonalize(T, w)
    # Start from Gershgorin's bound.
    x, below = -math.inf, 0.0
    for i in range(n - 1, -1, -1):
        above = math.sqrt(T[i, i - 1].real) if i else 0.0
        x = max(x, T[i, i].real + above + below)
        below = above
    for _ in range(MAX_LAGUERRE_STEPS):
        inverse = slope = bend = first = second = 0.0
        for i in range(n):
            coupling = T[i, i - 1].real * inverse if i else 0.0
            pivot = x - T[i, i].real - coupling
            if not pivot > 0.0:
                return x
            inverse = 1.0 / pivot
            bend = coupling * (bend - 2.0 * slope * slope) * inverse
            slope = (1.0 + coupling * slope) * inverse
            first += slope
            second += slope * slope - bend
        step = n / (first + math.sqrt(max(0.0, (n - 1) * (n * second - first * first))))
        if not step > 0.0:
            return x
        x -= step
        last_step = LAST_CUBIC_STEP if second > DOMINANT * first * first else LAST_STEP
        if step < last_step * abs(x):
            break
    return x


@inner
def lies_below(H: Array, bound: float, L: Array) -> bool:
    """Return whether bound·I − H factors. The factor is left in L."""
    for i in range(len(H)):
        for j in range(i + 1):
            L[i, j] = -H[i, j]
        L[i, i] += bound
    return cholesky(L)


@inner
def prove_largest(H: Array, estimate: float, L: Array) -> float:
    """Return the first λ from just above `estimate` up for which λI − H factors, with its factor left in L."""
    margin = FIRST_MARGIN * estimate if estimate > 0.0 else MARGIN_AT_ZERO
    for _ in range(MAX_MARGINS):
        bound = max(estimate, 0.0) + margin
        if lies_below(H, bound, L):
            return bound
        margin *= MARGIN_GROWTH
    return math.inf


@inner
def rayleigh_quotient(L: Array, bound: float, v: Array) -> float:
    """Return vᴴHv for a unit vector, from the factor of bound·I − H."""
    for j in range(len(v)):
        total = 0j
        for i in range(j, len(v)):
            total += L[i, j].conjugate() * v[i]
        bound -= abs2(total)
    return bound


@inner
def fill_arbitrarily(v: Array) -> None:
    """Fill v with a start that has no pattern, and so is unlikely to be orthogonal to the answer."""
    for i in range(len(v)):
        v[i] = complex(1.0 + 0.37 * i, 0.61 * (i * i % 7) - 1.1)


@inner
def top_vector(L: Array, v: Array) -> None:
    """Fill v with the top eigenvector, by inverse iteration with the factor from `prove_largest`."""
    fill_arbitrarily(v)
    for _ in range(2):
        forward(L, v)
        backward(L, v)
        normalize(v)
