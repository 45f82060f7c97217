"""The best subsets of each size at steady state, by name: the step before μ screening."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from robust._support.errors import RobustError, check_count, check_number
from robust.selection.branch import Progress
from robust.selection.local_model import Combination, LocalModel
from robust.study.settings import Names
from robust.study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STUDY_TIME_LIMIT = 120.0  # seconds, while a study file loads
LOG_SCALE_SPAN = 30.0  # the ratio of losses from which their axis is logarithmic


@dataclass(frozen=True, eq=False)
class Choice:
    """A local model whose rows have names. The first `known` rows are in every subset, and not counted."""

    model: LocalModel
    names: Names
    known: int = 0


@dataclass(frozen=True, eq=False)
class Shortlist:
    choice: Choice
    criterion: str
    by_size: dict[int, list[Combination]]
    notes: list[str]

    @property
    def loss_name(self) -> str:
        return {"worst": "worst-case loss", "average": "average loss"}.get(
            self.criterion, "loss estimate 1/(2σ²)"
        )

    def names_of(self, found: Combination) -> Names:
        return tuple(self.choice.names[k] for k in found.indices if k >= self.choice.known)

    def to_dict(self) -> dict[str, Any]:
        subsets = [
            {
                "measurements": list(self.names_of(found)),
                "loss": found.loss,
                "proven": found.proven,
                "H": found.H.tolist(),
                "H_columns": [self.choice.names[k] for k in found.indices],
            }
            for ranked in self.by_size.values()
            for found in ranked
        ]
        return {"format": 1, "criterion": self.criterion, "subsets": subsets}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from robust._support.plotting import COLORS, axes_or_new, finish

        ax, best = axes_or_new(ax), [ranked[0].loss for ranked in self.by_size.values()]
        others = [(size, found.loss) for size, ranked in self.by_size.items() for found in ranked[1:]]
        if others:
            ax.plot(*zip(*others, strict=True), ".", color="#999999", label="runners-up")
        ax.plot(list(self.by_size), best, "o-", color=COLORS[0], label="best subset")
        if min(best) > 0 and max(best) > LOG_SCALE_SPAN * min(best):
            ax.set_yscale("log")
        else:
            ax.set_ylim(bottom=0)
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        return finish(
            ax, "Number of sensors", f"{self.loss_name[0].upper()}{self.loss_name[1:]} (cost units)"
        )


def choice_of(study: Study) -> Choice:
    """Return the study's problem of selecting sensors.

    Feed-forward holds a combination of the sensors and the inputs, which are known up to their own error.
    """
    settings, inputs = study.selection, study.inputs
    if settings is None or study.disturbance_weight is None:
        raise RobustError(
            "Selection needs disturbances, and a [selection] table with the sensors' noise, as in noise = 0.5."
        )
    (G1, Gd1), (Gy, Gyd) = (
        [study.steady_gains(rows, cols) for cols in (inputs, study.disturbances)]
        for rows in (study.outputs, study.measurements)
    )
    sizes = np.abs(study.disturbance_weight(0)[:, 0])
    if not all(np.isfinite(x).all() for x in (G1, Gd1, Gy, Gyd, sizes)):
        raise RobustError(
            "Selection needs steady-state gains, but the model or a disturbance weight integrates."
        )
    scales = np.array(settings.output_scales)[:, None]
    Gy, Gyd = np.vstack([np.eye(len(inputs)), Gy]), np.pad(Gyd, ((len(inputs), 0), (0, 0)))
    model = LocalModel.for_outputs(
        G1 / scales, Gd1 / scales, Gy, Gyd, sizes, settings.input_noise + settings.noise
    )
    return Choice(model, inputs + study.measurements, len(inputs))


def shortlist(
    choice: Choice,
    max_size: int | None,
    top: int,
    criterion: str,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Shortlist:
    """Return the best subsets of each size, from the least that can work. The time limit is shared among the sizes."""
    model, known = choice.model, choice.known
    least = max(len(model.Juu) - known, 1)
    most = (
        len(model.Juu) + len(model.Wd)
        if max_size is None
        else check_count("The largest size", max_size, least)
    )
    sizes: Sequence[int] = range(least, min(most, len(model.Gy) - known) + 1)
    deadline = (
        None if time_limit is None else time.monotonic() + check_number("The time limit", time_limit, 0)
    )
    model.optimal()
    by_size: dict[int, list[Combination]] = {}
    for k, size in enumerate(sizes):
        share = None if deadline is None else max(deadline - time.monotonic(), 0) / (len(sizes) - k)
        report = None if progress is None else lambda done, k=k: progress((k + done) / len(sizes))
        by_size[size] = model.best_subsets(
            size + known, criterion, top, require=range(known), time_limit=share, progress=report
        )
    notes = []
    if not all(ranked[0].proven for ranked in by_size.values()):
        notes.append("The time limit ended a search: better subsets may exist.")
    return Shortlist(choice, criterion, by_size, notes)


def shortlisted(study: Study) -> tuple[Names, ...]:
    choice, settings = choice_of(study), study.selection
    assert settings is not None
    found = shortlist(choice, settings.max_size, settings.top, settings.criterion, STUDY_TIME_LIMIT)
    if found.notes:
        raise RobustError(
            "The search takes too long. Lower selection.max_size, or run `robust select` and list the sets."
        )
    return tuple(found.names_of(subset) for ranked in found.by_size.values() for subset in ranked)
