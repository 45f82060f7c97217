"""D-K iteration, and D,G-K with real blocks: an H∞ controller for fixed scalings, then scalings for that controller.

Neither step can reach a lower valley than the one that it is in, so there are several starts.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from robust.errors import RobustError
from robust.models.realization import Realization
from robust.synthesis.design import Curves, Design
from robust.synthesis.hinf import Sizes, controller_for, first_level, least_level, regularized, singularities
from robust.synthesis.plant import Plant
from robust.synthesis.scalings import Scalings, fitted

STARTS = (1.0, 1 / 4, 1 / 8, 4.0)  # constant D; one more lies between the best two, unless those agree
SAME_VALLEY = 1.001  # of two runs' μ
MAX_STEPS = 40  # of each start
HOPE = 6.0  # times a run's last gain: how far it may lag behind the best of the others
PATIENCE, PROGRESS = 2, 4e-4  # steps in which μ must fall by this share, for a run to keep its sharpness
LEVEL_RTOL, FIRST_RTOL = 2e-4, 1e-2
BACK_OFF = 1.0005  # from the least level, at which poles run off to infinity
# Powers of the norm over frequency that the scalings lower, each while it gains.
# The first ones make room away from the peak too.
SHARPNESSES = (2.0, 6.0, 20.0, 80.0)
SHARES = 10.0 ** -np.arange(2, 9)  # of a regularization; smaller ones are tried while they gain
# Times the least level, and the share of a regularization.
GENTLER, GENTLE_STRIDE = (
    ((1.005, 3e-3), (1.02, 1e-2), (1.06, 2e-2), (1.2, 3e-2), (1.6, 0.1), (4.0, 0.1)),
    0.05,
)
FIRST_SHARE = 1  # the one of those with which D-K begins
MOMENTUM, MOMENTUM_GROWTH, MOST_MOMENTUM = 0.7, 1.6, 8.0


class Iterate(NamedTuple):
    K: Realization
    level: float  # of the scaled loop
    scalings: Scalings  # for which K was designed
    loop: Curves

    @property
    def mu(self) -> float:
        return self.loop.peak


Report = Callable[[int, Iterate], None]  # gets the number of a start, and its newest iterate


class Run:
    """From one start."""

    def __init__(self, design: Design, plant: Plant, scalings: Scalings) -> None:
        self.design, self.plant = design, plant
        self.iterates: list[Iterate] = []
        self._next, self._guess = scalings, Sizes.of(design.plant, design.grid).loop
        self._momentum, self._stage, self._idle = MOMENTUM, 0, 0
        self._fitted: Scalings | None = None

    @property
    def best(self) -> Iterate:
        return min(self.iterates, key=lambda iterate: iterate.mu)

    @property
    def has_stalled(self) -> bool:
        return self._stage == len(SHARPNESSES)

    def _take(self, found: Iterate) -> None:
        gains = not self.iterates or found.mu < (1 - PROGRESS) * min(x.mu for x in self.iterates[-PATIENCE:])
        self.iterates.append(found)
        self._idle = 0 if gains else self._idle + 1
        if self._idle == PATIENCE:
            self._stage, self._idle, self._fitted = self._stage + 1, 0, None

    def is_hopeless(self, rival: float) -> bool:
        if len(self.iterates) <= PATIENCE + 1:
            return False
        gain = np.log(self.iterates[-3].mu / self.iterates[-1].mu) / 2
        return rival < np.inf and bool(np.log(self.best.mu / rival) > HOPE * gain - PROGRESS)

    def controller_step(self, scalings: Scalings, guess: float, first: bool = False) -> Iterate | None:
        scaled, grid = scalings.applied(self.plant), self.design.grid
        has_scalings = len(self.design.structure) > 1
        if first:
            found = first_level(
                scaled.at,
                grid,
                guess,
                FIRST_RTOL if has_scalings and not len(scalings.owners) else LEVEL_RTOL,
            )
        else:
            found = least_level(scaled.at, grid, guess, LEVEL_RTOL)
        if found is None or (curves := self.design.curves(found.K)) is None:
            return None
        return Iterate(found.K, found.level, scalings, curves)

    def backed_off(self) -> Iterate:
        """Its best, designed again for a level that is a little higher."""
        best = self.best
        level = BACK_OFF * best.level
        K = controller_for(best.scalings.applied(self.plant).at(level), self.design.grid)
        curves = None if K is None else self.design.curves(K)
        if K is None or curves is None or curves.peak > BACK_OFF**2 * best.mu:
            return best
        return Iterate(K, level, best.scalings, curves)

    def _with_momentum(self, scalings: Scalings) -> Scalings | None:
        """The two steps zigzag along a valley, so the scalings go on the way that they have come."""
        before, self._fitted = self._fitted, scalings
        if before is None or len(before.owners) != len(scalings.owners):
            return None
        x = scalings.vector + self._momentum * (scalings.vector - before.vector)
        return scalings.with_vector(np.clip(x, *scalings.limits(self.design.span)))

    def step(self) -> Iterate | None:
        """None if no controller was found."""
        if not self.iterates:
            found = self.controller_step(self._next, self._guess, first=True)
        else:
            last = self.iterates[-1]
            fit = fitted(last.scalings, last.loop, self.design.span, SHARPNESSES[self._stage])
            bolder = self._with_momentum(fit.scalings)
            found = None if bolder is None else self.controller_step(bolder, fit.level)
            self._momentum = min(MOMENTUM_GROWTH * self._momentum, MOST_MOMENTUM)
            if found is None or found.mu > last.mu:
                self._momentum = MOMENTUM
                found = self.controller_step(fit.scalings, fit.level)
        if found is not None:
            self._take(found)
        return found


class _Started(NamedTuple):
    number: int
    gain: float
    run: Run


class Search:
    """`causes` says why the plant was regularized, if it was, and `share` by how much.

    Scalings that are `known` from a like design are its only start.
    """

    def __init__(self, design: Design, report: Report, known: Scalings | None = None) -> None:
        self._known = known
        self.design, self._report, self._sizes = design, report, Sizes.of(design.plant, design.grid)
        self.causes = singularities(design.plant, self._sizes)
        self._thorough = any("pole" in cause for cause in self.causes)
        self._rung = FIRST_SHARE if len(design.structure) > 1 else 0

    @property
    def share(self) -> float:
        return float(SHARES[self._rung])

    def _plant(self, rung: int) -> Plant:
        plant = self.design.plant
        return regularized(plant, self._sizes, SHARES[rung], self._thorough) if self.causes else plant

    def _run(self, number: int, start: Scalings, rival: float) -> Run:
        run = Run(self.design, self._plant(self._rung), start)
        for _ in range(MAX_STEPS if len(self.design.structure) > 1 else 1):
            if run.has_stalled or run.is_hopeless(rival) or (found := run.step()) is None:
                break
            self._report(number, found)
        return run

    def _runs(self) -> list[_Started]:
        """Those that found a controller, the best first."""
        runs: list[_Started] = []
        for number in range(len(STARTS) + 1 if len(self.design.structure) > 1 and not self._known else 1):
            if len(runs) > 1 and runs[1].run.best.mu < SAME_VALLEY * runs[0].run.best.mu:
                break
            if number == len(STARTS) and len(runs) < 2:
                break
            gain = STARTS[number] if number < len(STARTS) else np.sqrt(runs[0].gain * runs[1].gain)
            start = self._known or Scalings.constants(self.design.structure, gain)
            run = self._run(number, start, runs[0].run.best.mu if runs else np.inf)
            if run.iterates:
                runs = sorted([*runs, _Started(number, gain, run)], key=lambda one: one.run.best.mu)
        return runs

    def _with_less_regularization(self, number: int, run: Run) -> None:
        for rung in range(self._rung + 1, len(SHARES)):
            best, before, run.plant = run.best, run.plant, self._plant(rung)
            found = run.controller_step(best.scalings, best.level)
            if found is None or found.mu > (1 - PROGRESS) * best.mu:
                run.plant = before
                return
            self._rung = rung
            run.iterates.append(found)
            self._report(number, found)

    def gentler(self, best: Iterate) -> Iterator[Realization]:
        """For ever higher levels. They roll off sooner, and so keep from where Padé's approximation fails."""
        for factor, share in GENTLER:
            plant = regularized(self.design.plant, self._sizes, share, thorough=True)
            scaled = best.scalings.applied(plant)
            least = least_level(scaled.at, self.design.grid, best.level, FIRST_RTOL, stride=GENTLE_STRIDE)
            if least and (K := controller_for(scaled.at(factor * least.level), self.design.grid)) is not None:
                yield K

    def iterates(self) -> list[Iterate]:
        """The best first."""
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
        others = sorted(
            (iterate for one in runs for iterate in one.run.iterates), key=lambda iterate: iterate.mu
        )
        return [best.backed_off(), *others]
