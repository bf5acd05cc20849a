"""The columns of a history's table, read once for all the windows of rolling dispatch."""

import math
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from ..arrays import Array
from ..horizon import Horizon
from ..limits import MAX_SAMPLE_VALUES
from ..tables.doubts import filled_in, misreadings, signal_units
from ..tables.frame import load_frame
from ..tables.spec import TimedFile
from ..tables.time_columns import find_time_columns
from ..tables.timed import read_signals
from .local_days import DAY
from .source import InputSource


class HistoryArchive:
    """A row per column and a value per slot, from where the table begins to the last slot that is carried out."""

    def __init__(self, file: TimedFile, columns: list[str], source: InputSource) -> None:
        horizon = source.horizon
        assert source.provider is not None and horizon.start is not None
        frame = load_frame(file, source.folder, columns)
        indices = [frame.find(column) for column in columns]
        frame = frame.where(file.where)
        times = find_time_columns(frame, file, indices)
        if not times.date:
            raise frame.body.error(None, "has no dates, which a history needs; add them, or set `time_column`")
        signals = read_signals(frame, [[index] for index in indices], times, file, horizon, dates_matter=True)
        now, self._seconds = datetime.fromisoformat(horizon.start).timestamp(), 60 * horizon.slot_minutes
        begins, ends = ((time - now) / self._seconds for time in signals[0].span)
        first = math.ceil(begins)
        count = max(min(math.floor(ends), source.provider.steps.stop - source.step) - first, 0)
        if count * len(columns) > MAX_SAMPLE_VALUES:
            raise frame.body.error(None, f"its {count:,} slots give more values than the limit, {MAX_SAMPLE_VALUES:,}")
        edges = now + np.round(self._seconds * np.arange(first, first + count + 1), 3).astype(float)
        self._begins, self._values, self.warnings = edges[0], np.zeros((len(columns), 0)), []
        if count:
            self._values = file.adjusted(np.array([signal.means(edges) for signal in signals]))
            self.warnings = filled_in(frame, np.any([signal.filled(edges) for signal in signals], axis=0), file)
        for signal in signals:
            self.warnings += misreadings(signal) + signal_units(signal).warnings("history", source.units)

    def _place(self, time: datetime) -> int:
        return round((time.timestamp() - self._begins) / self._seconds)

    def days_before(self, horizon: Horizon) -> dict[datetime, Array]:
        """The horizon moved to each earlier day on which it is over before it now starts, by its start in UTC."""
        start = _local_start(horizon)
        known, windows = min(self._place(start), self._values.shape[1]), {}
        # Days after the end of the data need not be searched.
        start -= timedelta(days=max((self._place(start) - known) * self._seconds // DAY - 1, 0))
        while (place := self._place(start := start - timedelta(days=1))) >= 0:
            if place + horizon.slots <= known:
                windows[start.astimezone(UTC)] = self._values[:, place : place + horizon.slots]
        return windows

    def present(self, horizon: Horizon) -> Array | None:
        """Each column in the horizon's first slot, if the table reaches it."""
        place = self._place(_local_start(horizon))
        return self._values[:, place] if 0 <= place < self._values.shape[1] else None


def _local_start(horizon: Horizon) -> datetime:
    assert horizon.start is not None
    return datetime.fromisoformat(horizon.start).astimezone(ZoneInfo(horizon.timezone))
