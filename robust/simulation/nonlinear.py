"""A python-control `nlsys` about its operating point, as a plant for `simulate`."""

from typing import Any

import numpy as np
import scipy

from robust._support.errors import RobustError, suggest
from robust.models.parts.transfer_matrix import is_control
from robust.study.conform import study_names
from robust.study.study import Study

RTOL = 1e-8  # of one step
TRACE = 1e-3  # of a state's operating value: the size below which its tolerance is absolute
NUDGE = 1e-7  # of a state, for the Jacobian
OFF_STEADY = 1e-3  # of each state and input: by how much the point may miss a steady state
MOST_CALLS = 200_000  # of the equations, in one step


class _Stuck(Exception):
    """The solver makes no headway."""


def _vector(point: Any, name: str, size: int) -> np.ndarray:
    try:
        values = np.array(getattr(point, name), float).ravel()
    except (AttributeError, TypeError, ValueError):
        raise RobustError(
            "plant: after the nlsys comes its OperatingPoint, as from control.find_operating_point."
        ) from None
    if len(values) != size or not np.isfinite(values).all():
        raise RobustError(
            f"plant: the operating point needs {size} finite {name}, but has {values.tolist()}."
        )
    return values


class NonlinearPlant:
    """Inputs of the model that the study does not have stay at their operating values."""

    def __init__(self, system: Any, point: Any, study: Study) -> None:
        if system.isdtime(strict=True):
            raise RobustError("plant: a nonlinear model must be in continuous time.")
        self._system = system
        self._x, self._u = (
            _vector(point, "states", system.nstates or 0),
            _vector(point, "inputs", system.ninputs),
        )
        self._inputs = study_names(system.input_labels, "u", study.model.inputs[: system.ninputs])
        self._outputs = study_names(system.output_labels, "y", study.model.outputs[: system.noutputs])
        self._y, self._sizes = self._output(0.0, self._x, self._u), np.where(self._x, np.abs(self._x), 1.0)
        self._check_steady()
        self.reset()

    def _rates(self, time: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.ravel(self._system.dynamics(time, x, u))

    def _output(self, time: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.ravel(self._system.output(time, x, u))

    def _check_steady(self) -> None:
        """Raise unless the operating point is a steady state.

        Each rate must be one that a small relative change of the states and inputs could cause.
        """
        rates, scales = (
            self._rates(0.0, self._x, self._u),
            np.append(self._sizes, np.where(self._u, np.abs(self._u), 1.0)),
        )
        nudged = np.append(self._x, self._u) + NUDGE * np.diag(scales)
        slopes = np.array([self._rates(0.0, *np.split(x, [len(self._x)])) - rates for x in nudged]).T / NUDGE
        if not (
            np.isfinite(slopes).all() and (np.abs(rates) <= OFF_STEADY * np.abs(slopes).sum(axis=1)).all()
        ):
            raise RobustError(
                f"plant: the operating point is no steady state: its rates of change are {rates.tolist()}. "
                "Find one with control.find_operating_point, and the same parameters."
            )

    def reset(self) -> None:
        self._time, self._change = 0.0, np.zeros(len(self._x))

    def advance(self, inputs: dict[str, float], step: float) -> dict[str, float]:
        """Return the outputs after the step, which are NaN if the solver fails."""
        for name in (name for name, value in inputs.items() if value and name not in self._inputs):
            raise RobustError(
                f"plant: the nonlinear model has no input {name!r}. {suggest(name, self._inputs)}"
            )
        u, calls = self._u + [inputs.get(name, 0.0) for name in self._inputs], iter(range(MOST_CALLS))

        def rates(time: float, change: np.ndarray) -> np.ndarray:
            found = self._rates(time, self._x + change, u)
            if next(calls, None) is None or not np.isfinite(found).all():
                raise _Stuck
            return found

        span = self._time, self._time + step
        try:
            with np.errstate(all="ignore"):
                run = scipy.integrate.solve_ivp(
                    rates, span, self._change, "LSODA", rtol=RTOL, atol=RTOL * TRACE * self._sizes
                )
        except (_Stuck, OverflowError):
            return dict.fromkeys(self._outputs, np.nan)
        self._time, self._change = span[1], run.y[:, -1] if run.success else np.nan * self._change
        changes = self._output(self._time, self._x + self._change, u) - self._y
        return dict(zip(self._outputs, changes.tolist(), strict=True))


def is_nonlinear(model: object) -> bool:
    """Return whether the model is a nonlinear system of python-control.

    python-control's linear systems are `nlsys` too.
    """
    return is_control(model, "NonlinearIOSystem") and not is_control(model, "LTI")
