"""The files written under --out. Their names never come from a user's text."""

import csv
import io
import json
import os
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robust._support.errors import RobustError
from robust.files.text import open_elsewhere
from robust.models.verdict import Rigor
from robust.report.decision import Decision
from robust.report.page import Advice, Picture, candidate_page, comparison_page, screening_page
from robust.report.step_plot import points_figure, rivals_figure
from robust.report.tables import by_scenario, passes_in_time, simulation_remarks
from robust.screening.result import MAX_BARS, MOST_TRIED, Screening
from robust.screening.subsets import ALONE
from robust.simulation.result import MARGIN_HEIGHT, PANEL_HEIGHT, Simulation
from robust.study.candidate import Candidate
from robust.study.comparison import existing
from robust.study.scheduling import scheduling_of
from robust.study.tune import tune_set

if TYPE_CHECKING:
    from robust.study.best import Best

MAX_PLOTS = 10
OF_THE_REPORT = r"(steps|points|mu-\d{2,})\.png"  # the pictures that belong to report.html
PARTIAL = r"\..+\.\d+\.partial"
ABANDONED = 2.0  # seconds: a half-written file of that age is no other run's work in hand
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

# Heights of plots, in inches.
RANKING_MARGIN = 1.4
BAR_HEIGHT = 0.33


def to_json(record: object) -> str:
    return json.dumps(record, indent=2, allow_nan=False)


def write_whole(path: Path, content: bytes | str) -> None:
    """Write a file atomically. Either the whole new file takes the path, or whatever was there stays."""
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
        raise RobustError(f"Cannot write {path}: {error.strerror}.{open_elsewhere(error)}") from None


def _inert(cell: object) -> object:
    """Return the cell, with an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS):
        return "'" + cell
    return cell


def to_csv(rows: Iterable[Sequence[object]]) -> bytes:
    """Return the rows as CSV for a spreadsheet: marked as UTF-8, and with no formulas."""
    text = io.StringIO()
    csv.writer(text).writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue().encode("utf-8-sig")


def picture(result: Any, height: float = 4, **options: Any) -> bytes:
    """Return a PNG of anything with a `plot(ax)` method."""
    from robust._support.plotting import offscreen, rendered

    figure = offscreen(height=height)
    result.plot(figure.subplots(), **options)
    return rendered(figure)


def _mu_pictures(candidates: Sequence[Candidate]) -> list[bytes]:
    from robust._support.plotting import Sheet

    sheet = Sheet()
    return [sheet.rendered(candidate.plot) for candidate in candidates]


def _responses_picture(runs: Sequence[Simulation]) -> bytes:
    from robust._support.plotting import offscreen, rendered

    first, *others = sorted(runs, key=lambda run: run.diverged)
    panels = len(first.outputs) + len(first.inputs)
    figure = offscreen(height=MARGIN_HEIGHT + PANEL_HEIGHT * panels)
    return rendered(first.plot(figure, others))


def _tuned_values(candidate: Candidate) -> dict[str, float]:
    """Return the tuned values by the name of their column, as in eps[0]."""
    parameters = candidate.parameters or {}
    return {f"{name}[{k}]": value for name, values in parameters.items() for k, value in enumerate(values)}


def _ranking_rows(screening: Screening) -> Iterable[Sequence[object]]:
    keys = [
        "mu_rp",
        "mu_rs",
        "nominal_performance",
        "worst_case_gain",
        "omega_rp",
        "feedforward_gain_peak",
        "sensing_time",
    ]
    columns = list(dict.fromkeys(column for candidate in screening for column in _tuned_values(candidate)))
    yield ["rank", "measurements", "status", *keys, *columns, "reason", "score", "ms", "worst_ms", "use"]
    for rank, candidate in enumerate(screening, 1):
        figures = [getattr(candidate, key) for key in keys]
        tuned = _tuned_values(candidate)
        values = [tuned.get(column) for column in columns]
        yield [
            rank,
            candidate.label,
            candidate.status,
            *figures,
            *values,
            candidate.reason,
            candidate.score,
            candidate.ms,
            candidate.worst_ms,
            candidate.use,
        ]


def simulation_record(
    compared: Iterable[Candidate], runs: Sequence[Simulation], plant: str
) -> dict[str, Any]:
    candidates = [candidate.to_dict() for candidate in compared]
    return {"format": 1, "plant": plant, "candidates": candidates, "runs": [run.to_dict() for run in runs]}


Files = dict[str, bytes | str]  # by name


def _remove_stale(folder: Path, files: Files, own: str) -> None:
    """Remove an earlier run's pictures that these files supersede, and whatever a killed run left half written."""
    superseded = f"{own}|{OF_THE_REPORT}" if "report.html" in files else own
    for path in folder.iterdir():
        with suppress(OSError):
            if (re.fullmatch(superseded, path.name) and path.name not in files) or (
                re.fullmatch(PARTIAL, path.name) and time.time() - path.stat().st_mtime > ABANDONED
            ):
                path.unlink()


def _write_all(folder: Path, files: Files, own: str = "") -> None:
    """Write all the files, and then remove stale ones.

    One that is open in a spreadsheet must not leave the others stale. `own` matches the command's own pictures.
    """
    failures = []
    for name, content in files.items():
        try:
            write_whole(folder / name, content)
        except RobustError as error:
            failures.append(error)
    if failures:
        raise failures[0]
    _remove_stale(folder, files, own)


def _kept(files: Files, name: str, caption: str, png: bytes) -> Picture:
    files[name] = png
    return Picture(caption, png)


def _advice(
    files: Files, chosen: Candidate, rivals: Iterable[Candidate], runs: Sequence[Simulation] = ()
) -> Advice | None:
    from robust._support.plotting import rendered

    if chosen.status != "ok":
        return None
    notes = simulation_remarks(run for run in runs if run.candidate is chosen)
    decision = Decision(
        chosen,
        [rival for rival in rivals if rival is not chosen],
        passes_in_time(chosen, runs),
        list(dict.fromkeys(notes)),
    )
    steps = points = None
    if (figure := rivals_figure(chosen, decision.rivals)) is not None:
        caption = f"Responses of the nominal plant to each step{chosen.sensors.place}"
        steps = _kept(files, "steps.png", caption, rendered(figure))
    if (figure := points_figure(chosen)) is not None:
        points = _kept(files, "points.png", "Responses at each operating point", rendered(figure))
    return Advice(decision, steps, points)


def _baselines(candidate: Candidate, alone: Candidate | None = None) -> Iterator[Candidate]:
    """Yield feedback only, which is tuned now unless it is given, and then the tunings that run today."""
    if alone is not None:
        yield alone
    elif candidate.measurements and candidate.finished:
        # The study's own kind of controller may not suit a plant that `analyze` took.
        with suppress(RobustError):
            yield tune_set(candidate.study, *ALONE, Rigor.SAMPLED)
    yield from existing(candidate.study, "fast", Rigor.SAMPLED)


def candidate_record(candidate: Candidate, best: "Best | None") -> dict[str, Any]:
    record = candidate.to_dict() | ({} if best is None else {"best": best.to_dict()})
    return (
        record if (alone := scheduling_of(candidate)) is None else record | {"own_tunings": alone.to_list()}
    )


def _holds_ranking(folder: Path) -> bool:
    return (folder / "ranking.json").exists()


def save_candidate(candidate: Candidate, folder: Path, best: "Best | None" = None) -> None:
    own: Files = {"result.json": to_json(candidate_record(candidate, best))}
    shared: Files = {}
    pictures = _mu_pictures([candidate]) if candidate.status == "ok" else []
    plots = [_kept(own, "mu.png", candidate.label, png) for png in pictures]
    advice = _advice(shared, candidate, _baselines(candidate))
    own["result.html"] = shared["report.html"] = candidate_page(
        candidate, advice, plots, best.lines if best else ()
    )
    _write_all(folder, own if _holds_ranking(folder) else own | shared, r"mu\.png|unfinished\.json")


def _plots(files: Files, ranked: Iterable[tuple[int, Candidate]]) -> list[tuple[int, Candidate, Picture]]:
    stable = [(rank, candidate) for rank, candidate in ranked if candidate.status == "ok"]
    plots = []
    for (rank, candidate), png in zip(stable, _mu_pictures([one for _, one in stable]), strict=True):
        caption = f"μ against frequency for {candidate.label}"
        plots.append((rank, candidate, _kept(files, f"mu-{rank:02}.png", caption, png)))
    return plots


def _responses(files: Files, stem: str, runs: Sequence[Simulation]) -> list[Picture]:
    return [
        _kept(files, f"{stem}-{number:02}.png", name, _responses_picture(group))
        for number, (name, group) in enumerate(by_scenario(runs).items(), 1)
    ]


def _holds_screen(folder: Path) -> bool:
    """Return whether the folder has a screen's ranking, which another command must leave as it is."""
    try:
        return not json.loads((folder / "ranking.json").read_bytes()).get("simulated")
    except (OSError, ValueError, AttributeError):
        return False


def save_comparison(
    candidates: list[Candidate], folder: Path, runs: Sequence[Simulation], plant: str
) -> None:
    own: Files = {"comparison.json": to_json(simulation_record(candidates, runs, plant))}
    shared: Files = {}
    plots = _plots(shared, enumerate(candidates[:MAX_PLOTS], 1))
    best = min(candidates, key=lambda c: (not passes_in_time(c, runs), c.score is None, c.score or 0))
    page = comparison_page(
        candidates,
        _advice(shared, best, candidates, runs),
        plots,
        runs,
        plant,
        _responses(own, "compared", runs),
    )
    own["comparison.html"] = shared["report.html"] = page
    _write_all(folder, own if _holds_ranking(folder) else own | shared, r"compared-\d{2,}\.png")


def save_screening(
    screening: Screening, folder: Path, runs: Sequence[Simulation] = (), plant: str = ""
) -> None:
    """Write a screen's ranking, plots and report to the folder. With a `plant`, it is a simulation's."""
    record = screening.to_dict() | ({"simulated": True} if plant else {})
    ranking: Files = {"ranking.json": to_json(record), "ranking.csv": to_csv(_ranking_rows(screening))}
    own: Files = {}
    height = RANKING_MARGIN + BAR_HEIGHT * min(len(screening), MAX_BARS + 1)
    chart = _kept(ranking, "ranking.png", "Ranking", picture(screening, height))
    plots, responses = _plots(ranking, screening.shown(MAX_PLOTS)), _responses(own, "responses", runs)
    alone = next(candidate for candidate in screening if not candidate.measurements)
    tried = [run.candidate for run in runs] or screening[:MOST_TRIED]
    chosen = next((c for c in screening[:MOST_TRIED] if c in tried and passes_in_time(c, runs)), screening[0])
    advice = _advice(ranking, chosen, _baselines(chosen, alone), runs)
    ranking["report.html"] = screening_page(screening, advice, chart, plots, runs, plant, responses)
    if plant:
        own["simulation.json"] = to_json(simulation_record(screening, runs, plant))
        own["simulation.html"] = ranking["report.html"]
    files = own if plant and _holds_screen(folder) else ranking | own
    _write_all(folder, files, r"responses-\d{2,}\.png" if plant else "")
