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


class EnergyTrajectory:
    """A solver for the energy levels between `lows` and `highs`, which remembers its last active set.

    Levels count from 0 at the start. `scale` is about the most that each slot can take in.
    """

    def __init__(self, lows: Array, highs: Array, scale: Array) -> None:
        self._lows, self._highs = lows, highs
        self._rounding, self._accuracy = _ROUNDING * scale, _ACCURACY * scale
        self._near_lows, self._near_highs = lows + self._rounding, highs - self._rounding
        self._fixed = self._near_lows >= self._near_highs
        self._active: NDArray[np.int8] | None = None

    def best_levels(self, intake: PiecewiseLines, final_value: float) -> Array:
        """Return the optimal level at the end of each slot. Raise ProxFailed if rounding spoils it.

        `final_value` is the value of each unit of energy that is left after the last slot.
        """
        levels = None if self._active is None else self._solve_by_active_set(intake, final_value, self._active)
        if levels is None:
            levels, errors = _highest_path(intake, *marginal_values(intake, self._lows, self._highs, final_value))
            if not (np.maximum(errors, self._lows - levels) <= self._accuracy).all():
                raise ProxFailed
        self._active = (levels >= self._near_highs).view(np.int8) - (levels <= self._near_lows).view(np.int8)
        self._active[self._fixed] = _FIXED
        return np.maximum(levels, self._lows)

    def _solve_by_active_set(
        self, intake: PiecewiseLines, final_value: float, active: NDArray[np.int8]
    ) -> Array | None:
        """Return the optimal levels by correcting `active` in place, or None if a few passes fail."""
        for _ in range(_MAX_ACTIVE_SET_PASSES):
            is_end = active != _FREE
            is_end[-1] = True
            ends = is_end.nonzero()[0]
            segment_of = is_end.cumsum() - is_end
            tops = np.where(active == _LOW, self._lows, self._highs)
            targets, rounding = tops[ends], self._rounding[ends]
            lowest, values, highest = _segment_values(intake, segment_of, ends, targets, rounding)
            if active[-1] == _FREE:
                lowest[-1] = values[-1] = highest[-1] = final_value
                targets[-1] = -inf
            if released := _limits_to_release(lowest.tolist(), highest.tolist(), active[ends].tolist(), final_value):
                active[ends[released]] = _FREE
                continue
            values = values[segment_of]
            levels, errors = _highest_path(intake, values, tops)
            floors = self._lows.copy()
            floors[ends] = np.maximum(floors[ends], targets)
            if (np.maximum(errors, floors - levels) <= self._accuracy).all():
                return np.maximum(levels, floors)
            if not self._add_limits(intake, values, active):
                break
        return None

    def _add_limits(self, intake: PiecewiseLines, values: Array, active: NDArray[np.int8]) -> bool:
        """Activate the limit at each local peak of the violation. Return whether there was any."""
        tops = np.where(active == _FREE, inf, np.where(active == _LOW, self._lows, self._highs))
        levels = _highest_path(intake, values, tops)[0]
        excess = np.maximum(levels - self._highs, self._lows - levels)
        padded = np.concatenate(([0.0], excess, [0.0]))
        peaks = (excess > self._rounding) & (excess >= padded[:-2]) & (excess >= padded[2:]) & (active == _FREE)
        active[peaks] = np.where(levels > self._highs, _HIGH, _LOW)[peaks]
        return bool(peaks.any())


def _segment_values(
    intake: PiecewiseLines, segment_of: NDArray[np.intp], ends: NDArray[np.intp], levels: Array, rounding: Array
) -> Array:
    """Return three rows: the lowest λ that ends each segment at its level, a safe λ, and the highest.

    If no λ does, the lowest is above the highest.
    """
    slots, positions, jumps, bends = intake.knots
    order = np.lexsort((positions, segment_of[slots]))
    positions = positions[order].repeat(2)
    # One rising line through all the segments, from below each knot's jump to above it.
    rises = np.zeros(len(positions))
    rises[1::2] = jumps[order]
    rises[2::2] = np.maximum(bends[order].cumsum()[:-1] * (positions[2::2] - positions[1:-1:2]), 0)
    line = rises.cumsum()
    bottoms, tops = intake.ys[0].cumsum()[ends], intake.ys[-1].cumsum()[ends]
    stops = tops - bottoms
    starts = np.concatenate(([0.0], stops[:-1]))
    required = levels - bottoms
    required[1:] += (tops - levels)[:-1]
    required = required + _EITHER_SIDE * rounding
    values = np.interp(required, line, positions) if len(line) else 0 * required
    # At the edge of its range, a segment's λ is unbounded.
    values[:2, required[0] <= starts] = -_HUGE
    values[2, required[2] >= stops] = values[1, required[2] >= stops] = _HUGE
    values[:, (required[2] < starts) | (required[0] > stops)] = -_EITHER_SIDE * _HUGE
    return values


def _limits_to_release(lowest: list[float], highest: list[float], active: list[int], final_value: float) -> list[int]:
    """Return the segments whose closing limits must be released, since λ would move the wrong way there.

    It carries forward the range of λ that the limits so far allow: λ may rise only when full, and fall only when empty.
    """
    released: list[int] = []
    floor, ceiling = -inf, inf
    floor_from = ceiling_from = 0
    ranges = zip([*lowest, final_value], [*highest, final_value], [*active, _FREE], strict=True)
    for segment, (low, high, limit) in enumerate(ranges):
        if low > high:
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
    """Return the highest levels under `tops` that these λ allow, and each slot's shortfall in intake."""
    min_intake, max_intake = intake.at(values)
    lowest, highest = min_intake.cumsum(), max_intake.cumsum()
    # Where an intake may be any of a range, take the most that leaves room for all that must follow.
    room = np.minimum.accumulate((tops - lowest)[::-1])[::-1] + lowest
    levels = highest + np.minimum(np.minimum.accumulate(room - highest), 0)
    errors = min_intake - levels
    errors[1:] += levels[:-1]
    return levels, errors
