"""Rolling dispatch: each device's state from window to window, in cases worked by hand."""

import csv
import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from commands import microdispatch
from dispatching import battery, case_of, generator, lossy_battery, site, solar, tie, write_case
from microdispatch.study import CaseError, build_case, load_replay, replay
from single_devices import near

START = datetime(2026, 1, 30)
NIGHT_AND_DAY = {"daily": {"00:00": 1, "06:00": 3}}


def replayed(agents, demand, hours, slots=4, start=START, grid=None, **options):
    case = build_case(agents, slots=slots, fixed_load=demand, start=start.isoformat(), **grid or {})
    found = replay(case, until=start + timedelta(hours=hours), **{"inline": True, "verify": True} | options)
    assert [text for text in found.warnings if "breaks a limit" in text] == []
    return found


def hourly(folder, values, start=START):
    path = folder / f"{len(list(folder.iterdir()))}.csv"
    rows = [f"{start + timedelta(hours=hour):%Y-%m-%d %H:%M},{value}" for hour, value in enumerate(values)]
    path.write_text("\n".join(["time,kW", *rows]))
    return {"file": str(path), "column": "kW"}


@pytest.mark.parametrize("options", [{}, {"cold": True}, {"schedule": "parallel"}, {"inline": False}], ids=str)
def test_a_battery_buys_as_late_as_it_can_what_the_dear_hours_need(options):
    agents = {"battery": battery(capacity=4, max_charge=2, final_energy=0), "tie": tie(NIGHT_AND_DAY)}
    found = replayed(agents, 2, 9, **options)
    assert found.power["tie"] == near([2, 2, 2, 2, 4, 4, 0, 0, 2])
    assert found.details["battery"]["energy"] == near([0, 0, 0, 0, 2, 4, 2, 0, 0])
    assert (found.net_cost, found.statuses) == (near(16 + 6), {"optimal": 9})


def test_curtailment_is_put_off_and_no_energy_is_burnt():
    agents = {"pv": solar(4), "battery": lossy_battery(capacity=4.5), "tie": tie(1)}
    found = replayed(agents, 1, 4)
    assert found.power["battery"] == near([-3, -2, 0, 0])
    assert found.details["battery"]["discharge"] == near([0] * 4)


def test_a_real_difference_in_price_is_not_overridden_by_tie_breaking():
    agents = {"battery": battery(capacity=2), "tie": tie({"daily": {"00:00": 0.99, "01:00": 1, "03:00": 3}})}
    assert replayed(agents, 2, 4).power["tie"] == near([4, 0, 4, 0])


def test_the_end_target_stays_that_of_the_file():
    agents = {"battery": battery(capacity=4, initial_energy=2), "tie": tie(1)}
    # Each window may use one slot's worth only if it can buy that back in the next.
    assert replayed(agents, 1, 4, slots=1).details["battery"]["energy"] == near([2] * 4)


def test_ramps_count_from_the_last_output():
    agents = {"engine": generator(1, ramp_up=2, initial_power=0), "tie": tie(5)}
    found = replayed(agents, 7, 5, slots=2)
    assert (found.power["engine"], found.net_cost) == (near([2, 4, 6, 7, 7]), near(26 + 5 * 9))


@pytest.mark.parametrize("wrap", [lambda car: car, lambda car: site({"car": car})], ids=["alone", "site"])
def test_a_load_has_its_energy_once_by_each_due_time(wrap):
    car = {"kind": "load", "max_power": 3, "min_energy": 7, "due": "08:00"}
    found = replayed({"car": wrap(car), "tie": tie(NIGHT_AND_DAY)}, 0, 32, slots=12)
    taken = -np.array(found.power["car"])
    assert (taken[:6].sum(), taken[24:30].sum(), taken.sum(), found.net_cost) == near((7, 7, 14, 14))


def test_a_need_with_no_due_time_falls_due_every_horizon():
    found = replayed({"pump": {"kind": "load", "max_power": 3, "min_energy": 4}, "tie": tie(1)}, 0, 12)
    assert np.reshape(found.power["pump"], (3, 4)).sum(axis=1) == near([-4] * 3)


def test_a_peak_is_paid_once_a_month(tmp_path):
    demand = np.ones(80)
    demand[[5, 30, 60]] = 6, 8, 3
    found = replayed({"tie": tie(0, peak_charges=[{"price": 10, "so_far": 5}])}, hourly(tmp_path, demand), 72)
    assert found.net_cost == near(10 * (8 - 5) + 10 * 3)
    assert np.array(found.details["tie"]["billed_peak_1"])[[0, 47, 48, 71]] == near([5, 8, 1, 3])


def test_a_peak_is_the_mean_of_a_whole_interval(tmp_path):
    charge = {"price": 10, "interval_minutes": 120}
    found = replayed({"tie": tie(0, peak_charges=[charge])}, hourly(tmp_path, [1, 5, 6, 1, 2, 2, 2, 2, 2, 2]), 6)
    assert found.net_cost == near(35)


@pytest.mark.parametrize(("day", "hours"), [(datetime(2026, 3, 29), 23), (datetime(2026, 10, 25), 25)])
def test_daylight_saving(day, hours):
    found = replayed({"tie": tie(NIGHT_AND_DAY)}, 1, 24, start=day, grid={"timezone": "Europe/Berlin"})
    assert (found.horizon.slots, found.net_cost) == (hours, near(hours - 18 + 3 * 18))


@pytest.mark.parametrize("price", [None, 100])
def test_a_shortfall_is_counted_and_ends_nothing(tmp_path, price):
    demand = hourly(tmp_path, [1, 1, 1, 5, 1, 1, 1, 1])
    found = replayed({"tie": tie(1, max_import=3)}, demand, 6, slots=2, grid={"lost_load_price": price})
    assert (found.unserved, found.net_cost) == (near([0, 0, 0, 2, 0, 0]), near(8 + 2 * (price or 0)))
    assert found.statuses == ({"optimal": 6} if price else {"optimal": 4, "infeasible": 2})
    assert "2 of the fixed load went unserved" in found.warnings[0]


def test_a_window_that_runs_out_of_iterations_ends_nothing():
    agents = {"engine": generator(1), "battery": battery(), "tie": tie(NIGHT_AND_DAY)}
    found = replayed(agents, 5, 6, grid={"admm": {"max_iterations": 1}})
    assert found.statuses.get("not_converged") and found.slot_iterations[1:] == [1] * 5
    supplied = np.sum(list(found.power.values()), axis=0)
    assert supplied + found.unserved - found.surplus == near([5] * 6)


def test_a_target_that_has_come_out_of_reach_is_relaxed(tmp_path):
    store = battery(max_charge=hourly(tmp_path, [5, 5, 0, 0, 0, 0, 0, 0]), final_energy=9, self_discharge=0.2)
    found = replayed({"battery": store, "tie": tie(1)}, 1, 5, slots=2)
    assert found.statuses == {"optimal": 5}
    assert any("battery: final_energy: is 9, but charging all the time" in text for text in found.warnings)


TANK = """
import cvxpy as cp

class Tank:
    def __init__(self, horizon, level):
        self.level = level

    def model(self, power):
        return 0.5 * cp.sum(power), [power >= 0, power <= 2, cp.sum(power) <= self.level]

    def advance(self, power):
        return {"level": max(self.level - power, 0)}

    def slot_cost(self, power):
        return 0.5 * power
"""


def test_a_custom_device_keeps_its_own_state(tmp_path):
    (tmp_path / "tank.py").write_text(TANK)
    tank = {"kind": "custom", "class": f"{tmp_path}/tank.py:Tank", "parameters": {"level": 5}}
    found = replayed({"tank": tank, "tie": tie(1)}, 2, 4, slots=2)
    assert (found.details["tank"]["level"], found.net_cost) == (near([3, 1, 0, 0]), near(2.5 + 3))


def uncertain_home(folder, change_from=None):
    rng = np.random.default_rng(0)
    demand, sun = (
        rng.uniform(0.5, 2, 120),
        np.maximum(np.sin((np.arange(120) - 6) * np.pi / 12), 0) * rng.uniform(0, 5, 120),
    )
    if change_from is not None:
        demand[72 + change_from :] *= 3
        sun[72 + change_from :] = 0
    demand, sun = (
        hourly(folder, values, START - timedelta(days=3)) | {"ahead": {"mean_of_days": 3}} for values in (demand, sun)
    )
    utility = tie(NIGHT_AND_DAY, max_export=1, sell_price=0.2, peak_charges=[{"price": 2}])
    return {"pv": solar(sun), "battery": lossy_battery(wear_cost=0.1, self_discharge=0.01), "tie": utility}, demand


def test_later_data_changes_nothing_that_was_executed_before_it(tmp_path):
    plain, changed = (replayed(*uncertain_home(tmp_path, change), 14, slots=12) for change in (None, 9))
    for name, power in plain.power.items():
        assert power[:9] == changed.power[name][:9]
    assert plain.power["tie"][9:] != changed.power["tie"][9:]


def test_energy_and_money_add_up_from_the_csv(tmp_path):
    folder = write_case(
        tmp_path / "case", *(lambda a, d: (a, [0] * 12))(*(home := uncertain_home(tmp_path))), fixed_load=home[1]
    )
    span = "--start", "2026-01-30T00:00", "--until", "2026-01-31T00:00"
    done = microdispatch("replay", folder, *span, "--out", tmp_path / "out", "--verify", "--report")
    assert done.returncode == 0, done.stderr
    assert "24 optimal" in done.stdout and "simple rule" in done.stdout and "24 of 24 slots done" in done.stderr
    with (tmp_path / "out" / "replay.csv").open() as file:
        rows = [
            {key: float(text) for key, text in row.items() if key not in ("start", "status")}
            for row in csv.DictReader(file)
        ]
    energy = bill = 0.0
    for hour, row in enumerate(rows):
        stored, imported = row["battery/power"], row["tie/power"]
        assert row["pv/power"] + stored + imported == pytest.approx(row["fixed_load"], abs=1e-4)
        energy = 0.99 * energy - (stored / 0.9 if stored > 0 else stored * 0.9)
        assert row["battery/energy"] == pytest.approx(energy, abs=1e-6)
        bill += imported * (0.2 if imported < 0 else 1 if hour < 6 else 3) + 0.1 * max(stored, 0)
    stored = json.loads((tmp_path / "out" / "replay.json").read_text())
    assert stored["net_cost"] == pytest.approx(bill + 2 * max(row["tie/power"] for row in rows), abs=1e-6)
    assert (stored["format"], stored["iterations"]) == (1, sum(row["iterations"] for row in rows))
    assert load_replay(tmp_path / "out").power == stored["power"]
    assert (tmp_path / "out" / "report.html").exists()


@pytest.mark.parametrize(
    ("span", "message"),
    [
        ({"until": "2026-01-02"}, "--start: is required"),
        ({"start": "noon", "until": "2026-01-02"}, "--start: 'noon' is not a time"),
        ({"start": "2026-01-02", "until": "2026-01-02"}, "--until: .* is not after the start"),
        ({"start": "1900-01-01", "until": "3000-01-01"}, "--until: .* above the limit"),
    ],
)
def test_a_bad_span(span, message):
    with pytest.raises(CaseError, match=message):
        replay(case_of({name: tie(1) for name in "abc"}, [1]), inline=True, **span)


def test_a_span_beyond_the_data_is_refused_at_once(tmp_path):
    with pytest.raises(CaseError, match=r"fixed_load.*2026-01-30"):
        replayed({"tie": tie(1)}, hourly(tmp_path, [1] * 6), 9, out=tmp_path / "out")
    assert not (tmp_path / "out" / "replay.json").exists()
