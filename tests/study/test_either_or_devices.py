"""Loads that stop, and ties and stores that flow one way: whole cases worked by hand, once and through time."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from dispatching import battery, case_of, generator, own_schedules, site, solar, tie
from live_site import LiveSite
from microdispatch.live.connectors.http.documents import setpoint
from microdispatch.study import build_case, replay, solve
from microdispatch.study.verification import breaches
from single_devices import near

QUICK = {"admm": {"effort": 0.15}}
# A later window has only a share of the effort, and needs some to leave the choices of the one before.
THOROUGH = {"admm": {"effort": 1}}
START = datetime(2026, 6, 1)


def washer(**keys):
    limits = {"min_power": 2, "max_power": 2, "min_energy": 4, "max_energy": 4}
    return {"kind": "load", "can_stop": True, "min_up_hours": 2} | limits | keys


def diesel(**keys):
    return generator(1, can_stop=True, min_power=2) | keys


def daily(*values):
    return {"daily": {f"{hour:02}:00": value for hour, value in enumerate(values)}}


@pytest.fixture
def solved(tmp_path):
    def run(agents, demand):
        case = case_of(agents, demand, **QUICK)
        result = solve(case, inline=True, out=tmp_path)
        assert result.status in ("optimal", "feasible"), result.message
        assert breaches(case, result, tmp_path) == []
        return result, {name: own["details"] for name, own in own_schedules(tmp_path, case.names).items()}

    return run


def test_a_washer_takes_the_cheapest_two_hours_in_a_row(solved):
    result, details = solved({"washer": washer(start_cost=0.5), "tie": tie([1, 5, 2, 2, 5])}, [1] * 5)
    assert details["washer"]["on"] == [0, 0, 1, 1, 0]
    assert (result.status, result.net_cost) == ("optimal", near(15 + 8 + 0.5))


def test_a_car_charges_above_its_least_power_and_only_while_at_home(solved):
    car = {"kind": "load", "can_stop": True, "min_power": 1.4, "max_power": [11, 0, 11, 11], "min_energy": 12}
    result, _ = solved({"car": car, "tie": tie([2, 0.1, 1, 3])}, [1] * 4)
    assert result.power["car"] == near([-1.4, 0, -10.6, 0])


def test_a_load_is_worth_its_constant_only_while_on(solved):
    pump = {"kind": "load", "can_stop": True, "min_power": 2, "max_power": 2, "utility": {"constant": 5}}
    result, _ = solved({"pump": pump, "tie": tie([2, 3])}, [1, 1])
    assert (result.power["pump"], result.net_cost) == (near([-2, 0]), near(5 + 4 - 5))


def test_a_home_sells_above_the_price_at_which_it_buys(solved):
    grid = tie(1, max_import=5, max_export=5, sell_price=2, one_way=True, peak_charges=[{"price": 0.5}])
    result, details = solved({"pv": solar([0, 4]), "tie": grid}, [1, 1])
    assert (result.power["tie"], result.net_cost) == (near([1, -3]), near(1 + 0.5 - 6))
    assert details["tie"]["on"] == [1, 0]


def test_a_full_battery_makes_room_at_negative_prices_and_burns_nothing(solved):
    store = battery(capacity=2, initial_energy=2, max_charge=4, max_discharge=4, charge_efficiency=0.5, one_way=True)
    result, details = solved({"battery": store, "tie": tie(-1)}, [5, 5])
    assert (result.status, result.power["battery"]) == ("optimal", near([2, -4]))
    assert np.minimum(details["battery"]["charge"], details["battery"]["discharge"]) == near([0, 0])


def test_two_machines_take_turns_behind_one_fuse(solved):
    home = site({"washer": washer(), "dryer": washer(min_energy=2, max_energy=2, min_up_hours=0)}, max_import=3)
    result, details = solved({"home": home, "tie": tie([1, 1, 2, 9])}, [1] * 4)
    assert result.power["home"] == near([-2, -2, -2, 0])
    assert np.add(details["home"]["washer/on"], details["home"]["dryer/on"]).tolist() == [1, 1, 1, 0]


def test_a_site_runs_its_diesel_once_and_stores_the_rest(solved):
    plant = site({"diesel": diesel(cost={"linear": 1, "constant": 3}), "battery": battery()})
    result, details = solved({"plant": plant}, [1, 1, 1])
    assert (details["plant"]["diesel/on"], result.net_cost) == ([1, 0, 0], near(6))


def replayed(agents, demand, hours, slots, **grid):
    case = build_case(agents, slots=slots, fixed_load=demand, start=START.isoformat(), **QUICK | grid)
    found = replay(case, until=START + timedelta(hours=hours), inline=True, verify=True)
    assert [text for text in found.warnings if "breaks a limit" in text] == []
    return found


@pytest.mark.parametrize("in_a_site", [False, True])
def test_a_replay_finishes_the_wash_that_it_began_and_pays_one_start(in_a_site):
    machine = washer(start_cost=0.5, due="05:00")
    agents = {"home": site({"washer": machine}) if in_a_site else machine, "tie": tie(daily(5, 1, 3, 5, 2))}
    found = replayed(agents, 1, 5, slots=5)
    assert (found.power["home"], found.net_cost) == (near([0, -2, -2, 0, 0]), near(16 + 8 + 0.5))


def test_a_replay_keeps_a_diesel_on_for_its_time():
    agents = {"diesel": diesel(min_up_hours=3, start_cost=1), "tie": tie(daily(9, 0.5))}
    found = replayed(agents, 3, 4, slots=2, **THOROUGH)
    assert (found.power["diesel"], found.net_cost) == (near([3, 2, 2, 0]), near(1 + 7 + 2.5))


def test_a_replay_bills_each_way_at_its_own_price():
    grid = tie(1, max_import=5, max_export=5, sell_price=daily(2, 2, 1.5), one_way=True)
    store = battery(capacity=1, final_energy=0, charge_efficiency=0.8, one_way=True)
    found = replayed({"pv": solar(daily(0, 4)), "battery": store, "tie": grid}, 1, 2, slots=2)
    assert (found.power["tie"], found.net_cost) == (near([2.25, -4]), near(2.25 - 8))


@pytest.fixture
def live(tmp_path):
    sites = []

    def start(agents, **grid):
        case = build_case(agents, slots=4, fixed_load=3, start=START.isoformat(), **QUICK | grid)
        sites.append(LiveSite(case, tmp_path))
        return sites[0]

    yield start
    sites[0].stop("coordinator", *sites[0].case.names)


def test_a_diesel_that_is_found_stopped_rests_for_its_time(live):
    running = live({"diesel": diesel(min_down_hours=1.5, initially_on=True), "tie": tie(5)})
    assert running.setpoint("diesel")[0] == near(3)
    running.run_until(0.75)
    running.measure("diesel", {"on": 0})
    running.run_for(2)
    assert (view := running.view("diesel")).plan.values["on"] == [0, 0, 0, 1]
    assert [setpoint(view, view.plan.starts[3] + later).get("on") for later in (-1, 1, 1e6)] == [False, True, None]
    running.run_until(2)
    assert running.setpoint("diesel")[0] == near(0)
    running.run_until(3)
    assert running.setpoint("diesel")[0] == near(3)


def test_a_stop_late_in_a_slot_counts_only_from_then(live):
    agents = {"diesel": diesel(min_down_hours=1, initially_on=True), "tie": tie(5)}
    running = live(agents, operation={"replan_seconds": 1200}, **THOROUGH)
    running.run_until(0.5)
    running.push("tie", "buy_price", {0: -50, 1: 5, 2: 5, 3: 5})
    running.run_until(0.7)
    assert running.view("diesel").plan.values["on"] == [0, 0, 1, 1]
    assert running.view("tie").plan.values["power"] == near([3, 3, 0, 0])


def test_a_unit_that_is_on_at_no_power_stays_on_without_its_coordinator(live):
    idling = diesel(min_power=0, start_cost=50, initially_on=True, cost={"linear": 1, "constant": 0.1})
    running = live({"diesel": idling, "tie": tie(daily(0.5, 0.5, 5))})
    running.stop("coordinator", "diesel")
    running.start("diesel")
    running.run_until(1)
    plan = running.view("diesel").plan.values
    assert (plan["on"][:3], plan["power"][:3]) == ([1, 1, 1], near([0, 3, 3]))
    running.start("coordinator")


def test_a_live_site_washes_once_through_replans(live):
    home = site({"washer": washer(due="04:00"), "battery": battery(capacity=0.1, one_way=True, wear_cost=9)})
    running = live({"home": home, "tie": tie(daily(5, 1, 2, 5))}, operation={"replan_seconds": 1800})
    powers = []
    for hour in (0.5, 1, 1.5, 2, 2.5, 3):
        running.run_until(hour)
        powers.append(running.setpoint("home")[0])
        assert running.view("home").plan.values["washer/on"][0] == (1 <= hour < 3)
    assert powers == near([0, -2, -2, -2, -2, 0])
    assert running.view("home").warnings == ["it has no measurement, so it goes by its own model"]
