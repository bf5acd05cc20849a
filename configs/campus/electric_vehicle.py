"""A device of one's own: a vehicle that must be charged by the time it leaves."""

from typing import Any

import cvxpy as cp
import numpy as np


class ElectricVehicle:
    """`arrives` and `leaves` are hours of the day. `charged` is its state in rolling dispatch."""

    def __init__(
        self,
        horizon: Any,
        max_charge: float,
        energy: float,
        arrives: float,
        leaves: float,
        wear_cost: float = 0.0,
        charged: float = 0.0,
    ) -> None:
        self.hours, self.wear_cost, self.charged = horizon.slot_hours, wear_cost, charged
        first = (horizon.slot_starts() or [None])[0]
        starts = (first.hour + first.minute / 60 if first else 0) + np.arange(horizon.slots) * self.hours
        if starts[0] + self.hours > leaves:
            # It has left, so the plan is for its next visit.
            starts, self.charged = starts - 24, 0.0
        self.limit = max_charge * ((starts >= arrives) & (starts + self.hours <= leaves))
        self.energy = max(energy - self.charged, 0.0)
        if first and (first.hour or first.minute):
            self.energy = min(self.energy, self.hours * self.limit.sum())

    def model(self, power: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`power` is injection, so charging is negative. Returns the whole day's cost, and the constraints."""
        charge = -power
        cost = self.wear_cost * self.hours * cp.sum_squares(charge)
        return cost, [charge >= 0, charge <= self.limit, self.hours * cp.sum(charge) == self.energy]

    def advance(self, power: float) -> dict[str, float]:
        return {"charged": self.charged - power * self.hours}

    def slot_cost(self, power: float) -> float:
        return self.wear_cost * self.hours * power**2
