"""Cases small enough to solve by hand, in which each parameter binds. Both solvers must find the answer."""

import pytest
from microdispatch import configs
from microdispatch.study import build_case, solve, solve_central


@pytest.fixture(params=["distributed", "central"])
def dispatch(request):
    def run(agents, demand, **grid):
        case = build_case(agents, slots=len(demand), fixed_load=demand, **grid)
        result = solve_central(case) if request.param == "central" else solve(case, inline=True)
        assert result.status == "optimal"
        return result

    return run


def near(values):
    return pytest.approx(values, abs=0.01, rel=2e-4)


def generator(price, **others):
    return {"kind": "generator", "max_power": 100, "cost": {"linear": price}} | others


def market(buy, sell=None, **others):
    table = {"kind": "grid", "max_import": 100, "max_export": 100, "buy_price": buy}
    return table | {"sell_price": buy if sell is None else sell} | others


def test_limits_and_costs_vary_by_slot(dispatch):
    result = dispatch(
        {"a": generator([1, 1, 9], max_power=[10, 30, 30], min_power=[0, 0, 4]), "b": generator(5)}, [20] * 3
    )
    assert result.power["a"] == near([10, 20, 4])
    assert result.price == near([5, 1, 5])


def test_piecewise_cost_stops_at_a_kink(dispatch):
    result = dispatch({"a": generator(0, cost={"points": [[0, 7], [40, 47], [100, 647]]}), "b": generator(5)}, [30, 70])
    assert result.power["a"] == near([30, 40])
    assert result.net_cost == near(37 + 47 + 150)


def test_ramps_and_initial_power(dispatch):
    slow = generator([1, 1, 1, 1, 6], ramp_up=10, ramp_down=15, initial_power=5)
    result = dispatch({"slow": slow, "b": generator(5)}, [60] * 5)
    assert result.power["slow"] == near([15, 25, 35, 45, 30])


def test_a_ramp_of_10_an_hour_allows_2_5_a_quarter(dispatch):
    result = dispatch({"slow": generator(1, ramp_up=10, initial_power=0), "b": generator(5)}, [60] * 4, slot_minutes=15)
    assert result.power["slow"] == near([2.5, 5, 7.5, 10])


def test_a_flat_day_costs_the_same_in_24_slots_as_in_96(dispatch):
    agents = {
        "a": generator(0, cost={"quadratic": 0.1, "linear": 2, "constant": 30}),
        "load": {"kind": "load", "max_power": 20, "min_energy": 240, "utility": {"quadratic": -0.1}},
        "wind": {"kind": "wind", "max_power": 5, "forecast": 4, "buy_price": 3, "sell_price": 1},
    }
    for slots in (24, 96):
        result = dispatch(agents, [45] * slots, slot_minutes=1440 / slots)
        assert result.net_cost == near(24 * (250 + 100 + 30 + 10 + 3))


def test_reserve_holds_back_the_cheap_generator_and_has_a_price(dispatch):
    result = dispatch({"a": generator(1), "b": generator(5, provides_reserve=False)}, [95, 50], spinning_reserve=20)
    assert result.power["a"] == near([80, 50])
    assert result.reserve_price == near([4, 0])
    assert list(result.reserve) == ["a"]
    assert result.reserve["a"][0] == near(20)


def test_load_with_piecewise_utility(dispatch):
    load = {"kind": "load", "min_power": 2, "max_power": 30, "utility": {"points": [[0, 0], [10, 80], [30, 120]]}}
    assert dispatch({"load": load, "a": generator([1, 5, 9])}, [0, 0, 0]).power["load"] == near([-30, -10, -2])


def test_min_energy_is_taken_where_it_is_cheapest(dispatch):
    load = {"kind": "load", "max_power": 10, "min_energy": 7}
    assert dispatch({"load": load, "a": generator([3, 1, 2])}, [5] * 3, slot_minutes=30).power["load"] == near(
        [0, -10, -4]
    )


def test_wind_bids_the_newsvendor_quantile(dispatch):
    samples = [[output] for output in range(1, 11)]
    wind = {"kind": "wind", "max_power": 60, "samples": samples, "buy_price": 12, "sell_price": 2}
    # (5.5 − 2)/(12 − 2) = 0.35 of the samples must lie below it.
    result = dispatch({"wind": wind, "a": generator(5.5)}, [50])
    assert result.power["wind"] == near([4])
    assert result.cost["wind"] == near((12 * (3 + 2 + 1) - 2 * 21) / 10)


def test_wind_at_one_price_needs_only_its_mean(dispatch):
    wind = {
        "kind": "wind",
        "min_power": 1,
        "max_power": 20,
        "samples": [[0, 0], [10, 10]],
        "buy_price": 4,
        "sell_price": 4,
    }
    result = dispatch({"wind": wind, "a": generator([5, 3])}, [50, 50])
    assert result.power["wind"] == near([20, 1])
    assert result.cost["wind"] == near(4 * 15 - 4 * 4)


@pytest.mark.parametrize(
    ("curtail", "buy", "promise", "cost"),
    [(False, 9, 10, -2 * 10), (True, 9, 0, 0), (False, -1, 10, -2 * 10), (True, -1, 0, 0)],
)
def test_negative_prices_with_and_without_curtail(dispatch, curtail, buy, promise, cost):
    solar = {"kind": "solar", "max_power": 30, "forecast": 10, "buy_price": buy, "sell_price": -5, "curtail": curtail}
    result = dispatch({"solar": solar, "market": market(-2)}, [20])
    assert result.price == near([-2])
    assert result.power["solar"] == near([promise])
    assert result.net_cost == near(cost if promise else -2 * 20)


def test_grid_limits_and_spread(dispatch):
    connection = market([2, 9, 9], [1, 8, 1], max_import=15, max_export=25)
    result = dispatch({"market": connection, "a": generator(5)}, [20] * 3)
    assert result.power["market"] == near([15, -25, 0])


BATTERY = {"kind": "storage", "capacity": 100, "max_charge": 10, "max_discharge": 50, "initial_energy": 20}


@pytest.mark.parametrize(
    ("keys", "power"),
    [
        ({}, [-10, 10]),
        ({"capacity": 26}, [-6, 6]),
        ({"max_discharge": 4}, [-4, 4]),
        ({"charge_efficiency": 0.8, "discharge_efficiency": 0.5}, [-10, 4]),
        ({"final_energy": 0}, [-10, 30]),
        ({"final_energy": 0, "min_energy": 12}, [-10, 18]),
        ({"final_energy": 27}, [-10, 3]),
        ({"wear_cost": 9.5}, [0, 0]),
        ({"max_charge": 0, "final_energy": 5}, [0, 15]),
        ({"capacity": 0, "initial_energy": 0}, [0, 0]),
    ],
)
def test_storage(dispatch, keys, power):
    assert dispatch({"battery": BATTERY | keys, "market": market([1, 10])}, [30, 30]).power["battery"] == near(power)


def test_a_full_battery_paid_to_consume_shares_the_slot_between_charge_and_discharge(dispatch):
    battery = BATTERY | {"capacity": 20, "max_discharge": 10, "charge_efficiency": 0.5}
    # charge + discharge = 10, and discharge = charge/2.
    assert dispatch({"battery": battery, "market": market(-3)}, [30]).power["battery"] == near([-10 / 3])


def test_a_site_is_its_devices_together(dispatch):
    members = [generator(1, name="cheap", max_power=30), BATTERY | {"name": "battery"}]
    result = dispatch(
        {"site": {"kind": "site", "devices": members}, "b": generator(5, provides_reserve=False)},
        [10, 60],
        spinning_reserve=5,
    )
    assert result.power["site"] == near([10, 35])


def test_an_electric_vehicle_charges_in_the_cheapest_hours_before_its_deadline(dispatch):
    vehicle = {
        "kind": "custom",
        "class": f"{configs.FOLDER / 'campus' / 'electric_vehicle.py'}:ElectricVehicle",
        "parameters": {"max_charge": 10, "energy": 14, "arrives": 1, "leaves": 4},
    }
    result = dispatch({"van": vehicle, "market": market([1, 5, 3, 4, 1])}, [5] * 5)
    assert result.power["van"] == near([0, 0, -10, -4, 0])


@pytest.mark.parametrize(
    ("model", "power"),
    [
        ("0, [cp.sum(power) == 0, cp.abs(power) <= 7]", [-7, 7]),
        ("cp.sum_squares(power) / 2, []", [1, 10]),
    ],
)
def test_custom_devices_with_a_fixed_sum_or_no_limits(dispatch, tmp_path, model, power):
    code = (
        f"import cvxpy as cp\nclass Own:\n def __init__(self, horizon): pass\n def model(self, power): return {model}"
    )
    (tmp_path / "own.py").write_text(code)
    agents = {"own": {"kind": "custom", "class": "own.py:Own"}, "market": market([1, 10])}
    assert dispatch(agents, [30, 30], folder=tmp_path).power["own"] == near(power)
