"""Which columns of a table tell the time."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

from ..errors import listing
from .frame import Frame, folded
from .numerals import is_missing, is_number
from .spec import TimedFile
from .stamps import Stamp, parse_number_stamp, parse_offset, parse_stamp
from .table import shown

_TIME_WORDS = {"time", "date", "datetime", "timestamp", "datum", "zeit", "zeitstempel", "epoch", "unix", "utc"}
_END_WORDS = {"end", "ending", "ends", "to", "until", "bis", "ende", "he"}
_START_WORDS = {"start", "beginning", "from", "von"}
_PARTS = {
    "year": ("year", "jahr", "yyyy"),
    "month": ("month", "monat", "mo"),
    "day": ("day", "tag", "dy"),
    "hour": ("hour", "stunde", "hr", "he", "hour ending", "hour beginning", "delivery hour", "time"),
    "minute": ("minute",),
    "period": ("period", "settlement period"),
}


@dataclass(frozen=True)
class TimeColumns:
    """`date` is one column, which may hold the time too, or three: year, month and day. The others add the time."""

    date: tuple[int, ...] = ()
    clock: int | None = None
    hour: int | None = None
    minute: int | None = None
    period: int | None = None

    @property
    def used(self) -> list[int]:
        return [
            column for column in (*self.date, self.clock, self.hour, self.minute, self.period) if column is not None
        ]


def words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def marks_end(name: str) -> bool:
    return not _END_WORDS.isdisjoint(words(name)) and _START_WORDS.isdisjoint(words(name))


def header_offset(name: str) -> int | None:
    """Seconds ahead of UTC, if the header says UTC or something like UTC+1."""
    if {"utc", "gmt"}.isdisjoint(words(name)) or "bst" in words(name):
        return None
    shift = re.search(r"(?:utc|gmt) ?([+-][\d:]+)", folded(name).replace("−", "-"))
    return parse_offset(shift[1]) if shift else 0


def find_time_columns(frame: Frame, spec: TimedFile, values: Collection[int]) -> TimeColumns:
    """`values` are the columns being read. `date` is empty in the result if the table has no dates."""
    named = None if spec.time_column is None else frame.find(spec.time_column)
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
    if named is not None and named not in dated:
        if named not in clocks and named not in parts.values() and not all(map(is_number, sample.column(named))):
            raise _unreadable(frame, named)
        dated, timed, clocks = [c for c in dated if c not in timed], [], [named] * (named in clocks)
        if not clocks and named not in parts.values():
            parts["hour"] = named
    elif named is not None:
        dated, timed = [named], [named] * (named in timed)

    if timed:
        return TimeColumns((_choose(frame, timed, stamps),))
    if dated:
        found = TimeColumns((_choose(frame, dated, stamps),))
    elif parts.keys() >= {"year", "month", "day"}:
        found = TimeColumns((parts["year"], parts["month"], parts["day"]))
    else:
        found = TimeColumns()
        for column in others:
            cell = sample.column(column)[0]
            says_time = not _TIME_WORDS.isdisjoint(words(frame.names[column]))
            if says_time and column not in clocks and re.search(r"\d\D+\d+\D+\d", cell) and not is_number(cell):
                raise _unreadable(frame, column)
    if clocks:
        return replace(found, clock=_choose(frame, clocks, stamps))
    if "hour" in parts:
        return replace(found, hour=parts["hour"], minute=parts.get("minute"))
    return replace(found, period=parts.get("period"))


def spaced_ranges(cells: list[str]) -> list[str]:
    """00:00-01:00 is a range, not a time and its UTC offset, if it has no date or its last part keeps changing."""
    tight = re.compile(r"(?<=\d:\d\d)-(?=(\d\d?:\d\d(?::\d\d)?)$)")
    endings = {match[1] for cell in cells[:: len(cells) // 200 | 1] if (match := tight.search(cell))}
    if len(endings) > 2 or (endings and re.match(r"\d\d?:", cells[0])):
        return [tight.sub(" - ", cell) for cell in cells]
    return cells


def _stamps(cells: list[str], name: str, chosen: bool) -> list[Stamp]:
    """The stamps in a sample of a column, or none unless it is mostly stamps."""
    cells = spaced_ranges([cell for cell in cells if not is_missing(cell)])
    stamps = [stamp for cell in cells if (stamp := parse_stamp(cell))]
    if 2 * len(stamps) >= len(cells):
        return stamps
    # Plain numbers could be anything, so the header has to speak for them.
    if chosen or not _TIME_WORDS.isdisjoint(words(name)):
        stamps = [stamp for cell in cells if (stamp := parse_number_stamp(cell))]
    return stamps if len(stamps) >= 0.9 * len(cells) else []


def _choose(frame: Frame, columns: list[int], stamps: dict[int, list[Stamp]]) -> int:
    """Starts come before ends, and times in UTC or with an offset before local ones."""
    columns = [column for column in columns if not marks_end(frame.names[column])] or columns
    absolute = [
        column
        for column in columns
        if header_offset(frame.names[column]) is not None or stamps[column][0].clock.offset is not None
    ]
    if len(absolute or columns) > 1:
        choices = listing([shown(frame.names[column]) for column in columns])
        cause = f'has several time columns, {choices}; choose one, as in time_column = "{frame.names[columns[0]]}"'
        raise frame.body.error(None, cause)
    return (absolute or columns)[0]


def _unreadable(frame: Frame, column: int) -> Exception:
    cell = shown(frame.body.column(column)[0])
    return frame.body.error(0, f"{frame.label(column)}: {cell} is not a time; write it like 2026-03-29 14:00")
