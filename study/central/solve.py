"""The central solve as a Result: the reference against which the distributed solve is checked."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...agents.agent_file import Agent
from ...agents.device import DeviceDispatch, Model
from ...agents.final_schedule import details_and_warnings
from ...casefile.arrays import Array
from ...casefile.files import make_folder
from ...casefile.grid import Grid
from ...casefile.results.descriptions import describe_gap, describe_shortfall, describe_unserved
from ...casefile.results.result import SCHEDULES_FOLDER, AgentSchedule, Result, Status
from ...coordinator.admm.commitment.lagrangian_bound import proves_optimal
from ...runtime.case import Case
from .optimum import Optimum, OutOfTime, find_optimum


def solve_centrally(case: Case, out: str | Path | None) -> Result:
    """Solve the case in one piece from every LC's data, and save the result in the folder `out` if one is given."""
    started = time.monotonic()
    grid, agents = case.grid, case.load_agents()
    if out is not None:
        make_folder(Path(out) / SCHEDULES_FOLDER)
    result = _result_without_schedule(grid)
    schedules = {}
    with suppress(OutOfTime):
        optimum = find_optimum(grid, [agent.device for agent in agents], started + grid.admm.time_limit)
        schedules = _record_optimum(result, grid, agents, optimum)
        result.take_schedules(schedules)
    result.seconds = time.monotonic() - started
    if out is not None:
        for schedule in schedules.values():
            schedule.save(Path(out) / SCHEDULES_FOLDER)
        result.save(out)
    return result


def _record_optimum(result: Result, grid: Grid, agents: Sequence[Agent], optimum: Optimum) -> dict[str, AgentSchedule]:
    """Write the optimum into `result`, and return each LC's schedule."""
    problem = optimum.problem
    if problem.missing is None:
        costs = [float(model.cost.value) * grid.horizon.slot_hours for model in problem.models]
        result.cost = dict(zip(grid.agents, costs, strict=True))
        result.net_cost = sum(costs) + grid.lost_load_cost(problem.unserved)
    result.status, result.message = _status_and_message(grid, optimum, result.net_cost)
    result.on = {grid.agents[index]: np.any(on, axis=0).tolist() for index, on in optimum.choices.items()}
    result.gap = optimum.gap
    result.price, result.reserve_price = problem.price.tolist(), problem.reserve_price.tolist()
    result.imbalance = (problem.power.sum(axis=0) + problem.unserved - grid.fixed_load).tolist()
    result.power = dict(zip(grid.agents, problem.power.tolist(), strict=True))
    result.unserved = problem.unserved.tolist()
    result.warnings += describe_unserved(problem.unserved, grid)
    offers = _reserve_offers(grid, problem.models)
    result.reserve = {name: offer.tolist() for name, offer in zip(grid.agents, offers, strict=True) if offer.any()}
    schedules = {}
    for agent, power, offer, model_details in zip(agents, problem.power, offers, optimum.details, strict=True):
        details, warnings = details_and_warnings(agent, DeviceDispatch(power, offer, model_details), problem.missing)
        schedules[agent.name] = AgentSchedule(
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
            warnings=warnings,
        )
    return schedules


def _status_and_message(grid: Grid, optimum: Optimum, net_cost: float | None) -> tuple[Status, str]:
    if (missing := optimum.problem.missing) is not None:
        return "infeasible", describe_shortfall(*missing, grid.units)
    if optimum.choices and not (optimum.gap is not None and proves_optimal(optimum.gap, net_cost)):
        return "feasible", describe_gap(optimum.gap, net_cost, grid.units)
    return "optimal", "solved centrally, with every LC's data in one place"


def _result_without_schedule(grid: Grid) -> Result:
    """Return the result of a solve that has run out of time. `_record_optimum` fills it in otherwise."""
    zeros = [0.0] * grid.horizon.slots
    return Result(
        status="not_converged",
        message=f"admm.time_limit, {grid.admm.time_limit:g} s, came before any schedule was found, so all powers are 0",
        iterations=0,
        net_cost=None,
        price=zeros,
        reserve_price=zeros,
        imbalance=(-grid.fixed_load).tolist(),
        power=dict.fromkeys(grid.agents, zeros),
        reserve={},
        cost=dict.fromkeys(grid.agents),
        warnings=list(grid.warnings),
        horizon=grid.horizon,
        units=grid.units,
        fixed_load=grid.fixed_load.tolist(),
        spinning_reserve=grid.spinning_reserve.tolist(),
        method="central",
        run_id=os.urandom(6).hex(),
        seconds=0.0,
    )


def _reserve_offers(grid: Grid, models: list[Model]) -> Array:
    """Return each device's reserve, in proportion to its headroom. Any split within the headrooms is optimal."""
    zeros = np.zeros(grid.horizon.slots)
    headrooms = np.array([zeros if model.headroom is None else model.headroom.value for model in models]).clip(0)
    return headrooms * np.minimum(grid.spinning_reserve / np.maximum(headrooms.sum(axis=0), 1e-300), 1)
