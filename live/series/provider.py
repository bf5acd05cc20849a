"""One party's series under `operate`: from files that change and run out, from measurements, and from pushes."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...casefile.arrays import Array, Flags
from ...casefile.errors import CaseError
from ...casefile.horizon import Horizon
from ...casefile.series.providers import ReplayProvider
from ...casefile.series.spec import PlainTable
from ...casefile.series.step_function import INSTANT
from ...casefile.series.time_series import REPEATS, TimeSeries, open_time_series
from ...casefile.series.windows import SeriesWindows
from ..file_watch import WatchedFiles
from .measured import MeasuredHistory, MeasuredSeries
from .pushed import PushedSeries
from .windows import LiveWindows

_PROBED_SLOTS = 4096


class _Opened(NamedTuple):
    track: TimeSeries
    last_value: float


class LiveProvider(ReplayProvider):
    def __init__(self, origin: Horizon, first: int, pushed: dict[str, PushedSeries], *, simulated: bool) -> None:
        """`pushed` stays the caller's to change. `simulated` lets the files play the present, as in a replay."""
        super().__init__(origin, range(first, 2**40))
        self.pushed, self._simulated = pushed, simulated
        self.series_keys: set[str] = set()
        self.repeats_by_day = round(origin.slots * origin.slot_minutes / 1440, 9).is_integer()
        self._measured: dict[str, MeasuredHistory] = {}
        self._files: dict[str, WatchedFiles[_Opened]] = {}
        self._versions: dict[tuple[str, int], object] = {}

    def measure(self, key: str, start: float, value: float) -> None:
        """`value` is the mean of the slot that begins at `start`, in seconds of UTC."""
        if key not in self._measured:
            self._measured[key] = MeasuredHistory(self.origin)
        self._measured[key].add(start, value)

    def with_pushed(self, key: str, values: Array, step: int, left: float) -> Array:
        """Of the first slot, only the share that is `left` counts."""
        if key not in self.pushed:
            return values
        sums, shares = self.pushed[key].over(self._edges(step, len(values), left))
        return sums + (1 - shares) * values

    def feed(self, key: str, table: PlainTable, path: Path, slots: int, step: int) -> SeriesWindows:
        file = self._files.get(key)
        if file is None or file.value.track.table != table:
            paths = [path.parent / table.file] if table.daily is None else []
            file = self._files[key] = WatchedFiles(paths, partial(self._open, table, path.parent, step, None))
        file.refresh(partial(self._open, table, path.parent, step, file.value.track))
        (own, last_value), measured = file.value, self._measured.get(key)
        version = own, file.warnings, measured and measured.count
        if self._versions.get((key, slots)) != version:
            doubts = [text for text in own.warnings if not (self.repeats_by_day and text == REPEATS)]
            track = MeasuredSeries(own, measured, doubts + file.warnings)
            pushed = partial(self._is_pushed, key.removesuffix(".ahead"), slots)
            self._feeds[key, slots] = LiveWindows(track, slots, last_value, pushed, simulated=self._simulated)
            self._versions[key, slots] = version
        return self._feeds[key, slots]

    def _edges(self, step: int, slots: int, left: float) -> Array:
        edges = self.origin.edge(0) + 60 * self.origin.slot_minutes * np.arange(step, step + slots + 1.0)
        edges[0] = edges[1] - max(left * (edges[1] - edges[0]), INSTANT)
        return edges

    def _is_pushed(self, key: str, slots: int, step: int) -> Flags:
        return self.pushed.get(key, PushedSeries()).over(self._edges(step, slots, 0.0))[1] > 1 - 1e-6

    def _open(self, table: PlainTable, folder: Path, step: int, earlier: TimeSeries | None) -> _Opened:
        track = open_time_series(table, folder, self.origin, self.steps.start)
        window = track.starts(step, self.origin.slots)
        values = track.sample(window).values
        if earlier:
            is_inside = (window >= track.span[0]) & (window + track.seconds <= track.span[1])
            for start in window[is_inside & np.isnan(values) & np.isfinite(earlier.sample(window).values)]:
                raise CaseError(track.why_missing(start))
        # Some value must be there to fall back on. It is sought from the end of the data.
        begins, ends = track.span
        stop = self.origin.place(ends)[0] if track.has_holes else step
        while np.isnan(values).all():
            if not track.has_holes or self.origin.edge(stop) <= begins:
                raise CaseError(f"no slot has a value: {track.why_missing(begins if track.has_holes else window[0])}")
            values = track.sample(track.starts(stop := stop - _PROBED_SLOTS, _PROBED_SLOTS)).values
        return _Opened(track, float(values[np.isfinite(values)][-1]))
