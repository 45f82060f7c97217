"""A study's [[tunings]]: settings as control systems state them, turned into gains and times."""

import numpy as np

from robust._support.errors import RobustError
from robust.files import schema
from robust.files.entries import at_key, element, known_names
from robust.files.study_controller import pairing_of
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.study.feedforward import Sensors
from robust.study.parameters import SHAPING, checked_parameters
from robust.study.settings import ExistingTuning, Names
from robust.study.study import Study

ALTERNATIVES = (("kc", "band"), ("ti", "repeats", "ki"), ("td", "kd"))
PID_KEYS = ("form", "spans", "derivative_filter", "derivative_on", "inner_kc", "inner_ti", "pairing")


def _vector(given: schema.Tuning, key: str, loops: tuple[str, ...]) -> np.ndarray:
    """Return a setting's value for each loop, from one number for all loops, a list, or a table by name."""
    value = getattr(given, key)
    if isinstance(value, dict):
        known_names(key, value, loops, "controlled signals")
        if missing := [name for name in loops if name not in value]:
            raise RobustError(f"{key}: {missing[0]!r} has no value. Give one for each loop.")
        value = [value[name] for name in loops]
    values = value if isinstance(value, list) else [value]
    if not all(type(x) in (int, float) and x == x and (abs(x) < 1e300 or key == "ti") for x in values):
        raise RobustError(f"{key}: expected finite numbers, not {str(value)[:60]!r}.")
    if len(values) not in (1, len(loops)):
        raise RobustError(f"{key}: there are {len(values)} values for {len(loops)} loops. Give one each.")
    vector = np.resize(np.array(values, float), len(loops))
    if key not in ("kc", "band", "ki", "kd", "inner_kc") and (vector < 0).any():
        raise RobustError(f"{key}: no value may be negative, but they are {values}.")
    return vector


def _check_keys(given: schema.Tuning) -> None:
    keys = given.model_fields_set
    for group in ALTERNATIVES:
        if len(both := [key for key in group if key in keys]) > 1:
            raise RobustError(f"{both[0]} and {both[1]} say the same thing. Keep one.")
    of_pid = [key for group in (*ALTERNATIVES, PID_KEYS) for key in group if key in keys]
    if "controller" in keys:
        if others := of_pid + ["eps"] * ("eps" in keys):
            raise RobustError(f"controller is a whole controller, and {others[0]} is of another. Keep one.")
        return
    if "eps" in keys:
        if of_pid:
            raise RobustError(f"eps is for IMC, and {of_pid[0]} for PI(D). Keep one controller.")
        return
    if not keys & {"kc", "band"}:
        raise RobustError("give kc or band for PI(D), eps for IMC, or any other as controller.")
    if not keys & {"ti", "repeats", "ki"}:
        raise RobustError("give ti or repeats. For no integral action, write repeats = 0.")
    if keys & {"ki", "kd"} and given.form != "parallel":
        raise RobustError('ki and kd belong to form = "parallel".')
    if "band" in keys and given.spans is None:
        raise RobustError("band is in percent of the signals' spans. Give spans = { NAME = span, ... }.")


def _span_ratios(
    given: schema.Tuning, moved: tuple[str, ...], held: tuple[str, ...], study: Study
) -> np.ndarray:
    """Return each loop's factor that turns a gain in percent per percent into the model's units."""
    if given.spans is None:
        return np.ones(len(held))
    known_names("spans", given.spans, study.inputs + study.fed_back, "inputs or controlled signals")
    if missing := [name for name in moved + held if name not in given.spans]:
        raise RobustError(f"spans: {missing[0]!r} has no span. Give one for both ends of each loop.")
    return np.array([given.spans[u] / given.spans[y] for u, y in zip(moved, held, strict=True)])


def _like_gain(given: schema.Tuning, key: str, gain: np.ndarray, loops: tuple[str, ...]) -> np.ndarray:
    """Return the size of ki or kd, which act in the direction of kc."""
    values = _vector(given, key, loops)
    if ((values < 0) & (gain > 0)).any():
        raise RobustError(f"{key}: it is negative where the gain is positive. Give both one sign.")
    return np.abs(values)


def _pid_settings(given: schema.Tuning, study: Study, pairing: Names) -> dict[str, np.ndarray]:
    loops, cascade = study.outputs, study.controller.cascade
    key = "kc" if given.band is None else "band"
    typed = _vector(given, key, loops)
    if not typed.all():
        raise RobustError(f"{key}: no value may be 0.")
    gain = typed if key == "kc" else 100 / typed
    with np.errstate(divide="ignore"):
        if given.ti is not None:
            ti = _vector(given, "ti", loops)
        else:
            ti = 1 / (
                _vector(given, "repeats", loops) if given.ki is None else _like_gain(given, "ki", gain, loops)
            )
    moved = tuple(
        cascade.get(name, name) for name in pairing or study.paired_inputs
    )  # an outer loop moves a set point
    settings = {"kc": gain * _span_ratios(given, moved, loops, study), "ti": ti}
    if given.td is not None or given.kd is not None:
        settings["td"] = (
            _vector(given, "td", loops) if given.kd is None else _like_gain(given, "kd", gain, loops)
        )
    if given.form == "parallel":  # there the gain multiplies neither of the other terms
        settings["ti"] = ti * np.abs(gain)
        if "td" in settings:
            settings["td"] = settings["td"] / np.abs(gain)
    return settings


def _inner_settings(given: schema.Tuning, study: Study) -> dict[str, np.ndarray]:
    sensors, keys = study.inner_sensors, given.model_fields_set & {"inner_kc", "inner_ti"}
    if not sensors:
        if keys:
            raise RobustError(f"{min(keys)} is for an inner loop, but there is no controller.cascade.")
        return {}
    if len(keys) < 2:
        raise RobustError("the study has a cascade, so give inner_kc and inner_ti too.")
    gain, ti = _vector(given, "inner_kc", sensors), _vector(given, "inner_ti", sensors)
    ratios = _span_ratios(given, tuple(study.controller.cascade), sensors, study)
    return {"inner_kc": gain * ratios, "inner_ti": ti * np.abs(gain) if given.form == "parallel" else ti}


def _controller(rows: list[list[object]] | None, study: Study) -> TransferMatrix | None:
    if rows is None:
        return None
    if len(rows) != len(study.inputs) or any(len(row) != len(study.fed_back) for row in rows):
        raise RobustError(
            f"controller: give a row for each of {', '.join(study.inputs)}, with an entry for each of "
            f"{', '.join(study.fed_back)}."
        )
    return TransferMatrix(
        [[element(f"controller[{i}][{j}]", x) for j, x in enumerate(row)] for i, row in enumerate(rows)]
    )


def _tuning(given: schema.Tuning, name: str, study: Study) -> ExistingTuning:
    _check_keys(given)
    if given.pairing == "best":
        raise RobustError('pairing: an existing tuning has one pairing. Give it as a table, not as "best".')
    pairing, controller = pairing_of("pairing", given.pairing, study.G), _controller(given.controller, study)
    if controller is not None:
        settings = {}
    elif given.eps is None:
        settings = _pid_settings(given, study, pairing) | _inner_settings(given, study)
    else:
        settings = {"eps": _vector(given, "eps", study.outputs)}
    settings |= {key: _vector(given, key, ("",)) for key in SHAPING if getattr(given, key) is not None}
    values = checked_parameters(Sensors(study, ()), settings, own_controller=controller is not None)
    return ExistingTuning(
        name,
        {key: tuple(vector.tolist()) for key, vector in values.items()},
        known_names("measurements", given.measurements, study.measurements, "measurements"),
        series=given.form == "series" and "td" in values,
        signed=given.band is None or bool((values["kc"] < 0).any()),
        derivative_filter=given.derivative_filter or study.controller.derivative_filter,
        derivative_on=given.derivative_on or study.controller.derivative_on,
        pairing=pairing,
        controller=controller,
    )


def existing_tunings(given: list[schema.Tuning], study: Study) -> tuple[ExistingTuning, ...]:
    tunings: dict[str, ExistingTuning] = {}
    for i, table in enumerate(given):
        name = table.name or f"tuning {i + 1}"
        with at_key(f"tunings[{i}]"):
            if name in tunings:
                raise RobustError(f"the name {name!r} is taken. Give each tuning its own.")
            tunings[name] = _tuning(table, name, study)
    return tuple(tunings.values())
