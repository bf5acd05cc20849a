"""Ties and stores whose power flows only one way in a slot. A choice is True for the way into the bus."""

from typing import Any

from ....casefile.arrays import Array
from ....live.measurements import MeasurementPoint
from ...baseline import Offer, ReplayRecord
from ...committable import Committable
from ...device import (
    WHOLE_SLOT,
    Device,
    DeviceDispatch,
    DispatchReview,
    SlotPart,
    StateUpdate,
)


class OneWay(Committable):
    """Once a plan is made, it is followed as by the device that may flow both ways."""

    def __init__(self, both_ways: Device, slots: int) -> None:
        self._both_ways, self.slots = both_ways, slots
        self.size, self.provides_reserve = both_ways.size, both_ways.provides_reserve
        self.baseline_role = both_ways.baseline_role

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        return self._both_ways.review(dispatch)

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        return self._both_ways.advance(dispatch, part)

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        return self._both_ways.measurement_points()

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        return self._both_ways.violations(dispatch, tolerance)

    def offer(self, need_price: float) -> Offer | None:
        """Return the two-way device's offer, since one power for a slot flows one way already."""
        return self._both_ways.offer(need_price)

    def details_at(self, power: float) -> dict[str, Array]:
        """Return the two-way device's details at this power."""
        return self._both_ways.details_at(power)

    def foresight_keys(self, record: ReplayRecord) -> dict[str, Any]:
        """Return the two-way device's changes of keys."""
        return self._both_ways.foresight_keys(record)


def one_way_constraints(inward: Any, max_inward: Array, outward: Any, max_outward: Array) -> tuple[Any, list[Any]]:
    """Return a binary variable for the direction in each slot, and the constraints that close the other direction."""
    import cvxpy as cp

    on = cp.Variable(len(max_inward), boolean=True)
    return on, [inward <= cp.multiply(max_inward, on), outward <= cp.multiply(max_outward, 1 - on)]
