"""One attempt on a design model, and which of its controllers holds up best on the user's own model."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.interconnection import Interconnection
from robust.analysis.peak import QUICK_EFFORT
from robust.models.parts.state_space import StateSpace
from robust.models.realization import Realization
from robust.models.verdict import Rigor
from robust.synthesis.design import Choices, Design, design_of
from robust.synthesis.iteration import Iterate
from robust.synthesis.order import CLOSE, refine_controller, without_fast_poles
from robust.synthesis.reduction import Controller
from robust.synthesis.scalings import Scalings
from robust.synthesis.search import Report, Search
from robust.tuning.own_loop import WEIGHT_HINT

FAITHFUL = 1.02  # the most that the true μ lies above the design model's, for no other design to be tried
RIVALS = 3  # iterates that are tried on the true model

INTEGRATES_ERRORS = (
    "A disturbance integrates, so the controller integrates the errors. One that cancels it by exact steady gains "
    "alone, as feed-forward does, may reach a lower μ, which any error in those gains would make infinite."
)
MOVE_THE_POLE = (
    " A weight's or a disturbance's pole on the stability boundary must cancel exactly, so try it a little inside, "
    "as in 1/(s + 0.0001)."
)


class Assessment(NamedTuple):
    controller: Controller
    K: StateSpace
    mu: float  # sampled, on the user's model; infinite unless the loop is stable


def _bandwidth(design: Design, K: Realization) -> float:
    """Return the median size of this stable loop's poles."""
    rates = np.abs(np.linalg.eigvals(design.plant.closed(K).A))
    return float(np.median(rates)) if len(rates) else design.frequencies.fastest


class Attempt:
    """One design model, with the controllers that were found for it.

    `design_mu` is μ on the design model, and `best` holds up best on the true model. `whole` still has its fast poles.
    """

    def __init__(
        self, open_loop: Interconnection, choices: Choices, report: Report, known: Scalings | None = None
    ) -> None:
        self.open_loop, self.choices = open_loop, choices
        self.design: Design = design_of(choices)
        self.search = Search(self.design, report, known, choices.bandwidth)
        iterates = self.search.iterates()
        self._best_iterate = iterates[0]
        self.design_mu, self.scalings = iterates[0].mu, iterates[0].scalings
        self.bandwidth = _bandwidth(self.design, iterates[0].K)
        self.whole, self.best = self._try_on_true_model(iterates)

    def _keeps_promise(self, mu: float) -> bool:
        return mu <= FAITHFUL * self.design_mu

    @property
    def is_faithful(self) -> bool:
        return self._keeps_promise(self.best.mu)

    def assess(self, controller: Controller) -> Assessment:
        K = StateSpace(self.design.for_user(controller.K), None, None, self.design.dt)
        try:
            loop = ClosedLoop(self.open_loop.closed(K), QUICK_EFFORT)
            stable = loop.nominal_stability(Rigor.SAMPLED) and loop.model.stability
            return Assessment(controller, K, loop.robust_performance().upper if stable else np.inf)
        except RobustError:  # ill-posed
            return Assessment(controller, K, np.inf)

    def _designs(self, iterates: list[Iterate]) -> Iterator[Realization]:
        """Yield the best controller on the design model; then, if the true model disagrees, gentler ones and rivals."""
        yield iterates[0].K
        if self.design.has_delays:
            yield from self.search.gentler(iterates[0])
        spacing = 1 + len(iterates) // RIVALS
        yield from (iterate.K for iterate in iterates[1::spacing])

    @cached_property
    def gentler(self) -> list[Controller]:
        """Controllers designed with more regularization.

        A singular problem's best has so high a gain that no truncation may be stable.
        """
        designs = (self.design.nondecaying_and_rest(K) for K in self.search.gentler(self._best_iterate))
        controllers = (Controller.evaluate(self.design, *parts) for parts in designs)
        return [one for one in controllers if np.isfinite(one.mu)]

    def _try_on_true_model(self, iterates: list[Iterate]) -> tuple[Controller, Assessment]:
        """Return the best design with all its states, and the best once its fast poles are gone."""
        designs, best = [], None
        for K in self._designs(iterates):
            controller = Controller.evaluate(self.design, *self.design.nondecaying_and_rest(K))
            designs.append(controller)
            if np.isfinite(controller.mu):
                controller = without_fast_poles(self.design, controller)
            if best is None:
                best = self.assess(controller)
            elif controller.mu < best.mu:
                best = min(best, self.assess(controller), key=lambda one: one.mu)
            if self._keeps_promise(best.mu):
                break
        assert best is not None
        return min(designs, key=lambda one: one.mu), best

    def refine(self) -> None:
        """Raise the standard by which reductions are judged, if the true model confirms a clear gain."""
        if self.design.has_scalings and np.isfinite([self.best.mu, self.best.controller.mu]).all():
            found = self.assess(refine_controller(self.design, self.best.controller))
            if CLOSE * found.mu < self.best.mu:
                self.best = found

    def why_none(self, order: int | None) -> str:
        which = "controller" if order is None else f"controller of order {order}"
        text = f"No {which} that was found is shown to give the true plant a stable loop and a finite μ."
        if order is not None and np.isfinite(self.best.mu):
            return f"{text} One of order {self.best.controller.order} does, so ask for a higher order, or for none."
        if self.design.shift.moved_any:
            text += MOVE_THE_POLE + WEIGHT_HINT
        if self.design.has_delays:
            text += " Its delays may be too long for the design's approximation of them."
        return text

    def notes(self, mu: float) -> list[str]:
        notes = []
        if not self._keeps_promise(mu):
            notes.append(f"The design model reached {self.design_mu:.4g}, so a better controller may exist.")
        if self.design.has_delays:
            notes.append(
                f"For the design alone, delays were approximated to order {self.choices.pade_order}."
            )
        if self.design.shift.moved_any:
            notes.append("For the design alone, poles on the stability boundary were moved off it.")
        if self.choices.integrates_errors:
            notes.append(INTEGRATES_ERRORS)
        if self.search.causes:
            causes, share = " and ".join(self.search.causes), self.search.share
            notes.append(f"Since {causes}, the design added errors or noise of relative size {share:g}.")
        if self.search.is_held_back:
            notes.append("That seems to have held it back, so a better controller may exist.")
        return notes
