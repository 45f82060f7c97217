"""M as the searches and proofs see it: a response that can be evaluated anywhere, and what is known of it."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from robust.models.network import Network
from robust.models.parts.part import Part
from robust.models.response.enclosure import ROUNDING, ZERO_ORDER, Asymptote, Enclosure
from robust.models.response.grid import POINTS_PER_RIPPLE, distinct, not_among, ripple_grid
from robust.models.system import REACH, System
from robust.models.timebase import Timebase
from robust.models.verdict import Stability
from robust.peaks.balance import Balance, finite_when_closed
from robust.peaks.factors import Factors
from robust.peaks.frequency_data import INTERPOLATED, to_the_ends, within_data
from robust.ssv.blocks import Structure
from robust.uncertain.delays import UncertainDelayLft

_log = logging.getLogger(__name__)

CANCELLED = "Poles on the stability boundary that cancel, such as a weight's integrator, were ignored."
BALANCE_ROUNDING = 4 * ROUNDING
FAR_PROBES, SETTLED = 8, 1e-2  # beyond the grid, the ripple must be under this share of an entry's peak
MIXED_RIPPLES = 3000
BEYOND_GRID, LAST_RIPPLE_POINTS = 10.0, 2000


class _Memory:
    """Responses in the order in which they came, with room for more, so that a few new ones copy nothing."""

    def __init__(self, evaluate: Callable[[np.ndarray], Enclosure], omega: np.ndarray) -> None:
        self.evaluate, self.known = evaluate, evaluate(omega)
        self.omega, self.places = omega, np.arange(len(omega))  # sorted, and where each one's response is

    def _add(self, new: np.ndarray) -> None:
        first, stop = len(self.omega), len(self.omega) + len(new)
        if stop > len(self.known.value):
            value, error = (np.empty((2 * stop, *x.shape[1:]), x.dtype) for x in self.known)
            value[:first], error[:first] = self.known.value[:first], self.known.error[:first]
            self.known = Enclosure(value, error)
        self.known.value[first:stop], self.known.error[first:stop] = self.evaluate(new)
        order = (omega := np.concatenate([self.omega, new])).argsort(kind="stable")
        self.omega, self.places = omega[order], np.concatenate([self.places, np.arange(first, stop)])[order]

    def _places_of(self, omega: np.ndarray) -> np.ndarray:
        if len(new := not_among(self.omega, omega)):
            self._add(new)
        return self.places[self.omega.searchsorted(omega)]

    def __call__(self, omega: np.ndarray) -> Enclosure:
        at = self._places_of(omega)
        return Enclosure(self.known.value[at], self.known.error[at])

    def values(self, omega: np.ndarray, rows: slice, cols: slice) -> np.ndarray:
        """Return only these entries, without their errors, which is all that a search needs."""
        at = self._places_of(omega)
        return self.known.value[at, rows, cols]


@dataclass(frozen=True, eq=False)
class ScaledResponse:
    """A system's response times its `factors`. Frequencies are those of the w-plane if the system is sampled."""

    given: System  # as the user gave it
    system: System  # the same, or without boundary poles that cancel
    evaluate: Callable[[np.ndarray], Enclosure]  # all of `system`, on the axis
    grid: np.ndarray  # where a search starts
    stability: Stability
    notes: tuple[str, ...] = ()
    factors: Factors = field(default_factory=Factors)
    closes_finitely: bool = False  # shown of an LFT, whose entries may then have poles on the axis

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.system.outputs[self.factors.rows]), len(self.system.inputs[self.factors.cols])

    @property
    def delay(self) -> float:
        return self.system.delay

    @property
    def timebase(self) -> Timebase:
        return self.system._timebase

    @property
    def has_data(self) -> bool:
        return self.system._has_data

    @property
    def sharp_ripple(self) -> bool:
        return isinstance(self.system, Network) and self.system._sharp_ripple

    @property
    def _delays(self) -> set[float]:
        return {delay for part in self.system._parts for delay in part.delays}

    @property
    def endless_ripple(self) -> np.ndarray:
        """Frequencies over which the delays' phases mix, where several keep the response from settling."""
        delays = self._delays
        if len(delays) < 2 or self.has_data:
            return np.zeros(0)
        top = self.system._grid[-1]
        far = np.abs(self.response(top + np.sqrt(np.arange(FAR_PROBES)) * 2 * np.pi / min(delays)))
        sizes = np.abs(self.response(self.system._grid)).max(axis=0)
        if (np.ptp(far, axis=0) <= SETTLED * sizes).all():
            return np.zeros(0)
        return top + np.append(0, ripple_grid(max(delays), MIXED_RIPPLES * POINTS_PER_RIPPLE - 1))

    @property
    def last_ripple(self) -> np.ndarray:
        """One sharp ripple far beyond the grid, finely sampled: the peaks may rise towards its height for ever."""
        if not self.sharp_ripple or self.has_data:
            return np.zeros(0)
        return BEYOND_GRID * self.system._grid[-1] + np.linspace(
            0, 2.5 * np.pi / max(self._delays), LAST_RIPPLE_POINTS
        )

    def with_factors(self, **changes: Any) -> "ScaledResponse":
        return replace(self, factors=replace(self.factors, **changes))

    def remembering(self) -> "ScaledResponse":
        """Return a copy that evaluates no frequency twice, for several searches that share most of theirs."""
        return replace(self, evaluate=_Memory(self.evaluate, self.grid))

    def for_blocks(self, structure: Structure) -> "ScaledResponse":
        """Return the response with values at both ends of the axis: finite where μ is, and real for frequency data."""
        if self.has_data:
            evaluate, ends, notes = to_the_ends(self.system, self.evaluate, structure.has_real)
            notes = tuple(dict.fromkeys([*self.notes, *notes]))
            return replace(self, evaluate=evaluate, grid=np.union1d(self.grid, ends), notes=notes)
        slow, fast = REACH * self.system._scales.slowest, self.system._scales.fastest
        balance = Balance.of(self._at_origin, self._at_infinity, structure, slow, fast)
        return self if balance is self.factors.balance else self.with_factors(balance=balance)

    @property
    def _at_origin(self) -> Asymptote:
        return self.factors.at_origin(self.system._at_origin)

    @property
    def _at_infinity(self) -> Asymptote:
        return self.factors.selected(self.system._at_infinity)

    def _limits(self, omega: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the ends of the axis and M there, where a factor may be 0 and its entry infinite."""
        factors, balance = self.factors, self.factors.balance
        if (at_origin := omega == 0).any() and not self.has_data and (balance or factors.delays):
            limit = balance.limit_at_origin(self._at_origin) if balance else self._at_origin.limit.real
            yield at_origin, limit * factors.of_columns
        if balance and (at_infinity := np.isinf(omega)).any():
            outer = factors.of_rows(omega[at_infinity]) * factors.of_columns
            yield at_infinity, balance.limit_at_infinity(self._at_infinity) * outer

    def enclose(self, omega: np.ndarray) -> Enclosure:
        """Return M at these frequencies, with bounds on its errors."""
        factors = self.factors
        value, error = (stack[:, factors.rows, factors.cols] for stack in self.evaluate(omega))
        if factors.only_select:
            return Enclosure(value, error)
        with np.errstate(invalid="ignore"):  # an infinite entry stays not finite
            gains = factors.of_entries(omega)
            value, error = value * gains, error * np.abs(gains)
            for where, limit in self._limits(omega):
                value[where], error[where] = limit, 0
        return Enclosure(value, error + BALANCE_ROUNDING * np.abs(value) if factors.balance else error)

    def response(self, omega: np.ndarray) -> np.ndarray:
        """Return the values of `enclose`."""
        if not isinstance(self.evaluate, _Memory):
            return self.enclose(omega).value
        value = self.evaluate.values(omega, self.factors.rows, self.factors.cols)
        if not self.factors.only_select:
            with np.errstate(invalid="ignore"):
                value *= self.factors.of_entries(omega)
                for where, limit in self._limits(omega):
                    value[where] = limit
        return value

    def _orders_at(self, omega: float) -> np.ndarray:
        """Return the power with which each entry vanishes there: below 0 for a pole."""
        if omega == 0:
            return self._at_origin.orders
        if np.isinf(omega):
            return self._at_infinity.orders
        orders = self.factors.selected(self.system._series_about(omega).asymptote).orders
        missed = (orders >= 0) & ~np.isfinite(self.response(np.array([omega]))[0])
        return np.where(missed, -ZERO_ORDER, orders)

    def finite_when_closed(self, structure: Structure, points: np.ndarray) -> bool:
        """Return whether no Δ can bring out a pole at these frequencies that the parts outside its loops hold."""
        return all(finite_when_closed(self._orders_at(omega), structure) for omega in points.tolist())

    def as_loop(self) -> "ScaledResponse":
        """Return the response as a loop that Δ closes, where a pole on the axis that shows in M is not a weight's."""
        if (
            not self.stability
            or self.closes_finitely
            or np.isfinite(self.response(self.system._boundary_points)).all()
        ):
            return self
        return replace(self, stability=self.system._boundary_pole_verdict)

    @property
    def poles(self) -> np.ndarray | None:
        """Poles among which any entry's are, if the response is rational, they are known, and none is on the axis."""
        system, balance = self.system, self.factors.balance
        assert isinstance(system, Network | Part)
        noncausal = system.dt and not all(part.proper for part in system._parts)
        if system.delay or noncausal or not all(part._poles_placed for part in system._parts):
            return None
        poles = system._entry_poles
        if poles is None or not np.isfinite(self.response(np.array([0, np.inf]))).all():
            return None
        # Those at the two ends have just been seen to cancel.
        poles = poles[(poles != 0) & np.isfinite(poles)]
        if (poles.real == 0).any():
            return None
        return poles if balance is None else np.concatenate([poles, balance.poles])


def scaled_response(given: System, stability: Stability) -> ScaledResponse:
    """Return the response of a system that has this verdict, ready to be searched."""
    if isinstance(given, UncertainDelayLft):
        inner = scaled_response(given.inner, stability)
        arcs = given._grid
        if inner.has_data:
            arcs = arcs[(arcs > inner.grid[0]) & (arcs < inner.grid[-1])]
        return replace(inner, grid=np.union1d(inner.grid, arcs)).with_factors(delays=given)
    if given._has_data:
        _log.debug("Searching only within the frequency data")
        return ScaledResponse(given, given, *within_data(given), stability, (INTERPOLATED,))
    system, notes = given, tuple[str, ...]()
    if isinstance(given, Part):
        system = given._without_cancelled_integrators or given
        notes = (CANCELLED,) if stability and not given.stability() else ()
    grid = distinct(np.array([0, np.inf]), system._axis_poles, system._grid)
    return ScaledResponse(given, system, system._on_axis, grid, stability, notes)
