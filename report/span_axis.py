"""The time axis of a replay over weeks or years, which has more slots than a plot has room for."""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..casefile.errors import counted
from ..casefile.horizon import Horizon
from .slot_axis import SlotAxis

_MAX_STEPS, _MAX_SINGLE_DAYS = 400, 200
_MAX_DAYS_WITH_CLOCK, _MAX_DAYS_WITH_DATES = 8, 100


class SpanAxis(SlotAxis):
    """A SlotAxis that, beyond `_MAX_STEPS` slots, draws the mean of every `stride` slots as one step."""

    def __init__(self, horizon: Horizon) -> None:
        super().__init__(horizon)
        self.stride = math.ceil(horizon.slots / _MAX_STEPS)
        day = max(round(24 / horizon.slot_hours), 1)
        # Over many days, steps of a few hours would show only day and night. So they become whole days or weeks.
        if self.stride > 1 and horizon.slots >= 14 * day:
            period = 7 * day if horizon.slots > _MAX_SINGLE_DAYS * day else day
            self.stride = math.ceil(self.stride / period) * period
        self._first_slots = np.arange(0, horizon.slots, self.stride)
        self._bounds = np.append(self._first_slots, horizon.slots)
        self.dense = False

    @property
    def step_name(self) -> str:
        """The length of a step in words, such as "day" or "4 slots"."""
        hours = self.stride * self.horizon.slot_hours
        return counted(self.stride, "slot") if hours % 24 else counted(round(hours / 24), "day").removeprefix("1 ")

    def steps(self, values: ArrayLike, reduction: np.ufunc = np.add) -> np.ndarray:
        """Return the mean of each step, or another `reduction` of it, with the last value repeated for drawing."""
        reduced = reduction.reduceat(np.asarray(values, dtype=float), self._first_slots)
        reduced = reduced / np.diff(self._bounds) if reduction is np.add else reduced
        return np.append(reduced, reduced[-1])

    def line(self, axes: Axes, values: ArrayLike, **style: Any) -> Artist:
        """Draw the mean of a series in each step."""
        style = {"linewidth": 0.9 if len(self._first_slots) > 100 else 1.7} | style
        return axes.plot(self.edges[self._bounds], self.steps(values), drawstyle="steps-post", **style)[0]

    def band(self, axes: Axes, low: ArrayLike, high: ArrayLike, **style: Any) -> Artist:
        """Fill the area between the means of two series in each step."""
        return self._fill(axes, self.steps(low), self.steps(high), style)

    def extremes(self, axes: Axes, low: ArrayLike, high: ArrayLike, **style: Any) -> Artist:
        """Fill the area between the minimum of `low` and the maximum of `high` in each step."""
        return self._fill(axes, self.steps(low, np.fmin), self.steps(high, np.fmax), style)

    def _fill(self, axes: Axes, low: np.ndarray, high: np.ndarray, style: dict[str, Any]) -> Artist:
        return axes.fill_between(self.edges[self._bounds], low, high, step="post", linewidth=0, **style)

    def _set_ticks(self, axes: Axes, max_ticks: int) -> None:
        super()._set_ticks(axes, max_ticks)
        days, times = self.horizon.slots * self.horizon.slot_hours / 24, self.edge_times
        if times and days > _MAX_DAYS_WITH_CLOCK:
            unit, form = ("day", "{0.day} {0:%b}") if days <= _MAX_DAYS_WITH_DATES else ("month", "{0:%b}\n{0:%Y}")
            marks = [getattr(time, unit) for time in times]
            indices = (np.flatnonzero(np.diff(marks)) + 1).tolist()
            indices = indices[:: math.ceil(len(indices) / (max_ticks * 4 // 3))]
            axes.set_xticks(self.edges[indices], [form.format(times[index]) for index in indices])
