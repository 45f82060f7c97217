"""Scalar transfer functions as sums of delayed rational terms, and their arithmetic."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_poly
from numpy.typing import ArrayLike

from robust._support.errors import Clause, RobustError
from robust.models.exact.rationals import EPS, polynomial, rational, rounded
from robust.models.exact.roots import factors_of

MAX_ORDER = 60
MAX_DELAYS = 50
LARGEST_NUMBER = 1e140  # the product of two must still be a float
COEFFICIENT_RTOL = 4 * EPS  # how far a term's floats may lie from its exact coefficients


class DividesByDelays(RobustError):
    """Such a transfer function is a loop, not a sum of terms."""


class Exact(NamedTuple):
    num: fmpq_poly
    den: fmpq_poly
    delay: fmpq

    def reduced(self) -> "Exact":
        """Return it without the factors that its numerator and denominator share."""
        common = self.num.gcd(self.den)
        return Exact(self.num // common, self.den // common, self.delay)


@dataclass(frozen=True)
class Term:
    """num(s) / den(s) · exp(−delay·s), with coefficients from the highest power down.

    `exact` is the term as it was typed, with factors multiplied out in rationals, so that two entries with
    the same factor have the very same pole. The floats serve for speed, for text and for fingerprints.
    """

    num: tuple[float, ...]
    den: tuple[float, ...] = (1.0,)
    delay: float = 0.0
    typed: Exact | None = field(default=None, compare=False, repr=False)  # None if the floats say it all

    @cached_property
    def exact(self) -> Exact:
        return self.typed or Exact(polynomial(self.num), polynomial(self.den), rational(self.delay))

    @cached_property
    def reduced(self) -> Exact:
        return self.exact.reduced()

    @cached_property
    def pole_factors(self) -> list[tuple[tuple[int, ...], int]]:
        """Return each irreducible factor of the reduced denominator: its coefficients, rising, and multiplicity."""
        found = factors_of(self.reduced.den) if len(self.den) > 1 else []
        return [(tuple(map(int, factor.coeffs())), order) for factor, order in found]

    @cached_property
    def by_powers(self) -> list[float]:
        """The numerator's and the denominator's coefficient of each power in turn, from the lowest up."""
        return [x for pair in zip_longest(self.num[::-1], self.den[::-1], fillvalue=0.0) for x in pair]

    @cached_property
    def undelayed(self) -> "Term":
        return Term(self.num, self.den, 0.0, self.exact._replace(delay=fmpq(0)))


Element = tuple[Term, ...]  # one term for each distinct delay, by rising delay; empty means zero


def from_exact(num: fmpq_poly, den: fmpq_poly, delay: fmpq | int = 0) -> Element:
    """Return the entry, without the limits of `single`: a coefficient beyond floats is NaN among the floats."""
    if num.is_zero():
        return ()
    if den.degree() == 0:
        num, den = num / den[0], den / den[0]
    top, bottom = (tuple(rounded(value) for value in p.coeffs()[::-1]) for p in (num, den))
    return (Term(top, bottom, float(delay), Exact(num, den, fmpq(delay))),)


def _trimmed(coefficients: ArrayLike) -> list[float]:
    values = np.asarray(coefficients, float).ravel().tolist()
    first = next((i for i, value in enumerate(values) if value != 0), len(values))
    return values[first:]


def single(num: ArrayLike, den: ArrayLike = 1.0, delay: float = 0.0) -> Element:
    top, bottom = _trimmed(num), _trimmed(den)
    if not bottom:
        raise Clause("it divides by zero")
    if not top:
        return ()
    while top[-1] == 0 == bottom[-1]:
        top, bottom = top[:-1], bottom[:-1]
    if len(bottom) == 1:
        top, bottom = [value / bottom[0] for value in top], [1.0]
    if max(len(top), len(bottom)) > MAX_ORDER + 1:
        raise Clause(f"its order is above the limit of {MAX_ORDER}")
    numbers = [*top, *bottom, delay]
    if not all(map(math.isfinite, numbers)):
        raise Clause("a number in it is not finite")
    if top[0] == 0 or any(
        value and not 1 / LARGEST_NUMBER < abs(value) < LARGEST_NUMBER for value in numbers
    ):
        raise Clause("a number in it is outside 1e-140 to 1e140; rescale the units")
    return (Term(tuple(top), tuple(bottom), float(delay) + 0.0),)


def _agree(floats: tuple[float, ...], exact: tuple[float, ...]) -> bool:
    return len(floats) == len(exact) and all(
        math.isclose(a, b, rel_tol=COEFFICIENT_RTOL) for a, b in zip(floats, exact, strict=True)
    )


def _both(in_floats: Element, num: fmpq_poly, den: fmpq_poly, delay: fmpq) -> Element:
    """Return one result, computed in floats and exactly. Saved results are found by the floats, so those are kept."""
    while not num.is_zero() and num[0] == 0 == den[0]:
        num, den = num.right_shift(1), den.right_shift(1)
    exact = from_exact(num, den, delay)
    if not exact:
        return ()
    term = exact[0]
    if not (in_floats and _agree(in_floats[0].num, term.num) and _agree(in_floats[0].den, term.den)):
        in_floats = single(term.num, term.den, in_floats[0].delay if in_floats else term.delay)
    return (replace(in_floats[0], typed=term.exact),)


def _sum(first: Term, second: Term) -> Element:
    """Return the sum of two terms with the same delay."""
    a, b = first.exact, second.exact
    if first.den == second.den and a.den == b.den:
        in_floats = single(np.polyadd(first.num, second.num), first.den, first.delay)
        return _both(in_floats, a.num + b.num, a.den, a.delay)
    num = np.polyadd(np.convolve(first.num, second.den), np.convolve(second.num, first.den))
    in_floats = single(num, np.convolve(first.den, second.den), first.delay)
    return _both(in_floats, a.num * b.den + b.num * a.den, a.den * b.den, a.delay)


def _product(first: Term, second: Term) -> Element:
    a, b = first.exact, second.exact
    num, den = np.convolve(first.num, second.num), np.convolve(first.den, second.den)
    in_floats = single(num, den, first.delay + second.delay)
    return _both(in_floats, a.num * b.num, a.den * b.den, a.delay + b.delay)


def total(terms: Iterable[Term]) -> Element:
    by_delay: dict[float, Term] = {}
    for term in terms:
        other = by_delay.pop(term.delay, None)
        for merged in _sum(other, term) if other else (term,):
            by_delay[merged.delay] = merged
        if len(by_delay) > MAX_DELAYS:
            raise Clause(f"it has more than {MAX_DELAYS} different delays")
    return tuple(by_delay[delay] for delay in sorted(by_delay))


def product(first: Element, second: Element) -> Element:
    return total(term for a in first for b in second for term in _product(a, b))


def reciprocal(element: Element) -> Element:
    if len(element) > 1:
        raise DividesByDelays("it divides by a sum with different delays, which robust.system can hold")
    if not element:
        raise Clause("it divides by zero")
    term, exact = element[0], element[0].exact
    # Not through `single`: a constant divisor must stay one, so that x / 3 is not x · (1/3).
    return (Term(term.den, term.num, -term.delay, Exact(exact.den, exact.num, -exact.delay)),)


def _number_text(value: float) -> str:
    return repr(value).removesuffix(".0")


def _polynomial_text(coefficients: tuple[float, ...]) -> str:
    pieces = []
    for power, value in zip(range(len(coefficients) - 1, -1, -1), coefficients, strict=True):
        if value != 0:
            factor = "" if abs(value) == 1 and power else _number_text(abs(value))
            variable = "" if power == 0 else "s" if power == 1 else f"s^{power}"
            pieces.append(f"{'-' if value < 0 else '+'} {factor}{variable}")
    text = " ".join(pieces)
    text = text[2:] if text[0] == "+" else "-" + text[2:]
    return f"({text})" if len(pieces) > 1 else text


def to_text(element: Element) -> str:
    """Return text that parses back to the same floats."""
    pieces = []
    for term in element:
        text = _polynomial_text(term.num)
        if term.delay:
            text += f" exp(-{_number_text(term.delay)}s)"
        if term.den != (1.0,):
            bottom = _polynomial_text(term.den)
            text += f" / {bottom}" if bottom[0] in "(s" else f" / ({bottom})"
        pieces.append(text)
    return " + ".join(pieces).replace("+ -", "- ") or "0"
