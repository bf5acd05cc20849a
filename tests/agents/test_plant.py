"""Wind and solar: the ordinary plant, and what a priced LC tells of its promise."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import random_cases
from microdispatch.agents.agent_file import AgentFile
from microdispatch.agents.device import DeviceDispatch
from microdispatch.casefile.party import PartyFile
from microdispatch.study import CaseError, Horizon, build_case, load_case, solve, solve_central
from turns import turn

# It buys at 2, and is charged 1 for what it exports.
TIE = {"kind": "grid", "max_import": 100, "max_export": 100, "buy_price": 2, "sell_price": -1}
TRADE = {"kind": "solar", "max_power": 8, "buy_price": 5, "sell_price": 1}
SAMPLES = [[1, 40], [2, 30], [3, 20], [4, 10], [15, 0]]


def agent_for(table, slots):
    return AgentFile(PartyFile(Path("pv.toml"), table)).load(Horizon(slots))


def outcome(power, reserve=0.0):
    return DeviceDispatch(np.array(power, dtype=float), np.full(len(power), reserve), {})


def random_plant(rng, slots):
    samples = rng.weibull(2, (rng.choice([1, 7, 40]), slots)) * 15 - 2
    table = {"kind": str(rng.choice(["wind", "solar"])), "samples": samples.round(rng.choice([0, 6])).tolist()}
    optional = {
        "max_power": random_cases.series(rng, slots, 8, 20),
        "min_power": random_cases.series(rng, slots, 0, 8),
        "confidence": rng.uniform(0.1, 1),
        "curtail": bool(rng.random() < 0.5),
    }
    return table | {key: value for key, value in optional.items() if rng.random() < 0.5}


def random_trader(rng, slots):
    table = random_cases.wind(rng, slots) | {"min_power": random_cases.series(rng, slots, 0, 10)}
    table["samples"] = table["samples"][: rng.choice([1, 1, 3, 16])]
    if rng.random() < 0.3:
        table |= {"min_power": 0, "max_power": np.clip(table["samples"][0], 0, None).tolist()}
        table["samples"] = [table["max_power"]]
    return table


@pytest.fixture(params=["inline", "central"])
def dispatch(request, tmp_path):
    def run(agents, load):
        case = build_case(agents, slots=len(load), fixed_load=load)
        inline = request.param == "inline"
        result = solve(case, inline=True, out=tmp_path) if inline else solve_central(case, out=tmp_path)
        assert result.status == "optimal"
        return result, json.loads((tmp_path / "agents/pv.schedule.json").read_bytes())

    return run


@pytest.mark.parametrize(
    ("keys", "load", "power", "spilled", "cost"),
    [
        ({"forecast": [0, 6, 20]}, [10, 10, 10], [0, 6, 10], [0, 0, 10], 28),
        ({"forecast": [-2, 20]}, [10, -1], [-2, 0], [0, 20], 25),
        ({"forecast": [3, 20], "max_power": 7}, [10, 10], [3, 7], [0, 13], 20),
        ({"forecast": [-1, 3, 20], "min_power": 5}, [1, 1, 1], [-1, 3, 5], [0, 0, 15], 10),
        ({"forecast": [3, 20], "curtail": False}, [10, 10], [3, 20], [0, 0], 24),
        ({"forecast": [3, 20], "curtail": False, "max_power": 15}, [10, 10], [3, 15], [0, 5], 19),
        ({"samples": SAMPLES}, [50, 50], [5, 20], [0, 0], 150),
        ({"samples": SAMPLES, "confidence": 0.8}, [50, 50], [2, 10], [0, 0], 176),
        ({"samples": SAMPLES, "confidence": 0.81}, [50, 50], [1, 0], [0, 0], 198),
    ],
)
def test_a_plant_by_hand(dispatch, keys, load, power, spilled, cost):
    result, own = dispatch({"pv": {"kind": "solar"} | keys, "tie": TIE}, load)
    assert result.power["pv"] == pytest.approx(power, abs=5e-3)
    assert (result.net_cost, result.cost["pv"]) == pytest.approx((cost, 0), abs=0.02)
    assert own["details"]["spilled"] == pytest.approx(spilled, abs=5e-3)
    assert own["details"]["output"] == pytest.approx(np.add(power, spilled))
    assert (own["kind"], own["warnings"], len(own["details"]["output_p50"])) == ("solar", [], len(load))


@pytest.mark.parametrize(("confidence", "output"), [(1, 1), (0.28, 19), (0.29, 18), (1e-300, 25)])
def test_confidence_counts_scenarios_exactly(confidence, output):
    table = {"kind": "wind", "samples": [[value] for value in range(1, 26)], "confidence": confidence}
    assert agent_for(table, 1).device.output.tolist() == [output]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"buy_price": 1, "max_power": 5}, "sell_price: this key is required with buy_price; or give neither"),
        ({"sell_price": 1}, "buy_price: this key is required with sell_price; or give neither"),
        ({"buy_price": 1, "sell_price": 0}, "max_power: this key is required with buy_price and sell_price"),
        (TRADE | {"confidence": 0.9}, "confidence: is for an ordinary plant"),
        ({"confidence": 90}, "confidence: "),
        ({"min_power": -1}, "min_power, slot 1: must be at least 0"),
        ({"min_power": 6, "max_power": 5}, "min_power, slot 1: 6 is above max_power"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(CaseError, match=re.escape(f"pv.toml: {message}")):
        agent_for({"kind": "solar", "forecast": 3} | keys, 2)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("make", [random_plant, random_trader])
def test_the_step_the_supply_curve_and_the_model_agree(make, seed):
    rng = np.random.default_rng(seed)
    slots = int(rng.choice([1, 2, 12]))
    agent = agent_for(make(rng, slots), slots)
    direct, reference, curve = (
        agent.prox_operator("direct"),
        agent.prox_operator("clarabel"),
        agent.device.supply_curve(),
    )
    assert all((np.diff(corners, axis=1) >= 0).all() for corners in curve)
    for _ in range(5):
        rho = 10 ** rng.uniform(-1, 1)
        target = rng.normal(10, 20, slots) + rng.uniform(0, 30) / rho
        power, expected = turn(direct, target, rho, rho), turn(reference, target, rho, rho)
        assert power == pytest.approx(expected, abs=5e-3)
        assert direct.cost(power) == pytest.approx(reference.cost(expected), rel=1e-5, abs=0.02)
        on_curve = list(map(np.interp, target, curve.powers + curve.prices / rho, curve.powers))
        assert power == pytest.approx(on_curve, abs=1e-9)
        assert agent.device.violations(outcome(power), 1e-9) == []


def test_a_supply_curve_has_only_the_corners_that_it_needs():
    def corners(keys):
        return agent_for(TRADE | keys, 2).device.supply_curve().prices.shape[1]

    assert corners({"forecast": [0, 6], "max_power": [0, 6]}) == corners({"forecast": [0, 9]}) == 2
    assert corners({"samples": SAMPLES, "sell_price": 5}) == corners({"forecast": 1, "max_power": 0}) == 2
    assert (corners({"forecast": [0, 6]}), corners({"samples": SAMPLES})) == (4, 10)
    assert agent_for(TRADE | {"samples": SAMPLES * 4}, 2).device.supply_curve() is None


@pytest.mark.parametrize("seed", range(10))
def test_random_cases_agree_with_central(seed):
    tables, rng = random_cases.random_tables(seed), np.random.default_rng([seed, 1])
    tables["agents"] |= {name: random_plant(rng, tables["slots"]) for name in ("east", "west")} | {"tie": TIE}
    case = build_case(**tables)
    result, central = solve(case, inline=True), solve_central(case)
    assert result.status == central.status == "optimal"
    assert result.net_cost == pytest.approx(central.net_cost, abs=1e-4 * sum(map(abs, central.cost.values())))


def test_breaches_name_the_slot_and_the_limit():
    plant = {"kind": "solar", "forecast": [-1, 3, 20], "min_power": 5, "max_power": 9}
    for table, plan, message in [
        (plant, outcome([0, 3, 5]), "power is 0 in slot 1, beyond its limit of -1"),
        (plant, outcome([-1, 2, 5]), "power is 2 in slot 2, beyond its limit of 3"),
        (plant, outcome([-1, 3, 10]), "power is 10 in slot 3, beyond its limit of 9"),
        (plant | {"curtail": False}, outcome([-1, 3, 5]), "power is 5 in slot 3, beyond its limit of 9"),
        (plant, outcome([-1, 3, 5], reserve=1), "reserve is 1 in slot 1, beyond its limit of 0"),
        (TRADE | {"forecast": 1}, outcome([0, 9, 8]), "power is 9 in slot 2, beyond its limit of 8"),
    ]:
        assert agent_for(table, 3).device.violations(plan, 0.01) == [message]


def test_starter_gives_no_solar_at_night():
    case = load_case("starter")
    for result in (solve(case, inline=True), solve_central(case)):
        solar = result.power["solar"]
        assert (result.status, result.warnings) == ("optimal", [])
        assert solar[:5] + solar[19:] == pytest.approx([0] * 10, abs=1e-6)
        assert solar[12] == pytest.approx(60, abs=1e-3)


def test_a_bid_beyond_every_scenario_is_warned_of(dispatch):
    _, own = dispatch({"pv": TRADE | {"forecast": [0, 6, 1]}, "tie": TIE | {"max_import": 1}}, [4, 4, 4])
    assert own["details"]["expected_purchase"] == pytest.approx([3, 0, 2], abs=5e-3)
    assert own["details"]["expected_sale"] == pytest.approx([0, 2, 0], abs=5e-3)
    (warning,) = own["warnings"]
    assert "in 2 slots, most of all in slot 1" in warning and "outside every grid connection's limit" in warning
    assert "remove buy_price and sell_price" in warning


def test_a_bid_that_some_scenario_keeps_is_not_warned_of(dispatch):
    result, own = dispatch({"pv": TRADE | {"forecast": [0, 2, 0]}, "tie": TIE}, [4, 4, 4])
    assert result.warnings == own["warnings"] == []


def test_expected_trades_leave_out_what_is_curtailed():
    prices = {"buy_price": [5, 5, -1], "sell_price": [1, -1, -2], "curtail": True}
    review = agent_for(TRADE | prices | {"samples": [[2] * 3, [8] * 3]}, 3).device.review(outcome([4, 4, 4]))
    assert review.details["expected_purchase"].tolist() == [1, 1, 4]
    assert review.details["expected_sale"].tolist() == [2, 0, 0]
    assert (review.details["output_p50"].tolist(), review.warnings) == ([5, 5, 5], [])
