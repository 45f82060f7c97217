"""Time responses, and their plot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from robust._support.arrays import Floats
from robust._support.display import Table, notebook_html, number
from robust._support.errors import check_kind, check_list
from robust.study.candidate import Candidate
from robust.study.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MARGIN_HEIGHT, PANEL_HEIGHT = 1, 1.6  # inches


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """One run, as `robust.simulate` returns it.

    Attributes
    ----------
    time : array
        In the study's unit.
    outputs, measurements, inputs, setpoints : dict of array
        By name, over `time`, as deviations and without sensor noise.
    iae, ise : dict of float
        For each output, the integral of the absolute and of the squared error from its set point.
    travel : dict of float
        How far each input has moved, up and down together.
    diverged : bool
        If so, the run stopped early, its errors are infinite, and `notes` say why.
    swings_up : bool
        Whether it ends in a growing oscillation.
    notes : list of str
        Cautions, such as an input that ends at its limit.
    candidate : Candidate
        What was simulated.
    scenario : Scenario
        What happened.
    plant : str
        Which plant was used; "own" for one that you gave.

    Methods
    -------
    plot
    to_dict
    """

    candidate: Candidate
    scenario: Scenario
    time: Floats
    outputs: dict[str, Floats]
    measurements: dict[str, Floats]
    inputs: dict[str, Floats]
    setpoints: dict[str, Floats]
    ise: dict[str, float]
    iae: dict[str, float]
    diverged: bool
    notes: list[str]
    plant: str = "nominal"
    swings_up: bool = False

    @property
    def travel(self) -> dict[str, float]:
        """How far each input has moved, up and down together."""
        moved = {name: float(np.abs(np.diff(values)).sum()) for name, values in self.inputs.items()}
        return dict.fromkeys(moved, np.inf) if self.diverged else moved

    def to_dict(self) -> dict[str, Any]:
        """Return the figures, without the signals, as plain values for strict JSON.

        Returns
        -------
        dict
        """
        return {
            "scenario": self.scenario.name,
            "measurements": self.candidate.measurements,
            "use": self.candidate.use,
            "name": self.candidate.name,
            "ise": None if self.diverged else self.ise,
            "iae": None if self.diverged else self.iae,
            "travel": None if self.diverged else self.travel,
            "diverged": self.diverged,
            "notes": self.notes,
        }

    def plot(self, figure: Figure | None = None, others: Sequence[Simulation] = ()) -> Figure:
        """Draw the outputs above the inputs, against time.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in. By default a new one.
        others : list of Simulation
            Runs of the same scenario to draw with it.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from robust._support.plotting import COLORS, GREY, figure_or_new, finish, plain, shortened, stacked

        others = check_list("others", others)
        for run in others:
            check_kind("Each of the others", run, Simulation, "a result of simulate")
        study = self.candidate.study
        names = [*self.outputs, *self.inputs]
        figure = figure_or_new(figure, MARGIN_HEIGHT + PANEL_HEIGHT * len(names))
        axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        labels = list(dict.fromkeys(run.candidate.label for run in (self, *others)))
        for k, (ax, name) in enumerate(zip(axes, names, strict=True)):
            is_output = k < len(self.outputs)
            lines = {}
            for run in (self, *others):
                label = run.candidate.label
                style = {"color": COLORS[labels.index(label) % len(COLORS)], "linewidth": 1.1}
                values = (run.outputs if is_output else run.inputs)[name]
                key = shortened(label)
                if run.diverged:
                    key += " (diverged)"
                sets_scale = run is self or not run.diverged
                (lines[key],) = ax.plot(run.time, values, scaley=sets_scale, **style)
            if is_output and name in self.scenario.setpoints:
                ax.plot(self.time, self.setpoints[name], "--", color=GREY, linewidth=0.8)
            reach = ax.get_ylim()
            for limit in () if is_output else self.scenario.limits.get(name, ()):
                if reach[0] <= limit <= reach[1]:
                    ax.axhline(limit, linestyle=":", color=GREY, linewidth=0.8)
            title = f"{study.name}: {self.scenario.name} ({self.plant} plant)" if k == 0 else ""
            xlabel = f"Time ({study.time_unit})" if k == len(names) - 1 else ""
            finish(
                ax,
                xlabel,
                f"{stacked(f'Δ {name}')}\n({study.units.get(name, 'model units')})",
                title,
                legend=False,
            )
        figure.legend(
            list(lines.values()),
            list(map(plain, lines)),
            loc="outside lower center",
            ncols=3,
            frameon=False,
            fontsize="small",
        )
        return figure

    def _repr_html_(self) -> str:
        rows = [[name, number(self.ise[name]), number(self.iae[name])] for name in self.ise]
        return notebook_html([Table(self.scenario.name, ["Output", "ISE", "IAE"], rows)], *self.notes)

    def __repr__(self) -> str:
        errors = "; ".join(f"{name} ISE {self.ise[name]:.4g}, IAE {self.iae[name]:.4g}" for name in self.ise)
        return " ".join([f"{self.candidate.label}, {self.scenario.name}: {errors}.", *self.notes])
