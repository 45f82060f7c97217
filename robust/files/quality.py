"""A historian's quality columns, which say of each value whether it was measured."""

import re
from array import array
from functools import lru_cache

import numpy as np

from robust.files.numbers import MAX_QUOTED
from robust.files.table import MAX_HEADING, Table, folded, without_unit
from robust.identification.record import MOST_QUOTED

# The word alone, after a signal's name, or before it.
HEADING = re.compile(
    r"(?:data |opc |value |(.*?)[ .:/(\[-]*)(?:quality|qual|status)(?: ?code| ?flag|[ .]?\d+)?[)\]]?"
    r"|(.+)[. ]q|(?:quality|status)(?: of)?[ .:/(\[-]+(.+?)[)\]]?"
)
OF_VALUE = re.compile(r"[ .:/-]+(pv|value|val)$")
# OPC's words, and the letters that exports shorten them to.
BAD_WORDS = re.compile(r"b|u|q|(bad|uncertain|questionable|suspect|invalid|error|fail|fault|stale).*")
# A column of a few whole numbers with one of these is OPC's, and a lower one is not good.
OPC_GOOD = {192, 216}
MOST_OPC_CODES = 12
OPC_UA_NOT_GOOD = 0x40000000  # from here up its codes are uncertain or bad
GOOD_WORDS = re.compile(r"|g|ok|good.*")


def quality_columns(table: Table, clock: list[int]) -> dict[int, int]:
    """Return the column of values for each column of quality: the one that it is named after, or else beside it.

    They stand to the right of their values, unless the first has no value on its left.
    """
    matches = (HEADING.fullmatch(folded(heading[:MAX_HEADING])) for heading in table.header)
    named_after = {k: "".join(match.groups("")) for k, match in enumerate(matches) if match}
    values = {k: without_unit(heading).name for k, heading in enumerate(table.header) if k not in named_after}
    by_name = {name: k for k, whole in values.items() for name in (OF_VALUE.sub("", whole), whole)}
    found = {k: by_name[name] for k, name in named_after.items() if name in by_name}
    bare = [k for k, name in named_after.items() if not name]
    stand_left = bool(bare) and bare[0] - 1 in (-1, *clock)
    for k in bare:
        beside = [other for other in values if (other > k) == stand_left]
        if beside:
            found[k] = beside[0] if stand_left else beside[-1]
    return found


def opc_code(flag: str) -> int | None:
    """Return the whole number that is written as 192, 192.0 or 0xC0."""
    try:
        return int(flag.removesuffix(".0"), 0)
    except ValueError:
        return None


@lru_cache(maxsize=64)
def _is_bad_word(flag: str) -> bool:
    return BAD_WORDS.fullmatch(flag.casefold()) is not None


class Flags:
    """The entries of one quality column, row by row."""

    def __init__(self, column: int, place: int) -> None:
        self.column, self.place = column, place  # the second is that of its values, among those that are read
        self._numbers, self._rows = dict[str, int](), array("i")

    def take(self, cells: list[str]) -> bool:
        """Keep this row's quality flag, and return whether it says in words that the value is bad."""
        flag = cells[self.column][:MAX_QUOTED]
        self._rows.append(self._numbers.setdefault(flag, len(self._numbers)))
        return _is_bad_word(flag)

    def bad_rows(self) -> dict[str, np.ndarray]:
        """Return the rows for each entry that marks a value as not good."""
        codes = {flag: code for flag in self._numbers if (code := opc_code(flag)) is not None}
        is_opc = len(self._numbers) <= MOST_OPC_CODES and not OPC_GOOD.isdisjoint(codes.values())
        return {
            flag: np.flatnonzero(np.frombuffer(self._rows, np.intc) == number)
            for flag, number in self._numbers.items()
            if _is_bad_word(flag)
            or codes.get(flag, 0) >= OPC_UA_NOT_GOOD
            or (is_opc and codes.get(flag, min(OPC_GOOD)) < min(OPC_GOOD))
        }

    def unknown_marks(self) -> str:
        """Return a few of its entries, if they differ and yet none is known to mark a bad value."""
        others = [flag for flag in self._numbers if not GOOD_WORDS.fullmatch(flag.casefold())]
        is_known = all(opc_code(flag) in OPC_GOOD for flag in others) or len(self._numbers) < 2
        return "" if is_known or self.bad_rows() else ", ".join(map(repr, others[:MOST_QUOTED]))
