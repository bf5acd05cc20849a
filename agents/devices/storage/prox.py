"""The exact proximal step of a storage unit, alone or in a site.

The problem is to minimise wear, less the value of the final energy, plus ρ/2·‖power − target‖², within the limits on
power and energy. Only the stored energy couples the slots, so the method works with its multiplier λ, the marginal
value of stored energy. A slot's *intake* is the energy that it adds: gain·charge − drain·discharge.

The unit discharges at the price wear + λ·drain, and charges at the price λ·gain. Where λ is so far below 0 that losing
energy repays the wear, it *wastes*: it charges and discharges in turn for the whole slot. These rules convert the
price of power in each slot into intake as a function of λ. `EnergyTrajectory` finds the optimal energies from those
functions, and the flows follow from the energies. Each conversion takes O(T) time.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ....casefile.arrays import Array
from ....protocol.rows import Row
from ...device import ProxFailed, ProximalOperator, ProxParameters
from ...prox.supply_curves import JUMP_WIDTH, PiecewiseLines
from .energy_trajectory import EnergyTrajectory

if TYPE_CHECKING:
    from . import Storage


class StorageFlows(NamedTuple):
    """The charging power, the discharging power, and the energy at the end of each slot."""

    charge: Array
    discharge: Array
    energy: Array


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
        self._waste_drain = storage.gain + self._loss * self._discharge_share
        self._waste_at_rest = self._loss * self._discharge_share * max_charge
        # The net charge at full discharge, where discharge ends, where charge begins, and at full charge.
        self._corners = np.array([-max_discharge, 0 * max_charge, 0 * max_charge, max_charge])

    def solve_alone(self, target: Array, rho: float, tie_break: float) -> StorageFlows:
        """Return the optimal flows of a unit on its own, for which the price is target + net charge."""
        wear, waste_price = self._thresholds(rho, tie_break)
        return self._solve(target + self._corners, self._corners, wear, waste_price, waste_price - target, rho)

    def solve_in_site(self, surplus: PiecewiseLines, rho: float, tie_break: float) -> StorageFlows:
        """Return the optimal flows of a unit to which the rest of a site leaves `surplus` at each price."""
        corners = np.minimum(np.maximum(self._corners, surplus.ys[0]), surplus.ys[-1])
        lowest, highest = PiecewiseLines(surplus.ys, surplus.xs, jump_width=0).at(corners)
        # Rows 1 and 2 are where discharge ends and where charge begins.
        prices = np.concatenate((highest[:1], lowest[1:2], highest[2:3], lowest[3:], surplus.xs))
        charges = np.concatenate((corners, np.minimum(np.maximum(surplus.ys, corners[0]), corners[3])))
        wear, waste_price = self._thresholds(rho, tie_break)
        waste_charge = surplus.least_at(np.full(len(corners[0]), waste_price)) if self._loss else corners[0]
        return self._solve(prices, charges, wear, waste_price, waste_charge, rho)

    def _thresholds(self, rho: float, tie_break: float) -> tuple[float, float]:
        """Return the wear cost, and the price below which wasting energy pays."""
        wear = (self._storage.wear_cost + tie_break) / rho
        return wear, -wear * self._storage.gain / self._loss if self._loss else -np.inf

    def _solve(
        self, prices: Array, charges: Array, wear: float, waste_price: float, waste_charge: Array, rho: float
    ) -> StorageFlows:
        """Return the optimal flows, given the corners of the net charge on offer at each price.

        The first four rows of `prices` and `charges` match `_corners`, and the rest are in any order. `waste_charge` is
        the net charge on offer at `waste_price`, the price below which waste pays.
        """
        storage, retained = self._storage, self._storage.retained
        waste_charge = np.minimum(np.maximum(waste_charge, charges[0]), charges[3])
        # Convert each corner from (price, net charge) to (λ, intake).
        discharging = charges < 0
        discharging[1] = charges[1] <= 0
        values = np.where(discharging, (prices - wear) / storage.drain, prices / storage.gain)
        intakes = self._intake(charges)
        may_waste = bool(self._loss and (waste_charge > self._corners[0]).any())
        if may_waste:
            # At `waste_value` the intake jumps, from wasting all that the slot allows to wasting nothing.
            wastes = prices < waste_price
            waste_value = waste_price / storage.gain
            below = np.minimum((prices - wear * self._discharge_share) / self._waste_drain, waste_value)
            values = np.where(wastes, below, np.maximum(values, waste_value))
            plain_intake = self._intake(waste_charge)
            jump = [plain_intake - self._max_waste(waste_charge), plain_intake]
            values = np.concatenate((values, np.full((2, len(retained)), waste_value)))
            intakes = np.concatenate((intakes - wastes * self._max_waste(charges), jump))
        # λ and intake rise together, so each can be sorted alone.
        values.sort(axis=0)
        intakes.sort(axis=0)
        final_value = storage.final_value / rho * retained[-1]
        lines = PiecewiseLines(values * retained, intakes * self._per_power, self._jump_width)
        levels = self._trajectory.best_levels(lines, final_value)
        # Undo the discounting, and recover each slot's intake from the energies.
        energy = (levels + storage.initial_energy) * retained
        intake = energy.copy()
        intake[0] = (intake[0] - retained[0] * storage.initial_energy) / storage.shares[0]
        intake[1:] -= storage.kept * energy[:-1]
        return self._flows(intake, waste_charge if may_waste else None, energy)

    def _intake(self, net_charge: Array) -> Array:
        """Return the energy that `net_charge` adds if nothing is wasted."""
        return np.minimum(net_charge * self._storage.gain, net_charge * self._storage.drain)

    def _max_waste(self, net_charge: Array) -> Array:
        """Return the most energy that a slot can waste at `net_charge`."""
        charge = (1 - self._discharge_share) * (net_charge - self._corners[0])
        return self._loss * np.minimum(charge, self._discharge_share * (self._corners[3] - net_charge))

    def _flows(self, intake: Array, waste_charge: Array | None, energy: Array) -> StorageFlows:
        """Return the flows that give `intake`. `waste_charge` is None if waste pays in no slot."""
        storage = self._storage
        net = np.maximum(intake / storage.gain, intake / storage.drain)
        discharge = np.maximum(-net, 0)
        if waste_charge is not None and (waste_charge > net).any():
            wasting_net = np.minimum(waste_charge, (intake + self._waste_at_rest) / self._waste_drain)
            # Rounding must not show as waste.
            wastes = wasting_net > net + 1e-12 * storage.size
            discharge = np.where(wastes, (storage.gain * wasting_net - intake) / self._loss, discharge)
            net = np.where(wastes, wasting_net, net)
        return StorageFlows(np.maximum(net + discharge, 0), discharge, energy)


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
