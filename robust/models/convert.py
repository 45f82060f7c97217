"""Turn what users pass into systems. Nothing is approximated: each keeps the numbers that it was given."""

from typing import Any

import numpy as np

from robust._support.errors import RobustError
from robust.models.exact.expression import Expression
from robust.models.exact.parser import parse_expression, reading
from robust.models.exact.rationals import polynomial
from robust.models.exact.terms import DividesByDelays
from robust.models.formulas import system_of
from robust.models.parts.frequency_data import FrequencyData
from robust.models.parts.rational_matrix import RationalMatrix, discrete_fraction
from robust.models.parts.state_space import StateSpace
from robust.models.parts.transfer_matrix import TransferMatrix, entry_of, is_control, matrices_of, rows_of
from robust.models.realization import Realization
from robust.models.system import System, signal_names
from robust.models.timebase import Timebase


def sample_time(*models: Any) -> float | None:
    """Return the `dt` that these models have in common, as `Timebase` holds it."""
    return Timebase.common(getattr(model, "dt", None) for model in models).dt


def _discrete_fractions(model: Any, dt: float) -> RationalMatrix:
    elements = []
    for numerators, denominators in zip(model.num, model.den, strict=True):
        for coefficients in (*numerators, *denominators):
            if not (np.isrealobj(coefficients) and np.isfinite(coefficients).all()):
                raise RobustError("The model's coefficients must be real, without NaN or infinity.")
        pairs = zip(numerators, denominators, strict=True)
        elements.append([discrete_fraction(polynomial(num), polynomial(den)) for num, den in pairs])
    return RationalMatrix(elements, model.input_labels, model.output_labels, dt)


def frequency_data(frd: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return python-control's frequency data as rising frequencies, and the values with frequency first."""
    omega = np.asarray(frd.omega, float)
    values = np.moveaxis(frd.frdata if hasattr(frd, "frdata") else frd.fresp, 2, 0)
    if not ((omega >= 0).all() and np.isfinite(values).all()):
        raise RobustError("Frequency data must be finite, at frequencies that are not negative.")
    order = np.argsort(omega)
    return omega[order], values[order] + 0j


def _measured(frd: Any, dt: float | None) -> FrequencyData:
    omega, values = frequency_data(frd)
    finite = np.isfinite(omega)
    return FrequencyData(omega[finite], values[finite], frd.input_labels, frd.output_labels, dt)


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
    """Return it as a python-control StateSpace that carries the original, which is analysed if that is unchanged."""
    model = system.to_control()
    model._robust_original = _key(model), system
    return model


def as_system(model: Any, dt: float | None = None) -> System:
    """Return the plain system for a model of any kind. `dt` is for one whose sample time is not stated."""
    if isinstance(model, System):
        return model
    if not is_control(model, "LTI"):
        return _typed(model)
    own = None
    if model.dt:
        own = (dt or True) if model.dt is True else float(model.dt)
    elif model.dt is None:  # python-control lets such a model join either kind of time
        own = dt
    if is_control(model, "FrequencyResponseData"):
        return _measured(model, own)
    if is_control(model, "StateSpace"):
        key, original = getattr(model, "_robust_original", (None, None))
        if original is not None and key == _key(model):
            return original
        return StateSpace(matrices_of(model), model.input_labels, model.output_labels, own)
    return _discrete_fractions(model, own) if own else TransferMatrix(model)


def to_control(m: Realization, dt: float | None, **labels: list[str]) -> Any:
    import control

    return control.ss(m.A, m.B, m.C, m.D, dt or 0, **labels)
