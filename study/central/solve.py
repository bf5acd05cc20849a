"""The whole problem solved at once, from every LC's data: the reference for the distributed solve."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from ...agents.device import DeviceDispatch, Model
from ...agents.final_schedule import conclude
from ...casefile.arrays import Array
from ...casefile.files import make_folder
from ...casefile.grid import Grid
from ...casefile.results.descriptions import describe_gap, describe_shortfall, describe_unserved
from ...casefile.results.result import SCHEDULES_FOLDER, AgentSchedule, Result, Status
from ...coordinator.admm.commitment_search import proves_optimal
from ...runtime.case import Case
from .optimum import Optimum, OutOfTime, find_optimum


def solve_centrally(case: Case, out: str | Path | None) -> Result:
    started, grid = time.monotonic(), case.grid
    agents = case.load_agents()
    if out is not None:
        make_folder(Path(out) / SCHEDULES_FOLDER)
    try:
        optimum = find_optimum(grid, [agent.device for agent in agents], started + grid.admm.time_limit)
    except OutOfTime:
        result = _without_a_schedule(grid, started)
        if out is not None:
            result.save(out)
        return result
    problem = optimum.problem
    models, feasible, hours = problem.models, problem.missing is None, grid.horizon.slot_hours
    costs = [float(model.cost.value) * hours if feasible else None for model in models]
    offers = _reserve_offers(grid, models)
    conclusions = [
        conclude(agent, DeviceDispatch(power, offer, details), problem.missing)
        for agent, details, power, offer in zip(agents, optimum.details, problem.power, offers, strict=True)
    ]
    net_cost = sum(cost or 0.0 for cost in costs) + grid.lost_load_cost(problem.unserved) if feasible else None
    status, message = _verdict(grid, optimum, net_cost)
    result = _result(
        grid,
        started,
        status=status,
        message=message,
        net_cost=net_cost,
        on={grid.agents[place]: choices.any(axis=0).tolist() for place, choices in optimum.choices.items()},
        gap=optimum.gap,
        price=problem.price.tolist(),
        reserve_price=problem.reserve_price.tolist(),
        imbalance=(problem.power.sum(axis=0) + problem.unserved - grid.fixed_load).tolist(),
        power=dict(zip(grid.agents, problem.power.tolist(), strict=True)),
        reserve={name: offer.tolist() for name, offer in zip(grid.agents, offers, strict=True) if offer.any()},
        cost=dict(zip(grid.agents, costs, strict=True)),
        unserved=problem.unserved.tolist(),
        warnings=[*grid.warnings, *describe_unserved(problem.unserved, grid)],
    )
    schedules = {
        agent.name: AgentSchedule(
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
        )
        for agent, offer, (details, own_warnings) in zip(agents, offers, conclusions, strict=True)
    }
    result.take_schedules(schedules)
    if out is not None:
        for schedule in schedules.values():
            schedule.save(Path(out) / SCHEDULES_FOLDER)
        result.save(out)
    return result


def _verdict(grid: Grid, optimum: Optimum, net_cost: float | None) -> tuple[Status, str]:
    if (missing := optimum.problem.missing) is not None:
        return "infeasible", describe_shortfall(*missing, grid.units)
    if optimum.choices and not (optimum.gap is not None and proves_optimal(optimum.gap, net_cost)):
        return "feasible", describe_gap(optimum.gap, net_cost, grid.units)
    return "optimal", "solved centrally, with every LC's data in one place"


def _result(grid: Grid, started: float, **found: Any) -> Result:
    return Result(
        iterations=0,
        horizon=grid.horizon,
        units=grid.units,
        fixed_load=grid.fixed_load.tolist(),
        spinning_reserve=grid.spinning_reserve.tolist(),
        method="central",
        run_id=os.urandom(6).hex(),
        seconds=time.monotonic() - started,
        **found,
    )


def _without_a_schedule(grid: Grid, started: float) -> Result:
    zeros = [0.0] * grid.horizon.slots
    return _result(
        grid,
        started,
        status="not_converged",
        message=f"admm.time_limit, {grid.admm.time_limit:g} s, came before any schedule was found, so all powers are 0",
        net_cost=None,
        price=zeros,
        reserve_price=zeros,
        imbalance=(-grid.fixed_load).tolist(),
        power=dict.fromkeys(grid.agents, zeros),
        reserve={},
        cost=dict.fromkeys(grid.agents),
        warnings=list(grid.warnings),
    )


def _reserve_offers(grid: Grid, models: list[Model]) -> Array:
    """Any split of the requirement within the headrooms is optimal. This one is in proportion to them."""
    zeros = np.zeros(grid.horizon.slots)
    headrooms = np.array([zeros if model.headroom is None else model.headroom.value for model in models]).clip(0)
    return headrooms * np.minimum(grid.spinning_reserve / np.maximum(headrooms.sum(axis=0), 1e-300), 1)
