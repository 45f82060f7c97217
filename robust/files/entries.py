"""Names, transfer functions and weights as a study file gives them. Errors carry the key at fault."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from robust._support.errors import RobustError, check_choice, suggest
from robust.files import schema
from robust.models.exact.terms import Element
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.study.settings import Names, Uncertainty
from robust.uncertain.covering import covering_weight

ERROR_KEYS = tuple(schema.Errors.model_fields)


@contextmanager
def at_key(key: object) -> Iterator[None]:
    try:
        yield
    except RobustError as error:
        raise RobustError(f"{key}: {error}") from None


def known_names(key: str, names: Iterable[str], known: Sequence[str], kind: str) -> Names:
    names = tuple(names)
    for i, name in enumerate(names):
        if name not in known:
            raise RobustError(
                f"{key}: {name!r} is not one of the {kind} in [signals]. {suggest(name, known)}"
            )
        if name in names[:i]:
            raise RobustError(f"{key}: {name!r} is listed twice. Remove one.")
    return names


def element(key: str, value: object) -> Element:
    with at_key(key):
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise RobustError(f'expected a number or text such as "2 exp(-5s) / (10s + 1)", not {value!r}.')
        entry = TransferMatrix(str(value) if isinstance(value, int) else value)
        if not entry.proper:
            raise RobustError("this has more zeros than poles. Add a fast lag to its denominator.")
    return entry.elements[0][0]


def _gives_errors(value: object, signals: Names) -> bool:
    return isinstance(value, dict) and any(word in value and word not in signals for word in ERROR_KEYS)


def _check_weighed(key: str, names: Iterable[str], signals: Names, kind: str) -> None:
    """Raise unless each name is one of the signals. A name that is no signal may be a misspelt key of the errors."""
    for name in names:
        if name not in signals:
            advice = suggest(name, [*signals, *ERROR_KEYS] if key.startswith("uncertainty") else signals)
            raise RobustError(f"{key}: {name!r} is not one of the {kind} in [signals]. {advice}")


def _weight_entry(key: str, value: object) -> Element:
    if not isinstance(value, dict):
        return element(key, value)
    errors = schema.validated(value, schema.Errors, key)
    if not value:
        raise RobustError(f"{key}: this table is empty. Give gain_error, delay_error or both.")
    with at_key(key):
        return covering_weight(errors.gain_error, errors.delay_error)


def weight(key: str, value: object, signals: Names, kind: str) -> TransferMatrix:
    """Return the weight as a column with a row for each signal, from one entry for all, a list, or a table by name."""
    if not signals:
        raise RobustError(f"{key}: there are no {kind} in [signals] for this to weigh. Remove it.")
    if isinstance(value, dict) and not _gives_errors(value, signals):
        _check_weighed(key, value, signals, kind)
        missing = [name for name in signals if name not in value]
        if missing:
            raise RobustError(f"{key}: {missing[0]!r} has no weight. Give it one, or 0 to leave it out.")
        entries = [_weight_entry(f"{key}.{name}", value[name]) for name in signals]
    elif isinstance(value, list):
        if len(value) != len(signals):
            raise RobustError(
                f"{key}: the list of weights has {len(value)}, but that of {kind} has {len(signals)}. Give one each."
            )
        entries = [_weight_entry(f"{key}[{i}]", entry) for i, entry in enumerate(value)]
    else:
        entries = [_weight_entry(key, value)] * len(signals)
    column = TransferMatrix([[entry] for entry in entries], outputs=signals)
    if (column._nondecaying_poles.real > 0).any():
        raise RobustError(
            f"{key}: a weight must not have an unstable pole. Mirror it: only the magnitude matters."
        )
    return column


def weight_on_some(key: str, value: object, signals: Names, kind: str) -> TransferMatrix | None:
    """Return the weight as `weight` does, but a table may leave signals out. Only those with a weight get a row."""
    if value is None:
        return None
    if isinstance(value, dict) and not _gives_errors(value, signals):
        value = dict.fromkeys(signals, 0) | value
    column = weight(key, value, signals, kind)
    weighed = [name for name, (entry,) in zip(signals, column.elements, strict=True) if entry]
    return column[weighed, :] if weighed else None


def uncertainty(key: str, value: object, signals: Names, kind: str, block: str = "full") -> Uncertainty:
    if isinstance(value, dict) and any(word in value and word not in signals for word in ("weight", "block")):
        own_keys = ERROR_KEYS if "weight" not in value and _gives_errors(value, ()) else ("weight",)
        for name in value:
            with at_key(key):
                check_choice("key", name, (*own_keys, "block"))
        block = value.get("block", block)
        with at_key(f"{key}.block"):
            check_choice("block", block, ("full", "diagonal"))
        if own_keys == ERROR_KEYS:
            value = {name: value[name] for name in ERROR_KEYS if name in value}
        elif "weight" in value:
            key, value = f"{key}.weight", value["weight"]
        else:
            raise RobustError(f"{key}.weight: this key is missing. Add it.")
    column = weight(key, value, signals, kind)
    if not column.stability():
        raise RobustError(f"{key}: an uncertainty weight must be stable, but this has a pole on the axis.")
    return Uncertainty(column, block == "diagonal")


def sizes(key: str, value: object, signals: Names, kind: str, positive: bool = False) -> tuple[float, ...]:
    """Return a plain number for each signal, given in any form that a weight may have."""
    column = weight(key, value, signals, kind)
    values = column(0).real[:, 0]
    dynamic = len(column._roots) or column.delay
    if dynamic or (values < 0).any() or (positive and not values.all()):
        allowed = "above 0" if positive else "of 0 or more"
        raise RobustError(f"{key}: expected plain numbers {allowed}.")
    return tuple(values.tolist())
