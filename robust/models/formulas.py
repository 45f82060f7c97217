"""Systems from matrices of expressions that hold no names."""

from collections.abc import Sequence

import numpy as np
from flint import fmpq_poly

from robust.models.diagram import Diagram, Names
from robust.models.exact.expression import Expression, checked_causal, element_of
from robust.models.exact.polynomials import DELAY, Polynomial, as_fmpq, common_monomial, product
from robust.models.exact.terms import Element, from_exact
from robust.models.network import Network
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.system import System

Formulas = Sequence[Sequence[Expression]]


def _over(numerator: Polynomial, den: fmpq_poly) -> Element:
    """Return numerator / den as an element.

    It is not reduced, so that a pole that cancels for some values of a parameter is not lost for those.
    """
    terms = (from_exact(num, den, as_fmpq(delay)) for delay, num in numerator.by_delay().items())
    return checked_causal(tuple(term for element in terms for term in element))


def _order_at_origin(p: Polynomial, most: int) -> int:
    """Return how often s divides p, with the delays expanded in their series."""
    series = fmpq_poly([0])
    for delay, in_s in p.by_delay().items():
        step, exponential = fmpq_poly([1]), fmpq_poly([0])
        for k in range(1, most + 2):
            exponential, step = exponential + step, step.left_shift(1) * -as_fmpq(delay) / k
        series += in_s * exponential
    return next((k for k in range(most) if series[k] != 0), most)


def _quotient(numerator: Polynomial, rational: fmpq_poly, divisor: Polynomial) -> Diagram:
    """Return numerator / (rational · divisor), as the loop v = u − (divisor/q − 1) v, y = numerator/(rational · q) · v.

    Any polynomial q of the right degree gives the divisor's zeros as the loop's poles. It has the roots at s = 0
    that the numerator cancels, as in a Smith predictor for an integrating plant, so that those are no poles.
    """
    q = divisor.by_delay()[0]
    cancelled = min(_order_at_origin(numerator, q.degree()), _order_at_origin(divisor, q.degree()))
    if cancelled:
        rate = 1 / as_fmpq(max(divisor.by_delay()))
        q = (fmpq_poly([rate, 1]) ** (q.degree() - cancelled) * q.leading_coefficient()).left_shift(cancelled)
    back = divisor + Polynomial.in_s(-q)
    rows = [
        [element_of((delay, num, q) for delay, num in back.by_delay().items())],
        [element_of((delay, num, rational * q) for delay, num in numerator.by_delay().items())],
    ]
    wiring = np.array([[-1.0, 0.0]]), np.ones((1, 1)), np.array([[0.0, 1.0]]), np.zeros((1, 1))
    return Diagram((TransferMatrix(rows),), *wiring, ("u",), ("y",))


def _entry(expression: Expression) -> Element | Diagram:
    if not expression:
        return ()
    delayed = product(factor for factor in expression.below if DELAY in factor.symbols)
    rational = product(factor for factor in expression.below if DELAY not in factor.symbols).by_delay()[0]
    ahead = common_monomial([delayed]).replaced(lambda symbol, _: None if symbol == DELAY else product([]))
    numerator, divisor = expression.numerator * ahead.reciprocal(), delayed * ahead.reciprocal()
    if DELAY in divisor.symbols:
        return _quotient(numerator, rational, divisor)
    return _over(numerator, rational * divisor.by_delay()[0])


def system_of(formulas: Formulas, inputs: Names, outputs: Names) -> System:
    """Return a TransferMatrix, with a loop beside it for each entry that divides by a sum of delays."""
    entries = [[_entry(expression) for expression in row] for row in formulas]
    loops = {(i, j): x for i, row in enumerate(entries) for j, x in enumerate(row) if isinstance(x, Diagram)}
    plain = TransferMatrix(
        [[() if isinstance(x, Diagram) else x for x in row] for row in entries], inputs, outputs
    )
    if not loops:
        return plain
    p, q = plain.shape
    B = np.vstack([np.eye(q), np.eye(q)[[j for _, j in loops]]])
    C = np.hstack([np.eye(p), np.eye(p)[:, [i for i, _ in loops]]])
    parts = (Diagram.of_part(plain, inputs, outputs), *loops.values())
    wiring = np.zeros((len(B), C.shape[1])), B, C, np.zeros((p, q))
    return Network(Diagram(parts, *wiring, inputs, outputs).flattened())
