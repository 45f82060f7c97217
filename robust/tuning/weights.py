"""Take the weights' integrators out of a user's open loop, where they were multiplied into the plant.

A part is judged as a whole, so such an integrator would count as a pole of the loop that no controller can move.
"""

from typing import Any

import numpy as np

from robust.models.diagram import Diagram, Feed, drawn
from robust.models.exact.expression import Expression
from robust.models.exact.polynomials import Polynomial, S
from robust.models.formulas import Formulas, system_of
from robust.models.network import Network
from robust.models.operands import Operand, formulas_of
from robust.models.system import System, signal_names
from robust.uncertain.leaves import FormulaLeaf
from robust.uncertain.system import UncertainSystem

_S = Polynomial.of(S)


def _measured_rows(diagram: Diagram, measurements: int) -> list[np.ndarray]:
    """Return for each part, which of its outputs the controller can see, directly or through other parts."""
    parts = np.arange(len(diagram.parts))
    of_output, of_input = (np.repeat(parts, [part.shape[k] for part in diagram.parts]) for k in (0, 1))
    seen = np.array(diagram.C[-measurements:].any(axis=0))
    for _ in parts:
        seen |= diagram.A[np.isin(of_input, of_output[seen])].any(axis=0)
    return [seen[of_output == k] for k in parts]


def _formulas(part: Any) -> Formulas | None:
    if type(part) is FormulaLeaf:
        return part.formulas
    return formulas_of(part) if isinstance(part, System) else None


def _weights(formulas: Formulas, measured: np.ndarray, rate: float) -> list[Expression]:
    """Return ((s + rate)/s)ᵏ for each row that is not measured and has k more integrators than those that are."""
    counts = np.array([max(entry.below.count(_S) for entry in row) for row in formulas])
    surplus = np.where(measured, 0, counts - counts[measured].max())
    zero = (Expression.of(_S) + Expression.number(rate)).numerator
    return [Expression((zero,) * count, (_S,) * count) for count in np.maximum(surplus, 0)]


def _split(part: Any, measured: np.ndarray, rate: float) -> Diagram:
    inputs, outputs = signal_names(None, part.shape[1], "u"), signal_names(None, part.shape[0], "y")
    formulas = _formulas(part) if measured.any() else None
    weights = _weights(formulas, measured, rate) if formulas else []
    if formulas is None or not any(weight.below for weight in weights):
        return Diagram.of_part(part, inputs, outputs)
    rest = [[x * weight.reciprocal() for x in row] for row, weight in zip(formulas, weights, strict=True)]
    inner = FormulaLeaf(rest) if type(part) is FormulaLeaf else system_of(rest, inputs, outputs)
    parts: dict[str, tuple[Diagram, Feed]] = {"rest": (Diagram.of_part(inner, inputs, outputs), {"u": 1.0})}
    rows: list[tuple[list[str], Feed]] = []
    for name, weight, pick in zip(outputs, weights, np.eye(len(outputs))[:, None], strict=True):
        if weight.below:
            parts[name] = system_of([[weight]], ("u",), ("y",))._diagram, {"rest": pick}
        rows.append(([name], {name: 1.0} if weight.below else {"rest": pick}))
    return drawn(parts, {"u": inputs}, rows)


def with_weights_apart(P: Operand, measurements: int, rate: float) -> Operand:
    """Return the same system, with the surplus integrators of unmeasured outputs in parts of their own.

    `rate` is any frequency among those of its dynamics.
    """
    diagram = P._diagram
    pairs = zip(diagram.parts, _measured_rows(diagram, measurements), strict=True)
    whole = diagram._replace(parts=tuple(_split(part, rows, rate) for part, rows in pairs)).flattened()
    return UncertainSystem(whole, P.uncertainty) if isinstance(P, UncertainSystem) else Network(whole)
