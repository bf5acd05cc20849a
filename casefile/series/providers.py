"""One party's series over a whole span of rolling dispatch."""

from pathlib import Path

from ..horizon import Horizon
from .spec import PlainTable
from .time_series import open_time_series
from .windows import SeriesWindows


class ReplayProvider:
    repeats_by_day = False
    """Whether values that repeat every `slots` slots are taken as meant."""

    def __init__(self, origin: Horizon, steps: range) -> None:
        """Window k is `origin` shifted by k slots. `steps` are the windows that will be asked for."""
        self.origin, self.steps = origin, steps
        self._feeds: dict[tuple[str, int], SeriesWindows] = {}

    def feed(self, key: str, table: PlainTable, path: Path, slots: int, step: int) -> SeriesWindows:
        """The table under `key` of the file at `path`, for the window at `step`. It is opened only once."""
        feed = self._feeds.get((key, slots))
        if feed is None or feed.table != table:
            track = open_time_series(table, path.parent, self.origin, self.steps.start)
            feed = self._feeds[key, slots] = SeriesWindows(track, self.steps, slots)
        return feed
