"""Search over the level of the uncertainty, where μ is not simply proportional to it.

That is so for a range that is off centre, for an uncertain delay, and wherever some blocks keep their size.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy

from robust._support.errors import RobustError
from robust.analysis.case import Case
from robust.analysis.closed_loop import ClosedLoop, MuProblem
from robust.analysis.margin import CLOSE_ENOUGH, Bracket, Failure, bracket_of
from robust.analysis.peak import QUICK_EFFORT, find_peak
from robust.proofs.gap import Gap

_log = logging.getLogger(__name__)

ProblemAt = Callable[[float], MuProblem]  # from a level to the problem whose μ is below 1 if that level holds
# From a level, and the bounds for its problem divided by it, to a failure of the user's own system.
FailureFrom = Callable[[float, Bracket], Failure | None]

LEVEL_RTOL = 2e-5
LEAST_LEVEL, MOST_LEVEL = 1e-6, 1e6
LONGEST_STEP = np.log(30.0)  # in the logarithm of the level, and the most that log μ counts for
MAX_STEPS = 60
LEAST_SLOPE = 0.1  # of log μ over the log level, that a step outwards reckons with
MAX_RETREATS = 8
MAX_BRANCHINGS = 4
FURTHEST = 4.0  # times the level that holds, while no case is known to fail
PROOF_ROOM = 1e-9  # relative, so that a level is proved and not missed by its last digit


def _log_peak(problem: ProblemAt, log_level: float) -> float:
    try:
        model, structure = problem(float(np.exp(log_level)))
        if model.as_loop().stability.failed:
            return LONGEST_STEP
    except RobustError:  # far beyond its ranges, the middle of the box may be a system that does not exist
        return LONGEST_STEP
    peak = find_peak(model, structure, QUICK_EFFORT).upper
    return float(np.clip(np.log(peak or np.finfo(float).tiny), -LONGEST_STEP, LONGEST_STEP))


def _log_levels(problem: ProblemAt) -> tuple[float, float]:
    """Return the logarithms of a level at which μ is below 1 and of one at which it is not, close together."""
    tried: dict[float, float] = {}

    def log_peak(log_level: float) -> float:
        if log_level not in tried:
            tried[log_level] = _log_peak(problem, log_level) or np.finfo(float).tiny
        return tried[log_level]

    def ends() -> tuple[float, float]:
        high = min((x for x, value in tried.items() if value > 0), default=np.inf)
        return max((x for x in tried if x < high), default=-np.inf), high

    x, slope = 0.0, 1.0
    for _ in range(MAX_STEPS):
        value = log_peak(x)
        low, high = ends()
        if np.isfinite(high - low):
            scipy.optimize.brentq(log_peak, low, high, xtol=LEVEL_RTOL, maxiter=MAX_STEPS, disp=False)
            break
        if not np.log(LEAST_LEVEL) < x < np.log(MOST_LEVEL):
            break
        step = np.clip(-value / slope, -LONGEST_STEP, LONGEST_STEP) - np.copysign(LEVEL_RTOL / 2, value)
        x, slope = x + step, max(slope / 2, LEAST_SLOPE)  # ever bolder, until it passes the root
    return ends()


def _bracket_at(problem: ProblemAt, level: float, gap: Gap | None = None) -> Bracket:
    """Return the bounds for this level's problem divided by the level, so that they show it if `lower` reaches it."""
    model, structure = problem(level)
    gains = np.ones(structure.shape[1]) * model.factors.of_columns
    return bracket_of(model.with_factors(column_gains=gains / level), structure, gap)


def _with_least(bracket: Bracket, failure: Failure | None) -> Bracket:
    if failure is None or (bracket.failure is not None and bracket.failure.level <= failure.level):
        return bracket
    return replace(bracket, failure=failure)


def _proved_level(problem: ProblemAt, log_level: float) -> Bracket:
    """Return the bounds, with all effort, at this level or at the next lower one that they show."""
    level = max(float(np.exp(log_level)), LEAST_LEVEL)
    for retreat in range(MAX_RETREATS):
        found = _bracket_at(problem, level)
        if found.lower >= level:
            return replace(found, level=level)
        if found.lower == 0 or np.isinf(log_level):
            break
        level *= (found.lower / level * (1 - LEVEL_RTOL)) ** (2**retreat)
    return replace(found, level=0.0)


def largest_level(
    problem: ProblemAt, failure_from: FailureFrom, loop: ClosedLoop, gap: Gap | None
) -> Bracket:
    """Return the largest level whose problem has μ below 1, and the lowest at which a case is known to fail."""
    low, high = _log_levels(problem)
    _log.debug(
        "Searched over the level of the uncertainty: μ passes 1 between %g and %g", *np.exp([low, high])
    )
    bracket, failing = replace(_proved_level(problem, low), loop=loop), float(np.exp(high))
    if bracket.level:
        bracket = _with_least(bracket, failure_from(bracket.level, bracket))
    if np.isfinite(failing) and bracket.upper > bracket.lower * (1 + CLOSE_ENOUGH):
        with suppress(RobustError):  # the middle of the box is a system that does not exist
            bracket = _with_least(bracket, failure_from(failing, _bracket_at(problem, failing)))
    if gap is None or bracket.mu is None or not bracket.mu._evidence.sweep.upper.structure.has_real:
        return bracket
    return _with_gap_closed(bracket, problem, failure_from, gap._replace(enough=0.0))


def _with_gap_closed(bracket: Bracket, problem: ProblemAt, failure_from: FailureFrom, gap: Gap) -> Bracket:
    """Return it after branch and bound at the level that would meet the gap, and at lower ones while that fails."""
    ceiling = np.inf  # the least level that could not be proved
    for _ in range(MAX_BRANCHINGS):
        wanted = min(bracket.upper, FURTHEST * bracket.lower) / (1 + gap.rtol * (1 - LEVEL_RTOL))
        level = wanted if wanted < ceiling else float(np.sqrt(bracket.lower * ceiling))
        if not 0 < bracket.lower * (1 + LEVEL_RTOL) < level or gap.is_met(bracket.lower, bracket.upper):
            break
        try:
            tried = _bracket_at(
                problem, level, gap._replace(rtol=gap.rtol / 4, enough=(1 - PROOF_ROOM) / level)
            )
        except RobustError:  # the middle of the box is a system that does not exist
            ceiling = level
            continue
        if tried.lower >= level and tried.guarantee == "certified":
            bracket = replace(bracket, level=level, mu=tried.mu)
        else:
            ceiling = level
        bracket = _with_least(bracket, failure_from(level, tried))
    return replace(bracket, gap_left=not gap.is_met(bracket.lower, bracket.upper))


def fails_or_is_ill_posed(fails: Callable[[Case], bool], case: Case) -> bool:
    try:
        return fails(case)
    except RobustError:  # which is no better than unstable
        return True


def first_failure(case: Case, fails: Callable[[Case], bool]) -> Case | None:
    """Return the case moved away from the nominal system, or towards it, to where it just fails, if it ever does."""

    def fails_at(log_factor: float) -> bool:
        return fails_or_is_ill_posed(fails, case.scaled(float(np.exp(log_factor))))

    if not 0 < case.level < np.inf:
        return None
    failing = fails_at(0.0)
    known, step = 0.0, -LEVEL_RTOL if failing else LEVEL_RTOL
    while fails_at(step) == failing:  # ends with LONGEST_STEP
        known, step = step, 4 * step
        if abs(step) > LONGEST_STEP:
            return case.scaled(float(np.exp(known))) if failing else None
    low, high = sorted((known, step))
    for _ in range(int(np.log2((high - low) / LEVEL_RTOL) + 0.5)):
        middle = (low + high) / 2
        low, high = (low, middle) if fails_at(middle) else (middle, high)
    return case.scaled(float(np.exp(high)))
