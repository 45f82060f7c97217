"""Diagonal scalings D = exp(x), with one x for each full block and for each row of a scalar block."""

import math

from robust.compiled.jit import inner
from robust.compiled.linalg import TINY, Array, abs2, times

ROUNDING = 4.4e-16  # of an entry of GA, relative to it: twice the machine epsilon
MAX_SWEEPS = 60
SETTLED = 0.05  # relative change of every scaling in a sweep; the result is only a start
DIAGONAL_SHARE = 1e-3  # of a block's own weight, counted in both its row and its column
# Limits that keep the ratio of any two scalings within floating point.
MIN_RATIO, MAX_RATIO = 1e-20, 1e20  # of a column's weight to its row's
MAX_SCALING = 1e130
MAX_SCALING_IN_BLOCKS = 1e30  # a repeated block's D is a matrix, which is squared and inverted


@inner
def scale(M: Array, row_node: Array, col_node: Array, x: Array, d: Array, A: Array) -> float:
    """Set A = D M D⁻¹ / size with D = exp(x), and return the size, which is chosen to keep A near 1."""
    for i in range(len(x)):
        d[i] = math.exp(x[i])
    size = TINY
    for j in range(M.shape[1]):
        right = 1.0 / d[col_node[j]]
        for i in range(M.shape[0]):
            a = times(d[row_node[i]] * right, M[i, j])
            A[i, j] = a
            size = max(size, abs(a.real) + abs(a.imag))
    inverse = 1.0 / size
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            A[i, j] = times(inverse, A[i, j])
    return size


@inner
def add_gain(A: Array, sizes: Array, row: int, col: int, gain: complex, H: Array) -> None:
    """Add j(GA − AᴴGᴴ) for one entry G[col, row] to H's lower triangle, with room for G magnifying A's rounding.

    That rounding is relative to `sizes`: those of the terms whose sums A's entries are.
    """
    for j in range(A.shape[1]):
        term = 1j * gain * A[row, j]
        if j <= col:
            H[col, j] += term
        if j >= col:
            H[j, col] += term.conjugate()
        slack = ROUNDING * math.sqrt(abs2(gain * sizes[row, j]))
        H[col, col] += slack
        H[j, j] += slack


@inner
def scaling_limit(nodes: int, blocks: int) -> float:
    return MAX_SCALING_IN_BLOCKS if nodes > blocks else MAX_SCALING


@inner
def balance(M: Array, row_node: Array, col_node: Array, weights: Array, x: Array, limit: float) -> None:
    """Fill x with the diagonal log D that about minimizes the Frobenius norm of D M D⁻¹, by Osborne's iteration."""
    m = len(x)
    for a in range(m):
        x[a] = 1.0
        for b in range(m):
            weights[a, b] = 0.0
    # Sums of magnitudes, not of squares, which would overflow first.
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            weights[row_node[i], col_node[j]] += abs(M[i, j].real) + abs(M[i, j].imag)
    for _ in range(MAX_SWEEPS):
        settled = True
        for a in range(m):
            # Counting the diagonal on both sides stops a triangular part from running off to infinity.
            row = col = DIAGONAL_SHARE * weights[a, a] + TINY
            for b in range(m):
                if b != a:
                    row += weights[a, b] * (x[a] / x[b])
                    col += weights[b, a] * (x[b] / x[a])
            factor = math.sqrt(min(max(col / row, MIN_RATIO), MAX_RATIO))
            x[a] = min(max(x[a] * factor, 1.0 / limit), limit)
            settled = settled and abs(factor - 1.0) < SETTLED
        if settled:
            break
    for a in range(m):
        x[a] = math.log(x[a])
