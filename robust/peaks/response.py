"""M as the searches and proofs see it: a response that can be evaluated anywhere, and what is known of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from robust._support.errors import RobustError
from robust.models.convert import NYQUIST_RTOL
from robust.models.network import Network, parts_of
from robust.models.parts.frequency_data import Measured
from robust.models.parts.part import Part
from robust.models.response.enclosure import ROUNDING, ZERO_ORDER, Asymptote, Enclosure
from robust.models.response.grid import OUTER, POINTS_PER_RIPPLE, distinct
from robust.models.system import REACH, System
from robust.models.verdict import IMPROPER, NEAR_BOUNDARY, ON_BOUNDARY, Stability, stability_of_poles
from robust.peaks.balance import Balance, finite_when_closed
from robust.ssv.blocks import Structure
from robust.uncertain.delays import WithPhases

Response = Callable[[np.ndarray], np.ndarray]

CANCELLED = "Poles on the stability boundary that cancel, such as a weight's integrator, were ignored."
OUTSIDE_LOOPS = (
    "M itself is improper or has a pole on the stability boundary. That lies outside its loops, "
    "so it was taken for a weight's and not counted as unstable."
)
INTERPOLATED = "Between its frequencies the data was interpolated; beyond them nothing is known."
EXTRAPOLATED = "A real block also acts at steady state, so the data was extrapolated to ω = 0."
BALANCE_ROUNDING = 4 * ROUNDING
FAR_PROBES, SETTLED = 8, 1e-2  # beyond the grid, the ripple must be under this share of an entry's peak
MIXED_RIPPLES = 3000
BEYOND_GRID, LAST_RIPPLE_POINTS = 10.0, 2000
NEARLY_REAL = 0.3  # |Im| / |value| under which the data's last point is taken to be heading for the real axis


class _Memory:
    """Responses in the order in which they came, with room for more, so that a few new ones copy nothing."""

    def __init__(self, evaluate: Callable[[np.ndarray], Enclosure], omega: np.ndarray) -> None:
        self.evaluate, self.known = evaluate, evaluate(omega)
        self.omega, self.places = omega, np.arange(len(omega))  # sorted, and where each one's response is

    def _add(self, new: np.ndarray) -> None:
        first, stop = len(self.omega), len(self.omega) + len(new)
        if stop > len(self.known.value):
            room = (np.empty((stop, *stack.shape[1:]), stack.dtype) for stack in self.known)
            self.known = Enclosure(*map(np.concatenate, zip(self.known, room, strict=True)))
        self.known.value[first:stop], self.known.error[first:stop] = self.evaluate(new)
        omega, places = np.append(self.omega, new), np.append(self.places, np.arange(first, stop))
        order = np.argsort(omega, kind="stable")
        self.omega, self.places = omega[order], places[order]

    def __call__(self, omega: np.ndarray) -> Enclosure:
        unknown = self.omega[np.minimum(np.searchsorted(self.omega, omega), len(self.omega) - 1)] != omega
        if unknown.any():
            self._add(np.unique(omega[unknown]))
        at = self.places[np.searchsorted(self.omega, omega)]
        return Enclosure(self.known.value[at], self.known.error[at])


@dataclass(frozen=True, eq=False)
class Model:
    """Frequencies here are those of the w-plane if the system is discrete."""

    given: System  # as the user gave it
    system: System  # the same, or without boundary poles that cancel
    evaluate: Callable[[np.ndarray], Enclosure]  # all of `system`, on the axis
    grid: np.ndarray  # where a search starts
    stability: Stability | None  # None for frequency data
    notes: tuple[str, ...] = ()
    rows: slice = field(default_factory=lambda: slice(None))
    cols: slice = field(default_factory=lambda: slice(None))
    balance: Balance | None = None
    column_gains: np.ndarray | None = None
    phases: WithPhases | None = None  # `given`, with the rows that feed uncertain delays scaled
    closes_finitely: bool = False  # shown of an LFT, whose entries may then have poles on the axis

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.system.outputs[self.rows]), len(self.system.inputs[self.cols])

    @property
    def delay(self) -> float:
        return self.system.delay

    @property
    def dt(self) -> float | None:
        return self.system.dt

    @property
    def sharp_ripple(self) -> bool:
        return isinstance(self.system, Network) and self.system.sharp_ripple

    @property
    def endless_ripple(self) -> np.ndarray:
        """Where several delays keep the response from settling: frequencies over which their phases mix."""
        delays = {delay for part in parts_of(self.system) for delay in part.delays}
        if len(delays) < 2 or self.stability is None:
            return np.zeros(0)
        top = self.system.grid[-1]
        far = np.abs(self.response(top + np.sqrt(np.arange(FAR_PROBES)) * 2 * np.pi / min(delays)))
        sizes = np.abs(self.response(self.system.grid)).max(axis=0)
        if (np.ptp(far, axis=0) <= SETTLED * sizes).all():
            return np.zeros(0)
        return top + np.arange(MIXED_RIPPLES * POINTS_PER_RIPPLE) * 2 * np.pi / (
            POINTS_PER_RIPPLE * max(delays)
        )

    @property
    def last_ripple(self) -> np.ndarray:
        """One sharp ripple far beyond the grid, finely sampled: the peaks may rise towards its height for ever."""
        if not self.sharp_ripple:
            return np.zeros(0)
        longest = max(delay for part in parts_of(self.system) for delay in part.delays)
        return BEYOND_GRID * self.system.grid[-1] + np.linspace(0, 2.5 * np.pi / longest, LAST_RIPPLE_POINTS)

    def to_user(self, omega: np.ndarray) -> np.ndarray:
        return omega if self.dt is None else 2 / self.dt * np.arctan(omega)

    def from_user(self, omega: np.ndarray) -> np.ndarray:
        if self.dt is None:
            return omega
        nyquist = np.pi / self.dt
        if omega.max() > nyquist * (1 + NYQUIST_RTOL):
            raise RobustError(
                f"omega reaches {omega.max():g}, but a discrete model's response ends at π/dt = {nyquist:g}."
            )
        return np.where(omega >= nyquist * (1 - ROUNDING), np.inf, np.tan(omega * self.dt / 2))

    def _selected(self, asymptote: Asymptote) -> Asymptote:
        return Asymptote(*(matrix[self.rows, self.cols] for matrix in asymptote))

    def _outer_factors(self, omega: np.ndarray) -> np.ndarray:
        factors = np.ones((1, 1, 1))
        if self.phases is not None:
            factors = self.phases.row_gains(omega)[:, self.rows]
            if self.stability is not None:
                factors[omega == 0] = 1  # the limit there already has them
        return factors if self.column_gains is None else factors * self.column_gains

    def factors(self, omega: np.ndarray) -> np.ndarray:
        """What each entry of `given` is multiplied by, between the two ends of the axis."""
        outer = self._outer_factors(omega)
        return outer if self.balance is None else outer * self.balance.of_entries(omega)

    @property
    def _at_origin(self) -> Asymptote:
        """An uncertain delay's rows vanish there, which may cancel an integrator in them."""
        origin = self.system.at_origin
        return self._selected(origin if self.phases is None else self.phases.scaled_at_origin(origin))

    def _balanced(self, omega: np.ndarray, enclosed: Enclosure, balance: Balance) -> Enclosure:
        factors = balance.of_entries(omega)
        value, error = enclosed.value * factors, enclosed.error * np.abs(factors)
        value[omega == 0] = balance.limit_at_origin(self._at_origin)
        value[np.isinf(omega)] = balance.limit_at_infinity(self._selected(self.system.at_infinity))
        error[(omega == 0) | np.isinf(omega)] = 0
        return Enclosure(value, error + BALANCE_ROUNDING * np.abs(value))

    def enclose(self, omega: np.ndarray) -> Enclosure:
        enclosed = Enclosure(*(stack[:, self.rows, self.cols] for stack in self.evaluate(omega)))
        with np.errstate(invalid="ignore"):  # an infinite entry stays not finite
            if self.balance is not None:
                enclosed = self._balanced(omega, enclosed, self.balance)
            elif self.phases is not None and self.stability is not None and (omega == 0).any():
                enclosed = Enclosure(*(stack.copy() for stack in enclosed))
                enclosed.value[omega == 0], enclosed.error[omega == 0] = self._at_origin.limit.real, 0
            if self.phases is None and self.column_gains is None:
                return enclosed
            factors = self._outer_factors(omega)
            return Enclosure(enclosed.value * factors, enclosed.error * np.abs(factors))

    def remembering(self) -> "Model":
        """For several searches that share most frequencies."""
        return replace(self, evaluate=_Memory(self.evaluate, self.grid))

    def response(self, omega: np.ndarray) -> np.ndarray:
        return self.enclose(omega).value

    def part(self, rows: slice, cols: slice) -> "Model":
        """Of a whole model, before it is balanced."""
        given = self.given
        if not isinstance(given, Part) or self.stability is None:
            return replace(self, rows=rows, cols=cols)
        part = replace(model_of(given[rows, cols]), grid=self.grid)
        # As in a network, the other entries may have a weight's poles, but none beyond the boundary.
        whole = IMPROPER if given.dt and not given.proper else given.stability_beyond_boundary()
        return part if whole else replace(part, stability=whole)

    def for_blocks(self, structure: Structure) -> "Model":
        """Finite at both ends wherever μ is; for frequency data, with the real values at the ends."""
        if isinstance(self.system, Measured) and structure.has_real:
            return _with_real_ends(self, self.system)
        if self.stability is None:
            return self
        origin, infinity = self._at_origin, self._selected(self.system.at_infinity)
        slow, fast = REACH * self.system.room_around(0.0), self.system.grid[-1] / OUTER
        return replace(self, balance=Balance.of(origin, infinity, structure, slow, fast))

    def _orders_at(self, omega: float) -> np.ndarray:
        """The power with which each entry vanishes there: below 0 for a pole."""
        if omega == 0:
            return self._at_origin.orders
        if np.isinf(omega):
            return self._selected(self.system.at_infinity).orders
        system = self.system.inner if isinstance(self.system, WithPhases) else self.system
        orders = self._selected(system.series_about(omega).asymptote).orders
        missed = (orders >= 0) & ~np.isfinite(self.response(np.array([omega]))[0])
        return np.where(missed, -ZERO_ORDER, orders)

    def finite_when_closed(self, structure: Structure, points: np.ndarray) -> bool:
        """Whether no Δ can bring out a pole at these frequencies that the parts outside its loops hold."""
        return all(finite_when_closed(self._orders_at(omega), structure) for omega in points.tolist())

    def improper_when_closed(self, structure: Structure) -> bool:
        return self.dt is None and not finite_when_closed(self._orders_at(np.inf), structure)

    @property
    def poles(self) -> np.ndarray | None:
        """Enough for any one entry, if the response is rational, they are known, and none is on the axis."""
        system = self.system
        assert isinstance(system, Network | Part)
        noncausal = system.dt and not all(part.proper for part in parts_of(system))
        if self.stability is None or system.delay or noncausal:
            return None
        poles = system.entry_poles if all(part.settled for part in parts_of(system)) else None
        if poles is None or not np.isfinite(self.response(np.array([0, np.inf]))).all():
            return None
        # Those at the two ends have just been seen to cancel.
        poles = poles[(poles != 0) & np.isfinite(poles)]
        if (poles.real == 0).any():
            return None
        return poles if self.balance is None else np.concatenate([poles, self.balance.poles])


def _stability_of_part(given: Part, sharp: Part) -> Stability:
    """A hidden unstable mode counts. A hidden mode on the boundary does not: it is how weights look in N."""
    if sharp is given or not given.settled:
        return given.stability()
    if not (beyond := given.stability_beyond_boundary()):
        return beyond
    left = stability_of_poles(sharp.poles, 2 * given.blur) if given.proper else IMPROPER
    return NEAR_BOUNDARY if left == ON_BOUNDARY and given.blur else left


def _of_data(system: System, data: list[Measured]) -> Model:
    low, high = max(part.grid[0] for part in data), min(part.grid[-1] for part in data)
    if low > high:
        raise RobustError("The sets of frequency data have no frequencies in common.")
    grid = distinct(*(part.grid for part in data))
    if isinstance(system, Network):
        grid = distinct(grid, system.grid)
    grid = grid[(grid >= low) & (grid <= high)]
    if isinstance(system, Measured) and system.omega[0] == 0:
        grid = np.append(0.0, grid)

    def evaluate(omega: np.ndarray) -> Enclosure:
        enclosed = system.enclose(1j * np.minimum(omega, grid[-1]))
        enclosed.value.imag[omega == 0] = 0
        return enclosed

    return Model(system, system, evaluate, grid, None, (INTERPOLATED,))


def _with_real_ends(model: Model, data: Measured) -> Model:
    """A real system is real at both ends of the axis, where a real block can act although no data is real."""
    ends, notes = {}, model.notes
    if model.grid[0] > 0:
        # The real part is even in ω, so it leaves ω = 0 like a parabola.
        omega = data.grid[[0, min(np.searchsorted(data.grid, 2 * data.grid[0]), len(data.grid) - 1)]]
        first, second = model.evaluate(omega).value.real
        ends[0.0] = first + (first - second) * omega[0] ** 2 / (omega[1] ** 2 - omega[0] ** 2)
        notes += (EXTRAPOLATED,)
    last = model.evaluate(data.grid[-1:]).value[0]
    ends[np.inf] = np.where(np.abs(last.imag) <= NEARLY_REAL * np.abs(last), last.real, 0)

    def evaluate(omega: np.ndarray) -> Enclosure:
        enclosed = model.evaluate(omega)
        for end, value in ends.items():
            enclosed.value[omega == end] = value
        return enclosed

    return replace(model, evaluate=evaluate, grid=np.union1d(model.grid, list(ends)), notes=notes)


def model_of(given: System) -> Model:
    if isinstance(given, WithPhases):
        inner = model_of(given.inner)
        grid = inner.grid if inner.stability is None else np.union1d(inner.grid, given.grid)
        return replace(inner, grid=grid, phases=given)
    if data := [part for part in parts_of(given) if isinstance(part, Measured)]:
        return _of_data(given, data)
    system, notes = given, tuple[str, ...]()
    if isinstance(given, Part):
        system = given.sharpened() if given.settled else given
        stability = _stability_of_part(given, system)
        if stability and not given.stability():
            notes = (CANCELLED,)
    else:
        assert isinstance(given, Network)
        stability = given.internal_stability()
    grid = distinct(np.array([0, np.inf]), system.axis_poles, system.grid)
    return Model(given, system, system.on_axis, grid, stability, notes)


def cautions(system: System) -> tuple[str, ...]:
    """For a network that the user wired, whose parts outside its loops need not be weights."""
    excused = isinstance(system, Network) and stability_of(system) and not system.stability()
    return (OUTSIDE_LOOPS,) if excused else ()


def stability_of(given: System) -> Stability | None:
    """That of its model, without preparing a search."""
    if isinstance(given, Network) and not any(isinstance(part, Measured) for part in given.parts):
        return given.internal_stability()
    return model_of(given).stability


def loop_stability(model: Model) -> Stability | None:
    """Nominal stability of M itself: its loops are stable, and no pole on the axis is left in it."""
    if not model.stability or model.closes_finitely:
        return model.stability
    finite = np.isfinite(model.response(model.system.boundary_points)).all()
    return model.stability if finite else model.system.with_boundary_pole
