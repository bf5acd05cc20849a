"""Shortage, unavailability, fixed power and partial slots, on single devices of each kind."""

from pathlib import Path

import numpy as np
import pytest
from microdispatch.agents.agent_file import AgentFile
from microdispatch.agents.device import DeviceDispatch, ProxParameters, SlotPart
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.party import PartyFile
from microdispatch.casefile.series.providers import ReplayProvider
from microdispatch.casefile.series.source import InputSource
from microdispatch.casefile.settings import Units
from microdispatch.protocol.rows import Row

HORIZON = Horizon(slots=4, start="2026-06-01T00:00+00:00")
BATTERY = {"kind": "storage", "capacity": 20, "max_charge": 10, "max_discharge": 10, "initial_energy": 12}
DIESEL = {"kind": "generator", "max_power": 10, "min_power": 2, "cost": {"linear": 0.3}}
VAN = {"kind": "load", "max_power": 10, "min_energy": 20}
MAINS = {"kind": "grid", "max_import": 10, "buy_price": 0.2}
SOLAR = {"kind": "solar", "forecast": 6}
KINDS = {
    "storage": (BATTERY | {"balancing": True, "provides_reserve": True}, 4),
    "one-way storage": (BATTERY | {"one_way": True, "charge_efficiency": 0.9}, -3),
    "generator": (DIESEL | {"ramp_up": 3, "ramp_down": 3, "initial_power": 5}, 4),
    "stopping generator": (DIESEL | {"can_stop": True, "min_up_hours": 3, "start_cost": 5}, 4),
    "load": (VAN, -4),
    "stopping load": (VAN | {"can_stop": True, "min_power": 10, "min_energy": 30}, 0),
    "grid": (MAINS, 4),
    "peak charge": (MAINS | {"peak_charges": [{"price": 3}], "one_way": True}, 4),
    "solar": (SOLAR, 4),
    "bid": (SOLAR | {"max_power": 9, "buy_price": 1, "sell_price": 0}, 4),
    "site": (
        {"kind": "site", "devices": [BATTERY | {"name": "b"}, DIESEL | {"name": "d", "can_stop": True}]},
        14,
    ),
}


def build(table, folder=Path(), **fields):
    path = folder / "unit.toml"
    source = InputSource(path, HORIZON, provider=ReplayProvider(HORIZON, range(1)), **fields)
    return AgentFile(PartyFile(path, table)).build(source)


def answer(agent, prices, solver="direct", rho=1e-3):
    """The device's plan at these prices."""
    operator = agent.prox_operator(solver)
    power = operator.prox(Row(np.array(prices) / rho), ProxParameters(rho, rho)).power
    return DeviceDispatch(power, np.zeros(4), operator.details(power))


def near(values):
    return pytest.approx(values, abs=1e-3)


@pytest.mark.parametrize("name", KINDS)
def test_an_unavailable_device_gives_nothing_and_goes_on_from_there(name):
    agent = build(KINDS[name][0], state={"available": 0.0})
    plan = answer(agent, [9, -9, 9, -9])
    update = agent.device.advance(plan)
    assert plan.power.tolist() == [0] * 4 and update.cost == 0
    assert "available" in agent.device.measurement_points() and "available" not in update.state
    assert "unavailable" in agent.device.review(plan).warnings[0]
    assert update.state.get("energy", 12) == 12 and not update.state.get("on") and not update.state.get("power")
    assert agent.device.commands(plan, np.ones(4)) in (
        {},
        {"mode": ["hold"] * 4},
        {"limit": [0] * 4},
        {"limit": [None] * 4},
    )


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("fixed", [[0, 1], [2]])
def test_a_fixed_power_is_followed_at_any_price(name, fixed):
    table, power = KINDS[name]
    agent = build(table, state={"fixed_power": [power if slot in fixed else None for slot in range(4)]})
    for price in (-9, 9):
        plan = answer(agent, [price] * 4)
        assert plan.power[fixed] == near([power] * len(fixed))
        assert agent.device.violations(plan, 1e-3) == []
        assert agent.device.reason(plan, np.ones(4), Units()).endswith(".")
    assert not [text for text in agent.warnings if "asked of it" in text or "planned freely" in text]


def test_a_battery_follows_a_fixed_power_until_its_backup_energy_and_warns():
    agent = build(BATTERY | {"min_energy": 2}, state={"fixed_power": [8] * 4})
    assert answer(agent, [0] * 4).power == near([8, 2, 0, 0])
    assert agent.warnings == [
        "the power asked of it, 8, is beyond its limits in slot 2, so it comes as near as it can, at 2"
    ]


def test_a_member_of_a_site_can_be_unavailable():
    agent = build(KINDS["site"][0], state={"d": {"available": 0, "on": 1}})
    plan = answer(agent, [9, 1, 1, 1])
    assert plan.power[0] == near(10)
    assert agent.device.advance(plan).state["d"] == {"on": False, "timed": False, "hours": 1, "power": near(0)}


@pytest.mark.parametrize("keys", [{}, {"final_energy": 20}, {"final_value": 50}])
def test_in_a_shortage_storage_serves_load_down_to_its_backup_energy(keys):
    agent = build(BATTERY | {"min_energy": 4} | keys, shortage=True, surcharge=0.02)
    assert answer(agent, [10] * 4).power.sum() == near(8)
    assert answer(agent, [0] * 4).power.max() < 0


def test_in_a_shortage_nothing_charges_at_the_price_of_lost_load():
    low = build(BATTERY | {"min_energy": 15}, shortage=True, surcharge=0.02)
    assert answer(low, [10] * 4).power == near([0] * 4)
    for table in (VAN, VAN | {"can_stop": True, "min_power": 10}):
        van = build(table, shortage=True, surcharge=0.02)
        assert answer(van, [10, 10, 10, 0.3]).power == near([0, 0, 0, -10])
        plan = answer(van, [0.1, 0.2, 0.3, 0.4])
        assert plan.power == near([-10, -10, 0, 0]) and van.device.advance(plan).cost == 0


LOSSY = BATTERY | {"charge_efficiency": 0.9, "self_discharge": 0.05, "wear_cost": 0.02, "initial_energy": 3}
MEMBERS = [LOSSY, DIESEL, MAINS, SOLAR, KINDS["bid"][0]]


@pytest.mark.parametrize(
    "table", [LOSSY, VAN, {"kind": "site", "devices": [own | {"name": str(n)} for n, own in enumerate(MEMBERS)]}]
)
def test_cvxpy_plans_the_rest_of_a_slot_as_the_direct_step_does(table):
    agent = build(table, left=0.25)
    assert agent.device.direct_prox()
    for prices in np.random.default_rng(0).uniform(0, 1, (4, 4)):
        assert answer(agent, prices, "clarabel", 0.03).power == near(answer(agent, prices, rho=0.03).power)


CLASSES = """
import cvxpy as cp

class Whole:
    def __init__(self, horizon, need):
        self.need = need
    def model(self, power):
        return 0, [power <= 0, power >= -10, -cp.sum(power) == self.need]
    def advance(self, power):
        return {"need": self.need + power}

class Partial(Whole):
    partial_slots = True
    def model(self, power, hours):
        return 0, [power <= 0, power >= -10, -hours @ power == self.need]
    def advance(self, power, hours):
        return {"need": self.need + power * hours}
"""


@pytest.mark.parametrize("name", ["Whole", "Partial"])
def test_a_custom_device_plans_the_rest_of_a_slot(name, tmp_path):
    (tmp_path / "van.py").write_text(CLASSES)
    table = {"kind": "custom", "class": f"van.py:{name}", "parameters": {"need": 12}}
    half = DeviceDispatch(np.full(4, -4.0), np.zeros(4), {})
    state = build(table, tmp_path).device.advance(half, SlotPart(0.5, False)).state
    # It has taken 2, can take 5 in the other half of the cheapest slot, and takes the last 5 in the next cheapest.
    assert answer(build(table, tmp_path, state=state, left=0.5), [1, 2, 3, 4]).power == near([-10, -5, 0, 0])
    fixed = build(table, tmp_path, state=state | {"fixed_power": [-2]}, left=0.5)
    assert answer(fixed, [1, 2, 3, 4]).power == near([-2, -9, 0, 0])


CLASHING = """
class Pump:
    def __init__(self, horizon, available=0.4, fixed_power=1.0):
        self.low, self.high = -10 * available, -fixed_power
    def model(self, power):
        return 0, [power >= self.low, power <= self.high]
    def advance(self, power):
        return {"available": 0.3, "fixed_power": 2.0}
"""


def test_a_class_may_name_its_own_state_as_the_restrictions_are_named(tmp_path):
    (tmp_path / "pump.py").write_text(CLASHING)
    table = {"kind": "custom", "class": "pump.py:Pump"}

    def powers(state):
        return answer(build(table, tmp_path, state=state), [-1, 1, -1, 1]).power

    plan = DeviceDispatch(np.full(4, -2.0), np.zeros(4), {})
    released = {"available": 0.3, "fixed_power": 2.0}
    assert powers(released) == near([-3, -2, -3, -2])
    for before, part in (({}, SlotPart()), (released, SlotPart(0.0, False))):
        state = build(table, tmp_path, state=before).device.advance(plan, part).state
        assert powers(state) == near([-3, -2, -3, -2])
        assert powers(state | {"fixed_power": [-2.5]}) == near([-2.5, -2, -3, -2])
        assert powers(state | {"available": 0.0}) == near([0] * 4)


@pytest.mark.parametrize(
    ("prices", "power", "fields"),
    [
        ([9e-20, 2e-21, 0, 0], -10, {}),
        ([3e-6, 1e-7, 0, 0], -3, {}),
        ([0.1, 9, 9, 9], -10, {"shortage": True}),
    ],
)
def test_storage_is_not_forced_to_charge_on_free_power_or_in_a_shortage(prices, power, fields):
    battery = build(BATTERY | {"balancing": True, "initial_energy": 2}, **fields).device
    plan = DeviceDispatch(np.array([power, 0.0, 0, 0]), np.zeros(4), {"energy": np.full(4, 2.0 - power)})
    assert battery.commands(plan, np.array(prices))["mode"][0] == "self_consumption"


def test_a_reason_gives_the_unit_of_its_prices():
    agent = build(BATTERY)
    prices = np.array([0.1, 0.4, 0.3, 0.2])
    reason = agent.device.reason(answer(agent, prices), prices, Units("kW", "€"))
    assert reason == "Charging, because power costs 0.1 €/kWh now and 0.4 €/kWh at its next discharge."


@pytest.mark.parametrize("member", [BATTERY, DIESEL, DIESEL | {"can_stop": True}, BATTERY | {"one_way": True}])
def test_a_fixed_member_comes_as_near_as_the_limits_of_its_site_allow(member):
    table = {"kind": "site", "max_export": 5, "devices": [member | {"name": "m"}, SOLAR | {"name": "s"}]}
    agent = build(table, state={"m": {"fixed_power": [8, 3, None, None]}})
    assert answer(agent, [-1] * 4).details["m/power"][:2] == near([5, 3])
    assert "as near as it can" in agent.warnings[-1]
