"""Finding the columns of a table that give the time, from their headers and a sample of their cells."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import chain

from ...errors import format_list
from ..data_frame import Frame
from ..number_parsing import is_missing, is_number
from ..spec import TimedFile
from ..table import as_toml, normalised, quoted
from .parsing import Timestamp, parse_numeric_time, parse_offset, parse_timestamp

_TIME_WORDS = {"time", "date", "datetime", "timestamp", "datum", "zeit", "zeitstempel", "epoch", "unix", "utc"}
_END_WORDS = {"end", "ending", "ends", "to", "until", "bis", "ende", "he", "tot", "fin", "hasta"}
_START_WORDS = {"start", "beginning", "from", "von", "van"}
# Under these, large numbers are Unix time.
_UNIX_WORDS = {*_START_WORDS, "starts", "end", "dt", "ts", "t", "at"}
_PARTS = {
    "year": ("year", "jahr", "yyyy"),
    "month": ("month", "monat", "mo"),
    "day": ("day", "tag", "dy"),
    "hour": ("hour", "stunde", "hr", "he", "hour ending", "hour beginning", "delivery hour", "time", "hour end"),
    "minute": ("minute",),
    "period": ("period", "settlement period", "trading period", "period id", "delivery interval"),
}
_KNOWN_WORDS = {*_TIME_WORDS, *_END_WORDS, *_START_WORDS, *" ".join(chain(*_PARTS.values())).split(), "gmt", "local"}
_KNOWN_WORD = re.compile(
    "|".join(sorted((word for word in _KNOWN_WORDS if len(word) > 2 or word == "id"), key=len, reverse=True))
)
_COUNT = re.compile(r"(?:[^\W\d]+[ .]?)?(\d{1,6})(?:[.,]0+)? ?\(?(?:[abhx*]|dst)?\)?", re.IGNORECASE)
_HOUR_RANGE = re.compile(r"(?<![^\sT])(\d\d?)h?\s?[-–]\s?(\d\d?)h?$")


@dataclass(frozen=True)
class TimeColumns:
    """The indices of the columns that give the time.

    `date` is one column, which may hold the time of day too, or else those of the year (if any), month and day. It is
    empty if the table has no dates. `clock` holds times of day such as 14:30. `hour`, `minute` and `period` hold whole
    numbers.
    """

    date: tuple[int, ...] = ()
    clock: int | None = None
    hour: int | None = None
    minute: int | None = None
    period: int | None = None

    @property
    def lacks_year(self) -> bool:
        """Return whether the dates are a month and a day, with no year."""
        return len(self.date) == 2

    @property
    def counter(self) -> int | None:
        """Return the column that numbers the hours of a day, or else its periods, or None."""
        return self.hour if self.hour is not None else self.period

    @property
    def used(self) -> list[int]:
        """Return all the columns that give a part of the time."""
        columns = (*self.date, self.clock, self.hour, self.minute, self.period)
        return [column for column in columns if column is not None]


def words(name: str) -> list[str]:
    """Return a header's words in lower case. Known words that run together, as in HOURENDING, are parted."""
    runs = re.findall(r"[^\W\d_]+", normalised(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    return [word for run in runs for word in ([run] if _KNOWN_WORD.sub("", run) else _KNOWN_WORD.findall(run))]


def parse_count(cell: str) -> int | None:
    """Return the number of an hour or a period, or None. It is like 2, 2.0 or H02, or 2* or 2B for a repeated hour."""
    match = _COUNT.fullmatch(cell)
    return int(match[1]) if match else None


def marks_end(name: str) -> bool:
    """Return whether a header says that its times are the ends of intervals."""
    return not _END_WORDS.isdisjoint(words(name)) and _START_WORDS.isdisjoint(words(name))


def header_offset(name: str) -> int | None:
    """Return the seconds ahead of UTC if the header says UTC or something like UTC+1, or else None."""
    if {"utc", "gmt"}.isdisjoint(words(name)) or "bst" in words(name):
        return None
    shift = re.search(r"(?:utc|gmt) ?([+-][\d:]+)", normalised(name).replace("−", "-"))
    return parse_offset(shift[1]) if shift else 0


def find_time_columns(frame: Frame, spec: TimedFile, values: Collection[int]) -> TimeColumns:
    """Return the columns that give the time. `values` are the columns being read as data.

    The column that `time_column` names comes first. Otherwise the order of preference is a column of dates with times;
    then a column of dates, or columns of months and days, together with times of day or with numbers of hours or
    periods.
    """
    named = None if spec.time_column is None else frame.find(spec.time_column, "time_column")
    others = [column for column in range(len(frame.names)) if column not in values or column == named]
    sample = frame.body.sample(40)
    stamps = {column: _stamps(sample.column(column), frame.names[column], column == named) for column in others}
    dated = [column for column in others if any(stamp.date for stamp in stamps[column])]
    clocks = [column for column in others if stamps[column] and column not in dated]
    parts = {
        part: column
        for column in reversed(others)
        for part, names in _PARTS.items()
        if " ".join(words(frame.names[column])) in names and not stamps[column]
    }
    timed = [column for column in dated if any(stamp.clock.seconds for stamp in stamps[column])]
    # From and to may each have a date and a time of day, and then choosing one settles the other.
    pairs = dict(zip(dated, clocks, strict=True)) if len(dated) == len(clocks) > 1 and not timed else {}
    if named is not None and named not in dated:
        counts = (parse_count(cell) is not None or is_number(cell) for cell in sample.column(named))
        if named not in clocks and named not in parts.values() and not all(counts):
            raise _unreadable(frame, named)
        dated = [c for c in dated if c not in timed and (named not in clocks or pairs.get(c, named) == named)]
        timed = []
        clocks = [named] if named in clocks else []
        if not clocks and named not in parts.values():
            parts["hour"] = named
        elif named == parts.get("period"):
            parts.pop("hour", None)
    elif named is not None:
        dated = [named]
        timed = [named] if named in timed else []

    if timed:
        return TimeColumns((_choose(frame, timed, stamps),))
    if dated:
        found = TimeColumns((_choose(frame, dated, stamps),))
        clocks = [pairs[found.date[0]]] if pairs and clocks else clocks
    elif parts.keys() >= {"month", "day"}:
        found = TimeColumns(tuple(parts[part] for part in ("year", "month", "day") if part in parts))
    else:
        found = TimeColumns()
        for column in others:
            cell = sample.column(column)[0]
            says_time = not _TIME_WORDS.isdisjoint(words(frame.names[column]))
            if says_time and column not in clocks and re.search(r"\d\D+\d+\D+\d", cell) and not is_number(cell):
                raise _unreadable(frame, column)
    if clocks:
        return replace(found, clock=_choose(frame, clocks, stamps))
    if "hour" in parts and "minute" in parts:
        return replace(found, hour=parts["hour"], minute=parts["minute"])
    return replace(found, hour=parts.get("hour"), period=parts.get("period"))


def spaced_ranges(cells: list[str]) -> list[str]:
    """Return the cells with each range of times written as "00:00 - 01:00", the form that `parse_timestamp` reads.

    00:00-01:00 is a range, not a time and its UTC offset, if it has no date or its last part keeps changing.

    00 - 01 is one if most such cells span an hour.
    """
    sample = cells[:: len(cells) // 200 | 1]
    hours = [match for cell in sample if (match := _HOUR_RANGE.search(cell))]
    if 2 * sum((int(match[2]) - int(match[1])) % 24 == 1 for match in hours) > len(sample):
        return [_HOUR_RANGE.sub(r"\1:00 - \2:00", cell) for cell in cells]
    tight = re.compile(r"(?<=\d:\d\d)-(?=(\d\d?:\d\d(?::\d\d)?)$)")
    endings = {match[1] for cell in sample if (match := tight.search(cell))}
    if len(endings) > 2 or (endings and re.match(r"\d\d?:", cells[0])):
        return [tight.sub(" - ", cell) for cell in cells]
    return cells


def _stamps(cells: list[str], name: str, chosen: bool) -> list[Timestamp]:
    """Return the timestamps in a sample of a column, or none unless most of its cells are timestamps.

    `chosen` says that `time_column` names the column.
    """
    cells = spaced_ranges([cell for cell in cells if not is_missing(cell)])
    stamps = [stamp for cell in cells if (stamp := parse_timestamp(cell))]
    if 2 * len(stamps) >= len(cells):
        return stamps
    # Plain numbers could be anything, so the header must say that they are times.
    if chosen or not _TIME_WORDS.isdisjoint(words(name)):
        stamps = [stamp for cell in cells if (stamp := parse_numeric_time(cell))]
    elif not _UNIX_WORDS.isdisjoint(words(name)):
        stamps = [stamp for cell in cells if (stamp := parse_numeric_time(cell)) and stamp.clock.offset == 0]
    return stamps if len(stamps) >= 0.9 * len(cells) else []


def _choose(frame: Frame, columns: list[int], stamps: dict[int, list[Timestamp]]) -> int:
    """Return the best of several time columns, or refuse if none is best.

    Starts come before ends, and times in UTC or with an offset before local ones.
    """
    columns = [column for column in columns if not marks_end(frame.names[column])] or columns
    absolute = [
        column
        for column in columns
        if header_offset(frame.names[column]) is not None or stamps[column][0].clock.offset is not None
    ]
    if len(absolute or columns) > 1:
        choices = format_list([quoted(frame.names[column]) for column in columns])
        cause = f"has several time columns, {choices}; choose one, as in time_column = {as_toml(frame.key(columns[0]))}"
        raise frame.body.error(None, cause)
    return (absolute or columns)[0]


def _unreadable(frame: Frame, column: int) -> Exception:
    cell = quoted(frame.body.cell(0, column))
    return frame.body.error(0, f"{frame.label(column)}: {cell} is not a time; write it like 2026-03-29 14:00")
