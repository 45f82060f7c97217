"""A setting's figures at each operating point, the worst of them, and which point holds the tuning back."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict, cast

from robust.study.operability import LoopRecord, Operability
from robust.study.settings import OBJECTIVES
from robust.tuning.closed_design import ClosedDesign

SETTLED = 0.05  # of the deviation
AT_LIMIT = 0.98  # of a limit: a value that holds the tuning back
HIGHER_IS_WORSE = ("gain_down", "ms")  # among the margins


class PointRecord(TypedDict):
    """One operating point's own figures, which have the meanings of a candidate's."""

    name: str
    score: float
    mu_rp: float
    mu_rs: float
    nominal_performance: float
    worst_case_gain: float
    ms: float
    worst_ms: float
    noise_gain: float
    integral_error: float
    iae: float
    ise: float
    deviation: dict[str, float]
    settling: dict[str, float]
    margins: list[LoopRecord]


def largest_by_name(figures: Iterable[Mapping[str, float]]) -> dict[str, float]:
    first, *others = figures
    return {name: max([size, *(other[name] for other in others)]) for name, size in first.items()}


def worst_margins(by_point: Iterable[Sequence[LoopRecord]]) -> list[LoopRecord]:
    """Return each margin of each loop, at whichever point it is smallest."""
    by_loop: dict[str, list[Mapping[str, Any]]] = {}
    for margins in by_point:
        for loop in margins:
            by_loop.setdefault(loop["loop"], []).append(loop)
    return [
        cast(
            LoopRecord,
            {key: (max if key in HIGHER_IS_WORSE else min)(x[key] for x in found) for key in found[0]},
        )
        for found in by_loop.values()
    ]


def settling_bands(deviation: Mapping[str, float]) -> dict[str, float]:
    return {name: SETTLED * size for name, size in deviation.items()}


def notes_by_point(points: Sequence[Operability], notes: Sequence[Sequence[str]]) -> list[str]:
    """Return each note once, with the points that it is for, unless those are all."""
    names: dict[str, list[str]] = {}
    for point, own in zip(points, notes, strict=True):
        for note in own:
            names.setdefault(note, []).append(f"“{point.sensors.study.point_name}”")
    return [note if len(at) == len(points) else f"At {', '.join(at)}: {note}" for note, at in names.items()]


def figures_at(terms: Operability, design: ClosedDesign, bands: dict[str, float]) -> PointRecord:
    """Return the point's name, and its own value of each figure that a candidate has the worst of."""
    loop, rigor = terms.main_loop, design.rigor
    return {
        "name": terms.sensors.study.point_name,
        "score": design.outcomes(design.problem.goals[0])[terms.point].value,
        "mu_rp": loop.robust_performance(rigor).upper,
        "mu_rs": loop.mu_rs(rigor),
        "nominal_performance": loop.nominal_performance(rigor).upper,
        "worst_case_gain": loop.worst_case_gain(rigor).upper,
        "ms": terms.ms,
        "worst_ms": terms.worst_ms,
        "noise_gain": terms.noise_gain,
        "integral_error": terms.integral_error,
        "iae": terms.step_error("iae"),
        "ise": terms.step_error("ise"),
        "deviation": terms.deviation,
        "settling": terms.settling(bands),
        "margins": terms.margins,
    }


def what_limits(design: ClosedDesign, objective: str) -> str:
    """Return a sentence on the points at which a hard goal is at its limit, and the objective at its worst."""
    soft, *hard = design.problem.goals
    tight = [x for goal in hard for x in design.outcomes(goal) if x.load >= AT_LIMIT]
    worst = design.worst_of(soft)
    text = f"The {OBJECTIVES[objective]} is worst{soft.place(worst.plant)}"
    if not tight or worst.value == math.inf:
        return f"{text}, so that operating point limits the tuning."
    limits = "; ".join(f"{x.goal.name}{x.goal.place(x.plant)} ({x.value:.4g})" for x in tight)
    return f"The tuning is limited by {limits}. {text}."
