"""One choice of a system's unknowns, read from a Δ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from robust._support.errors import RobustError
from robust.analysis.perturbation import delta_system
from robust.ssv.blocks import Full, structure_of
from robust.uncertain.delays import beta
from robust.uncertain.lft import Channel
from robust.uncertain.system import UncertainSystem
from robust.uncertain.unknowns import GainBound, RealRange

SAME_VALUE = 1e-9  # of a range: by how much two channels of one unknown may differ, and still be one case


@dataclass(frozen=True, eq=False)
class Case:
    system: UncertainSystem
    reals: Mapping[str, float]
    dynamics: Mapping[str, np.ndarray]  # their values at `omega`
    omega: float | None
    exact: bool  # whether these values do just what the Δ did

    def _range(self, name: str) -> RealRange:
        unknown = self.system.uncertainty[name]
        assert isinstance(unknown, RealRange)
        return unknown

    def _allowed(self, name: str, value: float) -> float:
        return max(value, self.system.delays[name].least) if name in self.system.delays else value

    @property
    def level(self) -> float:
        """The least level of the uncertainty that holds it."""
        levels = [self._range(name).level_of(value) for name, value in self.reals.items()]
        return float(max(levels + [np.linalg.norm(value, 2) for value in self.dynamics.values()]))

    @property
    def is_ill_posed(self) -> bool:
        """Whether the user's system does not exist there: a formula divides by 0, or a loop has no solution."""
        try:
            self.system.at(**self.values).stability()
        except RobustError:
            return True
        return False

    def scaled(self, factor: float) -> "Case":
        """Return the case that is so many times as far from the nominal system."""
        reals = {}
        for name, value in self.reals.items():
            nominal = self._range(name).nominal
            reals[name] = self._allowed(name, nominal + factor * (value - nominal))
        return replace(
            self, reals=reals, dynamics={name: factor * value for name, value in self.dynamics.items()}
        )

    def within(self, level: float) -> "Case":
        reals = {
            name: float(np.clip(value, *self._range(name).ends(level))) for name, value in self.reals.items()
        }
        dynamics = {name: x / max(np.linalg.norm(x, 2) / level, 1) for name, x in self.dynamics.items()}
        return replace(self, reals=reals, dynamics=dynamics)

    @cached_property
    def values(self) -> dict[str, Any]:
        """A number for each parameter, and a stable python-control system for each of the dynamics."""
        values: dict[str, Any] = {}
        for name, unknown in self.system.uncertainty.items():
            if isinstance(unknown, RealRange):
                values[name] = float(self.reals.get(name, unknown.nominal))
                continue
            value = self.dynamics.get(name, np.zeros((unknown.rows, unknown.cols)))
            if self.omega is None or not 0 < self.omega < np.inf:
                value = value.real
            block = structure_of([Full(unknown.rows, unknown.cols)])
            values[name] = delta_system(value + 0j, block, self.omega, self.system.dt)
        return values


def _real_value(channel: Channel, delta: float, omega: float) -> float:
    if not channel.delay_unit or omega == 0:
        return channel.centre + channel.radius * delta
    phase = 2 * np.arctan(delta * beta(np.array(omega), channel.delay_unit * channel.radius))
    return channel.centre + float(phase / omega / channel.delay_unit)


def case_of(system: UncertainSystem, channels: Sequence[Channel], delta: np.ndarray, omega: float) -> Case:
    """Return the parameter values and dynamics that this Δ stands for.

    `delta` begins with the channels' blocks. Where one unknown has several, the first decides.
    """
    reals: dict[str, float] = {}
    dynamics: dict[str, np.ndarray] = {}
    exact = True
    for channel, place in zip(channels, structure_of([x.block for x in channels]), strict=True):
        unknown, block = channel.unknown, delta[place.cols, place.rows]
        if isinstance(unknown, GainBound):
            value = channel.radius * block[: unknown.rows, : unknown.cols]
            exact &= np.allclose(dynamics.setdefault(unknown.name, value), value, rtol=SAME_VALUE, atol=0)
            exact &= 0 < omega < np.inf or np.abs(value.imag).max() <= SAME_VALUE * np.abs(value).max()
        else:
            number = _real_value(channel, float(block[0, 0].real), omega)
            exact &= abs(reals.setdefault(unknown.name, number) - number) <= SAME_VALUE * channel.radius
            exact &= not (channel.delay_unit and np.isinf(omega))
    found = Case(system, reals, dynamics, omega, bool(exact))
    allowed = {name: found._allowed(name, value) for name, value in reals.items()}
    return replace(found, reals=allowed, exact=found.exact and allowed == reals)
