"""What a device tells the baselines of a replay: its offer for one slot, and its needs over the whole span.

The two rule-based baselines dispatch one slot at a time in merit order, from each device's `Offer`. The
perfect-foresight baseline plans the whole span at once, and shows each device a `ReplayRecord` first.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..casefile.arrays import Array
from .prox.supply_curves import SupplyCurve

JUST_UNDER = 1 - 1e-8
"""A factor that keeps a target within reach when the target is one of the replay's rounded figures."""


class BaselineRole(Enum):
    """How the rule-based baselines treat a device."""

    DISPATCHABLE = auto()
    """Dispatched in merit order, after storage has had its turn."""
    LOAD = auto()
    """Dispatched in merit order as if storage were idle. Storage then covers what the load takes."""
    RENEWABLE = auto()
    """Its `fallback_power` counts against the load, so a surplus of it charges storage."""
    STORAGE = auto()
    """Idle under no control, and following the net load under the simple rule."""


class Offer(NamedTuple):
    """A device's marginal cost against its power in one slot, as the corners of a line that never falls."""

    prices: Array
    powers: Array

    @classmethod
    def first_slot_of(cls, curve: SupplyCurve) -> "Offer":
        """Return the offer that a supply curve makes in its first slot."""
        return cls(curve.prices[0], curve.powers[0])

    @classmethod
    def steps(cls, edges: list[float] | Array, prices: list[float] | Array) -> "Offer":
        """Return an offer in which each price holds from one power in `edges` to the next."""
        return cls(np.asarray(prices, dtype=float).repeat(2), np.asarray(edges, dtype=float).repeat(2)[1:-1])

    @classmethod
    def fixed(cls, power: float) -> "Offer":
        """Return an offer of one power at any price."""
        return cls.steps([power, power], [0.0])

    @property
    def ends(self) -> tuple[float, float]:
        """The lowest and the highest power on offer."""
        return float(self.powers[0]), float(self.powers[-1])

    def nearest(self, power: float) -> float:
        """Return the power on offer that is nearest to `power`."""
        low, high = self.ends
        return min(max(power, low), high)

    def between(self, low: float, high: float) -> "Offer":
        """Return the part of the offer between two powers."""
        powers = self.powers.clip(low, high)
        moved = powers != self.powers
        return Offer(np.where(moved, np.interp(powers, self.powers, self.prices), self.prices), powers)

    def cost_change(self, start: float, end: float) -> float:
        """Return what moving from one power on offer to another adds to the cost per hour."""
        prices, powers = self.between(min(start, end), max(start, end))
        area = float(np.diff(powers) @ (prices[1:] + prices[:-1])) / 2
        return area if end >= start else -area


class UnitStatus(NamedTuple):
    """What a unit that can stop may do in the first slot of its window. The unit's `Offer` holds while it is on."""

    may_run: bool
    may_stop: bool
    cost_at_minimum: float
    """The cost per hour of running at the power on offer that is nearest to zero."""


class ReplayRecord(NamedTuple):
    """What a finished replay knows about one device."""

    observations: list[dict[str, Array]]
    """The device's `observation` in each slot of the span."""
    executed: Callable[[str], Array]
    """Returns the device's `"power"`, or one of its details, in each slot of the replay."""
