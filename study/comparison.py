"""A distributed result beside the central one."""

from ..casefile.result import Result

COST_TOLERANCE = 1e-4


def cost_gap(result: Result, central: Result) -> float | None:
    """Net cost above the optimum, as a share of it. None unless both costs are known."""
    if result.net_cost is None or central.net_cost is None:
        return None
    # Costs and utilities can cancel, and then the optimum is no measure of anything.
    turnover = sum(abs(cost or 0.0) for cost in central.cost.values())
    return (result.net_cost - central.net_cost) / max(abs(central.net_cost), 0.01 * turnover, 1e-3)


def contradicts(result: Result, central: Result) -> bool:
    """Whether the result claims something that the central solve denies."""
    if result.lost_agents or result.status not in ("optimal", "infeasible"):
        return False
    return result.status != central.status or abs(cost_gap(result, central) or 0.0) > COST_TOLERANCE
