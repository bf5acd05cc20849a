"""What a device with either-or decisions offers: on or off, charge or discharge, import or export."""

from abc import abstractmethod

import numpy as np
from numpy.typing import NDArray

from ..protocol.rows import Row
from .device import Device, ProxParameters

Commitment = NDArray[np.bool_]
"""A row for each switch and a column for each slot. True is on, or else the way into the bus."""
ForcedCommitment = NDArray[np.int8]
"""Of that shape: 1 where a switch is to be on if it can, −1 where it is to be off, and 0 where it is free."""


class Committable(Device):
    """It takes no turn itself: `with_commitment` and `relaxed` give convex devices that do.

    Its `model` is the mixed-integer one. Its outcomes have the details `on`, or NAME/on in a site.
    """

    switches = 1

    @abstractmethod
    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Choices that it can keep, and that suit this turn as well as it can find. It may begin from `start`."""

    @abstractmethod
    def with_commitment(self, choices: Commitment) -> Device:
        """With these choices made, and their start costs in its cost. Raises StepFailed if they cannot be kept."""

    @abstractmethod
    def relaxed(self) -> Device:
        """It can follow every plan that this one can, at about the least cost."""

    @abstractmethod
    def best_response(self, price: Row) -> tuple[Row, float]:
        """A plan and its cost, such that no plan that it can follow has a lower cost − price·plan.

        The plan itself may break some of its limits. The cost is per hour, summed over the slots.
        """

    def commitment_details(self, choices: Commitment) -> dict[str, NDArray[np.float64]]:
        return {"on": choices[0].astype(float)}

    def capped_at(self, power: float) -> "Committable":
        """Return the device with any limit that its mixed-integer model multiplies by a switch cut to `power`.

        A limit such as 1e9, written to mean "none", would let power leak past an open switch within HiGHS's tolerance.
        """
        return self
