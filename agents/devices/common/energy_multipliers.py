"""Lagrangian relaxation of the energy limits of a unit that can stop.

Energy limits couple the slots, so the best commitment is a knapsack problem. With a price, or multiplier, on each
period's energy in place of its limits, only a dynamic program over starts and stops is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....casefile.arrays import Array
from .min_up_down import On

HALVINGS_IN_A_TURN = 14
HALVINGS_FOR_A_CUT = 24
HALVINGS_FOR_A_BOUND = 40


class PricedPlan(NamedTuple):
    """The best commitment under some multipliers, with the power given or taken while on, and the cost of being on."""

    on: On
    power: Array
    on_costs: Array


def bracket_multipliers(
    priced: Callable[[Array], PricedPlan],
    excess: Callable[[PricedPlan], Array],
    free: Array,
    scale: float,
    halvings: int,
) -> list[tuple[Array, PricedPlan]]:
    """Return multipliers, with their plans, just below and just above those at which each period meets its limits.

    `excess` gives a plan's energy in each period, less the energy that is sought. `free` is the excess with no
    multipliers. All periods are bisected at once, so this calls `priced` `halvings` + 2 times.
    """
    # Angles reach prices of any size, and are finest at about `scale`.
    low, high = -np.pi / 2 * (free < 0), np.pi / 2 * (free > 0)
    for _ in range(halvings):
        middle = (low + high) / 2
        is_over = excess(priced(scale * np.tan(middle))) > 0
        low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
    sides = (scale * np.tan(angles.clip(-1.5707, 1.5707)) for angles in (low, high))
    return [(multipliers, priced(multipliers)) for multipliers in sides]
