"""`TimeSeries`, which gives a series' mean over a slot at any time, for each form of table."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import numpy as np

from ..arrays import Array
from ..errors import CaseError
from ..horizon import Horizon
from ..limits import MAX_MAGNITUDE
from .daily import daily_means
from .local_days import DAY
from .spec import PlainTable
from .step_function import INSTANT, SlotMeans, StepFunction

if TYPE_CHECKING:
    from ..tables.diagnostics.header_units import StatedUnits
    from ..tables.read import SeriesColumn

# A typical year is laid out around one time, and serves this far on each side of it.
_HALF_YEAR = 180 * DAY
REPEATS = "has no dates, so its values repeat every `slots` slots"


def repetition_warnings(values: Array) -> list[str]:
    """Return the warning for values by slot that serve for longer than one plan, unless they are all equal."""
    return [REPEATS] if (values != values[0]).any() else []


class TimeSeries(ABC):
    """A series over all of its time, which is sampled in slots as long as those of `origin`.

    Times are in seconds of UTC: `zero` is the start of `origin`, and `seconds` is the length of a slot. `name` stands
    for the series in messages.
    """

    warnings: Sequence[str] = ()
    """The warnings that hold wherever the series is used."""
    stated_units: "StatedUnits | None" = None
    """The units that the file's header names."""
    span = (-np.inf, np.inf)
    """The bounds of the times that have values."""
    has_gaps = False
    """Whether some slots may lack a value, as those outside a file's dates do."""

    def __init__(self, table: PlainTable, origin: Horizon, name: str) -> None:
        self.table = table
        self.origin = origin
        self.name = name
        self.zero = origin.edge(0)
        self.seconds = 60 * origin.slot_minutes

    def starts(self, first: int, count: int) -> Array:
        """Return the starts of `count` slots, from slot `first` of `origin` on."""
        return self.zero + (self.seconds * np.arange(first, first + count, dtype=np.float64)).round(3)

    def time_text(self, instant: float) -> str:
        """Return a time as the local clocks show it, for a message."""
        return f"{datetime.fromtimestamp(instant, ZoneInfo(self.origin.timezone)):%Y-%m-%d %H:%M}"

    def sample(self, starts: Array) -> SlotMeans:
        """Return the means of the slots that begin at `starts`, which may have any shape.

        The table's `scale` and `offset` are applied. A slot is NaN if it has no value, or one that is too large.
        """
        distinct, indices = np.unique(starts.ravel(), return_inverse=True)
        values, measured, known, filled = self._sample(distinct)
        adjusted = self.table.adjusted(np.array([values, measured]))
        values, measured = np.where(np.abs(adjusted) <= MAX_MAGNITUDE, adjusted, np.nan)
        indices = indices.reshape(starts.shape)
        return SlotMeans(values[indices], measured[indices], known[indices], filled[indices])

    def missing_cause(self, start: float) -> str:
        """Return, for a message, why the slot that begins at `start` has no value."""
        if abs(self.table.adjusted(self._sample(np.array([start])).values)[0]) > MAX_MAGNITUDE:
            return f"values must lie within ±{MAX_MAGNITUDE:g}"
        if start < self.span[0] - INSTANT or start + self.seconds > self.span[1] + INSTANT:
            return self._describe_span()
        return self._gap_cause(start) or f"{self.name} gives it only by a later row"

    def _describe_span(self) -> str:
        begins, ends = map(self.time_text, self.span)
        return f"the data of {self.name} runs from {begins} to {ends} ({self.origin.timezone})"

    def _gap_cause(self, start: float) -> str | None:
        """Return what is wrong in the file at a slot within its span, if anything is."""
        return None

    @abstractmethod
    def _sample(self, starts: Array) -> SlotMeans:
        """Return the means for `starts` that rise, before `scale` and `offset`."""


class _DailySeries(TimeSeries):
    """A series that is given by time of day."""

    def _sample(self, starts: Array) -> SlotMeans:
        return SlotMeans.certain(daily_means(*self.table.profiles(), starts.tolist(), self.origin), starts)


class _UndatedSeries(TimeSeries):
    """A column with no dates, which begins with `origin`. It repeats if it has one value for each slot of that."""

    has_gaps = True

    def __init__(self, table: PlainTable, origin: Horizon, column: "SeriesColumn", first_step: int) -> None:
        super().__init__(table, origin, column.frame.body.name)
        rows, self.warnings = column.row_step_function(origin)
        self.stated_units = column.row_units(origin)
        self.span = (rows.bounds[0], rows.bounds[-1])
        self._rows = rows
        self._repeats = len(rows.values) == origin.slots
        if self._repeats:
            self.has_gaps = False
            self.warnings = [*repetition_warnings(rows.values), *self.warnings]
            self.span = (self.starts(min(first_step, 0), 1)[0], np.inf)
            # The rows are laid out twice, for a slot that spans the end of one repetition.
            length = rows.bounds[-1] - rows.bounds[0]
            bounds = np.append(rows.bounds[:-1], rows.bounds + length)
            known = np.append(rows.known, rows.known + length)
            self._rows = StepFunction(bounds, np.tile(rows.values, 2), known, np.tile(rows.filled, 2))

    def _sample(self, starts: Array) -> SlotMeans:
        length = self.seconds * self.origin.slots
        shift = (starts - self.zero + INSTANT) // length * length if self._repeats else 0.0
        values, measured, known, filled = self._rows.sample(starts - shift, self.seconds)
        return SlotMeans(np.where(starts < self.span[0] - INSTANT, np.nan, values), measured, known + shift, filled)

    def _describe_span(self) -> str:
        rows = "" if self._repeats else f", and its last ends at {self.time_text(self.span[1])}"
        return f"{self.name} has no dates, so its first row is {self.time_text(self.zero)}{rows}"


class _DatedSeries(TimeSeries):
    """A column with dates. If they name no year, it is a typical year, which serves for every year."""

    has_gaps = True

    def __init__(self, table: PlainTable, origin: Horizon, column: "SeriesColumn") -> None:
        super().__init__(table, origin, column.frame.body.name)
        self._column = column
        self._lay_out(self.zero)

    def _lay_out(self, middle: float) -> None:
        """Build the step function. A typical year is given the dates around the time `middle`."""
        from ..tables.diagnostics.series_warnings import rolling_warnings, signal_units

        around = self.origin
        if self._column.is_yearless:
            around = Horizon(1, around.slot_minutes, around.start, around.timezone)
            around = around.shifted(round((middle - self.zero) / self.seconds))
        self._middle = middle
        self._signal = self._column.signal(around)
        self._function = self._signal.step_function()
        self.span = self._signal.span
        self.warnings = rolling_warnings(self._signal)
        self.stated_units = signal_units(self._signal)

    def _sample(self, starts: Array) -> SlotMeans:
        first, last = starts[0], starts[-1] + self.seconds
        if self._column.is_yearless and max(self._middle - first, last - self._middle) > _HALF_YEAR:
            if last - first > 2 * _HALF_YEAR and len(starts) > 1:
                halves = map(self._sample, np.array_split(starts, 2))
                return SlotMeans._make(map(np.concatenate, zip(*halves, strict=True)))
            self._lay_out((first + last) / 2)
        return self._function.sample(starts, self.seconds)

    def _gap_cause(self, start: float) -> str | None:
        try:
            self._signal.means(np.array([start, start + self.seconds]))
        except CaseError as error:
            return str(error)
        return None


def open_time_series(table: PlainTable, folder: Path, origin: Horizon, first_step: int) -> TimeSeries:
    """Open a table as a time series. `first_step` is the step of the first window that will be asked for."""
    if table.daily is not None:
        return _DailySeries(table, origin, "`daily`")
    from ..tables.read import SeriesColumn

    column = SeriesColumn(table, folder, origin)
    if column.is_dated:
        return _DatedSeries(table, origin, column)
    return _UndatedSeries(table, origin, column, first_step)
