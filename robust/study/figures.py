"""The figures of a stable setting that a ranking does not need, and so may leave until they are read."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.peak import Peak
from robust.study.controller import Controller
from robust.study.worst import worst_plant
from robust.tuning.closed_design import ClosedDesign

POSTPONED: Any = ...  # stands for such a figure
Value = TypeVar("Value")
FURTHER_FIGURES = (
    "mu_rs",
    "nominal_performance",
    "worst_case_gain",
    "converged",
    "feedforward_gain_peak",
    "worst",
)


class OnDemand(Generic[Value]):
    """A field that may be given as POSTPONED. It is then taken from its owner's `postponed` when it is read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, candidate: Any, value: Value | None) -> None:
        vars(candidate)[self.name] = value

    def __get__(self, candidate: Any, owner: type | None = None) -> Value | None:
        if candidate is None:  # the dataclass asks for the default
            return None
        value = vars(candidate)[self.name]
        return candidate.postponed[self.name] if value is POSTPONED else value


class remembered(Generic[Value]):
    """A `cached_property` that is stored in its owner's `known`, and so outlasts the loop that it came from."""

    def __init__(self, find: Callable[[Any], Value]) -> None:
        self.find, self.__doc__ = find, find.__doc__

    def __get__(self, candidate: Any, owner: type | None = None) -> Value:
        if candidate is None:
            return self  # type: ignore[return-value]
        if (name := self.find.__name__) not in candidate.known:
            candidate.known[name] = self.find(candidate)
        return candidate.known[name]


def main_loops(family: Controller, design: ClosedDesign) -> list[ClosedLoop]:
    """Return the study's own loop at each operating point."""
    return [design.loops.close(point.main_loop) for point in family.figures]


def worst_performance(family: Controller, design: ClosedDesign) -> Peak:
    """Return the highest peak of μ RP among the operating points."""
    peaks = (loop.robust_performance(design.rigor) for loop in main_loops(family, design))
    return max(peaks, key=lambda peak: peak.upper)


def worst_point(family: Controller, design: ClosedDesign) -> int:
    """Return the operating point of the worst-case gain, or of the highest μ RS if that gain is infinite."""
    loops, rigor = main_loops(family, design), design.rigor
    if len(loops) == 1:
        return 0
    return max(
        range(len(loops)), key=lambda k: (loops[k].worst_case_gain(rigor).upper, loops[k].mu_rs(rigor))
    )


def further_figures(family: Controller, design: ClosedDesign) -> dict[str, Any]:
    """Return the values of FURTHER_FIGURES."""
    loops, rigor, points = main_loops(family, design), design.rigor, family.sensors.at_points
    study = points[k := worst_point(family, design)].study
    worst = worst_plant(study, loops[k], rigor) if study.parameters else None
    peaks = [
        peak
        for loop in loops
        for peak in (
            loop.robust_performance(rigor),
            loop.robust_stability(rigor),
            loop.nominal_performance(rigor),
        )
    ]
    return {
        "mu_rs": max(loop.mu_rs(rigor) for loop in loops),
        "nominal_performance": max(loop.nominal_performance(rigor).upper for loop in loops),
        "worst_case_gain": loops[k].worst_case_gain(rigor).upper,
        "converged": all(peak.converged for peak in peaks if peak is not None),
        "feedforward_gain_peak": max(x.peak_gain(family.inner_loop(design.parameters, x)) for x in points),
        "worst": None if worst is None else worst.values,
    }
