"""`load_study`: from a TOML file to a `Study`."""

import os
import tomllib
from pathlib import Path
from typing import Any

from robust.design.inner_loops import under_tight_control, with_product_flows
from robust.design.scenario import Scenario
from robust.design.study import ControllerSettings, Names, Study
from robust.errors import RobustError
from robust.files import schema
from robust.files.entries import at_key, element, known_names, uncertainty, weight
from robust.files.text import read_text
from robust.models.transfer import TransferMatrix

FORMAT = 1
MAX_BYTES = 20_000_000
MAX_LOOP_SIGNALS = 50  # inputs, outputs or disturbances, each
MAX_MEASUREMENTS = 1000
MAX_NAME = 200


def _check_signals(signals: schema.Signals) -> None:
    for kind, names in signals:
        if len(names) > (limit := MAX_MEASUREMENTS if kind == "measurements" else MAX_LOOP_SIGNALS):
            raise RobustError(f"signals.{kind}: {len(names)} are over the limit of {limit}.")
        for name in names:
            if not name.strip() or not name.isprintable() or len(name) > MAX_NAME:
                raise RobustError(
                    f"signals.{kind}: {name[:40]!r} is no name. Use 1 to {MAX_NAME} printable characters."
                )
    for first, second in (("inputs", "disturbances"), ("outputs", "measurements")):
        names = getattr(signals, first) + getattr(signals, second)
        if twice := [name for i, name in enumerate(names) if name in names[:i]]:
            raise RobustError(
                f"signals: {twice[0]!r} stands twice among the {first} and {second}. Rename one."
            )


def _model(tables: Any, rows: Names, cols: Names, folder: Path) -> TransferMatrix:
    if not isinstance(tables, dict):
        raise RobustError("model: expected a table [model.NAME] for each output and measurement.")
    known_names("model", tables, rows, "outputs or measurements")
    for row, entries in tables.items():
        if not isinstance(entries, dict):
            raise RobustError(
                f'model.{row}: expected a table with an entry for each input, as in {cols[0]} = "1 / (s + 1)".'
            )
        known_names(f"model.{row}", entries, cols, "inputs or disturbances")
    entries = [
        [element(f"model.{row}.{col}", tables.get(row, {}).get(col, 0)) for col in cols] for row in rows
    ]
    return TransferMatrix(entries, cols, rows)


def _new_names(key: str, names: Names, taken: Names) -> None:
    for i, name in enumerate(names):
        if name in taken + names[:i] or not name.strip() or not name.isprintable():
            raise RobustError(f"{key}: {name!r} needs a name of its own, which is not in [signals].")


def _whole_model(given: schema.StudyFile, folder: Path) -> tuple[TransferMatrix, dict[Names, Names]]:
    """With the inner loops' moves as further measurements, and the disturbances that each such set is for."""
    inputs, outputs, disturbances, measurements = (tuple(names) for _, names in given.signals)
    rows, cols = outputs + measurements, inputs + disturbances
    inner, balance, derived = given.feedforward.inner_loops, given.feedforward.mass_balance, {}
    loops, key = inner.pairing if inner else {}, "feedforward.inner_loops"
    _new_names(f"{key}.pairing", (*loops, *loops.values()), rows + cols)
    model = _model(given.model, (*rows, *loops), (*cols, *loops.values()), folder)
    if inner:
        with at_key(key):
            model = under_tight_control(model, loops)
        designed = known_names(
            f"{key}.design_for", inner.design_for or disturbances, disturbances, "disturbances"
        )
        derived[tuple(loops.values())] = designed
    if balance:
        key, flows = "feedforward.mass_balance", tuple(balance.flows)
        _new_names(f"{key}.flows", flows, model.outputs + cols)
        feed = known_names(f"{key}.feed", balance.feed, disturbances, "disturbances")
        if len(outputs) != 2 or set(balance.operating_point) != {*flows, *feed, *outputs}:
            raise RobustError(
                f"{key}.operating_point: give the two flows, the feed's rate and composition, and two outputs, "
                f"top first: {', '.join(flows + feed + outputs[:2])}."
            )
        with at_key(key):
            model = with_product_flows(model, outputs, feed, flows, balance.operating_point, balance.lag)
        derived[flows] = known_names(
            f"{key}.design_for", balance.design_for or feed, disturbances, "disturbances"
        )
    return model, derived


def _scenarios(given: list[schema.Scenario], *signals: Names) -> tuple[Scenario, ...]:
    scenarios: dict[str, Scenario] = {}
    for i, table in enumerate(given):
        scenario = Scenario(**table.model_dump() | {"name": table.name or f"scenario {i + 1}"})
        with at_key(f"scenarios[{i}]"):
            scenario.check(*signals)
            if scenarios.setdefault(scenario.name, scenario) is not scenario:
                raise RobustError(f"the name {scenario.name!r} is taken. Give each scenario its own.")
    return tuple(scenarios.values())


def _controller(given: schema.Controller, inputs: Names, outputs: Names, tuned: bool) -> ControllerSettings:
    for key, types in {"form": ("imc",), "pairing": ("pi", "pid"), "derivative_filter": ("pid",)}.items():
        if key in given.model_fields_set and given.type not in types:
            raise RobustError(
                f"controller.{key}: this has no effect on type {given.type!r}. Remove it, or change the type."
            )
    if given.method == "blt" and (given.type != "pi" or tuned):
        raise RobustError(
            'controller.method: "blt" tunes type "pi" with the static feed-forward. Use "mu" otherwise.'
        )
    known_names("controller.pairing", given.pairing, outputs, "outputs")
    known_names("controller.pairing", given.pairing.values(), inputs, "inputs")
    if given.pairing and (missing := [name for name in outputs if name not in given.pairing]):
        raise RobustError(f"controller.pairing: {missing[0]!r} has no input. Pair every output.")
    bounds = {name: (pair[0], pair[1]) for name, pair in given.bounds if pair is not None}
    for name, (low, high) in bounds.items():
        if not (0 if name == "fraction" else 1e-30) <= low < high <= 1e30:
            raise RobustError(
                f"controller.bounds.{name}: expected [low, high] with 0 < low < high, not {[low, high]}."
            )
    pairing = tuple(given.pairing[name] for name in outputs) if given.pairing else ()
    return ControllerSettings(given.type, given.form, given.method, pairing, given.derivative_filter, bounds)


def study_from(data: dict[str, Any], file: Path) -> Study:
    if isinstance(data.get("format"), int) and data["format"] != FORMAT:
        raise RobustError(
            f"format: this release reads format {FORMAT}, not {data['format']}. Upgrade robust-mu."
        )
    given = schema.validated(data)
    _check_signals(given.signals)
    inputs, outputs, disturbances, sensors = (tuple(names) for _, names in given.signals)
    model, derived = _whole_model(given, file.parent)
    measurements = model.outputs[len(outputs) :]

    uncertain = {}
    for name, value in given.uncertainty:
        if value is None:
            continue
        if name.startswith("Gd") and not disturbances:
            raise RobustError(
                f"uncertainty.{name}: there are no disturbances in [signals]. Remove this weight."
            )
        signals, kind = (measurements, "measurements") if name in ("Gs", "Gd2") else (outputs, "outputs")
        uncertain[name] = uncertainty(f"uncertainty.{name}", value, signals, kind)
    sizes = None
    if disturbances or "disturbances" in given.performance.model_fields_set:
        sizes = weight(
            "performance.disturbances", given.performance.disturbances, disturbances, "disturbances"
        )

    feedforward = given.feedforward
    if feedforward.design_for == [] and measurements:
        raise RobustError("feedforward.design_for: name a disturbance, or remove the key to design for all.")
    candidates = [[name] for name in sensors] if feedforward.candidates is None else feedforward.candidates
    candidates += [list(names) for names in derived if set(names) not in map(set, candidates)]
    return Study(
        name=given.name or file.stem,
        time_unit=given.time_unit,
        inputs=inputs,
        disturbances=disturbances,
        outputs=outputs,
        measurements=measurements,
        model=model,
        uncertainty=uncertain,
        performance_weight=weight("performance.weight", given.performance.weight, outputs, "outputs"),
        disturbance_weight=sizes,
        design_for=known_names(
            "feedforward.design_for", feedforward.design_for or disturbances, disturbances, "disturbances"
        ),
        candidates=tuple(
            known_names(f"feedforward.candidates[{i}]", names, measurements, "measurements")
            for i, names in enumerate(candidates)
        ),
        controller=_controller(given.controller, inputs, outputs, feedforward.tuned),
        tuned_feedforward=feedforward.tuned,
        design_for_sets={tuple(sorted(names)): designed for names, designed in derived.items()},
        scenarios=_scenarios(given.scenarios, inputs, disturbances, outputs, measurements),
    )


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read and check a study file. docs/study.md describes the format."""
    text = read_text(path, MAX_BYTES)
    with at_key(os.fspath(path)):
        try:
            data = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            hint = " Use straight quotes." if any(quote in text for quote in "“”‘’„") else ""
            raise RobustError(f"this is not valid TOML: {error}.{hint}") from None
        return study_from(data, Path(path))
