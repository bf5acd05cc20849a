"""`evaluate`, against cases that are solved by hand."""

import json
import math
import re
from functools import partial
from statistics import NormalDist

import numpy as np
import pytest
from commands import microdispatch
from microdispatch.study import CaseError, build_case, load_case, solve, solve_central
from microdispatch.study.evaluation.commitments import confirm_result, find_renewables
from microdispatch.study.evaluation.pricing import evaluate
from microdispatch.study.evaluation.summary import describe
from random_cases import random_tables

# Power from the generator costs 2, a shortfall 5, and a surplus earns 1: a newsvendor, who commits to the
# quantile (2 − 1)/(5 − 1) = 1/4 of the output.
GENERATOR = {"kind": "generator", "max_power": 200, "cost": {"linear": 2}}
TRADE = {"kind": "wind", "max_power": 100, "buy_price": 5, "sell_price": 1}
# Output is normal, with mean 50 and deviation 10.
NORMAL = {"farms": [{"speed_forecast": 10, "speed_error": 2, "power_curve": [[0, 0], [20, 100]]}]}
# The quarter quantile is 20, and the mean 30.
LISTED = {"samples": [[10, 10], [20, 20], [30, 30], [40, 40], [50, 50]]}


def solved(folder, agents, **grid):
    case = build_case({"gen": GENERATOR, **agents}, folder=folder, **{"slots": 2, "fixed_load": 100} | grid)
    solve_central(case, out=folder)
    return case


def write(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return str(folder / name)


def test_fresh_samples_match_the_newsvendor_formulas(tmp_path):
    wind = TRADE | NORMAL | {"sample_count": 20_000}
    case = build_case({"gen": GENERATOR, "wind": wind}, slots=1, slot_minutes=30, fixed_load=100)
    solve(case, inline=True, out=tmp_path)
    found = evaluate(case, tmp_path, samples=200_000)

    normal = NormalDist()
    quarter, tail = normal.inv_cdf(0.25), normal.inv_cdf(0.05)
    best, on_mean = ((100 + 40 * normal.pdf(score)) / 2 for score in (quarter, 0))
    commitment = 50 + 10 * quarter
    assert found.schedule.commitment["wind"] == pytest.approx([commitment], abs=0.3)
    assert found.mean_forecast.commitment["wind"] == pytest.approx([50], abs=0.3)
    assert found.schedule.net_cost.interval[0] < best < found.schedule.net_cost.interval[1]
    assert found.saving.mean == pytest.approx(on_mean - best, abs=0.08)
    for output, cost in (
        (50 + 10 * tail, found.schedule.worst_5_percent_from),
        (50 - 10 * normal.pdf(tail) / 0.05, found.schedule.worst_5_percent_mean),
    ):
        assert cost == pytest.approx((2 * (100 - commitment) + 5 * (commitment - output)) / 2, rel=0.005)
    # Paired, the two plans' costs vary apart only while the output lies between their commitments.
    between = np.clip([normal.inv_cdf((rank + 0.5) / 1000) for rank in range(1000)], quarter, 0)
    assert np.ptp(found.saving.interval) == pytest.approx(2 * 1.96 * 20 * between.std() / 200_000**0.5, rel=0.05)


def test_the_samples_are_repeatable_and_never_those_of_planning(tmp_path):
    case = solved(tmp_path, {"wind": TRADE | NORMAL | {"seed": 0, "sample_count": 50, "mean_sample_count": 50}})
    first, again, other = (evaluate(case, tmp_path, samples=50, seed=seed).schedule for seed in (0, 0, 1))
    assert first == again != other
    assert abs(first.net_cost.mean - first.planned) > 0.01


@pytest.mark.parametrize("home", ["own LC", "site", "lone member"])
def test_a_table_of_actuals_by_hand(tmp_path, home):
    wind, idle = {"name": "w"} | TRADE | LISTED, {"name": "heat", "kind": "load", "min_power": 7, "max_power": 7}
    agents, load = {
        "own LC": ({"farm": TRADE | LISTED}, 100),
        "site": ({"farm": {"kind": "site", "devices": [idle, wind]}}, 93),
        "lone member": ({"farm": {"kind": "site", "devices": [wind]}}, 100),
    }[home]
    case = build_case({"gen": GENERATOR, **agents}, slots=2, fixed_load=load)
    solve(case, inline=True, out=tmp_path)
    found = evaluate(case, tmp_path, actuals=[write(tmp_path, "days.csv", "0,20\n25,40\n")])
    # Committing 20: 320 + 100 + 0, and 320 − 5 − 20. Committing 30: 280 + 150 + 50, and 280 + 25 − 10.
    assert found.schedule.net_cost.mean == pytest.approx((420 + 295) / 2, abs=0.02)
    assert found.schedule.worst_5_percent_mean == pytest.approx(420, abs=0.02)
    assert found.saving.mean == pytest.approx(30, abs=0.02)
    # Savings of 60 and 0 have a standard error of 30, and Student's t for one degree of freedom is Cauchy's.
    assert found.saving.interval[1] == pytest.approx(30 + 30 * math.tan(math.pi * 0.475), abs=0.5)


def test_actuals_in_another_unit_than_the_case_are_noted(tmp_path):
    case = solved(tmp_path, {"wind": TRADE | LISTED}, units={"power": "kW"})
    found = evaluate(case, tmp_path, actuals=[write(tmp_path, "meter.csv", "Output (MW)\n20\n30\n")])
    assert any("is in MW, but the case's `units` are kW" in note for note in found.notes)


def test_a_series_of_actuals(tmp_path):
    case = solved(tmp_path, {"wind": TRADE | LISTED}, start="2026-05-02T00:00", slot_minutes=720)
    values = [25, 25, 40, 40, 0, 0, 10, 30]
    lines = [f"2026-05-0{1 + index // 4} {index % 4 * 6:02}:00,{value}" for index, value in enumerate(values)]
    lone = write(tmp_path, "lone.csv", "\n".join(["time,kW", *lines]))
    wide = write(tmp_path, "wide.csv", "\n".join(["time,W,speed,gust", *(f"{line}000,3,4" for line in lines)]))
    listing = write(tmp_path, "actuals.toml", 'wind = { file = "wide.csv", column = "W", scale = 0.001 }')
    for argument in (lone, f"wind={lone}#kW", listing):
        found = evaluate(case, tmp_path, actuals=[argument])
        assert (found.scenarios, found.saving.interval) == (1, None)
        assert found.schedule.net_cost.mean == pytest.approx(12 * 420)
    assert "5,040.00" in next(line for line in describe(found) if line.startswith("as it turned out"))
    assert evaluate(case, tmp_path, actuals=[lone], each_day=True).saving.mean == pytest.approx(12 * 30)
    assert "check their unit" in evaluate(case, tmp_path, actuals=[f"{wide}#W"]).notes[0]
    with pytest.raises(CaseError, match=r"choose one, as in --actuals 'wind=.*wide\.csv#W'"):
        evaluate(case, tmp_path, actuals=[wide])


def test_several_renewables(tmp_path):
    case = solved(tmp_path, {"=a": TRADE | LISTED, "b": TRADE | NORMAL, "c": TRADE | {"forecast": 4}})
    one, two, three = (write(tmp_path, f"{count}.csv", "20,20\n" * count) for count in (1, 2, 3))
    found = evaluate(case, tmp_path, actuals=[f"=a={one}"], samples=30)
    assert (found.scenarios, found.sources["c"]) == (30, "its forecast, taken as certain")
    assert found.notes == ["=a: the plan was made on 1 of these 1 scenarios"]
    for options, message in [
        ({}, "=a.toml: samples: a list is no model to draw fresh samples from; give days"),
        ({"actuals": [one]}, "say whose these are"),
        ({"actuals": [f"bb={one}"]}, "there is no wind or solar 'bb'; did you mean 'b'"),
        ({"actuals": [f"b={one}", f"b={two}"]}, "b is given twice"),
        ({"actuals": [f"=a={two}", f"b={three}"]}, "=a has 2, b has 3"),
        ({"actuals": [f"=a={two}"], "samples": 9}, "the actuals already settle"),
        ({"actuals": [f"=a={one}"], "samples": 10**9}, "must lie between 2 and 25,000,000"),
        ({"actuals": [f"=a={tmp_path}/none.csv"]}, "none.csv: no such file"),
    ]:
        with pytest.raises(CaseError, match=re.escape(message)):
            evaluate(case, tmp_path, **options)


def test_a_history_is_said_to_be_resampled(tmp_path):
    for name, value in (("forecasts", lambda day: 40), ("actuals", lambda day: 30 + day)):
        rows = [f"2026-05-{day:02} {hour}:00,{value(day)}" for day in range(1, 16) for hour in ("00", "12")]
        write(tmp_path, f"{name}.csv", "\n".join(["time,farm", *rows]))
    history = {name: {"file": f"{name}.csv"} for name in ("forecasts", "actuals")}
    history["farms"] = [{"column": "farm", "capacity": 100, "forecast": 40}]
    case = solved(tmp_path, {"wind": TRADE | {"history": history, "sample_count": 50}}, slot_minutes=720)
    assert "the same past days" in evaluate(case, tmp_path).notes[0]


def test_other_results_are_refused(tmp_path):
    site = {"kind": "site", "devices": [{"name": "w", "sample_count": 20} | TRADE | NORMAL, {"name": "g"} | GENERATOR]}
    case = solved(tmp_path, {"farm": site})
    for change, message in [
        ({"grid.fixed_load": 101}, "fixed_load: the values differ"),
        ({"grid.slot_minutes": 30}, "horizon: the slots differ"),
        ({"grid.agents": ["farm"]}, "the LCs differ (gen)"),
        ({"gen.cost.linear": 2.1}, "power.gen: is not what that LC would plan"),
        ({"gen.cost.constant": 1}, "cost.gen: is"),
        ({"farm.devices.1.max_power": 30}, ".farm: is"),
        ({"grid.agents": ["gen"]}, "there is no wind or solar"),
    ]:
        with pytest.raises(CaseError, match=re.escape(message)):
            evaluate(case.changed(change), tmp_path)
    solve_central(case).save(tmp_path)
    with pytest.raises(CaseError, match="is from another run"):
        evaluate(case, tmp_path)
    (tmp_path / "agents/farm.schedule.json").unlink()
    with pytest.raises(CaseError, match="only this file tells the power of farm/w"):
        evaluate(case, tmp_path)
    solve(case.changed({"grid.admm.max_iterations": 1}), inline=True, out=tmp_path)
    with pytest.raises(CaseError, match="status: is not_converged"):
        evaluate(case, tmp_path)


@pytest.mark.parametrize("stop", ["optimal", "paper"])
def test_a_cases_own_result_is_accepted_and_costed_though_no_cost_is_shared(stop):
    tried = 0
    for seed in range(12):
        tables = random_tables(seed)
        if "wind" not in tables["agents"]:
            continue
        case = build_case(**tables, admm={"stop": stop})
        result = solve(case, inline=True)
        if result.exit_code == 0:
            tried, agents = tried + 1, case.load_agents()
            renewables = find_renewables(case, agents)
            assert confirm_result(case, agents, renewables, result, "result") == pytest.approx(result.net_cost)
            turnover, result.cost = sum(map(abs, result.cost.values())), {}
            unshared = confirm_result(case, agents, renewables, result, "result")
            assert unshared == pytest.approx(result.net_cost, abs=1e-4 * turnover)
    assert tried >= 3


def test_the_command_on_the_shipped_case(tmp_path):
    result = solve(load_case("breezy"), inline=True, out=tmp_path)
    assert all(20 < power < 180 for power in result.power["wind"])
    done = microdispatch("evaluate", "breezy", tmp_path)
    saved = json.loads((tmp_path / "evaluation.json").read_text(encoding="utf-8"))
    assert (done.returncode, saved["run_id"], saved["scenarios"]) == (0, result.run_id, 10_000)
    assert saved["saving"]["interval"][0] > 0
    assert f"saving over planning on the mean: {saved['saving']['mean']:.2f} €" in done.stdout


def test_an_ordinary_plants_shortfall_is_in_no_cost(tmp_path):
    plant = {"kind": "solar", "samples": [[0, 0], [20, 20]]}
    roof = {"kind": "site", "devices": [{"name": "pv"} | plant]}
    case = solved(tmp_path, {"wind": TRADE | LISTED, "roof": roof}, fixed_load=110)
    days = write(tmp_path, "days.csv", "0,20\n25,40\n")
    found = evaluate(case, tmp_path, actuals=[f"wind={days}"])
    assert (found.schedule.net_cost.mean, found.saving.mean) == pytest.approx(((420 + 295) / 2, 30), abs=0.02)
    assert found.sources["roof/pv"] == "the samples that it was planned on"
    assert found.shortfall["roof/pv"].energy.mean == pytest.approx(10)
    assert found.notes[0].startswith(
        "roof/pv: an ordinary plant has no price for a shortfall, so its shortfall is in no"
    )
    assert any(note.startswith("roof/pv: the plan was made on these samples") for note in found.notes)
    dark = evaluate(case, tmp_path, actuals=[f"wind={days}", "roof/pv=" + write(tmp_path, "dark.csv", "1,1\n" * 3)])
    assert (dark.schedule, dark.saving, dark.scenarios) == (found.schedule, found.saving, 2)
    assert (dark.shortfall["roof/pv"].energy.mean, dark.shortfall["roof/pv"].scenarios) == pytest.approx((18, 3))
    with pytest.raises(CaseError, match="say whose these are"):
        evaluate(case, tmp_path, actuals=[days])


def test_a_plants_shortfall_by_hand(tmp_path):
    # It spills in the second slot, so it plans 30 and 20.
    plant = {"kind": "solar", "forecast": [30, 50]}
    case = solved(tmp_path, {"pv": plant}, fixed_load=[100, 20], slot_minutes=30, units={"power": "kW"})
    found = evaluate(case, tmp_path, actuals=[write(tmp_path, "days.csv", "40,25\n20,90\n-2,10\n")])
    shortfall = found.shortfall["pv"]
    assert (shortfall.planned_energy, shortfall.energy.mean) == pytest.approx((25, (0 + 5 + 21) / 3))
    assert shortfall.worst_5_percent_mean == pytest.approx(21)
    assert found.schedule.net_cost.mean == found.schedule.worst_5_percent_mean == pytest.approx(70)
    assert (found.scenarios, found.saving.mean, found.mean_forecast) == (3, 0, found.schedule)
    lines = [" ".join(line.split()) for line in describe(found)]
    assert "pv 25.00 kWh 8.67 kWh 21.00 kWh 3" in lines and "net cost as planned: 70.00" in lines
    one_day = evaluate(case, tmp_path, actuals=[write(tmp_path, "day.csv", "20,90\n")])
    assert "pv 25.00 kWh 5.00 kWh" in [" ".join(line.split()) for line in describe(one_day)]
    with pytest.raises(CaseError, match=r"pv\.toml: forecast: a forecast is no model"):
        evaluate(case, tmp_path)


def test_a_plants_shortfall_on_fresh_samples_matches_the_normal_formulas(tmp_path):
    case = solved(tmp_path, {"wind": {"kind": "wind", "confidence": 0.75} | NORMAL}, slots=1)
    found, normal = evaluate(case, tmp_path, samples=200_000), NormalDist()
    score = (found.schedule.commitment["wind"][0] - 50) / 10
    assert score == pytest.approx(normal.inv_cdf(0.25), abs=0.15)
    shortfall = found.shortfall["wind"]
    assert shortfall.energy.mean == pytest.approx(10 * (normal.pdf(score) + score * normal.cdf(score)), rel=0.02)
    tail = normal.pdf(normal.inv_cdf(0.05)) / 0.05
    assert shortfall.worst_5_percent_mean == pytest.approx(10 * (score + tail), rel=0.02)


def test_the_command_on_a_case_with_only_plants(tmp_path):
    result = solve_central(load_case("campus"), out=tmp_path)
    done = microdispatch("evaluate", "campus", tmp_path, "--samples", "200")
    assert done.returncode == 0, done.stderr
    saved = json.loads((tmp_path / "evaluation.json").read_text(encoding="utf-8"))
    assert saved["schedule"]["net_cost"]["mean"] == pytest.approx(result.net_cost)
    assert list(saved["schedule"]["commitment"]) == list(saved["shortfall"]) == ["wind", "solar"]
    assert all(0 < own["energy"]["mean"] < own["worst_5_percent_mean"] for own in saved["shortfall"].values())
    assert "its shortfall is in no cost" in " ".join(done.stdout.split())


@pytest.mark.parametrize("own_start", [{}, {"start": "2026-05-02T00:00"}])
def test_the_start_is_the_results(tmp_path, own_start):
    agents = {"gen": GENERATOR, "pv": {"kind": "solar", "forecast": 30}}
    case = build_case(agents, slots=2, fixed_load=100, timezone="Europe/Oslo", **own_start)
    case = case.changed({"grid.fixed_load": {"daily": {"00:00": 100, "03:00": 25}}})
    solve_central(case.changed({"grid.start": "2026-05-02T02:00"}), out=tmp_path)
    meter = write(tmp_path, "meter.csv", "time,kW\n" + "".join(f"2026-05-02 0{h}:00,{7 * h}\n" for h in range(5)))
    assert evaluate(case, tmp_path, actuals=[meter]).shortfall["pv"].energy.mean == pytest.approx(30 - 14 + 25 - 21)


BATTERY = {"kind": "storage", "capacity": 8, "max_charge": 4, "max_discharge": 4, "initial_energy": 0}


@pytest.mark.parametrize("solver", [partial(solve, inline=True), solve_central], ids=["run", "central"])
@pytest.mark.parametrize("trade", [TRADE, {"kind": "solar"}], ids=["priced", "plant"])
@pytest.mark.parametrize("home", ["alone", "nested", "beside a battery"])
def test_a_site_with_a_limit(tmp_path, solver, trade, home):
    own = {"name": "w", "forecast": [40, 5]} | trade
    devices, name, first = {
        "alone": ([own], "farm/w", 15),
        "nested": ([{"name": "roof", "kind": "site", "devices": [own]}], "farm/roof/w", 15),
        "beside a battery": ([own, {"name": "b"} | BATTERY], "farm/w", 19),
    }[home]
    farm = {"kind": "site", "devices": devices, "max_export": 15}
    case = build_case({"gen": GENERATOR, "farm": farm}, slots=2, fixed_load=100)
    result = solver(case, out=tmp_path)
    actuals = [write(tmp_path, "day.csv", "10,5\n")]
    found = evaluate(case, tmp_path, actuals=actuals)
    assert found.schedule.commitment[name] == pytest.approx([first, 5], abs=0.01)
    if trade is TRADE:
        turned_out = result.net_cost + (40 - first) + 5 * (first - 10)
        assert found.schedule.net_cost.mean == pytest.approx(turned_out, abs=0.05)
    else:
        assert found.shortfall[name].energy.mean == pytest.approx(first - 10, abs=0.01)
    for limit in (12, 18):
        with pytest.raises(CaseError, match=r"power\.farm: is not what that LC would plan in slot 1"):
            evaluate(case.changed({"farm.max_export": limit}), tmp_path, actuals=actuals)


@pytest.mark.parametrize("solver", [partial(solve, inline=True), solve_central], ids=["run", "central"])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e5])
def test_a_result_whose_prices_are_all_zero_is_accepted(solver, unit):
    plants = {name: {"kind": "solar", "forecast": [90 * unit, 70 * unit]} for name in "ab"}
    case = build_case({"gen": GENERATOR | {"max_power": 200 * unit}, **plants}, slots=2, fixed_load=100 * unit)
    agents = case.load_agents()
    cost = confirm_result(case, agents, find_renewables(case, agents), solver(case), "result")
    assert cost == pytest.approx(0, abs=1e-3 * unit)


def test_unserved_load_is_in_every_cost(tmp_path):
    # At 2.2 the commitment is still 20, and 30 of the load goes unserved. On the mean they are 30 and 20.
    agents = {"gen": GENERATOR | {"max_power": 50}, "wind": TRADE | LISTED}
    case = build_case(agents, slots=2, slot_minutes=30, fixed_load=100, lost_load_price=2.2)
    result = solve(case, inline=True, out=tmp_path)
    days = write(tmp_path, "days.csv", "21,21\n")
    found = evaluate(case, tmp_path, actuals=[days])
    assert found.schedule.planned == pytest.approx(result.net_cost)
    assert found.schedule.net_cost.mean == pytest.approx(100 + 2.2 * 30 - 1, abs=0.02)
    assert found.mean_forecast.net_cost.mean == pytest.approx(100 + 2.2 * 20 + 5 * 9, abs=0.02)
    assert "this schedule leaves 30 " in found.notes[0] and "the plan on the mean leaves 20 " in found.notes[1]
    for price in (None, 2.4):
        with pytest.raises(CaseError, match="unserved: does not agree with lost_load_price"):
            evaluate(case.changed({"grid.lost_load_price": price}), tmp_path, actuals=[days])
