"""Perfect steady-state indirect control (Hori, Skogestad and Alstad)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import ArrayLike

from robust._support.errors import RobustError, check_choice, check_count
from robust.models.response.gains import rank_deficient
from robust.selection.arrays import magnitudes, matrix
from robust.selection.branch import Problem, Ranked, best_subsets

MIN_NOISE = 1e-7  # relative to the noisiest measurement's
RANK_TOLERANCE = 1e-13  # a singular value that is rounding, relative to the largest
PERFECT = 1e-8  # a miss that is rounding, relative to the largest sum of terms in its row


@dataclass(frozen=True, eq=False)
class IndirectControl:
    """Holding c = H y gives y1 = Pc c + Pd d.

    `perfect` says whether Pc and Pd are the ones asked for. `noise_amplification` is σ̄(Pc H Wn) (eq 14).
    """

    indices: tuple[int, ...]
    H: np.ndarray
    Pc: np.ndarray
    Pd: np.ndarray
    perfect: bool
    noise_amplification: float


def _checked(
    G1: ArrayLike, Gd1: ArrayLike, Gy: ArrayLike, Gyd: ArrayLike, Wn: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[G1 Gd1], [Gy Gyd] and the noise."""
    Gy = matrix("Gy", Gy)
    ny, nu = Gy.shape
    Gyd = matrix("Gyd", Gyd, ny)
    G1 = matrix("G1", G1, nu, nu)
    noise = magnitudes("Wn", Wn, ny)
    if rank_deficient(G1):
        raise RobustError("G1 is singular: the inputs cannot move the primary outputs independently.")
    return np.hstack([G1, matrix("Gd1", Gd1, nu, Gyd.shape[1])]), np.hstack([Gy, Gyd]), noise


def _weights(noise: np.ndarray) -> np.ndarray:
    """Of each measurement. One without noise outweighs the others, as in the limit."""
    if not noise.any():
        return np.ones(len(noise))
    return 1 / np.maximum(noise, MIN_NOISE * noise.max())


def estimator(wanted: np.ndarray, measured: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the H for which H·measured is nearest to `wanted`, with the least noise (eqs 18 and 19)."""
    weights = _weights(noise)
    return wanted @ np.linalg.pinv(weights[:, None] * measured, rtol=RANK_TOLERANCE) * weights


def indirect_control(
    G1: ArrayLike,
    Gd1: ArrayLike,
    Gy: ArrayLike,
    Gyd: ArrayLike,
    *,
    Pc0: ArrayLike | None = None,
    Pd0: ArrayLike | None = None,
    Wn: ArrayLike = 1.0,
) -> IndirectControl:
    """The combination of measurements that, held constant, keeps the primary outputs y1 on target.

    y1 = G1 u + Gd1 d, and y = Gy u + Gyd d. `Pc0` defaults to I, and `Pd0` to 0. Extra measurements go to
    lowering the effect of noise of sizes `Wn` (eq 18). With too few, H is the least-squares answer (eq 19).
    """
    primary, measured, noise = _checked(G1, Gd1, Gy, Gyd, Wn)
    nu, nd = len(primary), primary.shape[1] - len(primary)
    Pc0 = np.eye(nu) if Pc0 is None else matrix("Pc0", Pc0, nu, nu)
    if rank_deficient(Pc0):
        raise RobustError("Pc0 is singular, and H needs its inverse.")
    Pd0 = np.zeros((nu, nd)) if Pd0 is None else matrix("Pd0", Pd0, nu, nd)
    wanted = primary - np.hstack([np.zeros((nu, nu)), Pd0])
    estimate = estimator(wanted, measured, noise)
    H = np.linalg.solve(Pc0, estimate)
    G, Gd = np.hsplit(H @ measured, [nu])
    if rank_deficient(G):
        raise RobustError(
            "H·Gy is singular: these measurements do not show every input's effect. Add others."
        )
    Pc = primary[:, :nu] @ np.linalg.inv(G)
    Pd = primary[:, nu:] - Pc @ Gd
    miss = np.abs(estimate @ measured - wanted)
    size = (np.abs(estimate) @ np.abs(measured)).max(axis=1, keepdims=True)
    perfect = bool((miss <= PERFECT * size).all())
    amplification = float(np.linalg.norm(Pc @ H * noise, 2))
    return IndirectControl(tuple(range(len(measured))), H, Pc, Pd, perfect, amplification)


def indirect_subsets(
    G1: ArrayLike,
    Gd1: ArrayLike,
    Gy: ArrayLike,
    Gyd: ArrayLike,
    size: int | None = None,
    *,
    rule: str = "exact",
    top: int = 1,
    Wn: ArrayLike = 1.0,
    time_limit: float | None = None,
) -> Ranked[IndirectControl]:
    """The subsets, by default of inputs plus disturbances in size, that give perfect control with least noise.

    The "exact" rule minimizes the noise amplification; "min_singular_value" maximizes σ_min of the
    noise-scaled [Gy Gyd] (eq 16).
    """
    check_choice("rule", rule, ("exact", "min_singular_value"))
    primary, measured, noise = _checked(G1, Gd1, Gy, Gyd, Wn)
    nu, k = primary.shape
    if len(measured) < k or rank_deficient(measured):
        raise RobustError(
            f"Perfect control needs {k} independent measurements, one for each input and disturbance."
        )
    scaled = _weights(noise)[:, None] * measured
    judged = primary if rule == "exact" else np.eye(k)

    def value(rows: Sequence[int]) -> float:
        if rank_deficient(scaled[list(rows)]):
            return np.inf
        return float(np.linalg.norm(judged @ np.linalg.pinv(scaled[list(rows)]), 2) ** 2)

    rows = scaled @ np.linalg.inv(np.vstack([scipy.linalg.null_space(judged).T, judged]))
    problem = Problem(rows, prior=np.zeros((0, k)), interest=len(judged), average=False, value=value)
    size = k if size is None else check_count("size", size, k)
    ranked = best_subsets(problem, size, top, required=(), time_limit=time_limit, progress=None)
    G1, Gd1 = np.hsplit(primary, [nu])
    results = []
    for subset in map(list, ranked):
        Gy, Gyd = np.hsplit(measured[subset], [nu])
        found = indirect_control(G1, Gd1, Gy, Gyd, Wn=noise[subset])
        results.append(replace(found, indices=tuple(subset)))
    return Ranked(results, ranked.complete, ranked.nodes)
