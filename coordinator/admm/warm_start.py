"""The warm start of a window of rolling dispatch."""

from typing import NamedTuple

import numpy as np

from ...casefile.arrays import Array
from ...protocol.rows import RowLayout


class WarmStart(NamedTuple):
    """The plans and the price that a window starts from."""

    plans: Array
    price: Array
    price_scale: float
    rho: float
    """The ρ with which the last window ended."""
    planned: Array | float = 1.0
    """1 where a row holds the last plan, and 0 where it is a guess."""

    def shifted(self, steps: int, slots_a_day: int, old: RowLayout, new: RowLayout) -> "WarmStart":
        """Return the start for a window `steps` slots later, converted from the `old` row layout to the `new`.

        Each new slot is guessed from the one a day before it, or else from the last.
        """
        origins = np.arange(old.slots) + steps
        is_planned = origins < old.slots
        planned = np.concatenate([is_planned] * new.commodities, dtype=float)
        if slots_a_day <= old.slots:
            in_last_day = (origins - old.slots) % slots_a_day + old.slots - slots_a_day
            origins = np.where(is_planned, origins, in_last_day)
        origins = np.minimum(origins, old.slots - 1)

        def moved(rows: Array) -> Array:
            power = old.power(rows).take(origins, -1)
            return np.concatenate((power, old.reserve(rows).take(origins, -1)), -1) if new.has_reserve else power

        return WarmStart(moved(self.plans), moved(self.price), self.price_scale, self.rho, planned)
