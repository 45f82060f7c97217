"""Scalar transfer functions as exact formulas, which may hold named symbols and divide by sums of delays."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

from flint import fmpq, fmpq_poly

from robust._support.errors import Clause
from robust.models.exact.polynomials import (
    DELAY,
    ONE,
    Polynomial,
    Power,
    S,
    Symbol,
    as_fmpq,
    as_fraction,
    irreducible_factors,
    product,
    quotient,
)
from robust.models.exact.rationals import lcm, rational
from robust.models.exact.roots import roots_of
from robust.models.exact.terms import Element, Exact, from_exact


@dataclass(frozen=True)
class Expression:
    """The product of `above` over that of `below`.

    Products are not multiplied out, so that twenty uncertain lags stay twenty factors. Those below are irreducible.
    """

    above: tuple[Polynomial, ...] = ()
    below: tuple[Polynomial, ...] = ()

    @classmethod
    def of(cls, p: Polynomial) -> "Expression":
        return cls((p,))

    @classmethod
    def number(cls, value: float) -> "Expression":
        return cls.of(Polynomial.constant(rational(value)))

    @classmethod
    def of_element(cls, element: Element) -> "Expression":
        total = cls.number(0.0)
        for term in element:
            num, den, delay = term.exact
            lateness = Polynomial.of(DELAY, as_fraction(delay))
            if den.degree() == 0:  # nothing to factor, as in each entry of a large matrix
                total = total + cls.of(Polynomial.in_s(num / den[0]) * lateness)
            else:
                above = cls.of(Polynomial.in_s(num) * lateness)
                total = total + above * cls.of(Polynomial.in_s(den)).reciprocal()
        return total

    def __bool__(self) -> bool:
        return all(self.above)

    @cached_property
    def numerator(self) -> Polynomial:
        return product(self.above)

    @cached_property
    def symbols(self) -> frozenset[Symbol]:
        return frozenset().union(*(factor.symbols for factor in self.above + self.below))

    @property
    def names(self) -> set[str]:
        return {symbol.name for symbol in self.symbols if symbol.name}

    @property
    def static(self) -> bool:
        return all(symbol.kind == "name" for symbol in self.symbols)

    @property
    def value(self) -> float:
        """Return the number that an expression without symbols is."""
        return float((self.numerator.number or 0) / (product(self.below).number or fmpq(1)))

    def __neg__(self) -> "Expression":
        return self * Expression.number(-1.0)

    def __mul__(self, other: "Expression") -> "Expression":
        if not (self and other):
            return Expression.number(0.0)
        mine, below_other = _cancelled(self.above, other.below)
        theirs, below_self = _cancelled(other.above, self.below)
        single = product(factor for factor in mine + theirs if len(factor.terms) == 1)
        return Expression((single, *(f for f in mine + theirs if len(f.terms) > 1)), below_self + below_other)

    def __add__(self, other: "Expression") -> "Expression":
        if not (self and other):
            return self or other
        below = Counter(self.below) | Counter(other.below)
        summands = (x.numerator * product((below - Counter(x.below)).elements()) for x in (self, other))
        total = Polynomial.total(summands)
        return Expression(*_cancelled((total,), tuple(below.elements()))) if total else Expression.of(total)

    def reciprocal(self) -> "Expression":
        if not self:
            raise Clause("it divides by zero")
        factored = [irreducible_factors(factor) for factor in self.above]
        unit = product(unit for unit, _ in factored)
        return Expression(
            (unit.reciprocal(), *self.below), tuple(f for _, factors in factored for f in factors)
        )

    def replaced(self, value_of: Callable[[Symbol, Power], Polynomial | None]) -> "Expression":
        """Return it with values put in, as `Polynomial.replaced` does. Nothing is cancelled afterwards."""
        above, below = (
            tuple(factor.replaced(value_of) for factor in side) for side in (self.above, self.below)
        )
        if not all(below):
            raise Clause("it divides by zero")
        return Expression(above, below)

    def nondecaying_factors(self) -> Counter[Polynomial]:
        """Return the denominator's factors that have, or may have, a root that does not decay."""
        return Counter(factor for factor in self.below if _may_last(factor))


def _cancelled(
    above: tuple[Polynomial, ...], below: tuple[Polynomial, ...]
) -> tuple[tuple[Polynomial, ...], tuple[Polynomial, ...]]:
    factors, kept = list(above), []
    for divisor in below:
        for k, factor in enumerate(factors):
            if (rest := quotient(factor, divisor)) is not None:
                factors[k] = rest
                break
        else:
            kept.append(divisor)
    return tuple(factors), tuple(kept)


def _may_last(factor: Polynomial) -> bool:
    if factor.symbols == {S}:
        return bool((roots_of(factor.by_delay()[0]).real >= 0).any())
    return any(symbol.kind != "name" for symbol in factor.symbols)


def element_of(fractions: Iterable[tuple[Power, fmpq_poly, fmpq_poly]]) -> Element:
    """Return the sum of these delays, numerators and denominators, in lowest terms."""
    by_delay: dict[Power, list[tuple[fmpq_poly, fmpq_poly]]] = {}
    for delay, num, den in fractions:
        by_delay.setdefault(delay, []).append((num, den))
    element: Element = ()
    for delay, pairs in sorted(by_delay.items()):
        common = lcm(den for _, den in pairs)
        total = sum((num * (common // den) for num, den in pairs), fmpq_poly([0]))
        element += from_exact(*Exact(total, common, as_fmpq(delay)).reduced())
    return checked_causal(element)


def checked_causal(element: Element) -> Element:
    if element and element[0].delay < 0:
        raise Clause("dividing by a delay gives a positive exponent, which predicts the future")
    return element


def delay_of(exponent: Expression) -> Expression:
    """Return exp(exponent), where that is −s times a sum of numbers and of multiples of symbols."""
    lengths: dict[Symbol, fmpq] = {}
    for powers, value in exponent.numerator.terms.items():
        rest = [pair for pair in powers if pair != (S, 1)]
        linear = len(rest) == 1 and rest[0][0].kind == "name" and rest[0][1] == 1
        if exponent.below or len(rest) == len(powers) or (rest and not linear):
            raise Clause(
                "an exponent must be s times a number or a parameter, or a sum of those, as in exp(-theta s)"
            )
        lengths[Symbol("delay", rest[0][0].name) if rest else DELAY] = -value
    if set(lengths) == {DELAY} and lengths[DELAY] < 0:
        raise Clause(
            f"a positive exponent predicts the future; a delay is written exp({float(lengths[DELAY]):g}s)"
        )
    return Expression.of(
        product([ONE, *(Polynomial.of(x, as_fraction(size)) for x, size in lengths.items())])
    )
