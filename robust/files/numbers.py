"""Numbers in a table's cells, with a decimal point or a decimal comma."""

import math
import re

from robust.errors import RobustError

Place = tuple[int, int]

_SIGNS = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "’": " "})
_PLAIN = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([ .,])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_MARKED = re.compile(r"[0-9]*[.,][0-9]+")


def looks_numeric(cell: str) -> bool:
    return len(cell) < 400 and _PLAIN.fullmatch(cell.translate(_SIGNS)) is not None


class Numbers:
    """Reads each mark as a decimal mark, and remembers enough to say afterwards whether that was safe."""

    def __init__(self, separator: str) -> None:
        self.separator = separator
        self.first: dict[str, tuple[Place, str]] = {}
        self.certain = set("." if separator in (",", "") else "")

    def _note(self, mark: str, text: str, place: Place) -> None:
        self.first.setdefault(mark, (place, text))
        if not _EITHER.fullmatch(text):
            self.certain.add(mark)

    def read(self, cell: str, place: Place) -> float:
        if "." in self.certain and "." in self.first and "_" not in cell:
            try:  # the common case, and a million rows go through here
                if math.isfinite(value := float(cell)):
                    return value
            except ValueError:
                pass
        text = cell.translate(_SIGNS) if len(cell) < 400 else ""
        if _PLAIN.fullmatch(text):
            mark = "," if "," in text else "." if "." in text else ""
        elif grouped := _GROUPED.fullmatch(text):
            mark = grouped[2] or {",": ".", ".": ",", " ": ""}[grouped[1]]
            self.certain.update(mark)
            text = text.replace(grouped[1], "")
        else:
            raise RobustError(f"{cell[:40]!r} is not a number.")
        if mark:
            self._note(mark, text, place)
        if not math.isfinite(value := float(text.replace(",", "."))):
            raise RobustError(f"{cell[:40]!r} is too large.")
        return value

    def with_points(self, cell: str, place: Place) -> str:
        """A transfer function's text, with its decimal commas turned to points."""
        for number in _MARKED.findall(cell[:20_000]):
            self._note("," if "," in number else ".", number, place)
        return re.sub(r"(?<=[0-9]),(?=[0-9])", ".", cell)

    def doubt(self) -> tuple[int, int, str] | None:
        if len(self.first) == 2:
            (place, text), ((row, _), other) = sorted(self.first.values(), reverse=True)
            return (
                *place,
                f"{text!r} and {other!r} in row {row} use different marks. Use one decimal mark throughout.",
            )
        for mark, (place, text) in self.first.items():
            # Semicolons go with decimal commas, and the other separators with points.
            if mark not in self.certain and (mark == ",") != (self.separator == ";"):
                return (
                    *place,
                    f"{text!r} could be a decimal or thousands. Add a fourth decimal, or drop the separator.",
                )
        return None
