"""A column's signals by name, and Skogestad's logarithmic transformations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import RobustError, suggest
from robust.plants.balances import Stages


def _numeric_array(value: ArrayLike) -> np.ndarray:
    """Return it as an array, which may be complex, since slopes are taken by a complex step."""
    if (array := np.asarray(value)).dtype.kind not in "iufc":
        raise RobustError(f"The logarithm needs numbers, not {value!r}.")
    return array


def _log_ratio(top: np.ndarray, bottom: np.ndarray, needs: str) -> np.ndarray:
    if not ((top.real > 0) & (bottom.real > 0)).all():
        raise RobustError(f"The logarithm needs {needs}.")
    return np.log(top / bottom)


def log_composition(light: ArrayLike, heavy: ArrayLike) -> np.ndarray:
    """Return ln(light / heavy), in which a column responds nearly linearly (Skogestad, eq 6).

    Parameters
    ----------
    light, heavy : array_like
        The fractions of the two key components.

    Returns
    -------
    array

    Raises
    ------
    RobustError
        Unless both are positive.

    Examples
    --------
    >>> from robust.plants import log_composition
    >>> round(float(log_composition(0.99, 0.01)), 2)
    4.6
    """
    return _log_ratio(_numeric_array(light), _numeric_array(heavy), "both key components to be present")


def log_temperature(T: ArrayLike, light: float, heavy: float) -> np.ndarray:
    """Return ln[(heavy − T) / (T − light)], in which a column responds nearly linearly (Skogestad, eq 7).

    Parameters
    ----------
    T : array_like
        A stage's temperature.
    light, heavy : float
        The boiling points of the two key components.

    Returns
    -------
    array

    Raises
    ------
    RobustError
        Unless T lies between them.

    Examples
    --------
    >>> from robust.plants import log_temperature
    >>> round(float(log_temperature(70, 65, 100)), 2)
    1.79
    """
    T = _numeric_array(T)
    return _log_ratio(
        _numeric_array(heavy) - T, T - _numeric_array(light), "a temperature between the two references"
    )


class UnknownSignal(RobustError, KeyError):
    __str__ = RobustError.__str__


@dataclass(frozen=True, eq=False, repr=False)
class Signals(Mapping[str, Any]):
    """A column's inputs, disturbances, product flows, compositions and stage temperatures, as a mapping by name.

    "L/D" is a ratio of two signals, and "log T12" or "log yD" the logarithmic form, between the lightest and
    the heaviest component.

    Attributes
    ----------
    x : array
        The liquid compositions, stages by components.
    temperatures : array
        Of the stages.

    Methods
    -------
    pick
    """

    stages: Stages
    x: np.ndarray
    outflows: np.ndarray
    given: Mapping[str, Any]

    @cached_property
    def temperatures(self) -> np.ndarray:
        return self.stages.thermodynamics.temperatures(self.x)

    def __iter__(self) -> Iterator[str]:
        return iter([*self.given, *self.stages.products, *self.stages.compositions, *self.stages.names])

    def __len__(self) -> int:
        return len(list(self.__iter__()))

    def __getitem__(self, name: str) -> Any:
        stages = self.stages
        if not isinstance(name, str):
            raise UnknownSignal(f"A signal's name must be text, not {name!r}.")
        inner = name.removeprefix("log ")
        is_log = inner != name
        if name in self.given:
            return self.given[name]
        if name in stages.products:
            return self.outflows[..., stages.products[name]][()]
        if inner in stages.compositions:
            stage, component = stages.compositions[inner]
            if is_log:
                return log_composition(self.x[..., stage, 0], self.x[..., stage, -1])
            return stages.composition_unit * self.x[..., stage, component]
        if inner in stages.names:
            T = self.temperatures[..., stages.names.index(inner)][()]
            if is_log:
                boiling_points = stages.thermodynamics.boiling_points
                return log_temperature(T, boiling_points[0], boiling_points[-1])
            return T
        if name.count("/") == 1:
            top, bottom = name.split("/")
            return self[top] / self[bottom]
        raise UnknownSignal(f"The column has no signal {name!r}. {suggest(name, self)}")

    def pick(self, wanted: Sequence[Any]) -> np.ndarray:
        """Return several signals as one array.

        Parameters
        ----------
        wanted : list
            Names, or functions of these signals.

        Returns
        -------
        array
            With one of them in each place of the last axis.
        """
        batch = np.broadcast_shapes(self.x.shape[:-2], self.outflows.shape[:-1])
        columns = [np.broadcast_to(key(self) if callable(key) else self[key], batch) for key in wanted]
        return np.stack(columns, axis=-1) if columns else np.zeros((*batch, 0))

    def __repr__(self) -> str:
        return ", ".join(f"{name} = {self[name]:.6g}" for name in self if name not in self.stages.names)
