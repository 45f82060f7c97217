"""A historian's quality columns, which say of each value whether it was measured."""

import re
from array import array
from functools import lru_cache

import numpy as np

from robust.files.numbers import MAX_QUOTED
from robust.files.table import MAX_HEADING, Table, folded, without_unit

HEADING = re.compile(r"(?:(.*?)[ .:/-]+)?(?:quality|qual|status)(?:[ .]?\d+)?")  # after any signal's name
# OPC's words, and the letters that exports shorten them to.
BAD_WORDS = re.compile(r"b|u|q|(bad|uncertain|questionable|suspect|invalid|error|fail|fault|stale).*")
OPC_GOOD = (
    192  # a column of a few whole numbers with this among them is OPC's, in which a lower one is not good
)
MOST_OPC_CODES = 12


def quality_columns(table: Table, clock: list[int]) -> dict[int, int]:
    """Return the column of quality for each column that has one: named after it, or else beside it.

    They stand to the right of their values, unless the first has no value on its left.
    """
    names = [without_unit(heading).name for heading in table.header]
    matches = {
        k: x
        for k, heading in enumerate(table.header)
        if (x := HEADING.fullmatch(folded(heading[:MAX_HEADING])))
    }
    bare = [k for k, match in matches.items() if not match[1]]
    side = 1 if bare and bare[0] - 1 in (-1, *clock) else -1
    return {k + side: k for k in bare} | {names.index(x[1]): k for k, x in matches.items() if x[1] in names}


@lru_cache(maxsize=64)
def _is_bad_word(flag: str) -> bool:
    return BAD_WORDS.fullmatch(flag.casefold()) is not None


class Flags:
    """The entries of one quality column, row by row."""

    def __init__(self, column: int) -> None:
        self.column, self._numbers, self._rows = column, dict[str, int](), array("i")

    def take(self, cells: list[str]) -> bool:
        """Keep this row's, and return whether it says in words that the value is bad."""
        flag = cells[self.column][:MAX_QUOTED]
        self._rows.append(self._numbers.setdefault(flag, len(self._numbers)))
        return _is_bad_word(flag)

    def bad_rows(self) -> dict[str, np.ndarray]:
        """Return the rows for each entry that marks a value as not good."""
        is_opc = str(OPC_GOOD) in self._numbers and len(self._numbers) <= MOST_OPC_CODES
        return {
            flag: np.flatnonzero(np.frombuffer(self._rows, np.intc) == number)
            for flag, number in self._numbers.items()
            if _is_bad_word(flag) or (is_opc and flag.isdecimal() and int(flag) < OPC_GOOD)
        }
