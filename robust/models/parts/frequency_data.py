"""Frequency data as a part of a loop. Nothing is known of its poles, nor of anything beyond its frequencies."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from flint import acb, acb_mat, fmpq_poly

from robust._support.errors import RobustError
from robust.models.exact.rationals import EPS
from robust.models.parts.part import Part
from robust.models.realization import Realization
from robust.models.response.enclosure import Enclosure
from robust.models.system import signal_names
from robust.models.verdict import Stability, undecided

NO_POLES = undecided("it is frequency data, which has no poles to check")


class Measured(Part):
    """A cubic spline in log frequency through `values`, which are shaped (frequencies, outputs, inputs)."""

    terms = ()
    settled = False

    def __init__(
        self,
        omega: np.ndarray,
        values: np.ndarray,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        dt: float | None = None,
    ) -> None:
        """`omega` is the user's, not the w-plane's."""
        self.omega, first = np.unique(omega, return_index=True)
        self.values, self.dt = values[first], dt
        self.inputs = signal_names(inputs, values.shape[2], "u")
        self.outputs = signal_names(outputs, values.shape[1], "y")

    def _select(self, rows: list[int], cols: list[int]) -> "Measured":
        names = [self.inputs[j] for j in cols], [self.outputs[i] for i in rows]
        return Measured(self.omega, self.values[:, rows][:, :, cols], *names, self.dt)

    def _stretched(self, omega: np.ndarray) -> np.ndarray:
        """Logarithmic, but finite at 0."""
        return np.arcsinh(omega / self.omega[self.omega > 0][0])

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self._stretched(self.omega), self.values)

    def in_floats(self, s: np.ndarray) -> Enclosure:
        omega = np.abs(s) if self.dt is None else 2 / self.dt * np.arctan(np.abs(s))
        value = self._spline(self._stretched(np.clip(omega, self.omega[0], self.omega[-1])))
        return Enclosure(value, EPS * np.abs(value))

    def in_balls(self, s: acb) -> acb_mat:
        return acb_mat(self.in_floats(np.array([complex(s)])).value[0].tolist())

    @cached_property
    def grid(self) -> np.ndarray:
        omega = self.omega[self.omega > 0]
        return omega if self.dt is None else np.tan(np.minimum(omega * self.dt, np.pi) / 2)

    def stability(self) -> Stability:
        return NO_POLES

    @property
    def realization(self) -> Realization:
        raise RobustError("Frequency data has no state-space form. Fit a model to it first.")

    @property
    def roots(self) -> np.ndarray:
        return np.zeros(0, complex)

    poles = roots

    @property
    def modes(self) -> fmpq_poly:
        return fmpq_poly([1])

    @property
    def integrators(self) -> list[np.ndarray]:
        return []

    @property
    def proper(self) -> bool:
        return True

    def sharpened(self, visible_too: bool = False) -> Part:
        return self
