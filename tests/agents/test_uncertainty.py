"""The `demand` kind, prices that differ by scenario, and `risk`."""

import re
import subprocess
import sys

import numpy as np
import pytest
from dispatching import SCHEDULES, battery, case_of, every_way, generator, planned, published, site, write_case
from microdispatch.agents.scenarios.sources import FAN_PERCENTILES, Scenarios
from microdispatch.report.device_plots import draw_renewables, renewables
from microdispatch.study import CaseError, Horizon, solve_central
from microdispatch.study.device_details import DeviceData
from single_devices import (
    agent_for,
    assert_step_holds_at_extreme_rho,
    assert_step_solves_the_model,
    assert_supply_curve_gives_the_step,
    near,
    outcome,
)

DEMAND = {"kind": "demand", "max_power": 100, "buy_price": 5, "sell_price": 1}
FIVE = [[10], [20], [30], [40], [50]]


def random_promise(rng, slots, count):
    """Few distinct values, so that outputs tie and prices coincide."""
    kind = str(rng.choice(["wind", "solar", "demand"]))
    sell = rng.choice([-3.0, 0, 2, 6], (count, slots))
    buy = sell + rng.choice([0, 0, 1, 20], (count, slots))
    prices = [
        ({"samples": buy.tolist()}, {"samples": sell.tolist()}),
        ({"samples": buy.tolist()}, sell.min(axis=0).tolist()),
        (buy.max(axis=0).tolist(), {"samples": sell.tolist()}),
        ({"samples": sell.tolist()}, {"samples": sell.tolist()}),
        (buy[0].tolist(), sell[0].tolist()),
    ][rng.integers(5)]
    samples = rng.choice([-1.0, 0, 5, 5, 12, 30, *rng.uniform(0, 25, 4)], (count, slots))
    table = {"kind": kind, "min_power": int(rng.choice([0, 5])), "max_power": 20, "samples": samples.tolist()}
    table |= {} if kind == "demand" else {"curtail": bool(rng.integers(2))}
    return table | {"buy_price": prices[0], "sell_price": prices[1]}


@every_way
def test_a_demand_is_a_newsvendor(way):
    # A further unit costs 2, and saves 5 or earns 1: it books the quantile (5 − 2)/(5 − 1) = 3/4.
    agents = {"clinic": DEMAND | {"samples": FIVE}, "gen": generator(2, max_power=100)}
    result, own = planned(way, agents, [0], slot_minutes=30)
    assert result.power["clinic"] == near([-40])
    assert result.cost["clinic"] == near((5 * 10 - 1 * (30 + 20 + 10)) / 5 / 2)
    details = own["clinic"]["details"]
    assert [details[key][0] for key in ("expected_purchase", "expected_sale", "consumption_p50")] == near([2, 12, 30])


@every_way
@pytest.mark.parametrize(("buy", "booked", "cost"), [([2, 2, 2, 2, 17], 50, -20), ([17, 2, 2, 2, 2], 10, 40)])
def test_it_matters_in_which_scenario_the_price_is_high(way, buy, booked, cost):
    # The last unit booked saves (17 + 4 × 1)/5 in the first case. In the second, the eleventh saves (1 + 4 × 2)/5.
    clinic = DEMAND | {"samples": FIVE, "buy_price": {"samples": [[price] for price in buy]}}
    result, _ = planned(way, {"clinic": clinic, "gen": generator(2, max_power=100)}, [0])
    assert (result.power["clinic"], result.cost["clinic"]) == (near([-booked]), near(cost))


@every_way
def test_risk_by_hand(way):
    # The worst 30% are the last scenario and half of the one before. Between 40 and 50, a unit saves 1.8 on the
    # mean and (5 + 1/2)/1.5 in that tail, which together is above 2.5; the mean alone is not.
    clinic = DEMAND | {"samples": FIVE, "risk": {"level": 0.7, "weight": 0.5}}
    result, _ = planned(way, {"clinic": clinic, "gen": generator(2.5, max_power=100)}, [0])
    assert (result.power["clinic"], result.cost["clinic"]) == (near([-50]), near((-20 - 5 / 1.5) / 2))


@pytest.mark.parametrize("seed", range(24))
def test_the_direct_prox_solves_the_model(seed):
    rng = np.random.default_rng(seed)
    count = [1, 2, 7, 8, 9, 70][seed % 6]
    agent = agent_for(random_promise(rng, 4, count), Horizon(4))
    assert_step_solves_the_model(agent, [(rng.normal(0, 15 + 10 / rho, 4), rho) for rho in (0.1, 1.0, 30.0)])
    assert_step_holds_at_extreme_rho(agent.device, rng.normal(4, 6, 4), rng.normal(0, 15, 4))
    if count < 70:
        assert_supply_curve_gives_the_step(agent.device, rng)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("seed", range(9))
def test_uncertain_cases_agree_with_central(seed, schedule):
    rng = np.random.default_rng(seed)
    first, second = (random_promise(rng, 3, int(rng.choice([3, 12, 30]))) for _ in range(2))
    if seed % 3 == 0:
        first["risk"] = {"level": float(rng.choice([0.5, 0.9])), "weight": float(rng.choice([0.4, 1]))}
    agents = {"first": first, "second": second, "gen": generator(4, max_power=90, cost={"linear": 4, "quadratic": 0.1})}
    if seed % 2:
        agents["first"] = site({"own": first, "store": battery(wear_cost=0.1)})
    case = case_of(agents, rng.uniform(15, 40, 3).tolist())
    result, optimum = published(schedule, case)[0], solve_central(case)
    assert (result.status, optimum.status) == ("optimal", "optimal")
    assert result.net_cost == pytest.approx(optimum.net_cost, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize(("level", "worst"), [(0, 4), (0.5, 2), (0.75, 1), (0.99, 1)])
def test_the_cvar_is_of_the_whole_horizon(level, worst):
    samples = np.array([[9, 0], [0, 8], [6, 6], [1, 1]])
    table = DEMAND | {"max_power": 0, "samples": samples.tolist(), "risk": {"level": level, "weight": 0.25}}
    costs = np.sort(5 * samples.sum(axis=1))
    expected = 0.75 * costs.mean() + 0.25 * costs[-worst:].mean()
    assert agent_for(table, Horizon(2)).device.cost(np.zeros(2)) == pytest.approx(expected)
    assert solve_central(case_of({"clinic": table, "gen": generator(0)}, [1, 1])).net_cost == pytest.approx(expected)


def test_a_forecast_holds_under_every_price(tmp_path):
    (tmp_path / "spot.csv").write_text("2000,2000\n8000,4000\n")
    clinic = DEMAND | {"forecast": 10, "buy_price": {"samples": {"file": "spot.csv", "scale": 0.001}}}
    result, own = planned("central", {"clinic": clinic, "gen": generator(4, max_power=50)}, [0, 0], folder=tmp_path)
    assert (result.power["clinic"], result.net_cost) == (near([-10, 0]), near(70))
    assert "bids less than any scenario consumes in slot 2" in own["clinic"]["warnings"][0]


def test_curtailing_follows_each_scenario():
    prices = {"buy_price": {"samples": [[4], [4], [-1]]}, "sell_price": {"samples": [[1], [-2], [-2]]}}
    table = {"kind": "solar", "max_power": 9, "samples": [[8], [8], [8]], "curtail": True} | prices
    device = agent_for(table, Horizon(1)).device
    # It sells 6 at 1; spills 6; and spills all, to be paid for buying 2.
    assert device.cost(np.array([2.0])) == pytest.approx((-6 + 0 - 2) / 3)
    assert device.review(outcome([2])).details["expected_sale"] == pytest.approx([2])


def test_steps_without_risk_load_no_cvxpy(tmp_path):
    clinic = DEMAND | {"samples": FIVE, "buy_price": {"samples": FIVE}, "risk": {"level": 0.9, "weight": 0}}
    write_case(tmp_path, {"clinic": clinic, "gen": generator(2, max_power=100)}, [0])
    script = "import sys; from microdispatch.study import *; r = solve(load_case(sys.argv[1]), inline=True);"
    script += "print(r.status, 'cvxpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-P", "-c", script, tmp_path], text=True) == "optimal False\n"


def test_a_demand_is_drawn_as_consumption():
    result, own = planned("central", {"clinic": DEMAND | {"samples": FIVE}, "gen": generator(2, max_power=99)}, [0])
    details = {key: np.array(values) for key, values in own["clinic"]["details"].items()}
    (axes,) = draw_renewables(result, renewables([DeviceData("clinic", np.array([-40.0]), details)])).axes
    assert axes.get_legend_handles_labels()[1][0] == "Consumption, 5–95%"
    assert axes.dataLim.ymin > 0


FARMS = {"kind": "wind", "samples": None, "farms": [{"weibull_scale": 8, "rated_power": 9}]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"buy_price": {"samples": [[5, 5]] * 3}}, "buy_price.samples: has 3 rows, but samples has 2; they are paired"),
        ({"sell_price": {"samples": [[1, 1]]}}, "sell_price.samples: has 1 row, but samples has 2"),
        ({"buy_price": {"samples": [[5, 5], [5]]}}, "buy_price.samples[2]: has 1 values, but the grid has 2 slots"),
        ({"sell_price": {"samples": [[1, 1], [1, 6]]}}, "sell_price, scenario 2, slot 2: 6 is above buy_price, 5"),
        ({"buy_price": {"samples": [[5, 5]] * 2, "scale": 2}}, "buy_price.scale: cannot stand beside `samples`"),
        ({"buy_price": {"sample": [[5, 5]]}}, "buy_price.sample: unknown key; did you mean 'samples'"),
        ({"buy_price": {"samples": {"file": "none.csv"}}}, "buy_price.samples: none.csv: no such file"),
        (FARMS | {"buy_price": {"samples": [[5, 5]]}}, "buy_price.samples: cannot be paired with scenarios that are"),
        ({"risk": {"level": 1, "weight": 0.5}}, "risk.level: expected a number < 1"),
        ({"risk": {"level": -0.1, "weight": 0.5}}, "risk.level: expected a number >= 0"),
        ({"risk": {"level": 0.9, "weight": 1.5}}, "risk.weight: expected a number <= 1"),
        ({"risk": {"level": 0.9}}, "risk.weight: this key is required"),
        (FARMS | {"risk": {"level": 0.9, "weight": 1}, "sample_count": 250_001}, "risk: takes at most 250,000"),
        (FARMS | {"risk": {"level": 0.9, "weight": 1}, "buy_price": None, "sell_price": None}, "risk: needs buy_price"),
        ({"sell_price": None}, "sell_price: this key is required"),
        ({"min_power": 101}, "min_power, slot 1: 101 is above max_power"),
        ({"samples": None}, "samples: give one of samples, forecast or history"),
        ({"farms": FARMS["farms"]}, "farms: unknown key"),
        ({"samples": {"file": "m.csv", "column": "kW"}}, "samples.column: is a key of a series; to make a scenario"),
        ({"samples": {"past_days": 3}}, "samples.file: this key is required"),
        ({"samples": {"file": "m.csv", "past_days": 0}}, "samples.past_days: expected a whole number >= 1"),
        ({"samples": {"file": "m.csv", "past_days": 2, "ahead": 1}}, "samples.ahead: is not a key of samples"),
        ({"samples": {"file": "m.csv", "past_days": 2}}, "samples: its past needs the time of day"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(CaseError, match=re.escape(f"unit.toml: {message}")):
        agent_for(DEMAND | {"samples": [[1, 2], [3, 4]]} | keys, Horizon(2))


@pytest.mark.parametrize("count", [1, 2, 21, 1000])
def test_the_fan_holds_the_percentiles(count):
    samples = np.random.default_rng(count).normal(size=(count, 3))
    expected = np.percentile(samples, FAN_PERCENTILES, axis=0)
    assert np.array(list(Scenarios(samples).fan().values())) == pytest.approx(expected)
