"""The descent where nothing but the peak matters: every controller is stable, and no limit is near.

SQP within a trust region on the whole grid, with one evaluation for each step (Hald and Madsen, 1981). The curvature is
learnt from every trial, also from those that are rejected, by Powell's damped form of BFGS.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robust.tuning.landscape import FLOOR, Landscape, Point

MAX_TRIALS, TRIALS_PER_PARAMETER = 20, 10
FIRST_CURVATURE = 0.04  # log μ changes slowly, and too high a guess would end a descent in a flat valley
ACCEPTED, POOR = 0.01, 0.2  # shares of the predicted fall
DAMPING = 0.2  # of the curvature along a step, that an update must leave
LEAST_RADIUS = 1e-4


class _Trial(NamedTuple):
    x: np.ndarray
    log_mu: np.ndarray
    slopes: np.ndarray
    peak: float  # of log μ


def _tried(land: Landscape, x: np.ndarray, log_peak: float, rtol: float) -> _Trial:
    log_mu, slopes = land.goal_with_slopes(x, FLOOR * np.exp(log_peak), rtol)
    return _Trial(x, log_mu, slopes, float(log_mu.max()))


def _updated(B: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """`change` is that of the Lagrangian's gradient."""
    expected = B @ step
    assumed, found = step @ expected, step @ change
    if not np.isfinite(found):
        return B
    if found < DAMPING * assumed:
        share = (1 - DAMPING) * assumed / (assumed - found)
        change, found = share * change + (1 - share) * expected, DAMPING * assumed
    return B + change[:, None] * (change / found) - expected[:, None] * (expected / assumed)


def least_peak(
    land: Landscape,
    start: Point,
    radius: float,
    tol: float,
    rtol: float,
    is_known: Callable[[np.ndarray, float], bool],
) -> Point | None:
    """It stops early at a point and a peak that `is_known`. None if the start is not clear of the limits after all."""
    from robust.tuning.kernels.quadratic import minimax_step

    best = _tried(land, start.x, np.log(start.peak), rtol)
    if not land.is_unlimited(np.exp(best.peak)):
        return None
    n, widest = len(start.x), radius
    B = FIRST_CURVATURE * np.eye(n)
    for _ in range(MAX_TRIALS + TRIALS_PER_PARAMETER * n):
        low, high = np.maximum(land.space.low - best.x, -radius), np.minimum(land.space.high - best.x, radius)
        z, weights = np.zeros(n + 1), np.zeros(len(best.log_mu))
        minimax_step(best.log_mu, best.slopes, B, low, high, z, weights)
        step, fall = z[:n], best.peak - z[n]
        if not fall > tol / 2 or radius < LEAST_RADIUS or is_known(best.x + step, np.exp(z[n])):
            break
        trial = _tried(land, land.space.snapped(best.x + step), best.peak, rtol)
        B = _updated(B, step, weights @ (trial.slopes - best.slopes))
        delivered = (best.peak - trial.peak) / fall
        radius = min(2 * radius, widest) if delivered > POOR else np.abs(step).max() / 2
        if delivered > ACCEPTED:
            best = trial
    return land.unlimited_point(best.x, np.exp(best.log_mu))
