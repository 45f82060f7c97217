"""Signals through a diagram of parts, with bounds on their errors to first order.

The parts' entries at each frequency come as one row of `gains`, and a table of `entries` says which of them exist.
"""

import math

import numpy as np

from robust.compiled.inverse import invert
from robust.compiled.jit import allocating, entry, inner, merged
from robust.compiled.linalg import Array, matrix, multiply, times
from robust.compiled.scalars import magnitude
from robust.models.response.enclosure import ROUNDING

OUTPUT, INPUT, POSITION = range(3)  # columns of `entries`; the position is in a row of `gains`
FIRST_ROW, FIRST_ENTRY, IS_LOOP = range(3)  # columns of `stages`

REFINE_ABOVE = 1e-13  # a solve's residual, relative to its operands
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


@inner
def _magnitudes(A: Array, sizes: Array) -> None:
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            sizes[i, j] = magnitude(A[i, j])


@inner
def _residual(T: Array, v: Array, drive: Array, sizes: Array, residual: Array, doubt: Array) -> bool:
    """drive − T v, and the sizes of v. Returns whether it is as small as rounding explains. `doubt` is scratch."""
    _magnitudes(v, sizes)
    multiply(T, v, residual)
    small = True
    for i in range(len(T)):
        for j in range(v.shape[1]):
            doubt[i, j] = 0.0
        for k in range(len(T)):
            size = magnitude(T[i, k])
            if size != 0.0:
                for j in range(v.shape[1]):
                    doubt[i, j] += size * sizes[k, j]
        for j in range(v.shape[1]):
            residual[i, j] = drive[i, j] - residual[i, j]
            if max(abs(residual[i, j].real), abs(residual[i, j].imag)) > REFINE_ABOVE * doubt[i, j]:
                small = False
    return small


@merged
def _solve(T: Array, T_error: Array, v: Array, error: Array, sizes: Array) -> None:
    """v and its error come as those of the drive, and leave as those of T⁻¹ times that."""
    n, width = v.shape
    inverse, scratch = matrix(n, n), matrix(n, n)
    drive, residual, doubt = matrix(n, width), matrix(n, width), _table(n, width)
    invert(T, scratch, inverse)
    for i in range(n):
        for j in range(width):
            drive[i, j] = v[i, j]
    multiply(inverse, drive, v)
    # Refinement makes the solve as good for a signal in small units as for one in large.
    if not _residual(T, v, drive, sizes, residual, doubt):
        for i in range(n):
            for k in range(n):
                for j in range(width):
                    v[i, j] += inverse[i, k] * residual[k, j]
        _residual(T, v, drive, sizes, residual, doubt)
    for i in range(n):
        for j in range(width):
            doubt[i, j] = magnitude(residual[i, j]) + error[i, j]
            error[i, j] = 0.0
        for k in range(n):
            if T_error[i, k] != 0.0:
                for j in range(width):
                    doubt[i, j] += T_error[i, k] * sizes[k, j]
    for i in range(n):
        for k in range(n):
            size = magnitude(inverse[i, k])
            for j in range(width):
                error[i, j] += size * doubt[k, j]


@inner
def _sums(wires: tuple, first: int, signals: Array, slack: Array, value: Array, error: Array) -> None:
    """The rows of `wires` from `first` on."""
    starts, sources, weights, outside = wires
    for i in range(len(value)):
        for j in range(value.shape[1]):
            value[i, j] = outside[first + i, j]
            error[i, j] = ROUNDING * abs(outside[first + i, j])
        for w in range(starts[first + i], starts[first + i + 1]):
            weight, source = weights[w], sources[w]
            for j in range(value.shape[1]):
                value[i, j] += times(weight, signals[source, j])
                error[i, j] += abs(weight) * slack[source, j]


@entry
def pass_signals(
    gains: Array,
    gain_errors: Array,
    stages: Array,
    entries: Array,
    wiring: Array,
    wires: tuple,
    value: Array,
    error: Array,
) -> None:
    """Fill in the diagram's response and its error.

    The signals are the parts' outputs and then their inputs, which are in the order of the stages. `wires` has a row
    for each of those inputs and then for each of the diagram's outputs, and `wiring` is the same inputs' rows of A.
    """
    inputs, outputs = wiring.shape
    width = value.shape[2]
    signals = matrix(outputs + inputs, width)
    slack = _table(outputs + inputs, width)  # their errors, and the rounding of adding them up
    sizes = _table(inputs, width)
    for k in range(len(gains)):
        for i in range(outputs):
            for j in range(width):
                signals[i, j], slack[i, j] = 0.0, 0.0
        for n in range(len(stages) - 1):
            first, stop = stages[n, FIRST_ROW], stages[n + 1, FIRST_ROW]
            own = entries[stages[n, FIRST_ENTRY] : stages[n + 1, FIRST_ENTRY]]
            v, v_error = signals[outputs + first : outputs + stop], slack[outputs + first : outputs + stop]
            _sums(wires, first, signals, slack, v, v_error)
            if stages[n, IS_LOOP]:
                T, T_error = matrix(len(v), len(v)), _table(len(v), len(v))
                _return_difference(gains[k], gain_errors[k], own, wiring[first:stop], T, T_error)
                _solve(T, T_error, v, v_error, sizes)
            else:
                _magnitudes(v, sizes)
            for i in range(len(v)):
                for j in range(width):
                    v_error[i, j] += ROUNDING * sizes[i, j]
            for e in range(len(own)):
                out, i = own[e, OUTPUT], own[e, INPUT]
                gain, gain_error = gains[k, own[e, POSITION]], gain_errors[k, own[e, POSITION]]
                size = magnitude(gain)
                for j in range(width):
                    signals[out, j] += gain * v[i, j]
                    slack[out, j] += size * v_error[i, j] + gain_error * sizes[i, j]
        _sums(wires, inputs, signals, slack, value[k], error[k])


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
