"""Models and gain matrices from tables."""

import os
from collections.abc import Sequence

import numpy as np

from robust.errors import RobustError, suggest
from robust.files.numbers import looks_numeric
from robust.files.stamps import seconds_in
from robust.files.table import NOTES, Table, match_name, read_table, without_unit
from robust.models.parser import parse
from robust.models.terms import Element, single
from robust.models.transfer import TransferMatrix

MAX_ELEMENTS = 200_000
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


class _Names:
    """The study's signals, which a table must use; or, without a study, whatever the table calls them."""

    def __init__(self, table: Table, known: Sequence[str] | None, kind: str) -> None:
        self.table, self.fixed, self.kind, self.names = (
            table,
            known is not None,
            kind,
            dict.fromkeys(known or ()),
        )

    def __call__(self, cell: str, row: int, column: int) -> str:
        if not cell:
            raise self.table.error(row, column, "a signal's name is missing.")
        if not self.fixed or cell in self.names:
            return self.names.setdefault(cell) or cell
        if (name := match_name(cell, list(self.names))) is None:
            raise self.table.error(
                row, column, f"{cell!r} is not one of the {self.kind}. {suggest(cell, self.names)}"
            )
        return name


def _roles(table: Table, time_unit: str | None) -> dict[str, int] | None:
    """The columns of a table with a row for each element, or None if it is a matrix."""
    heads = [without_unit(name) for name in table.header]
    roles = [next((role for role, names in ROLES.items() if head in names), None) for head, _ in heads]
    if not {"output", "input"} <= set(roles):
        return None
    for k, (role, (head, unit)) in enumerate(zip(roles, heads, strict=True)):
        if role is None:
            raise table.error(table.header_row, k, f"unknown column. {suggest(head, ROLES)}")
        if role != "notes" and role in roles[:k]:
            raise table.error(table.header_row, k, f"this is a second column for the {role}.")
        stated, wanted = seconds_in(unit), seconds_in(time_unit or "")
        if stated and wanted and stated != wanted:
            raise table.error(
                table.header_row, k, f"the study's time unit is {time_unit}. Convert this column."
            )
    if "gain" not in roles:
        raise RobustError(f"{table.name}: row {table.header_row}: the column 'gain' is missing.")
    return {role: k for k, role in enumerate(roles) if role}


def _first_order(table: Table, cells: list[str], row: int, roles: dict[str, int]) -> Element:
    gain = table.number(cells[roles["gain"]], row, roles["gain"])
    lag, second, delay = (
        table.number(cells[roles[role]], row, roles[role]) if role in roles and cells[roles[role]] else 0.0
        for role in ("time constant", "second time constant", "delay")
    )
    if delay < 0:
        raise table.error(row, roles["delay"], "a negative delay predicts the future.")
    try:
        return single(gain, np.convolve([lag, 1], [second, 1]), delay)
    except RobustError as error:
        raise table.error(row, roles["gain"], f"{error}.") from None


def _typed(table: Table, cell: str, row: int, column: int) -> Element:
    text = (
        repr(table.number(cell, row, column))
        if looks_numeric(cell)
        else table.numbers.with_points(cell, (row, column))
    )
    try:
        return parse(text)
    except RobustError as error:
        raise table.error(row, column, error) from None


def read_model(
    path: str | os.PathLike[str],
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    time_unit: str | None = None,
) -> TransferMatrix:
    """Either a matrix of transfer functions, or a row for each element. What is left out is zero."""
    table, elements = read_table(path), dict[tuple[str, str], Element]()
    output, input_ = (
        _Names(table, outputs, "outputs or measurements"),
        _Names(table, inputs, "inputs or disturbances"),
    )

    def store(key: tuple[str, str], element: Element, row: int, column: int) -> None:
        if key in elements:
            raise table.error(row, column, f"the element from {key[1]!r} to {key[0]!r} is given twice.")
        if len(output.names) * len(input_.names) > MAX_ELEMENTS:
            raise RobustError(f"{table.name}: the model is over the limit of {MAX_ELEMENTS:,} elements.")
        elements[key] = element

    roles = _roles(table, time_unit)
    heads = [without_unit(name)[0] for name in table.header]
    label = next((k for k, head in enumerate(heads) if head in ("output", "signal", "name")), 0)
    skipped = {label} | {
        k for k, head in enumerate(heads) if head in NOTES and table.header[k] not in (inputs or ())
    }
    entries = [] if roles else [k for k in range(len(heads)) if k not in skipped]
    columns = {k: input_(table.header[k], table.header_row, k) for k in entries if table.header[k]}
    for row, cells in table.rows:
        if roles:
            to, source = roles["output"], roles["input"]
            store(
                (output(cells[to], row, to), input_(cells[source], row, source)),
                _first_order(table, cells, row, roles),
                row,
                to,
            )
            continue
        name = output(cells[label], row, label)
        if not any(cells[k] for k in entries):
            raise table.error(row, label, f"{name[:40]!r} has no entries. Write 0 if it is meant to be zero.")
        for k in entries:
            if cells[k] or k in columns:
                element = () if cells[k] in ("", "-", "–", "—") else _typed(table, cells[k], row, k)
                store((name, columns.get(k) or input_("", table.header_row, k)), element, row, k)
    table.finish()
    if not elements:
        raise RobustError(f"{table.name}: there are no rows under the column names.")
    rows = [[elements.get((y, u), ()) for u in input_.names] for y in output.names]
    return TransferMatrix(rows, list(input_.names), list(output.names))
