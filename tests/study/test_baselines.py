"""The bills that a replay is compared with, on cases solved by hand and on published ones."""

import cvxpy as cp
import numpy as np
import pytest
from dispatching import battery, case_of, tie
from microdispatch.agents.baseline import Offer
from microdispatch.agents.device import Device, Model
from microdispatch.agents.kinds import KINDS, DeviceKind, DeviceSpec, KindDisplay
from microdispatch.runtime.job import ReplaySpan
from microdispatch.study import build_case, load_case, replay
from microdispatch.study.replaying import foresight
from microdispatch.study.replaying.baselines import compare
from microdispatch.study.replaying.merit_order import split
from msgspec.structs import replace
from real_sites import rye, solar_home

START = "2026-01-01T00:00"
STORE = {"kind": "storage", "capacity": 4, "initial_energy": 0, "max_charge": 4, "max_discharge": 4}
SUN = {"kind": "solar", "forecast": [4, 0, 0, 0]}
TIE = {"kind": "grid", "max_import": 10, "buy_price": [1, 2, 1, 5]}


def replayed(agents, until="2026-01-01T04:00", start=START, slots=4, **grid):
    return replay(build_case(agents, slots=slots, start=start, **grid), until=until, inline=True, baselines=True)


def bills(found):
    assert list(found.baselines) == ["no_control", "simple_rule", "perfect_foresight"]
    return pytest.approx(list(found.baselines.values()), abs=2e-3)


def test_the_merit_order_meets_at_one_price():
    ramp = Offer(np.array([0.0, 10.0]), np.array([0.0, 10.0]))
    offers = [Offer.steps([0, 2], [4]), ramp, Offer.steps([-1, 2], [4])]
    expected = {-5: [0, 0, -1], 2: [0, 3, -1], 6: [2, 4, 0], 11: [2, 7, 2], 99: [2, 10, 2]}
    for total, shares in expected.items():
        assert split(offers, total) == pytest.approx(shares)


@pytest.mark.parametrize("in_a_site", [False, True])
def test_storage_idles_follows_the_net_load_or_waits_for_the_dear_slot(in_a_site):
    agents = {"sun": SUN, "store": STORE | {"charge_efficiency": 0.5, "wear_cost": 0.1}}
    if in_a_site:
        agents = {"home": {"kind": "site", "devices": [own | {"name": name} for name, own in agents.items()]}}
    found = replayed(agents | {"tie": TIE}, fixed_load=2)
    # The surplus of 2 stores 1. Foresight keeps it, and buys 2 more at 1 to cover the last slot.
    assert bills(found) == [4 + 2 + 10, 2 + 2 + 10 + 0.1, 4 + 2 + 2 + 0.2]
    assert not any("baseline" in warning for warning in found.warnings)


def test_foresight_ends_as_full_as_the_replay_and_no_end_value_counts():
    agents = {"store": STORE | {"final_value": 9}, "tie": TIE | {"buy_price": [1, 2, 2, 5]}}
    found = replayed(agents, until="2026-01-01T01:00", fixed_load=1)
    assert bills(found) == [1, 1, 5]


def test_peaks_are_billed_by_calendar_month():
    tie = {"kind": "grid", "max_import": 10, "buy_price": 0, "peak_charges": [{"price": 10, "so_far": 2}]}
    found = replayed({"tie": tie}, start="2026-01-31T22:00", until="2026-02-01T02:00", fixed_load=[3, 1, 1, 2])
    assert bills(found) == [10 + 20] * 3 and found.net_cost == pytest.approx(30, abs=1e-2)


# With `due`, the second need falls due after the span, so only the rules take it.
@pytest.mark.parametrize(("due", "foreseen"), [({}, 8), ({"due": "04:00"}, 4)])
def test_a_need_is_taken_at_once_in_every_period(due, foreseen):
    car = {"kind": "load", "max_power": 2, "min_energy": 3} | due
    found = replayed({"car": car, "tie": TIE | {"buy_price": [5, 2, 1, 3]}}, until="2026-01-01T08:00", fixed_load=0)
    assert bills(found) == [24, 24, foreseen]


def test_a_sites_limit_delays_a_need_and_sends_sun_to_its_battery():
    car = {"name": "car", "kind": "load", "max_power": 4, "min_energy": 4}
    found = replayed({"depot": {"kind": "site", "max_import": 2, "devices": [car]}, "tie": TIE}, fixed_load=0)
    assert bills(found) == [2 + 4, 2 + 4, 2 + 2]
    roof = {"kind": "site", "max_export": 1, "devices": [SUN | {"name": "sun"}, STORE | {"name": "store"}]}
    assert bills(replayed({"roof": roof, "tie": TIE}, fixed_load=2)) == [1 + 4 + 2 + 10, 9, 9]


def test_an_idle_battery_still_keeps_its_minimum():
    store = STORE | {"min_energy": [0, 0, 0, 3], "max_charge": 2, "max_discharge": 0}
    assert bills(replayed({"car": store, "tie": TIE}, fixed_load=0)) == [1 + 10, 1 + 10, 3]


def test_ramps_bind_and_lost_load_is_priced_and_told():
    diesel = {"kind": "generator", "max_power": 9, "ramp_up": 1, "initial_power": 0, "cost": {"linear": 1}}
    found = replayed({"diesel": diesel}, fixed_load=3, lost_load_price=10)
    assert bills(found) == [9 + 30] * 3
    assert list(found.baseline_unserved.values()) == pytest.approx([3] * 3, abs=1e-4)
    assert "the baseline 'no control' leaves 3 of the fixed load unserved, billed at lost_load_price" in found.warnings


def test_unpriced_shortfalls_are_told_and_foresight_is_unknown():
    car = {"kind": "load", "max_power": 1, "min_energy": 2}
    found = replayed({"car": car, "tie": TIE | {"max_import": 1}}, fixed_load=[2, 1, 1, 0])
    assert found.baselines == {"no_control": 9, "simple_rule": 9, "perfect_foresight": None}
    text = "\n".join(found.warnings)
    assert "1 of the fixed load unserved, which flatters" in text and "1 of the loads' needs unmet" in text
    assert "'perfect foresight' cannot be worked out, since no schedule" in text


def custom(folder, cost, limits="power >= 0, power <= 5", more=""):
    (folder / "own.py").write_text(
        "import cvxpy as cp\nclass Unit:\n    def __init__(self, horizon, energy=0): self.energy = energy\n"
        f"    def model(self, power): return cp.sum({cost}), [{limits}]\n{more}"
    )
    return {"kind": "custom", "class": "own.py:Unit"}


# Against prices of 1, 2, 1 and 5, and a fixed load of 4.
@pytest.mark.parametrize(
    ("cost", "limits", "bill"),
    [
        ("1.5 * power + 1", "power >= 0, power <= 5", 4 + 6 + 4 + 6 + 4),
        ("1.5 * power", "power >= 0", 4 + 6 + 4 + 6),
        ("1.5 * power", "power == 1", 6 + 3 * 9),
        ("cp.square(power)", "power >= 0, power <= 5", 3.75 + 7 + 3.75 + 13.75),
        ("0.5 * power + cp.pos(power - 1) + 2 * cp.pos(power - 3)", "power >= 0, power <= 5", 3.5 + 5.5 + 3.5 + 7),
        ("3 * power", "power >= -2, power <= 0", 36 - 4 - 2 - 4),
    ],
)
def test_a_custom_device_is_dispatched_at_the_marginal_cost_of_its_model(tmp_path, cost, limits, bill):
    found = replayed({"unit": custom(tmp_path, cost, limits), "tie": TIE}, fixed_load=4, folder=tmp_path)
    assert bills(found) == [bill] * 3
    assert "each slot's cost is an estimate for unit" in found.warnings[-1]


def test_a_custom_device_with_state_that_gives_and_takes_is_treated_as_storage(tmp_path):
    limits = "cp.abs(power) <= 4, cp.cumsum(power) <= self.energy, cp.cumsum(power) >= self.energy - 4"
    more = "    def advance(self, power): return {'energy': self.energy - power}\n"
    more += "    def slot_cost(self, power): return 0\n"
    agents = {"sun": SUN, "store": custom(tmp_path, "0 * power", limits, more), "tie": TIE}
    assert bills(replayed(agents, fixed_load=2, folder=tmp_path)) == [4 + 2 + 10, 2 + 10, 2 + 2]


class Heater(Device):
    """A kind that gives only its model. It takes up to 2, and each unit is worth 3."""

    size = 2.0

    def __init__(self, spec, source):
        self.slots = source.horizon.slots

    def model(self, base):
        use = cp.Variable(self.slots, nonneg=True)
        return Model(-base * use, -3 * base * cp.sum(use), [use <= 2 / base])


def test_a_kind_that_gives_only_its_model_has_all_baselines(monkeypatch):
    monkeypatch.setitem(KINDS, "heater", DeviceKind(DeviceSpec, Heater, KindDisplay(), None))
    assert bills(replayed({"heater": {"kind": "heater"}, "tie": TIE}, fixed_load=0)) == [-4 - 2 - 4] * 3


def diesel(low, high, price, **keys):
    return {
        "kind": "generator",
        "can_stop": True,
        "min_power": low,
        "max_power": high,
        "cost": {"linear": price},
    } | keys


def test_units_start_in_priority_order_and_keep_their_run_times():
    agents = {"dear": diesel(1, 4, 3, min_up_hours=2, start_cost=5), "cheap": diesel(1, 4, 1)}
    # The dear unit starts for the second slot, and must stay on in the third. Foresight can do no better.
    assert bills(replayed(agents, fixed_load=[3, 6, 3, 3])) == [3 + (4 + 6 + 5) + (2 + 3) + 3] * 3


def test_the_rules_pay_start_costs_but_do_not_weigh_them():
    agents = {"diesel": diesel(1, 4, 1.5, start_cost=2), "tie": TIE}
    # Foresight keeps the unit at its minimum through the cheap third slot, and so saves a start.
    assert bills(replayed(agents, fixed_load=2)) == [2 + 5 + 2 + 5, 2 + 5 + 2 + 5, 2 + 5 + 2.5 + 3]


def test_a_unit_whose_minimum_is_too_high_runs_only_if_storage_takes_the_rest():
    agents = {"diesel": diesel(4, 6, 1), "store": STORE}
    assert bills(replayed(agents, fixed_load=2, lost_load_price=10)) == [80, 8, 8]


def test_a_load_that_can_stop_takes_its_need_at_once_or_in_the_cheapest_run():
    pump = {"kind": "load", "can_stop": True, "min_power": 2, "max_power": 2, "min_energy": 4, "min_up_hours": 2}
    agents = {"pump": pump | {"max_energy": 4}, "tie": TIE | {"buy_price": [5, 2, 1, 3]}}
    assert bills(replayed(agents, until="2026-01-01T08:00", fixed_load=0)) == [28, 28, 12]


def test_a_load_that_can_stop_waits_for_room_and_may_start_a_generator():
    pump = {"kind": "load", "can_stop": True, "min_power": 2, "max_power": 2, "min_energy": 2}
    agents = {"pump": pump, "diesel": diesel(2, 3, 1)}
    found = replayed(agents, fixed_load=[2, 0, 0, 0], lost_load_price=10)
    assert bills(found) == [4] * 3 and not any(found.baseline_unserved.values())


def test_a_span_too_large_for_foresight_says_so(monkeypatch):
    monkeypatch.setattr(foresight, "MAX_VALUES", 7)
    found = replayed({"sun": SUN, "tie": TIE}, fixed_load=2)
    assert found.baselines == {"no_control": 16, "simple_rule": 16, "perfect_foresight": None}
    assert "8 slots times devices and scenarios are too many" in found.warnings[-1]


def test_with_nothing_to_plan_ahead_all_bills_agree_on_the_papers_case():
    found = replay(load_case("paper"), start=START, until="2026-01-01T10:00", inline=True, baselines=True)
    assert list(found.baselines.values()) == pytest.approx([found.net_cost] * 3, rel=1e-3)


def test_a_booking_is_a_newsvendor_on_paired_prices():
    plant = {"kind": "demand", "max_power": 9, "samples": [[2], [6]], "buy_price": {"samples": [[3], [8]]}}
    agents = {"plant": plant | {"sell_price": 0}, "tie": TIE | {"buy_price": 3}}
    # A unit booked beyond 2 saves 8 in half the scenarios, and costs 3.
    assert bills(replayed(agents, slots=1, fixed_load=0)) == [4 * 18] * 3


def compared(case, slots, **energy_at_the_end):
    """As if a replay of so many slots had ended like this."""
    origin = case.grid.horizon
    found = replay(case, until=origin.shifted(1).start, inline=True)
    found.horizon = replace(origin, slots=slots)
    found.details |= {name: {"energy": [energy]} for name, energy in energy_at_the_end.items()}
    compare(case, ReplaySpan(origin, 0, slots, "", False), found)
    return found.baselines


def test_ryes_january(shared_data):
    found = compared(rye(shared_data, "2021-01-01T00:00", 1), 744, battery=0, hydrogen=0)
    assert found["no_control"] == pytest.approx(10573.017, abs=1e-3)
    assert found["simple_rule"] == pytest.approx(9478, abs=0.5)
    assert found["perfect_foresight"] == pytest.approx(7192.190, abs=0.01)


def test_the_solar_home(shared_data):
    found = compared(solar_home(shared_data, slots=1), 1440, battery=4)
    assert found["simple_rule"] == pytest.approx(30 * 0.563307, abs=1e-4)
    assert found["perfect_foresight"] == pytest.approx(30 * 0.353734, abs=1e-4)


@pytest.mark.parametrize(("initial_energy", "is_flattered"), [(4, True), (0, False)])
def test_a_saving_that_comes_from_draining_storage_is_called_so(initial_energy, is_flattered):
    agents = {"battery": battery(initial_energy=initial_energy, final_energy=0), "tie": tie(1)}
    case = case_of(agents, [2, 2], start="2026-01-01T00:00")
    found = replay(case, until="2026-01-01T03:00", inline=True, baselines=True)
    assert any("storage ends with 4 less" in warning for warning in found.warnings) == is_flattered
