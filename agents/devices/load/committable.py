"""A load that can stop.

`choose` and `best_response` put a price on its energy in place of the limits (common/energy_multipliers.py). Where that
gives no feasible commitment, the dynamic program in common/commitment_dp.py tracks the energy as well.
"""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource
from ....live.measurements import MeasurementPoint
from ....protocol.rows import Row
from ...baseline import BaselineRole, Offer, ReplayRecord, UnitStatus
from ...committable import Commitment, Committable, ForcedCommitment
from ...device import (
    WHOLE_SLOT,
    Device,
    DeviceDispatch,
    DispatchReview,
    Model,
    PowerRange,
    ProxFailed,
    ProxParameters,
    SlotPart,
    StateUpdate,
    largest,
)
from ...prox.commitment_trials import as_response, feasible_commitment, run_trial
from ..common.commitment_dp import ROUNDING, cheapest_commitment
from ..common.energy_multipliers import (
    HALVINGS_FOR_A_BOUND,
    HALVINGS_FOR_A_CUT,
    HALVINGS_IN_A_TURN,
    PricedPlan,
    bracket_multipliers,
)
from ..common.min_up_down import CommitmentSpec, MinUpDownTimes, On
from ..common.patterns import pattern_start_costs
from ..common.unit_commitment import (
    ON_MEASUREMENT,
    SLIGHT_RHO,
    allowed_states,
    average_cost,
    loosest_limits,
    shortest_run,
    with_forced,
)

if TYPE_CHECKING:
    from . import Load

# A live load starts and stops a moment off the slots' edges, so it may miss by this share of a slot at full power.
_TIMING_ALLOWANCE = 1e-2


class CommittableLoad(Committable):
    """A load that consumes D = −P, with a binary u in each slot that keeps the run times and `max_starts`:

        min_power·u ≤ D ≤ max_power·u;  min_energy ≤ Σ D·hours ≤ max_energy;  cost = start costs − Σ u·utility(D).

    `load` is the same load, but free to take anything down to zero.
    """

    baseline_role = BaselineRole.LOAD

    def __init__(
        self, load: "Load", limits: tuple[Array, Array], available: On, spec: CommitmentSpec, source: InputSource
    ) -> None:
        self.load = load
        self.curve = load.curve
        self.shares = source.slot_shares()
        self.slots = load.slots
        self.hours = load.hours
        self.size = largest(limits[1])
        self.min_power, self.max_power = limits
        self.times = MinUpDownTimes(spec, source, available, was_on=False)
        self._energies = self.min_power * self.shares, self.max_power * self.shares
        self._has_one_power = bool((self.min_power == self.max_power)[available].all())
        self._take_periods()
        self._feasible_commitment = self._find_feasible_commitment()
        self._widen_energy_limits(source)

    def _take_periods(self) -> None:
        """Take the energy periods from `load`, with a matrix that has a row of ones over each period's slots."""
        self.periods = self.load.periods
        self._period_matrix = np.zeros((len(self.periods), self.slots))
        for row, period in zip(self._period_matrix, self.periods, strict=True):
            row[period.slots] = 1.0
        self._min_energy, self._max_energy = np.array([(period.lower, period.upper) for period in self.periods]).T

    def _find_feasible_commitment(self) -> On:
        """Return a commitment that can meet the energy limits, or else the one that comes nearest."""
        for on_cost in (1.0, -1.0):
            on = self.times.best(np.full(self.slots, on_cost))
            if self._is_feasible(on):
                return on
        on, is_exact = cheapest_commitment(
            self.times, np.zeros(self.slots), self._energies, self.periods, may_miss=True
        )
        assert on is not None
        if not (is_exact or self._is_feasible(on)):
            found = feasible_commitment(self, ["on"])
            return on if found is None or not self._is_feasible(found[0]) else found[0]
        return on

    def _widen_energy_limits(self, source: InputSource) -> None:
        """Widen the energy limits to what the nearest commitment can take, and concede any that had to move."""
        lowest, highest = self._energy_range(self._feasible_commitment)
        allowance = (_TIMING_ALLOWANCE if source.state else 2 * ROUNDING) * self.size
        for key, limits, reached, sign in (
            ("min_energy", self._min_energy, highest, 1),
            ("max_energy", self._max_energy, lowest, -1),
        ):
            misses = sign * (limits - reached)
            if misses.max() > allowance:
                limit, nearest = (self.hours * values[misses.argmax()] for values in (limits, reached))
                rules = (
                    "power limits, run times and max_starts"
                    if self.times.daily_starts
                    else "power limits and run times"
                )
                cause = f"no choice of slots to be on meets its energy limits, with its {rules}"
                source.report_unreachable(key, f"is {limit:g}, but {cause}; the nearest takes {nearest:g}")
        self._limit_energy(np.minimum(self._min_energy, highest), np.maximum(self._max_energy, lowest))

    def _limit_energy(self, lower: Array, upper: Array) -> None:
        self._min_energy, self._max_energy = lower, upper
        self.periods = [
            period._replace(lower=low, upper=high)
            for period, low, high in zip(self.periods, lower.tolist(), upper.tolist(), strict=True)
        ]

    def _energy_range(self, on: On) -> tuple[Array, Array]:
        """Return the least and the most energy that the load can take in each period under a commitment."""
        return self._period_matrix @ (self._energies[0] * on), self._period_matrix @ (self._energies[1] * on)

    def _overlaps_limits(self, lowest: Array, highest: Array) -> bool:
        """Return whether, in every period, some energy in this range is within the limits."""
        rounding = 2 * ROUNDING * self.size
        return bool((lowest <= self._max_energy + rounding).all() and (highest >= self._min_energy - rounding).all())

    def _is_feasible(self, on: On) -> bool:
        return self._overlaps_limits(*self._energy_range(on)) and not self.times.violations(on)

    def _energy_of(self, plan: PricedPlan) -> Array:
        return self._period_matrix @ (self.shares * plan.power * plan.on)

    def _keeps_limits(self, plan: PricedPlan) -> bool:
        energy = self._energy_of(plan)
        return self._overlaps_limits(energy, energy)

    def _bracket(
        self, priced: Callable[[Array], PricedPlan], free: PricedPlan, scale: float, halvings: int
    ) -> list[tuple[Array, PricedPlan]]:
        """Return multipliers, with their plans, on either side of those at which each period just meets its limits."""
        taken = self._energy_of(free)
        goal = taken.clip(self._min_energy, self._max_energy)
        return bracket_multipliers(priced, lambda plan: self._energy_of(plan) - goal, taken - goal, scale, halvings)

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Return the best commitment found. It is exact if the energy limits do not bind, or the load has one power."""
        rho = parameters.rho
        wanted = -target.power

        def priced(multipliers: Array) -> PricedPlan:
            shifted = wanted - multipliers @ self._period_matrix / rho
            power = self.curve.prox(shifted, rho).clip(self.min_power, self.max_power)
            on_costs = self.shares * (self.curve.by_slot(power) + rho * power * (power / 2 - shifted))
            on_costs = with_forced(on_costs, forced, self.times)
            return PricedPlan(self.times.best(on_costs), power, on_costs)

        free = priced(np.zeros(len(self.periods)))
        if self._keeps_limits(free):
            return free.on[None]
        candidates = [] if start is None else [start[0]]
        if self._has_one_power:
            on, is_exact = cheapest_commitment(self.times, free.on_costs, self._energies, self.periods)
            if on is not None and is_exact:
                return on[None]
        scale = rho * largest(wanted, self.size) + largest(self.curve.linear, 1e-300)
        sides = [plan for _, plan in self._bracket(priced, free, scale, HALVINGS_IN_A_TURN)]
        candidates += [plan.on for plan in sides]
        if not all(self._is_feasible(plan.on) for plan in sides):
            on = cheapest_commitment(self.times, sides[0].on_costs, self._energies, self.periods).on
            if on is not None:
                candidates.append(on)
        feasible = list({on.tobytes(): on for on in candidates if self._is_feasible(on)}.values()) or [
            self._feasible_commitment
        ]

        def merit(on: On) -> tuple[int, float]:
            as_forced = 0 if forced is None else int(forced[0].astype(int) @ on)
            return -as_forced, run_trial(self._convex_load(on), target, parameters, self.shares).value

        return (feasible[0] if len(feasible) == 1 else min(feasible, key=merit))[None]

    def _convex_load(self, on: On) -> "Load":
        off_power = self.min_power * ~on
        fixed_cost = self.times.start_costs(on) - float(self.curve.by_slot(off_power) @ ~on)
        periods = [
            period._replace(lower=min(period.lower, highest), upper=max(period.upper, lowest))
            for period, lowest, highest in zip(self.periods, *self._energy_range(on), strict=True)
        ]
        return self.load.altered(self.curve, (self.min_power * on, self.max_power * on), periods, off_power, fixed_cost)

    def with_commitment(self, choices: Commitment) -> Device:
        """Return the convex load with this commitment. Raises ProxFailed if it breaks `times` or an energy limit."""
        if not self._is_feasible(choices[0]):
            raise ProxFailed
        return self._convex_load(choices[0])

    def relaxed(self) -> Device:
        """Return a load that takes anything from zero at its best average utility."""
        line = average_cost(self.curve, self.min_power, self.max_power)
        return self.load.altered(line, loosest_limits(self.times, self.min_power, self.max_power), self.periods)

    def _while_on(self, price: Array, multipliers: Array, price_scale: float) -> tuple[Array, Array]:
        """Return each slot's best consumption at these prices of power and energy, and its cost less its utility."""
        rho = SLIGHT_RHO * price_scale / self.size
        paid = price + multipliers @ self._period_matrix * self.shares
        power = self.curve.prox(-paid / rho, rho).clip(self.min_power, self.max_power)
        return power, self.curve.by_slot(power) + paid * power

    def best_response(self, price: Row) -> tuple[Row, float]:
        """Return a plan with the best Lagrangian bound found. Any multipliers on the energy limits give a bound."""
        scale = largest(price.power, self.curve.linear)

        def priced(multipliers: Array) -> PricedPlan:
            power, on_costs = self._while_on(price.power, multipliers, scale)
            return PricedPlan(self.times.best(on_costs), power, on_costs)

        def bound(multipliers: Array, plan: PricedPlan) -> float:
            limits = np.where(multipliers > 0, self._max_energy, self._min_energy)
            return float(plan.on_costs @ plan.on - multipliers @ limits) + self.times.start_costs(plan.on)

        no_prices = np.zeros(len(self.periods))
        free = priced(no_prices)
        found = [(no_prices, free)]
        if not self._keeps_limits(free):
            found += self._bracket(priced, free, scale, HALVINGS_FOR_A_BOUND)
            # Whole slots may keep the energy off its limits, which the dynamic program sees and prices do not.
            for multipliers, plan in found[:1] if self._has_one_power else found[:]:
                on, is_exact = cheapest_commitment(self.times, plan.on_costs, self._energies, self.periods)
                if on is not None and is_exact:
                    found.append((multipliers, plan._replace(on=on)))
        multipliers, plan = max(found, key=lambda each: bound(*each))
        return as_response(Row(-plan.power * plan.on), bound(multipliers, plan), price)

    def on_costs(self, price: Row, choices: Commitment) -> Array:
        """Return each slot's cost while on, with energy priced so that `choices` keep its limits."""
        scale = largest(price.power, self.curve.linear)

        def priced(multipliers: Array) -> PricedPlan:
            return PricedPlan(choices[0], *self._while_on(price.power, multipliers, scale))

        plan = priced(np.zeros(len(self.periods)))
        if not self._keeps_limits(plan):
            _, (_, plan) = self._bracket(priced, plan, scale, HALVINGS_FOR_A_CUT)
        return plan.on_costs[None]

    def start_costs(self, switch: int, patterns: Commitment) -> Array:
        """Return the start costs, with infinity for a pattern that breaks `times` or an energy limit."""
        rounding = 2 * ROUNDING * self.size
        lowest, highest = (patterns @ (self._period_matrix * energy).T for energy in self._energies)
        misses = (lowest > self._max_energy + rounding) | (highest < self._min_energy - rounding)
        return np.where(misses.any(axis=1), np.inf, pattern_start_costs(self.times, patterns))

    def power_range_under(self, choices: Commitment) -> PowerRange:
        """Return the power limits while on, as injections, and zero while off."""
        return PowerRange(-self.max_power * choices[0], -self.min_power * choices[0])

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        """Warn of each period whose `min_energy` is out of reach."""
        return self.load.review(dispatch)

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Bill the first slot's utility and start cost, and carry over the energy consumed and the time on or off."""
        is_on = bool(dispatch.details["on"][0] > 0.5)
        running = self.load.advance(dispatch, part)
        start_cost, state = self.times.advance(is_on, part)
        return StateUpdate((running.cost or 0.0) * is_on + start_cost, state | running.state)

    def present_positions(self) -> list[bool | None]:
        """Return whether it is on before the first slot."""
        return [bool(self.times.was_on)]

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        """Return the measurements of whether the load runs and of its power."""
        return ON_MEASUREMENT | self.load.measurement_points()

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return the run times, power limits and energy limits that a plan breaks."""
        on = dispatch.details["on"] > 0.5
        held = self.load.altered(self.curve, (self.min_power * on, self.max_power * on), self.periods)
        return self.times.violations(on) + held.violations(dispatch, tolerance)

    def without_energy_needs(self) -> dict[str, Device]:
        """Return the load without `min_energy`, if it has one."""
        if not self._min_energy.any():
            return {}
        relieved = copy.copy(self)
        relieved._limit_energy(0 * self._min_energy, self._max_energy)
        return {"min_energy": relieved}

    def offer(self, need_price: float) -> Offer:
        """Return the first slot's offer while the load is on."""
        return self.load.altered(self.curve, (self.min_power, self.max_power), self.load.periods).offer(need_price)

    def unit_status(self, need_price: float) -> UnitStatus:
        """Return what the run times and `max_energy` allow in the first slot. Energy owed counts at `need_price`."""
        may_run, may_stop = allowed_states(self.times)
        period = self.load.periods[0]
        if self.min_power[period.slots][shortest_run(self.times)].sum() > period.upper + ROUNDING * self.size:
            may_run = not may_stop
        lowest = float(self.min_power[0])
        owed = min(self.load.energy_owed / self.hours, lowest)
        need = need_price * owed if owed > ROUNDING * self.size else 0.0
        return UnitStatus(may_run, may_stop, self.curve.in_first_slot(lowest) - need)

    def unmet_energy(self, power: float) -> float:
        """Return what is lacking of `min_energy` if its period ends with the first slot."""
        return self.load.unmet_energy(power)

    def observation(self) -> dict[str, Array]:
        """Return whether an energy period ends with the first slot."""
        return self.load.observation()

    def foresight_keys(self, record: ReplayRecord) -> dict[str, Any]:
        """Remove the energy limits, which `set_foresight_needs` restores."""
        return self.load.foresight_keys(record)

    def set_foresight_needs(self, window_device: "CommittableLoad", record: ReplayRecord) -> None:
        """Limit the energy in each period of the replay, as for a load that cannot stop."""
        self.load.set_foresight_needs(window_device.load, record)
        self._take_periods()

    def model(self, base: float) -> Model:
        """Return the mixed-integer model. For a fixed commitment, it agrees with `with_commitment`."""
        from ..common.mixed_integer import commitment_model, running_model

        on, _, _, start_costs, constraints = commitment_model(self.times)
        consumption, cost, limits = running_model(self.curve, on, self.min_power, self.max_power, base)
        for period in self.periods:
            if period.slots.start < period.slots.stop:
                taken = self.shares[period.slots] @ consumption[period.slots]
                if period.lower:
                    limits.append(taken >= period.lower / base)
                if period.upper < self.max_power[period.slots].sum():
                    limits.append(taken <= period.upper / base)
        return Model(-base * consumption, cost + start_costs, constraints + limits, details={"on": on})
