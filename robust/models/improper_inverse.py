"""The inverse of a transfer matrix whose direct gain is singular, as an ideal decoupler needs it.

Other inverses are loops around the system. This one's loop would be ill-posed, so it is multiplied out exactly.
"""

import numpy as np
from flint import fmpq_poly

from robust._support.errors import RobustError
from robust.models.exact.expression import element_of
from robust.models.exact.rationals import lcm
from robust.models.exact.roots import roots_of
from robust.models.exact.terms import MAX_ORDER
from robust.models.operands import Operand
from robust.models.parts.state_space import StateSpace
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.response.gains import rank_deficient


def _solved(rows: list[list[fmpq_poly]]) -> list[list[fmpq_poly]]:
    """Return [d·I, d·A⁻¹B] for the rows [A, B], by Gauss-Jordan elimination in which every division is exact."""
    previous = fmpq_poly([1])
    for k in range(len(rows)):
        below = [i for i in range(k, len(rows)) if not rows[i][k].is_zero()]
        if not below:
            raise RobustError("Cannot divide by a system that is singular at every frequency.")
        pivot_row = rows.pop(below[0])
        rows = [
            [(pivot_row[k] * x - row[k] * y) // previous for x, y in zip(row, pivot_row, strict=True)]
            for row in rows
        ]
        rows.insert(k, pivot_row)
        previous = pivot_row[k]
    return rows


def improper_inverse(system: Operand) -> TransferMatrix | None:
    """Return G⁻¹ of a continuous model without delays, or None if it is another kind or its loop is well posed."""
    if not isinstance(system, TransferMatrix | StateSpace) or system.dt or system.delays:
        return None
    direct = system._at_infinity.limit.real
    if (np.isfinite(direct).all() and not rank_deficient(direct)) or len(system._poles) > MAX_ORDER:
        return None
    G, size = TransferMatrix(system), len(direct)
    if G._cancels_unstable_pole or (roots_of(G._hidden).real >= 0).any():  # its entries would lose that pole
        return None
    rows = []
    for i, row in enumerate(G.elements):
        common = lcm(term.exact.den for entry in row for term in entry)
        numerators = [
            sum((x.exact.num * (common // x.exact.den) for x in entry), fmpq_poly([0])) for entry in row
        ]
        rows.append(numerators + [common * int(i == j) for j in range(size)])
    entries = [[element_of([(0, num, row[i])]) for num in row[size:]] for i, row in enumerate(_solved(rows))]
    return TransferMatrix(entries, G.outputs, G.inputs)
