"""Upper bounds for a stack of matrices that `newton` does not solve: with real or repeated blocks, or at a kink.

Each is compiled by itself, and only when it is first needed.
"""

import math

import numpy as np

from robust.compiled.jit import entry
from robust.compiled.linalg import Array, matrix, reals
from robust.ssv.kernels.diagonal import MAX_SCALING, balance, scale, scaling_limit
from robust.ssv.kernels.general import general_bound
from robust.ssv.kernels.mixed import mixed_newton, mixed_workspace
from robust.ssv.kernels.turns import scaled_matrix
from robust.ssv.terms import REAL_BLOCK, Terms

FAR_OFF = 3.0  # times a neighbour's bound: a start from its D and G that gives more is worse than none


@entry
def mixed_sweep(
    M: Array,
    first: int,
    row_node: Array,
    col_node: Array,
    real: Array,
    tol: float,
    enough: Array,
    results: tuple,
) -> int:
    """Fill in bounds from M[first] on, and return the first index that Newton's method fails on, or else len(M).

    The structure is one of `single_reals`. It starts from the scalings given, or a neighbour's, or else from balancing.
    """
    upper, _, d, g, duals = results
    (count, p, q), m = M.shape, d.shape[1]
    full, work = scaled_matrix(p, q, m), mixed_workspace(q, m + len(real))
    x, weights = reals(m + len(real)), np.zeros((m, m), np.float64)
    for k in range(first, count):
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
            balance(M[k], row_node, col_node, weights, x[:m], MAX_SCALING)
            for e in range(len(real)):
                x[m + e] = 0.0
            value, done = mixed_newton(
                M[k], row_node, col_node, real, x, tol, enough[k], math.inf, full, work
            )
        if not done:
            return k
        upper[k] = value
        for b in range(m):
            d[k, b] = math.exp(x[b])
        for e in range(len(real)):
            g[k, real[e, REAL_BLOCK]] = x[m + e]
        for i in range(duals.shape[1]):
            for j in range(q):
                duals[k, i, j] = full.v[i] * full.v[j].conjugate()
    return count


@entry
def interior_sweep(
    M: Array,
    which: Array,
    row_node: Array,
    col_node: Array,
    table: Array,
    terms: Terms,
    from_given: bool,
    tol: float,
    enough: Array,
    results: tuple,
) -> None:
    """Fill in bounds for the matrices M[which], by the interior-point method.

    Each is first scaled by the D that is given for its full blocks, or by balancing.
    """
    upper, converged, d, g, duals = results
    p, q = M.shape[1:]
    m = row_node[p - 1] + 1
    A, unwanted_dual, weights = matrix(p, q), matrix(q, q), np.zeros((m, m), np.float64)
    x, factors, prescale = reals(m), reals(m), reals(q)
    for k in which:
        if from_given:
            for b in range(m):
                x[b] = math.log(d[k, b].real)
        elif m > 1:
            balance(M[k], row_node, col_node, weights, x, scaling_limit(m, len(table)))
        size = scale(M[k], row_node, col_node, x, factors, A)
        for j in range(q):
            prescale[j] = factors[col_node[j]]
        dual = duals[k] if duals.size else unwanted_dual
        upper[k], converged[k] = general_bound(
            A, size, prescale, table, terms, tol, enough[k], d[k], g[k], dual
        )
