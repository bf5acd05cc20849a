"""The result of a run, made from the state in which its iterations ended."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..casefile.defaults import MIN_MASKED_LCS
from ..casefile.errors import format_list
from ..casefile.grid import Grid
from ..casefile.results.descriptions import describe_gap, describe_shortfall, describe_unserved
from ..casefile.results.result import Result, Status
from ..protocol.masked.terms import MAX_MAGNITUDE
from .admm.commitment.lagrangian_bound import proves_optimal
from .admm.driver import AdmmDriver, IterationStatus
from .admm.feasibility import FeasibilityCheck
from .admm.state import IMBALANCE_TOLERANCE, AdmmState, BoolArray


class Limit(NamedTuple):
    """A limit that ended the iterations: its key under `admm`, its value, and the LCs that were then awaited."""

    key: str
    value: str
    awaited: Sequence[str] = ()


Ending = IterationStatus | Limit
Costs = list[float | None]
"""Each LC's cost, or None where it is not known."""


def total_cost(grid: Grid, admm: AdmmDriver, costs: Costs) -> float | None:
    """Return the net cost, with that of lost load, or None unless every LC has shared its cost."""
    return None if None in costs else sum(cost or 0.0 for cost in costs) + grid.lost_load_cost(admm.state.unserved)


def make_result(grid: Grid, admm: AdmmDriver, ending: Ending, costs: Costs, loss_causes: Mapping[int, str]) -> Result:
    """Return the result of iterations that have ended. The caller fills in the counts and the trace.

    If the grid is infeasible, the driver's state first takes the plans of the feasibility check.
    """
    state, layout = admm.state, admm.state.layout
    check = admm.subproblem
    if ending is IterationStatus.INFEASIBLE and isinstance(check, FeasibilityCheck):
        # These plans come closest to balance. They have no price.
        state.plans, state.rho, state.summary = check.plans, check.rho, check.summary
        state.marginals, state.price = check.marginals, np.zeros(layout.width)
        costs = [None] * len(costs)
    state.update_imbalance()
    status, message = _explain(grid, admm, ending)
    if status == "not_converged" and any(admm.answers.choices):
        # The plans are relaxed, so their cost is below that of any schedule.
        costs = [None] * len(costs)
    net_cost = total_cost(grid, admm, costs)
    gap = admm.search.gap if admm.search else None
    choices = admm.best_choices if status == "optimal" else None
    if choices and not (gap is not None and proves_optimal(gap, net_cost)):
        status, message = "feasible", describe_gap(gap, net_cost, grid.units)
    elif choices:
        message = "supply meets demand, and no other choices of on and off are cheaper"
    offers = layout.reserve(state.plans[:-1])
    result = Result(
        status=status,
        message=message,
        iterations=0,
        net_cost=net_cost,
        on={name: _on(own, layout.slots) for name, own in zip(grid.agents, choices or [], strict=False) if own},
        gap=gap,
        price=layout.power(state.price).tolist(),
        reserve_price=layout.reserve(state.price).clip(0).tolist(),
        imbalance=layout.power(state.imbalance).tolist(),
        power=dict(zip(grid.agents, (layout.power(state.plans[:-1]) + 0.0).tolist(), strict=True)),
        reserve={name: offer.tolist() for name, offer in zip(grid.agents, offers, strict=True) if offer.any()},
        cost=dict(zip(grid.agents, costs, strict=True)),
        unserved=state.unserved.tolist(),
        warnings=[*grid.warnings, *describe_unserved(state.unserved, grid)],
        lost_agents=[],
        horizon=grid.horizon,
        units=grid.units,
        fixed_load=grid.fixed_load.tolist(),
        spinning_reserve=grid.spinning_reserve.tolist(),
        method=admm.schedule,
        seconds=0.0,
    )
    if state.missing_reserve_price is not None:
        _report_unmet_demand(result, grid, state)
    report_losses(result, grid, admm.lost, loss_causes)
    return result


def _report_unmet_demand(result: Result, grid: Grid, state: AdmmState) -> None:
    """Show as an imbalance what a shortage plan lacks, beyond the fixed load that `lost_load_price` lets it shed."""
    layout = state.layout
    sheddable = grid.fixed_load.clip(0) if grid.lost_load_price else 0.0
    unserved = np.minimum(state.unserved, sheddable)
    missing = state.plans[-1].clip(0)
    layout.power(missing)[:] -= unserved
    result.unserved = unserved.tolist()
    result.warnings = [*grid.warnings, *describe_unserved(unserved, grid)]
    result.imbalance = layout.power(state.imbalance - missing).tolist()
    if missing.max() <= IMBALANCE_TOLERANCE * state.power_scale or result.status == "not_converged":
        return
    lacking = missing - state.imbalance if result.status == "infeasible" else missing
    result.status, result.message = "infeasible", describe_shortfall(*layout.split(lacking), grid.units)
    result.net_cost = result.gap = None
    if not grid.lost_load_price:
        # The price of the missing power is made up, so the plan has none, as with any other infeasible plan.
        result.price, result.reserve_price = [0.0] * layout.slots, [0.0] * layout.slots


def _on(choices: bytes, slots: int) -> list[bool]:
    """Return whether an LC is on in each slot. A site is on where any of its switches is."""
    return [any(choices[slot::slots]) for slot in range(slots)]


def _explain(grid: Grid, admm: AdmmDriver, ending: Ending) -> tuple[Status, str]:
    """Return the status of a run that ended in this way, and the message for the user."""
    layout, imbalance = admm.state.layout, admm.state.imbalance
    if ending is IterationStatus.OPTIMAL:
        return "optimal", "supply meets demand, and every LC's marginal cost agrees with the price"
    if ending is IterationStatus.BALANCED:
        gap = f"{admm.residuals.price_gap:.3g} {grid.units.price}".strip()
        cause = f"stopped by the paper's rule with marginal costs up to {gap} off the price"
        return "balanced", f"{cause}, so it may not be optimal"
    if ending is IterationStatus.INFEASIBLE:
        return "infeasible", describe_shortfall(*layout.split(-imbalance), grid.units)
    if ending is IterationStatus.TOO_FEW:
        return "not_converged", f"fewer than {MIN_MASKED_LCS} LCs are left, so a masked sum would expose them"
    if ending is IterationStatus.UNMATCHED:
        return "not_converged", "the LCs' masks do not cancel; give every LC the same public keys of the others"
    if ending is IterationStatus.OUT_OF_RANGE:
        limit = f"the {MAX_MAGNITUDE:.2g} that a masked sum holds"
        cause = f"a cost, or a power in relation to the fixed load, is beyond {limit}"
        return "not_converged", f"{cause}; state money in a larger unit, or check the LCs' limits"
    if ending is IterationStatus.NONE_FOUND:
        cause = "no choices of on and off were found that balance the microgrid, though there may be some"
        return "not_converged", f"{cause}; raise admm.effort, or set lost_load_price"
    cause = "the iterations diverge; lower admm.step or allow admm.fallback"
    if isinstance(ending, Limit):
        cause = f"admm.{ending.key}, {ending.value}, came first"
        if ending.awaited:
            return "not_converged", f"{cause}, while waiting for {format_list(list(ending.awaited))}"
    energy = layout.power(imbalance)
    slot = int(np.abs(energy).argmax())
    worst = f"{energy[slot]:.3g} {grid.units.power}".strip()
    return "not_converged", f"{cause}; the largest imbalance is {worst}, in slot {slot + 1}"


def report_losses(result: Result, grid: Grid, lost: BoolArray, loss_causes: Mapping[int, str]) -> None:
    """Name the lost LCs and the causes in `result`. A schedule that was found without them is only degraded."""
    indices = np.flatnonzero(lost).tolist()
    result.lost_agents = grid.names(indices)
    if indices and result.status in ("optimal", "feasible", "balanced"):
        result.status, result.message = "degraded", "the best schedule that the remaining LCs can reach"
    by_cause: dict[str, list[str]] = {}
    for index in indices:
        by_cause.setdefault(loss_causes.get(index, "had been lost before the restart"), []).append(grid.agents[index])
    for cause, names in by_cause.items():
        result.message += f"; {format_list(names)} {cause}"
