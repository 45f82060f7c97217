"""`load_study`: from a TOML file to a `Study`."""

import os
import re
import tomllib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from robust._support.errors import RobustError
from robust.files import schema
from robust.files.entries import at_key, known_names, sizes, uncertainty, weight, weight_on_some
from robust.files.numbers import MAX_QUOTED
from robust.files.study_controller import controller_settings
from robust.files.study_model import whole_model
from robust.files.study_tunings import existing_tunings
from robust.files.text import read_text
from robust.screening.shortlist import shortlisted
from robust.study.scenario import Scenario
from robust.study.settings import Constraints, Names, SelectionSettings, Uncertainty
from robust.study.study import Study

FORMAT = 1
MAX_BYTES = 20_000_000
MAX_LOOP_SIGNALS = 50  # inputs, outputs or disturbances, each
MAX_MEASUREMENTS = 1000
MAX_NAME = 200
WINDOWS_PATH = re.compile(r'^\s*model\s*=\s*"[^"\n]*\\', re.MULTILINE)
SINGLE_QUOTES = "Put a path with backslashes in single quotes, as in model = 'C:\\data\\model.csv'."


def _check_signals(signals: schema.Signals) -> None:
    for kind, names in signals:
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


def _scenarios(given: list[schema.Scenario], *signals: Names) -> tuple[Scenario, ...]:
    scenarios: dict[str, Scenario] = {}
    for i, table in enumerate(given):
        scenario = Scenario(**table.model_dump(exclude={"name"}), name=table.name or f"scenario {i + 1}")
        with at_key(f"scenarios[{i}]"):
            scenario.check(*signals)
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


def _objective(given: schema.StudyFile, has_ranges: bool) -> str:
    constrained = bool(given.constraints.model_fields_set - {"output_scales"})
    weighted = "weight" in given.performance.model_fields_set
    objective = given.performance.objective or ("integral_error" if constrained and not weighted else "mu")
    uncertain = has_ranges or given.uncertainty.model_fields_set & {"inputs", "G"}
    if given.constraints.mu_rs is not None and not (uncertain or given.uncertainty.Gs is not None):
        raise RobustError(
            "constraints.mu_rs: the loop has no uncertainty for this to limit. Add [parameters] or [uncertainty]."
        )
    if objective == "integral_error" and not (constrained or uncertain):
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
    """Those listed, or else each sensor alone; then the sets that inner loops add."""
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
    inputs, outputs, disturbances, sensors = (tuple(names) for _, names in given.signals)
    model, uncertain_model, derived = whole_model(given, file.parent, supplied)
    measurements = model.outputs[len(outputs) :]

    uncertain = _uncertainties(given, inputs, outputs, disturbances, measurements)
    scales = None
    if disturbances or "disturbances" in given.performance.model_fields_set:
        scales = weight(
            "performance.disturbances", given.performance.disturbances, disturbances, "disturbances"
        )

    feedforward, performance = given.feedforward, given.performance
    objective = _objective(given, has_ranges=uncertain_model is not None)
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
        tuned_feedforward=feedforward.tuned,
        design_for_sets={tuple(sorted(names)): designed for names, designed in derived.items()},
        scenarios=_scenarios(given.scenarios, inputs, disturbances, outputs, measurements),
        selection=_selection(given.selection, inputs, outputs, measurements),
        uncertain_model=uncertain_model,
        input_weight=weight_on_some("performance.inputs", performance.inputs, inputs, "inputs"),
        noise_weight=weight_on_some(
            "performance.noise", performance.noise, model.outputs, "outputs or measurements"
        ),
        setpoint_weight=weight_on_some("performance.setpoints", performance.setpoints, outputs, "outputs"),
        objective=objective,
        demands_performance=objective != "integral_error" or "weight" in performance.model_fields_set,
        constraints=Constraints(**given.constraints.model_dump(exclude={"output_scales"})),
        output_scales=_output_scales(given.constraints.output_scales, outputs),
        shortlisted=feedforward.shortlist,
        cautions=tuple(given.cautions),
    )
    if given.tunings:
        study = replace(study, tunings=existing_tunings(given.tunings, study))
    if not feedforward.shortlist:
        return study
    with at_key("feedforward.shortlist"):
        return replace(study, candidates=tuple(dict.fromkeys(shortlisted(study) + study.candidates)))


def load_study(path: str | os.PathLike[str], *, model: Any = None) -> Study:
    """Read and check a study file, whose format docs/study.md describes.

    A `model` given here, such as a `TransferMatrix` with the study's signal names, replaces the file's.
    """
    text = read_text(path, MAX_BYTES)
    with at_key(os.fspath(path)):
        try:
            data = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            hint = " Use straight quotes." if any(quote in text for quote in "“”‘’„") else ""
            if WINDOWS_PATH.search(text):
                hint = f" {SINGLE_QUOTES}"
            raise RobustError(f"this is not valid TOML: {error}.{hint}") from None
        if (
            WINDOWS_PATH.search(text)
            and isinstance(data.get("model"), str)
            and not data["model"].isprintable()
        ):
            raise RobustError(f"model: {data['model']!r} is no path. {SINGLE_QUOTES}")
        return study_from(data, Path(path), model)
