"""Work on whole on/off patterns for the commitment search: pricing many at once, and rounding a relaxed plan to one."""

import numpy as np

from ....casefile.arrays import Array, Flags
from .min_up_down import MinUpDownTimes


def pattern_start_costs(times: MinUpDownTimes, patterns: Flags) -> Array:
    """Return the start costs of each row of `patterns`, or infinity if it breaks `times`, in O(rows × T) time."""
    count = len(patterns)
    # Each change of state, in the order of rows and then of slots.
    changes = patterns != times.was_on
    changes[:, 1:] = patterns[:, 1:] != patterns[:, :-1]
    rows, slots = changes.nonzero()
    is_start = patterns[rows, slots]
    previous = np.arange(len(rows)) - 1
    is_first = (rows != rows[previous]) | (previous < 0)
    last_change = slots[previous]
    durations = np.where(is_first, 0, slots - last_change)
    min_durations = np.where(last_change == 0, times.min_duration(0, True), np.where(is_start, times.down, times.up))
    is_too_soon = np.where(is_first, slots < times.locked, durations < min_durations)
    costs = np.where(is_first, np.take(times.first_start_costs, slots), times.restart_costs[durations]) * is_start
    totals = np.bincount(rows, np.where(is_too_soon, np.inf, costs), count).astype(float)
    totals[(patterns & ~times.available).any(axis=1)] = np.inf
    if times.daily_starts:
        for day, allowed in zip(times.daily_starts.days, times.daily_starts.allowed, strict=True):
            is_counted = is_start & (slots >= day.slots.start) & (slots < day.slots.stop)
            totals[np.bincount(rows[is_counted], minlength=count) > allowed] = np.inf
    return totals


def round_run_times(times: MinUpDownTimes, power: Array, full_power: Array) -> Flags:
    """Return a pattern that gives about the energy of `power` by each slot, if the unit is at `full_power` while on.

    This is sum-up rounding: the energy that is owed is carried forward, and the unit starts once that would fill half
    of its shortest run. It takes O(T × minimum up time).
    """
    on = np.zeros(times.slots, bool)
    is_on, locked = times.was_on, times.locked
    owed = 0.0
    for slot in range(times.slots):
        run = slice(slot, slot + (1 if is_on else times.min_duration(slot, True)))
        is_wanted = owed + power[run].sum() > full_power[run].sum() / 2 and owed + power[slot] > full_power[slot] / 2
        if locked <= 0 and is_on != (is_wanted and times.available[slot]):
            is_on = not is_on
            locked = times.min_duration(slot, is_on)
        locked -= 1
        on[slot] = is_on
        owed += power[slot] - is_on * full_power[slot]
    return on
