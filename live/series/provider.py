"""The series provider of live operation."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ...casefile.arrays import Array, Flags
from ...casefile.errors import CaseError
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

    def with_updates(self, source: InputSource, key: str, values: Array, at_least: float | None) -> Array:
        """Return the values with the pushed ones laid over them. Of the first slot, only what is left of it counts.

        A push below `at_least` is refused, even for a later window. What a file has come to hold cannot be refused,
        so after the first reading it is raised to `at_least`.
        """
        name = source.prefix + key
        if name in self.pushed:
            pushed = self.pushed[name]
            if at_least is not None and (lowest := pushed.lowest(self.origin.edge(source.step))) < at_least:
                raise source.error(key, f"must be at least {at_least:g}, not {lowest:.10g}")
            contributions, covered = pushed.over(self._edges(source.step, len(values), source.left))
            values = contributions + (1 - covered) * values
        if at_least is not None and values.min() < at_least:
            if name not in self.series_keys:
                return values
            source.warn(key, [f"values below {at_least:g} are taken as {at_least:g}"])
            values = values.clip(min=at_least)
        self.series_keys.add(name)
        return values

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
        watched = super()._cache_entry(source, key, lambda: WatchedFiles(paths, make), files)
        watched.refresh(make)
        source.warn(key, watched.warnings)
        return watched.value

    def _windows(self, source: InputSource, key: str, table: PlainTable) -> SeriesWindows:
        """Return the reader of the table, which is made anew when its file or its measurements have changed."""
        name = source.prefix + key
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
