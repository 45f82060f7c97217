"""Simulations, shortlists and studies as tables."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

from robust._support.display import Table
from robust._support.errors import RobustError
from robust.models.exact.terms import MAX_ORDER
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.screening.shortlist import Shortlist
from robust.simulation.result import Simulation
from robust.study.candidate import Candidate
from robust.study.comparison import comparison_verdict
from robust.study.settings import OBJECTIVES
from robust.study.study import Study

MEASURES = {"ise": "ISE", "iae": "IAE", "travel": "Travel"}


def by_scenario(runs: Iterable[Simulation]) -> dict[str, list[Simulation]]:
    groups: dict[str, list[Simulation]] = {}
    for run in runs:
        groups.setdefault(run.scenario.name, []).append(run)
    return groups


def simulation_tables(runs: Iterable[Simulation], plant: str) -> list[Table]:
    """Return a table for each scenario. Of several sampled plants, the largest errors are shown."""
    tables = []
    for name, group in by_scenario(runs).items():
        columns = [(kind, output) for kind in ("ise", "iae") for output in group[0].outputs]
        columns += [("travel", name) for name in group[0].inputs]
        rows = []
        for candidate in dict.fromkeys(run.candidate for run in group):
            own = [run for run in group if run.candidate is candidate]
            errors = [max(getattr(run, kind)[output] for run in own) for kind, output in columns]
            rows.append([candidate.label, *("diverged" if math.isinf(x) else f"{x:.5g}" for x in errors)])
        which = f"worst of {len(own)} sampled plants" if plant == "sampled" else f"{plant} plant"
        if plant == "worst":
            which = "each on the plant of its own worst-case gain"
        first = "Tuning" if group[0].candidate.name else "Measurements"
        header = [first, *(f"{MEASURES[kind]} {signal}" for kind, signal in columns)]
        tables.append(Table(f"{name} ({which})", header, rows))
    return tables


def passes_in_time(candidate: Candidate, runs: Sequence[Simulation]) -> bool:
    """Return whether it passes, and none of its runs is unstable."""
    return candidate.passes and not any(
        run.diverged or run.swings_up for run in runs if run.candidate is candidate
    )


def comparison_outcome(candidates: list[Candidate], runs: Sequence[Simulation]) -> tuple[bool, str]:
    """Return whether any tuning passes, and the verdict."""
    passing = [candidate for candidate in candidates if passes_in_time(candidate, runs)]
    return bool(passing), comparison_verdict(candidates, passing, any(run.notes for run in runs))


def simulation_remarks(runs: Iterable[Simulation]) -> list[str]:
    return [f"{run.candidate.label}, {run.scenario.name}: {note}" for run in runs for note in run.notes]


def shortlist_tables(shortlist: Shortlist) -> list[Table]:
    rows = []
    for size, ranked in shortlist.by_size.items():
        for rank, found in enumerate(ranked, 1):
            loss = f"{found.loss:.5g}"
            if not found.proven:
                loss += " (best so far)"
            rows.append([str(size), str(rank), ", ".join(shortlist.names_of(found)), loss])
    header = ["Sensors", "#", "Measurements", "Loss"]
    return [Table(f"Best subsets by {shortlist.loss_name}", header, rows, text_columns=(2,))]


def _shortened(text: str) -> str:
    """Return the text with long decimals cut to seven digits."""
    return re.sub(r"[0-9]+\.[0-9]{7,}(?:e[-+][0-9]+)?", lambda number: f"{float(number[0]):.7g}", text)


def _text_table(title: str, header: Sequence[str], lines: Sequence[Sequence[str]]) -> Table:
    return Table(title, header, lines, text_columns=tuple(range(len(header))))


def _setting_lines(study: Study) -> list[list[str]]:
    controller = study.controller
    kind = f"IMC, {controller.form} form" if controller.type == "imc" else controller.type.upper()
    tuning = (
        "Luyben's BLT"
        if controller.method == "blt"
        else f"least {OBJECTIVES[study.objective]}, subject to robust stability"
    )
    shaping = "tuned fraction and lead-lag" if study.tuned_feedforward else "static"
    lines = [
        ["Time unit", study.time_unit],
        ["Controller", kind],
        ["Tuning", tuning],
        ["Feed-forward", "tuned for each path" if study.tuned_paths else shaping],
        ["Designed for", ", ".join(study.design_for) or "-"],
    ]
    if not (study.measurements and "feedforward" in study.uses):
        del lines[-2:]
    for name, (low, high) in controller.bounds.items():
        lines.append([f"Bounds on {name}", f"{low:g} to {high:g}"])
    for name, by_loop in controller.loop_bounds.items():
        lines += [
            [f"Bounds on {name} for {loop}", f"{low:g} to {high:g}"] for loop, (low, high) in by_loop.items()
        ]
    lines += [[f"Inner loop on {moved}", sensor] for moved, sensor in controller.cascade.items()]
    if controller.decoupler:
        lines.append(["Decoupler", controller.decoupler])
    times = {name: time for name in study.model.outputs if (time := controller.sample_time_of(name))}
    for time in sorted(set(times.values())):
        read = [name for name in times if times[name] == time]
        lines.append(
            [f"Sampled every {time:g}", "all" if len(read) == len(study.model.outputs) else ", ".join(read)]
        )
    limits = study.constraints.given
    limits |= {
        f"the deviation of {study.with_unit(name)}": most
        for name, most in limits.pop("deviation", {}).items()
    }
    lines += [[f"Limit on {name}", f"{most:g}"] for name, most in limits.items()]
    if study.output_scales:
        lines += [
            [f"Scale of {study.with_unit(name)}", f"{x:g}"]
            for name, x in zip(study.outputs, study.output_scales, strict=True)
        ]
    for name, known in study.parameters.items():
        lines.append([f"Range of {name}", f"{known.low:g} to {known.high:g}, nominally {known.nominal:g}"])
    return lines


def _weight_lines(study: Study, rows: Sequence[str]) -> list[list[str]]:
    """Return the rows of the table of weights. Signals that share a weight share a line."""

    def grouped(what: str, column: TransferMatrix) -> list[list[str]]:
        names: dict[str, list[str]] = {}
        for name, (text,) in zip(column.outputs, column.to_text(), strict=True):
            sharing = names.setdefault(text, [])
            if name in rows or name in study.model.inputs:
                sharing.append(name)
        return [[what, ", ".join(signals), _shortened(text)] for text, signals in names.items() if signals]

    lines = []
    for name, given in study.uncertainty.items():
        block = "diagonal" if given.diagonal else "full"
        lines += grouped(f"{name}, {block} block", given.weight)
    weights = {
        "Performance": study.performance_weight if study.demands_performance else None,
        "Disturbance size": study.disturbance_weight,
        "Input moves": study.input_weight,
        "Noise size": study.noise_weight,
        "Set point size": study.setpoint_weight,
    }
    for what, weight in weights.items():
        if weight is not None:
            lines += grouped(what, weight)
    return lines


def _entries(model: TransferMatrix) -> list[list[str]]:
    """Return each as text, unless its order is too high for anyone to read."""
    if model.states is None or len(model.states.matrices.A) <= MAX_ORDER:
        with suppress(RobustError):  # its coefficients may be beyond floats
            return model.to_text()
    assert model.states is not None
    return [[f"state space, with {len(model.states.matrices.A)} states"] * len(model.inputs)] * len(
        model.outputs
    )


def study_tables(study: Study, measurements: Sequence[str]) -> list[Table]:
    """Return tables of the inputs to the analysis, with the models of these measurements."""
    rows = [*study.outputs, *(name for name in study.measurements if name in measurements)]

    def model_table(point: Study) -> Table:
        texts = zip(rows, _entries(point.model[rows, :]), strict=True)
        title = "Nominal model" if point.parameters else "Model"
        title += f" at “{point.point_name}”" * bool(study.operating_points)
        return _text_table(
            title, ["", *study.model.inputs], [[name, *map(_shortened, row)] for name, row in texts]
        )

    return [
        _text_table("Settings", ["Setting", "Value"], _setting_lines(study)),
        _text_table("Weights", ["Weight", "Signals", "Transfer function"], _weight_lines(study, rows)),
        *map(model_table, study.at_points),
    ]
