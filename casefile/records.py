"""One party's series over a whole span of rolling dispatch."""

from pathlib import Path

from .feed import Feed
from .horizon import Horizon
from .series_table import PlainTable


class Records:
    def __init__(self, origin: Horizon, steps: range) -> None:
        """Window k is `origin` shifted by k slots. `steps` are the windows that will be asked for."""
        self.origin, self.steps = origin, steps
        self._feeds: dict[tuple[str, int], Feed] = {}

    def feed(self, key: str, table: PlainTable, path: Path, slots: int) -> Feed:
        """The table under `key` of the file at `path`. It is opened only once."""
        feed = self._feeds.get((key, slots))
        if feed is None or feed.table != table:
            feed = self._feeds[key, slots] = Feed(table, path.parent, self.origin, self.steps, slots)
        return feed
