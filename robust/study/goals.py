"""What a study asks of a tuning, as the one list of goals that the tuner meets and `passes` checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robust._support.kept import kept
from robust.analysis.interconnection import Interconnection, Performance, Site, open_loop
from robust.models.diagram import Feed
from robust.models.operands import Operand, wired
from robust.models.parts.transfer_matrix import TransferMatrix, diagonal_of
from robust.models.sampled.digital import Baseband, Hold, Sampler
from robust.study.feedforward import FEEDFORWARD, Sensors, scalar_filter
from robust.study.interconnection import diagonal, disturbed_plant, on_outputs, sites_of, study_loop
from robust.study.settings import OBJECTIVES, STEP_OBJECTIVES, Names, with_aliases
from robust.tuning.problem import WiredGoal, has_uncertainty

INNER_MS = 2.0  # for a cascade's inner loops without `constraints.ms`: a gain margin of 2 and 29° of phase
IN_MANUAL = "With the outer loop in manual, the inner loop"
# μ RS neglects the aliasing of a range. This limit keeps the exact loop clear of instability throughout.
WORST_SAMPLED_MS = 100.0
CLEARLY_OVER = 1.1  # times a limit: what a sampling that the figures leave out may not cause
WORST_INNER_MS = 5.0  # for the worst plant: it keeps an inner loop clear of instability


def at_instants(sensors: Sensors, loops: Sequence[str], weight: Operand) -> Operand:
    """Return the weight, with each row read at the sample instants if its loop has the longest sample time."""
    period = sensors.sampling.period
    if not (period and (read := sensors.sampling.of(loops) == period).any()):
        return weight
    picked = np.eye(len(loops))[read]
    parts: dict[str, tuple[Operand, Feed]] = {
        "W": (weight, {"y": 1.0}),
        "read": (Baseband(len(picked), period) * Sampler(len(picked), period), {"W": picked}),
    }
    return wired(
        parts, {"y": weight.inputs}, [(weight.outputs, {"W": np.diag(1.0 - read), "read": picked.T})]
    )


def _stepped(sensors: Sensors, sizes: np.ndarray, kind: str = "loads") -> Operand:
    """Return these gains on the steps, which come at a sample instant."""
    gains, period = TransferMatrix(sizes), sensors.sampling.period
    return gains * Hold(gains.shape[1], period, kind) if period else gains


def _at_held(sensors: Sensors, which: slice, size: float = 1.0) -> Performance:
    """Return the channels from a disturbance on each of these held signals to itself, in the outputs' scales."""
    study, rows = sensors.study, sensors.plant.outputs
    scales = with_aliases(dict(zip(study.outputs, study.scales_of_outputs, strict=True)), study.outputs)
    sizes = np.array([scales.get(name, 1.0) for name in sensors.held])
    from_held = np.linalg.pinv(sensors.to_held) if sensors.inner.are_estimates else sensors.to_held.T
    read, spread = sensors.to_held / sizes[:, None], from_held * sizes
    names = sensors.held[which]
    return Performance(
        at_instants(sensors, names, TransferMatrix(size * read[which])),
        TransferMatrix(spread[:, which], names, rows),
    )


def unread_sensitivity(sensors: Sensors) -> Performance:
    """Return the channels from a disturbance on each output to that output, both in the study's `output_scales`."""
    scales = sensors.study.scales_of_outputs
    return Performance(
        TransferMatrix(np.diag(1 / scales)),
        on_outputs(sensors, sensors.study.outputs),
        TransferMatrix(np.diag(scales)),
    )


def _in_scales(sensors: Sensors) -> Performance:
    """Return the channels of `unread_sensitivity` at the sample instants."""
    unread = unread_sensitivity(sensors)
    assert unread.weight is not None
    return unread._replace(weight=at_instants(sensors, sensors.study.outputs, unread.weight))


def sensitivity_loop(sensors: Sensors, measured: np.ndarray, with_inner: bool = False) -> Interconnection:
    """Return the open loop for S at the outputs, and then, if asked for, at what a cascade's inner loops hold."""
    performance = _at_held(sensors, slice(None)) if with_inner and sensors.inner else _in_scales(sensors)
    return open_loop(sensors.plant, [], performance, measured)


def worst_sensitivity_loop(sensors: Sensors, measured: np.ndarray) -> Interconnection:
    """Return the open loop for S at the outputs, with all the uncertainty that lies inside the loop."""
    study, sites = sensors.study, [site for site in sites_of(sensors) if site.in_loop]
    plant = study.within_ranges(sensors.plant.outputs, study.inputs) if study.parameters else sensors.plant
    return open_loop(plant, sites, _in_scales(sensors), measured)


def complementary_loop(sensors: Sensors, measured: np.ndarray) -> Interconnection:
    """Return the open loop for −T, from noise on the outputs' readings to the outputs."""
    weight, added, scales, *_ = _in_scales(sensors)
    assert added is not None
    assert scales is not None
    return open_loop(sensors.plant, [], Performance(weight, noise=added * scales), measured)


def step_loop(sensors: Sensors, measured: np.ndarray, with_moves: bool = False) -> Interconnection:
    """Return the open loop from the study's steps to the scaled errors, and then, if asked for, to the inputs."""
    study, steps = sensors.study, sensors.study.steps
    plant, performance = disturbed_plant(sensors)
    if not steps.disturbances:
        plant = study.within_ranges(sensors.plant.outputs, study.inputs)
        performance = Performance(None, at_inputs=bool(steps.inputs))
    if steps.inputs and sensors.sampling.period:
        performance = performance._replace(sizes=_stepped(sensors, np.eye(len(study.inputs))))
    if steps.disturbances:
        performance = performance._replace(sizes=_stepped(sensors, np.diag([*steps.disturbances.values()])))
    if steps.setpoints:
        sizes = on_outputs(sensors, steps.setpoints)(0).real * [*steps.setpoints.values()]
        performance = performance._replace(setpoints=_stepped(sensors, sizes, "setpoints"))
    moves = TransferMatrix(np.eye(len(study.inputs))) if with_moves else None
    weight = TransferMatrix(np.diag(1 / study.scales_of_outputs))
    return open_loop(plant, [], performance._replace(weight=weight, moves=moves), measured)


def noise_loop(sensors: Sensors, measured: np.ndarray) -> Interconnection:
    """Return the open loop from all the sensors in use to all the inputs."""
    count, sampling = len(sensors.study.inputs), sensors.sampling
    moves: Operand = TransferMatrix(np.eye(count))
    if sampling.period:
        moves = Sampler(count, sampling.period)
        if not sampling.has_faster_loops:  # which pass noise beyond it
            moves = Baseband(count, sampling.period) * moves
    return open_loop(sensors.plant, [], Performance(None, moves=moves), measured)


def load_loop(sensors: Sensors, measured: np.ndarray) -> Interconnection:
    """Return the open loop for S/s.

    If G integrates, that is 0 at s = 0 for every tuning, so the load then acts at the inputs: S G/s.

    An inner loop would take such a load away, so in a cascade the outputs that integrate get a ramp.
    """
    study, performance = sensors.study, _in_scales(sensors)
    assert performance.weight is not None
    integrated: dict[str, tuple[Operand, Feed]] = {
        "W": (performance.weight, {"y": 1.0}),
        "integral": (scalar_filter(len(study.outputs), [1.0], [1.0, 0.0]), {"W": 1.0}),
    }
    weight = wired(integrated, {"y": study.outputs}, [(study.outputs, {"integral": 1.0})])
    performance = performance._replace(weight=weight)
    if study.integrates and sensors.inner:
        settles = np.isfinite(study.steady_gains(study.outputs, study.inputs)).all(axis=1)
        assert performance.sizes is not None
        ramps = diagonal_of(["1" if row else "1/s" for row in settles])
        performance = performance._replace(sizes=ramps * performance.sizes)
    elif study.integrates:
        performance = Performance(performance.weight, at_inputs=True)
    return open_loop(sensors.plant, [], performance, measured)


def _in_manual(sensors: Sensors, measured: np.ndarray) -> np.ndarray:
    """Return `measured` with the outer feedback switched off."""
    return (np.arange(len(measured)) >= len(sensors.study.outputs))[:, None] * measured


def _without_outputs(sensors: Sensors, uncertain: bool) -> Operand:
    """Return the plant with 0 for its controlled outputs, whose states nothing holds while they are in manual."""
    study, rows = sensors.study, sensors.plant.outputs
    secondary = rows[len(study.outputs) :]
    plant = (
        study.within_ranges(secondary, study.inputs) if uncertain else study.model[secondary, study.inputs]
    )
    placed = np.eye(len(rows))[:, len(study.outputs) :]
    return wired({"G": (plant, {"u": 1.0})}, {"u": study.inputs}, [(rows, {"G": placed})])


def _on_moved_inputs(sensors: Sensors, site: Site) -> Site:
    """Return the site, with a diagonal input error only on the inputs that move.

    A valve that stands still has no error of its own. Its block would change nothing, but make μ slow to find.
    """
    if not (site.place == "input" and site.diagonal and sensors.inner) or sensors.names:
        return site
    study = sensors.study
    weight = diagonal(study.uncertainty["inputs"].weight, sensors.inner.inputs)
    return site._replace(weight=weight, rows=[study.inputs.index(name) for name in sensors.inner.inputs])


def manual_loop(sensors: Sensors, measured: np.ndarray) -> Interconnection:
    """Return what still runs with the outer feedback off, with its uncertainty: inner loops and the feed-forward."""
    sites = [_on_moved_inputs(sensors, site) for site in sites_of(sensors) if site.label in ("inputs", "Gs")]
    if sensors.inner:
        performance = _at_held(sensors, slice(len(sensors.study.outputs), None), 1 / WORST_INNER_MS)
    else:
        performance = Performance(
            TransferMatrix(sensors.pick_measurements), on_outputs(sensors, sensors.names)
        )
    return open_loop(
        _without_outputs(sensors, uncertain=True), sites, performance, _in_manual(sensors, measured)
    )


PEAKS: dict[str, tuple[str, Callable[[Sensors, np.ndarray], Interconnection]]] = {
    "ms": ("Ms", sensitivity_loop),
    "noise_gain": ("the noise gain", noise_loop),
    "worst_ms": ("the worst Ms", worst_sensitivity_loop),
    "mt": ("Mt", complementary_loop),
}


def _limited(goal: WiredGoal, key: str, limit: float) -> WiredGoal:
    return replace(goal, limit=limit, demand=f"constraints.{key} = {limit:.6g}")


def _inner_goals(sensors: Sensors, measured: np.ndarray) -> list[WiredGoal]:
    """Return those of a cascade's inner loops: with the outer ones in manual, unless the plant needs them."""
    study, name = sensors.study, "the inner loop's Ms"
    performance = _at_held(sensors, slice(len(study.outputs), None))
    limit = study.constraints.ms or INNER_MS
    demand = (
        f"constraints.ms = {limit:.6g}"
        if study.constraints.ms
        else f"an inner loop's limit on Ms = {limit:g}"
    )
    if not sensors.inner_loops_stand_alone:
        return [
            WiredGoal(
                name, (open_loop(sensors.plant, [], performance, measured),), "worst_case_gain", limit, demand
            )
        ]
    nominal = open_loop(
        _without_outputs(sensors, uncertain=False), [], performance, _in_manual(sensors, measured)
    )
    goals = [WiredGoal(name, (nominal,), "worst_case_gain", limit, demand)]
    if (sensors.design or sensors).study.parameters or study.uncertainty.keys() & {"inputs", "Gs"}:
        demand = "the inner loop's own limit on μ = 1"
        goals.append(WiredGoal("the inner loop's μ", (manual_loop(sensors, measured),), "mu", 1.0, demand))
    return [replace(goal, loop_name=IN_MANUAL) for goal in goals]


def signal_loop(sensors: Sensors, measured: np.ndarray, signals: Names, loop: str = "") -> Interconnection:
    """Return S at these signals of the plant, which belong to this loop, or else each to its own."""
    added = on_outputs(sensors, signals)
    weight = at_instants(sensors, [loop or name for name in signals], TransferMatrix(added(0).real.T))
    return open_loop(sensors.plant, [], Performance(weight, added), measured)


def _faster_goals(sensors: Sensors, measured: np.ndarray, time: float) -> list[WiredGoal]:
    """Return the goals that hold the loops of a faster sample time to their limits at their own instants.

    Half a sample's delay flatters a loop that is fast beside its own samples, and a tuner would use that.
    """
    exact, design, study = replace(sensors, exact_time=time), sensors.design or sensors, sensors.study
    times, most = exact.sampling.times, study.constraints.ms or study.constraints.worst_ms or WORST_INNER_MS
    loops = {
        name: (signal_loop(exact, measured, (name,)), most) for name in study.outputs if times[name] == time
    }
    for name in design.moved_by_inputs if times.get(FEEDFORWARD) == time else ():
        loops[name] = signal_loop(exact, measured, (name,), FEEDFORWARD), WORST_INNER_MS
    goals = [
        WiredGoal(f"the Ms of {name}", (loop,), "worst_case_gain", x) for name, (loop, x) in loops.items()
    ]
    if time in exact.sampling.of(sensors.inner.holds):
        goals.append(_inner_goals(exact, measured)[0])
    if design.study.parameters:
        goals.append(replace(Figures(exact, measured).peak("worst_ms"), limit=WORST_SAMPLED_MS))
    when = f"sampled every {time:g} {study.time_unit}"
    return [
        replace(
            goal,
            name=f"{goal.name}, {when}",
            limit=(limit := CLEARLY_OVER * (goal.limit or 0)),
            demand=f"a faster loop's limit at its own instants = {limit:.4g}",
            loop_name=f"With the other loops taken as continuous, the one that is {when}",
            sampling=exact.sampling,
        )
        for goal in goals
    ]


@dataclass(frozen=True, eq=False)
class Figures:
    """What can be asked of one wiring, each as a goal without a limit. A result is then found once for each."""

    sensors: Sensors
    measured: np.ndarray

    @cached_property
    def main_loop(self) -> Interconnection:
        return study_loop(self.sensors, self.measured)

    @cached_property
    def step_loop(self) -> Interconnection:
        return self._within_main_loop(step_loop(self.sensors, self.measured))

    def _within_main_loop(self, loop: Interconnection) -> Interconnection:
        """Return it marked as stable wherever the main loop is. μ RS does not show that of a sampled one."""
        is_shown = has_uncertainty(loop) and not self.sensors.sampling.period
        return replace(loop, as_stable_as=self.main_loop) if is_shown else loop

    @cached_property
    def after_steps(self) -> dict[str, WiredGoal]:
        return {name: WiredGoal(OBJECTIVES[name], (self.step_loop,), name) for name in STEP_OBJECTIVES}

    @cached_property
    def deviations(self) -> dict[str, WiredGoal]:
        study = self.sensors.study
        return {
            name: WiredGoal(f"the deviation of {name}", (self.step_loop,), "deviation", shares=tuple(shares))
            for name, shares in zip(study.outputs, np.diag(study.scales_of_outputs).tolist(), strict=True)
        }

    @kept
    def peak(self, key: str) -> WiredGoal:
        """Return the peak gain that this key of [constraints] limits."""
        name, loop_of = PEAKS[key]
        by_search = key == "worst_ms" and bool(self.sensors.sampling.period)
        loop = loop_of(self.sensors, self.measured)
        loop = self._within_main_loop(loop) if key == "worst_ms" else loop
        return WiredGoal(name, (loop,), "worst_case_gain", by_search=by_search)

    @property
    def objective(self) -> WiredGoal:
        sensors, key = self.sensors, self.sensors.study.objective
        if key in STEP_OBJECTIVES:
            return self.after_steps[key]
        if key != "integral_error":
            return WiredGoal(OBJECTIVES[key], (self.main_loop,), key)
        # A sluggish inner loop could cancel the error's integral with a long tail of the other sign.
        measure = "worst_case_gain" if sensors.inner else "steady_gain"
        return WiredGoal(OBJECTIVES[key], (load_loop(sensors, self.measured),), measure)

    def goals(self) -> tuple[WiredGoal, ...]:
        """Return the objective, robust stability, and then the other hard goals."""
        constraints = self.sensors.study.constraints
        demand = f"constraints.mu_rs = {constraints.mu_rs:.6g}" if constraints.mu_rs else ""
        goals = [self.objective, WiredGoal.robust_stability((self.main_loop,), constraints.mu_rs, demand)]
        goals += [
            _limited(self.peak(key), key, most) for key, most in constraints.given.items() if key in PEAKS
        ]
        for name, most in (constraints.deviation or {}).items():
            goals.append(_limited(self.deviations[name], f"deviation.{name}", most))
        design = (self.sensors.design or self.sensors).study
        if self.sensors.sampling.period and design.parameters and not constraints.worst_ms:
            demand = f"a sampled loop's own limit on the worst Ms = {WORST_SAMPLED_MS:g}"
            goals.append(replace(self.peak("worst_ms"), limit=WORST_SAMPLED_MS, demand=demand))
        if self.sensors.inner:
            goals += _inner_goals(self.sensors, self.measured)
        for time in self.sensors.sampling.faster_times:
            goals += _faster_goals(self.sensors, self.measured, time)
        return tuple(goals)


def goals_at(points: Sequence[Figures]) -> tuple[WiredGoal, ...]:
    """Return the goals that each have a loop for every one of these operating points."""
    places = tuple(point.sensors.place for point in points)
    return tuple(
        replace(goals[0], loops=tuple(goal.loops[0] for goal in goals), places=places)
        for goals in zip(*(point.goals() for point in points), strict=True)
    )
