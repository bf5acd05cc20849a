"""The parts of a mixed-integer cvxpy model that all units which can stop share. Import this module lazily."""

from itertools import pairwise
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array, diags_array

from ....casefile.arrays import Array
from .cost_curves import Curve, PiecewiseCurve
from .min_up_down import MinUpDownTimes

_TANGENTS = 5


class CommitmentModel(NamedTuple):
    """A unit's on, start and stop variables, with its start costs. `stop` is 1 in the first slot that is off."""

    on: Any
    start: Any
    stop: Any
    cost: Any
    constraints: list[Any]


def commitment_model(times: MinUpDownTimes) -> CommitmentModel:
    """Return the three-variable unit commitment model of a unit's run times, availability and starts."""
    slots = times.slots
    on = cp.Variable(slots, boolean=True)
    start = cp.Variable(slots, nonneg=True)
    stop = cp.Variable(slots, nonneg=True)

    def within_the_last(count: int) -> Any:
        count = min(count, slots)
        return diags_array([1.0] * count, offsets=-np.arange(count), shape=(slots, slots))  # pyright: ignore[reportArgumentType]

    before = cp.hstack([np.array([float(times.was_on)]), on[:-1]]) if slots > 1 else float(times.was_on)
    must_stay = np.arange(slots) < times.locked
    cost, pairing = _start_costs(times, start, stop)
    constraints = [
        on - before == start - stop,
        within_the_last(times.up) @ start <= on,
        within_the_last(times.down) @ stop <= 1 - on,
        on >= 1.0 * (must_stay & times.was_on),
        on <= 1.0 * (times.available & (times.was_on | ~must_stay)),
    ]
    if limit := times.daily_starts:
        constraints += [cp.sum(start[day.slots]) <= most for day, most in zip(limit.days, limit.allowed, strict=True)]
    return CommitmentModel(on, start, stop, cost, constraints + pairing)


def _start_costs(times: MinUpDownTimes, start: Any, stop: Any) -> tuple[Any, list[Any]]:
    """Return the start costs and their constraints, by matching each start with an earlier stop that sets its cost.

    Each stop is matched at most once. Where the cost rises with the time off, the latest stop is the cheapest, and a
    start at the highest cost needs no match.
    """
    slots = times.slots
    rises = all(sooner[1] <= later[1] for sooner, later in pairwise(times.tiers))
    highest = max([*times.first_start_costs, *(cost for _, _, cost in times.spans)])
    # The stop before the horizon comes last in the list of stops.
    pairs = [] if times.was_on else [(slots, slot, cost) for slot, cost in enumerate(times.first_start_costs)]
    for shortest, beyond, cost in times.spans:
        if cost < highest or not rises:
            pairs += [
                (slot - off, slot, cost) for off in range(shortest, min(beyond, slots)) for slot in range(off, slots)
            ]
    pairs = [pair for pair in pairs if pair[2] < highest or not rises]
    if not pairs:
        return highest * cp.sum(start), []
    stops, starts, costs = map(np.array, zip(*pairs, strict=True))
    paired = cp.Variable(len(pairs), nonneg=True)
    ones = np.ones(len(pairs))
    columns = np.arange(len(pairs))
    by_stop = csr_array((ones, (stops, columns)), shape=(slots + 1, len(pairs))) @ paired
    by_start = csr_array((ones, (starts, columns)), shape=(slots, len(pairs))) @ paired
    constraints = [by_stop <= cp.hstack([stop, np.ones(1)]), by_start <= start if rises else by_start == start]
    return highest * cp.sum(start) + (costs - highest) @ paired, constraints


def running_model(curve: Curve, on: Any, low: Array, high: Array, base: float) -> tuple[Any, Any, list[Any]]:
    """Return a per-unit power that is 0 or between its limits, its cost while on, and its constraints.

    Every constant is scaled by `on` (perspective cuts), which keeps the bound tight while `on` is a fraction.
    """
    power = cp.Variable(len(low))
    cost = (curve.linear * base) @ power
    constraints = [power >= cp.multiply(low / base, on), power <= cp.multiply(high / base, on)]
    if isinstance(curve, PiecewiseCurve):
        cost += (curve.costs[0] - curve.linear[0] * curve.powers[0]) * cp.sum(on)
        cost += sum(rise * base * cp.sum(cp.pos(power - at / base * on)) for at, rise in curve.kinks)
        return power, cost, constraints
    cost += curve.by_slot(np.zeros(len(low))) @ on
    if curve.quadratic.any():
        square = cp.Variable(len(low))
        cost += (curve.quadratic * base**2) @ square
        constraints.append(square >= cp.square(power))
        for at in np.linspace(low / base, np.minimum(high / base, low / base + 1), _TANGENTS):
            constraints.append(square >= cp.multiply(2 * at, power) - cp.multiply(at**2, on))
    return power, cost, constraints
