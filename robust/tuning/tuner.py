"""Minimize peak μ(N) (Zhang, eq 28) or another objective, subject to stability, robust stability and any limits.

A coarse scan of the parameters gives several starts, and a descent follows from each. The best result is
confirmed by a search over all frequencies, and any higher peak found there joins the descent's grid.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust.controllers.family import Parameters, Rejected
from robust.models.verdict import Rigor
from robust.tuning.descent import FINE, descend
from robust.tuning.landscape import MET, Landscape, Point
from robust.tuning.problem import ClosedDesign, Problem, Reached
from robust.tuning.space import AtBound, Space

ROUGH = 1e-3  # the tolerance while comparing starts that need no check of stability
SCAN_RTOL = 1e-2
WIDER_SCANS = (2.0, 3.5)  # times the first scan's reach, while no stable setting has been found
APART = 0.4  # in spreads, between two starts
OTHER_BASIN = 0.2  # the distance between two results that are not the same
CLEARLY_BETTER = 0.999
AGREEMENT = 2e-4  # between the peak over the grid and the peak over all frequencies
MIXED_AGREEMENT = 1e-3  # with real blocks, whose peaks are narrow and move with every step
# The same, as a ratio, for a limit that is clearly exceeded, or that holds the tuning back.
LIMIT_AGREEMENT = 1.01
WIDENED_AIM = 0.996  # of the limit on μ RS, where the grid has only a stand-in for it
LARGEST_RELIEF = 1.5  # of that stand-in's allowance, in one round
MIXED_STARTS = 3  # with real blocks, whose bounds take some ten times as long
FRUITLESS_DESCENTS = 6  # in a row, after which no further start is tried
MAX_CONFIRMATIONS = 10
POLISH_RADIUS = 0.5
POLISH_HEIGHT = 0.95  # of the peak: maxima this high get a finer grid
POLISH_POINTS = 16
COARSE = 1.15  # the ratio of a maximum's two neighbours, from which the grid there is too wide
AROUND_PEAK = np.array([0.96, 0.98, 1, 1.02, 1.04])
# Where the limits alone decide a flat optimum, its place is only as exact as the grid around their peaks.
CLOSER_AROUND_PEAK = [1 + spacing * np.arange(-10, 11) for spacing in (1e-3, 2e-4)]
MISSED = 2e-3  # a proved objective this far above the sampled one is more than the proof's slack
FINEST = 1e-10
BEYOND_GRID = 1e2  # how far a peak at 0 or ∞ is followed


class Tuned(NamedTuple):
    setting: ClosedDesign
    at_bounds: list[AtBound]
    notes: list[str]


class _Found(NamedTuple):
    setting: ClosedDesign
    x: np.ndarray


def _best(found: Sequence[_Found]) -> _Found:
    return min(found, key=lambda one: one.setting.merit)


def _starts(land: Landscape, given: Sequence[np.ndarray], guesses: list[np.ndarray]) -> Iterator[Point]:
    """The given ones, then the best stable points of the scan that are not close to each other."""
    space, family = land.space, land.family
    chosen = [x for x in given if land.allowed(x)]
    yield from map(land.point, list(chosen))
    wanted = len(chosen) + 1 + len(space.start)
    first = np.vstack([space.scan(), *map(space.encode, family.guesses()), *guesses])
    if land.has_real:
        wanted = max(min(wanted, MIXED_STARTS), len(chosen) + 1)
        first = np.vstack(guesses) if guesses else first
    for reach in (1.0, *WIDER_SCANS):
        tried, every = first if reach == 1 else space.scan(reach), 2 if family.always_stable else 1
        for point in land.best_first(tried, every, SCAN_RTOL):
            apart = all(np.abs((point.x - x) / space.spread).max() > APART for x in chosen)
            if apart and land.allowed(point.x):
                chosen.append(point.x)
                yield point
                if len(chosen) == wanted:
                    return
        if chosen:
            return


def _polished(land: Landscape, point: Point) -> Point:
    """Tune on with a finer grid around the highest maxima, which usually saves a second search."""
    omega = land.at.omega
    for curve, peak in [
        (point.goal, point.peak),
        *((load, max(point.load, 1)) for load in point.loads),
    ]:
        is_top = (curve[1:-1] >= np.maximum(curve[:-2], curve[2:])) & (curve[1:-1] > POLISH_HEIGHT * peak)
        tops = 1 + np.flatnonzero(is_top & (omega[2:] > COARSE * omega[:-2]))
        if len(tops):
            land.include(np.geomspace(omega[tops - 1], omega[tops + 1], POLISH_POINTS + 2)[1:-1].ravel())
    point = descend(land, point, radius=POLISH_RADIUS)
    return point if land.family.always_stable else _at_end_of_slope(land, point)


def _at_end_of_slope(land: Landscape, point: Point) -> Point:
    """A term that fades out, as the integral does for a large ti, leaves a slope too gentle for SQP to follow."""
    alone = np.eye(len(point.x), dtype=bool)
    ends = np.vstack([np.where(alone, end, point.x) for end in (land.space.low, land.space.high)])
    best = min(land.points(ends), key=lambda other: other.merit)
    better = best.merit[0] <= point.merit[0] and best.peak < point.peak * (1 - FINE)
    # So far out, the peak may lie off the grid.
    if better and (setting := land.setting(best.x)).is_stable and setting.score < point.peak:
        return descend(land, best, radius=POLISH_RADIUS)
    return point


def _limited(land: Landscape, setting: ClosedDesign) -> list[Reached]:
    """The true figures, in the order of the landscape's limits."""
    return [setting.robustness, *setting.limits] if land.has_robustness else setting.limits


def _misjudged(land: Landscape, setting: ClosedDesign, point: Point) -> list[int]:
    """The limits that the grid shows as met when they are not, or that hold the tuning back for no cause."""
    wrong = []
    for k, (figure, seen) in enumerate(zip(_limited(land, setting), point.loads.max(axis=1), strict=True)):
        true = figure.value / figure.most
        seen_exceeded = seen > LIMIT_AGREEMENT and true <= LIMIT_AGREEMENT * seen
        too_strict = k == 0 and land.widened and seen * LIMIT_AGREEMENT > 1 and true * LIMIT_AGREEMENT < seen
        if too_strict or not (figure.met or seen_exceeded):
            wrong.append(k)
    return wrong


def _correct_allowances(land: Landscape, setting: ClosedDesign, x: np.ndarray, wrong: list[int]) -> None:
    """For what no frequency of the grid can show: a stand-in's error, or a peak at infinity."""
    seen, figures = land.point(x).loads.max(axis=1), _limited(land, setting)
    for k in wrong:
        true = figures[k].value / figures[k].most
        if k == 0 and land.widened:
            relief = seen[k] * WIDENED_AIM / max(true, np.finfo(float).tiny)
            land.allowances[k] *= np.clip(relief, 1 / LARGEST_RELIEF, LARGEST_RELIEF if true < seen[k] else 1)
        elif 0 < seen[k] <= MET and true < np.inf:  # a load of 0 was not looked at
            land.allowances[k] *= min(seen[k] / true / MET**2, 1)


def _confirmed(land: Landscape, point: Point) -> _Found:
    """Search all frequencies, and go on tuning while that finds a higher peak than the grid did."""
    found, steady = [], land.counts_steady_state_only
    agreement = MIXED_AGREEMENT if land.has_real or land.problem.rigor == Rigor.CERTIFIED else AGREEMENT
    for round_ in range(MAX_CONFIRMATIONS):
        setting = land.setting(point.x, land.near_peaks(point))
        setting.check_stable()
        found.append(_Found(setting, point.x))
        wrong, figures = _misjudged(land, setting, point), _limited(land, setting)
        missed = not steady and point.peak * (1 + agreement) < setting.score < np.inf
        closer = steady and round_ < len(CLOSER_AROUND_PEAK) and not land.has_real
        if not (wrong or missed or closer):
            break
        peaks = [figure.omega for k, figure in enumerate(figures) if k in wrong or closer]
        peaks += [] if steady else [setting.score_omega]
        omega = np.clip(peaks, land.at.omega[0] / BEYOND_GRID, land.at.omega[-1] * BEYOND_GRID)
        land.include(np.outer(omega, CLOSER_AROUND_PEAK[round_] if closer else AROUND_PEAK).ravel())
        if wrong:
            _correct_allowances(land, setting, point.x, wrong)
        point = descend(land, point, radius=POLISH_RADIUS, tol=FINEST if closer else FINE)
    return _best(found)


def _exhausted(results: list[Point]) -> bool:
    """Whether the last descents have gained nothing on the earlier ones. Their starts only get worse."""
    earlier, last = results[:-FRUITLESS_DESCENTS], results[-FRUITLESS_DESCENTS:]
    if not earlier:
        return False
    excess, score = min(point.merit for point in earlier)
    return excess <= MET and all(point.merit >= (MET, CLEARLY_BETTER * score) for point in last)


def _descents(land: Landscape, given: list[np.ndarray], guesses: list[np.ndarray]) -> list[_Found]:
    """The confirmed results of a descent from each start."""
    family, results = land.family, list[Point]()
    rough = (family.always_stable or land.has_real) and not land.problem.goals.limits
    own_start = family.good_start and not (land.has_real and guesses)
    for start in _starts(land, [land.space.start, *given] if own_start else given, guesses):
        results.append(descend(land, start, results, tol=ROUGH if rough else FINE))
        if len(results) > len(given) and _exhausted(results):
            break
    if not results:
        raise Rejected(
            "infeasible",
            "The tuner found no stable setting to start from, though one may exist. "
            "Try another type of controller, or give bounds around a setting that you know.",
        )
    leader, *others = sorted(results, key=lambda point: point.merit)
    found = [_confirmed(land, _polished(land, leader))]

    def promising(point: Point, margin: float = CLEARLY_BETTER) -> bool:
        excess, score = _best(found).setting.merit
        if point.load > MET:
            return point.load < margin * excess
        return excess > 0 or point.peak < margin * score

    # The grid may have flattered the leader; then the next that it rated better than the truth gets its turn.
    for point in others:
        if point.distance(leader.x) <= OTHER_BASIN or not promising(point):
            continue
        if promising(on_finer_grid := land.again(point)):
            polished = _polished(land, on_finer_grid)
            if promising(polished):
                found.append(_confirmed(land, polished))
    # A given start is the optimum of a simpler problem. The result must not be worse, even by a tolerance.
    for x in given:
        if promising(land.point(x), 1 + AGREEMENT) and (setting := land.setting(x)).is_stable:
            found.append(_Found(setting, x))
    return found


def _shortfall(setting: ClosedDesign) -> str:
    sentences = []
    for key, what, most, value, _ in setting.unmet:
        if key is None:
            sentences.append(f"No setting found is robustly stable; the best has μ RS = {value:.4g}.")
        else:
            sentences.append(
                f"No setting found meets {key} = {most:.6g}; the nearest has {what} = {value:.5g}."
            )
    return " ".join(sentences)


def _search(problem: Problem, starts: Sequence[Parameters], guesses: Sequence[Parameters]) -> Tuned:
    family = problem.family
    space = Space(family.ranges())
    land, given = Landscape(problem, space), [space.encode(start) for start in starts]
    setting, x = _best(_descents(land, given, [space.encode(guess) for guess in guesses]))
    if setting.unmet:
        raise Rejected("infeasible", _shortfall(setting))
    at_bounds = space.at_bounds(x)
    notes = [
        f"{family.label(name, k)} ended at its {side} bound, {setting.parameters[name][k]:.4g}."
        for name, k, side in at_bounds
    ]
    return Tuned(setting, at_bounds, notes)


def optimum(problem: Problem) -> Parameters | None:
    """The best parameters, or None if there are none."""
    try:
        return tuned(problem).setting.parameters
    except Rejected:
        return None


def tuned(problem: Problem, starts: Sequence[Parameters] = (), guesses: Sequence[Parameters] = ()) -> Tuned:
    """The best setting found. Raises `Rejected` if none is robustly stable and within the limits.

    Each of `starts` gets a descent. `guesses` only join the scan, and with real blocks they replace it.
    """
    if (rule := problem.family.by_rule()) is not None:
        return Tuned(ClosedDesign.of(problem, rule.parameters), [], [rule.note])
    simpler = problem.family.simpler()
    special = None if simpler is None else optimum(problem.with_family(simpler.family))
    if simpler is None or special is None:
        return _search(problem, starts, guesses)
    rival = (
        None
        if simpler.exact is None
        else Tuned(ClosedDesign.of(problem, special | simpler.exact), [], [simpler.note])
    )
    try:
        found = _search(problem, [*starts, special | simpler.near], guesses)
    except Rejected:
        if rival is None:
            raise
        return rival
    return rival if rival is not None and rival.setting.score < found.setting.score else found


def certify_tuning(found: Tuned) -> Tuned:
    """Return it with its figures proved. If a proof shows a peak that the searches missed, the tuning goes on."""
    searched = found.setting
    proved, problem = searched.at(Rigor.CERTIFIED), searched.problem
    if problem.family.by_rule() is not None:
        return found._replace(setting=proved)
    stands = proved.is_stable and not proved.unmet
    if stands and not proved.score > searched.score * (1 + MISSED):
        return found._replace(setting=proved)
    try:
        again = _search(replace(problem, rigor=Rigor.CERTIFIED), [searched.parameters], [searched.parameters])
    except Rejected:
        if not stands:
            raise
        return found._replace(setting=proved)
    return found._replace(setting=proved) if stands and proved.score <= again.setting.score else again
