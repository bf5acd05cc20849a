"""The interval of UTC that each row stands for, worked out from the wall-clock times and a time zone.

A time with no UTC offset takes that of the zone. Of a time that occurs twice when daylight saving ends, the order of
the rows tells which is meant. The rows are then sorted. Each lasts until the next begins, unless that is much longer
than the usual step there: then it lasts one step, and a gap follows.
"""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...arrays import Array, Flags
from ..table import quoted
from .parsing import DAY, EPOCH
from .wall_clock import WallClock

Indices = NDArray[np.intp]

# A longer wait than this many steps is a gap. The slack is for meters' jitter, and days and months of unequal length.
_MAX_STEPS_APART = 1.25
# A row's step is the median of this many around it, so a file may change its step partway.
_MEDIAN_WIDTH = 25


class TimeFault(NamedTuple):
    """A row whose time cannot be placed, and the span of Unix time that cannot be read because of it."""

    start: float
    end: float
    row: int
    cause: str


@dataclass(frozen=True)
class Timeline:
    """The rows' intervals in time order, in Unix time. Interval i is row `rows[i]`, from `starts[i]` to `ends[i]`.

    `repeats` pairs an interval with each further row at its time. `unreadable` lists the rows that have a value but no
    readable time, and `skipped` those with a value at a time that the zone's clocks skip.
    """

    rows: Indices
    starts: Array
    ends: Array
    repeats: list[tuple[int, int]]
    faults: list[TimeFault]
    unreadable: list[int]
    skipped: list[int]

    def gaps(self) -> tuple[Indices, Array]:
        """Return the intervals that a gap follows, and the length of each gap in seconds."""
        before = np.flatnonzero(self.ends[:-1] < self.starts[1:])
        return before, self.starts[before + 1] - self.ends[before]

    def with_starts(self, starts: Array, default_step: float) -> "Timeline":
        """Return the timeline of the same rows, with intervals that begin at `starts`."""
        return replace(self, starts=starts, ends=_ends(starts, np.full(len(starts), np.nan), default_step))

    def is_log_of_changes(self) -> bool:
        """Return whether the rows are short and leave most of the time uncovered, as where only changes are logged."""
        lengths = self.ends - self.starts
        return bool(2 * lengths.sum() < self.ends[-1] - self.starts[0] and np.median(lengths) < 15 * 60)


def unreadable_cause(text: str) -> str:
    """Return what a message says of a cell whose time cannot be read."""
    return f"{quoted(text)} is not a date and time" if text else "the time is missing"


def build_timeline(
    clock: WallClock, zone: tzinfo, has_value: Flags, default_step: float, groups: list[int] | None
) -> Timeline:
    """Return the timeline of the rows, in O(n log n) time for n rows. At least one time must be readable.

    `default_step` is the length in seconds of a row that is the only one. Each of the `groups` may have its own order
    of rows, oldest or newest first. A row for which `has_value` is False may have a bad time and do no harm.
    """
    readable = np.flatnonzero(np.isfinite(clock.times))
    instants = np.full(len(clock.times), np.nan)
    orders, skipped, faults = [], [], []
    group_of = np.array(groups)[readable] if groups else np.zeros(len(readable))
    for group in np.unique(group_of):
        members = readable[group_of == group]
        moves = np.diff(clock.times[members])
        forward, backward = int((moves > 0).sum()), int((moves < 0).sum())
        orders.append(members[::-1] if backward > forward else members)
        in_order = min(forward, backward) <= 1 + 0.1 * len(moves)
        found, group_skipped, group_faults = _to_utc(clock, orders[-1], zone, has_value, in_order)
        instants[members] = found[members]
        skipped += group_skipped
        faults += group_faults

    order = np.concatenate(orders)
    order = order[np.isfinite(instants[order])]
    order = order[np.argsort(instants[order], kind="stable")]
    is_first = np.diff(instants[order], prepend=-np.inf) > 0
    rows = order[is_first]
    repeats = list(zip((np.cumsum(is_first) - 1)[~is_first].tolist(), order[~is_first].tolist(), strict=True))
    if clock.marks_end:
        # With time reversed, ends are starts.
        ends = instants[rows]
        starts = -_ends(-ends[::-1], clock.lengths[rows][::-1], default_step)[::-1]
    else:
        starts = instants[rows]
        ends = _ends(starts, clock.lengths[rows], default_step)

    unreadable = np.flatnonzero(np.isnan(clock.times) & has_value).tolist()
    placed = np.sort(order)
    for row in unreadable:
        position = int(np.searchsorted(placed, row))
        if 0 < position < len(placed):
            # The row belongs between its neighbours: in the gap there, if there is one.
            before, after = np.searchsorted(instants[rows], np.sort(instants[placed[position - 1 : position + 1]]))
            start = ends[before] if ends[before] < starts[after] else starts[before]
            end = starts[after] if after > before else ends[after]
            faults.append(TimeFault(float(start), float(end), row, unreadable_cause(clock.texts[row])))
    return Timeline(rows, starts, ends, repeats, faults, unreadable, skipped)


def _offset(zone: tzinfo, wall: float, fold: int = 0) -> float:
    """Return the zone's seconds ahead of UTC at a wall-clock time. `fold` is 1 for the second time that it occurs."""
    return (zone.utcoffset((EPOCH + timedelta(seconds=wall)).replace(fold=fold)) or timedelta()).total_seconds()


def _to_utc(
    clock: WallClock, order: Indices, zone: tzinfo, has_value: Flags, in_order: bool
) -> tuple[Array, list[int], list[TimeFault]]:
    """Convert the wall-clock times of the rows in `order`, which runs from oldest to newest, to UTC.

    Return each row's Unix time (NaN where it has none), the rows with values at times that the clocks skip, and the
    faults. Only rows on days when the clocks change are converted one by one.
    """
    instants = clock.times - clock.offsets
    local = order[np.isnan(clock.offsets[order])]
    days, day_of = np.unique(clock.times[local] // DAY * DAY, return_inverse=True)
    at_start, at_end = (np.array([_offset(zone, day + shift) for day in days]) for shift in (-1, DAY + 1))
    instants[local] = clock.times[local] - at_start[day_of]

    changing = local[(at_start != at_end)[day_of]].tolist()
    totals, seen = Counter(clock.times[changing].tolist()), Counter[float]()
    latest: dict[float, float] = {}
    skipped, faults = [], []
    for row in changing:
        wall = float(clock.times[row])
        first, second = (wall - _offset(zone, wall, fold) for fold in (0, 1))
        if clock.marks_end:
            # The repeated hour may end at 02:00 twice, though the clocks show that once, and 01:00 twice.
            early, late = (wall - _offset(zone, wall - 1, fold) for fold in (0, 1))
            if early < late and first == second and totals[wall] > max(1, totals[wall - (late - early)]):
                first, second = early, late
        instants[row] = first
        # An interval may end at the very moment when the clocks go forward.
        if first > second and not (clock.marks_end and _offset(zone, wall - 1, 0) == _offset(zone, wall - 1, 1)):
            instants[row] = np.nan
            if has_value[row]:
                skipped.append(row)
                cause = f"the clocks of {zone} skip {quoted(clock.texts[row])}; set the file's own `timezone`"
                faults.append(TimeFault(second, first + 1, row, cause))
        elif first < second:
            went_back = latest.get(wall // DAY, wall) > wall
            if seen[wall] >= totals[wall] / 2 or (totals[wall] == 1 and went_back):
                instants[row] = second
            seen[wall] += 1
            latest[wall // DAY] = max(wall, latest.get(wall // DAY, wall))
            if not in_order:
                cause = f"{quoted(clock.texts[row])} comes twice in {zone}, and the rows are not in time order"
                faults.append(TimeFault(first, 2 * second - first, row, f"{cause}; sort them, or give UTC offsets"))
    return instants, skipped, faults


def _ends(starts: Array, lengths: Array, default_step: float) -> Array:
    """Return each interval's end: the next one's start, or one step after its own start if a gap follows."""
    waits = np.diff(starts)
    steps = np.where(np.isnan(lengths), _usual_steps(waits) if len(waits) else default_step, lengths)
    ends = starts + steps
    ends[:-1] = np.where(waits <= _MAX_STEPS_APART * steps[:-1], starts[1:], ends[:-1])
    return ends


def _usual_steps(waits: Array) -> Array:
    """Return each row's usual step, the running median of the `waits` from one row to the next."""
    width = min(_MEDIAN_WIDTH, len(waits))
    windows = sliding_window_view(waits, width)
    middle = (width - 1) // 2
    # Partitioning copies the windows, so chunks keep the memory small.
    chunks = (windows[first : first + 50_000] for first in range(0, len(windows), 50_000))
    medians = np.concatenate([np.partition(chunk, middle)[:, middle].copy() for chunk in chunks])
    return medians[np.clip(np.arange(len(waits) + 1) - middle, 0, len(medians) - 1)]


def local_time(instant: float, zone: tzinfo) -> datetime:
    """Return a Unix time as a date and time in `zone`."""
    return (EPOCH.replace(tzinfo=UTC) + timedelta(seconds=instant)).astimezone(zone)


def time_text(instant: float, zone: tzinfo) -> str:
    """Return a Unix time as messages give it: in `zone`, with seconds only if it has any."""
    moment = local_time(instant, zone)
    return f"{moment:%Y-%m-%d %H:%M}" + (f":{moment:%S}" if moment.second else "")
