"""The files written under --out. Their names never come from a user's text."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from robust.design.candidate import Candidate
from robust.design.screening import MAX_BARS, Screening
from robust.errors import RobustError
from robust.report.tables import by_scenario, shown
from robust.simulation.result import Simulation

MAX_PLOTS = 10


def to_json(record: Any) -> str:
    return json.dumps(record, indent=2, allow_nan=False)


def write_whole(path: Path, content: bytes | str) -> None:
    """Either the whole new file takes the path, or whatever was there stays."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise RobustError(f"Cannot write {path}: {error.strerror}.") from None


def picture(result: Any, height: float = 4) -> bytes:
    """A PNG of anything with a `plot(ax)` method."""
    from robust.plotting import offscreen, rendered

    figure = offscreen(height=height)
    result.plot(figure.subplots())
    return rendered(figure)


def save_candidate(candidate: Candidate, folder: Path) -> None:
    write_whole(folder / "result.json", to_json(candidate.to_dict()))
    if candidate.status == "ok":
        write_whole(folder / "mu.png", picture(candidate))


def responses_picture(runs: Sequence[Simulation]) -> bytes:
    from robust.plotting import offscreen, rendered

    first, *others = sorted(runs, key=lambda run: run.diverged)
    return rendered(first.plot(offscreen(height=1 + 1.6 * (len(first.outputs) + len(first.inputs))), others))


def simulation_record(screening: Screening, runs: Sequence[Simulation], plant: str) -> dict[str, Any]:
    candidates = [candidate.to_dict() for candidate in screening]
    return {"format": 1, "plant": plant, "candidates": candidates, "runs": [run.to_dict() for run in runs]}


def save_screening(
    screening: Screening, folder: Path, runs: Sequence[Simulation] = (), plant: str = ""
) -> None:
    write_whole(folder / "ranking.json", to_json(screening.to_dict()))
    write_whole(folder / "ranking.png", picture(screening, 1.4 + 0.33 * min(len(screening), MAX_BARS + 1)))
    for rank, candidate in shown(screening, MAX_PLOTS):
        if candidate.status == "ok":
            write_whole(folder / f"mu-{rank:02}.png", picture(candidate))
    if runs:
        write_whole(folder / "simulation.json", to_json(simulation_record(screening, runs, plant)))
    for number, group in enumerate(by_scenario(runs).values(), 1):
        write_whole(folder / f"responses-{number:02}.png", responses_picture(group))
