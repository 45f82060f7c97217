"""A model that was fitted to plant tests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from robust._support.display import Table, notebook_html
from robust._support.errors import RobustError
from robust.identification.excitation import MAX_POINTS, moves_of
from robust.identification.output_fit import OutputFit
from robust.identification.record import Record
from robust.identification.regression import scattered
from robust.models.parts.transfer_matrix import TransferMatrix

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

MAX_PANELS = 12  # outputs in a plot
MARGIN_HEIGHT, PANEL_HEIGHT = 1, 1.4  # inches


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model that was fitted to plant tests, as `robust.identification.fit_model` returns it.

    Attributes
    ----------
    model : TransferMatrix
        An element that the data cannot tell from noise is zero.
    quality : dict
        For each output, 1 − ‖error‖ / ‖data − mean‖: 1 is perfect, 0 no better than a constant.
    forms, ranges : dict
        By output and then input: the name of the element's form, and a confidence range (low, high) for each of
        "gain", "delay", "lag", "damping" and "zero" that it has.
    wander : dict
        For each output, the standard deviation of a wandering disturbance that the fit filtered out; or 0.
    drift : dict
        For each output, its drift in each record, in a unit of time.
    notes, cautions : list of str
        What to know of the fit; and among those, the reasons to doubt the model.
    records : list of Record
        The data, with gaps in place of its bad values.
    fitted : list of dict
        For each record, the model's outputs at the times at which they were measured.

    Methods
    -------
    plot
    """

    model: TransferMatrix
    quality: dict[str, float]
    records: Sequence[Record]
    fitted: list[dict[str, np.ndarray]]
    notes: list[str]
    cautions: list[str]
    by_output: dict[str, OutputFit]

    @property
    def forms(self) -> dict[str, dict[str, str]]:
        return {
            y: {u: found.form.name for u, found in fit.estimates.items()} for y, fit in self.by_output.items()
        }

    @property
    def ranges(self) -> dict[str, dict[str, dict[str, tuple[float, float]]]]:
        return {
            y: {u: found.ranges for u, found in fit.estimates.items()} for y, fit in self.by_output.items()
        }

    @property
    def drift(self) -> dict[str, list[float]]:
        return {name: fit.drift for name, fit in self.by_output.items()}

    @property
    def wander(self) -> dict[str, float]:
        return {name: fit.wander for name, fit in self.by_output.items()}

    def described(self, output: str, moved: str) -> str:
        """Return an element's form, and the ranges of its parameters."""
        found = self.by_output[output].estimates.get(moved)
        if found is None:
            return "no effect seen"
        ranges = ", ".join(f"{key} {low:.4g} to {high:.4g}" for key, (low, high) in found.ranges.items())
        return f"{found.form.name}; {ranges}"

    def _repr_html_(self) -> str:
        rows = [
            [name, *texts, f"{self.quality[name]:.1%}"]
            for name, texts in zip(self.quality, self.model.to_text(), strict=True)
        ]
        return notebook_html([Table("Fitted model", ["", *self.model.inputs, "Fit"], rows)], *self.notes)

    def __repr__(self) -> str:
        lines = []
        for name, row in zip(self.model.outputs, self.model.to_text(), strict=True):
            lines += [
                f"{name} (fit {self.quality[name]:.1%})",
                *(
                    f"  {u}: {text} ({self.described(name, u)})"
                    for u, text in zip(self.model.inputs, row, strict=True)
                ),
            ]
        return "\n".join(lines + self.notes)

    def plot(self, figure: Figure | None = None, record: int = 0, time_unit: str = "time unit") -> Figure:
        """Draw one record's outputs against the model, above the inputs that moved.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in. By default a new one.
        record : int
            Which one, counted from 0.
        time_unit : str
            For the axis label, such as "min".

        Returns
        -------
        matplotlib.figure.Figure
        """
        from robust._support.plotting import COLORS, GREY, figure_or_new, finish, stacked

        if record not in range(-len(self.records), len(self.records)):
            raise RobustError(f"record must be a number from 0 to {len(self.records) - 1}, not {record!r}.")
        data, fitted = self.records[record], self.fitted[record]
        names = [*list(fitted)[:MAX_PANELS], *moves_of(data, self.model.inputs)]
        figure = figure_or_new(figure, MARGIN_HEIGHT + PANEL_HEIGHT * len(names))
        axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for ax, name in zip(axes, names, strict=True):
            time, values = data.known(name)
            shown = scattered(len(time), MAX_POINTS)
            if name in fitted:
                ax.plot(time[shown], values[shown], ".", color="#aaaaaa", markersize=3, label="data")
                ax.plot(time[shown], fitted[name][shown], color=COLORS[0], label="model")
            else:
                ax.step(time[shown], values[shown], where="post", color=GREY)
            ax.ticklabel_format(axis="y", useOffset=False)
            is_top = ax is axes[0]
            xlabel = f"Time ({time_unit})" if ax is axes[-1] else ""
            title = Path(data.name).name if is_top else ""
            finish(ax, xlabel, f"{stacked(name)}\n(as logged)", title, legend=is_top)
        return figure
