"""The transmission zeros of rational entries, found exactly, since in floats a zero at infinity becomes finite."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq_poly

from robust._support.errors import RobustError
from robust.models.diagram import Diagram
from robust.models.exact.rationals import lcm, rational
from robust.models.exact.roots import factors_of, roots_of
from robust.models.realization import ILL_POSED

# At these limits a dense model takes about half a minute.
MAX_SIGNALS = 6
MAX_STATES = 60


@dataclass(frozen=True)
class _Ratio:
    """A rational function in lowest terms."""

    num: fmpq_poly
    den: fmpq_poly

    @classmethod
    def of(cls, num: fmpq_poly, den: fmpq_poly) -> "_Ratio":
        common = num.gcd(den) * den.leading_coefficient()
        return cls(num // common, den // common)

    def __bool__(self) -> bool:
        return not self.num.is_zero()

    def __sub__(self, other: "_Ratio") -> "_Ratio":
        return _Ratio.of(self.num * other.den - other.num * self.den, self.den * other.den)

    def __mul__(self, other: "_Ratio") -> "_Ratio":
        return _Ratio.of(self.num * other.num, self.den * other.den)

    def __truediv__(self, other: "_Ratio") -> "_Ratio":
        return _Ratio.of(self.num * other.den, self.den * other.num)

    def order_of(self, factor: fmpq_poly) -> int:
        """Return how often an irreducible factor divides it, which is negative for a pole."""
        return _multiplicity(factor, self.num) - _multiplicity(factor, self.den)


_Matrix = list[list[_Ratio]]


def _multiplicity(factor: fmpq_poly, p: fmpq_poly) -> int:
    for count in range(p.length()):
        p, remainder = divmod(p, factor)
        if not remainder.is_zero():
            return count
    return 0


def _eliminate(matrix: _Matrix, row: int, col: int) -> _Matrix:
    """Return the Schur complement of one entry."""
    pivots, rest = matrix[row], []
    for entries in matrix[:row] + matrix[row + 1 :]:
        share = entries[col] / pivots[col]
        changed = [x - share * p if share and p else x for x, p in zip(entries, pivots, strict=True)]
        rest.append(changed[:col] + changed[col + 1 :])
    return rest


def _pivots(matrix: _Matrix, key: Callable[[_Ratio], int]) -> list[_Ratio]:
    """Return as many pivots as its rank, each the entry with the least `key`."""
    found = []
    for _ in range(len(matrix)):
        choices = [(key(x), i, j) for i, row in enumerate(matrix) for j, x in enumerate(row) if x]
        if not choices:
            break
        _, i, j = min(choices)
        found.append(matrix[i][j])
        matrix = _eliminate(matrix, i, j)
    return found


def _entries(diagram: Diagram) -> _Matrix:
    """Return the transfer matrix of a diagram, whose delays must all be whole samples.

    With u = A y + B r and y = P u, it is the Schur complement of the first two block rows and columns of
    [[I, −P, 0], [−A, I, −B], [C, 0, D]].
    """
    parts, A, B, C, D, _, _ = diagram
    fed, given = A.shape
    inner = np.block([[np.eye(given), np.zeros((given, fed))], [-A, np.eye(fed)]])
    outer = np.vstack([np.zeros((given, B.shape[1])), -B])
    numbers = np.block([[inner, outer], [C, np.zeros((len(C), fed)), D]])
    matrix = [[_Ratio(fmpq_poly([rational(x)]), fmpq_poly([1])) for x in row] for row in numbers.tolist()]
    row, col = 0, given
    for part in parts:
        for i, j, term in part.terms:
            matrix[row + i][col + j] -= _Ratio.of(term.exact.num, term.exact.den.left_shift(int(term.delay)))
        row, col = row + part.shape[0], col + part.shape[1]
    for left in range(fed + given, 0, -1):
        usable = [i for i in range(left) if matrix[i][0]]
        if not usable:
            raise RobustError(ILL_POSED)
        matrix = _eliminate(matrix, usable[0], 0)
    return matrix


def _roots_at(factor: fmpq_poly, matrix: _Matrix) -> Sequence[complex]:
    """Return a factor's roots, as often as they are zeros.

    Pivots of the least order in it have the orders of the Smith-McMillan form.
    """
    orders = [pivot.order_of(factor) for pivot in _pivots(matrix, lambda x: x.order_of(factor))]
    count = sum(order for order in orders if order > 0)
    return count * roots_of(factor).tolist() if count else []


def transmission_zeros(diagram: Diagram) -> np.ndarray:
    """Return the zeros, in s or z, of a diagram of rational parts without continuous delays."""
    states = sum(len(part._poles) for part in diagram.parts)
    if max(diagram.D.shape) > MAX_SIGNALS or states > MAX_STATES:
        raise RobustError(
            f"Zeros are found exactly, for up to {MAX_SIGNALS} inputs and outputs and {MAX_STATES} states. "
            "For an estimate in floats, use to_control().zeros()."
        )
    matrix, minor = _entries(diagram), _Ratio(fmpq_poly([1]), fmpq_poly([1]))
    for pivot in _pivots(matrix, lambda x: x.num.degree() + x.den.degree()):
        minor *= pivot
    # Every largest minor vanishes at a zero, unless a pole lies there too.
    suspects = lcm([minor.num, *(x.den for row in matrix for x in row)])
    return np.array([x for factor, _ in factors_of(suspects) for x in _roots_at(fmpq_poly(factor), matrix)])
