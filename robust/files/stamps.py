"""Time stamps in a record: ISO, or as spreadsheets and historians write them locally."""

import datetime
import math
import re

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
_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august", "september", "october"]
_MONTHS += ["november", "december"]

_CLOCK = (
    r"(?:(\d{1,4}):(\d\d)(?::(\d{1,9}(?:[.,]\d+)?))?\s*([ap])?\.?(?(4)m\.?)\s*(z|utc|gmt|[-+]\d\d:?\d\d)?)?"
)
_DATE = (
    r"(?:(\d{1,4}|[a-z]{3,9})([-./ ]) ?(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-./, ] ?(\d{1,4})(?:,? +|t|$))?"
)
_DATE_PATTERN, _CLOCK_PATTERN = re.compile(_DATE), re.compile(_CLOCK)
_EPOCH = datetime.datetime(2000, 1, 1)
CENTURY = 2000  # of a year with two digits
MAX_STAMP_LENGTH = 80  # characters that are read; no stamp is longer


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit.strip().casefold().removesuffix("."))


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    return 1 + [name.startswith(text) for name in _MONTHS].index(True)


def _day_start(year: str, month: str, day: str) -> float:
    """NaN if there is no such day."""
    century = CENTURY if len(year) == 2 else 0
    try:
        start = datetime.datetime(century + int(year), _month(month), int(day))
    except ValueError:
        return math.nan
    return (start - _EPOCH).total_seconds()


def _day_starts(date: re.Match[str], dots_settle: bool) -> tuple[float, float]:
    """If the day comes first, and if the month does. They are the same where the form settles the order."""
    first, separator, second, third = date.groups()
    if first is None:
        start = 0.0
    elif len(first) == 4 and first.isdigit():
        start = _day_start(year=first, month=second, day=third)
    elif first.isalpha():
        start = _day_start(year=third, month=first, day=second)
    elif second.isalpha() or (separator == "." and dots_settle):
        start = _day_start(year=third, month=second, day=first)
    else:
        return _day_start(third, month=second, day=first), _day_start(third, month=first, day=second)
    return start, start


def _zone_offset(zone: str) -> int:
    """Seconds ahead of UTC, from +01:00 or -0530. Anything else is UTC."""
    if not zone.startswith(("+", "-")):
        return 0
    offset = 3600 * int(zone[1:3]) + 60 * int(zone[-2:])
    return -offset if zone.startswith("-") else offset


def _clock_seconds(clock: re.Match[str]) -> float | None:
    """Since midnight in UTC. None if there is no such time."""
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
    """Seconds from a fixed moment, if the day comes first and if the month does. NaN for an impossible reading.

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
    date = _DATE_PATTERN.match(text)
    clock = _CLOCK_PATTERN.fullmatch(text[date.end() :]) if date else None
    if date and clock and text:
        day_first, month_first = _day_starts(date, dots_settle)
        seconds = _clock_seconds(clock)
        no_such_day = math.isnan(day_first) and math.isnan(month_first)
        if seconds is not None and not no_such_day:
            return day_first + seconds, month_first + seconds
    raise RobustError(
        f"{cell[:MAX_QUOTED]!r} is neither a number nor a time stamp such as 2024-03-31 14:05:00."
    )
