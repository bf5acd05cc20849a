import base64
import csv
import json
import re
import shutil
from html import unescape
from xml.etree import ElementTree

import msgspec
import pytest
from commands import microdispatch
from microdispatch.casefile.results.result import Event
from microdispatch.report.figures import label, new_figure, render
from microdispatch.report.report import write_report, write_schedule_picture
from microdispatch.report.run_folder import read_run_folder
from microdispatch.report.schedule_plots import draw_schedule
from microdispatch.report.settlement import settle
from microdispatch.report.stack_bands import make_bands
from microdispatch.report.time_axis import SlotAxis
from microdispatch.report.timeline import make_timelines
from microdispatch.study import CaseError, Horizon, build_case, load_case, solve, solve_central

replace = msgspec.structs.replace

GENERATOR = {"kind": "generator", "max_power": 50, "cost": {"quadratic": 0.1, "linear": 10}}
BATTERY = {"kind": "storage", "capacity": 20, "max_charge": 5, "max_discharge": 5, "initial_energy": 10}
WIND = {"kind": "wind", "max_power": 20, "buy_price": 30, "sell_price": 2, "samples": [[3, 4], [8, 9], [12, 15]]}


class Report:
    def __init__(self, folder):
        self.html = write_report(folder).read_text(encoding="utf-8")
        self.text = " ".join(unescape(re.sub("<[^>]*>", " ", self.html)).split())
        found = re.findall(r'<img id="(\w+)"[^>]*base64,([^"]*)"', self.html)
        self.labels = {name: svg_texts(base64.b64decode(data)) for name, data in found}
        with (folder / "payments.csv").open(encoding="utf-8") as file:
            self.payments = {row["name"]: row for row in csv.DictReader(file)}


def svg_texts(data):
    return ["".join(text.itertext()) for text in ElementTree.fromstring(data).findall(".//{*}text")]


def small_case(**agents):
    agents = agents or {"gen": GENERATOR, "battery": BATTERY, "wind": WIND}
    return build_case(agents, slots=2, fixed_load=[20, 40], units={"power": "kW", "money": "€"})


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, solve(small_case(), inline=True, out=folder)


@pytest.fixture
def result(finished):
    return finished[1]


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "run")


def test_the_command_draws_every_part_with_units(folder):
    done = microdispatch("report", folder, "--picture", folder / "schedule.png")
    assert done.returncode == 0 and str(folder / "report.html") in done.stdout
    assert (folder / "schedule.png").read_bytes().startswith(b"\x89PNG")
    first = (folder / "report.html").read_text(encoding="utf-8")

    report = Report(folder)
    assert report.html == first
    assert "The schedule is optimal" in report.text
    assert {"gen", "battery", "Fixed load", "Power into the bus (kW)", "Price (€/kWh)"} <= {*report.labels["schedule"]}
    assert {"battery", "Charge (kWh)"} <= {*report.labels["storage"]}
    assert {"wind", "Commitment", "Power (kW)"} <= {*report.labels["renewables"]}
    assert {"ξ (kW)", "Worst gap (€/kWh)", "Cost (€)"} <= {*report.labels["convergence"]}


def test_payments_count_reserve_and_the_length_of_a_slot(tmp_path):
    # To keep 5 in reserve, the cheap unit stops at 45. The dear one sets the price, 30, and reserve is worth 30 − 10.
    cheap = {"kind": "generator", "max_power": 50, "cost": {"linear": 10}}
    dear = {"kind": "generator", "max_power": 50, "cost": {"linear": 30}, "provides_reserve": False}
    case = build_case({"cheap": cheap, "dear": dear}, slots=1, slot_minutes=30, fixed_load=60, spinning_reserve=5)
    total = settle(solve(case, inline=True, out=tmp_path)).total()

    report = Report(tmp_path)
    columns = ("supplied", "energy_earnings", "reserve_earnings", "own_cost", "surplus")
    for name, expected in {"cheap": [22.5, 675, 50, 225, 500], "dear": [7.5, 225, 0, 225, 0]}.items():
        assert [float(report.payments[name][column]) for column in columns] == pytest.approx(expected, abs=0.1)
    assert float(report.payments["Fixed load"]["earnings"]) == pytest.approx(-950, abs=0.2)
    assert total.earnings == pytest.approx(0, abs=0.1)
    assert "For reserve" in report.text and "Reserve price" in report.labels["reserve"]


def test_a_cost_that_was_not_shared_stays_out_though_its_file_is_there(tmp_path):
    solve(small_case(shy=GENERATOR | {"share_cost": False}, open=GENERATOR), inline=True, out=tmp_path)
    assert read_run_folder(tmp_path).schedules["shy"].cost > 0
    report = Report(tmp_path)
    assert report.payments["shy"]["own_cost"] == report.payments["shy"]["surplus"] == ""
    assert float(report.payments["open"]["own_cost"]) == pytest.approx(350, rel=1e-3)
    assert "Net cost not known" in report.text


def test_a_coordinators_folder_is_enough(folder):
    shutil.rmtree(folder / "agents")
    report = Report(folder)
    assert set(report.labels) == {"schedule", "convergence"}
    assert "own data of 0 of its 3 LCs" in report.text


def test_own_data_is_found_wherever_an_agent_puts_it(folder):
    (folder / "agents/battery.schedule.json").rename(folder / "battery.schedule.json")
    (folder / "agents/wind").mkdir()
    (folder / "agents/wind.schedule.json").rename(folder / "agents/wind/wind.schedule.json")
    assert set(read_run_folder(folder).schedules) == {"gen", "battery", "wind"}


@pytest.mark.parametrize("change", [{"run_id": "another"}, {"power": [1.0, 2.0]}, {"details": 3}, {"name": "stranger"}])
def test_own_data_that_is_stale_or_damaged_is_left_out(folder, change):
    path = folder / "agents/battery.schedule.json"
    path.write_text(json.dumps(json.loads(path.read_bytes()) | change))
    run = read_run_folder(folder)
    assert set(run.schedules) == {"gen", "wind"} and run.unused == ["agents/battery.schedule.json"]


def test_a_central_result_shows_the_members_of_a_site_and_no_iterations(tmp_path):
    site = {"kind": "site", "devices": [BATTERY | {"name": "cells"}, WIND | {"name": "mast"}]}
    solved = solve_central(small_case(gen=GENERATOR, farm=site), out=tmp_path)
    report = Report(tmp_path)
    assert set(report.labels) == {"schedule", "storage", "renewables"}
    assert "farm/cells" in report.labels["storage"] and "farm/mast" in report.labels["renewables"]
    cells, mast = read_run_folder(tmp_path).devices()
    assert cells.power + mast.power == pytest.approx(solved.power["farm"])


def test_an_infeasible_run_shows_the_shortfall_and_no_price(tmp_path):
    solve(small_case(gen=GENERATOR | {"max_power": 30}), inline=True, out=tmp_path)
    report = Report(tmp_path)
    assert "slot 2 has a shortfall of 10 kW" in report.text and "Do not dispatch" in report.text
    assert "Shortfall" in report.labels["schedule"] and "Price (€/kWh)" not in report.labels["schedule"]
    assert "Feasibility check" in report.labels["convergence"]
    assert "Mean price" not in report.text and report.payments["gen"]["earnings"] == ""


def test_a_steady_shortfall_is_drawn_from_zero(result):
    failed = replace(result, status="infeasible", imbalance=[-30.0, -30.0])
    low, high = draw_schedule(failed, make_bands(failed.power, {})).axes[-1].get_ylim()
    assert low <= -30 and high >= 0


def test_a_run_that_ended_before_its_first_iteration(result, tmp_path):
    nothing = [0.0, 0.0]
    power = dict.fromkeys(result.power, nothing)
    replace(result, status="not_converged", trace=[], power=power, price=nothing, imbalance=[-20, -40]).save(tmp_path)
    report = Report(tmp_path)
    assert "stopped before it found a schedule" in report.text and "Worst imbalance −40.000 kW slot 2" in report.text
    assert set(report.labels) == {"schedule"}


def test_the_timeline_shows_losses_retries_outages_and_restarts(tmp_path):
    kills = [{"process": "gen1", "after_iteration": 2, "restart_after": 3}, {"process": "load1", "after_iteration": 3}]
    solved = solve(load_case("paper"), inline=True, loss=0.2, faults={"kill": kills}, out=tmp_path)
    report = Report(tmp_path)
    assert "made without every controller" in report.text
    assert {"Message lost", "Retry", "Outage", "Restart", "Declared lost", *solved.power} <= {
        *report.labels["timeline"]
    }
    tracks = make_timelines(solved)
    assert 0 < tracks["gen1"].seconds_away < 4 < tracks["load1"].seconds_away
    assert tracks["gen2"].count("retry") == solved.links["gen2"].retries


def test_an_outage_lasts_until_the_lc_is_back_or_the_run_ends(result):
    story = [(1, "gen", "silent"), (2, "gen", "back"), (3, "wind", "silent"), (4, "coordinator", "resumed")]
    story += [(5, "gen", "silent"), (7, "gen", "lost")]
    events = [Event(seconds, 0, agent, kind) for seconds, agent, kind in story]
    tracks = make_timelines(replace(result, events=events, seconds=9, lost_agents=["gen"]))
    assert tracks["gen"].spans == [("silent", 1, 2), ("silent", 5, 7), ("lost", 7, 9)]
    assert tracks["wind"].spans == [("silent", 3, 4)]
    assert list(tracks) == ["coordinator", "gen", "battery", "wind"]


def test_a_thousand_lcs_stay_readable_and_small(result, tmp_path):
    power = {f"lc{index}": [index * (-1.0) ** index, index / 2] for index in range(1000)}
    events = [Event(index / 100, 1, f"lc{index % 997}", "retry") for index in range(20_000)]
    events.append(Event(200, 1, "lc3", "restart"))
    replace(result, power=power, events=events, seconds=200).save(tmp_path)

    report = Report(tmp_path)
    assert len(report.html) < 1_000_000 and len(report.payments) == 1001
    assert all(len(labels) < 50 for labels in report.labels.values())
    assert {"lc999", "LCs ranked 201–1,000"} <= {*report.labels["schedule"]} and "loading" in report.labels
    assert {"lc3", "977 others"} <= {*report.labels["timeline"]}
    assert "record of losses and retries filled up" in report.text
    bands = make_bands(power, {})
    assert sum(band.given[0] for band in bands) == sum(range(0, 1000, 2))
    assert sum(band.taken[0] for band in bands) == sum(range(1, 1000, 2))


@pytest.mark.parametrize(
    ("start", "slots", "slots_to_noon"), [("2026-03-29T00:00+01:00", 23, 11), ("2026-10-25T00:00+02:00", 25, 13)]
)
def test_the_time_axis_follows_the_clocks(start, slots, slots_to_noon):
    _, (axes,) = new_figure()
    SlotAxis(Horizon(slots, 60, start, "Europe/Berlin")).apply(axes)
    ticks = {text.get_text(): text.get_position()[0] - 0.5 for text in axes.get_xticklabels()}
    assert ticks["12:00"] == slots_to_noon and max(ticks.values()) == slots
    assert "the clocks change" in axes.get_xlabel()


def test_names_and_units_stay_text(tmp_path):
    agents = {"<script>alert(1)": GENERATOR, "=1+1": BATTERY, r"_$x^{$ & 風": WIND}
    case = build_case(agents, slots=2, fixed_load=30, units={"power": "$<b>", "money": "$"})
    solve(case, inline=True, out=tmp_path)
    report = Report(tmp_path)
    assert "<script" not in report.html and "<b>h" not in report.html
    assert all(name in report.text for name in agents)
    legend = {text.removeprefix("\u200b") for text in report.labels["schedule"]}
    assert {*agents, "Price ($/$<b>h)"} <= legend
    assert "'=1+1" in report.payments and "=1+1" not in report.payments


def test_a_label_with_control_characters_still_makes_a_valid_picture():
    figure, (axes,) = new_figure()
    axes.set_xlabel(label("a\x00\n$b^$" + "c" * 500))
    assert ElementTree.fromstring(render(figure, "svg")).tag.endswith("svg")
    assert len(axes.get_xlabel()) < 40


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:200], "not a whole result"),
        (lambda text: json.dumps(json.loads(text) | {"power": {}}), "power: is empty"),
        (lambda text: json.dumps(json.loads(text) | {"price": [1e308, -1e308]}), "is damaged"),
    ],
)
def test_a_damaged_result_is_refused(folder, damage, cause):
    path = folder / "result.json"
    path.write_text(damage(path.read_text(encoding="utf-8")), encoding="utf-8")
    with pytest.raises(CaseError, match=f"result.json: .*{cause}"):
        write_report(folder)
    assert not (folder / "report.html").exists()


def test_a_folder_with_no_result_gets_one_message(tmp_path):
    done = microdispatch("report", tmp_path)
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1 and "holds no result.json" in done.stderr


def test_a_picture_needs_a_known_suffix(folder):
    with pytest.raises(CaseError, match=r"must end in \.png"):
        write_schedule_picture(folder, folder / "schedule.docx")


def test_warnings_come_first_once_each_and_as_text(result, folder):
    assert 'id="warnings"' not in Report(folder).html
    path = folder / "agents/battery.schedule.json"
    own = ["told twice", "<b>told here</b>", *(f"trouble {number}." for number in range(12))]
    path.write_text(json.dumps(json.loads(path.read_bytes()) | {"warnings": own}))
    replace(result, warnings=["of the grid", "battery: told twice"]).save(folder)
    report = Report(folder)
    assert "15 warnings" in report.text and "The other 5" in report.text
    assert all(report.text.count(text) == 1 for text in ["of the grid", *(f"battery: {text}" for text in own)])
    assert "<b>told" not in report.html and report.html.index("trouble 11.") < report.html.index("<img")


def test_unserved_load_is_drawn_and_not_paid_for(tmp_path):
    agents = {"gen": GENERATOR | {"max_power": 30, "cost": {"linear": 10}}, "pv": {"kind": "solar", "forecast": [5, 0]}}
    case = build_case(agents, slots=2, slot_minutes=30, fixed_load=[20, 40], lost_load_price=100, units={"power": "kW"})
    solved = solve(case, inline=True, out=tmp_path)
    report, total = Report(tmp_path), settle(solved).total()
    assert "Unserved load" in report.labels["schedule"] and "Counted on" in report.labels["renewables"]
    assert solved.warnings[0] in report.text and "kWh 16.7% of the fixed load" in report.text
    assert float(report.payments["Fixed load"]["earnings"]) == pytest.approx(-(20 * 10 + 30 * 100) / 2, abs=0.5)
    assert (total.earnings, total.supplied - total.consumed) == pytest.approx((0, 0), abs=0.1)
