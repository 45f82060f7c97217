"""The one exception type for anything a user can get wrong, and helpers that word it."""

import difflib
import math
import reprlib
import sys
from collections.abc import Iterable
from typing import Any

SIMILAR = 0.5  # difflib's ratio, from 0 to 1, at which a name is worth suggesting
MAX_LISTED = 20  # names in a message

# Limits for `check_number`.
LARGEST = 1e300  # from −LARGEST up: any finite number will do
POSITIVE = sys.float_info.min  # as a lower limit, it refuses 0
POSITIVE = 1e-30  # from here up: above zero, and safe to divide by


class RobustError(ValueError):
    """Bad input, or a problem that cannot be analysed. The message names the cause. It is a `ValueError`.

    Examples
    --------
    >>> import robust
    >>> try:
    ...     robust.Parameter("k", 1, 2, 3)
    ... except robust.RobustError as error:
    ...     print(error)
    The range of 'k', 2 to 3, must have some width and hold its nominal value, 1.
    """


class Clause(RobustError):
    """An error in a formula, worded to follow a colon. Whoever knows the formula makes a sentence of it."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return the fix, in words, for an unknown name: the nearest known one, or else the list."""
    names = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=SIMILAR)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    if not names:
        return "There are none to choose from."
    listed = names[:MAX_LISTED]
    if len(names) > MAX_LISTED:
        listed.append("...")
    return f"Choose from: {', '.join(listed)}."


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise RobustError(f"Unknown {what} {value!r}. {suggest(str(value), choices)}")


def check_number(what: str, value: Any, low: float, high: float = math.inf) -> float:
    """Return `value` as a finite float between `low` and `high`, both included."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not (low <= number <= high and math.isfinite(number)):
        span = f" from {low:g} to {high:g}"
        if math.isinf(high):
            span = {-LARGEST: "", -math.inf: "", POSITIVE: " above 0"}.get(low, f" of at least {low:g}")
        raise RobustError(f"{what} must be a finite number{span}, not {value!r}.")
    return number


def check_count(what: str, value: Any, low: int = 1) -> int:
    if (
        isinstance(value, bool)
        or not hasattr(value, "__index__")
        or getattr(value, "shape", None)
        or value < low
    ):
        raise RobustError(f"{what} must be a whole number of at least {low}, not {value!r}.")
    return int(value)


def check_kind(what: str, value: object, kind: Any, described: str) -> None:
    if not isinstance(value, kind):
        raise RobustError(f"{what} must be {described}, not {reprlib.repr(value)}.")


def check_list(what: str, value: Any) -> list[Any]:
    """Return the entries of a list, an array or the like. Text is one entry."""
    try:
        return [value] if isinstance(value, str) else list(value)
    except TypeError:
        raise RobustError(f"{what} must be a list, not {reprlib.repr(value)}.") from None


def check_names(what: str, value: Any) -> list[str]:
    """Return one name, or several, as a list."""
    names = check_list(what, value)
    for name in names:
        check_kind(f"A name in {what}", name, str, "text")
    return names


def check_numbers(what: str, value: Any) -> list[float]:
    return [check_number(f"Each number in {what}", x, -LARGEST) for x in check_list(what, value)]


def missing_extra(action: str, extra: str) -> RobustError:
    return RobustError(
        f"{action} needs robust-mu's extra {extra!r}. In its checkout, run: pip install '.[{extra}]'."
    )
