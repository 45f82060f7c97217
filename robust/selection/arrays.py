"""Check the matrices that users pass."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import RobustError

TINY = 1e-300  # keeps a divisor from being zero, and is lost in any other


def _real_array(name: str, value: ArrayLike) -> np.ndarray:
    try:
        array = np.array(value, float) if np.isrealobj(value) else None
    except (TypeError, ValueError):
        array = None
    if array is None or array.ndim > 2 or not np.isfinite(array).all():
        raise RobustError(f"{name} must be a matrix of real numbers, without NaN or infinity.")
    return array


def matrix(name: str, value: ArrayLike, rows: int | None = None, cols: int | None = None) -> np.ndarray:
    """Return the value as a real matrix of this shape.

    A plain list is taken as a column, or as a row where there can be only one.
    """
    array = _real_array(name, value)
    if array.ndim < 2:
        array = array.reshape((1, -1) if rows == 1 else (-1, 1))
    height, width = array.shape
    if array.size == 0 or rows not in (None, height) or cols not in (None, width):
        wanted = f"{rows or 'n'}×{cols or 'm'}"
        raise RobustError(f"{name} must be {wanted} to fit the others, but is {height}×{width}.")
    return array


def magnitudes(name: str, value: ArrayLike, size: int) -> np.ndarray:
    """Return `size` magnitudes, from one number for all, a vector, or a diagonal matrix."""
    array = _real_array(name, value)
    if array.shape == (size, size) and not (array - np.diag(np.diag(array))).any():
        array = np.diag(array)
    if array.shape not in ((), (size,)) or (array < 0).any():
        raise RobustError(
            f"{name} must be {size} magnitudes, none negative, as a vector or a diagonal matrix."
        )
    return np.resize(array, size)


def positions(name: str, value: Iterable[int] | None, count: int) -> list[int]:
    """Return the checked row numbers, counted from 0. None means all."""
    try:
        chosen = list(range(count)) if value is None else [k.__index__() for k in value]
    except (TypeError, AttributeError):
        chosen = [-1]  # refused below
    if len(set(chosen)) < len(chosen) or not all(0 <= k < count for k in chosen):
        raise RobustError(f"{name} must be different row numbers from 0 to {count - 1}, not {value!r}.")
    return chosen
