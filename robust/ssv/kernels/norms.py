"""σ̄(D M D⁻¹) of several matrices at once, one in each lane, with its Newton step over log D.

The steps are those of `eigen`: a tridiagonal form, Laguerre's iteration, and a Cholesky factorization as the proof.
"""

import math
from typing import NamedTuple

from robust.compiled.jit import allocating, inner
from robust.compiled.lane_algebra import any_positive, complex_lanes, real_lanes
from robust.compiled.lanes import Lanes, choose, conjugate, dot, extent, real, root
from robust.compiled.linalg import FROZEN, SWAMPED, TINY, Array
from robust.ssv.kernels.eigen import (
    DOMINANT,
    FIRST_MARGIN,
    LAST_CUBIC_STEP,
    LAST_STEP,
    MARGIN_AT_ZERO,
    MARGIN_GROWTH,
    MAX_LAGUERRE_STEPS,
    MAX_MARGINS,
    NEGLIGIBLE,
    NEGLIGIBLE_SQUARED,
    fill_arbitrarily,
)

RIDGE = 1e-13  # keeps the Hessian, whose entries are about 1, definite in a flat direction


class Workspace(NamedTuple):
    """The arrays for one evaluation, which hold a matrix in each lane."""

    M: Array
    d: Array  # of each block
    A: Array  # D M D⁻¹, scaled to about 1
    H: Array  # AᴴA
    L: Array  # the Cholesky factor of λI − H, with reciprocals on its diagonal
    turns: Array  # how each block's scaling turns v
    v: Array  # the top right singular vector of A
    hessian: Array
    gradient: Array
    step: Array
    share: Array  # each block's part of ‖v‖²


@allocating
def workspace(p: int, q: int, m: int) -> Workspace:
    tall = complex_lanes(2 * p + 2 * q + m + 1, q)
    by_block = real_lanes(m + 4, m)
    rest = tall[2 * p :]
    return Workspace(
        M=tall[:p],
        A=tall[p : 2 * p],
        H=rest[:q],
        L=rest[q : 2 * q],
        v=rest[2 * q],
        turns=rest[2 * q + 1 :],
        d=by_block[0],
        gradient=by_block[1],
        step=by_block[2],
        share=by_block[3],
        hessian=by_block[4:],
    )


@inner
def _scale(row_node: Array, col_node: Array, work: Workspace) -> Lanes:
    """Fill A and H, and return the size that A was divided by."""
    M, d, A, H = work.M, work.d, work.A, work.H
    p, q = M.shape
    size = real(0.0)
    for j in range(q):
        right = 1.0 / d[col_node[j]]
        for i in range(p):
            A[i, j] = d[row_node[i]] * right * M[i, j]
            size = choose(size, extent(A[i, j]), size, extent(A[i, j]))
    size = choose(size, 0.0, size + TINY, size)
    inverse = choose(size, 0.0, 1.0 / size, 0.0)
    for i in range(p):
        for j in range(q):
            A[i, j] *= inverse
    for i in range(q):
        for j in range(i + 1):
            total = 0j
            for k in range(p):
                total += conjugate(A[k, i]) * A[k, j]
            H[i, j] = work.L[i, j] = total
    return size


@inner
def _tridiagonalize(T: Array, w: Array) -> None:
    """Make T tridiagonal, by Householder steps on the lower triangle. Leaves |subdiagonal|² in T[i, i − 1]."""
    for i in range(len(T) - 1, 0, -1):
        length2 = real(0.0)
        for k in range(i):
            length2 += dot(T[i, k], T[i, k])
        if i > 1:
            length, last = root(length2), root(dot(T[i, i - 1], T[i, i - 1]))
            T[i, i - 1] += choose(last, NEGLIGIBLE, length / last * T[i, i - 1], length)
            beta = choose(length2, NEGLIGIBLE_SQUARED, 1.0 / (length2 + length * last), 0.0)
            # The reflector is u = conj(T[i, :i]), and w = β T u − (β²/2)(uᴴ T u) u.
            for j in range(i):
                u = conjugate(T[i, j])
                total = real(T[j, j]) * u
                for k in range(j):
                    total += T[j, k] * conjugate(T[i, k])
                    w[k] += conjugate(T[j, k]) * u
                w[j] = total
            curvature = real(0.0)
            for j in range(i):
                curvature += real(T[i, j] * w[j])
            for j in range(i):
                w[j] = beta * (w[j] - 0.5 * beta * curvature * conjugate(T[i, j]))
            for j in range(i):
                u, wj = conjugate(T[i, j]), w[j]
                for k in range(j + 1):
                    T[j, k] -= u * conjugate(w[k]) + wj * T[i, k]
        T[i, i - 1] = length2


@inner
def _estimate_largest(T: Array) -> Lanes:
    """Return an estimate of λmax of a tridiagonal form, descending from Gershgorin's bound."""
    n = len(T)
    x = below = real(0.0)
    for i in range(n - 1, -1, -1):
        above = root(real(T[i, i - 1])) if i else real(0.0)
        edge = real(T[i, i]) + above + below
        x, below = choose(edge, x, edge, x), above
    going = real(1.0)
    for _ in range(MAX_LAGUERRE_STEPS):
        inverse = slope = bend = first = second = real(0.0)
        for i in range(n):
            coupling = real(T[i, i - 1]) * inverse if i else inverse
            pivot = x - real(T[i, i]) - coupling
            going, inverse = choose(pivot, 0.0, going, 0.0), 1.0 / pivot
            bend = coupling * (bend - 2.0 * slope * slope) * inverse
            slope = (1.0 + coupling * slope) * inverse
            first += slope
            second += slope * slope - bend
        spread = (n - 1) * (n * second - first * first)
        step = going * n / (first + root(choose(spread, 0.0, spread, 0.0)))
        x = choose(step, 0.0, x - step, x)
        last_step = choose(second, DOMINANT * first * first, LAST_CUBIC_STEP, LAST_STEP)
        going = choose(step, last_step * extent(x), going, 0.0)
        if not any_positive(going):
            break
    return x


@inner
def _prove_largest(H: Array, estimate: Lanes, L: Array) -> Lanes:
    """Return the first λ from just above `estimate` up for which λI − H factors.

    A failed pivot spoils all later ones.
    """
    margin = choose(estimate, 0.0, FIRST_MARGIN * estimate, MARGIN_AT_ZERO)
    bound = pivot = estimate
    for _ in range(MAX_MARGINS):
        bound = choose(estimate, 0.0, estimate, 0.0) + margin
        for i in range(len(H)):
            pivot = bound - real(H[i, i])
            for j in range(i):
                total = 0.0 - H[i, j]
                for k in range(j):
                    total -= L[i, k] * conjugate(L[j, k])
                L[i, j] = total * real(L[j, j])
                pivot -= dot(L[i, j], L[i, j])
            L[i, i] = 1.0 / root(pivot)
        if not any_positive(choose(pivot, 0.0, 0.0, 1.0)):
            break
        margin = choose(pivot, 0.0, margin, MARGIN_GROWTH * margin)
    return choose(pivot, 0.0, bound, math.inf)


@inner
def _forward(L: Array, x: Array) -> None:
    for i in range(len(L)):
        total = x[i]
        for k in range(i):
            total -= L[i, k] * x[k]
        x[i] = total * real(L[i, i])


@inner
def _top_vector(L: Array, v: Array) -> None:
    """Fill v as `eigen.top_vector` does, from a factor whose pivots are reciprocals, since lanes divide slowly."""
    fill_arbitrarily(v)
    for _ in range(2):
        _forward(L, v)
        length2 = real(0.0)
        for i in range(len(v) - 1, -1, -1):
            v[i] = value = v[i] * real(L[i, i])
            length2 += dot(value, value)
            for k in range(i):
                v[k] -= conjugate(L[i, k]) * value
        inverse = 1.0 / root(length2)
        for i in range(len(v)):
            v[i] *= inverse


@inner
def _derivatives(row_node: Array, col_node: Array, lam: Lanes, work: Workspace) -> None:
    """Fill in the gradient and the Hessian of log σ̄. The last block's scaling stays fixed."""
    A, v, turns, gradient, share, hessian = (
        work.A,
        work.v,
        work.turns,
        work.gradient,
        work.share,
        work.hessian,
    )
    (m, q), inverse = turns.shape, 1.0 / lam
    for b in range(m):
        gradient[b] = share[b] = 0.0
        for j in range(q):
            turns[b, j] = 0.0
    for i in range(len(A)):
        b, u = row_node[i], 0j
        for j in range(q):
            u += A[i, j] * v[j]
        gradient[b] += dot(u, u) * inverse
        for j in range(q):
            turns[b, j] += conjugate(A[i, j]) * u
    for j in range(q):
        b = col_node[j]
        share[b] += dot(v[j], v[j])
        gradient[b] -= dot(v[j], v[j])
        turns[b, j] -= lam * v[j]
    for b in range(m - 1):
        along = 0j
        for j in range(q):
            along += conjugate(v[j]) * turns[b, j]
        for j in range(q):
            turns[b, j] -= along * v[j]
        _forward(work.L, turns[b])
        for c in range(b + 1):
            of_others = real(0.0)  # the curvature that the other eigenvalues give
            for j in range(q):
                of_others += dot(turns[b, j], turns[c, j])
            own = gradient[b] * share[c] + gradient[c] * share[b] + gradient[b] * gradient[c]
            hessian[b, c] = 4.0 * inverse * of_others - 2.0 * own
        hessian[b, b] += 2.0 * gradient[b] + RIDGE


@inner
def _solve_for_step(hessian: Array, gradient: Array, step: Array) -> None:
    """Fill in Newton's step, by Cholesky's method. A direction that rounding has swamped is frozen."""
    count = len(step) - 1
    for i in range(count):
        pivot, rest = hessian[i, i], 0.0 - gradient[i]
        for j in range(i):
            total = hessian[i, j]
            for k in range(j):
                total -= hessian[i, k] * hessian[j, k]
            hessian[i, j] = total * hessian[j, j]
            pivot -= hessian[i, j] * hessian[i, j]
            rest -= hessian[i, j] * step[j]
        hessian[i, i] = choose(pivot, SWAMPED * extent(hessian[i, i]), 1.0 / root(pivot), 1.0 / FROZEN)
        step[i] = rest * hessian[i, i]
    for i in range(count - 1, -1, -1):
        step[i] *= hessian[i, i]
        for k in range(i):
            step[k] -= hessian[i, k] * step[i]


@inner
def evaluate(row_node: Array, col_node: Array, with_vector: bool, work: Workspace) -> Lanes:
    """Return σ̄ at `work.d`, proved from above.

    Fills in v if asked, and with several blocks the gradient and the step.
    """
    size = _scale(row_node, col_node, work)
    _tridiagonalize(work.L, work.v)
    lam = _prove_largest(work.H, _estimate_largest(work.L), work.L)
    if with_vector:
        _top_vector(work.L, work.v)
    if len(work.d) > 1:
        _derivatives(row_node, col_node, lam, work)
        _solve_for_step(work.hessian, work.gradient, work.step)
    return size * root(lam)
