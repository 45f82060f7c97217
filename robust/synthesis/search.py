"""Runs of D-K iteration from several starts, since none can leave its valley; and how the plant is regularized."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError
from robust.models.realization import Realization
from robust.synthesis.design import Design
from robust.synthesis.hinf import (
    Sizes,
    controller_for,
    first_level,
    has_boundary_pole,
    least_level,
    regularize,
    singularities,
    with_loads,
)
from robust.synthesis.iteration import FIRST_RTOL, PROGRESS, Iterate, Run
from robust.synthesis.plant import Plant, on_each, side_by_side
from robust.synthesis.scalings import Scalings

STARTS = (1.0, 1 / 4, 1 / 8, 4.0)  # constant D; one more lies between the best two, unless those agree
SAME_VALLEY = 1.001  # of two runs' μ
MAX_STEPS = 40  # of each start
SHARES = 10.0 ** -np.arange(2, 9)  # of a regularization; smaller ones are tried while they gain
FIRST_SHARE = 1  # the one of those with which D-K begins
# Times the least level, and the share of a regularization.
GENTLER = ((1.005, 3e-3), (1.02, 1e-2), (1.06, 2e-2), (1.2, 3e-2), (1.6, 0.1), (4.0, 0.1))
GENTLE_STRIDE = 0.05
STILL_GAINING = 1.01  # of μ, from the last reduction of the regularization
SWAMPED = 1.5  # times μ: a level that the regularization, and not the plant, has set
LOAD = 1e-2  # on each control: without one, a design has no reason to integrate every error
AROUND_BANDWIDTH = np.logspace(-1, 1, 9)

Report = Callable[[int, Iterate], None]  # gets the number of a start, and its newest iterate


class _NumberedRun(NamedTuple):
    number: int
    gain: float
    run: Run


class Search:
    """D-K iteration on one design model, from several starts.

    `causes` says why the plant was regularized, if it was, and `share` by how much. Scalings that are `known` from a
    like design are its only start. The regularization is relative to the plant's sizes about the `bandwidth`, or else
    over the whole grid.
    """

    def __init__(
        self, design: Design, report: Report, known: Scalings | None, bandwidth: float | None
    ) -> None:
        self.design, self._report, self._known = design, report, known
        self._sizes = Sizes.of(
            design.plant, design.grid if bandwidth is None else bandwidth * AROUND_BANDWIDTH
        )
        self.is_held_back = False  # by a regularization that could not be made any smaller
        self.causes = singularities(design.plant, self._sizes)
        self._thorough = has_boundary_pole(design.plant)
        self._rung = FIRST_SHARE if design.has_scalings else 0

    @property
    def share(self) -> float:
        return float(SHARES[self._rung])

    def _regularized_plant(self, share: float, thorough: bool) -> Plant:
        own, washout = self.design.plant, self.design.shift.washout
        plant = regularize(own, self._sizes, share, thorough)
        if washout is None:
            return plant
        # Where the errors integrate, the added noises must fade at low frequency as the plant's own do.
        added = slice(own.ports[1], plant.ports[1])
        return with_loads(plant.between(side_by_side([]), on_each(added, washout)), self._sizes, LOAD)

    def _plant(self, rung: int) -> Plant:
        return self._regularized_plant(SHARES[rung], self._thorough)

    def _run(self, number: int, start: Scalings, rival: float) -> Run:
        run = Run(self.design, self._plant(self._rung), start)
        for _ in range(MAX_STEPS if self.design.has_scalings else 1):
            if run.has_stalled or run.is_hopeless(rival) or (found := run.step()) is None:
                break
            self._report(number, found)
        return run

    def _runs(self) -> list[_NumberedRun]:
        """Return the runs that found a controller, the best first."""
        runs: list[_NumberedRun] = []
        several = self.design.has_scalings and self._known is None
        for number in range(len(STARTS) + 1 if several else 1):
            if len(runs) > 1 and runs[1].run.best.mu < SAME_VALLEY * runs[0].run.best.mu:
                break
            if number == len(STARTS) and len(runs) < 2:
                break
            gain = STARTS[number] if number < len(STARTS) else np.sqrt(runs[0].gain * runs[1].gain)
            start = self._known or Scalings.constants(self.design.structure, gain)
            run = self._run(number, start, runs[0].run.best.mu if runs else np.inf)
            if run.iterates:
                runs = sorted([*runs, _NumberedRun(number, gain, run)], key=lambda one: one.run.best.mu)
        return runs

    def _with_less_regularization(self, number: int, run: Run) -> None:
        for rung in range(self._rung + 1, len(SHARES)):
            best, before, run.plant = run.best, run.plant, self._plant(rung)
            found = run.controller_step(best.scalings, best.level)
            if found is None or found.mu > (1 - PROGRESS) * best.mu:
                run.plant = before
                return
            self._rung, self.is_held_back = rung, best.mu > STILL_GAINING * found.mu
            run.iterates.append(found)
            self._report(number, found)

    def gentler(self, best: Iterate) -> Iterator[Realization]:
        """Yield controllers for ever higher levels.

        They roll off sooner, and so keep from where Padé's approximation fails.
        """
        frequencies = self.design.frequencies
        for factor, share in GENTLER:
            plant = self._regularized_plant(share, thorough=True)
            scaled = best.scalings.scale_plant(plant)
            least = least_level(scaled.at, frequencies, best.level, FIRST_RTOL, stride=GENTLE_STRIDE)
            least = least or first_level(scaled.at, frequencies, best.level, FIRST_RTOL)
            if least and (K := controller_for(scaled.at(factor * least.level), frequencies)) is not None:
                yield K

    def iterates(self) -> list[Iterate]:
        """Return the iterates of all the runs, the best first."""
        runs = self._runs()
        if not runs and not self._thorough:
            self.causes.append("the plant has a zero on the stability boundary, or nearly")
            self._thorough = True
            runs = self._runs()
        if not runs:
            raise RobustError(
                "The Riccati equations gave no stabilizing controller at any level. Check that the controls reach, and "
                "the measurements show, each slow or unstable pole, and that the signals have units of like size."
            )
        number, _, best = runs[0]
        if self.causes:
            self._with_less_regularization(number, best)
            self.is_held_back |= best.best.level > SWAMPED * best.best.mu
        others = sorted(
            (iterate for one in runs for iterate in one.run.iterates), key=lambda iterate: iterate.mu
        )
        return [best.back_off(), *others]
