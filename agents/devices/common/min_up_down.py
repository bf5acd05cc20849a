"""The commitment rules of one unit: minimum up and down times, a limit on starts, and start costs by the time off.

`MinUpDownTimes` converts the rules to slots, finds the cheapest on/off pattern under them (single-unit commitment), and
prices and checks a given pattern. A *run* is a stretch of slots in which the unit is on.
"""

import math
from functools import cached_property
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
from .daily_starts import DailyStarts, cheapest_within_starts

On = NDArray[np.bool_]
Tiers = Annotated[list[tuple[NonNegative, NonNegative]], Meta(min_length=1)]
_LONG_AGO_HOURS = 1e9
_ROUNDING = 1e-6
# A live window's time is rounded to 1e-5 of a slot, both when a unit switches and now.
_CLOCK_ROUNDING = 2e-5


class CommitmentSpec(DeviceSpec, frozen=True, kw_only=True):
    """The keys of a generator or load that can be switched off."""

    can_stop: bool = False
    """whether it can be switched off. In each slot it is then off, or between its limits. Its cost or utility counts,
    and it can offer reserve, only while it is on. It is off wherever `max_power` is below `min_power`"""
    start_cost: NonNegative | Tiers = 0.0
    """[money] the cost of a start: a number, or `[[hours off, cost], …]`. The last entry whose hours have been reached
    applies, or the first if none has"""
    min_up_hours: NonNegative = 0.0
    """[hours] once started, it stays on this long, or to the end of the horizon"""
    min_down_hours: NonNegative = 0.0
    """[hours] once stopped, it stays off this long, or to the end of the horizon"""
    max_starts: Annotated[int, Meta(ge=0)] | None = None
    """the most starts in a [local day](#daily-limits)"""
    initially_on: bool | None = None
    """whether it is on before the first slot. Default: false, unless `initial_power` is above 0"""
    initial_hours: NonNegative | None = None
    """[hours] how long it has been on, or off, before the first slot. Default: longer than any time that matters"""

    def window_warnings(self, source: InputSource) -> list[str]:
        """Warn if a run is longer than the window, which then cannot see all that a start commits the unit to."""
        horizon = source.horizon
        needed = math.ceil(self.min_up_hours / horizon.slot_hours - _ROUNDING)
        if needed <= horizon.slots:
            return []
        return [
            f"{source.prefix}min_up_hours: {self.min_up_hours:g} is longer than the window of "
            f"{horizon.slots * horizon.slot_hours:g} h, so `replay` and `operate` may start a run that later windows "
            f"cannot balance; raise the grid's `slots` to at least {needed:,}"
        ]


def require_no_commitment_keys(spec: CommitmentSpec, source: InputSource, *others: str) -> None:
    """Refuse the commitment keys, and those named in `others`, on a device that cannot stop."""
    defaults = CommitmentSpec()
    own_keys = ("start_cost", "min_up_hours", "min_down_hours", "max_starts", "initially_on", "initial_hours")
    for key in (*own_keys, *others):
        if getattr(spec, key) != getattr(defaults, key, None):
            raise source.error(key, "needs can_stop = true")


class MinUpDownTimes:
    """A unit's commitment rules over one horizon.

    Durations are in slots. Start costs are divided by a slot's hours, since all costs in a proximal step are per hour.
    """

    def __init__(self, spec: CommitmentSpec, source: InputSource, available: On, *, was_on: bool) -> None:
        self.slots, self._hours = source.horizon.slots, source.horizon.slot_hours
        self.available = available
        counted_as_on = source.state.get("timed", was_on if spec.initially_on is None else spec.initially_on)
        self.was_on = source.state.get("on", counted_as_on) > 0.5
        self.was_switched = self.was_on != counted_as_on
        """Whether the unit was measured in another state than the one whose hours were being counted."""
        initial_hours = _LONG_AGO_HOURS if spec.initial_hours is None else spec.initial_hours
        self._state_hours = 0.0 if self.was_switched else source.state.get("hours", initial_hours)
        # Slots count from the beginning of the first one, part of which may have passed.
        elapsed = 1 - source.left
        state_slots = self._state_hours / self._hours - elapsed
        self.up, self.down = self._slots(spec.min_up_hours), self._slots(spec.min_down_hours)
        if self.up > self.slots and source.is_rolling:
            source.warnings.extend(spec.window_warnings(source))
        min_hours_after_change = spec.min_down_hours if self.was_on else spec.min_up_hours
        self._first_duration = self._slots(min_hours_after_change + elapsed * self._hours)
        min_hours = spec.min_up_hours if self.was_on else spec.min_down_hours
        rounding = _CLOCK_ROUNDING if source.state else _ROUNDING
        locked = math.ceil(min_hours / self._hours - state_slots - rounding) if min_hours > self._state_hours else 0
        self.locked = min(locked, self.slots)
        """The number of slots for which the unit must stay in its initial state."""
        self.tiers = spec.start_cost if isinstance(spec.start_cost, list) else [(0.0, spec.start_cost)]
        if any(later[0] <= earlier[0] for earlier, later in pairwise(self.tiers)):
            raise source.error("start_cost", "the hours must rise from one entry to the next")
        if self.was_on and not available[: self.locked].all():
            self.locked = int(available.argmin())
            source.report_unreachable(
                "min_up_hours", f"keeps it on in slot {self.locked + 1}, where max_power is below min_power"
            )
        tier_starts = [self.down, *(max(self._slots(hours), self.down) for hours, _ in self.tiers[1:])]
        spans = zip(pairwise([*tier_starts, self.slots + 1]), self.tiers, strict=True)
        self.spans = [(first, beyond, cost / self._hours) for (first, beyond), (_, cost) in spans if first < beyond]
        """Each (first, beyond, cost) gives the cost of a start after first ≤ slots off < beyond within the horizon."""
        self.first_start_costs = [self.start_cost(slot + state_slots) for slot in range(self.slots)]
        """The cost of a start in each slot, if the unit has been off since before the horizon."""
        self._unavailable = set(np.flatnonzero(~available).tolist())
        self.daily_starts: DailyStarts | None = None
        """The starts that `max_starts` leaves on each day, or None if there is no such limit."""
        if spec.max_starts is not None:
            self.daily_starts = DailyStarts(spec.max_starts, source, has_just_started=self.was_on and self.was_switched)

    def _slots(self, hours: float) -> int:
        """Return the number of slots that cover `hours`, and at least 1."""
        return max(math.ceil(hours / self._hours - _ROUNDING), 1)

    def _start_cost_after(self, hours_off: float) -> float:
        """Return the cost in money of a start after `hours_off`."""
        reached = [cost for hours, cost in self.tiers if hours <= hours_off + _ROUNDING]
        return reached[-1] if reached else self.tiers[0][1]

    def min_duration(self, slot: int, is_on: bool) -> int:
        """Return the minimum number of slots in the state `is_on`, after a change to it in `slot`."""
        if slot == 0:
            # The part of the first slot that has passed does not count towards the minimum time.
            return self._first_duration
        return self.up if is_on else self.down

    def start_cost(self, slots_off: float) -> float:
        """Return the cost of a start after `slots_off`, divided by a slot's hours."""
        return self._start_cost_after(slots_off * self._hours) / self._hours

    @cached_property
    def restart_costs(self) -> Array:
        """The cost of a start after each number of slots off within the horizon."""
        return np.array([self.start_cost(slots_off) for slots_off in range(self.slots)])

    def best(self, on_costs: Array, at_start: list[float] | None = None, at_stop: list[float] | None = None) -> On:
        """Return the cheapest on/off pattern that keeps to the rules.

        `on_costs` is the cost of being on in each slot, less that of being off. `at_start` and `at_stop` are further
        costs for a slot that is the first or the last of a run.
        """
        at_start, at_stop = at_start or [0.0] * self.slots, at_stop or [0.0] * self.slots
        on = self._best_with_any_starts(on_costs, at_start, at_stop)
        if self.daily_starts and self.daily_starts.violations(on, self.was_on):
            return cheapest_within_starts(self, self.daily_starts, on_costs, at_start, at_stop)
        return on

    def _best_with_any_starts(self, on_costs: Array, at_start: list[float], at_stop: list[float]) -> On:
        """Return the cheapest pattern that keeps to all the rules but `max_starts`.

        The method is a forward dynamic program over the slots in which runs start and stop, followed by backtracking.
        It takes O(T²) time, since each start looks for the cheapest earlier stop.
        """
        slots, up, was_on, locked = self.slots, self.up, self.was_on, self.locked
        cumulative = [0.0, *on_costs.cumsum().tolist()]
        # The least cost of all earlier slots, given a start or a stop in this one. A start's is less `cumulative`.
        starts, stops = [inf] * slots, [inf] * slots
        # The start before each stop, and the stop before each start. −1 stands for the time before the horizon.
        start_of, stop_of = [-1] * slots, [-1] * slots
        # Two runs could end in a slot: the one from before the horizon, and the cheapest that has lasted long enough.
        first_run = 0.0 if was_on else inf
        best_run, best_start = inf, -1
        earliest_start = 0
        for slot in range(slots):
            if slot == self._first_duration and not earliest_start and starts[0] < best_run:
                best_run, best_start = starts[0], 0
            if slot - up >= (earliest_start or 1) and starts[slot - up] < best_run:
                best_run, best_start = starts[slot - up], slot - up
            best_cost, start_of[slot] = (
                (first_run, -1) if slot >= locked and first_run <= best_run else (best_run, best_start)
            )
            stops[slot] = best_cost + cumulative[slot] + (at_stop[slot - 1] if slot else 0.0)
            if slot in self._unavailable:
                # No run can pass through this slot.
                first_run = best_run = inf
                earliest_start = slot + 1
                continue
            best_cost = inf if was_on or slot < locked else self.first_start_costs[slot]
            for shortest, beyond, cost in self.spans:
                if slot >= shortest:
                    # A stop in slot 0 has a minimum down time of its own.
                    earliest = slot - beyond + 1 if slot >= beyond else int(slot < self._first_duration)
                    window = stops[earliest : slot - shortest + 1]
                    if (cheapest := min(window, default=inf)) + cost < best_cost:
                        best_cost, stop_of[slot] = cheapest + cost, earliest + window.index(cheapest)
            starts[slot] = best_cost - cumulative[slot] + at_start[slot]
        last_start = min(range(earliest_start, slots), key=starts.__getitem__, default=-1)
        last_stop = min(range(slots), key=stops.__getitem__)
        # The cost, stop and start of the last run: there is none, it never stops, it has stopped, or it is still on.
        endings = [
            (inf if was_on else 0.0, -1, -1),
            (first_run + cumulative[slots], slots, -1),
            (stops[last_stop], last_stop, start_of[last_stop]),
            (starts[last_start] + cumulative[slots] if last_start >= 0 else inf, slots, last_start),
        ]
        _, stop, start = min(endings, key=lambda ending: ending[0])
        on = np.zeros(slots, bool)
        while stop >= 0:
            on[max(start, 0) : stop] = True
            stop = stop_of[start] if start >= 0 else -1
            start = start_of[stop]
        return on

    def runs(self, on: On) -> list[tuple[int, int]]:
        """Return the first slot of each run, and the slot after its last."""
        edges = np.flatnonzero(np.diff(on, prepend=False, append=False)).tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))

    def start_costs(self, on: On) -> float:
        """Return the cost of all starts in the pattern, divided by a slot's hours."""
        total = 0.0
        stopped = 0 if self.was_on else None
        for first, stop in self.runs(on):
            if stopped is None:
                total += self.first_start_costs[first]
            elif first > 0:
                total += self.start_cost(first - stopped)
            stopped = stop
        return total

    def violations(self, on: On) -> list[str]:
        """Describe each rule that the pattern breaks. This check shares no arithmetic with the optimiser."""
        unavailable = np.flatnonzero(on & ~self.available)
        found = [f"it is on in slot {slot + 1}, where it is not available" for slot in unavailable]
        state, locked = self.was_on, self.locked
        for slot, is_on in enumerate(on.tolist()):
            if is_on != state:
                if locked > 0:
                    found.append(f"it {'stops' if state else 'starts'} in slot {slot + 1}, {locked} slots too soon")
                state, locked = is_on, self.min_duration(slot, is_on)
            locked -= 1
        if self.daily_starts:
            found += self.daily_starts.violations(on, self.was_on)
        return found

    def advance(self, is_on: bool, part: SlotPart) -> tuple[float, dict[str, Any]]:
        """Execute a part of the first slot. Return the money spent on a start, and the unit's next state."""
        hours = part.share * self._hours + (self._state_hours if is_on == self.was_on else 0.0)
        starts = is_on and not self.was_on
        cost = self._start_cost_after(self._state_hours) if starts else 0.0
        count = self.daily_starts.state_after(starts=starts) if self.daily_starts else {}
        return cost, {"on": is_on, "timed": is_on, "hours": hours, **count}
