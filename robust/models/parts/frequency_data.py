"""Frequency data as a part of a loop. Nothing is known of its poles, and beyond its frequencies it is a guess."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from flint import acb, acb_mat, fmpq_poly

from robust._support.errors import RobustError
from robust.models.exact.rationals import EPS
from robust.models.parts.part import Part
from robust.models.realization import Realization, read_only
from robust.models.response.enclosure import Enclosure
from robust.models.system import signal_names
from robust.models.timebase import NYQUIST_RTOL, Timebase
from robust.models.verdict import ASSUMED, Stability

MIRROR_RTOL = 0.05  # of an entry's largest value: how well straight lines predict a mirror image
NEAR_NYQUIST = 0.99  # of π/dt: sampled data that reaches this leaves nothing out
# Radians from its asymptote's phase, within which an entry has settled: in any case, and if it is heading there.
SETTLED_PHASE, SETTLING_PHASE = 0.05, 0.3
MOST_ORDER = 6  # of an asymptote, whatever noise makes of the slope


def _octave_slopes(omega: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the whole power of ω that each entry follows between these two frequencies."""
    with np.errstate(all="ignore"):
        slopes = np.log(np.abs(values[1] / values[0])) / np.log(omega[1] / omega[0])
    return np.clip(np.round(np.nan_to_num(slopes, posinf=0, neginf=0)), -MOST_ORDER, MOST_ORDER)


class _SlowEnd(NamedTuple):
    """The response below the data: xⁿ (a + b x + c x²) with x = s/ω₀, which meets the first point."""

    orders: np.ndarray
    coefficients: np.ndarray
    settled: bool

    @classmethod
    def through(cls, omega: np.ndarray, values: np.ndarray) -> "_SlowEnd":
        orders, ratio = _octave_slopes(omega, values), omega[1] / omega[0]
        first, second = values[0] / 1j**orders, values[1] / (1j * ratio) ** orders
        c = (first.real - second.real) / (ratio**2 - 1 or np.inf)
        near, far = (np.arctan2(np.abs(x.imag), np.abs(x.real)) for x in (first, second))
        settled = (near <= np.clip(far, SETTLED_PHASE, SETTLING_PHASE)).all()
        return cls(orders, np.array([first.real + c, first.imag, c]), bool(settled))

    def at(self, x: np.ndarray) -> np.ndarray:
        x, (a, b, c) = x[:, None, None], self.coefficients
        return x**self.orders * (a + x * (b + x * c))


def up_to_nyquist(omega: np.ndarray, values: np.ndarray, dt: float | None) -> np.ndarray:
    """Return which of these rising frequencies lie within π/dt. Beyond, a sampled response only repeats itself.

    Where `dt` is not stated and so counts as 1, the data must show that it does.
    """
    within = omega <= Timebase(dt).nyquist * (1 + NYQUIST_RTOL)
    if dt is not True or within.all():
        return within
    if within.any():
        flat, angles = values.reshape(len(omega), -1).T, np.angle(np.exp(1j * omega[~within]))
        mirrored = np.array([np.interp(np.abs(angles), omega[within], entry[within]) for entry in flat])
        mismatch = np.abs(np.where(angles < 0, mirrored.conj(), mirrored) - flat[:, ~within])
        if (mismatch.max(axis=1) <= MIRROR_RTOL * np.abs(flat[:, ~within]).max(axis=1)).all():
            return within
    raise RobustError(
        f"The frequency data has dt=True and reaches ω = {omega[-1]:g}, so its sample time is not 1. "
        "Give it its dt, or use it with a model that states one."
    )


class FrequencyData(Part):
    """A cubic spline in log frequency through `values`, which are shaped (frequencies, outputs, inputs)."""

    terms = ()
    _has_data = True
    _poles_placed = False

    omega: np.ndarray  # the user's, not the w-plane's
    values: np.ndarray

    def __init__(
        self,
        omega: np.ndarray,
        values: np.ndarray,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        dt: float | None = None,
    ) -> None:
        omega, first = np.unique(omega, return_index=True)
        # While its sample time is open, so is the frequency at which it ends.
        kept = slice(None) if dt is True else up_to_nyquist(omega, values[first], dt)
        if len(omega[kept]) < 2:
            raise RobustError("Frequency data in a loop needs at least two frequencies.")
        vars(self).update(
            omega=read_only(omega[kept]),
            values=read_only(values[first][kept]),
            inputs=signal_names(inputs, values.shape[2], "u"),
            outputs=signal_names(outputs, values.shape[1], "y"),
            dt=dt,
        )

    def _select(self, rows: list[int], cols: list[int]) -> "FrequencyData":
        names = [self.inputs[j] for j in cols], [self.outputs[i] for i in rows]
        return FrequencyData(self.omega, self.values[:, rows][:, :, cols], *names, self.dt)

    def _stretched(self, omega: np.ndarray) -> np.ndarray:
        """Logarithmic, but finite at 0."""
        return np.arcsinh(omega / self.omega[self.omega > 0][0])

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self._stretched(self.omega), self.values)

    def _between(self, omega: np.ndarray) -> np.ndarray:
        user = np.clip(self._timebase.to_user(omega), self.omega[0], self.omega[-1])
        return self._spline(self._stretched(user))

    @cached_property
    def _slow_end(self) -> _SlowEnd:
        omega = np.minimum(self._grid[0] * np.array([1, 2]), self._grid[-1])
        return _SlowEnd.through(omega, self._between(omega))

    @property
    def _reaches_steady_state(self) -> bool:
        return bool(self.omega[0] == 0) or self._slow_end.settled

    @property
    def _reaches_nyquist(self) -> bool:
        return bool(self.omega[-1] >= NEAR_NYQUIST * self._timebase.nyquist)

    def _in_floats(self, s: np.ndarray) -> Enclosure:
        """Return the spline within the data, its asymptote below, and its last value with its roll-off above."""
        omega, (low, high) = np.abs(s), self._grid[[0, -1]]
        value = self._between(omega)
        if self.omega[0] > 0 and (below := omega < low).any():
            with np.errstate(all="ignore"):
                value[below] = self._slow_end.at(s[below] / low)
        if not self.dt and (above := omega > high).any():
            last = np.maximum(high * np.array([0.5, 1]), low)
            value[above] *= (omega[above, None, None] / high) ** _octave_slopes(
                last, self._between(last)
            ).clip(max=0)
        return Enclosure(value, EPS * np.abs(value))

    def _in_balls(self, s: acb) -> acb_mat:
        return acb_mat(self._in_floats(np.array([complex(s)])).value[0].tolist())

    @cached_property
    def _grid(self) -> np.ndarray:
        omega = self.omega[up_to_nyquist(self.omega, self.values, self.dt) & (self.omega > 0)]
        return omega if self.dt is None else np.tan(np.minimum(omega * self.dt, np.pi) / 2)

    def _verdict(self, excuse_weights: bool) -> Stability:
        return ASSUMED

    @property
    def realization(self) -> Realization:
        raise RobustError("Frequency data has no state-space form. Fit a model to it first.")

    @property
    def poles(self) -> np.ndarray:
        raise RobustError("The poles of frequency data are not known. Fit a model to it first.")

    @property
    def _roots(self) -> np.ndarray:
        return np.zeros(0, complex)

    _poles = _roots

    @property
    def _modes(self) -> fmpq_poly:
        return fmpq_poly([1])

    @property
    def _integrators(self) -> list[np.ndarray]:
        return []

    @property
    def proper(self) -> bool:
        return True

    def _with_exact_integrators(self, visible_too: bool = False) -> Part:
        return self
