"""A column of a file as a step function of time, and its means over slots."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Flags

INSTANT = 1e-3
"""The number of seconds within which two times count as the same."""


class SlotMeans(NamedTuple):
    """The means of a series over some slots, with when each became known."""

    values: Array
    measured: Array
    """Each mean as it appeared when its slot ended."""
    known: Array
    """The time from which each mean is final, in seconds of UTC."""
    filled: Flags
    """Whether each mean rests on a value that `fill` supplied."""

    @classmethod
    def certain(cls, values: Array, starts: Array) -> "SlotMeans":
        """Return means that are final from the start of their slots, with nothing filled in."""
        return cls(values, values, starts, np.zeros(starts.shape, bool))


@dataclass(frozen=True)
class StepFunction:
    """A function of time with one value between each bound and the next, in seconds of UTC.

    A piece is NaN if a plan that needed it would be refused. `known` is when each piece became known, and never falls.
    `filled` marks the pieces that `fill` supplied.
    """

    bounds: Array
    values: Array
    known: Array
    filled: Flags

    def sample(self, starts: Array, seconds: float) -> SlotMeans:
        """Return the time-weighted means over slots of `seconds` from `starts`, with NaN for any beyond the bounds.

        The cost is a binary search for each slot, plus the number of overlaps between slots and pieces.
        """
        bounds = self.bounds
        ends = starts + seconds
        count = len(starts)
        first = np.searchsorted(bounds, starts + INSTANT) - 1
        stop = np.searchsorted(bounds, ends - INSTANT)
        is_inside = (first >= 0) & (stop < len(bounds))
        sizes = np.where(is_inside, stop - first, 0)
        # `slots` and `pieces` list every pair of a slot and a piece that overlap.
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
