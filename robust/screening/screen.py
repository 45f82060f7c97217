"""`screen`: tune every candidate set of measurements, and rank them."""

from __future__ import annotations

import copy
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from robust._support.errors import RobustError, check_count, check_kind
from robust.models.verdict import Rigor
from robust.screening.journal import Journal
from robust.screening.ranking import Ranking, trial_of
from robust.screening.result import Screening
from robust.screening.subsets import ALONE, Subsets, Trial
from robust.screening.workers import runner
from robust.study.candidate import Candidate
from robust.study.cautions import TRY_CASCADE, may_serve_in_cascade
from robust.study.evaluate import check_use
from robust.study.settings import Names
from robust.study.study import Study, check_study
from robust.study.tune import tune_set
from robust.tuning.watch import Stopped, deadline_after, watching

# Up to so many sensors, each is tuned alone beside a shortlist. Parameter ranges make a tuning some ten times slower.
CHEAP_SINGLES, CHEAP_SINGLES_WITH_RANGES = 100, 12

# Of the best. Up to twice as many sets are all certified, which is quicker than tuning those again.
CERTIFIED = 10

TRY_TUNED = (
    "The whole static F is unstable for every set. Try a part of it, with tuned = true in [feedforward]."
)
SINGLES_LEFT_OUT = (
    "The shortlist looks at steady state only. To try each sensor alone, use --all-subsets --max-size 1."
)


FEEDBACK_ALONE_COUNTS = (
    "The integrated error does not count what feed-forward gains, so this is no ranking of sensors. For one, give "
    'performance.objective = "iae".'
)


def _singles_are_cheap(study: Study) -> bool:
    return len(study.measurements) <= (CHEAP_SINGLES_WITH_RANGES if study.parameters else CHEAP_SINGLES)


def _listed(study: Study, allowed: Subsets) -> list[Names]:
    """Return the study's own sets. A shortlist sees no dynamics, so it may miss the sensor that is best alone."""
    singles = [(name,) for name in study.measurements if study.shortlisted and _singles_are_cheap(study)]
    first_spelling: dict[frozenset[str], Names] = {}
    for given in [*study.candidates, *singles]:
        names = tuple(name for name in given if name not in study.inner_sensors)
        if names and names in allowed:
            first_spelling.setdefault(frozenset(names), names)
    return list(first_spelling.values())


def _with_uses(study: Study, uses: Sequence[str] | str | None) -> Study:
    if uses is None:
        return study
    if not (isinstance(uses, Sequence) and uses):
        raise RobustError(f'uses must name "feedforward", "cascade" or both, not {uses!r}.')
    checked = [check_use(study, use) for use in ([uses] if isinstance(uses, str) else uses)]
    return replace(study, uses=tuple(dict.fromkeys(checked)))


def _advice(study: Study, ranked: Ranking, own_sets: bool) -> tuple[str, ...]:
    advice = []
    if "unstable" in ranked.statuses and "ok" not in ranked.statuses and not study.tuned_feedforward:
        advice.append(TRY_TUNED)
    # An IMC's user is told so only beside the set, since a cascade is another kind of controller.
    shown = [] if study.controller.type == "imc" else ranked.ranked()[:CERTIFIED]
    if delicate := [c.label for c in shown if may_serve_in_cascade(c.sensors)]:
        advice.append(f"{'; '.join(delicate)}: {TRY_CASCADE}")
    if ranked.statuses and study.objective == "integral_error" and "feedforward" in study.uses:
        advice.append(FEEDBACK_ALONE_COUNTS)
    if own_sets and study.shortlisted and not _singles_are_cheap(study):
        advice.append(SINGLES_LEFT_OUT)
    return tuple(advice)


def screen(
    study: Study,
    *,
    all_subsets: bool = False,
    greedy: bool = False,
    uses: Sequence[str] | str | None = None,
    max_size: int | None = None,
    require: Sequence[str] = (),
    exclude: Sequence[str] = (),
    top: int | None = None,
    certify_all: bool = False,
    all_figures: bool = False,
    jobs: int = 1,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int | None], None] | None = None,
    time_limit: float | None = None,
) -> Screening:
    """Return the study's sets of secondary sensors, each with its own tuned controller, ranked by the objective.

    Parameters
    ----------
    study : Study
        From `load_study`.
    all_subsets : bool
        Try every set of the study's measurements, in place of its own candidates.
    greedy : bool
        Or search them by adding one sensor at a time, with swaps.
    uses : str or list of str, optional
        "feedforward", "cascade" or both, in place of the study's ``screening.uses``. All go into one ranking.
    max_size : int, optional
        The most sensors in a set.
    require, exclude : list of str
        Sensors that every set has, and that none has.
    top : int, optional
        Keep only this many of the best. Every set is still tuned.
    certify_all : bool
        Prove every set's figures at all frequencies, and not only those of the best ten and of feedback only.
    all_figures : bool
        Find every set's figures as it is tuned, and not when they are first read. That is quicker if all will be.
    jobs : int
        Local worker processes; −1 for one a core.
    scheduler : dask.distributed.Client or str, optional
        In their place, a Dask cluster or its address.
    out : str or path, optional
        A folder in which finished candidates are saved, and from which a rerun continues. The report is written by
        the command ``robust screen --out``.
    progress : function, optional
        Called with the number done and the total, which is None in a greedy search.
    time_limit : float, optional
        Seconds after which no further set is begun, and those under way end with their best setting so far. The
        result then has `finished` False. With `out`, a rerun goes on with the sets that are missing or unfinished.
        Ctrl-C does the same, but drops the sets under way.

    Returns
    -------
    Screening
        A sequence of candidates, best first, with a `verdict`. Feedback only is always among them. A set that cannot
        be used is there too, with its `status` and `reason`.

    Raises
    ------
    RobustError
        If a name is unknown, or there are over 100,000 sets.

    References
    ----------
    Zhang and Agustriyanto (2003), "Multivariable inferential feed-forward control", Industrial & Engineering
    Chemistry Research, doi:10.1021/ie020714d.

    Examples
    --------
    >>> import robust
    >>> ranking = robust.screen(robust.load_study("examples/methanol_water.toml"))
    >>> [(candidate.label, round(candidate.mu_rp, 2)) for candidate in ranking[:2]]
    [('feedback only', 0.3), ('T4', 0.33)]
    """
    study = _with_uses(check_study(study), uses)
    deadline, finished = deadline_after(time_limit), True
    top = None if top is None else check_count("top", top)
    check_kind("out", out, str | os.PathLike | None, "a folder's path")
    check_kind("progress", progress, Callable | None, "a function")
    if jobs != -1:
        check_count("jobs (or -1 for one a core)", jobs)
    if jobs != 1 and scheduler is not None:
        raise RobustError("Give either jobs or a scheduler: a cluster has its own workers.")
    allowed = Subsets.of(study, max_size, require, exclude)
    listed = _listed(study, allowed)
    if all_subsets and not greedy:
        allowed.check_enumerable()
    total = None if greedy else 1 + len(study.uses) * (allowed.count if all_subsets else len(listed))

    first_rigor = Rigor.RANKED if out is None else Rigor.SAMPLED  # a saved result is whole
    if certify_all or (total is not None and total <= 2 * CERTIFIED):
        first_rigor = Rigor.CERTIFIED
    ranked, reused, recomputed = Ranking(study, top), 0, 0
    journal = None if out is None else Journal(Path(out), study)

    def accept(candidate: Candidate, new: bool = True) -> None:
        nonlocal recomputed, finished
        trial = trial_of(candidate)
        is_first, finished = trial not in ranked.scores, finished and candidate.finished
        if not (is_first or candidate.finished):  # its earlier result is the better one
            return
        if journal and new:
            journal.add(candidate)
            recomputed += is_first and trial in journal.outdated
        ranked.add(candidate)
        if progress and is_first:
            progress(len(ranked.scores), total)

    def in_time(trials: Iterable[Trial]) -> Iterator[Trial]:
        nonlocal finished
        for trial in trials:
            if time.time() >= deadline:
                finished = False
                return
            yield trial

    def resume(wanted: Callable[[Names], bool]) -> None:
        nonlocal reused
        for candidate in journal.saved() if journal else ():
            trial = trial_of(candidate)
            if trial not in ranked.scores and (
                trial == ALONE or (trial.use in study.uses and wanted(trial.names))
            ):
                reused += 1
                accept(candidate, new=False)
            elif trial in ranked.unproved and not candidate.awaits_proof:
                accept(candidate, new=False)

    def in_order(names: Names) -> bool:
        return names in allowed and list(names) == sorted(names, key=study.measurements.index)

    resume(lambda _: False)  # feedback only, by which the others are judged
    if ALONE not in ranked.scores:
        # Here and unguarded: it shows what is wrong with the study itself, and compiles for the workers.
        accept(tune_set(study, *ALONE, Rigor.CERTIFIED, deadline))
    if not greedy:  # that search asks for each set as it goes
        resume(in_order if all_subsets else set(listed).__contains__)

    with runner(study, jobs, scheduler, deadline, all_figures) as run, watching(None, False) as watch:

        def compute(trials: Iterable[Trial], rigor: Rigor) -> None:
            nonlocal finished
            is_shown = rigor == Rigor.CERTIFIED and not certify_all
            with closing(run(in_time(trials), rigor)) as candidates:
                for candidate in watch.until_interrupted(candidates):
                    # A copy is without its loop, which only the few that a report shows may keep.
                    accept(candidate if is_shown else copy.copy(candidate))
            finished = finished and not watch.stopped

        def evaluate(sets: Iterable[Names]) -> None:
            trials = (Trial(names, use) for names in sets for use in study.uses)
            compute((trial for trial in trials if trial not in ranked.scores), first_rigor)

        def best_of(sets: list[Names]) -> Names:
            resume(set(sets).__contains__)
            evaluate(sets)
            if not finished:
                raise Stopped
            return min((Trial(names, use) for names in sets for use in study.uses), key=ranked.key).names

        if greedy:
            with suppress(Stopped):
                allowed.greedy(best_of)
        else:
            evaluate(allowed if all_subsets else listed)

        # A proof may raise a score, and so let another set in among the best.
        redone: set[Trial] = set()
        for _ in range(len(ranked.scores)):
            pending = [x for x in ranked.unsettled(None if certify_all else CERTIFIED) if x not in redone]
            if not (pending and finished):
                break
            redone.update(pending)
            compute(pending, Rigor.CERTIFIED)

    advice = _advice(study, ranked, own_sets=not (all_subsets or greedy))
    return Screening(
        study,
        ranked.ranked(),
        ranked.best_by_size,
        len(ranked.scores),
        reused,
        finished and not greedy,
        recomputed,
        advice,
        finished,
    )
