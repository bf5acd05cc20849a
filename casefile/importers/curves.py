"""Fitting a published cost curve to its unit's limits."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import groupby, pairwise

from ..convexity import Point
from ..limits import MAX_MAGNITUDE


def over_range(points: Sequence[Point], low: float, high: float) -> list[Point]:
    """The curve from `low` to `high` exactly, its end segments cut or extended. Raises ValueError with the cause."""
    points = [point for point, _ in groupby(points)]
    for before, after in pairwise(points):
        if after[0] <= before[0]:
            raise ValueError(f"power must rise from point to point, but {after[0]:g} follows {before[0]:g}")
    rounding = 1e-9 * max(abs(low), abs(high))
    if len(points) == 1 and high - low > rounding:
        raise ValueError(f"one point cannot give the cost from {low:g} to {high:g} MW")
    inner = [point for point in points if low + rounding < point[0] < high - rounding]
    first, last = (low, _cost_at(points, low)), (high, _cost_at(points, high))
    if not all(abs(cost) <= MAX_MAGNITUDE for _, cost in (first, last)):
        raise ValueError(f"the cost between the unit's limits must lie within ±{MAX_MAGNITUDE:g}")
    return [first] if low == high else [first, *inner, last]


def _cost_at(points: Sequence[Point], power: float) -> float:
    index = min(bisect_left(points, power, key=lambda point: point[0]), len(points) - 1)
    if len(points) == 1 or points[index][0] == power:
        return points[index][1]
    (left_power, left_cost), (right_power, right_cost) = points[max(index, 1) - 1], points[max(index, 1)]
    return left_cost + (right_cost - left_cost) * (power - left_power) / (right_power - left_power)
