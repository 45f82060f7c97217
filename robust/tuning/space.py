"""A controller's parameters as one vector x, in which a unit step is a moderate change. Pinned ones stay out."""

import itertools
from typing import NamedTuple

import numpy as np

from robust.controllers.blocks import IMAGINARY_STEP, Parameters
from robust.controllers.tunable import Range

AT_BOUND = 1e-3
SNAP = 1e-6  # from a bound, within which a step ends on it
# A parameter that may change sign is searched by asinh(value / unit): linear near 0, and logarithmic far from it.
UNIT_OF_START, UNIT_OF_BOUNDS = 0.25, 1e-3  # the second where all of its start is 0
CLOUD_PER_PARAMETER = 12
# In spreads, towards a gentler controller. The line reaches further than the cloud, to where one is stable.
LINE = np.array([0, -0.9, -0.45, 0.45, 0.9, 1.5, 2.2])
RATIO_STEPS = 30


class AtBound(NamedTuple):
    name: str
    position: int
    side: str  # "lower" or "upper", by magnitude


def _cloud(count: int, dimensions: int) -> np.ndarray:
    """Return points of low discrepancy between −1 and 1 (Roberts' sequence)."""
    ratio = 2.0
    for _ in range(RATIO_STEPS):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = np.arange(1, 1 + count)[:, None] / ratio ** np.arange(1, dimensions + 1)
    return 2 * ((0.5 + steps) % 1) - 1


def _units(span: Range) -> np.ndarray:
    if span.unit is not None:
        return span.unit
    if not span.start.any():
        return UNIT_OF_BOUNDS * (span.high - span.low)
    return UNIT_OF_START * np.where(span.start == 0, np.abs(span.start).max(), np.abs(span.start))


class Space:
    def __init__(self, ranges: dict[str, Range]) -> None:
        spans = list(ranges.values())
        self._free = np.concatenate([span.low < span.high for span in spans])
        entries = [(name, k) for name, span in ranges.items() for k in range(len(span.start))]
        self._entries = list(itertools.compress(entries, self._free))
        ends = np.cumsum([0, *(len(span.start) for span in spans)]).tolist()
        self._positions = {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(ranges)}
        self._pinned = None if self._free.all() else np.concatenate([span.start for span in spans])
        self._low = np.concatenate([span.low for span in spans])[self._free]
        self._high = np.concatenate([span.high for span in spans])[self._free]
        self._logarithmic = np.concatenate([span.logarithmic for span in spans])[self._free]
        self._signs, self._changes_sign = np.sign(self._low), not self._logarithmic.all()
        self._units = np.concatenate([_units(span) for span in spans])[self._free]
        self.spread = np.array([ranges[name].spread for name, _ in self._entries])
        self._gentler = np.array([-1.0 if ranges[name].is_gain else 1.0 for name, _ in self._entries])
        limits = self._coordinates(self._low), self._coordinates(self._high)
        self.low, self.high = np.minimum(*limits), np.maximum(*limits)
        self._start_values = {name: span.start for name, span in ranges.items()}
        self.start = self.encode({})
        # None, and then an imaginary one in each parameter, from which the blocks take their derivatives.
        self.steps = 1j * IMAGINARY_STEP * np.eye(len(self.start) + 1, len(self.start), k=-1)

    def _coordinates(self, values: np.ndarray) -> np.ndarray:
        logarithms = np.log(np.abs(np.where(self._logarithmic, values, 1)))
        return np.where(self._logarithmic, logarithms, np.arcsinh(values / self._units))

    def encode(self, parameters: Parameters) -> np.ndarray:
        """Return the search's coordinates for these parameters. Parameters that are not given stay at their start."""
        values = np.concatenate([parameters.get(name, start) for name, start in self._start_values.items()])
        return np.clip(self._coordinates(values[self._free]), self.low, self.high)

    def decode(self, x: np.ndarray) -> Parameters:
        values = self._signs * np.exp(x)
        if self._changes_sign:
            values = np.where(self._logarithmic, values, self._units * np.sinh(x))
        if values.dtype != complex:  # so that rounding cannot pass a bound, such as 0
            values = np.clip(values, self._low, self._high)
        if self._pinned is not None:
            free, values = values, np.tile(self._pinned.astype(values.dtype), (*x.shape[:-1], 1))
            values[..., self._free] = free
        return {name: values[..., positions] for name, positions in self._positions.items()}

    def snapped(self, x: np.ndarray) -> np.ndarray:
        """Return x with each entry on its bound, if it is all but there."""
        return np.where(x < self.low + SNAP, self.low, np.where(x > self.high - SNAP, self.high, x))

    def at_bounds(self, x: np.ndarray) -> list[AtBound]:
        return [
            AtBound(*entry, side)
            for k, entry in enumerate(self._entries)
            for side, end in (("lower", self.low), ("upper", self.high))
            if abs(x[k] - end[k]) < AT_BOUND
        ]

    def _away(self, offsets: np.ndarray) -> np.ndarray:
        return np.clip(self.start + self.spread * offsets, self.low, self.high)

    def cloud(self, reach: float = 1.0) -> np.ndarray:
        """Return settings all around the start, up to so many spreads from it."""
        return self._away(reach * _cloud(CLOUD_PER_PARAMETER * len(self.start), len(self.start)))

    def scan(self, reach: float = 1.0) -> np.ndarray:
        """Return the start, a line through it, and a cloud around it."""
        return np.vstack([self._away(reach * LINE[:, None] * self._gentler), self.cloud(reach)])
