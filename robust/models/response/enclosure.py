"""Values with bounds on their rounding errors."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from robust.models.exact.rationals import EPS

ROUNDING = 4 * EPS  # allowed for one complex operation, relative to the sizes of its operands
ZERO_ORDER = 99  # stands for the order of an entry that is zero throughout
_NO_SIZES = np.zeros(1)


@cache
def _kernel() -> Callable[..., int]:
    """Return the kernel `first_inaccurate`, imported once and late, since Numba is slow to load."""
    from robust.models.response.kernels.accuracy import first_inaccurate

    return first_inaccurate


class Enclosure(NamedTuple):
    """Stacks of matrices, frequency first, with |true − value| ≤ error entry by entry, to first order."""

    value: np.ndarray
    error: np.ndarray

    def is_accurate(self, rtol: float) -> bool:
        """Return whether every entry is finite, with an error within this share of its size."""
        return self._first_inaccurate(rtol, _NO_SIZES, 0) == self.value.size

    def inaccurate(self, rtol: float, least_sizes: np.ndarray) -> Iterator[int]:
        """Yield the points at which that is not so, if a size counts as at least its entry of `least_sizes`."""
        point = 0
        while (point := self._first_inaccurate(rtol, least_sizes, point) // least_sizes.size) < len(
            self.value
        ):
            yield point
            point += 1

    def _first_inaccurate(self, rtol: float, least_sizes: np.ndarray, point: int) -> int:
        value, error = self.value.astype(complex, copy=False).ravel(), self.error.ravel()
        return _kernel()(value, error, rtol, least_sizes.ravel(), point * least_sizes.size)


class Asymptote(NamedTuple):
    """Each entry tends to leading · x^order, where x is s at the origin and 1/s at infinity."""

    orders: np.ndarray
    leading: np.ndarray

    @property
    def limit(self) -> np.ndarray:
        return np.where(self.orders == 0, self.leading, np.where(self.orders < 0, np.inf, 0))


def beside(sizes: np.ndarray) -> np.ndarray:
    """Return, for each entry, the smaller of its row's and its column's largest size."""
    by_row, by_column = (sizes.max(axis=axis, keepdims=True, initial=0) for axis in (1, 0))
    return np.minimum(by_row, by_column)
