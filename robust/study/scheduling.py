"""What a tuning for each operating point would gain on one for all: the case for or against gain scheduling."""

from dataclasses import dataclass, replace
from typing import Any

from robust._support.display import Table, plain_values
from robust._support.errors import RobustError
from robust._support.kept import kept
from robust.study.candidate import Candidate
from robust.study.feedforward import Sensors
from robust.study.settings import OBJECTIVES
from robust.study.tune import tune_wiring

WORTH_SCHEDULING = 0.2  # of a point's score: less is seldom worth a second set of settings


def _tuned_alone(point: Sensors) -> Candidate:
    study = replace(point.study, operating_points=(), scenarios=())
    try:
        return tune_wiring(replace(point, study=study, design=None))
    except RobustError as error:  # as for an IMC at a point that is unstable
        return Candidate(study, list(point.measurements), "infeasible", str(error))


@dataclass(frozen=True, eq=False)
class Scheduling:
    """Each of `alone` has the wiring of `shared`, and is designed and tuned for one point, within the same limits."""

    shared: Candidate
    alone: list[Candidate]

    @property
    def gains(self) -> list[float | None]:
        """The share of each point's score that its own tuning would save."""
        shared = [point["score"] for point in self.shared.points or ()] or [0.0] * len(self.alone)
        return [
            None if own.score is None or not score else 1 - own.score / score
            for own, score in zip(self.alone, shared, strict=True)
        ]

    @property
    def advice(self) -> str:
        names, objective = self.shared.study.point_names, OBJECTIVES[self.shared.study.objective]
        if without := [f"“{name}”" for name, own in zip(names, self.alone, strict=True) if own.score is None]:
            return f"Gain scheduling would not do: no tuning was found for {', '.join(without)}, even alone."
        if self.shared.status != "ok":
            return "Each operating point has a tuning of its own, so gain scheduling may serve."
        gain, name = max((gain or 0.0, name) for gain, name in zip(self.gains, names, strict=True))
        if gain < WORTH_SCHEDULING:
            return f"A tuning for each point would lower the {objective} by {max(gain, 0):.0%} at most, so one will do."
        return (
            f"A tuning for each point would lower the {objective} by up to {gain:.0%}, at “{name}”, so gain scheduling "
            "may pay. These figures hold only while the plant stays near one point."
        )

    @property
    def table(self) -> Table:
        objective = OBJECTIVES[self.shared.study.objective]
        rows = [
            [
                own.study.point_name,
                own.status if own.score is None else f"{own.score:.4g}",
                "" if gain is None else f"{round(100 * gain)}%",
                "\n".join(own.settings),
            ]
            for own, gain in zip(self.alone, self.gains, strict=True)
        ]
        header = ["Point", objective[0].upper() + objective[1:], "Saves", "Its settings"]
        return Table("With a tuning for each operating point", header, rows, (0, 3))

    def to_list(self) -> list[dict[str, Any]]:
        keys = ("status", "reason", "score", "parameters")
        return plain_values(
            [
                {"name": own.study.point_name, **{key: getattr(own, key) for key in keys}, "saves": gain}
                for own, gain in zip(self.alone, self.gains, strict=True)
            ]
        )


@kept
def scheduling_of(candidate: Candidate) -> Scheduling | None:
    """Return its points' own tunings, unless the study has only one point, or the user has run out of time."""
    if not (candidate.study.operating_points and candidate.finished):
        return None
    return Scheduling(candidate, [_tuned_alone(point) for point in candidate.sensors.at_points])
