"""The exact proximal step of a generator whose ramp limits bind, by dynamic programming over the slots.

The problem is to minimise Σ g_t(p_t) with low_t ≤ p_t ≤ high_t and −down ≤ p_t − p_(t−1) ≤ up. Each g_t is convex and
piecewise quadratic.

Let F_t(p) be the least cost of reaching output p in slot t. Its derivative is piecewise linear and nondecreasing. From
one slot to the next, the part below its zero moves down by the down-ramp, the part above moves up by the up-ramp, a
flat stretch opens between them, and the new slot's own derivative is added. Two heaps hold the knots on either side of
the zero, each with one shared shift (the "slope trick"). A backward pass then clips each slot's minimiser to within a
ramp of the next slot's output.

A slot usually takes a few heap operations, so the time is about O(T log T). It is O(T² log T) at worst, when the zero
crosses most knots in every slot.
"""

from heapq import heappop, heappush
from math import inf

import numpy as np

from ....casefile.arrays import Array

# A knot's position less its heap's shift (negated in the lower heap), and the rises in the derivative's value and
# gradient on crossing it upward.
_Knot = tuple[float, float, float]


def coupled_runs(unramped: Array, up: float, down: float) -> list[slice]:
    """Return the runs of slots that the ramps couple, given each slot's best output if there were no ramps.

    The optimum lies between the tightest paths above and below `unramped` that keep to the ramps. So where every slot
    before a boundary is within ramping reach of every slot after it, the two sides can be solved apart. This takes O(T)
    time.
    """
    slots = np.arange(len(unramped))
    # Neither row ever falls along a path that keeps to the ramps.
    slack = np.array((up * slots - unramped, down * slots + unramped))
    falls = np.maximum.accumulate(slack[:, :-1], axis=1) > np.minimum.accumulate(slack[:, :0:-1], axis=1)[:, ::-1]
    coupled = np.zeros(len(unramped) + 1, dtype=bool)
    coupled[1:-1] = falls[0] | falls[1]
    ends = (coupled[1:] != coupled[:-1]).nonzero()[0].tolist()
    return [slice(first, last + 1) for first, last in zip(ends[::2], ends[1::2], strict=True)]


def solve_ramp_dp(
    offsets: list[float],
    gradients: list[float],
    kinks: list[tuple[float, float]],
    hinges: list[float],
    hinge_gradient: float,
    lows: list[float],
    highs: list[float],
    up: float,
    down: float,
    first_weight: float = 1.0,
) -> list[float]:
    """Return the outputs that minimise Σ g_t(p_t) within the limits and ramps, where

        g_t'(p) = offset_t + gradient_t·p + Σ rise·[p > kink] + hinge_gradient·(p − hinge_t)⁺.

    The kinks come from a piecewise-linear cost, and the hinge from the penalty on reserve. Every output between a
    slot's limits must be reachable from the slot before. The first slot's g is multiplied by `first_weight`.
    """
    unweighted = kinks, hinge_gradient
    if first_weight != 1:
        offsets = [first_weight * offsets[0], *offsets[1:]]
        gradients = [first_weight * gradients[0], *gradients[1:]]
        kinks = [(kink, first_weight * rise) for kink, rise in kinks]
        hinge_gradient *= first_weight
    lower: list[_Knot] = []
    upper: list[_Knot] = []
    lower_shift = upper_shift = 0.0
    point = lows[0]
    outputs: list[float] = []
    for offset, gradient, hinge, low, high in zip(offsets, gradients, hinges, lows, highs, strict=True):
        # `point` is the last slot's minimiser. `value` and `gradient` describe this slot's derivative there.
        value = offset + gradient * point
        for kink, rise in kinks:
            if kink <= point:
                value += rise
                heappush(lower, (lower_shift - kink, rise, 0.0))
            else:
                heappush(upper, (kink - upper_shift, rise, 0.0))
        if hinge <= point:
            value += hinge_gradient * (point - hinge)
            gradient += hinge_gradient
            heappush(lower, (lower_shift - hinge, 0.0, hinge_gradient))
        elif hinge < high:
            heappush(upper, (hinge - upper_shift, 0.0, hinge_gradient))
        kinks, hinge_gradient = unweighted

        # Walk to the zero. It may lie inside a knot's jump, which `rise` and `bend` then describe.
        if point < low or (value < 0 and point <= high):
            while True:
                knot = upper[0][0] + upper_shift if upper else inf
                if knot >= high or (knot >= low and value + gradient * (knot - point) >= 0):
                    zero = knot if knot < high else high
                    if value >= 0:
                        zero = point
                    elif value + gradient * (zero - point) > 0:
                        zero = point - value / gradient
                    zero = low if zero < low else zero
                    value += gradient * (zero - point)
                    point, rise, bend = zero, 0.0, 0.0
                    break
                _, rise, bend = heappop(upper)
                value += gradient * (knot - point)
                point = knot
                if knot >= low and value + rise >= 0:
                    break
                value += rise
                gradient += bend
                heappush(lower, (lower_shift - knot, rise, bend))
        else:
            while True:
                knot = lower_shift - lower[0][0] if lower else -inf
                if knot <= low or (knot <= high and value + gradient * (knot - point) <= 0):
                    zero = knot if knot > low else low
                    if value <= 0:
                        zero = point
                    elif value + gradient * (zero - point) < 0:
                        zero = point - value / gradient
                    zero = high if zero > high else zero
                    value += gradient * (zero - point)
                    point, rise, bend = zero, 0.0, 0.0
                    break
                _, rise, bend = heappop(lower)
                value += gradient * (knot - point) - rise
                gradient -= bend
                point = knot
                if knot <= high and value <= 0:
                    break
                heappush(upper, (knot - upper_shift, rise, bend))

        # Open the flat stretch at the zero. Knots beyond a limit that binds can never matter again.
        outputs.append(point)
        if point <= low:
            lower.clear()
            lower_shift = 0.0
        else:
            heappush(lower, (lower_shift - point, -value, -gradient))
            lower_shift -= down
        if point >= high:
            upper.clear()
            upper_shift = 0.0
        else:
            heappush(upper, (point - upper_shift, value + rise, gradient + bend))
            upper_shift += up

    for slot in range(len(outputs) - 2, -1, -1):
        if outputs[slot] < point - up:
            outputs[slot] = point - up
        elif outputs[slot] > point + down:
            outputs[slot] = point + down
        point = outputs[slot]
    return outputs
