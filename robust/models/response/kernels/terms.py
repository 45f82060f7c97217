"""Values of delayed fractions, with bounds on their rounding. Each lane takes one frequency."""

import math

import numpy as np

from robust.compiled.jit import entry, inner
from robust.compiled.lane_algebra import complex_lanes, fill, real_lanes, size_of
from robust.compiled.lanes import WIDTH, choose, conjugate, dot, extent, in_lane, real, root, set_lane
from robust.compiled.linalg import Array
from robust.compiled.scalars import divided, magnitude
from robust.models.response.enclosure import ROUNDING

UNDERFLOW = np.finfo(float).tiny / ROUNDING  # a size whose rounding covers a power that has underflowed


@inner
def _powers(s: complex, rounding: float, lane: int, powers: Array, sizes: Array) -> None:
    """Fill one lane with the powers of s, or of 1/s where those of s could overflow."""
    size, x = magnitude(s), s
    if size > 1.0:
        x = 0j if size == math.inf else divided(1.0 + 0j, s)
    power, floor = 1.0 + 0j, 0.0 if x == 0j else UNDERFLOW
    for n in range(powers.shape[1]):
        set_lane(powers, (0, n), lane, power)
        set_lane(sizes, (0, n), lane, rounding * (magnitude(power) + floor))
        power *= x


@inner
def _delay_factors(exponent: complex, delays: Array, lane: int, factors: Array, sizes: Array) -> None:
    """Fill one lane with exp(−exponent · delay). At infinity that has no limit, but the phase 0 keeps recurring."""
    for d in range(len(delays)):
        factor, size = 1.0 + 0j, 1.0
        if delays[d] != 0.0 and magnitude(exponent) != math.inf:
            angle, size = -exponent.imag * delays[d], math.exp(-exponent.real * delays[d])
            factor = complex(size * math.cos(angle), size * math.sin(angle))
        set_lane(factors, (0, d), lane, factor)
        set_lane(sizes, (0, d), lane, size)


@entry
def sum_terms(
    coefficients: Array,
    starts: Array,
    delays: Array,
    delay_of: Array,
    positions: Array,
    rounding: float,
    s: Array,
    exponents: Array,
    value: Array,
    error: Array,
) -> None:
    """Fill a row of `value` and of `error` for each s, with the sum of the terms at each position.

    Term t has the rows from starts[t] of `coefficients`: its numerator and denominator, in rising powers.
    """
    longest, width = 1, value.shape[1]
    for t in range(len(positions)):
        longest = max(longest, starts[t + 1] - starts[t])
    powers, sizes, radius = complex_lanes(1, longest), real_lanes(1, longest), real_lanes(1, 1)
    factors, factor_sizes = complex_lanes(1, len(delays)), real_lanes(1, len(delays))
    row, row_errors = complex_lanes(1, width), real_lanes(1, width)
    for start in range(0, len(s), WIDTH):
        used = min(WIDTH, len(s) - start)
        for lane in range(used):
            set_lane(radius, (0, 0), lane, magnitude(s[start + lane]))
            _powers(s[start + lane], rounding, lane, powers, sizes)
            _delay_factors(exponents[start + lane], delays, lane, factors, factor_sizes)
        fill(row, 0.0)
        fill(row_errors, 0.0)
        for t in range(len(positions)):
            num, den, num_error, den_error = real(0.0) + 0j, real(0.0) + 0j, real(0.0), real(0.0)
            for n in range(starts[t + 1] - starts[t]):
                rising, falling = starts[t] + n, starts[t + 1] - 1 - n
                above = choose(radius[0, 0], 1.0, real(coefficients[falling, 0]), coefficients[rising, 0])
                below = choose(radius[0, 0], 1.0, real(coefficients[falling, 1]), coefficients[rising, 1])
                num += above * powers[0, n]
                den += below * powers[0, n]
                num_error += extent(above) * sizes[0, n]
                den_error += extent(below) * sizes[0, n]
            rough = extent(den)
            unit = den / rough  # whose square cannot leave the floats
            ratio = num * conjugate(unit) / (dot(unit, unit) * rough)
            doubt = (num_error + size_of(ratio) * den_error) / (root(dot(unit, unit)) * rough)
            row[0, positions[t]] += ratio * factors[0, delay_of[t]]
            row_errors[0, positions[t]] += doubt * factor_sizes[0, delay_of[t]]
        for lane in range(used):
            for at in range(width):
                value[start + lane, at] = in_lane(row[0, at], lane)
                error[start + lane, at] = in_lane(row_errors[0, at], lane)
