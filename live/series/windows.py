"""One series in live operation, where every slot must get a value, whatever the data covers."""

from collections.abc import Callable

import numpy as np

from ...casefile.arrays import Array, Flags
from ...casefile.series.local_days import DAY, days_earlier
from ...casefile.series.windows import PastDays, SeriesWindows
from .measured import KEPT_DAYS, MeasuredSeries

_BLOCK_STEPS = 64
# The nearest days nearly always have a value, so few are tried at first.
_SEARCH_STAGES = np.split(np.arange(KEPT_DAYS + 4), [3, 32])


class LiveWindows(SeriesWindows):
    """The reader of a series that never refuses a window.

    A slot with no value takes that of the latest earlier day, measured or in the file; else that of the nearest later
    day in the file; else `last_value`. `pushed(step)` marks the slots of a window that pushed values cover, which need
    no warning. With `simulated`, the file stands for the measurement of the present slot, as in a replay.
    """

    def __init__(
        self, series: MeasuredSeries, slots: int, last_value: float, pushed: Callable[[int], Flags], *, simulated: bool
    ) -> None:
        # Each measurement outdates the reader, so a measured series is read no further ahead than it must be.
        super().__init__(series, range(1 if series.measured else _BLOCK_STEPS), slots)
        self._layers = series
        self._last_value = last_value
        self._pushed = pushed
        self._simulated = simulated

    def require_present_slots(self, *, measured: bool) -> None:
        """Require nothing, since every slot has a substitute."""

    def present(self, step: int, warnings: list[str], estimates: Array) -> float:
        """Return the value in slot `step` if the data has one, else the mean of `estimates`, else a substitute."""
        (sample, values, repeated), index = self._values.at(step)
        is_recorded = not sample.filled[index] and sample.known[index] <= self.series.starts(step + 1, 1)[0]
        if np.isfinite(sample.measured[index]) and (is_recorded or self._simulated):
            return super().present(step, warnings, estimates)
        warnings += self.series.warnings
        if np.isfinite(estimates).any():
            return float(estimates[np.isfinite(estimates)].mean())
        self._warn_of_repeats(repeated[index : index + 1], step, warnings)
        return float(values[index])

    def as_forecast(self, step: int, warnings: list[str]) -> Array:
        """Return the whole window, since the present slot may not have been measured."""
        return self.window(step, warnings)

    def past(self, step: int, days: int, warnings: list[str], *, together: bool = False) -> PastDays:
        """Return the past days. Where they give nothing, the first of them takes the latest day that has a value."""
        past = super().past(step, days, warnings, together=together)
        unknown = np.isnan(past.values)
        no_day_is_whole = unknown.any(axis=0).all()
        lacking = unknown[:, 0] & no_day_is_whole if together else unknown.all(axis=1)
        if lacking.any():
            block, index = self._values.at(step)
            lacking &= block.repeated[index : index + self._slots]
            past.values[lacking, 0] = block.values[index : index + self._slots][lacking]
            self._warn_of_repeats(lacking, step, warnings)
        return past

    def _warn_of_repeats(self, repeated: Flags, step: int, warnings: list[str]) -> None:
        if repeated.any() and (repeated & ~self._pushed(step)[: len(repeated)]).any():
            remedy = f"slots that {self.series.name} lacks repeat the latest day that has their time of day"
            warnings.append(f"its forecast has run out, so {remedy}")

    def _substitutes(self, starts: Array) -> Array:
        recorded = self._layers.recorded
        measured = self._layers.measured
        zone = self.series.origin.timezone

        def in_file(times: Array) -> Array:
            return recorded.sample(times).values

        values, days = _nearest_day(in_file, recorded.span, starts, zone, back=True)
        if measured:
            recent, recent_days = _nearest_day(measured.at, measured.span, starts, zone, back=True)
            values = np.where(recent_days <= days, recent, values)
        if (missing := np.isnan(values)).any():
            values[missing] = _nearest_day(in_file, recorded.span, starts[missing], zone, back=False)[0]
        return np.where(np.isnan(values), self._last_value, values)


def _nearest_day(
    read: Callable[[Array], Array], span: tuple[float, float], starts: Array, zone: str, *, back: bool
) -> tuple[Array, Array]:
    """Return each slot's value on the nearest earlier (`back`) or later day that has one, and the distance in days.

    `read` has values only within `span`. Where no day is found, the value is NaN and the distance infinite.
    """
    near, far = (starts - span[1], starts - span[0]) if back else (span[0] - starts, span[1] - starts)
    nearest = np.maximum(near / DAY, 1).astype(np.intp)
    values = np.full(len(starts), np.nan)
    distances = np.full(len(starts), np.inf)
    for further in _SEARCH_STAGES:
        rows = np.flatnonzero(np.isnan(values) & (nearest + further[0] - 1 <= far / DAY))
        if not len(rows):
            break
        days = nearest[rows, None] + further
        moved, skipped = days_earlier(starts[rows, None], days if back else -days, zone)
        found = np.where(skipped, np.nan, read(moved))
        first_found = np.arange(len(rows)), np.isfinite(found).argmax(axis=1)
        values[rows] = found[first_found]
        distances[rows] = np.where(np.isnan(values[rows]), np.inf, days[first_found])
    return values, distances
