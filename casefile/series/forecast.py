"""Forecasting a series from its own past, as `ahead = { mean_of_days = N }` asks."""

import numpy as np

from .spec import Ahead
from .windows import SeriesWindows

# The oldest day keeps some weight, in case it is the only one with a value.
_MAX_HALVINGS = 500


class MeanOfDaysForecast:
    """The forecast for one window: in each slot, the mean of the same time of day on the latest N days.

    With `half_life_days` = h, day d = 0 … N − 1, counted from the latest, has the weight 2^(−d/h). A day that has no
    value for a slot is left out of that slot's mean. The cost is O(slots × N).

    `values` is NaN in a slot for which no day has a value. `lacks_history` says whether any value of `past` was
    missing.
    """

    def __init__(self, spec: Ahead, windows: SeriesWindows, step: int, warnings: list[str]) -> None:
        assert spec.mean_of_days is not None
        self._half_life = spec.half_life_days
        self.past = windows.past(step, spec.mean_of_days, warnings)
        past, _, skipped = self.past
        self.lacks_history = skipped is not None and np.isnan(past).any()
        if skipped is not None and skipped.any():
            # A day on which the clocks skipped a time does not count for that time, unless it is the only one.
            has_other_days = (np.isfinite(past) & ~skipped).any(axis=1, keepdims=True)
            past[skipped & has_other_days] = np.nan
        weights = np.ones(spec.mean_of_days)
        if self._half_life is not None:
            weights = 0.5 ** np.minimum(np.arange(spec.mean_of_days) / self._half_life, _MAX_HALVINGS)
        self.values = (past * weights).sum(axis=1) / weights.sum()
        if np.isnan(self.values).any():
            totals = (np.isfinite(past) * weights).sum(axis=1)
            self.values = np.nansum(past * weights, axis=1) / np.where(totals, totals, np.nan)

    def describe(self) -> str:
        """Return the method in words, such as "the mean of 5 to 7 past days"."""
        counts = np.isfinite(self.past.values).sum(axis=1)
        days = " to ".join(map(str, sorted({counts.min(), counts.max()})))
        return f"the {'mean' if self._half_life is None else 'weighted mean'} of {days} past days"
