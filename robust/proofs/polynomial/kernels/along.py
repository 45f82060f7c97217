"""Whether a matrix polynomial's norm stays below 1 along an interval.

The polynomial lies within curvature · h²/8 of its chord across a step h, and the norm is convex. So the two ends of
each step decide, and the steps grow and shrink with the room that is left.

A coefficient is one flat row of real and imaginary parts, so that sums of them run in vector registers.
"""

import math
from typing import NamedTuple

import numpy as np

from robust.compiled.jit import entry, inner
from robust.compiled.linalg import Array, abs2, cholesky, gram, matrix, reals, times

MAX_STEPS = 2000
GROWTH = 1.5  # of a step after one that held
SUM_MARGIN = 1 + 1e-9  # on bounds that are themselves computed in floats


class Work(NamedTuple):
    scaled: Array  # the cell's coefficients
    flat: Array  # their sum at one point
    A: Array  # the same as a matrix
    H: Array


@inner
def _entry(flat: Array, place: int) -> complex:
    """Return the entry at `place`, which counts a matrix's entries row by row."""
    return complex(flat[2 * place], flat[2 * place + 1])


@inner
def _evaluate(coefficients: Array, x: float, out: Array) -> None:
    for n in range(len(out)):
        out[n] = 0.0
    power = 1.0
    for k in range(len(coefficients)):
        for n in range(len(out)):
            out[n] += power * coefficients[k, n]
        power *= x


@inner
def _length(row: Array) -> float:
    total = 0.0
    for n in range(len(row)):
        total += row[n] * row[n]
    return math.sqrt(total)


@inner
def _is_below(x: float, limit: float, work: Work) -> bool:
    flat, A, H = work.flat, work.A, work.H
    _evaluate(work.scaled, x, flat)
    if _length(flat) < limit:
        return True
    p, q = A.shape
    for i in range(p):
        for j in range(q):
            A[i, j] = _entry(flat, i * q + j)
    gram(A, H)
    for i in range(q):
        for j in range(i + 1):
            H[i, j] = -H[i, j]
        H[i, i] += limit * limit
    return cholesky(H)


@inner
def _norm_of_sizes(sizes: Array, factors: Array) -> float:
    """Return the lesser of Frobenius's and Schur's bounds on σ̄ of their product, entry by entry."""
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
    first: float, last: float, limit: float, curvature: float, finest: float, work: Work
) -> bool:
    """Return whether the polynomial's norm is shown to stay below `limit` from `first` to `last`.

    It gives up where a point fails although the chord's error is under `finest`.
    """
    step, passed_at = last - first, math.inf  # the limit that the step's start is known to be under
    for _ in range(MAX_STEPS):
        end = min(first + step, last)
        error = SUM_MARGIN * curvature * (end - first) ** 2 / 8
        room = limit - error
        if room > 0.0 and (passed_at <= room or _is_below(first, room, work)):
            passed_at = min(passed_at, room)
            if _is_below(end, room, work):
                if end == last:
                    return True
                first, step, passed_at = end, GROWTH * step, room
                continue
        # One test spares many halvings where the step's start or end is itself too high.
        if not (error > finest and _is_below(end if passed_at < math.inf else first, limit, work)):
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
    """Fill `holds` with whether each cell's norm is shown to stay below 1.

    Cell c is the model pieces[c], times factors[c] entry by entry, for x between the two ends[c]. `doubts` gets the
    norm of its remainder. `rounding` is what a norm of 1 may owe to rounding in the test.
    """
    (length, width), (p, q) = coefficients.shape[1:], remainders.shape[1:]
    work = Work(np.zeros((length, width), np.float64), reals(width), matrix(p, q), matrix(q, q))
    for c in range(len(pieces)):
        for i in range(p):
            for j in range(q):
                work.flat[2 * (i * q + j)] = work.flat[2 * (i * q + j) + 1] = factors[c, i, j]
        piece, reach = pieces[c], max(abs(ends[c, 0]), abs(ends[c, 1]))
        curvature, size, power = 0.0, 1.0, 1.0
        for k in range(length):
            for n in range(width):
                work.scaled[k, n] = work.flat[n] * coefficients[piece, k, n]
            norm = _length(work.scaled[k])
            size += norm
            if k >= 2:
                curvature += k * (k - 1) * norm * power
                power *= reach
        doubts[c] = SUM_MARGIN * _norm_of_sizes(remainders[piece], factors[c]) + rounding * size
        holds[c] = _stays_below(ends[c, 0], ends[c, 1], 1.0 - doubts[c], curvature, finest, work)


@inner
def _middle_and_change(coefficients: Array, first: float, last: float, middle: Array, change: Array) -> None:
    """Fill in the polynomial's value at the middle, and its change from `first` to `last`.

    Both take one pass over the coefficients, since fetching them takes longer than the sums.
    """
    for n in range(len(middle)):
        middle[n] = change[n] = 0.0
    at_first = at_middle = at_last = 1.0  # the powers of x
    for k in range(len(coefficients)):
        for n in range(len(middle)):
            middle[n] += at_middle * coefficients[k, n]
            change[n] += (at_last - at_first) * coefficients[k, n]
        at_first, at_middle, at_last = at_first * first, at_middle * (first + last) / 2, at_last * last


@entry
def typical_values(
    coefficients: Array, remainders: Array, pieces: Array, ends: Array, least: complex, values: Array
) -> None:
    """Fill `values` with each cell's matrix at its middle.

    An entry is `least` times its change across the cell, if that is larger.
    """
    p, q = values.shape[1:]
    middle, change = reals(2 * p * q), reals(2 * p * q)
    for c in range(len(pieces)):
        _middle_and_change(coefficients[pieces[c]], ends[c, 0], ends[c, 1], middle, change)
        for i in range(p):
            for j in range(q):
                value, moved = _entry(middle, i * q + j), math.sqrt(abs2(_entry(change, i * q + j)))
                floor = times(moved / 2 + remainders[pieces[c], i, j], least)
                values[c, i, j] = floor if abs2(value) < abs2(floor) else value
