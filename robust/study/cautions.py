"""When an answer is of no use on a plant, and which key of the study mends that."""

import numpy as np

from robust.controllers.pairing import slow_gain
from robust.models.response.gains import input_sizes, rank_deficient, rga
from robust.study.feedforward import Sensors
from robust.study.operability import Operability
from robust.study.parameters import SHAPING
from robust.study.settings import STEP_OBJECTIVES, WEIGHTED_OBJECTIVES
from robust.study.shaping import STEEP_LEAD
from robust.study.structures import pids_in
from robust.study.study import Study

# A loop is in effect off if it still lets most of a disturbance through at this frequency, over the plant's
# slowest time. A level has no time of its own but its delay, and is rightly tuned far slower than that.
OFF_FREQUENCY, OFF_FREQUENCY_INTEGRATING, OFF_SENSITIVITY = 0.05, 1e-4, 0.7
HELD_BACK_MARGIN, HELD_BACK_SLOWER = 5.0, 20.0  # a loop with so low a gain margin may be this much slower
FADED, FADED_INTEGRATING = 100.0, 1e4  # integral times, over the same slowest time
LEAST_DELAY_MARGIN = 0.25  # of the dead time, which a plant test seldom finds more closely
LARGE_RELATIVE_GAIN = 5.0  # from here, valve errors of some 10% upset a decoupling controller
RINGING_MS, CALM_WORST_MS = 4.0, 2.5
ROUNDED_UP = 1.05
SLACK_DELAYS = 12.0  # a delay margin of so many dead times, where a brisk tuning has two
THIN_MU_RS = 0.95
THIN_MU_RS_NOMINAL = 0.8  # where the objective is nominal, and so cares nothing for the worst plant
UNLIKE_OUTPUTS = 10.0  # the ratio of the outputs' responses to like moves, from which their units decide Ms
SAMPLING_SHARE = 0.25  # of the delay margin that the uncertainty leaves, which sampling may take
BARELY_FELT, MAX_HALVINGS = 0.05, 6  # the first of a delay margin

TRY_CASCADE = (
    "The inputs move these sensors so much that the static F is unstable or nearly singular. "
    'A cascade on them may serve: try screening.uses = ["feedforward", "cascade"].'
)


def _slowest(terms: Operability) -> float:
    """Return the longest time that the tuning had to allow for, at any operating point."""
    scales = [point.scales for point in terms.family.sensors.study.at_points]
    return max(x.longest + x.longest_delay for x in scales) + terms.family.sampling.period


def idle_loops(terms: Operability) -> list[str]:
    study = terms.sensors.study
    share = OFF_FREQUENCY_INTEGRATING if study.integrates else OFF_FREQUENCY
    omega = share / _slowest(terms)
    left = np.abs(np.diag(terms.sensitivity(1j * omega)))
    idle = []
    for k in np.flatnonzero(left[: len(study.outputs)] > OFF_SENSITIVITY):
        acts_slowly = abs(terms.sensitivity(1j * omega / HELD_BACK_SLOWER)[k, k]) <= OFF_SENSITIVITY
        if not (acts_slowly and terms.margins[k]["gain"] < HELD_BACK_MARGIN):  # as by a resonance
            idle.append(study.outputs[k])
    return idle


def _idle(terms: Operability) -> list[str]:
    study, idle = terms.sensors.study, idle_loops(terms)
    if not idle:
        return []
    if study.objective not in WEIGHTED_OBJECTIVES:
        advice = "For a faster tuning, loosen [constraints] or controller.bounds."
    else:
        advice = "Ask for speed with an integrator in performance.weight."
        if study.constraints.ms is None:
            advice += " To limit Ms, leave that weight out and give [constraints] ms."
    return [
        f"The controller is in effect off for {', '.join(idle)}: even slow disturbances pass it. {advice}"
    ]


def _offset(terms: Operability) -> list[str]:
    """Return notes on the loops that have in effect no integral action.

    A tuner lets the integral fade if the study's disturbances leave no steady-state error without it.
    """
    study, times = terms.sensors.study, terms.parameters.get("ti", np.zeros(0))
    slowest = _slowest(terms)
    faded = (times > (FADED_INTEGRATING if study.integrates else FADED) * slowest) & np.isfinite(times)
    names = [study.outputs[k] for k in np.flatnonzero(faded)]
    inner = zip(terms.sensors.inner.holds, terms.parameters.get("inner_ti", ()), strict=False)
    notes = [
        f"The inner loop on {name} has in effect no integral action, so a proportional controller will do."
        for name, time in inner
        if FADED * slowest < time < np.inf
    ]
    if names:
        advice = (
            "Add" if study.objective in STEP_OBJECTIVES else "Give performance.weight an integrator, and add"
        )
        notes.append(
            f"There is in effect no integral action for {', '.join(names)}, so a change of set point leaves an offset. "
            f"{advice} performance.setpoints."
        )
    return notes


def _mostly_derivative(terms: Operability) -> list[str]:
    if "td" not in terms.parameters:
        return []
    outputs = terms.sensors.study.outputs
    names = [outputs[k] for k in np.flatnonzero(terms.parameters["td"] > terms.parameters["ti"])]
    if not names:
        return []
    return [
        f"Td exceeds Ti for {', '.join(names)}, which makes the controller a notch that few would install. "
        "Limit controller.bounds.td, or constraints.noise_gain."
    ]


def _hardly_needed(terms: Operability) -> list[str]:
    """Return a note on the loops that the study's steps hardly need.

    Where the secondary sensors answer all the study's steps, nothing asks the outer loops to work.
    """
    sensors, study = terms.sensors, terms.sensors.study
    if study.objective not in STEP_OBJECTIVES or not (sensors.names or sensors.inner):
        return []
    slack = [
        name
        for k, name in enumerate(study.outputs)
        if name not in study.steps.setpoints
        and terms.margins[k]["delay"]
        > SLACK_DELAYS * (_dead_time(terms, k) + terms.family.sampling.times[name])
        > 0
    ]
    if not slack:
        return []
    return [
        f"The study's steps hardly need the feedback of {', '.join(slack)}, so it is far slower than it could be, and "
        "any other upset will last. Give performance.setpoints, or a disturbance that the sensors do not see."
    ]


def _almost_integral(terms: Operability) -> list[str]:
    return [
        f"{pid.label(pid.prefix + 'ti', loop)} is far below the plant's time scales, so the loop is almost pure "
        "integral. If the control system does not take it, enter Kc/Ti as an integral gain, or raise "
        f"controller.bounds.{pid.prefix}ti."
        for pid in pids_in(terms.family.feedback)
        if pid.series is None
        for loop in pid.almost_integral(terms.parameters)
    ]


def _steep_leads(terms: Operability) -> list[str]:
    values = terms.parameters
    if not terms.sensors.by_paths or terms.sensors.study.constraints.noise_gain:
        return []
    return [
        f"{terms.family.label('path_lead', path)} is {values['path_lead'][path] / values['path_lag'][path]:.0f} times "
        "its lag, and magnifies noise as much. Limit it with constraints.noise_gain."
        for path in np.flatnonzero(
            values["path_lead"] > ROUNDED_UP * STEEP_LEAD * values["path_lag"]
        ).tolist()
    ]


def _dead_time(terms: Operability, output: int) -> float:
    """Return the dead time of the paired element, or else the longest that reaches this output."""
    pids, G = pids_in(terms.family.feedback), terms.sensors.study.G
    row = pids[0].paired.G[output, pids[0].paired.columns[output]] if pids else G[output, :]
    return max(entry[0].delay for entry in row.elements[0] if entry) if row.delays else 0.0


def _fragile(terms: Operability) -> list[str]:
    study, notes = terms.sensors.study, []
    for k, name in enumerate(study.outputs):
        dead_time = _dead_time(terms, k)
        if (margin := terms.margins[k]["delay"]) < LEAST_DELAY_MARGIN * dead_time:
            notes.append(
                f"The tuning of {name} is too fast for its dead time of {dead_time:.4g} {study.time_unit}: "
                f"{margin:.3g} more makes it unstable. Give the dead time a range in [parameters] or a delay_error "
                "in [uncertainty], or limit constraints.noise_gain."
            )
        elif margin < LEAST_DELAY_MARGIN * study.resolution > terms.family.sampling.period:
            notes.append(
                f"The tuning of {name} is too fast for a model that is given only every {study.resolution:.4g} "
                f"{study.time_unit}: a further dead time of {margin:.3g} makes it unstable. Give a delay_error in "
                "[uncertainty], or controller.sample_time."
            )
    if terms.ms > RINGING_MS and not (study.constraints.ms or study.constraints.worst_ms):
        notes.append(
            f"Ms is {terms.ms:.3g}, so some disturbances are much magnified. Limit it with [constraints] ms."
        )
    return notes


def _ill_conditioned(study: Study) -> list[str]:
    if "inputs" in study.uncertainty or len(study.outputs) < 2 or rank_deficient(gain := slow_gain(study.G)):
        return []
    if (largest := np.abs(rga(gain * input_sizes(gain))).max()) < LARGE_RELATIVE_GAIN:
        return []
    return [
        f"The plant is ill-conditioned, with a relative gain of {largest:.3g}, and the study takes its valves as "
        "exact. Small errors in them may ruin this result. Give uncertainty.inputs."
    ]


def _unlike_units(study: Study) -> list[str]:
    if (
        study.output_scales
        or not (study.constraints.ms or study.objective not in WEIGHTED_OBJECTIVES)
        or study.integrates
    ):
        return []
    gain = study.steady_gains(study.outputs, study.inputs)
    if (np.count_nonzero(gain, axis=0) <= 1).all():  # without interaction, units do not matter
        return []
    sizes = 1 / input_sizes(gain.T)
    if sizes.max() < UNLIKE_OUTPUTS * sizes.min():
        return []
    return [
        f"{study.outputs[sizes.argmax()]} moves {sizes.max() / sizes.min():.0f} times as far as "
        f"{study.outputs[sizes.argmin()]} in the model's units, so those units decide Ms and the integrated error. "
        "Give errors that are equally bad as constraints.output_scales."
    ]


def longest_sample_time(terms: Operability, mu_rs: float) -> float:
    """Return one whose half is a small share of every loop's delay margin, and that all the loops stand together."""
    share = min(SAMPLING_SHARE * (1 - mu_rs), BARELY_FELT)
    time = min(2 * share * loop["delay"] for loop in terms.all_margins)
    time = min(time, terms.sensors.scales.shortest)
    for _ in range(MAX_HALVINGS if time > 0 else 0):
        if terms.stands_delay(time / (2 * SAMPLING_SHARE)):
            return time
        time /= 2
    return 0.0


def _why_unused(sensors: Sensors, name: str) -> str | None:
    """Return why a bound on this parameter has no effect, or None if it has one."""
    study, settings = sensors.study, sensors.study.controller
    if settings.method == "blt":
        return 'controller.method = "blt" is a fixed rule'
    if name in SHAPING:
        if name == "fraction" and study.tuned_paths:
            return "each path has a gain of its own"
        return None if study.tuned_feedforward else "it needs feedforward.tuned = true"
    if name.startswith("inner"):
        return None if sensors.inner or "cascade" in study.uses else "it needs controller.cascade"
    types = {"eps": ("imc",), "td": ("pid",)}.get(name, ("pi", "pid"))
    kind = "pi" if sensors.inner and settings.type == "imc" else settings.type
    return None if kind in types else f'it needs controller.type = "{types[0]}"'


def ignored_keys(sensors: Sensors) -> list[str]:
    """Return a note for each key that a tuning of this study takes no notice of."""
    study = sensors.study
    reasons = {name: _why_unused(sensors, name) for name in study.controller.bounded}
    notes = [f"controller.bounds.{name} was ignored: {why}." for name, why in reasons.items() if why]
    weights = {"inputs": study.input_weight, "noise": study.noise_weight}
    if study.objective not in STEP_OBJECTIVES:
        weights["setpoints"] = study.setpoint_weight
    if study.objective not in WEIGHTED_OBJECTIVES:
        notes += [
            f'performance.{name} was ignored in tuning: the objective is "{study.objective}". '
            "Set performance.objective."
            for name, weight in weights.items()
            if weight is not None
        ]
    return notes


def may_serve_in_cascade(sensors: Sensors) -> bool:
    return "cascade" not in sensors.study.uses and not sensors.study.inner_sensors and sensors.is_delicate


def of_wiring(sensors: Sensors, is_paired: bool) -> list[str]:
    """Return what speaks for another structure, whether or not this one is stable."""
    study = sensors.study
    notes = [study.pairing_doubt] if study.pairing_doubt and is_paired and not sensors.pairing else []
    return [*notes, TRY_CASCADE] if may_serve_in_cascade(sensors) else notes


def cautions(terms: Operability, mu_rs: float) -> list[str]:
    study = terms.sensors.study
    notes = [
        *_idle(terms),
        *_offset(terms),
        *_mostly_derivative(terms),
        *_hardly_needed(terms),
        *_almost_integral(terms),
        *_steep_leads(terms),
        *_fragile(terms),
        *_ill_conditioned(study),
        *_unlike_units(study),
    ]
    thin = THIN_MU_RS if study.objective in WEIGHTED_OBJECTIVES else THIN_MU_RS_NOMINAL
    if terms.fragile_in_manual:
        notes.append(
            "With the feedback in manual, the inner loop or feed-forward is not shown stable for every plant that the "
            "uncertainty allows. Switch it off too, or detune it."
        )
    if thin < mu_rs < 1 and study.constraints.mu_rs is None and terms.worst_ms > CALM_WORST_MS:
        notes.append(
            "The worst plant is barely stable, and will ring. Leave room with [constraints] mu_rs = 0.5."
        )
    return notes
