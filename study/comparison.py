"""The comparison of a distributed result with the central solve of the same case."""

from math import inf

from ..casefile.results.result import Result

COST_TOLERANCE = 1e-4


def cost_gap(result: Result, central: Result) -> float | None:
    """Return the net cost above the optimum, as a share of the optimum, or None unless both costs are known."""
    if result.net_cost is None or central.net_cost is None:
        return None
    return (result.net_cost - central.net_cost) / _scale(central)


def _scale(central: Result) -> float:
    """Return the amount of money of which a gap is a share."""
    # Costs and utilities can cancel, and then the optimum says nothing of the size of the problem.
    turnover = sum(abs(cost or 0.0) for cost in central.cost.values())
    return max(abs(central.net_cost or 0.0), 0.01 * turnover, 1e-3)


def contradicts(result: Result, central: Result) -> bool:
    """Return whether the two results disagree on feasibility, or on cost by more than their proven gaps allow."""
    conclusive = ("optimal", "feasible", "infeasible")
    if result.lost_agents or result.status not in conclusive or central.status not in conclusive:
        return False
    if (result.status == "infeasible") != (central.status == "infeasible"):
        return True
    if (excess := cost_gap(result, central)) is None:
        return False
    # Each has proven that the optimum lies within its gap, so neither can be cheaper than the other allows.
    above, below = (_proven_gap(each) / _scale(central) + COST_TOLERANCE for each in (result, central))
    return not -below <= excess <= above


def _proven_gap(result: Result) -> float:
    """Return by how much, in money, the result may be dearer than the optimum."""
    if result.gap is not None:
        return result.gap
    return 0.0 if result.status == "optimal" else inf
