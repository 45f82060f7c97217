"""Models from MATLAB's objects. MathWorks does not document how it stores them; the layout is that of saved files."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from robust._support.errors import RobustError
from robust.files.descriptor import explicit
from robust.files.stamps import seconds_in
from robust.models.convert import exported, to_control
from robust.models.diagram import Feed
from robust.models.operands import wired
from robust.models.parts.state_space import StateSpace
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.realization import Realization, appended
from robust.models.system import System

Fields = dict[str, Any]
Fraction = tuple[np.ndarray, np.ndarray, float]  # numerator, denominator and delay

MAX_SAMPLES = 2000  # of dead time in a discrete model
PER_SECOND = {
    "rad/s": 1.0,
    "hz": math.tau,
    "khz": 1e3 * math.tau,
    "mhz": 1e6 * math.tau,
    "ghz": 1e9 * math.tau,
}
PER_SECOND["rpm"] = math.tau / 60


class SignalNames(NamedTuple):
    """None where the file does not give each signal a name of its own."""

    inputs: list[str] | None = None
    outputs: list[str] | None = None


def properties(value: Any) -> Fields:
    """Return the fields of an object or a 1×1 struct."""
    if isinstance(getattr(value, "properties", None), dict):
        return value.properties
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: value[name].item() for name in value.dtype.names}
    return properties(value.item())


def _fields(value: Any) -> Fields:
    """Return the fields by lower-case name, without the underscore of a private property."""
    return {name.lower().rstrip("_"): item for name, item in properties(value).items()}


def dense(value: Any) -> np.ndarray:
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


def _numbers(value: Any) -> np.ndarray:
    """Return the real numbers of an array, or of an estimated parameter."""
    array = dense(_fields(value)["value"] if hasattr(value, "properties") else value)
    if np.iscomplexobj(array) and array.imag.any():
        raise RobustError("its coefficients are complex")
    return np.asarray(array.real, float)


def _number(value: Any) -> float:
    return float(_numbers(value).item())


def _text(value: Any) -> str:
    """Return a value's text, which is empty unless it is plain text."""
    array = np.asarray(value)
    if array.dtype.kind == "O" and array.size == 1 and isinstance(array.item(), np.ndarray | str):
        return _text(array.item())
    return "".join(array.ravel().astype(str)) if array.dtype.kind in "UT" else ""


def _names(outer: Fields, key: str, count: int) -> list[str] | None:
    names = [_text(name) for name in np.ravel(outer.get(key, []))]
    return names if len(set(filter(None, names))) == len(names) == count else None


class _Object(NamedTuple):
    """Times in `data` are multiplied by `scale`. Delays are in samples if there is a `dt`."""

    outer: Fields
    data: Fields
    scale: float

    @property
    def dt(self) -> float:
        stated = _number(self.data["ts"])
        return 1.0 if stated < 0 else stated * self.scale

    def delays(self, kind: str) -> np.ndarray:
        found = _numbers(_fields(self.data["delay"]).get(kind, 0.0))
        return found if self.dt else found * self.scale

    @property
    def element_delays(self) -> np.ndarray:
        return self.delays("io") + self.delays("input").ravel() + self.delays("output").reshape(-1, 1)

    @property
    def names(self) -> SignalNames:
        inputs, outputs = (self.delays(kind).size for kind in ("input", "output"))
        return SignalNames(_names(self.outer, "inputname", inputs), _names(self.outer, "outputname", outputs))


def _delay_in_samples(delay: float) -> int:
    if not (0 <= delay <= MAX_SAMPLES and delay == round(delay)):
        raise RobustError(f"its delay of {delay:g} samples is not a whole number from 0 to {MAX_SAMPLES}")
    return round(delay)


def _labels(names: SignalNames) -> dict[str, list[str]]:
    """Return the signals' names for python-control, which forbids dots."""
    labels = {
        key: [name.replace(".", "_") for name in given] for key, given in names._asdict().items() if given
    }
    return {key: given for key, given in labels.items() if len(set(given)) == len(given)}


def _from_fractions(model: _Object, rows: list[list[Fraction]]) -> Any:
    delays = np.array([[delay for _, _, delay in row] for row in rows])
    if model.dt:
        import control

        shifts = np.vectorize(_delay_in_samples)(delays + model.element_delays)
        num = [[top for top, _, _ in row] for row in rows]
        den = [
            [np.pad(bottom, (0, shifts[i, j])) for j, (_, bottom, _) in enumerate(row)]
            for i, row in enumerate(rows)
        ]
        return control.tf(num, den, model.dt, **_labels(model.names))

    def rescaled(polynomial: np.ndarray) -> np.ndarray:
        return polynomial * model.scale ** np.arange(len(polynomial))[::-1]

    num, den = ([[rescaled(entry[side]) for entry in row] for row in rows] for side in (0, 1))  # type: ignore[arg-type]
    return TransferMatrix.from_polynomials(
        num, den, delays * model.scale + model.element_delays, *model.names
    )


def _tf(model: _Object) -> Any:
    rows = zip(model.data["num"], model.data["den"], strict=True)
    fractions = [
        [(_numbers(a).ravel(), _numbers(b).ravel(), 0.0) for a, b in zip(*row, strict=True)] for row in rows
    ]
    return _from_fractions(model, fractions)


def _zpk(model: _Object) -> Any:
    def polynomial(roots: np.ndarray) -> np.ndarray:
        return _numbers(np.atleast_1d(np.poly(np.ravel(roots))))

    rows = zip(model.data["z"], model.data["p"], _numbers(model.data["k"]), strict=True)
    fractions = [
        [(k * polynomial(z), polynomial(p), 0.0) for z, p, k in zip(*row, strict=True)] for row in rows
    ]
    return _from_fractions(model, fractions)


def _integrator(model: _Object, formula: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the numerator and denominator of 1/s, or its forward Euler, backward Euler or trapezoidal form."""
    if not model.dt:
        return np.array([0.0, 1.0]), np.array([1.0, 0.0])
    weights = {"F": [0.0, 1.0], "B": [1.0, 0.0], "T": [0.5, 0.5]}[_text(model.data[formula])[:1]]
    return model.dt / model.scale * np.array(weights), np.array([1.0, -1.0])


def _pid(model: _Object) -> Any:
    """Return the controller Kp + Ki/s + Kd/(Tf + 1/s)."""
    kp, ki, kd, lag = (_number(model.data[key]) for key in ("kp", "ki", "kd", "tf"))
    num, den, terms = np.array([kp]), np.ones(1), []
    if ki:
        above, below = _integrator(model, "iformula")
        terms.append((ki * above, below))
    if kd:
        above, below = _integrator(model, "dformula")
        terms.append((kd * below, lag * below + above))
    for above, below in terms:
        num, den = np.polyadd(np.convolve(num, below), np.convolve(above, den)), np.convolve(den, below)
    return _from_fractions(model, [[(num, den, 0.0)]])


def _process(fields: Fields) -> Fraction:
    """Return the numerator, denominator and dead time of a process model.

    Its type, such as P2DZU, says which of the parameters count.
    """
    kind = _text(fields["type"]).upper()
    poles, factors = int(kind[1]), [np.ones(1)]
    if "U" in kind:
        time = _number(fields["tw"])
        factors.append(np.array([time**2, 2 * _number(fields["zeta"]) * time, 1.0]))
    factors += [np.array([_number(fields[f"tp{k}"]), 1.0]) for k in range(3 if "U" in kind else 1, poles + 1)]
    if "I" in kind or np.any(fields.get("integration", False)):
        factors.append(np.array([1.0, 0.0]))
    zero = _number(fields["tz"]) if "Z" in kind else 0.0
    delay = _number(fields["td"]) if "D" in kind else 0.0
    return _number(fields["kp"]) * np.array([zero, 1.0]), reduce(np.convolve, factors), delay


def _estimated_model(model: _Object, fraction: Callable[[Fields], Fraction]) -> Any:
    shape = model.delays("output").size, model.delays("input").size
    elements = np.asarray(model.data["structure"], object)
    if elements.size != math.prod(shape) or elements.shape not in ((), shape):
        raise RobustError("its layout is not one that is known")
    return _from_fractions(model, [[fraction(_fields(x)) for x in row] for row in elements.reshape(shape)])


def _idtf(model: _Object) -> Any:
    def fraction(fields: Fields) -> Fraction:
        num, den = (
            _numbers(fields.get(key, fields.get(key[:3]))).ravel() for key in ("numerator", "denominator")
        )
        if model.dt and len(num) != len(den):  # in rising powers of 1/z
            if _text(model.outer.get("variable", "")) in ("z", "q"):
                raise RobustError("it is a discrete idtf in z; convert it with tf()")
            num, den = (np.pad(side, (0, max(len(num), len(den)) - len(side))) for side in (num, den))
        return num, den, _number(fields["iodelay"])

    return _estimated_model(model, fraction)


def _frd(model: _Object) -> Any:
    import control

    unit = (_text(model.outer.get("frequencyunit", "")) or _text(model.data.get("frequnits", ""))).lower()
    if unit in ("", "rad/timeunit", "cycles/timeunit"):
        factor = math.tau if unit.startswith("cycles") else 1.0
    elif unit in PER_SECOND:
        factor = PER_SECOND[unit] * (seconds_in(_text(model.outer.get("timeunit", ""))) or 1.0)
    else:
        raise RobustError(f"its frequencies are in {unit!r}, which is not known")
    omega = _numbers(model.data["frequency"]).ravel() * factor / model.scale
    delays = model.element_delays * (model.dt or 1.0)
    values = np.reshape(model.data["response"], (*delays.shape, len(omega))) * np.exp(
        -1j * delays[:, :, None] * omega
    )
    return control.frd(values, omega, dt=model.dt, **_labels(model.names))


def _delay_lines(delays: np.ndarray, dt: float) -> System:
    if not dt:
        return TransferMatrix.from_arrays(np.eye(len(delays)), 0, np.diag(delays))
    registers = [
        Realization(np.eye(n, k=-1), np.eye(n, 1), np.eye(1, n, n - 1), np.full((1, 1), float(n == 0)))
        for n in map(_delay_in_samples, delays)
    ]
    return StateSpace(appended(registers), dt=dt)


def _delayed(system: StateSpace, model: _Object) -> Any:
    """Return the system with its input, output and internal delays.

    MATLAB keeps internal delays on the last inputs and outputs.
    """
    internal = model.delays("internal").ravel()
    k, names = len(internal), model.names
    p, q = (n - k for n in system.shape)
    before, after = (_delay_lines(model.delays(kind).ravel(), model.dt) for kind in ("input", "output"))
    parts: dict[str, tuple[System, Feed]] = {
        "in": (before, {"u": 1.0}),
        "out": (after, {"G": np.eye(p, p + k)}),
        "G": (system, {"in": np.eye(q + k, q)}),
    }
    if k:
        parts["loop"] = _delay_lines(internal, model.dt), {"G": np.eye(k, p + k, p)}
        parts["G"][1]["loop"] = np.eye(q + k, k, -q)
    whole = wired(
        parts, {"u": names.inputs or before.inputs}, [(names.outputs or after.outputs, {"out": 1.0})]
    )
    return exported(whole) if model.dt else whole


def checked_matrices(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, E: np.ndarray
) -> Realization:
    """Return the matrices as an explicit realization, once they are checked. An empty E stands for the identity."""
    if not all(np.isrealobj(x) and np.isfinite(x).all() for x in (A, B, C, D, E)):
        raise RobustError("its matrices must be real and finite")
    if A.shape != (len(B), C.shape[1]) or len(A) != A.shape[1] or D.shape != (len(C), B.shape[1]):
        raise RobustError("the shapes of A, B, C and D do not fit each other")
    return explicit(E, Realization(A, B, C, D)) if E.size else Realization(A, B, C, D)


def plain_model(matrices: Realization, dt: float, names: SignalNames) -> Any:
    return to_control(matrices, dt, **_labels(names)) if dt else StateSpace(matrices, *names)


def _ss(model: _Object) -> Any:
    A, B, C, D, E = (_numbers(model.data.get(key, [])) for key in "abcde")
    states, rate = len(A), 1.0 if model.dt else 1 / model.scale
    A, B, C = A.reshape(states, states), B.reshape(states, D.shape[1]), C.reshape(len(D), states)
    matrices = checked_matrices(rate * A, rate * B, C, D, E)
    has_delays = model.delays("input").any() or model.delays("output").any()
    if has_delays or matrices.shape != (model.delays("output").size, model.delays("input").size):
        return _delayed(StateSpace(matrices, dt=model.dt or None), model)
    return plain_model(matrices, model.dt, model.names)


READERS: dict[str, Callable[[_Object], Any]] = {
    "ss": _ss,
    "tf": _tf,
    "zpk": _zpk,
    "frd": _frd,
    "pid": _pid,
    "idproc": lambda model: _estimated_model(model, _process),
    "idtf": _idtf,
}


def members(value: Any) -> list[Any]:
    """Return the data of each model in an object, in MATLAB's order. A single model has one."""
    return list(np.ravel(np.asarray(_fields(value).get("data"), object), order="F"))


def time_unit_of(value: Any) -> str:
    """Return the object's unit of time, which is empty if it was never set.

    MATLAB then says seconds, whatever its user had in mind.
    """
    return _text(_fields(value).get("timeunit", ""))


def model_of_object(value: Any, member: int, scale: float) -> Any:
    """Return the model that one member of a MATLAB object holds.

    `scale` is the object's unit of time in the one wanted.
    """
    return READERS[value.classname](_Object(_fields(value), _fields(members(value)[member]), scale))
