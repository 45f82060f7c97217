"""PID settings for one loop: from the ITAE rule, and by searching the gain."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from scipy.optimize import minimize_scalar

from robust.errors import RobustError, check_choice, check_number

MAX_STEPS = 60


@dataclass(frozen=True)
class PidSettings:
    """kc (1 + 1/(ti s) + td s). `robust.analyze(study, **settings.parameters)` takes them."""

    kc: float
    ti: float
    td: float = 0.0

    @property
    def parameters(self) -> dict[str, float]:
        return {"kc": self.kc, "ti": self.ti, "td": self.td}

    def velocity_form(self, dt: float) -> tuple[float, float, float]:
        """(s0, s1, s2) of Δu = s0 e(t) + s1 e(t − 1) + s2 e(t − 2), by backward differences."""
        dt = check_number("dt", dt, 1e-30)
        derivative = self.kc * self.td / dt
        return self.kc * (1 + dt / self.ti) + derivative, -self.kc - 2 * derivative, derivative

    def to_control(self, dt: float) -> Any:
        """The velocity form as a discrete python-control system, for `robust.disk_margins` and the like."""
        return velocity_system(self.velocity_form(dt), dt)


def velocity_system(s: tuple[float, ...], dt: float) -> Any:
    import control

    return control.tf(list(s), [1, -1, 0][: len(s)], dt)


def itae_pid(gain: float, time_constant: float, delay: float) -> PidSettings:
    """The ITAE rule for load changes on K·exp(−θs)/(τs + 1) (Hapoğlu et al., eq 31), meant for θ/τ from 0.1 to 1."""
    lag = check_number("time_constant", time_constant, 1e-30)
    ratio = check_number("delay", delay, 1e-30) / lag
    if check_number("gain", gain, -1e300) == 0:
        raise RobustError("gain must not be 0.")
    return PidSettings(1.36 / gain * ratio**-0.947, lag / 0.842 * ratio**0.738, 0.381 * lag * ratio**0.995)


def search_gain(
    settings: PidSettings, ise: Callable[[PidSettings], float], direction: str = "both", factor: float = 1.2
) -> PidSettings:
    """Step kc "up" (Wardle and Heathcock), "down" (Hapoğlu et al.) or "both" ways while `ise` falls.

    `ise` runs a test or a simulation, and returns infinity for an unstable loop.
    """
    check_choice("direction", direction, ("up", "down", "both"))
    factor, tried = check_number("factor", factor, 1.001), dict[float, float]()

    def cost(steps: float) -> float:
        if steps not in tried:
            value = ise(replace(settings, kc=settings.kc * factor**steps))
            tried[steps] = value if math.isfinite(value) else math.inf
        return tried[steps]

    low, high = -MAX_STEPS * (direction != "up"), MAX_STEPS * (direction != "down")
    at = 0
    for _ in range(2 * MAX_STEPS):
        better = min((k for k in (at, at - 1, at + 1) if low <= k <= high), key=cost)
        if math.isinf(cost(better)) and at > low:
            better = at - 1
        if better == at:
            break
        at = better
    if math.isinf(cost(at)):
        raise RobustError(
            f"No gain tried in the direction {direction!r} gives a finite ISE. Start from a stable loop."
        )
    minimize_scalar(
        lambda x: min(cost(x), 1e6 * cost(at)),
        bounds=(max(at - 1, low), min(at + 1, high)),
        options={"xatol": 0.02, "maxiter": 12},
    )
    return replace(settings, kc=float(settings.kc * factor ** min(tried, key=cost)))
