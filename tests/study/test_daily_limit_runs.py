"""`max_energy` and `max_starts` in whole runs, replays and live operation, on cases solved by hand."""

from contextlib import ExitStack, closing

import numpy as np
import pytest
from dispatching import case_of, every_way, generator, planned, site, tie
from live_site import LiveSite
from microdispatch.study import build_case, replay, solve

DIESEL = generator(1, can_stop=True, min_power=2)
PUMP = {"kind": "load", "can_stop": True, "min_power": 2, "max_power": 2, "utility": {"linear": 3}}


@every_way
@pytest.mark.parametrize("in_site", [False, True])
def test_each_days_energy_goes_to_its_dearest_slots(way, in_site):
    unit = generator(1, max_energy=8)
    agents = {"unit": site({"engine": unit}, max_export=9) if in_site else unit, "tie": tie([2, 4, 5, 3])}
    result, _ = planned(way, agents, [5, 5, 5, 5], start="2026-01-01T22:00")
    assert result.power["unit"] == pytest.approx([3, 5, 5, 3], abs=0.01)


def test_a_masked_run_keeps_the_energy_of_the_horizon():
    agents = {"unit": generator(1, max_energy=8), "tie": tie([2, 4, 5, 3]), "spare": generator(9)}
    result = solve(case_of(agents, [5, 5, 5, 5]), inline=True, masked=True)
    assert result.net_cost == pytest.approx(8 + 5 * 2 + 2 * 4 + 5 * 3, abs=0.01)


def test_one_start_bridges_a_cheap_slot():
    agents = {"unit": DIESEL | {"max_starts": 1, "max_energy": 11}, "tie": tie([4, 0.5, 5])}
    result, _ = planned("central", agents, [5, 5, 5])
    assert result.power["unit"] == pytest.approx([4, 2, 5], abs=0.01)


@pytest.mark.parametrize("masked", [False, True])
def test_a_run_keeps_both_limits(masked):
    agents = {"unit": DIESEL | {"max_starts": 1, "max_energy": 4}, "pump": PUMP | {"max_starts": 1}}
    case = case_of(agents | {"tie": tie([2, 9, 1])}, [5, 5, 5], admm={"effort": 0.1})
    assert solve(case, inline=True, masked=masked).net_cost == pytest.approx(60 - 4 * 8 - 4, abs=0.01)


@pytest.mark.parametrize("in_site", [False, True])
def test_a_load_starts_once_on_each_day(in_site):
    pump = PUMP | {"max_starts": 1}
    agents = {"pump": site({"pump": pump}) if in_site else pump, "tie": tie([1, 9, 2, 9, 2])}
    result, _ = planned("central", agents, [0] * 5, start="2026-01-01T20:00")
    assert result.power["pump"] == pytest.approx([-2, 0, 0, 0, -2], abs=1e-4)


def replayed(agents, slots):
    case = build_case(agents, slots=slots, start="2026-01-01T20:00", fixed_load=5)
    found = replay(case, until="2026-01-02T04:00", inline=True, baselines=True, verify=True)
    assert found.verification.breaches == []
    return found


@pytest.mark.parametrize("keys", [{}, {"can_stop": True, "min_power": 2}])
def test_a_replay_and_its_baselines_keep_each_days_energy(keys):
    found = replayed({"unit": generator(1, max_energy=8) | keys, "tie": tie([2, 3, 5, 4] + [2] * 20)}, slots=24)
    assert found.power["unit"][:4] == pytest.approx([0, 0, 5, 3], abs=0.01)
    # The rules spend each day's energy at once. With foresight it goes to the dearest slots.
    rule, foresight = 110 - (5 + 3 * 2) - 8, 110 - (5 * 4 + 3 * 3) - 8
    assert list(found.baselines.values()) == pytest.approx([rule, rule, foresight], abs=0.01)


def test_a_short_window_leaves_the_energy_for_the_days_least_output():
    found = replayed({"unit": generator(1, min_power=1, max_energy=30), "tie": tie(2)}, slots=2)
    assert sum(found.power["unit"][4:]) == pytest.approx(30 - 20 * 1, abs=0.01)
    assert found.warnings == []


def test_a_replay_and_its_baselines_keep_each_days_starts():
    found = replayed({"pump": PUMP | {"max_starts": 1}, "tie": tie([2, 9, 1, 9])}, slots=4)
    assert found.power["pump"] == pytest.approx([0, 0, -2, 0] * 2, abs=0.01)
    assert list(found.baselines.values()) == pytest.approx([210 - 4, 210 - 4, 210 - 8], abs=0.01)


@pytest.fixture
def operate(tmp_path):
    with ExitStack() as stack:

        def start(unit):
            case = build_case({"unit": unit, "tie": tie(2)}, slots=2, start="2026-06-01T00:00", fixed_load=5)
            return stack.enter_context(closing(LiveSite(case, tmp_path)))

        yield start


def test_live_energy_outlasts_a_restart_and_returns_at_midnight(operate):
    live = operate(generator(1, max_energy=12))
    powers = []
    for hour in range(8):
        live.run_until(hour)
        powers.append(live.setpoint("unit")[0])
        live.run_until(hour + 0.5)
        live.stop("unit")
        live.start("unit")
    assert sum(powers) == pytest.approx(12, abs=0.02)
    live.run_until(24)
    assert live.setpoint("unit")[0] == pytest.approx(5, abs=0.01)


def test_a_live_run_that_takes_exactly_the_days_energy_is_neither_cut_short_nor_warned_of(operate):
    live = operate(DIESEL | {"max_power": 2, "max_energy": 4, "min_up_hours": 2})
    powers = []
    for hour in (0, 0.5, 1, 1.5, 2, 2.5):
        live.run_until(hour)
        live.measure("unit", {"available": 1})
        powers.append(live.setpoint("unit")[0])
        assert not [text for text in live.view("unit").warnings if "max_energy" in text]
    assert powers == [2, 2, 2, 2, 0, 0]


def test_a_measured_start_counts(operate):
    live = operate(generator(3, can_stop=True, min_power=2, max_starts=1))
    live.measure("unit", {"on": 0})
    live.run_until(0.5)
    live.measure("unit", {"on": 1})
    live.run_for(60)
    live.measure("unit", {"on": 0})
    live.stop("unit")
    live.start("unit")
    live.push("tie", "buy_price", dict.fromkeys(range(1, 27), 9))
    powers = []
    for hour in (1, 2, 24):
        live.run_until(hour)
        powers.append(live.setpoint("unit")[0])
    assert np.round(powers, 2).tolist() == [0, 0, 5]
