"""How a run ends, if that is no steady state, though it has not run away yet."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from robust.study.scenario import Scenario

GROWTH = 1.2  # of the error from one third of the final stretch to the next
ABOVE_NOISE = 10.0  # standard deviations
LEAST_SWING = 0.1  # of a growing error, that lies on the other side of 0
ROUNDING_SHARE = 1e-10  # of the largest error: what an output that nothing moves may show
LAST_SHARE = 0.05  # of the run


def _last_change(scenario: Scenario) -> float | None:
    """Return the time of the scenario's last step.

    It is None if a signal is a function, which may change at any time.
    """
    signals = [*scenario.disturbances.values(), *scenario.setpoints.values()]
    if any(map(callable, signals)):
        return None
    return max((time for signal in signals if not callable(signal) for time, _ in signal), default=0.0)


def _grows(error: np.ndarray, noise: float) -> bool:
    first, second, third = (np.abs(part).max(initial=0) for part in np.array_split(error, 3))
    return bool(third > GROWTH * second > GROWTH**2 * first and third > ABOVE_NOISE * noise)


def _swings(error: np.ndarray) -> bool:
    """Return whether the error has passed 0 each way by a good share of its size, as mere noise or a drift does not."""
    return bool(min(error.max(), -error.min()) > LEAST_SWING * np.abs(error).max())


class Ending(NamedTuple):
    notes: list[str]
    swings_up: bool  # an error oscillates ever more widely


def endings(
    scenario: Scenario, time: np.ndarray, errors: Mapping[str, np.ndarray], inputs: Mapping[str, np.ndarray]
) -> Ending:
    notes, swings_up, changed = [], False, _last_change(scenario)
    rounding = ROUNDING_SHARE * max(np.abs(error).max() for error in errors.values())
    noise = max([rounding, *scenario.noise.values()])
    if changed is not None:
        growing = [name for name, error in errors.items() if _grows(error[time >= changed], noise)]
        swings_up = any(_swings(errors[name][time >= changed]) for name in growing)
        if growing:
            notes.append(f"The error in {', '.join(growing)} is still growing at the end.")
    last = time >= (1 - LAST_SHARE) * time[-1]
    for name, limits in scenario.limits.items():
        if any(limit and np.allclose(inputs[name][last], limit, atol=0) for limit in limits):
            notes.append(f"{name} ends at its limit, so its loop is open there.")
    return Ending(notes, swings_up)
