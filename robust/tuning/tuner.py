"""Lower the largest soft goal, such as peak μ(N) (Zhang, eq 28), subject to stability and the hard goals.

A descent follows from each of several starts. The best result is confirmed on the user's own models, over all
frequencies and ranges, and whatever higher peak is found there goes back into the grid or the set of plants.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust.controllers.blocks import Parameters
from robust.controllers.tunable import Rejected
from robust.models.verdict import Rigor
from robust.tuning.closed_design import ClosedDesign
from robust.tuning.confirm import AGREEMENT, Overturned, add_worst_cases, corrected, polished
from robust.tuning.on_grid import AIM, GridProblem
from robust.tuning.point import MET, Point, Visited
from robust.tuning.problem import ROBUST_STABILITY, Problem
from robust.tuning.space import AtBound, Space
from robust.tuning.sqp import FINE, descend, restored
from robust.tuning.starts import far_starts, hops, starts
from robust.tuning.watch import Stopped, Watch, deadline_after

_log = logging.getLogger(__name__)

ROUGH = 1e-3  # the tolerance while comparing starts, where a closer one is dear or needless
OTHER_BASIN = 0.2  # the distance between two results that are not the same
CLEARLY_BETTER = 0.999
FRUITLESS_DESCENTS = 6  # in a row, after which no further start is tried
# With so many parameters each descent is dear, and so many that end this close together suffice.
MANY_PARAMETERS, AGREEING_DESCENTS, AGREED = 16, 3, 3e-3
MAX_CONFIRMATIONS = 10
MAX_RESTARTS = 10
WORTH_A_TERM = 0.01  # of the score: no model is good enough to show less
MAX_PLAINER = 200
MAX_ALIAS_ROUNDS = 4
MAX_HOPS, HOPPING = 3, 2e-4  # rounds, and their tolerance
HOP_GAIN = 0.998  # of the best peak, under which a hop's end is followed up
MISSED = 2e-3  # a proved score this far above the sampled one is more than the proof's slack
LAST_STEPS = 1.0  # seconds at an early end, for bringing the best setting within the limits
# The grid may then be coarse, so settings with ever more room under the limits are tried.
EARLY_LOADS = (MET, 0.998, 0.99, 0.95, 0.85)
EARLY_SHARES = (0.5, 0.25, 0.0)  # and then those from so far into the search

UNFINISHED = "The tuning was stopped before it had finished, so a better setting may exist."
NO_START = (
    "The tuner found no stable setting to start from, though one may exist. "
    "Try another type of controller, or give bounds around a setting that you know."
)


class Tuned(NamedTuple):
    design: ClosedDesign
    at_bounds: list[AtBound]
    notes: list[str]
    finished: bool = True


class _Found(NamedTuple):
    design: ClosedDesign
    x: np.ndarray


class _NotStable(Exception):
    """The rigorous test has rejected a result that the cheap one passed."""


def _exhausted(results: list[Point]) -> bool:
    """Return whether the last descents have gained nothing on the earlier ones. Their starts only get worse."""
    earlier, last = results[:-FRUITLESS_DESCENTS], results[-FRUITLESS_DESCENTS:]
    if not earlier:
        return False
    excess, score = min(point.merit for point in earlier)
    if excess > MET:
        return all(point.load >= CLEARLY_BETTER * excess for point in last)
    return all(point.merit >= (MET, CLEARLY_BETTER * score) for point in last)


def _agree(results: list[Point]) -> bool:
    peaks = [point.peak for point in results if point.load <= MET]
    return len(peaks) == len(results) >= AGREEING_DESCENTS and max(peaks) < min(peaks) * (1 + AGREED)


def _shortfall(design: ClosedDesign) -> str:
    sentences = []
    for outcome in design.unmet:
        goal, value, place = outcome.goal, outcome.value, outcome.goal.place(outcome.plant)
        if not goal.demand:
            sentences.append(
                f"No setting found is robustly stable; the best has {goal.name} = {value:.4g}{place}."
            )
        elif outcome.load * AIM < 1:
            sentences.append(
                f"No setting found meets {goal.demand}; the nearest has {goal.name} = {value:.8g}{place}. "
                f"The tuner needs {1 - AIM:.2%} of room under a limit, so raise this one a little."
            )
        else:
            sentences.append(f"No setting found meets {goal.demand}; the nearest has {outcome.stated}.")
    return " ".join(sentences)


class _Search:
    def __init__(self, problem: Problem, given: Sequence[Parameters], guesses: Sequence[Parameters]) -> None:
        self.problem, self.space = problem, Space(problem.narrowed or problem.controller.ranges())
        self.grid = GridProblem(problem, self.space)
        self.given, self.guesses = ([self.space.encode(x) for x in settings] for settings in (given, guesses))
        self.found: list[_Found] = []  # all that were confirmed to be stable
        self.is_unanimous = False  # whether the first descents of a large problem all ended alike
        self.last: np.ndarray | None = None  # the latest setting at which the set of plants was looked into

    @property
    def best(self) -> _Found:
        return min(self.found, key=lambda one: one.design.merit)

    @property
    def _looks_far(self) -> bool:
        return bool(self.grid.tests and not (self.problem.narrowed or self.is_unanimous))

    def _descents(self) -> list[Point]:
        """Return the ends of a descent from each start, the best first."""
        grid, results = self.grid, list[Point]()
        has_limits = any(goal.limit and goal.measure != ROBUST_STABILITY for goal in self.problem.goals)
        is_large = len(self.space.start) >= MANY_PARAMETERS
        tol = ROUGH if (grid.has_real or is_large or not grid.tests) and not has_limits else FINE
        given = [self.space.start, *self.given] if self.problem.controller.good_start else self.given
        given = self.given if self.problem.narrowed else given
        for start in starts(grid, given, self.guesses):
            if not results:
                self.last = start.x
                grid.record(start)
                add_worst_cases(grid, start.x)
                # Or a poor start would hide the ranges from all descents.
                grid.set_level(min(grid.level, 1.0))
                start = grid.point(start.x)
            if results and not grid.is_stable(start.x):
                continue
            results.append(descend(grid, start, results, tol=tol))
            self.is_unanimous = is_large and _agree(results)
            if len(results) > len(given) and (self.is_unanimous or _exhausted(results)):
                break
        # Where every setting is stable, the first scan has spanned all the plant's time scales.
        for start in far_starts(grid) if results and self._looks_far else ():
            results.append(descend(grid, start, results, tol=ROUGH))
        return sorted(results, key=lambda point: point.merit)

    def _confirm(self, point: Point) -> None:
        """Judge the point over all frequencies and ranges, and tune on while that shows what the grid did not."""
        if add_worst_cases(
            self.grid, point.x, thorough=True
        ):  # far cheaper than a bound that would find them
            point = self._polished(point)
        for round_ in range(MAX_CONFIRMATIONS):
            self.problem.watch.show("confirming", point.peak)
            if not (self.found and np.array_equal(self.found[-1].x, point.x)):
                design = self.grid.design(point.x)
                if (why := design.loops.rejection(design.rigor)) is not None:
                    raise _NotStable(why)
                self.found.append(_Found(design, point.x))
            if not corrected(self.grid, self.found[-1].design, point, insist=round_ > 0):
                return
            point = self._polished(point)

    def _polished(self, point: Point) -> Point:
        self.last = point.x
        return polished(self.grid, point)

    def _hopped(self, best: Point) -> Point:
        """Return the best optimum that is reached from this one, by hops to other basins."""
        grid = self.grid
        for _ in range(MAX_HOPS if self._looks_far and best.load <= MET else 0):
            ends = [best]
            for start in hops(grid, best.x):
                ends.append(descend(grid, start, ends, tol=HOPPING))
            rival = min(ends, key=lambda point: point.merit)
            if rival.peak > HOP_GAIN * best.peak or (rival := self._polished(rival)).merit >= best.merit:
                break
            best = rival
        return best

    def _is_promising(self, point: Point | Visited, margin: float = CLEARLY_BETTER) -> bool:
        excess, score = self.best.design.merit
        if point.load > MET:
            return point.load < margin * excess
        return excess > 0 or point.peak < margin * score

    def _once(self) -> None:
        if not (results := self._descents()):
            return
        grid, (leader, *others) = self.grid, results
        self._confirm(self._hopped(self._polished(leader)))
        # The grid may have flattered the leader; then the next that it rated better than the truth gets its turn.
        tried = [leader]
        for point in others:
            if min(point.distance(other.x) for other in tried) <= OTHER_BASIN or not self._is_promising(
                point
            ):
                continue
            tried.append(point)
            if not grid.is_stable(point.x):
                continue
            self._confirm_if_better(point)

    def _confirm_if_better(self, rival: Point) -> None:
        """Tune on from a point of an earlier grid, and confirm the result unless it is the best setting again."""
        grid = self.grid
        best = [grid.point(self.best.x)] if grid.tests and not self.best.design.unmet else []

        def is_better(point: Point) -> bool:
            # A bound over ranges lies above the grid's value, so that the same optimum would seem to beat it.
            is_same = any(
                x.distance(point.x) < OTHER_BASIN and CLEARLY_BETTER * x.peak < point.peak for x in best
            )
            return self._is_promising(point) and not is_same

        # Without plants to gain, it needs only the finer grid to show what it is worth.
        rival = (
            descend(grid, rival, best, tol=ROUGH) if grid.tests else grid.point(rival.x, expected=rival.peak)
        )
        if is_better(rival) and is_better(rival := self._polished(rival)):
            self._confirm(rival)

    def _consider(self, point: Point | Visited) -> bool:
        """Keep a setting as it is if it is stable, and return whether it meets the hard goals too."""
        design = self.grid.design(point.x)
        if design.is_stable:
            self.found.append(_Found(design, point.x))
        return design.is_stable and not design.unmet

    def run(self) -> None:
        for _ in range(MAX_RESTARTS):
            try:
                self._once()
                break
            except Overturned:
                _log.debug("Starting again, with %d members in the set", len(self.grid.members))
        # A given start is the optimum of a simpler problem. The result must not be worse, even by a tolerance.
        for point in map(self.grid.point, self.given):
            if not self.found or self._is_promising(point, 1 + AGREEMENT):
                self._consider(point)
        if not self.found and self.last is not None:  # stable, but not with a case that then joined the set
            self._consider(self.grid.point(self.last))

    def _early_options(self) -> Iterator[Point | Visited]:
        """Yield what to try at an early end: the best setting so far, and then ever more cautious ones."""
        grid, latest = self.grid, self.grid.latest
        if latest and (best := min(latest, key=lambda x: x.peak)).load > 0 and grid.is_stable(best.x):
            # A descent mostly comes from just beyond the limits, and on a coarse grid.
            grid.problem = replace(self.problem, watch=Watch(deadline_after(LAST_STEPS)))
            with suppress(Stopped):
                yield restored(grid, grid.point(best.x))
        for load in EARLY_LOADS:
            if within := [x for x in latest if x.load <= load]:
                yield min(within, key=lambda x: x.peak)
        met = [x for x in grid.visited if x.load <= MET]
        yield from (met[int(share * len(met))] for share in EARLY_SHARES if met)
        yield from map(grid.point, self.given)

    def end_early(self) -> None:
        """Confirm the best setting so far that meets the hard goals."""
        self.problem.watch.show("stopping, and confirming the best setting so far")
        tried: set[bytes] = set()
        for point in self._early_options():
            is_new = point.x.tobytes() not in tried and point.load <= MET
            tried.add(point.x.tobytes())
            if is_new and (not self.found or self._is_promising(point)) and self._consider(point):
                break


def _search(problem: Problem, given: Sequence[Parameters], guesses: Sequence[Parameters]) -> Tuned:
    search, watch, finished = _Search(problem, given, guesses), problem.watch, True
    try:
        search.run()
    except _NotStable as error:
        if problem.careful:
            raise error.args[0] from None
        _log.debug("The cheap test of stability was wrong, so trials now get the rigorous one")
        try:
            return _search(replace(problem, careful=True), given, guesses)
        except Rejected as why:
            raise Rejected(
                why.status, f"{why.reason} At the best setting met: {error.args[0].reason}"
            ) from None
    except (Stopped, KeyboardInterrupt) as stop:
        if isinstance(stop, KeyboardInterrupt) and (watch.interrupted or not watch.takes_interrupts):
            raise
        watch.stopped, finished = True, False
        search.end_early()
    if not finished and (not search.found or search.best.design.unmet):
        raise Rejected(
            "undecided", "The tuning was stopped before it had found a stable setting within the limits."
        )
    if not search.found:
        raise Rejected("infeasible", NO_START)
    design, x = search.best
    if design.unmet:
        raise Rejected("infeasible", _shortfall(design))
    at_bounds = search.space.at_bounds(x)
    if problem.narrowed:  # whose own bounds are none of the user's
        whole = Space(problem.controller.ranges())
        with np.errstate(divide="ignore"):
            at_bounds = [end for end in whole.at_bounds(whole.encode(design.parameters)) if end in at_bounds]
    notes = [
        f"{problem.controller.label(name, k)} ended at its {side} bound, {design.parameters[name][k]:.4g}."
        for name, k, side in at_bounds
    ]
    return Tuned(design, at_bounds, notes, finished)


def _with_own_aliases(found: Tuned) -> Tuned:
    """Return the optimum near this one, on a grid that has the aliases through its faster loops."""
    problem = found.design.problem
    for _ in range(MAX_ALIAS_ROUNDS if problem.controller.sampling.has_faster_loops else 0):
        parameters, score = found.design.parameters, found.design.score
        if problem.watch.stopped:
            break
        with suppress(Rejected):
            nearby = replace(problem, aliased_as=parameters, narrowed=problem.controller.ranges())
            found = min(found, _search(nearby, [parameters], ()), key=lambda tuned: tuned.design.score)
        if found.design.score > HOP_GAIN * score:
            break
    return found


def _plainest(problem: Problem, given: Sequence[Parameters], guesses: Sequence[Parameters]) -> Tuned:
    """Return the best setting, less each term or extreme that gains too little to be worth installing."""
    found, ranges = _with_own_aliases(_search(problem, given, guesses)), problem.controller.ranges()
    problem = replace(problem, aliased_as=found.design.problem.aliased_as)
    tried, notes = set[tuple](), list[str]()
    baseline = found.design.score
    for _ in range(MAX_PLAINER):
        parameters = found.design.parameters
        option = next((x for x in problem.controller.plainer(ranges, parameters) if x.key not in tried), None)
        if option is None or problem.watch.stopped:
            break
        tried.add(option.key)
        with suppress(Rejected):
            other = _search(
                replace(problem, narrowed=ranges | option.ranges), [parameters | option.start], ()
            )
            if other.design.score <= (1 + WORTH_A_TERM) * baseline:
                baseline = other.design.score if option.drops_a_term else baseline
                found, ranges, notes = other, ranges | option.ranges, [*notes, option.note]
    return found._replace(
        notes=[*found.notes, *dict.fromkeys(filter(None, notes))], finished=not problem.watch.stopped
    )


def optimum(problem: Problem) -> Parameters | None:
    """Return the best parameters, or None if there are none."""
    try:
        return find_tuning(problem).design.parameters
    except Rejected:
        return None


def find_tuning(
    problem: Problem, given: Sequence[Parameters] = (), guesses: Sequence[Parameters] = ()
) -> Tuned:
    """Return the best setting found. Raises `Rejected` if none is stable and meets the hard goals.

    Each of `given` gets a descent. `guesses` only join the scan.
    """
    if (rule := problem.controller.by_rule()) is not None:
        return Tuned(ClosedDesign.of(problem, rule.parameters), [], [rule.note])
    simpler = problem.controller.simpler()
    special = None if simpler is None else optimum(replace(problem, controller=simpler.controller))
    if simpler is None or special is None:
        return _plainest(problem, given, guesses)
    given = [*given, special | simpler.near]
    if simpler.exact is None:
        return _plainest(problem, given, guesses)
    rival = Tuned(ClosedDesign.of(problem, special | simpler.exact), [], [simpler.note])
    with suppress(Rejected):
        if (found := _plainest(problem, given, guesses)).design.score <= rival.design.score:
            return found
    return rival._replace(notes=[], finished=False) if problem.watch.stopped else rival


def certify_tuning(found: Tuned) -> Tuned:
    """Return it with its goals proved. If a proof shows a peak that the searches missed, the tuning goes on."""
    searched, problem = found.design, found.design.problem
    proved = found._replace(design=searched.at(Rigor.CERTIFIED))
    if problem.controller.by_rule() is not None:
        return proved
    problem.watch.show("proving", searched.score)
    stands = proved.design.is_stable and not proved.design.unmet
    slack = (
        max(proved.design.worst_of(goal).slack for goal in problem.goals if goal.limit is None)
        if stands
        else 0.0
    )
    if stands and (problem.watch.stopped or not proved.design.score > searched.score * (1 + MISSED + slack)):
        return proved
    problem.watch.is_retuning = True
    try:
        again = _search(replace(problem, rigor=Rigor.CERTIFIED), [searched.parameters], [searched.parameters])
    except Rejected:
        if not stands:
            raise
        return proved
    return proved if stands and proved.design.score <= again.design.score else again
