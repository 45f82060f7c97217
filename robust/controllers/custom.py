"""The kind of controller that a user's function defines."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from robust._support.errors import RobustError
from robust.controllers.family import Family, Fixed, Parameters, Range, around, checked_vector
from robust.models.operands import SystemLike, operand
from robust.models.system import System

Builder = Callable[..., SystemLike]


class Custom(Family):
    """A function from keyword parameters to a controller, for a loop with this `dt`, and of this shape if given."""

    unwinds = False

    def __init__(
        self,
        build: Builder,
        start: Mapping[str, Any],
        bounds: Mapping[str, Any],
        shape: tuple[int, int] | None = None,
        dt: float | None = None,
    ) -> None:
        self.build, self.start, self.bounds, self.shape, self.dt = build, start, bounds, shape, dt
        try:
            inspect.signature(build).bind(**start)
        except TypeError as error:
            raise RobustError(f"The names in start do not fit the controller's function: {error}.") from None
        except ValueError:
            pass  # some built-in callables have no signature

    def _range(self, name: str) -> Range:
        start = checked_vector(f"start[{name!r}]", self.start[name])
        if name not in self.bounds:
            if not start.all():
                raise RobustError(f"{name} starts at 0, which gives no scale to search by. Give it bounds.")
            return around(start)
        ends = self.bounds[name]
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise RobustError(f"bounds[{name!r}] must be a pair (low, high).")
        low, high = (checked_vector(f"bounds[{name!r}]", end, len(start)) for end in ends)
        if not ((low <= start) & (start <= high) & (low < high)).all():
            raise RobustError(
                f"bounds[{name!r}] must be a low and a higher value with the start between them."
            )
        return Range(start, low, high)

    def ranges(self) -> dict[str, Range]:
        if unknown := set(self.bounds) - set(self.start):
            raise RobustError(f"bounds names {sorted(unknown)[0]!r}, which is not in start.")
        return {name: self._range(name) for name in self.start}

    def arguments(self, parameters: Parameters) -> dict[str, Any]:
        """In the shapes that the start has."""
        return {
            name: parameters[name] if np.ndim(x) else float(parameters[name][0])
            for name, x in self.start.items()
        }

    def system(self, parameters: Parameters) -> System:
        system = operand(self.build(**self.arguments(parameters)), self.dt)
        if not isinstance(system, System):
            raise RobustError("The controller holds a Parameter or Dynamics. Put uncertainty in the plant.")
        if system.dt and not self.dt:
            raise RobustError("The controller is discrete, but the plant is in continuous time.")
        if self.shape is not None and system.shape != self.shape:
            sizes = (*self.shape, *system.shape)
            raise RobustError(
                "The controller must be {}×{} (inputs by outputs), but is {}×{}.".format(*sizes)
            )
        return system

    def response(self, parameters: Parameters, omega: np.ndarray, fixed: Fixed) -> np.ndarray:
        count = len(next(iter(parameters.values())))
        rows = ({name: value[k] for name, value in parameters.items()} for k in range(count))
        return np.array([self.system(row)._enclose(1j * omega).value for row in rows])
