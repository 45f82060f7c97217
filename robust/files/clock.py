"""Which column of a record is its time, and in what unit."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError, suggest
from robust.files.stamps import seconds_in
from robust.files.table import MAX_HEADING, Table, folded, match_name, without_unit

# The surest first.
TIME_NAMES: tuple[str, ...] = (
    "time",
    "timestamp",
    "time stamp",
    "datetime",
    "date time",
    "date/time",
    "zeit",
    "tiempo",
    "temps",
)
TIME_NAMES += (
    "elapsed",
    "elapsed time",
    "time elapsed",
    "run time",
    "runtime",
    "rel time",
    "relative time",
    "date",
    "t",
)
COUNTER_NAMES = re.compile(
    r"(#|i|k|n|nr|no|id|idx|index|row|line|step|scan|count|sample|record|seq|(data )?point|unnamed.*|)( no| nr)?"
)
DISTINCT = (
    0.5  # the share of the rows at which a column that is not named as time must rise, to be taken for it
)
DURATIONS = ("dead", "residence", "sample", "cycle", "settling", "rise")  # times that are signals
NO_TIME = "Name the column of times with --time, or give the time between rows with --sample-time."


class Clock(NamedTuple):
    columns: list[int]  # two for a date and a time
    unit: str  # empty if the header has none
    named: bool  # if not, it is a guess


def name_and_unit(heading: str) -> tuple[str, str]:
    """Return the name and the unit from "time (s)", "time_ms", "Time/min", "timeMs", "time in s", or a unit alone."""
    name, unit = without_unit(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:MAX_HEADING].lstrip("#% ")))
    if unit or name in TIME_NAMES:
        return name, unit
    if len(name) > 2 and seconds_in(name) and name not in ("min", "std"):  # those are statistics as often
        return "elapsed", name
    split = re.fullmatch(r"(.+?)(?: in |[ ,/.:-]+)(\w+)", name)
    return (split[1], split[2]) if split and seconds_in(split[2]) else (name, "")


def _may_be_time(heading: str, position: int) -> bool:
    """Return whether this heading may be that of the time column.

    T is as often a temperature, and T_min the least of them.
    """
    name, unit = name_and_unit(heading)
    if name != "t":
        return name in TIME_NAMES
    if unit:
        return seconds_in(unit) is not None and (
            position == 0 or heading[0] == "t" or folded(heading) != "t min"
        )
    return position == 0 or heading == "t"


def find_clock(table: Table, signals: Collection[str], chosen: str | None) -> Clock:
    header = table.header
    if chosen is not None:
        if (found := match_name(chosen, header)) is None:
            raise RobustError(
                f"{table.name}: --time names no column, {chosen!r}. {suggest(chosen, filter(None, header))}"
            )
        return Clock([header.index(found)], name_and_unit(found)[1], named=True)
    taken = {match_name(name, header) for name in signals}
    free = [k for k, heading in enumerate(header) if heading not in taken]
    named = {k: name_and_unit(header[k]) for k in free if _may_be_time(header[k], k)}
    places = {name: k for k, (name, _) in reversed(named.items())}
    if "date" in places and "time" in places and not seconds_in(named[places["time"]][1]):
        return Clock([places["date"], places["time"]], "", named=True)
    if places:
        column = places[min(places, key=TIME_NAMES.index)]
        return Clock([column], named[column][1], named=True)
    for k in free:  # such as "Process time (s)"
        name, unit = name_and_unit(header[k])
        if name.endswith(" time") and seconds_in(unit) and name.split()[-2] not in DURATIONS:
            return Clock([k], unit, named=False)
    if 0 not in free:
        raise RobustError(f"{table.name}: there is no column of times. {NO_TIME}")
    return Clock([0], name_and_unit(header[0])[1], named=False)


def check_unnamed(table: Table, column: int, time: np.ndarray, unit: str) -> None:
    """Raise unless a column that is not named as time can be read as time.

    Such a column of numbers is taken for time only if it can be neither a row counter nor a signal.
    """
    heading, steps = table.header[column], np.diff(time)
    has_other_unit = unit and not seconds_in(unit)
    if has_other_unit or (steps < 0).any() or np.count_nonzero(steps) < DISTINCT * len(steps):
        raise RobustError(f"{table.name}: there is no column of times. {NO_TIME}")
    called_counter = COUNTER_NAMES.fullmatch(folded(heading).removesuffix(" number").rstrip(". #"))
    if not seconds_in(unit) and ((steps == 1).all() or (called_counter and heading and not (time % 1).any())):
        raise RobustError(f"{table.name}: the first column, {heading!r}, looks like a row counter. {NO_TIME}")
