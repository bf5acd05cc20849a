"""Times of day, and series that repeat by them."""

import re
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime, time, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ..arrays import Array
from ..horizon import Horizon

_DAY = timedelta(days=1)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TICK = timedelta.resolution
_SATURDAY = 5


def parse_time_of_day(text: str) -> time:
    """Parse "HH:MM", or raise ValueError with the cause. Seconds are allowed, since TOML's own times have them."""
    match = re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::([0-5][0-9]))?", text.strip())
    if not match:
        hint = 'midnight is "00:00"' if text.strip().startswith("24:00") else 'write it as "HH:MM", such as "06:30"'
        raise ValueError(f"{text!r} is not a time of day; {hint}")
    hour, minute, second = map(int, match.groups("0"))
    return time(hour, minute, second)


def _since_midnight(clock: time) -> timedelta:
    return datetime.combine(datetime.min, clock) - datetime.min


class DayProfile:
    """A value for each time of day. Before the first time that is named, the last one's value holds."""

    def __init__(self, table: Mapping[Any, Any]) -> None:
        """Read a table of times and values, or raise ValueError with the cause."""
        if not table:
            raise ValueError('is empty; give times and values, such as { "00:00" = 0.10, "06:00" = 0.20 }')
        keys: dict[timedelta, Any] = {}
        for key, value in table.items():
            begins = _since_midnight(parse_time_of_day(str(key)))
            if begins in keys:
                raise ValueError(f"{str(keys[begins])!r} and {str(key)!r} are the same time")
            if isinstance(value, bool) or not isinstance(value, int | float):
                raise ValueError(f"the value at {str(key)!r} must be a number, not {value!r}")
            keys[begins] = key
        self._begins = sorted(keys)
        self._values = [float(table[keys[begins]]) for begins in self._begins]

    def at(self, clock: time) -> tuple[float, timedelta]:
        """Return the value at a time of day, and how far the clock has to go to the next named time or midnight."""
        now = _since_midnight(clock)
        following = bisect_right(self._begins, now)
        until = self._begins[following] if following < len(self._begins) else _DAY
        return self._values[following - 1], until - now


def daily_means(weekday: DayProfile, weekend: DayProfile, starts: Iterable[float], horizon: Horizon) -> Array:
    """Return the time-weighted mean of the profiles over a slot from each of `starts`, in seconds of UTC."""
    zone = UTC if horizon.timezone == "UTC" else ZoneInfo(horizon.timezone)

    def stretches(moment: datetime, end: datetime) -> Iterator[tuple[float, timedelta]]:
        """Yield the value and the length of each stretch of time in which the value is constant."""
        while moment < end:
            local = moment.astimezone(zone)
            value, length = (weekend if local.weekday() >= _SATURDAY else weekday).at(local.time())
            length = _until_clocks_change(moment, min(length, end - moment), zone)
            yield value, length
            moment += length

    means = []
    for seconds in starts:
        start, end = (_EPOCH + timedelta(seconds=edge) for edge in (seconds, seconds + 60 * horizon.slot_minutes))
        # Time is counted by value, so that a slot with one value gets exactly that, and equal prices stay equal.
        ticks: Counter[float] = Counter()
        for value, length in stretches(start, end):
            ticks[value] += length // _TICK
        means.append(sum(value * (count / ticks.total()) for value, count in ticks.items()))
    return np.array(means)


def _until_clocks_change(moment: datetime, longest: timedelta, zone: tzinfo) -> timedelta:
    """Return the time until the zone's clocks are set forward or back, or `longest`, a day at most, if sooner."""
    offset = moment.astimezone(zone).utcoffset()

    def has_changed(ticks: int) -> bool:
        return (moment + ticks * _TICK).astimezone(zone).utcoffset() != offset

    max_ticks = longest // _TICK
    return bisect_left(range(max_ticks), True, key=has_changed) * _TICK if has_changed(max_ticks) else longest
