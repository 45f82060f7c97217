"""A study's operating points: its [model] and [[operating_points]], or the models that a caller names."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from robust._support.errors import RobustError
from robust.files import schema
from robust.files.entries import at_key
from robust.files.numbers import MAX_QUOTED
from robust.files.study_model import StudyModel, whole_model
from robust.study.settings import DESIGN_POINT, OperatingPoint
from robust.study.study import Study

MAX_POINTS, MAX_NAME = 50, 200
WHOLE = 1e-9  # relative: a sample time so near a multiple of the model's is one


def check_point_names(names: list[Any]) -> None:
    if not 0 < len(names) <= MAX_POINTS:
        raise RobustError(f"there are {len(names)} operating points, but a study takes 1 to {MAX_POINTS}.")
    for k, name in enumerate(names):
        if not (isinstance(name, str) and name.strip() and name.isprintable() and len(name) <= MAX_NAME):
            raise RobustError(
                f"{str(name)[:MAX_QUOTED]!r} is no name. Use 1 to {MAX_NAME} printable characters."
            )
        if name in names[:k]:
            raise RobustError(f"the name {name!r} is taken. Give each operating point its own.")


def _listed_point(given: schema.StudyFile, folder: Path, supplied: Any, own: Any) -> StudyModel:
    if isinstance(own, str):
        return whole_model(given.model_copy(update={"model": own}), folder, None)
    if own == {}:
        raise RobustError("model: this is empty. Give the entries that differ from [model], or a file.")
    return whole_model(given, folder, supplied, own)


def models_by_point(given: schema.StudyFile, folder: Path, supplied: Any) -> dict[str, StudyModel]:
    """Return each operating point's model by its name, the design point's first."""
    is_named = isinstance(supplied, Mapping)
    names = list(supplied) if is_named else [DESIGN_POINT, *(point.name for point in given.operating_points)]
    with at_key("model" if is_named else "operating_points"):
        check_point_names(names)
    if len(names) > 1 and given.feedforward.mass_balance:
        raise RobustError(
            "feedforward.mass_balance: its flows are those of one operating point. With several, write its rows in "
            "each model."
        )
    models = {}
    for k, name in enumerate(names):
        with at_key(f"operating point {name!r}") if is_named or k else nullcontext():
            if is_named and supplied[name] is None:
                raise RobustError("its model is None.")
            if is_named or k == 0:
                models[name] = whole_model(given, folder, supplied[name] if is_named else supplied)
            else:
                models[name] = _listed_point(given, folder, supplied, given.operating_points[k - 1].model)
    return models


def _sampled_as_models(study: Study, period: float) -> Study:
    """Return the study with a sample time for every loop.

    A discrete model says nothing between its samples, so a loop with no sample time of its own has the model's.
    """
    own = {name: study.controller.sample_time_of(name) for name in study.model.outputs}
    times = {name: time or period for name, time in own.items()}
    study = replace(study, controller=replace(study.controller, sample_time=times))
    if all(abs(time / period - round(time / period)) <= WHOLE * time / period for time in times.values()):
        return study
    caution = (
        f"The model is given every {period:g} {study.time_unit}, and controller.sample_time is no multiple of that. "
        "What the plant does between the model's samples is a guess."
    )
    return replace(study, cautions=(*study.cautions, caution))


def with_points(study: Study, models: Mapping[str, StudyModel]) -> Study:
    """Return the study with all these operating points, and with what follows from the form of their models."""
    first, *others = models
    if not models[first].uncertain and any(model.uncertain for model in models.values()):
        raise RobustError(
            f"model: the design point, {first!r}, has no ranges, but another has. Put that one first."
        )
    cautions = [
        f"At “{name}”: {caution}" if others else caution
        for name, x in models.items()
        for caution in x.cautions
    ]
    study = replace(
        study,
        point_name=first,
        operating_points=tuple(
            OperatingPoint(name, models[name].nominal, models[name].uncertain) for name in others
        ),
        cautions=(*study.cautions, *cautions),
        resolution=max(model.resolution for model in models.values()),
    )
    period = max((model.resolution for model in models.values() if model.is_discrete), default=0.0)
    return _sampled_as_models(study, period) if period else study
