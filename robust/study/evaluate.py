"""`analyze`: from a set of measurements and a setting to a `Candidate`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robust._support.errors import RobustError, check_choice
from robust.analysis.peak import Peak
from robust.controllers.blocks import Parameters
from robust.controllers.decoupler import inverse_gain
from robust.controllers.sampling import check_sample_time
from robust.controllers.tunable import Rejected, Tunable, require_stable
from robust.controllers.user_function import Builder, UserFunction
from robust.models.operands import SystemLike
from robust.models.verdict import Rigor
from robust.ssv.upper import METHODS
from robust.study.candidate import Candidate
from robust.study.cascades import cascades_on
from robust.study.controller import Controller
from robust.study.feedforward import Sensors, check_plant
from robust.study.figures import FURTHER_FIGURES, POSTPONED, further_figures, main_loops, worst_performance
from robust.study.parameters import PATHS, SHAPING, checked_parameters
from robust.study.sampled import check_all_rates, sampling_notes
from robust.study.settings import USES
from robust.study.structures import family_named
from robust.study.study import Study, check_study
from robust.tuning.closed_design import ClosedDesign

Measurements = Sequence[str] | str | None

NO_FEEDFORWARD = "Without measurements there is no feed-forward, so fraction, lead and lag have no effect."


def rigor_for(certify: bool) -> Rigor:
    return Rigor.CERTIFIED if certify else Rigor.SAMPLED


def sensors_of(study: Study, measurements: Measurements, method: str) -> Sensors:
    """Return the study's wiring for these measurements, once they are checked.

    A cascade's inner sensors are in use anyway, and feed nothing forward.
    """
    check_study(study)
    check_choice("method", method, METHODS)
    check_plant(study)
    return Sensors(
        study, tuple(name for name in study.checked(measurements) if name not in study.inner_sensors)
    )


def check_use(study: Study, use: str) -> str:
    check_choice("use", use, USES)
    if use == "cascade" and study.inner_sensors:
        raise RobustError(
            "The study has its own controller.cascade, so its measurements can only be fed forward."
        )
    if use == "cascade" and study.controller.method == "blt":
        raise RobustError('controller.method = "blt" has no rule for a cascade.')
    if use == "cascade" and len(study.inputs) != len(study.outputs) and not study.controller.pairing:
        raise RobustError(
            'A cascade needs one input for each output. Give controller.type = "pi", with a pairing.'
        )
    return use


def check_noise(study: Study) -> None:
    if study.noise_weight is None:
        return
    for name in study.outputs:
        if name in study.noise_weight.outputs:
            error = study.performance_weight[name, :] * study.noise_weight[name, :]
            if not np.isfinite(error(0)).all():
                raise Rejected(
                    "infeasible",
                    f"μ is infinite: performance.weight allows {name} no steady error, but performance.noise gives "
                    'its sensor a steady bias. Let the noise fade at low frequency, as in "0.1 s / (s + 0.1)".',
                )


def _described(family: Controller, parameters: Parameters | None) -> Candidate:
    """Return what can be said of a candidate whether or not it is stable."""
    sensors = family.sensors
    listed = None if parameters is None else {name: values.tolist() for name, values in parameters.items()}
    own = family.feedback if isinstance(family.feedback, UserFunction) else None
    candidate = Candidate(
        sensors.study,
        list(sensors.measurements),
        parameters=listed,
        own_family=own,
        own_pairing=sensors.pairing,
        own_loops=sensors.own_loops,
    )
    if sensors.by_paths and parameters is None:
        return candidate
    try:
        used = family.steady_feedforward(parameters or {})
        F, (other, relative) = used if sensors.by_paths else sensors.F, sensors.steady_measures(used)
    except Rejected:
        return candidate
    return replace(
        candidate,
        feedforward=F.copy(),  # the loop keeps its own
        other_disturbance_gain=other,
        rga=relative,
        sensing_time=sensors.sensing_time(),
    )


def rejection_of(family: Controller, parameters: Parameters | None, why: Rejected) -> Candidate:
    candidate, sensors = _described(family, parameters), family.sensors
    # Zhang's table 3 lists this peak for unstable sets too; it is then not a gain that could be measured.
    peak = None if candidate.rga is None or sensors.by_paths else sensors.peak_gain(sensors.static_loop)
    return replace(candidate, status=why.status, reason=why.reason, feedforward_gain_peak=peak)


def _peaks(family: Controller, design: ClosedDesign) -> list[Peak]:
    """Return all that a candidate's figures rest on."""
    rigor = design.rigor
    own = [
        peak
        for loop in main_loops(family, design)
        for peak in (
            loop.robust_performance(rigor),
            loop.nominal_performance(rigor),
            loop.worst_case_gain(rigor),
        )
    ]
    of_goals = (outcome.peak for goal in design.problem.goals for outcome in design.outcomes(goal))
    return list(filter(None, [*own, *of_goals]))


def candidate_of(
    family: Controller,
    design: ClosedDesign,
    rigor: Rigor,
    notes: Sequence[str],
    at_bounds: Sequence[str] = (),
    finished: bool = True,
) -> Candidate:
    design.check_stable()
    check_all_rates(design)
    check_noise(family.sensors.study)
    for point, loop in zip(family.sensors.at_points, main_loops(family, design), strict=True):
        if loop.channels:
            require_stable(f"The closed loop{point.place}", design.central_stability(loop))
    performance = worst_performance(family, design)
    if np.isinf(performance.upper) and family.sensors.study.demands_performance:
        raise Rejected(
            "infeasible",
            f"μ is infinite at ω = {performance.omega:g}: the loop does not cancel an integrator in a weight or a "
            "disturbance model.",
        )
    further = (
        dict.fromkeys(FURTHER_FIGURES, POSTPONED)
        if rigor == Rigor.RANKED
        else further_figures(family, design)
    )
    proofs = [peak.proof for peak in _peaks(family, design)] if rigor == Rigor.CERTIFIED else []
    obstacles = list(dict.fromkeys(note for proof in proofs for note in proof.notes))
    certified = any(proof.level is not None for proof in proofs) and not obstacles
    return replace(
        _described(family, design.parameters),
        mu_rp=performance.upper,
        omega_rp=performance.omega,
        guarantee="certified" if certified else "sampled",
        at_bounds=list(at_bounds),
        findings=[*notes, *family.notes(), *sampling_notes(family.sensors), *obstacles],
        score=design.score,
        rigor=rigor,
        finished=finished,
        **further,
    ).keeping(family, design)


def assessed(
    sensors: Sensors, feedback: Tunable, values: Parameters, method: str, rigor: Rigor = Rigor.CERTIFIED
) -> Candidate:
    family = Controller(sensors, feedback, "fraction" in values or sensors.by_paths)
    notes = [NO_FEEDFORWARD] if "fraction" in values and not family.sensors.names else []
    try:
        return candidate_of(family, ClosedDesign.of(family.problem(method), values, rigor), rigor, notes)
    except Rejected as why:
        return rejection_of(family, values, why)


def own_function(
    sensors: Sensors, build: Builder, start: Mapping[str, Any], bounds: Mapping[str, Any]
) -> UserFunction:
    if reserved := set(start) & {*SHAPING, *PATHS}:
        raise RobustError(f"The name {reserved.pop()!r} belongs to the feed-forward. Rename that parameter.")
    shape, times = (len(sensors.study.inputs), len(sensors.held)), sensors.sampling.of(sensors.held)
    is_digital = bool((times == sensors.sampling.period).all() and times.all())
    function = UserFunction(build, start, bounds, shape, loops=sensors.held, may_be_discrete=is_digital)
    check_sample_time(function.first.dt, sensors.sampling.period)
    return function


def analyze(
    study: Study,
    measurements: Measurements = (),
    *,
    controller: SystemLike | None = None,
    use: str = "feedforward",
    method: str = "fast",
    certify: bool = True,
    **parameters: Any,
) -> Candidate:
    """Return how robust a study's loop is with a tuning that you give.

    Parameters
    ----------
    study : Study
        From `load_study`.
    measurements : list of str, optional
        The secondary sensors to use. Without any, the loop is feedback only.
    controller : system or str, optional
        Any C for u = F ys − C y, in place of the parameters below.
    use : {"feedforward", "cascade"}
        What the measurements are for. A cascade on them needs a plant on which there is only one.
    method : {"fast", "lmi", "slicot"}
        The solver for the upper bound on μ: ours, cvxpy, or SLICOT's AB13MD.
    certify : bool
        Whether to prove the figures at every frequency.
    **parameters : float or array_like
        `eps` for IMC, or `kc`, `ti` and optionally `td` for PI(D): one value for each output, or one for
        all. `fraction`, `lead` and `lag` shape the feed-forward. A cascade needs `inner_kc` and `inner_ti` too.
        In place of F, `path_gain` and optionally `path_lead`, `path_lag` and `path_delay` are matrices of inputs by
        measurements. In a study with a decoupler, `decoupler` is one of inputs by outputs, and by default G(0)⁻¹.

    Returns
    -------
    Candidate
        Its `status` is "ok" if the nominal loop is stable, and `passes` says whether it meets the study.

    Raises
    ------
    RobustError
        If a measurement is unknown, or a parameter is missing or has the wrong length.

    See Also
    --------
    tune : Finds the parameters.

    References
    ----------
    Zhang and Agustriyanto (2003), "Multivariable inferential feed-forward control", Industrial & Engineering
    Chemistry Research, doi:10.1021/ie020714d.

    Examples
    --------
    >>> import robust
    >>> study = robust.load_study("examples/wood_berry.toml")
    >>> print(robust.analyze(study, kc=[0.375, -0.075], ti=[8.29, 23.6]).verdict)
    Robustly stable, but robust performance is not met: μ RP is 1.452 (certified).
    """
    sensors = sensors_of(study, measurements, method)
    if check_use(study, use) == "cascade" and sensors.names:
        sensors = _only_cascade(sensors)
    if study.controller.decoupler and not sensors.inner and parameters.get("kc") is not None:
        parameters = {"decoupler": inverse_gain(study.steady_gains(study.outputs, study.inputs))} | parameters
    values = checked_parameters(sensors, parameters, controller is not None)
    sensors = replace(sensors, by_paths="path_gain" in values)
    feedback = (
        family_named(sensors, values)
        if controller is None
        else own_function(sensors, lambda: controller, {}, {})
    )
    return assessed(sensors, feedback, values, method, rigor_for(certify))


def _only_cascade(sensors: Sensors) -> Sensors:
    try:
        options = cascades_on(sensors.study, sensors.names, sensors.paired_inputs)
    except Rejected as why:
        raise RobustError(why.reason) from None
    if len(options) > 1:
        raise RobustError(
            "These measurements make several cascades. Say which input holds which with controller.cascade, or let "
            "`tune` choose."
        )
    return Sensors(sensors.study, (), own_loops=options[0])
