"""An elastic load."""

from bisect import bisect_left
from typing import Any

import numpy as np

from ..casefile.devices import LoadSpec
from ..casefile.source import Array, Source
from .curves import read_curve
from .device import Device, Model, PowerOnlyStepper, largest


class Load(Device, PowerOnlyStepper):
    """min ≤ consumption ≤ max;  Σ consumption·hours ≥ min_energy. Its cost is minus its utility."""

    kind = "load"

    def __init__(self, spec: LoadSpec, source: Source) -> None:
        self.slots = source.horizon.slots
        self.low, self.high = source.limits(spec.min_power, spec.max_power, at_least=0)
        self.curve = read_curve(spec.utility, source, "utility", self.low, self.high)
        self.size = largest(self.high)
        hours = source.horizon.slot_hours
        most = float(self.high.sum())
        if spec.min_energy > most * hours * (1 + 1e-12):
            raise source.error("min_energy", f"is {spec.min_energy:g}, but max_power allows only {most * hours:g}")
        self.least_total = min(spec.min_energy / hours, most)
        self._energy_matters = self.least_total > self.low.sum()

    def best_power(self, target: Array, rho: float) -> Array:
        wanted = -target
        consumption = self._within_limits(wanted, rho)
        if self._energy_matters and consumption.sum() < self.least_total:
            consumption = self._topped_up(wanted, rho)
        return -consumption

    def _within_limits(self, wanted: Array, rho: float) -> Array:
        return np.minimum(np.maximum(self.curve.nearest(wanted, rho), self.low), self.high)

    def _topped_up(self, wanted: Array, rho: float) -> Array:
        """Raise every slot's target by one amount. Energy is piecewise linear in it, so two corners pin it down."""
        curve = self.curve
        corners = [self.low, self.high, *(np.full(self.slots, kink) for kink, _ in curve.kinks)]
        shifts = [np.zeros(1)]
        for power in corners:
            slope = curve.linear + curve.curvature * power
            shifts.append(power + (slope + sum(rise * (power > kink) for kink, rise in curve.kinks)) / rho - wanted)
            shifts.append(power + (slope + sum(rise * (power >= kink) for kink, rise in curve.kinks)) / rho - wanted)
        ordered = np.unique(np.concatenate(shifts))
        enough = bisect_left(
            ordered, self.least_total, key=lambda shift: self._within_limits(wanted + shift, rho).sum()
        )
        if enough == len(ordered):
            return self.high
        below, above = (self._within_limits(wanted + shift, rho) for shift in ordered[enough - 1 : enough + 1])
        return below + (above - below) * ((self.least_total - below.sum()) / (above.sum() - below.sum()))

    def cost(self, power: Array) -> float:
        return self.curve.total(-power)

    def model(self, base: float) -> Model:
        import cvxpy as cp

        consumption = cp.Variable(self.slots)
        constraints: list[Any] = [consumption >= self.low / base, consumption <= self.high / base]
        if self.least_total:
            constraints.append(cp.sum(consumption) >= self.least_total / base)
        return Model(-base * consumption, self.curve.expression(consumption, base), constraints)
