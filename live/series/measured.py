"""A series' measured past, laid over what its table says."""

import math

import numpy as np

from ...casefile.arrays import Array
from ...casefile.horizon import Horizon
from ...casefile.series.local_days import DAY
from ...casefile.series.step_function import SlotMeans
from ...casefile.series.time_series import TimeSeries

KEPT_DAYS = 400
_MAX_KEPT_SLOTS = 2**20


class MeasuredHistory:
    """The measured means of the latest slots, in a ring buffer.

    `span` bounds the times that have values, and `count` rises with every change. Times are in seconds of UTC.
    """

    def __init__(self, origin: Horizon) -> None:
        self._zero = origin.edge(0)
        self._seconds = 60 * origin.slot_minutes
        self._size = min(math.ceil(KEPT_DAYS * DAY / self._seconds), _MAX_KEPT_SLOTS)
        self._slots, self._values = np.full((2, self._size), np.nan)
        self.span = (np.inf, -np.inf)
        self.count = 0

    def add(self, start: float, value: float) -> None:
        """Record the mean of the slot that begins at `start`."""
        slot = round((start - self._zero) / self._seconds)
        self._slots[slot % self._size] = slot
        self._values[slot % self._size] = value
        end = max(self.span[1], start + self._seconds)
        self.span = (max(min(self.span[0], start), end - self._size * self._seconds), end)
        self.count += 1

    def at(self, starts: Array) -> Array:
        """Return the mean of the slot nearest to each start, since slots need not divide a day, or NaN if unknown."""
        slots = ((starts - self._zero) / self._seconds).round()
        indices = slots.astype(np.intp) % self._size
        return np.where(self._slots[indices] == slots, self._values[indices], np.nan)


class MeasuredSeries(TimeSeries):
    """A series that has the `measured` value in each slot that has one, and the `recorded` value elsewhere."""

    has_gaps = True

    def __init__(self, recorded: TimeSeries, measured: MeasuredHistory | None, warnings: list[str]) -> None:
        super().__init__(recorded.table, recorded.origin, recorded.name)
        self.recorded = recorded
        self.measured = measured
        self.warnings = warnings
        self.stated_units = recorded.stated_units

    def sample(self, starts: Array) -> SlotMeans:
        """Return the means of the slots that begin at `starts`. Measured values are not scaled or offset."""
        recorded = self.recorded.sample(starts)
        if self.measured is None:
            return recorded
        values = self.measured.at(starts)
        pairs = zip(recorded, SlotMeans.certain(values, starts), strict=True)
        return SlotMeans._make(np.where(np.isnan(values), in_file, measured) for in_file, measured in pairs)

    def _sample(self, starts: Array) -> SlotMeans:
        return self.recorded._sample(starts)
