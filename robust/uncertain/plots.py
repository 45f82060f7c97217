"""Bode and step plots of an uncertain system's samples. Importing this loads matplotlib."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from robust._support.errors import RobustError, check_number
from robust._support.plotting import COLORS, figure_or_new, finish
from robust.models.response.grid import distinct
from robust.models.response.stepper import Stepper
from robust.models.system import System

MAX_SIGNALS = 4  # inputs, or outputs, that one figure has room for
FREQUENCIES = 600
BEYOND = 10.0  # times, that a Bode plot reaches past the dynamics
DELAY_TURNS = 2  # of the delays' phase, after which it ends, since the phase would only fall on
STEPS = 1000
MAX_SAMPLES = 100_000
SETTLING_TIMES = 6.0  # of the slowest time constant that shows
SHOWS = 0.02  # the change in a response, relative to its size, that makes a frequency its slowest
LARGEST_SWING = 5.0  # times the nominal response, beyond which a diverging sample leaves the axes

_SAMPLE = {"color": "#9ecae1", "linewidth": 0.7}


def _styled(
    samples: Sequence[System], nominal: System, worst: System | None
) -> Iterator[tuple[System, dict]]:
    if max(nominal.shape) > MAX_SIGNALS:
        raise RobustError(f"A figure has room for {MAX_SIGNALS} inputs and outputs. Index the system first.")
    for k, sample in enumerate(samples):
        yield sample, _SAMPLE | ({} if k else {"label": f"{len(samples)} samples"})
    yield nominal, {"color": COLORS[0], "linewidth": 1.8, "label": "nominal"}
    if worst is not None:
        yield worst, {"color": COLORS[1], "linewidth": 1.8, "linestyle": "--", "label": "worst case"}


def _frequencies(systems: Sequence[System]) -> np.ndarray:
    """Return the user's frequencies for a plot, with the points that resolve these systems' resonances."""
    grid, first = distinct(*(system._grid for system in systems)), systems[0]
    low = min(system._scales.slowest for system in systems) / BEYOND
    high = max(system._scales.fastest for system in systems) * BEYOND
    if first.delay:
        high = max(min(high, 2 * np.pi * DELAY_TURNS / first.delay), BEYOND**2 * low)
    omega = distinct(np.geomspace(low, high, FREQUENCIES), grid[(grid > low) & (grid < high)])
    return first._timebase.to_user(omega)


def _checked(omega: Any) -> np.ndarray:
    given = [check_number("Each frequency", x, np.finfo(float).tiny) for x in np.ravel(omega).tolist()]
    if len(given) < 2:
        raise RobustError("A Bode plot needs at least two frequencies.")
    return np.sort(given)


def _title(system: System, i: int, j: int) -> str:
    return f"From {system.inputs[j]} to {system.outputs[i]}"


def _legend(figure: Figure) -> Figure:
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    return figure


def bode(
    samples: Sequence[System],
    nominal: System,
    worst: System | None,
    omega: Any,
    time_unit: str,
    figure: Figure | None,
) -> Figure:
    curves, (rows, cols) = list(_styled(samples, nominal, worst)), nominal.shape
    omega = _frequencies([nominal, worst or nominal]) if omega is None else _checked(omega)
    points = np.exp(1j * omega * nominal.dt) if nominal.dt else 1j * omega
    figure = figure_or_new(figure, 2 + 3 * rows)
    axes = figure.subplots(2 * rows, cols, sharex=True, squeeze=False)
    start = np.angle(nominal(points[:1]))
    for system, style in curves:
        response = system(points)
        phase = np.unwrap(np.angle(response))
        phase -= 2 * np.pi * np.round((phase[:, :, :1] - start) / (2 * np.pi))
        for i, j in np.ndindex(rows, cols):
            shown = response[i, j] != 0
            axes[2 * i, j].loglog(omega[shown], np.abs(response[i, j, shown]), **style)
            axes[2 * i + 1, j].semilogx(omega[shown], np.degrees(phase[i, j, shown]), **style)
    for i, j in np.ndindex(rows, cols):
        xlabel = f"Frequency ω (rad/{time_unit})" if i == rows - 1 else ""
        finish(axes[2 * i, j], "", "Gain (output / input)", _title(nominal, i, j), legend=False)
        finish(axes[2 * i + 1, j], xlabel, "Phase (degrees)", legend=False)
        axes[2 * i, j].set_xlim(omega[0], omega[-1])
    return _legend(figure)


def _settling_time(system: System) -> float:
    """Return a settling time, from the lowest frequency at which the response has left its steady state."""
    response = system._response(system._grid)
    change = np.abs(response - response[0]) > SHOWS * np.abs(response).max(axis=0)
    first = system._grid[change.any(axis=(1, 2)).argmax()] / SHOWS
    if not np.isfinite(system._response(np.zeros(1))).all() or not change.any():
        first = system._scales.slowest
    return SETTLING_TIMES / (2 * first / system.dt if system.dt else first) + system.delay


def step_response(system: System, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """Times, and values shaped (times, outputs, inputs)."""
    m, (p, q) = system.realization, system.shape
    if system.dt:
        count = min(int(duration / system.dt) + 2, MAX_SAMPLES)
        state, values = np.zeros_like(m.B), np.zeros((count, p, q))
        for k in range(count):
            values[k], state = m.C @ state + m.D, m.A @ state + m.B
        return system.dt * np.arange(count), values
    values = np.zeros((STEPS + 1, p, q))
    for j in range(q):
        stepper, held = Stepper(m, duration / STEPS, STEPS), np.kron(np.eye(q)[j], [1.0, 0.0])
        for k in range(1, STEPS + 1):
            values[k, :, j] = stepper.advance(held)[1]
    return np.linspace(0, duration, STEPS + 1), values


def steps(
    samples: Sequence[System],
    nominal: System,
    worst: System | None,
    duration: float | None,
    time_unit: str,
    figure: Figure | None,
) -> Figure:
    curves, (rows, cols) = list(_styled(samples, nominal, worst)), nominal.shape
    if duration is None:
        duration = max(_settling_time(system) for system in (nominal, worst or nominal))
    duration = check_number("duration", duration, np.finfo(float).tiny)
    figure = figure_or_new(figure, 1.8 + 2.2 * rows)
    axes: Any = figure.subplots(rows, cols, sharex=True, squeeze=False)
    with np.errstate(over="ignore", invalid="ignore"):  # a sample may be unstable
        reach = LARGEST_SWING * np.abs(step_response(nominal, duration)[1]).max(axis=(0, 2))
        for system, style in curves:
            time, values = step_response(system, duration)
            for i, j in np.ndindex(rows, cols):
                shown = np.where(np.abs(values[:, i, j]) <= (reach[i] or np.inf), values[:, i, j], np.nan)
                axes[i, j].plot(time, shown, drawstyle="steps-post" if nominal.dt else "default", **style)
    for i, j in np.ndindex(rows, cols):
        xlabel = f"Time ({time_unit})" if i == rows - 1 else ""
        finish(axes[i, j], xlabel, "Output per unit step", _title(nominal, i, j), legend=False)
        axes[i, j].set_xlim(0, duration)
    return _legend(figure)
