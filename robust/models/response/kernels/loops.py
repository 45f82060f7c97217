"""What a count of unstable poles needs of a loop: its determinant, and its gain through the delays."""

import cmath
import math

from robust.compiled.jit import entry, inner
from robust.compiled.lane_algebra import any_positive, complex_lanes, fill, invert, real_lanes, size_of
from robust.compiled.lanes import WIDTH, choose, extent, in_lane, real, root
from robust.compiled.linalg import Array
from robust.models.response.kernels.flow import INPUT, OUTPUT, POSITION, load, return_difference

LARGEST_PRODUCT = 1e50  # of pivots, or its inverse: beyond, it goes into the logarithm before it can overflow
BALANCING_SWEEPS = 30
BALANCED = 4.0  # the largest factor still applied in a sweep when it ends


@entry
def log_determinants(
    gains: Array, gain_errors: Array, entries: Array, wiring: Array, logs: Array, doubts: Array
) -> None:
    """Add log det(I − wiring · P) to `logs`, and fill in its error, to first order.

    An error E in T changes it by tr(T⁻¹E). The elimination's own error shows as the diagonal of I − T T⁻¹.
    """
    n, count = len(wiring), len(gains)
    row, row_errors = complex_lanes(1, gains.shape[1]), real_lanes(1, gains.shape[1])
    T, T_error, LU, inverse = complex_lanes(n, n), real_lanes(n, n), complex_lanes(n, n), complex_lanes(n, n)
    for start in range(0, count, WIDTH):
        load(gains, entries, start, row)
        load(gain_errors, entries, start, row_errors)
        return_difference(row, row_errors, entries, wiring, T, T_error)
        reciprocal, doubt = invert(T, LU, inverse) + 0j, real(0.0)
        for i in range(n):
            residual = real(1.0) + 0j
            for j in range(n):
                residual -= T[i, j] * inverse[j, i]
                doubt += T_error[i, j] * size_of(inverse[j, i])
            doubt += extent(residual)
            reciprocal *= LU[i, i]
            size = extent(reciprocal)
            if i == n - 1 or any_positive(size + 1.0 / size - LARGEST_PRODUCT):
                for lane in range(min(WIDTH, count - start)):
                    logs[start + lane] -= cmath.log(in_lane(reciprocal, lane))
                reciprocal = real(1.0) + 0j
        for lane in range(min(WIDTH, count - start)):
            doubts[start + lane] = in_lane(doubt, lane)


@inner
def _balance(sizes: Array, scales: Array) -> None:
    """Fill `scales` with Osborne's factors d, with which dᵢ·sizesᵢⱼ/dⱼ is the same whatever the signals' units."""
    n, unsettled = len(sizes), real(1.0)
    fill(scales, 1.0)
    for i in range(n):
        for j in range(n):
            sizes[i, j] = choose(math.inf, sizes[i, j], sizes[i, j], 0.0)
        sizes[i, i] = 0.0
    for _ in range(BALANCING_SWEEPS):
        moved = real(0.0)
        for i in range(n):
            out, into = real(0.0), real(0.0)
            for j in range(n):
                out = choose(sizes[j, i], out, sizes[j, i], out)
                into = choose(sizes[i, j], into, sizes[i, j], into)
            factor = choose(choose(out, into, into, out) * unsettled, 0.0, root(out) / root(into), 1.0)
            back = 1.0 / factor
            for j in range(n):
                sizes[i, j] *= factor
                sizes[j, i] *= back
            scales[0, i] *= factor
            moved = choose(choose(factor, back, factor, back), BALANCED, 1.0, moved)
        unsettled = moved
        if not any_positive(unsettled):
            break


@inner
def _delayed_sizes(T: Array, row: Array, entries: Array, wiring: Array, sizes: Array) -> None:
    """Fill `sizes` with |T|, and the sizes of what these further entries add to it."""
    for i in range(len(T)):
        for j in range(len(T)):
            sizes[i, j] = size_of(T[i, j])
    for e in range(len(entries)):
        size = size_of(row[0, entries[e, POSITION]])
        for i in range(len(T)):
            if wiring[i, entries[e, OUTPUT]] != 0.0:
                sizes[i, entries[e, INPUT]] += abs(wiring[i, entries[e, OUTPUT]]) * size


@inner
def _fed(row: Array, entries: Array, wiring: Array, column: Array) -> None:
    """Fill `column` with what these entries, which share an input, feed to each signal."""
    fill(column, 0.0)
    for e in range(len(entries)):
        for i in range(len(wiring)):
            if wiring[i, entries[e, OUTPUT]] != 0.0:
                column[0, i] += wiring[i, entries[e, OUTPUT]] * row[0, entries[e, POSITION]]


@entry
def delayed_gains(
    kept: tuple, delayed: tuple, firsts: Array, wiring: Array, used: Array, by_size: bool, found: Array
) -> None:
    """Fill in Σ W Pₖ, or `by_size` Σ |W Pₖ|, in balanced units, between the signals that are `used`.

    `kept` and `delayed` are each gains and their entries. The delayed ones are in the order of `used`, and `firsts`
    says where each column of a Pₖ begins among them.
    """
    (kept_gains, kept_entries), (gains, entries) = kept, delayed
    n, count = len(wiring), len(gains)
    kept_row, no_errors = complex_lanes(1, kept_gains.shape[1]), real_lanes(1, kept_gains.shape[1])
    row, column, scales = complex_lanes(1, gains.shape[1]), complex_lanes(1, n), real_lanes(1, n)
    T, sizes, LU, inverse = complex_lanes(n, n), real_lanes(n, n), complex_lanes(n, n), complex_lanes(n, n)
    through, total = complex_lanes(1, len(used)), complex_lanes(len(used), len(used))
    for start in range(0, count, WIDTH):
        load(kept_gains, kept_entries, start, kept_row)
        load(gains, entries, start, row)
        return_difference(kept_row, no_errors, kept_entries, wiring, T, sizes)
        _delayed_sizes(T, row, entries, wiring, sizes)
        _balance(sizes, scales)
        for i in range(n):
            for j in range(n):
                T[i, j] *= scales[0, i] / scales[0, j]
        spoilt, place = 0.0 * invert(T, LU, inverse), 0
        fill(total, 0.0)
        for k in range(len(firsts) - 1):
            signal = entries[firsts[k], INPUT]
            place += used[place] != signal
            _fed(row, entries[firsts[k] : firsts[k + 1]], wiring, column)
            fill(through, 0.0)
            for i in range(n):
                spoilt += 0.0 * extent(column[0, i])
                if any_positive(extent(column[0, i])):
                    fed = column[0, i] * (scales[0, i] / scales[0, signal])
                    for a in range(len(used)):
                        through[0, a] += inverse[used[a], i] * fed
            for a in range(len(used)):
                total[a, place] += size_of(through[0, a]) + 0j if by_size else through[0, a]
        for lane in range(min(WIDTH, count - start)):
            for a in range(len(used)):
                for b in range(len(used)):
                    found[start + lane, a, b] = in_lane(total[a, b] + spoilt, lane)
