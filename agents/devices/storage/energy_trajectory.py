"""The best path of a stored quantity between limits, given each slot's intake at each worth λ of a unit in store.

Between two slots that end at a limit, λ is one number: that at which the intakes add up. Those slots seldom change from
turn to turn, so the last ones are tried first, and mended a few times. Failing that, a dynamic program finds them.
Either way a path is taken only if it meets the conditions for an optimum.
"""

from math import inf

import numpy as np
from numpy.typing import NDArray

from ....casefile.arrays import Array
from ...device import ProxFailed
from ...prox.supply_curves import PiecewiseLines
from .marginal_value_dp import marginal_values

_MOST_GUESSES = 6
# As shares of a slot's greatest intake.
_ROUNDING, _ACCURACY = 1e-10, 1e-7
_FAR = 1e200
_EITHER_SIDE = np.array([[-1.0], [0.0], [1.0]])
_LOW, _FREE, _HIGH, _FIXED = -1, 0, 1, 2


class EnergyTrajectory:
    def __init__(self, lows: Array, highs: Array, scale: Array) -> None:
        """Levels count from 0 at the start. `scale` is about the most that each slot can take in."""
        self._lows, self._highs = lows, highs
        self._rounding, self._accuracy = _ROUNDING * scale, _ACCURACY * scale
        self._near_lows, self._near_highs = lows + self._rounding, highs - self._rounding
        self._fixed = self._near_lows >= self._near_highs
        self._limits_met: NDArray[np.int8] | None = None

    def best_levels(self, intake: PiecewiseLines, final_worth: float) -> Array:
        levels = None if self._limits_met is None else self._by_guessing(intake, final_worth, self._limits_met)
        if levels is None:
            levels, errors = _highest_path(intake, *marginal_values(intake, self._lows, self._highs, final_worth))
            if not (np.maximum(errors, self._lows - levels) <= self._accuracy).all():
                raise ProxFailed
        self._limits_met = (levels >= self._near_highs).view(np.int8) - (levels <= self._near_lows).view(np.int8)
        self._limits_met[self._fixed] = _FIXED
        return np.maximum(levels, self._lows)

    def _by_guessing(self, intake: PiecewiseLines, final_worth: float, met: NDArray[np.int8]) -> Array | None:
        for _ in range(_MOST_GUESSES):
            is_end = met != _FREE
            is_end[-1] = True
            ends = is_end.nonzero()[0]
            stretch_of = is_end.cumsum() - is_end
            tops = np.where(met == _LOW, self._lows, self._highs)
            targets, rounding = tops[ends], self._rounding[ends]
            least, worths, most = _worths_that_add_up(intake, stretch_of, ends, targets, rounding)
            if met[-1] == _FREE:
                least[-1] = worths[-1] = most[-1] = final_worth
                targets[-1] = -inf
            if needless := _needless_limits(least.tolist(), most.tolist(), met[ends].tolist(), final_worth):
                met[ends[needless]] = _FREE
                continue
            worths = worths[stretch_of]
            levels, errors = _highest_path(intake, worths, tops)
            floors = self._lows.copy()
            floors[ends] = np.maximum(floors[ends], targets)
            if (np.maximum(errors, floors - levels) <= self._accuracy).all():
                return np.maximum(levels, floors)
            if not self._add_limits(intake, worths, met):
                break
        return None

    def _add_limits(self, intake: PiecewiseLines, worths: Array, met: NDArray[np.int8]) -> bool:
        """Where the path overshoots most. Whether there is such a place."""
        tops = np.where(met == _FREE, inf, np.where(met == _LOW, self._lows, self._highs))
        levels = _highest_path(intake, worths, tops)[0]
        excess = np.maximum(levels - self._highs, self._lows - levels)
        padded = np.concatenate(([0.0], excess, [0.0]))
        peaks = (excess > self._rounding) & (excess >= padded[:-2]) & (excess >= padded[2:]) & (met == _FREE)
        met[peaks] = np.where(levels > self._highs, _HIGH, _LOW)[peaks]
        return bool(peaks.any())


def _worths_that_add_up(
    intake: PiecewiseLines, stretch_of: NDArray[np.intp], ends: NDArray[np.intp], levels: Array, rounding: Array
) -> Array:
    """For each stretch, the least λ that ends it at its level, a sure one, and the greatest. Crossed if none does."""
    slots, positions, jumps, bends = intake.knots
    order = np.lexsort((positions, stretch_of[slots]))
    positions = positions[order].repeat(2)
    # One rising line through all the stretches, from below each knot's jump to above it.
    rises = np.zeros(len(positions))
    rises[1::2] = jumps[order]
    rises[2::2] = np.maximum(bends[order].cumsum()[:-1] * (positions[2::2] - positions[1:-1:2]), 0)
    line = rises.cumsum()
    bottoms, tops = intake.ys[0].cumsum()[ends], intake.ys[-1].cumsum()[ends]
    stops = tops - bottoms
    starts = np.concatenate(([0.0], stops[:-1]))
    wanted = levels - bottoms
    wanted[1:] += (tops - levels)[:-1]
    wanted = wanted + _EITHER_SIDE * rounding
    worths = np.interp(wanted, line, positions) if len(line) else 0 * wanted
    # At the edge of its range, a stretch's λ can be as far out as any.
    worths[:2, wanted[0] <= starts] = -_FAR
    worths[2, wanted[2] >= stops] = worths[1, wanted[2] >= stops] = _FAR
    worths[:, (wanted[2] < starts) | (wanted[0] > stops)] = -_EITHER_SIDE * _FAR
    return worths


def _needless_limits(least: list[float], most: list[float], met: list[int], final_worth: float) -> list[int]:
    """The ends of stretches at which λ would move the wrong way: it may rise only when full, and fall when empty."""
    needless: list[int] = []
    floor, ceiling, floor_from, ceiling_from = -inf, inf, 0, 0
    for stretch, (low, high, limit) in enumerate(
        zip([*least, final_worth], [*most, final_worth], [*met, _FREE], strict=True)
    ):
        if high < floor or low > ceiling or low > high:
            first = max(stretch - 1, 0) if low > high else floor_from if high < floor else ceiling_from
            needless += range(first, stretch + (low > high))
            floor, ceiling = -inf, inf
            if low > high:
                continue
        if limit == _HIGH:
            ceiling = inf
            if low >= floor:
                floor, floor_from = low, stretch
        elif limit == _LOW:
            floor = -inf
            if high <= ceiling:
                ceiling, ceiling_from = high, stretch
        else:
            floor, ceiling = -inf, inf
    return needless


def _highest_path(intake: PiecewiseLines, worths: Array, tops: Array) -> tuple[Array, Array]:
    """Its levels, and by how much each slot takes in less than it should."""
    least_intake, most_intake = intake.at(worths)
    least, most = least_intake.cumsum(), most_intake.cumsum()
    # Where an intake may be any of a range, take the most that leaves room for all that must follow.
    room = np.minimum.accumulate((tops - least)[::-1])[::-1] + least
    levels = most + np.minimum(np.minimum.accumulate(room - most), 0)
    errors = least_intake - levels
    errors[1:] += levels[:-1]
    return levels, errors
