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
    """A column's cheapest steady state within its limits, as `Column.optimum` returns it.

    Attributes
    ----------
    column : Column
        At that steady state.
    cost : float
        There.
    active : dict of float
        For each signal that lies on a limit, the fall in cost per unit that the limit gives way.
    """

    column: Column
    cost: float
    active: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Column:
    """A nonlinear staged distillation column at a steady state. Get one from `column_a` or the functions beside it.

    Wherever a signal is named, it may be an input, a disturbance, a product flow or composition, a stage
    temperature, a ratio such as "L/D", or a logarithmic form such as "log T12". In `hold` and as a cost it may
    also be an arithmetic function of the state.

    Attributes
    ----------
    name : str
        For messages.
    inputs, disturbances, temperatures : tuple of str
        The names of those signals.
    state : Signals
        The value of every signal, by name.

    Methods
    -------
    at
    gains
    linearize
    time_constants
    response
    plant
    optimum
    configuration
    temperature_criteria

    References
    ----------
    Skogestad (2007), "The dos and don'ts of distillation column control", Chemical Engineering Research and Design
    85(1), 13-23.

    Examples
    --------
    >>> from robust.plants import column_a
    >>> column_a().gains(["yD", "xB"]).round(2)
    array([[ 0.88, -0.86],
           [ 1.08, -1.1 ]])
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

    def _checked_names(self, names: Collection[str]) -> list[str]:
        names = check_names("the inputs and disturbances", names)
        for name in names:
            check_choice("input or disturbance", name, self.inputs + self.disturbances)
        return list(names)

    def _checked_values(self, values: Mapping[str, Any]) -> dict[str, float]:
        check_kind("The inputs and disturbances", values, Mapping, "a dict of numbers by name")
        return {name: check_number(name, values[name], -LARGEST) for name in self._checked_names(values)}

    def at(
        self, hold: Mapping[Any, float] | None = None, free: Sequence[str] | None = None, **values: float
    ) -> Column:
        """Return the column at another steady state.

        Parameters
        ----------
        hold : dict, optional
            Signals, and the values that they are to have.
        free : list of str, optional
            As many inputs, which are solved for. By default those that are not given.
        **values : float
            New values of inputs and disturbances.

        Returns
        -------
        Column

        Raises
        ------
        RobustError
            If there is no such steady state.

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
        free = self._checked_names(free)
        if len(free) != len(hold) or set(free) & set(values):
            raise RobustError(
                f"To hold {len(hold)} signals, name as many inputs in `free`, and give those no value."
            )
        return replace(self, state=continued(self.state, self._checked_values(values), hold, free))

    def gains(self, signals: Sequence[Any], by: Sequence[str] | None = None) -> np.ndarray:
        """Return the steady-state gains.

        Parameters
        ----------
        signals : list of str
            To which.
        by : list of str, optional
            From which inputs and disturbances. By default the inputs.

        Returns
        -------
        array
            With a row for each signal.
        """
        return sensitivities(
            self.state, check_list("signals", signals), self._checked_names(self.inputs if by is None else by)
        )

    def time_constants(self) -> np.ndarray:
        """Return the time constants of the linearized column, the slowest first.

        Returns
        -------
        array
        """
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
        """Return a linear model of low order, which `robust.load_study` takes.

        Parameters
        ----------
        signals : list of str
            Its outputs.
        by : list of str, optional
            Its inputs. By default the column's inputs and disturbances.
        delays : dict, optional
            The dead time of each analyser, by signal.
        tolerance : float
            Each entry is exact at steady state, and elsewhere within about this share of its peak gain.

        Returns
        -------
        TransferMatrix

        Raises
        ------
        RobustError
            If the column is not stable at this steady state.
        """
        by = self._checked_names(self.inputs + self.disturbances if by is None else by)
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
        """Return the open-loop response to steps at time 0.

        Parameters
        ----------
        time : array_like
            Rising times, from 0 or later.
        **values : float
            The new values of inputs and disturbances.

        Returns
        -------
        Signals
            With an array over those times for each.

        Raises
        ------
        RobustError
            If a stage runs dry.
        """
        times = np.array(check_numbers("time", np.atleast_1d(time)))
        given = {**self.state.given, **self._checked_values(values)}
        rising = len(times) > 0 and (np.diff(times) > 0).all()
        if not (rising and times[0] >= 0 and times[-1] > 0):
            raise RobustError("time must be finite and rising, from 0 or later.")
        dynamics = self._dynamics
        states = dynamics.integrate(dynamics.start, given, times)
        return dynamics.signals(states, given)

    def plant(self, delays: Mapping[str, float] | None = None) -> ColumnPlant:
        """Return the nonlinear column as a plant for `robust.simulate`.

        Parameters
        ----------
        delays : dict, optional
            The dead time of each analyser, by signal.

        Returns
        -------
        Plant
        """
        check_kind("delays", delays, Mapping | None, "a dict of dead times by signal")
        return ColumnPlant(self._dynamics, delays or {})

    def optimum(self, cost: Cost | str, limits: Limits | None = None) -> Optimum:
        """Return the steady state with the least cost, over the inputs.

        Parameters
        ----------
        cost : str or function
            A signal, or a function of the state such as `economic_cost` gives.
        limits : dict, optional
            (low, high) by signal, with None for no limit.

        Returns
        -------
        Optimum

        Raises
        ------
        RobustError
            If the limits cannot be met, or the cost falls without end.
        """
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
        """Return the control configuration that has these two signals as its handles.

        Parameters
        ----------
        first, second : str
            Such as "L/D" and "V/B", or "L" and "T15".

        Returns
        -------
        Configuration

        Raises
        ------
        RobustError
            Unless it is a two-product column.
        """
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
        """Return where to control one temperature, by Skogestad's five criteria, the scaled gain and the exact ΔX.

        Parameters
        ----------
        disturbances : dict of float
            Their sizes, by name.
        fixed : str
            The signal that is held beside the temperature.
        error, fixed_error : float
            The errors in holding the temperature and that signal.

        Returns
        -------
        TemperatureCriteria

        Raises
        ------
        RobustError
            Unless it is a two-product column.
        """
        error, fixed_error = check_number("error", error, 0), check_number("fixed_error", fixed_error, 0)
        return temperature_criteria(
            self._two_product(), fixed, self._checked_values(disturbances), error, fixed_error
        )
