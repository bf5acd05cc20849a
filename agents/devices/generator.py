"""A dispatchable generator."""

from math import inf

import numpy as np

from ...casefile.settings import NonNegative
from ...casefile.source import Array, Series, Source
from ...protocol.rows import Row
from ..device import WHOLE, Carried, Device, Model, Outcome, Part, Stepper, Terms, largest, outside
from ..kinds import DeviceSpec, kind
from ..parts.curves import CurveSpec, read_curve
from ..steps.ramping import follow_ramps, tied_runs
from ..steps.supply import SupplyCurve


class GeneratorSpec(DeviceSpec, frozen=True):
    max_power: Series
    """[power] greatest output"""
    min_power: Series = 0.0
    """[power] least output"""
    ramp_up: NonNegative | None = None
    """[power per hour] greatest rise"""
    ramp_down: NonNegative | None = None
    """[power per hour] greatest fall"""
    initial_power: float | None = None
    """[power] output before the first slot, from which the ramps count"""
    provides_reserve: bool = True
    """it may offer up to `max_power` minus its output"""
    cost: CurveSpec = CurveSpec()
    """[money per hour] a convex [curve](#curves). Default: 0"""


@kind("generator", GeneratorSpec)
class Generator(Device, Stepper):
    """min ≤ P ≤ max;  −ramp_down ≤ P_t − P_{t−1} ≤ ramp_up;  0 ≤ reserve offer ≤ max − P."""

    def __init__(self, spec: GeneratorSpec, source: Source) -> None:
        self.slots = source.horizon.slots
        self.min_power, self.max_power = source.limits(spec.min_power, spec.max_power)
        self.curve = read_curve(spec.cost, source, "cost", self.min_power, self.max_power)
        self.size = largest(self.min_power, self.max_power)
        self.initial_power = source.carried.get("power", spec.initial_power)
        self.provides_reserve = spec.provides_reserve
        self._hours = hours = source.horizon.slot_hours
        self.up = inf if spec.ramp_up is None else spec.ramp_up * hours
        self.down = inf if spec.ramp_down is None else spec.ramp_down * hours
        self._lows, self._highs = self._reachable(source)
        self._low, self._high = np.array(self._lows), np.array(self._highs)
        self._span = max(self._highs) - min(self._lows)
        rises, falls = self._high[1:] - self._low[:-1], self._high[:-1] - self._low[1:]
        self._ramps_matter = bool(((rises > self.up) | (falls > self.down)).any())
        self._curve_keeps_limits = max(self._lows) <= self.curve.ends[0] and self.curve.ends[1] <= min(self._highs)
        self._priced_plan, self._cost = b"", 0.0

    def _reachable(self, source: Source) -> tuple[list[float], list[float]]:
        """The limits, narrowed to what the ramps allow."""
        lows, highs = self.min_power.tolist(), self.max_power.tolist()
        if self.initial_power is None and len(set(lows)) == len(set(highs)) == 1:
            return lows, highs
        low, high = (-inf, inf) if self.initial_power is None else (self.initial_power, self.initial_power)
        rounding = 1e-12 * self.size
        for slot in range(self.slots):
            low, high = low - self.down, high + self.up
            if high < lows[slot] - rounding:
                source.concede(f"ramp_up, slot {slot + 1}", f"reaches {high:g}, short of min_power, {lows[slot]:g}")
                self.min_power = np.where(np.arange(self.slots) == slot, high, self.min_power)
            if low > highs[slot] + rounding:
                source.concede(f"ramp_down, slot {slot + 1}", f"reaches {low:g}, above max_power, {highs[slot]:g}")
                # Power that is not there cannot be given, whatever the ramp.
                self.down = inf
                return self._reachable(source)
            high = highs[slot] = min(high, highs[slot])
            low = lows[slot] = min(max(low, lows[slot]), high)
        return lows, highs

    def step(self, target: Row, terms: Terms) -> Row:
        asked = target.reserve
        if asked is None or not self.provides_reserve or _highest(asked) <= 0:
            return Row(self._best_power(target.power, terms.rho, None, 0.0))
        wanted = np.maximum(asked, 0.0)
        power = self._best_power(target.power, terms.rho, self.max_power - wanted, terms.reserve_rho)
        return Row(power, np.minimum(wanted, self.max_power - power))

    def _best_power(self, target: Array, rho: float, hinge: Array | None, reserve_rho: float) -> Array:
        """Output above `hinge` eats into the reserve that is asked for, and pays that penalty too."""
        power = self.curve.nearest(target, rho)
        if hinge is not None and _highest(power - hinge) > 0:
            both = rho + reserve_rho
            power = np.minimum(power, self.curve.nearest(target + (hinge - target) * (reserve_rho / both), both))
        if not self._curve_keeps_limits:
            power = np.maximum(np.minimum(power, self._high), self._low)
        if not self._ramps_matter:
            return power
        changes = power[1:] - power[:-1]
        if _highest(changes) <= self.up and changes[changes.argmin()] >= -self.down:
            return power
        offsets = (self.curve.linear / rho - target).tolist()
        gradients = (self.curve.curvature / rho + 1).tolist()
        kinks = [(kink, rise / rho) for kink, rise in self.curve.kinks]
        hinges = [inf] * self.slots if hinge is None else hinge.tolist()
        up, down = min(self.up, self._span), min(self.down, self._span)
        for run in tied_runs(power, up, down):
            lows, highs = self._lows[run], self._highs[run]
            power[run] = follow_ramps(
                offsets[run], gradients[run], kinks, hinges[run], reserve_rho / rho, lows, highs, up, down
            )
        return power

    def cost(self, power: Array) -> float:
        # In a large fleet, nine plans in ten repeat the one before.
        if (plan := power.tobytes()) != self._priced_plan:
            self._priced_plan, self._cost = plan, self.curve.total(power)
        return self._cost

    def supply_curve(self) -> SupplyCurve | None:
        return None if self._ramps_matter else self.curve.supply(self._low, self._high)

    def carry_out(self, outcome: Outcome, part: Part = WHOLE) -> Carried:
        power = float(outcome.power[0])
        return Carried(self.curve.in_first_slot(power) * self._hours * part.share, {"power": power})

    def fallback_power(self) -> float:
        return self.initial_power or 0.0

    def breaches(self, outcome: Outcome, tolerance: float) -> list[str]:
        power = outcome.power
        changes = np.diff(power, prepend=power[0] if self.initial_power is None else self.initial_power)
        headroom = np.maximum(self.max_power - power, 0.0) if self.provides_reserve else 0.0
        return [
            *outside("power", power, self.min_power, self.max_power, tolerance),
            *outside("the change in power", changes, -self.down, self.up, tolerance),
            *outside("the reserve offer", outcome.reserve, 0.0, headroom, tolerance),
        ]

    def model(self, base: float) -> Model:
        import cvxpy as cp

        power = cp.Variable(self.slots)
        constraints = [power >= self.min_power / base, power <= self.max_power / base]
        changes = [power[1:] - power[:-1]] if self.slots > 1 else []
        if self.initial_power is not None:
            changes.append(power[0] - self.initial_power / base)
        constraints += [change <= self.up / base for change in changes if self.up < inf]
        constraints += [change >= -self.down / base for change in changes if self.down < inf]
        headroom = self.max_power - base * power if self.provides_reserve else None
        return Model(base * power, self.curve.expression(power, base), constraints, headroom)


def _highest(values: Array) -> float:
    """On a short array this takes a third of the time of `max`."""
    return values[values.argmax()]
