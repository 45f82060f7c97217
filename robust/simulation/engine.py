"""The closed loop, a step at a time: any plant, the controller's continuous parts, and its digital blocks."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from robust.simulation.controller import FLAT, SteppedController

# Each step yields the inputs' lines, the plant outputs' lines, and those outputs' values at its end.
Steps = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]

# A signal's line over a step is a pair, its mean and half its rise. Flat arrays hold the pairs in a row.
MEANS, HALF_RISES = slice(0, None, 2), slice(1, None, 2)
ON_LIMIT = 1e-12  # in the input's own unit: rounding must not put a held input beyond its limit


def _limiter(gain: np.ndarray, limits: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that solves u = clip(free + gain·u) for the inputs' lines. Rows of `limits` are (low, high)."""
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


class Stepped(Protocol):
    """A plant, as `Stepper` is. The controller sees `free` + `gain` · inputs during the coming step."""

    gain: np.ndarray

    @property
    def free(self) -> np.ndarray: ...

    def advance(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


class Causes(NamedTuple):
    """A row for each step."""

    disturbances: np.ndarray  # lines
    setpoints: np.ndarray  # lines, for every sensor
    first_setpoints: np.ndarray  # their values as the step begins
    noise: np.ndarray


def closed_loop(plant: Stepped, controller: SteppedController, causes: Causes, limits: np.ndarray) -> Steps:
    """Yield the steps from rest. Rows of `limits` are (low, high)."""
    (d, r, first_r, noise), nu, side = causes, 2 * len(limits), controller.continuous
    from_u, from_d = plant.gain[:, :nu], plant.gain[:, nu:]
    from_sensed, from_setpoints, from_applied, from_held = np.split(
        side.gain[:nu], np.cumsum([r.shape[1], r.shape[1], nu]), axis=1
    )
    solve, offsets = _limiter(from_sensed @ from_u + from_applied, limits), np.kron(noise, FLAT) - r
    drives = (d @ from_d.T + offsets) @ from_sensed.T + r @ from_setpoints.T
    ends = np.zeros(noise.shape[1])
    for step, drive in enumerate(drives):
        if is_due := controller.is_due(step):
            controller.read(step, np.concatenate([ends + noise[step] - first_r[step], first_r[step]]))
        u = solve(side.free[:nu] + from_sensed @ plant.free + drive + from_held @ controller.held)
        inputs = np.concatenate([u, d[step]])
        sensed = plant.free + plant.gain @ inputs + offsets[step]
        lines, ends = plant.advance(inputs)
        wanted = controller.advance(np.concatenate([sensed, r[step], u]))
        if is_due:
            controller.update((wanted - u)[MEANS])
        yield u, lines, ends
