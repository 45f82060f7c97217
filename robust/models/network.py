"""Systems wired together. The parts are kept, so delays stay exact and no cancellation hides a pole."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from flint import acb, acb_mat

from robust._support.errors import RobustError
from robust.models.diagram import Diagram, Feed, drawn
from robust.models.exact.rationals import EPS, to_full_accuracy
from robust.models.parts.part import Part, grid_of
from robust.models.realization import Realization, appended
from robust.models.response.asymptotes import Series, asymptote
from robust.models.response.enclosure import Asymptote, Enclosure
from robust.models.response.grid import distinct
from robust.models.signal_flow import SignalFlow, Stage, flow_in_balls, stages_of
from robust.models.stability.count import confirms_stable, located_poles
from robust.models.stability.loop import Trace
from robust.models.system import REACH, RESPONSE_RTOL, SAME_POLE, SERIES_RTOL, System
from robust.models.verdict import (
    BLUR_MARGIN,
    IMPROPER,
    STABLE_AS_SEEN,
    Stability,
    worst_of,
)

SAME_SAMPLE_TIME = 1e-9  # relative
NUDGE = 16 * EPS
LARGEST_BLUR = 1e-3  # of a response near the origin, that blurred integrators may be held to explain
# Shares of a series' radius at which a pole is looked for: the first for high orders, the last for small residues.
POLE_PROBES = 2.0 ** -np.array([3, 10, 100])
POLE_GROWTH = 1e3  # from the series' circle to a probe, which only a pole explains


@dataclass(frozen=True, eq=False, repr=False)
class Network(System):
    """The parts' inputs are A y + B w and the outputs C y + D w, for part outputs y and outside inputs w."""

    parts: tuple[Part, ...]
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    # Of a network with the same parts and A, whose verdicts carry over.
    known_stages: list[Stage] | None = None

    @classmethod
    def of(cls, diagram: Diagram) -> "Network":
        check_timebase(diagram.parts)
        return cls(*diagram)

    def __repr__(self) -> str:
        return f"<Interconnection from {list(self.inputs)} to {list(self.outputs)}>"

    @cached_property
    def dt(self) -> float | None:  # type: ignore[override]
        return next((part.dt for part in self.parts if part.dt), None)

    @cached_property
    def stages(self) -> list[Stage]:
        return stages_of(self.parts, self.A) if self.known_stages is None else self.known_stages

    @property
    def traces(self) -> list[Trace]:
        return [stage.trace for stage in self.stages if stage.loop]

    @cached_property
    def _well_posed_traces(self) -> list[Trace]:
        """An improper inverse has a response, and so needs a grid, although its loop cannot be judged."""
        traces = []
        for stage in self.stages:
            if stage.loop:
                with suppress(RobustError):
                    traces.append(stage.trace)
        return traces

    @property
    def sharp_ripple(self) -> bool:
        """Whether delays make peaks so narrow that a sample beside one says nothing of its height."""
        return any(trace.sharp_ripple for trace in self._well_posed_traces)

    @property
    def outside_parts(self) -> list[Part]:
        """Those in no loop, such as weights."""
        return [part for stage in self.stages if stage.loop is None for part in stage.parts]

    @cached_property
    def _flow(self) -> SignalFlow:
        return SignalFlow(diagram_of(self), self.stages)

    def in_floats(self, s: np.ndarray) -> Enclosure:
        return self._flow(s)

    def in_balls(self, s: acb) -> acb_mat:
        return flow_in_balls(diagram_of(self), self.stages, lambda part: part.in_balls(s))

    def as_given(self, s: acb) -> acb_mat:
        return flow_in_balls(diagram_of(self), self.stages, lambda part: part.as_given(s))

    def nudged(self, s: complex) -> np.ndarray:
        """With the entries of each part changed in their last digits."""

        def value_of(part: Part) -> acb_mat:
            rng = np.random.default_rng([id(other) for other in self.parts].index(id(part)))
            factors = 1 + NUDGE * rng.uniform(0.5, 1, part.shape) * rng.choice([-1, 1], part.shape)
            pairs = zip(part.in_balls(acb(s)).entries(), factors.ravel().tolist(), strict=True)
            return acb_mat(*part.shape, [entry * factor for entry, factor in pairs])

        value = to_full_accuracy(lambda: flow_in_balls(diagram_of(self), self.stages, value_of))
        return np.full(self.shape, np.nan) if value is None else value

    def _select(self, rows: list[int], cols: list[int]) -> "Network":
        return Network(*diagram_of(self).selected(rows, cols), self.stages)

    @cached_property
    def realization(self) -> Realization:
        return appended([part.realization for part in self.parts]).wired(self.A, self.B, self.C, self.D)

    @cached_property
    def delay(self) -> float:
        return sum(part.delay for part in self.parts)

    @cached_property
    def samples(self) -> int:
        return sum(part.samples for part in self.parts)

    @cached_property
    def _closed_poles(self) -> np.ndarray:
        """Of the loops that have a polynomial."""
        found = [trace.poles for trace in self._well_posed_traces if trace.poles is not None]
        poles = np.concatenate([np.zeros(0, complex), *found])
        return poles[np.isfinite(poles)]

    @cached_property
    def entry_poles(self) -> np.ndarray | None:
        """Enough poles for any one entry. None if there are infinitely many, or they cannot be placed."""
        found = [located_poles(stage.loop, stage.trace) for stage in self.stages if stage.loop]
        if (
            self.delay
            or any(poles is None for poles in found)
            or not all(part.settled for part in self.parts)
        ):
            return None
        outside = [np.where(np.abs(p.entry_poles) <= p.blur, 0, p.entry_poles) for p in self.outside_parts]
        return np.concatenate([np.zeros(0, complex), *found, *outside])

    @cached_property
    def roots(self) -> np.ndarray:
        return np.concatenate([self._closed_poles, *(part.roots for part in self.parts)])

    @cached_property
    def axis_poles(self) -> np.ndarray:
        closed = self._closed_poles.imag[(self._closed_poles.real == 0) & (self._closed_poles.imag > 0)]
        return np.unique(np.concatenate([closed, *(part.axis_poles for part in self.outside_parts)]))

    @cached_property
    def grid(self) -> np.ndarray:
        landmarks = (trace.landmarks for trace in self._well_posed_traces)
        return distinct(grid_of(self.parts, self._closed_poles), *landmarks)

    def room_around(self, omega: float) -> float:
        """A part's root may be the same but for rounding. A loop's damped pole is another, however near."""
        damped = self._closed_poles[self._closed_poles.real != 0] if omega else np.zeros(0)
        return float(np.abs(damped - 1j * omega).min(initial=super().room_around(omega)))

    @cached_property
    def origin_series(self) -> Series | None:
        """The response near s = 0, if an integrator makes it a limit there.

        A weight's integrator counts as cancelled if rounding explains what is left of it.
        """
        if not (self.roots == 0).any() or not all(part.settled for part in self.parts):
            return None
        displacement = 0.0
        if any(part.integrators for part in self.outside_parts):
            radius = REACH * self.room_around(0.0)
            clusters = [cluster for part in self.parts for cluster in part.integrators]
            displacement = max(np.abs(np.poly(cluster / radius)[1:]).max() for cluster in clusters)
        series = self.series_about(0.0, min(BLUR_MARGIN * displacement, LARGEST_BLUR))
        return None if self._misses_pole(series) else series

    def _misses_pole(self, series: Series) -> bool:
        """Whether an entry that the series calls finite grows without any cancellation, as 1e-20/s + 1 does."""
        if any(part.blur for part in self.parts):
            return False
        with np.errstate(all="ignore"):
            value, error = self.in_floats(series.radius * np.append(1.0, POLE_PROBES) + 0j)
            size = np.abs(value)
            trusted = np.isfinite(size) & (error <= RESPONSE_RTOL * size)
            on_circle = np.abs(series.coefficients).sum(axis=0) + size[0]
            grown = size > POLE_GROWTH * on_circle
        called_finite = series.orders >= 0
        return bool((trusted & grown & called_finite).any())

    @cached_property
    def at_origin(self) -> Asymptote:
        return super().at_origin if self.origin_series is None else self.origin_series.asymptote

    def on_axis(self, omega: np.ndarray) -> Enclosure:
        series = self.origin_series
        if series is None:
            return super().on_axis(omega)
        value, error = np.zeros((len(omega), *self.shape), complex), np.zeros((len(omega), *self.shape))
        near = omega <= series.radius / 2
        if near.any():
            value[near], error[near] = series.enclose(1j * omega[near])
            value.imag[omega == 0] = 0
        if not near.all():
            value[~near], error[~near] = super().on_axis(omega[~near])
            error[~near] += series.ignored * (2 * series.radius / omega[~near, None, None])
        return Enclosure(value, error)

    @cached_property
    def _axis_limits(self) -> dict[float, np.ndarray]:
        """Rounding can excuse what is left of a pole only if another part has a root there to cancel it."""
        limits = dict(super()._axis_limits)
        for omega, limit in limits.items():
            holders = [(np.abs(part.roots - 1j * omega) <= SAME_POLE * omega).any() for part in self.parts]
            if sum(holders) < 2:
                with np.errstate(invalid="ignore"):
                    left = np.abs(self.precisely(1j * omega) - limit)
                limits[omega] = np.where(
                    left <= SERIES_RTOL * np.maximum(np.abs(limit), self._typical_sizes), limit, np.inf
                )
        return limits

    @cached_property
    def proper(self) -> bool:
        """Whether the response stays bounded as s, or z, grows. Some parts may make up for the zeros of others."""
        if all(part.proper for part in self.parts):
            return True
        if self.dt is None:
            return bool(np.isfinite(self.at_infinity.limit).all())
        in_z = asymptote(lambda z: self.in_balls((z - 1) / (z + 1)), 1.0, at_infinity=True)
        return bool((in_z.orders >= 0).all())

    def internal_stability(self) -> Stability:
        """Every loop must be stable. A part outside them may have poles on the axis, as weights do."""
        verdicts = [trace.stability for trace in self.traces]
        verdicts += [part.stability_beyond_boundary() for part in self.outside_parts]
        verdict = worst_of(verdicts)
        # A sampled system that answers before its input has a pole at z = ∞, which no frequency shows.
        return IMPROPER if verdict and self.dt and not self.proper else verdict

    def stability(self) -> Stability:
        """As `internal_stability`, and the response must be proper, with no pole on the axis showing in it."""
        if not (internal := self.internal_stability()):
            return internal
        if not self.proper:
            return IMPROPER
        if not any(len(part.lasting_poles) for part in self.outside_parts):
            return internal
        finite = np.isfinite(self.response(self.boundary_points)).all()
        return STABLE_AS_SEEN if finite else self.with_boundary_pole

    def confirms_stable(self) -> bool:
        """Whether a second route finds every loop stable."""
        return all(confirms_stable(stage.loop, stage.trace) for stage in self.stages if stage.loop)


def check_timebase(systems: Sequence[System]) -> None:
    """Static gains go with anything."""
    times = [system.dt for system in systems if system.dt]
    if not times:
        return
    if max(times) > min(times) * (1 + SAME_SAMPLE_TIME):
        raise RobustError(
            f"The models mix sample times, {min(times):g} and {max(times):g}. Convert them to one."
        )
    if any(system.dt is None and (system.delay or len(system.roots)) for system in systems):
        raise RobustError("The models mix continuous and discrete time. Convert them to one.")


def parts_of(system: System) -> tuple[Part, ...]:
    return system.parts if isinstance(system, Network) else (cast(Part, system),)


def diagram_of(system: System) -> Diagram:
    if isinstance(system, Network):
        return Diagram(system.parts, system.A, system.B, system.C, system.D, system.inputs, system.outputs)
    if not isinstance(system, Part):
        raise RobustError(
            "An LFT with an uncertain delay is a frequency response, which cannot be wired further."
        )
    return Diagram.of_part(system, system.inputs, system.outputs)


def connect(
    parts: Mapping[str, tuple[System, Feed]],
    inputs: Mapping[str, Sequence[str]],
    outputs: Sequence[tuple[Sequence[str], Feed]],
) -> Network:
    """Wire systems together. A part's name also names its output; `inputs` names groups of outside inputs."""
    diagrams = {name: (diagram_of(system), feed) for name, (system, feed) in parts.items()}
    return Network.of(drawn(diagrams, inputs, outputs))
