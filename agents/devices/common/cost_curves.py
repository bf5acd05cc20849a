"""Convex cost curves, quadratic or piecewise linear, that give a cost per hour in each slot.

A load's curve is its utility with the sign reversed. Both kinds of curve have the same methods, each of which takes
O(T) time. Both describe their marginal cost as linear + curvature·p, plus a rise at each of `kinks`, and are defined
for powers between their `ends`.
"""

from functools import lru_cache
from itertools import pairwise
from math import inf
from typing import Any

import numpy as np

from ....casefile.arrays import Array
from ....casefile.convexity import Point, convex_points
from ....casefile.series.source import InputSource, Series
from ....casefile.settings import Points
from ....casefile.validation import Record
from ...prox.supply_curves import SupplyCurve

# ρ seldom changes, and a step with reserve uses two values of it.
_per_rho = lru_cache(maxsize=2)


class CurveSpec(Record, frozen=True):
    """The keys of a `cost` or `utility` table: either the terms of a quadratic, or points."""

    quadratic: Series | None = None
    """[money per hour and power²] the coefficient of power squared. Default: 0"""
    linear: Series | None = None
    """[price] the coefficient of power. Default: 0"""
    constant: Series | None = None
    """[money per hour] the term that does not depend on power. Default: 0"""
    points: Points | None = None
    """a piecewise-linear curve through `[[power, money per hour], …]`, in place of the three terms above"""


class QuadraticCurve:
    """The cost quadratic·p² + linear·p + constant, with coefficients for each slot."""

    def __init__(self, quadratic: Array, linear: Array, constant: Array) -> None:
        self.quadratic, self.linear = quadratic, linear
        self.constant, self._constants = float(constant.sum()), constant
        self.curvature = 2 * quadratic
        self.kinks: list[tuple[float, float]] = []
        self.ends = -inf, inf
        self._prox_coefficients = _per_rho(lambda rho: (rho / (self.curvature + rho), linear / (self.curvature + rho)))

    def total(self, power: Array) -> float:
        """Return the cost per hour, summed over the slots."""
        return sum(((self.quadratic * power + self.linear) * power).tolist()) + self.constant

    def in_first_slot(self, power: float) -> float:
        """Return the cost per hour of `power` in the first slot."""
        return float((self.quadratic[0] * power + self.linear[0]) * power) + float(self._constants[0])

    def by_slot(self, power: Array) -> Array:
        """Return the cost per hour in each slot."""
        return (self.quadratic * power + self.linear) * power + self._constants

    def prox(self, target: Array, rho: float) -> Array:
        """Return the power p that minimises cost(p) + ρ/2·(p − target)² in each slot, with no limits."""
        gain, offset = self._prox_coefficients(rho)
        return target * gain - offset

    def supply(self, low: Array, high: Array) -> SupplyCurve:
        """Return the supply curve between the limits `low` and `high`."""
        powers = np.column_stack((low, high))
        return SupplyCurve(self.linear[:, None] + self.curvature[:, None] * powers, powers)

    def expression(self, power: Any, base: float, shares: Array | float = 1.0) -> Any:
        """Return the total cost as a cvxpy expression of `power`, in per-unit of `base`. Slots count by `shares`."""
        import cvxpy as cp

        cost = (self.linear * shares * base) @ power + self.constant
        return cost + (self.quadratic * shares * base**2) @ cp.square(power) if self.quadratic.any() else cost


class PiecewiseCurve:
    """A cost that is linear between points. Its slope starts at `linear`, and rises at each of `kinks`."""

    def __init__(self, points: list[Point], slots: int) -> None:
        self.powers, self.costs = np.array(points).T.copy()
        self.ends = points[0][0], points[-1][0]
        slopes = [(right[1] - left[1]) / (right[0] - left[0]) for left, right in pairwise(points)] or [0.0]
        self.linear = np.full(slots, slopes[0])
        self.curvature = np.zeros(slots)
        self.kinks = [(points[n][0], slopes[n] - slopes[n - 1]) for n in range(1, len(slopes))]
        # The corners of the staircase that marginal cost climbs.
        self._corner_powers = self.powers.repeat(2)[1:-1] if len(points) > 1 else self.powers.repeat(2)
        self._corner_slopes = np.array(slopes).repeat(2)
        self._corner_targets = _per_rho(lambda rho: self._corner_powers + self._corner_slopes / rho)

    def total(self, power: Array) -> float:
        """Return the cost per hour, summed over the slots."""
        return sum(np.interp(power, self.powers, self.costs).tolist())

    def in_first_slot(self, power: float) -> float:
        """Return the cost per hour of `power` in the first slot."""
        return float(np.interp(power, self.powers, self.costs))

    def by_slot(self, power: Array) -> Array:
        """Return the cost per hour in each slot."""
        return np.interp(power, self.powers, self.costs)

    def prox(self, target: Array, rho: float) -> Array:
        """Return the power p between the `ends` that minimises cost(p) + ρ/2·(p − target)² in each slot."""
        return np.interp(target, self._corner_targets(rho), self._corner_powers)

    def supply(self, low: Array, high: Array) -> SupplyCurve:
        """Return the supply curve, a staircase, between the limits `low` and `high`."""
        powers = np.clip(self._corner_powers, low[:, None], high[:, None])
        return SupplyCurve(np.broadcast_to(self._corner_slopes, powers.shape), powers)

    def expression(self, power: Any, base: float, shares: Array | float = 1.0) -> Any:
        """Return the total cost as a cvxpy expression of `power`, in per-unit of `base`. Slots count by `shares`."""
        import cvxpy as cp

        at_zero = self.costs[0] - self.linear[0] * self.powers[0]
        weights = np.full(len(self.linear), base) * shares
        cost = (self.linear * weights) @ power + at_zero * len(self.linear)
        return cost + sum((rise * weights) @ cp.pos(power - at / base) for at, rise in self.kinks)


Curve = QuadraticCurve | PiecewiseCurve


def read_curve(spec: CurveSpec, source: InputSource, key: str, low: Array, high: Array) -> Curve:
    """Build the curve under `key`, "cost" or "utility". It must be convex, and cover the limits `low` to `high`."""
    sign, fault = (1, "the cost is not convex") if key == "cost" else (-1, "the utility is not concave")
    terms = {"quadratic": spec.quadratic, "linear": spec.linear, "constant": spec.constant}
    if spec.points is None:
        quadratic, linear, constant = (
            source.series(f"{key}.{term}", 0.0 if value is None else value) for term, value in terms.items()
        )
        wrong_sign = "negative" if sign > 0 else "positive"
        source.require(sign * quadratic >= 0, f"{key}.quadratic", f"{{}} is {wrong_sign}, so {fault}", quadratic)
        return QuadraticCurve(sign * quadratic, sign * linear, sign * constant)
    if any(value is not None for value in terms.values()):
        raise source.error(key, "give either points or quadratic, linear and constant, not both")
    try:
        points = convex_points([(power, sign * value) for power, value in spec.points], fault)
    except ValueError as error:
        raise source.error(f"{key}.points", str(error)) from None
    first, last = points[0][0], points[-1][0]
    rounding = 1e-9 * max(abs(first), abs(last))
    source.require(low >= first - rounding, f"{key}.points", f"begin at {first:g}, above min_power, {{}}", low)
    source.require(high <= last + rounding, f"{key}.points", f"end at {last:g}, below max_power, {{}}", high)
    return PiecewiseCurve(points, source.horizon.slots)
