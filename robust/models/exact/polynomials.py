"""Sparse polynomials with exact coefficients, in s, in named symbols, and in delays."""

from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx, fmpq_poly

from robust._support.errors import Clause

MAX_TERMS = 20_000
MAX_PRODUCTS = 400_000  # of terms, in one multiplication


class Symbol(NamedTuple):
    """The power of a "delay" is its length: exp(−2.5·θ·s) is Symbol("delay", "θ") to the power 2.5."""

    kind: str
    name: str = ""


S = Symbol("s")
DELAY = Symbol("delay")  # of a fixed length

Power = int | Fraction
Monomial = tuple[tuple[Symbol, Power], ...]  # in order, with no power 0


def monomial(powers: Mapping[Symbol, Power]) -> Monomial:
    return tuple(sorted((symbol, power) for symbol, power in powers.items() if power))


def _times(first: Monomial, second: Monomial) -> Monomial:
    if not (first and second):
        return first or second
    powers = dict(first)
    for symbol, power in second:
        powers[symbol] = powers.get(symbol, 0) + power
    return monomial(powers)


def as_fraction(value: fmpq) -> Fraction:
    return Fraction(int(value.p), int(value.q))


def as_fmpq(value: Power) -> fmpq:
    return fmpq(value.numerator, value.denominator)


class Polynomial:
    """Immutable. A delay may have a negative power, since it can always be divided by."""

    def __init__(self, terms: Mapping[Monomial, fmpq]) -> None:
        self.terms = {powers: value for powers, value in terms.items() if value}
        if len(self.terms) > MAX_TERMS:
            raise Clause("it expands to too many terms")

    @classmethod
    def constant(cls, value: fmpq | int) -> "Polynomial":
        return cls({(): fmpq(value)})

    @classmethod
    def of(cls, symbol: Symbol, power: Power = 1) -> "Polynomial":
        return cls({monomial({symbol: power}): fmpq(1)})

    @classmethod
    def in_s(cls, p: fmpq_poly) -> "Polynomial":
        return cls({monomial({S: power}): value for power, value in enumerate(p.coeffs())})

    @classmethod
    def total(cls, summands: Iterable["Polynomial"]) -> "Polynomial":
        terms: dict[Monomial, fmpq] = {}
        for summand in summands:
            for powers, value in summand.terms.items():
                terms[powers] = terms[powers] + value if powers in terms else value
        return cls(terms)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polynomial) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(frozenset(self.terms))

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial.total((self, other))

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        if len(self.terms) * len(other.terms) > MAX_PRODUCTS:
            raise Clause("it expands to too many terms")
        terms: dict[Monomial, fmpq] = {}
        for first, a in self.terms.items():
            for second, b in other.terms.items():
                powers = _times(first, second)
                terms[powers] = terms.get(powers, 0) + a * b
        return Polynomial(terms)

    def scaled(self, factor: fmpq | int) -> "Polynomial":
        return Polynomial({powers: value * factor for powers, value in self.terms.items()})

    @cached_property
    def symbols(self) -> frozenset[Symbol]:
        return frozenset(symbol for powers in self.terms for symbol, _ in powers)

    @cached_property
    def degree(self) -> int:
        """The highest power of s."""
        return int(max((dict(powers).get(S, 0) for powers in self.terms), default=0))

    @property
    def number(self) -> fmpq | None:
        """Its value, if it is a constant."""
        return None if self.symbols else self.terms.get((), fmpq(0))

    def reciprocal(self) -> "Polynomial":
        """Return 1 over a polynomial that has a single term."""
        ((powers, value),) = self.terms.items()
        return Polynomial({tuple((symbol, -power) for symbol, power in powers): 1 / value})

    def replaced(self, value_of: Callable[[Symbol, Power], "Polynomial | None"]) -> "Polynomial":
        """Return it with each power of a symbol replaced by what `value_of` gives for it, unless that is None."""
        summands = []
        for powers, value in self.terms.items():
            values = [value_of(symbol, power) for symbol, power in powers]
            kept = tuple(pair for pair, new in zip(powers, values, strict=True) if new is None)
            summands.append(product([Polynomial({kept: value}), *(new for new in values if new is not None)]))
        return Polynomial.total(summands)

    def split(self, symbol: Symbol) -> tuple["Polynomial", "Polynomial"]:
        """Return a and b with self = a + symbol · b, where a is free of the symbol."""
        free = {powers: value for powers, value in self.terms.items() if symbol not in dict(powers)}
        rest = {powers: value for powers, value in self.terms.items() if powers not in free}
        return Polynomial(free), Polynomial(rest) * Polynomial.of(symbol, -1)

    def by_delay(self) -> dict[Power, fmpq_poly]:
        """Return the polynomial in s that multiplies each delay. It must hold no other symbols."""
        found: dict[Power, fmpq_poly] = {}
        for powers, value in self.terms.items():
            delay, degree = dict(powers).get(DELAY, 0), int(dict(powers).get(S, 0))
            found[delay] = found.get(delay, fmpq_poly([0])) + fmpq_poly([value]).left_shift(degree)
        return dict(sorted(found.items()))


ONE = Polynomial.constant(1)


def product(factors: Iterable[Polynomial]) -> Polynomial:
    result = ONE
    for factor in factors:
        result = factor if result is ONE else result * factor
    return result


def common_monomial(polynomials: Iterable[Polynomial]) -> Polynomial:
    """Return the lowest power of each symbol, over all terms."""
    terms = [dict(powers) for p in polynomials for powers in p.terms]
    symbols = {symbol for powers in terms for symbol in powers}
    lowest = {symbol: min(powers.get(symbol, 0) for powers in terms) for symbol in symbols}
    return Polynomial({monomial(lowest): fmpq(1)})


class _InFlint:
    """Polynomials as FLINT's, which can factor and divide. Each length of a delay is a variable of its own."""

    def __init__(self, polynomials: Iterable[Polynomial]) -> None:
        pairs = {self._variable(*pair)[0] for p in polynomials for powers in p.terms for pair in powers}
        self.variables = sorted(pairs) or [(S, 1)]
        self.context = fmpq_mpoly_ctx.get(("x", len(self.variables)))

    @staticmethod
    def _variable(symbol: Symbol, power: Power) -> tuple[tuple[Symbol, Power], int]:
        return ((symbol, power), 1) if symbol.kind == "delay" else ((symbol, 1), int(power))

    def to(self, p: Polynomial) -> fmpq_mpoly:
        terms = {}
        for powers, value in p.terms.items():
            exponents = dict(self._variable(*pair) for pair in powers)
            terms[tuple(exponents.get(variable, 0) for variable in self.variables)] = value
        return self.context.from_dict(terms)

    def back(self, p: fmpq_mpoly) -> Polynomial:
        summands = []
        for exponents, value in p.terms():
            pairs = zip(self.variables, exponents, strict=True)
            factors = [Polynomial.of(symbol, unit * int(count)) for (symbol, unit), count in pairs if count]
            summands.append(product(factors).scaled(value))
        return Polynomial.total(summands)


def quotient(dividend: Polynomial, divisor: Polynomial) -> Polynomial | None:
    """Return the quotient, or None unless the division is exact."""
    if not divisor.symbols <= dividend.symbols:
        return None
    delay = common_monomial([dividend]).replaced(lambda symbol, _: None if symbol.kind == "delay" else ONE)
    dividend = dividend * delay.reciprocal()
    flint = _InFlint([dividend, divisor])
    found, remainder = divmod(flint.to(dividend), flint.to(divisor))
    return flint.back(found) * delay if remainder.is_zero() else None


def common_factor(polynomials: list[Polynomial]) -> tuple[Polynomial, list[Polynomial]]:
    """Return the greatest common divisor, and each polynomial divided by it."""
    if len(polynomials) == 1:
        return polynomials[0], [ONE]
    common = common_monomial(polynomials)
    rests = [p * common.reciprocal() for p in polynomials]
    if any(len(p.terms) == 1 for p in rests):
        return common, rests
    flint = _InFlint(rests)
    converted = [flint.to(p) for p in rests]
    divisor = converted[0]
    for p in converted[1:]:
        divisor = divisor.gcd(p)
    return common * flint.back(divisor), [flint.back(p / divisor) for p in converted]


def irreducible_factors(p: Polynomial) -> tuple[Polynomial, list[Polynomial]]:
    """Return a single term in delays alone, and the factors in one normal form, each as often as it divides."""
    common = common_monomial([p])
    unit = common.replaced(lambda symbol, _: None if symbol.kind == "delay" else ONE)
    (powers,) = common.terms
    factors = [Polynomial.of(x) for x, power in powers if x.kind != "delay" for _ in range(int(power))]
    rest = p * common.reciprocal()
    flint = _InFlint([rest])
    constant, found = flint.to(rest).factor()
    for converted, count in found:
        factor = flint.back(converted)
        first = factor.terms[min(factor.terms)]
        constant *= first**count
        factors += [factor.scaled(1 / first)] * count
    return unit.scaled(constant), factors
