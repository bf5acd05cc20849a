"""What the parties of `operate` make of time, measurements and absences, in cases worked by hand."""

import shutil
from pathlib import Path

import pytest
from dispatching import battery, case_of, generator, site, solar, tie
from live_site import LiveSite
from microdispatch.live.mailbox import RequestRejected
from single_devices import near

DEAR_FIRST = {"daily": {"00:00": 3, "01:00": 1}}
STORED = Path(__file__).parents[1] / "stored" / "operate-1"


@pytest.fixture
def live(tmp_path):
    sites = []

    def make(agents, demand=4, slots=3, **grid):
        keys = {"start": "2026-06-01T00:00", "operation": {"replan_seconds": 600}} | grid
        sites.append(LiveSite(case_of(agents, [demand] * slots, **keys), tmp_path))
        return sites[-1]

    yield make
    for each in sites:
        each.close()


def emptying(**keys):
    return {"battery": battery(initial_energy=2, final_energy=0, **keys), "tie": tie(DEAR_FIRST)}


def test_a_plan_allows_for_the_part_of_the_slot_that_has_passed(live):
    grid = live(emptying())
    assert grid.setpoint("battery") == (near(2), "optimal")
    grid.run_until(0.49)
    assert grid.measure("battery", {"energy": 1.5}) == []
    grid.run_until(0.5)
    # What it holds, less 36 s at 2, must now last half an hour.
    assert (grid.setpoint("battery")[0], grid.setpoint("tie")[0]) == pytest.approx((2.96, 1.04), abs=0.02)
    grid.run_until(1)
    assert grid.view("battery").past.values["energy"] == near([0])
    assert grid.view("battery").past.values["power"] == near([2.48])


def test_a_load_makes_up_in_the_rest_of_its_last_slot_what_it_did_not_take(live):
    grid = live({"car": {"kind": "load", "max_power": 9, "min_energy": 3, "due": "01:00"}, "tie": tie(1)})
    assert grid.setpoint("car")[0] == near(-3)
    grid.measure("car", {"power": 0})
    grid.run_until(1 / 6)
    assert grid.setpoint("car")[0] == pytest.approx(-3.6, abs=0.02)


def test_a_peak_counts_what_was_imported_earlier_in_its_slot(live):
    grid = live(
        {"engine": generator(5), "tie": tie(1, peak_charges=[{"price": 100, "so_far": 2}])},
        operation={"replan_seconds": 1800},
    )
    assert grid.setpoint("tie")[0] == near(2)
    grid.measure("tie", {"power": 3})
    grid.run_until(0.5)
    assert grid.setpoint("tie")[0] == pytest.approx(1, abs=0.02)


def test_measurements_and_pushed_series_take_the_place_of_the_files_values(live):
    roof = solar(1) | {"max_power": 3}
    grid = live({"home": site({"pv": roof, "cells": battery(max_discharge=0, max_charge=0)}), "tie": tie(1)})
    assert "it has no measurement, so it goes by its own model" in grid.view("home").warnings
    assert grid.measure("coordinator", {"fixed_load": 6}) == grid.measure("home", {"pv/output": 2.5}) == []
    grid.run_until(1 / 6)
    assert (grid.setpoint("home")[0], grid.setpoint("tie")[0], grid.view("home").warnings) == (near(2.5), near(3.5), [])
    grid.push("tie", "buy_price", {1: 9, 2: 1})
    grid.run_until(1 / 3)
    assert grid.view("coordinator").plan.values["price"] == near([1, 9, 1])
    grid.run_until(2)
    assert "the last measurement of pv/output is stale, so it goes by its own model" in grid.view("home").warnings
    assert grid.setpoint("tie")[0] == near(3)


@pytest.mark.parametrize(
    ("energy", "age", "warning", "believed"),
    [(10.5, None, "is taken as 10", 10), (9000, None, "is ignored", 2), (7, 9000, "late", 2), (7, -9000, "future", 2)],
)
def test_a_suspect_measurement_warns_and_stops_nothing(live, energy, age, warning, believed):
    grid = live({"battery": battery(initial_energy=2, max_charge=0, max_discharge=0), "tie": tie(1)})
    (said,) = grid.measure("battery", {"energy": energy}, age)
    grid.run_until(1 / 6)
    assert warning in said and said in grid.view("battery").warnings
    assert (grid.view("battery").plan.values["energy"][0], grid.setpoint("battery")[1]) == (near(believed), "optimal")


def test_what_cannot_be_used_is_rejected_and_changes_nothing(live):
    grid = live(emptying())
    with pytest.raises(RequestRejected, match="enrgy: is not measured here; did you mean 'energy'"):
        grid.measure("battery", {"enrgy": 1})
    with pytest.raises(RequestRejected, match="key: 'price' is not a series"):
        grid.push("tie", "price", {0: 1})
    with pytest.raises(RequestRejected, match="values: max_import: must be at least 0"):
        grid.push("tie", "max_import", {1: -1})
    grid.run_until(1 / 6)
    assert grid.setpoint("tie") == (near(2), "optimal")


def test_a_setpoint_is_cut_at_once_to_what_the_measured_state_allows(live):
    grid = live(emptying())
    grid.measure("battery", {"energy": 0.5})
    assert grid.setpoint("battery")[0] == near(0.5)
    assert any("cannot follow its plan" in text for text in grid.view("battery").warnings)


def test_alone_an_lc_follows_its_last_plan_and_then_its_fallback(live):
    agents = {
        "pv": solar(1),
        "engine": generator(2, max_power=2),
        "pump": generator(0.5, max_power=0.5, fallback_power=0.25),
    }
    grid = live(agents | emptying(), demand=6)
    planned = grid.view("tie").plan.values["power"]
    grid.stop("coordinator")
    grid.run_until(2)
    assert grid.setpoint("tie") == (near(planned[2]), "last_plan")
    assert grid.clock.now() > grid.view("tie").fresh_until and grid.view("tie").present == {"coordinator": False}
    grid.run_until(3)
    assert [grid.setpoint(name) for name in ("pv", "pump", "battery")] == [
        (near(power), "fallback") for power in (1, 0.25, 0)
    ]
    grid.start("coordinator")
    grid.run_for(20)
    assert grid.setpoint("pump") == (near(0.5), "optimal")


def test_an_lc_that_is_cut_off_is_planned_around_and_rejoins(live):
    grid = live(emptying())
    grid.cut.add("battery")
    grid.run_until(1 / 6)
    grid.run_for(15)
    assert (grid.setpoint("battery")[0], grid.setpoint("tie")) == (near(2), (near(2), "degraded"))
    assert grid.view("coordinator").present == {"battery": False, "tie": True}
    grid.cut.clear()
    grid.run_for(15)
    grid.run_until(1 / 3)
    assert grid.setpoint("battery") == (near(2), "optimal")


def test_an_infeasible_window_gives_the_closest_plan_and_a_warning(live):
    grid = live({"tie": tie(1, max_import=3)})
    assert grid.setpoint("tie") == (near(3), "infeasible")
    assert any("shortfall of 1" in text for text in grid.view("coordinator").warnings)


def test_every_party_goes_on_where_it_was(live):
    grid = live(emptying())
    grid.push("tie", "buy_price", {2: 7})
    grid.run_until(0.5)
    grid.stop("coordinator", "battery", "tie")
    grid.run_for(900)
    grid.start("battery")
    assert (grid.setpoint("battery")[0], grid.view("battery").plan.values["energy"][0]) == (near(2), near(0))
    grid.start("coordinator", "tie")
    grid.run_until(1)
    assert grid.view("battery").past.values["power"] == near([2])
    assert grid.view("battery").plan.values["power"][:2] == near([-4, 4])


def test_stored_state_opens(live, tmp_path):
    grid = live(emptying())
    grid.stop("coordinator", "battery", "tie")
    grid.run_for(3600 + 600 - grid.now)
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    grid.start("coordinator", "battery", "tie")
    assert grid.view("battery").past.values["power"] == near([2])
    assert grid.view("coordinator").past.values["fixed_load"] == [4]
    grid.run_for(20)
    assert (grid.setpoint("battery")[1], grid.view("battery").plan.values["power"][1]) == ("optimal", near(4))
