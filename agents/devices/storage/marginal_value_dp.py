"""The marginal value λ of stored energy in each slot of the optimal trajectory, by dynamic programming.

Each slot's intake is a nondecreasing, piecewise-linear function of λ. So is the best level at the end of a slot: the
level before it plus that intake, clipped to the limits. The forward pass keeps this function's knots in a sorted list,
and each clip removes knots from one end. The backward pass starts from the value of the final energy, and keeps λ from
slot to slot except where a clip moves it.

Each of the n knots is inserted and removed once, which takes O(n log n) comparisons, and O(n²) moves in the list at
worst.
"""

from bisect import insort
from math import inf

import numpy as np

from ....casefile.arrays import Array
from ...prox.supply_curves import PiecewiseLines


def marginal_values(intake: PiecewiseLines, lows: Array, highs: Array, final_value: float) -> tuple[Array, Array]:
    """Return λ in each slot, and the upper limits, lowered to `lows` in the slots that must end there."""
    floors, ceilings = _clipping_values(intake, lows.tolist(), highs.tolist())
    values, emptied = [], []
    value = final_value
    for slot in range(len(floors) - 1, -1, -1):
        if value < floors[slot]:
            value = floors[slot]
            emptied.append(slot)
        elif value > ceilings[slot]:
            value = ceilings[slot]
        values.append(value)
    tops = highs.copy()
    tops[emptied] = lows[emptied]
    return np.array(values[::-1]), tops


def _clipping_values(intake: PiecewiseLines, lows: list[float], highs: list[float]) -> tuple[list[float], list[float]]:
    """Return for each slot the λ below which it ends at its lower limit, and the λ above which it ends at its upper."""
    jumps, bends = intake.corner_jumps().T, intake.bends().T
    is_knot = np.logical_or(jumps, bends)
    new_knots = list(zip(*(column[is_knot].tolist() for column in (intake.xs.T, jumps, bends)), strict=True))
    starts = [0, *is_knot.sum(axis=1).cumsum().tolist()]
    min_intakes, max_intakes = intake.ys[0].tolist(), intake.ys[-1].tolist()
    knots: list[tuple[float, float, float]] = []
    floors, ceilings = [], []
    # The level as λ goes to −∞ and to +∞.
    bottom = top = 0.0
    for slot, (low, high) in enumerate(zip(lows, highs, strict=True)):
        for knot in new_knots[starts[slot] : starts[slot + 1]]:
            insort(knots, knot)
        bottom, top = bottom + min_intakes[slot], top + max_intakes[slot]

        # Clip from below: walk up the knots until the level reaches `low`.
        value = -inf
        if bottom < low and knots:
            value, slope = knots[0][0], 0.0
            while knots:
                position, jump, bend = knots[0]
                reached = bottom + slope * (position - value)
                if reached >= low:
                    value += (low - bottom) / slope
                    value = value if value < position else position
                    knots.insert(0, (value, 0.0, slope))
                    break
                value, bottom, slope = position, reached + jump, slope + bend
                if bottom >= low:
                    knots[0] = (value, bottom - low, slope)
                    break
                del knots[0]
            bottom = low
        floors.append(value)

        # Clip from above, in the same way.
        value = inf
        if top > high and knots:
            value, slope = knots[-1][0], 0.0
            while knots:
                position, jump, bend = knots[-1]
                reached = top - slope * (value - position)
                if reached <= high:
                    value -= (top - high) / slope
                    value = value if value > position else position
                    knots.append((value, 0.0, -slope))
                    break
                value, top, slope = position, reached - jump, slope - bend
                if top <= high:
                    knots[-1] = (value, high - top, -slope)
                    break
                knots.pop()
            top = high
        ceilings.append(value)
    return floors, ceilings
