"""What a screen returns."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, overload

from robust._support.display import Table, notebook_html
from robust._support.errors import RobustError
from robust.study.candidate import Candidate
from robust.study.settings import OBJECTIVES
from robust.study.study import Study
from robust.study.tables import feedforward_measures, ranking, remarks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STOPPED = "A time limit or Ctrl-C ended the screen: sets may be missing, unfinished or not certified."
MAX_BARS = 25
MOST_TRIED = 10  # of the best, among which one that passes is sought
AXIS_LABELS = {
    "mu": "Peak μ for robust performance (dimensionless; lower is better)",
    "worst_case_gain": "Worst-case gain (dimensionless; lower is better)",
    "integral_error": "Integrated error after a unit load step (model units × {}; lower is better)",
    "iae": "IAE after the study's steps (error × {}; lower is better)",
    "ise": "ISE after the study's steps (error² × {}; lower is better)",
}


def _record_of(candidate: Candidate) -> dict[str, Any]:
    """Return the candidate as a dict.

    A loop that has to be built for this goes with a copy, so that memory does not grow with the ranking.
    """
    return (candidate if candidate.has_loop else copy.copy(candidate)).to_dict()


def _standing(best: Candidate) -> str:
    assert best.mu_rp is not None
    assert best.mu_rs is not None
    study = best.study
    if best.mu_rs >= 1:  # a tuning by rule
        return "not robustly stable"
    if study.demands_performance:
        return "robust performance holds" if best.mu_rp < 1 else "robustly stable, but misses the performance"
    if study.is_uncertain:
        return f"robustly stable, with Ms {best.ms:.3g}, at worst {best.worst_ms:.3g}"
    return f"stable, with Ms {best.ms:.3g}"


@dataclass(frozen=True, eq=False, repr=False)
class Screening(Sequence[Candidate]):
    """A sequence of candidates, best first, as `robust.screen` returns it. Feedback only is always among them.

    Attributes
    ----------
    verdict : str
        What to use, and what it gains.
    candidates : list of Candidate
        The same as the sequence.
    best_by_size : dict
        The best candidate with each number of measurements, whether or not `top` kept it.
    evaluated, reused : int
        How many sets were ranked, and how many of those came from saved results.
    recomputed : int
        How many saved results were of other methods, and were computed again.
    notices : list of str
        A sentence on those, if there are any.
    exhaustive : bool
        False after a greedy search or an unfinished one, which may have missed the best set.
    finished : bool
        False if the time limit or Ctrl-C ended it.
    advice : tuple of str
        What to try next.
    study : Study
        What was screened.

    Methods
    -------
    plot
    to_dict
    """

    study: Study
    candidates: list[Candidate]
    best_by_size: dict[int, Candidate]
    evaluated: int
    reused: int
    exhaustive: bool
    recomputed: int = 0
    advice: tuple[str, ...] = ()
    finished: bool = True

    @property
    def notices(self) -> list[str]:
        if not self.recomputed:
            return []
        return [
            f"{self.recomputed} saved results came from another release, whose methods may have given other "
            "answers. They were computed again, and the old lines stay in the file."
        ]

    def __len__(self) -> int:
        return len(self.candidates)

    @overload
    def __getitem__(self, index: int) -> Candidate: ...
    @overload
    def __getitem__(self, index: slice) -> list[Candidate]: ...
    def __getitem__(self, index: int | slice) -> Candidate | list[Candidate]:
        if isinstance(index, str):
            raise RobustError(
                f"A screening is indexed by rank. To find {index!r}, look at each candidate's `measurements`."
            )
        return self.candidates[index]

    @property
    def _instead(self) -> Candidate | None:
        """The best that passes, if something speaks against the first."""
        return next((c for c in self[:MOST_TRIED] if c.passes), None) if self[0].objections else None

    @property
    def verdict(self) -> str:
        """One line: what to use, and what it gains."""
        best, alone = self[0], next(c for c in self if not c.measurements)
        stopped = [] if self.finished else [STOPPED]
        if best.mu_rp is None and not self.finished:
            return self.study.cautioned(
                "A time limit or Ctrl-C ended the screen before any set had a tuning."
            )
        if best.mu_rp is None:
            limits = " within the constraints" if self.study.constraints.given else ""
            return self.study.cautioned(f"No candidate gives a robustly stable loop{limits}.", *self.advice)
        text = f"Best: {best.label}, {OBJECTIVES[self.study.objective]} {best.score:.4g} ({_standing(best)})"
        rival: Candidate | None = alone
        if best is alone:
            rival = next((c for c in self if c.measurements and c.score is not None), None)
        if rival is not None and rival.score is not None:
            kind = "feed-forward" if self.study.uses == ("feedforward",) else "set"
            who = f"the best {kind}, {rival.label}," if best is alone else rival.label
            text += f"; {who} gives {rival.score:.4g}"
        text += "." if self.exhaustive else ". The search was not exhaustive."
        instead = self._instead
        others = [] if instead is None else [f"The best that passes is {instead.label}."]
        return self.study.cautioned(text, *best.reservations, *others, *stopped, *self.advice)

    def to_dict(self) -> dict[str, Any]:
        """Return what the command ``robust screen --json`` prints, as plain values.

        Returns
        -------
        dict
        """
        return {
            "format": 1,
            "study": self.study.name,
            "verdict": self.verdict,
            "objective": self.study.objective,
            "exhaustive": self.exhaustive,
            "finished": self.finished,
            "evaluated": self.evaluated,
            "candidates": [_record_of(candidate) for candidate in self],
            "best_by_size": [_record_of(candidate) for candidate in self.best_by_size.values()],
        }

    def shown(self, limit: int) -> list[tuple[int, Candidate]]:
        """Return the first `limit` candidates with their ranks, and feedback only wherever it ranks."""
        return [(k, c) for k, c in enumerate(self, 1) if k <= limit or not c.measurements]

    def tables(self, limit: int) -> list[Table]:
        rows, title = self.shown(limit), self.study.name
        partial = len(rows) < self.evaluated
        if partial:
            title += f" ({len(rows)} of {self.evaluated} sets)"
        tables = [ranking(title, rows), *feedforward_measures([c for _, c in rows])]
        if partial or self.evaluated > 1 + len(self.study.uses) * len(self.study.candidates):
            tables.append(ranking("Best set of each size", self.best_by_size.items(), "Size"))
        return tables

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the ranking, as bars of the objective.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from robust._support.plotting import Bar, ranking_axes

        rows = [Bar(c.label, c.score, c.mu_rs, c.status, not c.measurements) for _, c in self.shown(MAX_BARS)]
        title = f"{self.study.name}: tuned candidates"
        if len(rows) < self.evaluated:
            title += f", best {len(rows)} of {self.evaluated}"
        measure = AXIS_LABELS[self.study.objective].format(self.study.time_unit)
        return ranking_axes(ax, rows, title, measure, against_one=self.study.objective == "mu")

    def _repr_html_(self) -> str:
        listed = [candidate for _, candidate in self.shown(MAX_BARS)]
        return notebook_html(self.tables(MAX_BARS), *remarks(listed), *self.notices, self.verdict)

    def __repr__(self) -> str:
        lines = []
        for rank, c in enumerate(self[:MAX_BARS], 1):
            outcome = c.status if c.score is None else f"{OBJECTIVES[self.study.objective]} {c.score:.4f}"
            lines.append(f"{rank:3} {c.label}: {outcome}")
        if len(self) > MAX_BARS:
            lines.append("    ...")
        return "\n".join([*lines, *self.notices, self.verdict])
