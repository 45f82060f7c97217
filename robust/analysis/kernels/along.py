"""Whether a matrix polynomial's norm stays below 1 along an interval.

The polynomial lies within curvature · h²/8 of its chord across a step h, and the norm is convex. So the two ends of
each step decide, and the steps grow and shrink with the room that is left.
"""

import math

from robust.compiled.jit import entry, inner
from robust.compiled.linalg import Array, abs2, cholesky, gram, matrices, matrix, reals, times
from robust.compiled.scalars import magnitude

MAX_STEPS = 2000
SUM_MARGIN = 1 + 1e-9  # on bounds that are themselves computed in floats


@inner
def _value(coefficients: Array, x: float, out: Array) -> float:
    """By Horner's rule. Returns the square of its Frobenius norm."""
    last, total = len(coefficients) - 1, 0.0
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            value = coefficients[last, i, j]
            for k in range(last - 1, -1, -1):
                value = times(x, value) + coefficients[k, i, j]
            out[i, j] = value
            total += abs2(value)
    return total


@inner
def _is_below(coefficients: Array, x: float, limit: float, A: Array, H: Array) -> bool:
    if _value(coefficients, x, A) < limit * limit:
        return True
    gram(A, H)
    for i in range(len(H)):
        for j in range(i + 1):
            H[i, j] = -H[i, j]
        H[i, i] += limit * limit
    return cholesky(H)


@inner
def _norm_of_sizes(sizes: Array, factors: Array) -> float:
    """The lesser of Frobenius's and Schur's bounds on σ̄ of their product, entry by entry."""
    squares = most_in_row = most_in_col = 0.0
    for i in range(sizes.shape[0]):
        total = 0.0
        for j in range(sizes.shape[1]):
            total += sizes[i, j] * factors[i, j]
            squares += (sizes[i, j] * factors[i, j]) ** 2
        most_in_row = max(most_in_row, total)
    if not squares < math.inf:
        return math.inf
    for j in range(sizes.shape[1]):
        total = 0.0
        for i in range(sizes.shape[0]):
            total += sizes[i, j] * factors[i, j]
        most_in_col = max(most_in_col, total)
    return math.sqrt(min(squares, most_in_row * most_in_col))


@inner
def _stays_below(
    scaled: Array,
    first: float,
    last: float,
    limit: float,
    curvature: float,
    finest: float,
    A: Array,
    H: Array,
) -> bool:
    """It gives up where a point fails although the chord's error is under `finest`."""
    step, passed_at = last - first, math.inf  # the limit that the step's start is known to be under
    for _ in range(MAX_STEPS):
        end = min(first + step, last)
        error = SUM_MARGIN * curvature * (end - first) ** 2 / 8
        room = limit - error
        if room > 0.0 and (passed_at <= room or _is_below(scaled, first, room, A, H)):
            passed_at = min(passed_at, room)
            if _is_below(scaled, end, room, A, H):
                if end == last:
                    return True
                first, step, passed_at = end, 1.5 * step, room
                continue
        if not error > finest:
            return False
        step = (end - first) / 2
    return False


@entry
def check_cells(
    coefficients: Array,
    remainders: Array,
    pieces: Array,
    ends: Array,
    factors: Array,
    rounding: float,
    finest: float,
    holds: Array,
    doubts: Array,
) -> None:
    """Cell c is the model pieces[c], times factors[c] entry by entry, for x between the two ends[c].

    `doubts` gets the norm of its remainder. `rounding` is what a norm of 1 may owe to rounding in the test.
    """
    length, p, q = coefficients.shape[1:]
    scaled, A, H, norms = matrices(length, p, q), matrix(p, q), matrix(q, q), reals(length)
    for c in range(len(pieces)):
        for k in range(length):
            squares = 0.0
            for i in range(p):
                for j in range(q):
                    scaled[k, i, j] = times(factors[c, i, j], coefficients[pieces[c], k, i, j])
                    squares += abs2(scaled[k, i, j])
            norms[k] = math.sqrt(squares)
        reach = max(abs(ends[c, 0]), abs(ends[c, 1]))
        curvature, size = 0.0, 1.0
        for k in range(length - 1, -1, -1):
            size += norms[k]
            if k >= 2:
                curvature = curvature * reach + k * (k - 1) * norms[k]
        doubts[c] = SUM_MARGIN * _norm_of_sizes(remainders[pieces[c]], factors[c]) + rounding * size
        holds[c] = _stays_below(scaled, ends[c, 0], ends[c, 1], 1.0 - doubts[c], curvature, finest, A, H)


@entry
def typical_values(
    coefficients: Array, remainders: Array, pieces: Array, ends: Array, least: complex, values: Array
) -> None:
    """Each cell's matrix at its middle. An entry is `least` times its change across the cell, if that is larger."""
    first, last = matrices(2, values.shape[1], values.shape[2])
    for c in range(len(pieces)):
        _value(coefficients[pieces[c]], ends[c, 0], first)
        _value(coefficients[pieces[c]], ends[c, 1], last)
        _value(coefficients[pieces[c]], (ends[c, 0] + ends[c, 1]) / 2, values[c])
        for i in range(values.shape[1]):
            for j in range(values.shape[2]):
                doubt = remainders[pieces[c], i, j]
                floor = times(magnitude(last[i, j] - first[i, j]) / 2 + doubt, least)
                if abs2(values[c, i, j]) < abs2(floor):
                    values[c, i, j] = floor
