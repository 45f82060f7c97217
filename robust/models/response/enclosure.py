"""Values with bounds on their rounding errors."""

import math
from typing import NamedTuple

import numpy as np

from robust.models.exact.rationals import EPS

ROUNDING = 4 * EPS  # allowed for one complex operation, relative to the sizes of its operands
ZERO_ORDER = 99  # stands for the order of an entry that is zero throughout


class Enclosure(NamedTuple):
    """Stacks of matrices, frequency first, with |true − value| ≤ error entry by entry, to first order."""

    value: np.ndarray
    error: np.ndarray

    def inaccurate(self, rtol: float, least_sizes: np.ndarray | None = None) -> list[int]:
        """Return the points at which an entry is not finite, or its error is over this share of its size.

        A size counts as at least that entry of `least_sizes`.
        """
        from robust.models.response.kernels.accuracy import mark_inaccurate

        shape = len(self.value), math.prod(self.value.shape[1:])
        value = np.ascontiguousarray(self.value, complex).reshape(shape)
        error = np.ascontiguousarray(self.error, float).reshape(shape)
        least = np.zeros(shape[1]) if least_sizes is None else least_sizes.flatten()
        marks = np.empty(len(value), bool)
        return marks.nonzero()[0].tolist() if mark_inaccurate(value, error, rtol, least, marks) else []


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
