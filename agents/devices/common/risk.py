"""Risk aversion, by the conditional value at risk (CVaR): the mean cost of the costliest scenarios."""

import math
from typing import TYPE_CHECKING, Annotated

import numpy as np
from msgspec import Meta

from ....casefile.arrays import Array
from ....casefile.validation import Record

if TYPE_CHECKING:
    import cvxpy as cp

# The limit on scenarios times slots. Each is a variable of the problem that is solved in every turn.
MAX_CVAR_TERMS = 500_000


class RiskSpec(Record, frozen=True):
    """The keys of a `risk` table, which makes the cost (1 − weight)·mean + weight·CVaR over the scenarios."""

    level: Annotated[float, Meta(ge=0, lt=1)]
    """[share] the confidence level of the conditional value at risk (CVaR), from 0 to below 1. The CVaR at 0.95 is the
    mean cost of the costliest 5% of the scenarios"""
    weight: Annotated[float, Meta(ge=0, le=1)]
    """[share] the weight of the CVaR in the cost: from 0, for the mean alone, to 1, for the CVaR alone"""

    def _tail_shares(self, count: int) -> Array:
        """Return each scenario's weight in the CVaR, from the costliest down. The last may count in part."""
        tail = max(round((1 - self.level) * count, 9), 1.0)
        return np.minimum(tail - np.arange(math.ceil(tail)), 1) / tail

    def cvar(self, costs: Array) -> float:
        """Return the CVaR of the scenarios' costs."""
        shares = self._tail_shares(len(costs))
        return float(shares @ np.sort(costs)[::-1][: len(shares)])

    def model(self, costs: "cp.Expression") -> "cp.Expression":
        """Return (1 − weight)·mean + weight·CVaR of the scenarios' costs, as a cvxpy expression.

        The expression has no variable of its own, so its value is exact for any plan.
        """
        import cvxpy as cp

        worst = self.weight * cp.dotsort(costs, self._tail_shares(costs.size))
        return worst if self.weight == 1 else worst + (1 - self.weight) / costs.size * cp.sum(costs)
