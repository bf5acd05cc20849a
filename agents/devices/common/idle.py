"""The stand-in for a device that cannot be built for a window."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ....casefile.arrays import Array
from ....protocol.rows import Row
from ...device import (
    WHOLE_SLOT,
    Device,
    DeviceDispatch,
    Model,
    PowerRange,
    ProximalOperator,
    ProxParameters,
    SlotPart,
    StateUpdate,
    unchecked,
)


class IdleDevice(Device, ProximalOperator):
    """A device with P = 0 in every slot, whose state does not change."""

    size = 1.0
    is_real = False

    def __init__(self, kind: str, slots: int, state: Mapping[str, Any]) -> None:
        self.kind = kind
        self._slots = slots
        self._state = dict(state)

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return zero power, whatever the target."""
        return Row(np.zeros(self._slots))

    def cost(self, power: Array) -> float:
        """Return zero, since idling is free."""
        return 0.0

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Keep the state of the device that this one stands in for."""
        return StateUpdate(0.0, self._state)

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Report that the real device's limits were not checked."""
        return unchecked("it could make no plan and stood idle")

    def power_range(self) -> PowerRange:
        """Return zero."""
        return PowerRange(0.0, 0.0)

    def model(self, base: float) -> Model:
        """Return a model that holds the power at zero."""
        import cvxpy as cp

        power = cp.Variable(self._slots)
        return Model(power, cp.Constant(0.0), [power == 0])
