"""A study's [parameters], and the entries of its model that name them."""

from collections.abc import Mapping, Sequence
from typing import Any

from robust._support.errors import RobustError
from robust.files import schema
from robust.files.entries import at_key, element
from robust.models.operands import Operand, renamed, stacked
from robust.models.parts.state_space import StateSpace
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.study.settings import Names
from robust.uncertain.build import Parameter, system
from robust.uncertain.system import UncertainSystem
from robust.uncertain.unknowns import RealRange

MAX_PARAMETERS = 50


def _parameter(name: str, value: object) -> Parameter:
    key = f"parameters.{name}"
    if isinstance(value, list) and len(value) == 2:
        value = dict(zip(("low", "high"), value, strict=True))
    if not isinstance(value, dict):
        raise RobustError(
            f"{key}: expected [low, high], {{ nominal = 20, percent = 30 }} or "
            f"{{ nominal = 5, low = 4, high = 7 }}, not {str(value)[:60]}."
        )
    given = schema.validated(value, schema.Parameter, key)
    nominal = given.nominal
    if nominal is None:
        if given.low is None or given.high is None:
            raise RobustError(f"{key}: give low and high, or nominal and percent.")
        nominal = (given.low + given.high) / 2
    with at_key(key):
        parameter = Parameter(name, nominal, given.low, given.high, percent=given.percent)
        system(name, [parameter])  # refuses a name that cannot stand in text
    return parameter


def parameters_of(given: Mapping[str, Any]) -> list[Parameter]:
    if len(given) > MAX_PARAMETERS:
        raise RobustError(f"parameters: {len(given)} are over the limit of {MAX_PARAMETERS}.")
    return [_parameter(name, value) for name, value in given.items()]


def nominal_of(model: UncertainSystem) -> TransferMatrix:
    for name, unknown in model.uncertainty.items():
        if not isinstance(unknown, RealRange):
            raise RobustError(
                f"{name!r} is uncertain dynamics, which a study takes as weights in [uncertainty]."
            )
    if not isinstance(model.nominal, TransferMatrix | StateSpace):
        raise RobustError("a study needs one transfer function for each element, or one state-space model.")
    return TransferMatrix(model.nominal)


def _entry(key: str, value: object, parameters: Sequence[Parameter]) -> Operand:
    with at_key(key):
        if isinstance(value, str) and isinstance(entry := system(value, parameters), UncertainSystem):
            if not nominal_of(entry).proper:
                raise RobustError("this has more zeros than poles. Add a fast lag to its denominator.")
            return entry
    return TransferMatrix([[element(key, value)]])


def model_with_ranges(
    tables: Mapping[str, Mapping[str, Any]], rows: Names, cols: Names, parameters: Sequence[Parameter]
) -> Operand:
    entries = [
        [_entry(f"model.{row}.{col}", tables.get(row, {}).get(col, 0), parameters) for col in cols]
        for row in rows
    ]
    with at_key("model"):
        return renamed(stacked(entries), cols, rows)


def check_all_used(model: Operand, parameters: Sequence[Parameter]) -> None:
    for parameter in parameters:
        if not isinstance(model, UncertainSystem) or parameter.name not in model.uncertainty:
            raise RobustError(
                f"parameters.{parameter.name}: no entry of [model] uses it, so its range would not be checked. "
                "Write it in an entry, or remove it."
            )
