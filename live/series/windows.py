"""One series table under `operate`, where every slot has a value, whatever the data covers."""

import math
from collections.abc import Callable

import numpy as np

from ...casefile.arrays import Array, Flags
from ...casefile.series.local_days import DAY, days_earlier
from ...casefile.series.windows import OwnValues, PastDays, SeriesWindows
from .measured import KEPT_DAYS, MeasuredSeries

_BLOCK_STEPS = 64
# The nearest days nearly always have a value, so few are tried at first.
_SEARCHES = np.split(np.arange(KEPT_DAYS + 4), [3, 32])


class LiveWindows(SeriesWindows):
    def __init__(
        self, track: MeasuredSeries, slots: int, last_value: float, pushed: Callable[[int], Flags], *, simulated: bool
    ) -> None:
        """`pushed` marks the slots of a window that need no value. `last_value` is for when no day has one."""
        # A measurement outdates the feed, so then it reads no further ahead than it must.
        super().__init__(track, range(1 if track.measured else _BLOCK_STEPS), slots)
        self._layers, self._last_value, self._pushed, self._simulated = track, last_value, pushed, simulated
        self.stated_units = track.own.stated_units

    def require_present_slots(self, *, measured: bool) -> None:
        """It needs none."""

    def present(self, step: int, warnings: list[str], foreseen: float = math.nan) -> float:
        (sample, values, repeated), place = self._own.at(step)
        is_row = not sample.filled[place] and sample.known[place] <= self.track.starts(step + 1, 1)[0]
        if np.isfinite(sample.measured[place]) and (is_row or self._simulated):
            return super().present(step, warnings)
        warnings += self.track.warnings
        if math.isfinite(foreseen):
            return foreseen
        self._warn_of(repeated[place : place + 1], step, warnings)
        return float(values[place])

    def window(self, step: int, warnings: list[str], first: int = 0) -> Array:
        block, place = self._own.at(step)
        slots = slice(place, place + self._slots)
        warnings += self.track.warnings
        if self.table.fill and block.sample.filled[slots].any():
            warnings.append(self._filled_in)
        self._warn_of(block.repeated[slots], step, warnings)
        return block.values[slots][first:].copy()

    def past(self, step: int, days: int, warnings: list[str], *, together: bool = False) -> PastDays:
        """Where these days have nothing to give, the first of them is the latest day that has."""
        past = super().past(step, days, warnings, together=together)
        unknown = np.isnan(past.values)
        lacking = unknown[:, 0] & unknown.any(axis=0).all() if together else unknown.all(axis=1)
        if lacking.any():
            block, place = self._own.at(step)
            lacking &= block.repeated[place : place + self._slots]
            past.values[lacking, 0] = block.values[place : place + self._slots][lacking]
            self._warn_of(lacking, step, warnings)
        return past

    def _warn_of(self, repeated: Flags, step: int, warnings: list[str]) -> None:
        if repeated.any() and (repeated & ~self._pushed(step)[: len(repeated)]).any():
            lacked = f"slots that {self.track.name} lacks repeat the latest day that has their time of day"
            warnings.append(f"its forecast has run out, so {lacked}")

    def _read_own(self, first: int) -> OwnValues:
        starts = self.track.starts(first, self._block_steps + self._slots - 1)
        sample = self.track.sample(starts)
        values, missing = sample.values.copy(), np.isnan(sample.values)
        if missing.any():
            values[missing] = self._repeats(starts[missing])
        return OwnValues(sample, values, missing)

    def _repeats(self, starts: Array) -> Array:
        own, measured, zone = self._layers.own, self._layers.measured, self.track.origin.timezone

        def in_file(times: Array) -> Array:
            return own.sample(times).values

        values, days = _nearest_day(in_file, own.span, starts, zone, back=True)
        if measured:
            recent, recent_days = _nearest_day(measured.at, measured.span, starts, zone, back=True)
            values = np.where(recent_days <= days, recent, values)
        if (missing := np.isnan(values)).any():
            values[missing] = _nearest_day(in_file, own.span, starts[missing], zone, back=False)[0]
        return np.where(np.isnan(values), self._last_value, values)


def _nearest_day(
    read: Callable[[Array], Array], span: tuple[float, float], starts: Array, zone: str, *, back: bool
) -> tuple[Array, Array]:
    """Each start's value on the nearest earlier, or later, day that has one, and how many days away that is."""
    near, far = (starts - span[1], starts - span[0]) if back else (span[0] - starts, span[1] - starts)
    nearest = np.maximum(near / DAY, 1).astype(np.intp)
    values, distances = np.full(len(starts), np.nan), np.full(len(starts), np.inf)
    for further in _SEARCHES:
        rows = np.flatnonzero(np.isnan(values) & (nearest + further[0] - 1 <= far / DAY))
        if not len(rows):
            break
        days = nearest[rows, None] + further
        moved, skipped = days_earlier(starts[rows, None], days if back else -days, zone)
        found = np.where(skipped, np.nan, read(moved))
        best = np.arange(len(rows)), np.isfinite(found).argmax(axis=1)
        values[rows], distances[rows] = found[best], np.where(np.isnan(found[best]), np.inf, days[best])
    return values, distances
