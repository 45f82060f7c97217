"""Signals through a diagram of parts, with bounds on their errors to first order. Each lane takes one frequency."""

from typing import NamedTuple

from robust.compiled.jit import allocating, entry, inner
from robust.compiled.lane_algebra import (
    add_product,
    any_positive,
    complex_lanes,
    fill,
    invert,
    real_lanes,
    size_of,
)
from robust.compiled.lanes import WIDTH, Lanes, choose, extent, in_lane, real
from robust.compiled.linalg import Array
from robust.models.response.enclosure import ROUNDING
from robust.models.response.kernels.flow import INPUT, OUTPUT, POSITION, load, return_difference

FIRST_ROW, FIRST_ENTRY, IS_LOOP = range(3)  # columns of `stages`
REFINE_ABOVE = 1e-13  # a solve's residual, relative to its operands


class _Loop(NamedTuple):
    """Room for solving one loop."""

    T: Array  # I − wiring · P
    T_error: Array
    inverse: Array
    scratch: Array
    sizes: Array  # of T, and then of its inverse
    drive: Array
    residual: Array
    doubt: Array


@allocating
def _room(n: int, width: int) -> _Loop:
    return _Loop(
        complex_lanes(n, n),
        real_lanes(n, n),
        complex_lanes(n, n),
        complex_lanes(n, n),
        real_lanes(n, n),
        complex_lanes(n, width),
        complex_lanes(n, width),
        real_lanes(n, width),
    )


@inner
def _magnitudes(A: Array, sizes: Array) -> None:
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            sizes[i, j] = size_of(A[i, j])


@inner
def _find_residual(loop: _Loop, v: Array, sizes: Array) -> None:
    """Fill in the residual drive − T v, and the sizes of v."""
    _magnitudes(v, sizes)
    for i in range(len(v)):
        for j in range(v.shape[1]):
            loop.residual[i, j] = loop.drive[i, j]
    add_product(loop.T, v, -1.0, loop.residual)


@inner
def _needs_refining(loop: _Loop, sizes: Array) -> Lanes:
    """Return 1 where the residual is larger than rounding explains, and 0 elsewhere."""
    _magnitudes(loop.T, loop.sizes)
    fill(loop.doubt, 0.0)
    add_product(loop.sizes, sizes, REFINE_ABOVE, loop.doubt)
    needs = real(0.0)
    for i in range(len(loop.T)):
        for j in range(sizes.shape[1]):
            needs = choose(extent(loop.residual[i, j]), loop.doubt[i, j], 1.0, needs)
    return needs


@inner
def _solve(loop: _Loop, v: Array, error: Array, sizes: Array) -> None:
    """Solve T v = drive in place. v and its error come as those of the drive, and leave as those of T⁻¹ times that."""
    (n, width), singular = v.shape, 0.0 * invert(loop.T, loop.scratch, loop.inverse)
    for j in range(width):
        spoilt = singular  # and by a drive that is not finite, which the inverse's zeros would hide
        for i in range(n):
            spoilt += 0.0 * (extent(v[i, j]) + error[i, j])
        for i in range(n):
            loop.drive[i, j], v[i, j] = v[i, j], spoilt
    add_product(loop.inverse, loop.drive, 1.0, v)
    _find_residual(loop, v, sizes)
    # Refinement makes the solve as good for a signal in small units as for one in large.
    needs = _needs_refining(loop, sizes)
    if any_positive(needs):
        for i in range(n):
            for j in range(width):
                loop.residual[i, j] = choose(needs, 0.0, loop.residual[i, j], 0.0)
        add_product(loop.inverse, loop.residual, 1.0, v)
        _find_residual(loop, v, sizes)
    for i in range(n):
        for j in range(width):
            loop.doubt[i, j], error[i, j] = size_of(loop.residual[i, j]) + error[i, j], 0.0 * extent(v[i, j])
    add_product(loop.T_error, sizes, 1.0, loop.doubt)
    _magnitudes(loop.inverse, loop.sizes)
    add_product(loop.sizes, loop.doubt, 1.0, error)


@inner
def _sums(wires: tuple, first: int, signals: Array, slack: Array, value: Array, error: Array) -> None:
    """Fill in the sums, and their errors, for the rows of `wires` from `first` on."""
    starts, sources, weights, outside = wires
    for i in range(len(value)):
        for j in range(value.shape[1]):
            value[i, j] = outside[first + i, j]
            error[i, j] = ROUNDING * abs(outside[first + i, j])
        for w in range(starts[first + i], starts[first + i + 1]):
            weight, source = weights[w], sources[w]
            for j in range(value.shape[1]):
                value[i, j] += weight * signals[source, j]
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
    (inputs, outputs), (count, rows, width) = wiring.shape, value.shape
    signals = complex_lanes(outputs + inputs, width)
    slack = real_lanes(outputs + inputs, width)  # their errors, and the rounding of adding them up
    sizes, found, found_error = real_lanes(inputs, width), complex_lanes(rows, width), real_lanes(rows, width)
    row, row_errors = complex_lanes(1, gains.shape[1]), real_lanes(1, gains.shape[1])
    loops = [
        _room(stages[n + 1, FIRST_ROW] - stages[n, FIRST_ROW], width)
        for n in range(len(stages) - 1)
        if stages[n, IS_LOOP]
    ]
    for start in range(0, count, WIDTH):
        load(gains, entries, start, row)
        load(gain_errors, entries, start, row_errors)
        fill(signals[:outputs], 0.0)
        fill(slack[:outputs], 0.0)
        solved = 0
        for n in range(len(stages) - 1):
            first, stop = stages[n, FIRST_ROW], stages[n + 1, FIRST_ROW]
            own = entries[stages[n, FIRST_ENTRY] : stages[n + 1, FIRST_ENTRY]]
            v, v_error = signals[outputs + first : outputs + stop], slack[outputs + first : outputs + stop]
            _sums(wires, first, signals, slack, v, v_error)
            if stages[n, IS_LOOP]:
                loop, solved = loops[solved], solved + 1
                return_difference(row, row_errors, own, wiring[first:stop], loop.T, loop.T_error)
                _solve(loop, v, v_error, sizes)
            else:
                _magnitudes(v, sizes)
            for i in range(len(v)):
                for j in range(width):
                    v_error[i, j] += ROUNDING * sizes[i, j]
            for e in range(len(own)):
                out, i = own[e, OUTPUT], own[e, INPUT]
                gain, gain_error = row[0, own[e, POSITION]], row_errors[0, own[e, POSITION]]
                size = size_of(gain)
                for j in range(width):
                    signals[out, j] += gain * v[i, j]
                    slack[out, j] += size * v_error[i, j] + gain_error * sizes[i, j]
        _sums(wires, inputs, signals, slack, found, found_error)
        for lane in range(min(WIDTH, count - start)):
            for i in range(rows):
                for j in range(width):
                    value[start + lane, i, j] = in_lane(found[i, j], lane)
                    error[start + lane, i, j] = in_lane(found_error[i, j], lane)
