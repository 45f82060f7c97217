"""Time stamps in a record: ISO, or as spreadsheets and historians write them locally."""

import datetime
import math
import re
from functools import lru_cache

import dateutil.parser

from robust._support.errors import RobustError
from robust.files.numbers import MAX_QUOTED

_UNIT_NAMES = {
    1e-9: ("ns", "nsec", "nanos", "nanosecond"),
    1e-6: ("us", "μs", "usec", "μsec", "micros", "microsecond"),
    1e-3: ("ms", "msec", "millis", "millisec", "millisecond"),
    1.0: ("s", "sec", "second", "sek", "sekunden"),
    60.0: ("min", "minute", "minuten"),
    3600.0: ("h", "hr", "hour", "std", "stunden"),
    86400.0: ("d", "day"),
    604800.0: ("week",),
}
_SECONDS = {name: seconds for seconds, names in _UNIT_NAMES.items() for name in names}
_SECONDS |= {f"{name}s": seconds for name, seconds in _SECONDS.items() if len(name) > 1 and name[-1] != "s"}

# No library reads a logger's elapsed time, whose hours run past 24, or its seconds past 60.
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,4}):(\d\d)(?::(\d{1,9}(?:[.,]\d+)?))?\s*([ap])?\.?(?(4)m\.?)\s*(z|utc|gmt|[-+]\d\d:?\d\d)?$"
)
_EPOCH = datetime.datetime(2000, 1, 1)
MAX_STAMP_LENGTH = 80  # characters that are read; no stamp is longer


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit.strip().casefold().removesuffix("."))


def _day_start(fields: list[str], day: int) -> float:
    """Return when the date begins that has its day in this field. NaN if there is no such date."""
    try:
        start = dateutil.parser.parse(" ".join(fields), dayfirst=day == 0, yearfirst=day == 2)
    except (ValueError, OverflowError):
        return math.nan
    # The library swaps the fields where they do not fit, which would read one column in two ways.
    is_as_asked = fields[day].isdigit() and start.day == int(fields[day]) and start.time() == datetime.time()
    return (start.replace(tzinfo=None) - _EPOCH).total_seconds() if is_as_asked else math.nan


@lru_cache(maxsize=1024)  # a day has many rows
def _day_starts(date: str, dots_settle: bool) -> tuple[float, float]:
    """Return the date's start in seconds, if the day comes first and if the month does.

    They are the same where the form settles the order.
    """
    fields = re.split(r"[-./, ]+", re.sub(r"(?<=\d)(st|nd|rd|th|t)\b", "", date).strip(", "))
    if len(fields) != 3:
        return (math.nan, math.nan) if date else (0.0, 0.0)
    if len(fields[0]) == 4 and fields[0].isdigit():
        days = 2, 2
    elif fields[0].isalpha():
        days = 1, 1
    elif fields[1].isalpha() or (date.startswith(f"{fields[0]}.") and dots_settle):
        days = 0, 0
    else:
        days = 0, 1
    return _day_start(fields, days[0]), _day_start(fields, days[1])


def _zone_offset(zone: str) -> int:
    """Return the seconds ahead of UTC, from +01:00 or -0530. Anything else is UTC."""
    if not zone.startswith(("+", "-")):
        return 0
    offset = 3600 * int(zone[1:3]) + 60 * int(zone[-2:])
    return -offset if zone.startswith("-") else offset


def _clock_seconds(clock: re.Match[str]) -> float | None:
    """Return the seconds since midnight in UTC. None if there is no such time."""
    hour, minute, second, half, zone = clock.groups(default="0")
    if int(minute) >= 60 or (half != "0" and int(hour) > 12):
        return None
    hours = int(hour)
    if half == "a":
        hours = hours % 12
    elif half == "p":
        hours = hours % 12 + 12
    return 3600 * hours + 60 * int(minute) + float(second.replace(",", ".")) - _zone_offset(zone)


def read_stamp(cell: str, dots_settle: bool = True) -> tuple[float, float]:
    """Return the seconds from a fixed moment, if the day comes first and if the month does.

    NaN for an impossible reading.

    With `dots_settle`, the day comes first in 03.04.2024.
    """
    if cell[4:5] == "-":  # after the year, in ISO's form
        try:
            moment = datetime.datetime.fromisoformat(cell)
            offset = moment.utcoffset() or datetime.timedelta()
            elapsed = (moment.replace(tzinfo=None) - _EPOCH - offset).total_seconds()
            return elapsed, elapsed
        except ValueError:
            pass
    text = " ".join(cell[:MAX_STAMP_LENGTH].lower().split())
    clock = _CLOCK.search(text)
    day_first, month_first = _day_starts(text[: clock.start()] if clock else text, dots_settle)
    seconds = _clock_seconds(clock) if clock else 0.0
    if text and seconds is not None and not (math.isnan(day_first) and math.isnan(month_first)):
        return day_first + seconds, month_first + seconds
    raise RobustError(
        f"{cell[:MAX_QUOTED]!r} is neither a number nor a time stamp such as 2024-03-31 14:05:00."
    )
