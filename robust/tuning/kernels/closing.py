"""N = P11 + P12 (I − K P22)⁻¹ K P21 at each frequency, and how a change in K shows in it."""

import math

from robust.compiled.inverse import invert
from robust.compiled.jit import entry
from robust.compiled.linalg import Array, matrix, multiply
from robust.compiled.products import multiply_dense

HUGE = 1e50  # replaces entries that are not finite


@entry
def close_loops(
    P11: Array, P12: Array, P21: Array, P22: Array, K: Array, N: Array, left: Array, right: Array
) -> None:
    """Fill in N, the loop closed by K. Both are shaped (controllers, frequencies, ...).

    Unless they are empty, `left` and `right` are filled in for the first controller: dN = left · dK · right.
    """
    inputs, outputs = K.shape[2:]
    rows, cols = N.shape[2:]
    difference, sensitivity, scratch = matrix(inputs, inputs), matrix(inputs, inputs), matrix(inputs, inputs)
    closed, controls = matrix(inputs, outputs), matrix(inputs, cols)
    for c in range(len(K)):
        for k in range(K.shape[1]):
            multiply(K[c, k], P22[k], difference)
            for i in range(inputs):
                for j in range(inputs):
                    difference[i, j] = -difference[i, j]
                difference[i, i] += 1.0
            invert(difference, scratch, sensitivity)
            multiply_dense(sensitivity, K[c, k], closed)
            multiply_dense(closed, P21[k], controls)
            multiply_dense(P12[k], controls, N[c, k])
            for i in range(rows):
                for j in range(cols):
                    total = N[c, k, i, j] + P11[k, i, j]
                    N[c, k, i, j] = total if abs(total.real) + abs(total.imag) < math.inf else HUGE
            if c == 0 and len(left):
                multiply_dense(P12[k], sensitivity, left[k])
                multiply_dense(P22[k], controls, right[k])
                for i in range(outputs):
                    for j in range(cols):
                        right[k, i, j] += P21[k, i, j]
