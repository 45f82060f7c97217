"""`load_record`: plant test data from CSV or xlsx."""

import os
from array import array
from collections.abc import Sequence

import numpy as np

from robust.errors import RobustError, check_choice, suggest
from robust.files.numbers import looks_numeric
from robust.files.stamps import read_stamp, seconds_in
from robust.files.table import NOTES, Table, match_name, read_table, without_unit
from robust.identification.record import Record

# What spreadsheets and historians write where a value is missing.
GAPS = {"", "nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "?", "bad", "bad input", "no data"}
GAPS |= {"i/o timeout", "shutdown", "comm fail", "scan off", "intf shut", "calc failed"}
TIME_NAMES = ("time", "timestamp", "time stamp", "datetime", "date time", "date/time", "zeit", "date", "t")


def _time_columns(header: list[str]) -> list[int]:
    names = [without_unit(name)[0] for name in header]
    if "date" in names and "time" in names:
        return [names.index("date"), names.index("time")]
    # A column T beyond the first is a temperature.
    return next(([names.index(name)] for name in TIME_NAMES[:-1] if name in names), [0])


def _wanted(table: Table, signals: Sequence[str] | None, clock: list[int]) -> dict[str, int]:
    available = {name: k for k, name in enumerate(table.header) if name and k not in clock}
    if signals is None:
        return {name: k for name, k in available.items() if without_unit(name)[0] not in NOTES}
    found = {name: match_name(name, list(available)) for name in signals}
    if not any(found.values()):
        raise RobustError(
            f"{table.name}: there is no column {signals[0]!r}. {suggest(signals[0], available)}"
        )
    return {name: available[column] for name, column in found.items() if column}


def _one_reading(
    table: Table, readings: np.ndarray, rows: np.ndarray, column: int, dates: str | None
) -> np.ndarray:
    """Choose between day first and month first. It matters only if the intervals differ."""
    possible = [k for k in (0, 1) if np.isfinite(readings[:, k]).all() and dates in (None, ("dmy", "mdy")[k])]
    if not possible:
        row = rows[
            max(np.isnan(readings[:, k]).argmax() for k in (0, 1) if dates in (None, ("dmy", "mdy")[k]))
        ]
        raise table.error(row, column, "this date does not fit the order of day and month of the others.")
    elapsed = readings - readings[0]
    if len(possible) == 2 and (differs := elapsed[:, 0] != elapsed[:, 1]).any():
        problem = (
            "this date could have the day or the month first. Say which, with --dates dmy or --dates mdy."
        )
        raise table.error(rows[differs.argmax()], column, problem)
    return elapsed[:, possible[0]]


def load_record(
    path: str | os.PathLike[str],
    signals: Sequence[str] | None = None,
    *,
    time_unit: str = "min",
    dates: str | None = None,
) -> Record:
    """Read a test record: a column of times, and a column for each signal.

    Parameters
    ----------
    signals
        Read only those of these that the file has, whatever their case there.
    time_unit
        Time stamps, and times headed like "time (s)", are converted to this: "s", "min", "h" or "d".
    dates
        "dmy" or "mdy", for dates such as 03/04/2024 where the file itself does not settle it.
    """
    if dates is not None:
        check_choice("order of dates", dates, ("dmy", "mdy"))
    table = read_table(path)
    clock = _time_columns(table.header)
    wanted = _wanted(table, signals, clock)
    rows, times, values, stamped = array("q"), array("d"), array("d"), None
    unit, columns = without_unit(table.header[clock[0]])[1], list(wanted.values())
    for row, cells in table.rows:
        when = " ".join(cells[k].removesuffix("T00:00:00") if k != clock[-1] else cells[k] for k in clock)
        if stamped is None:
            if not any(character.isdigit() for character in when) and not any(map(looks_numeric, cells)):
                unit = unit or when.strip("()[]")  # a row of units under the names
                continue
            stamped = not looks_numeric(when)
        if stamped:
            try:
                times.extend(read_stamp(when))
            except RobustError as error:
                raise table.error(row, clock[0], error) from None
        else:
            times.append(table.number(when, row, clock[0]))
        rows.append(row)
        values.extend(
            [np.nan if cells[k].lower() in GAPS else table.number(cells[k], row, k) for k in columns]
        )
    table.finish()
    if not rows:
        raise RobustError(f"{table.name}: there are no rows of values under the column names.")

    time, source, target = np.frombuffer(times), 1.0 if stamped else seconds_in(unit), seconds_in(time_unit)
    if stamped:
        time = _one_reading(table, time.reshape(-1, 2), np.frombuffer(rows, np.int64), clock[0], dates)
    elif source is None and (30_000 < time.min() <= time.max() < 70_000 or time.min() > 1e9):
        advice = "these look like date numbers. Give their unit in the header, as in time (d) or time (s)."
        raise table.error(rows[0], clock[0], advice)
    if source is not None:
        if target is None:
            raise RobustError(
                f"{table.name}: its times cannot be converted to {time_unit!r}. Use s, min, h or d."
            )
        time = time * source / target
    matrix = np.frombuffer(values).reshape(len(rows), len(columns))
    return Record(time, dict(zip(wanted, matrix.T, strict=True)), table.name, np.frombuffer(rows, np.int64))
