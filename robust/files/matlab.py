"""Arrays and models from MATLAB's .mat and NumPy's .npz files. Nothing is ever unpickled."""

import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from robust._support.errors import RobustError, missing_extra, suggest
from robust.files import matlab_models as models
from robust.files.stamps import seconds_in
from robust.files.text import GuessWarning, check_unpacked_size, checked_path, unreadable

MAX_BYTES = 1_000_000_000
FREQUENCY_NAMES = ("omega", "w", "freq", "frequency")
SAMPLE_TIME_NAMES = ("Ts", "dt", "ts")
DELAY_NAMES = ("inputdelay", "outputdelay", "iodelay", "internaldelay")
HDF5_VERSION = 2  # how SciPy numbers MATLAB's v7.3 format, which it cannot read
MAX_QUOTED_ERROR = 100  # characters of a reader's own message
MAX_DEPTH = 8  # of structs, cells and objects within each other
MAX_ENTRIES = 100_000


class _Entry(NamedTuple):
    """Something that can be read, under the name that MATLAB would reach it by."""

    name: str
    value: Any  # an array, an object, or the variables beside A, B, C and D
    member: int = 0  # in an array of models
    only_by_name: bool = False  # a part of an object of unknown kind must not pass for that object


def _export_advice(name: str) -> str:
    return (
        f"In MATLAB, run: omega = logspace(-3, 3, 600); M = freqresp({name}, omega); "
        "save('response.mat', 'M', 'omega', '-v7')"
    )


def _npz(file: Path) -> dict[str, Any]:
    check_unpacked_size(file, MAX_BYTES)
    with np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)


def _mat(file: Path) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque, matfile_version

    major, _ = matfile_version(file)
    if major < HDF5_VERSION:
        variables = loadmat(file)
        # SciPy leaves objects unread, and says nothing. Those within structs show only by their store.
        has_objects = any(isinstance(value, MatlabOpaque) for value in variables.values())
        if not (has_objects or "__function_workspace__" in variables):
            return variables
    try:
        from matio import load_from_mat
    except ImportError:
        missing = missing_extra(f"Reading the objects or the v7.3 format in {file}", "mat")
        raise RobustError(f"{missing} Or: {_export_advice('sys')}") from None
    return load_from_mat(str(file))


def _variables(path: str | os.PathLike[str]) -> dict[str, Any]:
    file = checked_path(path, MAX_BYTES)
    is_npz = file.suffix.lower() == ".npz"
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = _npz(file) if is_npz else _mat(file)
    except RobustError:
        raise
    except PermissionError as error:
        raise unreadable(file, error) from None
    except Exception as error:  # the readers fail in many ways on a damaged file
        advice = "Save plain numeric arrays with numpy.savez." if is_npz else _export_advice("sys")
        cause = f"{type(error).__name__}: {str(error)[:MAX_QUOTED_ERROR]}"
        raise RobustError(f"{file}: cannot read it ({cause}). {advice}") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _numeric(value: Any) -> bool:
    return hasattr(value, "toarray") or (isinstance(value, np.ndarray) and value.dtype.kind in "iufc")


def _has_matrices(variables: dict[str, Any]) -> bool:
    return all(_numeric(variables.get(name)) for name in "ABCD")


def _entries(name: str, value: Any, depth: int = 0) -> Iterator[_Entry]:
    if _numeric(value):
        yield _Entry(name, value)
    elif getattr(value, "classname", None) in models.READERS and isinstance(value.properties, dict):
        count = len(models.members(value))
        for k in range(count):
            yield _Entry(f"{name}({k + 1})" if count > 1 else name, value, k)
    elif depth < MAX_DEPTH:
        is_object = hasattr(value, "classname")
        for inner_name, inner in _nested_values(name, value):
            found = (
                [_Entry(name, inner)] if isinstance(inner, dict) else _entries(inner_name, inner, depth + 1)
            )
            for entry in found:
                yield entry._replace(only_by_name=True) if is_object else entry


def _nested_values(name: str, value: Any) -> list[tuple[str, Any]]:
    is_array = isinstance(value, np.ndarray)
    if is_array and value.dtype.names and value.size > 1:
        return [(f"{name}({k})", np.array(item)) for k, item in enumerate(value.ravel("F"), 1)]
    if isinstance(getattr(value, "properties", None), dict) or (
        is_array and value.dtype.names and value.size
    ):
        fields = models.properties(value)
        inner = [(f"{name}.{key}", item) for key, item in fields.items()]
        return [(name, fields), *inner] if _has_matrices(fields) else inner
    if is_array and value.dtype.kind == "O":
        return [(f"{name}{{{k}}}", item) for k, item in enumerate(value.ravel("F"), 1)]
    return []


def _from_matrices(variables: dict[str, Any]) -> Any:
    """Return a model from the variables A, B, C and D, with any E, and Ts or dt if it is discrete."""
    for name, value in variables.items():
        if name.lower() in DELAY_NAMES and _numeric(value) and models.dense(value).any():
            raise RobustError(f"{name} beside A, B, C and D is not read. Save the model as an ss object")
    dt = float(np.ravel(next((variables[name] for name in SAMPLE_TIME_NAMES if name in variables), 0))[0])
    A, B, C, D = (np.atleast_2d(models.dense(variables[name])) * 1.0 for name in "ABCD")
    E = models.dense(variables.get("E", []))
    if "E" not in variables and np.shape(variables.get("e", [])) == A.shape != (1, 1):
        E = models.dense(variables["e"])
    if E.size and np.atleast_2d(E).shape != A.shape:
        raise RobustError("there is an E beside A, B, C and D, but not of the shape of A")
    if not D.any():  # MATLAB takes D = 0 for a zero matrix of any shape
        D = np.zeros((len(C), B.shape[1]))
    matrices = models.checked_matrices(A, B, C, D, np.atleast_2d(E) * 1.0)
    return models.plain_model(matrices, abs(dt), models.SignalNames())


def _with_frequencies(value: np.ndarray, omega: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a frequency response with its frequencies, or a plain matrix without them."""
    if omega is not None and value.ndim < 3:
        is_vector = max(value.shape, default=0) == value.size
        if is_vector and value.size == len(omega) and len(omega) > 1:
            value = value.reshape(1, 1, -1)
    if value.ndim == 3:
        return value, omega
    return value, None


def _as_listed(name: str) -> str:
    """Return a variable's name in one spelling. G(:,:,2), G(2) and G{2} are the same here, and so is Python's G[1]."""
    name = re.sub(r"\[(\d{1,9})\]", lambda index: f"({int(index[1]) + 1})", name.replace(" ", ""))
    return name.replace(":,:,", "").replace("{", "(").replace("}", ")")


def _sole_entry(entries: list[_Entry], names: list[str]) -> _Entry:
    by_name = [entry for entry in entries if entry.only_by_name and not _numeric(entry.value)]
    entries = [entry for entry in entries if not entry.only_by_name]
    found = [entry for entry in entries if not _numeric(entry.value)] or entries
    if len(found) == 1 and (len(names) == 1 or not _numeric(found[0].value)):
        return found[0]
    if len(names) == 1 and not (found or by_name):
        raise KeyError(names[0])
    what = (
        f"{len(names)} variables"
        if len(names) != 1
        else f"{len(found + by_name)} models or arrays in {names[0]}"
    )
    # Models come first, and then what lies in a struct, which a long list would cut off and nobody would guess.
    ranked = sorted([*found, *by_name], key=lambda entry: (_numeric(entry.value), entry.name in names))
    listed = [entry.name for entry in ranked] or names
    raise RobustError(f"it holds {what}. Name one with --variable, or as FILE#NAME. {suggest('', listed)}")


def _named_entry(entries: list[_Entry], variables: dict[str, Any], name: str) -> _Entry:
    wanted = _as_listed(name)
    for entry in entries:
        if _as_listed(entry.name) == wanted:
            return entry
    inside = [entry for entry in entries if _as_listed(entry.name).startswith((f"{wanted}.", f"{wanted}("))]
    if inside or name in variables:
        return _sole_entry(inside, [name])
    raise RobustError(f"there is no variable {name!r}. {suggest(name, [entry.name for entry in entries])}")


def _chosen_entry(variables: dict[str, Any], name: str | None, frequency: str | None) -> _Entry:
    names = [key for key in variables if key not in (frequency, *SAMPLE_TIME_NAMES)]
    every = (
        entry for key in (names if name is None else variables) for entry in _entries(key, variables[key])
    )
    entries = [entry for entry, _ in zip(every, range(MAX_ENTRIES), strict=False)]
    if name is not None:
        return _named_entry(entries, variables, name)
    if _has_matrices(variables):
        entries.append(_Entry("A, B, C and D", variables))
    return _sole_entry(entries, names)


def _time_scale(path: object, entry: _Entry, time_unit: str | None) -> float:
    own = models.time_unit_of(entry.value)
    source, target = seconds_in(own), seconds_in(time_unit or "")
    if source and target:
        return source / target
    if own and target:
        raise RobustError(f"its time unit is {own}, which cannot be converted to {time_unit}")
    if own and source != 1:
        warnings.warn(
            f"{path}: {entry.name} has its times in {own}, and they are left so.", GuessWarning, stacklevel=2
        )
    return 1.0


def _frequency_name(variables: dict[str, Any]) -> str | None:
    """Return the name of the vector that is most surely named as the frequencies, or None."""
    vectors = [
        name
        for name, x in variables.items()
        if name.lower() in FREQUENCY_NAMES and _numeric(x) and sum(length > 1 for length in x.shape) <= 1
    ]
    return min(
        vectors, key=lambda name: (not name.islower(), FREQUENCY_NAMES.index(name.lower())), default=None
    )


def read_variable(
    path: str | os.PathLike[str], variable: str | None = None, time_unit: str | None = None
) -> tuple[Any, np.ndarray | None]:
    """Return a matrix, a frequency response with its frequencies, or a model."""
    if with_name := re.fullmatch(r"(?i)(.*\.(?:mat|npz))#(.+)", str(path)):
        path, variable = with_name[1], variable or with_name[2]
    variables = _variables(path)
    frequency = _frequency_name(variables)
    try:
        entry = _chosen_entry(variables, variable, frequency)
    except RobustError as error:
        raise RobustError(f"{path}: {error}") from None
    except KeyError as unknown:
        name = unknown.args[0]
        kind = getattr(variables.get(name), "classname", None) or "cell, struct or text"
        readable = f"only arrays and {', '.join(models.READERS)} objects can be read, not a {kind}"
        raise RobustError(f"{path}: cannot read {name!r}: {readable}. {_export_advice(name)}") from None
    if _numeric(entry.value):
        omega = None if frequency is None else models.dense(variables[frequency]).ravel()
        return _with_frequencies(models.dense(entry.value), omega)
    used = {*SAMPLE_TIME_NAMES, *"ABCDE"} if entry.value is variables else {re.split(r"[.({]", entry.name)[0]}
    if variable is None and (others := [name for name in variables if name not in used]):
        message = f"{path}: {entry.name} was taken for the model, and {', '.join(others[:5])} left out."
        warnings.warn(message, GuessWarning, stacklevel=2)
    try:
        if isinstance(entry.value, dict):
            return _from_matrices(entry.value), None
        return models.model_of_object(entry.value, entry.member, _time_scale(path, entry, time_unit)), None
    except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        why = (
            str(error).rstrip(".")
            if isinstance(error, RobustError)
            else "its layout is not one that is known"
        )
        name = "sys" if entry.value is variables else entry.name
        raise RobustError(f"{path}: cannot read {entry.name!r}: {why}. {_export_advice(name)}") from None
