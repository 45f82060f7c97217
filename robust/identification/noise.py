"""A record's noise as white noise plus a disturbance that wanders, and the filter that makes their sum white.

The disturbance forgets its past over a `memory`: it is an Ornstein-Uhlenbeck process, and with a long memory a random
walk. So v(k) − a·v(k − 1), with a = exp(−Δt/memory), is correlated with its neighbours only. Factoring that tridiagonal
covariance is the Kalman filter, for any times and any gaps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from robust.identification.linear import orthonormal

LEAST_RATE, LARGEST_RATE = 1e-3, 1e4  # over the whole record, and in one sample
LONGEST_MEMORY = 10.0  # times the record, which then cannot tell it from a random walk
FIRST_RATES, FIRST_MEMORIES = 7, 4  # points from which the likeliest is sought
SETTLED = {"xatol": 0.05, "fatol": 0.05, "maxfev": 120}  # in logarithms, and in twice the log likelihood


class Wander(NamedTuple):
    rate: float  # the variance that it gains in a unit of time, over that of the white noise
    memory: float


class Whitener:
    """For one record. Signals lie along the last axis."""

    def __init__(self, time: np.ndarray, wander: Wander) -> None:
        steps = np.diff(time, prepend=-np.inf) / wander.memory
        self._kept = np.exp(-steps)
        gained = -np.expm1(-2 * steps) * wander.rate * wander.memory / 2
        variances, below, _ = scipy.linalg.lapack.dpttrf(1 + self._kept**2 + gained, -self._kept[1:])
        self._factor, self._sizes = np.array([np.ones(len(time)), np.append(below, 0)]), np.sqrt(variances)
        ones = self._filtered(np.ones(len(time)))
        self._offset = ones / np.linalg.norm(ones)
        self.log_determinant = float(np.log(variances).sum() + np.log(ones @ ones))

    def _filtered(self, signals: np.ndarray) -> np.ndarray:
        changes = np.array(signals, ndmin=2)
        changes[:, 1:] -= self._kept[1:] * changes[:, :-1]
        solved, _ = scipy.linalg.lapack.dtbtrs(self._factor, changes.T, uplo="L", diag="U", overwrite_b=True)
        return (solved.T / self._sizes).reshape(signals.shape)

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        """Return them filtered, and without any offset."""
        filtered = self._filtered(signals) if signals.size else signals
        return filtered - (filtered @ self._offset)[..., None] * self._offset

    def variances(self, weights: np.ndarray) -> np.ndarray:
        """Return the variance of each row's weighted sum of the noise, over that of the white noise."""
        undone = np.array([np.ones(len(self._kept)), np.append(-self._kept[1:], 0)])
        sums, _ = scipy.linalg.lapack.dtbtrs(undone, weights.T, uplo="L", trans="T", diag="U")
        sums[:-1] += self._factor[1, :-1, None] * sums[1:]
        return ((self._sizes[:, None] * sums) ** 2).sum(axis=0)


class NoiseFit(NamedTuple):
    wander: Wander
    variance: float  # of the white noise
    evidence: float  # twice the log likelihood that it gains on white noise alone
    cost: float  # −2 log likelihood, up to a constant that the number of samples sets


def fit_noise(times: Sequence[np.ndarray], residual: np.ndarray, slopes: np.ndarray) -> NoiseFit:
    """Return the likeliest noise, given a fit's residual over these records and its slopes by each parameter.

    The likelihood is the restricted one (Patterson and Thompson, 1971), since the fit has taken up some of the noise.
    """
    ends, rows = np.cumsum([len(time) for time in times]), np.vstack([orthonormal(slopes), residual])
    pieces, free = np.split(rows, ends[:-1], axis=1), max(len(residual) - len(rows) + 1 - len(times), 1)
    duration = max(float(np.ptp(time)) for time in times)
    interval = duration / max(map(len, times))

    def judged(logs: np.ndarray) -> tuple[float, float]:
        """Return −2 log likelihood, up to a constant, and the white noise's variance."""
        filters = [Whitener(time, Wander(*np.exp(logs))) for time in times]
        white = np.hstack([whiten(piece) for whiten, piece in zip(filters, pieces, strict=True)])
        lengths = np.diag(np.linalg.qr(white.T, mode="r")) ** 2 + np.finfo(float).tiny
        spent = sum(whiten.log_determinant for whiten in filters) + np.log(lengths[:-1]).sum()
        return float(free * np.log(lengths[-1]) + spent), float(lengths[-1] / free)

    low = np.log([LEAST_RATE / duration, interval / 2])
    high = np.log([LARGEST_RATE / interval, LONGEST_MEMORY * duration])
    starts = [
        np.array([rate, memory])
        for rate in np.linspace(low[0], high[0], FIRST_RATES + 2)[1:-1]
        for memory in np.linspace(low[1], high[1], FIRST_MEMORIES + 2)[1:-1]
    ]
    start = min(starts, key=lambda logs: judged(logs)[0])
    best = scipy.optimize.minimize(
        lambda logs: judged(logs)[0],
        start,
        method="Nelder-Mead",
        bounds=list(zip(low, high, strict=True)),
        options=SETTLED | {"initial_simplex": np.vstack([start, start + np.eye(2)])},
    )
    return NoiseFit(Wander(*np.exp(best.x).tolist()), judged(best.x)[1], judged(low)[0] - best.fun, best.fun)
