"""One series, window by window: what is known of it when each window of rolling dispatch begins.

Sampling a `TimeSeries` costs about as much for hundreds of slots as for one. So the slots of many windows in a row
are sampled as one block, and each window is then a slice of the block. There is a block of the series' own values,
and one of the same slots on earlier days.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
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
_SLOTS_PER_CHECK = 4096
_DAYS_PER_SEARCH = 32
# Working out one value of the past takes about ten numbers at once.
_MAX_PAST_VALUES = MAX_SAMPLE_VALUES // 10
T = TypeVar("T")


@dataclass
class _BlockCache(Generic[T]):
    """The latest block that `read` gave. `read(step)` covers the `steps` windows from that step on."""

    read: Callable[[int], T]
    steps: int
    _block: T | None = None
    _first: int = 0

    def at(self, step: int) -> tuple[T, int]:
        """Return a block that covers the window at `step`, and the index of that window's first slot in it."""
        if self._block is None or not 0 <= step - self._first < self.steps:
            self._block = self.read(step)
            self._first = step
        return self._block, step - self._first


class _ValuesBlock(NamedTuple):
    """A block of a series' own values, by slot. Where `sample` has none, `values` has another day's: `repeated`."""

    sample: SlotMeans
    values: Array
    repeated: Flags


class _PastBlock(NamedTuple):
    """A block of slots on earlier days: a row for each slot, and a column for each day back, from 1."""

    starts: Array
    """When each slot begins."""
    earlier_starts: Array
    skipped: Flags
    sample: SlotMeans
    runs: Array
    """A view in which `runs[slot, lag]` holds the slot's values on as many days as were asked for, from `lag` on."""
    is_complete: bool
    """Whether no value is skipped, filled in, missing or known late."""


class PastDays(NamedTuple):
    """A window on past days: a row for each slot, and a column for each day, latest first."""

    values: Array
    starts: Array
    """When each slot began on the latest of the days."""
    skipped: Flags | None = None
    """The times that the clocks skipped. It is None only if there are none and no value is NaN."""


class SeriesWindows:
    """The reader of one series for the windows at `steps`, each `slots` long.

    Each method adds to `warnings` what holds for its window, in words that do not vary from window to window.
    """

    def __init__(self, series: TimeSeries, steps: range, slots: int) -> None:
        self.series = series
        self._steps = steps
        self._slots = slots
        self._block_steps = max(1, min(_BLOCK_STEPS, steps.stop - steps.start))
        self._values = _BlockCache(self._read_values, self._block_steps)
        self._past: dict[int, _BlockCache[_PastBlock]] = {}
        self._checked: set[bool] = set()
        self._fill_warning = f'slots were filled in (fill = "{series.table.fill}") where {series.name} has no value'

    def require_present_slots(self, *, measured: bool) -> None:
        """Refuse the series unless every window's present slot has a value, by the slot's end if `measured`."""
        if measured in self._checked or not self.series.has_gaps:
            return
        for first in self._steps[::_SLOTS_PER_CHECK]:
            starts = self.series.starts(first, min(_SLOTS_PER_CHECK, self._steps.stop - first))
            sample = self.series.sample(starts)
            missing = starts[np.isnan(sample.measured if measured else sample.values)]
            if len(missing):
                raise self._missing_error(missing[0])
        self._checked.add(measured)

    def present(self, step: int, warnings: list[str], estimates: Array) -> float:
        """Return the value in slot `step`, from nothing later than that slot.

        Only live operation makes do with `estimates` of the value, which may be none or NaN.
        """
        self.require_present_slots(measured=True)
        (sample, _, _), index = self._values.at(step)
        value = float(sample.measured[index])
        if math.isnan(value):
            raise self._missing_error(self.series.starts(step, 1)[0])
        warnings += self.series.warnings
        if sample.filled[index]:
            warnings.append(self._fill_warning)
        if sample.known[index] > self.series.zero + (step + 1) * self.series.seconds:
            warnings.append(f"the present slot keeps the last known value until {self.series.name} has its next one")
        return value

    def window(self, step: int, warnings: list[str], first: int = 0) -> Array:
        """Return the values from slot `first` of the window on, with NaN where no day has that time of day."""
        block, index = self._values.at(step)
        slots = slice(index + first, index + self._slots)
        warnings += self.series.warnings
        if self.series.table.fill and block.sample.filled[slots].any():
            warnings.append(self._fill_warning)
        if self.series.has_gaps:
            self._warn_of_repeats(block.repeated[slots], step, warnings)
        return block.values[slots].copy()

    def as_forecast(self, step: int, warnings: list[str]) -> Array:
        """Return the window as another series' forecast: with NaN in the present slot, which will be measured."""
        return np.append([np.nan], self.window(step, warnings, first=1))

    def past(self, step: int, days: int, warnings: list[str], *, together: bool = False) -> PastDays:
        """Return each slot's values on the latest `days` days on which it ended before the window began.

        With `together`, all slots go back equally far, so that each column is one unbroken stretch of time.
        """
        if days not in self._past:
            self._past[days] = _BlockCache(lambda first: self._read_past(first, days), self._block_steps)
        block, index = self._past[days].at(step)
        start = block.starts[index]
        reach = block.earlier_starts.shape[1]
        rows = np.arange(index, index + self._slots)
        # In a window of more than a day, a late slot on the day before has not ended yet.
        latest_days = block.earlier_starts[index : index + self._slots, : reach - days]
        lags = (latest_days > start - self.series.seconds + INSTANT).sum(axis=1)
        if together:
            lags[:] = lags.max()
        values = block.runs[rows, lags]
        warnings += self.series.warnings
        if block.is_complete:
            return PastDays(values, block.earlier_starts[rows, lags])
        cells = (reach * rows + lags)[:, None] + np.arange(days)
        values[block.sample.known.take(cells) > start] = np.nan
        if self.series.table.fill and (block.sample.filled.take(cells) & np.isfinite(values)).any():
            warnings.append(self._fill_warning)
        return PastDays(values, block.earlier_starts[rows, lags], block.skipped.take(cells))

    def history_error(self, cause: str, past: PastDays, values: Array) -> CaseError:
        """Return an error that adds to `cause` why the first slot that is NaN in `values` lacks its latest day."""
        start = past.starts[np.isnan(values).argmax()]
        return CaseError(f"{cause}; for {self.series.time_text(start)}, {self.series.missing_cause(start)}")

    def _missing_error(self, start: float) -> CaseError:
        return CaseError(f"there is no value for {self.series.time_text(start)}: {self.series.missing_cause(start)}")

    def _warn_of_repeats(self, repeated: Flags, step: int, warnings: list[str]) -> None:
        if repeated.any():
            name = self.series.name
            warnings.append(f"later slots that {name} lacks repeat the latest day that has their time of day")

    def _read_values(self, first: int) -> _ValuesBlock:
        starts = self.series.starts(first, self._block_steps + self._slots - 1)
        sample = self.series.sample(starts)
        values = sample.values.copy()
        missing = np.isnan(values)
        if missing.any():
            values[missing] = self._substitutes(starts[missing])
        return _ValuesBlock(sample, values, missing & np.isfinite(values))

    def _substitutes(self, starts: Array) -> Array:
        """Return, for slots that have no value, that of the latest earlier day that has one, or else NaN."""
        series = self.series
        if not series.has_gaps:
            raise self._missing_error(starts.min())
        values = np.full(len(starts), np.nan)
        # Days after the end of the data need not be searched.
        days_back = np.maximum((starts - series.span[1]) // DAY, 1).astype(np.intp)
        while (sought := np.isnan(values) & (starts - DAY * (days_back - 1) >= series.span[0])).any():
            days = days_back[sought, None] + np.arange(_DAYS_PER_SEARCH)
            earlier, skipped = days_earlier(starts[sought, None], days, series.origin.timezone)
            found = np.where(skipped, np.nan, series.sample(earlier).values)
            values[sought] = found[np.arange(len(found)), np.isfinite(found).argmax(axis=1)]
            days_back += _DAYS_PER_SEARCH
        return values

    def _read_past(self, first: int, days: int) -> _PastBlock:
        series = self.series
        count = self._block_steps + self._slots - 1
        reach = days + math.ceil(self._slots * series.seconds / DAY) + 1
        if count * reach > _MAX_PAST_VALUES:
            raise CaseError(f"{days:,} days for {self._slots:,} slots are too many; use fewer days, or fewer slots")
        starts = series.starts(first, count)
        earlier, skipped = days_earlier(starts[:, None], np.arange(1, reach + 2), series.origin.timezone)
        skipped = skipped[:, :-1].copy()
        # A time that the clocks skipped has the value of the day before.
        sample = series.sample(np.where(skipped, earlier[:, 1:], earlier[:, :-1]))
        earlier = earlier[:, :-1]
        irregular = skipped | sample.filled | np.isnan(sample.values) | (sample.known > earlier + series.seconds)
        is_complete = not irregular[earlier < starts[self._block_steps - 1]].any()
        runs = sliding_window_view(sample.values, days, axis=1)
        return _PastBlock(starts, earlier, skipped, sample, runs, is_complete)
