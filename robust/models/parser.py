"""Read a transfer function as people type it. The text is parsed here and never evaluated as Python."""

import re
from typing import NoReturn

from robust.errors import RobustError
from robust.models.terms import MAX_ORDER, Element, product, reciprocal, single, total

MAX_LENGTH = 10_000
MAX_NESTING = 40
MAX_WORK = 20_000  # products of terms, which powers of sums of delays could otherwise multiply without end

_SYMBOLS = str.maketrans({**dict.fromkeys("−–—‐‑‒", "-"), **dict.fromkeys("×·⋅∙∗", "*"), "÷": "/", "⁄": "/"})
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺ˢ"
_LOWERED = str.maketrans(_SUPERSCRIPTS, "0123456789-+s")
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|exp|\*\*|\S", re.IGNORECASE)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_MINUS_ONE = single(-1.0)


def _is_number(token: str) -> bool:
    return token.lstrip(".")[:1] in set("0123456789")


class _Parser:
    """sum = product {± product};  product = signed {[* /] signed};  power = atom [^ whole number]."""

    def __init__(self, text: str) -> None:
        text = re.sub(f"[{_SUPERSCRIPTS}]+", lambda run: f"^({run[0].translate(_LOWERED)})", text)
        tokens = _TOKEN.findall(text.translate(_SYMBOLS))
        self.tokens = ["^" if token == "**" else token.lower() for token in tokens] + [""] * 3
        self.at = self.depth = self.work = 0

    @property
    def next(self) -> str:
        return self.tokens[self.at]

    def take(self, *choices: str) -> str:
        token = self.next
        self.at += token in choices
        return token if token in choices else ""

    def unexpected(self, wanted: str) -> NoReturn:
        if self.next == ",":
            raise RobustError("it has a comma; write decimals with a point, and no thousands separators")
        found = repr(self.next) if self.next else "the end"
        place = f" after {''.join(self.tokens[max(0, self.at - 4) : self.at])!r}" if self.at else ""
        raise RobustError(f"expected {wanted}{place}, but found {found}")

    def multiply(self, first: Element, second: Element) -> Element:
        self.work += len(first) * len(second)
        if self.work > MAX_WORK:
            raise RobustError("it expands to too many terms")
        return product(first, second)

    def sum(self) -> Element:
        terms = list(self.product())
        while self.next in ("+", "-"):
            terms += self.product()
        return total(terms)

    def product(self) -> Element:
        value, divided = self.signed(), False
        while True:  # every pass takes a token or returns
            if operator := self.take("*", "/"):
                divided = operator == "/"
                value = self.multiply(value, reciprocal(self.signed()) if divided else self.signed())
            elif self.next in ("s", "e", "exp", *_CLOSERS):
                # A delay cannot be meant for the denominator, where it would be a prediction.
                if divided and self.next not in ("e", "exp"):
                    raise RobustError("a/b c could mean a/(b c) or (a/b) c; add brackets to say which")
                value = self.multiply(value, self.power())
            else:
                return value

    def signed(self) -> Element:
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        return self.multiply(_MINUS_ONE, self.power()) if negative else self.power()

    def power(self) -> Element:
        base = self.atom()
        if not self.take("^"):
            return base
        if self.next in _CLOSERS:
            exponent = self.bracketed()
        else:
            sign = -1 if self.take("+", "-") == "-" else 1
            exponent = single(sign * self.number())
        count = exponent[0].num[0] if exponent else 0.0
        if exponent != single(count) or count != int(count):
            raise RobustError("a power must be a whole number")
        if len(base) == 1 and base == single(base[0].num[0]) and abs(count) <= 300:
            try:
                return single(base[0].num[0] ** count)
            except OverflowError:
                raise RobustError("a number in it is not finite") from None
        if abs(count) > MAX_ORDER:
            raise RobustError(f"a power is above the limit of {MAX_ORDER}")
        value, factor = single(1.0), reciprocal(base) if count < 0 else base
        for _ in range(int(abs(count))):
            value = self.multiply(value, factor)
        return value

    def number(self) -> float:
        if not _is_number(self.next):
            self.unexpected("a number")
        self.at += 1
        return float(self.tokens[self.at - 1])

    def bracketed(self) -> Element:
        opener = self.take(*_CLOSERS) or self.unexpected("'('")
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise RobustError(f"its brackets nest deeper than the limit of {MAX_NESTING}")
        value = self.sum()
        if not self.take(_CLOSERS[opener]):
            self.unexpected(repr(_CLOSERS[opener]))
        self.depth -= 1
        return value

    def atom(self) -> Element:
        if _is_number(self.next):
            return single(self.number())
        if self.take("s"):
            return single([1.0, 0.0])
        if self.take("exp"):
            return _delay(self.bracketed())
        if self.take("e"):
            if not self.take("^"):
                self.unexpected("'^', as in e^-5s,")
            return _delay(self.bracketed() if self.next in _CLOSERS else self.bare_exponent())
        if self.next not in _CLOSERS:
            self.unexpected("a number, s, exp(...) or a bracket")
        return self.bracketed()

    def bare_exponent(self) -> Element:
        sign = -1 if self.take("+", "-") == "-" else 1
        factor = self.number() if _is_number(self.next) else 1.0
        self.take("*")
        if not self.take("s"):
            self.unexpected("s, as in e^-5s,")
        if self.next == "^" or (self.next in ("*", "/") and _is_number(self.tokens[self.at + 1])):
            raise RobustError("it is unclear where the exponent of e ends; add brackets, as in e^(-5s)")
        return single([sign * factor, 0.0])


def _delay(exponent: Element) -> Element:
    rate = exponent[0].num[0] if exponent else 0.0
    if exponent != single([rate, 0.0]):
        raise RobustError("an exponent must be a number times s, as in exp(-5s)")
    if rate > 0:
        raise RobustError(f"a positive exponent predicts the future; a delay is written exp(-{rate:g}s)")
    return single(1.0, 1.0, -rate)


def parse(text: str) -> Element:
    """Read text such as `1.09 exp(-5s) / (5.51s + 1)`."""
    try:
        if len(text) > MAX_LENGTH:
            raise RobustError(f"it is longer than the limit of {MAX_LENGTH} characters")
        parser = _Parser(text)
        element = parser.sum()
        if parser.next:
            parser.unexpected("an operator")
        if element and element[0].delay < 0:
            raise RobustError("dividing by a delay gives a positive exponent, which predicts the future")
    except RobustError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise RobustError(f"Cannot read the transfer function {shown!r}: {error}.") from None
    return element
