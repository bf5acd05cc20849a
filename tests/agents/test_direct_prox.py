"""Each direct proximal step against the same step solved from the device's cvxpy model."""

from pathlib import Path

import numpy as np
import pytest
import random_cases
from commands import needs_ecos
from microdispatch.agents.agent_file import AgentFile
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.party import PartyFile
from turns import turn


def agent_for(table, slots):
    return AgentFile(PartyFile(Path("unit.toml"), table)).load(Horizon(slots))


def objective(operator, plan, target, rhos, slots):
    return operator.cost(plan[:slots]) + np.repeat(rhos, slots)[: len(plan)] @ (plan - target) ** 2 / 2


@pytest.mark.parametrize(("seed", "solver"), [needs_ecos(n, "ecos") if n % 2 else (n, "clarabel") for n in range(16)])
@pytest.mark.parametrize("kind", ["generator", "load", "wind", "grid", "storage"])
def test_direct_step_solves_the_models_turn(kind, seed, solver):
    rng = np.random.default_rng(seed)
    slots = int(rng.choice([1, 2, 12, 30]))
    agent = agent_for(getattr(random_cases, kind)(rng, slots), slots)
    direct, reference = agent.prox_operator("direct"), agent.prox_operator(solver)
    width = slots * int(rng.choice([1, 2]))
    for _ in range(8):
        rhos = 10 ** rng.uniform(-2, 1, 2)
        target = rng.normal(10, 40, width)
        target[:slots] += 20 / rhos[0]
        plan, expected = turn(direct, target, *rhos, slots), turn(reference, target, *rhos, slots)
        assert plan == pytest.approx(expected, abs=5e-3)
        assert objective(direct, plan, target, rhos, slots) == pytest.approx(
            objective(reference, expected, target, rhos, slots), rel=1e-7, abs=1e-5
        )


@pytest.mark.parametrize("seed", range(12))
def test_ramps_with_ties_between_limits_kinks_and_ramps(seed):
    rng = np.random.default_rng(seed)
    table = {"kind": "generator", "max_power": 40, "ramp_up": 10, "ramp_down": int(rng.choice([0, 10, 20]))}
    agent = agent_for(table | {"cost": {"points": [[0, 0], [10, 100], [20, 300], [40, 900]]}}, 20)
    direct, reference = agent.prox_operator("direct"), agent.prox_operator("clarabel")
    for _ in range(10):
        target = 10.0 * rng.integers(-2, 9, 40)
        assert turn(direct, target, 1, 1, 20) == pytest.approx(turn(reference, target, 1, 1, 20), abs=2e-3)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3, 1e6])
@pytest.mark.parametrize("solver", [needs_ecos("ecos"), "clarabel"])
def test_model_step_is_accurate_at_any_size(solver, scale):
    table = {"kind": "generator", "min_power": 5 * scale, "max_power": 70 * scale, "ramp_up": 30 * scale}
    agent = agent_for(table | {"cost": {"quadratic": 0.006 / scale**2, "linear": 14 / scale}}, 4)
    target, rho = np.array([20, 90, 40, 60]) * scale, 1 / scale**2
    expected = turn(agent.prox_operator("direct"), target, rho, rho)
    assert turn(agent.prox_operator(solver), target, rho, rho) == pytest.approx(expected, rel=1e-5)


def test_model_step_is_accurate_under_a_limit_that_means_none():
    agent = agent_for({"kind": "generator", "max_power": 1e9, "cost": {"quadratic": 0.5, "linear": 10}}, 2)
    assert turn(agent.prox_operator("clarabel"), np.array([30.0, 50.0]), 1, 1) == pytest.approx([10, 20], rel=1e-5)
