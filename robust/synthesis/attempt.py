"""One design on a stand-in, and which of its controllers holds up best on the user's own model."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.interconnection import Interconnection
from robust.analysis.sweep import QUICK_EFFORT
from robust.errors import RobustError
from robust.models.realization import Realization
from robust.models.state_space import StateSpace
from robust.synthesis.design import Design, design_of
from robust.synthesis.iteration import Iterate
from robust.synthesis.order import WITHIN, of_order, reductions, without_fast_poles
from robust.synthesis.reduction import Controller
from robust.synthesis.scalings import Scalings
from robust.synthesis.search import Report, Search
from robust.tuning.own_loop import WEIGHT_HINT

FIRST_PADE_ORDER, SECOND_PADE_ORDER = 3, 7
FAITHFUL = 1.02  # the most that the true μ lies above the stand-in's, for no other design to be tried
LOW_ORDERS = (0, 1, 2, 4, 6)  # beside the poles that the weights need
RIVALS = 3  # iterates that are tried on the true model


class _Judged(NamedTuple):
    controller: Controller
    K: StateSpace
    mu: float  # sampled, on the user's model; infinite unless the loop is stable


class Reduced(NamedTuple):
    K: StateSpace
    mu: float  # as for `_Judged`
    least_order: int | None = None  # that came within 1% on the stand-in, if that was sought


class Attempt:
    """With one order of Padé's approximation."""

    def __init__(
        self, open_loop: Interconnection, pade_order: int, report: Report, known: Scalings | None = None
    ) -> None:
        self.open_loop, self.pade_order = open_loop, pade_order
        self.design: Design = design_of(open_loop, pade_order)
        self.search = Search(self.design, report, known)
        iterates = self.search.iterates()
        self.hoped, self.scalings = iterates[0].mu, iterates[0].scalings
        self._whole, self.best = self._tried_on_true_model(iterates)

    def _keeps_promise(self, mu: float) -> bool:
        return mu <= FAITHFUL * self.hoped

    @property
    def is_faithful(self) -> bool:
        return self._keeps_promise(self.best.mu)

    def judged(self, controller: Controller) -> _Judged:
        K = StateSpace(self.design.for_user(controller.K), None, None, self.design.dt)
        try:
            loop = ClosedLoop(self.open_loop.closed(K), QUICK_EFFORT)
            stable = loop.nominal_stability and loop.stability
            return _Judged(controller, K, loop.robust_performance.peak if stable else np.inf)
        except RobustError:  # ill-posed
            return _Judged(controller, K, np.inf)

    def _designs(self, iterates: list[Iterate]) -> Iterator[Realization]:
        """The best on the stand-in; then, for when the true model belies that, gentler ones and rivals."""
        yield iterates[0].K
        if self.design.has_delays:
            yield from self.search.gentler(iterates[0])
        spacing = 1 + len(iterates) // RIVALS
        yield from (iterate.K for iterate in iterates[1::spacing])

    def _tried_on_true_model(self, iterates: list[Iterate]) -> tuple[Controller, _Judged]:
        """The best design with all its states, and the best once its fast poles are gone."""
        designs, best = [], None
        for K in self._designs(iterates):
            controller = Controller.tried(self.design, *self.design.lasting_and_rest(K))
            designs.append(controller)
            if np.isfinite(controller.mu):
                controller = without_fast_poles(self.design, controller)
            if best is None:
                best = self.judged(controller)
            elif controller.mu < best.mu:
                best = min(best, self.judged(controller), key=lambda one: one.mu)
            if self._keeps_promise(best.mu):
                break
        assert best is not None
        return min(designs, key=lambda one: one.mu), best

    def _of_order(self, order: int) -> _Judged:
        source = self.best.controller
        if order > source.order and not self.is_faithful:  # it has lost states that could be tuned
            source = self._whole
        return min(map(self.judged, of_order(self.design, source, order)), key=lambda one: one.mu)

    def _simple(self) -> Iterator[_Judged]:
        """Of low orders. Tuned on the exact delays, they win back much of what a gentler design gave up."""
        for extra in LOW_ORDERS:
            with suppress(RobustError):
                yield self._of_order(len(self.best.controller.lasting.A) + extra)

    def _of_default_order(self) -> Reduced:
        tried = [self.best]
        stands = np.isfinite(self.best.mu)
        offers, least_order = reductions(self.design, self.best.controller) if stands else ([], None)
        for controller in offers:
            tried.append(self.judged(controller))
            if tried[-1].mu <= WITHIN * self.best.mu:
                break
        if self.design.has_delays and not self.is_faithful:
            tried += self._simple()
        lowest = min(one.mu for one in tried)
        chosen = min(
            (one for one in tried if one.mu <= WITHIN * lowest), key=lambda one: one.controller.order
        )
        return Reduced(chosen.K, chosen.mu, least_order if self.is_faithful else None)

    def reduced(self, order: int | None) -> Reduced:
        best = self.best
        if np.isinf(best.controller.mu):  # on the stand-in, whatever it is on the true model
            if order is not None and order < best.controller.order:
                raise RobustError(
                    f"The controller found has order {best.controller.order}, and cannot be reduced."
                )
            return Reduced(best.K, best.mu)
        if order is None:
            return self._of_default_order()
        found = self._of_order(order)
        return Reduced(found.K, found.mu)

    def why_none(self, order: int | None) -> str:
        which = "controller" if order is None else f"controller of order {order}"
        text = f"No {which} that was found is shown to give the true plant a stable loop and a finite μ."
        if self.design.has_delays:
            return f"{text} Its delays may be too long for the design's approximation of them."
        return text + WEIGHT_HINT if self.design.shift.moved_any else text

    def notes(self, mu: float) -> list[str]:
        notes = []
        if not self._keeps_promise(mu):
            notes.append(f"The design's stand-in reached {self.hoped:.4g}, so a better controller may exist.")
        if self.design.has_delays:
            notes.append(f"For the design alone, delays were approximated to order {self.pade_order}.")
        if self.design.shift.moved_any:
            notes.append(
                "For the design alone, the weights' poles on the stability boundary were moved off it."
            )
        if self.search.causes:
            causes, share = " and ".join(self.search.causes), self.search.share
            notes.append(f"Since {causes}, the design added errors or noise of relative size {share:g}.")
        return notes


def best_attempt(open_loop: Interconnection, report: Report) -> Attempt:
    first = Attempt(open_loop, FIRST_PADE_ORDER, report)
    if first.is_faithful or not first.design.has_delays:
        return first
    try:
        second = Attempt(open_loop, SECOND_PADE_ORDER, report, first.scalings)
    except RobustError:  # too many states, or too ill-conditioned
        return first
    return second if second.best.mu < first.best.mu else first
