"""Candidates and rankings as tables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from robust._support.display import Table, number, numbers
from robust.study.parameters import PATHS
from robust.study.points import worst_margins
from robust.study.settings import OBJECTIVES, STEP_OBJECTIVES, WEIGHTED_OBJECTIVES
from robust.study.study import Study
from robust.tuning.closed_design import GoalResult
from robust.tuning.tuner import UNFINISHED

if TYPE_CHECKING:
    from robust.study.candidate import Candidate

MAX_LABELS = 4  # of the candidates that share a remark


def legend(study: Study) -> str:
    if study.demands_performance:
        text = (
            "μ RP: robust performance. μ RS: robust stability. NP: nominal performance. Each holds if below 1. "
            "Worst gain: the largest weighted error under the full uncertainty."
        )
    else:
        text = "μ RS: robust stability, which holds if below 1. Noise gain: from the sensors to the inputs."
    if study.objective == "integral_error":
        where = "inputs" if study.integrates else "outputs"
        text += f" Int. error: the integrated error after a unit step at the {where}."
    if study.objective in STEP_OBJECTIVES:
        size = "absolute" if study.objective == "iae" else "squared"
        text += f" {OBJECTIVES[study.objective]}: the integral of the {size} error after the study's steps."
    text += " Each figure is the worst of the operating points." * bool(study.operating_points)
    return (
        f"{text} Ms: the nominal peak of the sensitivity, best kept under 2. Worst Ms: the same under the full "
        "uncertainty. Tuning: in the ideal form and the model's units. *: a parameter is at a bound."
    )


def _columns(study: Study) -> dict[str, str]:
    """Return the attributes that a ranking shows, by their headings."""
    heading = "Int. error" if study.objective == "integral_error" else OBJECTIVES[study.objective]
    columns = {} if study.objective in WEIGHTED_OBJECTIVES else {heading: "score"}
    if study.demands_performance:
        columns |= {
            "μ RP": "mu_rp",
            "μ RS": "mu_rs",
            "NP": "nominal_performance",
            "Worst gain": "worst_case_gain",
        }
    else:
        columns |= {"μ RS": "mu_rs", "Noise gain": "noise_gain"}
    return columns | {"Ms": "ms", "Worst Ms": "worst_ms"}


def tuning_text(candidate: Candidate) -> str:
    if candidate.status != "ok":
        return candidate.status
    given = candidate.parameters or {}
    listed = {name: values for name, values in given.items() if name not in (*PATHS, "decoupler")}
    texts = [f"{name} {', '.join(f'{v:.3g}' for v in values)}" for name, values in listed.items()]
    if "decoupler" in given:
        texts.append("decoupled")
    if "path_gain" in given:
        texts.append(f"paths: {np.count_nonzero(given['path_gain'])}")
    text = "; ".join(texts)
    return f"{text} *" if candidate.at_bounds else text


def ranking(
    title: str, candidates: Iterable[tuple[int, Candidate]], first: str = "#", labels: str = "Measurements"
) -> Table:
    ranked = list(candidates)
    columns = _columns(ranked[0][1].study)
    rows = [
        [str(k), c.label, *(number(getattr(c, name)) for name in columns.values()), tuning_text(c)]
        for k, c in ranked
    ]
    return Table(title, [first, labels, *columns, "Tuning"], rows, (1, 2 + len(columns)))


def _margin_cells(margins: Mapping[str, Any]) -> list[str]:
    gain = number(margins["gain"], 2)
    if margins["gain_down"]:
        gain += f", down to {margins['gain_down']:.2g}"
    return [
        margins["loop"],
        gain,
        number(margins["phase"], 1),
        number(margins["delay"], 2),
        number(margins["ms"], 2),
    ]


def margin_tables(candidates: Sequence[Candidate]) -> list[Table]:
    """Return the table of each loop's margins, if there are any.

    Of several candidates, each row begins with the label.
    """
    first = [""] if len(candidates) > 1 else []
    rows = [
        [*(c.label for _ in first), *_margin_cells(loop)]
        for c in candidates
        for loop in worst_margins(point.all_margins for point in c.at_points)
    ]
    if not rows:
        return []
    header = [*first, "Loop", "Gain", "Phase (°)", f"Delay ({candidates[0].study.time_unit})", "Ms"]
    title = "Margins of each loop, with the others closed"
    title += "; each at its worst operating point" * bool(candidates[0].study.operating_points)
    return [Table(title, header, rows, tuple(range(len(first) + 1)))]


def comparison_tables(candidates: Sequence[Candidate]) -> list[Table]:
    table = ranking(candidates[0].study.name, enumerate(candidates, 1), labels="Name")
    rows = [[*row, "pass" if c.passes else "FAIL"] for row, c in zip(table.rows, candidates, strict=True)]
    return [replace(table, header=[*table.header, "Verdict"], rows=rows), *margin_tables(candidates)]


def plant_remarks(candidate: Candidate) -> list[str]:
    """Return sentences on the worst parameter values, and what a failure does."""
    if candidate.integrity is None:
        return []
    lines = [*filter(None, [candidate.limiting])]
    if candidate.worst:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in candidate.worst.items())
        weights = ", with the worst that the weights allow" if candidate.study.uncertainty else ""
        lines.append(
            f"Worst case{candidate.at_points[candidate.worst_point].sensors.place}: {values}{weights}."
        )
    if candidate.integrity:
        return [*lines, f"Not stable with: {'; '.join(candidate.integrity)}."]
    return [*lines, "The nominal plant stays stable with any one loop in manual or sensor frozen."]


def feedforward_measures(candidates: Sequence[Candidate]) -> list[Table]:
    """Return Zhang's table 3, with how fast each set senses the disturbance."""
    candidates = [candidate for candidate in candidates if candidate.own_loops is None]
    if not any(candidate.measurements for candidate in candidates):
        return []
    rows = [
        [
            c.label,
            number(c.feedforward_gain_peak),
            numbers(None if c.other_disturbance_gain is None else c.other_disturbance_gain.ravel()),
            numbers(None if c.rga is None else np.diag(c.rga)),
            number(c.sensing_time, 2),
        ]
        for c in candidates
    ]
    unit = candidates[0].study.time_unit
    header = ["Measurements", "Peak gain", "Other disturbances", "RGA diagonal", f"Sensing ({unit})"]
    return [Table("Feed-forward measures", header, rows)]


def remarks(candidates: Iterable[Candidate]) -> list[str]:
    """Return why candidates were rejected, and anything to know of the others. A shared remark is made once."""
    labels: dict[str, list[str]] = {}
    for c in candidates:
        texts = [c.reason, *c.notes, None if c.finished or c.reason else UNFINISHED]
        if c.converged is False:
            texts.append("A search did not converge: the bounds hold, but may be loose.")
        for text in filter(None, texts):
            labels.setdefault(text, []).append(c.label)
    return [f"{_listed(names)}: {text}" for text, names in labels.items()]


def _listed(labels: list[str]) -> str:
    listed, more = "; ".join(labels[:MAX_LABELS]), len(labels) - MAX_LABELS
    return f"{listed} and {more} more" if more > 0 else listed


def _peaks(candidate: Candidate) -> Table:
    study = candidate.study
    figures = {"Robust stability, peak μ": candidate.mu_rs}
    if study.demands_performance:
        figures = {
            "Robust performance, peak μ": candidate.mu_rp,
            f"  at ω (rad/{study.time_unit})": candidate.omega_rp,
            **figures,
            "Nominal performance, peak gain": candidate.nominal_performance,
            "Worst-case gain": candidate.worst_case_gain,
        }
    rows = [[name, number(value)] for name, value in figures.items()]
    rows += [
        ["Peak sensitivity, Ms", f"{candidate.ms:.4g}"],
        ["  under the full uncertainty", f"{candidate.worst_ms:.4g}"],
        ["Noise gain", f"{candidate.noise_gain:.4g}"],
        ["Integrated error", f"{candidate.integral_error:.4g}"],
        ["IAE", f"{candidate.iae:.4g}"],
        ["ISE", f"{candidate.ise:.4g}"],
    ]
    for (name, size), time in zip(
        (candidate.deviation or {}).items(), (candidate.settling or {}).values(), strict=True
    ):
        rows.append([f"Peak deviation of {study.with_unit(name)}", f"{size:.4g}"])
        rows.append([f"  settled after ({study.time_unit})", f"{time:.4g}"])
    return Table(f"{study.name}: {candidate.label}", ["Measure", "Value"], rows)


def _limit_cells(goal: GoalResult) -> list[str]:
    if goal.limit is None:
        return ["", ""]
    return [f"{goal.limit:g}", "yes" if goal.met else "NO"]


def goal_tables(candidate: Candidate) -> list[Table]:
    """Return the goals with their values, if the study has a limit beside robust stability."""
    goals = candidate.goals or []
    if not (candidate.study.constraints.given or len(goals) > 2):
        return []
    rows = [[goal.name, f"{goal.value:.4g}", *_limit_cells(goal)] for goal in goals]
    in_manual = candidate.inner_loops and candidate.sensors.inner_loops_stand_alone
    title = "Goals; an inner loop's are with the outer loops in manual" if in_manual else "Goals"
    return [Table(title, ["Goal", "Value", "Limit", "Met"], rows)] if rows else []


def point_tables(candidate: Candidate) -> list[Table]:
    """Return the figures at each operating point, if there are several."""
    if not candidate.points:
        return []
    study = candidate.study
    columns = {heading: key for heading, key in _columns(study).items() if key != "noise_gain"}
    if not study.is_uncertain:
        columns = {heading: key for heading, key in columns.items() if key not in ("mu_rs", "worst_ms")}
    columns.setdefault("IAE", "iae")
    points: Sequence[Mapping[str, Any]] = candidate.points or []
    rows = [
        [
            point["name"],
            *(number(point[key]) for key in columns.values()),
            *(f"{size:.4g}" for size in point["deviation"].values()),
        ]
        for point in points
    ]
    header = ["Point", *columns, *(f"Peak of {study.with_unit(name)}" for name in study.outputs)]
    return [Table("At each operating point", header, rows)]


def candidate_tables(candidate: Candidate) -> list[Table]:
    tables = (
        point_tables(candidate)
        + goal_tables(candidate)
        + margin_tables([candidate])
        + feedforward_gains(candidate)
        + feedforward_measures([candidate])
    )
    return [_peaks(candidate), *tables] if candidate.status == "ok" else tables


def feedforward_gains(candidate: Candidate) -> list[Table]:
    if candidate.use != "feedforward" or candidate.feedforward is None or candidate.sensors.by_paths:
        return []
    inputs, shown = candidate.study.inputs, candidate.study.shown

    def cell(gain: float, sensor: str, moved: str) -> str:
        return shown.gain(gain, sensor, moved) if shown.units or shown.form else number(gain)

    rows = [
        [name, *(cell(gain, name, moved) for gain, moved in zip(column, inputs, strict=True))]
        for name, column in zip(candidate.measurements, candidate.feedforward.T, strict=True)
    ]
    return [Table("Gains of F", ["From", *(f"to {name}" for name in inputs)], rows)]
