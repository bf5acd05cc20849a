"""The tie to the main grid: one-sided slots and peak charges."""

import subprocess
import sys

import numpy as np
import pytest
import random_cases
from microdispatch.casefile.errors import CaseError
from microdispatch.casefile.horizon import Horizon
from microdispatch.study import build_case
from single_devices import (
    agent_for,
    assert_step_holds_at_extreme_rho,
    assert_step_solves_the_model,
    assert_supply_curve_gives_the_step,
    near,
    outcome,
    solved_both_ways,
)
from turns import turn

LAYOUTS = ["one", "disjoint", "intervals", "overlapping", "overlapping intervals"]


def tie(*charges, **others):
    return {"kind": "grid", "max_import": 100, "buy_price": 1, "peak_charges": list(charges)} | others


def generator(price, **others):
    return {"kind": "generator", "max_power": 100, "cost": {"linear": price}} | others


def random_tie(rng, slots, layout, whole_numbers=False):
    """For 15-minute slots. Whole numbers make ties."""

    def draw(low, high, size=None):
        return np.round(rng.uniform(low, high, size), 0 if whole_numbers else 6)

    length = int(rng.integers(2, 6)) if "intervals" in layout else 1
    if layout.startswith("overlapping"):
        counted = rng.random(slots) < 0.9
        windows = [np.repeat(rng.random(slots) < share, length)[:slots] & counted for share in (1, 0.6, 0.4, 0.5)]
        windows = windows[rng.integers(2) :][: rng.integers(2, 5)]
    else:
        owner = rng.choice(3, slots, p=[0.6, 0.3, 0.1])
        windows = [owner < 2] if layout == "one" else [owner == 0, owner == 1]
    charges = [
        {"price": draw(0, 6), "when": window * 1.0, "so_far": draw(0, 8) * rng.integers(2)}
        | {"interval_minutes": 15 * length}
        for window in windows
    ]
    buy = draw(-2, 4, slots)
    limits = {key: draw(3, 12, slots) * (rng.random(slots) < 0.8) for key in ("max_import", "max_export")}
    one_sided = limits["max_import"] * limits["max_export"] == 0
    return tie(*charges, buy_price=buy, sell_price=buy - draw(0, 2, slots) + 3 * one_sided, **limits)


def test_an_import_only_connection_may_have_a_negative_price():
    battery = {"kind": "storage", "capacity": 10, "initial_energy": 5, "max_charge": 5, "max_discharge": 5}
    battery |= {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    table = tie(max_import=20, max_export=0, buy_price=[-0.02, 0.07, 0.28, 0.28], sell_price=0)
    for result in solved_both_ways({"b": battery, "tie": table}, [1] * 4):
        assert result.power["tie"] == near([6, 0, 0, 0])
        assert result.net_cost == pytest.approx(-0.12, abs=1e-4)


def test_by_default_it_exports_nothing_and_needs_no_sell_price():
    for result in solved_both_ways({"tie": tie(buy_price=[1, 9]), "gas": generator(5)}, [10, 10]):
        assert result.power["tie"] == near([10, 0])


def test_selling_may_pay_more_in_slots_that_go_one_way():
    table = tie(max_import=[20, 0, 0], max_export=[0, 20, 20], buy_price=1, sell_price=[9, 9, 3])
    for result in solved_both_ways({"tie": table, "gas": generator(5)}, [10] * 3):
        assert result.power["tie"] == near([10, -20, 0])
        assert result.net_cost == near(10 - 180 + 150 + 50)


@pytest.mark.parametrize(
    ("charges", "imports", "billed"),
    [
        # Gas costs 4 more in each hour that it runs, so a charge of 10 is worth shaving two hours but not three.
        ([{"price": 10}], [10, 20, 20, 20], 200),
        ([{"price": 10, "so_far": 25}], [10, 20, 25, 25], 0),
        ([{"price": 10, "so_far": 5}], [10, 20, 20, 20], 150),
        ([{"price": 6, "when": [1, -2, 0.5, 0]}], [10, 20, 20, 40], 120),
        ([{"price": 6, "when": [1, 1, 0, 0]}, {"price": 6, "when": [0, 0, 1, 1]}], [10, 10, 30, 30], 240),
        ([{"price": 6}, {"price": 5, "when": [0, 1, 1, 0]}], [10, 20, 20, 20], 220),
        ([{"price": 3}, {"price": 5, "when": [0, 1, 1, 0]}], [10, 20, 20, 40], 220),
        ([{"price": 0}, {"price": 9, "when": 0}], [10, 20, 30, 40], 0),
    ],
)
def test_peak_charges_bind(charges, imports, billed):
    for result in solved_both_ways({"tie": tie(*charges), "gas": generator(5)}, [10, 20, 30, 40]):
        assert result.power["tie"] == near(imports)
        assert result.cost["tie"] == near(sum(imports) + billed)


def test_a_peak_is_paid_once_whatever_the_slot_length():
    agents = {"tie": tie({"price": 6}), "gas": generator(5)}
    for result in solved_both_ways(agents, [10] * 4 + [30] * 4, slot_minutes=15):
        assert result.power["tie"] == near([10] * 8)
        assert result.net_cost == near(20 + 100 + 60)


def test_an_interval_is_shaved_in_its_cheapest_slot():
    agents = {"tie": tie({"price": 12, "interval_minutes": 120}), "gas": generator([5, 5, 5, 6])}
    for result in solved_both_ways(agents, [10, 20, 40, 20]):
        assert result.power["tie"] == near([10, 20, 10, 20])
        assert result.cost["tie"] == near(60 + 12 * 15)


@pytest.mark.parametrize(
    "charges",
    [
        [{"price": 6}, {"price": 1, "interval_minutes": 120}],
        [{"price": 1}] * 7,
    ],
)
def test_the_model_serves_where_there_is_no_direct_prox(charges):
    assert agent_for(tie(*charges), Horizon(4)).device.direct_prox() is None
    for result in solved_both_ways({"tie": tie(*charges), "gas": generator(5)}, [10, 20, 30, 40]):
        assert result.power["tie"] == near([10, 20, 30, 30])
        assert result.cost["tie"] == near(90 + 7 * 30)


@pytest.mark.parametrize(
    ("horizon", "keys", "power", "peak"),
    [
        (Horizon(4, 15), {"interval_minutes": 30}, [8, -8, 1, 1], 4),
        (Horizon(4, 15), {"interval_minutes": 60, "when": [1, 1, 0, 0]}, [8, 2, 50, 0], 5),
        (Horizon(4, 15), {"interval_minutes": 10}, [8, 2, 0, 0], 8),
        (Horizon(4, 15), {"interval_minutes": 45}, [9, 0, 0, 4], 4),
        (Horizon(4, 15), {"interval_minutes": 1.5e12}, [9, 0, 0, 3], 3),
        (Horizon(4, 15), {"so_far": 7}, [-1, 2, 3, 4], 7),
        (Horizon(4, 15, "2026-01-05T00:15:00+00:00"), {"interval_minutes": 30}, [8, 2, 0, 6], 8),
        (Horizon(4, 15, "2026-01-05T00:00:00+05:45", "Asia/Kathmandu"), {"interval_minutes": 60}, [8, 0, 0, 0], 2),
        # The hour that repeats is an interval of its own, and the one that is skipped shortens its interval.
        (Horizon(4, 30, "2026-10-25T02:00:00+02:00", "Europe/Berlin"), {"interval_minutes": 60}, [8, 4, 0, 0], 6),
        (Horizon(4, 60, "2026-03-29T01:00:00+01:00", "Europe/Berlin"), {"interval_minutes": 120}, [0, 8, 2, 2], 8),
        (Horizon(4, 1440, "2026-01-03T00:00:00+00:00"), {"interval_minutes": 10080}, [8, 4, 0, 0], 6),
    ],
)
def test_the_billed_peak(horizon, keys, power, peak):
    device = agent_for(tie({"price": 3} | keys, buy_price=0, sell_price=0, max_export=9), horizon).device
    details = device.review(outcome(power)).details
    assert details["billed_peak_1"] == pytest.approx(peak * np.array(keys.get("when", [1] * 4)))
    assert device.cost(outcome(power).power) * horizon.slot_hours == pytest.approx(3 * (peak - keys.get("so_far", 0)))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_direct_prox_solves_the_models_prox(layout, seed):
    rng = np.random.default_rng(seed)
    slots = [1, 2, 7, 13, 24, 24, 30, 30][seed]
    agent = agent_for(random_tie(rng, slots, layout, whole_numbers=seed % 2), Horizon(slots, 15))
    turns = [(rng.normal(6, 8, slots), 10 ** rng.uniform(-1, 1.5)) for _ in range(5)]
    turns += [(4.0 * rng.integers(-1, 5, slots), 1.0), (np.full(slots, 9.0), 2.0), (np.zeros(slots), 1.0)]
    assert_step_solves_the_model(agent, turns)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_direct_prox_at_extreme_rho(layout, seed):
    rng = np.random.default_rng(seed)
    device = agent_for(random_tie(rng, 24, layout, whole_numbers=seed % 2), Horizon(24, 15)).device
    assert_step_holds_at_extreme_rho(device, rng.normal(3, 3, 24), rng.normal(5, 8, 24))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_limit_that_means_none_changes_nothing(layout):
    rng = np.random.default_rng(0)
    table, target = random_tie(rng, 24, layout), rng.normal(10, 10, 24)
    ample, huge = (
        turn(agent_for(table | {"max_import": limit, "max_export": 0}, Horizon(24, 15)).device, target, 1, 1)
        for limit in (100, 1e9)
    )
    assert huge == pytest.approx(ample, abs=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_random_cases_agree_with_central(seed):
    rng = np.random.default_rng(seed)
    agents = {
        "tie": random_tie(rng, 12, LAYOUTS[seed % 5]),
        "gas": generator(0, cost={"linear": rng.uniform(1, 5, 12), "quadratic": 0.2 * (seed // 5)}),
        "pump": {"kind": "load", "max_power": 6, "min_energy": 8},
    }
    distributed, central = solved_both_ways(agents, rng.uniform(2, 15, 12), slot_minutes=15)
    assert distributed.net_cost == pytest.approx(central.net_cost, rel=1e-4)


def test_peak_charges_need_no_heavy_library():
    agents = {"tie": tie({"price": 6, "interval_minutes": 120}), "gas": generator(5)}
    script = (
        "import sys; from microdispatch.study import build_case, solve;"
        f"result = solve(build_case({agents}, slots=4, fixed_load=[1, 2, 3, 4]), inline=True);"
        "print(result.status, sorted({'cvxpy', 'scipy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-P", "-c", script], text=True).strip() == "optimal []"


@pytest.mark.parametrize("seed", range(4))
def test_supply_curve(seed):
    rng = np.random.default_rng(seed)
    table = random_tie(rng, 20, "one") | {"peak_charges": []} if seed % 2 else random_cases.grid(rng, 20)
    assert_supply_curve_gives_the_step(agent_for(table, Horizon(20)).device, rng)
    assert agent_for(table | {"peak_charges": [{"price": 1}]}, Horizon(20)).device.supply_curve() is None


def test_breaches():
    device = agent_for(tie(max_import=[5, 6, 7], max_export=2, sell_price=0), Horizon(3)).device
    assert device.violations(outcome([5.05, -2.05, 0]), 0.1) == []
    assert device.violations(outcome([5, 8, -3]), 0.1) == [
        "import is 8 in slot 2, beyond its limit of 6",
        "export is 3 in slot 3, beyond its limit of 2",
    ]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (tie(max_export=[0, 1]), "sell_price: this key is required, since max_export is above 0"),
        (tie(max_export=[0, 1], sell_price=2), "sell_price, slot 2: 2 is above buy_price, 1,"),
        (tie({"when": 1}), "peak_charges[1].price: this key is required"),
        (tie({"price": -1}), "peak_charges[1].price: expected a number >= 0"),
        (tie({"price": 1}, {"price": 1, "when": [1]}), "peak_charges[2].when: has 1 values, but the grid has 2 slots"),
        (
            tie({"price": 1, "interval_minutes": 90}),
            "peak_charges[1].interval_minutes: is 90, which is not a whole number of the grid's 60-minute slots",
        ),
    ],
)
def test_bad_input(table, message):
    with pytest.raises(CaseError) as refusal:
        build_case({"tie": table}, slots=2, fixed_load=1)
    assert f"agents['tie']: {message}" in str(refusal.value)
