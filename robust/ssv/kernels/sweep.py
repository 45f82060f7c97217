"""Upper bounds for a stack of matrices, each started from its neighbours' scalings."""

import math

import numpy as np

from robust.ssv.kernels.diagonal import balance, scale
from robust.ssv.kernels.eigen import estimate_largest, prove_largest
from robust.ssv.kernels.general import general_bound
from robust.ssv.kernels.jit import entry, inner
from robust.ssv.kernels.linalg import Array, abs2, gram, matrix, reals, times, vector
from robust.ssv.kernels.newton import newton, newton_workspace


@inner
def _trend(M: Array, k: int, row_node: Array, col_node: Array, d: Array) -> float:
    """How far M[k] continues the move from M[k − 2] to M[k − 1], or −1 if it is no neighbour of M[k − 1]."""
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
    if not change < 0.3 * size:
        return -1.0
    return min(max(along / before, 0.0), 1.5) if before > 0.0 else 0.0


@inner
def _norms(M: Array, upper: Array) -> None:
    """σ̄ of each matrix, proved from above: all there is to do for one full block."""
    count, p, q = M.shape
    A, H, L, w = matrix(p, q), matrix(q, q), matrix(q, q), vector(q)
    for k in range(count):
        size = 0.0
        for i in range(p):
            for j in range(q):
                size = max(size, abs(M[k, i, j].real) + abs(M[k, i, j].imag))
        inverse = 1.0 / max(size, 1e-300)
        for i in range(p):
            for j in range(q):
                A[i, j] = times(inverse, M[k, i, j])
        gram(A, H)
        upper[k] = math.sqrt(prove_largest(H, estimate_largest(H, L, w), L)) / inverse if size else 0.0


@entry
def upper_sweep(
    M: Array,
    table: Array,
    row_node: Array,
    col_node: Array,
    terms: tuple,
    extra: int,
    all_full: bool,
    tol: float,
    enough: Array,
    results: tuple,
) -> None:
    """Fill `results`: bounds, convergence flags, packed D and G, and dual matrices unless that is empty."""
    upper, converged, d, g, duals = results
    count, p, q = M.shape
    m = row_node[p - 1] + 1
    if all_full and m == 1 and len(duals) == 0:
        for k in range(count):
            d[k, 0] = 1.0
        _norms(M, upper)
        return
    work = newton_workspace(p, q, m)
    A, v, step = work[0][0], work[2], work[5]
    x, last, earlier, factors, prescale = reals(m), reals(m), reals(m), reals(m), reals(q)
    weights, dual = np.zeros((m, m), np.float64), matrix(q, q)
    streak = 0
    for k in range(count):
        Mk, value, done = M[k], math.inf, False
        trend = _trend(M, k, row_node, col_node, factors) if all_full and streak else -1.0
        if trend >= 0.0:
            for b in range(m):
                drift = min(max(last[b] - earlier[b], -1.0), 1.0) if streak > 1 else 0.0
                x[b] = last[b] + trend * drift
        elif m > 1:
            balance(Mk, row_node, col_node, weights, x)
            streak = 0
        if all_full:
            value, done = newton(Mk, row_node, col_node, x, tol, enough[k], work)
        if done:
            for b in range(m):
                factors[b] = d[k, b] = math.exp(x[b])
                earlier[b], last[b] = last[b], x[b] + min(max(step[b], -0.1), 0.1)
            if len(duals):
                for i in range(q):
                    for j in range(q):
                        duals[k, i, j] = v[i] * v[j].conjugate()
        else:
            size = scale(Mk, row_node, col_node, x, factors, A)
            for j in range(q):
                prescale[j] = factors[col_node[j]]
            value, done = general_bound(
                A,
                size,
                prescale,
                table,
                terms,
                extra,
                tol,
                enough[k],
                d[k],
                g[k],
                duals[k] if len(duals) else dual,
            )
            if all_full:
                for b in range(m):
                    factors[b] = d[k, b].real
                    earlier[b], last[b] = last[b], math.log(factors[b])
        streak = streak + 1 if m > 1 and done else 0
        upper[k], converged[k] = value, done
