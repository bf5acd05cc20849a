"""The time axes of plots: SlotAxis for a horizon, and SpanAxis for a replay over weeks or years.

Slot k, from 1, spans k − ½ to k + ½, so a 23- or 25-hour day needs no special case.
"""

import math
from datetime import datetime
from functools import partial
from typing import Any

import msgspec
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, MaxNLocator
from numpy.typing import ArrayLike

from ..casefile.errors import format_count
from ..casefile.horizon import Horizon
from .figures import escape_text, when_narrow

_MINUTES_PER_DAY = 1440
_ROUND_MINUTES = (1, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720, _MINUTES_PER_DAY)
# Beyond this, shapes go into a vector file as pixels, which keeps it small.
_MAX_VECTOR_SLOTS = 300
_MAX_NARROW_TICKS, _MAX_TICKS_BESIDE_NAMES = 5, 3


class SlotAxis:
    """The x axis of a horizon, which draws a series as one step for each slot."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        self.edges = np.arange(horizon.slots + 1) + 0.5
        self.dense = horizon.slots > _MAX_VECTOR_SLOTS
        self.edge_times = msgspec.structs.replace(horizon, slots=horizon.slots + 1).slot_starts()

    def line(self, axes: Axes, values: ArrayLike, **style: Any) -> Artist:
        """Draw a series as steps, since a value holds for its whole slot."""
        style = {"linewidth": 0.7 if self.dense else 1.7} | style
        return axes.plot(self.edges, _repeat_last(values), drawstyle="steps-post", rasterized=self.dense, **style)[0]

    def band(self, axes: Axes, low: ArrayLike, high: ArrayLike, **style: Any) -> Artist:
        """Fill the area between two series."""
        return axes.fill_between(
            self.edges, _repeat_last(low), _repeat_last(high), step="post", linewidth=0, rasterized=self.dense, **style
        )

    def apply(self, axes: Axes, *, labelled: bool = True, max_ticks: int = 9) -> None:
        """Set the limits and ticks of the x axis. Only a `labelled` one gets tick labels and a title."""
        axes.set_xlim(self.edges[0], self.edges[-1])
        self._set_ticks(axes, max_ticks)
        rows_are_named = isinstance(axes.yaxis.get_major_locator(), FixedLocator)
        max_narrow_ticks = _MAX_TICKS_BESIDE_NAMES if rows_are_named else _MAX_NARROW_TICKS
        when_narrow(axes, partial(self._set_ticks, axes, max_narrow_ticks))
        if self.edge_times:
            changes = len({time.utcoffset() for time in self.edge_times[:-1]}) > 1
            title = f"Time ({escape_text(self.horizon.timezone)}{'; the clocks change' if changes else ''})"
        else:
            title = f"Slot ({self.horizon.slot_minutes:g} min each)"
        if labelled:
            axes.set_xlabel(title)
        else:
            axes.tick_params(labelbottom=False)

    def _set_ticks(self, axes: Axes, max_ticks: int) -> None:
        if self.edge_times:
            indices = _tick_indices(self.edge_times, max_ticks)
            axes.set_xticks(self.edges[indices], _tick_texts([self.edge_times[index] for index in indices]))
        else:
            axes.xaxis.set_major_locator(MaxNLocator(max_ticks + 3, integer=True, min_n_ticks=1))

    def slot_name(self, slot: int) -> str:
        """Return the number and start time of a slot, as text. `slot` counts from 0."""
        if not self.edge_times:
            return f"slot {slot + 1}"
        return f"slot {slot + 1}, {self.edge_times[slot]:%d %b %H:%M}"


def _repeat_last(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    return np.append(array, array[-1])


def _tick_indices(times: list[datetime], max_ticks: int) -> list[int]:
    """Return the slot edges that get a tick: round times of day if there are any, or else evenly spaced ones."""
    minutes = [time.hour * 60 + time.minute + time.second / 60 for time in times]
    indices: list[int] = []
    for step in _ROUND_MINUTES:
        indices = [index for index, minute in enumerate(minutes) if minute % step == 0]
        if len(indices) <= max_ticks:
            break
    if len(indices) < 2:
        indices = list(range(len(times)))
    return indices[:: math.ceil(len(indices) / max_ticks)]


def _tick_texts(times: list[datetime]) -> list[str]:
    """Return the tick labels. A label adds the date when that changes, and the zone when the clocks change."""
    clock = "%H:%M:%S" if any(time.second for time in times) else "%H:%M"
    texts = []
    for before, time in zip([None, *times], times, strict=False):
        if before is None or time.date() != before.date():
            note = f"\n{time.day} {time:%b}"
        else:
            note = f"\n{time:%Z}" if time.utcoffset() != before.utcoffset() else ""
        texts.append(time.strftime(clock) + note)
    return texts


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
        return (
            format_count(self.stride, "slot")
            if hours % 24
            else format_count(round(hours / 24), "day").removeprefix("1 ")
        )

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
