"""Time stamps in a record: ISO, or as spreadsheets and historians write them locally."""

import datetime
import re

from robust.errors import RobustError

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_NAMES = {
    "sec": "s",
    "secs": "s",
    "second": "s",
    "seconds": "s",
    "mins": "min",
    "minute": "min",
    "minutes": "min",
}
_UNIT_NAMES |= {"hr": "h", "hrs": "h", "hour": "h", "hours": "h", "day": "d", "days": "d"}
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


def seconds_in(unit: str) -> float | None:
    name = unit.strip().lower()
    return SECONDS.get(_UNIT_NAMES.get(name, name))


def _month(text: str) -> int:
    return int(text) if text.isdigit() else 1 + [name.startswith(text) for name in _MONTHS].index(True)


def _day_start(year: str, month: str, day: str) -> float:
    """NaN if there is no such day."""
    try:
        return (
            datetime.datetime(int(year) + 2000 * (len(year) == 2), _month(month), int(day)) - _EPOCH
        ).total_seconds()
    except ValueError:
        return float("nan")


def read_stamp(cell: str) -> tuple[float, float]:
    """Seconds from a fixed moment, if the day comes first and if the month does. NaN for an impossible reading."""
    if cell[4:5] == "-":
        try:
            moment = datetime.datetime.fromisoformat(cell)
            seconds = (
                moment.replace(tzinfo=None) - _EPOCH - (moment.utcoffset() or datetime.timedelta())
            ).total_seconds()
            return seconds, seconds
        except ValueError:
            pass
    text = " ".join(cell[:80].lower().split())
    date = _DATE_PATTERN.match(text)
    clock = _CLOCK_PATTERN.fullmatch(text[date.end() :]) if date else None
    if date and clock and text:
        first, separator, second, third = date.groups()
        if first is None:
            days = 0.0, 0.0
        elif len(first) == 4 and first.isdigit():
            days = (_day_start(first, second, third),) * 2
        elif first.isalpha() or second.isalpha() or separator == ".":
            days = (_day_start(third, *((first, second) if first.isalpha() else (second, first))),) * 2
        else:
            days = _day_start(third, second, first), _day_start(third, first, second)
        hour, minute, rest, half, zone = clock.groups("0")
        hours = int(hour) % 12 + 12 * (half == "p") if half != "0" else int(hour)
        shift = int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[-2:])) if zone[0] in "+-" else 0
        seconds = 3600 * hours + 60 * int(minute) + float(rest.replace(",", ".")) - shift
        if int(minute) < 60 and (days[0] == days[0] or days[1] == days[1]):
            return days[0] + seconds, days[1] + seconds
    raise RobustError(f"{cell[:40]!r} is neither a number nor a time stamp such as 2024-03-31 14:05:00.")
