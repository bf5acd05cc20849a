"""The one place where a series' values at any time come from."""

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
from .daily import means_from
from .local_days import DAY
from .spec import PlainTable
from .step_function import INSTANT, SlotMeans, StepFunction

if TYPE_CHECKING:
    from ..tables.header_units import StatedUnits
    from ..tables.read import SeriesColumn

# A typical year is laid out around one time, and serves this far on each side of it.
_HALF_YEAR = 180 * DAY
REPEATS = "has no dates, so its values repeat every `slots` slots"


def repetition(values: Array) -> list[str]:
    """The warning for values by slot, where they serve for longer than one plan."""
    return [REPEATS] * bool((values != values[0]).any())


class TimeSeries(ABC):
    """Times are in seconds of UTC. `warnings` hold wherever it is used, and `span` bounds the times with values."""

    name = "`daily`"
    warnings: Sequence[str] = ()
    stated_units: "StatedUnits | None" = None
    span = (-np.inf, np.inf)
    has_holes = False

    def __init__(self, table: PlainTable, origin: Horizon) -> None:
        assert origin.start is not None
        self.table, self.origin = table, origin
        self.zero, self.seconds = datetime.fromisoformat(origin.start).timestamp(), 60 * origin.slot_minutes

    def starts(self, first: int, count: int) -> Array:
        return self.zero + (self.seconds * np.arange(first, first + count, dtype=np.float64)).round(3)

    def time_text(self, instant: float) -> str:
        return f"{datetime.fromtimestamp(instant, ZoneInfo(self.origin.timezone)):%Y-%m-%d %H:%M}"

    def sample(self, starts: Array) -> SlotMeans:
        """For a slot from each of `starts`, which may have any shape. Values are adjusted, or NaN if there are none."""
        distinct, places = np.unique(starts.ravel(), return_inverse=True)
        values, measured, known, filled = self._sample(distinct)
        adjusted = self.table.adjusted(np.array([values, measured]))
        values, measured = np.where(np.abs(adjusted) <= MAX_MAGNITUDE, adjusted, np.nan)
        places = places.reshape(starts.shape)
        return SlotMeans(values[places], measured[places], known[places], filled[places])

    def why_missing(self, start: float) -> str:
        if abs(self.table.adjusted(self._sample(np.array([start])).values)[0]) > MAX_MAGNITUDE:
            return f"values must lie within ±{MAX_MAGNITUDE:g}"
        if start < self.span[0] - INSTANT or start + self.seconds > self.span[1] + INSTANT:
            return self._describe_span()
        return self._fault(start) or f"{self.name} gives it only by a later row"

    def _describe_span(self) -> str:
        begins, ends = map(self.time_text, self.span)
        return f"the data of {self.name} runs from {begins} to {ends} ({self.origin.timezone})"

    def _fault(self, start: float) -> str | None:
        return None

    @abstractmethod
    def _sample(self, starts: Array) -> SlotMeans:
        """`starts` rise. The values are not yet adjusted."""


class _Daily(TimeSeries):
    def _sample(self, starts: Array) -> SlotMeans:
        means = means_from(*self.table.profiles(), starts.tolist(), self.origin)
        return SlotMeans.certain(np.array(means), starts)


class _Rows(TimeSeries):
    """A table with no dates. Its first row is the first slot of `origin`."""

    has_holes = True

    def __init__(self, table: PlainTable, origin: Horizon, name: str, rows: StepFunction, first_step: int) -> None:
        super().__init__(table, origin)
        self.name, self._rows, self.span = name, rows, (rows.bounds[0], rows.bounds[-1])
        self._repeats = len(rows.values) == origin.slots
        if self._repeats:
            self.has_holes, self.warnings = False, repetition(rows.values)
            self.span = (self.starts(min(first_step, 0), 1)[0], np.inf)
            # Twice over, for a slot that spans the seam.
            length = rows.bounds[-1] - rows.bounds[0]
            bounds, known = (
                np.append(rows.bounds[:-1], rows.bounds + length),
                np.append(rows.known, rows.known + length),
            )
            self._rows = StepFunction(bounds, np.tile(rows.values, 2), known, np.tile(rows.filled, 2))

    def _sample(self, starts: Array) -> SlotMeans:
        length = self.seconds * self.origin.slots
        laps = (starts - self.zero + INSTANT) // length * length * self._repeats
        values, measured, known, filled = self._rows.sample(starts - laps, self.seconds)
        return SlotMeans(np.where(starts < self.span[0] - INSTANT, np.nan, values), measured, known + laps, filled)

    def _describe_span(self) -> str:
        rows = "" if self._repeats else f", and its last ends at {self.time_text(self.span[1])}"
        return f"{self.name} has no dates, so its first row is {self.time_text(self.zero)}{rows}"


class _Dated(TimeSeries):
    has_holes = True

    def __init__(self, table: PlainTable, origin: Horizon, column: "SeriesColumn") -> None:
        super().__init__(table, origin)
        self.name, self._column = column.frame.body.name, column
        self._lay_out(self.zero)

    def _lay_out(self, middle: float) -> None:
        from ..tables.doubts import lasting_doubts, signal_units

        around = self.origin
        if self._column.is_yearless:
            around = Horizon(1, around.slot_minutes, around.start, around.timezone)
            around = around.shifted(round((middle - self.zero) / self.seconds))
        self._middle, self._signal = middle, self._column.signal(around)
        self._pieces, self.span = self._signal.pieces(), self._signal.span
        self.warnings = lasting_doubts(self._signal)
        self.stated_units = signal_units(self._signal)

    def _sample(self, starts: Array) -> SlotMeans:
        first, last = starts[0], starts[-1] + self.seconds
        if self._column.is_yearless and max(self._middle - first, last - self._middle) > _HALF_YEAR:
            if last - first > 2 * _HALF_YEAR and len(starts) > 1:
                halves = map(self._sample, np.array_split(starts, 2))
                return SlotMeans._make(map(np.concatenate, zip(*halves, strict=True)))
            self._lay_out((first + last) / 2)
        return self._pieces.sample(starts, self.seconds)

    def _fault(self, start: float) -> str | None:
        try:
            self._signal.means(np.array([start, start + self.seconds]))
        except CaseError as error:
            return str(error)
        return None


def open_time_series(table: PlainTable, folder: Path, origin: Horizon, first_step: int) -> TimeSeries:
    if table.daily is not None:
        return _Daily(table, origin)
    from ..tables.read import SeriesColumn

    column = SeriesColumn(table, folder, origin)
    if column.is_dated:
        return _Dated(table, origin, column)
    rows, warnings = column.row_pieces(origin)
    track = _Rows(table, origin, column.frame.body.name, rows, first_step)
    track.warnings = [*track.warnings, *warnings]
    track.stated_units = column.row_units(origin)
    return track
