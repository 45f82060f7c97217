"""Pull the unknowns out of a matrix of formulas, one at a time (after Cockburn and Morton's tree decomposition).

If P = P₀ + U·p·V, then P is the matrix [[P₀, U], [V, 0]] with p closing its new channels. U and V may still hold
other unknowns, which are pulled out of the larger matrix in turn. A factor f of a denominator is pulled out in the
same way, and its channels are closed by the equation f·w = z, which brings f's own unknowns into the matrix.
"""

from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from flint import fmpq, fmpq_poly

from robust._support.errors import Clause
from robust.models.exact.expression import Expression, element_of
from robust.models.exact.polynomials import DELAY, ONE, Polynomial, Power, S, Symbol, as_fraction, product
from robust.models.exact.terms import Element
from robust.models.formulas import Formulas
from robust.uncertain.factoring import Sparse, by_columns, by_rows, rank_of

MAX_CHANNELS = 400


class Centre(NamedTuple):
    """The point about which the unknowns are pulled out."""

    values: dict[str, fmpq]  # 0 for dynamics
    widths: dict[str, float]  # of the ranges
    delay_units: dict[str, Fraction]  # every delay in a parameter is a whole number of these multiples of it


class Strategy(NamedTuple):
    """Where the common factors go when rows and columns are equally few, and in which order unknowns are taken."""

    divisors_by_rows: bool
    unknowns_by_rows: bool
    most_frequent_first: bool


@dataclass(frozen=True)
class PulledMatrix:
    """A matrix of formulas with its unknowns pulled out.

    The matrix is indexed by the given rows and columns, and by negative numbers for the channels.
    """

    matrix: Sparse
    channels: list[tuple[Symbol, int]]  # each with its index
    loops: list[tuple[Polynomial, int]]  # channels still to be closed by the reciprocal of a sum of delays
    divisors: dict[Symbol, fmpq_poly]  # what each symbol of the kind "over" is the reciprocal of
    uncertain_states: int  # how many its denominators with unknowns in them make

    def element(self, row: int, col: int) -> Element:
        fractions = []
        for powers, value in self.matrix[row, col].terms.items() if (row, col) in self.matrix else ():
            den = fmpq_poly([1])
            for symbol, power in powers:
                den *= self.divisors[symbol] ** power if symbol.kind == "over" else 1
            num = fmpq_poly([value]).left_shift(int(dict(powers).get(S, 0)))
            fractions.append((dict(powers).get(DELAY, 0), num, den))
        return element_of(fractions)


class _Pulling:
    def __init__(self, formulas: Formulas, centre: Centre) -> None:
        self.centre = centre
        self.reciprocals: dict[Polynomial, Symbol] = {}
        self.matrix: Sparse = {
            (i, j): self._as_polynomial(entry)
            for i, row in enumerate(formulas)
            for j, entry in enumerate(row)
            if entry
        }
        self.channels: list[tuple[Symbol, int]] = []

    def _about_centre(self, symbol: Symbol, power: Power) -> Polynomial | None:
        """Return what replaces a power of an uncertain delay, or None for any other symbol.

        An uncertain delay is its central length, times whole powers of a "phase" that is 1 there.
        """
        if symbol.kind != "delay" or not symbol.name:
            return None
        central = Polynomial.of(DELAY, power * as_fraction(self.centre.values[symbol.name]))
        return central * Polynomial.of(
            Symbol("phase", symbol.name), int(power / self.centre.delay_units[symbol.name])
        )

    def _reciprocal(self, factor: Polynomial) -> Polynomial:
        if factor.number is not None:
            return Polynomial.constant(1 / factor.number)
        return Polynomial.of(self.reciprocals.setdefault(factor, Symbol("over", str(len(self.reciprocals)))))

    def _as_polynomial(self, entry: Expression) -> Polynomial:
        entry = entry.replaced(self._about_centre)
        return product([entry.numerator, *map(self._reciprocal, entry.below)])

    def _add(self, row: int, col: int, value: Polynomial) -> None:
        total = self.matrix.pop((row, col), None)
        total = value if total is None else total + value
        if total:
            self.matrix[row, col] = total

    def pull(self, symbol: Symbol, prefer_rows: bool) -> list[int]:
        """Pull the symbol out of the matrix, and return the new channels.

        Each pass lowers the symbol's highest power.
        """
        new: list[int] = []
        while holding := [place for place, entry in self.matrix.items() if symbol in entry.symbols]:
            coefficients = {}
            for place in holding:
                free, coefficients[place] = self.matrix.pop(place).split(symbol)
                self._add(*place, free)
            ways = (by_rows, by_columns) if prefer_rows else (by_columns, by_rows)
            U, V = min((way(coefficients) for way in ways), key=rank_of)
            indices = [-1 - len(self.channels) - k for k in range(rank_of((U, V)))]
            self.matrix.update({(i, indices[k]): entry for (i, k), entry in U.items()})
            self.matrix.update({(indices[k], j): entry for (k, j), entry in V.items()})
            self.channels += [(symbol, index) for index in indices]
            new += indices
            if len(self.channels) > MAX_CHANNELS:
                raise Clause(f"its parameters would have to be repeated over {MAX_CHANNELS} times")
        return new

    def close(self, channel: int, gain: Polynomial) -> None:
        """Add gain · z to the channel's w. No path leads from that w back to that z."""
        into = [(i, entry * gain) for (i, j), entry in self.matrix.items() if j == channel]
        out_of = [(j, entry) for (i, j), entry in self.matrix.items() if i == channel]
        for i, left in into:
            for j, right in out_of:
                self._add(i, j, left * right)

    def _in_order(self, symbols: set[Symbol], strategy: Strategy) -> list[Symbol]:
        counts = Counter(symbol for entry in self.matrix.values() for symbol in entry.symbols)
        return sorted(symbols, key=lambda x: (counts[x], x), reverse=strategy.most_frequent_first)

    def _solve(self, channel: int) -> Polynomial | None:
        """Eliminate the channel of a divisor and return None, or return the divisor if it is a sum of delays."""
        pivot = self.matrix.pop((channel, channel), None)
        if pivot is None:
            raise Clause("it divides by zero in the middle of its parameters' ranges")
        divisor = pivot.scaled(-1)
        if DELAY in divisor.symbols:
            return divisor
        self.close(channel, self._reciprocal(divisor))
        self.matrix = {place: entry for place, entry in self.matrix.items() if channel not in place}
        return None

    def run(self, strategy: Strategy) -> PulledMatrix:
        open_divisors = {symbol: f for f, symbol in self.reciprocals.items() if f.symbols != {S}}
        for symbol in self._in_order(set(open_divisors), strategy):
            for channel in self.pull(symbol, strategy.divisors_by_rows):
                self._add(channel, channel, open_divisors[symbol].scaled(-1))
        unknowns = {x for entry in self.matrix.values() for x in entry.symbols if x.kind in ("name", "phase")}
        for symbol in self._in_order(unknowns, strategy):
            self.pull(symbol, strategy.unknowns_by_rows)

        channels = [(symbol, index) for symbol, index in self.channels if symbol in unknowns]
        for symbol, index in channels:
            self.close(
                index, ONE if symbol.kind == "phase" else Polynomial.constant(self.centre.values[symbol.name])
            )
        solved = [(self._solve(index), index) for symbol, index in self.channels if symbol not in unknowns]
        # (1 + βδ)/(1 − βδ) is 1 + 2w/x for w = βδ·(x + w).
        for index in [index for symbol, index in channels if symbol.kind == "phase"]:
            self.matrix.update(
                {(i, j): entry.scaled(2) for (i, j), entry in self.matrix.items() if j == index}
            )
            self._add(index, index, ONE)
        divisors = {symbol: f.by_delay()[0] for f, symbol in self.reciprocals.items() if f.symbols == {S}}
        loops = [(divisor, index) for divisor, index in solved if divisor]
        states = sum(open_divisors[symbol].degree for symbol, _ in self.channels if symbol in open_divisors)
        return PulledMatrix(self.matrix, channels, loops, divisors, states)


def pull_unknowns(formulas: Formulas, centre: Centre, strategy: Strategy) -> PulledMatrix:
    return _Pulling(formulas, centre).run(strategy)
