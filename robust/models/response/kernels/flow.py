"""A loop's return difference with bounds on its errors, and the scalings and inverses that go with it.

The parts' entries at each frequency come as one row of `gains`, and a table of `entries` says which of them exist.
"""

import math

import numpy as np

from robust.compiled.inverse import invert
from robust.compiled.jit import allocating, entry, inner
from robust.compiled.linalg import Array, matrix, times
from robust.compiled.scalars import magnitude
from robust.models.response.enclosure import ROUNDING

OUTPUT, INPUT, POSITION = range(3)  # columns of `entries`; the position is in a row of `gains`

BALANCING_SWEEPS = 30
BALANCED = 4.0  # the largest factor still applied in a sweep when it ends


@allocating
def _table(rows: int, cols: int) -> Array:
    return np.zeros((rows, cols), np.float64)


@inner
def _return_difference(
    gains: Array, gain_errors: Array, entries: Array, wiring: Array, T: Array, T_error: Array
) -> None:
    """I − wiring · P."""
    for i in range(len(T)):
        for j in range(len(T)):
            T[i, j], T_error[i, j] = 0.0, 0.0
        T[i, i], T_error[i, i] = 1.0, ROUNDING
    for e in range(len(entries)):
        gain, j = gains[entries[e, POSITION]], entries[e, INPUT]
        slack = gain_errors[entries[e, POSITION]] + ROUNDING * magnitude(gain)
        for i in range(len(T)):
            weight = wiring[i, entries[e, OUTPUT]]
            if weight != 0.0:
                T[i, j] -= times(weight, gain)
                T_error[i, j] += abs(weight) * slack


@entry
def return_differences(
    gains: Array, gain_errors: Array, entries: Array, wiring: Array, T: Array, T_error: Array
) -> None:
    for k in range(len(gains)):
        _return_difference(gains[k], gain_errors[k], entries, wiring, T[k], T_error[k])


@entry
def balancing(sizes: Array, scales: Array) -> None:
    """Osborne's factors d for each matrix, with which dᵢ·sizesᵢⱼ/dⱼ is the same whatever the units of the signals."""
    count, n = scales.shape
    A = _table(n, n)
    for k in range(count):
        for i in range(n):
            scales[k, i] = 1.0
            for j in range(n):
                A[i, j] = sizes[k, i, j] if i != j and sizes[k, i, j] < math.inf else 0.0
        for _ in range(BALANCING_SWEEPS):
            largest = 1.0
            for i in range(n):
                out = into = 0.0
                for j in range(n):
                    out, into = max(out, A[j, i]), max(into, A[i, j])
                if out > 0.0 and into > 0.0:
                    factor = math.sqrt(out) / math.sqrt(into)
                    for j in range(n):
                        A[i, j] *= factor
                        A[j, i] /= factor
                    scales[k, i] *= factor
                    largest = max(largest, factor, 1.0 / factor)
            if largest < BALANCED:
                break


@entry
def invert_all(stack: Array, inverses: Array) -> None:
    scratch = matrix(stack.shape[1], stack.shape[1])
    for k in range(len(stack)):
        invert(stack[k], scratch, inverses[k])
