"""Lower bounds on μ: Packard and Doyle's power iteration, then ascent, from several starts."""

import math

import numpy as np

from robust.compiled.jit import entry, inner, variable
from robust.compiled.linalg import (
    TINY,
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
from robust.ssv.blocks import COL_START, COL_STOP, FULL, KIND, REAL, ROW_START, ROW_STOP
from robust.ssv.kernels.ascent import Workspace, ascend, ascent_workspace, solve_eigen
from robust.ssv.kernels.diagonal import balance, scale, scaling_limit

POWER_STEPS = 25
REAL_PULL = 1.5  # how far a real δ may move in one alignment, within its range of ±1
TINY_NORM = 1e-150  # like TINY, for a divisor that is squared
ASCENT_TOLERANCE = 0.01  # the gain at which a climb stops, relative to the tolerance on the bound

# Starts take turns: the upper bound's direction as it is, the same after power iteration, and a random one.
DIRECT, ITERATED, BLIND = 0, 1, 2
KINDS_OF_START = 3
NEIGHBOUR_START = 2  # this start reuses the previous matrix's Δ, if there is one
FIRST_TEMPERED_START = 5  # from here on, every other start shrinks its strong blocks

# Inverse iterations that pick the eigenvalue nearest to 1. The first start is close to it already.
FIRST_SWEEPS = 2
LATER_SWEEPS = 6


@inner
def _align(a: Array, w: Array, table: Array, Q: Array) -> None:
    """Fill Q with the structured matrix that turns a toward w.

    A real δ only moves toward its sign, or it would chatter.
    """
    for k in range(len(table)):
        r0, r1 = table[k, ROW_START], table[k, ROW_STOP]
        c0, c1 = table[k, COL_START], table[k, COL_STOP]
        inverse = 1.0 / (norm(a, r0, r1) * norm(w, c0, c1) + TINY)
        if table[k, KIND] == FULL:
            for j in range(c0, c1):
                for i in range(r0, r1):
                    Q[j, i] = times(inverse, w[j] * a[i].conjugate())
            continue
        delta = 0j
        for i in range(r1 - r0):
            delta += a[r0 + i].conjugate() * w[c0 + i]
        if table[k, KIND] == REAL:
            pulled = Q[c0, r0].real + REAL_PULL * inverse * delta.real
            delta = complex(min(max(pulled, -1.0), 1.0))
        elif abs2(delta) > 0.0:
            delta = times(1.0 / math.sqrt(abs2(delta)), delta)
        else:
            delta = 1.0 + 0j
        for i in range(r1 - r0):
            Q[c0 + i, r0 + i] = delta


@inner
def _power(A: Array, table: Array, steps: int, blind: bool, Q: Array, z: Array, work: Workspace) -> None:
    b, w, a = work.b, work.w, work.a
    clear(Q)
    apply(A, b, a)
    _align(a, w, table, Q)
    for k in range(len(table)):
        # Where the upper bound is tight, the dual vector b is Δ a, which gives each real δ away.
        r0, r1, c0 = table[k, ROW_START], table[k, ROW_STOP], table[k, COL_START]
        if table[k, KIND] == REAL and not blind:
            along = 0.0
            for i in range(r1 - r0):
                along += (a[r0 + i].conjugate() * b[c0 + i]).real
            for i in range(r1 - r0):
                Q[c0 + i, r0 + i] = min(max(along / (norm(a, r0, r1) ** 2 + TINY), -1.0), 1.0)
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
        r0, r1 = table[k, ROW_START], table[k, ROW_STOP]
        c0, c1 = table[k, COL_START], table[k, COL_STOP]
        gain = 0.0
        for i in range(r0, r1):
            gain = max(gain, norm(A[i], c0, c1))
        factor = min(1.0, abs(noise[c0]) / (gain + TINY))
        for j in range(c0, c1):
            for i in range(r0, r1):
                Q[j, i] = times(factor, Q[j, i])


@inner
def _smallest_equivalent(Q: Array, table: Array, work: Workspace) -> float:
    """Cut each full block to rank one, keeping the eigenpair, and return σ̄(Q)."""
    a, image = work.a, work.image
    apply(Q, a, image)
    largest = 0.0
    for k in range(len(table)):
        r0, r1 = table[k, ROW_START], table[k, ROW_STOP]
        c0, c1 = table[k, COL_START], table[k, COL_STOP]
        length = norm(a, r0, r1) + TINY_NORM
        if table[k, KIND] == FULL:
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
    work = ascent_workspace(p, q, len(table))
    b, w = work.b, work.w
    Q, z = matrix(q, p), vector(p)
    goal = 1.0 - tol
    m = row_node[p - 1] + 1
    A = matrix(p, q)
    x, d = reals(m), reals(m)
    weights = np.zeros((m, m), np.float64)
    for k in range(count):
        # With real blocks the best D often lies at an extreme that would swamp the eigenvalues.
        if has_real:
            balance(M[k], row_node, col_node, weights, x, scaling_limit(len(x), len(table)))
        size = scale(M[k], row_node, col_node, x, d, A)
        scale_into(size, A, A)
        for start in range(len(noise)):
            kind = start % KINDS_OF_START
            apply(duals[k], noise[start, 0], b)
            for j in range(q):
                b[j] = times(d[col_node[j]], b[j])
            length = normalize(b)
            blind = kind == BLIND or length == 0.0
            for j in range(q):
                if blind:
                    b[j] = noise[start, 0, j]
                    w[j] = noise[start, 1, j]
                else:
                    w[j] = b[j]
            if start == NEIGHBOUR_START and k > 0 and lower[k - 1] > 0.0:
                scale_into(lower[k - 1], delta[k - 1], Q)
            else:
                iterate = kind == ITERATED or (blind and not has_real)
                _power(A, table, variable(POWER_STEPS if iterate else 0), blind, Q, z, work)
                if has_real and start % 2 == 1 and start >= FIRST_TEMPERED_START:
                    _temper(A, table, noise[start, 1], Q)
            sweeps = FIRST_SWEEPS if start == 0 else LATER_SWEEPS
            lam = solve_eigen(A, Q, 1.0 + 0j, variable(sweeps), work)
            if abs2(lam) == 0.0:
                continue
            turn = complex(math.copysign(1.0, lam.real))
            if not has_real:
                turn = times(1.0 / math.sqrt(abs2(lam)), lam.conjugate())
            for j in range(q):
                for i in range(p):
                    Q[j, i] *= turn
            value = ascend(A, Q, table, turn * lam, goal, ASCENT_TOLERANCE * tol, work)
            if value > 0.0:
                bound = value / _smallest_equivalent(Q, table, work)
                if bound > lower[k]:
                    lower[k] = bound
                    scale_into(1.0 / value, Q, delta[k])
            if lower[k] >= goal:
                break
