"""A series' measured past, laid over what its table says."""

import math

import numpy as np

from ...casefile.arrays import Array
from ...casefile.horizon import Horizon
from ...casefile.series.local_days import DAY
from ...casefile.series.step_function import SlotMeans
from ...casefile.series.time_series import TimeSeries

KEPT_DAYS = 400
_MOST_SLOTS = 2**20


class MeasuredHistory:
    """The means of the latest slots, in a ring. `count` rises with every change."""

    def __init__(self, origin: Horizon) -> None:
        self._zero, self._seconds = origin.edge(0), 60 * origin.slot_minutes
        size = min(math.ceil(KEPT_DAYS * DAY / self._seconds), _MOST_SLOTS)
        self._slots, self._values = np.full(size, np.nan), np.full(size, np.nan)
        self.span, self.count = (np.inf, -np.inf), 0

    def add(self, start: float, value: float) -> None:
        slot, size = round((start - self._zero) / self._seconds), len(self._slots)
        self._slots[slot % size], self._values[slot % size] = slot, value
        end = max(self.span[1], start + self._seconds)
        self.span, self.count = (max(min(self.span[0], start), end - size * self._seconds), end), self.count + 1

    def at(self, starts: Array) -> Array:
        """Of the nearest slot, since slots need not divide a day. NaN where there is none."""
        slots = ((starts - self._zero) / self._seconds).round()
        places = slots.astype(np.intp) % len(self._slots)
        return np.where(self._slots[places] == slots, self._values[places], np.nan)


class MeasuredSeries(TimeSeries):
    has_holes = True

    def __init__(self, own: TimeSeries, measured: MeasuredHistory | None, warnings: list[str]) -> None:
        super().__init__(own.table, own.origin)
        self.own, self.measured, self.name, self.warnings = own, measured, own.name, warnings

    def sample(self, starts: Array) -> SlotMeans:
        own = self.own.sample(starts)
        if self.measured is None:
            return own
        values = self.measured.at(starts)
        measured = SlotMeans(values, values, starts, np.zeros(starts.shape, bool))
        return SlotMeans._make(np.where(np.isnan(values), *pair) for pair in zip(own, measured, strict=True))

    def _sample(self, starts: Array) -> SlotMeans:
        return self.own._sample(starts)
