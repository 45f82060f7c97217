"""Scalar transfer functions as sums of delayed rational terms, and their arithmetic."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from robust.errors import RobustError

MAX_ORDER = 60
MAX_DELAYS = 50


class Term(NamedTuple):
    """num(s) / den(s) · exp(−delay·s), with coefficients from the highest power down."""

    num: tuple[float, ...]
    den: tuple[float, ...] = (1.0,)
    delay: float = 0.0


Element = tuple[Term, ...]  # one term for each distinct delay, by rising delay; empty means zero


def _trimmed(coefficients: ArrayLike) -> list[float]:
    values = np.asarray(coefficients, float).ravel().tolist()
    return values[next((i for i, value in enumerate(values) if value != 0), len(values)) :]


def single(num: ArrayLike, den: ArrayLike = 1.0, delay: float = 0.0) -> Element:
    top, bottom = _trimmed(num), _trimmed(den)
    if not bottom:
        raise RobustError("it divides by zero")
    if not top:
        return ()
    while top[-1] == 0 == bottom[-1]:
        top, bottom = top[:-1], bottom[:-1]
    if len(bottom) == 1:
        top, bottom = [value / bottom[0] for value in top], [1.0]
    if max(len(top), len(bottom)) > MAX_ORDER + 1:
        raise RobustError(f"its order is above the limit of {MAX_ORDER}")
    if not np.isfinite([*top, *bottom, delay]).all():
        raise RobustError("a number in it is not finite")
    # Roots and realizations divide by the leading coefficient.
    if any(value and not 1e-140 < abs(value) < 1e140 for value in (*top, *bottom, delay)) or top[0] == 0:
        raise RobustError("a number in it is outside 1e-140 to 1e140; rescale the units")
    return (Term(tuple(top), tuple(bottom), float(delay) + 0.0),)


def total(terms: Iterable[Term]) -> Element:
    by_delay: dict[float, Term] = {}
    for term in terms:
        merged: Element = (term,)
        if other := by_delay.pop(term.delay, None):
            if other.den == term.den:
                merged = single(np.polyadd(other.num, term.num), term.den, term.delay)
            else:
                num = np.polyadd(np.convolve(other.num, term.den), np.convolve(term.num, other.den))
                merged = single(num, np.convolve(other.den, term.den), term.delay)
        by_delay.update((new.delay, new) for new in merged)
        if len(by_delay) > MAX_DELAYS:
            raise RobustError(f"it has more than {MAX_DELAYS} different delays")
    return tuple(by_delay[delay] for delay in sorted(by_delay))


def product(first: Element, second: Element) -> Element:
    return total(
        term
        for a in first
        for b in second
        for term in single(np.convolve(a.num, b.num), np.convolve(a.den, b.den), a.delay + b.delay)
    )


def reciprocal(element: Element) -> Element:
    if len(element) > 1:
        raise RobustError("it divides by a sum with different delays")
    if not element:
        raise RobustError("it divides by zero")
    # Not through `single`: a constant divisor must stay one, so that x / 3 is not x · (1/3).
    return (Term(element[0].den, element[0].num, -element[0].delay),)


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
    """Text that parses back to exactly this element."""
    pieces = []
    for num, den, delay in element:
        text = _polynomial_text(num)
        if delay:
            text += f" exp(-{_number_text(delay)}s)"
        if den != (1.0,):
            bottom = _polynomial_text(den)
            text += f" / {bottom}" if bottom[0] in "(s" else f" / ({bottom})"
        pieces.append(text)
    return " + ".join(pieces).replace("+ -", "- ") or "0"
