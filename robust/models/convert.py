"""Turn what users pass into systems. Nothing is approximated: each keeps the numbers that it was given."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from robust._support.errors import RobustError
from robust.models.exact.expression import Expression
from robust.models.exact.parser import parse_expression, reading
from robust.models.exact.rationals import polynomial
from robust.models.exact.terms import DividesByDelays
from robust.models.formulas import system_of
from robust.models.parts.frequency_data import Measured
from robust.models.parts.rational_matrix import Fractions, discrete_fraction
from robust.models.parts.state_space import StateSpace
from robust.models.parts.transfer_matrix import TransferMatrix, entry_of, is_control, matrices_of, rows_of
from robust.models.realization import Realization
from robust.models.system import System, signal_names

NYQUIST_RTOL = 1e-9  # by which a frequency may pass π/dt

_originals: WeakKeyDictionary[Any, tuple[int, System]] = WeakKeyDictionary()


def sample_time(*models: Any) -> float | None:
    """The `dt` of the discrete models among these, or None if there are none. Unstated, it is 1."""
    times = [getattr(model, "dt", None) for model in models]
    stated = [float(dt) for dt in times if dt and dt is not True]
    if stated:
        return stated[0]
    return 1.0 if any(times) else None


def _discrete_fractions(model: Any, dt: float) -> Fractions:
    elements = []
    for numerators, denominators in zip(model.num, model.den, strict=True):
        for coefficients in (*numerators, *denominators):
            if not (np.isrealobj(coefficients) and np.isfinite(coefficients).all()):
                raise RobustError("The model's coefficients must be real, without NaN or infinity.")
        pairs = zip(numerators, denominators, strict=True)
        elements.append([discrete_fraction(polynomial(num), polynomial(den)) for num, den in pairs])
    return Fractions(elements, model.input_labels, model.output_labels, dt)


def frequency_data(frd: Any) -> tuple[np.ndarray, np.ndarray]:
    """Rising frequencies, no further than π/dt, and the values with frequency first."""
    omega = np.asarray(frd.omega, float)
    values = np.moveaxis(frd.frdata if hasattr(frd, "frdata") else frd.fresp, 2, 0)
    if not ((omega >= 0).all() and np.isfinite(values).all()):
        raise RobustError("Frequency data must be finite, at frequencies that are not negative.")
    kept = np.argsort(omega)
    if frd.isdtime(strict=True):
        kept = kept[omega[kept] <= np.pi / frd.dt * (1 + NYQUIST_RTOL)]
    return omega[kept], values[kept] + 0j


def _measured(frd: Any, dt: float | None) -> Measured:
    omega, values = frequency_data(frd)
    finite = np.isfinite(omega)
    if len(np.unique(omega[finite])) < 2:
        raise RobustError("Frequency data in a loop needs at least two frequencies.")
    return Measured(omega[finite], values[finite], frd.input_labels, frd.output_labels, dt)


def _typed(model: Any) -> System:
    try:
        return TransferMatrix(model)
    except DividesByDelays:
        rows = rows_of(model)
    formulas = [
        [parse_expression(x) if isinstance(x, str) else Expression.of_element(entry_of(x)) for x in row]
        for row in rows
    ]
    with reading(model if isinstance(model, str) else str(rows)):
        return system_of(formulas, signal_names(None, len(rows[0]), "u"), signal_names(None, len(rows), "y"))


def _key(model: Any) -> tuple:
    matrices = (np.asarray(getattr(model, name)).tobytes() for name in "ABCD")
    return *matrices, model.dt, tuple(model.input_labels), tuple(model.output_labels)


def exported(system: System) -> Any:
    """As a python-control StateSpace. If that comes back unchanged, the system itself is analysed, not the copy."""
    model = system.to_control()
    _originals[model] = hash(_key(model)), system
    return model


def as_system(model: Any, dt: float | None = None) -> System:
    """`dt` is for a discrete model whose sample time is not stated."""
    if isinstance(model, System):
        return model
    if not is_control(model, "LTI"):
        return _typed(model)
    own = None
    if model.dt:
        own = (dt or 1.0) if model.dt is True else float(model.dt)
    elif model.dt is None:  # python-control lets such a model join either kind of time
        own = dt
    if is_control(model, "FrequencyResponseData"):
        return _measured(model, own)
    if is_control(model, "StateSpace"):
        if model in _originals and _originals[model][0] == hash(_key(model)):
            return _originals[model][1]
        return StateSpace(matrices_of(model), model.input_labels, model.output_labels, own)
    return _discrete_fractions(model, own) if own else TransferMatrix(model)


def to_control(m: Realization, dt: float | None, **labels: list[str]) -> Any:
    import control

    return control.ss(m.A, m.B, m.C, m.D, dt or 0, **labels)
