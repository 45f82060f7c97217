"""Values with bounds on their rounding errors."""

from typing import NamedTuple

import numpy as np

from robust.models.exact.rationals import EPS

ROUNDING = 4 * EPS  # allowed for one complex operation, relative to the sizes of its operands
ZERO_ORDER = 99  # stands for the order of an entry that is zero throughout


class Enclosure(NamedTuple):
    """Stacks of matrices, frequency first, with |true − value| ≤ error entry by entry, to first order."""

    value: np.ndarray
    error: np.ndarray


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
