"""Convex cost curves, one value per slot. A load's curve is its utility with the sign turned."""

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

# ρ seldom changes, and a turn with reserve uses two values of it.
_per_rho = lru_cache(maxsize=2)


class CurveSpec(Record, frozen=True):
    quadratic: Series | None = None
    """[money per hour and power²] the factor of power squared. Default: 0"""
    linear: Series | None = None
    """[price] the factor of power. Default: 0"""
    constant: Series | None = None
    """[money per hour] paid whatever the power. Default: 0"""
    points: Points | None = None
    """instead: `[[power, money per hour], …]`, joined by straight lines"""


class QuadraticCurve:
    """quadratic·p² + linear·p + constant"""

    def __init__(self, quadratic: Array, linear: Array, constant: Array) -> None:
        self.quadratic, self.linear = quadratic, linear
        self.constant, self._constants = float(constant.sum()), constant
        self.curvature = 2 * quadratic
        self.kinks: list[tuple[float, float]] = []
        self.ends = -inf, inf
        self._line = _per_rho(lambda rho: (rho / (self.curvature + rho), linear / (self.curvature + rho)))

    def total(self, power: Array) -> float:
        return sum(((self.quadratic * power + self.linear) * power).tolist()) + self.constant

    def in_first_slot(self, power: float) -> float:
        return float((self.quadratic[0] * power + self.linear[0]) * power) + float(self._constants[0])

    def by_slot(self, power: Array) -> Array:
        return (self.quadratic * power + self.linear) * power + self._constants

    def nearest(self, target: Array, rho: float) -> Array:
        """argmin curve + ρ/2·(p − target)², with no limits but the curve's `ends`."""
        gain, offset = self._line(rho)
        return target * gain - offset

    def supply(self, low: Array, high: Array) -> SupplyCurve:
        powers = np.column_stack((low, high))
        return SupplyCurve(self.linear[:, None] + self.curvature[:, None] * powers, powers)

    def expression(self, power: Any, base: float) -> Any:
        import cvxpy as cp

        cost = (self.linear * base) @ power + self.constant
        return cost + (self.quadratic * base**2) @ cp.square(power) if self.quadratic.any() else cost


class PiecewiseCurve:
    """Straight lines between points: the slope starts at `linear` and rises at each of `kinks`."""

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
        return sum(np.interp(power, self.powers, self.costs).tolist())

    def in_first_slot(self, power: float) -> float:
        return float(np.interp(power, self.powers, self.costs))

    def by_slot(self, power: Array) -> Array:
        return np.interp(power, self.powers, self.costs)

    def nearest(self, target: Array, rho: float) -> Array:
        return np.interp(target, self._corner_targets(rho), self._corner_powers)

    def supply(self, low: Array, high: Array) -> SupplyCurve:
        powers = np.clip(self._corner_powers, low[:, None], high[:, None])
        return SupplyCurve(np.broadcast_to(self._corner_slopes, powers.shape), powers)

    def expression(self, power: Any, base: float) -> Any:
        import cvxpy as cp

        at_zero = self.costs[0] - self.linear[0] * self.powers[0]
        cost = (self.linear * base) @ power + at_zero * len(self.linear)
        return cost + sum(rise * base * cp.sum(cp.pos(power - at / base)) for at, rise in self.kinks)


Curve = QuadraticCurve | PiecewiseCurve


def read_curve(spec: CurveSpec, source: InputSource, key: str, low: Array, high: Array) -> Curve:
    sign, fault = (1, "the cost is not convex") if key == "cost" else (-1, "the utility is not concave")
    parameters = {"quadratic": spec.quadratic, "linear": spec.linear, "constant": spec.constant}
    if spec.points is None:
        quadratic, linear, constant = (
            source.series(f"{key}.{term}", 0.0 if value is None else value) for term, value in parameters.items()
        )
        wrong_sign = "negative" if sign > 0 else "positive"
        source.require(sign * quadratic >= 0, f"{key}.quadratic", f"{{}} is {wrong_sign}, so {fault}", quadratic)
        return QuadraticCurve(sign * quadratic, sign * linear, sign * constant)
    if any(value is not None for value in parameters.values()):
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
