"""Devices with either-or decisions in cvxpy. For given choices, each means what the device's `with_commitment` means."""

from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array, diags_array

from ....casefile.arrays import Array
from ...device import Model
from .cost_curves import Curve, PiecewiseCurve
from .min_up_down import MinUpDownTimes

if TYPE_CHECKING:
    from ..generator.committable import CommittableGenerator
    from ..load.committable import CommittableLoad
    from .one_way import OneWayGridConnection, OneWayStorage

_TANGENTS = 5


class _Runs(NamedTuple):
    """`stop` is 1 in the first slot that is off. `cost` is that of the starts."""

    on: Any
    start: Any
    stop: Any
    cost: Any
    constraints: list[Any]


def _runs(times: MinUpDownTimes) -> _Runs:
    slots = times.slots
    on, start, stop = cp.Variable(slots, boolean=True), cp.Variable(slots, nonneg=True), cp.Variable(slots, nonneg=True)

    def within_the_last(count: int) -> Any:
        count = min(count, slots)
        return diags_array([1.0] * count, offsets=-np.arange(count), shape=(slots, slots))  # pyright: ignore[reportArgumentType]

    before = cp.hstack([np.array([float(times.was_on)]), on[:-1]]) if slots > 1 else float(times.was_on)
    must_stay = np.arange(slots) < times.owed
    cost, pairing = _start_costs(times, start, stop)
    constraints = [
        on - before == start - stop,
        within_the_last(times.up) @ start <= on,
        within_the_last(times.down) @ stop <= 1 - on,
        on >= 1.0 * (must_stay & times.was_on),
        on <= 1.0 * (times.available & (times.was_on | ~must_stay)),
    ]
    return _Runs(on, start, stop, cost, constraints + pairing)


def _start_costs(times: MinUpDownTimes, start: Any, stop: Any) -> tuple[Any, list[Any]]:
    """Each start is paired with an earlier stop, which sets its cost. Each stop serves once.

    Where cost rises with the time off, the latest stop is the cheapest, and a start at full cost needs no pair.
    """
    slots, rises = times.slots, all(sooner[1] <= later[1] for sooner, later in pairwise(times.tiers))
    dearest = max([*times.first_starts, *(cost for _, _, cost in times.spans)])
    # The stop before the horizon comes last in the list of stops.
    pairs = [] if times.was_on else [(slots, slot, cost) for slot, cost in enumerate(times.first_starts)]
    for least, beyond, cost in times.spans:
        if cost < dearest or not rises:
            pairs += [
                (slot - off, slot, cost) for off in range(least, min(beyond, slots)) for slot in range(off, slots)
            ]
    pairs = [pair for pair in pairs if pair[2] < dearest or not rises]
    if not pairs:
        return dearest * cp.sum(start), []
    stops, starts, costs = map(np.array, zip(*pairs, strict=True))
    paired, ones, places = cp.Variable(len(pairs), nonneg=True), np.ones(len(pairs)), np.arange(len(pairs))
    by_stop, by_start = (
        csr_array((ones, (rows, places)), shape=(count, len(pairs))) @ paired
        for rows, count in ((stops, slots + 1), (starts, slots))
    )
    constraints = [by_stop <= cp.hstack([stop, np.ones(1)]), by_start <= start if rises else by_start == start]
    return dearest * cp.sum(start) + (costs - dearest) @ paired, constraints


def _running(curve: Curve, on: Any, low: Array, high: Array, base: float) -> tuple[Any, Any, list[Any]]:
    """A per-unit power that is 0 or between its limits, its cost while on, and its constraints.

    Whatever is fixed is scaled by `on`, which keeps the bound tight while `on` is a fraction.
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


def generator_model(device: "CommittableGenerator", base: float) -> Model:
    on, start, stop, start_costs, constraints = _runs(times := device.times)
    power, cost, limits = _running(device.curve, on, device.min_power, device.max_power, base)
    low, high, at_start = device.min_power / base, device.max_power / base, device.at_start / base
    up, down, initial = device.ramps
    spare = cp.multiply(high, on) - power
    starting = cp.multiply(high - at_start, start)
    limits.append(spare >= starting)
    if device.slots > 1:
        # A unit that becomes unavailable stops from any output.
        at_stop = np.where(times.available[1:], device.at_stop[:-1] / base, high[:-1])
        stopping = cp.multiply(high[:-1] - at_stop, stop[1:])
        limits.append(spare[:-1] >= (stopping + starting[:-1] if times.up > 1 else stopping))
        rise, stays, starts, stops = power[1:] - power[:-1], on[1:] - start[1:], start[1:], stop[1:]
        if (high[1:] - low[:-1] > up / base).any():
            limits.append(rise <= up / base * stays + cp.multiply(at_start[1:], starts) - cp.multiply(low[:-1], stops))
        if (high[:-1] - low[1:] > down / base).any():
            limits.append(-rise <= down / base * stays + cp.multiply(at_stop, stops) - cp.multiply(low[1:], starts))
    if initial is not None:
        limits.append(power[0] <= min((initial + up) / base, high[0]) * on[0])
        limits.append(power[0] >= max((initial - down) / base, low[0]) * on[0])
    headroom = base * spare if device.provides_reserve else None
    return Model(base * power, cost + start_costs, constraints + limits, headroom, {"on": on})


def load_model(device: "CommittableLoad", base: float) -> Model:
    on, _, _, start_costs, constraints = _runs(device.times)
    consumption, cost, limits = _running(device.curve, on, device.min_power, device.max_power, base)
    for period in device.periods:
        if period.slots.start < period.slots.stop:
            taken = device.shares[period.slots] @ consumption[period.slots]
            limits += [taken >= period.least / base] if period.least else []
            limits += [taken <= period.most / base] if period.most < device.max_power[period.slots].sum() else []
    return Model(-base * consumption, cost + start_costs, constraints + limits, details={"on": on})


def _one_way(inward: Any, most_in: Array, outward: Any, most_out: Array) -> tuple[Any, list[Any]]:
    on = cp.Variable(len(most_in), boolean=True)
    return on, [inward <= cp.multiply(most_in, on), outward <= cp.multiply(most_out, 1 - on)]


def grid_connection_model(device: "OneWayGridConnection", base: float) -> Model:
    tie = device.tie
    bought, sold = cp.Variable(tie.slots, nonneg=True), cp.Variable(tie.slots, nonneg=True)
    on, constraints = _one_way(bought, tie.max_import / base, sold, tie.max_export / base)
    cost = (tie.buy * base) @ bought - (tie.sell * base) @ sold
    cost = sum((charge.expression(bought, base) for charge in tie.costly_charges), cost)
    return Model(base * (bought - sold), cost, constraints, details={"on": on})


def storage_model(device: "OneWayStorage", base: float) -> Model:
    store = device.store
    model, fullest = store.model(base), max(float(store.most_energy.max()), store.initial_energy)
    # One way, no slot can move more than a filling, however high the limits.
    on, constraints = _one_way(
        model.details["discharge"] / base,
        np.minimum(store.max_discharge, fullest / store.drain) / base,
        model.details["charge"] / base,
        np.minimum(store.max_charge, fullest / store.gain) / base,
    )
    return replace(model, constraints=model.constraints + constraints, details=model.details | {"on": on})
