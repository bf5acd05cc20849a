"""A generator's turn, its supply curve, and its replay of a finished plan."""

from pathlib import Path

import numpy as np
import pytest
from microdispatch.agents.agent_file import AgentFile
from microdispatch.agents.device import DeviceDispatch
from microdispatch.agents.devices.generator.ramp_dp import coupled_runs
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.party import PartyFile
from turns import turn

QUADRATIC = {"quadratic": 0.1, "linear": [4, 9, 2]}
PIECEWISE = {"points": [[0, 0], [10, 100], [20, 300], [40, 900]]}


def agent_for(slots=3, slot_minutes=60, **keys):
    table = {"kind": "generator", "max_power": 40, "cost": {"linear": 5}} | keys
    return AgentFile(PartyFile(Path("unit.toml"), table)).load(Horizon(slots, slot_minutes=slot_minutes))


def breaches(power, reserve=(0, 0, 0), **keys):
    return agent_for(**keys).device.violations(
        DeviceDispatch(np.array(power, float), np.array(reserve, float), {}), 0.01
    )


@pytest.mark.parametrize("cost", [QUADRATIC, PIECEWISE, {"linear": 5}])
@pytest.mark.parametrize(
    "limits",
    [
        {"min_power": [0, 12, 5], "max_power": [40, 15, 5]},
        {"ramp_up": 40, "ramp_down": 40},
        {"ramp_up": 25, "initial_power": 0, "min_power": 15},
    ],
)
def test_supply_curve_gives_the_models_prox(cost, limits):
    agent = agent_for(cost=cost, **limits)
    prices, powers = agent.device.supply_curve()
    assert (np.diff(prices) >= 0).all() and (np.diff(powers) >= 0).all()
    reference = agent.prox_operator("clarabel")
    for target in np.random.default_rng(0).uniform(-10, 70, (12, 3)):
        read_off = [np.interp(target[slot], powers[slot] + prices[slot] / 2, powers[slot]) for slot in range(3)]
        assert read_off == pytest.approx(turn(reference, target, 2, 2), abs=2e-3)


@pytest.mark.parametrize("ramps", [{"ramp_up": 39}, {"ramp_down": 39}, {"ramp_up": 40, "slot_minutes": 30}])
def test_no_supply_curve_where_a_ramp_can_bind(ramps):
    assert agent_for(**ramps).device.supply_curve() is None


def test_a_plan_at_its_limits_breaches_nothing():
    limits = {"min_power": 10, "ramp_up": 20, "ramp_down": 30, "initial_power": 0}
    assert breaches([20, 40.005, 10], [20, 0, 30], **limits) == []
    assert breaches([40, 40, 40], ramp_up=1, ramp_down=1) == []


@pytest.mark.parametrize(
    ("power", "keys", "sentence"),
    [
        ([5, 41, 5], {}, "power is 41 in slot 2, beyond its limit of 40"),
        ([5, 5, 5], {"min_power": [0, 0, 6]}, "power is 5 in slot 3, beyond its limit of 6"),
        ([0, 0, 6], {"ramp_up": 10, "slot_minutes": 30}, "the change in power is 6 in slot 3, beyond its limit of 5"),
        ([30, 10, 10], {"ramp_down": 15}, "the change in power is -20 in slot 2, beyond its limit of -15"),
        ([9, 9, 9], {"ramp_up": 5, "initial_power": 0}, "the change in power is 9 in slot 1, beyond its limit of 5"),
    ],
)
def test_power_beyond_a_limit_or_a_ramp(power, keys, sentence):
    assert breaches(power, **keys) == [sentence]


@pytest.mark.parametrize(
    ("reserve", "keys", "sentence"),
    [
        ([10, 11, 0], {}, "the reserve offer is 11 in slot 2, beyond its limit of 10"),
        ([0, 0, -1], {}, "the reserve offer is -1 in slot 3, beyond its limit of 0"),
        ([1, 0, 0], {"provides_reserve": False}, "the reserve offer is 1 in slot 1, beyond its limit of 0"),
    ],
)
def test_reserve_beyond_the_headroom(reserve, keys, sentence):
    assert breaches([30, 30, 30], reserve, **keys) == [sentence]


@pytest.mark.parametrize("seed", range(20))
def test_ramps_that_bind_in_several_runs_of_slots(seed):
    rng = np.random.default_rng(seed)
    ramps = [{"ramp_up": 15}, {"ramp_down": 9}, {"ramp_up": 20, "ramp_down": 10, "initial_power": 30}][seed % 3]
    limits = {"max_power": rng.choice([40, 25], 36, p=[0.9, 0.1]).tolist()} if seed % 4 < 2 else {}
    agent = agent_for(36, cost=PIECEWISE if seed % 2 else {"quadratic": 0.1, "linear": 12}, **ramps, **limits)
    direct, reference = agent.prox_operator("direct"), agent.prox_operator("clarabel")
    for asked in (-5, 0, 15):
        target = np.concatenate((rng.uniform(-20, 100, 6).repeat(6) + rng.normal(0, 4, 36), rng.uniform(-5, asked, 36)))
        assert turn(direct, target, 1, 2, 36) == pytest.approx(turn(reference, target, 1, 2, 36), abs=2e-3)


def test_slots_are_tied_only_as_far_as_a_ramp_reaches():
    wished = np.array([0.0, 0, 0, 0, 25, 25, 25, 25, 25, 10, 10])
    assert coupled_runs(wished, up=10, down=10) == [slice(2, 6), slice(8, 10)]
    assert coupled_runs(wished, up=25, down=15) == []


def test_cost_follows_a_plan_that_is_changed_in_place():
    generator, power = agent_for().device, np.array([1.0, 2.0, 3.0])
    assert [generator.cost(power), generator.cost(power)] == [30, 30]
    power[0] = 5
    assert generator.cost(power) == 50
