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
COUNTED_TURNS = 1000  # the most that are followed, for the phase or up to a resonance
NUDGE = (
    1e-8  # of a frequency: over which the phase's slope is taken, and how far right of the axis it is read
)
SURE_TURN = 1.0  # radians, within which a slope must predict the phase once the ripple is not followed
HIGHER = 1.05  # times the gain in the last turn that a Nyquist plot would follow, from which it goes on
LONGEST_CHORD, HALVINGS = 0.02, 8  # of a Nyquist curve's size; and how often a longer one is halved
NYQUIST_REACH = 3.0  # the gain at which a curve that runs to infinity leaves the plot, or times its least
BEFORE_STEP = 0.015  # of the duration, so that the axis does not hide a spike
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


def _data_grid(system: System) -> np.ndarray:
    return distinct(*(part._grid for part in system._parts if part._has_data))


def _frequencies(systems: Sequence[System]) -> np.ndarray:
    """Return the user's frequencies for a plot, with the points that resolve these systems' resonances."""
    first = systems[0]
    if first._has_data:
        return first._timebase.to_user(_data_grid(first))
    low = min(system._scales.slowest for system in systems) / BEYOND
    high = max(system._scales.fastest for system in systems) * BEYOND
    omega = distinct(np.geomspace(low, high, FREQUENCIES), *(x._grid for x in systems), _ripple(first, TURNS))
    return first._timebase.to_user(omega[(omega >= low) & (omega <= high)])


def _last_frequency(entry: System) -> float:
    """Return where a delayed Nyquist curve may end: after some turns, and past any gain that is higher again."""
    last_turn = _ripple(entry, TURNS)[-POINTS_PER_TURN:]
    higher = np.abs(entry._response(entry._grid)[:, 0, 0]) > HIGHER * np.abs(entry._response(last_turn)).max()
    return max(last_turn[-1], HIGHER * entry._grid[higher].max(initial=0))


def _around_the_axis(entry: System, reach: float) -> np.ndarray:
    """Return frequencies that close a Nyquist curve at both ends, and make it smooth within `reach`."""
    if entry._has_data:
        return _frequencies([entry])
    grid = entry._grid
    omega = distinct(np.geomspace(grid[0], grid[-1], FREQUENCIES), grid, _ripple(entry, COUNTED_TURNS))
    omega = omega[omega <= _last_frequency(entry)] if entry.delay else omega
    for _ in range(HALVINGS):
        curve = entry._response(omega)[:, 0, 0]
        curve[~(np.abs(curve) <= reach)] = np.nan
        long = np.abs(np.diff(curve)) > LONGEST_CHORD * np.nan_to_num(np.abs(curve)).max()
        omega = distinct(omega, (omega[:-1] + omega[1:])[long] / 2)
    return entry._timebase.to_user(omega)


def _beside_the_axis(system: System, omega: np.ndarray) -> np.ndarray:
    """Return the response just right of the axis, where an undamped pole lags as a lightly damped one does."""
    if system._has_data:
        return system.response(omega)
    s = (1j + NUDGE) * omega
    return np.moveaxis(system(np.exp(s * system.dt) if system.dt else s), -1, 0)


def _slope(system: System, omega: np.ndarray) -> np.ndarray:
    """Return the phase's slope in radians per unit of frequency."""
    ratio = _beside_the_axis(system, omega) / _beside_the_axis(system, omega * (1 - NUDGE))
    return np.nan_to_num(np.angle(ratio)) / (NUDGE * omega[:, None, None])


def _phase(system: System, omega: np.ndarray) -> np.ndarray:
    """Return the phase in degrees, followed from the lowest frequencies however far apart these are.

    There it is 90° less for each integrator, and 180° less for a negative gain. It is NaN from where turns may be lost.
    """
    grid = _data_grid(system) if system._has_data else system._grid
    ripple = _ripple(system, COUNTED_TURNS)
    fine = np.union1d(omega, system._timebase.to_user(np.append(grid, ripple[ripple > grid[0]])))
    fine = fine[fine <= omega[-1]]
    response, spacing = _beside_the_axis(system, fine), np.diff(fine, prepend=fine[0])
    expected = np.zeros((3, *response.shape))
    with np.errstate(all="ignore"):
        # Beyond the ripple that is followed, turns are counted from the slope, if that is the same at three places.
        if len(far := np.flatnonzero(spacing * system.delay > SURE_TURN)):
            places = fine[far - 1], fine[far - 1] + SURE_TURN / system.delay, fine[far]
            expected[:, far] = [spacing[far, None, None] * _slope(system, at) for at in places]
        order = np.log(np.abs(response[1] / response[0])) / np.log(fine[1] / fine[0])
        expected[:, 0] = np.pi / 2 * (np.nan_to_num(np.round(order), posinf=0, neginf=0) - 1)
        turns = np.diff(np.nan_to_num(np.angle(response)), axis=0, prepend=0)
    turns -= 2 * np.pi * np.round((turns - expected[0]) / (2 * np.pi))
    turns[far] = np.where((np.abs(turns - expected) <= SURE_TURN).all(axis=0), turns, np.nan)[far]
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
    omega = _frequencies([*family.marked, *family.samples]) if is_default else _checked(omega)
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
    least = np.abs(nominal._response(nominal._grid)).min(axis=0)
    reach: Any = np.where(
        np.isfinite(nominal._response(ends)).all(axis=0), np.inf, NYQUIST_REACH * np.maximum(least, 1)
    )
    for i, j in np.ndindex(rows, cols):
        for system, style in family.styled():
            omega = _around_the_axis(system[i, j], reach[i, j]) if given is None else given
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
    if not all(part._has_data or part.proper for part in nominal._parts):
        raise RobustError("A part of this system is improper, as an ideal PID is. Give it a fast lag.")
    given = None if duration is None else check_number("duration", duration, POSITIVE)
    figure = figure_or_new(figure, 1.8 + 2.2 * rows)
    axes: Any = figure.subplots(rows, cols, sharex=True, squeeze=False)
    with np.errstate(over="ignore", invalid="ignore"):  # a sample may be unstable
        duration = given or max(map(telling_duration, family.marked))
        reach = LARGEST_SWING * np.abs(step_curve(nominal, duration).values).max(axis=(0, 2))
        resolved = np.inf
        for system, style in family.styled():
            time, values, until = step_curve(system, duration)
            resolved = min(resolved, until)
            for i, j in np.ndindex(rows, cols):
                shown = np.where(np.abs(values[:, i, j]) <= (reach[i] or np.inf), values[:, i, j], np.nan)
                axes[i, j].plot(time, shown, drawstyle="steps-post" if nominal.dt else "default", **style)
    caveat = f"\nAfter {resolved:.3g}, fast changes may not show" if resolved < duration else ""
    for i, j in np.ndindex(rows, cols):
        xlabel = f"Time ({time_unit}){caveat}" if i == rows - 1 else ""
        finish(axes[i, j], xlabel, "Output per unit step", _title(nominal, i, j), legend=False)
        axes[i, j].set_xlim(-BEFORE_STEP * duration, duration)
        axes[i, j].yaxis.set_major_formatter(TICKS)
    return family.with_legend(figure)
