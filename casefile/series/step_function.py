"""A column over all of its time, with NaN wherever a plan that needed it would be refused."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Flags

INSTANT = 1e-3
"""Seconds within which two times are the same."""


class SlotMeans(NamedTuple):
    """Means over slots. Each is settled from the time `known` on; `measured` is how it looked when its slot ended."""

    values: Array
    measured: Array
    known: Array
    filled: Flags

    @classmethod
    def certain(cls, values: Array, starts: Array) -> "SlotMeans":
        return cls(values, values, starts, np.zeros(len(values), bool))


@dataclass(frozen=True)
class StepFunction:
    """A value between each bound and the next, in seconds of UTC. `known` never falls."""

    bounds: Array
    values: Array
    known: Array
    filled: Flags

    def sample(self, starts: Array, seconds: float) -> SlotMeans:
        bounds, ends, count = self.bounds, starts + seconds, len(starts)
        first, stop = np.searchsorted(bounds, starts + INSTANT) - 1, np.searchsorted(bounds, ends - INSTANT)
        is_inside = (first >= 0) & (stop < len(bounds))
        sizes = np.where(is_inside, stop - first, 0)
        slots = np.repeat(np.arange(count), sizes)
        pieces = np.arange(len(slots)) + (first + sizes - np.cumsum(sizes))[slots]
        overlaps = np.minimum(bounds[pieces + 1], ends[slots]) - np.maximum(bounds[pieces], starts[slots])
        shares = overlaps / np.bincount(slots, overlaps, count)[slots]
        values = np.where(is_inside, np.bincount(slots, shares * self.values[pieces], count), np.nan)
        # What was not yet known at the end of a slot looked like the last piece that was.
        latest = np.minimum(pieces, np.searchsorted(self.known, ends, side="right")[slots] - 1)
        measured = np.bincount(slots, shares * np.where(latest < 0, np.nan, self.values[latest]), count)
        known = np.full(count, np.inf)
        known[is_inside] = self.known[stop[is_inside] - 1]
        filled = np.bincount(slots, self.filled[pieces], count) > 0
        return SlotMeans(values, np.where(np.isnan(values), np.nan, measured), known, filled)
