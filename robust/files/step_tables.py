"""A model from a table of step responses: a time column, and a column OUTPUT/INPUT for each path."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError, suggest
from robust.files.numbers import MAX_QUOTED
from robust.files.stamps import seconds_in
from robust.files.table import NOTES, Table, folded, match_name, without_unit
from robust.identification.step_table import following
from robust.models.exact.terms import Element
from robust.models.parts.transfer_matrix import TransferMatrix

FEWEST_ROWS, MAX_ROWS, MAX_PATHS = 5, 100_000, 400


class LoadedModel(NamedTuple):
    model: TransferMatrix
    cautions: tuple[str, ...] = ()
    resolution: float = 0.0  # the time between the values that it was given by, if it was


def time_column(table: Table) -> int | None:
    """Return the column of the times, or None if this is no table of step responses."""
    heads = [without_unit(name).name for name in table.header]
    found = [k for k, head in enumerate(heads) if head in ("time", "t") or (k == 0 and seconds_in(head))]
    has_paths = any("/" in head for head in heads)
    return found[0] if found and (has_paths or found[0] == 0) and "output" not in heads else None


def _check_unit(table: Table, column: int, wanted: str | None) -> None:
    head, unit = without_unit(table.header[column])
    stated = seconds_in(unit or head)
    if unit and not stated and folded(unit) != folded(wanted or ""):
        raise table.error(
            table.header_row, column, f"{unit!r} is no unit of time that is known. Convert this column."
        )
    if stated and seconds_in(wanted or "") not in (None, stated):
        raise table.error(
            table.header_row, column, f"the study's time unit is {wanted}. Convert this column."
        )


def _path(
    table: Table, column: int, outputs: Sequence[str] | None, inputs: Sequence[str] | None
) -> tuple[str, str]:
    """Return the output and the input that a column's heading names.

    A signal's name or its unit may hold a slash too.
    """
    head = table.header[column]
    halves = [(head[:k].strip(), head[k + 1 :].strip()) for k, letter in enumerate(head) if letter == "/"]
    if outputs is None or inputs is None:
        paths = [(y, u) for y, u in halves if y and u and sum(map(y.count, "([")) == sum(map(y.count, ")]"))]
        hint = ""
    else:
        named = ((match_name(y, outputs), match_name(u, inputs)) for y, u in halves)
        paths = [(y, u) for y, u in named if y and u]
        hint = suggest(head, [f"{y}/{u}" for y in outputs for u in inputs])
    if len(paths) != 1:
        problem = "could be several paths" if paths else "is no path"
        raise table.error(
            table.header_row,
            column,
            f"{head[:MAX_QUOTED]!r} {problem}. Name each column OUTPUT/INPUT. {hint}".strip(),
        )
    return paths[0]


def _read_columns(table: Table, at: int, columns: Sequence[int]) -> np.ndarray:
    """Return the times and then these columns, with NaN for a blank."""
    rows: list[list[float]] = []
    for row, cells in table.rows:
        if len(rows) == MAX_ROWS:
            raise RobustError(f"{table.name}: the table is over the limit of {MAX_ROWS:,} rows.")
        time = table.number(cells[at], row, at)
        if time < 0:
            raise table.error(row, at, "this time is negative. The step must come at time 0.")
        if rows and time <= rows[-1][0]:
            change = "repeats" if time == rows[-1][0] else f"runs backwards, from {rows[-1][0]:g} to {time:g}"
            raise table.error(row, at, f"the time {change}. It must rise from row to row.")
        rows.append([time, *(table.number(cells[k], row, k) if cells[k] else np.nan for k in columns)])
    table.finish()
    return np.array(rows).reshape(-1, 1 + len(columns))


def read_steps(
    table: Table, at: int, outputs: Sequence[str] | None, inputs: Sequence[str] | None, time_unit: str | None
) -> LoadedModel:
    """Return the model with these responses to a unit step at time 0. A path that is left out is zero."""
    _check_unit(table, at, time_unit)
    paths: dict[tuple[str, str], int] = {}
    unnamed = [k for k, head in enumerate(table.header) if not head]
    for k, head in enumerate(table.header):
        if k != at and head and without_unit(head).name not in NOTES:
            if (path := _path(table, k, outputs, inputs)) in paths:
                raise table.error(
                    table.header_row, k, f"the path from {path[1]!r} to {path[0]!r} is given twice."
                )
            paths[path] = k
    if not 0 < len(paths) <= MAX_PATHS:
        raise RobustError(f"{table.name}: expected 1 to {MAX_PATHS} columns OUTPUT/INPUT beside the time.")
    times, *columns = _read_columns(table, at, [*paths.values(), *unnamed]).T
    for k, values in zip(unnamed, columns[len(paths) :], strict=True):
        if not np.isnan(values).all():
            raise table.error(table.header_row, k, "this column has numbers, but no name.")
    elements: dict[tuple[str, str], Element] = {}
    cautions = []
    for ((y, u), k), values in zip(paths.items(), columns, strict=False):
        if (given := ~np.isnan(values)).sum() < FEWEST_ROWS:
            raise table.error(table.header_row, k, f"a step response needs at least {FEWEST_ROWS} rows.")
        start = [0.0] * bool(times[given][0])  # MPC packages leave out the row for time 0
        try:
            elements[y, u], caution = following(
                np.append(start, times[given]), np.append(start, values[given])
            )
        except RobustError as error:
            raise table.error(table.header_row, k, error) from None
        cautions += [f"The step response from {u} to {y} {caution}."] * bool(caution)
    rows = list(outputs or dict.fromkeys(y for y, _ in paths))
    cols = list(inputs or dict.fromkeys(u for _, u in paths))
    model = TransferMatrix([[elements.get((y, u), ()) for u in cols] for y in rows], cols, rows)
    return LoadedModel(model, tuple(cautions), float(np.diff(times).min()))
