"""The spans of slots over which a device's energy or starts are limited, such as local days."""

import math
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ....casefile.horizon import Horizon
from ....casefile.series.source import InputSource


class EnergyPeriod(NamedTuple):
    """A span of slots with limits on the sum of its power. The limits are in energy over a slot's hours."""

    slots: slice
    lower: float
    upper: float
    warning: str | None = None
    closes: bool = True
    """Whether the period ends within the horizon."""


class PeriodSpan(NamedTuple):
    """The slots of one period, its description for messages, and whether it reaches beyond the horizon."""

    slots: slice
    name: str = ""
    began_earlier: bool = False
    ends_later: bool = False
    slots_beyond: int = 0
    """The number of a daily period's slots that come after the horizon."""
    day: int = 0
    """The ordinal of the local date on which a daily period begins."""


class DailyTotal:
    """A quantity that is summed over each local day, or over the whole horizon if that has no start.

    In rolling dispatch, the state holds the total under `key`, with the day that it belongs to. So a total lapses even
    if the LC is down at midnight. It stands if the clock is set back.
    """

    def __init__(self, source: InputSource, key: str) -> None:
        horizon = source.horizon
        spans = daily_spans(horizon, time()) if horizon.start else [PeriodSpan(slice(0, horizon.slots))]
        self.days = [span for span in spans if span.slots.start < span.slots.stop]
        """The days, which follow one another and cover the horizon."""
        self.so_far: float = source.state.get(key, 0) if source.state.get("day", 0) >= self.days[0].day else 0
        """The first day's total before the horizon."""
        self._key = key

    def state_after(self, amount: float) -> dict[str, float]:
        """Return the state after `amount` is added in the first slot."""
        return {"day": self.days[0].day, self._key: self.so_far + amount}


def daily_spans(horizon: Horizon, time_of_day: time) -> list[PeriodSpan]:
    """Return the periods from this local time on each day to the next. The horizon must have a start."""
    assert horizon.start is not None
    zone = UTC if horizon.timezone == "UTC" else ZoneInfo(horizon.timezone)
    start = datetime.fromisoformat(horizon.start).astimezone(UTC)
    first_day = start.astimezone(zone).date() - timedelta(days=1)
    days = math.ceil(horizon.slots * horizon.slot_hours / 24) + 4
    moments = [_first_moment(first_day + timedelta(days=day), time_of_day, zone) for day in range(days)]
    spans = []
    for day, (opens, closes) in enumerate(pairwise(moments), start=first_day.toordinal()):
        # Rounded down, these give a slot that straddles the time of day to the later period.
        begin, end = (round((at - start).total_seconds() / 60 / horizon.slot_minutes, 6) for at in (opens, closes))
        if end >= 1 and begin < horizon.slots:
            since, until = (f"{at.astimezone(zone):%Y-%m-%d %H:%M}" for at in (max(opens, start), closes))
            slots = slice(max(math.floor(begin), 0), min(math.floor(end), horizon.slots))
            name = f" from {since} to {until}"
            spans.append(PeriodSpan(slots, name, begin < 0, end > horizon.slots, math.floor(end) - slots.stop, day))
    return spans


def _first_moment(day: date, time_of_day: time, zone: tzinfo) -> datetime:
    """Return when the clocks first show this time or a later one, since they may skip or repeat it."""
    local_time = datetime.combine(day, time_of_day)
    minute = timedelta(minutes=1)
    moment = local_time.replace(tzinfo=zone).astimezone(UTC)
    while (moment - minute).astimezone(zone).replace(tzinfo=None) >= local_time:
        moment -= minute
    return moment
