"""`tune`: the best wiring and setting for a set of measurements, or for a user's own goals."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, overload

from robust._support.errors import RobustError, check_choice, check_list
from robust._support.kept import kept
from robust.analysis.source import Blocks
from robust.controllers.blocks import Parameters
from robust.controllers.tunable import Rejected, Tunable
from robust.controllers.user_function import Builder, UserFunction
from robust.models.operands import SystemLike
from robust.models.verdict import Rigor
from robust.ssv.upper import METHODS
from robust.study.candidate import Candidate
from robust.study.cascades import InnerLoops, cascades_on
from robust.study.cautions import ignored_keys
from robust.study.controller import Controller
from robust.study.evaluate import (
    Measurements,
    candidate_of,
    check_noise,
    check_use,
    own_function,
    rejection_of,
    rigor_for,
    sensors_of,
)
from robust.study.feedforward import Sensors
from robust.study.parameters import SHAPING
from robust.study.settings import USES, Names
from robust.study.structures import own_family
from robust.study.study import Study, check_study
from robust.tuning.goal import Goal, listed
from robust.tuning.tune_goals import Tuning, tune_goals
from robust.tuning.tuner import Tuned, certify_tuning, find_tuning, optimum
from robust.tuning.watch import Watch, watching

SIMPLER_WINS = 0.003  # of the score, within which the earlier of two wirings is taken
UNCONFIRMED = "Ctrl-C ended the tuning before a setting was shown to be stable and within the limits."


@kept
def _tunings_alone(study: Study, pairing: Names) -> list[Parameters | None]:
    """Return the place for its finished tuning of feedback alone, which all its sets share."""
    return []


def _feedback_alone(family: Controller, watch: Watch) -> Parameters | None:
    """Return the best tuning without any feed-forward, from which every shaped candidate starts."""
    alone = Sensors(family.sensors.study, (), family.sensors.pairing)
    is_users = isinstance(family.feedback, UserFunction)
    known = [] if is_users else _tunings_alone(alone.study, alone.pairing)
    if known:
        return known[0]
    problem = Controller(alone, family.feedback if is_users else own_family(alone)).problem()
    found = optimum(replace(problem, watch=watch))
    if not watch.stopped:
        known.append(found)
    return found


def _search(family: Controller, method: str, watch: Watch) -> Tuned:
    starts, guesses = [], []
    check_noise(family.sensors.study)
    if not family.shaped:
        family.check({})
    problem = replace(family.problem(method), watch=watch)
    # Starting from feedback alone is what makes a shaped result never worse than that.
    if family.filter is not None and (alone := _feedback_alone(family, watch)) is not None:
        starts.append(alone | family.filter.least)
        guesses = [alone | shaping for shaping in family.filter.guesses()]
    return find_tuning(problem, starts, guesses)


def _finished(family: Controller, found: Tuned, rigor: Rigor, notes: list[str], watch: Watch) -> Candidate:
    if not isinstance(family.feedback, UserFunction):
        notes = [*notes, *ignored_keys(family.sensors)]

    def candidate(tuned: Tuned, rigor: Rigor) -> Candidate:
        names = [name if name in SHAPING else f"{name}[{k}]" for name, k, _ in tuned.at_bounds]
        return candidate_of(family, tuned.design, rigor, [*tuned.notes, *notes], names, tuned.finished)

    proved, whole = found, None
    if not watch.interrupted:
        with watch.abandoning():
            proved = certify_tuning(found) if rigor == Rigor.CERTIFIED else found
            whole = None if watch.interrupted else candidate(proved, rigor)
    if whole is not None and not watch.interrupted:
        return whole
    if watch.is_retuning and proved is found:
        raise Rejected("undecided", UNCONFIRMED)
    return candidate(proved._replace(design=proved.design.at(Rigor.SAMPLED), finished=False), Rigor.RANKED)


def _wiring_text(sensors: Sensors) -> str:
    pairs = zip(sensors.study.outputs, sensors.paired_inputs, strict=True)
    loops = [*pairs] if sensors.study.controller.tries_pairings else []
    if sensors.own_loops:
        loops += zip(sensors.inner.holds, sensors.inner.inputs, strict=True)
    return ", ".join(f"{held} by {moved}" for held, moved in loops)


def _unconfirmed(family: Controller, watch: Watch) -> Candidate:
    """Return the best setting that the search had met when Ctrl-C ended it, with no claim about it."""
    tuned, values = (family, None) if watch.best_so_far is None else watch.best_so_far()
    if not isinstance(tuned, Controller) or tuned.sensors.names != family.sensors.names:
        tuned, values = family, None
    candidate = rejection_of(tuned, values, Rejected("undecided", UNCONFIRMED))
    return replace(candidate, finished=False, rigor=Rigor.RANKED)


def _best_of(families: list[Controller], method: str, rigor: Rigor, watch: Watch) -> Candidate:
    """Return the best of these wirings that is confirmed with this rigor, or else why the first will not do."""
    found: dict[Controller, Tuned] = {}
    reasons: dict[Controller, Rejected] = {}
    for family in families:
        try:
            with watch.abandoning():
                found[family] = _search(family, method, watch)
        except Rejected as why:
            reasons[family] = why
        if watch.stopped:
            break
    is_whole = not watch.stopped
    while found:
        least = min(tuned.design.score for tuned in found.values())
        family = next(x for x, tuned in found.items() if tuned.design.score <= least * (1 + SIMPLER_WINS))
        tuned, notes = found.pop(family), []
        if found:
            rival = min(found, key=lambda x: found[x].design.score)
            notes.append(
                f"Of {len(families)} wirings, the next best is {_wiring_text(rival.sensors)}, "
                f"with {found[rival].design.score:.4g}."
            )
        try:
            return _finished(family, tuned._replace(finished=is_whole), rigor, notes, watch)
        except Rejected as why:
            reasons[family] = why
    if watch.interrupted:
        return _unconfirmed(family, watch)
    # One that is stable but misses a limit says more than one that cannot work.
    family = min((x for x in families if x in reasons), key=lambda x: reasons[x].status != "infeasible")
    return replace(rejection_of(family, None, reasons[family]), finished=not watch.stopped)


def _wirings(sensors: Sensors, use: str) -> list[Sensors]:
    study, names = sensors.study, sensors.names
    if not (use == "cascade" and names):
        return [
            Sensors(study, names, pairing, by_paths=study.tuned_paths and bool(names))
            for pairing in study.pairings
        ]
    return [
        Sensors(study, (), pairing, loops)
        for pairing in study.pairings
        for loops in cascades_on(study, names, pairing or study.paired_inputs)
    ]


def _controller(sensors: Sensors, feedback: Tunable) -> Controller:
    return Controller(sensors, feedback, shaped=sensors.study.tuned_feedforward and bool(sensors.names))


def rejected_set(study: Study, names: Names, use: str, why: Rejected) -> Candidate:
    """Return the candidate of a set for which there is not even a wiring."""
    loops = InnerLoops() if use == "cascade" and names else None
    return Candidate(study, list(names), why.status, why.reason, own_loops=loops)


def _tune_study(sensors: Sensors, use: str, method: str, rigor: Rigor, watch: Watch) -> Candidate:
    try:
        families = [_controller(wiring, own_family(wiring)) for wiring in _wirings(sensors, use)]
    except Rejected as why:
        return rejected_set(sensors.study, sensors.names, use, why)
    return _best_of(families, method, rigor, watch)


def tune_set(study: Study, names: Names, use: str, rigor: Rigor, deadline: float = math.inf) -> Candidate:
    """Return the study's own controller, tuned for these measurements in this use."""
    return _tune_study(sensors_of(study, names, "fast"), use, "fast", rigor, Watch(deadline))


def tune_wiring(sensors: Sensors) -> Candidate:
    """Return the study's own controller, tuned in this one wiring."""
    try:
        return _best_of([_controller(sensors, own_family(sensors))], "fast", Rigor.SAMPLED, Watch())
    except Rejected as why:
        return rejected_set(sensors.study, sensors.names, USES[0], why)


@overload
def tune(
    study: Study,
    measurements: Measurements = (),
    *,
    use: str | None = None,
    controller: Builder | None = None,
    start: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    method: str = "fast",
    certify: bool = True,
    time_limit: float | None = None,
    progress: bool = True,
) -> Candidate: ...
@overload
def tune(
    study: Goal | SystemLike,
    *,
    controller: Builder,
    start: Mapping[str, Any],
    bounds: Mapping[str, Any] | None = None,
    blocks: Blocks | None = None,
    method: str = "fast",
    certify: bool = True,
    time_limit: float | None = None,
    progress: bool = True,
) -> Tuning: ...
def tune(
    study: Study | Goal | SystemLike,
    measurements: Measurements = (),
    *,
    use: str | None = None,
    controller: Builder | None = None,
    start: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    blocks: Blocks | None = None,
    method: str = "fast",
    certify: bool = True,
    time_limit: float | None = None,
    progress: bool = True,
) -> Candidate | Tuning:
    """Return a controller tuned for a study's objective within its constraints, or for your own goals.

    The search is deterministic and has several starts, but a better optimum may exist.

    Parameters
    ----------
    study : Study, Goal or list of Goal
        What to tune for. In place of a goal, an open loop P stands for ``Goal(P, measure="mu")``.
    measurements : list of str, optional
        For a study: the secondary sensors to use. Without any, the loop is feedback only.
    use : {"feedforward", "cascade"}, optional
        What those measurements are for. By default the first of the study's ``screening.uses``.
    controller : function, optional
        Your own controller, in place of the study's: from keyword parameters to a system. Goals need one.
    start : dict, optional
        The first values of those parameters, as numbers or arrays. They need not give a stable loop.
    bounds : dict, optional
        A pair (low, high) for any of them. One without keeps its sign, and stays within a factor of 1,000 of its
        start. (-inf, inf) frees it.
    blocks : list, optional
        For a single open loop with ports for Δ: its structure as `mu` takes it, with the performance last.
    method : {"fast", "lmi", "slicot"}
        The solver that confirms the peaks. The search itself always uses "fast".
    certify : bool
        Whether to prove the figures at every frequency, and to tune on if that shows a higher peak.
    time_limit : float, optional
        Seconds after which the search ends. The best setting so far that meets the hard goals is then confirmed as
        usual, which takes further time, and is returned with `finished` False. Ctrl-C does the same, but a study's
        result is then not proved, and is "undecided" if its setting cannot be confirmed within a second.
    progress : bool
        Whether to show the stage and the best value so far, on a terminal.

    Returns
    -------
    Candidate or Tuning
        For a study, a `Candidate`. If its `status` is "ok", it is nominally stable, and unless a rule such as BLT set
        it, robustly stable and within the constraints. Otherwise its `reason` says why not. For goals, a `Tuning`.

    Raises
    ------
    RobustError
        For bad input; and for goals, if no setting is found that is robustly stable and meets their limits.

    See Also
    --------
    screen : Tunes for each set of sensors, and ranks them.
    synthesize : Finds a controller of any structure.

    References
    ----------
    Zhang and Agustriyanto (2003), "Multivariable inferential feed-forward control", Industrial & Engineering
    Chemistry Research, doi:10.1021/ie020714d.

    Examples
    --------
    >>> import robust
    >>> best = robust.tune(robust.load_study("examples/heater.toml"))
    >>> best.passes, round(best.ms, 1)
    (True, 1.6)

    A PI controller for the least IAE after a load step, with a sensitivity of at most 1.6:

    >>> G = "2 exp(-5.5s) / (20s + 1)"
    >>> goals = [robust.Goal(G, "SG", measure="iae"), robust.Goal(G, "S", limit=1.6)]
    >>> def pi(kc, ti):
    ...     return f"{kc} (1 + 1/({ti}s))"
    >>> round(robust.tune(goals, controller=pi, start={"kc": 0.3, "ti": 10}).score, 1)
    17.7
    """
    own = any(given is not None for given in (controller, start, bounds))
    has_goals = any(isinstance(entry, Goal) for entry in listed(study))
    if (own or has_goals) and not (callable(controller) and isinstance(start, Mapping) and start):
        raise RobustError(
            "To tune your own controller, give a function as `controller` and a dict as `start`."
            + ("" if has_goals else " Bounds for the study's controller go in its [controller] table.")
        )
    if not isinstance(bounds, Mapping | None):
        raise RobustError(f"bounds must be a dict of pairs (low, high) by name, not {bounds!r}.")
    with watching(time_limit, progress) as watch:
        if (
            controller is not None
            and start is not None
            and not isinstance(study, Study)
            and not (use or check_list("measurements", () if measurements is None else measurements))
        ):
            check_choice("method", method, METHODS)
            return tune_goals(
                study, controller, start, bounds or {}, blocks, method, rigor_for(certify), watch
            )
        study = check_study(study)
        if blocks is not None:
            raise RobustError("A study has its own blocks. Leave `blocks` out.")
        sensors = sensors_of(study, measurements, method)
        if not (controller and start):
            return _tune_study(
                sensors, check_use(study, use or study.uses[0]), method, rigor_for(certify), watch
            )
        if check_use(study, use or USES[0]) != USES[0]:
            raise RobustError(
                "For a cascade with your own controller, name its inner sensors in controller.cascade."
            )
        sensors = replace(sensors, by_paths=study.tuned_paths and bool(sensors.names))
        family = _controller(sensors, own_function(sensors, controller, start, bounds or {}))
        return _best_of([family], method, rigor_for(certify), watch)
