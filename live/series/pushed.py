"""Values that were sent in place of a file's."""

from bisect import bisect_left, bisect_right

import numpy as np
from msgspec import Struct

from ...casefile.arrays import Array

MOST_PUSHED = 100_000


class PushedSeries(Struct, frozen=True):
    """A value between each bound and the next, in seconds of UTC. It is None between two pushes."""

    bounds: list[float] = []
    values: list[float | None] = []

    def updated(self, times: list[float], values: list[float], slot_seconds: float, since: float) -> "PushedSeries":
        """With a push laid over it, and without what ended before `since`. `times` rise."""
        if not times:
            return self
        end = times[-1] + (times[-1] - times[-2] if len(times) > 1 else slot_seconds)
        # From each bound on; nothing holds after the last.
        old, before, after = (
            [None, *self.values, None],
            bisect_left(self.bounds, times[0]),
            bisect_right(self.bounds, end),
        )
        bounds = [*self.bounds[:before], *times, end, *self.bounds[after:]]
        held = [*old[1 : before + 1], *values, *old[after : len(self.bounds) + 1]]
        first = max(bisect_right(bounds, since) - 1, 0)
        bounds = bounds[first : first + MOST_PUSHED + 1]
        return PushedSeries(bounds, held[first : first + len(bounds) - 1]) if len(bounds) > 1 else PushedSeries()

    def lowest(self, since: float) -> float:
        later = self.values[max(bisect_right(self.bounds, since) - 1, 0) :]
        return min((value for value in later if value is not None), default=np.inf)

    def over(self, edges: Array) -> tuple[Array, Array]:
        """Between each edge and the next: what it adds to the mean, and the share of the time that it covers."""
        first, stop = max(bisect_right(self.bounds, edges[0]) - 1, 0), bisect_left(self.bounds, edges[-1])
        if not (held := self.values[first:stop]):
            return np.zeros(len(edges) - 1), np.zeros(len(edges) - 1)
        bounds = np.array(self.bounds[first : first + len(held) + 1])
        cuts = np.union1d(edges, bounds.clip(edges[0], edges[-1]))
        values = np.array([None, *held, None], dtype=float)[np.searchsorted(bounds, cuts[:-1], side="right")]
        slots = np.searchsorted(edges, cuts[:-1], side="right") - 1
        shares = np.diff(cuts) / np.diff(edges)[slots] * np.isfinite(values)
        sums, covered = np.array(
            [np.bincount(slots, shares * np.nan_to_num(values)), np.bincount(slots, shares)], float
        )
        return sums, covered.round(12)
