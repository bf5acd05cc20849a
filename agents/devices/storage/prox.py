"""The exact proximal step of a storage unit, alone or in a site.

The problem is to minimise wear, less the value of the final energy, plus ρ/2·‖power − target‖², within the limits on
power and energy. Only the stored energy couples the slots, so the method works with its multiplier λ, the marginal
value of stored energy. A slot's *intake* is the energy that it adds: gain·charge − drain·discharge.

The unit discharges at the price wear + λ·drain, and charges at the price λ·gain. Where λ is so far below 0 that losing
energy repays the wear, it *wastes*: it charges and discharges in turn for the whole slot. These rules convert the
price of power in each slot into intake as a function of λ. `EnergyTrajectory` finds the optimal energies from those
functions, and the flows follow from the energies. Each conversion takes O(T) time.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ....casefile.arrays import Array
from ....protocol.rows import Row
from ...device import ProxFailed, ProximalOperator, ProxParameters
from ...prox.supply_curves import JUMP_WIDTH, PiecewiseLines
from .energy_trajectory import EnergyTrajectory, level_changes

if TYPE_CHECKING:
    from . import Storage


class StorageFlows(NamedTuple):
    """The charging power, the discharging power, and the energy at the end of each slot."""

    charge: Array
    discharge: Array
    energy: Array


class _Corners(NamedTuple):
    """The net charge that is on offer at each price, as a row for each corner, and what that means with no waste.

    The first four rows match `StorageSolver.corners`, and any others are in no order.
    """

    prices: Array
    charges: Array
    values: Array
    """The λ at each corner."""
    intakes: Array


class StorageSolver:
    """The conversion of a storage unit's step to the problem of `EnergyTrajectory`, and back.

    Money is in units of ρ. Energy is discounted to the start, which takes self-discharge out of the dynamics. A slot
    that has partly passed counts by its share, in the cost and the penalty alike, so only its intake changes.
    """

    def __init__(self, storage: "Storage") -> None:
        self._storage = storage
        lows = storage.min_energy / storage.retained - storage.initial_energy
        highs = storage.max_energy / storage.retained - storage.initial_energy
        self._trajectory = EnergyTrajectory(lows, highs, storage.size * storage.drain / storage.retained)
        self._jump_width = JUMP_WIDTH * storage.retained**2 / (storage.gain * storage.drain)
        max_charge, max_discharge = storage.max_charge, storage.max_discharge
        self._per_power = storage.shares / storage.retained
        self._loss = storage.drain - storage.gain
        # While charge and discharge fill a slot, discharge = share·(max_charge − net charge).
        self._discharge_share = max_discharge / np.maximum(max_charge + max_discharge, 1e-300)
        self._loss_in_discharge = self._loss * self._discharge_share
        self._loss_in_charge = self._loss * (1 - self._discharge_share)
        self._waste_drain = storage.gain + self._loss_in_discharge
        self._waste_at_rest = self._loss_in_discharge * max_charge
        # The net charge at full discharge, where discharge ends, where charge begins, and at full charge.
        self.corners = np.array([-max_discharge, 0 * max_charge, 0 * max_charge, max_charge])
        self._corner_intakes = self._intake(self.corners)
        # A price is wear·discharging + λ·energy_per_power at each of these corners.
        self._discharging = np.repeat([[1.0], [1.0], [0.0], [0.0]], storage.slots, axis=1)
        self._energy_per_power = np.where(self._discharging, storage.drain, storage.gain)

    def solve_alone(self, target: Array, rho: float, tie_break: float) -> StorageFlows:
        """Return the optimal flows of a unit on its own, for which the price is target + net charge."""
        wear, waste_price = self._thresholds(rho, tie_break)
        prices = target + self.corners
        values = (prices - wear * self._discharging) / self._energy_per_power
        intakes, waste_charge = self._corner_intakes, None
        if self._loss and np.count_nonzero(prices[0] < waste_price):
            waste_charge = np.minimum(np.maximum(waste_price - target, self.corners[0]), self.corners[3])
            plain = _Corners(prices, self.corners, values, intakes)
            values, intakes = _in_order(*self._with_waste(plain, wear, waste_price, waste_charge))
        return self._solve(values, intakes, waste_charge, rho)

    def solve_in_site(
        self, prices: Array, charges: Array, surplus_at: Callable[[Array], Array], rho: float, tie_break: float
    ) -> StorageFlows:
        """Return the optimal flows of a unit to which the rest of a site leaves `surplus_at` each price.

        `prices` and `charges` are the corners of that surplus. The first four rows are those nearest to `corners`.
        """
        storage = self._storage
        wear, waste_price = self._thresholds(rho, tie_break)
        lowest, highest = charges[0], charges[3]
        charges = np.minimum(np.maximum(charges, lowest), highest)
        discharging = charges < 0.0
        discharging[1] = charges[1] <= 0.0
        values = np.where(discharging, (prices - wear) / storage.drain, prices / storage.gain)
        intakes, waste_charge = self._intake(charges), None
        # A site's limit can hold the storage above full discharge at any price, however low.
        if self._loss and np.count_nonzero((prices[0] < waste_price) | (lowest > self.corners[0])):
            waste_charge = np.minimum(np.maximum(surplus_at(np.full(storage.slots, waste_price)), lowest), highest)
            plain = _Corners(prices, charges, values, intakes)
            values, intakes = self._with_waste(plain, wear, waste_price, waste_charge)
        return self._solve(*_in_order(values, intakes), waste_charge, rho)

    def _thresholds(self, rho: float, tie_break: float) -> tuple[float, float]:
        """Return the wear cost, and the price below which wasting energy pays."""
        wear = (self._storage.wear_cost + tie_break) / rho
        return wear, -wear * self._storage.gain / self._loss if self._loss else -np.inf

    def _with_waste(self, plain: _Corners, wear: float, waste_price: float, waste_charge: Array) -> tuple[Array, Array]:
        """Return the corners' λ and intake where waste may pay. `waste_charge` is the net charge at `waste_price`."""
        waste_value = waste_price / self._storage.gain
        wastes = plain.prices < waste_price
        # Two more corners lie at `waste_value`, where the intake jumps from wasting all it can to wasting nothing.
        values, intakes = np.empty((2, len(wastes) + 2, len(waste_charge)))
        np.maximum(plain.values, waste_value, out=values[:-2])
        below = (plain.prices - wear * self._discharge_share) / self._waste_drain
        np.minimum(below, waste_value, out=values[:-2], where=wastes)
        values[-2:] = waste_value
        intakes[:-2] = plain.intakes
        intakes[-2:] = self._intake(waste_charge)
        wasted = self._max_waste(np.concatenate((plain.charges, waste_charge[None])))
        wasted[:-1] *= wastes
        intakes[:-1] -= wasted
        return values, intakes

    def _solve(self, values: Array, intakes: Array, waste_charge: Array | None, rho: float) -> StorageFlows:
        """Return the optimal flows, given the corners of each slot's intake as a function of λ, in order."""
        storage, retained = self._storage, self._storage.retained
        lines = PiecewiseLines(values * retained, intakes * self._per_power, self._jump_width)
        levels = self._trajectory.best_levels(lines, storage.final_value / rho * retained[-1])
        # Undo the discounting.
        energy = (levels + storage.initial_energy) * retained
        return self._flows(level_changes(levels) / self._per_power, waste_charge, energy)

    def _intake(self, net_charge: Array) -> Array:
        """Return the energy that `net_charge` adds if nothing is wasted."""
        return np.minimum(net_charge * self._storage.gain, net_charge * self._storage.drain)

    def _max_waste(self, net_charge: Array) -> Array:
        """Return the most energy that a slot can waste at `net_charge`."""
        charging = self._loss_in_charge * (net_charge - self.corners[0])
        return np.minimum(charging, self._loss_in_discharge * (self.corners[3] - net_charge))

    def _flows(self, intake: Array, waste_charge: Array | None, energy: Array) -> StorageFlows:
        """Return the flows that give `intake`. `waste_charge` is None if waste pays in no slot."""
        storage = self._storage
        net = np.maximum(intake / storage.gain, intake / storage.drain)
        discharge = np.maximum(-net, 0.0)
        if waste_charge is not None and np.count_nonzero(waste_charge > net):
            wasting_net = np.minimum(waste_charge, (intake + self._waste_at_rest) / self._waste_drain)
            # Rounding must not show as waste.
            wastes = wasting_net > net + 1e-12 * storage.size
            discharge = np.where(wastes, (storage.gain * wasting_net - intake) / self._loss, discharge)
            net = np.where(wastes, wasting_net, net)
        return StorageFlows(np.maximum(net + discharge, 0.0), discharge, energy)


def _in_order(values: Array, intakes: Array) -> tuple[Array, Array]:
    """Sort each slot's corners in place, and return them. λ and intake rise together, so each can be sorted alone."""
    # The stable sort is the quicker one on so few rows.
    values.sort(axis=0, kind="stable")
    intakes.sort(axis=0, kind="stable")
    return values, intakes


class StorageProx(ProximalOperator):
    """The direct proximal operator of a storage unit."""

    def __init__(self, storage: "Storage") -> None:
        self._storage, self._solver = storage, StorageSolver(storage)

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return the optimal plan. Raise ProxFailed if the unit is to offer reserve, which needs a solver."""
        if target.reserve is not None and self._storage.provides_reserve:
            # An offer of reserve couples a slot's power to its energy, which `EnergyTrajectory` cannot express.
            raise ProxFailed
        self._flows = flows = self._solver.solve_alone(target.power, parameters.rho, parameters.tie_break)
        return Row(flows.discharge - flows.charge)

    def cost(self, power: Array) -> float:
        """Return the cost of the latest plan's flows."""
        return self._storage.cost_of(self._flows)

    def details(self, power: Array) -> dict[str, Array]:
        """Return the charge, discharge and energy of the latest plan."""
        return self._flows._asdict()
