"""`fit_model`: first- or second-order-plus-delay models from step or PRBS records."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from robust.display import Table, notebook_html
from robust.errors import RobustError
from robust.identification.lags import Moves
from robust.identification.output_fit import Test, fit_output
from robust.identification.record import MIN_SAMPLES, Record
from robust.models.transfer import TransferMatrix

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ADVICE = "Start at steady state, step it by several times the noise, and log until the outputs settle; or apply a PRBS."


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model.

    Attributes
    ----------
    model : TransferMatrix
        An element that the data cannot tell from noise is zero.
    quality : dict
        For each output, 1 − ‖error‖ / ‖data − mean‖: 1 is perfect, 0 no better than a constant.
    fitted : list
        For each record, a dict of the model's outputs at the times at which they were measured.
    notes : list
        Reasons for caution.
    """

    model: TransferMatrix
    quality: dict[str, float]
    records: Sequence[Record]
    fitted: list[dict[str, np.ndarray]]
    notes: list[str]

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
                *(f"  {u}: {text}" for u, text in zip(self.model.inputs, row, strict=True)),
            ]
        return "\n".join(lines + self.notes)

    def plot(self, figure: "Figure | None" = None, record: int = 0, time_unit: str = "time unit") -> "Figure":
        """One record's outputs against the model, above the inputs that moved."""
        from robust.plotting import COLORS, GREY, figure_or_new, finish

        data, fitted = self.records[record], self.fitted[record]
        names = [*list(fitted)[:12], *_moves(data, self.model.inputs)]
        figure = figure_or_new(figure, 1 + 1.4 * len(names))
        for k, (ax, name) in enumerate(
            zip(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0], names, strict=True)
        ):
            time, values = data.known(name)
            shown = slice(None, None, 1 + len(time) // 5000)
            if name in fitted:
                ax.plot(time[shown], values[shown], ".", color="#aaaaaa", markersize=3, label="data")
                ax.plot(time[shown], fitted[name][shown], color=COLORS[0], label="model")
            else:
                ax.step(time[shown], values[shown], where="post", color=GREY)
            ax.ticklabel_format(axis="y", useOffset=False)
            finish(
                ax,
                f"Time ({time_unit})" * (k == len(names) - 1),
                f"{name}\n(as logged)",
                Path(data.name).name * (k == 0),
                legend=k == 0,
            )
        return figure


def _moves(record: Record, inputs: Sequence[str]) -> dict[str, Moves]:
    known = {name: record.known(name) for name in inputs if name in record.signals}
    return {
        name: Moves.of(*pair)
        for name, pair in known.items()
        if np.ptp(pair[1]) > 1e-12 * np.abs(pair[1]).max()
    }


def moved_inputs(record: Record, inputs: Sequence[str]) -> list[str]:
    return list(_moves(record, inputs))


def _check_excitation(
    records: Sequence[Record], moves: Sequence[dict[str, Moves]], inputs: Sequence[str]
) -> None:
    for name in inputs:
        if not any(name in record.signals for record in records):
            records[0].known(name)
        if not any(name in moved for moved in moves):
            raise RobustError(f"{name!r} never moves, so there is no excitation. {ADVICE}")
    for record, moved in zip(records, moves, strict=True):
        if not moved:
            raise RobustError(
                f"{record.name}: no input moves, so there is no excitation. Choose one. {ADVICE}"
            )
    columns = np.array(
        [
            np.concatenate(
                [
                    m[name].through(r.interval)(r.time[:: 1 + len(r.time) // 5000])
                    if name in m
                    else 0 * r.time[:: 1 + len(r.time) // 5000]
                    for r, m in zip(records, moves, strict=True)
                ]
            )
            for name in inputs
        ]
    )
    if len(late := np.flatnonzero(~columns.any(axis=1))):
        raise RobustError(f"{inputs[late[0]]!r} moves only as the record ends. {ADVICE}")
    _, gains, directions = np.linalg.svd(
        (columns / np.linalg.norm(columns, axis=1, keepdims=True)).T, full_matrices=False
    )
    if gains[-1] < 1e-3:
        together = " and ".join(
            repr(name) for name, part in zip(inputs, directions[-1], strict=True) if abs(part) > 0.1
        )
        raise RobustError(
            f"{together} always move together, so their effects cannot be told apart. Step them one at a time."
        )


def fit_model(
    records: Record | Sequence[Record], inputs: Sequence[str], outputs: Sequence[str], order: int = 1
) -> Fit:
    """Fit K·exp(−θs)/(τs + 1), or with `order` 2, K·exp(−θs)/(τ²s² + 2ζτs + 1), from each input to each output.

    Each record must start at steady state, and has its own offsets. Inputs are held between samples, and
    one that a record lacks is taken as constant there.
    """
    records = [records] if isinstance(records, Record) else records
    inputs, outputs = ([names] if isinstance(names, str) else list(names) for names in (inputs, outputs))
    if (
        not isinstance(records, Sequence)
        or not records
        or not all(isinstance(record, Record) for record in records)
    ):
        raise RobustError(
            "fit_model takes a Record or a list of them. robust.load_record reads one from a file."
        )
    if order not in (1, 2) or not inputs or not outputs or len({*inputs, *outputs}) < len(inputs + outputs):
        raise RobustError("Give order 1 or 2, at least one input and one output, and no signal twice.")
    moves = [_moves(record, inputs) for record in records]
    _check_excitation(records, moves, inputs)

    rows, quality, notes = [], {}, []
    fitted: list[dict[str, np.ndarray]] = [{} for _ in records]
    for name in outputs:
        tests = [Test(*record.known(name), moved) for record, moved in zip(records, moves, strict=True)]
        if sum(len(test.time) for test in tests) < MIN_SAMPLES + (2 + order) * len(inputs):
            raise RobustError(
                f"{name!r} has too few values for this model. Log it more often, or for longer."
            )
        elements, curves = fit_output(tests, inputs, order, min(record.interval for record in records))
        rows.append([elements.get(u, ()) for u in inputs])
        error, spread = (
            sum(np.sum((test.output - part) ** 2) for test, part in zip(tests, parts, strict=True))
            for parts in (curves, [test.output.mean() for test in tests])
        )
        quality[name] = float(1 - np.sqrt(error / spread)) if elements else 0.0
        for curve, per_record in zip(curves, fitted, strict=True):
            per_record[name] = curve
        if quality[name] < 0.6:
            notes.append(
                f"{name}: the model explains little of the data (fit {quality[name]:.0%}). Use larger moves."
            )
        for u, element in elements.items():
            watched = max(
                test.time[-1] - test.moves[u].times[np.abs(test.moves[u].levels) > 0][0]
                for test in tests
                if u in test.moves
            )
            if element[0].delay + 2 * element[0].den[-2] > watched:
                notes.append(
                    f"{name} had not settled after {u} moved, so that gain is extrapolated. Run a longer test."
                )
    if not any(map(any, rows)):
        raise RobustError(
            f"No output responds to {', '.join(inputs)} above the noise, so there is too little excitation. {ADVICE}"
        )
    return Fit(TransferMatrix(rows, inputs, outputs), quality, records, fitted, notes)
