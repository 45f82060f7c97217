"""Numbers in a table's cells, with a decimal point or a decimal comma."""

import math
import re

from robust._support.errors import RobustError

Place = tuple[int, int]  # row and column

MAX_QUOTED = 40  # characters of a user's text in a message
# Limits that keep the patterns fast on a huge cell.
MAX_NUMBER_LENGTH = 400
MAX_SCANNED = 20_000  # characters of a transfer function

_SIGNS = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "’": " "})
_PLAIN = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([ .,])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_MARKED = re.compile(r"[0-9]*[.,][0-9]+")
_DECIMAL_MARK_WITH = {",": ".", ".": ",", " ": ""}  # what each separator of thousands implies


def looks_numeric(cell: str) -> bool:
    return len(cell) < MAX_NUMBER_LENGTH and _PLAIN.fullmatch(cell.translate(_SIGNS)) is not None


def is_grouped(cell: str) -> bool:
    """Return whether the cell is a number with a separator between its thousands."""
    return len(cell) < MAX_NUMBER_LENGTH and _GROUPED.fullmatch(cell.translate(_SIGNS)) is not None


def _mark_in(text: str) -> str:
    for mark in ",.":
        if mark in text:
            return mark
    return ""


class Numbers:
    """Reads each mark as a decimal mark, and remembers enough to say afterwards whether that was safe."""

    def __init__(self, separator: str) -> None:
        self.separator = separator
        self.first: dict[str, tuple[Place, str]] = {}  # where each mark was first met, and in what
        self.certain: set[str] = set()  # the marks that are known to be decimal
        if separator in (",", ""):
            self.certain.add(".")

    def _note(self, mark: str, text: str, place: Place) -> None:
        self.first.setdefault(mark, (place, text))
        if not _EITHER.fullmatch(text):
            self.certain.add(mark)

    def read(self, cell: str, place: Place) -> float:
        if "." in self.certain and "." in self.first and "_" not in cell:
            try:  # the common case, and a million rows go through here
                value = float(cell)
                if math.isfinite(value):
                    return value
            except ValueError:
                pass
        text = cell.translate(_SIGNS) if len(cell) < MAX_NUMBER_LENGTH else ""
        if _PLAIN.fullmatch(text):
            mark = _mark_in(text)
        else:
            grouped = _GROUPED.fullmatch(text)
            if not grouped:
                raise RobustError(f"{cell[:MAX_QUOTED]!r} is not a number.")
            thousands, decimal = grouped.groups()
            mark = decimal or _DECIMAL_MARK_WITH[thousands]
            self.certain.update(mark)
            text = text.replace(thousands, "")
        if mark:
            self._note(mark, text, place)
        value = float(text.replace(",", "."))
        if not math.isfinite(value):
            raise RobustError(f"{cell[:MAX_QUOTED]!r} is too large.")
        return value

    def with_points(self, cell: str, place: Place) -> str:
        """Return a transfer function's text, with its decimal commas turned to points."""
        for number in _MARKED.findall(cell[:MAX_SCANNED]):
            self._note(_mark_in(number), number, place)
        return re.sub(r"(?<=[0-9]),(?=[0-9])", ".", cell)

    def doubt(self) -> tuple[int, int, str] | None:
        if len(self.first) == 2:
            earlier, later = sorted(self.first.values())
            (row, _), other = earlier
            place, text = later
            return (
                *place,
                f"{text!r} and {other!r} in row {row} use different marks. Use one decimal mark throughout.",
            )
        for mark, (place, text) in self.first.items():
            # Semicolons go with decimal commas, and the other separators with points.
            usual = "," if self.separator == ";" else "."
            if mark not in self.certain and mark != usual:
                return (
                    *place,
                    f"{text!r} could be a decimal or thousands. Add a fourth decimal, or drop the separator.",
                )
        return None
