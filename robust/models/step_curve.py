"""A system's step response as a curve to draw, with exact dead times and a length that shows all of it."""

from __future__ import annotations

import math
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from flint import fmpq

from robust._support.errors import RobustError
from robust.models.exact.rationals import EPS, rational
from robust.models.response.stepper import Stepper

if TYPE_CHECKING:
    from robust.models.system import System

FEWEST_STEPS, MOST_STEPS = 1000, 30_000
MAX_SAMPLES = 300_000  # of a discrete system
STEPS_PER_RADIAN = 10.0  # of the fastest frequency that a step could make ring or spike
SHOWS = 0.02  # of an entry's size: a smaller gain, or distance from the steady state, is not seen
LEAST_STEADY = 1e-3  # of an entry's size: a smaller steady state does not set the band in which it settles
RISE = 1.01  # between neighbours of a grid, from which a gain counts as rising
MAX_DOUBLINGS = 60
LAGS = 12.0  # time constants shown: at least of the fastest, and of the slowest if it never settles
DIVERGED = 100.0  # times the largest gain at the frequencies that have had time to act
MOST_TRAVEL = 50.0  # times its size, up and down, after which more swings only fill the plot


class Curve(NamedTuple):
    time: np.ndarray
    values: np.ndarray  # shaped (times, outputs, inputs)
    resolved_until: float = math.inf  # after which the steps are too long for its fastest changes


def _gains(system: System) -> np.ndarray:
    """Return the gains on its grid, with 0 on a pole."""
    return np.nan_to_num(np.abs(system._response(system._grid)), posinf=0)


def _resolving_step(system: System) -> float:
    """Return the longest time step that shows any ringing or spike."""
    gain = _gains(system)
    rising = ((gain[1:] > RISE * gain[:-1]) & (gain[1:] > SHOWS * np.median(gain, axis=0))).any(axis=(1, 2))
    return 1 / (STEPS_PER_RADIAN * system._grid[1:][rising].max()) if rising.any() else math.inf


def _by_samples(system: System, duration: float, dt: float) -> Curve:
    if duration > MAX_SAMPLES * dt:
        raise RobustError(f"A step plot has at most {MAX_SAMPLES:,} samples. Give a shorter duration.")
    m, count = system.realization, int(duration / dt) + 2
    state, values = np.zeros_like(m.B), np.zeros((count, *system.shape))
    for k in range(count):
        values[k], state = m.C @ state + m.D, m.A @ state + m.B
    return Curve(dt * np.arange(count), values)


def _by_steps(system: System, duration: float, step: float) -> Curve:
    """Return the mean of each time step at that step's middle, since a mean cannot overshoot a jump.

    The step is shortened to divide the dead times, if that is affordable.
    """
    m, (p, q) = system.realization, system.shape
    common = float(reduce(fmpq.gcd, [rational(x) for x in m.delays.tolist() if x < duration], fmpq(0)))
    if common * MOST_STEPS >= duration:
        step = common / math.ceil(common / step)
    count = math.ceil(duration / step) + 1
    values = np.zeros((count + 1, p, q))
    for j in range(q):
        stepper, held = Stepper(m, step, count), np.kron(np.eye(q)[j], [1.0, 0.0])
        for k in range(count):
            values[k + 1, :, j] = stepper.advance(held)[0][::2]
    return Curve(step * np.append(0, np.arange(count) + 0.5), values)


def step_curve(system: System, duration: float) -> Curve:
    """Return the step response. If it is too long to resolve throughout, its start is resolved."""
    if system.dt:
        return _by_samples(system, duration, system.dt)
    step = min(_resolving_step(system), duration / FEWEST_STEPS)
    if (resolved := MOST_STEPS * step) >= duration:
        return _by_steps(system, duration, step)
    start, whole = _by_steps(system, resolved, step), _by_steps(system, duration, duration / MOST_STEPS)
    later = whole.time > start.time[-1]
    return Curve(
        np.append(start.time, whole.time[later]),
        np.concatenate([start.values, whole.values[later]]),
        resolved,
    )


def _has_shown_all(system: System, duration: float, steady: np.ndarray | None) -> bool:
    """Return whether the response has settled at `steady`, or has swung or grown enough to show that it will not."""
    time, values, _ = (
        step_curve(system, duration) if system.dt else _by_steps(system, duration, duration / FEWEST_STEPS)
    )
    size = np.abs(values).max(axis=0)
    if (np.abs(np.diff(values, axis=0)).sum(axis=0) > MOST_TRAVEL * size).any():
        return True
    if steady is not None:
        scale = np.where(np.abs(steady) > LEAST_STEADY * size, np.abs(steady), size)
        # An entry that cancels has only rounding for a size.
        band = SHOWS * np.maximum(scale, math.sqrt(EPS) * _gains(system).max(axis=(0, 2))[:, None])
        return bool((np.abs(values[time >= time[-1] * 2 / 3] - steady) <= band).all())
    omega = system._timebase.to_user(system._grid)
    acted = _gains(system)[omega >= 1 / duration].max(initial=0)
    slowest = system._timebase.to_user(system._scales.slowest)
    return bool((size > DIVERGED * acted).any() or duration >= LAGS / slowest)


def telling_duration(system: System) -> float:
    """Return a time in which the step response settles, or shows that it does not."""
    steady = system._response(np.zeros(1))[0].real if system.stability() else None
    fastest = float(system._timebase.to_user(system._scales.fastest))
    duration = max(2 * system.delay, (2 * system._delay_samples + LAGS) * (system.dt or 0), LAGS / fastest)
    longest = MAX_SAMPLES * (system.dt or math.inf)
    for _ in range(MAX_DOUBLINGS):
        if duration >= longest or _has_shown_all(system, duration, steady):
            break
        duration *= 2
    return min(duration, longest)
