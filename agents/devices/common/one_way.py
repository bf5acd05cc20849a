"""What devices whose power flows only one way in a slot have in common."""

from typing import Any

from ....casefile.arrays import Array, Flags
from ....casefile.settings import Units
from ....live.measurements import MeasurementPoint
from ...baseline import Offer, ReplayRecord
from ...committable import Committable
from ...device import WHOLE_SLOT, Commands, Device, DeviceDispatch, DispatchReview, SlotPart, StateUpdate


class OneWay(Committable):
    """A two-way device with a commitment to one direction in each slot, where True means into the bus.

    The direction matters only in planning. A finished plan is executed and checked by the two-way device.
    """

    def __init__(self, two_way: Device, slots: int) -> None:
        self._two_way = two_way
        self.slots = slots
        self.size = two_way.size
        self.provides_reserve = two_way.provides_reserve
        self.baseline_role = two_way.baseline_role

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        """Return the two-way device's review."""
        return self._two_way.review(dispatch)

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Execute the first slot on the two-way device."""
        return self._two_way.advance(dispatch, part)

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        """Return what can be measured of the two-way device."""
        return self._two_way.measurement_points()

    def commands(self, dispatch: DeviceDispatch, prices: Array) -> Commands:
        """Return the two-way device's commands."""
        return self._two_way.commands(dispatch, prices)

    def fixed_commands(self, dispatch: DeviceDispatch, is_fixed: Flags, prices: Array) -> Commands:
        """Return the two-way device's commands for a fixed power."""
        return self._two_way.fixed_commands(dispatch, is_fixed, prices)

    def expected_power(self, dispatch: DeviceDispatch, prices: Array) -> dict[str, tuple[float, float]]:
        """Return the two-way device's range."""
        return self._two_way.expected_power(dispatch, prices)

    def reason(self, dispatch: DeviceDispatch, prices: Array, units: Units) -> str:
        """Return the two-way device's reason."""
        return self._two_way.reason(dispatch, prices, units)

    def idle_details(self, slots: int) -> dict[str, Array]:
        """Return the two-way device's details when it is off, with a direction."""
        return super().idle_details(slots) | self._two_way.idle_details(slots)

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return the limits of the two-way device that a plan breaks."""
        return self._two_way.violations(dispatch, tolerance)

    def offer(self, need_price: float) -> Offer | None:
        """Return the two-way device's offer, since one power for a slot flows one way already."""
        return self._two_way.offer(need_price)

    def details_at(self, power: float) -> dict[str, Array]:
        """Return the two-way device's details at this power."""
        return self._two_way.details_at(power)

    def foresight_keys(self, record: ReplayRecord) -> dict[str, Any]:
        """Return the two-way device's changes of keys."""
        return self._two_way.foresight_keys(record)


def one_way_constraints(inward: Any, max_inward: Array, outward: Any, max_outward: Array) -> tuple[Any, list[Any]]:
    """Return a binary variable for the direction in each slot, and the constraints that close the other direction."""
    import cvxpy as cp

    on = cp.Variable(len(max_inward), boolean=True)
    return on, [inward <= cp.multiply(max_inward, on), outward <= cp.multiply(max_outward, 1 - on)]
