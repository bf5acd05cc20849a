"""Can the grid balance at any price?

An imbalance that stands still may mean that it cannot, or only that the price has far to go. Sweeps with no price and
a ρ that dwarfs every cost settle the matter: they minimise the imbalance, and ask no LC for more than is missing.
"""

from typing import Literal

import numpy as np

from ..casefile.source import Array
from .gauss_seidel import Sweep
from .state import IMBALANCE_TOLERANCE, Mask, State

Finding = Literal["feasible", "infeasible", "unclear"]

_COST_BLIND = 1e20
_MOST_SWEEPS = 300
_SETTLED = 1e-4


class FeasibilityCheck:
    name = "feasibility"

    def __init__(self, state: State) -> None:
        self._state = state
        self.plans = state.plans.copy()
        self.rho = min(_COST_BLIND * max(state.rho, state.natural_rho), 1e90)
        self._sweeps = 0
        # Once the grid is known to fail, a second pass serves demand before reserve, to tell which of them is short.
        self._demand_first = False

    def begin(self, present: Mask) -> Sweep:
        self._reserve_rho = reserve_rho = self.rho * 1e-6 if self._demand_first else self.rho
        self._sweep = Sweep(
            self._state, self.plans, self.plans.copy(), np.zeros(self._state.width), self.rho, reserve_rho
        )
        return self._sweep

    def imbalance(self) -> Array:
        return self.plans.sum(axis=0) - self._state.demand

    def marginals(self) -> Array:
        """Of the latest sweep. They tell each LC which way the grid would have it move."""
        return self._sweep.left_overs * np.repeat([self.rho, self._reserve_rho], self._state.slots)[: self._state.width]

    def end(self, answered: Mask) -> Finding | None:
        state = self._state
        self._sweep.end()
        self._sweeps += 1
        columns = slice(state.slots if self._demand_first else state.width)
        imbalance = self.imbalance()[columns]
        worst = float(np.abs(imbalance).max())
        if worst <= IMBALANCE_TOLERANCE * state.power_scale:
            return "infeasible" if self._demand_first else "feasible"
        # If every LC faced this same imbalance and could not lessen it, it is the least there is.
        spread = np.abs(self._sweep.left_overs[np.append(answered, True), columns] + imbalance).max()
        if spread > _SETTLED * worst:
            if self._sweeps < _MOST_SWEEPS:
                return None
            return "infeasible" if self._demand_first else "unclear"
        if not self._demand_first and self.imbalance()[state.slots :].any():
            self._demand_first, self._sweeps = True, 0
            return None
        return "infeasible"
