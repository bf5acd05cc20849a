"""A load's energy limits, over the horizon and between due times."""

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

UTILITIES = ["none", "linear", "quadratic", "mixed", "points"]
# Due at 06:00, it has a cut period of two slots, a whole one of four, and two more of an open one.
TWO_DAYS = Horizon(8, 360, "2026-01-05T18:00:00+00:00")
THREE_DAYS = Horizon(24, 180, "2026-01-05T15:00:00+00:00")


def car(**others):
    return {"kind": "load", "max_power": 10} | others


def tie(price):
    return {"kind": "grid", "max_import": 100, "buy_price": price}


def random_load(rng, utility, whole_numbers=False):
    """For THREE_DAYS. Whole numbers make ties."""

    def draw(low, high, size=24):
        return np.round(rng.uniform(low, high, size), 0 if whole_numbers else 6)

    present = np.arange(24) % 4 != rng.integers(4)
    table = car(min_power=draw(0, 1) * present, max_power=draw(6, 12) * present)
    table["utility"] = {
        "none": {},
        "linear": {"linear": draw(0, 3), "constant": 2},
        "quadratic": {"linear": draw(0, 9), "quadratic": -rng.uniform(0.05, 1, 24)},
        "mixed": {"linear": draw(0, 9), "quadratic": -0.5 * rng.integers(2, size=24)},
        "points": {"points": [[0, 0], [2, 8], [7, 13], [12, 8]]},
    }[utility]
    due = rng.random() < 0.6
    least = float(draw(20, 100, None)) * (1 if due else 3)
    return table | {"due": "07:00" if due else None, "min_energy": least, "max_energy": least + rng.choice([0, 20])}


def test_a_car_takes_no_more_than_it_holds_at_negative_prices():
    table = car(max_power=[0, 11, 11, 11, 0], min_energy=10)
    market = tie([0.1, -0.03, -0.02, -0.01, 0.05]) | {"max_import": 20, "max_export": 20, "sell_price": -1}
    for most, expected in [(None, [11, 11, 11]), (10, [10, 0, 0]), (15, [11, 4, 0]), (33, [11, 11, 11])]:
        for result in solved_both_ways({"ev": table | {"max_energy": most}, "tie": market}, [1] * 5):
            assert result.power["ev"] == near([0, *(-power for power in expected), 0])


@pytest.mark.parametrize(
    ("keys", "price", "consumption"),
    [
        ({"min_energy": 90}, [2, 1, 4, 3, 5, 6, 1, 2], [5, 10, 5, 10, 0, 0, 0, 0]),
        ({"max_energy": 90}, [-2, -1, -4, -3, -5, 6, -1, -2], [10, 5, 5, 0, 10, 0, 5, 10]),
        ({"min_energy": 30, "max_energy": 48}, [2, 1, -4, -3, 5, 6, 1, 2], [0, 5, 8, 0, 0, 0, 0, 0]),
        # The first period can reach only 120.
        ({"min_energy": 150}, [2, 1, 4, 3, 5, 6, 1, 2], [10, 10, 10, 10, 5, 0, 0, 0]),
        # The slot from 06:00 to 12:00 is too late.
        ({"min_energy": 30, "due": "11:59"}, [3, 2, 1, 4, 5, 6, 1, 2], [0, 5, 5, 0, 0, 0, 0, 0]),
        # The last due time is the horizon's end.
        ({"min_energy": 30, "due": "18:00"}, [3, 2, 1, 4, 5, 6, 3, 2], [0, 0, 5, 0, 0, 0, 0, 5]),
    ],
)
def test_limits_count_between_due_times(keys, price, consumption):
    agents = {"ev": car(due="06:00") | keys, "tie": tie(price)}
    for result in solved_both_ways(agents, [1] * 8, slot_minutes=360, start=TWO_DAYS.start):
        assert result.power["ev"] == near([-power for power in consumption])


@pytest.mark.parametrize(
    ("start", "due", "lengths"),
    [
        ("2026-03-28T07:00:00+01:00", "07:00", [46, 48, 6]),
        ("2026-10-24T07:00:00+02:00", "07:00", [50, 48, 2]),
        ("2026-03-28T12:00:00+01:00", "02:30", [28, 47, 25]),
        ("2026-10-24T12:00:00+02:00", "02:30", [29, 50, 21]),
        ("2026-06-01T06:45:00+02:00", "07:00", [48, 48, 4]),
        ("2026-06-01T23:30:00+02:00", "00:00", [1, 48, 48, 3]),
    ],
)
def test_periods_follow_the_local_clock(start, due, lengths):
    device = agent_for(car(max_energy=0.5, due=due), Horizon(100, 30, start, "Europe/Berlin")).device
    assert turn(device, np.full(100, -5.0), 1, 1) == pytest.approx(-1 / np.repeat(lengths, lengths))


def test_a_capped_first_period_is_warned_of():
    capped, met = (agent_for(car(min_energy=need, due="06:00"), TWO_DAYS).device for need in (150, 120))
    assert capped.review(outcome([-10] * 8)).warnings == [
        "min_energy is 150, but max_power allows only 120 from 2026-01-05 18:00 to 2026-01-06 06:00, "
        "so it takes all that it can"
    ]
    assert met.review(outcome([-10] * 8)).warnings == []


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("utility", UTILITIES)
def test_direct_prox_solves_the_models_prox(utility, seed):
    rng = np.random.default_rng(seed)
    agent = agent_for(random_load(rng, utility, whole_numbers=seed % 2), THREE_DAYS)
    turns = [(rng.normal(rng.uniform(-12, 8), 8, 24), 10 ** rng.uniform(-1, 1)) for _ in range(5)]
    turns += [(4.0 * rng.integers(-3, 3, 24), 1.0), (np.full(24, -20.0), 2.0), (np.zeros(24), 1.0)]
    assert_step_solves_the_model(agent, turns)


@pytest.mark.parametrize(
    "keys",
    [
        {"min_energy": 40},
        {"max_energy": 0},
        {"min_power": 2, "max_energy": 8},
        {"min_power": 10, "min_energy": 40, "max_energy": 40},
        {"max_power": [0, 0, 3, 0], "min_energy": 1},
        {"max_power": 0, "max_energy": 0},
    ],
)
def test_direct_prox_with_no_room(keys):
    rng = np.random.default_rng(0)
    agent = agent_for(car(utility={"linear": 1}) | keys, Horizon(4))
    assert_step_solves_the_model(agent, [(rng.normal(0, 10, 4), 1.0) for _ in range(4)])
    assert_step_holds_at_extreme_rho(agent.device, rng.normal(1, 3, 4), rng.normal(0, 10, 4))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("utility", UTILITIES)
def test_direct_prox_at_extreme_rho(utility, seed):
    rng = np.random.default_rng(seed)
    device = agent_for(random_load(rng, utility, whole_numbers=seed % 2), THREE_DAYS).device
    assert_step_holds_at_extreme_rho(device, rng.normal(2, 3, 24).round(0 if seed % 2 else 6), rng.normal(-3, 8, 24))


@pytest.mark.parametrize("rho", [1e-12, 1, 1e90])
def test_a_limit_that_means_none(rho):
    device = agent_for(car(max_power=1e9, min_energy=9, max_energy=12), Horizon(3)).device
    assert turn(device, np.array([-1.0, -2.0, 50.0]), rho, rho) == pytest.approx([-4, -5, 0], abs=1e-11)
    assert turn(device, np.array([-2e9, -2e9 - 2, 0]), rho, rho) == pytest.approx([-5, -7, 0], abs=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_random_cases_agree_with_central(seed):
    rng = np.random.default_rng(seed)
    agents = {f"load{number}": random_load(rng, UTILITIES[(seed + number) % 5]) for number in range(3)}
    agents["tie"] = tie(rng.uniform(-1, 6, 24)) | {"max_import": 20}
    agents["gas"] = {"kind": "generator", "max_power": 100, "cost": {"linear": 7}}
    distributed, central = solved_both_ways(agents, rng.uniform(2, 15, 24), slot_minutes=180, start=THREE_DAYS.start)
    assert distributed.net_cost == pytest.approx(central.net_cost, rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_supply_curve_unless_energy_can_bind(seed):
    rng = np.random.default_rng(seed)
    table = random_cases.load(rng, 20) | {"min_energy": 0, "max_energy": 1e9}
    assert_supply_curve_gives_the_step(agent_for(table, Horizon(20)).device, rng)
    for key in ("min_energy", "max_energy"):
        assert agent_for(table | {key: 150}, Horizon(20)).device.supply_curve() is None


@pytest.mark.parametrize(
    ("consumption", "breaches"),
    [
        ([0, 5, 2, 2, 2, 2, 0, 0], []),
        ([0, 5, 2, 2, 2, 2, -1, 1], ["consumption is -1 in slot 7, beyond its limit of 0"]),
        ([0, 5, 1, 1, 1, 1, 0, 0], ["the energy consumed is 24 in slot 6, beyond its limit of 30"]),
        ([0, 5, 2, 2, 2, 2, 5, 5], ["the energy consumed is 60 in slot 8, beyond its limit of 48"]),
    ],
)
def test_breaches(consumption, breaches):
    device = agent_for(car(min_energy=30, max_energy=48, due="06:00"), TWO_DAYS).device
    assert device.violations(outcome([-power for power in consumption]), 1e-6) == breaches


def test_without_its_need_it_keeps_its_other_limits():
    device = agent_for(car(min_energy=8, max_energy=12), Horizon(4)).device
    ((key, relieved),) = device.without_energy_needs().items()
    assert key == "min_energy"
    assert turn(relieved, np.zeros(4), 1, 1) == pytest.approx([0] * 4)
    assert turn(relieved, np.full(4, -9.0), 1, 1) == pytest.approx([-3] * 4)
    assert relieved.without_energy_needs() == {}
    assert turn(device, np.zeros(4), 1, 1) == pytest.approx([-2] * 4)


@pytest.mark.parametrize(
    ("keys", "start", "message"),
    [
        ({"min_energy": 5, "max_energy": 4}, None, "min_energy: 5 is above max_energy, 4"),
        ({"min_power": 1, "max_energy": 4}, None, "max_energy: is 4, but min_power takes 48"),
        ({"due": "07:00"}, None, "due: needs the time of day, so set `start` in build_case"),
        ({"due": "7 am"}, "2026-03-28T00:00", "due: '7 am' is not a time of day"),
        (
            {"due": "07:00", "min_energy": 235},
            "2026-03-28T00:00",
            "min_energy: is 235, but max_power allows only 230 from 2026-03-28 07:00 to 2026-03-29 07:00",
        ),
        (
            {"due": "07:00", "min_energy": 250},
            "2026-06-01T07:00",
            "min_energy: is 250, but max_power allows only 240 from 2026-06-01 07:00 to 2026-06-02 07:00",
        ),
        (
            {"due": "07:00", "min_power": 1, "max_energy": 24},
            "2026-10-24T00:00",
            "max_energy: is 24, but min_power takes 25 from 2026-10-24 07:00 to 2026-10-25 07:00",
        ),
    ],
)
def test_bad_input(keys, start, message):
    with pytest.raises(CaseError) as refusal:
        build_case({"ev": car(**keys)}, slots=48, fixed_load=0, start=start, timezone="Europe/Berlin")
    assert f"agents['ev']: {message}" in str(refusal.value)
