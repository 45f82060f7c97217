"""The order of a screen's candidates: by the objective, but no set ahead of a smaller one that is as good."""

import math
from bisect import insort

import numpy as np

from robust.screening.subsets import ALONE, Trial
from robust.study.candidate import Candidate
from robust.study.settings import USES
from robust.study.shaping import feeds_nothing_forward
from robust.study.study import Study

# Shares of the objective that count as no gain.
TIE = 0.001  # over any smaller set: two tunings of one loop can end this far apart
WORTH_A_SENSOR = 0.01  # over a part of the set itself: no model is good enough to show less
DIGITS = 5  # values that agree to the solver's tolerance tie


def trial_of(candidate: Candidate) -> Trial:
    return Trial(tuple(candidate.measurements), candidate.use) if candidate.measurements else ALONE


def _parts(trial: Trial) -> list[Trial]:
    """Return the trials to beat: feedback only, each sensor alone, and the set less each sensor, in any use."""
    names = trial.names
    sets = [*((name,) for name in names), *(names[:k] + names[k + 1 :] for k in range(len(names)))]
    return [ALONE, *(Trial(part, use) for part in sets if len(part) < len(names) for use in USES)]


class Ranking:
    """Keeps only what may be reported, and each set's score, so that memory stays small under `top`."""

    def __init__(self, study: Study, top: int | None) -> None:
        self.order, self.top = study.measurements, top
        self.scores: dict[Trial, float] = {}
        self.statuses: set[str] = set()  # of the sets that have sensors
        self.unproved: set[Trial] = set()  # the sets for which no proof was tried
        self._by_size: dict[int, list[Candidate]] = {}

    def key(self, trial: Trial) -> tuple:
        """Return the key that sorts trials by score alone, with ties settled by size and order."""
        names, use = trial
        return self.scores[trial], len(names), [self.order.index(name) for name in names], USES.index(use)

    def add(self, candidate: Candidate) -> None:
        """Enter a candidate in the ranking.

        Feedback only must come first. A later result for a set replaces the earlier one.
        """
        trial = trial_of(candidate)
        score = math.inf if candidate.score is None else float(f"{candidate.score:.{DIGITS}g}")
        if feeds_nothing_forward(candidate.parameters or {}) and math.isfinite(self.scores[ALONE]):
            score = max(score, self.scores[ALONE])  # whatever it gained, the sensors did not bring it
        if trial in self.scores:
            self._by_size[len(trial.names)] = [
                x for x in self._by_size[len(trial.names)] if trial_of(x) != trial
            ]
        self.scores[trial] = score
        if candidate.awaits_proof:
            self.unproved.add(trial)
        else:
            self.unproved.discard(trial)
        if trial.names:
            self.statuses.add(candidate.status)
        kept = self._by_size.setdefault(len(trial.names), [])
        insort(kept, candidate, key=lambda other: self.key(trial_of(other)))
        del kept[self.top or len(kept) :]

    @property
    def best_by_size(self) -> dict[int, Candidate]:
        return {size: kept[0] for size, kept in sorted(self._by_size.items())}

    def _credited(self) -> dict[Trial, float]:
        """Return each set's score, raised to that of any smaller set over which it gains nothing."""
        credited: dict[Trial, float] = {}
        for size in sorted(self._by_size):
            smaller = sorted(credited, key=self.scores.__getitem__)
            scores = np.array([self.scores[trial] for trial in smaller])
            highest = np.maximum.accumulate([0.0, *(credited[trial] for trial in smaller)])
            for trial, score in self.scores.items():
                if len(trial.names) == size:
                    tied = np.searchsorted(scores, score * (1 + TIE), side="right")
                    parts = [part for part in _parts(trial) if part in credited]
                    as_good = [credited[x] for x in parts if self.scores[x] <= score * (1 + WORTH_A_SENSOR)]
                    credited[trial] = max(score, highest[tied], *as_good)
        return credited

    def unsettled(self, count: int | None) -> list[Trial]:
        """Return the trials of the best `count` that await a proof, and those dropped that now belong to the top."""
        credited = self._credited()
        best = sorted(credited, key=lambda trial: (credited[trial], len(trial.names), self.key(trial)))
        kept = {trial_of(candidate) for each in self._by_size.values() for candidate in each}
        dropped = [trial for trial in best[: self.top] if trial not in kept]
        return list(
            dict.fromkeys([*(trial for trial in [ALONE, *best[:count]] if trial in self.unproved), *dropped])
        )

    def ranked(self) -> list[Candidate]:
        """Return the best candidates in order, and feedback only wherever it ranks."""
        credited = self._credited()

        def place(candidate: Candidate) -> tuple:
            trial = trial_of(candidate)
            return credited[trial], len(trial.names), self.key(trial)

        ranked = sorted((candidate for kept in self._by_size.values() for candidate in kept), key=place)
        return [c for k, c in enumerate(ranked) if self.top is None or k < self.top or not c.measurements]
