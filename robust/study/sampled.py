"""What a result says of its sampling, and how a setting does under sampling that its figures simplify or leave out."""

from dataclasses import replace
from typing import NamedTuple

from robust._support.errors import RobustError
from robust._support.kept import kept
from robust.analysis.interconnection import open_loop
from robust.controllers.blocks import with_settings
from robust.controllers.tunable import Rejected, require_stable
from robust.models.diagram import closed_by
from robust.models.sampled.lifted import Lifted, common_steps
from robust.peaks.search import search_peak
from robust.study.controller import Controller
from robust.study.feedforward import Sensors
from robust.study.figures import worst_performance
from robust.study.goals import CLEARLY_OVER, WORST_INNER_MS, unread_sensitivity
from robust.study.study import Study
from robust.tuning.closed_design import ClosedDesign, ClosedLoops

ADVICE = "Give controller.sample_time, so that the tuning allows for it."
CHECKED = "The nominal stability and Ms are checked with every loop at its own instants."
UNCHECKED = (
    "The goals check each at its own instants, but the sample times are too unlike to check all at once. "
    "`simulate` runs them exactly."
)
MS_RTOL = 1e-3  # for a figure that may be a tenth off


def _has_common_steps(sensors: Sensors) -> bool:
    sampling = sensors.sampling
    return bool(sampling.faster_times and common_steps([sampling.period, *sampling.faster_times]))


@kept
def _at_all_rates(loops: ClosedLoops) -> list[tuple[str, Lifted]]:
    """Return each operating point's place and its sensitivity, if half a sample's delay stands for a loop in it."""
    family = loops.problem.controller
    assert isinstance(family, Controller)
    if not _has_common_steps(family.sensors):
        return []
    K = with_settings(family.diagram(False, replace(family.sampling, each_exactly=True)), loops.parameters)
    found = []
    for point in family.sensors.at_points:
        opened = open_loop(point.plant, [], unread_sensitivity(point), family.measured())
        found.append(
            (point.place, Lifted(closed_by(opened.system._diagram, K._diagram), family.sampling.period))
        )
    return found


def check_all_rates(design: ClosedDesign) -> None:
    """Raise `Rejected` unless it is stable with every loop at its own instants."""
    for place, loop in _at_all_rates(design.loops):
        require_stable(
            f"With every block at its own sample time, the nominal closed loop{place}", loop.stability
        )


def sampling_notes(sensors: Sensors) -> list[str]:
    """Return what is exact in a sampled result, and what is not."""
    study, period, times = sensors.study, sensors.sampling.period, sensors.sample_times
    if not period:
        return []
    slowest = ", ".join(name for name, time in times.items() if time == period)
    faster = [f"{name} ({time:g} {study.time_unit})" for name, time in times.items() if 0 < time < period]
    notes = [
        f"Sampled every {period:g} {study.time_unit}: {slowest}. Stability, Ms and the margins are "
        f"{'taken' if faster else 'exact'} at those instants, and the errors in time count what happens between them."
    ]
    if faster:
        notes.append(
            f"For that, faster loops count as continuous with half a sample's delay: {', '.join(faster)}. "
            + (CHECKED if _has_common_steps(sensors) else UNCHECKED)
        )
    neglecting = ["μ", "the worst-case gain"] if study.demands_performance or study.is_uncertain else []
    neglecting += ["the weights' share in the worst Ms"] * bool(study.uncertainty)
    neglecting += ["the faster loops' own Ms and margins"] * sensors.sampling.has_faster_loops
    if neglecting:
        notes.append(f"These figures neglect aliasing, and are no bounds: {', '.join(neglecting)}.")
    return notes


class Finding(NamedTuple):
    note: str
    fails: bool


def at_all_rates(study: Study, design: ClosedDesign, ms: float) -> list[Finding]:
    """Return where a stable setting's Ms, with every loop at its own instants, is clearly over this figure."""
    limit, found = study.constraints.ms or study.constraints.worst_ms, []
    for place, loop in _at_all_rates(design.loops):
        exact = search_peak(loop.gain, loop.grid, 0.0, MS_RTOL)[0].peak
        fails = exact > CLEARLY_OVER * (limit or max(ms, WORST_INNER_MS))
        if exact > CLEARLY_OVER * ms:
            note = (
                f"With every block at its own sample time, Ms is {exact:.3g}{place}, so half a sample's delay "
                "flatters this loop. Sample the faster loops more often, or give all the same sample time."
            )
            found.append(Finding(note, fails))
    return found


def _findings(family: Controller, as_tuned: ClosedDesign, mu_rp: float) -> list[Finding]:
    """Return what this sampling adds to the setting's faults."""
    design = ClosedDesign.of(family.problem(), as_tuned.parameters)
    try:
        design.check_stable()
        check_all_rates(design)
    except Rejected as why:
        return [
            Finding(
                f"it is {'unstable' if why.status == 'unstable' else 'not shown stable'}. {why.reason}", True
            )
        ]
    missed = {outcome.goal.name for outcome in as_tuned.unmet}
    found = [
        Finding(f"it has {x.stated}, over {x.goal.demand or 'the limit of 1'}.", x.load > CLEARLY_OVER)
        for x in design.unmet
        if x.goal.name not in missed
    ]
    if family.sensors.study.demands_performance and mu_rp < 1 <= (
        mu := worst_performance(family, design).upper
    ):
        found.append(Finding(f"it has μ RP = {mu:.5g}, over the limit of 1.", mu > CLEARLY_OVER))
    return found


def under_scenarios(family: Controller, design: ClosedDesign, mu_rp: float) -> list[Finding]:
    """Return what speaks against the setting at each sample time that a scenario has, but the controller has not."""
    study, found = family.sensors.study, []
    for time in sorted({scenario.sample_time or 0.0 for scenario in study.scenarios}):
        sampled = family.in_study(study.sampled_every(time))
        if sampled.sampling.times != family.sampling.times:
            try:
                own = _findings(sampled, design, mu_rp)
            except RobustError as error:
                own = [Finding(f"it cannot be judged. {error}", True)]
            when = f"Sampled every {time:g} {study.time_unit}, as in the scenarios"
            found += [x._replace(note=f"{when}, {x.note} {ADVICE}") for x in own]
    return found
