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
    """When the clocks showed the same time so many days before, and whether they skipped it on that day.

    Times are in seconds of UTC. Of a time that came twice, it is the first.
    """
    zone = UTC if timezone == "UTC" else ZoneInfo(timezone)

    def at_instant(instant: float) -> timedelta | None:
        return (_EPOCH + timedelta(seconds=instant)).replace(tzinfo=UTC).astimezone(zone).utcoffset()

    walls = instants + _offsets(instants, at_instant) - DAY * days
    offsets = _offsets(walls, lambda wall: zone.utcoffset(_EPOCH + timedelta(seconds=wall)))
    return walls - offsets, _offsets(walls - offsets, at_instant) != offsets


def _offsets(times: Array, offset_at: Callable[[float], timedelta | None]) -> Array:
    """The zone is asked about single times only on the days when its clocks change."""

    def ask(some: Array) -> Array:
        return np.array([(offset_at(time) or timedelta()).total_seconds() for time in some.tolist()])

    days = (times / DAY).astype(np.intp) - (times < 0)
    at_midnights = ask(DAY * np.arange(days.min(), days.max() + 2, dtype=float))
    offsets, at_end = at_midnights[days - days.min()], at_midnights[days - days.min() + 1]
    changing = offsets != at_end
    distinct, places = np.unique(times[changing], return_inverse=True)
    offsets[changing] = ask(distinct)[places]
    return offsets
