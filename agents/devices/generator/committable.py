"""A generator that can stop."""

from math import inf
from typing import TYPE_CHECKING

import numpy as np

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource
from ....live.measurements import MeasurementPoint
from ....protocol.rows import Row
from ...baseline import Offer, UnitStatus
from ...committable import Commitment, Committable, ForcedCommitment
from ...device import (
    WHOLE_SLOT,
    Device,
    DeviceDispatch,
    Model,
    ProxFailed,
    ProxParameters,
    SlotPart,
    StateUpdate,
    largest,
)
from ..common.cost_curves import read_curve
from ..common.min_up_down import MinUpDownTimes, On
from ..common.unit_commitment import (
    ON_MEASUREMENT,
    SLIGHT_RHO,
    allowed_states,
    average_cost,
    committable_limits,
    loosest_limits,
    with_forced,
)
from .convex import FixedCommitment, Generator, Ramps

if TYPE_CHECKING:
    from . import GeneratorSpec

_ROUNDING = 1e-9


def _refuse(key: str, cause: str) -> None:
    raise ProxFailed


class CommittableGenerator(Committable):
    def __init__(self, spec: "GeneratorSpec", source: InputSource, ramps: Ramps) -> None:
        self.slots, self._hours, self.provides_reserve = (
            source.horizon.slots,
            source.horizon.slot_hours,
            spec.provides_reserve,
        )
        self.min_power, self.max_power, available = committable_limits(spec.min_power, spec.max_power, source)
        self.curve = read_curve(spec.cost, source, "cost", self.min_power, self.max_power)
        self.size = largest(self.max_power)
        self.times = times = MinUpDownTimes(spec, source, available, was_on=(ramps.initial or 0) > 0)
        if (ramps.initial or 0) > 0 and not (times.was_on or source.state):
            raise source.error("initially_on", f"is false, but initial_power is {ramps.initial:g}")
        self.ramps = ramps = ramps if times.was_on and not times.was_switched else ramps._replace(initial=None)
        self.at_start, self.at_stop = (
            np.minimum(np.maximum(self.min_power, ramp if own is None else own), self.max_power)
            for own, ramp in ((spec.start_power, ramps.up), (spec.stop_power, ramps.down))
        )
        """The most that it gives in the first slot of a run, and in the last."""
        times.owed = max(times.owed, self._slots_to_come_down())
        self._is_capped = bool((np.minimum(self.at_start, self.at_stop) < self.max_power).any())
        self._soonest_off = times.best(np.full(self.slots, 1e3 * (1 + sum(cost for _, cost in times.tiers))))
        try:
            self.with_commitment(self._soonest_off[None])
        except ProxFailed:
            source.concede("initial_power", "is too far from its limits for its ramps")
            self.ramps = ramps._replace(initial=None)

    def _slots_to_come_down(self) -> int:
        """Before it can stop."""
        initial, down, available = self.ramps.initial, self.ramps.down, self.times.available
        if initial is None or initial <= self.at_stop[0] * (1 + _ROUNDING) or not available[0]:
            return 0
        reached = initial - min(down, initial) * np.arange(1, self.slots + 1) <= self.at_stop * (1 + _ROUNDING)
        ends = np.flatnonzero(reached | ~np.append(available[1:], False))
        return int(ends[0]) + 1

    def _gains(self, target: Row, parameters: ProxParameters, high: Array) -> Array:
        """What being on adds to the turn's objective in each slot, with no regard to ramps."""
        rho, wanted = parameters.rho, target.power
        power = self.curve.nearest(wanted, rho)
        asked = None if target.reserve is None or not self.provides_reserve else np.maximum(target.reserve, 0)
        if asked is not None:
            both = rho + parameters.reserve_rho
            hinged = wanted + (self.max_power - asked - wanted) * (parameters.reserve_rho / both)
            power = np.minimum(power, self.curve.nearest(hinged, both))
        power = np.maximum(np.minimum(power, high), self.min_power)
        gains = self.curve.by_slot(power) + rho * power * (power / 2 - wanted)
        if asked is not None:
            offer = np.minimum(asked, self.max_power - power)
            gains += parameters.reserve_rho * offer * (offer / 2 - asked)
        return gains

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        extras = []
        if self._is_capped:
            gains, *capped = self._gains(target, parameters, np.array((self.max_power, self.at_start, self.at_stop)))
            extras = [(each - gains).tolist() for each in capped]
        else:
            gains = self._gains(target, parameters, self.max_power)
        on = self.times.best(with_forced(gains, forced, self.times), *extras)
        return (on if self._can_keep(on) else self._soonest_off)[None]

    def _can_keep(self, on: On) -> bool:
        """Only limits that change faster than its ramps can stand in the way."""
        if self.ramps.up == self.ramps.down == inf or (np.ptp(self.min_power) == np.ptp(self.max_power) == 0):
            return True
        try:
            self.with_commitment(on[None])
        except ProxFailed:
            return False
        return True

    def _held(self, on: On) -> tuple[tuple[Array, Array], Ramps, FixedCommitment]:
        times, high, parked = self.times, self.max_power * on, self.min_power * ~on
        runs = times.runs(on)
        for first, stop in runs:
            if first or not times.was_on:
                high[first] = self.at_start[first]
            if stop < self.slots and times.available[stop]:
                high[stop - 1] = min(high[stop - 1], self.at_stop[stop - 1])
        fixed_cost = times.start_costs(on) - float(self.curve.by_slot(parked) @ ~on)
        ramps = self.ramps if on[0] else self.ramps._replace(initial=None)
        return (self.min_power * on, high), ramps, FixedCommitment(runs, self.max_power * on, parked, fixed_cost)

    def with_commitment(self, choices: Commitment) -> Generator:
        if self.times.violations(choices[0]):
            raise ProxFailed
        limits, ramps, commitment = self._held(choices[0])
        return Generator(
            self.curve,
            limits,
            ramps,
            self._hours,
            provides_reserve=self.provides_reserve,
            concede=_refuse,
            commitment=commitment,
        )

    def relaxed(self) -> Device:
        limits = loosest_limits(self.times, self.min_power, self.max_power)
        line = average_cost(self.curve, self.min_power, self.max_power)
        return Generator(line, limits, Ramps(), self._hours, provides_reserve=self.provides_reserve, concede=_refuse)

    def best_response(self, price: Row) -> tuple[Row, float]:
        """Exact, but for its ramps."""
        for_reserve = (
            np.zeros(self.slots) if price.reserve is None or not self.provides_reserve else price.reserve.clip(0)
        )
        net = price.power - for_reserve
        rho = SLIGHT_RHO * largest(net, self.curve.linear) / self.size
        power = self.curve.nearest(net / rho, rho).clip(self.min_power, self.max_power)
        costs = self.curve.by_slot(power)
        on = self.times.best(costs - net * power - for_reserve * self.max_power)
        offer = (self.max_power - power) * (on & (for_reserve > 0))
        return Row(power * on, offer), float(costs @ on) + self.times.start_costs(on)

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        power = float(dispatch.power[0])
        is_on = bool(dispatch.details["on"][0])
        start_cost, state = self.times.advance(is_on, part)
        running = self.curve.in_first_slot(power) * self._hours * part.share if is_on else 0.0
        return StateUpdate(running + start_cost, state | {"power": power})

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        return ON_MEASUREMENT | super().measurement_points()

    def fallback_power(self) -> float:
        return max(self.ramps.initial or 0.0, float(self.min_power[0])) * self.times.was_on

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        on = dispatch.details["on"] > 0.5
        if found := self.times.violations(on):
            return found
        limits, ramps, commitment = self._held(on)
        held = Generator(
            self.curve,
            limits,
            ramps,
            self._hours,
            provides_reserve=self.provides_reserve,
            concede=lambda *_: None,
            commitment=commitment,
        )
        return held.violations(dispatch, tolerance)

    def offer(self, need_price: float) -> Offer:
        """Return the first slot's offer while the unit is on, within its start-up limit or its ramps."""
        offer = Offer.first_slot_of(self.curve.supply(self.min_power, self.max_power))
        if not self.times.was_on:
            return offer.between(self.min_power[0], self.at_start[0])
        return self.ramps.narrow(offer)

    def unit_status(self, need_price: float) -> UnitStatus:
        """Return what the run times allow in the first slot, and the cost at the lowest output on offer."""
        lowest, _ = self.offer(need_price).ends
        return UnitStatus(*allowed_states(self.times), self.curve.in_first_slot(lowest))

    def model(self, base: float) -> Model:
        import cvxpy as cp

        from ..common.mixed_integer import commitment_model, running_model

        on, start, stop, start_costs, constraints = commitment_model(times := self.times)
        power, cost, limits = running_model(self.curve, on, self.min_power, self.max_power, base)
        low, high, at_start = self.min_power / base, self.max_power / base, self.at_start / base
        up, down, initial = self.ramps
        spare = cp.multiply(high, on) - power
        starting = cp.multiply(high - at_start, start)
        limits.append(spare >= starting)
        if self.slots > 1:
            # A unit that becomes unavailable stops from any output.
            at_stop = np.where(times.available[1:], self.at_stop[:-1] / base, high[:-1])
            stopping = cp.multiply(high[:-1] - at_stop, stop[1:])
            limits.append(spare[:-1] >= (stopping + starting[:-1] if times.up > 1 else stopping))
            rise, stays, starts, stops = power[1:] - power[:-1], on[1:] - start[1:], start[1:], stop[1:]
            if (high[1:] - low[:-1] > up / base).any():
                limits.append(
                    rise <= up / base * stays + cp.multiply(at_start[1:], starts) - cp.multiply(low[:-1], stops)
                )
            if (high[:-1] - low[1:] > down / base).any():
                limits.append(-rise <= down / base * stays + cp.multiply(at_stop, stops) - cp.multiply(low[1:], starts))
        if initial is not None:
            limits.append(power[0] <= min((initial + up) / base, high[0]) * on[0])
            limits.append(power[0] >= max((initial - down) / base, low[0]) * on[0])
        headroom = base * spare if self.provides_reserve else None
        return Model(base * power, cost + start_costs, constraints + limits, headroom, {"on": on})
