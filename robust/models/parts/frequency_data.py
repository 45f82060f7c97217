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
NOISE_POINTS = 12  # the first ones, from which noise is read
NOISE_MARGIN = 3.0  # how many times the noise is allowed for
NOISE_FLOOR = 1e-2  # of the other entries in its row and column: a jagged entry under this is only noise
CROWDED = 0.1  # of the gaps nearby: points this close are one, as where two sweeps overlap
# From one point to the next, beyond which the data does not show what lies between: radians, and a ratio of sizes.
WIDEST_STEP, STEEPEST_STEP = 1.3, 10.0
LAST_POINTS = 5  # at least, from which the slope above the data is read
MOST_ORDER = 6  # of an asymptote, whatever noise makes of the slope


def _octave_slopes(omega: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the whole power of ω that each entry follows between these two frequencies."""
    with np.errstate(all="ignore"):
        slopes = np.log(np.abs(values[1] / values[0])) / np.log(omega[1] / omega[0])
    return np.clip(np.round(np.nan_to_num(slopes, posinf=0, neginf=0)), -MOST_ORDER, MOST_ORDER)


class _FastEnd(NamedTuple):
    """The size of each entry above the data: `sizes` at its last frequency, times a whole power of ω."""

    orders: np.ndarray
    sizes: np.ndarray

    @classmethod
    def through(cls, omega: np.ndarray, values: np.ndarray) -> "_FastEnd":
        """Return the least-squares line in log-log axes, raised over every point. A slope that is noise is 0."""
        x = np.log(omega / omega[-1])
        logs = np.log(np.maximum(np.abs(values), np.finfo(float).tiny)).reshape(len(x), -1)
        slopes, ends = np.polyfit(x, logs, 1)
        scatter = ((logs - np.outer(x, slopes) - ends) ** 2).sum(axis=0) / max(len(x) - 2, 1)
        slopes[np.abs(slopes) < NOISE_MARGIN * np.sqrt(scatter / (len(x) * x.var()))] = 0
        sizes = np.exp((logs - np.outer(x, slopes)).max(axis=0)) * np.abs(values).any(axis=0).ravel()
        orders = np.clip(np.round(slopes), -MOST_ORDER, MOST_ORDER)
        return cls(orders.reshape(values.shape[1:]), sizes.reshape(values.shape[1:]))


class _SlowEnd(NamedTuple):
    """The response below the data: xⁿ (a + b x + c x²) with x = s/ω₀, which meets the first point."""

    orders: np.ndarray
    coefficients: np.ndarray
    settled: np.ndarray  # for each entry

    @classmethod
    def through(cls, omega: np.ndarray, path: np.ndarray, noise: np.ndarray) -> "_SlowEnd":
        """Return it for the `path` of values between two frequencies, with this relative noise."""
        values = path[[0, -1]]
        orders, ratio = _octave_slopes(omega, values), omega[1] / omega[0]
        first, second = values[0] / 1j**orders, values[1] / (1j * ratio) ** orders
        c = (first.real - second.real) / (ratio**2 - 1 or np.inf)
        near, far = (np.arctan2(np.abs(x.imag), np.abs(x.real)) for x in (first, second))
        turned = np.ptp(np.unwrap(np.angle(path), axis=0), axis=0)
        allowed = np.minimum(np.maximum(far, SETTLED_PHASE + NOISE_MARGIN * noise), SETTLING_PHASE)
        return cls(
            orders, np.array([first.real + c, first.imag, c]), (near <= allowed) & (turned < WIDEST_STEP)
        )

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
        """Return the frequencies on a scale that is logarithmic, but finite at 0."""
        return np.arcsinh(omega / self.omega[self.omega > 0][0])

    @cached_property
    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        """The user's frequencies and the values, less crowded. Sampled data that all but reaches π/dt is real there."""
        within = up_to_nyquist(self.omega, self.values, self.dt)
        omega, values = self.omega[within], self.values[within]
        gaps = np.diff(self._stretched(omega))
        nearby = np.lib.stride_tricks.sliding_window_view(np.pad(gaps, 2), 5).max(axis=1)
        apart = (gaps > CROWDED * nearby) | (omega[:-1] == 0)
        firsts = np.flatnonzero(np.append(True, apart))
        counts = np.diff(firsts, append=len(omega))
        omega, values = (
            np.add.reduceat(omega, firsts) / counts,
            np.add.reduceat(values, firsts) / counts[:, None, None],
        )
        if not self._reaches_nyquist:
            return omega, values
        short = omega < self._timebase.nyquist * (1 - NYQUIST_RTOL)
        last = np.copysign(np.abs(values[-1:]), values[-1:].real)
        return np.append(omega[short], self._timebase.nyquist), np.concatenate([values[short], last])

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        omega, values = self._points
        return CubicSpline(self._stretched(omega), values)

    def _between(self, omega: np.ndarray) -> np.ndarray:
        user = np.clip(self._timebase.to_user(omega), *self._points[0][[0, -1]])
        return self._spline(self._stretched(user))

    @cached_property
    def _noise(self) -> np.ndarray:
        """Each entry's noise at the first points, relative to its size: what a smooth curve would not do."""
        values = self._points[1][:NOISE_POINTS]
        if len(values) < NOISE_POINTS:
            return np.zeros(self.shape)
        with np.errstate(
            all="ignore"
        ):  # a third difference has √20 times the noise, and its phase half the power
            return np.nan_to_num(np.abs(np.diff(values, 3, axis=0) / values[1:-2]).mean(axis=0) / np.sqrt(40))

    @cached_property
    def _slow_end(self) -> _SlowEnd:
        ends = np.minimum(self._grid[0] * np.array([1, 2]), self._grid[-1])
        return _SlowEnd.through(
            ends, self._between(np.geomspace(ends[0], ends[1], 2 * NOISE_POINTS)), self._noise
        )

    @cached_property
    def _fast_end(self) -> _FastEnd:
        """The asymptote beyond the last point. It follows the last octave, or as far back as π/dt lies ahead."""
        omega, values = (x[self._points[0] > 0] for x in self._points)
        share = max(0.5, omega[-1] / self._timebase.nyquist)
        count = max(int((omega >= share * omega[-1]).sum()), LAST_POINTS)
        if len(omega) < 2:
            return _FastEnd(np.zeros(self.shape), np.abs(values[-1]))
        return _FastEnd.through(omega[-count:], values[-count:])

    @cached_property
    def _only_noise(self) -> np.ndarray:
        """The entries that hold nothing else at the first points."""
        sizes = np.abs(self._points[1][:NOISE_POINTS]).max(axis=0)
        others = np.minimum(sizes.max(axis=0), sizes.max(axis=1, keepdims=True))
        return (NOISE_MARGIN * self._noise > SETTLING_PHASE) & (sizes < NOISE_FLOOR * others)

    @property
    def _reaches_steady_state(self) -> bool:
        return bool(self.omega[0] == 0 or (self._slow_end.settled | self._only_noise).all())

    @cached_property
    def _gaps(self) -> np.ndarray:
        """For each interval between its points, the size of each entry that is not resolved there, or else 0."""
        values = self._points[1]
        larger, smaller = (pick(np.abs(values[:-1]), np.abs(values[1:])) for pick in (np.maximum, np.minimum))
        turns = np.abs(np.angle(values[1:] * values[:-1].conj()))
        return larger * ((turns > WIDEST_STEP) | (larger > STEEPEST_STEP * smaller))

    def _doubts(self, omega: np.ndarray) -> np.ndarray:
        """Return the size of each entry whose phase is unknown at these frequencies, and 0 for the others.

        Above the data, that size goes on as it ends, but a sampled one is not taken to fall.
        """
        known, user = self._points[0], self._timebase.to_user(omega)
        doubts = self._gaps[np.clip(np.searchsorted(known, user) - 1, 0, len(known) - 2)]
        doubts[user < known[0]] = 0
        if (above := omega > self._grid[-1]).any():
            orders = self._fast_end.orders.clip(min=0 if self.dt else -np.inf)
            doubts[above] = self._fast_end.sizes * (user[above, None, None] / known[-1]) ** orders
        return doubts

    @property
    def _reaches_nyquist(self) -> bool:
        return bool(self.omega[-1] >= NEAR_NYQUIST * self._timebase.nyquist)

    def _in_floats(self, s: np.ndarray) -> Enclosure:
        """Return the spline within the data, its asymptote below, and its last value with its roll-off above."""
        omega, (low, high) = np.abs(s), self._grid[[0, -1]]
        value = self._between(omega)
        if self.omega[0] > 0 and (below := omega < low).any():
            with np.errstate(all="ignore"):
                value[below] = np.where(self._only_noise, 0, self._slow_end.at(s[below] / low))
        if not self.dt and (above := omega > high).any():
            value[above] *= (omega[above, None, None] / high) ** self._fast_end.orders.clip(max=0)
        return Enclosure(value, EPS * np.abs(value))

    def _in_balls(self, s: acb) -> acb_mat:
        return acb_mat(self._in_floats(np.array([complex(s)])).value[0].tolist())

    @cached_property
    def _grid(self) -> np.ndarray:
        omega = self._points[0][self._points[0] > 0]
        return omega if self.dt is None else np.tan(np.minimum(omega * self.dt, np.pi) / 2)

    def _verdict(self, excuse_weights: bool) -> Stability:
        return ASSUMED

    @property
    def realization(self) -> Realization:
        raise RobustError("Frequency data has no state-space form. Fit a model to it first.")

    @property
    def _own_poles(self) -> np.ndarray:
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
