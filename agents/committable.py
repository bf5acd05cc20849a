"""The interface of devices with on/off decisions: running or not, charging or discharging, importing or exporting."""

from abc import abstractmethod

import numpy as np
from numpy.typing import NDArray

from ..casefile.arrays import Array
from ..protocol.rows import Row
from .device import Device, DeviceDispatch, PowerRange, ProxParameters

Commitment = NDArray[np.bool_]
"""A row for each switch and a column for each slot. True means on, or flowing into the bus."""
ForcedCommitment = NDArray[np.int8]
"""Shaped like a `Commitment`: 1 where a switch is to be on if it can, −1 where off, and 0 where it is free."""


def as_forced(choices: Commitment) -> ForcedCommitment:
    """Return a commitment that forces every switch to its state in `choices`."""
    return np.where(choices, 1, -1).astype(np.int8)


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

    @abstractmethod
    def on_costs(self, price: Row, choices: Commitment) -> Array:
        """Return, for each switch and slot, what being on adds to the least cost − price·plan, without start costs.

        These are the coefficients of a Benders cut, so they need to be exact only near `choices`.
        """

    @abstractmethod
    def start_costs(self, switch: int, patterns: Commitment) -> Array:
        """Return the start costs of many patterns of one switch, one to a row, with infinity where a rule is broken.

        Rules that are slow to check may be left to `with_commitment`.
        """

    @abstractmethod
    def power_range_under(self, choices: Commitment) -> PowerRange:
        """Return `power_range` under a commitment, which may break the rules. Each slot depends on its own switches."""

    def power_range(self) -> PowerRange:
        """Return the range of the relaxation."""
        return self.relaxed().power_range()

    def rounded(self, dispatch: DeviceDispatch, held: Commitment | None) -> ForcedCommitment:
        """Return the states that follow a relaxed plan, as far as the device has a better guess than `choose` makes.

        With `held`, only storage was relaxed, so every other switch stays as it is.
        """
        return np.zeros((self.switches, len(dispatch.power)), np.int8) if held is None else as_forced(held)

    def within(self, usable: PowerRange) -> "Committable":
        """Return the device with its limits cut to the power that the rest of the microgrid can balance.

        That tightens `relaxed`, `best_response`, `on_costs` and `rounded`. No other method of the result is used.
        """
        return self

    def with_two_way_storage(self) -> "Committable":
        """Return the device with any one-way storage free to flow both ways, whatever its switch says."""
        return self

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


def decode_commitment(device: Committable, choices: bytes) -> Commitment:
    """Return the commitment that a message gives as a byte for each switch and slot."""
    return np.frombuffer(choices, np.uint8).reshape(device.switches, -1) != 0


def starts_a_unit(device: Committable) -> NDArray[np.bool_]:
    """Return, for each switch, whether it starts and stops a unit. The others only choose a direction."""
    return np.array([position is not None for position in device.present_positions()])
