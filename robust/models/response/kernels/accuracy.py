"""Whether values are as accurate as they must be."""

import math

from robust.compiled.jit import entry
from robust.compiled.linalg import Array
from robust.compiled.scalars import magnitude


@entry
def first_inaccurate(value: Array, error: Array, rtol: float, least_sizes: Array, start: int) -> int:
    """Return the first place from `start` on whose value is not finite, or whose error is over `rtol`; or the length.

    That is relative to the value's size, or to its least size if that is larger. Those repeat.
    """
    for k in range(start, len(value)):
        real, imag = abs(value[k].real), abs(value[k].imag)
        if not real + imag < math.inf:
            return k
        # Either part is a quick lower bound on the size.
        if not (
            error[k] <= rtol * max(real, imag)
            or error[k] <= rtol * max(magnitude(value[k]), least_sizes[k % len(least_sizes)])
        ):
            return k
    return len(value)
