"""The one reader of CSV and xlsx: finds the table in a file as people save it, and yields its rows as text."""

import csv
import itertools
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from robust._support.errors import RobustError
from robust.files.numbers import MAX_QUOTED, Numbers, looks_numeric
from robust.files.text import checked_path, read_text
from robust.files.workbook import Merge, Row, Sheet, unmerged

MAX_BYTES = 1_000_000_000
MAX_COLUMNS = 2000
SAMPLE = 60  # rows that decide the separator and the header
SAMPLE_LINES = 4 * SAMPLE  # in which those are sought, among comments and empty lines
SAMPLE_CHARACTERS = 500_000
VARIATION_SELECTORS = frozenset(map(chr, range(0xFE00, 0xFE10)))
MAX_HEADING = 300  # characters that are searched for a unit, which keeps the pattern fast
WIDE_BRACKETS = str.maketrans("（）［］【】", "()[][]")
NOTES = ("notes", "note", "comment", "comments", "remark", "remarks", "description", "unit", "units")


class Heading(NamedTuple):
    name: str  # folded
    unit: str


def visible(text: str) -> str:
    """Return the text without characters that have no width, and with plain spaces for the other kinds."""
    if text.isascii():
        return text
    kinds = ((character, unicodedata.category(character)) for character in unicodedata.normalize("NFC", text))
    return "".join(
        " " if kind == "Zs" else character
        for character, kind in kinds
        if kind != "Cf" and character not in VARIATION_SELECTORS
    )


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", visible(name)).casefold().replace("_", " ").split())


def without_unit(name: str) -> Heading:
    """Return the folded name and the unit of a heading such as "delay (min)"."""
    match = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]", name[:MAX_HEADING].translate(WIDE_BRACKETS))
    if not match:
        return Heading(folded(name), "")
    bare, unit = match.groups()
    return Heading(folded(bare), unit.strip())


def match_name(name: str, known: Sequence[str]) -> str | None:
    """Return the known name that this one is: exactly, or apart from case, spacing or a unit, if unique."""
    if name in known:
        return name
    for simplify in (folded, lambda text: without_unit(text).name):
        similar = [other for other in known if simplify(other) == simplify(name)]
        if similar:
            return similar[0] if len(similar) == 1 else None
    return None


@dataclass(frozen=True, eq=False)
class Table:
    """`rows` can be read once. Each has as many cells as `header`."""

    name: str
    header: list[str]
    header_row: int
    rows: Iterator[Row]
    numbers: Numbers
    early_row: list[str]  # the cells of one that lies below any rows of units

    def where(self, row: int, column: int) -> str:
        place = f"{self.name}: row {row}, column {column + 1}"
        if self.header[column]:
            place += f" ({self.header[column][:MAX_QUOTED]})"
        return place

    def error(self, row: int, column: int, problem: object) -> RobustError:
        return RobustError(f"{self.where(row, column)}: {problem}")

    def number(self, cell: str, row: int, column: int) -> float:
        try:
            return self.numbers.read(cell, (row, column))
        except RobustError as error:
            raise self.error(row, column, error) from None

    def check_distinct(self, used: Iterable[int]) -> None:
        counts = Counter(self.header)
        for name in (self.header[k] for k in used):
            if name and counts[name] > 1:
                raise RobustError(
                    f"{self.name}: row {self.header_row}: the column {name!r} stands twice. Rename or remove one."
                )

    def finish(self) -> None:
        """Raise if the decimal mark is in doubt.

        Call after the last number: only the whole table can show whether 1,234 has a decimal comma.
        """
        doubt = self.numbers.doubt()
        if doubt is not None:
            raise self.error(*doubt)


def _split(lines: Sequence[str], separator: str) -> list[list[str]]:
    if separator == " ":
        return [line.split() for line in lines]
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _separator(text: str) -> str:
    """Return the character that separates the cells.

    Commas come late in the order because they may be decimal marks, and spaces because names have them.
    """
    first_lines = text[:SAMPLE_CHARACTERS].split("\n")[:SAMPLE_LINES]
    lines = [line for line in first_lines if line.strip() and not line.startswith("#")][:SAMPLE]
    for separator in "\t;,| ":
        rows = _split(lines, separator)
        wide = [len(row) > 1 for row in rows]
        mostly_wide = 2 * sum(wide) > len(rows)
        ends_wide = sum(wide) > 1 and wide[-1]  # a short table under a long preamble
        if mostly_wide or ends_wide:
            return separator
    return ","


def _text_rows(text: str, separator: str, name: str) -> Iterator[Row]:
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if separator == " ":
        yield from enumerate((line.split() for line in lines), 1)
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise RobustError(
            f"{name}: row {start}: {error}. Look for a quotation mark that is not closed."
        ) from None


def _is_comment(cells: list[str]) -> bool:
    """Return whether this row is a comment. A bare # before other cells is the heading of a column of numbers."""
    return cells[0].startswith("# ") or (len(cells) == 1 and cells[0].startswith("#"))


def _tidied(rows: Iterator[Row], comments: list[Row]) -> Iterator[Row]:
    """Yield the rows without stray spaces, trailing empty cells and empty rows.

    The first comment lines are set aside.
    """
    for number, raw in rows:
        cells = [visible(cell).strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not _is_comment(cells):
            yield number, cells
        elif cells and len(comments) < SAMPLE_LINES:
            comments.append((number, cells))


def _could_be_header(cells: list[str]) -> bool:
    """Return whether the row could be the header.

    That is mostly filled, has no numbers, and is not a line of a preamble such as "Plant: A".
    """
    label, *names = cells
    if label.endswith(":") or any(map(looks_numeric, names)):
        return False
    return 2 * sum(map(bool, names)) > len(names)


def _header_position(sample: list[Row]) -> tuple[int, int] | None:
    """Return which row is the header, and how many columns lie empty to the table's left."""
    if not sample:
        return None
    rows = [cells for _, cells in sample]
    indents = [next(i for i, cell in enumerate(cells) if cell) for cells in rows]
    usual_width, _ = Counter(map(len, reversed(rows))).most_common(1)[0]
    # A header as wide as the rows is best. A narrower one is taken last, for the error that it leads to.
    for least in (usual_width, 2):
        for k, cells in enumerate(rows):
            left = min(indents[k:])
            if len(cells) >= least and _could_be_header(cells[left:]):
                return k, left
    return None


def _raw_rows(path: str | os.PathLike[str], name: str) -> tuple[Iterator[Row], str, list[Merge]]:
    """Return the file's rows, the separator of its cells, which is empty for a workbook, and its merged cells."""
    book, sheet = path, ""
    with_sheet = re.fullmatch(r"(?i)(.*\.xls[xm])#(.+)", name)
    if with_sheet:
        book, sheet = with_sheet.groups()
    file = checked_path(book, MAX_BYTES)
    if file.suffix.lower() in (".xls", ".ods", ".xlsb", ".numbers"):
        raise RobustError(f"{file}: this kind of workbook cannot be read. Save it as .xlsx or CSV.")
    if file.suffix.lower() in (".xlsx", ".xlsm"):
        page = Sheet(file, sheet, MAX_BYTES)
        return page.rows(), "", page.merges
    text = read_text(file, MAX_BYTES)
    hint = re.match(r'(?i)"?sep=([;,|\t])"?[^\n]*', text)
    if hint:
        separator = hint[1]
        text = text[hint.end() :]
    else:
        separator = _separator(text)
    return _text_rows(text, separator, name), separator, []


def _commented_header(sample: list[Row], comments: list[Row]) -> list[Row]:
    """Return the header that a comment holds, as a list of one row or none.

    NumPy and many loggers write the names as the last comment above the values.
    """
    number, values = sample[0]
    above = [row for row in comments if row[0] < number]
    if not above or not any(map(looks_numeric, values)):
        return []
    number, (first, *others) = above[-1]
    first = first.lstrip("# ")
    names = [first, *others] if first else others
    return [(number, names)] if any(names) else []


def _without_lone_hash(sample: list[Row]) -> list[Row]:
    """Return the rows without a lone # before the names. Where spaces part the cells, that would count as a cell."""
    (number, cells), *rest = sample
    if rest and cells[0] == "#" and len(cells) == len(rest[-1][1]) + 1:
        return [(number, cells[1:]), *rest]
    return sample


def _with_units_joined(cells: list[str]) -> list[str]:
    """Return the cells with each unit joined to its name.

    Where spaces part the cells, the unit in "time [s]" is no column of its own.
    """
    joined: list[str] = []
    for cell in cells:
        if joined and joined[-1][:1].isalpha() and re.fullmatch(r"\[[^\[\]]*\]|\([^()\d]*\)", cell):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    advice: str = "",
    uses_all: bool = True,
) -> Table:
    """Return the table in a text file or a workbook.

    A workbook's sheet is chosen as "book.xlsx#Sheet". `columns` stand for a header that the file lacks.

    Unless the caller `uses_all` columns, it must check that those it does use have names of their own.
    """
    name, comments = os.fspath(path) if isinstance(path, str | os.PathLike) else "", list[Row]()
    rows, separator, merges = _raw_rows(path, name)
    rows = _tidied(rows, comments)
    sample = list(itertools.islice(rows, SAMPLE))
    if sample and separator == " ":
        sample = _without_lone_hash([(number, _with_units_joined(cells)) for number, cells in sample])
    position = _header_position(sample)
    if sample and columns is not None:
        values = sample if position is None else sample[position[0] + 1 :]
        if values and len(values[0][1]) != len(columns):
            raise RobustError(
                f"{name}: --columns has {len(columns)} names, but row {values[0][0]} has {len(values[0][1])} cells."
            )
        sample, position = [(0, list(columns)), *values], (0, 0)
    elif sample and position is None:
        sample = _commented_header(sample, comments) + sample
        position = _header_position(sample)
    if position is None:
        raise RobustError(
            f"{name}: no table was found. It needs a row of column names, then rows of values.{advice}"
        )
    at, left = position
    first, header_cells = sample[at]
    header = header_cells[left:]
    if len(header) > MAX_COLUMNS:
        raise RobustError(f"{name}: {len(header)} columns are over the limit of {MAX_COLUMNS}.")

    def body() -> Iterator[Row]:
        below = itertools.chain(sample[at + 1 :], rows)
        for number, cells in unmerged(below, merges, left + len(header)) if merges else below:
            if len(cells) - left > len(header) or any(cells[:left]):
                hint = ""
                if separator == ",":
                    hint = " Decimal commas need semicolons between the cells."
                raise RobustError(
                    f"{name}: row {number}, column {len(cells)}: this cell has no column name.{hint}"
                )
            if separator == " " and len(cells) - left < len(header):
                raise RobustError(
                    f"{name}: row {number} has {len(cells)} cells for {len(header)} names. With spaces between "
                    "the cells, no name may have one, and no cell may be empty."
                )
            if cells[left:] != header:  # exports that were joined repeat their header
                yield number, cells[left:] + [""] * (len(header) + left - len(cells))

    table = Table(name, header, first, body(), Numbers(separator), sample[-1][1][left:])
    table.check_distinct(range(len(header)) if uses_all else ())
    return table
