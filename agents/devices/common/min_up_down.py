"""When a unit that can stop may start and stop, and what that costs."""

import math
from itertools import pairwise
from math import inf
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource
from ....casefile.settings import NonNegative
from ...device import SlotPart
from ...kinds import DeviceSpec

On = NDArray[np.bool_]
Tiers = Annotated[list[tuple[NonNegative, NonNegative]], Meta(min_length=1)]
_LONG_ENOUGH, _ROUNDING = 1e9, 1e-6


class CommitmentSpec(DeviceSpec, frozen=True, kw_only=True):
    can_stop: bool = False
    """in each slot it is off, or between its limits. Only while on does its curve count, or can it offer reserve.
    Where `max_power` is below `min_power`, it is off"""
    start_cost: NonNegative | Tiers = 0.0
    """[money] a number, or `[[hours off, cost], …]`, of which the last that has been reached applies, or else the
    first"""
    min_up_hours: NonNegative = 0.0
    """[hours] once started, it stays on this long, or to the end of the horizon"""
    min_down_hours: NonNegative = 0.0
    """[hours] likewise, once stopped"""
    initially_on: bool | None = None
    """its state before the first slot. Default: false, unless `initial_power` is above 0"""
    initial_hours: NonNegative | None = None
    """[hours] for how long it has been in that state. Default: long enough for anything"""


def require_no_commitment_keys(spec: CommitmentSpec, source: InputSource, *others: str) -> None:
    defaults = CommitmentSpec()
    for key in ("start_cost", "min_up_hours", "min_down_hours", "initially_on", "initial_hours", *others):
        if getattr(spec, key) != getattr(defaults, key, None):
            raise source.error(key, "needs can_stop = true")


class MinUpDownTimes:
    """Lengths are in slots, and costs per hour of a slot, as all of a turn's are."""

    def __init__(self, spec: CommitmentSpec, source: InputSource, available: On, *, was_on: bool) -> None:
        self.slots, self._hours = source.horizon.slots, source.horizon.slot_hours
        self.available = available
        timed = source.state.get("timed", was_on if spec.initially_on is None else spec.initially_on)
        self.was_on = source.state.get("on", timed) > 0.5
        self.was_switched = self.was_on != timed
        """It was measured in another state than the one whose hours were being counted."""
        hours = _LONG_ENOUGH if spec.initial_hours is None else spec.initial_hours
        # Counted from the beginning of the first slot, part of which may have passed.
        self._state_hours = 0.0 if self.was_switched else source.state.get("hours", hours)
        self._before = self._state_hours / self._hours - (1 - source.left)
        self.up, self.down = (max(self._slots(hours), 1) for hours in (spec.min_up_hours, spec.min_down_hours))
        passed = (1 - source.left) * self._hours
        self._first_lasts = max(self._slots((spec.min_down_hours if self.was_on else spec.min_up_hours) + passed), 1)
        least = spec.min_up_hours if self.was_on else spec.min_down_hours
        owed = math.ceil(least / self._hours - self._before - _ROUNDING) if least > self._state_hours else 0
        self.owed = min(owed, self.slots)
        """For how many slots it must stay as it was."""
        self.tiers = [(0.0, spec.start_cost)] if not isinstance(spec.start_cost, list) else spec.start_cost
        if any(later[0] <= earlier[0] for earlier, later in pairwise(self.tiers)):
            raise source.error("start_cost", "the hours must rise from one entry to the next")
        if self.was_on and not available[: self.owed].all():
            slot = int(available.argmin())
            source.concede("min_up_hours", f"keeps it on in slot {slot + 1}, where max_power is below min_power")
            self.owed = slot
        reached = [self.down, *(max(self._slots(hours), self.down) for hours, _ in self.tiers[1:])]
        spans = zip(reached, [*reached[1:], self.slots + 1], self.tiers, strict=True)
        self.spans = [(least, beyond, cost / self._hours) for least, beyond, (_, cost) in spans if least < beyond]
        """For a stop within the horizon: the least slots off, the first number beyond them, and a start's cost."""
        self.first_starts = [
            self._after((slot + self._before) * self._hours) / self._hours for slot in range(self.slots)
        ]
        """What a start in each slot costs if it has been off since before the first."""
        self._blocked_at = np.flatnonzero(~available).tolist()

    def _slots(self, hours: float) -> int:
        return math.ceil(hours / self._hours - _ROUNDING)

    def _after(self, hours_off: float) -> float:
        reached = [cost for hours, cost in self.tiers if hours <= hours_off + _ROUNDING]
        return reached[-1] if reached else self.tiers[0][1]

    def lasts(self, slot: int, is_on: bool) -> int:
        """For how many slots a change in this one must stand. The part of the first that has passed does not count."""
        return self._first_lasts if slot == 0 else self.up if is_on else self.down

    def start_cost(self, slots_off: int) -> float:
        return self._after(slots_off * self._hours) / self._hours

    def best(self, gains: Array, at_start: list[float] | None = None, at_stop: list[float] | None = None) -> On:
        """The cheapest pattern, by a dynamic program over its starts and stops.

        `gains` is what being on costs in each slot, beyond being off. The others are paid in a run's first and last.
        """
        slots, up, was_on, owed = self.slots, self.up, self.was_on, self.owed
        before = [0.0, *gains.cumsum().tolist()]
        at_start, at_stop, blocked = at_start or [0.0] * slots, at_stop or [0.0] * slots, set(self._blocked_at)
        # The least cost of all earlier slots, with a start or a stop in this one. A start's is less `before`.
        starts, stops, start_of, stop_of = [inf] * slots, [inf] * slots, [-1] * slots, [-1] * slots
        # Of the runs that could end here: the one from before the horizon, and the best that is long enough.
        first_run, ripe, ripe_at, opened = 0.0 if was_on else inf, inf, -1, 0
        for slot in range(slots):
            if slot == self._first_lasts and not opened and starts[0] < ripe:
                ripe, ripe_at = starts[0], 0
            if slot - up >= (opened or 1) and starts[slot - up] < ripe:
                ripe, ripe_at = starts[slot - up], slot - up
            least, start_of[slot] = (first_run, -1) if slot >= owed and first_run <= ripe else (ripe, ripe_at)
            stops[slot] = least + before[slot] + (at_stop[slot - 1] if slot else 0.0)
            if slot in blocked:
                first_run, ripe, opened = inf, inf, slot + 1
                continue
            least = inf if was_on or slot < owed else self.first_starts[slot]
            for shortest, beyond, cost in self.spans:
                if slot >= shortest:
                    earliest = slot - beyond + 1 if slot >= beyond else int(slot < self._first_lasts)
                    window = stops[earliest : slot - shortest + 1]
                    if (cheapest := min(window, default=inf)) + cost < least:
                        least, stop_of[slot] = cheapest + cost, earliest + window.index(cheapest)
            starts[slot] = least - before[slot] + at_start[slot]
        last_start = min(range(opened, slots), key=starts.__getitem__, default=-1)
        last_stop = min(range(slots), key=stops.__getitem__)
        endings = [
            (inf if was_on else 0.0, -1, -1),
            (first_run + before[slots], slots, -1),
            (stops[last_stop], last_stop, start_of[last_stop]),
            (starts[last_start] + before[slots] if last_start >= 0 else inf, slots, last_start),
        ]
        _, stop, start = min(endings, key=lambda ending: ending[0])
        on = np.zeros(slots, bool)
        while stop >= 0:
            on[max(start, 0) : stop] = True
            stop = stop_of[start] if start >= 0 else -1
            start = start_of[stop]
        return on

    def runs(self, on: On) -> list[tuple[int, int]]:
        """The first slot of each, and the one after its last."""
        edges = np.flatnonzero(np.diff(on, prepend=False, append=False)).tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))

    def start_costs(self, on: On) -> float:
        total, stopped = 0.0, 0 if self.was_on else None
        for first, stop in self.runs(on):
            if stopped is None:
                total += self.first_starts[first]
            elif first > 0:
                total += self.start_cost(first - stopped)
            stopped = stop
        return total

    def violations(self, on: On) -> list[str]:
        """It walks through the slots, and so shares no arithmetic with `best`."""
        found = [
            f"it is on in slot {slot + 1}, where it is not available" for slot in np.flatnonzero(on & ~self.available)
        ]
        state, owed = self.was_on, self.owed
        for slot, is_on in enumerate(on.tolist()):
            if is_on != state:
                if owed > 0:
                    found.append(f"it {'stops' if state else 'starts'} in slot {slot + 1}, {owed} slots too soon")
                state, owed = is_on, self.lasts(slot, is_on)
            owed -= 1
        return found

    def advance(self, is_on: bool, part: SlotPart) -> tuple[float, dict[str, Any]]:
        """What a start costs, in money, and the state that follows."""
        hours = part.share * self._hours + (self._state_hours if is_on == self.was_on else 0.0)
        state = {"on": is_on, "timed": is_on, "hours": hours}
        return self._after(self._state_hours) * (is_on and not self.was_on), state
