"""Time on the x axis. Slot k, from 1, spans k − ½ to k + ½, so a 23- or 25-hour day needs no special case."""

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

from ..casefile.horizon import Horizon
from .figures import literal, when_narrow

_DAY = 1440
_ROUND_MINUTES = (1, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720, _DAY)
# Beyond this, shapes go into a vector file as pixels, which keeps it small.
_MOST_VECTOR_SLOTS = 300
_MOST_NARROW_TICKS, _MOST_TICKS_BESIDE_NAMES = 5, 3


class SlotAxis:
    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        self.edges = np.arange(horizon.slots + 1) + 0.5
        self.dense = horizon.slots > _MOST_VECTOR_SLOTS
        self.edge_times = msgspec.structs.replace(horizon, slots=horizon.slots + 1).slot_starts()

    def line(self, axes: Axes, values: ArrayLike, **style: Any) -> Artist:
        """A value holds for its whole slot, so it is drawn as a step."""
        style = {"linewidth": 0.7 if self.dense else 1.7} | style
        return axes.plot(self.edges, _closed(values), drawstyle="steps-post", rasterized=self.dense, **style)[0]

    def band(self, axes: Axes, low: ArrayLike, high: ArrayLike, **style: Any) -> Artist:
        return axes.fill_between(
            self.edges, _closed(low), _closed(high), step="post", linewidth=0, rasterized=self.dense, **style
        )

    def apply(self, axes: Axes, *, labelled: bool = True, most_ticks: int = 9) -> None:
        axes.set_xlim(self.edges[0], self.edges[-1])
        self._set_ticks(axes, most_ticks)
        rows_are_named = isinstance(axes.yaxis.get_major_locator(), FixedLocator)
        most_narrow = _MOST_TICKS_BESIDE_NAMES if rows_are_named else _MOST_NARROW_TICKS
        when_narrow(axes, partial(self._set_ticks, axes, most_narrow))
        if self.edge_times:
            changes = len({time.utcoffset() for time in self.edge_times[:-1]}) > 1
            title = f"Time ({literal(self.horizon.timezone)}{'; the clocks change' if changes else ''})"
        else:
            title = f"Slot ({self.horizon.slot_minutes:g} min each)"
        if labelled:
            axes.set_xlabel(title)
        else:
            axes.tick_params(labelbottom=False)

    def _set_ticks(self, axes: Axes, most: int) -> None:
        if self.edge_times:
            places = _tick_places(self.edge_times, most)
            axes.set_xticks(self.edges[places], _tick_texts([self.edge_times[place] for place in places]))
        else:
            axes.xaxis.set_major_locator(MaxNLocator(most + 3, integer=True, min_n_ticks=1))

    def slot_name(self, slot: int) -> str:
        """`slot` counts from 0."""
        if not self.edge_times:
            return f"slot {slot + 1}"
        return f"slot {slot + 1}, {self.edge_times[slot]:%d %b %H:%M}"


def _closed(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    return np.append(array, array[-1])


def _tick_places(times: list[datetime], most: int) -> list[int]:
    """Round times of day if the slots begin on any, and otherwise every so many slots."""
    minutes = [time.hour * 60 + time.minute + time.second / 60 for time in times]
    places: list[int] = []
    for step in _ROUND_MINUTES:
        places = [place for place, minute in enumerate(minutes) if minute % step == 0]
        if len(places) <= most:
            break
    if len(places) < 2:
        places = list(range(len(times)))
    return places[:: math.ceil(len(places) / most)]


def _tick_texts(times: list[datetime]) -> list[str]:
    clock = "%H:%M:%S" if any(time.second for time in times) else "%H:%M"
    texts = []
    for before, time in zip([None, *times], times, strict=False):
        if before is None or time.date() != before.date():
            note = f"\n{time.day} {time:%b}"
        else:
            note = f"\n{time:%Z}" if time.utcoffset() != before.utcoffset() else ""
        texts.append(time.strftime(clock) + note)
    return texts
