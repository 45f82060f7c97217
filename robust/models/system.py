"""What every linear system here can do.

Names that begin with an underscore are shared by the whole package, and are not for users: for a sampled system
they take and give values in the w-plane (see `timebase`). All other names are in the user's own s or z.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from flint import acb, acb_mat, arb
from numpy.typing import ArrayLike

from robust._support.arrays import Complexes, Floats
from robust._support.errors import RobustError, check_count, check_names, suggest
from robust.models.diagram import Diagram
from robust.models.exact.rationals import EPS, to_full_accuracy
from robust.models.exact.transmission_zeros import transmission_zeros
from robust.models.operators import Operators
from robust.models.realization import Realization
from robust.models.response.accuracy import inaccurate_points, is_accurate
from robust.models.response.asymptotes import (
    CIRCLE,
    SMALLEST_CIRCLE,
    UNKNOWN_ORDER,
    Series,
    asymptote,
    series,
)
from robust.models.response.enclosure import Asymptote, Enclosure, beside
from robust.models.response.grid import OUTER, Scales
from robust.models.timebase import Timebase
from robust.models.verdict import NEAR_BOUNDARY, ON_BOUNDARY, Stability

if TYPE_CHECKING:
    import control
    from matplotlib.figure import Figure

RESPONSE_RTOL = 1e-8  # on the bound for an entry's rounding error, beyond which ball arithmetic takes over
SERIES_RTOL = 1e-7  # the same, on the circle from which a series is read
# The same at s = 0, relative to an entry's usual size: a tenth of the least steady error that counts as one.
VANISHED_RTOL = 1e-10
NUDGED_POINTS = 4
TYPICAL_POINTS = 24
REACH = 0.05  # a series about a pole is read on a circle of this share of the distance to the next root
# Of that circle, since the poles of a loop with delays are not among the roots.
SHRINKINGS = 8.0 ** -np.arange(11)
ENDLESS_ROOTS = (
    "With these dead times the system may have infinitely many {0}. "
    "For those of a Padé approximation, use to_control(pade_order).{0}()."
)
SAME_POLE = 1e-9  # relative distance within which a frequency is taken to be on a pole


def signal_names(names: Sequence[str] | None, count: int, letter: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}[{i}]" for i in range(count))
    names = tuple(check_names("the signals' names", names))
    if len(names) != count or len(set(names)) != count:
        raise RobustError(f"Expected {count} different signal names, but got {list(names)}.")
    return names


def checked_omega(omega: Any) -> np.ndarray:
    try:
        values = np.array(omega, float, ndmin=1) if np.isrealobj(omega) else np.zeros(0)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or len(values) == 0 or not (values >= 0).all():
        raise RobustError("omega must be a list of real frequencies, none negative or NaN.")
    return values


def _positions(key: Any, names: tuple[str, ...]) -> list[int]:
    if isinstance(key, slice):
        key = range(len(names))[key]
    positions = []
    for item in [key] if isinstance(key, str) or not np.iterable(key) else key:
        if isinstance(item, str) and item not in names:
            raise RobustError(f"There is no signal {item!r}. {suggest(item, names)}")
        if not isinstance(item, str) and not (
            hasattr(item, "__index__") and -len(names) <= item < len(names)
        ):
            raise RobustError(f"There is no signal number {item!r} among {len(names)}.")
        positions.append(names.index(item) if isinstance(item, str) else int(item) % len(names))
    return positions


def selection(key: Any, inputs: tuple[str, ...], outputs: tuple[str, ...]) -> tuple[list[int], list[int]]:
    """Return the rows and the columns that an index picks."""
    if not isinstance(key, tuple) or len(key) != 2:
        raise RobustError("Index a system by outputs and inputs, as in G['yD', ['L', 'V']].")
    rows, cols = _positions(key[0], outputs), _positions(key[1], inputs)
    if not (rows and cols):
        raise RobustError("This index leaves the system without outputs or without inputs.")
    return rows, cols


def _as_exact(value: np.ndarray) -> Enclosure:
    return Enclosure(value, EPS * np.abs(value))


class ControlSystem(Protocol):
    """A python-control system or frequency data."""

    ninputs: int
    noutputs: int


class Roots(np.ndarray[tuple[int], np.dtype[np.complex128]]):
    """An array of poles or zeros. Calling it gives it again, since in python-control they are methods."""

    def __call__(self) -> Complexes:
        return np.asarray(self)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(self())


class System(Operators["PlainLike", "System"], ABC):
    """A linear system with named signals and exact dead times. Get one from `robust.system`, or from arithmetic.

    It cannot be changed. It takes ``+``, ``-``, ``*``, ``/`` and ``**`` with systems, numbers, arrays and text on
    either side. ``G[rows, columns]`` selects signals by name, number, list or slice. ``G(s)`` is its value at a
    complex s, or z: a matrix, or for several points an array (outputs, inputs, points), as in python-control.

    Attributes
    ----------
    inputs, outputs : tuple of str
        The signals' names.
    shape : tuple of int
        The numbers of outputs and inputs.
    dt : float or None
        The sample time if it is discrete. True takes that of whatever it is joined to.
    poles : array
        In s, or in z, with any that cancel between the parts of a `feedback` or a `connect`. Equal factors of a
        product of transfer functions are gone. A well damped pole that entries of a matrix share may be listed for
        each. It is a `RobustError` for frequency data, and for a loop with a dead time, which has infinitely many.
    zeros : array
        The transmission zeros, exact for the numbers as given. So the rounding in a computed model can leave some far
        out, or beside a pole. It is a `RobustError` for frequency data, beyond 6 inputs or outputs or 60 states, and
        if dead times could move them: where the system is wired from parts with dead times, or where they do not split
        into one for each input and one for each output.
    delay : float
        An upper limit on the dead time along any path.

    Methods
    -------
    dcgain
    response
    stability
    plot_bode
    plot_nyquist
    plot_step
    to_text
    to_control

    Examples
    --------
    >>> import robust
    >>> G = robust.system("2 (1 - 4s) exp(-3s) / (5s + 1)")
    >>> G.poles.real, G.zeros.real, float(G.dcgain())
    (array([-0.2]), array([0.25]), 2.0)
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float | None = None  # the sample time if it is discrete, or True if that is not stated

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), len(self.inputs)

    @property
    def _timebase(self) -> Timebase:
        return Timebase(self.dt)

    @property
    @abstractmethod
    def _diagram(self) -> Diagram:
        """Its parts and their wiring."""

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self._diagram.parts

    @abstractmethod
    def _in_floats(self, s: np.ndarray) -> Enclosure:
        """Return values at these points, j∞ included. On a pole they are not finite."""

    @abstractmethod
    def _in_balls(self, s: acb) -> acb_mat:
        """Return the value at one finite point, at python-flint's current precision."""

    def _as_given(self, s: acb) -> acb_mat:
        """Return the value as `_in_balls` does, but straight from the user's numbers, however slow that is."""
        return self._in_balls(s)

    @abstractmethod
    def _select(self, rows: list[int], cols: list[int]) -> Self:
        """Return the subsystem with these outputs and inputs."""

    @abstractmethod
    def _verdict(self, excuse_weights: bool) -> Stability:
        """Return the verdict that needs no proof on cells. Ask `proofs.stability.stability_of`, which can add one."""

    @property
    def _has_data(self) -> bool:
        """Whether a part is frequency data, of which nothing is known between and beyond its points."""
        return any(part._has_data for part in self._parts)

    @property
    def _period(self) -> float:
        """The sample time of a digital controller among its continuous parts, or 0 if there is none."""
        return 0.0

    @property
    def _unstable_count(self) -> int:
        """How many of its poles lie beyond the stability boundary."""
        return sum(int((part._nondecaying_poles.real > 0).sum()) for part in self._parts)

    def stability(self) -> Stability:
        """Return whether it is stable, unstable or undecided, judged with exact delays.

        Returns
        -------
        Stability
            For a loop with delays its `guarantee` is "sampled". The margins and `mu` go on to prove it.
        """
        verdict = self._verdict(excuse_weights=False)
        return replace(verdict, status="undecided") if verdict.status == "assumed" else verdict

    @property
    @abstractmethod
    def realization(self) -> Realization:
        """State-space matrices, with continuous delays outside. Those of a discrete system are in z."""

    @property
    @abstractmethod
    def _roots(self) -> np.ndarray:
        """Finite poles and zeros that shape the response, cancelled ones included. Inexact integrators are 0."""

    @property
    @abstractmethod
    def _axis_poles(self) -> np.ndarray:
        """The frequencies above 0 at which the response may be infinite."""

    @property
    def _boundary_points(self) -> np.ndarray:
        """All frequencies at which a pole on the stability boundary could show. For a discrete system, ∞ is z = −1."""
        return np.append(self._axis_poles, [0.0] if self.dt is None else [0.0, np.inf])

    @property
    def delay(self) -> float:
        """An upper limit on the continuous delay along any path; the response ripples no faster than it makes it."""
        return 0.0

    @property
    def _delay_samples(self) -> int:
        """An upper limit on a sampled system's delay along any path, in samples."""
        return 0

    @property
    @abstractmethod
    def _grid(self) -> np.ndarray:
        """Positive frequencies that span the dynamics and resolve every resonance."""

    @property
    def _scales(self) -> Scales:
        """The span of its dynamics, with those of its closed loops, which for delays only the grid knows."""
        return Scales(OUTER * self._grid[0], self._grid[-1] / OUTER, self.delay)

    def _precisely(self, s: complex) -> np.ndarray:
        """Return the value at one point, as exact as floats can hold it. Infinite on a pole."""
        if np.isinf(s):
            return self._at_infinity.limit
        value = to_full_accuracy(lambda: self._in_balls(acb(s)))
        if value is None and s != 0:  # on a pole of one part, which the others may cancel
            value = to_full_accuracy(lambda: self._in_balls(acb(s) * (1 + arb(2) ** -70)))
        return np.full(self.shape, np.inf + 0j) if value is None else value

    @cached_property
    def _determined_sizes(self) -> np.ndarray:
        """Each entry's median size where floats determine it; 0 if they never do."""
        omega = self._grid[:: 1 + len(self._grid) // TYPICAL_POINTS]
        with np.errstate(all="ignore"):
            value, error = self._in_floats(1j * omega)
        determined = error < RESPONSE_RTOL * np.abs(value)
        ordered = np.sort(np.where(determined, np.abs(value), np.inf), axis=0)
        medians = np.take_along_axis(ordered, determined.sum(axis=0)[None] // 2, axis=0)[0]
        return np.where(determined.any(axis=0), medians, 0)

    @cached_property
    def _typical_sizes(self) -> np.ndarray:
        """What each entry's error is compared with where it is small: for one that always cancels, its neighbours."""
        sizes = self._determined_sizes
        if (
            sizes.all()
        ):  # one that is small by chance is held to the usual size in its row and column, in any units
            logs = np.log(sizes)
            return np.maximum(
                sizes, np.exp(logs.mean(axis=1, keepdims=True) + logs.mean(axis=0) - logs.mean())
            )
        return np.where(sizes > 0, sizes, beside(sizes))

    def _enclose(self, s: np.ndarray, rtol: float = RESPONSE_RTOL) -> Enclosure:
        """Return values at these points: in floats where those are accurate, and elsewhere in ball arithmetic."""
        with np.errstate(all="ignore"):
            found = self._in_floats(s)
        if is_accurate(found, rtol):
            return found
        for k in inaccurate_points(found, rtol, self._typical_sizes):
            found.value[k] = self._precisely(complex(s[k]))
            found.error[k] = EPS * np.abs(found.value[k])
        return found

    def _at(self, s: np.ndarray) -> np.ndarray:
        return self._enclose(s).value

    def _nudged(self, s: complex) -> np.ndarray:
        """Return the value if the model's last digits were others, where a cancellation between parts rests on them."""
        return self._precisely(s)

    def _series_about(self, omega: float, rtol: float = 0.0) -> Series:
        """Return the Laurent series about jω, where a pole may cancel."""
        radii, tried = REACH * self._distance_to_nearest_root(omega) * SHRINKINGS, []
        for radius in radii[radii >= min(radii[0], SMALLEST_CIRCLE * omega)]:
            found = self._series_within(omega, radius, rtol)
            # A loop's pole well inside the circle looks like one at its centre. The grid shows those near 0.
            if (found.orders >= 0).all() or (omega == 0 and not found.is_unresolved):
                return found
            tried.append(found)
        # One that is really at the centre has the same order on every circle.
        orders = np.array([np.minimum(found.orders, 0) for found in tried])
        return replace(tried[0], orders=np.where(np.ptp(orders, axis=0), UNKNOWN_ORDER, tried[0].orders))

    def _series_within(self, omega: float, radius: float, rtol: float) -> Series:
        points = 1j * omega + radius * CIRCLE
        with np.errstate(all="ignore"):
            rough = self._in_floats(points)
        size, rounding = np.abs(rough.value).max(axis=0), rough.error.max(axis=0)
        resolved = rounding <= SERIES_RTOL * size
        if not resolved.all():  # an entry that is mere rounding throughout need not be
            cancels = self._determined_sizes == 0
            resolved |= cancels & (rounding <= SERIES_RTOL * beside(size))
        found = series(1j * omega, radius, rough, rounding, rtol) if np.isfinite(rounding).all() else None
        # The order of a small entry matters only opposite one that is infinite.
        if found and (resolved.all() or ((found.orders >= 0).all() and self._negligible(rounding))):
            return found
        value = np.array([self._precisely(s) for s in points.tolist()])
        few = slice(None, None, len(points) // NUDGED_POINTS)
        changes = np.abs([self._nudged(s) for s in points[few].tolist()] - value[few])
        return series(1j * omega, radius, Enclosure(value, EPS * np.abs(value)), changes.max(axis=0), rtol)

    def _negligible(self, error: np.ndarray) -> bool:
        return bool((error <= SERIES_RTOL * self._typical_sizes).all())

    def _distance_to_nearest_root(self, omega: float) -> float:
        """Return the distance from jω to the nearest root that is not on it."""
        if omega == 0:
            return self._scales.slowest
        others = np.abs(self._roots - 1j * omega)
        ripple = 1 / (self.delay + 2 * self._delay_samples + 1 / omega)
        return float(others[others > SAME_POLE * omega].min(initial=ripple))

    @cached_property
    def _ends_in_floats(self) -> Enclosure:
        with np.errstate(all="ignore"):
            return self._in_floats(np.array([0, complex(0, np.inf)]))

    def _asymptote(self, at_infinity: bool) -> Asymptote:
        """Return the response's order and leading coefficient at 0 or at ∞, from floats if all is plainly finite."""
        value, error = (stack[int(at_infinity)] for stack in self._ends_in_floats)
        size = np.abs(value)
        if np.isfinite(size).all() and (error <= RESPONSE_RTOL * np.maximum(size, beside(size))).all():
            return Asymptote(np.zeros(self.shape, int), value)
        # All of a sensitivity vanishes at 0, and then only its sizes elsewhere tell what is rounding.
        if (
            not at_infinity
            and np.isfinite(size).all()
            and (error <= VANISHED_RTOL * self._typical_sizes).all()
        ):
            return Asymptote(np.zeros(self.shape, int), np.where(size > error, value, 0))
        return asymptote(self._in_balls, self._grid[-1 if at_infinity else 0], at_infinity)

    @cached_property
    def _at_origin(self) -> Asymptote:
        """The asymptote at s = 0. If no entry is infinite there, orders above 0 may be given as 0."""
        return self._asymptote(at_infinity=False)

    @cached_property
    def _at_infinity(self) -> Asymptote:
        return self._asymptote(at_infinity=True)

    @cached_property
    def _axis_series(self) -> dict[float, Series]:
        return {omega: self._series_about(omega) for omega in self._axis_poles.tolist()}

    @cached_property
    def _axis_limits(self) -> dict[float, np.ndarray]:
        return {omega: found.asymptote.limit for omega, found in self._axis_series.items()}

    @property
    def _boundary_pole_verdict(self) -> Stability:
        """The verdict if the response is not finite at one of `boundary_points`."""
        unresolved = any(found.is_unresolved for found in self._axis_series.values())
        return NEAR_BOUNDARY if unresolved else ON_BOUNDARY

    def _beside_pole(self, pole: float, omega: np.ndarray) -> Enclosure:
        value, error = self._axis_series[pole].enclose(1j * omega)
        return Enclosure(np.where(np.isfinite(self._axis_limits[pole]), value, np.inf), error)

    def _limits(self, omega: np.ndarray) -> list[tuple[np.ndarray, Enclosure]]:
        """Return which of these frequencies cannot simply be evaluated, and the response there."""
        limits = []
        if np.count_nonzero(omega) < len(omega):
            limits.append((omega == 0, _as_exact(self._at_origin.limit.real)))
        if np.count_nonzero(at_infinity := omega == np.inf):
            limits.append((at_infinity, _as_exact(self._at_infinity.limit)))
        for pole in self._axis_poles.tolist():
            if (near := np.abs(omega - pole) <= SAME_POLE * pole).any():
                near &= np.abs(omega - pole) <= self._axis_series[pole].radius / 2
                limits.append((near, self._beside_pole(pole, omega[near])))
        return limits

    def _on_axis(self, omega: np.ndarray) -> Enclosure:
        """Return values at s = jω, shaped (frequencies, outputs, inputs), with the limits at 0, at ∞ and on poles."""
        if not (limits := self._limits(omega)):
            return self._enclose(1j * omega)
        value, error = np.empty((len(omega), *self.shape), complex), np.empty((len(omega), *self.shape))
        plain = ~np.logical_or.reduce([where for where, _ in limits])
        if plain.any():
            value[plain], error[plain] = self._enclose(1j * omega[plain])
        for where, limit in limits:
            value[where], error[where] = limit
        return Enclosure(value, error)

    def _response(self, omega: np.ndarray) -> np.ndarray:
        return self._on_axis(omega).value

    def response(self, omega: ArrayLike) -> Complexes:
        """Return the frequency response.

        Parameters
        ----------
        omega : array_like
            Frequencies in rad per time unit, up to π/dt if it is discrete. 0 and ∞ give the limits.

        Returns
        -------
        array
            Shaped (frequencies, outputs, inputs).

        Raises
        ------
        RobustError
            If a frequency is negative or too high.
        """
        return self._response(self._timebase.from_user(checked_omega(omega)))

    def __call__(self, s: ArrayLike) -> Complexes:
        """Evaluate at complex `s`, or z: a matrix, or an array (outputs, inputs, points) as in python-control."""
        try:
            points = np.atleast_1d(np.asarray(s, complex)).ravel()
        except (TypeError, ValueError):
            raise RobustError(f"s must be a complex number or an array of them, not {s!r}.") from None
        points = self._timebase.points_from_user(points)
        values = np.empty((len(points), *self.shape), complex)
        axis = (points.real == 0) & (points.imag >= 0)
        if axis.any():
            values[axis] = self._response(points[axis].imag)
        if not axis.all():
            values[~axis] = self._at(points[~axis])
        return values[0] if np.ndim(s) == 0 else np.moveaxis(values, 0, -1)

    def __getitem__(self, key: tuple[Any, Any]) -> Self:
        """Select outputs and inputs by name, number, list or slice."""
        return self._select(*selection(key, self.inputs, self.outputs))

    @property
    def _own_poles(self) -> np.ndarray:
        """Its poles in the user's s or z."""
        raise RobustError("This system is known only by its frequency response, which has no poles to list.")

    @property
    def _own_zeros(self) -> np.ndarray:
        """Its transmission zeros in the user's s or z."""
        if self._has_data:
            raise RobustError(
                "This system is known only by its frequency response, which has no zeros to list."
            )
        if self.delay or self._period:
            raise RobustError(ENDLESS_ROOTS.format("zeros"))
        return transmission_zeros(self._diagram)

    @property
    def poles(self) -> Roots:
        """Its poles, in s or z."""
        return np.array(self._own_poles, complex).view(Roots)

    @property
    def zeros(self) -> Roots:
        """Its transmission zeros, in s or z."""
        return np.array(self._own_zeros, complex).view(Roots)

    @property
    def _as_meant_at_origin(self) -> System:
        """The system with the integrators that rounding has moved put back."""
        return self

    def dcgain(self) -> Floats:
        """Return the steady-state gain, which is infinite for an entry that integrates, to within rounding.

        Returns
        -------
        float or array
            A number for one input and one output, and else outputs by inputs.

        Raises
        ------
        RobustError
            If a part is frequency data.
        """
        if self._has_data:
            raise RobustError(
                "Frequency data does not show the steady state. Read its `response` at a low frequency."
            )
        meant = self._as_meant_at_origin
        gain = meant._response(np.zeros(1))[0].real
        if np.isinf(gain).any():
            gain = np.where(np.isinf(gain), np.copysign(np.inf, meant._at_origin.leading.real), gain)
        return gain[0, 0] if self.shape == (1, 1) else gain

    def plot_bode(
        self, omega: ArrayLike | None = None, *, time_unit: str = "time unit", figure: Figure | None = None
    ) -> Figure:
        """Draw the gain and the phase of each entry against frequency.

        Beyond a thousand turns of the dead times' phase, the phase ends if its turns can no longer be counted.

        Parameters
        ----------
        omega : array_like, optional
            The frequencies. By default they span the dynamics.
        time_unit : str
            For the axis label, such as "min".
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in. By default a new one.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        RobustError
            If it has over four inputs or outputs. Index it first.
        """
        from robust.models.plots import Family, bode

        return bode(Family(self), omega, time_unit, figure)

    def plot_nyquist(self, omega: ArrayLike | None = None, *, figure: Figure | None = None) -> Figure:
        """Draw each entry's response in the complex plane, dotted for negative frequencies.

        On the diagonal, a cross marks −1. The curve of an entry that integrates is cut off at a gain of 3, or of three
        times its least.

        Parameters
        ----------
        omega : array_like, optional
            The frequencies. By default they span the dynamics.
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in. By default a new one.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        RobustError
            If it has over four inputs or outputs. Index it first.
        """
        from robust.models.plots import Family, nyquist

        return nyquist(Family(self), omega, figure)

    def plot_step(
        self, duration: float | None = None, *, time_unit: str = "time unit", figure: Figure | None = None
    ) -> Figure:
        """Draw the response to a unit step in each input, with exact dead times.

        An unstable pole that cancels still grows from rounding, as it would from any upset. If the plot is too long
        for the fastest changes, its time axis says so.

        Parameters
        ----------
        duration : float, optional
            The time that is shown. By default, until it has settled, or has shown that it rings on or diverges.
        time_unit : str
            For the axis label, such as "min".
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in. By default a new one.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        RobustError
            If it has over four inputs or outputs, or a part that is improper or is frequency data.
        """
        from robust.models.plots import Family, steps

        return steps(Family(self), duration, time_unit, figure)

    def to_text(self) -> list[list[str]]:
        """Return each entry as text, which `robust.system` and a study file can read.

        Returns
        -------
        list of list of str

        Raises
        ------
        RobustError
            Unless it is a `TransferMatrix`.
        """
        raise RobustError(
            "Only a TransferMatrix has its entries as text. This system is discrete, or wired from others."
        )

    def to_control(self, pade_order: int | None = None) -> control.StateSpace:
        """Return it as a python-control system. Dots in signal names become underscores, since that forbids them.

        Parameters
        ----------
        pade_order : int, optional
            The order of the Padé approximation of each dead time. 0 leaves them out.

        Returns
        -------
        control.StateSpace

        Raises
        ------
        RobustError
            If it has dead times and `pade_order` is not given, or if it is improper.
        """
        import control

        if pade_order is None and len(self.realization.delays):
            raise RobustError("python-control has no delays. Give pade_order to approximate them.")
        order = 0 if pade_order is None else check_count("pade_order", pade_order, low=0)
        plain = self.realization.approximated(order)
        labels = {
            key: [name.replace(".", "_") for name in getattr(self, key)] for key in ("inputs", "outputs")
        }
        labels = {key: names for key, names in labels.items() if len(set(names)) == len(names)}
        return control.ss(plain.A, plain.B, plain.C, plain.D, self.dt or 0, **labels)


# What stands for a system without uncertainty. The last is rows of entries.
PlainLike = (
    System
    | ControlSystem
    | str
    | float
    | np.ndarray
    | Sequence[Sequence[System | ControlSystem | str | float]]
)
