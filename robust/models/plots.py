"""Bode, Nyquist and step plots of a system, alone or with samples of its uncertainty. This loads matplotlib."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from robust._support.errors import POSITIVE, RobustError, check_number
from robust._support.plotting import COLORS, GREY, figure_or_new, finish
from robust.models.response.grid import distinct, ripple_grid
from robust.models.step_curve import step_curve, telling_duration

if TYPE_CHECKING:
    from robust.models.system import System

MAX_SIGNALS = 4  # inputs, or outputs, that one figure has room for
FREQUENCIES = 600
BEYOND = 10.0  # times, that a Bode plot reaches past the dynamics
FLAT_GAIN = 1.01  # the span under which a gain is drawn as constant, so that rounding does not fill the axes
LARGEST_LAG = 720.0  # degrees, after which a delay's phase leaves the axes, since it would only fall on
TURNS, POINTS_PER_TURN = 30, 60  # of the delays' phase that a plot follows, as a Nyquist curve spirals in
COUNTED_TURNS = 1000  # over which the phase is followed through a loop's ripple
NUDGE = 1e-8  # of a frequency, over which the phase's slope is taken
LONGEST_CHORD, HALVINGS = 0.02, 8  # of a Nyquist curve's size; and how often a longer one is halved
NYQUIST_REACH = 3.0  # the gain at which a curve that runs to infinity leaves the plot
LARGEST_SWING = 5.0  # times the nominal response, beyond which a diverging sample leaves the axes
TICKS = "{x:g}"  # a common factor would overprint the title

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


def _ripple(system: System, turns: int) -> np.ndarray:
    return ripple_grid(system.delay, turns * POINTS_PER_TURN, 2 * np.pi / POINTS_PER_TURN)


def _frequencies(systems: Sequence[System]) -> np.ndarray:
    """Return the user's frequencies for a plot, with the points that resolve these systems' resonances."""
    grid, first = distinct(*(system._grid for system in systems)), systems[0]
    if first._has_data:
        return first._timebase.to_user(grid)
    low = min(system._scales.slowest for system in systems) / BEYOND
    high = max(system._scales.fastest for system in systems) * BEYOND
    omega = distinct(np.geomspace(low, high, FREQUENCIES), grid, _ripple(first, TURNS))
    return first._timebase.to_user(omega[(omega >= low) & (omega <= high)])


def _around_the_axis(entries: Sequence[System], reach: float) -> np.ndarray:
    """Return frequencies that close these Nyquist curves at both ends, and make them smooth within `reach`."""
    first = entries[0]
    if first._has_data:
        return _frequencies(entries)
    grid, turns = distinct(*(entry._grid for entry in entries)), _ripple(first, TURNS)
    omega = distinct(np.geomspace(grid[0], grid[-1], FREQUENCIES), grid, turns)
    omega = omega[omega <= turns[-1]] if first.delay else omega
    for _ in range(HALVINGS):
        curves = np.array([entry._response(omega)[:, 0, 0] for entry in entries])
        curves[~(np.abs(curves) <= reach)] = np.nan
        long = (np.abs(np.diff(curves)) > LONGEST_CHORD * np.nan_to_num(np.abs(curves)).max()).any(axis=0)
        omega = distinct(omega, (omega[:-1] + omega[1:])[long] / 2)
    return first._timebase.to_user(omega)


def _phase(system: System, omega: np.ndarray) -> np.ndarray:
    """Return the phase in degrees, followed from the lowest frequencies however far apart these are.

    There it is 90° less for each integrator, and 180° less for a negative gain.
    """
    fine = np.union1d(
        omega, system._timebase.to_user(np.append(system._grid, _ripple(system, COUNTED_TURNS)))
    )
    fine = omega if system._has_data else fine[fine <= omega[-1]]
    response, spacing = system.response(fine), np.diff(fine)[:, None, None]
    with np.errstate(all="ignore"):
        expected = np.zeros(response[1:].shape)
        if system.delay and not system._has_data:
            lower = system.response(fine * (1 - NUDGE))
            slope = np.nan_to_num(np.angle(response / lower)) / (NUDGE * fine[:, None, None])
            # The lesser of an interval's two slopes is the delay's. The other may be on a notch.
            expected = spacing * np.where(np.abs(slope[1:]) < np.abs(slope[:-1]), slope[1:], slope[:-1])
        order = np.log(np.abs(response[1] / response[0])) / np.log(fine[1] / fine[0])
        start = np.pi / 2 * (np.nan_to_num(np.round(order), posinf=0, neginf=0) - 1)
        expected = np.concatenate([start[None], expected])
        turns = np.diff(np.nan_to_num(np.angle(response)), axis=0, prepend=0)
    turns -= 2 * np.pi * np.round((turns - expected) / (2 * np.pi))
    return np.degrees(np.cumsum(turns, axis=0)[np.searchsorted(fine, omega)])


def _checked(omega: Any) -> np.ndarray:
    given = [check_number("Each frequency", x, POSITIVE) for x in np.ravel(omega).tolist()]
    if len(set(given)) < 2:
        raise RobustError("A plot needs at least two frequencies.")
    return np.unique(given)


def _title(system: System, i: int, j: int) -> str:
    return f"From {system.inputs[j]} to {system.outputs[i]}"


def bode(
    family: Family,
    omega: Any,
    time_unit: str,
    figure: Figure | None,
) -> Figure:
    nominal, (rows, cols) = family.nominal, family.shape
    is_default = omega is None
    omega = _frequencies(family.marked) if is_default else _checked(omega)
    figure = figure_or_new(figure, 2 + 3 * rows)
    axes = figure.subplots(2 * rows, cols, sharex=True, squeeze=False)
    for system, style in family.styled():
        gain, phase = np.abs(system.response(omega)), _phase(system, omega)
        for i, j in np.ndindex(rows, cols):
            shown = gain[:, i, j] != 0
            axes[2 * i, j].loglog(omega[shown], gain[shown, i, j], **style)
            axes[2 * i + 1, j].semilogx(omega[shown], phase[shown, i, j], **style)
    for i, j in np.ndindex(rows, cols):
        xlabel = f"Frequency ω (rad/{time_unit})" if i == rows - 1 else ""
        finish(axes[2 * i, j], "", "Gain (output / input)", _title(nominal, i, j), legend=False)
        finish(axes[2 * i + 1, j], xlabel, "Phase (degrees)", legend=False)
        axes[2 * i, j].set_xlim(omega[0], omega[-1])
        least, most = axes[2 * i, j].dataLim.intervaly
        if 0 < most < FLAT_GAIN * least:
            axes[2 * i, j].set_ylim(least / BEYOND, most * BEYOND)
        lowest, highest = axes[2 * i + 1, j].dataLim.intervaly
        if nominal.delay and is_default and highest - lowest > LARGEST_LAG:
            axes[2 * i + 1, j].set_ylim(highest - LARGEST_LAG, highest + LARGEST_LAG / 20)
    return family.with_legend(figure)


def nyquist(family: Family, omega: Any, figure: Figure | None) -> Figure:
    nominal, (rows, cols) = family.nominal, family.shape
    given = None if omega is None else _checked(omega)
    figure = figure_or_new(figure, 2.5 + 2 * rows)
    axes: Any = figure.subplots(rows, cols, squeeze=False)
    ends = nominal._grid[:1] if nominal._has_data else np.append(0.0, nominal._axis_poles)
    reach: Any = np.where(np.isfinite(nominal._response(ends)).all(axis=0), np.inf, NYQUIST_REACH)
    for i, j in np.ndindex(rows, cols):
        omega = _around_the_axis([x[i, j] for x in family.marked], reach[i, j]) if given is None else given
        for system, style in family.styled():
            response = system.response(omega)[:, i, j]
            curve = np.where(np.abs(response) <= reach[i, j], response, complex(np.nan, np.nan))
            axes[i, j].plot(curve.real, curve.imag, **style)
            if system is nominal:
                axes[i, j].plot(curve.real, -curve.imag, color=COLORS[0], linestyle=":", linewidth=0.8)
                _mark_direction(axes[i, j], curve)
        if i == j:
            axes[i, j].plot(-1, 0, "+", color=GREY, markersize=12)
        axes[i, j].set_aspect("equal", adjustable="datalim")
        axes[i, j].xaxis.set_major_formatter(TICKS)
        axes[i, j].yaxis.set_major_formatter(TICKS)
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


def steps(
    family: Family,
    duration: float | None,
    time_unit: str,
    figure: Figure | None,
) -> Figure:
    nominal, (rows, cols) = family.nominal, family.shape
    given = None if duration is None else check_number("duration", duration, POSITIVE)
    figure = figure_or_new(figure, 1.8 + 2.2 * rows)
    axes: Any = figure.subplots(rows, cols, sharex=True, squeeze=False)
    with np.errstate(over="ignore", invalid="ignore"):  # a sample may be unstable
        duration = given or max(map(telling_duration, family.marked))
        reach = LARGEST_SWING * np.abs(step_curve(nominal, duration)[1]).max(axis=(0, 2))
        for system, style in family.styled():
            time, values = step_curve(system, duration)
            for i, j in np.ndindex(rows, cols):
                shown = np.where(np.abs(values[:, i, j]) <= (reach[i] or np.inf), values[:, i, j], np.nan)
                axes[i, j].plot(time, shown, drawstyle="steps-post" if nominal.dt else "default", **style)
    for i, j in np.ndindex(rows, cols):
        xlabel = f"Time ({time_unit})" if i == rows - 1 else ""
        finish(axes[i, j], xlabel, "Output per unit step", _title(nominal, i, j), legend=False)
        axes[i, j].set_xlim(0, duration)
        axes[i, j].yaxis.set_major_formatter(TICKS)
    return family.with_legend(figure)
