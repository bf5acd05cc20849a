"""The columns and details of a release keep their names and places."""

import json

import pytest
from dispatching import battery, case_of, site, solar, tie
from microdispatch.study import load_result, replay, solve, solve_central
from microdispatch.study.device_details import devices_of

OWN = "power,reserve,price,reserve_price"
FAN = "output_p5,output_p25,output_p50,output_p75,output_p95"
STORE = "charge,discharge,energy,initial_energy,capacity,min_energy,max_energy"
# The first lines of the files that c773e1b writes.
RELEASED = {
    "paper-3block": {
        "schedule.csv": "slot,fixed_load,generators,loads,wind,price,reserve_price,imbalance",
        "trace.csv": "iteration,seconds,method,rho,imbalance,price_gap,net_cost",
        "agents/generators.schedule.csv": f"slot,{OWN},gen1/power,gen1/spare,gen2/power,gen2/spare,gen3/power,"
        "gen3/spare",
        "agents/loads.schedule.csv": f"slot,{OWN},load1/power,load2/power,load3/power",
        "agents/wind.schedule.csv": f"slot,{OWN},farms/power,farms/expected_purchase,farms/expected_sale,"
        "farms/output_p5,farms/output_p25,farms/output_p50,farms/output_p75,farms/output_p95",
    },
    "campus": {
        "schedule.csv": "slot,start,fixed_load,chp,utility,wind,solar,battery,chiller,lab,van,price,reserve_price,"
        "imbalance",
        "agents/battery.schedule.csv": f"slot,start,{OWN},{STORE}",
        "agents/lab.schedule.csv": f"slot,start,{OWN},standby/power,standby/spare,rig/power",
        "agents/solar.schedule.csv": f"slot,start,{OWN},output,spilled,{FAN}",
        "agents/van.schedule.csv": f"slot,start,{OWN}",
    },
    "island": {
        "schedule.csv": "slot,fixed_load,big_diesel,small_diesel,solar,battery,price,reserve_price,imbalance,"
        "big_diesel/on,small_diesel/on",
        "agents/big_diesel.schedule.csv": f"slot,{OWN},on",
    },
}


def header(path):
    return path.read_text().splitlines()[0].split(",")


def assert_begins_as_released(folder, case):
    for file, line in RELEASED[case].items():
        released = line.split(",")
        assert header(folder / file)[: len(released)] == released, file


@pytest.mark.parametrize("case", RELEASED)
def test_released_columns_come_first(case, tmp_path):
    solve_central(case, out=tmp_path)
    assert_begins_as_released(tmp_path, case)


def test_a_site_of_one_device_has_both_names(tmp_path):
    result = solve("paper-3block", inline=True, out=tmp_path)
    assert_begins_as_released(tmp_path, "paper-3block")
    assert header(tmp_path / "agents" / "wind.schedule.csv")[-5:] == FAN.split(",")
    stored = json.loads((tmp_path / "agents" / "wind.schedule.json").read_text())["details"]
    for details in (stored, result.schedules["wind"].details, load_result(tmp_path).schedules["wind"].details):
        assert details["output_p5"] == details["farms/output_p5"]
    assert all("/" in key for key in result.schedules["generators"].details)


@pytest.mark.parametrize(
    ("home", "name"),
    [(site({"cell": battery()}), "home/cell"), (site({"shed": site({"cell": battery()})}), "home/shed/cell")],
)
def test_storage_with_both_names_counts_once(home, name):
    case = case_of({"home": home, "pv": solar([0, 0]), "tie": tie([1, 5])}, [4, 4])
    result = solve(case, inline=True, verify=True)
    schedule = result.schedules["home"]
    assert schedule.details["energy"] == pytest.approx([4, 0], abs=1e-3)
    assert list(result.charge) == [device.name for device in devices_of(schedule) if "energy" in device.details]
    assert list(result.charge) == [name]
    assert (result.verification.failed, result.verification.unchecked) == (False, [])
    assert list(replay(case, start="2026-01-01T00:00", until="2026-01-01T02:00", inline=True).charge) == [name]
