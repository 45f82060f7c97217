"""The commands that run loops in time: simulate and compare."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

import robust
from robust._support.errors import RobustError, check_choice, check_count
from robust._support.progress import progress_bar, status_line
from robust.cli.options import Json, Measurements, Out, StudyPath, Use, name_list, names, prepared
from robust.cli.terminal import INTERRUPTED, WRITING, say, show

if TYPE_CHECKING:
    from robust.simulation.result import Simulation
    from robust.study.candidate import Candidate
    from robust.study.scenario import Scenario
    from robust.study.study import Study

ScenarioName = Annotated[
    str | None, typer.Option(metavar="NAME", help="Only this one of the study's scenarios.")
]
PlantKind = Annotated[
    str, typer.Option(help="nominal, worst (the worst case), sampled, or an operating point.")
]
Samples = Annotated[int, typer.Option(help="Plants to draw with --plant sampled.")]


def _chosen_scenarios(study: "Study", scenario: str | None) -> list["Scenario"]:
    if scenario is not None:
        check_choice("scenario", scenario, [given.name for given in study.scenarios])
    return [given for given in study.scenarios if scenario in (None, given.name)]


def _draw_count(study: "Study", plant: str, samples: int) -> int:
    from robust.simulation.plants import KINDS

    check_choice("plant", plant, (*KINDS, *study.point_names))
    return check_count("samples", samples) if plant == "sampled" else 1


def _simulate_all(
    candidates: Sequence["Candidate"], scenarios: Sequence["Scenario"], plant: str, draws: int
) -> list["Simulation"]:
    stable = [candidate for candidate in candidates if candidate.status == "ok"]
    jobs, runs = list(itertools.product(scenarios, stable, range(draws))), []
    with progress_bar("Simulating") as progress:
        for scenario, candidate, seed in jobs:
            runs.append(robust.simulate(candidate, scenario, plant=plant, seed=seed))
            progress(len(runs), len(jobs))
    return runs


def simulate(
    path: StudyPath,
    measurements: Measurements = None,
    scenario: ScenarioName = None,
    plant: PlantKind = "nominal",
    samples: Samples = 10,
    top: Annotated[int, typer.Option(help="Compare this many of the best candidates.")] = 4,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Tune the candidates, then compare them in the study's scenarios."""
    from robust.report import output, tables
    from robust.study.tables import ranking, remarks

    study = robust.load_study(path)
    if not study.scenarios:
        raise RobustError(
            f"{path}: there is no scenario. Add a [[scenarios]] table with a duration and some steps."
        )
    draws, chosen = _draw_count(study, plant, samples), _chosen_scenarios(study, scenario)
    if measurements is not None:
        only = study.checked(names(measurements, study.measurements))
        study = replace(study, candidates=(only,), shortlisted=False)
    prepared(out)
    with progress_bar("Tuning") as progress:
        screening = robust.screen(study, top=top, out=out, progress=progress)
    if not screening.finished:
        raise typer.Exit(INTERRUPTED)
    for notice in screening.notices:
        say(notice, stderr=True)
    runs = _simulate_all(screening, chosen, plant, draws)
    if as_json:
        print(output.to_json(output.simulation_record(screening, runs, plant)))
    else:
        show([ranking(study.name, enumerate(screening, 1)), *tables.simulation_tables(runs, plant)])
        say(*screening[0].settings, *remarks(screening), *tables.simulation_remarks(runs))
    if out is not None:
        with status_line(WRITING):
            output.save_screening(screening, out, runs, plant)


def compare(
    path: StudyPath,
    tuned: Annotated[
        bool, typer.Option("--tuned", help="Also tune the study's controller, beside them.")
    ] = False,
    measurements: Annotated[list[str] | None, name_list("The sensors that --tuned uses.")] = None,
    use: Use = None,
    scenario: ScenarioName = None,
    plant: PlantKind = "nominal",
    samples: Samples = 10,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Compare the study's existing tunings, side by side and in time."""
    from robust.report import output, tables
    from robust.simulation.steps import step_scenarios
    from robust.study.tables import comparison_tables, legend, plant_remarks

    study = robust.load_study(path)
    draws, chosen = _draw_count(study, plant, samples), _chosen_scenarios(study, scenario)
    prepared(out)
    with status_line("Analysing"):
        candidates = robust.compare(study)
    if tuned or measurements:
        ours = robust.tune(study, names(measurements, study.measurements), use=use)
        if not ours.finished:
            raise typer.Exit(INTERRUPTED)
        candidates.append(replace(ours, name="tuned by robust"))
    runs = _simulate_all(candidates, chosen or step_scenarios(candidates), plant, draws)
    if as_json:
        print(output.to_json(output.simulation_record(candidates, runs, plant)))
    else:
        show([*comparison_tables(candidates), *tables.simulation_tables(runs, plant)])
        say(legend(study), *tables.simulation_remarks(runs), "")
        for candidate in candidates:
            say(repr(candidate), *(f"  {line}" for line in plant_remarks(candidate)))
        say("", tables.comparison_outcome(candidates, runs)[1])
    if out is not None:
        with status_line(WRITING):
            output.save_comparison(candidates, out, runs, plant)
