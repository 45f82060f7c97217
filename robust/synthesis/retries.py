"""Design again on another design model, where the first one shows a sign of having misled the search."""

import logging

import numpy as np

from robust._support.errors import RobustError
from robust.analysis.interconnection import Interconnection
from robust.synthesis.attempt import Attempt
from robust.synthesis.design import Choices
from robust.synthesis.plant import Plant
from robust.synthesis.scalings import Scalings
from robust.synthesis.search import Report

_log = logging.getLogger(__name__)

SECOND_PADE_ORDER = 7
OTHER_SHIFTS = (1.0, 10.0, 100.0)  # times the first: a wider one leaves the Riccati equations more digits
MOST_BANDWIDTHS = 4
MOST_RESTORED = 4


def _better_attempt(first: Attempt, choices: Choices, report: Report, known: Scalings | None) -> Attempt:
    """Return the better of that attempt and one with these choices."""
    _log.debug("Designing again, with %s", choices)
    try:
        second = Attempt(first.open_loop, choices, report, known)
    except RobustError:  # those choices do not apply, or give too many states or too few digits
        return first
    return second if second.best.mu < first.best.mu else first


def _has_costs_and_noises(plant: Plant) -> bool:
    """Return whether every control has a direct cost and every measurement a direct noise, however small."""
    (p, q), D, rank = plant.ports, plant.system.D, np.linalg.matrix_rank
    return bool(rank(D[:p, q:]) == plant.controls and rank(D[p:, :q]) == plant.measurements)


def _at_own_bandwidth(best: Attempt, report: Report) -> Attempt:
    """Return the best attempt after designing again about the loop's own bandwidth, while the search is held back.

    With integrators in the plant, its sizes over the grid can be decades off those that matter to the loop.
    """
    # Without those, nothing would stop each design from being faster than the last.
    if not _has_costs_and_noises(best.design.plant):
        return best
    for _ in range(MOST_BANDWIDTHS):
        if not best.search.is_held_back:
            break
        before, best = (
            best,
            _better_attempt(best, best.choices._replace(bandwidth=best.bandwidth), report, None),
        )
        if best is before:
            break
    return best


def _blames_shift(attempt: Attempt) -> bool:
    """Return whether the shift of the weights' poles may be why the true model disagrees with the design model."""
    delays_explain_it = attempt.design.has_delays and np.isfinite(attempt.best.mu)
    return attempt.design.shift.moved_any and not (attempt.is_faithful or delays_explain_it)


def _with_other_shifts(first: Attempt, report: Report) -> Attempt:
    best = first
    for factor in OTHER_SHIFTS:
        choices = first.choices._replace(shift=factor * first.choices.shift, shifts_own_states=True)
        best = _better_attempt(best, choices, report, first.scalings)
    return best


def _with_leaks(first: Attempt, report: Report) -> Attempt:
    """Return the best of this attempt and of those that move every pole on the axis.

    Some of the poles that were moved may be no weight's, and it is not known how many.
    """
    best = first
    for restored in range(min(first.design.shift.restored, MOST_RESTORED) + 1):
        best = _better_attempt(
            best, Choices(first.choices.source, restored_after_leak=restored), report, None
        )
        if not _blames_shift(best):
            break
    return best


def _with_integrated_errors(first: Attempt, report: Report) -> Attempt:
    choices = Choices(first.choices.source, integrates_errors=True)
    best = _better_attempt(first, choices, report, None)
    if best.design.has_delays and np.isinf(best.best.mu):  # then the delays may have failed that one too
        return _better_attempt(best, choices._replace(pade_order=SECOND_PADE_ORDER), report, None)
    return best


def best_attempt(open_loop: Interconnection, choices: Choices, report: Report) -> Attempt:
    best = _at_own_bandwidth(Attempt(open_loop, choices, report), report)
    if _blames_shift(best):
        best = _with_other_shifts(best, report)
        if _blames_shift(best):
            best = _with_leaks(best, report)
        if not best.is_faithful:
            best = _with_integrated_errors(best, report)
    if best.is_faithful or not best.design.has_delays or best.choices.pade_order == SECOND_PADE_ORDER:
        return best
    return _better_attempt(best, best.choices._replace(pade_order=SECOND_PADE_ORDER), report, best.scalings)
