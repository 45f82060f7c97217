"""Whether values are as accurate as they must be."""

import math

from robust.compiled.jit import entry
from robust.compiled.linalg import Array
from robust.compiled.scalars import magnitude


@entry
def mark_inaccurate(value: Array, error: Array, rtol: float, least_sizes: Array, inaccurate: Array) -> int:
    """Mark each row that has an entry which is not finite, or whose error is over `rtol`, and return their number.

    The tolerance is relative to the entry's size, or to the least size for its column if that is larger.
    """
    count = 0
    for k in range(len(value)):
        is_accurate = True
        for j in range(value.shape[1]):
            z, doubt = value[k, j], error[k, j]
            # The larger part is a quick lower bound on the size.
            real, imag = abs(z.real), abs(z.imag)
            is_accurate &= real + imag < math.inf and (
                doubt <= rtol * max(real, imag, least_sizes[j]) or doubt <= rtol * magnitude(z)
            )
        inaccurate[k] = not is_accurate
        count += not is_accurate
    return count
