"""Spot-check a certified peak's intervals with plain NumPy, apart from the code that found them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

POINTS = 9  # per interval


def check_cover(matrices: Any, level: float, intervals: Sequence[Any]) -> list[str]:
    """The intervals run from 0 to ∞ without a gap, and each one's scalings hold at points along it."""
    ends = [0.0, *(interval.high for interval in intervals)]
    if ends[-1] != np.inf or ends[:-1] != [interval.low for interval in intervals]:
        return ["the intervals do not cover every frequency"]
    A, B, C, D = matrices.A, matrices.B, matrices.C, matrices.D
    for interval in intervals:
        for t in np.linspace(0, 1, POINTS):
            bounded = np.isfinite(interval.high)
            omega = (1 - t) * interval.low + t * interval.high if bounded else interval.low * 1e4**t
            M = C @ np.linalg.solve(1j * omega * np.eye(len(A)) - A, B) + D
            slack = np.zeros((M.shape[1],) * 2, complex)
            for weight, (left, right, g) in ((1 - t, interval.start), (t, interval.end)):
                out = left @ M @ np.linalg.inv(interval.start.right) / level
                into = right @ np.linalg.inv(interval.start.right)
                mixed = 1j * into.conj().T @ g @ out / level
                slack += weight * (
                    (1 + 1e-8) * into.conj().T @ into - out.conj().T @ out - mixed - mixed.conj().T
                )
            try:
                np.linalg.cholesky(slack)
            except np.linalg.LinAlgError:
                return [f"the scalings of an interval fail at ω = {omega:.6g}"]
    return []
