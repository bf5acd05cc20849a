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
    planned: Array | float = 1.0
    """1 where a row holds the last plan, and 0 where it is a guess."""

    def shifted(self, steps: int, slots_a_day: int, old: RowLayout, new: RowLayout) -> "WarmStart":
        """Return the start for a window `steps` slots later, converted from the `old` row layout to the `new`.

        Each new slot is guessed from the one a day before it, or else from the last.
        """
        origins = np.arange(old.slots) + steps
        planned = np.tile(origins < old.slots, new.commodities).astype(float)
        if slots_a_day <= old.slots:
            in_last_day = (origins - old.slots) % slots_a_day + old.slots - slots_a_day
            origins = np.where(origins < old.slots, origins, in_last_day)
        origins = origins.clip(max=old.slots - 1)

        def moved(rows: Array) -> Array:
            parts = (old.power(rows), old.reserve(rows))[: new.commodities]
            return np.concatenate([part[..., origins] for part in parts], axis=-1)

        return WarmStart(moved(self.plans), moved(self.price), self.price_scale, planned)
