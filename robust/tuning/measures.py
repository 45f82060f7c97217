"""A figure of the closed loop at each frequency of a grid, and its slopes: what the descent lowers or limits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robust.peaks.skewed import column_gains, skewed_upper
from robust.ssv.blocks import Structure
from robust.ssv.scalings import UpperBounds, adjoint
from robust.ssv.upper import from_scalings, upper_bounds

TINY = 1e-100  # stands in for a μ of 0
PILOT = slice(2, None, 7)  # frequencies that show roughly how high a curve is
PILOT_RTOL = 1e-2
RTOL = 1e-6
GUESS = 1.5  # times the floor, which lies somewhat under the peak
# Times the tolerance: an iteration that converges quadratically ends far closer than its last step.
LAST_STEP = 10.0


class Linearized(NamedTuple):
    """At each frequency, to first order: d log μ = Re Σ by_N · dN + by_level · d log level."""

    log_mu: np.ndarray
    by_N: np.ndarray
    by_level: np.ndarray
    bounds: UpperBounds  # from which the next ones may start


def by_entries(N: np.ndarray, bounds: UpperBounds) -> np.ndarray:
    """The slopes of log μ. At the best scalings, their own change has no first-order effect."""
    value = np.maximum(bounds.value, TINY)
    if bounds.structure.all_full:
        from robust.tuning.kernels.slopes import by_scaled_entries

        by_N = np.empty(N.shape, complex)
        by_scaled_entries(np.ascontiguousarray(N), bounds.entry_factors, bounds.dual, value, by_N)
        return by_N
    left, right, g = bounds.scalings()
    back = np.linalg.inv(right)
    by_scaled = (left @ N @ back - 1j * adjoint(g)) @ bounds.dual
    return (adjoint(left) @ by_scaled @ adjoint(back)).conj() / (value**2)[:, None, None]


def linearized(N: np.ndarray, structure: Structure, rtol: float, start: UpperBounds | None) -> Linearized:
    if start is not None and structure.all_full:
        bounds = from_scalings(N, structure, rtol, np.zeros(len(N)), start.d, dual=True, settle=True)
    else:
        bounds = upper_bounds(N, structure, rtol=rtol, dual=True, start=start)
    return Linearized(np.log(np.maximum(bounds.value, TINY)), by_entries(N, bounds), np.zeros(len(N)), bounds)


@dataclass(frozen=True, eq=False)
class Measure:
    """μ of the first rows and columns of one of the loops. With one block, that is its gain."""

    loop: int
    structure: Structure

    @property
    def has_warm_starts(self) -> bool:
        """Whether the scalings of one controller are a good start for the next."""
        return self.structure.all_full and len(self.structure) > 1

    def bounds(
        self, N: np.ndarray, rtol: float, enough: np.ndarray | float = 0.0, start: np.ndarray | None = None
    ) -> UpperBounds:
        """In one stack, for matrices along any leading axes. `start` has a D for each along the last of those."""
        (p, q), targets = self.structure.shape, np.empty(N.shape[:-2])
        targets[:] = enough
        stack, flat = N[..., :p, :q].reshape(-1, p, q), targets.ravel()
        if start is None:
            return upper_bounds(stack, self.structure, "fast", rtol, flat)
        return from_scalings(stack, self.structure, rtol, flat, start, dual=False, settle=rtol < PILOT_RTOL)

    def values(self, N: np.ndarray, rtol: float, enough: np.ndarray | float = 0.0) -> np.ndarray:
        """A value need not be found once it is known to be under `enough`."""
        return self.bounds(N, rtol, enough).value.reshape(N.shape[:-2])

    def heights(self, N: np.ndarray) -> np.ndarray:
        """Roughly, for each controller."""
        return self.values(N[:, PILOT], PILOT_RTOL).max(axis=1, keepdims=True)

    def excess(self, N: np.ndarray, log_level: float, rtol: float, start: UpperBounds | None) -> Linearized:
        """What is at most 0 where the measure is at most the level. `by_N` is for the measure's part of N."""
        p, q = self.structure.shape
        log_mu, by_N, by_level, bounds = linearized(N[:, :p, :q], self.structure, rtol, start)
        return Linearized(log_mu - log_level, by_N, by_level - 1, bounds)


class WorstGain(Measure):
    """Skewed μ: the gain of the last block's channel while the other blocks keep size 1."""

    has_warm_starts = False

    def values(self, N: np.ndarray, rtol: float, enough: np.ndarray | float = 0.0) -> np.ndarray:
        found = np.empty(N.shape[:2])
        for k, floor in enumerate(np.broadcast_to(enough, (len(N), 1))[:, 0]):
            found[k] = skewed_upper(N[k], self.structure, LAST_STEP * rtol, floor, guess=GUESS * floor)[0]
        return found

    def heights(self, N: np.ndarray) -> np.ndarray:
        last = self.structure.places[-1]
        nominal = np.linalg.norm(N[:, :, last.rows, last.cols], 2, axis=(2, 3)).max(axis=1, keepdims=True)
        return self.values(N[:, PILOT], PILOT_RTOL, nominal).max(axis=1, keepdims=True)

    def excess(self, N: np.ndarray, log_level: float, rtol: float, start: UpperBounds | None) -> Linearized:
        """The gain is at most the level where μ is at most 1, once the performance is divided by that level."""
        gains = column_gains(self.structure, np.exp(log_level))
        log_mu, by_scaled, _, bounds = linearized(N * gains, self.structure, rtol, start)
        by_N, performance = by_scaled * gains, self.structure.places[-1].cols
        return Linearized(log_mu, by_N, -(by_N * N)[:, :, performance].real.sum(axis=(1, 2)), bounds)
