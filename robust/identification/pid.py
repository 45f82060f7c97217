"""PID settings for one loop: from the ITAE rule, and by searching the gain."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING

import scipy

from robust._support.errors import LARGEST, POSITIVE, RobustError, check_choice, check_kind, check_number

if TYPE_CHECKING:
    import control

MAX_STEPS = 60  # of the gain, each way
MIN_FACTOR = 1.001  # a step must change the gain
UNSTABLE_COST = 1e6  # replaces infinity in the last refinement, relative to the best cost
REFINEMENT = {"xatol": 0.02, "maxiter": 12}  # in steps; coarse, as each trial may be a plant test


@dataclass(frozen=True)
class PidSettings:
    """The settings of the ideal PID controller kc (1 + 1/(ti s) + td s).

    Parameters
    ----------
    kc : float
        The gain.
    ti, td : float
        The integral and the derivative time.

    Attributes
    ----------
    parameters : dict
        The three by name, as ``robust.analyze(study, **settings.parameters)`` takes them.

    Methods
    -------
    velocity_form
    to_control

    Examples
    --------
    >>> from robust.identification import PidSettings
    >>> PidSettings(2, 10).velocity_form(dt=1)
    (2.2, -2.0, 0.0)
    """

    kc: float
    ti: float
    td: float = 0.0

    @property
    def parameters(self) -> dict[str, float]:
        return {"kc": self.kc, "ti": self.ti, "td": self.td}

    def velocity_form(self, dt: float) -> tuple[float, float, float]:
        """Return the coefficients of Δu = s0 e(t) + s1 e(t − 1) + s2 e(t − 2), by backward differences.

        Parameters
        ----------
        dt : float
            The sample time.

        Returns
        -------
        s0, s1, s2 : float
        """
        dt = check_number("dt", dt, POSITIVE)
        if not all(isinstance(x, Real) for x in self.parameters.values()) or self.ti == 0:
            raise RobustError(
                "kc, ti and td must be numbers, and ti not 0. For no integral action, give math.inf."
            )
        derivative = self.kc * self.td / dt
        s0 = self.kc * (1 + dt / self.ti) + derivative
        s1 = -self.kc - 2 * derivative
        return s0, s1, derivative

    def to_control(self, dt: float) -> control.TransferFunction:
        """Return the velocity form as a discrete system, for `robust.disk_margins` and the like.

        Parameters
        ----------
        dt : float
            The sample time.

        Returns
        -------
        control.TransferFunction
        """
        return velocity_system(self.velocity_form(dt), dt)


def velocity_system(s: tuple[float, ...], dt: float) -> control.TransferFunction:
    import control

    return control.tf(list(s), [1, -1, 0][: len(s)], dt)


def itae_pid(gain: float, time_constant: float, delay: float) -> PidSettings:
    """Return PID settings by the ITAE rule for load changes, which is meant for θ/τ from 0.1 to 1.

    Parameters
    ----------
    gain, time_constant, delay : float
        K, τ and θ of the model K·exp(−θs)/(τs + 1).

    Returns
    -------
    PidSettings

    Raises
    ------
    RobustError
        If the gain is 0, or a time is not positive.

    References
    ----------
    Hapoğlu, Balas and Wardle, "Self-tuning and conventional control of an industrial scale packed distillation
    column", eq 31.

    Examples
    --------
    >>> from robust.identification import itae_pid
    >>> round(itae_pid(2, 10, 3).kc, 2)
    2.13
    """
    lag = check_number("time_constant", time_constant, POSITIVE)
    ratio = check_number("delay", delay, POSITIVE) / lag
    if check_number("gain", gain, -LARGEST) == 0:
        raise RobustError("gain must not be 0.")
    kc = 1.36 / gain * ratio**-0.947
    ti = lag / 0.842 * ratio**0.738
    td = 0.381 * lag * ratio**0.995
    return PidSettings(kc, ti, td)


def search_gain(
    settings: PidSettings, ise: Callable[[PidSettings], float], direction: str = "both", factor: float = 1.2
) -> PidSettings:
    """Return the settings with their gain stepped for as long as the squared error falls.

    Parameters
    ----------
    settings : PidSettings
        Where to start.
    ise : function
        From settings to that error, by a test or a simulation. It returns infinity for an unstable loop.
    direction : {"both", "up", "down"}
        Which way the gain may go. Wardle and Heathcock step it up, and Hapoğlu et al. down.
    factor : float
        By which each step changes it.

    Returns
    -------
    PidSettings

    Raises
    ------
    RobustError
        If no gain that was tried gives a finite error.

    References
    ----------
    Hapoğlu, Balas and Wardle, "Self-tuning and conventional control of an industrial scale packed distillation
    column".

    Examples
    --------
    >>> from robust.identification import PidSettings, search_gain
    >>> round(search_gain(PidSettings(1, 10), lambda trial: 1 + (trial.kc - 2) ** 2).kc, 1)
    2.0
    """
    check_kind("settings", settings, PidSettings, "PidSettings")
    check_kind("ise", ise, Callable, "a function")
    check_choice("direction", direction, ("up", "down", "both"))
    factor = check_number("factor", factor, MIN_FACTOR)
    tried: dict[float, float] = {}

    def cost(steps: float) -> float:
        if steps not in tried:
            value = ise(replace(settings, kc=settings.kc * factor**steps))
            tried[steps] = value if math.isfinite(value) else math.inf
        return tried[steps]

    low = 0 if direction == "up" else -MAX_STEPS
    high = 0 if direction == "down" else MAX_STEPS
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
    scipy.optimize.minimize_scalar(
        lambda x: min(cost(x), UNSTABLE_COST * cost(at)),
        bounds=(max(at - 1, low), min(at + 1, high)),
        options=REFINEMENT,
    )
    best = min(tried, key=cost)
    return replace(settings, kc=float(settings.kc * factor**best))
