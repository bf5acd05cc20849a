"""Time on the x axis over weeks or years, where there are more slots than a picture has room for."""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..casefile.errors import counted
from ..casefile.horizon import Horizon
from .slot_axis import SlotAxis

_MOST_STEPS, _MOST_SINGLE_DAYS = 400, 200
_MOST_DAYS_WITH_CLOCK, _MOST_DAYS_WITH_DATES = 8, 100


class SpanAxis(SlotAxis):
    """Beyond `_MOST_STEPS` slots, each step that is drawn is the mean of a few slots, or of days or weeks."""

    def __init__(self, horizon: Horizon) -> None:
        super().__init__(horizon)
        least, day = math.ceil(horizon.slots / _MOST_STEPS), max(round(24 / horizon.slot_hours), 1)
        # Steps of a few hours over many days would be a comb of day and night.
        self.stride = math.ceil(least / day) * day if least > 1 and horizon.slots >= 14 * day else least
        if least > 1 and horizon.slots > _MOST_SINGLE_DAYS * day:
            self.stride = math.ceil(least / (7 * day)) * 7 * day
        self._firsts = np.arange(0, horizon.slots, self.stride)
        self._bounds = np.append(self._firsts, horizon.slots)
        self.dense = False

    @property
    def step_name(self) -> str:
        hours = self.stride * self.horizon.slot_hours
        return counted(self.stride, "slot") if hours % 24 else counted(round(hours / 24), "day").removeprefix("1 ")

    def steps(self, values: ArrayLike, reduction: np.ufunc = np.add) -> np.ndarray:
        """The means, or whatever else `reduction` finds in each step."""
        found = reduction.reduceat(np.asarray(values, dtype=float), self._firsts)
        found = found / np.diff(self._bounds) if reduction is np.add else found
        return np.append(found, found[-1])

    def line(self, axes: Axes, values: ArrayLike, **style: Any) -> Artist:
        style = {"linewidth": 0.9 if len(self._firsts) > 100 else 1.7} | style
        return axes.plot(self.edges[self._bounds], self.steps(values), drawstyle="steps-post", **style)[0]

    def band(self, axes: Axes, low: ArrayLike, high: ArrayLike, **style: Any) -> Artist:
        return self._fill(axes, self.steps(low), self.steps(high), style)

    def extremes(self, axes: Axes, low: ArrayLike, high: ArrayLike, **style: Any) -> Artist:
        return self._fill(axes, self.steps(low, np.fmin), self.steps(high, np.fmax), style)

    def _fill(self, axes: Axes, low: np.ndarray, high: np.ndarray, style: dict[str, Any]) -> Artist:
        return axes.fill_between(self.edges[self._bounds], low, high, step="post", linewidth=0, **style)

    def _set_ticks(self, axes: Axes, most: int) -> None:
        super()._set_ticks(axes, most)
        days, times = self.horizon.slots * self.horizon.slot_hours / 24, self.edge_times
        if times and days > _MOST_DAYS_WITH_CLOCK:
            unit, form = ("day", "{0.day} {0:%b}") if days <= _MOST_DAYS_WITH_DATES else ("month", "{0:%b}\n{0:%Y}")
            marks = [getattr(time, unit) for time in times]
            places = (np.flatnonzero(np.diff(marks)) + 1).tolist()
            places = places[:: math.ceil(len(places) / (most * 4 // 3))]
            axes.set_xticks(self.edges[places], [form.format(times[place]) for place in places])
