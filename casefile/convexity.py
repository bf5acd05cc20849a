"""Piecewise-linear cost curves, which published data often leaves non-convex in the last digit."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import groupby, pairwise

from .limits import MAX_MAGNITUDE

Point = tuple[float, float]
"""A point of a cost curve: power, then cost."""

# A point may lie this far above the convex hull, as a share of the curve's rise, and count as rounding.
_ROUNDING = 1e-5


def lower_hull(points: Sequence[Sequence[float]]) -> list[Point]:
    """Return the vertices of the greatest convex curve that lies on or under all the points.

    The method is Andrew's monotone chain, which takes O(n log n) time.
    """
    hull: list[Point] = []
    for power, cost in sorted((float(power), float(cost)) for power, cost in points):
        if hull and hull[-1][0] == power:
            continue
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], (power, cost)):
            hull.pop()
        hull.append((power, cost))
    return hull


def convex_points(points: Sequence[Sequence[float]], fault: str = "the cost is not convex") -> list[Point]:
    """Return the curve with the rounding errors removed that make it non-convex.

    Raise ValueError if power does not rise, or, with the words `fault`, if more than rounding bends the curve.
    """
    for number, (before, after) in enumerate(pairwise(points), start=2):
        if after[0] <= before[0]:
            raise ValueError(f"power must rise from point to point, but point {number} is at {after[0]:g}")
    hull = lower_hull(points)
    costs = [cost for _, cost in points]
    allowed = _ROUNDING * (max(costs) - min(costs))
    segment = 0
    for number, (power, cost) in enumerate(points[1:-1], start=2):
        while hull[segment + 1][0] < power:
            segment += 1
        left, right = hull[segment], hull[segment + 1]
        if cost - left[1] - _slope(left, right) * (power - left[0]) > allowed:
            raise ValueError(f"{fault} at point {number} (power {power:g})")
    return hull


def _slope(left: Point, right: Point) -> float:
    return (right[1] - left[1]) / (right[0] - left[0])


def over_range(points: Sequence[Point], low: float, high: float) -> list[Point]:
    """Return the curve from `low` to `high` exactly, its end segments cut or extended, or raise ValueError."""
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
    """Return the cost at a power, by linear interpolation or by extending the nearest segment."""
    index = min(bisect_left(points, power, key=lambda point: point[0]), len(points) - 1)
    if len(points) == 1 or points[index][0] == power:
        return points[index][1]
    right = max(index, 1)
    (left_power, left_cost), (right_power, right_cost) = points[right - 1 : right + 1]
    return left_cost + (right_cost - left_cost) * (power - left_power) / (right_power - left_power)
