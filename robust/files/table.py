"""The one reader of CSV and xlsx: finds the table in a file as people save it, and yields its rows as text."""

import csv
import datetime
import io
import itertools
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from robust.errors import RobustError, missing_extra, suggest
from robust.files.numbers import Numbers, looks_numeric
from robust.files.text import check_unpacked_size, checked_path, read_text

MAX_BYTES = 1_000_000_000
MAX_COLUMNS = 2000
SAMPLE = 60  # rows that decide the separator and the header
NOTES = ("notes", "note", "comment", "comments", "remark", "remarks", "description", "unit", "units")

Row = tuple[int, list[str]]  # numbered as in an editor or a spreadsheet


def folded(name: str) -> str:
    return " ".join(name.casefold().replace("_", " ").split())


def without_unit(name: str) -> tuple[str, str]:
    """Split "delay (min)" into its folded name and its unit."""
    match = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]", name[:300])
    return (folded(match[1]), match[2].strip()) if match else (folded(name), "")


def match_name(name: str, known: Sequence[str]) -> str | None:
    """The known name that this one is: exactly, or else apart from case, spacing or a unit, if that is unique."""
    if name in known:
        return name
    for simplify in (folded, lambda text: without_unit(text)[0]):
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

    def where(self, row: int, column: int) -> str:
        return f"{self.name}: row {row}, column {column + 1}" + (
            f" ({self.header[column][:40]})" if self.header[column] else ""
        )

    def error(self, row: int, column: int, problem: object) -> RobustError:
        return RobustError(f"{self.where(row, column)}: {problem}")

    def number(self, cell: str, row: int, column: int) -> float:
        try:
            return self.numbers.read(cell, (row, column))
        except RobustError as error:
            raise self.error(row, column, error) from None

    def finish(self) -> None:
        """Call after the last number: only the whole table can show whether 1,234 has a decimal comma."""
        if (doubt := self.numbers.doubt()) is not None:
            raise self.error(*doubt)


def _split(lines: Sequence[str], separator: str) -> list[list[str]]:
    if separator == " ":
        return [line.split() for line in lines]
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _separator(text: str) -> str:
    """Commas come late in the order because they may be decimal marks, and spaces because names have them."""
    lines = [line for line in text[:500_000].split("\n")[: 4 * SAMPLE] if line.strip() and line[0] != "#"][
        :SAMPLE
    ]
    for separator in "\t;,| ":
        rows = _split(lines, separator)
        wide = [len(row) > 1 for row in rows]
        if rows and (2 * sum(wide) > len(rows) or (sum(wide) > 1 and wide[-1])):
            return separator
    return ","


def _text_rows(text: str, separator: str, name: str) -> Iterator[Row]:
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if separator == " ":
        yield from enumerate((line.split() for line in lines), 1)
        return
    reader, start = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise RobustError(
            f"{name}: row {start}: {error}. Look for a quotation mark that is not closed."
        ) from None


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return f"0:00:{value.total_seconds():09.6f}"
    return "" if value is None else str(value)


def _sheet_rows(file: Path, sheet: str) -> Iterator[Row]:
    try:
        import openpyxl
    except ImportError:
        raise missing_extra(f"Reading {file}", "excel") from None
    try:
        check_unpacked_size(file, MAX_BYTES)
        with warnings.catch_warnings(
            action="ignore"
        ):  # about styles and extensions, which do not matter here
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(file.read_bytes()), True, data_only=only)
                for only in (True, False)
            )
        for page in (*values.worksheets, *formulas.worksheets):
            page.reset_dimensions()  # some programs state a wrong size
        used = [
            page.title
            for page in values.worksheets
            if page.sheet_state == "visible" and any(map(any, itertools.islice(page.values, SAMPLE)))
        ]
        if sheet not in values.sheetnames and (sheet or len(used) != 1):
            problem = (
                f"has no sheet {sheet!r}"
                if sheet
                else f"has {len(used)} sheets in use; name one, as in {file.name}#Sheet"
            )
            raise RobustError(f"{file}: it {problem}. {suggest(sheet, used)}")
        title = sheet or used[0]
        for number, (row, typed) in enumerate(
            zip(values[title].values, formulas[title].values, strict=False), 1
        ):
            for column, (value, formula) in enumerate(zip(row, typed, strict=False), 1):
                if value is None and formula is not None:
                    raise RobustError(
                        f"{file}: row {number}, column {column}: a formula has no stored value. Recalculate and save."
                    )
            yield number, [_cell_text(value) for value in row]
    except RobustError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, XML or openpyxl, in many ways
        raise RobustError(f"{file}: this is not a readable xlsx workbook ({type(error).__name__}).") from None


def _tidied(rows: Iterator[Row]) -> Iterator[Row]:
    """Without stray spaces, trailing empty cells, empty rows and comment lines."""
    for number, raw in rows:
        cells = [cell.strip().strip("\u200b\ufeff") for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not (cells[0].startswith("# ") or (len(cells) == 1 and cells[0][0] == "#")):
            yield number, cells


def _header_position(sample: list[Row]) -> tuple[int, int]:
    """Which row is the header, and how many columns lie empty to the table's left."""
    width = Counter(len(cells) for _, cells in reversed(sample)).most_common(1)[0][0]
    # A header as wide as the rows is best. A narrower one is taken last, for the error that it leads to.
    for least, (k, (_, cells)) in itertools.product((width, 2), enumerate(sample)):
        left = min(next(i for i, cell in enumerate(row) if cell) for _, row in sample[k:])
        names = cells[left + 1 :]
        is_text = not any(map(looks_numeric, names)) and bool(names) and not cells[left].endswith(":")
        if len(cells) >= least and is_text and 2 * sum(map(bool, names)) > len(names):
            return k, left
    return -1, 0


def read_table(path: str | os.PathLike[str]) -> Table:
    """A workbook's sheet is chosen as "book.xlsx#Sheet"."""
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else ""
    book, sheet = (
        (match[1], match[2]) if (match := re.fullmatch(r"(?i)(.*\.xls[xm])#(.+)", name)) else (path, "")
    )
    file = checked_path(book, MAX_BYTES)
    if file.suffix.lower() in (".xls", ".ods", ".xlsb", ".numbers"):
        raise RobustError(f"{file}: this kind of workbook cannot be read. Save it as .xlsx or CSV.")
    if file.suffix.lower() in (".xlsx", ".xlsm"):
        rows, separator = _sheet_rows(file, sheet), ""
    else:
        text = read_text(file, MAX_BYTES)
        hint = re.match(r'(?i)"?sep=([;,|\t])"?[^\n]*', text)
        text, separator = (text[hint.end() :], hint[1]) if hint else (text, _separator(text))
        rows = _text_rows(text, separator, name)
    rows = _tidied(rows)
    sample = list(itertools.islice(rows, SAMPLE))
    at, left = _header_position(sample) if sample else (-1, 0)
    if at < 0:
        raise RobustError(f"{name}: no table was found. It needs a row of column names, then rows of values.")
    first, header = sample[at][0], sample[at][1][left:]
    if len(header) > MAX_COLUMNS:
        raise RobustError(f"{name}: {len(header)} columns are over the limit of {MAX_COLUMNS}.")
    named = Counter(filter(None, header))
    if twice := [column for column, count in named.items() if count > 1]:
        raise RobustError(f"{name}: row {first}: the column {twice[0]!r} stands twice. Rename or remove one.")

    def body() -> Iterator[Row]:
        for number, cells in itertools.chain(sample[at + 1 :], rows):
            if len(cells) - left > len(header) or any(cells[:left]):
                advice = " Decimal commas need semicolons between the cells." * (separator == ",")
                raise RobustError(
                    f"{name}: row {number}, column {len(cells)}: this cell has no column name.{advice}"
                )
            if cells[left:] != header:  # exports that were joined repeat their header
                yield number, cells[left:] + [""] * (len(header) + left - len(cells))

    return Table(name, header, first, body(), Numbers(separator))
