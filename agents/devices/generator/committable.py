"""A generator that can stop: unit commitment for one unit."""

import copy
from collections.abc import Callable
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource
from ....live.measurements import MeasurementPoint
from ....protocol.rows import Row
from ...baseline import Offer, UnitStatus
from ...committable import Commitment, Committable, ForcedCommitment, as_forced
from ...device import (
    WHOLE_SLOT,
    Device,
    DeviceDispatch,
    Model,
    PowerRange,
    ProxFailed,
    ProxParameters,
    SlotPart,
    StateUpdate,
    largest,
)
from ..common.cost_curves import read_curve
from ..common.energy_multipliers import PricedPlan
from ..common.min_up_down import MinUpDownTimes, On
from ..common.patterns import pattern_start_costs, round_run_times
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
# An output that comes from an earlier plan is only this exact, as a share of the unit's size.
_PLAN_TOLERANCE = 2e-5


def _refuse(key: str, cause: str) -> None:
    raise ProxFailed


class CommittableGenerator(Committable):
    """A generator with a binary u in each slot:

        min_power·u ≤ P ≤ max_power·u;  0 ≤ reserve ≤ max_power·u − P;  cost = Σ u·curve(P) + start costs.

    The ramps hold between slots that are both on. P ≤ start_power in the first slot of a run, and P ≤ stop_power in the
    last. u keeps the minimum up and down times, and `max_starts`.
    """

    def __init__(self, spec: "GeneratorSpec", source: InputSource, ramps: Ramps) -> None:
        self.slots = source.horizon.slots
        self._hours = source.horizon.slot_hours
        self.provides_reserve = spec.provides_reserve
        self.min_power, self.max_power, available = committable_limits(spec.min_power, spec.max_power, source)
        self.curve = read_curve(spec.cost, source, "cost", self.min_power, self.max_power)
        self.size = largest(self.max_power)
        self.times = times = MinUpDownTimes(spec, source, available, was_on=(ramps.initial or 0) > 0)
        if (ramps.initial or 0) > 0 and not (times.was_on or source.state):
            raise source.error("initially_on", f"is false, but initial_power is {ramps.initial:g}")
        if not times.was_on or times.was_switched:
            ramps = ramps._replace(initial=None)
        self.ramps = ramps
        self.start_limit, self.stop_limit = (
            np.minimum(np.maximum(self.min_power, ramp if own is None else own), self.max_power)
            for own, ramp in ((spec.start_power, ramps.up), (spec.stop_power, ramps.down))
        )
        """The highest output in the first slot of a run, and in the last."""
        if source.state:
            self.ramps = ramps = ramps._replace(initial=self._rounded_initial_power())
        times.locked = max(times.locked, self._slots_to_ramp_down())
        self._is_capped = bool((np.minimum(self.start_limit, self.stop_limit) < self.max_power).any())
        self._soonest_off = times.best(np.full(self.slots, 1e3 * (1 + sum(cost for _, cost in times.tiers))))
        try:
            self._checked_unit(self._soonest_off)
        except ProxFailed:
            source.report_unreachable("initial_power", "is too far from its limits for its ramps")
            self.ramps = ramps._replace(initial=None)

    def _rounded_initial_power(self) -> float | None:
        """Return the last output, less any slight excess that alone would keep the unit on for another slot."""
        _, down, initial = self.ramps
        if initial is None or initial <= self.stop_limit[0] or not down:
            return initial
        excess = float(initial - self.stop_limit[0]) % down
        return initial - excess if excess < _PLAN_TOLERANCE * self.size else initial

    def _slots_to_ramp_down(self) -> int:
        """Return for how many slots the unit must stay on to ramp down to an output from which it can stop."""
        _, down, initial = self.ramps
        available = self.times.available
        if initial is None or initial <= self.stop_limit[0] * (1 + _ROUNDING) or not available[0]:
            return 0
        reached = initial - min(down, initial) * np.arange(1, self.slots + 1) <= self.stop_limit * (1 + _ROUNDING)
        ends = np.flatnonzero(reached | ~np.append(available[1:], False))
        return int(ends[0]) + 1

    def _on_costs(self, target: Row, parameters: ProxParameters, high: Array) -> tuple[Array, Array]:
        """Return each slot's best output up to `high`, with no ramps, and what being on adds to the objective."""
        rho = parameters.rho
        wanted = target.power
        power = self.curve.prox(wanted, rho)
        asked = None if target.reserve is None or not self.provides_reserve else np.maximum(target.reserve, 0)
        if asked is not None:
            both = rho + parameters.reserve_rho
            hinged = wanted + (self.max_power - asked - wanted) * (parameters.reserve_rho / both)
            power = np.minimum(power, self.curve.prox(hinged, both))
        power = np.maximum(np.minimum(power, high), self.min_power)
        on_costs = self.curve.by_slot(power) + rho * power * (power / 2 - wanted)
        if asked is not None:
            offer = np.minimum(asked, self.max_power - power)
            on_costs += parameters.reserve_rho * offer * (offer / 2 - asked)
        return power, on_costs

    def _best_ignoring_ramps(
        self, target: Row, parameters: ProxParameters, forced: ForcedCommitment | None, shares: Array | None = None
    ) -> PricedPlan:
        """Return the best commitment for a proximal step, with no ramps. Each slot counts by its share, if given."""
        highs = np.array((self.max_power, self.start_limit, self.stop_limit)) if self._is_capped else self.max_power
        power, on_costs = self._on_costs(target, parameters, highs)
        if shares is not None:
            on_costs *= shares
        cap_costs = []
        if self._is_capped:
            power = power[0]
            on_costs, *capped = on_costs
            cap_costs = [(each - on_costs).tolist() for each in capped]
        on_costs = with_forced(on_costs, forced, self.times)
        return PricedPlan(self.times.best(on_costs, *cap_costs), power, on_costs)

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Return the cheapest commitment, by dynamic programming on each slot's cost of being on, ignoring ramps.

        If the ramps make that commitment infeasible, the one that stops as soon as possible is returned.
        """
        on = self._best_ignoring_ramps(target, parameters, forced).on
        return (on if self._is_feasible(on) else self._soonest_off)[None]

    def _is_feasible(self, on: On) -> bool:
        """Return whether the ramps allow a commitment. Only limits that change faster than the ramps can prevent it."""
        if self.ramps.up == self.ramps.down == inf or (np.ptp(self.min_power) == np.ptp(self.max_power) == 0):
            return True
        try:
            self.with_commitment(on[None])
        except ProxFailed:
            return False
        return True

    def _convex_unit(self, on: On, report_unreachable: Callable[[str, str], None]) -> Generator:
        """Return the convex generator with this commitment. A limit that the ramps cannot reach is reported."""
        times = self.times
        high = self.max_power * on
        off_power = self.min_power * ~on
        runs = times.runs(on)
        for first, stop in runs:
            if first or not times.was_on:
                high[first] = self.start_limit[first]
            if stop < self.slots and times.available[stop]:
                high[stop - 1] = min(high[stop - 1], self.stop_limit[stop - 1])
        fixed_cost = times.start_costs(on) - float(self.curve.by_slot(off_power) @ ~on)
        ramps = self.ramps if on[0] else self.ramps._replace(initial=None)
        commitment = FixedCommitment(runs, self.max_power * on, off_power, fixed_cost)
        return Generator(
            self.curve,
            (self.min_power * on, high),
            ramps,
            self._hours,
            self.provides_reserve,
            report_unreachable,
            commitment,
        )

    def _checked_unit(self, on: On) -> Generator:
        """Return the convex generator with this commitment. Raises ProxFailed if it breaks `times` or a ramp."""
        if self.times.violations(on):
            raise ProxFailed
        return self._convex_unit(on, _refuse)

    def with_commitment(self, choices: Commitment) -> Device:
        """Return the convex generator. Raises ProxFailed if the commitment breaks a run time, max_starts or a ramp."""
        return self._checked_unit(choices[0])

    def _relaxed_unit(self) -> Generator:
        limits = loosest_limits(self.times, self.min_power, self.max_power)
        line = average_cost(self.curve, self.min_power, self.max_power)
        return Generator(line, limits, Ramps(), self._hours, self.provides_reserve, _refuse)

    def relaxed(self) -> Device:
        """Return a generator that gives anything from zero at its least average cost, with no ramps."""
        return self._relaxed_unit()

    def _reserve_price(self, price: Row) -> Array:
        """Return what the unit earns for each unit of headroom."""
        if price.reserve is None or not self.provides_reserve:
            return np.zeros(self.slots)
        return price.reserve.clip(0)

    def _while_on(self, price: Array, reserve_price: Array, high: Array) -> tuple[Array, Array]:
        """Return each slot's most profitable output up to `high`, and its cost less its revenue."""
        net = price - reserve_price
        rho = SLIGHT_RHO * largest(net, self.curve.linear) / self.size
        power = self.curve.prox(net / rho, rho).clip(self.min_power, high)
        return power, self.curve.by_slot(power) - net * power - reserve_price * self.max_power

    def _most_profitable(self, price: Array, reserve_price: Array, high: Array) -> PricedPlan:
        """Return the plan with the least cost less revenue, with output up to `high` and no ramps or start limits."""
        power, on_costs = self._while_on(price, reserve_price, high)
        return PricedPlan(self.times.best(on_costs), power, on_costs)

    def _as_row(self, plan: PricedPlan, reserve_price: Array) -> Row:
        """Return a plan's power, and all its headroom as reserve wherever that has a price."""
        return Row(plan.power * plan.on, (self.max_power - plan.power) * (plan.on & (reserve_price > 0)))

    def best_response(self, price: Row) -> tuple[Row, float]:
        """Return the most profitable plan at these prices, ignoring the ramps and the start and stop limits."""
        reserve_price = self._reserve_price(price)
        plan = self._most_profitable(price.power, reserve_price, self.max_power)
        cost = float(self.curve.by_slot(plan.power) @ plan.on) + self.times.start_costs(plan.on)
        return self._as_row(plan, reserve_price), cost

    def on_costs(self, price: Row, choices: Commitment) -> Array:
        """Return each slot's cost less revenue while on, ignoring the ramps and the start and stop limits."""
        return self._while_on(price.power, self._reserve_price(price), self.max_power)[1][None]

    def start_costs(self, switch: int, patterns: Commitment) -> Array:
        """Return the start costs, with infinity for a pattern that breaks `times`."""
        return pattern_start_costs(self.times, patterns)

    def power_range_under(self, choices: Commitment) -> PowerRange:
        """Return the power limits while on, and zero while off."""
        return PowerRange(self.min_power * choices[0], self.max_power * choices[0])

    def rounded(self, dispatch: DeviceDispatch, held: Commitment | None) -> ForcedCommitment:
        """Return runs at full power that give the energy of the relaxed plan at about the same time."""
        return as_forced(round_run_times(self.times, dispatch.power, self.max_power)[None] if held is None else held)

    def within(self, usable: PowerRange) -> Committable:
        """Return the unit with `max_power` cut to what can be used."""
        unit = copy.copy(self)
        unit.max_power = np.maximum(np.minimum(self.max_power, usable.high), self.min_power)
        return unit

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Bill the first slot's running and start costs, and carry over the output and the time on or off."""
        power = float(dispatch.power[0])
        is_on = bool(dispatch.details["on"][0])
        start_cost, state = self.times.advance(is_on, part)
        running = self.curve.in_first_slot(power) * self._hours * part.share if is_on else 0.0
        return StateUpdate(running + start_cost, state | {"power": power})

    def present_positions(self) -> list[bool | None]:
        """Return whether it is on before the first slot."""
        return [bool(self.times.was_on)]

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        """Return the measurements of whether the unit runs and of its power."""
        return ON_MEASUREMENT | super().measurement_points()

    def fallback_power(self) -> float:
        """Return the last output, and at least `min_power`, if the unit is on. Otherwise return zero."""
        return max(self.ramps.initial or 0.0, float(self.min_power[0])) * self.times.was_on

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return the run times that a plan breaks, or else the limits that it breaks under its commitment."""
        on = dispatch.details["on"] > 0.5
        if found := self.times.violations(on):
            return found
        return self._convex_unit(on, report_unreachable=lambda *_: None).violations(dispatch, tolerance)

    def offer(self, need_price: float) -> Offer:
        """Return the first slot's offer while the unit is on, within its start-up limit or its ramps."""
        offer = Offer.first_slot_of(self.curve.supply(self.min_power, self.max_power))
        if not self.times.was_on:
            return offer.between(self.min_power[0], self.start_limit[0])
        return self.ramps.narrow(offer)

    def unit_status(self, need_price: float) -> UnitStatus:
        """Return what the run times allow in the first slot, and the cost at the lowest output on offer."""
        lowest, _ = self.offer(need_price).ends
        return UnitStatus(*allowed_states(self.times), self.curve.in_first_slot(lowest))

    def model(self, base: float) -> Model:
        """Return the mixed-integer model. For a fixed commitment, it agrees with `with_commitment`."""
        import cvxpy as cp

        from ..common.mixed_integer import commitment_model, running_model

        times = self.times
        on, start, stop, start_costs, constraints = commitment_model(times)
        power, cost, limits = running_model(self.curve, on, self.min_power, self.max_power, base)
        low, high, start_limit = self.min_power / base, self.max_power / base, self.start_limit / base
        up, down, initial = self.ramps
        headroom_per_unit = cp.multiply(high, on) - power
        starting = cp.multiply(high - start_limit, start)
        limits.append(headroom_per_unit >= starting)
        if self.slots > 1:
            # A unit that becomes unavailable stops from any output.
            stop_limit = np.where(times.available[1:], self.stop_limit[:-1] / base, high[:-1])
            stopping = cp.multiply(high[:-1] - stop_limit, stop[1:])
            limits.append(headroom_per_unit[:-1] >= (stopping + starting[:-1] if times.up > 1 else stopping))
            rise = power[1:] - power[:-1]
            starts, stops = start[1:], stop[1:]
            stays = on[1:] - starts
            if (high[1:] - low[:-1] > up / base).any():
                limits.append(
                    rise <= up / base * stays + cp.multiply(start_limit[1:], starts) - cp.multiply(low[:-1], stops)
                )
            if (high[:-1] - low[1:] > down / base).any():
                limits.append(
                    -rise <= down / base * stays + cp.multiply(stop_limit, stops) - cp.multiply(low[1:], starts)
                )
        if initial is not None:
            limits.append(power[0] <= min((initial + up) / base, high[0]) * on[0])
            limits.append(power[0] >= max((initial - down) / base, low[0]) * on[0])
        headroom = base * headroom_per_unit if self.provides_reserve else None
        return Model(base * power, cost + start_costs, constraints + limits, headroom, {"on": on})
