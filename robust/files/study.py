"""`load_study`: from a TOML file to a `Study`."""

from __future__ import annotations

import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from robust._support.errors import RobustError
from robust.files import schema
from robust.files.entries import at_key, known_names, sizes, uncertainty, weight, weight_on_some
from robust.files.numbers import MAX_QUOTED
from robust.files.study_controller import controller_settings, pid_form, with_checked_structure
from robust.files.study_points import models_by_point, with_points
from robust.files.study_tunings import existing_tunings
from robust.files.table import visible
from robust.files.text import read_text
from robust.models.operands import SystemLike
from robust.screening.shortlist import shortlisted
from robust.study.scenario import Scenario
from robust.study.settings import (
    STEP_OBJECTIVES,
    USES,
    WEIGHTED_OBJECTIVES,
    Constraints,
    Names,
    SelectionSettings,
    Uncertainty,
)
from robust.study.steps import steady_sizes
from robust.study.study import Study

FORMAT = 1
MAX_BYTES = 20_000_000
MAX_LOOP_SIGNALS = 50  # inputs, outputs or disturbances, each
MAX_MEASUREMENTS = 1000
MAX_NAME, MAX_UNIT = 200, 40
WINDOWS_PATH = re.compile(r'^\s*model\s*=\s*"[^"\n]*\\', re.MULTILINE)
SINGLE_QUOTES = "Put a path with backslashes in single quotes, as in model = 'C:\\data\\model.csv'."


def _check_signals(signals: schema.Signals) -> None:
    for kind, names in signals.names.items():
        limit = MAX_MEASUREMENTS if kind == "measurements" else MAX_LOOP_SIGNALS
        if len(names) > limit:
            raise RobustError(f"signals.{kind}: {len(names)} are over the limit of {limit}.")
        for name in names:
            if not name.strip() or not name.isprintable() or len(name) > MAX_NAME:
                raise RobustError(
                    f"signals.{kind}: {name[:MAX_QUOTED]!r} is no name. Use 1 to {MAX_NAME} printable characters."
                )
    for first, second in (("inputs", "disturbances"), ("outputs", "measurements")):
        names = getattr(signals, first) + getattr(signals, second)
        twice = [name for i, name in enumerate(names) if name in names[:i]]
        if twice:
            raise RobustError(
                f"signals: {twice[0]!r} stands twice among the {first} and {second}. Rename one."
            )


def _scenarios(given: list[schema.Scenario], study: Study) -> tuple[Scenario, ...]:
    scenarios: dict[str, Scenario] = {}
    for i, table in enumerate(given):
        scenario = Scenario(**table.model_dump(exclude={"name"}), name=table.name or f"scenario {i + 1}")
        with at_key(f"scenarios[{i}]"):
            study.check_scenario(scenario)
            if scenario.name in scenarios:
                raise RobustError(f"the name {scenario.name!r} is taken. Give each scenario its own.")
        scenarios[scenario.name] = scenario
    return tuple(scenarios.values())


def _selection(
    given: schema.Selection | None, inputs: Names, outputs: Names, measurements: Names
) -> SelectionSettings | None:
    if given is None:
        return None
    return SelectionSettings(
        sizes("selection.noise", given.noise, measurements, "measurements"),
        sizes("selection.input_noise", given.input_noise, inputs, "inputs"),
        sizes("selection.output_scales", given.output_scales, outputs, "outputs", positive=True),
        given.max_size,
        given.top,
        given.criterion,
    )


def _objective(given: schema.StudyFile, has_ranges: bool, has_points: bool) -> str:
    constrained = bool(given.constraints.model_fields_set - {"output_scales"})
    weighted = "weight" in given.performance.model_fields_set
    objective = given.performance.objective or ("integral_error" if constrained and not weighted else "mu")
    uncertain = has_ranges or given.uncertainty.model_fields_set & {"inputs", "G"}
    if given.constraints.mu_rs is not None and not (uncertain or given.uncertainty.Gs is not None):
        raise RobustError(
            "constraints.mu_rs: the loop has no uncertainty for this to limit. Add [parameters] or [uncertainty]."
        )
    if given.constraints.worst_ms is not None and not (
        uncertain or has_points or given.uncertainty.Gs is not None
    ):
        raise RobustError(
            "constraints.worst_ms: the loop has no uncertainty, so use ms. Or add [parameters] or [uncertainty]."
        )
    limits = given.constraints.model_fields_set
    if objective in STEP_OBJECTIVES and not limits & {"ms", "worst_ms", "mu_rs"}:
        raise RobustError(
            f'performance.objective: "{objective}" would tune to the edge of instability. '
            "Add ms, worst_ms or mu_rs to [constraints], as in ms = 1.6."
        )
    if objective == "integral_error" and not (limits - {"output_scales", "deviation"} or uncertain):
        raise RobustError(
            'performance.objective: "integral_error" alone would tune to the edge of instability. '
            "Add [constraints], as in ms = 1.6."
        )
    return objective


def _output_scales(given: object, outputs: Names) -> tuple[float, ...] | None:
    return (
        None
        if given is None
        else sizes("constraints.output_scales", given, outputs, "outputs", positive=True)
    )


def _deviation(given: object, outputs: Names) -> dict[str, float] | None:
    """Return the limits by output, from one limit for all outputs, a list, or a table that may leave some out."""
    key = "constraints.deviation"
    if given is None:
        return None
    if isinstance(given, dict) and not (outputs := known_names(key, given, outputs, "outputs")):
        raise RobustError(f"{key}: this table is empty. Give a limit for an output, or remove it.")
    return dict(zip(outputs, sizes(key, given, outputs, "outputs", positive=True), strict=True))


def _check_steps(study: Study) -> None:
    if not (study.objective in STEP_OBJECTIVES or study.constraints.deviation):
        return
    for key, column in (("disturbances", study.disturbance_weight), ("setpoints", study.setpoint_weight)):
        for name in (name for name, size in steady_sizes(column).items() if size is None):
            raise RobustError(
                f"performance.{key}: a step in {name} needs a size, but this weight is 0 or infinite at steady state. "
                "Give a number."
            )
    for name, most in (study.constraints.deviation or {}).items():
        if (size := study.steps.setpoints.get(name, 0)) > most:
            raise RobustError(
                f"constraints.deviation: the set point of {name} steps by {size:g}, which is at once an error over "
                f"the limit of {most:g}. Raise the limit, or take {name} out of performance.setpoints."
            )


def _tunes_paths(tuned: object) -> bool:
    if not (isinstance(tuned, bool) or tuned == "paths"):
        raise RobustError(
            f'feedforward.tuned: should be true, false or "paths", but it is {str(tuned)[:MAX_QUOTED]!r}.'
        )
    return tuned == "paths"


def _units(given: dict[str, str], signals: Names) -> dict[str, str]:
    known_names("signals.units", given, signals, "signals")
    for name, unit in given.items():
        if not unit.strip() or not unit.isprintable() or len(unit) > MAX_UNIT:
            raise RobustError(f"signals.units.{name}: use 1 to {MAX_UNIT} printable characters.")
    return given


def _uncertainties(
    given: schema.StudyFile, inputs: Names, outputs: Names, disturbances: Names, measurements: Names
) -> dict[str, Uncertainty]:
    uncertain = {}
    for name, value in given.uncertainty:
        if value is None:
            continue
        key = f"uncertainty.{name}"
        if name.startswith("Gd") and not disturbances:
            raise RobustError(f"{key}: there are no disturbances in [signals]. Remove this weight.")
        if name == "inputs":
            uncertain[name] = uncertainty(key, value, inputs, "inputs", block="diagonal")
        elif name in ("Gs", "Gd2"):
            uncertain[name] = uncertainty(key, value, measurements, "measurements")
        else:
            uncertain[name] = uncertainty(key, value, outputs, "outputs")
    return uncertain


def _candidates(given: schema.StudyFile, sensors: Names, derived: Iterable[Names]) -> list[list[str]]:
    """Return the sets that are listed, or else each sensor alone; then the sets that inner loops add."""
    if given.feedforward.candidates is not None:
        candidates = list(given.feedforward.candidates)
    elif given.feedforward.shortlist:
        candidates = []
    else:
        candidates = [[name] for name in sensors if name not in given.controller.cascade.values()]
    listed = [set(names) for names in candidates]
    return candidates + [list(names) for names in derived if set(names) not in listed]


def study_from(data: dict[str, Any], file: Path, supplied: Any) -> Study:
    if isinstance(data.get("format"), int) and data["format"] != FORMAT:
        raise RobustError(
            f"format: this release reads format {FORMAT}, not {data['format']}. Upgrade robust-mu."
        )
    given = schema.validated(data, schema.StudyFile)
    _check_signals(given.signals)
    inputs, outputs, disturbances, sensors = (tuple(names) for names in given.signals.names.values())
    models = models_by_point(given, file.parent, supplied)
    model, uncertain_model, derived, *_ = next(iter(models.values()))
    measurements = model.outputs[len(outputs) :]

    uncertain = _uncertainties(given, inputs, outputs, disturbances, measurements)
    scales = None
    if disturbances or "disturbances" in given.performance.model_fields_set:
        scales = weight(
            "performance.disturbances", given.performance.disturbances, disturbances, "disturbances"
        )

    feedforward, performance = given.feedforward, given.performance
    objective = _objective(given, has_ranges=uncertain_model is not None, has_points=len(models) > 1)
    if feedforward.design_for == [] and measurements:
        raise RobustError("feedforward.design_for: name a disturbance, or remove the key to design for all.")
    candidates = _candidates(given, sensors, derived)
    study = Study(
        name=given.name or file.stem,
        time_unit=given.time_unit,
        inputs=inputs,
        disturbances=disturbances,
        outputs=outputs,
        measurements=measurements,
        model=model,
        uncertainty=uncertain,
        performance_weight=weight("performance.weight", given.performance.weight, outputs, "outputs"),
        disturbance_weight=scales,
        design_for=known_names(
            "feedforward.design_for", feedforward.design_for or disturbances, disturbances, "disturbances"
        ),
        candidates=tuple(
            known_names(f"feedforward.candidates[{i}]", names, measurements, "measurements")
            for i, names in enumerate(candidates)
        ),
        controller=controller_settings(given, model, inputs, outputs),
        tuned_feedforward=bool(feedforward.tuned),
        tuned_paths=_tunes_paths(feedforward.tuned),
        design_for_sets={tuple(sorted(names)): designed for names, designed in derived.items()},
        selection=_selection(given.selection, inputs, outputs, measurements),
        uncertain_model=uncertain_model,
        input_weight=weight_on_some("performance.inputs", performance.inputs, inputs, "inputs"),
        noise_weight=weight_on_some(
            "performance.noise", performance.noise, model.outputs, "outputs or measurements"
        ),
        setpoint_weight=weight_on_some("performance.setpoints", performance.setpoints, outputs, "outputs"),
        objective=objective,
        demands_performance=objective in WEIGHTED_OBJECTIVES or "weight" in performance.model_fields_set,
        constraints=Constraints(
            **given.constraints.model_dump(exclude={"output_scales", "deviation"}),
            deviation=_deviation(given.constraints.deviation, outputs),
        ),
        output_scales=_output_scales(given.constraints.output_scales, outputs),
        shortlisted=feedforward.shortlist,
        cautions=tuple(given.cautions),
        uses=known_names("screening.uses", given.screening.uses, USES, "uses"),
        units=_units(given.signals.units, model.inputs + model.outputs),
        pid_form=pid_form(given.controller.show, inputs, outputs, measurements),
    )
    _check_steps(study)
    study = with_points(study, models)
    study = replace(study, scenarios=_scenarios(given.scenarios, study))
    study = with_checked_structure(study, given.controller)
    if given.tunings:
        study = replace(study, tunings=existing_tunings(given.tunings, study))
    if not feedforward.shortlist:
        return study
    with at_key("feedforward.shortlist"):
        return replace(study, candidates=tuple(dict.fromkeys(shortlisted(study) + study.candidates)))


def _odd_space(text: str, error: Exception) -> str:
    """Return the hint for a space that only looks like one, on the line that the error names."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    odd = next((x for x in line if visible(x) != x and not visible(x).strip()), None)
    name = "" if odd is None else unicodedata.name(odd, "invisible character").lower()
    return f" That line has a {name} (U+{ord(odd):04X}). Type a plain space there." if odd else ""


def load_study(
    path: str | os.PathLike[str], *, model: SystemLike | Mapping[str, SystemLike] | None = None
) -> Study:
    """Return the study in a TOML file: a plant, its uncertainty, and what is asked of the controller.

    The command ``robust init`` writes one to start from, and the manual's page on the study file lists its keys.

    Parameters
    ----------
    path : str or path
        The file.
    model : system or dict, optional
        Replaces the file's model. It runs from the inputs and disturbances to the outputs and measurements, by the
        study's signal names, or in their order if it has no names. It may be uncertain, or discrete. A dict of models
        by name gives operating points in place of the file's, and its first is the design point.

    Returns
    -------
    Study
        For `analyze`, `tune`, `screen` and `compare`.

    Raises
    ------
    RobustError
        If the file cannot be read, or has an unknown key or signal or a bad value. The message names the key.

    Examples
    --------
    >>> import robust
    >>> robust.load_study("examples/methanol_water.toml")
    <Study 'Methanol-water column': 2 outputs, 2 inputs, 8 measurements, 7 candidates>
    """
    text = read_text(path, MAX_BYTES)
    with at_key(os.fspath(path)):
        try:
            data = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            hint = " Use straight quotes." if any(quote in text for quote in "“”‘’„") else ""
            if WINDOWS_PATH.search(text):
                hint = f" {SINGLE_QUOTES}"
            hint = _odd_space(text, error) or hint
            raise RobustError(f"this is not valid TOML: {error}.{hint}") from None
        if (
            WINDOWS_PATH.search(text)
            and isinstance(data.get("model"), str)
            and not data["model"].isprintable()
        ):
            raise RobustError(f"model: {data['model']!r} is no path. {SINGLE_QUOTES}")
        return study_from(data, Path(path), model)
