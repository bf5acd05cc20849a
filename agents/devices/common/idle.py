"""What stands in for a device that can make no plan for a window."""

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
    ProximalOperator,
    ProxParameters,
    SlotPart,
    StateUpdate,
    unchecked,
)


class IdleDevice(Device, ProximalOperator):
    """It neither gives nor takes, and its state stands still."""

    size, is_real = 1.0, False

    def __init__(self, kind: str, slots: int, state: Mapping[str, Any]) -> None:
        self.kind, self._slots, self._state = kind, slots, dict(state)

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        return Row(np.zeros(self._slots))

    def cost(self, power: Array) -> float:
        return 0.0

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        return StateUpdate(0.0, self._state)

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        return unchecked("it could make no plan and stood idle")

    def model(self, base: float) -> Model:
        import cvxpy as cp

        power = cp.Variable(self._slots)
        return Model(power, cp.Constant(0.0), [power == 0])
