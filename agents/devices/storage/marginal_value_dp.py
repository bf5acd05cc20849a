"""The worth of a stored quantity in each slot of its best path: a dynamic program over the slots.

Let λ be the worth of one more unit in store. Each slot's intake is a rising, piecewise-linear function of λ. So is the
best level at the end of a slot: the one before it plus that intake, cut off at the limits. A sorted list holds its
knots, and each cut uses up knots from one end. λ then holds from slot to slot, except where a cut moves it.
"""

from bisect import insort
from math import inf

import numpy as np

from ....casefile.arrays import Array
from ...prox.supply_curves import PiecewiseLines


def marginal_values(intake: PiecewiseLines, lows: Array, highs: Array, final_worth: float) -> tuple[Array, Array]:
    """λ by slot, and the upper limits, brought down to the lower ones where a slot must end there."""
    floors, ceilings = _cuts(intake, lows.tolist(), highs.tolist())
    worths, worth, emptied = [], final_worth, []
    for slot in range(len(floors) - 1, -1, -1):
        if worth < floors[slot]:
            worth = floors[slot]
            emptied.append(slot)
        elif worth > ceilings[slot]:
            worth = ceilings[slot]
        worths.append(worth)
    tops = highs.copy()
    tops[emptied] = lows[emptied]
    return np.array(worths[::-1]), tops


def _cuts(intake: PiecewiseLines, lows: list[float], highs: list[float]) -> tuple[list[float], list[float]]:
    """For each slot, the λ below which it ends at its lower limit, and the λ above which it ends at its upper."""
    slots, *columns = intake.knots
    new_knots = list(zip(*(column.tolist() for column in columns), strict=True))
    ends = np.bincount(slots, minlength=len(lows)).cumsum().tolist()
    knots: list[tuple[float, float, float]] = []
    floors, ceilings = [], []
    bottom = top = 0.0
    start = 0
    for end, least, most, low, high in zip(
        ends, intake.ys[0].tolist(), intake.ys[-1].tolist(), lows, highs, strict=True
    ):
        for knot in new_knots[start:end]:
            insort(knots, knot)
        start, bottom, top = end, bottom + least, top + most

        at = -inf
        if bottom < low and knots:
            at, slope = knots[0][0], 0.0
            while knots:
                position, jump, bend = knots[0]
                reached = bottom + slope * (position - at)
                if reached >= low:
                    at += (low - bottom) / slope
                    at = at if at < position else position
                    knots.insert(0, (at, 0.0, slope))
                    break
                at, bottom, slope = position, reached + jump, slope + bend
                if bottom >= low:
                    knots[0] = (at, bottom - low, slope)
                    break
                del knots[0]
            bottom = low
        floors.append(at)

        at = inf
        if top > high and knots:
            at, slope = knots[-1][0], 0.0
            while knots:
                position, jump, bend = knots[-1]
                reached = top - slope * (at - position)
                if reached <= high:
                    at -= (top - high) / slope
                    at = at if at > position else position
                    knots.append((at, 0.0, -slope))
                    break
                at, top, slope = position, reached - jump, slope - bend
                if top <= high:
                    knots[-1] = (at, high - top, -slope)
                    break
                knots.pop()
            top = high
        ceilings.append(at)
    return floors, ceilings
