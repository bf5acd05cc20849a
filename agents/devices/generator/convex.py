"""A generator whose commitment is given: it always runs, or runs in known slots."""

from collections.abc import Callable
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
    ProximalOperator,
    ProxParameters,
    SlotPart,
    StateUpdate,
    largest,
    out_of_bounds,
)
from ...prox.supply_curves import SupplyCurve
from ..common.cost_curves import Curve
from .ramp_dp import coupled_runs, solve_ramp_dp


class Ramps(NamedTuple):
    """The largest rise and fall from slot to slot, and the output before the first slot."""

    up: float = inf
    down: float = inf
    initial: float | None = None

    def narrow(self, offer: Offer) -> Offer:
        """Return the part of a first slot's offer that the ramps can reach."""
        if self.initial is None:
            return offer
        return offer.between(offer.nearest(self.initial - self.down), offer.nearest(self.initial + self.up))


class FixedCommitment(NamedTuple):
    """The slots in which a generator runs. Ramps hold only within each of `runs`.

    The cost curve may be undefined at zero, so a slot that is off is priced at `off_power`, which is 0 in the other
    slots. `fixed_cost` is the start costs less that price. `capacity` limits power plus reserve.
    """

    runs: list[tuple[int, int]]
    capacity: Array
    off_power: Array | float = 0.0
    fixed_cost: float = 0.0


class Generator(Device, ProximalOperator):
    """A generator with a convex cost curve:

    min_power ≤ P ≤ max_power;  −ramp_down ≤ P_t − P_{t−1} ≤ ramp_up;  0 ≤ reserve ≤ max_power − P.
    """

    def __init__(
        self,
        curve: Curve,
        limits: tuple[Array, Array],
        ramps: Ramps,
        hours: float,
        provides_reserve: bool,
        report_unreachable: Callable[[str, str], None],
        commitment: FixedCommitment | None = None,
    ) -> None:
        self.curve = curve
        self.min_power, self.max_power = limits
        self._hours = hours
        self.slots = len(self.min_power)
        self.size = largest(*limits)
        self.provides_reserve = provides_reserve
        self.up, self.down, self.initial_power = ramps
        commitment = commitment or FixedCommitment([(0, self.slots)], self.max_power)
        self._runs, self.capacity, self._off_power, self._fixed_cost = commitment
        self._linked = np.zeros(self.slots - 1, bool)
        for first, stop in self._runs:
            self._linked[first : stop - 1] = True
        self._lows, self._highs = self._reachable(report_unreachable)
        self._low, self._high = np.array(self._lows), np.array(self._highs)
        self._span = max(self._highs) - min(self._lows)
        rises, falls = self._high[1:] - self._low[:-1], self._high[:-1] - self._low[1:]
        self._ramps_matter = bool((((rises > self.up) | (falls > self.down)) & self._linked).any())
        self._is_one_run = bool(self._linked.all())
        self._curve_keeps_limits = max(self._lows) <= self.curve.ends[0] and self.curve.ends[1] <= min(self._highs)
        self._priced_plan = b""
        self._cost = 0.0

    def _reachable(self, report_unreachable: Callable[[str, str], None]) -> tuple[list[float], list[float]]:
        """Return the power limits, narrowed to what the ramps allow. One out of reach is reported."""
        lows, highs = self.min_power.tolist(), self.max_power.tolist()
        if self.up == self.down == inf or (self.initial_power is None and len(set(lows)) == len(set(highs)) == 1):
            return lows, highs
        rounding = 1e-12 * self.size
        for first, stop in self._runs:
            low, high = (-inf, inf) if first or self.initial_power is None else (self.initial_power, self.initial_power)
            for slot in range(first, stop):
                low, high = low - self.down, high + self.up
                if high < lows[slot] - rounding:
                    report_unreachable(
                        f"ramp_up, slot {slot + 1}", f"reaches {high:g}, short of min_power, {lows[slot]:g}"
                    )
                    self.min_power = np.where(np.arange(self.slots) == slot, high, self.min_power)
                if low > highs[slot] + rounding:
                    report_unreachable(
                        f"ramp_down, slot {slot + 1}", f"reaches {low:g}, above max_power, {highs[slot]:g}"
                    )
                    # Power that is not there cannot be given, whatever the ramp.
                    self.down = inf
                    return self._reachable(report_unreachable)
                high = highs[slot] = min(high, highs[slot])
                low = lows[slot] = min(max(low, lows[slot]), high)
        return lows, highs

    def lowest_plan(self) -> Array:
        """Return the plan that has the least feasible output in every slot."""
        if not self._ramps_matter:
            return self._low
        lows = self._lows.copy()
        for first, stop in self._runs:
            for slot in range(stop - 2, first - 1, -1):
                lows[slot] = max(lows[slot], lows[slot + 1] - self.up)
        return np.array(lows)

    def ramped_through(self, lowest: Array, slot: int, power: float) -> Array:
        """Return the least plan that is nowhere below the feasible plan `lowest`, and gives `power` in `slot`."""
        plan = lowest.copy()
        for first, stop in self._runs:
            if first <= slot < stop:
                later = np.arange(first - slot, stop - slot)
                falls = np.maximum(later * min(self.down, self._span), -later * min(self.up, self._span))
                plan[first:stop] = np.maximum(plan[first:stop], power - falls)
        return plan

    def prox(self, target: Row, parameters: ProxParameters, first_share: float = 1.0) -> Row:
        """Return the power and reserve that minimise cost plus the penalties, within the limits and ramps.

        Each slot is first solved alone, in O(T) time. Only if that breaks a ramp does the dynamic program in ramp_dp.py
        run, on the stretches that the ramps couple. The first slot's cost and penalties count by `first_share`.
        """
        asked = target.reserve
        if asked is None or not self.provides_reserve or _highest(asked) <= 0:
            return Row(self._best_power(target.power, parameters.rho, None, 0.0, first_share))
        wanted = np.maximum(asked, 0.0)
        power = self._best_power(
            target.power, parameters.rho, self.capacity - wanted, parameters.reserve_rho, first_share
        )
        return Row(power, np.minimum(wanted, self.capacity - power))

    def _best_power(
        self, target: Array, rho: float, hinge: Array | None, reserve_rho: float, first_share: float
    ) -> Array:
        """Return the optimal power. Output above `hinge` displaces reserve that is asked for, and pays that penalty
        too.
        """
        power = self.curve.prox(target, rho)
        if hinge is not None and _highest(power - hinge) > 0:
            both = rho + reserve_rho
            power = np.minimum(power, self.curve.prox(target + (hinge - target) * (reserve_rho / both), both))
        if not self._curve_keeps_limits:
            power = np.maximum(np.minimum(power, self._high), self._low)
        if not self._ramps_matter:
            return power
        changes = power[1:] - power[:-1]
        if not self._is_one_run:
            changes *= self._linked
        if _highest(changes) <= self.up and changes[changes.argmin()] >= -self.down:
            return power
        offsets = (self.curve.linear / rho - target).tolist()
        gradients = (self.curve.curvature / rho + 1).tolist()
        kinks = [(kink, rise / rho) for kink, rise in self.curve.kinks]
        hinges = [inf] * self.slots if hinge is None else hinge.tolist()
        up, down = min(self.up, self._span), min(self.down, self._span)
        coupled = [
            slice(first + run.start, first + run.stop)
            for first, stop in self._runs
            for run in coupled_runs(power[first:stop], up, down)
        ]
        for run in coupled:
            lows, highs = self._lows[run], self._highs[run]
            weight = 1.0 if run.start else first_share
            power[run] = solve_ramp_dp(
                offsets[run], gradients[run], kinks, hinges[run], reserve_rho / rho, lows, highs, up, down, weight
            )
        return power

    def cost(self, power: Array) -> float:
        """Return the cost along the curve, plus any start costs."""
        # In a large fleet, nine plans in ten repeat the one before.
        plan = power.tobytes()
        if plan != self._priced_plan:
            self._priced_plan = plan
            self._cost = self.curve.total(power + self._off_power) + self._fixed_cost
        return self._cost

    def supply_curve(self) -> SupplyCurve | None:
        """Return the marginal cost curve, or None if a ramp can bind."""
        return None if self._ramps_matter else self.curve.supply(self._low, self._high)

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Bill the first slot, and carry over its output, from which the next ramp counts."""
        power = float(dispatch.power[0])
        return StateUpdate(self.curve.in_first_slot(power) * self._hours * part.share, {"power": power})

    def with_fixed_power(self, wanted: Array) -> tuple["Generator", Array]:
        """Return the generator with both limits at the nearest output that its ramps reach, in each fixed slot."""
        reached = wanted.copy()
        low, high = -inf, inf
        for slot in range(self.slots):
            if not (slot and self._linked[slot - 1]):
                low, high = -inf, inf
            low, high = np.clip((low - self.down, high + self.up), self._lows[slot], self._highs[slot])
            if not np.isnan(wanted[slot]):
                low = high = reached[slot] = min(max(wanted[slot], low), high)
        is_free = np.isnan(wanted)
        limits = np.where(is_free, self.min_power, reached), np.where(is_free, self.max_power, reached)
        capacity = np.where(is_free, self.capacity, reached)
        commitment = FixedCommitment(self._runs, capacity, self._off_power, self._fixed_cost)
        ramps = Ramps(self.up, self.down, self.initial_power)
        fixed = Generator(self.curve, limits, ramps, self._hours, self.provides_reserve, lambda *_: None, commitment)
        fixed.size = self.size
        return fixed, reached

    def fallback_power(self) -> float:
        """Return the last output."""
        return self.initial_power or 0.0

    def offer(self, need_price: float) -> Offer:
        """Return the first slot's marginal cost curve, as far as the ramps reach."""
        offer = Offer.first_slot_of(self.curve.supply(self.min_power, self.max_power))
        return Ramps(self.up, self.down, self.initial_power).narrow(offer)

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return the power limits, ramps and reserve limits that a plan breaks."""
        power = dispatch.power
        changes = np.diff(power, prepend=power[0] if self.initial_power is None else self.initial_power)
        changes[1:] *= self._linked
        headroom = np.maximum(self.capacity - power, 0.0) if self.provides_reserve else 0.0
        return [
            *out_of_bounds("power", power, self.min_power, self.max_power, tolerance),
            *out_of_bounds("the change in power", changes, -self.down, self.up, tolerance),
            *out_of_bounds("the reserve offer", dispatch.reserve, 0.0, headroom, tolerance),
        ]

    def power_range(self) -> PowerRange:
        """Return the power limits. Those that come of ramps do not bind reserve."""
        return PowerRange(self._low, self.capacity if self.provides_reserve else self._high)

    def model(self, base: float) -> Model:
        """Return the model of the class's equations."""
        import cvxpy as cp

        power = cp.Variable(self.slots)
        constraints = [power >= self.min_power / base, power <= self.max_power / base]
        changes = [(power[1:] - power[:-1])[self._linked]] if self._linked.any() else []
        if self.initial_power is not None:
            changes.append(power[0] - self.initial_power / base)
        constraints += [change <= self.up / base for change in changes if self.up < inf]
        constraints += [change >= -self.down / base for change in changes if self.down < inf]
        headroom = self.capacity - base * power if self.provides_reserve else None

        def cost(shares: Array | float) -> "cp.Expression":
            return self.curve.expression(power + self._off_power / base, base, shares) + self._fixed_cost

        return Model(base * power, cost(1.0), constraints, headroom, cost_by_shares=cost)


def _highest(values: Array) -> float:
    """Return the largest value. On a short array this takes a third of the time of `max`."""
    return values[values.argmax()]
