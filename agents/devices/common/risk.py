"""Aversion to the costliest scenarios."""

import math
from typing import TYPE_CHECKING, Annotated

import numpy as np
from msgspec import Meta

from ....casefile.arrays import Array
from ....casefile.validation import Record

if TYPE_CHECKING:
    import cvxpy as cp

# Each is a variable of the problem that is solved in every turn.
MOST_VALUES_AT_RISK = 500_000


class RiskSpec(Record, frozen=True):
    level: Annotated[float, Meta(ge=0, lt=1)]
    """[share] from 0 to below 1. The CVaR at 0.95 is the mean cost of the costliest 5% of the scenarios"""
    weight: Annotated[float, Meta(ge=0, le=1)]
    """[share] from 0, for the mean alone, to 1, for the CVaR alone"""

    def _tail_shares(self, count: int) -> Array:
        """Each scenario's share of the CVaR, from the costliest. The last may count in part."""
        tail = max(round((1 - self.level) * count, 9), 1.0)
        return np.minimum(tail - np.arange(math.ceil(tail)), 1) / tail

    def cvar(self, costs: Array) -> float:
        shares = self._tail_shares(len(costs))
        return float(shares @ np.sort(costs)[::-1][: len(shares)])

    def model(self, costs: "cp.Expression") -> "cp.Expression":
        """(1 − weight) × mean + weight × CVaR, with no variable of its own, so its value is exact for any plan."""
        import cvxpy as cp

        worst = self.weight * cp.dotsort(costs, self._tail_shares(costs.size))
        return worst if self.weight == 1 else worst + (1 - self.weight) / costs.size * cp.sum(costs)
