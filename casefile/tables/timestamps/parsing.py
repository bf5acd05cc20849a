"""Parsing the text of one timestamp: a date, a time of day, both, or a range of them.

Whether the day or the month comes first in 01/02/2024 is not decided here, since only the whole column can show it.
"""

import re
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

DAY = 86_400
EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH = 25_569
"""The number that a spreadsheet gives to 1 January 1970."""

_MONTH_NAMES = (
    *("january januar", "february februar", "march märz mrz", "april", "may mai", "june juni", "july juli"),
    *("august", "september", "october oktober", "november", "december dezember"),
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, None)
}
_OFFSET_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3}
_OFFSET_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)[.,\s]+"
_NAME = r"[a-zä]{3,9}"
_DATE = re.compile(
    rf"""'?(?:{_WEEKDAY})?(?:
          (?P<year_first>\d{{4}}[-/.]\ ?(?:\d\d?|{_NAME})[-/.]\ ?\d\d? | \d{{4}}\ \d\d?\ \d\d?(?!:))
        | (?P<year_last>\d\d?[-/.]\ ?\d\d?[-/.]\ ?(?:\d{{4}}|\d\d) | \d\d?\ \d\d?\ \d{{4}})
        | (?P<day_name>\d\d?(?:st|nd|rd|th)?[-/.\ ]*{_NAME}[-/.,\ ]*(?:\d{{4}}|\d\d))
        | (?P<name_day>{_NAME}[-/.\ ]+\d\d?(?:st|nd|rd|th)?[-/,\ ]+(?:\d{{4}}|\d\d))
    )(?!\d)\.?(?:t|\ at\ |\ -\ (?=\d\d?:)|[\ ,_]*)""",
    re.VERBOSE,
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[t :_]?(\d\d):?(\d\d)?:?(\d\d)?(z|[+-][\d:]+)?)?")
# Marks on the hour that comes twice in autumn. Publishers disagree on which of the two bears one, so the order decides.
_REPEAT_MARKS = ("dst", "*", "x")
_CLOCK = re.compile(r"(\d\d?)(?:(?:[ab]?:|[.h])(\d\d)(?:[:.](\d\d)([.,]\d+)?)?)? ?(?:([ap])\.? ?m\.?|uhr|h)? ?(.*)")
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?([0-5]\d))?")
_ISO_INTERVAL = re.compile("/".join([r"(\d{4}-\d\d-\d\d)T(\d\d:[\d:+-]+)"] * 2))
_RANGE = re.compile(r" (?:-|to|bis|/) | ?[–—] ?|/(?=\d{4}-\d\d-\d\dt)")


class Date(NamedTuple):
    """A date as it is written, which may not exist.

    If `is_ambiguous`, the text was like 01/02/2024: `day` holds its first number and `month` its second. `dotted` says
    that points part the numbers, which implies that the day is first unless the column shows otherwise.
    """

    year: int
    month: int
    day: int
    is_ambiguous: bool = False
    dotted: bool = False


class TimeOfDay(NamedTuple):
    """A time of day in seconds since midnight, and the seconds ahead of UTC if the text gives them."""

    seconds: float
    offset: int | None = None


class Timestamp(NamedTuple):
    """A parsed timestamp. A time of day alone has no `date`, and only a range has an `end`."""

    date: Date | None
    clock: TimeOfDay
    end: "Timestamp | None" = None


def parse_timestamp(cell: str) -> Timestamp | None:
    """Return the timestamp in a cell, or None. A cell of digits alone is left to `parse_numeric_time`."""
    if len(cell) > 120:
        return None
    # A long file has few distinct dates and times of day, so the usual forms are looked up in parts.
    head, _, tail = cell.partition("T" if cell[10:11] == "T" else " ")
    if tail and (day := _parse_date_only(head)) and (clock := _parse_clock(tail.lower())) and clock.offset is None:
        return Timestamp(day, clock)
    if interval := _ISO_INTERVAL.fullmatch(cell):
        first_day, last_day = map(_parse_date_only, interval.group(1, 3))
        first_clock, last_clock = map(_parse_clock, interval.group(2, 4))
        if first_day and first_clock and last_day and last_clock:
            return Timestamp(first_day, first_clock, Timestamp(last_day, last_clock))
    text = " ".join(cell.lower().split())
    sides = _RANGE.split(text)
    if len(sides) == 2 and ":" in sides[0]:
        start, end = map(_parse_single, sides)
        if start and end:
            return Timestamp(start.date, start.clock, end)
    return _parse_single(text)


def parse_numeric_time(cell: str) -> Timestamp | None:
    """Return the timestamp in a cell of digits alone, or None.

    It is like 202403011200, or Unix time in seconds or milliseconds, or a spreadsheet's count of days.
    """
    if not re.fullmatch(r"\d{5,14}(\.\d+)?", cell):
        return None
    if cell.startswith(("19", "20")) and len(cell) in (8, 10, 12, 14):
        return _parse_compact(cell)
    number = float(cell)
    if 30_000 < number < 60_000:
        seconds, offset = round((number - _SPREADSHEET_EPOCH) * DAY), None
    elif 6e8 < number < 1.9e9:
        seconds, offset = number, 0
    elif 6e11 < number < 4e12:
        seconds, offset = number / 1000, 0
    else:
        return None
    day = EPOCH + timedelta(days=seconds // DAY)
    return Timestamp(Date(day.year, day.month, day.day), TimeOfDay(seconds % DAY, offset))


def interval_text(start: datetime, seconds: int) -> str:
    """Return an interval in ISO 8601, as `parse_timestamp` reads it."""
    return f"{start.isoformat()}/{(start + timedelta(seconds=seconds)).isoformat()}"


def parse_offset(text: str) -> int | None:
    """Return the seconds ahead of UTC that lower-case text such as "+01:00", "utc-5" or "cet" gives, or None."""
    if text in _OFFSET_HOURS:
        return 3600 * _OFFSET_HOURS[text]
    match = _OFFSET.fullmatch(text)
    if not match or int(match[2]) > 14:
        return None
    return (3600 * int(match[2]) + 60 * int(match[3] or 0)) * (-1 if match[1] == "-" else 1)


@lru_cache(maxsize=4096)
def midnight(written: Date, month_first: bool) -> int | None:
    """Return the wall-clock seconds from 1970 to the start of the date, or None if there is no such date."""
    month, day = (written.day, written.month) if written.is_ambiguous and month_first else (written.month, written.day)
    try:
        return DAY * (date(written.year, month, day) - EPOCH.date()).days if 1900 < written.year < 2200 else None
    except ValueError:
        return None


def _parse_single(text: str) -> Timestamp | None:
    """Parse lower-case text that is one time, not a range."""
    match = _DATE.match(text)
    if not match:
        clock = _parse_clock(text) if ":" in text or text.endswith("m") else None
        if clock:
            return Timestamp(None, clock)
        return None if text.isdigit() else _parse_compact(text)
    form = str(match.lastgroup)
    day = _parse_date(match[form], form)
    rest = text[match.end() :]
    clock = _parse_clock(rest) if rest else TimeOfDay(0)
    return Timestamp(day, clock) if day and clock else None


@lru_cache(maxsize=4096)
def _parse_date_only(text: str) -> Date | None:
    """Parse text that is a date and nothing else."""
    match = _DATE.fullmatch(text.lower())
    return _parse_date(match[str(match.lastgroup)], str(match.lastgroup)) if match else None


def _parse_compact(text: str) -> Timestamp | None:
    """Parse a timestamp whose date has no separators, such as 20240301T1200Z."""
    match = _COMPACT.fullmatch(text)
    if not match:
        return None
    year, month, day, hour, minute, second, zone = match.groups("")
    clock = _parse_clock(f"{hour or 0}:{minute or '00'}:{second or '00'}{zone}")
    return Timestamp(Date(int(year), int(month), int(day)), clock) if clock else None


@lru_cache(maxsize=4096)
def _parse_date(text: str, form: str) -> Date | None:
    """Parse a date that the group `form` of the pattern `_DATE` has matched."""
    parts = re.findall(rf"\d+|{_NAME}", re.sub(r"(?<=\d)(st|nd|rd|th)", " ", text))
    if len(parts) != 3:
        return None
    first, second, third = (int(part) if part.isdigit() else _MONTHS.get(part, 0) for part in parts)
    if not first or not second:
        return None
    if form == "year_first":
        return Date(first, second, third)
    year = third if len(parts[2]) == 4 else third + (1900 if third >= 70 else 2000)
    if form == "name_day":
        return Date(year, first, second)
    return Date(year, second, first, is_ambiguous=form == "year_last", dotted="." in text)


@lru_cache(maxsize=4096)
def _parse_clock(text: str) -> TimeOfDay | None:
    """Parse a time of day in lower case, such as "14:30", "2.30 pm" or "14:30:00+01:00"."""
    match = _CLOCK.fullmatch(text)
    if not match:
        return None
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    if match[5]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match[5] == "p" else 0)
    seconds = 3600 * hour + 60 * minute + second + float((match[4] or "0").replace(",", "."))
    zone = re.sub(r"\[[\w/+-]+\]$", "", match[6]).strip("()")
    zone = "" if zone in _REPEAT_MARKS else zone
    offset = parse_offset(zone) if zone else None
    if minute > 59 or second > 59 or seconds > DAY or (zone and offset is None):
        return None
    return TimeOfDay(seconds, offset)
