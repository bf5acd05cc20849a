"""The live coordinator: news starts a plan, and it outlasts its clock, its disk and edits of its file."""

import pytest
from dispatching import battery, case_of, generator, solar, tie
from live_site import LiveSite
from microdispatch.study import load_case
from single_devices import near

GRID = 'slots = 3\nstart = "2026-06-01T00:00"\nagents = ["tie"]\nfixed_load = 4\n'


class MemorySite(LiveSite):
    def __init__(self, case):
        super().__init__(case)
        self.run_for(8)

    def why(self):
        return self.view("coordinator").reason.partition("because ")[2]


def site_of(agents=None, demand=4, **grid):
    return MemorySite(case_of(agents or {"tie": tie(1)}, [demand] * 3, start="2026-06-01T00:00", **grid))


def test_a_load_that_differs_starts_a_plan_but_no_sooner_than_allowed():
    site = site_of()
    site.measure("coordinator", {"fixed_load": 4.1})
    assert site.setpoint("tie")[0] == near(4)
    site.measure("coordinator", {"fixed_load": 6})
    assert (site.setpoint("tie")[0], site.why()) == (near(6), "the measured fixed load differed from the plan.")
    site.measure("coordinator", {"fixed_load": 8})
    site.run_for(3.5)
    assert site.setpoint("tie")[0] == near(6)
    site.run_for(1)
    assert site.setpoint("tie")[0] == near(8)
    site.run_until(0.99)
    site.push("coordinator", "fixed_load", {1: 2, 2: 2})
    assert site.view("tie").plan.values["power"] == near([8, 2, 2])


def test_a_load_far_above_a_tiny_forecast_is_believed():
    site = site_of(demand=0.2)
    site.measure("coordinator", {"fixed_load": 11})
    assert site.setpoint("tie")[0] == near(11)


@pytest.mark.parametrize("masked", [False, True])
def test_an_outage_is_planned_for_at_once_even_if_the_first_request_is_lost(masked):
    storage = battery(capacity=100, initial_energy=70, max_charge=50, max_discharge=50)
    agents = {"battery": storage, "diesel": generator(0.3, max_power=60), "pv": solar(0)}
    site = site_of(agents, 40, lost_load_price=5, admm={"masked": masked})
    site.cut.add("diesel")
    site.measure("diesel", {"available": 0})
    site.cut.clear()
    site.run_for(2)
    assert (site.setpoint("battery")[0], site.why()) == (pytest.approx(40, abs=0.02), "diesel asked for it.")


def test_an_lc_that_goes_or_comes_starts_a_plan():
    site = site_of({"engine": generator(0.5), "tie": tie(1)}, admm={"on_outage": "drop"})
    site.stop("engine")
    for _ in range(5):
        site.run_for(5)
    assert (site.setpoint("tie"), site.why()) == ((near(4), "degraded"), "engine stopped answering.")
    site.start("engine")
    site.run_for(6)
    assert (site.setpoint("tie"), site.why()) == ((near(0), "optimal"), "engine joined.")


@pytest.mark.parametrize("jump", [-600, -3 * 86_400, 400 * 86_400])
def test_a_step_of_the_clock_starts_a_plan_and_invents_no_slots(jump):
    site = site_of()
    site.run_until(1.1)
    site.clock.offset = jump
    site.run_for(1)
    view = site.view("coordinator")
    assert site.why() == "the clock was set."
    assert 0 <= site.clock.now() - view.planned_at <= 1 and 0 <= site.clock.now() - view.plan.starts[0] < 3600
    assert len(view.past.starts) <= 2
    assert site.setpoint("tie") == (near(4), "optimal")


def test_it_starts_days_behind_its_stored_state():
    site = site_of()
    site.stop("coordinator", "tie")
    site.clock.offset = -3 * 86_400 + 600
    site.start("coordinator", "tie")
    site.run_for(5)
    assert site.setpoint("tie") == (near(4), "optimal")


def test_it_plans_from_memory_while_its_disk_is_full():
    site = site_of()
    site.open_store("coordinator").is_full = True
    site.measure("coordinator", {"fixed_load": 6})
    assert site.setpoint("tie")[0] == near(6) and "cannot be stored" in site.view("coordinator").problems[0]
    site.open_store("coordinator").is_full = False
    site.run_until(1)
    assert site.view("coordinator").problems == []


def test_an_edit_takes_effect_unless_it_is_bad_or_needs_a_restart(tmp_path):
    (tmp_path / "tie.toml").write_text('kind = "grid"\nbuy_price = 1\nmax_import = 20\n')
    (tmp_path / "grid.toml").write_text(GRID)
    site = MemorySite(load_case(tmp_path))

    def edited(text):
        (tmp_path / "grid.toml").write_text(text)
        site.run_for(6)
        site.run_for(1)
        return site.view("tie").plan.values["power"], " ".join(site.view("coordinator").warnings)

    power, warnings = edited(GRID.replace("= 4", "= 7").replace("= 3", "= 5"))
    assert power == near([7] * 3) and "the change of slots needs a restart" in warnings
    power, warnings = edited(GRID.replace("fixed_load", "fixed_lod"))
    assert power == near([7] * 3) and "fixed_lod" in warnings
    power, warnings = edited(GRID)
    assert power == near([4] * 3) and "grid.toml" not in warnings
