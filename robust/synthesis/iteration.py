"""D-K iteration, or D,G-K with real blocks: an H∞ controller for fixed scalings, then scalings for that controller."""

from typing import NamedTuple

import numpy as np

from robust.models.realization import Realization
from robust.synthesis.design import Curves, Design
from robust.synthesis.hinf import (
    Sizes,
    controller_for,
    first_level,
    least_level,
)
from robust.synthesis.plant import Plant
from robust.synthesis.scalings import Scalings, fit_scalings

HOPE = 6.0  # times a run's last gain: how far it may lag behind the best of the others
PATIENCE, PROGRESS = 2, 4e-4  # steps in which μ must fall by this share, for a run to keep its sharpness
LEVEL_RTOL, FIRST_RTOL = 2e-4, 1e-2
BACK_OFF = 1.0005  # from the least level, at which poles run off to infinity
# Powers of the norm over frequency that the scalings lower, each while it gains.
# The first ones make room away from the peak too.
SHARPNESSES = (2.0, 6.0, 20.0, 80.0)
MOMENTUM, MOMENTUM_GROWTH, MOST_MOMENTUM = 0.7, 1.6, 8.0


class Iterate(NamedTuple):
    K: Realization
    level: float  # of the scaled loop
    scalings: Scalings  # for which K was designed
    loop: Curves

    @property
    def mu(self) -> float:
        return self.loop.peak


class Run:
    """D-K iteration from one start."""

    def __init__(self, design: Design, plant: Plant, scalings: Scalings) -> None:
        self.design, self.plant = design, plant
        self.iterates: list[Iterate] = []
        self._start, self._guess = scalings, Sizes.of(design.plant, design.grid).loop
        self._momentum, self._stage, self._idle = MOMENTUM, 0, 0
        self._last_fit: Scalings | None = None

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
            self._stage, self._idle, self._last_fit = self._stage + 1, 0, None

    def is_hopeless(self, rival: float) -> bool:
        if len(self.iterates) <= PATIENCE + 1:
            return False
        gain = np.log(self.iterates[-1 - PATIENCE].mu / self.iterates[-1].mu) / PATIENCE
        return rival < np.inf and bool(np.log(self.best.mu / rival) > HOPE * gain - PROGRESS)

    def controller_step(self, scalings: Scalings, guess: float, first: bool = False) -> Iterate | None:
        scaled, frequencies = scalings.scale_plant(self.plant), self.design.frequencies
        if first:
            is_rough = self.design.has_scalings and len(scalings.owners) == 0  # many steps will follow
            found = first_level(scaled.at, frequencies, guess, FIRST_RTOL if is_rough else LEVEL_RTOL)
        else:
            found = least_level(scaled.at, frequencies, guess, LEVEL_RTOL)
        if found is None or (curves := self.design.curves(found.K)) is None:
            return None
        return Iterate(found.K, found.level, scalings, curves)

    def back_off(self) -> Iterate:
        """Return the best iterate, designed again for a level that is a little higher unless that spoils it."""
        best = self.best
        level = BACK_OFF * best.level
        K = controller_for(best.scalings.scale_plant(self.plant).at(level), self.design.frequencies)
        curves = None if K is None else self.design.curves(K)
        if K is None or curves is None or curves.peak > BACK_OFF**2 * best.mu:
            return best
        return Iterate(K, level, best.scalings, curves)

    def _with_momentum(self, scalings: Scalings) -> Scalings | None:
        """Return the scalings extrapolated along their last change, or None if there is none to follow.

        This helps because the D and K steps zigzag along a valley.
        """
        before, self._last_fit = self._last_fit, scalings
        if before is None or len(before.owners) != len(scalings.owners):
            return None
        x = scalings.vector + self._momentum * (scalings.vector - before.vector)
        return scalings.with_vector(np.clip(x, *scalings.limits(self.design.frequencies.span)))

    def step(self) -> Iterate | None:
        """Take one D-K step and return its iterate, or None if no controller was found."""
        if not self.iterates:
            found = self.controller_step(self._start, self._guess, first=True)
        else:
            last = self.iterates[-1]
            fit = fit_scalings(
                last.scalings, last.loop, self.design.frequencies.span, SHARPNESSES[self._stage]
            )
            bolder = self._with_momentum(fit.scalings)
            found = None if bolder is None else self.controller_step(bolder, fit.level)
            self._momentum = min(MOMENTUM_GROWTH * self._momentum, MOST_MOMENTUM)
            if found is None or found.mu > last.mu:
                self._momentum = MOMENTUM
                found = self.controller_step(fit.scalings, fit.level)
        if found is not None:
            self._take(found)
        return found
