"""A convex generator with a daily limit on its energy.

In its proximal step, each day's limit has a multiplier, which lowers all the targets of that day by one amount: its
*shift*. If the slots are otherwise independent, water-filling finds the shifts exactly. Under ramps or reserve, a root
search finds each from repeated steps of the generator without the limit, since no output rises with any shift.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from math import inf
from typing import NamedTuple

import numpy as np

from ....casefile.arrays import Array
from ....protocol.rows import Row
from ...baseline import Offer
from ...device import (
    WHOLE_SLOT,
    Device,
    DeviceDispatch,
    Model,
    PowerRange,
    ProxFailed,
    ProximalOperator,
    ProxParameters,
    SlotPart,
    StateUpdate,
    if_partial,
)
from ...prox.supply_curves import SupplyCurve
from ..common.water_filling import EnergyLimitedProx
from .convex import Generator
from .quota import EnergyQuota

_MAX_SWEEPS = 60
_MAX_TRIALS = 300
# Shares of the generator's output.
_ENERGY_TOLERANCE = 1e-12
_AGREEMENT = 1e-9
_WORST_AGREEMENT = 1e-6


class _ShiftedPlan(NamedTuple):
    """The plan when one day has this shift, and by how much its energy on that day passes the limit."""

    shift: float
    power: Array
    excess: float


class EnergyLimitedGenerator(Device, ProximalOperator):
    """A `Generator` that also keeps Σ P·hours ≤ max_energy on each day. Reserve uses none of that energy.

    A limit that is below the least that the generator can give is raised to it. A slot of which a part has passed
    counts by its share in energy, cost and penalty alike.
    """

    def __init__(self, unit: Generator, quota: EnergyQuota) -> None:
        self._unit = unit
        self._lowest = unit.lowest_plan()
        self._quota = quota.raised_to(self._lowest)
        self._can_bind = bool((quota.energies(unit.max_power) > self._quota.limits).any())
        self.size = unit.size
        self.provides_reserve = unit.provides_reserve

    @cached_property
    def _water_filling(self) -> EnergyLimitedProx | None:
        """The exact step without reserve, or None if a ramp can bind."""
        curve = self._unit.supply_curve()
        return curve and EnergyLimitedProx(curve, self._quota.periods(-inf), self._quota.shares)

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return the power and reserve that minimise cost plus the penalties, within all limits.

        Raises ProxFailed if ramps tie the days so tightly that their shifts do not settle.
        """
        first_share = float(self._quota.shares[0])
        free = self._unit.prox(target, parameters, first_share)
        if (self._quota.energies(free.power) <= self._quota.limits).all():
            return free
        if free.reserve is None and self._water_filling:
            return Row(self._water_filling.prox(target.power, parameters.rho))

        def shifted(shifts: Array) -> Array:
            lowered = Row(target.power - self._quota.by_slot(shifts), target.reserve)
            return self._unit.prox(lowered, parameters, first_share).power

        reach = float((target.power - self._unit.curve.linear / parameters.rho - self._lowest).max())
        power = self._search_shifts(shifted, free.power, reach)
        if free.reserve is None or target.reserve is None:
            return Row(power)
        return Row(power, np.minimum(np.maximum(target.reserve, 0.0), self._unit.capacity - power))

    def _search_shifts(self, shifted: Callable[[Array], Array], free: Array, reach: float) -> Array:
        """Return the plan at the optimal shifts, by coordinate ascent on the dual problem.

        `free` is the plan with no shifts, and a shift of `reach` brings a slot to about its lowest output. One sweep
        over the days is enough unless a ramp binds at midnight. A day takes about ten steps in each sweep.
        """
        quota = self._quota
        shifts = np.zeros(len(quota.days))
        scale = float(np.abs(free).max() + np.abs(self._lowest).max())
        latest = free
        power = free.copy()

        def trial(day: int, shift: float) -> _ShiftedPlan:
            shifts[day] = shift
            plan = shifted(shifts)
            return _ShiftedPlan(shift, plan, float(quota.energies(plan)[day] - quota.limits[day]))

        for _ in range(_MAX_SWEEPS):
            for day, span in enumerate(quota.days):
                tolerance = _ENERGY_TOLERANCE * scale * (span.slots.stop - span.slots.start)
                unshifted = trial(day, 0.0)
                if unshifted.excess > tolerance:
                    shifts[day], latest = _root(partial(trial, day), unshifted, reach, tolerance)
                else:
                    latest = unshifted.power
                power[span.slots] = latest[span.slots]
            # A far target leaves fewer digits for the plan.
            rounding = min(1e-14 * float(shifts.max()), _WORST_AGREEMENT * scale)
            if self._water_filling or np.abs(power - latest).max() <= _AGREEMENT * scale + rounding:
                return power
        raise ProxFailed

    def cost(self, power: Array) -> float:
        """Return the generator's cost."""
        return self._unit.cost(power)

    def supply_curve(self) -> SupplyCurve | None:
        """Return the generator's marginal cost curve, or None if a ramp or the energy limit can bind."""
        return None if self._can_bind else self._unit.supply_curve()

    def power_range(self) -> PowerRange:
        """Return the generator's power limits."""
        return self._unit.power_range()

    def model(self, base: float) -> Model:
        """Return the generator's model with the energy limits."""
        model = self._unit.model(base)
        limits = self._quota.constraints(model.power / base, base) if self._can_bind else []
        return replace(model, constraints=model.constraints + limits, shares=if_partial(self._quota.shares))

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Bill the first slot, and carry over its output and the day's energy."""
        update = self._unit.advance(dispatch, part)
        return replace(update, state=update.state | self._quota.state_after(float(dispatch.power[0]), part))

    def _highest_in(self, slot: int, lowest: Array, high: float) -> float:
        """Return the highest output up to `high` in a slot that leaves the energy for `lowest` in the others."""
        low = float(lowest[slot])
        return self._quota.highest_power(partial(self._unit.ramped_through, lowest, slot), low, max(high, low))

    def with_fixed_power(self, wanted: Array) -> tuple[Device, Array]:
        """Return the generator held at the nearest output that its ramps and its energy allow, earlier slots first."""
        _, affordable = self._unit.with_fixed_power(wanted)
        lowest = self._lowest
        for slot in np.flatnonzero(~np.isnan(wanted)).tolist():
            affordable[slot] = self._highest_in(slot, lowest, affordable[slot])
            lowest = self._unit.ramped_through(lowest, slot, affordable[slot])
        fixed, reached = self._unit.with_fixed_power(affordable)
        return EnergyLimitedGenerator(fixed, self._quota), reached

    def fallback_power(self) -> float:
        """Return the last output."""
        return self._unit.fallback_power()

    def offer(self, need_price: float) -> Offer:
        """Return the first slot's offer, up to the output that leaves the energy for the day's lowest outputs."""
        offer = self._unit.offer(need_price)
        low, high = offer.ends
        return offer.between(low, max(self._highest_in(0, self._lowest, high), low))

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return the generator's limits and the energy limits that a plan breaks."""
        return self._unit.violations(dispatch, tolerance) + self._quota.violations(dispatch.power, tolerance)


def _root(
    trial: Callable[[float], _ShiftedPlan], over: _ShiftedPlan, reach: float, tolerance: float
) -> tuple[float, Array]:
    """Return the shift at which a day's excess is zero, and its plan. `over` has a lower shift.

    The excess is piecewise linear in the shift, and never rises. Steps of false position narrow a bracket, and one that
    fails to halve it is followed by a bisection. If rounding in a far target makes the excess jump past zero, the plans
    on either side of the jump are mixed, which keeps every limit.
    """
    under = trial(max(reach, over.excess))
    must_bisect = False
    for _ in range(_MAX_TRIALS):
        if abs(under.excess) <= tolerance:
            return under.shift, under.power
        if under.excess > 0:
            over, under = under, trial(4 * under.shift)
            continue
        width = under.shift - over.shift
        share = over.excess / (over.excess - under.excess)
        if width <= 1e-15 * under.shift:
            return under.shift, over.power + share * (under.power - over.power)
        middle = trial(over.shift + width * (0.5 if must_bisect else share))
        over, under = (middle, under) if middle.excess > tolerance else (over, middle)
        must_bisect = not must_bisect and under.shift - over.shift > width / 2
    raise ProxFailed
