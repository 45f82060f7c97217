"""A controller's parameters as one vector x, in which a unit step is a moderate change."""

from typing import NamedTuple

import numpy as np

from robust.controllers.family import Parameters, Range

LINEAR_SPAN = 4.0  # a linear parameter's range counts as this many units of a logarithmic one
AT_BOUND = 1e-3
SNAP = 1e-6  # from a bound, within which a step ends on it
NUDGE = 1e-5  # for the derivative of the controller by a parameter; those of N and μ are exact
CLOUD_PER_PARAMETER = 12
# In spreads, towards a gentler controller. The line reaches further than the cloud, to where one is stable.
LINE = np.array([0, -0.9, -0.45, 0.45, 0.9, 1.5, 2.2])
RATIO_STEPS = 30


class AtBound(NamedTuple):
    name: str
    position: int
    side: str  # "lower" or "upper", by magnitude


def _cloud(count: int, dimensions: int) -> np.ndarray:
    """Points of low discrepancy between −1 and 1 (Roberts' sequence)."""
    ratio = 2.0
    for _ in range(RATIO_STEPS):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = np.arange(1, 1 + count)[:, None] / ratio ** np.arange(1, dimensions + 1)
    return 2 * ((0.5 + steps) % 1) - 1


class Space:
    def __init__(self, ranges: dict[str, Range]) -> None:
        spans = list(ranges.values())
        self.names = [name for name, span in ranges.items() for _ in span.start]
        ends = np.cumsum([0, *(len(span.start) for span in spans)]).tolist()
        self._positions = {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(ranges)}
        self._low = np.concatenate([span.low for span in spans])
        self._high = np.concatenate([span.high for span in spans])
        self._logarithmic = np.concatenate([span.logarithmic for span in spans])
        self._signs, self._has_linear = np.sign(self._low), not self._logarithmic.all()
        self.spread = np.array([ranges[name].spread for name in self.names])
        self._gentler = np.array([-1.0 if ranges[name].is_gain else 1.0 for name in self.names])
        limits = self._coordinates(self._low), self._coordinates(self._high)
        self.low, self.high = np.minimum(*limits), np.maximum(*limits)
        self._start_values = {name: span.start for name, span in ranges.items()}
        self.start = self.encode({})
        self.nudges = NUDGE * np.eye(len(self.start) + 1, len(self.start), k=-1)  # none, and then each alone

    def _coordinates(self, values: np.ndarray) -> np.ndarray:
        linear = LINEAR_SPAN * (values - self._low) / (self._high - self._low)
        return np.where(self._logarithmic, np.log(np.abs(np.where(self._logarithmic, values, 1))), linear)

    def encode(self, parameters: Parameters) -> np.ndarray:
        """Parameters that are not given stay at their start."""
        values = np.concatenate([parameters.get(name, start) for name, start in self._start_values.items()])
        return np.clip(self._coordinates(values), self.low, self.high)

    def decode(self, x: np.ndarray) -> Parameters:
        values = self._signs * np.exp(x)
        if self._has_linear:
            linear = self._low + (self._high - self._low) * x / LINEAR_SPAN
            values = np.where(self._logarithmic, values, linear)
        return {name: values[..., positions] for name, positions in self._positions.items()}

    def snapped(self, x: np.ndarray) -> np.ndarray:
        """On a bound, if it is all but there."""
        return np.where(x < self.low + SNAP, self.low, np.where(x > self.high - SNAP, self.high, x))

    def at_bounds(self, x: np.ndarray) -> list[AtBound]:
        return [
            AtBound(name, k - self.names.index(name), side)
            for k, name in enumerate(self.names)
            for side, end in (("lower", self.low), ("upper", self.high))
            if abs(x[k] - end[k]) < AT_BOUND
        ]

    def scan(self, reach: float = 1.0) -> np.ndarray:
        """The start, a line through it, and a cloud around it."""
        count = len(self.start)
        offsets = np.vstack([LINE[:, None] * self._gentler, _cloud(CLOUD_PER_PARAMETER * count, count)])
        return np.clip(self.start + reach * self.spread * offsets, self.low, self.high)
