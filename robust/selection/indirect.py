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
    """A combination c = H y which, held constant, gives the primary outputs y1 = Pc c + Pd d.

    Attributes
    ----------
    indices : tuple of int
        The measurements y, counted from 0.
    H, Pc, Pd : array
        As above.
    perfect : bool
        Whether Pc and Pd are the ones that were asked for.
    noise_amplification : float
        σ̄(Pc H Wn), the largest effect of the measurements' errors on y1 (Hori, eq 14).
    """

    indices: tuple[int, ...]
    H: np.ndarray
    Pc: np.ndarray
    Pd: np.ndarray
    perfect: bool
    noise_amplification: float


def _checked_gains(
    G1: ArrayLike, Gd1: ArrayLike, Gy: ArrayLike, Gyd: ArrayLike, Wn: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return [G1 Gd1], [Gy Gyd] and the noise."""
    Gy = matrix("Gy", Gy)
    ny, nu = Gy.shape
    Gyd = matrix("Gyd", Gyd, ny)
    G1 = matrix("G1", G1, nu, nu)
    noise = magnitudes("Wn", Wn, ny)
    if rank_deficient(G1):
        raise RobustError("G1 is singular: the inputs cannot move the primary outputs independently.")
    return np.hstack([G1, matrix("Gd1", Gd1, nu, Gyd.shape[1])]), np.hstack([Gy, Gyd]), noise


def _weights(noise: np.ndarray) -> np.ndarray:
    """Return the weight of each measurement. One without noise outweighs the others, as in the limit."""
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
    """Return the combination of measurements that, held constant, keeps outputs that are not measured on target.

    Extra measurements go to lowering the effect of noise. With too few, H is the least-squares answer.

    Parameters
    ----------
    G1, Gd1 : array_like
        The steady gains to the primary outputs y1, from the inputs and from the disturbances.
    Gy, Gyd : array_like
        The steady gains to the candidate measurements, from the inputs and from the disturbances.
    Pc0, Pd0 : array_like, optional
        The gains to y1 that are wanted, from the combination's set point and from the disturbances. By default I and 0.
    Wn : array_like
        The sizes of the measurements' errors.

    Returns
    -------
    IndirectControl

    Raises
    ------
    RobustError
        If the shapes do not fit, G1 is singular, or the measurements do not show every input's effect.

    References
    ----------
    Hori, Skogestad and Alstad (2005), "Perfect steady-state indirect control", Industrial & Engineering Chemistry
    Research, doi:10.1021/ie049736l.

    Examples
    --------
    >>> from robust.selection import indirect_control
    >>> found = indirect_control(G1=1, Gd1=1, Gy=[1, 1], Gyd=[0, 2])
    >>> found.H.round(3), found.perfect
    (array([[0.5, 0.5]]), True)
    """
    primary, measured, noise = _checked_gains(G1, Gd1, Gy, Gyd, Wn)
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
    """Return the subsets of the measurements that give perfect indirect control with the least noise.

    Parameters
    ----------
    G1, Gd1 : array_like
        The steady gains to the primary outputs y1, from the inputs and from the disturbances.
    Gy, Gyd : array_like
        The steady gains to the candidate measurements, from the inputs and from the disturbances.
    size : int, optional
        How many measurements a subset has. By default one for each input and disturbance, which is the least.
    rule : {"exact", "min_singular_value"}
        Lower the noise amplification itself, or raise σ_min of the noise-scaled [Gy Gyd] (Hori, eq 16).
    top : int
        How many subsets to return.
    Wn : array_like
        The sizes of the measurements' errors.
    time_limit : float, optional
        Seconds, after which the best so far are returned.

    Returns
    -------
    Ranked
        A list of `IndirectControl`, best first.

    Raises
    ------
    RobustError
        Without an independent measurement for each input and disturbance.

    References
    ----------
    Hori, Skogestad and Alstad (2005), "Perfect steady-state indirect control", Industrial & Engineering Chemistry
    Research, doi:10.1021/ie049736l.

    Examples
    --------
    >>> from robust.selection import indirect_subsets
    >>> indirect_subsets(G1=1, Gd1=1, Gy=[1, 1, 9], Gyd=[0, 2, 8])[0].indices
    (1, 2)
    """
    check_choice("rule", rule, ("exact", "min_singular_value"))
    primary, measured, noise = _checked_gains(G1, Gd1, Gy, Gyd, Wn)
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
