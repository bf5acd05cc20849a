"""The modes, limits and measurement ranges of devices, and outages, on a running site."""

import numpy as np
import pytest
from live_site import LiveSite
from microdispatch.agents.device import DeviceDispatch
from microdispatch.casefile.horizon import Horizon
from microdispatch.study import build_case
from single_devices import agent_for

BATTERY = {"kind": "storage", "capacity": 20, "max_charge": 5, "max_discharge": 5, "balancing": True}
BATTERY |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95, "initial_energy": 4, "final_energy": 0}
MAINS = {"kind": "grid", "max_import": 20, "buy_price": 0.3, "max_export": 20, "sell_price": 0.05}
NIGHT_RATE = MAINS | {"buy_price": [0.12] * 4 + [0.31] * 4}
SUN = {"kind": "solar", "forecast": [5] * 4 + [0] * 4}


def site_of(folder, load=2, **agents):
    grid = {"slots": 8, "start": "2026-06-01T00:00", "fixed_load": load, "lost_load_price": 10}
    return LiveSite(build_case(agents, **grid), folder)


@pytest.mark.parametrize(
    ("battery", "others", "mode"),
    [
        ({"initial_energy": 6}, {"mains": NIGHT_RATE}, "hold"),
        ({"initial_energy": 0, "max_charge": 2.1}, {"mains": NIGHT_RATE}, "charge"),
        ({"initial_energy": 0, "max_charge": 2.5}, {"mains": NIGHT_RATE}, "charge"),
        ({}, {"mains": MAINS}, "self_consumption"),
        ({"initial_energy": 0}, {"mains": MAINS, "sun": SUN}, "self_consumption"),
        (
            {"initial_energy": 20, "final_energy": 20},
            {"mains": MAINS, "sun": SUN | {"forecast": 5}},
            "self_consumption",
        ),
        ({"initial_energy": 20}, {"mains": MAINS | {"buy_price": 1, "sell_price": [0.9] + [0] * 7}}, "discharge"),
    ],
)
def test_the_mode_suits_the_plan(tmp_path, battery, others, mode):
    view = site_of(tmp_path, battery=BATTERY | battery, **others).view("battery")
    assert view.commands["mode"][0] == mode, (view.plan, view.reason)


def test_a_plant_has_a_limit_only_while_it_is_curtailed_and_refuses_watts(tmp_path):
    site = site_of(tmp_path, sun=SUN, mains=MAINS | {"max_export": 1})
    assert site.view("sun").commands["limit"][::4] == [pytest.approx(3, abs=0.01), None]
    assert "ignored" in site.measure("sun", {"output": 250})[0]


def test_a_unit_that_was_out_starts_again_after_its_down_time(tmp_path):
    diesel = {"kind": "generator", "can_stop": True, "min_power": 1, "max_power": 5, "min_down_hours": 2}
    site = site_of(tmp_path, diesel=diesel | {"cost": {"linear": 0.1}}, mains=MAINS | {"max_export": 0})
    for hour, available, power in ((1, 0, 0), (2, 1, 0), (4, 1, 2), (5, 0, 0)):
        site.run_until(hour - 0.5)
        site.measure("diesel", {"available": available})
        site.run_until(hour)
        assert site.setpoint("diesel") == (pytest.approx(power, abs=0.01), "optimal")
        assert site.setpoint("mains")[0] == pytest.approx(2 - power, abs=0.01)


@pytest.mark.parametrize("keys", [{}, {"final_value": 50}])
def test_an_islanded_site_is_served_from_storage_first(tmp_path, keys):
    battery = {"kind": "storage", "capacity": 20, "max_charge": 5, "max_discharge": 5, "initial_energy": 7}
    site = site_of(tmp_path, battery=battery | keys, mains=MAINS)
    site.measure("mains", {"available": 0})
    site.run_for(20)
    assert site.setpoint("mains")[0] == 0
    assert site.setpoint("battery")[0] == pytest.approx(2, abs=0.01)


def test_a_measured_parameter_named_available_reaches_a_custom_class(tmp_path):
    (tmp_path / "well.py").write_text(
        "class Well:\n"
        "    def __init__(self, horizon, available): self.available = available\n"
        "    def model(self, power): return 0, [power >= 0, power <= self.available]\n"
    )
    well = {"kind": "custom", "class": f"{tmp_path}/well.py:Well", "parameters": {"available": 1}}
    site = site_of(tmp_path, well=well, mains=MAINS)
    site.measure("well", {"available": 0.25})
    site.run_until(1)
    assert site.setpoint("well")[0] == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize(
    ("energy", "load", "mains", "mode"),
    [
        (4, [6, 6] + [2] * 6, MAINS | {"peak_charges": [{"price": 3}]}, "discharge"),
        (0, 2, NIGHT_RATE | {"max_import": 3}, "charge"),
        (20, 2, MAINS, "self_consumption"),
    ],
)
def test_storage_does_not_zero_the_meter_while_its_own_site_plans_to_import(tmp_path, energy, load, mains, mode):
    devices = [BATTERY | {"name": "battery", "initial_energy": energy}, mains | {"name": "mains"}]
    view = site_of(tmp_path, load, home={"kind": "site", "devices": devices}).view("home")
    assert view.commands["battery/mode"][0] == mode, (view.plan, view.reason)


def test_a_full_battery_stands_by_while_the_only_price_is_the_surcharge():
    table = BATTERY | {"initial_energy": 20, "final_value": 0.15}
    idle = DeviceDispatch(np.zeros(4), np.zeros(4), {"energy": np.full(4, 20.0)})
    commands = agent_for(table, Horizon(4)).device.commands(idle, np.array([-3e-4, 0, 1e-7, 0]))
    assert commands["mode"] == ["self_consumption"] * 4
