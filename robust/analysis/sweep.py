"""Both bounds on μ at a set of frequencies."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robust.analysis.perturbation import contributions, realizable_peak
from robust.ssv.blocks import Structure
from robust.ssv.lower import QUICK, THOROUGH, lower_bounds
from robust.ssv.scalings import UpperBounds
from robust.ssv.upper import upper_bounds

SHARE_RTOL = 1e-8  # of the bounds whose differences make the shares


@dataclass(frozen=True, eq=False)
class Sweep:
    """`lower` is 0, and `deltas` None, unless a lower bound was asked for."""

    omega: np.ndarray
    M: np.ndarray
    upper: UpperBounds
    lower: np.ndarray
    deltas: np.ndarray | None

    @property
    def worst(self) -> int | None:
        """The index of the highest lower bound whose Δ a real system can take. None if no Δ was found."""
        if self.deltas is None or not self.lower.any():
            return None
        return realizable_peak(self.omega, self.lower, self.deltas)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each block's share in the upper bound's peak."""
        structure = self.upper.structure

        def bound(M: np.ndarray) -> np.ndarray:
            return upper_bounds(M, structure, rtol=SHARE_RTOL).value

        return contributions(bound, self.M[self.upper.value.argmax()], structure, len(structure))


def bound_above(
    M: np.ndarray, structure: Structure, method: str, rtol: float, dual: bool, enough: float = 0.0
) -> UpperBounds:
    """Return upper bounds, infinite where M is: on a pole."""
    if np.count_nonzero(np.isfinite(M)) == M.size:  # quicker than all() for one small matrix
        return upper_bounds(M, structure, method, rtol, enough, dual)
    finite = np.isfinite(M).all(axis=(1, 2))
    bounds = upper_bounds(np.where(finite[:, None, None], M, 0), structure, method, rtol, enough, dual)
    bounds.value[~finite] = np.inf
    return bounds


def attained(delta: np.ndarray) -> float:
    """Return the lower bound on μ that this destabilizing Δ gives."""
    return float(1 / np.linalg.norm(delta, 2))


def with_lower(sweep: Sweep, rtol: float, known: dict[float, np.ndarray]) -> Sweep:
    """Return the sweep with its lower bounds. `known` has destabilizing Δ by their frequencies."""
    M, upper = sweep.M, sweep.upper
    lower, deltas = np.zeros(len(M)), np.zeros((len(M), *M.shape[:0:-1]), complex)

    def search(which: np.ndarray, starts: int) -> None:
        if len(which):
            found, delta = lower_bounds(M[which], upper[which], rtol, starts)
            better = found > lower[which]
            lower[which[better]], deltas[which[better]] = found[better], delta[better]

    finite = np.flatnonzero(np.isfinite(upper.value))
    search(finite, QUICK)
    for k in np.flatnonzero(np.isin(sweep.omega, list(known))):
        if (size := attained(known[sweep.omega[k]])) > lower[k]:
            lower[k], deltas[k] = size, known[sweep.omega[k]]
    tops = np.intersect1d([upper.value.argmax(), lower.argmax()], finite)
    search(tops[lower[tops] < (1 - rtol) * upper.value[tops]], THOROUGH)
    # They can cross by rounding alone, and a raised upper bound is still one.
    np.maximum(upper.value, lower, out=upper.value)
    return replace(sweep, lower=lower, deltas=deltas)


def sweep_at(
    omega: np.ndarray, M: np.ndarray, structure: Structure, method: str, rtol: float, lower: bool
) -> Sweep:
    sweep = Sweep(omega, M, bound_above(M, structure, method, rtol, lower), np.zeros(len(M)), None)
    return with_lower(sweep, rtol, {}) if lower else sweep
