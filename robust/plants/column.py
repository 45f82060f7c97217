"""A column at an operating point, and everything that can be asked of it."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import (
    LARGEST,
    RobustError,
    check_choice,
    check_kind,
    check_list,
    check_names,
    check_number,
    check_numbers,
)
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.plants.configurations import Configuration, TemperatureCriteria, temperature_criteria
from robust.plants.dynamics import ColumnPlant, Dynamics
from robust.plants.optimum import Cost, Limits, optimum
from robust.plants.reduction import to_transfer_matrix
from robust.plants.signals import Signals
from robust.plants.steady import continued, sensitivities

MIN_TOLERANCE, MAX_TOLERANCE = 1e-12, 0.5  # of a reduced model: from rounding to half its peak gain


@dataclass(frozen=True, eq=False)
class Optimum:
    """`active` maps each signal that lies on a limit to the fall in cost per unit that the limit gives way."""

    column: Column
    cost: float
    active: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Column:
    """A staged column at the steady state `state`, a mapping from signal names to values.

    Wherever a signal is named, it may be an input, a disturbance, a product flow or composition, a stage
    temperature, a ratio such as "L/D", or a logarithmic form such as "log T12". In `hold` and as a cost it may
    also be an arithmetic function of the state.
    """

    name: str
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    state: Signals

    def __repr__(self) -> str:
        return f"{self.name}: {self.state}"

    @property
    def temperatures(self) -> tuple[str, ...]:
        """The names of the stage temperatures."""
        return self.state.stages.names

    @property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self.state, self.state.stages.outflow_gains)

    def _movable(self, names: Collection[str]) -> list[str]:
        names = check_names("the inputs and disturbances", names)
        for name in names:
            check_choice("input or disturbance", name, self.inputs + self.disturbances)
        return list(names)

    def _numbers(self, values: Mapping[str, Any]) -> dict[str, float]:
        check_kind("The inputs and disturbances", values, Mapping, "a dict of numbers by name")
        return {name: check_number(name, values[name], -LARGEST) for name in self._movable(values)}

    def at(
        self, hold: Mapping[Any, float] | None = None, free: Sequence[str] | None = None, **values: float
    ) -> Column:
        """The column at another steady state: with these inputs and disturbances, and `hold` met by `free`.

        `free` defaults to the inputs that are not given. An infeasible request is an error.

        Examples
        --------
        >>> from robust.plants import column_a
        >>> round(column_a().at({"yD": 0.99, "xB": 0.01}, F=2).state["L"], 4)
        5.4126
        """
        check_kind("hold", hold, Mapping | None, "a dict from signals to their values")
        hold = {key: check_number(f"hold[{key!r}]", value, -LARGEST) for key, value in (hold or {}).items()}
        if free is None:
            free = [name for name in self.inputs if name not in values] if hold else []
        free = self._movable(free)
        if len(free) != len(hold) or set(free) & set(values):
            raise RobustError(
                f"To hold {len(hold)} signals, name as many inputs in `free`, and give those no value."
            )
        return replace(self, state=continued(self.state, self._numbers(values), hold, free))

    def gains(self, signals: Sequence[Any], by: Sequence[str] | None = None) -> np.ndarray:
        """Steady-state gains to `signals`, by default from the inputs."""
        return sensitivities(
            self.state, check_list("signals", signals), self._movable(self.inputs if by is None else by)
        )

    def time_constants(self) -> np.ndarray:
        """Of the linearized column, the slowest first."""
        poles = np.linalg.eigvals(self._dynamics.linearized(self.inputs, self.inputs).A)
        return np.sort(-1 / poles.real)[::-1]

    def linearize(
        self,
        signals: Sequence[str],
        by: Sequence[str] | None = None,
        *,
        delays: Mapping[str, float] | None = None,
        tolerance: float = 1e-5,
    ) -> TransferMatrix:
        """A model that a study accepts, by default from the inputs and disturbances, with analyser `delays`.

        Each entry is reduced to the lowest order within about `tolerance` of its peak gain, and is exact at
        steady state.
        """
        by = self._movable(self.inputs + self.disturbances if by is None else by)
        signals = check_names("signals", signals)
        check_kind("delays", delays, Mapping | None, "a dict of dead times by signal")
        if not (signals and by):
            raise RobustError("A model needs at least one signal, and one input or disturbance.")
        for name, delay in (delays or {}).items():
            check_choice("delayed signal", name, signals)
            check_number(f"The delay of {name}", delay, 0)
        tolerance = check_number("tolerance", tolerance, MIN_TOLERANCE, MAX_TOLERANCE)
        return to_transfer_matrix(
            self._dynamics.linearized(signals, by), by, signals, delays or {}, tolerance
        )

    def response(self, time: ArrayLike, **values: float) -> Signals:
        """The open-loop response, at these rising times, to new inputs and disturbances from time 0 on."""
        times = np.array(check_numbers("time", np.atleast_1d(time)))
        given = {**self.state.given, **self._numbers(values)}
        rising = len(times) > 0 and (np.diff(times) > 0).all()
        if not (rising and times[0] >= 0 and times[-1] > 0):
            raise RobustError("time must be finite and rising, from 0 or later.")
        dynamics = self._dynamics
        states = dynamics.integrate(dynamics.start, given, times)
        return dynamics.signals(states, given)

    def plant(self, delays: Mapping[str, float] | None = None) -> ColumnPlant:
        """The nonlinear column for `robust.simulate(..., plant=...)`, with analyser delays by signal."""
        check_kind("delays", delays, Mapping | None, "a dict of dead times by signal")
        return ColumnPlant(self._dynamics, delays or {})

    def optimum(self, cost: Cost | str, limits: Limits | None = None) -> Optimum:
        """Minimize a signal or a function of the state over the inputs, with signals within (low, high)."""
        check_kind("limits", limits, Mapping | None, "a dict of pairs (low, high) by signal")
        for name, pair in (limits or {}).items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise RobustError(f"limits[{name!r}] must be a pair (low, high), with None for no limit.")
        state, value, active = optimum(self.state, cost, limits or {}, self.inputs)
        return Optimum(replace(self, state=state), value, active)

    def _two_product(self) -> Signals:
        if self.inputs != ("L", "V"):
            raise RobustError(
                f"This is for two-product columns, with inputs L and V, not for the {self.name}."
            )
        return self.state

    def configuration(self, first: str, second: str) -> Configuration:
        """Gains, RGA and ΔX with these two signals as the handles, such as "L/D", "V/B" or "L", "T15"."""
        self.state.pick([first, second])
        return Configuration(self._two_product(), (first, second))

    def temperature_criteria(
        self,
        disturbances: Mapping[str, float],
        *,
        fixed: str = "L",
        error: float = 0.5,
        fixed_error: float = 0.0,
    ) -> TemperatureCriteria:
        """The five criteria for one temperature's place, beside the scaled gain rule and the exact ΔX.

        The signal `fixed` is held too. `error` is the temperature's, and `disturbances` gives sizes by name.
        """
        error, fixed_error = check_number("error", error, 0), check_number("fixed_error", fixed_error, 0)
        return temperature_criteria(
            self._two_product(), fixed, self._numbers(disturbances), error, fixed_error
        )
