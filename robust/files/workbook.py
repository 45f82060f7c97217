"""The cells of an xlsx sheet, as text."""

import datetime
import io
import itertools
import posixpath
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from robust._support.errors import RobustError, missing_extra, suggest
from robust.files.text import check_unpacked_size, read_bytes

Row = tuple[int, list[str]]  # numbered as in an editor or a spreadsheet

FIRST_ROWS = 60  # that show whether a sheet is in use
CHUNK, OVERLAP = 1 << 22, 200  # bytes of a sheet that are searched at a time, and again with the next
_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})[\"']")


class Merge(NamedTuple):
    """Its first and last row and column, from 1."""

    left: int
    top: int
    right: int
    bottom: int


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return f"0:00:{value.total_seconds():09.6f}"
    return "" if value is None else str(value)


def _chosen_sheet(workbook: Any, file: Path, sheet: str) -> str:
    """Return the sheet that was named, or else the only one in use."""
    used = [
        page.title
        for page in workbook.worksheets
        if page.sheet_state == "visible" and any(map(any, itertools.islice(page.values, FIRST_ROWS)))
    ]
    if sheet not in workbook.sheetnames:
        if sheet:
            raise RobustError(f"{file}: it has no sheet {sheet!r}. {suggest(sheet, used)}")
        if len(used) != 1:
            problem = f"it has {len(used)} sheets in use; name one, as in {file.name}#Sheet"
            raise RobustError(f"{file}: {problem}. {suggest(sheet, used)}")
    return sheet or used[0]


def _attributes_of(root: ElementTree.Element, tag: str) -> list[dict[str, str]]:
    """Return the attributes of each element with this tag, without their namespaces."""
    return [
        {key.rpartition("}")[2]: x for key, x in found.items()} for found in root.iterfind(f".//{{*}}{tag}")
    ]


def _layout(content: bytes, title: str) -> tuple[list[Merge], bool]:
    """Return the merged cells, and whether the writer left the formulas uncalculated.

    Read-only openpyxl tells neither.
    """
    from openpyxl.utils import range_boundaries

    with zipfile.ZipFile(io.BytesIO(content)) as archive:

        def targets(folder: str, name: str) -> list[tuple[dict[str, str], str]]:
            links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
            found = _attributes_of(links, "Relationship")
            return [(x, posixpath.normpath(posixpath.join(folder, x["Target"])).lstrip("/")) for x in found]

        main = next(path for link, path in targets("", "") if link["Type"].endswith("officeDocument"))
        book = ElementTree.fromstring(archive.read(main))
        key = next(sheet["id"] for sheet in _attributes_of(book, "sheet") if sheet["name"] == title)
        part = next(path for link, path in targets(*posixpath.split(main)) if link["Id"] == key)
        ranges, text = set[bytes](), b""
        with archive.open(part) as sheet:
            for chunk in iter(lambda: sheet.read(CHUNK), b""):
                text = text[-OVERLAP:] + chunk
                ranges.update(_MERGE.findall(text))
    uncalculated = any(x.get("fullCalcOnLoad") in ("1", "true") for x in _attributes_of(book, "calcPr"))
    return [Merge(*range_boundaries(found.decode())) for found in ranges], uncalculated


class Sheet:
    def __init__(self, file: Path, name: str, max_bytes: int) -> None:
        try:
            import openpyxl
        except ImportError:
            raise missing_extra(f"Reading {file}", "excel") from None
        self.file, content = file, read_bytes(file)
        try:
            check_unpacked_size(file, max_bytes)
            # The warnings are about styles and extensions, which do not matter here.
            with warnings.catch_warnings(action="ignore"):
                values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
                formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=False)
            for page in (*values.worksheets, *formulas.worksheets):
                page.reset_dimensions()  # some programs state a wrong size
            title = _chosen_sheet(values, file, name)
            self._values, self._formulas = values[title], formulas[title]
            self.merges, self._uncalculated = _layout(content, title)
        except RobustError:
            raise
        except Exception as error:
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> RobustError:
        """Return the error for a workbook that cannot be read.

        A damaged archive fails in zipfile, XML or openpyxl, in many ways.
        """
        return RobustError(f"{self.file}: this is not a readable xlsx workbook ({type(error).__name__}).")

    def _lacks_value(self, cell: Any, typed: Any) -> bool:
        if typed.data_type != "f":
            return False
        if cell.value is None:
            return cell.data_type not in ("str", "s")  # which is a formula that gave ""
        return self._uncalculated and cell.value == 0  # XlsxWriter stores 0 for every formula

    def rows(self) -> Iterator[Row]:
        try:
            for number, (row, typed) in enumerate(
                zip(self._values.rows, self._formulas.rows, strict=False), 1
            ):
                for column, (cell, formula) in enumerate(zip(row, typed, strict=False), 1):
                    if self._lacks_value(cell, formula):
                        raise RobustError(
                            f"{self.file}: row {number}, column {column}: a formula has no stored value "
                            f"(cell {formula.coordinate}). Open the workbook in a spreadsheet, recalculate and save."
                        )
                yield number, [_cell_text(cell.value) for cell in row]
        except RobustError:
            raise
        except Exception as error:
            raise self._damaged(error) from None


def unmerged(rows: Iterator[Row], merges: list[Merge], width: int) -> Iterator[Row]:
    """Yield the rows with a merged cell's value in each place that it spans, up to this many columns."""
    waiting = sorted(merges, key=lambda merge: -merge.top)
    active: list[tuple[Merge, str]] = []
    for number, cells in rows:
        while waiting and waiting[-1].top <= number:
            merge = waiting.pop()
            if merge.top == number and merge.left <= len(cells):
                active.append((merge, cells[merge.left - 1]))
        active = [(merge, value) for merge, value in active if merge.bottom >= number]
        for merge, value in active:
            stop = min(merge.right, width)
            cells = cells + [""] * (stop - len(cells))
            cells[merge.left - 1 : stop] = [value] * (stop - merge.left + 1)
        yield number, cells
