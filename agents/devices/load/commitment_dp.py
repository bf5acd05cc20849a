"""The cheapest on/off pattern under which a load can meet its energy limits: a dynamic program that counts energy."""

from typing import NamedTuple

import numpy as np

from ....casefile.arrays import Array
from ..common.min_up_down import MinUpDownTimes, On
from .energy_periods import EnergyPeriod

# Limits that differ from slot to slot can give a new sum for every pattern.
_MOST_STATES = 1500
_NEVER_ON = -1
ROUNDING = 1e-9

_State = tuple[bool, int, int, float, float]
"""Whether it is on, the slots that it must stay so, the slots since it stopped, and its least and most energy."""


class EnergyCommitment(NamedTuple):
    on: On | None
    is_exact: bool


def cheapest_commitment(
    times: MinUpDownTimes,
    gains: Array,
    limits: tuple[Array, Array],
    periods: list[EnergyPeriod],
    *,
    may_miss: bool = False,
) -> EnergyCommitment:
    """`limits` are the energy of each slot while on. With `may_miss`, coming near the periods' limits goes first."""
    unit = float(limits[1].max()) or 1.0
    lows, highs = (limits[0] / unit).tolist(), (limits[1] * times.available / unit).tolist()
    longest_off = times.spans[-1][0] if len(times.tiers) > 1 and times.spans else 0
    start_costs = [times.start_cost(slots_off) for slots_off in range(min(longest_off, times.slots) + 1)]
    # For each state: the energy missed, the cost, and the pattern as bits.
    states: dict[_State, tuple[float, float, int]] = {(times.was_on, times.owed, _NEVER_ON, 0.0, 0.0): (0.0, 0.0, 0)}
    is_exact = True
    for period in periods:
        least, most = period.least / unit, period.most / unit
        can_exceed, ahead = sum(lows[period.slots]) > most, sum(highs[period.slots])
        for slot in range(period.slots.start, period.slots.stop):
            gain, low, high, bit = float(gains[slot]), lows[slot] * can_exceed, highs[slot], 1 << slot
            options = (False, True) if times.available[slot] else (False,)
            ahead, closes, earlier, states = ahead - high, slot + 1 == period.slots.stop, states, {}
            for (was_on, owed, off_for, taken, reach), (missed, cost, bits) in earlier.items():
                for is_on in options:
                    if is_on != was_on and owed:
                        continue
                    stays = max(owed - 1, 0) if is_on == was_on else times.lasts(slot, is_on) - 1
                    if is_on:
                        paid = 0.0 if was_on else times.first_starts[slot] if off_for < 0 else start_costs[off_for]
                        since, lowest, highest, total = 0, taken + low, reach + high, cost + gain + paid
                    else:
                        since = off_for if off_for < 0 and not was_on else min(max(off_for, 0) + 1, longest_off)
                        lowest, highest, total = taken, reach, cost
                    miss = missed
                    if lowest > most + ROUNDING:
                        miss, lowest = round(miss + lowest - most, 9), most
                    if highest + ahead < least - ROUNDING:
                        miss, highest = round(miss + least - ahead - highest, 9), least - ahead
                    if miss and not may_miss:
                        continue
                    sums = (0.0, 0.0) if closes else (round(lowest, 12), round(min(highest, least), 12))
                    state, label = (is_on, stays, since, *sums), (miss, total, bits | bit if is_on else bits)
                    if state not in states or label < states[state]:
                        states[state] = label
            if len(states) > _MOST_STATES:
                states, is_exact = dict(sorted(states.items(), key=lambda item: item[1])[: _MOST_STATES // 4]), False
    if not states:
        return EnergyCommitment(None, is_exact)
    bits = min(states.values())[2]
    return EnergyCommitment(np.array([bits >> slot & 1 for slot in range(times.slots)], bool), is_exact)
