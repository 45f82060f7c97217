"""What a command gives after Ctrl-C: only what is known already, since any further figure may take seconds."""

from typing import Any

from robust._support.display import Table, number, plain_values
from robust.screening.result import STOPPED, Screening
from robust.study.candidate import Candidate
from robust.study.settings import OBJECTIVES
from robust.study.tables import tuning_text
from robust.tuning.tuner import UNFINISHED

AT_HAND = (
    "measurements",
    "use",
    "pairing",
    "inner_loops",
    "status",
    "reason",
    "parameters",
    "feedforward",
    "score",
    "guarantee",
    "finished",
)
NO_VERDICT = "This is no verdict: the other figures, the cautions and the scenarios have not been looked at."


def brief_record(candidate: Candidate) -> dict[str, Any]:
    return {key: plain_values(getattr(candidate, key)) for key in AT_HAND}


def brief_ranking(screening: Screening) -> dict[str, Any]:
    return {
        "format": 1,
        "study": screening.study.name,
        "verdict": f"{STOPPED} {NO_VERDICT}",
        "objective": screening.study.objective,
        "exhaustive": False,
        "finished": False,
        "evaluated": screening.evaluated,
        "candidates": [brief_record(candidate) for candidate in screening],
    }


def brief_table(ranked: list[tuple[int, Candidate]]) -> Table:
    study = ranked[0][1].study
    rows = [[str(rank), c.label, number(c.score), tuning_text(c)] for rank, c in ranked]
    return Table(
        f"{study.name}, so far", ["#", "Measurements", OBJECTIVES[study.objective], "Tuning"], rows, (1, 3)
    )


def brief_lines(candidate: Candidate) -> list[str]:
    if candidate.status != "ok":
        return [*candidate.settings, candidate.verdict]
    figure = f"{OBJECTIVES[candidate.study.objective]} {candidate.score:.4g}"
    if candidate.finished:
        return [*candidate.settings, f"It has {figure}. {NO_VERDICT}"]
    return [*candidate.settings, f"The best so far has {figure}, not proved. {UNFINISHED} {NO_VERDICT}"]
