"""Lower bounds on μ: Packard and Doyle's power iteration, then ascent, from several starts."""

import math

import numpy as np

from robust.ssv.blocks import FULL, REAL
from robust.ssv.kernels.ascent import ascend, solve_eigen
from robust.ssv.kernels.diagonal import balance, scale
from robust.ssv.kernels.jit import entry, inner, variable
from robust.ssv.kernels.linalg import (
    Array,
    abs2,
    apply,
    apply_adjoint,
    clear,
    matrix,
    norm,
    normalize,
    reals,
    scale_into,
    times,
    vector,
)

POWER_STEPS = 25


@inner
def _align(a: Array, w: Array, table: Array, Q: Array) -> None:
    """The structured Q that turns a toward w. A real δ only moves toward its sign, or it would chatter."""
    for k in range(len(table)):
        r0, r1, c0, c1 = table[k, 1], table[k, 2], table[k, 3], table[k, 4]
        inverse = 1.0 / (norm(a, r0, r1) * norm(w, c0, c1) + 1e-300)
        if table[k, 0] == FULL:
            for j in range(c0, c1):
                for i in range(r0, r1):
                    Q[j, i] = times(inverse, w[j] * a[i].conjugate())
            continue
        delta = 0j
        for i in range(r1 - r0):
            delta += a[r0 + i].conjugate() * w[c0 + i]
        if table[k, 0] == REAL:
            delta = complex(min(max(Q[c0, r0].real + 1.5 * inverse * delta.real, -1.0), 1.0))
        else:
            delta = times(1.0 / math.sqrt(abs2(delta)), delta) if abs2(delta) > 0.0 else 1.0 + 0j
        for i in range(r1 - r0):
            Q[c0 + i, r0 + i] = delta


@inner
def _power(A: Array, table: Array, steps: int, blind: bool, Q: Array, z: Array, work: tuple) -> None:
    _, (b, w, a, _, _, _), _, _ = work
    clear(Q)
    apply(A, b, a)
    _align(a, w, table, Q)
    for k in range(len(table)):
        # Where the upper bound is tight, the dual vector b is Δ a, which gives each real δ away.
        r0, r1, c0 = table[k, 1], table[k, 2], table[k, 3]
        if table[k, 0] == REAL and not blind:
            along = 0.0
            for i in range(r1 - r0):
                along += (a[r0 + i].conjugate() * b[c0 + i]).real
            for i in range(r1 - r0):
                Q[c0 + i, r0 + i] = min(max(along / (norm(a, r0, r1) ** 2 + 1e-300), -1.0), 1.0)
    for _ in range(steps):
        apply_adjoint(Q, w, z)
        apply_adjoint(A, z, w)
        normalize(w)
        _align(a, w, table, Q)
        apply(Q, a, b)
        normalize(b)
        apply(A, b, a)
        _align(a, w, table, Q)


@inner
def _temper(A: Array, table: Array, noise: Array, Q: Array) -> None:
    """Shrink the blocks whose own gain dwarfs the bound: they can only destabilize by being small."""
    for k in range(len(table)):
        r0, r1, c0, c1 = table[k, 1], table[k, 2], table[k, 3], table[k, 4]
        gain = 0.0
        for i in range(r0, r1):
            gain = max(gain, norm(A[i], c0, c1))
        factor = min(1.0, abs(noise[c0]) / (gain + 1e-300))
        for j in range(c0, c1):
            for i in range(r0, r1):
                Q[j, i] = times(factor, Q[j, i])


@inner
def _smallest_equivalent(Q: Array, table: Array, work: tuple) -> float:
    """Cut each full block to rank one, keeping the eigenpair. Returns σ̄(Q)."""
    _, (_, _, a, image, _, _), _, _ = work
    apply(Q, a, image)
    largest = 0.0
    for k in range(len(table)):
        r0, r1, c0, c1 = table[k, 1], table[k, 2], table[k, 3], table[k, 4]
        length = norm(a, r0, r1) + 1e-150
        if table[k, 0] == FULL:
            for j in range(c0, c1):
                for i in range(r0, r1):
                    Q[j, i] = times(1.0 / (length * length), image[j] * a[i].conjugate())
            largest = max(largest, norm(image, c0, c1) * norm(a, r0, r1) / (length * length))
        else:
            largest = max(largest, math.sqrt(abs2(Q[c0, r0])))
    return largest


@entry
def lower_sweep(
    M: Array,
    table: Array,
    row_node: Array,
    col_node: Array,
    has_real: bool,
    duals: Array,
    noise: Array,
    tol: float,
    lower: Array,
    delta: Array,
) -> None:
    """Fill in lower bounds and their Δ. Each M[k] is scaled so that its upper bound is 1.

    `noise` holds a pair of random vectors for each start.
    """
    count, p, q = M.shape
    vectors = vector(q), vector(q), vector(p), vector(q), vector(q), vector(q)
    work = (
        (matrix(q, q), matrix(q, q), matrix(q, p)),
        vectors,
        np.zeros(q, np.int64),
        matrix(len(table), variable(5)),
    )
    b, w = vectors[0], vectors[1]
    Q, z = matrix(q, p), vector(p)
    goal = 1.0 - tol
    m = row_node[p - 1] + 1
    A, x, d, weights = matrix(p, q), reals(m), reals(m), np.zeros((m, m), np.float64)
    for k in range(count):
        # With real blocks the best D often lies at an extreme that would swamp the eigenvalues.
        if has_real:
            balance(M[k], row_node, col_node, weights, x)
        scale_into(scale(M[k], row_node, col_node, x, d, A), A, A)
        for start in range(len(noise)):
            # Two starts in three lie in the directions that attain the upper bound; the third is blind.
            blind = start % 3 == 2
            apply(duals[k], noise[start, 0], b)
            for j in range(q):
                b[j] = times(d[col_node[j]], b[j])
            blind = normalize(b) == 0.0 or blind
            for j in range(q):
                if blind:
                    b[j] = noise[start, 0, j]
                w[j] = noise[start, 1, j] if blind else b[j]
            if start == 2 and k > 0 and lower[k - 1] > 0.0:
                scale_into(lower[k - 1], delta[k - 1], Q)
            else:
                iterate = start % 3 == 1 or (blind and not has_real)
                _power(A, table, variable(POWER_STEPS if iterate else 0), blind, Q, z, work)
                if has_real and start % 2 == 1 and start > 4:
                    _temper(A, table, noise[start, 1], Q)
            lam = solve_eigen(A, Q, 1.0 + 0j, variable(6 if start else 2), work)
            if abs2(lam) == 0.0:
                continue
            turn = complex(math.copysign(1.0, lam.real))
            if not has_real:
                turn = times(1.0 / math.sqrt(abs2(lam)), lam.conjugate())
            for j in range(q):
                for i in range(p):
                    Q[j, i] *= turn
            value = ascend(A, Q, table, turn * lam, goal, 0.01 * tol, work)
            if value > 0.0:
                bound = value / _smallest_equivalent(Q, table, work)
                if bound > lower[k]:
                    lower[k] = bound
                    scale_into(1.0 / value, Q, delta[k])
            if lower[k] >= goal:
                break
