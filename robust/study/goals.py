"""What a study asks of a tuning, as further loops whose gains are the figures."""

import numpy as np

from robust.analysis.interconnection import Interconnection, Performance, open_loop
from robust.models.parts.transfer_matrix import TransferMatrix, diagonal_of
from robust.study.feedforward import Sensors, scalar_filter
from robust.study.interconnection import on_outputs, sites_of
from robust.tuning.problem import Goals, Limit

INNER_MS = 2.0  # for a cascade's inner loops without `constraints.ms`: a gain margin of 2 and 29° of phase
WORST_INNER_MS = 5.0  # for the worst plant: it keeps an inner loop clear of instability


def _in_scales(sensors: Sensors, with_inner: bool = False) -> Performance:
    """From a disturbance on each output to that output, both in the study's `output_scales`."""
    study = sensors.study
    names = study.fed_back if with_inner else study.outputs
    scales = np.ones(len(names))
    scales[: len(study.outputs)] = study.output_scales or 1.0
    return Performance(
        TransferMatrix(np.diag(1 / scales)), on_outputs(sensors, names), TransferMatrix(np.diag(scales))
    )


def sensitivity_loop(sensors: Sensors, measured: np.ndarray, with_inner: bool = False) -> Interconnection:
    """S at the outputs, and then, if asked for, at a cascade's inner sensors."""
    return open_loop(sensors.plant, [], _in_scales(sensors, with_inner), measured)


def noise_loop(sensors: Sensors, measured: np.ndarray) -> Interconnection:
    """From all the sensors in use to all the inputs."""
    moves = TransferMatrix(np.eye(len(sensors.study.inputs)))
    return open_loop(sensors.plant, [], Performance(None, moves=moves), measured)


def load_loop(sensors: Sensors, measured: np.ndarray) -> Interconnection:
    """S/s. If G integrates, that is 0 at s = 0 for every tuning, so the load then acts at the inputs: S G/s.

    An inner loop would take such a load away, so in a cascade the outputs that integrate get a ramp.
    """
    study, performance = sensors.study, _in_scales(sensors)
    performance = performance._replace(
        weight=scalar_filter(len(study.outputs), [1.0], [1.0, 0.0]) * performance.weight
    )
    if study.integrates and study.inner_sensors:
        settles = np.isfinite(study.steady_gains(study.outputs, study.inputs)).all(axis=1)
        ramps = diagonal_of(["1" if row else "1/s" for row in settles])
        performance = performance._replace(sizes=ramps * performance.sizes)
    elif study.integrates:
        performance = Performance(performance.weight, at_inputs=True)
    return open_loop(sensors.plant, [], performance, measured)


def _in_manual(sensors: Sensors, measured: np.ndarray) -> np.ndarray:
    """With the outer feedback switched off."""
    return (np.arange(len(measured)) >= len(sensors.study.outputs))[:, None] * measured


def _at_secondary_sensors(sensors: Sensors, names: tuple[str, ...], size: float = 1.0) -> Performance:
    picked = np.diag(size * np.isin(sensors.plant.outputs, names))
    return Performance(TransferMatrix(picked), on_outputs(sensors, names))


def manual_loop(sensors: Sensors, measured: np.ndarray) -> Interconnection:
    """What still runs with the outer feedback off, with its uncertainty: inner loops and the feed-forward."""
    study, rows = sensors.study, sensors.plant.outputs
    sites = [site for site in sites_of(sensors) if site.label in ("inputs", "Gs")]
    performance = _at_secondary_sensors(sensors, study.inner_sensors or sensors.names, 1 / WORST_INNER_MS)
    return open_loop(
        study.within_ranges(rows, study.inputs), sites, performance, _in_manual(sensors, measured)
    )


def _inner_limits(sensors: Sensors, measured: np.ndarray) -> list[Limit]:
    """With the outer loops in manual, unless the plant needs them."""
    study, alone = sensors.study, sensors.inner_loops_stand_alone
    performance = _at_secondary_sensors(sensors, study.inner_sensors)
    nominal = open_loop(sensors.plant, [], performance, _in_manual(sensors, measured) if alone else measured)
    limits = [Limit("constraints.ms", "the inner loop's Ms", study.constraints.ms or INNER_MS, nominal)]
    if alone and (study.parameters or study.uncertainty.keys() & {"inputs", "Gs"}):
        limits.append(Limit("the inner loop's own limit on μ", "μ", 1.0, manual_loop(sensors, measured)))
    return limits


def goals_of(sensors: Sensors, measured: np.ndarray) -> Goals:
    study, constraints, limits = sensors.study, sensors.study.constraints, []
    if constraints.ms is not None:
        limits.append(Limit("constraints.ms", "Ms", constraints.ms, sensitivity_loop(sensors, measured)))
    if constraints.noise_gain is not None:
        loop = noise_loop(sensors, measured)
        limits.append(Limit("constraints.noise_gain", "the noise gain", constraints.noise_gain, loop))
    if study.inner_sensors:
        limits += _inner_limits(sensors, measured)
    load = load_loop(sensors, measured) if study.objective == "integral_error" else None
    # A sluggish inner loop could cancel the error's integral with a long tail of the other sign.
    at_peak = load is not None and bool(study.inner_sensors)
    return Goals(study.objective, tuple(limits), constraints.mu_rs, load, at_peak)
