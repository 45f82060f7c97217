"""Recheck μ bounds from their definitions. Plain NumPy only: nothing here is shared with the solvers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robust.ssv.blocks import Block, Full, RealScalar

TOLERANCE = 1e-8  # relative to the quantity that is checked
MULTIPLE_EIGENVALUE = 1e-3  # how far rounding may move a multiple eigenvalue of I − MΔ from zero
UNCOVERED = 1e-12  # the rounding in the boxes' total volume, relative to the whole range
GAIN_TOLERANCE = 1e-6  # relative; closing a nearly singular loop loses digits


@dataclass(frozen=True)
class Verification:
    """The outcome of a result's `verify`. It is true if every check passed.

    Attributes
    ----------
    failures : tuple of str
        The checks that did not.
    """

    failures: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return not self.failures

    def __str__(self) -> str:
        return "All checks pass." if self else "Failed: " + "; ".join(self.failures) + "."


def _spans(blocks: Sequence[Block]) -> Iterator[tuple[Block, slice, slice]]:
    """Yield each block with its rows and columns in Δ."""
    row = col = 0
    for block in blocks:
        yield block, slice(row, row + block.rows), slice(col, col + block.cols)
        row, col = row + block.rows, col + block.cols


def _scaled(M: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left @ M @ np.linalg.inv(right)


def _allowed_scalings(
    blocks: Sequence[Block], left: np.ndarray, right: np.ndarray, g: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what the three scalings would be if they had the structure that the theorem needs."""
    allowed_left = np.zeros_like(left)
    allowed_right = np.zeros_like(right)
    allowed_g = np.zeros_like(g)
    for block, rows, cols in _spans(blocks):
        if isinstance(block, Full):
            d = right[rows.start, rows.start]
            allowed_left[cols, cols] = d * np.eye(block.cols)
            allowed_right[rows, rows] = d * np.eye(block.rows)
        else:
            allowed_left[cols, cols] = allowed_right[rows, rows] = right[rows, rows]
        if isinstance(block, RealScalar):
            allowed_g[rows, cols] = (g[rows, cols] + g[rows, cols].conj().T) / 2
    return allowed_left, allowed_right, allowed_g


def check_upper(
    M: np.ndarray, blocks: Sequence[Block], upper: float, scalings: Sequence[np.ndarray]
) -> list[str]:
    """Return the failures, if any, of an upper bound.

    The scalings must have the structure that the theorem needs, and satisfy its inequality at `upper`.
    """
    left, right, g = scalings
    if np.isposinf(upper):
        return []
    if not (upper >= 0 and all(np.isfinite(x).all() for x in (M, left, right, g))):
        return ["the upper bound or its scalings are not finite"]
    allowed_left, allowed_right, allowed_g = _allowed_scalings(blocks, left, right, g)
    if not (np.array_equal(left, allowed_left) and np.array_equal(right, allowed_right)):
        return ["D does not commute with Δ"]
    if np.abs(g - allowed_g).max() > TOLERANCE * np.abs(g).max():
        return ["G is not Hermitian on the real blocks and zero elsewhere"]
    try:
        A = _scaled(M, left, right)
    except np.linalg.LinAlgError:
        return ["D is singular"]
    unit = upper or np.abs(A).max()
    if unit == 0:
        return []
    A, G = A / unit, allowed_g / unit
    squared_bound = 1 + TOLERANCE if upper > 0 else 0.0
    GA = G @ A
    slack = squared_bound * np.eye(len(right)) - A.conj().T @ A - 1j * (GA - GA.conj().T)
    # Cholesky, unlike an eigenvalue solver, stays accurate when a large G makes the matrix graded.
    try:
        np.linalg.cholesky(slack)
    except np.linalg.LinAlgError:
        return [f"the scalings do not prove the upper bound {upper:.8g}"]
    return []


def _has_structure(delta: np.ndarray, blocks: Sequence[Block]) -> bool:
    allowed = np.zeros_like(delta)
    for block, rows, cols in _spans(blocks):
        first = delta[rows.start, cols.start]
        if isinstance(block, Full):
            allowed[rows, cols] = delta[rows, cols]
        elif isinstance(block, RealScalar):
            allowed[rows, cols] = first.real * np.eye(block.rows)
        else:
            allowed[rows, cols] = first * np.eye(block.rows)
    return np.array_equal(delta, allowed)


def check_lower(
    M: np.ndarray,
    blocks: Sequence[Block],
    lower: float,
    delta: np.ndarray | None,
    scalings: Sequence[np.ndarray],
) -> list[str]:
    """Return the failures, if any, of a lower bound.

    Δ must have the structure, have size 1/lower, and make I − MΔ singular.
    """
    if lower == 0:
        return []
    if delta is None or not (np.isfinite(delta).all() and np.isfinite(M).all()):
        return ["the lower bound has no Δ"]
    if not _has_structure(delta, blocks):
        return ["Δ does not have the block structure"]
    if abs(np.linalg.norm(delta, 2) * lower - 1) > TOLERANCE:
        return ["σ̄(Δ) is not 1/lower"]
    # A huge off-diagonal entry makes any σ_min small, and a multiple eigenvalue is inexact: ask for both.
    left, right, _ = scalings
    difference = np.eye(len(M)) - _scaled(M, left, right) @ delta
    smallest_gain = np.linalg.svd(difference, compute_uv=False)[-1]
    nearest = np.abs(np.linalg.eigvals(difference)).min()
    if nearest > TOLERANCE and (smallest_gain > TOLERANCE or nearest > MULTIPLE_EIGENVALUE):
        return ["I − MΔ is not singular"]
    return []


def check_boxes(M: np.ndarray, blocks: Sequence[Block], upper: float, boxes: Sequence[Any]) -> list[str]:
    """Return the failures, if any, of branch and bound's proof.

    Its boxes must tile the real parameters' range, with μ < 1 on each.
    """
    real_spans = [
        (block, rows, cols) for block, rows, cols in _spans(blocks) if isinstance(block, RealScalar)
    ]
    for box in boxes:
        centre = np.zeros(M.shape[::-1])
        radius = np.full(len(M), box.radius)
        for (block, rows, cols), low, high in zip(real_spans, box.low, box.high, strict=True):
            centre[rows, cols] = (low + high) / 2 * np.eye(block.rows)
            radius[cols] = (high - low) / 2
        if box.radius * upper < 1 - TOLERANCE or box.bound >= 1:
            return ["a box does not rule out its perturbations"]
        shifted = radius[:, None] * np.linalg.solve(np.eye(len(M)) - M @ centre, M)
        failures = check_upper(shifted, blocks, box.bound, box.scalings)
        if failures:
            return failures
    # In units of the range, which is ±1/upper.
    low = np.clip([box.low * upper for box in boxes], -1, 1)
    high = np.clip([box.high * upper for box in boxes], -1, 1)
    for i in range(len(boxes)):
        if (np.minimum(high[:i], high[i]) > np.maximum(low[:i], low[i])).all(axis=1).any():
            return ["two boxes overlap"]
    if abs(((high - low) / 2).prod(axis=1).sum() - 1) > UNCOVERED:
        return ["the boxes do not cover the real parameters' range"]
    return []


def check_gain(N: np.ndarray, blocks: Sequence[Block], gain: float, delta: np.ndarray) -> list[str]:
    """Return the failures, if any, of a lower bound on the worst-case gain.

    Δ must have the structure, have size at most 1, and close N's upper loop to this gain.
    """
    if not _has_structure(delta, blocks) or np.linalg.norm(delta, 2) > 1 + TOLERANCE:
        return ["Δ is not an allowed perturbation"]
    q, p = delta.shape
    closed = N[p:, q:] + N[p:, :q] @ np.linalg.inv(np.eye(q) - delta @ N[:p, :q]) @ delta @ N[:p, q:]
    if not np.isclose(np.linalg.norm(closed, 2), gain, rtol=GAIN_TOLERANCE, atol=0):
        return ["Δ does not give the lower bound"]
    return []
