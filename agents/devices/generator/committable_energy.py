"""A generator that can stop, and has a daily limit on its energy.

`choose` and `best_response` put a price on its energy in place of the limit (common/energy_multipliers.py). Where the
minimum power of the commitment that results is already too much, the dynamic program in common/commitment_dp.py tracks
that energy as well.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource
from ....protocol.rows import Row
from ...baseline import Offer, UnitStatus
from ...committable import Commitment, ForcedCommitment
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
from ...prox.commitment_trials import as_response, inner_prox, run_trial
from ..common.commitment_dp import EnergyCommitment, cheapest_commitment
from ..common.energy_multipliers import (
    HALVINGS_FOR_A_BOUND,
    HALVINGS_FOR_A_CUT,
    HALVINGS_IN_A_TURN,
    PricedPlan,
    bracket_multipliers,
)
from ..common.min_up_down import On
from ..common.unit_commitment import shortest_run
from .committable import CommittableGenerator
from .convex import Ramps
from .energy_limited import EnergyLimitedGenerator
from .quota import EnergyQuota

if TYPE_CHECKING:
    from . import GeneratorSpec


class EnergyLimitedCommittable(CommittableGenerator):
    """A `CommittableGenerator` that also keeps Σ P·hours ≤ max_energy on each day."""

    def __init__(self, spec: "GeneratorSpec", source: InputSource, ramps: Ramps, quota: EnergyQuota) -> None:
        super().__init__(spec, source, ramps)
        if self.times.was_on:
            quota.allow_for_timing(float(self.min_power[0]))
        lowest = self._convex_unit(self._soonest_off, lambda *_: None).lowest_plan()
        self._quota = quota.conceded(lowest, source, "its min_power, min_up_hours and ramps")

    def with_commitment(self, choices: Commitment) -> Device:
        """Return the convex generator. Raises ProxFailed also if its lowest output would pass `max_energy`."""
        unit = self._checked_unit(choices[0])
        if not self._quota.admits(unit.lowest_plan()):
            raise ProxFailed
        return EnergyLimitedGenerator(unit, self._quota)

    def relaxed(self) -> Device:
        """Return the generator's relaxation, with the energy limits."""
        return EnergyLimitedGenerator(self._relaxed_unit(), self._quota.with_margins_used())

    def _bracket(
        self, priced: Callable[[Array], PricedPlan], free: PricedPlan, scale: float, halvings: int
    ) -> list[tuple[Array, PricedPlan]]:
        """Return multipliers, with their plans, on either side of those at which each day just keeps its limit."""

        def excess(plan: PricedPlan) -> Array:
            return self._quota.energies(plan.power * plan.on) - self._quota.limits

        return bracket_multipliers(priced, excess, excess(free).clip(0), scale, halvings)

    def _cheapest_within_quota(self, on_costs: Array, lowest: Array) -> EnergyCommitment:
        """Return the cheapest commitment that keeps the energy limits if each slot that is on gives `lowest`."""
        energies = lowest * self._quota.shares, self.max_power * self._quota.shares
        return cheapest_commitment(self.times, on_costs, energies, self._quota.with_margins_used().periods(0.0))

    def _ramping_down(self, power: float) -> Array:
        """Return the least output in each slot of a run that has this output in the first."""
        falls = min(self.ramps.down, self.size) * np.arange(self.slots, dtype=np.float64)
        return np.clip(power - falls, self.min_power, self.max_power)

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Return the best of a few feasible commitments. Obeying `forced` ranks above cost."""
        quota = self._quota
        rho = parameters.rho

        def priced(multipliers: Array) -> PricedPlan:
            lowered = Row(target.power - quota.by_slot(multipliers) / rho, target.reserve)
            return self._best_ignoring_ramps(lowered, parameters, forced, quota.shares)

        plans = [priced(np.zeros(len(quota.days)))]
        if not quota.admits(plans[0].power * plans[0].on):
            scale = rho * largest(target.power, self.size) + largest(self.curve.linear, 1e-300)
            plans += [plan for _, plan in self._bracket(priced, plans[0], scale, HALVINGS_IN_A_TURN)]
        candidates = [plan.on for plan in plans]
        # The plan with the lower multipliers. It has too much energy, but shows what each slot is worth.
        fullest = plans[len(plans) // 2]
        if not self._is_feasible(fullest.on):
            initial = self.ramps.initial
            lowest = self.min_power if initial is None else self._ramping_down(initial - self.ramps.down)
            on = self._cheapest_within_quota(fullest.on_costs, lowest).on
            candidates += [self._soonest_off] if on is None else [self._soonest_off, on]
        if start is not None:
            candidates.append(start[0])
        merits = []
        for on in {on.tobytes(): on for on in candidates}.values():
            as_forced = 0 if forced is None else int(forced[0].astype(int) @ on)
            with suppress(ProxFailed):
                trial = run_trial(inner_prox(self.with_commitment(on[None])), target, parameters, quota.shares)
                merits.append(((-as_forced, trial.value), on))
        return min(merits, key=lambda each: each[0], default=(0, self._soonest_off))[1][None]

    def _is_feasible(self, on: On) -> bool:
        """Return whether the run times, the ramps and the energy limits allow a commitment."""
        try:
            self.with_commitment(on[None])
        except ProxFailed:
            return False
        return True

    def best_response(self, price: Row) -> tuple[Row, float]:
        """Return a plan with the best Lagrangian bound found. Any multipliers on the energy limits give a bound."""
        quota = self._quota
        limits = quota.limits + quota.margins
        reserve_price = self._reserve_price(price)
        # No slot can give more than its whole day, which a price on energy does not ensure.
        high = (quota.by_slot(limits) / quota.shares).clip(self.min_power, self.max_power)

        def priced(multipliers: Array) -> PricedPlan:
            return self._most_profitable(price.power - quota.by_slot(multipliers) * quota.shares, reserve_price, high)

        def bound(multipliers: Array, plan: PricedPlan) -> float:
            return float(plan.on_costs @ plan.on - multipliers @ limits) + self.times.start_costs(plan.on)

        no_prices = np.zeros(len(limits))
        free = priced(no_prices)
        found = [(no_prices, free)]
        if not quota.admits(free.power * free.on):
            found += self._bracket(priced, free, largest(price.power, self.curve.linear), HALVINGS_FOR_A_BOUND)
            # Whole slots may keep the energy off its limits, which the dynamic program sees and prices do not.
            for multipliers, plan in found[:2]:
                if not quota.admits(self.min_power * plan.on):
                    on, is_exact = self._cheapest_within_quota(plan.on_costs, self.min_power)
                    if on is not None and is_exact:
                        found.append((multipliers, plan._replace(on=on)))
        multipliers, plan = max(found, key=lambda each: bound(*each))
        return as_response(self._as_row(plan, reserve_price), bound(multipliers, plan), price)

    def on_costs(self, price: Row, choices: Commitment) -> Array:
        """Return each slot's cost less revenue while on, with energy priced so that `choices` keep its limits."""
        quota = self._quota
        reserve_price = self._reserve_price(price)

        def priced(multipliers: Array) -> PricedPlan:
            paid = price.power - quota.by_slot(multipliers) * quota.shares
            return PricedPlan(choices[0], *self._while_on(paid, reserve_price, self.max_power))

        free = priced(np.zeros(len(quota.days)))
        _, (_, plan) = self._bracket(priced, free, largest(price.power, self.curve.linear), HALVINGS_FOR_A_CUT)
        return plan.on_costs[None]

    def start_costs(self, switch: int, patterns: Commitment) -> Array:
        """Return the start costs, with infinity also for a pattern whose minimum power passes `max_energy`."""
        quota = self._quota
        is_over = (quota.energies(self.min_power * patterns) > quota.limits + quota.margins).any(axis=1)
        return np.where(is_over, np.inf, super().start_costs(switch, patterns))

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Execute the first slot, and carry over the day's energy too."""
        update = super().advance(dispatch, part)
        return replace(update, state=update.state | self._quota.state_after(float(dispatch.power[0]), part))

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return the generator's limits and the energy limits that a plan breaks."""
        return super().violations(dispatch, tolerance) + self._quota.violations(dispatch.power, tolerance)

    def _shortest_run_from(self, power: float) -> Array:
        """Return the least output in each slot if the first has this one, and the unit then stops as soon as it may."""
        lowest = self._ramping_down(power)
        can_be_last = (lowest <= self.stop_limit) | ~np.append(self.times.available[1:], False)
        can_be_last[: max(shortest_run(self.times).stop, self.times.locked) - 1] = False
        can_be_last[-1] = True
        lowest[int(can_be_last.argmax()) + 1 :] = 0.0
        return lowest

    def offer(self, need_price: float) -> Offer:
        """Return the first slot's offer while the unit is on, as far as that leaves the energy to end its run."""
        offer = super().offer(need_price)
        low, high = offer.ends
        return offer.between(low, self._quota.highest_power(self._shortest_run_from, low, high))

    def unit_status(self, need_price: float) -> UnitStatus:
        """Return the generator's status. It may not choose to run if its shortest run would pass `max_energy`."""
        status = super().unit_status(need_price)
        low, _ = super().offer(need_price).ends
        if status.may_stop and not self._quota.admits(self._shortest_run_from(low)):
            return status._replace(may_run=False)
        return status

    def model(self, base: float) -> Model:
        """Return the mixed-integer model with the energy limits."""
        model = super().model(base)
        return replace(model, constraints=model.constraints + self._quota.constraints(model.power / base, base))
