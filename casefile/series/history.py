"""Past forecasts and actual values, day by day, from which scenarios take their forecast errors."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ..arrays import Array
from ..horizon import Horizon
from ..limits import MAX_SAMPLE_VALUES, MIN_HISTORY_DAYS
from ..tables.data_frame import load_frame
from ..tables.diagnostics.series_warnings import fill_warnings, misreading_warnings, signal_units
from ..tables.read import read_history
from ..tables.slots.dated_rows import read_signals
from ..tables.spec import TimedFile
from ..tables.timestamps.time_columns import find_time_columns
from .local_days import DAY
from .source import InputSource


class ForecastHistory(NamedTuple):
    """The horizon on other days, by its start. Each array has a row for each column of the files."""

    days: list[datetime]
    """The days to use, in order. Both files cover each of them."""
    forecasts: dict[datetime, Array]
    actuals: dict[datetime, Array]
    present: Array | None = None
    """Each column's actual value in the present slot, if that is known."""


def read_static_history(source: InputSource, files: Mapping[str, TimedFile], columns: list[str]) -> ForecastHistory:
    """Read the files `forecasts` and `actuals` for a single plan, which may use every day besides its own."""
    horizon = source.horizon
    tables = []
    for key, file in files.items():
        warnings: list[str] = []
        with source.reading(key):
            tables.append(read_history(file, source.folder, columns, horizon, warnings, source.units))
        source.warn(key, warnings)
    forecasts, actuals = tables
    days = sorted(forecasts.keys() & actuals.keys())
    if horizon.start is not None:
        # The planned day's own outcome would not have been known.
        length = timedelta(hours=horizon.slots * horizon.slot_hours)
        days = [day for day in days if abs(day - datetime.fromisoformat(horizon.start)) >= length]
    _require_days(source, len(days), MIN_HISTORY_DAYS, "besides")
    return ForecastHistory(days, forecasts, actuals)


def read_rolling_history(
    source: InputSource, files: Mapping[str, TimedFile], columns: list[str], min_days: int
) -> ForecastHistory:
    """Return the days of `forecasts` and `actuals` before a window, which must number at least `min_days`.

    The files are read as a pair, so that a rewritten file is taken only if it leaves `MIN_HISTORY_DAYS`.
    """

    def before_window(archives: dict[str, HistoryArchive], needed: int) -> ForecastHistory:
        forecasts, actuals = (archive.days_before(source.horizon) for archive in archives.values())
        days = sorted(forecasts.keys() & actuals.keys())
        _require_days(source, len(days), needed, "before")
        return ForecastHistory(days, forecasts, actuals, archives["actuals"].present(source.horizon))

    def read() -> dict[str, HistoryArchive]:
        archives = {}
        for key, file in files.items():
            with source.reading(key):
                archives[key] = HistoryArchive(file, columns, source)
        before_window(archives, MIN_HISTORY_DAYS)
        return archives

    archives = source.cached("actuals", read, [file.file for file in files.values()])
    for key, archive in archives.items():
        source.warn(key, archive.warnings)
    return before_window(archives, min_days)


def _require_days(source: InputSource, days: int, needed: int, relation: str) -> None:
    if days < needed:
        cause = f"shares {days} whole days with forecasts, {relation} the planned one; {MIN_HISTORY_DAYS} are needed"
        raise source.error("actuals", cause)


class HistoryArchive:
    """The columns of one file, read once for all windows: from its first whole slot to the last that is executed."""

    def __init__(self, file: TimedFile, columns: list[str], source: InputSource) -> None:
        horizon = source.horizon
        frame = load_frame(file, source.folder, columns)
        indices = [frame.find(column) for column in columns]
        frame = frame.where(file.where)
        times = find_time_columns(frame, file, indices)
        if not times.date:
            raise frame.body.error(None, "has no dates, which a history needs; add them, or set `time_column`")
        signals = read_signals(frame, [[index] for index in indices], times, file, horizon, dates_matter=True)
        self._seconds = horizon.slot_minutes * 60
        begins, ends = ((time - horizon.edge(0)) / self._seconds for time in signals[0].span)
        first = math.ceil(begins)
        count = max(min(math.floor(ends), source.provider.steps.stop - source.step) - first, 0)
        if count * len(columns) > MAX_SAMPLE_VALUES:
            raise frame.body.error(None, f"its {count:,} slots give more values than the limit, {MAX_SAMPLE_VALUES:,}")
        edges = horizon.edge(0) + np.round(self._seconds * np.arange(first, first + count + 1), 3).astype(float)
        self._begins = edges[0]
        self._values = np.zeros((len(columns), 0))
        self.warnings = []
        if count:
            self._values = file.adjusted(np.array([signal.means(edges) for signal in signals]))
            self.warnings = fill_warnings(frame, np.any([signal.filled(edges) for signal in signals], axis=0), file)
        for signal in signals:
            self.warnings += misreading_warnings(signal) + signal_units(signal).warnings("history", source.units)

    def _slot_at(self, seconds: float) -> int:
        return round((seconds - self._begins) / self._seconds)

    def days_before(self, horizon: Horizon) -> dict[datetime, Array]:
        """Return the horizon's values on each earlier day on which it is over before it now starts, by start in UTC."""
        assert horizon.start is not None
        now = self._slot_at(horizon.edge(0))
        known_slots = min(now, self._values.shape[1])
        # Days after the end of the data need not be searched.
        days_back = max((now - known_slots) * self._seconds // DAY, 1)
        start = datetime.fromisoformat(horizon.start).astimezone(ZoneInfo(horizon.timezone)) - timedelta(days=days_back)
        windows = {}
        while (first := self._slot_at(start.timestamp())) >= 0:
            if first + horizon.slots <= known_slots:
                windows[start.astimezone(UTC)] = self._values[:, first : first + horizon.slots]
            start -= timedelta(days=1)
        return windows

    def present(self, horizon: Horizon) -> Array | None:
        """Return each column's value in the horizon's first slot, or None if the file does not cover that slot."""
        slot = self._slot_at(horizon.edge(0))
        return self._values[:, slot] if 0 <= slot < self._values.shape[1] else None
