"""The running integral of a step's error, from the frequency response of a stable system N, over any range of times.

Less its final value, the error has the transform E = (N − N(0))/s. Its running integral is
F(t) = (2/π) ∫ Re E · sin(ωt)/ω dω, which has a closed form where Re E is a straight line between frequencies
(Solodovnikov's trapezoids). The error is F's slope, and IAE is its total variation. Frequencies and times lie on one
geometric lattice, so that the closed form, a function of ωt, is read from a table.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.special

from robust.models.system import System

PER_DECADE = 2**14  # of the lattice
TABLE_DECADES = 11  # either side of ωt = 1, beyond which the closed form no longer changes
MAX_HALVINGS, MAX_FREQUENCIES = 12, 6000
FIRST_TIME_STEP = PER_DECADE // 32
# An interval with this share of the IAE may hide a spike, and is cut so often.
ACTIVE, ACTIVE_PIECES = 1e-3, 8
SMALL_SWING = 2e-5  # of the IAE: a change of F that is not looked into
NEIGHBOURS = np.arange(-1, 3)  # of the intervals about a change of sign, that are cut too
TIME_PIECES, MAX_TIME_ROUNDS, MAX_TIMES = 4, 3, 8000
CHUNK_ENTRIES = 40_000  # so few stay in the processor's cache


def _places(values: np.ndarray) -> np.ndarray:
    return np.rint(PER_DECADE * np.log10(values)).astype(np.int64)


def _values(places: np.ndarray) -> np.ndarray:
    return 10.0 ** (places / PER_DECADE)


def on_lattice(values: np.ndarray) -> np.ndarray:
    """Return the nearest frequencies or times that `triangle_integrals` takes exactly."""
    return _values(np.unique(_places(values)))


@cache
def _closed_form() -> np.ndarray:
    """Return F on the lattice of times, for Re E that falls in a straight line from 1 at ω = 0 to 0 at ω = 1."""
    t = _values(np.arange(-TABLE_DECADES * PER_DECADE, TABLE_DECADES * PER_DECADE + 1))
    return 2 / np.pi * (scipy.special.sici(t)[0] - 2 * np.sin(t / 2) ** 2 / t)


def triangle_heights(omega: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Return Re E as a sum of triangles, for each column of Im N. It is flat at first, and 0 in the end."""
    real = imaginary / omega[:, None]
    real[-1] = 0
    slopes = np.diff(real, axis=0) / np.diff(omega)[:, None]
    return omega[:, None] * np.diff(slopes, axis=0, prepend=0, append=0)


def _looked_up(of_omega: np.ndarray, of_times: np.ndarray) -> np.ndarray:
    return _closed_form().take((of_times[:, None] + TABLE_DECADES * PER_DECADE) + of_omega, mode="clip")


def triangle_integrals(omega: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return F at each of these times for the triangle that ends at each of these frequencies."""
    return _looked_up(_places(omega), _places(times))


def _running_integrals(of_omega: np.ndarray, heights: np.ndarray, of_times: np.ndarray) -> np.ndarray:
    """Return F at these places on the lattice of times, for each column of the triangles' heights."""
    F = np.empty((len(of_times), heights.shape[1]))
    step = max(CHUNK_ENTRIES // len(of_omega), heights.shape[1])  # or reading the heights would take longer
    for k in range(0, len(F), step):
        F[k : k + step] = _looked_up(of_omega, of_times[k : k + step]) @ heights
    return F


def squared_weights(omega: np.ndarray) -> np.ndarray:
    """Return w such that ISE = Σ w |N|², by the trapezoidal rule. Beyond the ends, |E| is flat and |N| is flat."""
    widths = np.diff(omega, prepend=-omega[0], append=3 * omega[-1])
    return (widths[:-1] + widths[1:]) / (2 * np.pi * omega**2)


class Spectrum(NamedTuple):
    omega: np.ndarray  # between which E is nearly straight
    N: np.ndarray  # less N(0)
    is_resolved: bool


def spectrum_of(system: System, final: np.ndarray, rtol: float) -> Spectrum:
    omega = on_lattice(system._grid)
    N, open_ = system._response(omega) - final, np.arange(len(omega) - 1)
    for _ in range(MAX_HALVINGS):
        open_ = open_[_places(omega[open_ + 1]) - _places(omega[open_]) > 1]
        if len(open_) == 0 or len(omega) + len(open_) > MAX_FREQUENCIES:
            break
        low, high = omega[open_], omega[open_ + 1]
        middles = _values((_places(low) + _places(high)) // 2)
        found, E = system._response(middles) - final, N / omega[:, None, None]
        line = E[open_] + (E[open_ + 1] - E[open_]) * ((middles - low) / (high - low))[:, None, None]
        missed = np.abs(found / middles[:, None, None] - line).max(axis=2)
        omega, N = np.insert(omega, open_ + 1, middles), np.insert(N, open_ + 1, found, axis=0)
        lower_halves = (open_ + np.arange(len(open_)))[
            (missed > rtol * np.abs(E).max(axis=(0, 2))).any(axis=1)
        ]
        open_ = np.sort(np.append(lower_halves, lower_halves + 1))
    return Spectrum(omega, N, len(open_) == 0)


class Course(NamedTuple):
    times: np.ndarray
    errors: np.ndarray  # their means about those times, shaped (times, outputs, steps)
    edges: np.ndarray  # between the times, from 0 to ∞
    areas: np.ndarray  # of all the errors, from each edge to the next


def course_of(spectrum: Spectrum, final: np.ndarray, rough: bool) -> Course:
    omega, imaginary = spectrum.omega, spectrum.N.imag.reshape(len(spectrum.omega), -1)
    places = np.arange(int(-_places(omega[-1])), int(-_places(omega[0])), FIRST_TIME_STEP)
    integrals_at = partial(_running_integrals, _places(omega), triangle_heights(omega, imaginary))
    F = integrals_at(places)

    def cut(intervals: np.ndarray, pieces: int) -> tuple[np.ndarray, np.ndarray]:
        between = np.linspace(places[intervals], places[intervals + 1], pieces + 1).astype(np.int64)
        more = np.setdiff1d(between, places)
        order, found = np.argsort(np.append(places, more)), integrals_at(more)
        return np.append(places, more)[order], np.vstack([F, found])[order]

    sizes = np.abs(np.diff(F, axis=0))
    active = np.flatnonzero((sizes > ACTIVE * sizes.sum(axis=0)).any(axis=1))
    if len(active) and not rough:
        places, F = cut(np.arange(active[0], active[-1] + 1), ACTIVE_PIECES)
    for _ in range(MAX_TIME_ROUNDS):
        changes = np.diff(F, axis=0)
        swings = np.abs(changes[:-1] - changes[1:]) * (changes[:-1] * changes[1:] < 0)
        turns = np.flatnonzero(swings.max(axis=1) > SMALL_SWING * np.abs(changes).sum())
        # Where it swings faster than the times follow, some changes of sign do not show.
        intervals = np.intersect1d(turns[:, None] + NEIGHBOURS, np.arange(len(changes)))
        if len(intervals) == 0 or len(places) + TIME_PIECES * len(intervals) > MAX_TIMES:
            break
        places, F = cut(intervals, TIME_PIECES)
    times = _values(places)
    errors = (np.diff(F, axis=0) / np.diff(times)[:, None]).reshape(-1, *final.shape) + final
    variation = np.diff(F, axis=0, prepend=0, append=imaginary[:1] / omega[0])
    return Course(
        (times[:-1] + times[1:]) / 2, errors, np.r_[0, times, np.inf], np.abs(variation).sum(axis=1)
    )
