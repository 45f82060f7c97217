"""A system's step response as a curve to draw, with exact dead times and a length that shows all of it."""

import math
from functools import reduce

import numpy as np
from flint import fmpq

from robust.models.exact.rationals import rational
from robust.models.response.stepper import Stepper
from robust.models.system import System

FEWEST_STEPS, MOST_STEPS = 1000, 30_000
STEPS_PER_RADIAN = 10.0  # of the fastest frequency that a step could make ring or spike
SHOWS = 0.02  # of an entry's size: a smaller gain, or distance from the steady state, is not seen
RISE = 1.01  # between neighbours of a grid, from which a gain counts as rising
MAX_DOUBLINGS = 60
LAGS = 12.0  # time constants shown: at least of the fastest, and of the slowest if it never settles
DIVERGED = 100.0  # times the largest gain at the frequencies that have had time to act
MOST_TRAVEL = 50.0  # times its size, up and down, after which more swings only fill the plot


def _step_length(system: System, duration: float) -> float:
    """Return a time step that resolves the response, and that divides the dead times if that is affordable."""
    gain = np.abs(system._response(system._grid))
    rising = ((gain[1:] > RISE * gain[:-1]) & (gain[1:] > SHOWS * gain.max(axis=0))).any(axis=(1, 2))
    needed = STEPS_PER_RADIAN * duration * system._grid[1:][rising].max(initial=0)
    step = duration / min(max(needed, FEWEST_STEPS), MOST_STEPS)
    delays = [rational(delay) for delay in system.realization.delays.tolist() if delay < duration]
    common = float(reduce(fmpq.gcd, delays, fmpq(0)))
    return common / math.ceil(common / step) if common * MOST_STEPS >= duration else step


def step_curve(system: System, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of a step response, and its values shaped (times, outputs, inputs).

    A continuous one has the mean of each time step at that step's middle, since a mean cannot overshoot a jump.
    """
    m, (p, q) = system.realization, system.shape
    if system.dt:
        count = min(int(duration / system.dt) + 2, MOST_STEPS)
        state, values = np.zeros_like(m.B), np.zeros((count, p, q))
        for k in range(count):
            values[k], state = m.C @ state + m.D, m.A @ state + m.B
        return system.dt * np.arange(count), values
    step = _step_length(system, duration)
    count = math.ceil(duration / step) + 1
    values = np.zeros((count + 1, p, q))
    for j in range(q):
        stepper, held = Stepper(m, step, count), np.kron(np.eye(q)[j], [1.0, 0.0])
        for k in range(count):
            values[k + 1, :, j] = stepper.advance(held)[0][::2]
    return step * np.append(0, np.arange(count) + 0.5), values


def _has_shown_all(system: System, duration: float, steady: np.ndarray | None) -> bool:
    """Return whether the response has settled at `steady`, or has swung or grown enough to show that it will not."""
    time, values = step_curve(system, duration)
    size = np.abs(values).max(axis=0)
    if (np.abs(np.diff(values, axis=0)).sum(axis=0) > MOST_TRAVEL * size).any():
        return True
    if steady is not None:
        gain = np.abs(system._response(system._grid)).max(axis=(0, 2))[:, None]
        # An entry that cancels has only rounding for a size.
        band = SHOWS * np.maximum(size, np.sqrt(np.finfo(float).eps) * gain)
        return bool((np.abs(values[time >= time[-1] * 2 / 3] - steady) <= band).all())
    omega = system._timebase.to_user(system._grid)
    acted = np.abs(system._response(system._grid[omega >= 1 / duration])).max(axis=0, initial=0)
    slowest = system._timebase.to_user(system._scales.slowest)
    return bool((size > DIVERGED * acted.max()).any() or duration >= LAGS / slowest)


def telling_duration(system: System) -> float:
    """Return a time in which the step response settles, or shows that it does not."""
    steady = system._response(np.zeros(1))[0].real if system.stability() else None
    fastest = float(system._timebase.to_user(system._scales.fastest))
    duration = max(2 * system.delay, (2 * system._delay_samples + LAGS) * (system.dt or 0), LAGS / fastest)
    for _ in range(MAX_DOUBLINGS):
        if _has_shown_all(system, duration, steady):
            break
        duration *= 2
    return duration
