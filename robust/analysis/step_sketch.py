"""Step responses in outline, for a search over many plants that differ little.

One plant's response has chosen the frequencies and the times. Each other then costs one evaluation and one product.
"""

from typing import NamedTuple

import numpy as np

from robust.analysis.running_integral import (
    Course,
    on_lattice,
    squared_weights,
    triangle_heights,
    triangle_integrals,
)
from robust.models.response.grid import log_grid
from robust.models.system import System

MOST_FREQUENCIES = 500  # of the first plant's own
RINGING_FREQUENCIES = 100
FREQUENCIES_PER_DECADE, TIMES_PER_DECADE, QUIET_TIMES_PER_DECADE = 40, 100, 8
# The errors are active between the times at which these shares of their area have passed, and so many times beyond.
ACTIVE, BEYOND_ACTIVE = np.array([0.002, 0.999]), np.array([1 / 3, 4.0])


def settling_times(times: np.ndarray, errors: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Return when each output's errors, which are shaped (times, outputs, steps), last leave its band."""
    found = np.zeros(len(bands))
    for k, (size, band) in enumerate(zip(np.abs(errors).max(axis=2).T, bands, strict=True)):
        if len(outside := np.flatnonzero(size > band)):
            last = slice(outside[-1], outside[-1] + 2)
            found[k] = np.interp(-band, -size[last], times[last])
    return found


class Sketch(NamedTuple):
    """It has the figures of a `StepResponse`. A steady error makes the IAE huge, but not infinite."""

    iae: float
    ise: float
    times: np.ndarray
    sizes: np.ndarray  # of each output's largest error at those times, shaped (times, outputs, 1)
    gains: np.ndarray  # of each entry, at the frequencies at which it may ring

    @property
    def deviation(self) -> np.ndarray:
        return self.sizes.max(axis=(0, 2))

    def settling(self, bands: np.ndarray) -> np.ndarray:
        return settling_times(self.times, self.sizes, bands)


class Sketcher:
    def __init__(self, omega: np.ndarray, course: Course) -> None:
        passed = np.cumsum(course.areas)
        ends = course.times[np.minimum(np.searchsorted(passed, ACTIVE * passed[-1]), len(course.times) - 1)]
        first, last = np.clip(ends * BEYOND_ACTIVE, 1 / omega[-1], 1 / omega[0])
        own = omega[:: 1 + len(omega) // MOST_FREQUENCIES]
        self._omega = on_lattice(np.concatenate([own, log_grid(1 / last, 1 / first, FREQUENCIES_PER_DECADE)]))
        active = np.flatnonzero((self._omega >= 1 / last) & (self._omega <= 1 / first))
        self._ringing = active[:: 1 + len(active) // RINGING_FREQUENCIES]
        quiet = log_grid(1 / omega[-1], 1 / omega[0], QUIET_TIMES_PER_DECADE)
        edges = on_lattice(
            np.append(quiet[(quiet < first) | (quiet > last)], log_grid(first, last, TIMES_PER_DECADE))
        )
        self._table, self._squares = triangle_integrals(self._omega, edges), squared_weights(self._omega)
        self._times, self._widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges)[:, None]

    def __call__(self, system: System) -> Sketch:
        """Return the outline of this stable system's response."""
        omega = self._omega
        with np.errstate(all="ignore"):
            N = system._in_floats(1j * omega).value.reshape(len(omega), -1)
            F = self._table @ triangle_heights(omega, N.imag)
            areas = np.diff(F, axis=0, prepend=0, append=N[:1].imag / omega[0])
            errors = (areas[1:-1] / self._widths + N[0].real).reshape(-1, *system.shape)
            iae = np.abs(areas).sum() + np.abs(N[0].real).sum() / omega[0]
            ise = self._squares @ (np.abs(N) ** 2).sum(axis=1)
        sizes, gains = np.abs(errors).max(axis=2, keepdims=True), np.abs(N[self._ringing]).ravel()
        return Sketch(float(iae), float(ise), self._times, sizes, gains)
