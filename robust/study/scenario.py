"""What happens in a simulation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from robust._support.errors import RobustError, check_count, check_number, suggest

Signal = Sequence[Sequence[float]] | Callable[[float], float]


@dataclass(frozen=True)
class Scenario:
    """What happens in a simulation. Values are deviations from the operating point, and times are in the study's unit.

    `simulate` checks it against the study.

    Parameters
    ----------
    duration : float
        How long it runs.
    disturbances, setpoints : dict
        For each name, steps as (time, change) pairs, or a function of time.
    noise : dict
        The standard deviation of Gaussian noise on each named output or measurement. It needs a sample time, here or
        in the study's controller.
    sample_time : float, optional
        The controller reads and moves this often, unless the study's own sample time is longer.
    limits : dict
        (low, high) for each named input.
    seed : int
        Of the noise.
    step : float, optional
        The integration step. By default a tenth of the loop's shortest time constant, delay or derivative filter,
        kept to between 1,000 and 200,000 steps.
    name : str
        For plots and reports.

    Examples
    --------
    >>> import robust
    >>> robust.Scenario(200, disturbances={"feed": [(10, 0.5)]}, limits={"steam": (-1, 1)}).duration
    200
    """

    duration: float
    disturbances: Mapping[str, Signal] = field(default_factory=dict)
    setpoints: Mapping[str, Signal] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    sample_time: float | None = None
    limits: Mapping[str, Sequence[float]] = field(default_factory=dict)
    seed: int = 0
    step: float | None = None
    name: str = "scenario"

    def check(
        self,
        inputs: Sequence[str],
        disturbances: Sequence[str],
        outputs: Sequence[str],
        measurements: Sequence[str],
        is_sampled: bool = False,
    ) -> None:
        check_number("duration", self.duration, 1e-30)
        check_count("seed", self.seed, low=0)
        for key in ("sample_time", "step"):
            if getattr(self, key) is not None:
                check_number(key, getattr(self, key), 1e-30, self.duration)
        groups = {
            "disturbances": disturbances,
            "setpoints": outputs,
            "noise": [*outputs, *measurements],
            "limits": inputs,
        }
        for key, known in groups.items():
            if not isinstance(getattr(self, key), Mapping):
                raise RobustError(f"{key} must map signal names to values.")
            for name, value in getattr(self, key).items():
                if name not in known:
                    raise RobustError(
                        f"{key}: there is no such signal as {name!r} here. {suggest(str(name), known)}"
                    )
                _CHECKS[key](f"{key}.{name}", value)
        if self.noise and self.sample_time is None and not is_sampled:
            raise RobustError("noise needs a sample_time: its effect depends on how often it is drawn.")


def _array(value: object) -> np.ndarray:
    try:
        return np.array(value, float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _check_signal(key: str, value: object) -> None:
    steps = _array(value)
    pairs = steps.size == 0 or (steps.ndim == 2 and steps.shape[1] == 2 and (steps[:, 0] >= 0).all())
    if not callable(value) and not (pairs and np.isfinite(steps).all()):
        raise RobustError(
            f"{key}: expected steps as [[time, change], ...], with no time below 0, not {value!r}."
        )


def _check_limits(key: str, value: object) -> None:
    pair = _array(value)
    if pair.shape != (2,) or not pair[0] <= 0 <= pair[1]:
        raise RobustError(f"{key}: limits are deviations, so expected [low, high] around 0, not {value!r}.")


_CHECKS: dict[str, Callable[[str, object], object]] = {
    "disturbances": _check_signal,
    "setpoints": _check_signal,
    "noise": lambda key, value: check_number(key, value, 0),
    "limits": _check_limits,
}
