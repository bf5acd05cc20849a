"""The wall-clock time that each row states, before any time zone is applied.

It is put together from the row's time columns. What one cell cannot show is decided here from the whole column: whether
the day or the month comes first, whether times start or end their intervals, and whether hours and periods count from 0
or from 1.
"""

import re
from calendar import isleap
from collections import Counter
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from functools import cache

import numpy as np

from ...arrays import Array
from ...horizon import Horizon
from ..data_frame import Frame
from ..spec import TimedFile
from ..table import most_common, quoted
from .parsing import DAY, EPOCH, Date, Timestamp, midnight, parse_numeric_time, parse_timestamp
from .time_columns import TimeColumns, header_offset, marks_end, parse_count, spaced_ranges, words

_MIDNIGHT = re.compile(r"[ T](0?0:00(:00)?|12:00(:00)? AM)$")
# By the number of periods in a day, which a change of the clocks can shorten or lengthen.
_PERIOD_MINUTES = {
    (24 + change) * 60 // minutes: minutes for minutes in (60, 30, 15, 10, 5, 1) for change in (-1, 0, 1)
}

_Timestamps = list[Timestamp | None]
"""Each row's timestamp, or None where it cannot be read."""


@dataclass(frozen=True)
class WallClock:
    """For each row, in seconds: its wall-clock time since 1970, its UTC offset, and the length of its range.

    NaN stands for unknown. `texts` has each row's time as written, for messages. If `marks_end`, the times are the ends
    of their intervals. `dropped_rows` has the rows of a typical year's 29 February, where the plan's year has none.
    """

    times: Array
    offsets: Array
    lengths: Array
    texts: list[str]
    marks_end: bool
    dropped_rows: list[int]


def read_wall_clock(
    frame: Frame, columns: TimeColumns, spec: TimedFile, zone: tzinfo, horizon: Horizon, dates_matter: bool
) -> WallClock:
    """Return the time that each row states in `columns`. Dates with no year are placed around the `horizon`."""
    body = frame.body
    texts = list(map("-".join, zip(*map(body.column, columns.date), strict=True)))
    if columns.clock is not None:
        clocks = spaced_ranges(body.column(columns.clock))
        texts = [f"{_MIDNIGHT.sub('', day)} {clock or '?'}" for day, clock in zip(texts, clocks, strict=True)]
    dated = [f"2000-{text}" for text in texts] if columns.lacks_year else texts
    stamps = [parse_timestamp(text) or parse_numeric_time(text) for text in spaced_ranges(dated)]
    month_first = _month_first(frame, stamps, texts, spec, dates_matter)
    seconds = (_seconds(stamp, month_first) for stamp in stamps)
    times, offsets, lengths = np.fromiter(seconds, np.dtype((float, 3)), len(stamps)).T
    dropped_rows = _move_to_plan(times, stamps, horizon) if spec.typical_year or columns.lacks_year else []

    names = [frame.names[column] for column in columns.used]
    stated = next((offset for offset in map(header_offset, names) if offset is not None), np.nan)
    offsets[np.isnan(offsets)] = stated
    counter = columns.counter
    if counter is None:
        return WallClock(times, offsets, lengths, texts, _marks_end(frame, names, stamps, texts, spec), dropped_rows)

    counts = parse_counts(body.column(counter))
    texts = [f"{text}, {frame.names[counter]} {cell}" for text, cell in zip(texts, body.column(counter), strict=True)]
    if columns.minute is not None:
        minutes = parse_counts(body.column(columns.minute))
        times += np.where((counts <= 24) & (minutes <= 60), 3600 * counts + 60 * minutes, np.nan)
        return WallClock(times, offsets, lengths, texts, spec.stamps == "end", dropped_rows)
    if columns.hour is None or _counts_periods(times, counts, spec):
        length, first = _period_numbering(frame, counter, times, counts, spec)
    else:
        length = 3600.0
        first = _first_hour(frame, counter, counts, spec)
    elapsed = ((_with_repeated_hour(counts) if length == 3600 else counts) - first) * length
    elapsed[elapsed < 0] = np.nan
    if columns.period is not None and counter != columns.period:
        positions, parts = _parts_of_hours(times + elapsed, parse_counts(body.column(columns.period)))
        length /= parts
        elapsed += positions * length
    _add_elapsed(times, offsets, elapsed, length, zone)
    return WallClock(times, offsets, np.full(len(times), length), texts, False, dropped_rows)


def _move_to_plan(times: Array, stamps: _Timestamps, horizon: Horizon) -> list[int]:
    """Move each time, in place, into the twelve months that have the plan in their middle.

    Return the rows of a 29 February that those months lack.
    """
    first = date(2001, 1, 1)
    if horizon.start:
        spare_days = max(0, 365 - horizon.slots * horizon.slot_hours / 24)
        first = datetime.fromisoformat(horizon.start).date() - timedelta(days=spare_days // 2)

    @cache
    def shift(day_start: float) -> float:
        day = (EPOCH + timedelta(seconds=day_start)).date()
        year = first.year + ((day.month, day.day) < (first.month, first.day))
        is_lost = (day.month, day.day) == (2, 29) and not isleap(year)
        return np.nan if is_lost else (day.replace(year=year) - day).total_seconds()

    known = np.isfinite(times)
    for row, stamp in enumerate(stamps):
        if stamp and known[row]:
            times[row] += shift(round(times[row] - stamp.clock.seconds))
    return np.flatnonzero(known & np.isnan(times)).tolist()


def _seconds(stamp: Timestamp | None, month_first: bool) -> tuple[float, float, float]:
    """Return a timestamp's wall-clock time, UTC offset and length in seconds, each NaN if it is unknown."""
    if stamp is None or stamp.date is None or (day := midnight(stamp.date, month_first)) is None:
        return np.nan, np.nan, np.nan
    start = day + stamp.clock.seconds
    length = np.nan
    if stamp.end and stamp.end.date:
        length = (midnight(stamp.end.date, month_first) or np.nan) + stamp.end.clock.seconds - start
    elif stamp.end:
        length = (stamp.end.clock.seconds - stamp.clock.seconds) % DAY
    return start, np.nan if stamp.clock.offset is None else stamp.clock.offset, length if length > 0 else np.nan


def _month_first(frame: Frame, stamps: _Timestamps, texts: list[str], spec: TimedFile, dates_matter: bool) -> bool:
    """Return whether dates like 01/02/2024 have the month first. A number above 12 shows it, if no key says.

    If nothing shows it, refuse the dates, unless there is only one and its reading does not matter.
    """
    if spec.date_order:
        return spec.date_order == "month-first"
    rows: dict[Date, int] = {}
    for row, stamp in enumerate(stamps):
        if stamp and stamp.date and stamp.date.is_ambiguous:
            rows.setdefault(stamp.date, row)
    day_first = [row for date, row in rows.items() if date.month <= 12 < date.day <= 31]
    month_first = [row for date, row in rows.items() if date.day <= 12 < date.month <= 31]
    hint = 'set date_order = "day-first" or "month-first"'
    if day_first and month_first:
        fewer, more = sorted((day_first, month_first), key=len)
        # A stray date makes only its own row invalid.
        if len(more) < 10 * len(fewer):
            other = f"{quoted(texts[min(more)])} on {frame.body.line(min(more))}"
            cause = f"{quoted(texts[min(fewer)])} and {other} put the day and month in opposite orders"
            raise frame.body.error(min(fewer), f"{cause}; correct the file, or {hint}")
    if day_first or month_first:
        return len(month_first) > len(day_first)
    ambiguous = [row for date, row in rows.items() if date.day != date.month and not date.dotted]
    if ambiguous and (dates_matter or len(rows) > 1):
        raise frame.body.error(min(ambiguous), f"{quoted(texts[min(ambiguous)])} can be read as two dates; {hint}")
    return False


def _marks_end(frame: Frame, names: list[str], stamps: _Timestamps, texts: list[str], spec: TimedFile) -> bool:
    """Return whether the times end their intervals. Refuse times that seem to, unless `stamps` says which."""
    if any(stamp and stamp.end for stamp in stamps[:10]):
        return False
    if spec.stamps:
        return spec.stamps == "end"
    hint = 'set stamps = "end" if each time ends its interval, or else stamps = "start"'
    if name := next(filter(marks_end, names), None):
        raise frame.body.error(None, f"the times are headed {quoted(name)}; {hint}")
    for row, stamp in enumerate(stamps):
        if stamp and stamp.clock.seconds == DAY:
            raise frame.body.error(row, f"{quoted(texts[row])} is the end of a day; {hint}")
    return False


def parse_counts(cells: list[str]) -> Array:
    """Return the number of the hour or period in each cell, with NaN for a cell that has none."""
    counts = {cell: parse_count(cell) for cell in set(cells)}
    return np.array([counts[cell] for cell in cells], dtype=float)


def _with_repeated_hour(hours: Array) -> Array:
    """Return the hours, with each hour 25 that stands between two consecutive hours made a repeat of the first."""
    hours = hours.copy()
    ordinary = np.flatnonzero(hours != 25)
    for row in np.flatnonzero(hours == 25):
        index = int(np.searchsorted(ordinary, row))
        around = hours[ordinary[max(index - 1, 0) : index + 1]]
        if len(around) == 2 and np.ptp(around) == 1:
            hours[row] = around.min()
    return hours


def _parts_of_hours(hours: Array, periods: Array) -> tuple[Array, int]:
    """Return each period's position in its hour and the number of periods in an hour, where a table has both."""
    known = np.isfinite(hours + periods)
    by_hour = Counter(hour for hour, _ in set(zip(hours[known].tolist(), periods[known].tolist(), strict=True)))
    parts = most_common(by_hour.values()) if by_hour else 1
    return (np.zeros(len(hours)) if parts == 1 else (periods - np.nanmin(periods)) % parts), parts


def _first_hour(frame: Frame, column: int, hours: Array, spec: TimedFile) -> int:
    """Return the number, 0 or 1, of the hour that begins at midnight."""
    if spec.stamps:
        return int(spec.stamps == "end")
    zeros, twenty_fours = (hours == 0).sum(), (hours == 24).sum()
    if marks_end(frame.names[column]) or twenty_fours > zeros:
        return 1
    if zeros > twenty_fours or "beginning" in words(frame.names[column]):
        return 0
    cause = 'hour 1 could begin or end at 01:00; set stamps = "start" or "end"'
    raise frame.body.error(None, f"{frame.label(column)}: {cause}")


def _last_by_day(days: Array, values: Array) -> dict[float, float]:
    """Return the largest of each day's values, with the days in order."""
    known = np.isfinite(days + values)
    return dict(sorted(zip(days[known].tolist(), values[known].tolist(), strict=True)))


def _usual_last(days: Array, counts: Array) -> int:
    """Return the number with which most days' counts end."""
    lasts = Counter(_last_by_day(days, counts).values())
    return int(max(lasts, key=lambda last: (lasts[last], last), default=0))


def _counts_periods(days: Array, counts: Array, spec: TimedFile) -> bool:
    """Return whether a column headed as hours counts shorter periods: it restarts each day and runs past 25."""
    if spec.period_minutes not in (None, 60):
        return True
    if _usual_last(days, counts) <= 25:
        return False
    firsts, lasts = (np.array(list(_last_by_day(days, sign * counts).values())) for sign in (-1, 1))
    return len(lasts) == 1 or bool((-firsts[1:] <= lasts[:-1]).any())


def _period_numbering(frame: Frame, column: int, days: Array, periods: Array, spec: TimedFile) -> tuple[float, int]:
    """Return the length in seconds of the numbered periods, and the number, 0 or 1, of a day's first."""
    first = 0 if (periods == 0).sum() > 0.5 * len(np.unique(days)) else 1
    if spec.period_minutes:
        return 60 * spec.period_minutes, first
    usual = _usual_last(days, periods) + 1 - first
    if usual in _PERIOD_MINUTES:
        return 60.0 * _PERIOD_MINUTES[usual], first
    if (np.diff(np.unique(periods)) > 1).sum() > 10:
        raise frame.body.error(0, f"{frame.label(column)} counts neither hours nor periods; write times like 14:30")
    raise frame.body.error(None, f"the days have {usual} periods, of unknown length; set `period_minutes`")


def _add_elapsed(days: Array, offsets: Array, elapsed: Array, length: float, zone: tzinfo) -> None:
    """Add to each row's midnight in `days`, in place, the seconds `elapsed` in its day.

    Periods that fill a day of 23 or 25 hours count real time, not the clock's, so their rows get the UTC offset of that
    midnight.
    """
    limits = np.full(len(days), float(DAY))
    for day, last in _last_by_day(days, elapsed).items():
        today, tomorrow = (zone.utcoffset(EPOCH + timedelta(seconds=day + ahead)) or timedelta() for ahead in (0, DAY))
        if today != tomorrow and last + length == DAY + (today - tomorrow).total_seconds():
            rows = (days == day) & np.isnan(offsets)
            offsets[rows] = today.total_seconds()
            limits[rows] = last + length
    days += np.where(elapsed < limits, elapsed, np.nan)
