"""The time responses of a report's decision."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from robust.analysis.step_errors import StepResponse
from robust.study.candidate import Candidate
from robust.study.operability import Operability
from robust.study.points import SETTLED
from robust.study.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_STEPS = 4
MAX_SIGNALS = 4  # of the outputs, and of the inputs
# The plotted time, over the settling time; and over the choice's own.
LONGER_THAN_SETTLING, LONGEST_RIVAL = 1.25, 2.5
POINTS, BLURRED = 1024, 5  # of a curve; and of those, the first that blur a jump
MARGIN_HEIGHT, PANEL_HEIGHT = 0.9, 1.25  # inches
STYLES: list[dict[str, Any]] = [
    {"linewidth": 1.7},
    *({"linewidth": 1.1, "linestyle": x} for x in ("--", "-.", ":")),
]


def amount(study: Study, signal: str, size: float) -> str:
    return f"{size:.3g} {study.units.get(signal, '')}".rstrip()


def step_names(study: Study) -> list[str | None]:
    """Return a title for each column of the response, or None for a disturbance of size 0."""
    loads = study.steps.inputs | study.steps.disturbances
    kind = "load at " if study.steps.inputs else ""
    return [
        *(f"{kind}{name} +{amount(study, name, size)}" if size else None for name, size in loads.items()),
        *(
            f"set point of {name} +{amount(study, name, size)}"
            for name, size in study.steps.setpoints.items()
        ),
    ]


def _horizon(study: Study, responses: Sequence[StepResponse]) -> float:
    times = []
    for response in responses:
        bands = np.maximum(SETTLED * response.rough_deviation, 2 * response.offset)
        times.append(response.settling(bands)[: len(study.outputs)].max())
    least = study.scales.middle + 2 * study.model.delay
    return LONGER_THAN_SETTLING * max(least, min(max(times), LONGEST_RIVAL * times[0]))


def rivals_figure(chosen: Candidate, rivals: Sequence[Candidate]) -> "Figure | None":
    """Return the nominal responses of the choice and of its rivals, at the design point."""
    return _step_figure(chosen.study, [(c.label, c.operability) for c in (chosen, *rivals) if c.operability])


def points_figure(chosen: Candidate) -> "Figure | None":
    """Return the responses of the choice at each operating point, or at those where its IAE is largest."""
    points = sorted(chosen.at_points, key=lambda point: -point.step_error("iae"))
    return (
        _step_figure(chosen.study, [(x.sensors.study.point_name, x) for x in points]) if points[1:] else None
    )


def _step_figure(study: Study, loops: Sequence[tuple[str, Operability]]) -> "Figure | None":
    """Return a column for each step, with the errors above the inputs. None if the first loop's grow without end."""
    from robust._support.plotting import COLORS, GREY, finish, offscreen, plain, shortened, stacked

    if not loops[0][1].steps.is_bounded:
        return None
    count, shown = (
        len(study.outputs),
        [(label, x.steps) for label, x in loops if x.steps.is_bounded][: len(STYLES)],
    )
    steps = [(k, name) for k, name in enumerate(step_names(study)) if name][:MAX_STEPS]
    errors = [*enumerate(study.outputs[:MAX_SIGNALS])]
    moves = [*enumerate(study.inputs[:MAX_SIGNALS], count)]
    # A single step has its inputs beside its errors, so that it fits on the first page.
    columns = (
        [(step, errors + moves) for step in steps]
        if len(steps) > 1
        else [(steps[0], errors), (steps[0], moves)]
    )
    height = max(len(signals) for _, signals in columns)
    figure = offscreen(width=9, height=MARGIN_HEIGHT + PANEL_HEIGHT * max(height, 1.6))
    axes = figure.subplots(height, len(columns), sharey="row" if len(steps) > 1 else False, squeeze=False)
    horizon, sizes = (
        _horizon(study, [x for _, x in shown]),
        np.append(study.scales_of_outputs, np.ones(len(study.inputs))),
    )
    responses = [response.until(horizon, POINTS) for _, response in shown]
    for (i, j), ax in np.ndenumerate(axes):
        (step, title), signals = columns[j]
        if i >= len(signals):
            ax.remove()
            continue
        (row, name), is_last = signals[i], i == len(signals) - 1
        lines = [
            ax.plot(
                times[BLURRED:],
                sizes[row] * values[BLURRED:, row, step],
                zorder=9 - k,
                color=COLORS[k],
                **STYLES[k],
            )[0]
            for k, (times, values) in enumerate(responses)
        ]
        label = (
            stacked(f"{'error in' if row < count else 'Δ'} {name}")
            + f"\n({study.units.get(name, 'model units')})"
        )
        time = f"Time ({study.time_unit})" if is_last else ""
        finish(ax, time, "" if j and len(steps) > 1 else label, "" if i else shortened(title), legend=False)
        ax.axhline(0, color=GREY, linewidth=0.6)
        ax.set_xlim(0, horizon)
        ax.tick_params(labelbottom=is_last)
    labels = [plain(shortened(label)) for label, _ in shown]
    figure.legend(lines, labels, loc="outside upper center", ncols=len(lines), frameon=False)
    return figure
