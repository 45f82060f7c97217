"""`simulate`: a candidate's loop in time."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from robust._support.errors import RobustError, check_choice, check_count, check_kind
from robust.controllers.sampling import Sampling
from robust.models.operands import SystemLike
from robust.models.parts.transfer_matrix import is_control
from robust.models.response.stepper import Stepper
from robust.models.system import System
from robust.simulation import engine
from robust.simulation.controller import SteppedController
from robust.simulation.endings import endings
from robust.simulation.nonlinear import NonlinearPlant, is_nonlinear
from robust.simulation.plants import KINDS, Plant, SteppedPlant, linear_plant, own_system
from robust.simulation.result import Simulation
from robust.simulation.signals import lines_of, values_of
from robust.study.candidate import Candidate
from robust.study.feedforward import Sensors
from robust.study.sampled import ADVICE
from robust.study.scenario import Scenario
from robust.study.structures import pids_in

MAX_STEPS = 2_000_000
RUNAWAY = 1e6  # times the largest response that the scenario could cause with the loops open
RUNAWAY_FLOOR = 1e-6  # for a scenario that moves nothing
PROBE = 1 + 0.7j  # over the duration: where the plant's gain is read, clear of poles on either axis
FEWEST_STEPS, MOST_STEPS = 1000, 200_000  # unless the scenario gives a step
STEPS_PER_TIME = 10  # in the loop's shortest time, by default
COARSE_STEPS = 3  # with fewer, a run gets a note
TRANSFER_FUNCTION = re.compile(r"[/(]|^[-+\d. ]+$")  # text that is meant as one, and not as a name
WHOLE = 1e-9  # by which a count of steps may pass a whole number


class _Grid(NamedTuple):
    step: float
    steps: int
    every: int  # steps in the shortest sample


class _Record(NamedTuple):
    """Up to the step at which the run ended."""

    inputs: np.ndarray  # lines
    outputs: np.ndarray  # lines
    ends: np.ndarray  # the outputs' values
    last: int
    diverged: bool


def _shortest_time(candidate: Candidate) -> float:
    return float(min([candidate.family.sensors.scales.shortest, *candidate.values.get("eps", [])]))


def _shortest_kick(candidate: Candidate, sampling: Sampling) -> float:
    """Return how long a derivative's answer to a step lasts. A sampled controller spreads it over the sample."""
    if not (pids := pids_in(candidate.family.feedback)):
        return np.inf
    pid = pids[0]
    times = (pid.series or candidate.values).get("td", 0.0) * (sampling.of(candidate.study.outputs) == 0)
    return pid.derivative_filter * float(times[times > 0].min(initial=np.inf))


def _cautions(
    candidate: Candidate, scenario: Scenario, sampling: Sampling, grid: _Grid, record: _Record
) -> list[str]:
    """Return notes on how the run ended, and what it may have missed."""
    notes, shortest = [], _shortest_time(candidate)
    if record.diverged:
        stopped = f"{record.last * grid.step:.5g} {candidate.study.time_unit}"
        notes.append(f"The simulation diverged, and was stopped at {stopped}.")
    if candidate.status == "unstable" and not record.diverged:
        notes.append(f"{candidate.reason} The run ended before it diverged.")
    if record.diverged and candidate.status == "ok" and sampling.times != candidate.family.sampling.times:
        notes.append(f"The tuning did not allow for this scenario's sampling. {ADVICE}")
    if grid.step > shortest / COARSE_STEPS:
        notes.append(
            f"The step, {grid.step:.4g}, is long beside the loop's shortest time constant or delay, {shortest:.4g}. "
            "The response may be too smooth, and may hide an instability."
        )
    elif grid.step > _shortest_kick(candidate, sampling) / COARSE_STEPS:
        notes.append(
            "The step is long beside the derivative's filter, so the inputs' kicks and travel are understated."
        )
    for name, signal in {**scenario.disturbances, **scenario.setpoints}.items():
        if not callable(signal) and any(time >= scenario.duration for time, _ in signal):
            notes.append(f"A step in {name} comes too late for the run, which ends at {scenario.duration:g}.")
    if scenario.limits and not candidate.family.feedback.unwinds:
        notes.append("A controller of your own has no anti-windup.")
    return notes


def _common_divisor(times: Collection[float]) -> float:
    """Return the longest time of which these are all whole multiples."""
    shortest = min(times)
    ratios = [Fraction(time / shortest).limit_denominator(MOST_STEPS) for time in times]
    return shortest / math.lcm(*(ratio.denominator for ratio in ratios))


def _grid(candidate: Candidate, scenario: Scenario, sampling: Sampling) -> _Grid:
    wanted = min(_shortest_time(candidate), _shortest_kick(candidate, sampling)) / STEPS_PER_TIME
    step = scenario.step or min(scenario.duration / FEWEST_STEPS, max(wanted, scenario.duration / MOST_STEPS))
    times = [*filter(None, sampling.times.values())] or [scenario.duration]
    period = _common_divisor(times)
    step = period / math.ceil(period / step - WHOLE)
    steps = math.ceil(scenario.duration / step - WHOLE)
    if steps > MAX_STEPS:
        raise RobustError(
            f"The scenario takes {steps:,} steps, over the limit of {MAX_STEPS:,}. Shorten it, or lengthen the step."
        )
    return _Grid(step, steps, round(min(times) / step))


def _scenario(candidate: Candidate, scenario: Scenario | str | None) -> Scenario:
    study = candidate.study
    if not isinstance(scenario, Scenario):
        named = {given.name: given for given in study.scenarios}
        if not named:
            raise RobustError("The study has no scenario. Add a [[scenarios]] table, or pass a Scenario.")
        check_kind("scenario", scenario, str | None, "a Scenario or its name")
        check_choice("scenario", scenario := scenario or next(iter(named)), named)
        scenario = named[scenario]
    study.check_scenario(scenario)
    return scenario


def _plant(candidate: Candidate, given: Any, scenario: Scenario, seed: int) -> System | Plant:
    study, kinds = candidate.study, (*KINDS, *candidate.study.point_names)
    if isinstance(given, str) and (given in kinds or not TRANSFER_FUNCTION.search(given)):
        check_choice("plant", given, kinds)
        return linear_plant(candidate, given, check_count("seed", seed, low=0))
    if isinstance(given, tuple | list) and len(given) == 2 and is_control(given[0], "NonlinearIOSystem"):
        return NonlinearPlant(given[0], given[1], study)
    if is_nonlinear(given):
        raise RobustError("plant: a nonlinear model needs its operating point. Give plant=(system, point).")
    return (
        given
        if isinstance(given, Plant)
        else own_system(given, candidate.family.sensors, scenario.disturbances)
    )


def _noise(scenario: Scenario, sensors: Sensors, grid: _Grid) -> np.ndarray:
    """Return the noise for each step and sensor.

    Each sensor has its own stream, so that candidates are compared under the same noise.
    """
    count = math.ceil(grid.steps / grid.every)
    noise = np.zeros((count, sensors.plant.shape[0]))
    for k, name in enumerate(sensors.plant.outputs):
        stream = np.random.default_rng([scenario.seed, sensors.study.model.outputs.index(name)])
        noise[:, k] = scenario.noise.get(name, 0.0) * stream.normal(size=count)
    return noise.repeat(min(grid.every, grid.steps), axis=0)[: grid.steps]


def _runaway_size(sensors: Sensors, scenario: Scenario, d: np.ndarray, r: np.ndarray) -> float:
    gains = np.abs(sensors.study.model[sensors.plant.outputs, :](PROBE / scenario.duration))
    cause = max(np.abs(d).max(initial=0) * gains.max(), np.abs(r).max(), *scenario.noise.values())
    weakest_output = max(gains[: len(sensors.study.outputs)].max(axis=1).min(), np.finfo(float).tiny)
    return RUNAWAY * cause * max(1.0, float(gains.max()) / float(weakest_output)) + RUNAWAY_FLOOR


def _record_run(
    run: Iterator[Sequence[np.ndarray]], shape: tuple[int, ...], steps: int, runaway: float
) -> _Record:
    rows, inputs = shape
    u, y, ends = np.zeros((steps + 1, inputs, 2)), np.zeros((steps, rows, 2)), np.zeros((steps + 1, rows))
    count = 0
    for count, (applied, lines, values) in enumerate(run, 1):
        u[count].flat, y[count - 1].flat, ends[count] = applied, lines, values
        if not np.abs(values).max() <= runaway:
            return _Record(u, y, ends, count, diverged=True)
    return _Record(u, y, ends, count, diverged=False)


def _integrated_errors(lines: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the ISE and IAE of signals that are a straight line in each step."""
    mean, rise = np.moveaxis(lines, 2, 0)
    crossing = np.abs(rise) > np.abs(mean)
    in_two_triangles = (mean**2 + rise**2) / (2 * np.where(crossing, np.abs(rise), 1))
    absolute = np.where(crossing, in_two_triangles, np.abs(mean))
    return step * (mean**2 + rise**2 / 3).sum(axis=0), step * absolute.sum(axis=0)


def simulate(
    candidate: Candidate,
    scenario: Scenario | str | None = None,
    *,
    plant: SystemLike | Plant | tuple[Any, Any] = "nominal",
    seed: int = 0,
    feedback: bool = True,
) -> Simulation:
    """Return the time response of a candidate's closed loop, with exact dead times.

    Parameters
    ----------
    candidate : Candidate
        From `analyze`, `tune` or `screen`.
    scenario : Scenario or str, optional
        What happens; or the name of one of the study's scenarios. By default its first.
    plant : str, system, tuple or Plant
        "nominal"; "worst", with the parameters and the Δ of the worst-case gain; "sampled", with parameters from
        their ranges and a Δ of size 1; or an operating point's name. Or your own, with the study's signal names, or
        in their order if it has none: any system or its text; a python-control ``nlsys`` with its ``OperatingPoint``,
        as a pair, whose further inputs stay at rest; or any `Plant`, such as a nonlinear column.
    seed : int
        Picks the "sampled" plant, and its operating point. The noise has the scenario's own seed.
    feedback : bool
        False leaves the feed-forward to act alone.

    Returns
    -------
    Simulation
        With the signals by name, their `iae` and `ise`, and a `plot`.

    Raises
    ------
    RobustError
        If the candidate has no controller, or the scenario names a signal that the study lacks.

    Examples
    --------
    >>> import robust
    >>> loop = robust.analyze(robust.load_study("examples/wood_berry.toml"), kc=[0.375, -0.075], ti=[8.29, 23.6])
    >>> run = robust.simulate(loop, robust.Scenario(400, setpoints={"xD": [(10, 1.0)]}))
    >>> round(float(run.outputs["xD"][-1]), 2), run.diverged
    (1.0, False)
    """
    if not isinstance(candidate, Candidate):
        raise RobustError("simulate takes a candidate, as analyze, tune and screen return.")
    scenario, study = _scenario(candidate, scenario), candidate.study
    family = candidate.family.in_study(study.sampled_every(scenario.sample_time))
    sampling = replace(family.sampling, each_exactly=True)
    grid, model = _grid(candidate, scenario, sampling), _plant(candidate, plant, scenario, seed)
    sensors, (step, steps, _) = candidate.family.sensors, grid
    rows, ny = sensors.plant.outputs, len(study.outputs)
    d = lines_of(scenario.disturbances, study.disturbances, step, steps).reshape(steps, -1)
    r = lines_of(scenario.setpoints, rows, step, steps)
    limits = np.array([scenario.limits.get(name, (-np.inf, np.inf)) for name in study.inputs], float)

    stepped = (
        Stepper(model.realization, step, steps)
        if isinstance(model, System)
        else SteppedPlant(model, sensors, step)
    )
    controller = SteppedController(
        family.by_excess(candidate.values, sampling, bool(feedback))._diagram, step, steps
    )
    first_setpoints = values_of(scenario.setpoints, rows, step * np.arange(steps))
    causes = engine.Causes(d, r.reshape(steps, -1), first_setpoints, _noise(scenario, sensors, grid))
    run = engine.closed_loop(stepped, controller, causes, limits)
    record = _record_run(run, sensors.plant.shape, steps, _runaway_size(sensors, scenario, d, r))
    time = step * np.arange(record.last + 1, dtype=float)
    ise, iae = _integrated_errors((record.outputs - r)[:, :ny], step)

    def errors(values: np.ndarray) -> dict[str, float]:
        return dict(zip(study.outputs, np.where(record.diverged, np.inf, values).tolist(), strict=True))

    def named(names: Sequence[str], columns: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(names, columns[: len(time)].T, strict=True))

    outputs = named(study.outputs, record.ends[:, :ny])
    inputs = named(study.inputs, np.clip(record.inputs.sum(axis=2), *limits.T))
    targets = named(study.outputs, values_of(scenario.setpoints, study.outputs, time))
    notes = _cautions(candidate, scenario, sampling, grid, record)
    if isinstance(model, NonlinearPlant) and sensors.plant.delay:
        notes.append("The study's model has dead times, but an nlsys has none. This run is without them.")
    swings_up = False
    if feedback and not record.diverged:
        ending = endings(scenario, time, {name: outputs[name] - targets[name] for name in outputs}, inputs)
        notes, swings_up = notes + ending.notes, ending.swings_up
    return Simulation(
        candidate=candidate,
        scenario=scenario,
        time=time,
        outputs=outputs,
        measurements=named(rows[ny:], record.ends[:, ny:]),
        inputs=inputs,
        setpoints=targets,
        ise=errors(ise),
        iae=errors(iae),
        diverged=record.diverged,
        notes=notes,
        swings_up=swings_up,
        plant=plant if isinstance(plant, str) and plant in (*KINDS, *study.point_names) else "own",
    )
