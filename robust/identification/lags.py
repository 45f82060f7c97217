"""The exact response of lags and of an integrator to a held input, at any times."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

LARGE_MOVE = 0.3  # relative to the input's range
NEARLY_ALL, SAME_WAIT = 0.8, 0.1  # that share of the waits lie within this of the usual one
DOUBLE_POLE = 1e-9  # the least |ζ² − 1|; parting a double pole by this much changes nothing that matters


@dataclass(frozen=True, eq=False)
class Moves:
    """An input's deviation from its first level: `levels[k]` holds from `times[k]` on."""

    times: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray, values: np.ndarray, before: float | None = None) -> "Moves":
        if (
            before is None
        ):  # a measured input is noisy, so its first level is the median up to its first large move
            first = (np.abs(values - values[0]) > LARGE_MOVE * np.ptp(values)).argmax()
            before = float(np.median(values[: max(first, 1)]))
        deviation = values - before
        changed = np.diff(deviation, prepend=np.nan) != 0
        return cls(time[changed], deviation[changed])

    @classmethod
    def step(cls, time: float) -> "Moves":
        return cls(np.array([time]), np.ones(1))

    @property
    def _large_times(self) -> np.ndarray:
        return self.times[1:][np.abs(np.diff(self.levels)) > LARGE_MOVE * np.ptp(self.levels)]

    @property
    def large_count(self) -> int:
        return len(self._large_times)

    @property
    def rhythm(self) -> float:
        """The time between its large moves, if nearly all keep to it as a square wave's do; and else infinity."""
        waits = np.diff(self._large_times)
        if len(waits) < 2:
            return np.inf
        usual = float(np.median(waits))
        return usual if np.quantile(np.abs(waits / usual - 1), NEARLY_ALL) < SAME_WAIT else np.inf

    def _since_last_move(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        k = np.maximum(np.searchsorted(self.times, time, "right") - 1, 0)
        return k, np.maximum(time - self.times[k], 0)

    def integral(self, time: np.ndarray) -> np.ndarray:
        areas = np.append(0, np.cumsum(self.levels[:-1] * np.diff(self.times)))
        k, elapsed = self._since_last_move(time)
        return areas[k] + self.levels[k] * elapsed

    def averaged(self, edges: np.ndarray) -> "Moves":
        """Return the input held at its mean between these times."""
        return Moves(edges[:-1], np.diff(self.integral(edges)) / np.diff(edges))

    def until(self, time: float) -> "Moves":
        count = max(int(np.searchsorted(self.times, time, "right")), 1)
        return Moves(self.times[:count], self.levels[:count])

    def through_pole(self, pole: complex) -> Callable[[np.ndarray], np.ndarray]:
        """Return the response of −p/(s − p)."""
        decay = np.exp(pole * np.diff(self.times))
        bands, pushes = np.zeros((len(self.times), 2), decay.dtype), np.zeros(len(self.times), decay.dtype)
        bands[:-1, 1], pushes[1:] = -decay, (1 - decay) * self.levels[:-1]
        solve = scipy.linalg.lapack.ztbtrs if np.iscomplexobj(decay) else scipy.linalg.lapack.dtbtrs
        states = solve(bands.T, pushes[:, None], uplo="L", diag="U", overwrite_b=True)[0][:, 0]

        def at(time: np.ndarray) -> np.ndarray:
            k, elapsed = self._since_last_move(time)
            return self.levels[k] + (states[k] - self.levels[k]) * np.exp(pole * elapsed)

        return at

    def through_lag(self, lag: float) -> Callable[[np.ndarray], np.ndarray]:
        """Return the response of 1/(τs + 1)."""
        return self.through_pole(-1 / lag)

    def through_two_lags(self, lag: float, damping: float, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the response of 1/(τ²s² + 2ζτs + 1), and its slope."""
        discriminant = damping**2 - 1
        if abs(discriminant) <= DOUBLE_POLE:  # partial fractions need two poles
            discriminant = DOUBLE_POLE
        fast = -(damping + np.emath.sqrt(discriminant)) / lag
        slow = 1 / (fast * lag**2)
        first = self.through_pole(slow)(time)
        second = first.conj() if discriminant < 0 else self.through_pole(fast)(time)
        response, slope = fast * first - slow * second, fast * slow * (first - second)
        return (response / (fast - slow)).real, (slope / (fast - slow)).real
