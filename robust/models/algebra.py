"""Sums, products and quotients of systems, with exact delays.

Transfer functions are multiplied out where that loses no pole that could matter, so that formulas stay formulas.
Otherwise the operands stay apart as the parts of a network, where no cancellation can hide anything.
"""

import logging
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from robust._support.errors import RobustError
from robust.models.diagram import Feed, Names
from robust.models.exact.expression import Expression
from robust.models.exact.terms import MAX_ORDER
from robust.models.formulas import Formulas
from robust.models.improper_inverse import improper_inverse
from robust.models.operands import (
    Operand,
    formulas_of,
    operand,
    operands,
    result_of,
    size_of,
    whole_sentences,
    wired,
)
from robust.models.operators import Operators
from robust.models.parts.state_space import StateSpace
from robust.models.parts.transfer_matrix import TransferMatrix, diagonal_of, is_control
from robust.models.system import signal_names

_log = logging.getLogger(__name__)


def _static(formulas: Formulas) -> bool:
    return all(entry.static for row in formulas for entry in row)


def _is_zero(value: Any) -> bool:
    return isinstance(value, Real) and value == 0


def add(left: Any, right: Any) -> Any:
    if _is_zero(left) or _is_zero(right):  # so that sum() works
        return operand(right if _is_zero(left) else left)
    a, b = operands(left, right)
    if a.shape != b.shape:
        hint = " For the identity, write np.eye(n)." if (1, 1) in (a.shape, b.shape) else ""
        raise RobustError(f"Cannot add a {size_of(a)} system and a {size_of(b)} one.{hint}")
    named = a if isinstance(left, Operators) or is_control(left, "LTI") else b
    first, second = formulas_of(a), formulas_of(b)
    if first and second:
        pairs = [list(zip(*rows, strict=True)) for rows in zip(first, second, strict=True)]
        sums = [[x + y for x, y in row] for row in pairs]
        if all(
            set(x.nondecaying_factors() + y.nondecaying_factors()) <= set(total.below)
            for row, totals in zip(pairs, sums, strict=True)
            for (x, y), total in zip(row, totals, strict=True)
        ):
            return result_of(sums, (named.inputs, named.outputs), [a, b])
    parts = {"a": (a, {"u": 1.0}), "b": (b, {"u": 1.0})}
    return wired(parts, {"u": named.inputs}, [(named.outputs, {"a": 1.0, "b": 1.0})])


def subtract(left: Any, right: Any) -> Any:
    return add(left, 0 if _is_zero(right) else multiply(-1.0, right))


def _scaled_formulas(scalar: Expression, matrix: Formulas) -> Formulas | None:
    """Return a scalar times a matrix of formulas.

    It is None if that would lose a pole that may not decay, or merge states that are apart.
    """
    single = len(matrix) == len(matrix[0]) == 1
    if not (single or scalar.static or _static(matrix)):
        return None
    products = [[scalar * entry for entry in row] for row in matrix]
    if not any(result for row in products for result in row):
        lost = scalar.nondecaying_factors() or any(
            entry.nondecaying_factors() for row in matrix for entry in row
        )
        return None if lost else products
    if (
        single
        and products[0][0].nondecaying_factors()
        != scalar.nondecaying_factors() + matrix[0][0].nondecaying_factors()
    ):
        return None
    return products


def _product_formulas(first: Formulas, second: Formulas) -> Formulas | None:
    if len(first) == len(first[0]) == 1:
        return _scaled_formulas(first[0][0], second)
    if len(second) == len(second[0]) == 1:
        return _scaled_formulas(second[0][0], first)
    if not (_static(first) and _static(second)):
        return None
    zero, columns = Expression.number(0.0), list(zip(*second, strict=True))
    return [
        [sum((x * y for x, y in zip(row, col, strict=True) if x and y), zero) for col in columns]
        for row in first
    ]


def diagonal(scalars: Sequence[Operand]) -> Any:
    if all(isinstance(scalar, TransferMatrix) and scalar.states is None for scalar in scalars):
        return diagonal_of(scalars)
    count = len(scalars)
    parts = {str(k): (scalar, {"u": np.eye(1, count, k)}) for k, scalar in enumerate(scalars)}
    outputs = [([f"y[{k}]"], {str(k): 1.0}) for k in range(count)]
    return wired(parts, {"u": signal_names(None, count, "u")}, outputs)


def as_weight(weight: Any, size: int, what: str, dt: float | None = None) -> Operand:
    """Return a weight on `size` channels: one entry for all, a list with one for each, or a square system."""
    weight = weight.tolist() if isinstance(weight, np.ndarray) else weight
    flat = isinstance(weight, list | tuple) and not any(
        isinstance(x, list | tuple | np.ndarray) for x in weight
    )
    channels = [operand(entry, dt) for entry in (weight if flat else [weight])]
    if len(channels) == 1 and channels[0].shape == (size, size):
        return channels[0]
    if len(channels) not in (1, size) or any(channel.shape != (1, 1) for channel in channels):
        raise RobustError(
            f"{what} must be one transfer function, a list of {size}, or a {size}×{size} system."
        )
    return diagonal(channels * (size // len(channels)))


def _product_names(left: Any, right: Any, a: Operand, b: Operand) -> tuple[Names, Names]:
    """Return the names of a product's inputs and outputs.

    A scalar factor leaves a matrix its names, and a plain number leaves them to anything.
    """
    if isinstance(left, Real) or a.shape == (1, 1) != b.shape:
        return b.inputs, b.outputs
    if isinstance(right, Real) or b.shape == (1, 1) != a.shape:
        return a.inputs, a.outputs
    return b.inputs, a.outputs


def multiply(left: Any, right: Any) -> Any:
    a, b = operands(left, right)
    if a.shape[1] != b.shape[0] and (1, 1) not in (a.shape, b.shape):
        raise RobustError(f"Cannot multiply a {size_of(a)} system by a {size_of(b)} one.")
    inputs, outputs = _product_names(left, right, a, b)
    first, second = formulas_of(a), formulas_of(b)
    if first and second and (products := _product_formulas(first, second)):
        return result_of(products, (inputs, outputs), [a, b])
    if a.shape[1] != b.shape[0]:
        # A scalar commutes, so its copies go on the side with fewer signals.
        scalar, matrix = (a, b) if a.shape == (1, 1) else (b, a)
        rows, cols = matrix.shape
        on_outputs = rows < cols or (rows == cols and scalar is a)
        a, b = (diagonal([scalar] * rows), matrix) if on_outputs else (matrix, diagonal([scalar] * cols))
    return wired({"a": (a, {"b": 1.0}), "b": (b, {"u": 1.0})}, {"u": inputs}, [(outputs, {"a": 1.0})])


def _scalar_formula(system: Operand) -> Expression | None:
    if system.shape != (1, 1):
        return None
    if isinstance(system, StateSpace) and system.dt is None:
        system = TransferMatrix([[TransferMatrix(system)]])  # refuses one that hides an unstable state
    formulas = formulas_of(system)
    return formulas[0][0] if formulas else None


def inverse(system: Operand) -> Any:
    if system.shape[0] != system.shape[1]:
        raise RobustError(f"Cannot divide by a {size_of(system)} system, which is not square.")
    if (formula := _scalar_formula(system)) is not None:
        return result_of([[formula.reciprocal()]], (system.outputs, system.inputs), [system])
    if (exact := improper_inverse(system)) is not None:
        _log.debug("The inverse is improper, so it is multiplied out")
        return exact
    # x = x + u − system·x holds only where system·x = u.
    identity = TransferMatrix(np.eye(system.shape[0]))
    parts: dict[str, tuple[Operand, Feed]] = {
        "x": (identity, {"x": 1.0, "u": 1.0, "divisor": -1.0}),
        "divisor": (system, {"x": 1.0}),
    }
    return wired(parts, {"u": system.outputs}, [(system.inputs, {"x": 1.0})])


def divide(left: Any, right: Any) -> Any:
    a, b = operands(left, right)
    first, divisor = formulas_of(a), _scalar_formula(b)
    if first and divisor is not None:
        # One transfer function is meant, as in L / (1 + L), so common factors go.
        factor = divisor.reciprocal()
        return result_of([[entry * factor for entry in row] for row in first], (a.inputs, a.outputs), [a, b])
    return multiply(left, inverse(b))


def power(base: Any, count: int) -> Any:
    if not (isinstance(count, Real) and float(count).is_integer() and abs(int(count)) <= MAX_ORDER):
        raise RobustError(f"A system's power must be a whole number up to {MAX_ORDER}, not {count!r}.")
    system = operand(base)
    if system.shape[0] != system.shape[1]:
        raise RobustError(f"A {size_of(system)} system has no powers, since it is not square.")
    if count == 0:
        return TransferMatrix(np.eye(system.shape[0]))
    result = factor = system if count > 0 else inverse(system)
    for _ in range(abs(int(count)) - 1):
        result = multiply(result, factor)
    return result


def _operator(operation: Callable[..., Any]) -> Callable[..., Any]:
    def apply(left: Any, right: Any) -> Any:
        with whole_sentences("Cannot compute with these systems"):
            return operation(left, right)

    return apply


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": add,
    "-": subtract,
    "*": multiply,
    "/": divide,
    "**": power,
}
Operators._operations.update({sign: _operator(operation) for sign, operation in _OPERATIONS.items()})
