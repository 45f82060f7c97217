"""Read a transfer function as people type it. The text is parsed here and never evaluated as Python."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Generic, NoReturn, TypeVar

from robust._support.errors import Clause, RobustError, suggest
from robust.models.exact.expression import Expression, checked_causal, delay_of
from robust.models.exact.polynomials import Polynomial, S, Symbol
from robust.models.exact.terms import MAX_ORDER, DividesByDelays, Element, product, reciprocal, single, total

MAX_LENGTH = 10_000
MAX_NESTING = 40
MAX_WORK = 20_000  # products of terms, which powers of sums of delays could otherwise multiply without end
MAX_NUMBER_POWER = 300  # beyond, a power of ten is no float
SHOWN_LENGTH = 80  # of the text, in an error

_SYMBOLS = str.maketrans({**dict.fromkeys("−–—‐‑‒", "-"), **dict.fromkeys("×·⋅∙∗", "*"), "÷": "/", "⁄": "/"})
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺ˢ"
_LOWERED = str.maketrans(_SUPERSCRIPTS, "0123456789-+s")
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|exp|\*\*|\S", re.IGNORECASE)
_TOKEN_OR_WORD = re.compile(rf"{_NUMBER}|[^\W\d]\w*|\*\*|\S", re.IGNORECASE)
_BUILT_IN = re.compile(r"(?:exp|e|s)*", re.IGNORECASE)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}

Value = TypeVar("Value")


class _Name(str):
    """A token that is one of the user's names."""


def _is_number(token: str) -> bool:
    return token.lstrip(".")[:1] in set("0123456789")


def _plain_tokens(text: str) -> list[str]:
    return ["^" if token == "**" else token.lower() for token in _TOKEN.findall(text)]


def _word_tokens(word: str, names: Collection[str]) -> list[str]:
    """Return the tokens in one word. A name may be followed at once by s or exp, as in `Ls`."""
    for name in sorted(names, key=len, reverse=True):
        if word.startswith(name) and _BUILT_IN.fullmatch(word[len(name) :]):
            return [_Name(name), *_plain_tokens(word[len(name) :])]
    if not _BUILT_IN.fullmatch(word):
        fix = suggest(word, names) if names else "Pass its Parameter, as in robust.system(text, [k])."
        raise RobustError(f"{word!r} is not one of its parameters. {fix}")
    return _plain_tokens(word)


def _tokens(text: str, names: Collection[str] | None) -> list[str]:
    if len(text) > MAX_LENGTH:
        raise Clause(f"it is longer than the limit of {MAX_LENGTH} characters")
    text = re.sub(f"[{_SUPERSCRIPTS}]+", lambda run: f"^({run[0].translate(_LOWERED)})", text)
    text = text.translate(_SYMBOLS)
    if names is None:
        return _plain_tokens(text)
    tokens = []
    for token in _TOKEN_OR_WORD.findall(text):
        is_word = token[0].isalpha() or token[0] == "_"
        tokens += _word_tokens(token, names) if is_word else _plain_tokens(token)
    return tokens


class _Parser(ABC, Generic[Value]):
    """sum = product {± product};  product = signed {[* /] signed};  power = atom [^ whole number]."""

    def __init__(self, tokens: list[str]) -> None:
        self.tokens = [*tokens, "", "", ""]
        self.at = self.depth = self.work = 0

    @abstractmethod
    def constant(self, value: float) -> Value: ...

    @abstractmethod
    def variable(self, name: str) -> Value:
        """Return the value of s, or one of the user's names."""

    @abstractmethod
    def as_number(self, value: Value) -> float | None: ...

    @abstractmethod
    def size(self, value: Value) -> int: ...

    @abstractmethod
    def added(self, values: list[Value]) -> Value: ...

    @abstractmethod
    def times(self, first: Value, second: Value) -> Value: ...

    @abstractmethod
    def inverse(self, value: Value) -> Value: ...

    @abstractmethod
    def delay(self, exponent: Value) -> Value: ...

    @property
    def next(self) -> str:
        return self.tokens[self.at]

    def take(self, *choices: str) -> str:
        token = self.next
        if token not in choices:
            return ""
        self.at += 1
        return token

    def take_name(self) -> Value | None:
        return self.variable(self.take(self.next)) if isinstance(self.next, _Name) else None

    def unexpected(self, wanted: str) -> NoReturn:
        if self.next == ",":
            raise Clause("it has a comma; write decimals with a point, and no thousands separators")
        found = repr(self.next) if self.next else "the end"
        place = f" after {''.join(self.tokens[max(0, self.at - 4) : self.at])!r}" if self.at else ""
        raise Clause(f"expected {wanted}{place}, but found {found}")

    def multiply(self, first: Value, second: Value) -> Value:
        self.work += self.size(first) * self.size(second)
        if self.work > MAX_WORK:
            raise Clause("it expands to too many terms")
        return self.times(first, second)

    def whole(self) -> Value:
        value = self.sum()
        if self.next:
            self.unexpected("an operator")
        return value

    def sum(self) -> Value:
        summands = [self.product()]
        while self.next in ("+", "-"):
            summands.append(self.product())
        return self.added(summands)

    def product(self) -> Value:
        value, divided = self.signed(), False
        while True:  # every pass takes a token or returns
            if operator := self.take("*", "/"):
                divided = operator == "/"
                value = self.multiply(value, self.inverse(self.signed()) if divided else self.signed())
            elif self.next in ("s", "e", "exp", *_CLOSERS) or isinstance(self.next, _Name):
                # A delay cannot be meant for the denominator, where it would be a prediction.
                if divided and self.next not in ("e", "exp"):
                    raise Clause("a/b c could mean a/(b c) or (a/b) c; add brackets to say which")
                value = self.multiply(value, self.power())
            else:
                return value

    def signed(self) -> Value:
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        return self.multiply(self.constant(-1.0), self.power()) if negative else self.power()

    def sign(self) -> float:
        return -1.0 if self.take("+", "-") == "-" else 1.0

    def power(self) -> Value:
        base = self.atom()
        if not self.take("^"):
            return base
        count = self.as_number(self.bracketed()) if self.next in _CLOSERS else self.sign() * self.number()
        if count is None or not count.is_integer():
            raise Clause("a power must be a whole number")
        number = self.as_number(base)
        if number and abs(count) <= MAX_NUMBER_POWER:
            try:
                return self.constant(number**count)
            except OverflowError:
                raise Clause("a number in it is not finite") from None
        if abs(count) > MAX_ORDER:
            raise Clause(f"a power is above the limit of {MAX_ORDER}")
        value, factor = self.constant(1.0), self.inverse(base) if count < 0 else base
        for _ in range(int(abs(count))):
            value = self.multiply(value, factor)
        return value

    def number(self) -> float:
        if not _is_number(self.next):
            self.unexpected("a number")
        return float(self.take(self.next))

    def bracketed(self) -> Value:
        opener = self.take(*_CLOSERS) or self.unexpected("'('")
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise Clause(f"its brackets nest deeper than the limit of {MAX_NESTING}")
        value = self.sum()
        if not self.take(_CLOSERS[opener]):
            self.unexpected(repr(_CLOSERS[opener]))
        self.depth -= 1
        return value

    def atom(self) -> Value:
        if (named := self.take_name()) is not None:
            return named
        if _is_number(self.next):
            return self.constant(self.number())
        if self.take("s"):
            return self.variable("s")
        if self.take("exp"):
            return self.delay(self.bracketed())
        if self.take("e"):
            if not self.take("^"):
                self.unexpected("'^', as in e^-5s,")
            return self.delay(self.bracketed() if self.next in _CLOSERS else self.bare_exponent())
        if self.next not in _CLOSERS:
            self.unexpected("a number, s, exp(...) or a bracket")
        return self.bracketed()

    def bare_exponent(self) -> Value:
        factor = self.constant(self.sign() * (self.number() if _is_number(self.next) else 1.0))
        if (named := self.take_name()) is not None:
            factor = self.times(factor, named)
        self.take("*")
        if not self.take("s"):
            self.unexpected("s, as in e^-5s,")
        if self.next == "^" or (self.next in ("*", "/") and _is_number(self.tokens[self.at + 1])):
            raise Clause("it is unclear where the exponent of e ends; add brackets, as in e^(-5s)")
        return self.times(factor, self.variable("s"))


class _ElementParser(_Parser[Element]):
    def constant(self, value: float) -> Element:
        return single(value)

    def variable(self, name: str) -> Element:
        return single([1.0, 0.0])

    def as_number(self, value: Element) -> float | None:
        number = value[0].num[0] if value else 0.0
        return number if value == single(number) else None

    def size(self, value: Element) -> int:
        return len(value)

    def added(self, values: list[Element]) -> Element:
        return total(term for value in values for term in value)

    def times(self, first: Element, second: Element) -> Element:
        return product(first, second)

    def inverse(self, value: Element) -> Element:
        return reciprocal(value)

    def delay(self, exponent: Element) -> Element:
        rate = exponent[0].num[0] if exponent else 0.0
        if exponent != single([rate, 0.0]):
            raise Clause("an exponent must be a number times s, as in exp(-5s)")
        if rate > 0:
            raise Clause(f"a positive exponent predicts the future; a delay is written exp(-{rate:g}s)")
        return single(1.0, 1.0, -rate)


class _ExpressionParser(_Parser[Expression]):
    def constant(self, value: float) -> Expression:
        return Expression.of_element(single(value))

    def variable(self, name: str) -> Expression:
        return Expression.of(Polynomial.of(S if name == "s" else Symbol("name", str(name))))

    def as_number(self, value: Expression) -> float | None:
        return None if value.symbols else value.value

    def size(self, value: Expression) -> int:
        return len(value.above) + len(value.below)

    def added(self, values: list[Expression]) -> Expression:
        return sum(values[1:], values[0])

    def times(self, first: Expression, second: Expression) -> Expression:
        return first * second

    def inverse(self, value: Expression) -> Expression:
        return value.reciprocal()

    def delay(self, exponent: Expression) -> Expression:
        return delay_of(exponent)


@contextmanager
def reading(text: str) -> Iterator[None]:
    """Put the text into any error."""
    try:
        yield
    except RobustError as error:
        shown = text if len(text) <= SHOWN_LENGTH else text[: SHOWN_LENGTH - 3] + "..."
        ending = "." if isinstance(error, Clause | DividesByDelays) else ""
        kind = RobustError if isinstance(error, Clause) else type(error)
        raise kind(f"Cannot read the transfer function {shown!r}: {error}{ending}") from None


def parse(text: str) -> Element:
    """Return the element that text such as `1.09 exp(-5s) / (5.51s + 1)` states."""
    with reading(text):
        return checked_causal(_ElementParser(_tokens(text, None)).whole())


def parse_expression(text: str, names: Collection[str] = ()) -> Expression:
    """Return the expression in text that may hold these names, and may divide by a sum of delays."""
    with reading(text):
        return _ExpressionParser(_tokens(text, names)).whole()
