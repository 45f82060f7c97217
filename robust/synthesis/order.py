"""Which controller to return: without needless fast poles, and of the order asked for or the least that will do."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError
from robust.models.modes import split
from robust.models.realization import Realization, summed
from robust.synthesis.design import Design
from robust.synthesis.polish import polish_controller
from robust.synthesis.reduction import Controller, balanced_in_loop, truncate

# Of the best μ: what the default order aims at, and what it never passes. Aiming at the latter would give up
# as much as the last steps of D-K iteration win.
CLOSE, WITHIN = 1.003, 1.01
PROMISING = 1.06  # of the best μ: a truncation that is tuned further
MOST_TRIES = 5  # of those, before only one is taken that meets the aim already
FAST_POLE_PRICE = 1.0005  # of μ, for doing without fast poles
APART = 0.9  # of a pole's size: where the slower ones begin
FAST_GROUPS = (APART, 0.1)  # of the fastest pole's size: those that are tried together
SLOWING, MOST_SLOWINGS = 2.0, 12
MOST_POLISHED = 40  # states
LOWER_STARTS = 3  # truncations that are tuned, for an order that is asked for
MOST_STEPS_DOWN = 8  # to an order that truncation alone leaves unstable
GAIN_SHARES = 0.5 ** np.arange(1, 13)


def _without_poles_beyond(m: Realization, size: float) -> Realization:
    """Return the system with its poles beyond this size replaced by their steady gain."""
    fast, slow = split(m, lambda poles: np.abs(poles) > size)
    return replace(slow, D=slow.D - fast.C @ np.linalg.solve(fast.A, fast.B))


def _with_poles_slowed(m: Realization, size: float) -> Realization:
    """Return the system with its poles beyond this size slowed. Their part keeps its value and its slope at s = 0."""
    fast, slow = split(m, lambda poles: np.abs(poles) > size)
    steady = -fast.C @ np.linalg.solve(fast.A, fast.B)
    return summed(
        slow, Realization(fast.A / SLOWING, fast.B / SLOWING, fast.C / SLOWING, steady * (1 - 1 / SLOWING))
    )


def without_fast_poles(design: Design, controller: Controller) -> Controller:
    """Return the controller with its fast poles removed, or else slowed, as far as that costs almost no μ.

    Near the least level, poles of the central controller run off to infinity.
    """

    def fastest(one: Controller) -> float:
        return float(np.abs(np.linalg.eigvals(one.rest.A)).max(initial=0))

    def options(m: Realization, size: float) -> Iterator[Realization]:
        for change in (_without_poles_beyond, _with_poles_slowed):
            for share in FAST_GROUPS:
                with suppress(np.linalg.LinAlgError):  # the poles are too close to be told apart
                    yield change(m, max(share * size, APART * design.frequencies.fastest))

    best = controller
    for _ in range(MOST_SLOWINGS):
        if (size := fastest(best)) <= design.frequencies.fastest:
            break
        trials = (Controller.evaluate(design, best.nondecaying, rest) for rest in options(best.rest, size))
        if (slower := next((x for x in trials if x.mu <= FAST_POLE_PRICE * controller.mu), None)) is None:
            break
        best = slower
    return best


def _improve(design: Design, controller: Controller) -> Controller:
    if controller.order > MOST_POLISHED:
        return controller
    return without_fast_poles(design, polish_controller(design, controller))


def refine_controller(design: Design, best: Controller) -> Controller:
    """Return the controller after a descent on μ from its least truncation that is as good, or as it is if none is.

    D-K iteration stalls where μ is flat, and the descent goes on from there.
    """
    balanced, first = balanced_in_loop(design, best), len(best.nondecaying.A)
    for order in range(first, min(first + len(balanced.A), MOST_POLISHED) + 1):
        found = truncate(design, best.nondecaying, balanced, order)
        if found.mu <= CLOSE * best.mu:
            return _improve(design, found)
    return best


class Reductions(NamedTuple):
    offers: list[Controller]  # the default, and then larger ones for when the true model rejects it
    tuned: list[Controller]  # all truncations that were tuned further, by rising order


def _larger_truncations(
    design: Design, best: Controller, balanced: Realization, order: int
) -> Iterator[Controller]:
    for _ in range(MOST_TRIES):
        order += 1 + order // 2
        if order < best.order:
            yield truncate(design, best.nondecaying, balanced, order)


def reductions(design: Design, best: Controller) -> Reductions:
    """Return reductions of the best controller. The default is the least order that comes `CLOSE` to the best.

    That is sought up to about twice the least order that is `WITHIN` it; failing that, it is the best so far.
    """
    balanced, first = balanced_in_loop(design, best), len(best.nondecaying.A)
    tuned: list[Controller] = []
    least_order = None
    for order in range(first, first + len(balanced.A) + 1):
        aim = WITHIN if least_order is None else CLOSE
        worth_tuning = PROMISING if len(tuned) < MOST_TRIES else aim
        found = truncate(design, best.nondecaying, balanced, order)
        if found.mu <= worth_tuning * best.mu:
            found = _improve(design, found)
            tuned.append(found)
        if least_order is None and found.mu <= WITHIN * best.mu:
            least_order = order
        far_enough = least_order is not None and order == 2 * (least_order + 1)
        if found.mu <= CLOSE * best.mu or far_enough:
            break
    default = sorted(tuned, key=lambda one: one.mu)[:1]
    return Reductions([*default, *_larger_truncations(design, best, balanced, order)], tuned)


def _one_fewer(design: Design, controller: Controller) -> Controller:
    """Return the better reduction of a controller by one state: by balancing, or without its fastest pole."""
    order, m = controller.order - 1, controller.rest
    options = [truncate(design, controller.nondecaying, balanced_in_loop(design, controller), order)]
    slower = _without_poles_beyond(m, APART * np.abs(np.linalg.eigvals(m.A)).max())
    options.append(Controller.evaluate(design, controller.nondecaying, slower))
    return min(options, key=lambda one: one.mu)


def _with_best_gain(design: Design, controller: Controller) -> Controller:
    """Return the controller at the best share of its gain.

    A truncation that has lost its phase lead may be stable with less.
    """

    def scaled(m: Realization, share: float) -> Realization:
        return replace(m, C=share * m.C, D=share * m.D)

    nondecaying, rest, _ = controller
    trials = (
        Controller.evaluate(design, scaled(nondecaying, share), scaled(rest, share)) for share in GAIN_SHARES
    )
    return min(trials, key=lambda one: one.mu)


def of_order(design: Design, best: Controller, order: int) -> list[Controller]:
    """Return controllers with at most so many states, the best first."""
    least = len(best.nondecaying.A)
    if order < least:
        raise RobustError(
            f"No controller of order {order} was found. Ask for at least {least}: the design has so many poles on the "
            "axis, to cancel those of the weights."
        )
    if order >= best.order:
        return [_improve(design, best), best]
    balanced = balanced_in_loop(design, best)
    ladder = [
        truncate(design, best.nondecaying, balanced, n) for n in range(least, least + len(balanced.A) + 1)
    ]
    low_enough = [x for x in ladder[: order - least + 1] if np.isfinite(x.mu)]
    starts = low_enough[-LOWER_STARTS:]
    starts += [
        _with_best_gain(design, x) for x in ladder[: order - least + 1][-LOWER_STARTS:] if np.isinf(x.mu)
    ]
    # One state at a time, each time tuned again, may keep what a single cut loses.
    higher = [x for x in ladder[order - least + 1 :][:MOST_STEPS_DOWN] if np.isfinite(x.mu)]
    if higher and all(x.mu > WITHIN * best.mu for x in low_enough):
        step = next((x for x in higher if x.mu <= WITHIN * best.mu), min(higher, key=lambda one: one.mu))
        for _ in range(step.order - order):
            if step.order > order and np.isfinite(step.mu):
                step = _one_fewer(design, polish_controller(design, step))
        starts.append(step)
    found = [_improve(design, start) for start in starts if np.isfinite(start.mu) and start.order <= order]
    if not found:
        stable = min((x.order for x in ladder if np.isfinite(x.mu)), default=best.order)
        raise RobustError(
            f"No stabilizing controller of order {order} was found. The least that was has order {stable}."
        )
    return sorted(found, key=lambda one: one.mu)
