"""Values of a series that were pushed to a running party, to be used in place of its file's."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from ...casefile.arrays import Array

MAX_PUSHED_VALUES = 100_000


class PushedSeries(Struct, frozen=True):
    """A step function with a value between each bound and the next, in seconds of UTC, and None between pushes."""

    bounds: list[float] = []
    values: list[float | None] = []

    def updated(
        self, times: list[float], values: Sequence[float | None], slot_seconds: float, since: float
    ) -> "PushedSeries":
        """Return the series with a push laid over it, and without what ended before `since`.

        `times` rise. The last value holds for as long as the one before it, or for a slot if it is the only one.
        Where a value is None, what was pushed before stays.
        """
        if not times:
            return self
        end = times[-1] + (times[-1] - times[-2] if len(times) > 1 else slot_seconds)
        if None in values:
            times, values = self._filled(times, values, end)
        before = bisect_left(self.bounds, times[0])
        after = bisect_right(self.bounds, end)
        # `old[i]` is the value just before bound i. There is none before the first bound, or after the last.
        old = [None, *self.values, None]
        bounds = [*self.bounds[:before], *times, end, *self.bounds[after:]]
        pieces = [*old[1 : before + 1], *values, *old[after : len(self.bounds) + 1]]
        first = max(bisect_right(bounds, since) - 1, 0)
        bounds = bounds[first : first + MAX_PUSHED_VALUES + 1]
        return PushedSeries(bounds, pieces[first : first + len(bounds) - 1]) if len(bounds) > 1 else PushedSeries()

    def _filled(
        self, times: list[float], values: Sequence[float | None], end: float
    ) -> tuple[list[float], list[float | None]]:
        """Return the times and values of a push that lasts until `end`, with this series' values in its gaps."""
        old = [None, *self.values, None]
        pieces: dict[float, float | None] = {}
        for start, stop, value in zip(times, [*times[1:], end], values, strict=True):
            pieces[start] = value
            if value is None:
                first = bisect_right(self.bounds, start)
                pieces[start] = old[first]
                for index in range(first, bisect_left(self.bounds, stop)):
                    pieces[self.bounds[index]] = old[index + 1]
        return list(pieces), list(pieces.values())

    def last_end(self, before: float) -> float:
        """Return the end of the last value that begins before the time `before`, or infinity if there is none."""
        for index in reversed(range(min(bisect_left(self.bounds, before), len(self.values)))):
            if self.values[index] is not None:
                return self.bounds[index + 1]
        return np.inf

    def lowest(self, since: float) -> float:
        """Return the lowest value from the time `since` on, or infinity if there is none."""
        later = self.values[max(bisect_right(self.bounds, since) - 1, 0) :]
        return min((value for value in later if value is not None), default=np.inf)

    def over(self, edges: Array) -> tuple[Array, Array]:
        """Return what the pushes add to the mean of each slot between `edges`, and the share of it they cover."""
        first = max(bisect_right(self.bounds, edges[0]) - 1, 0)
        pieces = self.values[first : bisect_left(self.bounds, edges[-1])]
        if not pieces:
            return np.zeros(len(edges) - 1), np.zeros(len(edges) - 1)
        bounds = np.array(self.bounds[first : first + len(pieces) + 1])
        cuts = np.union1d(edges, bounds.clip(edges[0], edges[-1]))
        values = np.array([None, *pieces, None], dtype=float)[np.searchsorted(bounds, cuts[:-1], side="right")]
        slots = np.searchsorted(edges, cuts[:-1], side="right") - 1
        shares = np.diff(cuts) / np.diff(edges)[slots] * np.isfinite(values)
        contributions = np.bincount(slots, shares * np.nan_to_num(values)).astype(float)
        return contributions, np.bincount(slots, shares).astype(float).round(12)
