"""A masked run reaches what the others do: with reserve, storage, shortfalls, commitment, and through time."""

from datetime import datetime, timedelta

import islands
import numpy as np
import paper
import pytest
from dispatching import battery, case_of, generator, lossy_battery, own_schedules, solar, tie
from live_site import LiveSite
from microdispatch.study import build_case, load_case, replay, solve, solve_central
from single_devices import near

MASKED = {"grid.admm.masked": True}
NIGHT_AND_DAY = {"daily": {"00:00": 1, "06:00": 3}}


def masked(case, folder):
    result = solve(case.changed(MASKED), inline=True, out=folder)
    assert (result.power, result.cost, result.on, result.unconfirmed_agents) == ({}, {}, {}, [])
    return result, own_schedules(folder, case.names)


def assert_balanced(result, own):
    supplied = np.sum([schedule["power"] for schedule in own.values()], axis=0) + result.unserved
    assert supplied == pytest.approx(result.fixed_load, abs=1e-5 * np.mean(result.fixed_load))


def test_paper(tmp_path):
    result, own = masked(load_case("paper"), tmp_path)
    paper.assert_optimum(
        {"status": result.status, "price": result.price, "power": {name: own[name]["power"] for name in own}}
    )
    assert result.net_cost == pytest.approx(sum(schedule["cost"] for schedule in own.values()), rel=1e-9)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
@pytest.mark.parametrize("grid", [{"spinning_reserve": 9}, {"lost_load_price": 4}, {}], ids=str)
def test_it_agrees_with_central_in_any_unit(tmp_path, grid, scale):
    store = battery(capacity=6 * scale, max_charge=3 * scale, max_discharge=3 * scale, charge_efficiency=0.9)
    agents = {"cheap": generator(1, max_power=10 * scale), "dear": generator(5, max_power=15 * scale), "battery": store}
    keys = {key: value * scale if key == "spinning_reserve" else value for key, value in grid.items()}
    case = case_of(
        agents | {"pv": solar(list(scale * np.array([0, 20, 1, 0])))}, list(scale * np.array([8, 6, 14, 16])), **keys
    )
    result, own = masked(case, tmp_path)
    assert (result.status, result.net_cost) == ("optimal", pytest.approx(solve_central(case).net_cost, rel=1e-4))
    assert_balanced(result, own)
    assert np.minimum(own["battery"]["details"]["charge"], own["battery"]["details"]["discharge"]).max() < 1e-3 * scale


@pytest.mark.parametrize("short", [5, 0.05])
def test_a_shortfall_is_proven(tmp_path, short):
    agents = {"engine": generator(1), "tie": tie(2, max_import=3), "battery": lossy_battery(max_discharge=1)}
    result, _ = masked(case_of(agents, [2, 2, 14 + short]), tmp_path)
    assert (result.status, result.imbalance) == ("infeasible", pytest.approx([0, 0, -short], abs=0.02 * short))


def test_a_cost_that_is_withheld_stays_out_of_the_sum(tmp_path):
    agents = {"first": generator(1, share_cost=False), "second": generator(2), "third": generator(3)}
    assert masked(case_of(agents, [15]), tmp_path)[0].net_cost is None


@pytest.mark.parametrize("seed", [1, 2])
def test_on_and_off(tmp_path, seed):
    tables = islands.island(seed, slots=8)
    result, own = masked(build_case(**tables, admm={"effort": 0.5}), tmp_path)
    optimum = islands.optimum(**tables)
    assert result.status in ("optimal", "feasible")
    assert -1e-4 * optimum <= result.net_cost - optimum <= min(result.gap + 1e-4 * optimum, 0.05 * optimum)
    assert_balanced(result, own)
    assert set(own["diesel0"]["details"]["on"]) <= {0, 1}


@pytest.mark.parametrize("faults", [False, True])
def test_replay(faults):
    agents = {"battery": battery(capacity=4, max_charge=2, final_energy=0), "tie": tie(NIGHT_AND_DAY), "pv": solar(0.5)}
    start = datetime(2026, 1, 30)
    case = case_of(agents, [2.5] * 4, start=start.isoformat()).changed(MASKED)
    kills = [
        {"process": name, "after_iteration": at, "restart_after": 1}
        for name, at in (("battery", 70), ("coordinator", 130))
    ]
    options = {"loss": 0.3, "faults": {"kill": kills}} if faults else {}
    found = replay(case, until=start + timedelta(hours=9), inline=True, **options)
    assert (found.power["tie"], found.statuses) == (near([2, 2, 2, 2, 4, 4, 0, 0, 2]), {"optimal": 9})


def test_operate_goes_by_the_last_plan_while_too_few_are_left(tmp_path):
    agents = {
        "battery": battery(initial_energy=2, final_energy=0, wear_cost=0.1),
        "tie": tie({"daily": {"00:00": 3, "01:00": 1}}),
        "pv": solar(1),
    }
    case = case_of(agents, [5] * 3, start="2026-06-01T00:00", operation={"replan_seconds": 600})
    grid = LiveSite(case.changed(MASKED), tmp_path)
    assert grid.setpoint("battery") == (near(2), "optimal")
    assert grid.view("coordinator").plan.values.keys() == {
        "price",
        "reserve_price",
        "fixed_load",
        "unserved",
        "imbalance",
    }
    grid.cut.add("pv")
    grid.run_until(1)
    grid.run_for(20)
    assert grid.setpoint("tie") == (near(4), "last_plan")
    assert any("fewer than 3 LCs" in text for text in grid.view("coordinator").warnings)
    grid.cut.clear()
    grid.run_for(20)
    grid.run_until(7 / 6)
    assert grid.setpoint("tie") == (near(4), "optimal")
    grid.stop("coordinator", *agents)
