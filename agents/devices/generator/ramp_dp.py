"""The exact turn of a generator whose ramp limits bind: a dynamic program over the slots.

Let F_t(p) be the least cost of reaching output p in slot t. Its derivative is piecewise linear and rising. From one
slot to the next, the part below its zero moves down by the down-ramp, the part above moves up by the up-ramp, a flat
stretch opens between them, and the new slot's own derivative is added. Two heaps hold the knots on either side of the
zero, each with one shared shift, so a slot costs a few heap operations.
"""

from heapq import heappop, heappush
from math import inf

import numpy as np

from ....casefile.arrays import Array

# Position in its heap's frame, then the rise in value and in gradient on crossing it upward.
_Knot = tuple[float, float, float]


def tied_runs(wished: Array, up: float, down: float) -> list[slice]:
    """The runs of slots that ramps tie together, given each slot's best output if there were no ramps.

    The optimum lies between the tightest paths above and below `wished` that keep to the ramps. So where no slot
    before a boundary wishes for more than a ramp's reach from any slot after it, the two sides can be solved apart.
    """
    slots = np.arange(len(wished))
    # Neither row ever falls along a path that keeps to the ramps.
    slack = np.array((up * slots - wished, down * slots + wished))
    falls = np.maximum.accumulate(slack[:, :-1], axis=1) > np.minimum.accumulate(slack[:, :0:-1], axis=1)[:, ::-1]
    tied = np.zeros(len(wished) + 1, dtype=bool)
    tied[1:-1] = falls[0] | falls[1]
    ends = (tied[1:] != tied[:-1]).nonzero()[0].tolist()
    return [slice(first, last + 1) for first, last in zip(ends[::2], ends[1::2], strict=True)]


def follow_ramps(
    offsets: list[float],
    gradients: list[float],
    kinks: list[tuple[float, float]],
    hinges: list[float],
    hinge_gradient: float,
    lows: list[float],
    highs: list[float],
    up: float,
    down: float,
) -> list[float]:
    """Minimise Σ g_t(p_t) within the limits and ramps, where

        g_t'(p) = offset_t + gradient_t·p + Σ rise·[p > kink] + hinge_gradient·(p − hinge_t)⁺.

    Every output between a slot's limits must be reachable from the slot before.
    """
    lower: list[_Knot] = []
    upper: list[_Knot] = []
    lower_shift = upper_shift = 0.0
    at = lows[0]
    best: list[float] = []
    for offset, gradient, hinge, low, high in zip(offsets, gradients, hinges, lows, highs, strict=True):
        value = offset + gradient * at
        for kink, rise in kinks:
            if kink <= at:
                value += rise
                heappush(lower, (lower_shift - kink, rise, 0.0))
            else:
                heappush(upper, (kink - upper_shift, rise, 0.0))
        if hinge <= at:
            value += hinge_gradient * (at - hinge)
            gradient += hinge_gradient
            heappush(lower, (lower_shift - hinge, 0.0, hinge_gradient))
        elif hinge < high:
            heappush(upper, (hinge - upper_shift, 0.0, hinge_gradient))

        # Walk to the zero. It may lie inside a knot's jump, which `rise` and `bend` then describe.
        if at < low or (value < 0 and at <= high):
            while True:
                knot = upper[0][0] + upper_shift if upper else inf
                if knot >= high or (knot >= low and value + gradient * (knot - at) >= 0):
                    end = knot if knot < high else high
                    zero = at if value >= 0 else end if value + gradient * (end - at) <= 0 else at - value / gradient
                    zero = low if zero < low else zero
                    value += gradient * (zero - at)
                    at, rise, bend = zero, 0.0, 0.0
                    break
                _, rise, bend = heappop(upper)
                value += gradient * (knot - at)
                at = knot
                if knot >= low and value + rise >= 0:
                    break
                value += rise
                gradient += bend
                heappush(lower, (lower_shift - knot, rise, bend))
        else:
            while True:
                knot = lower_shift - lower[0][0] if lower else -inf
                if knot <= low or (knot <= high and value + gradient * (knot - at) <= 0):
                    end = knot if knot > low else low
                    zero = at if value <= 0 else end if value + gradient * (end - at) >= 0 else at - value / gradient
                    zero = high if zero > high else zero
                    value += gradient * (zero - at)
                    at, rise, bend = zero, 0.0, 0.0
                    break
                _, rise, bend = heappop(lower)
                value += gradient * (knot - at) - rise
                gradient -= bend
                at = knot
                if knot <= high and value <= 0:
                    break
                heappush(upper, (knot - upper_shift, rise, bend))

        best.append(at)
        if at <= low:
            lower.clear()
            lower_shift = 0.0
        else:
            heappush(lower, (lower_shift - at, -value, -gradient))
            lower_shift -= down
        if at >= high:
            upper.clear()
            upper_shift = 0.0
        else:
            heappush(upper, (at - upper_shift, value + rise, gradient + bend))
            upper_shift += up

    for slot in range(len(best) - 2, -1, -1):
        here = best[slot]
        at = best[slot] = at - up if here < at - up else at + down if here > at + down else here
    return best
