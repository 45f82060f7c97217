"""A study's [controller]: its type, its pairing, its inner loops and its bounds."""

from dataclasses import replace

from robust._support.errors import RobustError, suggest
from robust.controllers.forms import PidForm
from robust.controllers.pairing import best_pairing, pairing_doubt
from robust.files import schema
from robust.files.entries import at_key, known_names
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.study.evaluate import check_use
from robust.study.settings import ControllerSettings, Names, Span, with_aliases
from robust.study.study import Study

MIN_BOUND, MAX_BOUND = 1e-30, 1e30  # on a tuned parameter: beyond any plant, yet safe in products
TYPES_BY_KEY = {
    "form": ("imc",),
    "pairing": ("pi", "pid"),
    "cascade": ("pi", "pid"),
    "decoupler": ("pi", "pid"),
    "integration": ("pi", "pid"),
    "derivative_filter": ("pid",),
    "derivative_on": ("pid",),
}


def _span(key: str, value: object, lowest: float) -> Span:
    numbers = isinstance(value, list) and all(type(end) in (int, float) for end in value)
    if not (
        isinstance(value, list) and numbers and len(value) == 2 and lowest <= value[0] < value[1] <= MAX_BOUND
    ):
        raise RobustError(f"{key}: expected [low, high] with 0 < low < high, not {str(value)[:60]}.")
    return float(value[0]), float(value[1])


def _bounds(
    given: schema.Bounds, outputs: Names, inner_sensors: Names
) -> tuple[dict[str, Span], dict[str, dict[str, Span]]]:
    """Return the bounds for all loops alike, and those by loop."""
    shared, by_loop = {}, {}
    for name, value in given:
        key, loops = f"controller.bounds.{name}", inner_sensors if name.startswith("inner") else outputs
        if isinstance(value, list) and value and all(isinstance(pair, list) for pair in value):
            if len(value) != len(loops):
                raise RobustError(
                    f"{key}: there are {len(value)} pairs for {len(loops)} loops. Give one each."
                )
            value = dict(zip(loops, value, strict=True))
        if isinstance(value, dict):
            for loop in value:
                if loop not in loops:
                    raise RobustError(f"{key}: no loop controls {loop!r}. {suggest(loop, loops)}")
            by_loop[name] = {loop: _span(f"{key}.{loop}", pair, MIN_BOUND) for loop, pair in value.items()}
        elif value is not None:
            shared[name] = _span(key, value, 0 if name == "fraction" else MIN_BOUND)
    return shared, by_loop


def _sample_time(given: object, signals: Names) -> float | dict[str, float] | None:
    def checked(key: str, value: object) -> float:
        if not (
            isinstance(value, int | float) and not isinstance(value, bool) and MIN_BOUND <= value <= MAX_BOUND
        ):
            raise RobustError(
                f"{key}: expected a time above 0, not {str(value)[:60]}. For continuous control, leave it out."
            )
        return float(value)

    key = "controller.sample_time"
    if not isinstance(given, dict):
        return None if given is None else checked(key, given)
    known_names(key, given, signals, "outputs or measurements")
    return {name: checked(f"{key}.{name}", value) for name, value in given.items()} or None


def pairing_of(key: str, given: object, G: TransferMatrix) -> Names:
    if given in ("auto", "best"):
        with at_key(key):
            return best_pairing(G)
    if given is None or given == {}:
        return ()
    if not (isinstance(given, dict) and all(isinstance(name, str) for name in given.values())):
        example = f'{{ {G.outputs[0]} = "{G.inputs[0]}" }}'
        raise RobustError(
            f'{key}: expected "auto", "best" or a table such as {example}, not {str(given)[:60]!r}.'
        )
    known_names(key, given, G.outputs, "outputs")
    known_names(key, given.values(), G.inputs, "inputs")
    for name in G.outputs:
        if name not in given:
            raise RobustError(f"{key}: {name!r} has no input. Pair every output.")
    return tuple(given[name] for name in G.outputs)


def _check_cascade(cascade: dict[str, str], model: TransferMatrix, paired: Names) -> None:
    for moved, sensor in cascade.items():
        if moved not in paired:
            raise RobustError(
                f"controller.cascade: {moved!r} is paired with no output, so it has no outer loop."
            )
        if not model[sensor, moved].elements[0][0]:
            raise RobustError(
                f"controller.cascade: {moved!r} does not move {sensor!r}. Add model.{sensor}.{moved}."
            )


def _check_blt(given: schema.StudyFile, kind: str) -> None:
    if kind != "pi" or given.feedforward.tuned or given.controller.cascade:
        raise RobustError(
            'controller.method: "blt" tunes type "pi" with the static feed-forward, and no cascade. '
            'Use "mu" otherwise.'
        )
    if given.constraints.model_fields_set:
        raise RobustError(
            'controller.method: "blt" is a fixed rule, which cannot meet [constraints]. Remove one.'
        )


def controller_settings(
    study: schema.StudyFile, model: TransferMatrix, inputs: Names, outputs: Names
) -> ControllerSettings:
    given = study.controller
    needs_pi = given.cascade or given.decoupler or "cascade" in study.screening.uses
    kind = "pi" if needs_pi and "type" not in given.model_fields_set else given.type
    for key, types in TYPES_BY_KEY.items():
        if key in given.model_fields_set and kind not in types:
            raise RobustError(
                f"controller.{key}: this has no effect on type {kind!r}. Remove it, or change the type."
            )
    if given.method == "blt":
        _check_blt(study, kind)
    pairing = pairing_of("controller.pairing", given.pairing, model[outputs, inputs])
    known_names("controller.cascade", given.cascade, inputs, "inputs")
    sensors = model.outputs[len(outputs) :]
    inner_sensors = known_names("controller.cascade", given.cascade.values(), sensors, "measurements")
    _check_cascade(given.cascade, model, pairing or inputs)
    bounds, loop_bounds = _bounds(given.bounds, outputs, inner_sensors)
    return ControllerSettings(
        type=kind,
        form=given.form,
        method=given.method,
        pairing=pairing,
        derivative_filter=given.derivative_filter,
        bounds=bounds,
        loop_bounds=loop_bounds,
        cascade=given.cascade,
        derivative_on=given.derivative_on,
        tries_pairings=given.pairing == "best",
        decoupler=given.decoupler,
        sample_time=_sample_time(given.sample_time, model.outputs),
        integration=given.integration,
    )


def pid_form(given: schema.Show | None, inputs: Names, outputs: Names, measurements: Names) -> PidForm | None:
    if given is None:
        return None
    key, spans = "controller.show.spans", given.spans
    known_names(key, spans, inputs + outputs + measurements, "inputs, outputs or measurements")
    if given.band and not spans:
        raise RobustError(
            "controller.show.band: a band is in percent of the signals' spans. Give spans = { NAME = span, ... }."
        )
    if spans and (
        missing := [name for name in outputs if name not in spans]
        or ([] if spans.keys() & set(inputs) else inputs)
    ):
        raise RobustError(f"{key}: {missing[0]!r} has no span. Give one for both ends of each loop.")
    return PidForm(given.form, given.band, given.repeats, with_aliases(spans, outputs))


def _check_decoupler(study: Study) -> None:
    settings = study.controller
    obstacles = {
        "the plant has only one output, so there is nothing to decouple": len(study.outputs) < 2,
        "the plant has more outputs than inputs": len(study.outputs) > len(study.inputs),
        "it does not go with controller.cascade": settings.cascade,
        'behind it there is no pairing to choose, so remove pairing = "best"': settings.tries_pairings,
        'method = "blt" has no rule for it': settings.method == "blt",
        "it inverts G(0), so the plant must be stable and must not integrate": not study.G.stability(),
    }
    for why in (why for why, applies in obstacles.items() if applies):
        raise RobustError(f"controller.decoupler: {why}.")


def with_checked_structure(study: Study, given: schema.Controller) -> Study:
    """Return the study with any doubt about its pairing, or raise if its keys are at odds."""
    with at_key("screening.uses"):
        for use in study.uses:
            check_use(study, use)
    if study.controller.decoupler:
        _check_decoupler(study)
    if given.pairing == "best" and given.method == "blt":
        raise RobustError(
            'controller.pairing: "best" tunes each pairing, but method = "blt" is a fixed rule.'
        )
    if given.pairing == "best" and given.cascade and len(study.inputs) > len(study.outputs):
        raise RobustError(
            'controller.pairing: "best" could leave an input of controller.cascade unpaired. Give the pairing.'
        )
    if given.pairing != "auto" or given.decoupler:
        return study
    return replace(study, pairing_doubt=pairing_doubt(study.G, study.controller.pairing, study.time_unit))
