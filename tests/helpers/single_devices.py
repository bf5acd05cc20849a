"""Checks on one device that hold whatever its kind."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from microdispatch.agents.agent_file import AgentFile
from microdispatch.agents.device import DeviceDispatch
from microdispatch.casefile.party import PartyFile
from microdispatch.study import build_case, solve, solve_central
from turns import turn


def agent_for(table, horizon):
    return AgentFile(PartyFile(Path("unit.toml"), table)).load(horizon)


def outcome(power):
    return DeviceDispatch(np.array(power, dtype=float), np.zeros(len(power)), {})


def near(values):
    return pytest.approx(values, abs=0.01, rel=2e-4)


def solved_both_ways(agents, demand, **grid):
    case = build_case(agents, slots=len(demand), fixed_load=demand, **grid)
    results = [solve(case, inline=True), solve_central(case)]
    assert [result.status for result in results] == ["optimal", "optimal"]
    return results


def assert_step_solves_the_model(agent, turns):
    direct, reference = agent.device.direct_prox(), agent.prox_operator("clarabel")
    for target, rho in turns:
        plan, expected = turn(direct, target, rho, rho), turn(reference, target, rho, rho)
        assert plan == pytest.approx(expected, abs=5e-3)
        assert direct.cost(plan) + rho / 2 * np.sum((plan - target) ** 2) == pytest.approx(
            reference.cost(expected) + rho / 2 * np.sum((expected - target) ** 2), rel=1e-7, abs=1e-5
        )
        assert agent.device.violations(outcome(plan), 1e-10) == []


def assert_step_holds_at_extreme_rho(device, price, target):
    """With next to no ρ a step is the best answer to a price, and with a huge one it is the nearest plan."""
    model = device.model(1.0)
    best = cp.Problem(cp.Minimize(model.cost - price @ model.power), model.constraints).solve(cp.CLARABEL)
    for rho in (1e-9, 1e-12, 1e-20):
        plan = turn(device, target + price / rho, rho, rho)
        assert device.cost(plan) - price @ plan == pytest.approx(best, rel=1e-6, abs=1e-3)
        assert device.violations(outcome(plan), 1e-9) == []
    least = cp.Problem(cp.Minimize(cp.sum_squares(model.power - target)), model.constraints).solve(cp.CLARABEL)
    for rho in (1e15, 1e90):
        plan = turn(device, target, rho, rho)
        assert np.sum((plan - target) ** 2) == pytest.approx(least, rel=1e-6, abs=1e-6)
        assert device.violations(outcome(plan), 1e-9) == []


def assert_supply_curve_gives_the_step(device, rng):
    prices, powers = device.supply_curve()
    assert (np.diff(prices) >= 0).all() and (np.diff(powers) >= 0).all()
    for rho in (0.1, 1.0, 10.0):
        target = rng.normal(0, 30 + 30 / rho, len(prices))
        expected = [np.interp(*row) for row in zip(target, powers + prices / rho, powers, strict=True)]
        assert turn(device, target, rho, rho) == pytest.approx(expected, abs=1e-9)
