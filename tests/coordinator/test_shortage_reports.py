"""What the coordinator says of a shortage: nothing if there is none, and a problem if it is now."""

import pytest
from dispatching import battery, case_of, generator, solar, tie
from live_site import LiveSite
from microdispatch.coordinator.admm.driver import AdmmDriver, IterationStatus
from microdispatch.live.connectors.http import documents

DIESEL = generator(0.3, min_power=15, max_power=90, start_cost=1, can_stop=True)


def near(values):
    return pytest.approx(values, abs=0.02)


def site_of(agents, demand, **grid):
    site = LiveSite(case_of(agents, demand, start="2026-06-01T00:00", **grid))
    site.run_for(20)
    return site


def health(site):
    return documents.health(site.view("coordinator"), site.clock.now(), detailed=True)


@pytest.mark.parametrize(("masked", "price"), [(True, None), (False, 10)])
def test_a_short_search_starts_a_unit_for_a_small_shortfall(masked, price):
    agents = {"diesel": DIESEL, "pv": solar(45), "roof": solar(0)}
    site = site_of(agents, [40] * 3, lost_load_price=price, admm={"masked": masked, "effort": 0.02})
    site.measure("coordinator", {"fixed_load": 49.5})
    site.run_for(30)
    assert (site.setpoint("diesel")[0], site.setpoint("pv")[0]) == near((15, 34.5))
    assert (health(site)["status"], health(site)["warnings"]) == ("ok", [])


def test_a_plan_without_its_only_committable_unit_is_optimal():
    site = site_of({"diesel": DIESEL, "tie": tie(1, max_import=50)}, [40] * 3, admm={"effort": 0.02})
    assert site.setpoint("diesel")[0] == near(40)
    site.measure("diesel", {"available": 0})
    site.run_for(6)
    assert site.setpoint("tie") == (near(40), "optimal")


@pytest.mark.parametrize(("price", "words"), [(5, "sheds 10 kW of load"), (None, "has a shortfall of 10 kW")])
def test_a_shortfall_is_a_problem_only_in_the_present_slot(price, words):
    site = site_of({"tie": tie(1, max_import=50)}, [40, 60, 40], lost_load_price=price, units={"power": "kW"})
    assert health(site)["status"] == "ok" and health(site)["warnings"]
    site.run_until(1)
    assert (health(site)["status"], health(site)["problems"]) == ("impaired", [f"the plan {words} in the present slot"])
    site.run_until(2)
    assert health(site)["status"] == "ok"


def test_the_ordinary_plan_warns_if_it_stands_in_for_a_shortage_plan(monkeypatch):
    end = AdmmDriver.end

    def diverge_in_a_shortage(admm, *arguments):
        return end(admm, *arguments) if isinstance(admm.state.lost_load_price, float) else IterationStatus.DIVERGED

    monkeypatch.setattr(AdmmDriver, "end", diverge_in_a_shortage)
    storage = battery(capacity=100, initial_energy=70, max_charge=50, max_discharge=50)
    site = site_of({"battery": storage}, [40] * 3, lost_load_price=5.0)
    assert any("while energy is kept in storage" in warning for warning in health(site)["warnings"])


def test_a_load_far_above_a_tiny_forecast_is_served_in_full():
    site = site_of({"tie": tie(1, max_import=15)}, [0.2] * 3, lost_load_price=5)
    site.measure("coordinator", {"fixed_load": 11})
    plan = site.view("coordinator").plan.values
    assert (plan["fixed_load"][0], plan["unserved"][0], site.setpoint("tie")[0]) == near((11, 0, 11))
    assert health(site)["status"] == "ok"
