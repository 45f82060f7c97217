"""The frequencies at which a design is made and checked."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robust.models.response.grid import Scales, frequency_grid
from robust.synthesis.plant import Modal

BEYOND_RATES = 100.0  # how far the grid's dense part reaches beyond the plant's rates, on both sides
BELOW_RATES = 10.0  # how far the scalings' corners may lie below them
PER_DECADE = 14
FAR_ABOVE = 10.0 ** np.array([0.25, 0.5, 1, 1.5, 2, 3, 4])  # times the top of the grid's dense part
CLEARANCE = 50.0  # in shifts, from an undamped pole: any closer, the design model is unlike the model
# Of the longest delay's phase. They are ever sparser, and in step with no delay.
RIPPLE_RADIANS = 0.5 * np.arange(2, 160) * 1.005 ** np.arange(2, 160)


@dataclass(frozen=True, eq=False)
class Frequencies:
    slowest: float  # of the plant's rates
    fastest: float
    undamped: np.ndarray  # the frequencies of its poles on the axis, and of those that were moved off it
    shift: float
    longest_delay: float

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest corner frequency that the scalings may have."""
        return self.slowest / BELOW_RATES, self.fastest * BEYOND_RATES

    def _clear_of_poles(self, omega: np.ndarray) -> np.ndarray:
        distances = np.abs(omega[:, None] - self.undamped).min(axis=1, initial=np.inf)
        return omega[distances > CLEARANCE * self.shift]

    @cached_property
    def grid(self) -> np.ndarray:
        top = self.fastest * BEYOND_RATES
        dense = frequency_grid(Scales(self.slowest, self.fastest), PER_DECADE, (BEYOND_RATES, BEYOND_RATES))
        return self._clear_of_poles(np.append(dense, top * FAR_ABOVE))

    def with_resonances(self, loop: Modal) -> np.ndarray:
        return self._clear_of_poles(loop.with_resonances(self.grid))

    def with_ripple(self, loop: Modal) -> np.ndarray:
        """Return the grid, the loop's resonances, and the first turns of any delays."""
        omega = self.with_resonances(loop)
        if not self.longest_delay:
            return omega
        return np.union1d(omega, self._clear_of_poles(RIPPLE_RADIANS / self.longest_delay))
