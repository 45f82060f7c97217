"""Values of delayed fractions, with bounds on their rounding."""

import math

import numpy as np

from robust.compiled.jit import entry
from robust.compiled.linalg import Array, reals, vector
from robust.compiled.scalars import divided, magnitude
from robust.models.response.enclosure import ROUNDING

UNDERFLOW = np.finfo(float).tiny / ROUNDING  # a size whose rounding covers a power that has underflowed


@entry
def add_terms(
    coefficients: Array,
    starts: Array,
    delays: Array,
    positions: Array,
    rounding: float,
    s: Array,
    exponents: Array,
    value: Array,
    error: Array,
) -> None:
    """Add each term to its position in a row of `value` and of `error`, with a row for each s.

    Term t has the rows from starts[t] of `coefficients`: its numerator and denominator, in rising powers. Its delay
    is exp(−exponent · delay). At infinity that has no limit, but the phase 0 keeps recurring.
    """
    longest = 1
    for t in range(len(delays)):
        longest = max(longest, starts[t + 1] - starts[t])
    powers, sizes = vector(longest), reals(longest)
    for k in range(len(s)):
        # The powers are of 1/s where those of s could overflow.
        size = magnitude(s[k])
        x = s[k]
        if size > 1.0:
            x = 0j if size == math.inf else divided(1.0 + 0j, s[k])
        floor = 0.0 if x == 0j else UNDERFLOW
        power = 1.0 + 0j
        for n in range(longest):
            powers[n], sizes[n] = power, rounding * (magnitude(power) + floor)
            power *= x

        delay, factor, factor_size = 0.0, 1.0 + 0j, 1.0
        for t in range(len(delays)):
            num = den = 0j
            num_error = den_error = 0.0
            for n in range(starts[t + 1] - starts[t]):
                row = starts[t + 1] - 1 - n if size > 1.0 else starts[t] + n
                above, below = coefficients[row, 0], coefficients[row, 1]
                num += complex(above * powers[n].real, above * powers[n].imag)
                den += complex(below * powers[n].real, below * powers[n].imag)
                num_error += abs(above) * sizes[n]
                den_error += abs(below) * sizes[n]
            ratio = divided(num, den)
            doubt = (num_error + magnitude(ratio) * den_error) / magnitude(den)
            if delays[t] != 0.0 and magnitude(exponents[k]) != math.inf:
                if delays[t] != delay:
                    delay = delays[t]
                    angle = -exponents[k].imag * delay
                    factor_size = math.exp(-exponents[k].real * delay)
                    factor = complex(factor_size * math.cos(angle), factor_size * math.sin(angle))
                ratio, doubt = ratio * factor, doubt * factor_size
            value[k, positions[t]] += ratio
            error[k, positions[t]] += doubt
