"""Complex arithmetic that is quicker than Numba's own, and that raises no error."""

import math

from robust.compiled.jit import inner

# Between these, a sum of two squares keeps all its digits.
LEAST_SQUARE, LARGEST_SQUARE = 1e-290, 1e290


@inner
def magnitude(z: complex) -> float:
    square = z.real * z.real + z.imag * z.imag
    if LEAST_SQUARE < square < LARGEST_SQUARE:
        return math.sqrt(square)
    if z.real == 0.0 and z.imag == 0.0:
        return 0.0
    return math.hypot(z.real, z.imag)


@inner
def divided(a: complex, b: complex) -> complex:
    """Return a / b by Smith's method, in which no square overflows. NaN if b is 0."""
    if abs(b.real) >= abs(b.imag):
        ratio = b.imag / b.real
        size = b.real + b.imag * ratio
        return complex((a.real + a.imag * ratio) / size, (a.imag - a.real * ratio) / size)
    ratio = b.real / b.imag
    size = b.imag + b.real * ratio
    return complex((a.real * ratio + a.imag) / size, (a.imag * ratio - a.real) / size)
