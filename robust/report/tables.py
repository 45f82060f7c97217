"""Results as rows of plain text, for the terminal and the report alike."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from robust.design.candidate import Candidate
from robust.design.screening import Screening
from robust.simulation.result import Simulation

LEGEND = (
    "μ RP: robust performance. μ RS: robust stability. NP: nominal performance. Each holds if below 1. "
    "Worst gain: the largest weighted error under the full uncertainty."
)


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: tuple[int, ...] = (0,)  # the others hold numbers


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "-"
    if math.isinf(value):
        return "∞"
    return f"{value:.{digits}f}" if value == 0 or 1e-3 <= abs(value) < 1e4 else f"{value:.{digits - 1}e}"


def numbers(values: Iterable[float] | None) -> str:
    return "-" if values is None else ", ".join(f"{value:.4g}" for value in values) or "-"


def _tuning(candidate: Candidate) -> str:
    if candidate.status != "ok":
        return candidate.status
    given = (candidate.parameters or {}).items()
    text = "; ".join(f"{name} {', '.join(f'{v:.3g}' for v in values)}" for name, values in given)
    return text + " *" * bool(candidate.at_bounds)


def ranking(title: str, candidates: Iterable[tuple[int, Candidate]], first: str = "#") -> Table:
    rows = [
        [
            str(k),
            c.label,
            *map(number, (c.mu_rp, c.mu_rs, c.nominal_performance, c.worst_case_gain)),
            _tuning(c),
        ]
        for k, c in candidates
    ]
    return Table(title, [first, "Measurements", "μ RP", "μ RS", "NP", "Worst gain", "Tuning"], rows, (1, 6))


def feedforward_measures(candidates: Sequence[Candidate]) -> list[Table]:
    """Zhang's table 3, with how fast each set senses the disturbance."""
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
    return [Table("Feed-forward measures", header, rows)] * any(c.measurements for c in candidates)


def remarks(candidates: Iterable[Candidate]) -> list[str]:
    """Why candidates were rejected, and anything to know of the others. A shared remark is made once."""
    labels: dict[str, list[str]] = {}
    for c in candidates:
        loose = ["A search did not converge: the bounds hold, but may be loose."] * (c.converged is False)
        for text in filter(None, [c.reason, *c.notes, *loose]):
            labels.setdefault(text, []).append(c.label)
    return [
        f"{'; '.join(names[:4])}{f' and {len(names) - 4} more' * (len(names) > 4)}: {text}"
        for text, names in labels.items()
    ]


def shown(screening: Screening, limit: int) -> list[tuple[int, Candidate]]:
    """The first `limit` candidates with their ranks, and feedback only wherever it ranks."""
    return [(k, c) for k, c in enumerate(screening, 1) if k <= limit or not c.measurements]


def screening_tables(screening: Screening, limit: int) -> list[Table]:
    rows = shown(screening, limit)
    title = screening.study.name + f" ({len(rows)} of {screening.evaluated} sets)" * (
        len(rows) < screening.evaluated
    )
    tables = [ranking(title, rows), *feedforward_measures([c for _, c in rows])]
    if len(rows) < screening.evaluated or screening.evaluated > 1 + len(screening.study.candidates):
        tables.append(ranking("Best set of each size", screening.best_by_size.items(), "Size"))
    return tables


def candidate_tables(candidate: Candidate) -> list[Table]:
    study = candidate.study
    peaks = [
        ["Robust performance, peak μ", number(candidate.mu_rp)],
        [f"  at ω (rad/{study.time_unit})", number(candidate.omega_rp)],
        ["Robust stability, peak μ", number(candidate.mu_rs)],
        ["Nominal performance, peak gain", number(candidate.nominal_performance)],
        ["Worst-case gain", number(candidate.worst_case_gain)],
    ]
    tables = [Table(f"{study.name}: {candidate.label}", ["Measure", "Value"], peaks)] * (
        candidate.status == "ok"
    )
    if candidate.measurements and candidate.feedforward is not None:
        rows = [
            [name, *map(number, column)]
            for name, column in zip(candidate.measurements, candidate.feedforward.T, strict=True)
        ]
        tables.append(Table("Gains of F", ["From", *(f"to {name}" for name in study.inputs)], rows))
    return tables + feedforward_measures([candidate])


def by_scenario(runs: Iterable[Simulation]) -> dict[str, list[Simulation]]:
    groups: dict[str, list[Simulation]] = {}
    for run in runs:
        groups.setdefault(run.scenario.name, []).append(run)
    return groups


def simulation_tables(runs: Iterable[Simulation], plant: str) -> list[Table]:
    """A table for each scenario. Of several sampled plants, the largest errors are shown."""
    tables = []
    for name, group in by_scenario(runs).items():
        columns = [(kind, output) for kind in ("ise", "iae") for output in group[0].outputs]
        rows = []
        for candidate in dict.fromkeys(run.candidate for run in group):
            own = [run for run in group if run.candidate is candidate]
            errors = [max(getattr(run, kind)[output] for run in own) for kind, output in columns]
            rows.append([candidate.label, *("diverged" if math.isinf(x) else f"{x:.5g}" for x in errors)])
        which = f"worst of {len(own)} sampled plants" if plant == "sampled" else f"{plant} plant"
        header = ["Measurements", *(f"{kind.upper()} {output}" for kind, output in columns)]
        tables.append(Table(f"{name} ({which})", header, rows))
    return tables


def simulation_remarks(runs: Iterable[Simulation]) -> list[str]:
    return [f"{run.candidate.label}, {run.scenario.name}: {note}" for run in runs for note in run.notes]
