"""One series table, window by window: what is known of it when each window begins."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Array, Flags
from ..errors import CaseError
from ..limits import MAX_SAMPLE_VALUES
from .local_days import DAY, days_earlier
from .step_function import INSTANT, SlotMeans
from .time_series import TimeSeries

_BLOCK_STEPS = 512
_SEARCHED_DAYS = 32
# Working out one value of the past takes about so many numbers at once.
_MOST_PAST_VALUES = MAX_SAMPLE_VALUES // 10
T = TypeVar("T")


class _Blocks(Generic[T]):
    """What `read` gives for the slots of many windows in a row. Only the latest block is kept."""

    def __init__(self, read: Callable[[int], T], steps: int) -> None:
        self._read, self._steps = read, steps
        self._latest: tuple[int, T] | None = None

    def at(self, step: int) -> tuple[T, int]:
        """The block, and the place of slot `step` in it."""
        if self._latest is None or not 0 <= step - self._latest[0] < self._steps:
            self._latest = step, self._read(step)
        return self._latest[1], step - self._latest[0]


class OwnValues(NamedTuple):
    """By slot. `values` has an earlier day's where `repeated`."""

    sample: SlotMeans
    values: Array
    repeated: Flags


class _Earlier(NamedTuple):
    """A row for each slot, and a column for each day that it is moved back, from 1.

    `runs` views each row's values as runs of days. `is_plain` says that none is skipped, filled, missing or known late.
    """

    starts: Array
    moved: Array
    skipped: Flags
    sample: SlotMeans
    runs: Array
    is_plain: bool


class PastDays(NamedTuple):
    """A row for each slot and a column for each day, latest first. `starts` are of the first column.

    `skipped` marks times that the clocks left out. It is None if there are none, and no value is NaN.
    """

    values: Array
    starts: Array
    skipped: Flags | None = None


class SeriesWindows:
    """Windows are `slots` long. Each method adds to `warnings` what holds for its window, in words that never vary."""

    def __init__(self, track: TimeSeries, steps: range, slots: int) -> None:
        self.track, self.table, self._steps, self._slots = track, track.table, steps, slots
        self._block_steps = max(1, min(_BLOCK_STEPS, steps.stop - steps.start))
        self._own = _Blocks(self._read_own, self._block_steps)
        self._earlier: dict[int, _Blocks[_Earlier]] = {}
        self._checked: set[bool] = set()
        self.stated_units = track.stated_units

    def require_present_slots(self, *, measured: bool) -> None:
        if measured in self._checked or not self.track.has_holes:
            return
        for first in self._steps[:: 8 * _BLOCK_STEPS]:
            starts = self.track.starts(first, min(8 * _BLOCK_STEPS, self._steps.stop - first))
            sample = self.track.sample(starts)
            for start in starts[np.isnan(sample.measured if measured else sample.values)]:
                raise self._missing(start)
        self._checked.add(measured)

    def present(self, step: int, warnings: list[str], foreseen: float = math.nan) -> float:
        """The value in slot `step`, from nothing later than that slot. Only a live feed makes do with `foreseen`."""
        (sample, _, _), place = self._own.at(step)
        value = float(sample.measured[place])
        if math.isnan(value):
            raise self._missing(self.track.starts(step, 1)[0])
        warnings += self.track.warnings
        if sample.filled[place]:
            warnings.append(self._filled_in)
        if sample.known[place] > self.track.zero + (step + 1) * self.track.seconds:
            warnings.append(f"the present slot keeps the last known value until {self.track.name} has its next one")
        return value

    def window(self, step: int, warnings: list[str], first: int = 0) -> Array:
        """Its own values, from slot `first` of the window on. NaN where no day has a value at that time of day."""
        block, place = self._own.at(step)
        slots = slice(place + first, place + self._slots)
        warnings += self.track.warnings
        if self.table.fill and block.sample.filled[slots].any():
            warnings.append(self._filled_in)
        if self.track.has_holes and block.repeated[slots].any():
            warnings.append(
                f"later slots that {self.track.name} lacks repeat the latest day that has their time of day"
            )
        return block.values[slots].copy()

    def past(self, step: int, days: int, warnings: list[str], *, together: bool = False) -> PastDays:
        """Each slot on the latest days on which it lay before the window. `together` moves all slots back as far."""
        if days not in self._earlier:
            self._earlier[days] = self._earlier_blocks(days)
        block, place = self._earlier[days].at(step)
        start, reach = block.starts[place], block.moved.shape[1]
        too_late = block.moved[place : place + self._slots, : reach - days] > start - self.track.seconds + INSTANT
        rows, lags = np.arange(place, place + self._slots), too_late.sum(axis=1)
        if together:
            lags[:] = lags.max()
        values, starts = block.runs[rows, lags], block.moved[rows, lags]
        warnings += self.track.warnings
        if block.is_plain:
            return PastDays(values, starts)
        cells = (reach * rows + lags)[:, None] + np.arange(days)
        values[block.sample.known.take(cells) > start] = np.nan
        if self.table.fill and (block.sample.filled.take(cells) & np.isfinite(values)).any():
            warnings.append(self._filled_in)
        return PastDays(values, starts, block.skipped.take(cells))

    @cached_property
    def _filled_in(self) -> str:
        return f'slots were filled in (fill = "{self.table.fill}") where {self.track.name} has no value'

    def _missing(self, start: float) -> CaseError:
        return CaseError(f"there is no value for {self.track.time_text(start)}: {self.track.why_missing(start)}")

    def _read_own(self, first: int) -> OwnValues:
        track = self.track
        starts = track.starts(first, self._block_steps + self._slots - 1)
        sample = track.sample(starts)
        values, missing = sample.values.copy(), np.flatnonzero(np.isnan(sample.values))
        if not track.has_holes and len(missing):
            raise self._missing(starts[missing].min())
        # Days after the end of the data need not be searched.
        back = np.maximum((starts - track.span[1]) // DAY, 1).astype(np.intp) if len(missing) else missing
        while len(missing := missing[starts[missing] - DAY * (back[missing] - 1) >= track.span[0]]):
            days = back[missing, None] + np.arange(_SEARCHED_DAYS)
            moved, skipped = days_earlier(starts[missing, None], days, track.origin.timezone)
            found = np.where(skipped, np.nan, track.sample(moved).values)
            values[missing] = found[np.arange(len(missing)), np.isfinite(found).argmax(axis=1)]
            missing, back = missing[np.isnan(values[missing])], back + _SEARCHED_DAYS
        return OwnValues(sample, values, np.isnan(sample.values) & np.isfinite(values))

    def _earlier_blocks(self, days: int) -> _Blocks[_Earlier]:
        track, count = self.track, self._block_steps + self._slots - 1
        reach = days + math.ceil(self._slots * track.seconds / DAY) + 1
        if count * reach > _MOST_PAST_VALUES:
            raise CaseError(f"{days:,} days for {self._slots:,} slots are too many; use fewer days, or fewer slots")

        def read(first: int) -> _Earlier:
            starts = track.starts(first, count)
            moved, skipped = days_earlier(starts[:, None], np.arange(1, reach + 2), track.origin.timezone)
            # A time that the clocks skipped has the value of the day before.
            sample = track.sample(np.where(skipped[:, :-1], moved[:, 1:], moved[:, :-1]))
            moved, skipped = moved[:, :-1], skipped[:, :-1].copy()
            is_odd = skipped | sample.filled | np.isnan(sample.values) | (sample.known > moved + track.seconds)
            runs = sliding_window_view(sample.values, days, axis=1)
            return _Earlier(
                starts, moved, skipped, sample, runs, not is_odd[moved < starts[self._block_steps - 1]].any()
            )

        return _Blocks(read, self._block_steps)
