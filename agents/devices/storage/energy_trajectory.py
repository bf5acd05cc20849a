"""The optimal stored energy in each slot, given each slot's intake as a function of the marginal value λ of energy.

The optimality (KKT) conditions are that the energy stays within its limits, and that λ changes only after a slot that
ends at a limit: it may rise when the storage is full, and fall when it is empty. So in each *segment* between two such
slots, λ is one number: that at which the intakes add up to the change in energy.

The limits that bind seldom change from step to step. An active-set method therefore starts from the last step's, and
corrects them a few times, each in O(T log T) time on whole arrays. If that fails, the dynamic program of
`marginal_value_dp` finds them. Either way, a trajectory is accepted only if it meets the conditions.
"""

from math import inf

import numpy as np
from numpy.typing import NDArray

from ....casefile.arrays import Array
from ...device import ProxFailed
from ...prox.supply_curves import PiecewiseLines
from .marginal_value_dp import marginal_values

_MAX_ACTIVE_SET_PASSES = 6
# These tolerances are shares of a slot's greatest intake.
_ROUNDING, _ACCURACY = 1e-10, 1e-7
# This stands for an infinite λ, and keeps the arithmetic finite.
_HUGE = 1e200
_EITHER_SIDE = np.array([[-1.0], [0.0], [1.0]])
# The entries of an active set: the limit at which a slot ends. _FIXED means that its two limits are equal.
_LOW, _FREE, _HIGH, _FIXED = -1, 0, 1, 2


class _ActiveSet:
    """The limit at which each slot ends, and the segments into which those limits cut the horizon."""

    def __init__(self, limits: NDArray[np.int8], lows: Array, highs: Array, rounding: Array) -> None:
        self.limits = limits
        is_free = limits == _FREE
        self.tops = np.where(limits == _LOW, lows, highs)
        self.floors = np.where(is_free, lows, self.tops)
        self.has_free_end = bool(is_free[-1])
        is_free[-1] = False
        self.ends = (~is_free).nonzero()[0]
        self.closing_limits: list[int] = limits[self.ends].tolist()
        self._stops = self.ends + 1
        self._firsts = np.concatenate(([0], self._stops[:-1]))
        # Numbers of 16 bits are sorted in linear time.
        self.segment_of = np.arange(len(self.ends), dtype=np.uint16).repeat(self._stops - self._firsts)
        self._changes = level_changes(self.tops[self.ends]) + _EITHER_SIDE * rounding[self.ends]

    def segment_values(self, intake: PiecewiseLines) -> Array:
        """Return three rows: the lowest λ that ends each segment at its limit, a safe λ, and the highest.

        If no λ does, the lowest is `_HUGE` or the highest is −`_HUGE`.
        """
        # Sort the corners by segment and then by λ, and draw one rising line through them all.
        order = intake.xs.ravel().argsort()
        segments = np.concatenate([self.segment_of] * len(intake.xs))
        order = order[segments[order].argsort(kind="stable")]
        positions = intake.xs.take(order)
        slopes = np.add.accumulate(intake.bends().take(order))
        rises = np.zeros(len(order))
        np.maximum(slopes[:-1] * (positions[1:] - positions[:-1]), 0.0, out=rises[1:])
        points_per_slot = len(intake.xs)
        if intake.has_jumps:
            # Each corner then gives two points, at the foot and at the top of its jump.
            points_per_slot *= 2
            positions = positions.repeat(2)
            rises = rises.repeat(2)
            rises[1::2] = intake.corner_jumps().take(order)
        line = np.add.accumulate(rises)
        starts = line[::points_per_slot][self._firsts]
        stops = line[points_per_slot - 1 :: points_per_slot][self.ends]
        required = self._changes + (starts - np.add.reduceat(intake.ys[0], self._firsts))
        values = np.interp(required, line, positions)
        # At the edge of its range, a segment's λ is unbounded.
        values[required <= starts] = -_HUGE
        values[required >= stops] = _HUGE
        return values


class EnergyTrajectory:
    """A solver for the energy levels between `lows` and `highs`, which remembers its last active set.

    Levels count from 0 at the start. `scale` is about the most that each slot can take in.
    """

    def __init__(self, lows: Array, highs: Array, scale: Array) -> None:
        self._lows, self._highs = lows, highs
        self._rounding, self._accuracy = _ROUNDING * scale, _ACCURACY * scale
        self._near_lows, self._near_highs = lows + self._rounding, highs - self._rounding
        self._fixed = self._near_lows >= self._near_highs
        self._active: _ActiveSet | None = None

    def best_levels(self, intake: PiecewiseLines, final_value: float) -> Array:
        """Return the optimal level at the end of each slot. Raise ProxFailed if rounding spoils it.

        `final_value` is the value of each unit of energy that is left after the last slot.
        """
        levels = None if self._active is None else self._solve_by_active_set(intake, final_value, self._active)
        if levels is None:
            values, tops = marginal_values(intake, self._lows, self._highs, final_value)
            levels = self._feasible_levels(intake, values, self._lows, tops)
            if levels is None:
                raise ProxFailed
            limits = (levels >= self._near_highs).view(np.int8) - (levels <= self._near_lows).view(np.int8)
            limits[self._fixed] = _FIXED
            self._active = _ActiveSet(limits, self._lows, self._highs, self._rounding)
        return levels

    def _solve_by_active_set(self, intake: PiecewiseLines, final_value: float, active: _ActiveSet) -> Array | None:
        """Return the optimal levels by correcting `active`, or None if a few passes fail."""
        for _ in range(_MAX_ACTIVE_SET_PASSES):
            by_segment = active.segment_values(intake)
            if active.has_free_end:
                by_segment[:, -1] = final_value
            lowest, _, highest = by_segment.tolist()
            if released := _limits_to_release(lowest, highest, active.closing_limits, final_value):
                limits = active.limits.copy()
                limits[active.ends[released]] = _FREE
            else:
                values = by_segment[1].take(active.segment_of)
                levels = self._feasible_levels(intake, values, active.floors, active.tops)
                if levels is not None:
                    self._active = active
                    return levels
                limits = self._with_broken_limits(intake, values, active)
                if limits is None:
                    break
            active = _ActiveSet(limits, self._lows, self._highs, self._rounding)
        return None

    def _feasible_levels(self, intake: PiecewiseLines, values: Array, floors: Array, tops: Array) -> Array | None:
        """Return the levels between `floors` and `tops` that these λ give, or None if there are none."""
        levels, errors = _highest_path(intake, values, tops)
        is_accurate = np.maximum(errors, floors - levels) <= self._accuracy
        return np.maximum(levels, floors) if np.count_nonzero(is_accurate) == len(levels) else None

    def _with_broken_limits(self, intake: PiecewiseLines, values: Array, active: _ActiveSet) -> NDArray[np.int8] | None:
        """Return the active limits and the limit at each local peak of the violation, or None if there is no peak."""
        is_free = active.limits == _FREE
        levels = _highest_path(intake, values, np.where(is_free, inf, active.tops))[0]
        excess = np.maximum(levels - self._highs, self._lows - levels)
        padded = np.concatenate(([0.0], excess, [0.0]))
        peaks = (excess > self._rounding) & (excess >= padded[:-2]) & (excess >= padded[2:]) & is_free
        if not peaks.any():
            return None
        limits = active.limits.copy()
        limits[peaks] = np.where(levels > self._highs, _HIGH, _LOW)[peaks]
        return limits


def level_changes(levels: Array) -> Array:
    """Return each level less the one before it. The level before the first is 0."""
    changes = levels.copy()
    changes[1:] -= levels[:-1]
    return changes


def _limits_to_release(lowest: list[float], highest: list[float], active: list[int], final_value: float) -> list[int]:
    """Return the segments whose closing limits must be released, since λ would move the wrong way there.

    It carries forward the range of λ that the limits so far allow: λ may rise only when full, and fall only when empty.
    """
    released: list[int] = []
    floor, ceiling = -inf, inf
    floor_from = ceiling_from = 0
    ranges = zip([*lowest, final_value], [*highest, final_value], [*active, _FREE], strict=True)
    for segment, (low, high, limit) in enumerate(ranges):
        if low == _HUGE or high == -_HUGE:
            released += range(max(segment - 1, 0), segment + 1)
            floor, ceiling = -inf, inf
            continue
        if high < floor or low > ceiling:
            released += range(floor_from if high < floor else ceiling_from, segment)
            floor, ceiling = -inf, inf
        if limit == _HIGH:
            ceiling = inf
            if low >= floor:
                floor, floor_from = low, segment
        elif limit == _LOW:
            floor = -inf
            if high <= ceiling:
                ceiling, ceiling_from = high, segment
        else:
            floor, ceiling = -inf, inf
    return released


def _highest_path(intake: PiecewiseLines, values: Array, tops: Array) -> tuple[Array, Array]:
    """Return the highest levels under `tops` that these λ allow, and the excess intake of each slot."""
    min_intake, max_intake = intake.at(values)
    lowest = np.add.accumulate(min_intake)
    if not intake.has_jumps:
        return np.minimum(lowest, tops), lowest - tops
    # Where an intake may be any of a range, take the most that leaves room for all that must follow.
    highest = np.add.accumulate(max_intake)
    room = np.minimum.accumulate((tops - lowest)[::-1])[::-1] + lowest
    levels = highest + np.minimum(np.minimum.accumulate(room - highest), 0.0)
    return levels, min_intake - level_changes(levels)
