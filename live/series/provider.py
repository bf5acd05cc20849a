"""The series provider of live operation."""

from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from typing import NamedTuple, TypeVar
from zoneinfo import ZoneInfo

import numpy as np

from ...casefile.arrays import Array, Flags
from ...casefile.errors import CaseError, format_count
from ...casefile.horizon import Horizon
from ...casefile.series.providers import ReplayProvider
from ...casefile.series.source import InputSource
from ...casefile.series.spec import PlainTable
from ...casefile.series.step_function import INSTANT
from ...casefile.series.time_series import REPEATS, TimeSeries, open_time_series
from ...casefile.series.windows import SeriesWindows
from ..file_watch import WatchedFiles
from .measured import MeasuredHistory, MeasuredSeries
from .pushed import PushedSeries
from .windows import LiveWindows

T = TypeVar("T")

_ENDLESS_STEP = 2**40
_SLOTS_PER_SEARCH = 4096
_MINUTES_PER_DAY = 1440


class _OpenedSeries(NamedTuple):
    """A series as its file last gave it, and the value to fall back on when no day has one."""

    series: TimeSeries
    last_value: float


class LiveProvider(ReplayProvider):
    """The provider for one party in live operation, from step `first` on.

    A series has three layers. The lowest is its file, which is read again whenever it changes. Measured slots take the
    place of the file's. Pushed values take the place of both, and of any forecast. Once a file has been read, missing
    or bad data gives a warning and a substitute.

    `pushed` holds the pushed values by key, and stays the caller's to change. With `simulated`, the files stand for
    the measurements of the present slot, as in a replay. `series_keys` collects the keys of the series that were read.
    """

    # Once the data has ended, the count of whole days depends on the time of day.
    _min_history_days = 1

    def __init__(self, origin: Horizon, first: int, pushed: dict[str, PushedSeries], *, simulated: bool) -> None:
        super().__init__(origin, range(first, _ENDLESS_STEP))
        self.pushed = pushed
        self.series_keys: set[str] = set()
        self.minimums: dict[str, float] = {}
        """The lowest value that a series may have, by the key of each that has one."""
        self.corrections: dict[str, str] = {}
        """The latest warning of values that were changed to meet a limit, by the key of each series involved."""
        self._tables: set[str] = set()
        self._simulated = simulated
        self._spans_whole_days = round(origin.slots * origin.slot_minutes / _MINUTES_PER_DAY, 9).is_integer()
        self._measured: dict[str, MeasuredHistory] = {}
        self._files: dict[str, WatchedFiles[_OpenedSeries]] = {}
        self._versions: dict[tuple[str, int], object] = {}

    def measure(self, key: str, start: float, value: float) -> None:
        """Record the measured mean of a series over the slot that begins at `start`, in seconds of UTC."""
        if key not in self._measured:
            self._measured[key] = MeasuredHistory(self.origin)
        self._measured[key].add(start, value)

    def forget_measured(self) -> None:
        """Forget the measured means of all series."""
        self._measured.clear()
        self._versions.clear()

    def with_updates(self, source: InputSource, key: str, values: Array, at_least: float | None) -> Array:
        """Return the values with the pushed ones laid over them. Of the first slot, only what is left of it counts.

        Values below `at_least` that were pushed or come from a file are raised to it, with a warning. They are left
        for the source to refuse if they are written in the party's own file, or fill most of a file's first window.
        """
        name = source.prefix + key
        lowest = np.inf
        if at_least is not None:
            self.minimums[name] = at_least
        if name in self.pushed:
            pushed = self.pushed[name]
            edges = self._edges(source.step, len(values), source.left)
            contributions, covered = pushed.over(edges)
            values = contributions + (1 - covered) * values
            lowest = pushed.lowest(edges[0])
            source.warn(key, self._expiry_warnings(pushed, edges))
        if at_least is not None and min(lowest, values.min()) < at_least:
            is_new = name not in self.series_keys and name not in self.pushed
            if not self._can_change(name) or (is_new and (values < at_least).mean() > 0.5):
                return values
            self._warn_of_correction(source, [key], f"values below {at_least:g} are taken as {at_least:g}")
            values = values.clip(min=at_least)
        self.series_keys.add(name)
        return values

    def held_at_most(self, source: InputSource, key: str, values: Array, limit: Array | float, limit_key: str) -> Array:
        """Lower the values to the limit, with a warning, unless both are written in the party's own file."""
        is_above = np.atleast_2d(values > limit).any(axis=0)
        keys = [key, limit_key]
        if not is_above.any() or not any(self._can_change(source.prefix + each) for each in keys):
            return values
        first = self._local_time(self.origin.edge(source.step + int(is_above.argmax())))
        slots = format_count(int(is_above.sum()), "slot")
        self._warn_of_correction(source, keys, f"is above {limit_key} in {slots} from {first}, and is held at it there")
        return np.minimum(values, limit)

    def _can_change(self, name: str) -> bool:
        """Return whether a series, or its samples or forecast, has been pushed or comes from a table."""
        return any(known == name or known.startswith(f"{name}.") for known in (*self.pushed, *self._tables))

    def _warn_of_correction(self, source: InputSource, keys: list[str], sentence: str) -> None:
        """Warn that values of the first of `keys` were changed, and note that for each of the series involved."""
        source.warn(keys[0], [sentence])
        for key in keys:
            self.corrections[source.prefix + key] = source.warnings[-1]

    def _expiry_warnings(self, pushed: PushedSeries, edges: Array) -> list[str]:
        """Return a warning if the pushed values end before the window between `edges` does."""
        end = pushed.last_end(edges[-1])
        if end > edges[-1] - INSTANT:
            return []
        time = self._local_time(end)
        if end > edges[0]:
            return [f"the pushed values run out at {time}, and the file's values are used from then on"]
        return [f"the pushed values ran out at {time}, so the file's values are back; push more, or drop the push"]

    def _local_time(self, seconds: float) -> str:
        try:
            return f"{datetime.fromtimestamp(seconds, ZoneInfo(self.origin.timezone)):%Y-%m-%d %H:%M}"
        except (OverflowError, OSError, ValueError):
            return f"{seconds:g} s of Unix time"

    def fall_back(self, source: InputSource, key: str, cause: str, fallback: str) -> None:
        """Warn that the data is too scarce and that the `fallback` is used, since operation must go on."""
        source.warn(key, [f"{cause}, so {fallback}"])

    def warn_of_rolling(self, source: InputSource, key: str, sentences: list[str]) -> None:
        """Give those of the warnings that apply to live operation."""
        source.warn(key, self._applicable(sentences))

    def _applicable(self, warnings: Sequence[str]) -> list[str]:
        """Leave out the warning that values repeat, if they repeat by whole days, which is taken as meant."""
        return [text for text in warnings if not (self._spans_whole_days and text == REPEATS)]

    def _cache_entry(self, source: InputSource, key: str, make: Callable[[], T], files: Sequence[str]) -> T:
        """Return `make()` as it was when one of `files` last changed and could be read."""
        paths = [source.folder / file for file in files]
        if paths:
            self._tables.add(source.prefix + key)
        watched = super()._cache_entry(source, key, lambda: WatchedFiles(paths, make), files)
        watched.refresh(make)
        source.warn(key, watched.warnings)
        return watched.value

    def _windows(self, source: InputSource, key: str, table: PlainTable) -> SeriesWindows:
        """Return the reader of the table, which is made anew when its file or its measurements have changed."""
        name = source.prefix + key
        self._tables.add(name)
        slots = source.horizon.slots
        file = self._files.get(name)
        if file is None or file.value.series.table != table:
            paths = [source.folder / table.file] if table.daily is None else []
            file = self._files[name] = WatchedFiles(paths, partial(self._open, source, table, None))
        file.refresh(partial(self._open, source, table, file.value.series))
        recorded, last_value = file.value
        measured = self._measured.get(name)
        version = (recorded, file.warnings, measured and measured.count)
        if self._versions.get((name, slots)) != version:
            series = MeasuredSeries(recorded, measured, self._applicable(recorded.warnings) + file.warnings)
            pushed = partial(self._pushed_slots, name.removesuffix(".ahead"), slots)
            self._readers[name, slots] = LiveWindows(series, slots, last_value, pushed, simulated=self._simulated)
            self._versions[name, slots] = version
        return self._readers[name, slots]

    def _edges(self, step: int, slots: int, left: float) -> Array:
        """Return the edges of a window's slots in seconds of UTC, with only the share `left` of the first slot."""
        edges = self.origin.edge(0) + 60 * self.origin.slot_minutes * np.arange(step, step + slots + 1.0)
        edges[0] = edges[1] - max(left * (edges[1] - edges[0]), INSTANT)
        return edges

    def _pushed_slots(self, key: str, slots: int, step: int) -> Flags:
        """Return which slots of a window pushed values cover. Of the first slot, only its end counts."""
        _, covered = self.pushed.get(key, PushedSeries()).over(self._edges(step, slots, 0.0))
        return covered > 1 - 1e-6

    def _open(self, source: InputSource, table: PlainTable, earlier: TimeSeries | None) -> _OpenedSeries:
        """Read a table. Refuse it if it has no value at all, or a gap in this window where `earlier` had none."""
        series = open_time_series(table, source.folder, self.origin, self.steps.start)
        begins, ends = series.span
        starts = series.starts(source.step, self.origin.slots)
        values = series.sample(starts).values
        if earlier:
            is_inside = (starts >= begins) & (starts + series.seconds <= ends)
            lost = starts[is_inside & np.isnan(values) & np.isfinite(earlier.sample(starts).values)]
            if len(lost):
                raise CaseError(series.missing_cause(lost[0]))
        # Some value must be there to fall back on. It is sought from the end of the data.
        first = self.origin.place(ends)[0] if series.has_gaps else source.step
        while np.isnan(values).all():
            if not series.has_gaps or self.origin.edge(first) <= begins:
                cause = series.missing_cause(begins if series.has_gaps else starts[0])
                raise CaseError(f"no slot has a value: {cause}")
            first -= _SLOTS_PER_SEARCH
            values = series.sample(series.starts(first, _SLOTS_PER_SEARCH)).values
        return _OpenedSeries(series, float(values[np.isfinite(values)][-1]))
