"""A figure of the closed loop at each frequency of a grid, and its slopes: what the tuner lowers or limits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust.peaks.skewed import column_gains, skewed_upper
from robust.ssv.blocks import Structure
from robust.ssv.scalings import UpperBounds, adjoint
from robust.ssv.upper import from_scalings, upper_bounds
from robust.tuning.problem import WiredGoal

LEAST_MU = 1e-100  # replaces a μ of 0
PILOT = slice(2, None, 7)  # frequencies that show roughly how high a curve is
PILOT_RTOL = 1e-2
RTOL = 1e-6
GUESS = 1.5  # times the floor, which lies somewhat under the peak
# Times the tolerance: an iteration that converges quadratically ends far closer than its last step.
LAST_STEP = 10.0
SETTLED = 0.98  # of a curve's peak, under which its kinks are left rough
SANE = 1e6  # a μ from which its scalings are no start for another setting
LEAST_SHARE = 1e-3  # of μ's slope, that is put down to the performance, however near instability the loop is


Which = np.ndarray | slice


class Linearized(NamedTuple):
    """At each frequency, to first order: d log μ = Re Σ by_N · dN."""

    log_mu: np.ndarray
    by_N: np.ndarray
    bounds: UpperBounds  # from which the next ones may start


def by_entries(N: np.ndarray, bounds: UpperBounds) -> np.ndarray:
    """Return the slopes of log μ. At the best scalings, their own change has no first-order effect."""
    value = np.maximum(bounds.value, LEAST_MU)
    if bounds.structure.all_full:
        from robust.tuning.kernels.slopes import by_scaled_entries

        by_N = np.empty(N.shape, complex)
        with np.errstate(over="ignore"):  # beside an entry that is all but 0
            factors = np.minimum(bounds.entry_factors, np.finfo(float).max)
        by_scaled_entries(np.ascontiguousarray(N), factors, bounds.dual, value, by_N)
        return by_N
    left, right, g = bounds.scalings()
    back = np.linalg.inv(right)
    by_scaled = (left @ N @ back - 1j * adjoint(g)) @ bounds.dual
    return (adjoint(left) @ by_scaled @ adjoint(back)).conj() / (value**2)[:, None, None]


def linearized(
    N: np.ndarray,
    structure: Structure,
    rtol: float,
    start: UpperBounds | None,
    enough: np.ndarray | None = None,
) -> Linearized:
    """Return log μ with its slopes. Both are rough where μ is under `enough`."""
    enough = np.zeros(len(N)) if enough is None else enough
    if start is not None and structure.all_full:
        bounds = from_scalings(N, structure, rtol, enough, start.d, True, SETTLED)
    else:
        bounds = upper_bounds(N, structure, rtol=rtol, enough=enough, dual=True, start=start)
    return Linearized(np.log(np.maximum(bounds.value, LEAST_MU)), by_entries(N, bounds), bounds)


class PeakMu:
    """μ of N's first rows and columns at each frequency. With one block, that is its gain.

    Stacks of N are shaped (settings, frequencies, ...). A value need not be found once it is under `enough`.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.start: UpperBounds | None = None  # the last scalings, at each frequency of the grid

    @property
    def is_costly(self) -> bool:
        return len(self.structure) > 1

    @property
    def has_warm_starts(self) -> bool:
        """Whether the scalings of one setting are a good start for quite another."""
        return self.structure.all_full and self.is_costly

    def values(
        self, N: np.ndarray, which: Which, rtol: float, enough: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Return the curves, for N at these of the grid's frequencies."""
        (p, q), targets = self.structure.shape, np.empty(N.shape[:2])
        targets[:] = enough
        stack, flat = N[..., :p, :q].reshape(-1, p, q), targets.ravel()
        if self.start is None or not self.has_warm_starts:
            bounds = upper_bounds(stack, self.structure, "fast", rtol, flat)
        else:
            bounds = from_scalings(
                stack,
                self.structure,
                rtol,
                flat,
                self.start.d[which],
                False,
                SETTLED if rtol < PILOT_RTOL else np.inf,
            )
        return bounds.value.reshape(targets.shape)

    def heights(self, N: np.ndarray) -> np.ndarray:
        """Return each setting's peak, roughly."""
        p, q = self.structure.shape
        pilots = N[:, PILOT, :p, :q]
        found = upper_bounds(pilots.reshape(-1, p, q), self.structure, rtol=PILOT_RTOL).value
        return found.reshape(pilots.shape[:2]).max(axis=1, keepdims=True)

    def linearized(self, N: np.ndarray, rtol: float, enough: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithm of one setting's curve, and its slopes by the entries of N."""
        p, q = self.structure.shape
        if not self.is_costly:
            return linearized(N[:, :p, :q], self.structure, rtol, None)[:2]
        log_mu, by_N, bounds = linearized(N[:, :p, :q], self.structure, rtol, self.start, enough)
        if bounds.value.max() < SANE:
            self.start = bounds
        return log_mu, by_N


class WorstGain(PeakMu):
    """Skewed μ: the gain of the last block's channel while the other blocks keep size 1."""

    has_warm_starts = False

    def values(
        self, N: np.ndarray, which: Which, rtol: float, enough: np.ndarray | float = 0.0
    ) -> np.ndarray:
        found, start = np.empty(N.shape[:2]), None if self.start is None or len(N) > 1 else self.start[which]
        for k, floor in enumerate(np.broadcast_to(enough, (len(N), 1))[:, 0]):
            found[k] = skewed_upper(
                N[k], self.structure, LAST_STEP * rtol, floor, "fast", GUESS * floor, start, False, SETTLED
            )[0]
        return found

    def heights(self, N: np.ndarray) -> np.ndarray:
        last = self.structure.places[-1]
        nominal = np.linalg.norm(N[:, :, last.rows, last.cols], 2, axis=(2, 3)).max(axis=1, keepdims=True)
        return np.maximum(
            self.values(N[:, PILOT], PILOT, PILOT_RTOL, nominal).max(axis=1, keepdims=True), nominal
        )

    def linearized(self, N: np.ndarray, rtol: float, enough: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithm of the worst-case gain, and its slopes by N.

        The gain is where μ is 1 once the performance is divided by it, so its slopes are those of that μ.
        """
        floor, by_N = enough.max(), np.zeros(N.shape, complex)
        gains, bounds = skewed_upper(
            N, self.structure, LAST_STEP * rtol, floor, "fast", GUESS * floor, self.start, True, SETTLED
        )
        self.start = bounds
        if len(high := np.flatnonzero((gains > floor * (1 + RTOL)) & (gains < np.inf))):
            factors = column_gains(self.structure, gains[high])[:, None]
            by_entry = (
                by_entries(N[high] * factors, replace(bounds[high], value=np.ones(len(high)))) * factors
            )
            by_gain = (by_entry * N[high])[:, :, self.structure.places[-1].cols].real.sum(axis=(1, 2))
            by_N[high] = by_entry / np.maximum(by_gain, LEAST_SHARE)[:, None, None]
        return np.log(np.maximum(gains, LEAST_MU)), by_N


class StepError(PeakMu):
    """IAE, ISE or the deviation of the last block's channel, as one value from all the frequencies `omega`."""

    is_costly = has_warm_starts = False

    def __init__(self, structure: Structure, goal: WiredGoal, omega: np.ndarray, weights: np.ndarray) -> None:
        """Set up a measure of the errors after the goal's steps.

        `weights` give ISE from |N|². Or from Im N, they give the error's areas or means between times.
        """
        super().__init__(structure)
        last = structure.places[-1]
        self.entries, self.weights, self.slowest = np.s_[..., last.rows, last.cols], weights, omega[0]
        self._shares = np.repeat(goal.shares, last.cols.stop - last.cols.start)
        self._with_slopes = {"iae": self._iae, "ise": self._ise, "deviation": self._deviation}[goal.measure]

    def _ise(self, N: np.ndarray) -> tuple[float, np.ndarray]:
        return self.weights @ (np.abs(N) ** 2).sum(axis=1), 2 * self.weights[:, None] * N.conj()

    def _iae(self, N: np.ndarray) -> tuple[float, np.ndarray]:
        areas = self.weights @ np.ascontiguousarray(N.imag)
        slopes = -1j * (self.weights.T @ np.sign(areas))
        # A steady error makes IAE infinite, but does not show in the imaginary part.
        slopes[0] += np.sign(N[0].real) / self.slowest
        return np.abs(areas).sum() + np.abs(N[0].real).sum() / self.slowest, slopes

    def _deviation(self, N: np.ndarray) -> tuple[float, np.ndarray]:
        errors, slopes = self._shares * (self.weights @ np.ascontiguousarray(N.imag) + N[0].real), 0 * N
        time, entry = np.unravel_index(np.abs(errors).argmax(), errors.shape)
        slopes[:, entry] = -1j * self.weights[time]
        slopes[0, entry] += 1
        return abs(errors[time, entry]), slopes * self._shares * np.sign(errors[time, entry])

    def values(
        self, N: np.ndarray, which: Which, rtol: float, enough: np.ndarray | float = 0.0
    ) -> np.ndarray:
        return np.exp([self.linearized(one, rtol, np.zeros(0))[0] for one in N])

    def linearized(self, N: np.ndarray, rtol: float, enough: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        errors, by_N = N[self.entries], np.zeros(N.shape, complex)
        value, slopes = self._with_slopes(errors.reshape(len(N), -1))
        value = max(value, LEAST_MU)
        by_N[self.entries] = slopes.reshape(errors.shape) / value
        return np.log([value]), by_N
