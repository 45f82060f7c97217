"""Models and gain matrices from tables."""

import itertools
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError, suggest
from robust.files.numbers import MAX_QUOTED, is_grouped, looks_numeric
from robust.files.stamps import seconds_in
from robust.files.step_tables import LoadedModel, read_steps, time_column
from robust.files.table import NOTES, Table, folded, match_name, read_table, without_unit
from robust.files.text import GuessWarning
from robust.models.exact.parser import parse
from robust.models.exact.terms import Element, single
from robust.models.parts.transfer_matrix import TransferMatrix

MAX_ELEMENTS = 200_000
BLANKS = ("", "-", "–", "—")  # cells that stand for a zero element
UNITS_LABELS = (*BLANKS, "unit", "units")  # that a row of units begins with
FORMULA = re.compile(r"exp\(|/ ?\([^()]*s ?[-+^]")
WITH_ERROR = re.compile(r"[-+]?[\d.,]+ ?\([\d.,]+\)")  # a value and its standard error, not a product
TIMES = ("time constant", "second time constant", "delay")
ROLES = {
    "output": ("output", "cv", "to"),
    "input": ("input", "mv", "from"),
    "gain": ("gain", "k", "kp"),
    "time constant": (
        "time constant",
        "time-constant",
        "timeconstant",
        "tau",
        "τ",
        "lag",
        "tau1",
        "time constant 1",
    ),
    "second time constant": ("second time constant", "tau2", "time constant 2"),
    "delay": ("delay", "dead time", "dead-time", "deadtime", "time delay", "theta", "θ"),
    "notes": (*NOTES, ""),
}


class _Entry(NamedTuple):
    """One element of the model, and the cell that gives it."""

    output: str
    input: str
    element: Element
    row: int
    column: int


class _Names:
    """The study's signals, which a table must use; or, without a study, whatever the table calls them."""

    def __init__(self, table: Table, known: Sequence[str] | None, kind: str) -> None:
        self.table = table
        self.kind = kind
        self.fixed = known is not None
        self.names = dict.fromkeys(known or ())  # a set that keeps its order

    def __call__(self, cell: str, row: int, column: int) -> str:
        if not cell:
            raise self.table.error(row, column, "a signal's name is missing.")
        if not self.fixed and FORMULA.search(cell):
            problem = (
                "this looks like a transfer function, where a name should be. Names must not be bare numbers."
            )
            raise self.table.error(row, column, problem)
        if not self.fixed or cell in self.names:
            self.names.setdefault(cell)
            return cell
        name = match_name(cell, list(self.names))
        if name is None:
            raise self.table.error(
                row, column, f"{cell!r} is not one of the {self.kind}. {suggest(cell, self.names)}"
            )
        return name


def _role_of(head: str) -> str | None:
    for role, names in ROLES.items():
        if head in names:
            return role
    return None


def _roles(table: Table, time_unit: str | None) -> dict[str, int] | None:
    """Return each role's column in a table with a row for each element, or None if it is a matrix."""
    heads = [without_unit(name) for name in table.header]
    roles = [_role_of(head) for head, _ in heads]
    if not {"output", "input"} <= set(roles):
        return None
    shared = None  # the unit of the times, in seconds
    for k, (role, (head, unit)) in enumerate(zip(roles, heads, strict=True)):
        if role is None:
            raise table.error(table.header_row, k, f"unknown column. {suggest(head, ROLES)}")
        if role != "notes" and role in roles[:k]:
            raise table.error(table.header_row, k, f"this is a second column for the {role}.")
        stated, wanted = seconds_in(unit), seconds_in(time_unit or "")
        if role in TIMES and unit and not stated and unit != folded(time_unit or ""):
            raise table.error(
                table.header_row, k, f"{unit!r} is no unit of time that is known. Convert this column."
            )
        if stated and wanted and stated != wanted:
            raise table.error(
                table.header_row, k, f"the study's time unit is {time_unit}. Convert this column."
            )
        if role in TIMES and stated and stated != (shared := shared or stated):
            raise table.error(
                table.header_row, k, "its unit of time is not that of the others. Convert this column."
            )
    if "gain" not in roles:
        raise RobustError(f"{table.name}: row {table.header_row}: the column 'gain' is missing.")
    return {role: k for k, role in enumerate(roles) if role}


def _first_order(table: Table, cells: list[str], row: int, roles: dict[str, int]) -> Element:
    def optional(role: str) -> float:
        if role not in roles or not cells[roles[role]]:
            return 0.0
        return table.number(cells[roles[role]], row, roles[role])

    gain = table.number(cells[roles["gain"]], row, roles["gain"])
    lag = optional("time constant")
    second = optional("second time constant")
    delay = optional("delay")
    if delay < 0:
        raise table.error(row, roles["delay"], "a negative delay predicts the future.")
    try:
        return single(gain, np.convolve([lag, 1], [second, 1]), delay)
    except RobustError as error:
        raise table.error(row, roles["gain"], f"{error}.") from None


def _element_in_cell(table: Table, cell: str, row: int, column: int) -> Element:
    if cell in BLANKS:
        return ()
    inside = cell[1:-1].strip()
    if (
        cell[0] + cell[-1] == "()"
        and inside[:1] not in "+-−"
        and (looks_numeric(inside) or is_grouped(inside))
    ):
        problem = f"{cell[:MAX_QUOTED]!r} is ambiguous, since brackets can mean a negative number."
        raise table.error(row, column, f"{problem} Write -{inside} or {inside}.")
    if WITH_ERROR.fullmatch(cell):
        raise table.error(row, column, f"{cell[:MAX_QUOTED]!r} is two numbers. Keep only the gain.")
    if looks_numeric(cell) or is_grouped(cell):
        text = repr(table.number(cell, row, column))
    else:
        text = table.numbers.with_points(cell, (row, column))
    try:
        return parse(text)
    except RobustError as error:
        raise table.error(row, column, error) from None


def _is_unit(cell: str) -> bool:
    """Return whether it cannot be an element. A bare s is taken for seconds."""
    if cell in BLANKS:
        return True
    try:
        parse(cell)
    except RobustError:
        return not (looks_numeric(cell) or is_grouped(cell) or FORMULA.search(cell))
    return cell == "s"


def _split_units(table: Table, has_times: bool) -> tuple[Table, Table]:
    """Return the table less any row of units under its names; and the same with those units in its headings."""
    first = list(itertools.islice(table.rows, 1))
    cells = first[0][1] if first else []
    label = folded(cells[0]).strip("()[]:") if cells else "no row"
    if not ((label in UNITS_LABELS or (has_times and seconds_in(label))) and all(map(_is_unit, cells))):
        table = replace(table, rows=itertools.chain(first, table.rows))
        return table, table
    units = [cell.strip("()[]") for cell in cells]
    pairs = zip(table.header, units, strict=False)
    return table, replace(
        table,
        header=[
            f"{name} ({unit})" if name and folded(unit) not in UNITS_LABELS and name[-1] not in ")]" else name
            for name, unit in pairs
        ],
    )


def _listed_entries(table: Table, roles: dict[str, int], output: _Names, input_: _Names) -> Iterator[_Entry]:
    """Yield the entries of a table with a row for each element."""
    to, source = roles["output"], roles["input"]
    for row, cells in table.rows:
        y = output(cells[to], row, to)
        u = input_(cells[source], row, source)
        yield _Entry(y, u, _first_order(table, cells, row, roles), row, to)


def _matrix_entries(table: Table, inputs: Sequence[str], output: _Names, input_: _Names) -> Iterator[_Entry]:
    """Yield the entries of a table with a row for each output and a column for each input."""
    heads = [without_unit(name).name for name in table.header]
    label = next((k for k, head in enumerate(heads) if head in ("output", "signal", "name")), 0)
    notes = [k for k, head in enumerate(heads) if head in NOTES and table.header[k] not in inputs]
    columns = [k for k in range(len(heads)) if k != label and k not in notes]
    blanks = []
    named = {k: input_(table.header[k], table.header_row, k) for k in columns if table.header[k]}
    for row, cells in table.rows:
        name = output(cells[label], row, label)
        if not any(cells[k] for k in columns):
            problem = f"{name[:MAX_QUOTED]!r} has no entries. Write 0 if it is meant to be zero."
            raise table.error(row, label, problem)
        for k in columns:
            if not cells[k] and k not in named:
                continue
            element = _element_in_cell(table, cells[k], row, k)
            if k not in named:
                raise table.error(table.header_row, k, "a signal's name is missing.")
            if not cells[k]:
                blanks.append((row, k))
            yield _Entry(name, named[k], element, row, k)
    if blanks:
        others = f", and so are {len(blanks) - 1} more" if len(blanks) > 1 else ""
        message = f"{table.where(*blanks[0])} is blank, and is read as 0{others}. Write 0 if that is meant."
        warnings.warn(message, GuessWarning, stacklevel=2)


def _one_spelling(table: Table, entries: list[_Entry], kind: str, other: str) -> list[_Entry]:
    """Return the entries with one spelling for each output, or for each input.

    Names that differ only by case or spacing are one signal, unless an element is given for each.
    """
    partners: dict[str, set[str]] = {}
    for entry in entries:
        partners.setdefault(getattr(entry, kind), set()).add(folded(getattr(entry, other)))
    spellings: dict[str, list[str]] = {}
    for name in partners:
        spellings.setdefault(folded(name), []).append(name)
    same: dict[str, str] = {}
    for first, *others in spellings.values():
        every = [partners[name] for name in (first, *others)]
        if others and len(set().union(*every)) == sum(map(len, every)):
            same |= dict.fromkeys(others, first)
            warnings.warn(f"{table.name}: {others[0]!r} is read as {first!r}.", GuessWarning, stacklevel=2)
    if kind == "output":
        return [entry._replace(output=same.get(entry.output, entry.output)) for entry in entries]
    return [entry._replace(input=same.get(entry.input, entry.input)) for entry in entries]


def read_model_table(
    path: str | os.PathLike[str],
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    time_unit: str | None = None,
) -> LoadedModel:
    """Return a matrix of transfer functions, a row for each element, or step responses. What is left out is zero."""
    table = read_table(path)
    times = time_column(table)
    table, with_units = _split_units(table, has_times=times == 0)
    if times is not None:
        header = [*table.header[:times], with_units.header[times], *table.header[times + 1 :]]
        return read_steps(replace(table, header=header), times, outputs, inputs, time_unit)
    output = _Names(table, outputs, "outputs or measurements")
    input_ = _Names(table, inputs, "inputs or disturbances")
    roles = _roles(with_units, time_unit)
    found = (
        _listed_entries(table, roles, output, input_)
        if roles
        else _matrix_entries(table, inputs or (), output, input_)
    )
    entries: list[_Entry] = []
    for entry in found:
        if len(output.names) * len(input_.names) > MAX_ELEMENTS or len(entries) > MAX_ELEMENTS:
            raise RobustError(f"{table.name}: the model is over the limit of {MAX_ELEMENTS:,} elements.")
        entries.append(entry)
    table.finish()
    if not entries:
        raise RobustError(f"{table.name}: there are no rows under the column names.")
    if roles and outputs is None:
        entries = _one_spelling(table, entries, "output", "input")
    if roles and inputs is None:
        entries = _one_spelling(table, entries, "input", "output")

    elements: dict[tuple[str, str], Element] = {}
    for entry in entries:
        if (entry.output, entry.input) in elements:
            problem = f"the element from {entry.input!r} to {entry.output!r} is given twice."
            raise table.error(entry.row, entry.column, problem)
        elements[entry.output, entry.input] = entry.element
    rows = list(outputs or dict.fromkeys(entry.output for entry in entries))
    cols = list(inputs or dict.fromkeys(entry.input for entry in entries))
    return LoadedModel(TransferMatrix([[elements.get((y, u), ()) for u in cols] for y in rows], cols, rows))


def read_model(
    path: str | os.PathLike[str],
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    time_unit: str | None = None,
) -> TransferMatrix:
    """Return the model alone, with its cautions as warnings."""
    model, cautions, _ = read_model_table(path, outputs, inputs, time_unit)
    for caution in cautions:
        warnings.warn(caution, GuessWarning, stacklevel=2)
    return model
