"""The interface of devices with on/off decisions: running or not, charging or discharging, importing or exporting."""

from abc import abstractmethod

import numpy as np
from numpy.typing import NDArray

from ..protocol.rows import Row
from .device import Device, ProxParameters

Commitment = NDArray[np.bool_]
"""A row for each switch and a column for each slot. True means on, or flowing into the bus."""
ForcedCommitment = NDArray[np.int8]
"""Shaped like a `Commitment`: 1 where a switch is to be on if it can, −1 where off, and 0 where it is free."""


class Committable(Device):
    """A device with a commitment, which makes its problem non-convex.

    Such a device solves no proximal step itself: `with_commitment` and `relaxed` return convex devices that do. Its
    `model` is mixed-integer. Its dispatches have the detail `on`, or NAME/on in a site.
    """

    switches = 1
    """The number of on/off decisions in each slot."""

    @abstractmethod
    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Return a feasible commitment that suits this proximal step as well as can be found, perhaps from `start`."""

    @abstractmethod
    def with_commitment(self, choices: Commitment) -> Device:
        """Return the convex device with this commitment fixed and its start costs added.

        Raises ProxFailed if the commitment is infeasible.
        """

    @abstractmethod
    def relaxed(self) -> Device:
        """Return a convex device that can follow every plan which this one can, at about the least cost."""

    @abstractmethod
    def best_response(self, price: Row) -> tuple[Row, float]:
        """Return a plan and its cost, such that no feasible plan has a lower cost − price·plan.

        This gives a Lagrangian bound. The plan itself may break limits. The cost is per hour, summed over the slots.
        """

    def commitment_details(self, choices: Commitment) -> dict[str, NDArray[np.float64]]:
        """Return a commitment as the detail series of a dispatch, one for each switch."""
        return {"on": choices[0].astype(float)}

    def present_positions(self) -> list[bool | None]:
        """Return whether each switch is on before the first slot. None stands for a switch that keeps no state."""
        return [None] * self.switches

    def idle_details(self, slots: int) -> dict[str, NDArray[np.float64]]:
        """Return the details of a plan with every switch off."""
        return super().idle_details(slots) | self.commitment_details(np.zeros((self.switches, slots), bool))

    def capped_at(self, power: float) -> "Committable":
        """Return the device with any limit that its mixed-integer model multiplies by a switch cut to `power`.

        A limit such as 1e9, written to mean "none", would let power leak past an open switch within HiGHS's tolerance.
        """
        return self
