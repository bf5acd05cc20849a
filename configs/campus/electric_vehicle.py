"""A device of one's own: a vehicle that must be charged by the time it leaves."""

from typing import Any

import cvxpy as cp
import numpy as np


class ElectricVehicle:
    def __init__(
        self, horizon: Any, max_charge: float, energy: float, arrives: float, leaves: float, wear_cost: float = 0.0
    ) -> None:
        self.hours, self.energy, self.wear_cost = horizon.slot_hours, energy, wear_cost
        starts = np.arange(horizon.slots) * self.hours
        self.limit = max_charge * ((starts >= arrives) & (starts + self.hours <= leaves))

    def model(self, power: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`power` is injection, so charging is negative. Returns the whole day's cost, and the constraints."""
        charge = -power
        cost = self.wear_cost * self.hours * cp.sum_squares(charge)
        return cost, [charge >= 0, charge <= self.limit, self.hours * cp.sum(charge) == self.energy]
