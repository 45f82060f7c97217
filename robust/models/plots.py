"""Bode, Nyquist and step plots of a system, alone or with samples of its uncertainty. This loads matplotlib."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from robust._support.errors import RobustError, check_number
from robust._support.plotting import COLORS, GREY, figure_or_new, finish
from robust.models.response.grid import distinct, ripple_grid
from robust.models.response.stepper import Stepper

if TYPE_CHECKING:
    from robust.models.system import System

MAX_SIGNALS = 4  # inputs, or outputs, that one figure has room for
FREQUENCIES = 600
BEYOND = 10.0  # times, that a Bode plot reaches past the dynamics
DELAY_TURNS = 2  # of the delays' phase, after which it ends, since the phase would only fall on
NYQUIST_TURNS, POINTS_PER_TURN = 30, 60  # that a Nyquist plot follows, as it spirals in
NYQUIST_REACH = 3.0  # the gain at which a curve that runs to infinity leaves the plot
STEPS = 1000
MAX_SAMPLES = 100_000
SETTLING_TIMES = 6.0  # of the slowest time constant that shows
SHOWS = 0.02  # the change in a response, relative to its size, that makes a frequency its slowest
LARGEST_SWING = 5.0  # times the nominal response, beyond which a diverging sample leaves the axes

_SAMPLE = {"color": "#9ecae1", "linewidth": 0.7}


class Family(NamedTuple):
    """The systems of one plot."""

    nominal: System
    samples: Sequence[System] = ()
    worst: System | None = None

    @property
    def marked(self) -> list[System]:
        """The responses that set the axes."""
        return [self.nominal] if self.worst is None else [self.nominal, self.worst]

    def styled(self) -> Iterator[tuple[System, dict[str, Any]]]:
        for k, sample in enumerate(self.samples):
            yield sample, _SAMPLE | ({} if k else {"label": f"{len(self.samples)} samples"})
        yield self.nominal, {"color": COLORS[0], "linewidth": 1.8, "label": "nominal"}
        if self.worst is not None:
            yield self.worst, {"color": COLORS[1], "linewidth": 1.8, "linestyle": "--", "label": "worst case"}

    @property
    def shape(self) -> tuple[int, int]:
        if max(self.nominal.shape) > MAX_SIGNALS:
            raise RobustError(
                f"A figure has room for {MAX_SIGNALS} inputs and outputs. Index the system first."
            )
        return self.nominal.shape

    def with_legend(self, figure: Figure) -> Figure:
        if self.samples:
            entries = figure.axes[0].get_legend_handles_labels()
            figure.legend(*entries, loc="outside upper right", ncols=3, frameon=False)
        return figure


def _frequencies(systems: Sequence[System]) -> np.ndarray:
    """Return the user's frequencies for a plot, with the points that resolve these systems' resonances."""
    grid, first = distinct(*(system._grid for system in systems)), systems[0]
    if first._has_data:
        return first._timebase.to_user(grid)
    low = min(system._scales.slowest for system in systems) / BEYOND
    high = max(system._scales.fastest for system in systems) * BEYOND
    if first.delay:
        high = max(min(high, 2 * np.pi * DELAY_TURNS / first.delay), BEYOND**2 * low)
    omega = distinct(np.geomspace(low, high, FREQUENCIES), grid[(grid > low) & (grid < high)])
    return first._timebase.to_user(omega)


def _around_the_axis(systems: Sequence[System]) -> np.ndarray:
    """Return frequencies that close a Nyquist curve at both ends, and follow the turns of its delays."""
    first = systems[0]
    if first._has_data:
        return _frequencies(systems)
    grid = distinct(*(system._grid for system in systems))
    turns = ripple_grid(first.delay, NYQUIST_TURNS * POINTS_PER_TURN, 2 * np.pi / POINTS_PER_TURN)
    omega = distinct(np.geomspace(grid[0], grid[-1], 2 * FREQUENCIES), grid, turns)
    return first._timebase.to_user(omega[omega <= turns[-1]] if first.delay else omega)


def _response(system: System, omega: np.ndarray) -> np.ndarray:
    return system(np.exp(1j * omega * system.dt) if system.dt else 1j * omega)


def _checked(omega: Any) -> np.ndarray:
    given = [check_number("Each frequency", x, np.finfo(float).tiny) for x in np.ravel(omega).tolist()]
    if len(given) < 2:
        raise RobustError("A plot needs at least two frequencies.")
    return np.sort(given)


def _title(system: System, i: int, j: int) -> str:
    return f"From {system.inputs[j]} to {system.outputs[i]}"


def bode(
    family: Family,
    omega: Any,
    time_unit: str,
    figure: Figure | None,
) -> Figure:
    nominal, (rows, cols) = family.nominal, family.shape
    omega = _frequencies(family.marked) if omega is None else _checked(omega)
    figure = figure_or_new(figure, 2 + 3 * rows)
    axes = figure.subplots(2 * rows, cols, sharex=True, squeeze=False)
    start = np.angle(_response(nominal, omega[:1]))
    for system, style in family.styled():
        response = _response(system, omega)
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
    return family.with_legend(figure)


def nyquist(family: Family, omega: Any, figure: Figure | None) -> Figure:
    nominal, (rows, cols) = family.nominal, family.shape
    omega = _around_the_axis(family.marked) if omega is None else _checked(omega)
    figure = figure_or_new(figure, 2.5 + 2 * rows)
    axes: Any = figure.subplots(rows, cols, squeeze=False)
    ends = nominal._grid[:1] if nominal._has_data else np.append(0.0, nominal._axis_poles)
    reach = np.where(np.isfinite(nominal._response(ends)).all(axis=0), np.inf, NYQUIST_REACH)
    for system, style in family.styled():
        response = _response(system, omega)
        for i, j in np.ndindex(rows, cols):
            curve = np.where(np.abs(response[i, j]) <= reach[i, j], response[i, j], complex(np.nan, np.nan))
            axes[i, j].plot(curve.real, curve.imag, **style)
            if system is nominal:
                axes[i, j].plot(curve.real, -curve.imag, color=COLORS[0], linestyle=":", linewidth=0.8)
                _mark_direction(axes[i, j], curve)
    for i, j in np.ndindex(rows, cols):
        if i == j:
            axes[i, j].plot(-1, 0, "+", color=GREY, markersize=12)
        axes[i, j].set_aspect("equal", adjustable="datalim")
        labels = "Real part (output / input)", "Imaginary part (output / input)"
        finish(axes[i, j], *labels, _title(nominal, i, j), legend=False)
    return family.with_legend(figure)


def _mark_direction(ax: Axes, curve: np.ndarray) -> None:
    """Draw an arrowhead towards higher frequencies, a third of the way along the curve."""
    travelled = np.nancumsum(np.abs(np.diff(curve)))
    if travelled[-1] > 0:
        start, end = curve[np.searchsorted(travelled, travelled[-1] / 3) :][:2]
        arrow = {"arrowstyle": "-|>", "color": COLORS[0], "mutation_scale": 18}
        ax.annotate("", (end.real, end.imag), (start.real, start.imag), arrowprops=arrow)


def _settling_time(system: System) -> float:
    """Return a settling time, from the lowest frequency at which the response has left its steady state."""
    response = system._response(system._grid)
    change = np.abs(response - response[0]) > SHOWS * np.abs(response).max(axis=0)
    first = system._grid[change.any(axis=(1, 2)).argmax()] / SHOWS
    if not np.isfinite(system._response(np.zeros(1))).all() or not change.any():
        first = system._scales.slowest
    return SETTLING_TIMES / (2 * first / system.dt if system.dt else first) + system.delay


def step_response(system: System, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of a step response, and its values shaped (times, outputs, inputs)."""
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
    family: Family,
    duration: float | None,
    time_unit: str,
    figure: Figure | None,
) -> Figure:
    nominal, (rows, cols) = family.nominal, family.shape
    if duration is None:
        duration = max(map(_settling_time, family.marked))
    duration = check_number("duration", duration, np.finfo(float).tiny)
    figure = figure_or_new(figure, 1.8 + 2.2 * rows)
    axes: Any = figure.subplots(rows, cols, sharex=True, squeeze=False)
    with np.errstate(over="ignore", invalid="ignore"):  # a sample may be unstable
        reach = LARGEST_SWING * np.abs(step_response(nominal, duration)[1]).max(axis=(0, 2))
        for system, style in family.styled():
            time, values = step_response(system, duration)
            for i, j in np.ndindex(rows, cols):
                shown = np.where(np.abs(values[:, i, j]) <= (reach[i] or np.inf), values[:, i, j], np.nan)
                axes[i, j].plot(time, shown, drawstyle="steps-post" if nominal.dt else "default", **style)
    for i, j in np.ndindex(rows, cols):
        xlabel = f"Time ({time_unit})" if i == rows - 1 else ""
        finish(axes[i, j], xlabel, "Output per unit step", _title(nominal, i, j), legend=False)
        axes[i, j].set_xlim(0, duration)
    return family.with_legend(figure)
