"""A distributed result beside the central one."""

from math import inf

from ..casefile.results.result import Result

COST_TOLERANCE = 1e-4


def cost_gap(result: Result, central: Result) -> float | None:
    """Net cost above the optimum, as a share of it. None unless both costs are known."""
    if result.net_cost is None or central.net_cost is None:
        return None
    return (result.net_cost - central.net_cost) / _scale(central)


def _scale(central: Result) -> float:
    # Costs and utilities can cancel, and then the optimum is no measure of anything.
    turnover = sum(abs(cost or 0.0) for cost in central.cost.values())
    return max(abs(central.net_cost or 0.0), 0.01 * turnover, 1e-3)


def contradicts(result: Result, central: Result) -> bool:
    """Whether the result claims something that the central solve denies."""
    verdicts = ("optimal", "feasible", "infeasible")
    if result.lost_agents or result.status not in verdicts or central.status not in verdicts:
        return False
    if (result.status == "infeasible") != (central.status == "infeasible"):
        return True
    if (excess := cost_gap(result, central)) is None:
        return False
    # Each has proven that the optimum lies within its gap, so neither can be cheaper than the other allows.
    above, below = (_proven_gap(each) / _scale(central) + COST_TOLERANCE for each in (result, central))
    return not -below <= excess <= above


def _proven_gap(result: Result) -> float:
    if result.gap is not None:
        return result.gap
    return 0.0 if result.status == "optimal" else inf
