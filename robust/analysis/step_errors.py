"""IAE, ISE, deviation and settling after a unit step in each input of a stable system, with exact delays.

By Parseval's theorem ISE = (1/π) ∫ |N/ω|² dω, and IAE follows from the error's running integral. That blurs a long
ringing, and a sharp pulse after a long dead time. Those, and the error's height, are read from an FFT of N/s along a
line right of the axis (Dubner and Abate, 1968). A narrow Gaussian smooths it, so that a jump does not ring.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robust.analysis.running_integral import Course, Spectrum, course_of, spectrum_of, squared_weights
from robust.analysis.step_sketch import Sketcher, settling_times
from robust.models.response.enclosure import beside
from robust.models.system import System

STRAIGHT_RTOL, ROUGH_RTOL = 1e-4, 5e-4  # of an output's largest |E|: how far a straight line may miss it
DAMPING = 12.0  # over the FFT's period: e⁻¹² of a later error folds back
GAUSSIAN_REACH = 6.0  # at its last frequency, in widths
FEWEST_POINTS, ROUGH_POINTS, MOST_POINTS = 128, 2048, 32768  # of the FFT for a peak
# Ratios of Parseval's ISE to a course's. Above the first two, it is too blurred; under the last, an FFT has mended it.
ENERGY_LOSS, ROUGH_LOSS, SPLICED_LOSS = 1.01, 1.15, 1.003
MANY_SWINGS = 40  # after which a course is too blurred as well
SMALLEST_SWING = 1e-4  # of the peak: a swing that no longer counts
MOSTLY = 0.9999  # of the ISE, by which the FFT for the area is a third over
RINGING = 8.0  # times the dead time: up to here, an unresolved ripple spoils the running integral
# Between an FFT and one of a quarter of the points, which is at least three times its own error.
PEAK_RTOL = 3e-3
SHARP = 0.3  # of the peak: a gain at frequencies that the FFT blurs
# A last rise that is so small a share of the peak has so much to come.
NEARLY_RESOLVED, LEFT_OF_A_JUMP = 0.1, 0.6
STILL_RISING = 1.5  # the factor by which the gain grows beyond the FFT's reach, if a pulse hides there
NEARLY_TOP = 0.99  # of an error's peak, where the first horizon is half gone
NEXT_HORIZON, MAX_HORIZONS = 32.0, 6  # each further one is so many times shorter
SHORTEST_HORIZON = 0.03  # over the system's fastest rate
AT_ONCE = 1e9  # times that rate: a real s at which only the direct gain is left
NO_OFFSET = 1e-9  # of an entry's largest gain: a steady error that is rounding


def _line(horizon: float, first: int, stop: int) -> np.ndarray:
    """Return values of s for an FFT up to this time. A finer one only adds further ones."""
    return (DAMPING + 2j * np.pi * np.arange(first, stop)) / (2 * horizon)


@dataclass(frozen=True, eq=False)
class StepResponse:
    """Its figures are no bounds. A `rough` one's are within a few per cent, enough to seek the worst plant."""

    system: System
    rough: bool = False

    @cached_property
    def is_bounded(self) -> bool:
        ends = self.system._response(np.concatenate([[0.0], self.system._axis_poles]))
        return bool(np.isfinite(ends).all() and np.isfinite(self.system._at_infinity.limit).all())

    @cached_property
    def _at_zero(self) -> np.ndarray:
        return self.system._response(np.zeros(1))[0].real

    @cached_property
    def _jump(self) -> np.ndarray:
        """The response at t = 0, which an FFT need not blur. Any other constant would leave the result right too."""
        with np.errstate(all="ignore"):
            (value,) = self.system._in_floats(
                np.array([AT_ONCE * self.system._scales.fastest + 0j])
            ).value.real
        return np.where(np.isfinite(value), value, 0)

    @cached_property
    def _spectrum(self) -> Spectrum:
        return spectrum_of(self.system, self._at_zero, ROUGH_RTOL if self.rough else STRAIGHT_RTOL)

    @cached_property
    def _energy(self) -> float:
        return float(squared_weights(self._spectrum.omega) @ (np.abs(self._spectrum.N) ** 2).sum(axis=(1, 2)))

    def _energies(self, course: Course) -> np.ndarray:
        """Return the ISE up to each of its times."""
        return np.cumsum(
            ((course.errors - self._at_zero) ** 2).sum(axis=(1, 2)) * np.diff(course.edges[1:-1])
        )

    def _energy_lost(self, course: Course) -> float:
        """Return the ratio of Parseval's ISE to this course's, which blurred swings lower."""
        return self._energy / (float(self._energies(course)[-1]) or self._energy or 1.0)

    def _swings(self, course: Course) -> int:
        """Return how often the busiest error changes sign while it is still of some size."""
        errors = course.errors - self._at_zero
        least = (SMALLEST_SWING * np.abs(errors).max(axis=(0, 2), keepdims=True)) ** 2
        return int((errors[:-1] * errors[1:] < -least).sum(axis=0).max())

    def _spliced(self, coarse: Course, horizon: float, count: int) -> Course:
        """Return it with even times in place of those up to about this horizon."""
        first = min(int(np.searchsorted(coarse.edges, horizon)), len(coarse.edges) - 2)
        times, errors = self.until(coarse.edges[first], count)
        areas = np.abs(errors - self._at_zero).sum(axis=(1, 2)) * times[1]
        return Course(
            np.append(times, coarse.times[first - 1 :]),
            np.concatenate([errors, coarse.errors[first - 1 :]]),
            np.concatenate([[0], times, coarse.edges[first:]]),
            np.concatenate([[0], areas, coarse.areas[first:]]),
        )

    @cached_property
    def _course(self) -> Course:
        """The errors in time, if they are bounded."""
        course = coarse = course_of(self._spectrum, self._at_zero, self.rough)
        allowed = ROUGH_LOSS if self.rough else ENERGY_LOSS
        if (
            self._spectrum.is_resolved
            and self._energy_lost(coarse) < allowed
            and self._swings(coarse) < MANY_SWINGS
        ):
            return coarse
        energies = self._energies(coarse)
        mostly_over = coarse.times[np.searchsorted(energies, MOSTLY * energies[-1])]
        horizon = max(
            RINGING * self.system.delay * (not self._spectrum.is_resolved), 3 * mostly_over, coarse.edges[2]
        )
        for count in (ROUGH_POINTS * 4**k for k in range(2 if self.rough else 4)):
            if (lost := self._energy_lost(course := self._spliced(coarse, horizon, count))) < SPLICED_LOSS:
                break
        # The smoothing lowers a swing's area by the root of what it does to its energy.
        return course._replace(areas=course.areas * np.sqrt(max(lost, 1)))

    @cached_property
    def offset(self) -> np.ndarray:
        """Each output's largest steady error."""
        if not self.is_bounded:
            return np.full(self.system.shape[0], np.inf)
        sizes, final = np.abs(self._spectrum.N).max(axis=0), np.abs(self._at_zero)
        return (final * (final > NO_OFFSET * np.maximum(sizes, beside(sizes)))).max(axis=1)

    @property
    def iae(self) -> float:
        """The IAE, summed over all outputs and steps. It is infinite unless the errors die away."""
        return np.inf if self.offset.any() else float(self._course.areas.sum())

    @property
    def ise(self) -> float:
        return np.inf if self.offset.any() else self._energy

    def _on_line(self, horizon: float, first: int, stop: int) -> np.ndarray:
        """Return N less its jump, at these of the points of an FFT up to this time."""
        s, found = _line(horizon, first, stop), np.empty((stop - first, *self.system.shape), complex)
        with np.errstate(all="ignore"):
            for at in (slice(k, k + ROUGH_POINTS) for k in range(0, len(s), ROUGH_POINTS)):
                found[at] = self.system._in_floats(s[at]).value - self._jump
        return found

    def _inverted(self, horizon: float, N: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the times and the response that these values of `_on_line` give."""
        s, count = _line(horizon, 0, len(N)), len(N) - 1
        smoothed = np.exp((GAUSSIAN_REACH * s / s[-1].imag) ** 2 / 2) / s
        times = horizon * np.arange(count) / count
        with np.errstate(all="ignore"):
            damped = np.fft.irfft(N * smoothed[:, None, None], axis=0)[:count]
        return times, self._jump + damped * (np.exp(s[0].real * times) * count / horizon)[:, None, None]

    def until(self, horizon: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return so many even times up to this one, and the response at them, shaped (times, outputs, steps)."""
        return self._inverted(horizon, self._on_line(horizon, 0, count + 1))

    def _gains_between(self, low: float, high: float = np.inf) -> np.ndarray:
        omega, N, _ = self._spectrum
        return np.abs(N[(low < omega) & (omega <= high)] + self._at_zero - self._jump).max(axis=0, initial=0)

    def _may_hide(self, peaks: np.ndarray, step: float) -> bool:
        """Return whether a pulse that is too short for this time step could come near an output's largest peak."""
        return bool(
            (
                self._gains_between(1 / (GAUSSIAN_REACH * step)) > SHARP * peaks.max(axis=1, keepdims=True)
            ).any()
        )

    def _peaks_until(self, horizon: float, after_delay: bool) -> tuple[np.ndarray, bool]:
        """Return each entry's peak, and whether a pulse may hide. One `after_delay` counts at its full gain."""
        count, N = FEWEST_POINTS, self._on_line(horizon, 0, FEWEST_POINTS + 1)
        peaks = blurred = np.abs(self._inverted(horizon, N)[1]).max(axis=0)
        while count < (ROUGH_POINTS if self.rough else MOST_POINTS):
            count *= 4
            N = np.concatenate([N, self._on_line(horizon, len(N), count + 1)])
            before, peaks = peaks, np.abs(self._inverted(horizon, N)[1]).max(axis=0)
            is_slow = np.abs(peaks - before) <= PEAK_RTOL * peaks.max(axis=1, keepdims=True)
            if is_slow.all() and not self._may_hide(peaks, horizon / count):
                return peaks + (
                    peaks - before
                ) / 15, False  # smoothing lowers a round top by the square of its width
        if not after_delay:
            return peaks, True
        rise, sharpest = np.maximum(peaks - before, 0), count / (GAUSSIAN_REACH * horizon)
        pulse = self._gains_between(sharpest)
        is_pulse = (rise > NEARLY_RESOLVED * peaks) | (
            pulse > STILL_RISING * self._gains_between(sharpest / 16, sharpest)
        )
        return np.where(is_pulse, np.maximum(peaks, blurred + pulse), peaks + LEFT_OF_A_JUMP * rise), True

    @property
    def rough_deviation(self) -> np.ndarray:
        """The same as `deviation` for a bounded response, less any sharp pulse, which is dear to resolve."""
        return np.abs(self._course.errors).max(axis=(0, 2))

    @cached_property
    def deviation(self) -> np.ndarray:
        """Each output's largest error after any of the steps."""
        if not self.is_bounded:
            return self.offset
        times, sizes, delay = self._course.times, np.abs(self._course.errors), self.system.delay
        tops = sizes.max(axis=2)
        horizon = 2 * times[(tops >= NEARLY_TOP * tops.max(axis=0)).argmax(axis=0)].max()
        hides = delay > 0 and self._may_hide(sizes.max(axis=0), delay / FEWEST_POINTS)
        horizon = max(horizon, 2 * delay * hides)
        peaks, is_sharp = self._peaks_until(horizon, hides and horizon <= 4 * delay)
        peaks = np.maximum(peaks, sizes[times >= horizon].max(axis=0, initial=0))
        if is_sharp and hides and horizon > 4 * delay:
            peaks = np.maximum(peaks, self._peaks_until(2 * delay, True)[0])
        for _ in range(MAX_HORIZONS if is_sharp else 0):  # a spike at the very start
            if (horizon := horizon / NEXT_HORIZON) * self.system._scales.fastest < SHORTEST_HORIZON:
                break
            peaks = np.maximum(peaks, np.abs(self.until(horizon, ROUGH_POINTS)[1]).max(axis=0))
        return np.maximum(peaks.max(axis=1), self.offset)

    def settling(self, bands: np.ndarray) -> np.ndarray:
        """Return the time from which each output's error stays within its band, after any of the steps."""
        if not self.is_bounded:
            return self.offset
        return np.where(
            self.offset > bands, np.inf, settling_times(self._course.times, self._course.errors, bands)
        )

    @cached_property
    def sketcher(self) -> Sketcher:
        """What sketches the responses of systems like this one, which must be bounded."""
        return Sketcher(self._spectrum.omega, self._course)
