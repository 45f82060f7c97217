"""A plant's time scales, from which controllers take their starts and ranges."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robust.models.parts.part import Part
from robust.models.response.grid import MANY_POLES

FAR_ZERO = 1e4  # times the fastest pole: beyond, a zero is mostly rounding in a leading coefficient
LIMIT_FACTOR = 100.0
SLOWLY = 0.01  # radians of phase, at most, at the frequency from which a mean time is read
CLEARLY_LONGER = 2.0


class TimeScales(NamedTuple):
    """Among its time constants and delays."""

    shortest: float
    longest: float
    longest_delay: float

    @property
    def middle(self) -> float:
        return float(np.sqrt(self.shortest * self.longest))

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest time in a controller, unless the user gives bounds."""
        return self.shortest / LIMIT_FACTOR, LIMIT_FACTOR * self.longest


def _apparent_delay(part: Part) -> float:
    """Return the dead time that many lags in series amount to, beside the slowest of them. 0 if they are few."""
    lags = 1 / np.abs(part._poles[part._poles.real < 0])
    if part._turning <= MANY_POLES or len(lags) == 0:
        return 0.0
    omega = SLOWLY / lags.sum()
    with np.errstate(all="ignore"):
        at_first, at_second = part._response(omega * np.array([1.0, 2.0]))
        mean_time = np.nan_to_num(-np.angle(at_second / at_first) / omega).max() - part.delay
    delay = min(mean_time, lags.sum()) - lags.max()
    return float(delay) if delay > CLEARLY_LONGER * lags.max() else 0.0


def time_scales(parts: Sequence[Part]) -> TimeScales:
    times, delays = [], [delay for part in parts for delay in part.delays]
    for part in parts:
        rates, fastest = np.abs(part._roots), np.abs(part._poles).max(initial=0) or np.inf
        times += (1 / rates[(rates > 0) & (rates <= FAR_ZERO * fastest)]).tolist()
        if apparent := _apparent_delay(part):
            delays.append(apparent + part.delay)
    times = times + delays or [1.0]
    return TimeScales(min(times), max(times), max(delays, default=0.0))
