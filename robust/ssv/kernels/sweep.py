"""Upper bounds for a stack of matrices, each started from its neighbours' scalings."""

import math

import numpy as np

from robust.compiled.jit import allocating, entry, inner
from robust.compiled.linalg import TINY, Array, abs2, gram, matrix, reals, times, vector
from robust.ssv.kernels.diagonal import balance, scale, scaling_limit
from robust.ssv.kernels.eigen import estimate_largest, prove_largest
from robust.ssv.kernels.general import general_bound
from robust.ssv.kernels.mixed import mixed_newton, mixed_workspace
from robust.ssv.kernels.newton import newton, newton_workspace
from robust.ssv.terms import REAL_BLOCK, Terms

NEIGHBOURLY = 0.3  # the most that a neighbour's squared entries change, as a relative sum of squares
NO_NEIGHBOUR = -1.0  # in place of a trend
# Limits on the extrapolation of log D, which only supplies a start.
MAX_TREND = 1.5  # relative to the last move
MAX_DRIFT = 1.0  # of that move
MAX_UNTRIED_STEP = 0.1  # of the Newton step that was left over
FAR_OFF = 3.0  # times a neighbour's bound: a start from its D and G that gives more is worse than none


@inner
def _trend(M: Array, k: int, row_node: Array, col_node: Array, d: Array) -> float:
    """How far M[k] continues the move from M[k − 2] to M[k − 1], or NO_NEIGHBOUR after a jump."""
    size = change = along = before = 0.0
    for j in range(M.shape[2]):
        right = 1.0 / d[col_node[j]]
        for i in range(M.shape[1]):
            # Sizes only: delays spin the phases long before they move the best scalings.
            weight = d[row_node[i]] * right
            last = abs2(times(weight, M[k - 1, i, j]))
            new = abs2(times(weight, M[k, i, j])) - last
            old = last - abs2(times(weight, M[max(k - 2, 0), i, j]))
            size += last * last
            change += new * new
            before += old * old
            along += new * old
    if not change < NEIGHBOURLY * size:
        return NO_NEIGHBOUR
    if before > 0.0:
        return min(max(along / before, 0.0), MAX_TREND)
    return 0.0


@allocating
def _norms(M: Array, upper: Array) -> None:
    """σ̄ of each matrix, proved from above: all there is to do for one full block."""
    count, p, q = M.shape
    A, w = matrix(p, q), vector(q)
    H, L = matrix(q, q), matrix(q, q)
    for k in range(count):
        size = 0.0
        for i in range(p):
            for j in range(q):
                size = max(size, abs(M[k, i, j].real) + abs(M[k, i, j].imag))
        inverse = 1.0 / max(size, TINY)
        for i in range(p):
            for j in range(q):
                A[i, j] = times(inverse, M[k, i, j])
        gram(A, H)
        if size:
            lam = prove_largest(H, estimate_largest(H, L, w), L)
            upper[k] = math.sqrt(lam) / inverse
        else:
            upper[k] = 0.0


@inner
def _outer(v: Array, out: Array) -> None:
    for i in range(len(v)):
        for j in range(len(v)):
            out[i, j] = v[i] * v[j].conjugate()


@allocating
def _mixed_sweep(
    M: Array,
    table: Array,
    row_node: Array,
    col_node: Array,
    real: Array,
    terms: Terms,
    tol: float,
    enough: Array,
    results: tuple,
) -> None:
    """For `single_reals`. Newton's method starts from given scalings, or a neighbour's, or else from balancing."""
    upper, converged, d, g, duals = results
    count, p, q = M.shape
    m = len(table)
    full, work = newton_workspace(p, q, m), mixed_workspace(q, m + len(real))
    x, factors, prescale = reals(m + len(real)), reals(m), reals(q)
    weights, unwanted_dual = np.zeros((m, m), np.float64), matrix(q, q)
    limit = scaling_limit(m, m)
    for k in range(count):
        source = k if d[k, 0].real > 0.0 else k - 1
        value, done = math.inf, False
        if source >= 0:
            for b in range(m):
                x[b] = math.log(d[source, b].real)
            for e in range(len(real)):
                x[m + e] = g[source, real[e, REAL_BLOCK]].real
            ceiling = FAR_OFF * upper[source]
            value, done = mixed_newton(M[k], row_node, col_node, real, x, tol, enough[k], ceiling, full, work)
        if value == math.inf:
            balance(M[k], row_node, col_node, weights, x[:m], limit)
            for e in range(len(real)):
                x[m + e] = 0.0
            value, done = mixed_newton(
                M[k], row_node, col_node, real, x, tol, enough[k], math.inf, full, work
            )
        dual = duals[k] if len(duals) else unwanted_dual
        if done:
            for b in range(m):
                d[k, b] = math.exp(x[b])
            for e in range(len(real)):
                g[k, real[e, REAL_BLOCK]] = x[m + e]
            if len(duals):
                _outer(full.v, dual)
        else:
            balance(M[k], row_node, col_node, weights, x[:m], limit)
            size = scale(M[k], row_node, col_node, x[:m], factors, full.A)
            for j in range(q):
                prescale[j] = factors[col_node[j]]
            value, done = general_bound(
                full.A, size, prescale, table, terms, tol, enough[k], d[k], g[k], dual
            )
        upper[k], converged[k] = value, done


@entry
def upper_sweep(
    M: Array,
    table: Array,
    row_node: Array,
    col_node: Array,
    real: Array,
    terms: Terms,
    all_full: bool,
    tol: float,
    enough: Array,
    results: tuple,
) -> None:
    """Fill `results`: bounds, convergence flags, packed D and G, and dual matrices unless that is empty.

    With full blocks, or with any `real`, scalings that are given are the start.
    """
    if len(real):
        _mixed_sweep(M, table, row_node, col_node, real, terms, tol, enough, results)
        return
    upper, converged, d, g, duals = results
    count, p, q = M.shape
    m = row_node[p - 1] + 1
    if all_full and m == 1 and len(duals) == 0:
        for k in range(count):
            d[k, 0] = 1.0
        _norms(M, upper)
        return
    work = newton_workspace(p, q, m)
    A, v, step = work.A, work.v, work.step
    x, factors = reals(m), reals(m)  # log D and D
    last, earlier = reals(m), reals(m)  # log D of the two matrices before
    prescale = reals(q)
    weights = np.zeros((m, m), np.float64)
    unwanted_dual = matrix(q, q)
    limit = scaling_limit(m, len(table))
    streak = 0  # how many neighbours in a row have converged
    for k in range(count):
        Mk = M[k]
        value, done = math.inf, False
        trend = NO_NEIGHBOUR
        given = all_full and d[k, 0].real > 0.0
        if all_full and streak and not given:
            trend = _trend(M, k, row_node, col_node, factors)
        if given:
            for b in range(m):
                x[b] = math.log(d[k, b].real)
        elif trend >= 0.0:
            for b in range(m):
                drift = 0.0
                if streak > 1:
                    drift = min(max(last[b] - earlier[b], -MAX_DRIFT), MAX_DRIFT)
                x[b] = last[b] + trend * drift
        elif m > 1:
            balance(Mk, row_node, col_node, weights, x, limit)
            streak = 0
        if all_full:
            value, done = newton(Mk, row_node, col_node, x, tol, enough[k], work)
        if done:
            for b in range(m):
                factors[b] = d[k, b] = math.exp(x[b])
                earlier[b] = last[b]
                last[b] = x[b] + min(max(step[b], -MAX_UNTRIED_STEP), MAX_UNTRIED_STEP)
            if len(duals):
                _outer(v, duals[k])
        else:
            size = scale(Mk, row_node, col_node, x, factors, A)
            for j in range(q):
                prescale[j] = factors[col_node[j]]
            dual = duals[k] if len(duals) else unwanted_dual
            value, done = general_bound(A, size, prescale, table, terms, tol, enough[k], d[k], g[k], dual)
            if all_full:
                for b in range(m):
                    factors[b] = d[k, b].real
                    earlier[b] = last[b]
                    last[b] = math.log(factors[b])
        streak = streak + 1 if m > 1 and done else 0
        upper[k], converged[k] = value, done
