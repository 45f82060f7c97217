"""The slopes of log μ: by the entries of N, and from those by a controller's parameters."""

import math

from robust.compiled.jit import entry
from robust.compiled.linalg import Array, matrix, times
from robust.compiled.products import multiply_dense


@entry
def by_scaled_entries(N: Array, factors: Array, dual: Array, value: Array, by_N: Array) -> None:
    """Fill in `by_N`, with d log μ = Re Σ by_N · dN, for full blocks, whose scalings multiply N by `factors`."""
    count, p, q = N.shape
    scaled, turned = matrix(p, q), matrix(p, q)
    for k in range(count):
        for i in range(p):
            for j in range(q):
                scaled[i, j] = times(factors[k, i, j], N[k, i, j])
        multiply_dense(scaled, dual[k], turned)
        for i in range(p):
            for j in range(q):
                by_N[k, i, j] = times(factors[k, i, j] / value[k] ** 2, turned[i, j].conjugate())


@entry
def by_parameters(by_N: Array, left: Array, right: Array, K: Array, step: float, slopes: Array) -> None:
    """Fill in the slopes by each parameter, with dN = left · dK · right.

    K[0] is the controller, and K[1 + n] its change for `step` in parameter n.
    """
    count, p, q = by_N.shape
    inputs, outputs = K.shape[2:]
    by_controls, by_K = matrix(inputs, q), matrix(inputs, outputs)
    for k in range(count):
        for a in range(inputs):
            for j in range(q):
                total = 0j
                for i in range(p):
                    total += left[k, i, a] * by_N[k, i, j]
                by_controls[a, j] = total
            for b in range(outputs):
                total = 0j
                for j in range(q):
                    total += by_controls[a, j] * right[k, b, j]
                by_K[a, b] = total
        for n in range(len(K) - 1):
            change = 0.0
            for a in range(inputs):
                for b in range(outputs):
                    change += (by_K[a, b] * K[1 + n, k, a, b]).real
            slopes[k, n] = change / step if abs(change / step) < math.inf else 0.0
