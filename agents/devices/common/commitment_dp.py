"""The cheapest on/off pattern under which a unit can meet its energy limits.

The method is a forward dynamic program over the slots. Its state holds the unit's up and down times, its starts, and
the range of energy that the pattern so far can give or take in the current period. Each state keeps only its best
label. With S states it takes O(T·S) time. Beyond `_MAX_STATES`, only the best states are kept (beam search), and the
result is no longer proven optimal.
"""

from typing import NamedTuple

import numpy as np

from ....casefile.arrays import Array
from .min_up_down import MinUpDownTimes, On
from .periods import EnergyPeriod

# Limits that differ from slot to slot can give a new sum for every pattern.
_MAX_STATES = 1500
_NEVER_ON = -1
ROUNDING = 1e-9

_State = tuple[bool, int, int, int, float, float]
"""Whether the unit is on, the slots that it must stay so, the slots since it stopped, the starts that the day has
left, and its range of energy."""


class EnergyCommitment(NamedTuple):
    """A pattern, or None if none was found, and whether the search was exhaustive."""

    on: On | None
    is_exact: bool


def cheapest_commitment(
    times: MinUpDownTimes,
    on_costs: Array,
    limits: tuple[Array, Array],
    periods: list[EnergyPeriod],
    *,
    may_miss: bool = False,
) -> EnergyCommitment:
    """Return the cheapest pattern that keeps to `times` and can meet each period's energy limits.

    `on_costs` is the cost of being on in each slot, and `limits` are each slot's lowest and highest energy while on.
    With `may_miss`, the pattern first comes as near to the periods' limits as it can, and only then minimises cost.
    """
    unit = float(limits[1].max()) or 1.0
    lows, highs = (limits[0] / unit).tolist(), (limits[1] * times.available / unit).tolist()
    longest_off = times.spans[-1][0] if len(times.tiers) > 1 and times.spans else 0
    start_costs = [times.start_cost(slots_off) for slots_off in range(min(longest_off, times.slots) + 1)]
    # The starts that are allowed on a day, by its first slot. With no limit, a start uses none.
    limit = times.daily_starts
    daily_starts = {day.slots.start: most for day, most in zip(limit.days, limit.allowed, strict=True)} if limit else {}
    used_by_a_start = 1 if limit else 0
    # For each state: the energy missed, the cost, and the pattern as bits.
    states: dict[_State, tuple[float, float, int]] = {
        (times.was_on, times.locked, _NEVER_ON, 0, 0.0, 0.0): (0.0, 0.0, 0)
    }
    is_exact = True
    for period in periods:
        min_energy, max_energy = period.lower / unit, period.upper / unit
        # The lowest energy is tracked only if it can pass the period's maximum. That saves many states.
        can_exceed = sum(lows[period.slots]) > max_energy
        high_ahead = sum(highs[period.slots])
        for slot in range(period.slots.start, period.slots.stop):
            on_cost = float(on_costs[slot])
            low = lows[slot] if can_exceed else 0.0
            options = (False, True) if times.available[slot] else (False,)
            high_ahead -= highs[slot]
            ends_period = slot + 1 == period.slots.stop
            new_starts = daily_starts.get(slot)
            earlier, states = states, {}
            for (was_on, locked, off_for, starts_left, low_sum, high_sum), (missed, cost, bits) in earlier.items():
                for is_on in options:
                    if is_on != was_on and locked:
                        continue
                    next_locked = max(locked - 1, 0) if is_on == was_on else times.min_duration(slot, is_on) - 1
                    lowest, highest, total, pattern = low_sum, high_sum, cost, bits
                    next_starts = starts_left if new_starts is None else new_starts
                    if is_on:
                        lowest, highest = low_sum + low, high_sum + highs[slot]
                        total, pattern = cost + on_cost, bits | 1 << slot
                        if not was_on:
                            next_starts -= used_by_a_start
                            if next_starts < 0:
                                continue
                            total += times.first_start_costs[slot] if off_for == _NEVER_ON else start_costs[off_for]
                        next_off_for = 0
                    elif off_for == _NEVER_ON and not was_on:
                        next_off_for = _NEVER_ON
                    else:
                        next_off_for = min(max(off_for, 0) + 1, longest_off)
                    miss = missed
                    if lowest > max_energy + ROUNDING:
                        miss, lowest = round(miss + lowest - max_energy, 9), max_energy
                    if highest + high_ahead < min_energy - ROUNDING:
                        miss, highest = round(miss + min_energy - high_ahead - highest, 9), min_energy - high_ahead
                    if miss and not may_miss:
                        continue
                    sums = (0.0, 0.0) if ends_period else (round(lowest, 12), round(min(highest, min_energy), 12))
                    state, label = (is_on, next_locked, next_off_for, next_starts, *sums), (miss, total, pattern)
                    if state not in states or label < states[state]:
                        states[state] = label
            if len(states) > _MAX_STATES:
                states = dict(sorted(states.items(), key=lambda item: item[1])[: _MAX_STATES // 4])
                is_exact = False
    if not states:
        return EnergyCommitment(None, is_exact)
    bits = min(states.values())[2]
    return EnergyCommitment(np.array([bits >> slot & 1 for slot in range(times.slots)], bool), is_exact)
