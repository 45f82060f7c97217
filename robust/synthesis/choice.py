"""Which reduction of an attempt's controller to return. The user's own model decides, not the design model."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError
from robust.synthesis.attempt import Assessment, Attempt
from robust.synthesis.order import WITHIN, Reductions, of_order, reductions

LOW_ORDERS = (0, 1, 2, 4, 6)  # beside the poles that the weights need
SPOILT = 1.1  # times the best μ: from here, gentler designs may lose less by a reduction
GENTLER_STRIDE = 2  # of those, every second is enough, since neighbours reduce alike


class Choice(NamedTuple):
    chosen: Assessment
    least_order: int | None = None  # a lower one that came `WITHIN` the best, if that was sought


def _reductions(attempt: Attempt) -> Reductions:
    if np.isinf(attempt.best.mu):
        return Reductions([], [])
    return reductions(attempt.design, attempt.best.controller)


def _tune_at_order(attempt: Attempt, order: int) -> Assessment:
    source = attempt.best.controller
    if order > source.order and not attempt.is_faithful:  # it has lost states that could be tuned
        source = attempt.whole
    return min(map(attempt.assess, of_order(attempt.design, source, order)), key=lambda one: one.mu)


def _reduce_best(attempt: Attempt, order: int) -> Assessment:
    """Return the best controller, reduced to this order.

    Tuning may exploit what the design model's grid does not see. The default's reductions then get a turn.
    """
    best = attempt.best.controller
    if np.isinf(best.mu):  # on the design model, whatever it is on the true model
        if order < best.order:
            raise RobustError(f"The controller found has order {best.order}, and cannot be reduced.")
        return attempt.best
    found = _tune_at_order(attempt, order)
    if found.mu <= WITHIN * found.controller.mu:
        return found
    offers, tuned = _reductions(attempt)
    rivals = (
        attempt.assess(one) for one in (best, *offers, *tuned) if one.order <= order and one.mu < found.mu
    )
    return min([found, *rivals], key=lambda one: one.mu)


def _reduce_gentler(attempt: Attempt, order: int) -> Iterator[Assessment]:
    for source in attempt.gentler[::-GENTLER_STRIDE]:
        with suppress(RobustError):
            yield attempt.assess(of_order(attempt.design, source, order)[0])


def _of_asked_order(attempt: Attempt, order: int) -> Assessment:
    try:
        found = _reduce_best(attempt, order)
    except RobustError:
        if others := list(_reduce_gentler(attempt, order)):
            return min(others, key=lambda one: one.mu)
        raise
    if found.mu <= SPOILT * attempt.best.mu:
        return found
    return min([found, *_reduce_gentler(attempt, order)], key=lambda one: one.mu)


def _low_order_controllers(attempt: Attempt) -> Iterator[Assessment]:
    """Yield controllers of low orders.

    Tuned on the exact delays, they win back much of what a gentler design gave up.
    """
    for extra in LOW_ORDERS:
        with suppress(RobustError):
            yield _tune_at_order(attempt, len(attempt.best.controller.nondecaying.A) + extra)


def _of_default_order(attempt: Attempt) -> Choice:
    offers, tuned = _reductions(attempt)
    tried = [attempt.best]
    for controller in offers:
        tried.append(attempt.assess(controller))
        if tried[-1].mu <= WITHIN * attempt.best.mu:
            break
    if attempt.design.has_delays and not attempt.is_faithful:
        tried += _low_order_controllers(attempt)
    enough = WITHIN * min(one.mu for one in tried)
    chosen = min((one for one in tried if one.mu <= enough), key=lambda one: one.controller.order)
    smaller = (one for one in tuned if one.order < chosen.controller.order and one.mu <= enough)
    orders = (one.order for one in smaller if attempt.assess(one).mu <= enough)
    return Choice(chosen, next(orders, None))


def choose(attempt: Attempt, order: int | None) -> Choice:
    if order is not None:
        return Choice(_of_asked_order(attempt, order))
    return Choice(attempt.best) if np.isinf(attempt.best.controller.mu) else _of_default_order(attempt)
