"""The whole problem solved at once, from every LC's data: the reference for the distributed solve."""

import os
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

from ..agents.conclusion import conclude
from ..agents.device import Device, Model, Outcome
from ..agents.steps.model_step import solve_accurately, values_of
from ..casefile.errors import RunError
from ..casefile.files import make_folder
from ..casefile.grid import Grid
from ..casefile.result import SCHEDULES_FOLDER, AgentSchedule, Result
from ..casefile.shortfall import describe_shortfall, describe_unserved
from ..casefile.source import Array
from ..protocol.messages import most_ties
from ..protocol.rows import Row
from ..runtime.case import Case

_ATTEMPTS = [
    *((cp.CLARABEL, {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}) for tol in (1e-10, 1e-8)),
    (cp.ECOS, {}),
]
# Per-unit, as the objective is. The second is for real costs that differ by less than the first.
_TIE_BREAKS = (1e-4, 1e-6)
_NOISE = 1e-7


def _total(terms: list[Any]) -> Any:
    """Summed in pairs: cvxpy copies its list of terms at each addition."""
    if len(terms) <= 2:
        return sum(terms[1:], terms[0]) if terms else cp.Constant(0.0)
    return _total(terms[: len(terms) // 2]) + _total(terms[len(terms) // 2 :])


def _failure(status: str) -> RunError:
    return RunError(f"the central solve failed ({status}); look for limits or costs of wildly different sizes")


def _solve(objective: Any, constraints: list[Any]) -> bool:
    with warnings.catch_warnings():
        # cvxpy would rather see one vectorised device than many small ones.
        warnings.simplefilter("ignore")
        status = solve_accurately(cp.Problem(cp.Minimize(objective), constraints), _ATTEMPTS)
    if status != cp.OPTIMAL and "infeasible" not in status:
        raise _failure(status)
    return status == cp.OPTIMAL


def _money_scale(models: list[Model]) -> float:
    """What a typical device costs in a slot, so that the objective is near 1 in any unit."""
    changes = []
    for model in models[:: max(1, len(models) // 20)]:
        costs = []
        for level in (0.0, 0.5):
            for variable in model.cost.variables():
                variable.value = variable.project(np.full(variable.shape, level))
            with np.errstate(all="ignore"):
                costs.append(float(model.cost.value))
        changes.append(abs(costs[1] - costs[0]) / model.power.size)
    changes = [change for change in changes if 0 < change < np.inf]
    return float(np.median(changes)) if changes else 1.0


class _WholeProblem:
    """Solved on construction, in per-unit of `base`. With `tidy`, stores cycle least among the cheapest plans."""

    def __init__(self, grid: Grid, devices: list[Device], base: float, tidy: bool) -> None:
        self.base, slots = base, grid.horizon.slots
        self.models = models = [device.model(min(device.size, base)) for device in devices]
        everyone = [*models, _lost_load(grid, base)] if grid.lost_load_price else models
        own_limits = [constraint for model in everyone for constraint in model.constraints]
        imbalance = (_total([model.power for model in everyone]) - grid.fixed_load) / base
        headroom = _total([model.headroom for model in models if model.headroom is not None])
        spare_reserve = (headroom - grid.spinning_reserve) / base
        balance, reserve = imbalance == 0, [spare_reserve >= 0] if grid.needs_reserve else []
        money = _money_scale(models)
        self.price = self.reserve_price = self.unserved = np.zeros(slots)
        self.missing: Row | None = None
        cycling = _total([model.cycling for model in models if model.cycling is not None]) / base
        cost, constraints = _total([model.cost for model in everyone]) / money, [*own_limits, balance, *reserve]
        if _solve(cost, constraints):
            self.price = -np.ravel(balance.dual_value) * money / base
            if reserve and reserve[0].dual_value is not None:
                self.reserve_price = np.ravel(reserve[0].dual_value) * money / base
            if tidy and self._may_waste(devices, money / base):
                _cycle_least(cost, cycling, constraints)
        else:
            energy, spare = _least_shortfall(imbalance, spare_reserve, cycling, own_limits)
            self.missing = Row(-base * energy, -base * spare if grid.needs_reserve else None)
        self.power = np.array([model.power.value for model in models])
        if grid.lost_load_price:
            shed = np.asarray(everyone[-1].power.value)
            self.unserved = np.where(shed > _NOISE * base, shed, 0.0)

    def _may_waste(self, devices: list[Device], typical_price: float) -> bool:
        ties = most_ties(device.ties(typical_price / self.base) for device in devices)
        if ties != "at_zero_price":
            return ties == "at_any_price"
        # Energy can also be free behind a site's limit. The solver's answer then has both flows at once.
        flows = [values_of(model.details) for model in self.models if model.cycling is not None]
        return np.abs(self.price).min() < 1e-3 * typical_price or any(
            np.minimum(values, own[key.removesuffix("discharge") + "charge"]).max() > _NOISE * self.base
            for own in flows
            for key, values in own.items()
            if key.endswith("discharge")
        )


def _lost_load(grid: Grid, base: float) -> Model:
    shed = cp.Variable(grid.horizon.slots, nonneg=True)
    cost = (grid.lost_load_price or 0.0) * base * cp.sum(shed)
    return Model(base * shed, cost, [shed <= grid.fixed_load.clip(0) / base])


def _cycle_least(cost: Any, cycling: Any, constraints: list[Any]) -> None:
    """Move from an optimum to the equally cheap plan that cycles least. If the solver finds none, stay."""
    variables = cp.Problem(cp.Minimize(cost), constraints).variables()
    optimum, least = [variable.value for variable in variables], float(cost.value)
    for tie_break in _TIE_BREAKS:
        with suppress(RunError):
            if _solve(cost + tie_break * cycling, constraints) and cost.value <= least + _NOISE * max(abs(least), 1):
                return
    for variable, value in zip(variables, optimum, strict=True):
        variable.save_value(value)


def solve_at_a_fitting_base(grid: Grid, devices: list[Device], *, tidy: bool = True) -> _WholeProblem:
    """A limit such as 1e9, written to mean "none", makes a poor base. The solution shows a better one."""
    sizes, peak_load = [device.size for device in devices], float(np.abs(grid.fixed_load).max())
    problem = _solve_from(grid, devices, min(max(sizes), 10 * max(peak_load, min(sizes))), tidy)
    for _ in range(3):
        base, peak = problem.base, max(peak_load, float(np.abs(problem.power).max()))
        # At the base of such a limit, a real plan is as small as the noise around no power at all.
        is_idle = not peak_load and peak < 1e-9 * base and base < 1e6
        if base / 100 <= peak <= base * 100 or is_idle:
            break
        fitting = max(peak, 1e-5 * base)
        try:
            problem = _WholeProblem(grid, devices, fitting, tidy)
        except RunError:
            # The smaller the base, the more such a limit stands out from all other numbers.
            problem = _WholeProblem(grid, devices, 50 * fitting, tidy)
    return problem


def _solve_from(grid: Grid, devices: list[Device], base: float, tidy: bool) -> _WholeProblem:
    """At the first base from this one up that works. The devices may trade far more than the fixed load."""
    largest_size = max(device.size for device in devices)
    while base < largest_size / 100:
        with suppress(RunError):
            return _WholeProblem(grid, devices, base, tidy)
        base = min(1e3 * base, largest_size)
    return _WholeProblem(grid, devices, base, tidy)


def solve_whole(case: Case, out: str | Path | None) -> Result:
    started, grid = time.monotonic(), case.grid
    agents = case.load_agents()
    if out is not None:
        make_folder(Path(out) / SCHEDULES_FOLDER)
    problem = solve_at_a_fitting_base(grid, [agent.device for agent in agents])
    models, feasible, hours = problem.models, problem.missing is None, grid.horizon.slot_hours
    costs = [float(model.cost.value) * hours if feasible else None for model in models]
    offers = _reserve_offers(grid, models)
    missing = problem.missing
    conclusions = [
        conclude(agent, Outcome(power, offer, values_of(model.details)), missing)
        for agent, model, power, offer in zip(agents, models, problem.power, offers, strict=True)
    ]
    message = "solved centrally, with every LC's data in one place"
    if missing is not None:
        message = describe_shortfall(*missing, grid.units)
    result = Result(
        status="optimal" if feasible else "infeasible",
        message=message,
        iterations=0,
        net_cost=sum(cost or 0.0 for cost in costs) + grid.lost_load_cost(problem.unserved) if feasible else None,
        price=problem.price.tolist(),
        reserve_price=problem.reserve_price.tolist(),
        imbalance=(problem.power.sum(axis=0) + problem.unserved - grid.fixed_load).tolist(),
        power=dict(zip(grid.agents, problem.power.tolist(), strict=True)),
        reserve={name: offer.tolist() for name, offer in zip(grid.agents, offers, strict=True) if offer.any()},
        cost=dict(zip(grid.agents, costs, strict=True)),
        unserved=problem.unserved.tolist(),
        warnings=[*grid.warnings, *describe_unserved(problem.unserved, grid)],
        horizon=grid.horizon,
        units=grid.units,
        fixed_load=grid.fixed_load.tolist(),
        spinning_reserve=grid.spinning_reserve.tolist(),
        method="central",
        run_id=os.urandom(6).hex(),
        seconds=time.monotonic() - started,
    )
    result.add_warnings({agent.name: warnings for agent, (_, warnings) in zip(agents, conclusions, strict=True)})
    if out is not None:
        for agent, offer, (details, own_warnings) in zip(agents, offers, conclusions, strict=True):
            AgentSchedule(
                name=agent.name,
                kind=agent.device.kind,
                status=result.status,
                run_id=result.run_id,
                horizon=grid.horizon,
                power=result.power[agent.name],
                reserve=offer.tolist(),
                price=result.price,
                reserve_price=result.reserve_price,
                cost=result.cost[agent.name] or 0.0,
                details=details,
                warnings=own_warnings,
            ).save(Path(out) / SCHEDULES_FOLDER)
        result.save(out)
    return result


def _least_shortfall(imbalance: Any, spare_reserve: Any, cycling: Any, own_limits: list[Any]) -> tuple[Array, Array]:
    """Demand is served before reserve."""
    if not _solve(cp.norm(imbalance), own_limits):
        raise _failure("no plan within the LCs' own limits")
    energy = np.asarray(imbalance.value)
    slack = cp.abs(imbalance - energy) <= 1e-7
    missing_reserve = cp.norm(cp.neg(spare_reserve))
    _solve(missing_reserve, [*own_limits, slack])
    if not cycling.is_constant():
        _cycle_least(missing_reserve, cycling, [*own_limits, slack])
    return energy * (np.abs(energy) > 1e-8), np.minimum(np.asarray(spare_reserve.value), 0)


def _reserve_offers(grid: Grid, models: list[Model]) -> Array:
    """Any split of the requirement within the headrooms is optimal. This one is in proportion to them."""
    zeros = np.zeros(grid.horizon.slots)
    headrooms = np.array([zeros if model.headroom is None else model.headroom.value for model in models]).clip(0)
    return headrooms * np.minimum(grid.spinning_reserve / np.maximum(headrooms.sum(axis=0), 1e-300), 1)
