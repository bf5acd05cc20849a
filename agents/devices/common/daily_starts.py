"""The limit on a unit's starts in a local day, and the cheapest on/off pattern under it."""

from math import inf
from typing import TYPE_CHECKING

import numpy as np

from ....casefile.arrays import Array, Flags
from ....casefile.series.source import InputSource
from .periods import DailyTotal

if TYPE_CHECKING:
    from .min_up_down import MinUpDownTimes

_Label = tuple[float, int]
"""The cost of a partial pattern, and a bit for each slot in which the unit starts or stops."""
_UNREACHED: _Label = (inf, 0)


class DailyStarts:
    """The starts that a unit may still make on each day of one horizon."""

    def __init__(self, max_starts: int, source: InputSource, *, has_just_started: bool) -> None:
        """`has_just_started` tells of a start that was measured, and that the state does not count yet."""
        self._total = DailyTotal(source, "starts")
        self._total.so_far += has_just_started
        made = int(self._total.so_far)
        self.days = self._total.days
        self.allowed = [max(max_starts - made, 0)] + [max_starts] * (len(self.days) - 1)
        """The number of starts that are left on each of `days`."""
        days_with_starts = (day for day, allowed in zip(self.days, self.allowed, strict=True) if allowed)
        self.earliest_start = min((day.slots.start for day in days_with_starts), default=source.horizon.slots)
        """The first slot in which a start is allowed, or the number of slots if there is none."""
        if made > max_starts:
            source.report_unreachable("max_starts", f"is {max_starts}, but today's starts already number {made}")

    def violations(self, on: Flags, was_on: bool) -> list[str]:
        """Return a sentence for each day on which a pattern has too many starts."""
        starts = on.copy()
        starts[0] &= not was_on
        starts[1:] &= ~on[:-1]
        found = []
        for day, allowed in zip(self.days, self.allowed, strict=True):
            count = np.count_nonzero(starts[day.slots])
            if count > allowed:
                found.append(f"its starts{day.name} number {count}, where max_starts leaves {allowed}")
        return found

    def state_after(self, *, starts: bool) -> dict[str, float]:
        """Return the day's count as a state, after the unit starts in the first slot or does not."""
        return self._total.state_after(int(starts))


def cheapest_within_starts(
    times: "MinUpDownTimes", limit: DailyStarts, on_costs: Array, at_start: list[float], at_stop: list[float]
) -> Flags:
    """Return the cheapest pattern that keeps to `times` and `limit`. The costs are as in `MinUpDownTimes.best`.

    This is the same dynamic program over starts and stops, with a layer for each number of starts made on the present
    day. At midnight the layers merge into the first. With K starts a day, it takes O(K·T²) time.
    """
    slots = times.slots
    cumulative = [0.0, *on_costs.cumsum().tolist()]
    layers = 1 + min(max(limit.allowed), (slots + 1) // 2)
    # By layer and slot: the best pattern that stops in that slot, and the best whose last run may stop from then on.
    # The cost of a pattern that is still on is less `cumulative`.
    stops = [[_UNREACHED] * slots for _ in range(layers)]
    may_stop = [[_UNREACHED] * (slots + 1) for _ in range(layers)]
    # The best pattern that is on, whatever its layer and however short its last run.
    running = _UNREACHED
    if times.was_on:
        running = may_stop[0][times.locked] = (0.0, 0)
    for day, allowed in zip(limit.days, limit.allowed, strict=True):
        stops, may_stop = _merged(stops), _merged(may_stop)
        for slot in range(day.slots.start, day.slots.stop):
            stop_cost = cumulative[slot] + (at_stop[slot - 1] if slot else 0.0)
            for stopped, stoppable in zip(stops, may_stop, strict=True):
                cost, edges = stoppable[slot]
                stopped[slot] = (cost + stop_cost, edges | 1 << slot)
                stoppable[slot + 1] = min(stoppable[slot : slot + 2])
            if not times.available[slot]:
                # No run can pass through this slot.
                may_stop = [[_UNREACHED] * (slots + 1) for _ in range(layers)]
                running = _UNREACHED
                continue
            run_end = min(slot + times.min_duration(slot, True), slots)
            for layer in range(min(allowed, layers - 1)):
                cost, edges = _cheapest_start(times, stops[layer], slot)
                if layer == 0 and not times.was_on and slot >= times.locked:
                    cost, edges = min((cost, edges), (times.first_start_costs[slot], 0))
                started = (cost - cumulative[slot] + at_start[slot], edges | 1 << slot)
                may_stop[layer + 1][run_end] = min(may_stop[layer + 1][run_end], started)
                running = min(running, started)
    never_on = _UNREACHED if times.was_on else (0.0, 0)
    _, edges = min(never_on, (running[0] + cumulative[slots], running[1]), *map(min, stops))
    switches = np.array([edges >> slot & 1 for slot in range(slots)], bool)
    return np.logical_xor.accumulate(switches) ^ times.was_on


def _merged(layers: list[list[_Label]]) -> list[list[_Label]]:
    """Return the layers of a new day, on which no pattern has had a start."""
    first = [min(labels) for labels in zip(*layers, strict=True)]
    return [first, *([_UNREACHED] * len(first) for _ in layers[1:])]


def _cheapest_start(times: "MinUpDownTimes", stops: list[_Label], slot: int) -> _Label:
    """Return the best of the earlier `stops` from which to start in `slot`, with the cost of that start added."""
    best = _UNREACHED
    for shortest, beyond, start_cost in times.spans:
        if slot >= shortest:
            # A stop in slot 0 has a minimum down time of its own.
            earliest = slot - beyond + 1 if slot >= beyond else int(slot < times.min_duration(0, False))
            cost, edges = min(stops[earliest : slot - shortest + 1], default=_UNREACHED)
            best = min(best, (cost + start_cost, edges))
    return best
