"""Which controller to return: without needless fast poles, and of the order asked for or the least that will do."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from robust.errors import RobustError
from robust.models.modes import split
from robust.models.realization import Realization, summed
from robust.synthesis.design import Design
from robust.synthesis.polish import polished
from robust.synthesis.reduction import Controller, balanced_in_loop, truncated

# Of the best μ: what the default order aims at, what it never passes, and the truncations that are tuned further.
CLOSE, WITHIN, PROMISING = 1.0015, 1.01, 1.06
MOST_TRIES = 5  # of those, before one is taken that is close already
FAST_POLE_PRICE = 1.0005  # of μ, for doing without fast poles
APART = 0.9  # of a pole's size: where the slower ones begin
FAST_GROUPS = (APART, 0.1)  # of the fastest pole's size: those that are tried together
SLOWING, MOST_SLOWINGS = 2.0, 12
MOST_POLISHED = 40  # states
LOWER_STARTS = 3  # truncations that are tuned, for an order that is asked for
MOST_STEPS_DOWN = 8  # to an order that truncation alone leaves unstable


def _without_poles_beyond(m: Realization, size: float) -> Realization:
    """They are replaced by their steady gain."""
    fast, slow = split(m, lambda poles: np.abs(poles) > size)
    return replace(slow, D=slow.D - fast.C @ np.linalg.solve(fast.A, fast.B))


def _with_poles_slowed(m: Realization, size: float) -> Realization:
    """Those beyond this size. Their part keeps its value and its slope at s = 0."""
    fast, slow = split(m, lambda poles: np.abs(poles) > size)
    steady = -fast.C @ np.linalg.solve(fast.A, fast.B)
    return summed(
        slow, Realization(fast.A / SLOWING, fast.B / SLOWING, fast.C / SLOWING, steady * (1 - 1 / SLOWING))
    )


def without_fast_poles(design: Design, controller: Controller) -> Controller:
    """Near the least level, poles of the central controller run off to infinity. They go, or else are slowed."""

    def fastest(one: Controller) -> float:
        return float(np.abs(np.linalg.eigvals(one.rest.A)).max(initial=0))

    def options(m: Realization, size: float) -> Iterator[Realization]:
        for change in (_without_poles_beyond, _with_poles_slowed):
            for share in FAST_GROUPS:
                with suppress(np.linalg.LinAlgError):  # the poles are too close to be told apart
                    yield change(m, max(share * size, APART * design.rates[1]))

    best = controller
    for _ in range(MOST_SLOWINGS):
        if (size := fastest(best)) <= design.rates[1]:
            break
        trials = (Controller.tried(design, best.lasting, rest) for rest in options(best.rest, size))
        if (slower := next((x for x in trials if x.mu <= FAST_POLE_PRICE * controller.mu), None)) is None:
            break
        best = slower
    return best


def _improved(design: Design, controller: Controller) -> Controller:
    if controller.order > MOST_POLISHED:
        return controller
    return without_fast_poles(design, polished(design, controller))


def by_rising_order(design: Design, best: Controller) -> Iterator[Controller]:
    """First a truncation that is tuned further, and then larger ones, for when the true model rejects it.

    The first is the least that comes `CLOSE` to the best. That is sought up to about twice the least order that is
    `WITHIN` it; failing that, it is the best so far.
    """
    balanced, least = balanced_in_loop(design, best), len(best.lasting.A)
    tried: list[Controller] = []
    last_order = None
    for order in range(least, least + len(balanced.A) + 1):
        found = truncated(design, best.lasting, balanced, order)
        if (
            found.mu
            <= (PROMISING if len(tried) < MOST_TRIES else WITHIN if last_order is None else CLOSE) * best.mu
        ):
            tried.append(found := _improved(design, found))
        if last_order is None and found.mu <= WITHIN * best.mu:
            last_order = 2 * order + 2
        if found.mu <= CLOSE * best.mu or order == last_order:
            yield min(tried, key=lambda one: one.mu)
            break
    else:
        if tried:
            yield min(tried, key=lambda one: one.mu)
        return
    for _ in range(MOST_TRIES):
        order += 1 + order // 2
        if order < best.order:
            yield truncated(design, best.lasting, balanced, order)


def _one_fewer(design: Design, controller: Controller) -> Controller:
    """By balancing, or without its fastest pole."""
    order, m = controller.order - 1, controller.rest
    options = [truncated(design, controller.lasting, balanced_in_loop(design, controller), order)]
    slower = _without_poles_beyond(m, APART * np.abs(np.linalg.eigvals(m.A)).max())
    options.append(Controller.tried(design, controller.lasting, slower))
    return min(options, key=lambda one: one.mu)


def of_order(design: Design, best: Controller, order: int) -> list[Controller]:
    """With at most so many states, the best first."""
    least = len(best.lasting.A)
    if order < least:
        raise RobustError(f"order must be at least {least}, for the poles that the weights have on the axis.")
    if order >= best.order:
        return [_improved(design, best), best]
    balanced = balanced_in_loop(design, best)
    ladder = [truncated(design, best.lasting, balanced, n) for n in range(least, least + len(balanced.A) + 1)]
    low_enough = [x for x in ladder[: order - least + 1] if np.isfinite(x.mu)]
    starts = low_enough[-LOWER_STARTS:]
    # One state at a time, each time tuned again, may keep what a single cut loses.
    higher = [x for x in ladder[order - least + 1 :][:MOST_STEPS_DOWN] if np.isfinite(x.mu)]
    if higher and all(x.mu > WITHIN * best.mu for x in low_enough):
        step = next((x for x in higher if x.mu <= WITHIN * best.mu), min(higher, key=lambda one: one.mu))
        for _ in range(step.order - order):
            if step.order > order and np.isfinite(step.mu):
                step = _one_fewer(design, polished(design, step))
        starts.append(step)
    found = [_improved(design, start) for start in starts if np.isfinite(start.mu) and start.order <= order]
    if not found:
        stable = min((x.order for x in ladder if np.isfinite(x.mu)), default=best.order)
        raise RobustError(
            f"No stabilizing controller of order {order} was found. The least that was has order {stable}."
        )
    return sorted(found, key=lambda one: one.mu)
