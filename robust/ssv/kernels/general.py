"""Upper bound of one matrix by the interior-point method: from its variables to proved scalings."""

import math

from robust.compiled.jit import allocating, inner, merged, variable
from robust.compiled.linalg import (
    Array,
    abs2,
    adjoint,
    cholesky,
    clear,
    gram,
    invert_lower,
    matrices,
    multiply,
    real_dot,
    reals,
    scale_into,
    times,
    vector,
)
from robust.ssv.blocks import COL_START, FULL, KIND, PACKED_START, ROW_START, ROW_STOP
from robust.ssv.kernels.diagonal import ROUNDING, add_gain
from robust.ssv.kernels.eigen import estimate_largest, prove_largest
from robust.ssv.kernels.interior import ZERO, add_terms, interior_point
from robust.ssv.terms import GAIN, LEFT, RIGHT, Terms

MAX_ROUNDS = 4
FIRST_LAMBDA = 1.3  # safely feasible, as A is scaled to σ̄(A) = 1
EXTREME_SPREAD = 1e5  # mean square of D⁻¹, beyond which a round's accuracy is in doubt


@inner
def _add_rounding(A: Array, sizes: Array, H: Array) -> None:
    """Add to H's diagonal what an error of ROUNDING·|sizes| in A can add to AᴴA, by Gershgorin's theorem."""
    for k in range(A.shape[0]):
        row_error = row_size = 0.0
        for j in range(A.shape[1]):
            row_error += ROUNDING * math.sqrt(abs2(sizes[k, j]))
            row_size += math.sqrt(abs2(A[k, j]))
        for j in range(A.shape[1]):
            error = ROUNDING * math.sqrt(abs2(sizes[k, j]))
            H[j, j] += math.sqrt(abs2(A[k, j])) * row_error + error * (row_size + row_error)


@allocating
def _bound_at(A: Array, sizes: Array, G: Array, known: float) -> float:
    """Return λmax(AᴴA + j(GA − AᴴGᴴ)), proved from above. It allows for A's rounding, which is relative to `sizes`."""
    p, q = A.shape
    H, L = matrices(variable(2), q, q)
    gram(A, H)
    _add_rounding(A, sizes, H)
    for i in range(q):
        for k in range(p):
            if abs2(G[i, k]) > 0.0:
                add_gain(A, sizes, k, i, G[i, k], H)
    return prove_largest(H, min(known, estimate_largest(H, L, vector(q))), L)


@allocating
def _upper_factor(terms: Terms, role: int, sign: float, x: Array, corner: int, D: Array, Di: Array) -> bool:
    """Fill in the upper triangular D with DᴴD = X, and its inverse. Return whether X is positive definite."""
    L, inverse = matrices(variable(2), len(D), len(D))
    add_terms(terms, role, x, complex(sign), corner, corner, L)
    if not cholesky(L):
        return False
    for i in range(len(L)):
        for j in range(i + 1, len(L)):
            L[i, j] = 0.0
    invert_lower(L, inverse)
    adjoint(L, D)
    adjoint(inverse, Di)
    return True


@inner
def _multiply_sizes(A: Array, B: Array, out: Array) -> None:
    """Fill `out` with |A|·|B|, where sizes are taken entry by entry."""
    clear(out)
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            if abs2(A[i, k]) > 0.0:
                for j in range(B.shape[1]):
                    out[i, j] += math.sqrt(abs2(A[i, k] * B[k, j]))


@inner
def _make_hermitian(table: Array, G: Array) -> None:
    """Make G exactly Hermitian, block by block: the theorem needs that, and a large G's rounding would count."""
    for b in range(len(table)):
        row, col = table[b, ROW_START], table[b, COL_START]
        for i in range(0 if table[b, KIND] == FULL else table[b, ROW_STOP] - row):
            for j in range(i + 1):
                mean = times(0.5, G[col + i, row + j] + G[col + j, row + i].conjugate())
                G[col + i, row + j], G[col + j, row + i] = mean, mean.conjugate()


@inner
def _pack(table: Array, D: Array, G: Array, size: float, d: Array, g: Array) -> None:
    for b in range(len(table)):
        row, col = table[b, ROW_START], table[b, COL_START]
        at = table[b, PACKED_START]
        n = 1 if table[b, KIND] == FULL else table[b, ROW_STOP] - row
        for i in range(n):
            for j in range(n):
                d[at + i * n + j] = D[col + i, col + j]
                g[at + i * n + j] = times(size, G[col + i, row + j])


@merged
def general_bound(
    A: Array,
    size: float,
    prescale: Array,
    table: Array,
    terms: Terms,
    tol: float,
    enough: float,
    d: Array,
    g: Array,
    dual: Array,
) -> tuple[float, bool]:
    """Return an upper bound on μ(size·A), and whether it has converged.

    A has already been scaled by the diagonal `prescale` on its inputs. Fills the packed scalings d and g and the dual
    matrix. A is overwritten. A round that stalls, or that ends with an extreme D, is followed by one more in the
    coordinates that it reached.
    """
    p, q = A.shape
    zero = variable(0)
    left, left_inverse = matrices(variable(2), p, p)
    right, inverse, total, first, second, Z = matrices(variable(6), q, q)
    G, wide = matrices(variable(2), q, p)
    product, sizes = matrices(variable(2), p, q)
    scale_into(1.0, A, sizes)
    x = reals(len(terms.trace))
    for j in range(q):
        total[j, j] = prescale[j]
    top = math.sqrt(_bound_at(A, sizes, G, math.inf))
    best, converged = size * top, False
    _pack(table, total, G, size, d, g)
    if real_dot(A, A) == 0.0:
        return 0.0, True
    if best <= enough:
        return best, True

    for round_ in range(MAX_ROUNDS):
        if round_:
            clear(G)
            top = math.sqrt(_bound_at(A, sizes, G, math.inf))
        scale_into(1.0 / top, A, A)
        scale_into(1.0 / top, sizes, sizes)
        size *= top
        lam, settled = interior_point(A, FIRST_LAMBDA, terms, tol, (enough / size) ** 2, x, Z)
        if not (
            _upper_factor(terms, variable(LEFT), -1.0, x, q, left, left_inverse)
            and _upper_factor(terms, variable(RIGHT), 1.0, x, zero, right, inverse)
        ):
            break
        multiply(left, A, product)
        multiply(product, inverse, A)
        _multiply_sizes(left, sizes, product)  # a repeated block's D may cancel them
        _multiply_sizes(product, inverse, sizes)
        add_terms(terms, variable(GAIN), x, 1j, zero, q, G)
        adjoint(inverse, first)
        multiply(first, G, wide)
        multiply(wide, left_inverse, G)
        _make_hermitian(table, G)
        multiply(right, total, first)
        scale_into(1.0, first, total)
        value = size * math.sqrt(_bound_at(A, sizes, G, lam))
        gain = 1.0 - value / best
        if value < best:
            best = value
            _pack(table, total, G, size, d, g)
        if gain > -tol:
            multiply(right, Z, first)
            adjoint(first, second)
            multiply(right, second, dual)
        converged = converged or settled
        spread = real_dot(inverse, inverse) / q
        has_real = terms.extra > 0 or len(terms.scalars) > 0
        vanished = lam <= 0.0 or (has_real and lam <= ZERO)
        trusted = settled and (has_real or spread < EXTREME_SPREAD)
        if best <= enough or vanished or trusted or gain < tol:
            break
    return best, converged
