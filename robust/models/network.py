"""Systems wired together. The parts are kept, so delays stay exact and no cancellation hides a pole."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from flint import acb, acb_mat

from robust._support.errors import RobustError
from robust.models.diagram import Diagram
from robust.models.exact.rationals import EPS, to_full_accuracy
from robust.models.parts.frequency_data import FrequencyData
from robust.models.parts.part import Part, grid_of
from robust.models.realization import Realization, appended
from robust.models.response.asymptotes import CIRCLE, Series, asymptote, series
from robust.models.response.enclosure import Asymptote, Enclosure, beside
from robust.models.response.grid import distinct, with_images
from robust.models.sampled.aliases import with_aliases
from robust.models.sampled.count import count_of
from robust.models.signal_flow import SignalFlow, Stage, flow_in_balls, stages_of
from robust.models.stability.count import located_poles
from robust.models.stability.loop import Loop, PoleCount
from robust.models.system import ENDLESS_ROOTS, REACH, RESPONSE_RTOL, SAME_POLE, SERIES_RTOL, System
from robust.models.timebase import Timebase
from robust.models.verdict import IMPROPER, INTEGRATOR_MARGIN, Stability, worst_of

NUDGE = 16 * EPS
LARGEST_INTEGRATOR_ERROR = (
    1e-3  # of a response near the origin, that inexact integrators may be held to explain
)
DISCRETIZED_RTOL = 1e-6  # all that is asked of a sampled loop, whose digital parts are known in floats only
# Shares of a series' radius at which a pole is looked for: the first for high orders, the last for small residues.
POLE_PROBES = 2.0 ** -np.array([3, 10, 100])
POLE_GROWTH = 1e3  # from the series' circle to a probe, which only a pole explains


class Network(System):
    """A diagram whose parts are plain systems."""

    _wired: Diagram
    _known_loops: Sequence[Loop]

    def __init__(self, diagram: Diagram, known_loops: Sequence[Loop] = ()) -> None:
        """Make the system that this diagram wires.

        `known_loops` are another network's. Any that this one has too is not judged again.
        """
        dt = joint_timebase(diagram.parts).dt
        if dt and dt is not True:
            diagram = diagram._replace(parts=tuple(_with_sample_time(part, dt) for part in diagram.parts))
        vars(self).update(
            _wired=diagram, _known_loops=known_loops, inputs=diagram.inputs, outputs=diagram.outputs, dt=dt
        )

    def __reduce__(self) -> tuple:
        return Network, (self._diagram,)

    def __repr__(self) -> str:
        return f"<Interconnection from {list(self.inputs)} to {list(self.outputs)}>"

    @property
    def _diagram(self) -> Diagram:
        return self._wired

    @property
    def _parts(self) -> tuple[Part, ...]:
        return self._wired.parts

    @cached_property
    def _stages(self) -> list[Stage]:
        return stages_of(self._parts, self._diagram.A, self._known_loops)

    @property
    def _loops(self) -> list[Loop]:
        return [stage.loop for stage in self._stages if stage.loop]

    @cached_property
    def _well_posed_counts(self) -> list[PoleCount]:
        """The loops' counts of poles. An improper inverse has none, although it has a response and needs a grid."""
        counts = []
        for loop in self._loops:
            with suppress(RobustError):
                counts.append(count_of(loop))
        return counts

    @property
    def _sharp_ripple(self) -> bool:
        """Whether delays make peaks so narrow that a sample beside one says nothing of its height."""
        return any(count.sharp_ripple for count in self._well_posed_counts)

    @property
    def _outside_parts(self) -> list[Part]:
        """The parts that are in no loop, such as weights."""
        return [part for stage in self._stages if stage.loop is None for part in stage.parts]

    @cached_property
    def _period(self) -> float:
        return max((getattr(part, "_period", 0.0) for part in self._parts), default=0.0)

    @cached_property
    def _evaluated(self) -> tuple[Diagram, list[Stage]]:
        """The diagram from which its values come, and that one's stages."""
        if not self._period:
            return self._diagram, self._stages
        diagram = with_aliases(self._diagram)
        return diagram, stages_of(diagram.parts, diagram.A)

    @cached_property
    def _flow(self) -> SignalFlow:
        return SignalFlow(*self._evaluated)

    def _in_floats(self, s: np.ndarray) -> Enclosure:
        return self._flow(s)

    def _enclose(self, s: np.ndarray, rtol: float = RESPONSE_RTOL) -> Enclosure:
        return super()._enclose(s, max(rtol, DISCRETIZED_RTOL) if self._period else rtol)

    def _series_within(self, omega: float, radius: float, rtol: float) -> Series:
        if self._period:
            with np.errstate(all="ignore"):
                found = self._in_floats(1j * omega + radius * CIRCLE)
            sizes, errors = np.abs(found.value).max(axis=0), found.error.max(axis=0)
            if (errors <= DISCRETIZED_RTOL * np.maximum(sizes, beside(sizes))).all():
                return series(1j * omega, radius, found, errors, rtol)
        return super()._series_within(omega, radius, rtol)

    def _in_balls(self, s: acb) -> acb_mat:
        return flow_in_balls(*self._evaluated, lambda part: part._in_balls(s))

    def _as_given(self, s: acb) -> acb_mat:
        return flow_in_balls(*self._evaluated, lambda part: part._as_given(s))

    def _nudged(self, s: complex) -> np.ndarray:
        """Return the value with the entries of each part changed in their last digits."""

        def value_of(part: Part) -> acb_mat:
            rng = np.random.default_rng([id(other) for other in self._evaluated[0].parts].index(id(part)))
            factors = 1 + NUDGE * rng.uniform(0.5, 1, part.shape) * rng.choice([-1, 1], part.shape)
            pairs = zip(part._in_balls(acb(s)).entries(), factors.ravel().tolist(), strict=True)
            return acb_mat(*part.shape, [entry * factor for entry, factor in pairs])

        value = to_full_accuracy(lambda: flow_in_balls(*self._evaluated, value_of))
        return np.full(self.shape, np.nan) if value is None else value

    def _select(self, rows: list[int], cols: list[int]) -> "Network":
        return Network(self._diagram.selected(rows, cols), self._loops)

    @cached_property
    def realization(self) -> Realization:
        parts, A, B, C, D, _, _ = self._diagram
        return appended([part.realization for part in parts]).wired(A, B, C, D).frozen()

    @cached_property
    def delay(self) -> float:
        return sum(part.delay for part in self._parts)

    @cached_property
    def _delay_samples(self) -> int:
        return sum(part._delay_samples for part in self._parts)

    @cached_property
    def _closed_poles(self) -> np.ndarray:
        """The finite poles of those loops that have an exact polynomial."""
        found = [count.poles for count in self._well_posed_counts if count.poles is not None]
        poles = np.concatenate([np.zeros(0, complex), *found])
        return poles[np.isfinite(poles)]

    @property
    def _own_poles(self) -> np.ndarray:
        if any(loop.delay or loop.period for loop in self._loops):
            raise RobustError(ENDLESS_ROOTS.format("poles"))
        closed = [count_of(loop).poles for loop in self._loops]
        if any(poles is None for poles in closed):  # a loop that is too large for its exact polynomial
            return np.linalg.eigvals(self.realization.A)
        of_loops = (self._timebase.points_to_user(poles) for poles in closed if poles is not None)
        return np.concatenate([np.zeros(0), *of_loops, *(part._own_poles for part in self._outside_parts)])

    @property
    def _as_meant_at_origin(self) -> "Network":
        parts = tuple(part._as_meant_at_origin if part._integrator_error else part for part in self._parts)
        return Network(self._diagram._replace(parts=parts), self._loops)

    @cached_property
    def _entry_poles(self) -> np.ndarray | None:
        """Poles among which those of any one entry are. None if they are infinitely many, or cannot be placed."""
        found = [located_poles(loop) for loop in self._loops]
        if (
            self.delay
            or any(poles is None for poles in found)
            or not all(part._poles_placed for part in self._parts)
        ):
            return None
        outside = [
            np.where(np.abs(p._entry_poles) <= p._integrator_error, 0, p._entry_poles)
            for p in self._outside_parts
        ]
        return np.concatenate([np.zeros(0, complex), *found, *outside])

    @cached_property
    def _roots(self) -> np.ndarray:
        return np.concatenate([self._closed_poles, *(part._roots for part in self._parts)])

    @cached_property
    def _axis_poles(self) -> np.ndarray:
        closed = self._closed_poles.imag[(self._closed_poles.real == 0) & (self._closed_poles.imag > 0)]
        return np.unique(np.concatenate([closed, *(part._axis_poles for part in self._outside_parts)]))

    @cached_property
    def _grid(self) -> np.ndarray:
        resolving_grid = (count.resolving_grid for count in self._well_posed_counts)
        grid = distinct(
            grid_of(self._parts, self._closed_poles, in_no_loop=self._outside_parts), *resolving_grid
        )
        return with_images(grid, self._period) if self._period else grid

    def _distance_to_nearest_root(self, omega: float) -> float:
        """Return the distance from jω to the nearest other pole or zero.

        A part's root within rounding of jω counts as lying on it, and is skipped. A damped closed-loop pole always
        counts, however close it is.
        """
        damped = self._closed_poles[self._closed_poles.real != 0] if omega else np.zeros(0)
        return float(np.abs(damped - 1j * omega).min(initial=super()._distance_to_nearest_root(omega)))

    @cached_property
    def _origin_series(self) -> Series | None:
        """The response near s = 0, if an integrator or a digital controller makes it a limit there.

        A weight's integrator counts as cancelled if rounding explains what is left of it.
        """
        if not (self._period or (self._roots == 0).any()) or not all(
            part._poles_placed for part in self._parts
        ):
            return None
        if self._period:
            return self._series_about(0.0, DISCRETIZED_RTOL)
        displacement = 0.0
        if any(part._integrators for part in self._outside_parts):
            radius = REACH * self._distance_to_nearest_root(0.0)
            clusters = [cluster for part in self._parts for cluster in part._integrators]
            displacement = max(np.abs(np.poly(cluster / radius)[1:]).max() for cluster in clusters)
        found = self._series_about(0.0, min(INTEGRATOR_MARGIN * displacement, LARGEST_INTEGRATOR_ERROR))
        return None if self._misses_pole(found) else found

    def _misses_pole(self, series: Series) -> bool:
        """Return whether an entry that the series calls finite grows without any cancellation, as 1e-20/s + 1 does."""
        if any(part._integrator_error for part in self._parts):
            return False
        with np.errstate(all="ignore"):
            value, error = self._in_floats(series.radius * np.append(1.0, POLE_PROBES) + 0j)
            size = np.abs(value)
            trusted = np.isfinite(size) & (error <= RESPONSE_RTOL * size)
            on_circle = np.abs(series.coefficients).sum(axis=0) + size[0]
            grown = size > POLE_GROWTH * on_circle
        called_finite = series.orders >= 0
        return bool((trusted & grown & called_finite).any())

    @cached_property
    def _at_origin(self) -> Asymptote:
        return super()._at_origin if self._origin_series is None else self._origin_series.asymptote

    def _limits(self, omega: np.ndarray) -> list[tuple[np.ndarray, Enclosure]]:
        limits, series = super()._limits(omega), self._origin_series
        if series is not None and np.count_nonzero(near := omega <= series.radius / 2):
            found = series.enclose(1j * omega[near])
            found.value.imag[omega[near] == 0] = 0
            limits.append((near, found))
        return limits

    def _on_axis(self, omega: np.ndarray) -> Enclosure:
        found, series = super()._on_axis(omega), self._origin_series
        if series is not None:  # what it has left out fades with the distance
            fading = 2 * series.radius / np.where(omega > series.radius / 2, omega, np.inf)
            found.error[:] += series.ignored * fading[:, None, None]
        return found

    @cached_property
    def _axis_limits(self) -> dict[float, np.ndarray]:
        """The response at each pole on the axis. Rounding excuses a residue only if two parts have a root there."""
        limits = dict(super()._axis_limits)
        for omega, limit in limits.items():
            holders = [(np.abs(part._roots - 1j * omega) <= SAME_POLE * omega).any() for part in self._parts]
            if sum(holders) < 2:
                with np.errstate(invalid="ignore"):
                    left = np.abs(self._precisely(1j * omega) - limit)
                limits[omega] = np.where(
                    left <= SERIES_RTOL * np.maximum(np.abs(limit), self._typical_sizes), limit, np.inf
                )
        return limits

    @cached_property
    def proper(self) -> bool:
        """Whether the response stays bounded as s, or z, grows. Some parts may make up for the zeros of others."""
        if all(part.proper for part in self._parts):
            return True
        if self.dt is None:
            return bool(np.isfinite(self._at_infinity.limit).all())
        in_z = asymptote(lambda z: self._in_balls((z - 1) / (z + 1)), 1.0, at_infinity=True)
        return bool((in_z.orders >= 0).all())

    @property
    def _unstable_count(self) -> int:
        counts = [count_of(loop) for loop in self._loops]
        for count in counts:
            if not (count.stability or count.unstable_count or count.poles is not None):
                raise RobustError(
                    f"A model's unstable poles could not be counted: it {count.stability.reason}."
                )
        return sum(count.unstable_count for count in counts) + sum(
            part._unstable_count for part in self._outside_parts
        )

    def _verdict(self, excuse_weights: bool) -> Stability:
        """Return the verdict on its loops, on the parts outside them, and on the response as a whole.

        A part outside the loops may be a weight. Its poles on the boundary count only if they show in the response,
        and with `excuse_weights` not even then.
        """
        verdict = worst_of(count_of(loop).stability for loop in self._loops)
        outside = worst_of(part._verdict_as_weight() for part in self._outside_parts)
        # A sampled system that answers before its input has a pole at z = ∞, which no frequency shows.
        if verdict and outside and (self.dt or not excuse_weights) and not self.proper:
            outside = IMPROPER
        if not outside:
            return worst_of([verdict, replace(outside, outside_loops=not verdict.failed)])
        if (
            excuse_weights
            or not verdict
            or not any(len(part._nondecaying_poles) for part in self._outside_parts)
        ):
            return verdict
        if np.isfinite(self._response(self._boundary_points)).all():
            return replace(
                verdict, reason="has poles on the stability boundary that cancel outside its loops"
            )
        return self._boundary_pole_verdict


def _with_sample_time(part: Part, dt: float) -> Part:
    """Return frequency data at this sample time if it had none. Other parts are the same in z at any."""
    if isinstance(part, FrequencyData) and part.dt is True:
        return FrequencyData(part.omega, part.values, part.inputs, part.outputs, dt)
    return part


def joint_timebase(parts: Sequence[Any]) -> Timebase:
    """Return the time base of a diagram's parts, or raise if they have none. Static gains go with anything."""
    timebase = Timebase.common(part.dt for part in parts)
    continuous = (part for part in parts if isinstance(part, Part) and part.dt is None)
    if timebase.dt and any(part._has_data or part.delay or len(part._roots) for part in continuous):
        raise RobustError("The models mix continuous and discrete time. Convert them to one.")
    return timebase
