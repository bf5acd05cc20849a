"""The exact turn of a store, alone or beside other devices.

With λ the worth of stored energy, a store discharges at the price wear + λ·drain and charges at λ·gain. Where λ is so
far below 0 that losing energy repays the wear, it does both, and fills the slot with them. That turns what the rest of
the turn would pay for its power into its intake at each λ, which is what the dynamic program takes.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ....casefile.arrays import Array
from ....protocol.rows import Row
from ...device import ProxFailed, ProximalOperator, ProxParameters
from ...prox.supply_curves import SHEER, PiecewiseLines
from .energy_trajectory import EnergyTrajectory

if TYPE_CHECKING:
    from . import Storage


class StorageFlows(NamedTuple):
    charge: Array
    discharge: Array
    energy: Array


class StorageSolver:
    """Money is in units of ρ. Energy is discounted to the start, which takes self-discharge out of the dynamics.

    A slot that has partly passed counts by its share, in the cost and the penalty alike, so only its intake changes.
    """

    def __init__(self, store: "Storage") -> None:
        self._store = store
        lows, highs = (
            energy / store.retained - store.initial_energy for energy in (store.least_energy, store.most_energy)
        )
        self._reservoir = EnergyTrajectory(lows, highs, store.size * store.drain / store.retained)
        self._sheer = SHEER * store.retained**2 / (store.gain * store.drain)
        most_in, most_out = store.max_charge, store.max_discharge
        self._per_power = store.shares / store.retained
        self._loss = store.drain - store.gain
        # While charge and discharge fill a slot, discharge = share·(max_charge − net charge).
        self._share = most_out / np.maximum(most_in + most_out, 1e-300)
        self._burning_drain = store.gain + self._loss * self._share
        self._burnt_at_rest = self._loss * self._share * most_in
        self._ends = np.array([-most_out, 0 * most_in, 0 * most_in, most_in])

    def alone(self, target: Array, rho: float, tie_break: float) -> StorageFlows:
        prices = target + self._ends
        wear, burning_price = self._thresholds(rho, tie_break)
        return self._solve(prices, self._ends, wear, burning_price, burning_price - target, rho)

    def offered(self, surplus: PiecewiseLines, rho: float, tie_break: float) -> StorageFlows:
        """`surplus` is the power that the rest would leave to it, at each price."""
        ends = np.minimum(np.maximum(self._ends, surplus.ys[0]), surplus.ys[-1])
        lowest, highest = PiecewiseLines(surplus.ys, surplus.xs, sheer=0).at(ends)
        # Rows 1 and 2 are where discharge ends and where charge begins.
        prices = np.concatenate((highest[:1], lowest[1:2], highest[2:3], lowest[3:], surplus.xs))
        charges = np.concatenate((ends, np.minimum(np.maximum(surplus.ys, ends[0]), ends[3])))
        wear, burning_price = self._thresholds(rho, tie_break)
        burning_charge = surplus.least_at(np.full(len(ends[0]), burning_price)) if self._loss else ends[0]
        return self._solve(prices, charges, wear, burning_price, burning_charge, rho)

    def _thresholds(self, rho: float, tie_break: float) -> tuple[float, float]:
        """The wear, and the price below which burning energy pays."""
        wear = (self._store.wear_cost + tie_break) / rho
        return wear, -wear * self._store.gain / self._loss if self._loss else -np.inf

    def _solve(
        self, prices: Array, charges: Array, wear: float, burning_price: float, burning_charge: Array, rho: float
    ) -> StorageFlows:
        """`prices` and net `charges` are corners, in any order but for the first four, which are those of `_ends`."""
        store, retained = self._store, self._store.retained
        burning_charge = np.minimum(np.maximum(burning_charge, charges[0]), charges[3])
        discharging = charges < 0
        discharging[1] = charges[1] <= 0
        worths = np.where(discharging, (prices - wear) / store.drain, prices / store.gain)
        intakes = self._intake(charges)
        may_burn = bool(self._loss and (burning_charge > self._ends[0]).any())
        if may_burn:
            burns = prices < burning_price
            burning_worth = burning_price / store.gain
            below = np.minimum((prices - wear * self._share) / self._burning_drain, burning_worth)
            worths = np.where(burns, below, np.maximum(worths, burning_worth))
            unburnt = self._intake(burning_charge)
            jump = [unburnt - self._most_burnt(burning_charge), unburnt]
            worths = np.concatenate((worths, np.full((2, len(retained)), burning_worth)))
            intakes = np.concatenate((intakes - burns * self._most_burnt(charges), jump))
        worths.sort(axis=0)
        intakes.sort(axis=0)
        final_worth = store.final_value / rho * retained[-1]
        lines = PiecewiseLines(worths * retained, intakes * self._per_power, self._sheer)
        levels = self._reservoir.best_levels(lines, final_worth)
        energy = (levels + store.initial_energy) * retained
        intake = energy.copy()
        intake[0] = (intake[0] - retained[0] * store.initial_energy) / store.shares[0]
        intake[1:] -= store.kept * energy[:-1]
        return self._flows(intake, burning_charge if may_burn else None, energy)

    def _intake(self, net_charge: Array) -> Array:
        return np.minimum(net_charge * self._store.gain, net_charge * self._store.drain)

    def _most_burnt(self, net_charge: Array) -> Array:
        charge = (1 - self._share) * (net_charge - self._ends[0])
        return self._loss * np.minimum(charge, self._share * (self._ends[3] - net_charge))

    def _flows(self, intake: Array, burning_charge: Array | None, energy: Array) -> StorageFlows:
        store = self._store
        net = np.maximum(intake / store.gain, intake / store.drain)
        discharge = np.maximum(-net, 0)
        if burning_charge is not None and (burning_charge > net).any():
            burning = np.minimum(burning_charge, (intake + self._burnt_at_rest) / self._burning_drain)
            # Rounding must not show as burning.
            burns = burning > net + 1e-12 * store.size
            discharge = np.where(burns, (store.gain * burning - intake) / self._loss, discharge)
            net = np.where(burns, burning, net)
        return StorageFlows(np.maximum(net + discharge, 0), discharge, energy)


class StorageProx(ProximalOperator):
    def __init__(self, store: "Storage") -> None:
        self._store, self._solver = store, StorageSolver(store)

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        if target.reserve is not None and self._store.provides_reserve:
            # Its offer ties a slot's power to its energy, which the dynamic program keeps apart.
            raise ProxFailed
        self._flows = flows = self._solver.alone(target.power, parameters.rho, parameters.tie_break)
        return Row(flows.discharge - flows.charge)

    def cost(self, power: Array) -> float:
        return self._store.cost_of(self._flows)

    def details(self, power: Array) -> dict[str, Array]:
        return self._flows._asdict()
