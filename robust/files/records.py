"""`load_record`: plant test data from CSV or xlsx."""

from __future__ import annotations

import os
import re
from array import array
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from robust._support.errors import (
    POSITIVE,
    RobustError,
    check_choice,
    check_kind,
    check_names,
    check_number,
    suggest,
)
from robust.files.clock import NO_TIME, Clock, check_unnamed, find_clock
from robust.files.numbers import looks_numeric
from robust.files.quality import OPC_GOOD, Flags, opc_code, quality_columns
from robust.files.stamps import read_stamp, seconds_in
from robust.files.table import NOTES, Table, match_name, read_table, without_unit
from robust.identification.record import Record, gap_note

# What spreadsheets and historians write where a value is missing.
GAPS = {"", "nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "?", "bad", "bad input", "no data"}
GAPS |= {"i/o timeout", "shutdown", "comm fail", "scan off", "intf shut", "calc failed", "#div/0!", "#value!"}
MINUTES_AND_SECONDS = re.compile(r"(mm?|mins?):(ss?|secs?)(\.\w+)?")
NO_HEADER = " If it has no names, give them with --columns, as in t,u,y."
DATE_ORDERS = ("dmy", "mdy")  # as `read_stamp` gives its two readings
# Plain times that are more likely dates.
FIRST_DAY_NUMBER, LAST_DAY_NUMBER = 30_000, 70_000  # a spreadsheet's days, from 1982 to 2091
FIRST_DATENUM, LAST_DATENUM = 720_000, 770_000  # MATLAB's, from 1971 to 2108
DAY = 86400
RUNS_ON = 3  # usual intervals: a step across midnight in a log that was not broken off
SHORTEST_MONTH, LEAP = 27 * DAY, 1000  # seconds, and usual intervals: a jump that a misread date makes
SHORT_YEAR = 360 * DAY  # as from row to row, if the days are read as years
CLOCK_DECIMALS = 6  # beyond which a number times 10,000 is only rounding
FIRST_UNIX_TIME = 1e9  # seconds, in 2001


def _is_a_signal(table: Table, column: int) -> bool:
    """Return whether this column holds a signal, and not quality flags.

    A column called "quality" may be a product's.
    """
    cell = "".join(table.early_row[column : column + 1])
    is_value = looks_numeric(cell) or cell.lower() in GAPS - {"bad"}
    return is_value and opc_code(cell) not in OPC_GOOD and table.header.count(table.header[column]) == 1


def _signal_columns(table: Table, signals: Sequence[str] | None, clock: list[int]) -> dict[str, int]:
    available = {name: k for k, name in enumerate(table.header) if name and k not in clock}
    if signals is None:
        flags = [k for k in quality_columns(table, clock) if not _is_a_signal(table, k)]
        return {
            name: k
            for name, k in available.items()
            if without_unit(name).name not in NOTES and k not in flags
        }
    found = {name: match_name(name, list(available)) for name in signals}
    for name in (name for name, column in found.items() if column is None):
        if len(alike := [x for x in available if without_unit(x).name == without_unit(name).name]) > 1:
            raise RobustError(
                f"{table.name}: {name!r} could be {alike[0]!r} or {alike[1]!r}. Give its whole name."
            )
    if not any(found.values()):
        raise RobustError(
            f"{table.name}: there is no column {signals[0]!r}. {suggest(signals[0], available)}"
        )
    return {name: available[column] for name, column in found.items() if column}


def _unused_clock(table: Table, signals: Sequence[str] | None) -> Clock:
    """Return the columns to leave out as time, although they are not read.

    Where the time between rows is given, a column that is named as time is still no signal.
    """
    try:
        clock = find_clock(table, signals or (), None)
    except RobustError:
        return Clock([], "", named=False)
    return clock if clock.named else clock._replace(columns=[])


def _one_reading(
    table: Table, readings: np.ndarray, rows: np.ndarray, column: int, dates: str | None
) -> tuple[np.ndarray, str]:
    """Return the seconds from the first row, and words for the order of day and month if the intervals settled it."""
    allowed = [k for k, order in enumerate(DATE_ORDERS) if dates in (None, order)]
    possible, how = [k for k in allowed if np.isfinite(readings[:, k]).all()], ""
    if not possible:
        row = rows[max(np.isnan(readings[:, k]).argmax() for k in allowed)]
        raise table.error(row, column, "this date does not fit the order of day and month of the others.")
    steps = np.diff(readings, axis=0)
    differs = np.abs(steps[:, 0] - steps[:, 1]) > DAY / 2
    if len(possible) == 2 and differs.any():
        usual = np.median(np.abs(steps).min(axis=1))
        possible = [k for k in possible if (np.abs(steps[differs, k]) <= min(RUNS_ON * usual, DAY)).all()]
        if len(possible) != 1:
            problem = (
                "this date could have the day or the month first. Say which, with --dates dmy or --dates mdy."
            )
            raise table.error(rows[differs.argmax() + 1], column, problem)
        how = f", with the {('day', 'month')[possible[0]]} first since only then do the rows run on"
    own = steps[:, possible[0]]
    if len(own) and own.max() > max(SHORTEST_MONTH, min(LEAP * np.median(own), SHORT_YEAR)):
        problem = "time jumps by a month or more here. Write dates as in 2024-03-31, or give each test its own file."
        raise table.error(rows[own.argmax() + 1], column, problem)
    return readings[:, possible[0]] - readings[0, possible[0]], how


def _time_text(cells: list[str], clock: list[int]) -> str:
    """Return a row's time, joined to its date if that has a column of its own."""
    if len(clock) == 1:
        return cells[clock[0]]
    date, time = (cells[k] for k in clock)
    return f"{date.removesuffix('T00:00:00')} {time}"  # a workbook's date comes with a midnight


def _like_date_numbers(time: np.ndarray) -> bool:
    are_days = time.min() > FIRST_DAY_NUMBER and time.max() < LAST_DAY_NUMBER
    are_datenums = time.min() > FIRST_DATENUM and time.max() < LAST_DATENUM
    return are_days or are_datenums or time.min() > FIRST_UNIX_TIME


def _like_clock_digits(time: np.ndarray) -> bool:
    """Return whether these run on evenly only as readings of a clock, such as 135958, 13.59 or 13.5958."""
    for digits in (time, *np.round(np.outer([1e2, 1e4], time), CLOCK_DECIMALS)):
        hundreds = digits // 100
        if len(time) > 2 and digits.min() >= 0 and (digits % 100 < 60).all() and (hundreds % 100 < 60).all():
            steps = np.diff(3600 * (hundreds // 100) + 60 * (hundreds % 100) + digits % 100)
            if np.ptp(steps) < np.median(steps) and np.ptp(steps) < np.ptp(np.diff(digits)) / 2:
                return True
    return False


class _Rows(NamedTuple):
    numbers: np.ndarray
    times: np.ndarray  # for stamps, both readings of each
    values: np.ndarray
    stamped: bool
    unit: str
    flags: list[Flags]


def _read_rows(table: Table, clock: Clock, columns: list[int], dates: str | None = None) -> _Rows:
    rows, times, values = array("q"), array("d"), array("d")
    table.check_distinct([*clock.columns, *columns])
    pairs = quality_columns(table, clock.columns).items()
    flags = [Flags(own, columns.index(k)) for own, k in pairs if k in columns and own not in columns]
    unit, stamped = clock.unit, None  # whether the times are stamps, which the first row of values settles
    for row, cells in table.rows:
        when = _time_text(cells, clock.columns) if clock.columns else ""
        if stamped is None:
            if not any(character.isdigit() for character in when) and not any(map(looks_numeric, cells)):
                unit = unit or when.strip("()[]")  # a row of units under the names
                continue
            stamped = bool(clock.columns) and not looks_numeric(when)
        if stamped:
            try:
                per_second = 60 if when.count(":") == 1 and MINUTES_AND_SECONDS.fullmatch(unit) else 1
                times.extend(x / per_second for x in read_stamp(when, dots_settle=dates != "mdy"))
            except RobustError as error:
                raise table.error(
                    row, clock.columns[0], error if clock.named else f"{error} {NO_TIME}"
                ) from None
        elif clock.columns:
            times.append(table.number(when, row, clock.columns[0]))
        rows.append(row)
        for own in flags:
            if own.take(cells) and not looks_numeric(cells[columns[own.place]]):
                cells[columns[own.place]] = ""
        values.extend(
            [np.nan if cells[k].lower() in GAPS else table.number(cells[k], row, k) for k in columns]
        )
    table.finish()
    if not rows:
        raise RobustError(f"{table.name}: there are no rows of values under the column names.")
    matrix = np.frombuffer(values).reshape(len(rows), len(columns))
    return _Rows(np.frombuffer(rows, np.int64), np.frombuffer(times), matrix, bool(stamped), unit, flags)


def _drop_flagged(rows: _Rows, names: list[str]) -> list[str]:
    """Make a gap of each value whose quality is not good, and return a note for each column and flag."""
    notes = []
    for flags in rows.flags:
        place = flags.place
        if unknown := flags.unknown_marks():
            notes.append(
                f"{names[place]} has the quality {unknown}, which is not understood, so it is not used."
            )
        for flag, bad in flags.bad_rows().items():
            notes.append(gap_note(f"{names[place]} has the quality {flag!r}", rows.values[bad, place]))
            rows.values[bad, place] = np.nan
    return notes


def _times(
    table: Table, clock: Clock, rows: _Rows, time_unit: str, dates: str | None
) -> tuple[np.ndarray, str]:
    """Return the rows' times in `time_unit`, and a sentence on how they were read."""
    time, column = rows.times, clock.columns[0]
    source = "the column " + " with ".join(repr(table.header[k]) for k in clock.columns)
    if rows.stamped:
        (time, order), seconds = _one_reading(table, time.reshape(-1, 2), rows.numbers, column, dates), 1.0
        how = (
            "as minutes and seconds"
            if MINUTES_AND_SECONDS.fullmatch(rows.unit)
            else f"as time stamps{order or ', with hours first'}"
        )
    else:
        if not clock.named:
            check_unnamed(table, column, time, rows.unit)
        known, how = seconds_in(rows.unit), f"in {rows.unit}"
        if "hhmm" in rows.unit or (known is None and _like_clock_digits(time)):
            raise table.error(
                rows.numbers[0],
                column,
                "write these times with colons, as in 14:05:00, or give their unit, as in time (s).",
            )
        if known is None and _like_date_numbers(time):
            advice = (
                "these look like date numbers. Give their unit in the header, as in time (d) or time (s)."
            )
            raise table.error(rows.numbers[0], column, advice)
        if known is None:
            why = f"{rows.unit!r} is no unit that is known" if rows.unit else "the header gives no unit"
            return (
                time,
                f"time is {source}, assumed to be in {time_unit}, since {why}. If not, set --time-unit.",
            )
        seconds = known
    target = seconds_in(time_unit)
    if target is None:
        raise RobustError(
            f"{table.name}: its times cannot be converted to {time_unit!r}. Use s, min, h or d."
        )
    converted = "" if seconds == target and not rows.stamped else f", converted to {time_unit}"
    return time * seconds / target, f"time is {source}, {how}{converted}."


def _counted_times(numbers: np.ndarray, sample_time: float, time_unit: str) -> tuple[np.ndarray, str]:
    """Return the times of rows that are `sample_time` apart, and a sentence that says so.

    An empty row takes its time too, unless every row is followed by as many.
    """
    steps = np.diff(numbers)
    samples = np.append(0, np.cumsum(steps // (np.gcd.reduce(steps) or 1)))
    how = f"the rows are {sample_time:g} {time_unit} apart, by --sample-time."
    if missing := samples[-1] + 1 - len(samples):
        how += f" {missing} rows without values count as gaps."
    return sample_time * samples, how


def load_record(
    path: str | os.PathLike[str],
    signals: Sequence[str] | None = None,
    *,
    time_unit: str = "min",
    dates: str | None = None,
    time: str | None = None,
    sample_time: float | None = None,
    columns: Sequence[str] | None = None,
    before: Mapping[str, float] | None = None,
) -> Record:
    """Return the plant test or the historian's export in a CSV or xlsx file.

    The file has a column of times, and one for each signal. A value is a gap if a quality column says that it is bad.

    Parameters
    ----------
    path : str or path
        The file.
    signals : list of str, optional
        Read only those of these that the file has, whatever their case there.
    time_unit : {"s", "min", "h", "d"}
        Time stamps, and times headed like "time (s)", are converted to this.
    dates : {"dmy", "mdy"}, optional
        For dates such as 03/04/2024, where the file itself does not settle which comes first.
    time : str, optional
        The column of times, if its name does not tell.
    sample_time : float, optional
        For a file without times, the time between rows, in `time_unit`.
    columns : list of str, optional
        The names, for a file without a header.
    before : dict, optional
        The inputs' levels until the first row, if the log begins at a step.

    Returns
    -------
    robust.identification.Record
        Its `notes` say how the file was read.

    Raises
    ------
    RobustError
        If the file cannot be read, or could mean two things. The message names the row and the column.

    Examples
    --------
    >>> import pathlib, tempfile, robust
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "test.csv")
    ...     _ = path.write_text("time (s),steam,T\\n0,10,80.0\\n30,12,80.0\\n60,12,80.4\\n")
    ...     record = robust.load_record(path)
    >>> record.time, list(record.signals)
    (array([0. , 0.5, 1. ]), ['steam', 'T'])
    """
    if dates is not None:
        check_choice("order of dates", dates, DATE_ORDERS)
    if time is not None and sample_time is not None:
        raise RobustError("Give either --time or --sample-time, not both.")
    check_kind("time_unit", time_unit, str, "text")
    check_kind("time", time, str | None, "a column's name")
    check_kind("before", before, Mapping | None, "a dict from inputs to their levels")
    signals = None if signals is None else check_names("signals", signals) or None
    if columns is not None:
        columns = columns.split(",") if isinstance(columns, str) else check_names("columns", columns)
    table = read_table(path, columns, NO_HEADER, uses_all=False)
    clock = find_clock(table, signals or (), time) if sample_time is None else _unused_clock(table, signals)
    wanted = _signal_columns(table, signals, clock.columns)
    if sample_time is None:
        rows = _read_rows(table, clock, list(wanted.values()), dates)
        times, how = _times(table, clock, rows, time_unit, dates)
    else:
        rows = _read_rows(table, Clock([], "", named=False), list(wanted.values()))
        times, how = _counted_times(
            rows.numbers, check_number("--sample-time", sample_time, POSITIVE), time_unit
        )
    notes = [how, *_drop_flagged(rows, list(wanted))]
    return Record(
        times,
        dict(zip(wanted, rows.values.T, strict=True)),
        table.name,
        rows.numbers,
        before={
            name: level
            for name, level in (before or {}).items()
            if name in wanted or name not in (signals or ())
        },
        notes=[f"{Path(table.name).name}: {note}" for note in notes],
    )
