"""Moving times back by whole days of a zone's clocks."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, Flags

DAY = 86_400
_EPOCH = datetime(1970, 1, 1)


def days_earlier(instants: Array, days: NDArray[np.intp], timezone: str) -> tuple[Array, Flags]:
    """Return when the clocks showed the same time so many days before, and whether they skipped it on that day.

    Times are in seconds of UTC. Of a time that came twice, the first is taken.
    """
    zone = UTC if timezone == "UTC" else ZoneInfo(timezone)

    def at_instant(instant: float) -> timedelta | None:
        return (_EPOCH + timedelta(seconds=instant)).replace(tzinfo=UTC).astimezone(zone).utcoffset()

    wall_times = instants + _offsets(instants, at_instant) - DAY * days
    offsets = _offsets(wall_times, lambda wall: zone.utcoffset(_EPOCH + timedelta(seconds=wall)))
    return wall_times - offsets, _offsets(wall_times - offsets, at_instant) != offsets


def _offsets(times: Array, offset_at: Callable[[float], timedelta | None]) -> Array:
    """Return the UTC offset at each time, in seconds. Only days on which it changes are looked up time by time."""

    def look_up(some: Array) -> Array:
        return np.array([(offset_at(time) or timedelta()).total_seconds() for time in some.tolist()])

    days = (times / DAY).astype(np.intp) - (times < 0)
    at_midnights = look_up(DAY * np.arange(days.min(), days.max() + 2, dtype=float))
    offsets = at_midnights[days - days.min()]
    changing = offsets != at_midnights[days - days.min() + 1]
    distinct, indices = np.unique(times[changing], return_inverse=True)
    offsets[changing] = look_up(distinct)[indices]
    return offsets
