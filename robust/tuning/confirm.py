"""Bring the grid's view of an optimum up to the truth: add the worst cases and the peaks that it lacks, and tune on."""

import logging
import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import scipy

from robust._support.errors import RobustError
from robust.analysis.interconnection import Interconnection
from robust.models.verdict import Rigor
from robust.tuning.closed_design import ClosedDesign, Outcome
from robust.tuning.measures import LEAST_MU
from robust.tuning.on_grid import FLOOR, GridProblem
from robust.tuning.point import MET, VIOLATED, Point
from robust.tuning.problem import ROBUST_STABILITY, WiredGoal, ranges_of
from robust.tuning.sqp import FINE, descend
from robust.tuning.worst_cases import Values, worst_values

_log = logging.getLogger(__name__)

GoalCase = tuple[WiredGoal, Interconnection, Values]

POLISH_RADIUS = 0.5
FINEST = 2e-8  # where the limits alone decide a flat optimum, its place is only as exact as the root of the tolerance
MAX_CASES = 25  # rounds of adding worst cases, for one optimum
WORSE = math.log(1.001)  # than the set shows, for a case to join it
CASE_RTOL = 1e-4
CASE_FLOOR = 0.7  # of the set's peak: below, a case's curve need not be found
LEVEL_RTOL, LEVEL_STEP, MAX_LEVEL_STEPS = 5e-4, 0.7, 20  # in the logarithm of μ
# Where a level falls so many times less than the cases' μ, each new case undoes the tuning for the last.
STEEP, CLEAR_FALL = 4.0, 0.3
AGREEMENT = 2e-4  # between the peak over the grid and the peak over all frequencies
MIXED_AGREEMENT = 1e-3  # with real blocks, whose peaks are narrow and move with every step
# The same, as a ratio, for a limit that is clearly exceeded, or that holds the tuning back.
LIMIT_AGREEMENT = 1.01
GAP = 1.003  # of the bound over the ranges to its worst case, from which the bound itself is tuned
WIDENED_AIM = 0.996  # of a limit, where the grid only approximates its goal
LARGEST_RELIEF = 1.5  # of that approximation's allowance, in one round
AROUND_PEAK = np.array([0.96, 0.98, 0.995, 1, 1.005, 1.02, 1.04])
BEYOND_GRID = 1e2  # how far a peak at 0 or ∞ is followed


class Overturned(Exception):
    """The set has gained a plant that changes the problem so much that the search must start again."""


def _seen(grid: GridProblem, point: Point, goal: WiredGoal, loop: Interconnection) -> float:
    """Return the logarithm of the goal's value on this loop over its allowance, as the grid shows it."""
    own = [member.goal is goal and member.loop is loop for member in grid.members[: len(point.tops)]]
    return float(point.tops.max(where=own, initial=-np.inf))


def _case_curve(
    grid: GridProblem,
    x: np.ndarray,
    F: np.ndarray,
    goal: WiredGoal,
    loop: Interconnection,
    harmless: float,
    values: Values,
) -> np.ndarray:
    """Return the logarithm of the goal's curve over its allowance. A peak under `harmless` is of no interest."""
    grid.problem.watch.check()
    try:
        member = grid.member(goal, loop, values)
    except RobustError:
        if goal.measure != "mu":  # whose level alone may reach values at which there is no model
            raise
        return np.full(len(grid.omega), np.inf)
    like = (
        m.measure for m in grid.members if m.goal is goal and m.measure.structure == member.measure.structure
    )
    member.measure.start = next((measure.start for measure in like), None)
    N, allowance = member.plant.stacks.N(grid.responses_for(member, x[None], F, {})), grid.allowances[goal]
    least = CASE_FLOOR * harmless * allowance if member.measure.is_costly else 0.0
    curve = (
        np.maximum(member.measure.values(N, slice(None), CASE_RTOL, least)[0], max(least, LEAST_MU))
        / allowance
    )
    # An unstable case may look harmless. That is left to the bound on μ RS, which finds it.
    is_stable = curve.max() < harmless or grid.test(x, F[0], grid.tests_of(member.plant.loop)).stable
    return np.log(curve) + (0 if is_stable else np.inf)


def _settle_level(grid: GridProblem, x: np.ndarray, F: np.ndarray, new: Sequence[GoalCase] = ()) -> bool:
    """Move μ's cases, with any new ones, to the level that their highest μ then equals. Return whether they moved."""
    first, cases, others = math.log(grid.level), list(new), []
    for top, m in zip(grid.point(x).tops, grid.members, strict=True):
        if m.goal.limit is None and m.goal.measure == "mu" and m.values:
            cases.append((m.goal, m.loop, m.values))
        elif m.goal.limit is None:
            others.append(top)

    @cache
    def excess(log_level: float) -> float:
        grid.level = math.exp(log_level)
        harmless = grid.level * math.exp(-LEVEL_STEP) * (grid.level >= 1)  # as stable as within the ranges
        peaks = [_case_curve(grid, x, F, goal, loop, harmless, values).max() for goal, loop, values in cases]
        peak = max([*peaks, *others])
        return float(np.clip(peak - log_level, -LEVEL_STEP, LEVEL_STEP))

    try:
        near = far = first
        for _ in range(MAX_LEVEL_STEPS):  # a lower level only raises μ, so one step mostly passes the root
            if abs(excess(far)) < LEVEL_RTOL or excess(near) * excess(far) < 0:
                break
            near, far = far, far + excess(far)
        if abs(excess(far)) >= LEVEL_RTOL and excess(near) * excess(far) < 0:
            far = scipy.optimize.brentq(excess, near, far, xtol=LEVEL_RTOL / 4, disp=False)
            far += LEVEL_RTOL if excess(far) == LEVEL_STEP else 0.0  # to the stable side
    finally:
        grid.level = math.exp(first)
    if far != first:
        grid.set_level(math.exp(far))
    return far != first


def _settle_at_top(grid: GridProblem, point: Point) -> bool:
    """Move μ's cases to their level without seeking new ones, if one is highest. Return whether they moved."""
    soft = [(top, x) for top, x in zip(point.tops, grid.members, strict=True) if x.goal.limit is None]
    top = max(soft, key=lambda pair: pair[0])[1]
    if not (top.goal.measure == "mu" and top.values) or grid.has(top.goal, top.loop, None):
        return False
    if abs(point.log_peak - math.log(grid.level)) < LEVEL_RTOL or point.load > MET:
        return False
    before, fall = grid.level, math.log(grid.level) - point.log_peak
    moved = _settle_level(grid, point.x, grid.responses(point.x[None]))
    is_steep = fall > max(CLEAR_FALL, STEEP * math.log(before / grid.level))
    if is_steep and grid.design(point.x).loops.close(top.loop).affordable.by_copies is None:
        _log.debug("The ranges alone all but decide the goal %r, so their LFT joins the set", top.goal.name)
        grid.forget_peaks()
        grid.add(top.goal, top.loop, None)
        raise Overturned
    return moved


def add_worst_cases(grid: GridProblem, x: np.ndarray, thorough: bool = False) -> bool:
    """Add each goal's worst plant for this setting, if the set has none as bad. Return whether the set has changed."""
    ranged = [
        (goal, loop)
        for goal in grid.problem.goals
        for loop in goal.loops
        if ranges_of(loop) and goal.measure != ROBUST_STABILITY and not grid.has(goal, loop, None)
    ]
    if not ranged:
        return False
    grid.show("seeking the worst case")
    point, F = grid.point(x), grid.responses(x[None])
    cases, of_mu = [], []
    for goal, loop in ranged:
        seen = _seen(grid, point, goal, loop)
        harmless = math.exp(seen) if seen < np.inf else 0.0
        values, peak = worst_values(
            ranges_of(loop), partial(_case_curve, grid, x, F, goal, loop, harmless), thorough
        )
        level = 0.0 if goal.limit else min(point.log_peak, peak)
        if peak > max(seen + WORSE, level + math.log(FLOOR)) or peak == np.inf:
            cases.append((goal, loop, values))
        if goal.measure == "mu" and goal.limit is None:
            of_mu.append((peak, (goal, loop, values)))
    moved = bool(of_mu) and _settle_level(grid, x, F, [max(of_mu, key=lambda pair: pair[0])[1]])
    cases = [case for case in cases if not grid.has(*case)]
    for goal, loop, values in cases:
        _log.debug("A worst case joins the goal %r: %s", goal.name, values)
        grid.add_case(goal, loop, values)
    if cases and not grid.is_stable(x):
        raise Overturned
    return bool(cases) or moved


def _at_end_of_slope(grid: GridProblem, point: Point) -> Point:
    """Return the point, or a better one found from a parameter's bound.

    A term that fades out, as the integral does for a large ti, leaves a slope too gentle for SQP to follow.
    """
    alone = np.eye(len(point.x), dtype=bool)
    ends = np.vstack([np.where(alone, end, point.x) for end in (grid.space.low, grid.space.high)])
    # Most are too high at the present peaks already.
    tops = np.unique(point.curves.argmax(axis=1))
    tried = grid.points(ends, expected=np.full(len(ends), point.peak), thinned=tops)
    if not len(ends := ends[[other.peak < point.peak * (1 - FINE) for other in tried]]):
        return point
    best = min(grid.points(ends, expected=np.full(len(ends), point.peak)), key=lambda other: other.merit)
    if best.merit[0] <= point.merit[0] and best.peak < point.peak * (1 - FINE) and grid.is_stable(best.x):
        # So far out, the peak may lie off the grid.
        design = grid.design(best.x)
        if design.is_stable and design.score < point.peak:
            return descend(grid, best, radius=POLISH_RADIUS, sharpen=True)
    return point


def polished(grid: GridProblem, point: Point) -> Point:
    """Return the optimum near this point, on a grid that holds its peaks and a set that holds its worst cases."""
    is_flat = (
        all(x.goal.measure == "steady_gain" for x in grid.members if x.goal.limit is None)
        and not grid.has_real
    )
    for _ in range(MAX_CASES):
        point = descend(grid, point, radius=POLISH_RADIUS, tol=FINEST if is_flat else FINE, sharpen=True)
        if not (_settle_at_top(grid, point) or add_worst_cases(grid, point.x)):
            break
    else:
        point = grid.point(point.x)
    return _at_end_of_slope(grid, point) if grid.tests and not grid.has_real else point


def _is_approximate_on_grid(grid: GridProblem, goal: WiredGoal) -> bool:
    """Return whether the grid widens a spike of this goal, loosens its bound, or lacks a faster loop's aliases."""
    own = [member.plant for member in grid.members if member.goal is goal]
    is_widened = any(plant.widening or plant.structure.by_copies for plant in own)
    return is_widened or (
        grid.problem.controller.sampling.has_faster_loops and goal.measure != ROBUST_STABILITY
    )


def _misjudged(grid: GridProblem, design: ClosedDesign, point: Point) -> list[Outcome]:
    """Return the outcomes that the grid shows too low, or that hold the tuning back for no cause."""
    rough = (
        grid.has_real
        or grid.problem.rigor == Rigor.CERTIFIED
        or any(member.values for member in grid.members)
    )
    agreement, unmet, wrong = MIXED_AGREEMENT if rough else AGREEMENT, [x.goal for x in design.unmet], []
    for goal in grid.problem.goals:
        if goal.limit is None:
            wrong += [
                x for x in design.outcomes(goal) if point.peak * (1 + agreement + x.slack) < x.load < np.inf
            ]
            continue
        seen = [math.exp(_seen(grid, point, goal, loop)) for loop in goal.loops]
        if goal in unmet:
            pairs = zip(design.outcomes(goal), seen, strict=True)
            wrong += [
                x for x, load in pairs if not (x.met or LIMIT_AGREEMENT < load > x.load / LIMIT_AGREEMENT)
            ]
        elif max(seen) * LIMIT_AGREEMENT > 1 and _is_approximate_on_grid(grid, goal):
            wrong += [x for x in [design.worst_of(goal)] if x.load * LIMIT_AGREEMENT < max(seen)]
    return wrong


def _shown_value(grid: GridProblem, x: np.ndarray, outcome: Outcome) -> float:
    goal = outcome.goal
    return grid.allowances[goal] * math.exp(_seen(grid, grid.point(x), goal, goal.loops[outcome.plant]))


def _enlarge_set(grid: GridProblem, design: ClosedDesign, x: np.ndarray, outcome: Outcome) -> bool:
    """Add the case that gives this value over the ranges, or else their LFT. Return whether the set has grown."""
    goal, loop = outcome.goal, outcome.goal.loops[outcome.plant]
    ranges, before = ranges_of(loop), len(grid.members) + len(grid.tests)
    if not ranges or grid.has(goal, loop, None):
        return False
    if (goal.measure != ROBUST_STABILITY or outcome.value >= 1) and (found := design.worst_case(outcome)):
        grid.add_case(goal, loop, {name: found[name] for name in ranges})
        if not grid.is_stable(x):
            raise Overturned
    if (
        outcome.peak is not None
        and not goal.by_search
        and outcome.value < np.inf
        # By copies, a recurring parameter's LFT would be further from the truth than the cases are.
        and (goal.measure == ROBUST_STABILITY or design.loops.close(loop).affordable.by_copies is None)
        and _shown_value(grid, x, outcome) * GAP < outcome.value
    ):
        _log.debug(
            "No case explains the bound on the goal %r, so the LFT of its ranges joins the set", goal.name
        )
        grid.add(goal, loop, None)
        if goal.measure == ROBUST_STABILITY and outcome.load > VIOLATED:
            raise Overturned
        return True
    return len(grid.members) + len(grid.tests) > before


def _correct_allowance(grid: GridProblem, x: np.ndarray, outcome: Outcome) -> bool:
    """Allow for an approximate goal's error or a peak at infinity, which no frequency shows. Return whether it did."""
    goal = outcome.goal
    seen = _shown_value(grid, x, outcome) / grid.allowances[goal]
    if _is_approximate_on_grid(grid, goal) and seen > 0:
        relief = seen * WIDENED_AIM / max(outcome.load, np.finfo(float).tiny)
        grid.allowances[goal] *= np.clip(
            relief, 1 / LARGEST_RELIEF, LARGEST_RELIEF if outcome.load < seen else 1
        )
        return True
    if 0 < seen <= MET and outcome.value < np.inf:
        grid.allowances[goal] *= min(seen / outcome.load / MET**2, 1)
        return True
    return False


def corrected(grid: GridProblem, design: ClosedDesign, point: Point, insist: bool) -> bool:
    """Change the grid where it has misjudged this design, and return whether it is worth tuning on.

    A peak moves as the tuning goes on, so a limit may be missed by ever less. To `insist` is to leave that much room.
    """
    wrong = _misjudged(grid, design, point)
    peaks = np.array([outcome.omega for outcome in wrong if outcome.peak is not None])
    changed = len(wrong) > 0 and grid.include(
        np.outer(
            np.clip(peaks, grid.omega[0] / BEYOND_GRID, grid.omega[-1] * BEYOND_GRID), AROUND_PEAK
        ).ravel()
    )
    for outcome in wrong:
        changed |= _enlarge_set(grid, design, point.x, outcome)
        changed |= outcome.goal.limit is not None and _correct_allowance(grid, point.x, outcome)
        if insist and outcome.goal.limit and 1 < outcome.load < GAP:
            grid.allowances[outcome.goal] /= outcome.load
    return changed
