"""Which values have the digits that are asked of them."""

from collections.abc import Callable
from functools import cache

import numpy as np

from robust.models.response.enclosure import Enclosure

_NO_SIZES = np.zeros(1)


@cache
def _kernel() -> Callable[..., int]:
    """Return the kernel `first_inaccurate`, imported once and late, since Numba is slow to load."""
    from robust.models.response.kernels.accuracy import first_inaccurate

    return first_inaccurate


def _first_inaccurate(found: Enclosure, rtol: float, least_sizes: np.ndarray, point: int) -> int:
    """Return the place of the first such entry from this point on, counting through all points, or their number."""
    assert found.value.size == found.error.size
    value, error = found.value.astype(complex, copy=False).ravel(), found.error.ravel()
    return _kernel()(value, error, rtol, least_sizes.ravel(), point * least_sizes.size)


def is_accurate(found: Enclosure, rtol: float) -> bool:
    """Return whether every entry is finite, with an error within this share of its size."""
    return _first_inaccurate(found, rtol, _NO_SIZES, 0) == found.value.size


def inaccurate_points(found: Enclosure, rtol: float, least_sizes: np.ndarray) -> list[int]:
    """Return the points that are not accurate, if a size counts as at least its entry of `least_sizes`."""
    points = [-1]
    while points[-1] < len(found.value):
        points.append(_first_inaccurate(found, rtol, least_sizes, points[-1] + 1) // least_sizes.size)
    return points[1:-1]
