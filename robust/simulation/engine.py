"""The closed loop, a step at a time: continuous around a linear plant, or sampled around any plant."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from robust.models.response.stepper import Stepper

# Each step yields the inputs' lines, the plant outputs' lines, and those outputs' values at its end.
Steps = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]
Advance = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# A signal's line over a step is a pair, its mean and half its rise. Flat arrays hold the pairs in a row.
MEANS, HALF_RISES = slice(0, None, 2), slice(1, None, 2)
ON_LIMIT = 1e-12  # in the input's own unit: rounding must not put a held input beyond its limit


def _limiter(gain: np.ndarray, limits: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Solves u = clip(free + gain·u) for the inputs' lines. Rows of `limits` are (low, high)."""
    inverse = np.linalg.inv(np.eye(len(gain)) - gain)
    low, high = limits.T
    if np.isinf(limits).all():
        return inverse.dot

    def solve(free: np.ndarray) -> np.ndarray:
        u = inverse @ free
        held = np.zeros(len(free), bool)
        for _ in range(len(low)):  # each pass holds at least one more input
            first = u[MEANS] - u[HALF_RISES]
            last = u[MEANS] + u[HALF_RISES]
            below = np.minimum(first, last) < low - ON_LIMIT
            above = np.maximum(first, last) > high + ON_LIMIT
            beyond = below | above
            if not beyond.any():
                break
            first, last = np.clip(first, low, high), np.clip(last, low, high)
            u = np.column_stack([last + first, last - first]).ravel() / 2
            held |= np.repeat(beyond, 2)
            live_gain = np.where(held[:, None], 0.0, gain)  # a held input no longer answers to the loop
            u = np.linalg.solve(np.eye(len(u)) - live_gain, np.where(held, u, free))
        return u

    return solve


def continuous(
    plant: Stepper, controller: Stepper, d: np.ndarray, r: np.ndarray, limits: np.ndarray
) -> Steps:
    """The controller's inputs are the sensed signals less the set points `r`, those, and the inputs applied."""
    sensed, nu = r.shape[1], 2 * len(limits)
    from_u, from_d = plant.gain[:, :nu], plant.gain[:, nu:]
    from_sensed, from_setpoints, from_applied = np.split(controller.gain, [sensed, 2 * sensed], axis=1)
    solve = _limiter(from_sensed @ from_u + from_applied, limits)
    drives = (d @ from_d.T - r) @ from_sensed.T + r @ from_setpoints.T
    for disturbance, setpoint, drive in zip(d, r, drives, strict=True):
        u = solve(controller.free + from_sensed @ plant.free + drive)
        lines, ends = plant.advance(np.concatenate([u, disturbance]))
        controller.advance(np.concatenate([lines - setpoint, setpoint, u]))
        yield u, lines, ends


class Digital(ABC):
    """A controller that reads and moves once in a sample. A reading has a line for each error and each set point."""

    def __init__(self, stepper: Stepper, limits: np.ndarray) -> None:
        self.stepper, self.limits = stepper, limits
        self.from_reading, self.from_last = np.split(stepper.gain, [-2 * len(limits)], axis=1)
        self.flat = np.tile([1.0, 0.0], len(limits))  # keeps a line's mean and drops its rise

    def _free_mean(self, reading: np.ndarray) -> np.ndarray:
        return self.flat * (self.stepper.free + self.from_reading @ reading)

    @abstractmethod
    def moves(self, reading: np.ndarray, steps: int) -> np.ndarray:
        """The inputs to hold for the coming sample, which has so many of the plant's steps."""


class BySamples(Digital):
    """Its stepper takes a whole sample at a time, and its last inputs are what the limits took off its moves."""

    @cached_property
    def _unwound_share(self) -> np.ndarray:
        """With a tracking time under a sample, all of the excess would take off more than itself, and chatter."""
        effects = np.abs(np.diag(self.stepper.next_gain[:, -len(self.flat) :]))
        return 1 / np.maximum(effects, 1)

    def moves(self, reading: np.ndarray, steps: int) -> np.ndarray:
        wanted = self._free_mean(reading)
        u = np.clip(wanted, *np.repeat(self.limits, 2, axis=0).T)
        self.stepper.advance(np.concatenate([reading, self._unwound_share * (wanted - u)]))
        return u


class BySteps(Digital):
    """Its stepper takes the plant's steps, and its last inputs are the plant's, as an internal model needs."""

    @cached_property
    def _solve(self) -> Callable[[np.ndarray], np.ndarray]:
        return _limiter(self.flat[:, None] * self.from_last, self.limits)

    def moves(self, reading: np.ndarray, steps: int) -> np.ndarray:
        u = self._solve(self._free_mean(reading))
        for _ in range(steps):
            self.stepper.advance(np.concatenate([reading, u]))
        return u


def sampled(
    advance: Advance, controller: Digital, d: np.ndarray, noise: np.ndarray, r: np.ndarray, every: int
) -> Steps:
    """Read and move once in `every` steps. `noise` and `r` have a row for each reading."""
    ends, reading = np.zeros(r.shape[1]), np.zeros(4 * r.shape[1])
    for sample, (error, setpoint) in enumerate(zip(noise, r, strict=True)):
        reading[MEANS] = np.concatenate([ends + error - setpoint, setpoint])
        u = controller.moves(reading, every)
        for disturbance in d[sample * every : (sample + 1) * every]:
            lines, ends = advance(u, disturbance)
            yield u, lines, ends
