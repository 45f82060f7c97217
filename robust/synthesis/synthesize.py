"""`robust.synthesize`. A controller is designed on a stand-in, and then judged on the user's own model."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.interconnection import Interconnection
from robust.analysis.model import cautions
from robust.analysis.result import MuResult
from robust.analysis.source import Blocks
from robust.analysis.sweep import QUICK_EFFORT
from robust.errors import RobustError, check_count
from robust.models.operands import Operand, SystemLike
from robust.models.realization import Realization
from robust.models.state_space import StateSpace
from robust.progress import progress_bar
from robust.synthesis.design import Design, design_of
from robust.synthesis.iteration import STARTS, Iterate, Report, Search
from robust.synthesis.order import WITHIN, by_rising_order, of_order, without_fast_poles
from robust.synthesis.reduction import Controller
from robust.synthesis.scalings import Scalings
from robust.tuning.own_loop import WEIGHT_HINT, own_interconnection, own_system

PADE_ORDERS = (3, 7)  # in turn, while the true μ lies clearly above the design's
FAITHFUL = 1.02
LOW_ORDERS = (0, 1, 2, 4, 6)  # beside the poles that the weights need
RIVALS = 3  # iterates that are tried on the true model


class Step(NamedTuple):
    """One H∞ controller of the search. Its figures are those of the stand-in."""

    start: int
    gamma: float  # the gain of the scaled loop
    mu: float
    order: int
    seconds: float  # since the search began


@dataclass(frozen=True, eq=False, repr=False)
class Synthesis:
    """The best controller that was found, which need not be the best that there is. Its nominal loop is stable.

    Attributes
    ----------
    controller : control.StateSpace
        For u = K y.
    mu
        The result of `mu` for the closed loop, on the model as it was given.
    closed_loop
        A system, uncertain if the plant is, that can be passed to any analysis.
    history : list
        For each step of the search: its `start`, `gamma`, `mu`, `order` and `seconds`.
    notes : list of str
        What was approximated or regularized for the design.
    """

    controller: Any
    mu: MuResult
    closed_loop: Operand
    history: list[Step]
    notes: list[str]

    def __repr__(self) -> str:
        figure = f"{self.mu.peak:.4g} ({self.mu.guarantee})"
        if len(self.mu.blocks) == 1:
            verdict = f"The loop is stable, with a peak gain of {figure}."
        elif self.mu.peak < 1:
            verdict = f"Robustly stable, with robust performance: μ RP is {figure}."
        else:
            verdict = f"Nominally stable, but robust performance is not met: μ RP is {figure}."
        return "\n  ".join([verdict, f"The controller has order {self.controller.nstates}.", *self.notes])


class _Judged(NamedTuple):
    controller: Controller
    K: StateSpace
    mu: float  # sampled, on the user's model; infinite unless the loop is stable


class _Attempt:
    """With one order of Padé's approximation."""

    def __init__(
        self, open_loop: Interconnection, pade_order: int, report: Report, known: Scalings | None = None
    ) -> None:
        self.open_loop, self.pade_order = open_loop, pade_order
        self.design: Design = design_of(open_loop, pade_order)
        self.search = Search(self.design, report, known)
        iterates = self.search.iterates()
        self._whole: list[Controller] = []  # those that were tried, with all their states
        self.hoped, self.scalings = iterates[0].mu, iterates[0].scalings
        self.best = self._best_of(iterates)
        self.is_faithful = self.best.mu <= FAITHFUL * self.hoped

    def judged(self, controller: Controller) -> _Judged:
        m: Realization = self.design.for_user(controller.K)
        K = StateSpace(m, None, None, self.design.dt)
        try:
            loop = ClosedLoop(self.open_loop.closed(K), QUICK_EFFORT)
            stable = loop.nominal_stability and loop.stability
            return _Judged(controller, K, loop.robust_performance.peak if stable else np.inf)
        except RobustError:  # ill-posed
            return _Judged(controller, K, np.inf)

    def _prepared(self, K: Realization) -> Controller:
        controller = Controller.tried(self.design, *self.design.lasting_part(K))
        if np.isinf(controller.mu):
            return controller
        self._whole.append(controller)
        return without_fast_poles(self.design, controller)

    def _best_of(self, iterates: list[Iterate]) -> _Judged:
        gentler = self.search.gentler(iterates[0]) if self.design.has_delays else ()
        others = (iterate.K for iterate in iterates[1 :: 1 + len(iterates) // RIVALS])
        best = self.judged(self._prepared(iterates[0].K))
        for controller in (
            map(self._prepared, chain(gentler, others)) if best.mu > FAITHFUL * self.hoped else ()
        ):
            if controller.mu < best.mu:
                best = min(best, self.judged(controller), key=lambda one: one.mu)
            if best.mu <= FAITHFUL * self.hoped:
                break
        return best

    def _of_order(self, order: int) -> _Judged:
        source = self.best.controller
        if order > source.order and not self.is_faithful:  # it has lost states that could be tuned
            source = min(self._whole, key=lambda one: one.mu)
        return min(map(self.judged, of_order(self.design, source, order)), key=lambda one: one.mu)

    def _simple(self) -> Iterator[_Judged]:
        """Of low orders. Tuned on the exact delays, they win back much of what a gentler design gave up."""
        for extra in LOW_ORDERS:
            with suppress(RobustError):
                yield self._of_order(len(self.best.controller.lasting.A) + extra)

    def reduced(self, order: int | None) -> _Judged:
        best = self.best
        if np.isinf(best.controller.mu):  # on the stand-in, whatever it is on the true model
            if order is not None and order < best.controller.order:
                raise RobustError(
                    f"The controller found has order {best.controller.order}, and cannot be reduced."
                )
            return best
        if order is not None:
            return self._of_order(order)
        tried = [best]
        for controller in by_rising_order(self.design, best.controller) if np.isfinite(best.mu) else ():
            tried.append(self.judged(controller))
            if tried[-1].mu <= WITHIN * best.mu:
                break
        if self.design.has_delays and not self.is_faithful:
            tried += self._simple()
        least = min(one.mu for one in tried)
        return min((one for one in tried if one.mu <= WITHIN * least), key=lambda one: one.controller.order)

    def why_none(self, order: int | None) -> str:
        which = "controller" if order is None else f"controller of order {order}"
        text = f"No {which} that was found is shown to give the true plant a stable loop and a finite μ."
        if self.design.has_delays:
            return f"{text} Its delays may be too long for the design's approximation of them."
        return text + WEIGHT_HINT if len(self.design.moved) else text

    def notes(self, mu: float) -> list[str]:
        notes = []
        if mu > FAITHFUL * self.hoped:
            notes.append(f"The design's stand-in reached {self.hoped:.4g}, so a better controller may exist.")
        if self.design.has_delays:
            notes.append(f"For the design alone, delays were approximated to order {self.pade_order}.")
        if len(self.design.moved):
            notes.append(
                "For the design alone, the weights' poles on the stability boundary were moved off it."
            )
        if self.search.causes:
            causes, share = " and ".join(self.search.causes), self.search.share
            notes.append(f"Since {causes}, the design added errors or noise of relative size {share:g}.")
        return notes


def _best_attempt(open_loop: Interconnection, report: Report) -> _Attempt:
    best = _Attempt(open_loop, PADE_ORDERS[0], report)
    for pade_order in PADE_ORDERS[1:]:
        if best.is_faithful or not best.design.has_delays:
            break
        try:
            best = min(
                best,
                _Attempt(open_loop, pade_order, report, best.scalings),
                key=lambda attempt: attempt.best.mu,
            )
        except RobustError:  # too many states, or too ill-conditioned
            break
    return best


def synthesized(open_loop: Interconnection, order: int | None, progress: bool) -> Synthesis:
    history, began = list[Step](), time.perf_counter()
    with progress_bar("Synthesizing", shown=progress) as advance:

        def report(start: int, iterate: Iterate) -> None:
            history.append(
                Step(start, iterate.level, iterate.mu, len(iterate.K.A), time.perf_counter() - began)
            )
            advance(start, len(STARTS) + 1)

        attempt = _best_attempt(open_loop, report)
        _, K, sampled = attempt.reduced(order)
        if np.isinf(sampled):
            raise RobustError(attempt.why_none(order))
        closed = open_loop.closed(K)
        result = ClosedLoop(closed).robust_performance
    if not result.nominally_stable:  # the proof overrules the sampled count
        raise RobustError("The controller that was found is not shown to stabilize the true plant.")
    notes = [*attempt.notes(result.peak), *cautions(closed.nominal)]
    return Synthesis(K.to_control(), result, closed.system, history, notes)


def synthesize(
    P: SystemLike,
    nmeas: int,
    ncon: int,
    blocks: Blocks | None = None,
    *,
    order: int | None = None,
    progress: bool = True,
) -> Synthesis:
    """Design a controller for the least peak μ by D-K iteration, or without uncertainty for the least peak gain.

    Parameters
    ----------
    P
        The generalized plant. It may have delays and uncertainty, and may be sampled.
    nmeas, ncon
        The controller reads its last `nmeas` outputs y and drives its last `ncon` inputs: u = K y.
    blocks
        If P has open ports for Δ: as for `mu`, with the performance last.
    order
        The most states that the controller may have. By default, the fewest found that cost about 0.15% of μ.
    progress
        Whether to show a bar, if standard error is a terminal.

    Examples
    --------
    >>> P = [["1/(s + 1)", "1/(s + 1)"], [0, 1], ["1/(s + 1)", "1/(s + 1)"]]
    >>> round(synthesize(P, 1, 1).mu.peak, 2)
    0.71
    """
    nmeas, ncon = check_count("nmeas", nmeas), check_count("ncon", ncon)
    order = None if order is None else check_count("order", order, low=0)
    return synthesized(own_interconnection(*own_system(P), ncon, nmeas, blocks), order, bool(progress))
