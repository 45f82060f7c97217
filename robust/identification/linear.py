"""Linear least squares on signals that lie in rows, whatever their units."""

import numpy as np

TINY = 1e-300  # keeps a divisor from being zero
COLLINEAR = 1e-9  # the least singular value, relative to the largest, of rows of length 1 that are told apart
ROUNDING = 1e-12  # a sum of squares this small, relative to the one it was left from, is rounding


def least_norm(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the coefficients of the sum of these rows that is nearest to the target."""
    lengths = np.linalg.norm(rows, axis=1) + TINY
    return np.linalg.lstsq((rows / lengths[:, None]).T, target, rcond=COLLINEAR)[0] / lengths


def orthonormal(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span these."""
    if len(rows) == 0:
        return rows
    scaled = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)
    sizes, directions = np.linalg.eigh(scaled @ scaled.T)
    kept = sizes > ROUNDING * max(sizes[-1], TINY)
    return (directions[:, kept] / np.sqrt(sizes[kept])).T @ scaled


def errors_with_each(choices: np.ndarray, others: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the least sum of squares that each of these rows leaves of the target, together with all the others."""
    span, floor = orthonormal(others), ROUNDING * (choices**2).sum(axis=1) + TINY
    choices, target = choices - choices @ span.T @ span, target - span @ target @ span
    return target @ target - (choices @ target) ** 2 / ((choices**2).sum(axis=1) + floor)
