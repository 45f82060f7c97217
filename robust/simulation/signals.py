"""A scenario's signals on the simulation's steps."""

from collections.abc import Mapping, Sequence

import numpy as np

from robust._support.errors import RobustError
from robust.models.response.stepper import GAUSS
from robust.study.scenario import Signal

STEP_DIGITS = 9  # to which a change's time is rounded, in steps, so that one on a step's edge stays there
JUST_AFTER = 1 + 1e-12  # times a time: a change at that very time has happened


def lines_of(signals: Mapping[str, Signal], names: Sequence[str], step: float, steps: int) -> np.ndarray:
    """Return each signal's mean and half-rise over each step, shaped (steps, signals, 2)."""
    lines, starts = np.zeros((steps, len(names), 2)), np.arange(steps)
    for k, name in enumerate(names):
        signal = signals.get(name, ())
        if callable(signal):
            first, second = (
                np.array([signal(t) for t in step * (starts + (1 + g) / 2)], float) for g in GAUSS
            )
            lines[:, k] = np.column_stack([second + first, (second - first) / GAUSS[1]]) / 2
            continue
        for time, change in signal:
            after = np.clip(starts + 1 - round(time / step, STEP_DIGITS), 0, 1)
            lines[:, k] += change * np.column_stack([after, 3 * after * (1 - after)])
    if not np.isfinite(lines).all():
        raise RobustError("A scenario's function of time returned NaN or infinity.")
    return lines


def values_of(signals: Mapping[str, Signal], names: Sequence[str], times: np.ndarray) -> np.ndarray:
    values = np.zeros((len(times), len(names)))
    for k, name in enumerate(names):
        signal = signals.get(name, ())
        if callable(signal):
            values[:, k] = [signal(t) for t in times]
        else:
            values[:, k] = sum(change * (times * JUST_AFTER >= time) for time, change in signal)
    return values
