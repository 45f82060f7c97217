"""Search over the level of the uncertainty, where μ is not simply proportional to it.

That is so for a range that is off centre, for an uncertain delay, and wherever some blocks keep their size.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from robust._support.errors import RobustError
from robust.analysis.case import Case
from robust.analysis.margin import StabilityMargin, margin_of
from robust.analysis.mu_result import peak_result
from robust.analysis.sweep import QUICK_EFFORT
from robust.peaks.response import Model, loop_stability
from robust.proofs.gap import Gap
from robust.ssv.blocks import Structure

Scaled = tuple[Model, Structure]

LEVEL_RTOL = 2e-5
LEAST_LEVEL, MOST_LEVEL = 1e-6, 1e6
LONGEST_STEP = np.log(30.0)  # in the logarithm of the level, and the most that log μ counts for
MAX_STEPS = 60
LEAST_SLOPE = 0.1  # of log μ over the log level, that a step outwards reckons with
MAX_RETREATS = 8
MAX_BRANCHINGS = 4
FURTHEST = 4.0  # times the level that holds, while no case is known to fail
ROUNDING = 1e-9  # relative, so that a level is proved and not missed by its last digit


class Levels(NamedTuple):
    holding: float
    margin: StabilityMargin  # of the problem there, with M divided by that level
    failing: float  # the least level tried at which μ was not below 1


def _log_peak(problem: Callable[[float], Scaled], log_level: float) -> float:
    try:
        model, structure = problem(float(np.exp(log_level)))
        stability = loop_stability(model)
    except RobustError:  # far beyond its ranges, the middle of the box may be a system that does not exist
        return LONGEST_STEP
    if stability is not None and not stability:
        return LONGEST_STEP
    peak = peak_result(model, structure, QUICK_EFFORT).peak
    return float(np.clip(np.log(peak or np.finfo(float).tiny), -LONGEST_STEP, LONGEST_STEP))


def _bracket(problem: Callable[[float], Scaled]) -> tuple[float, float]:
    """Logarithms of a level at which μ is below 1 and of one at which it is not, close together."""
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


def _margin_at(problem: Callable[[float], Scaled], level: float, gap: Gap | None = None) -> StabilityMargin:
    model, structure = problem(level)
    gains = np.ones(structure.shape[1]) if model.column_gains is None else model.column_gains
    return margin_of(replace(model, column_gains=gains / level), structure, gap)


def largest_level(problem: Callable[[float], Scaled]) -> Levels:
    """The largest level whose problem has μ below 1. That is then bounded again with all effort, and proved."""
    low, high = _bracket(problem)
    level = max(float(np.exp(low)), LEAST_LEVEL)
    for retreat in range(MAX_RETREATS):
        margin = _margin_at(problem, level)
        if margin.lower >= level:
            return Levels(level, margin, float(np.exp(high)))
        if margin.lower == 0 or np.isinf(low):
            break
        level *= (margin.lower / level * (1 - LEVEL_RTOL)) ** (2**retreat)
    return Levels(0.0, margin, float(np.exp(high)))


def with_gap_closed(
    margin: StabilityMargin,
    problem: Callable[[float], Scaled],
    gap: Gap | None,
    improved: Callable[[StabilityMargin, float, StabilityMargin], StabilityMargin],
) -> StabilityMargin:
    """Branch and bound at the level that would meet the gap, and at lower ones while that fails.

    `improved` takes a worse case, if there is one, from the margin of the problem at a level.
    """
    if gap is None or margin.mu is None or not margin.mu._sweep.upper.structure.has_real:
        return margin
    gap = gap._replace(enough=0.0)
    ceiling = np.inf  # the least level that could not be proved
    for _ in range(MAX_BRANCHINGS):
        wanted = min(margin.upper, FURTHEST * margin.lower) / (1 + gap.rtol * (1 - LEVEL_RTOL))
        level = wanted if wanted < ceiling else float(np.sqrt(margin.lower * ceiling))
        if not 0 < margin.lower * (1 + LEVEL_RTOL) < level or gap.is_met(margin.lower, margin.upper):
            break
        try:
            tried = _margin_at(problem, level, gap._replace(rtol=gap.rtol / 4, enough=(1 - ROUNDING) / level))
        except RobustError:  # the middle of the box is a system that does not exist
            ceiling = level
            continue
        if tried.lower >= level and tried.guarantee == "certified":
            margin = replace(margin, lower=level, mu=tried.mu, guarantee=tried.guarantee, notes=tried.notes)
        else:
            ceiling = level
        margin = improved(margin, level, tried)
    left = not gap.is_met(margin.lower, margin.upper)
    return replace(margin, _gap_left=left)


def first_failure(case: Case, fails: Callable[[Case], bool]) -> Case | None:
    """Move a case away from the nominal system, or towards it, to where it just fails. None if it never does."""

    def fails_at(log_factor: float) -> bool:
        try:
            return fails(case.scaled(float(np.exp(log_factor))))
        except RobustError:  # ill-posed there, which is no better than unstable
            return True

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
