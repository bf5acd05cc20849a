"""What reads a result takes `feasible`, `on` and `gap`."""

import csv
import re
import shutil

import pytest
from commands import microdispatch
from microdispatch.cli.schedule_table import show_result
from microdispatch.report.replay_report import write_replay_report
from microdispatch.report.report import write_report
from microdispatch.runtime.case import find_grid_file
from microdispatch.study import CaseError, build_case, load_result, replay, solve, solve_central
from microdispatch.study.evaluation.pricing import evaluate
from microdispatch.study.experiments.tasks import _replay_metrics
from msgspec.structs import replace

DIESEL = {"kind": "generator", "can_stop": True, "min_power": 4, "max_power": 10, "cost": {"linear": 1, "constant": 3}}
TIE = {"kind": "grid", "max_import": 20, "buy_price": 2}
GRID = {"slots": 4, "fixed_load": [1, 8, 1, 8], "start": "2026-01-01T00:00", "admm": {"effort": 0.15}}


def starts(page):
    table = page.partition('id="starts"')[2].partition("</table>")[0]
    return re.findall(r"<tr><th[^>]*>([^<]*)</th><td[^>]*>(\d+)</td><td[^>]*>([\d.]+)</td>", table)


def replayed(agents, **options):
    return replay(build_case(agents, **GRID), until="2026-01-01T04:00", inline=True, baselines=True, **options)


def test_the_shipped_island_runs_verifies_and_reports(tmp_path):
    grid = shutil.copytree(find_grid_file("island").parent, tmp_path / "case") / "grid.toml"
    grid.write_text(grid.read_text("utf-8") + "[admm]\neffort = 0.15\n", "utf-8")
    done = microdispatch("run", grid.parent, "--inline", "--verify", "--report", "--out", tmp_path)
    assert done.returncode == 0 and "central solve: optimal; net cost 491.36" in done.stdout
    result, page = load_result(tmp_path), (tmp_path / "report.html").read_text("utf-8")
    assert 'id="running"' in page and "the most that could be saved" in page
    assert {name: float(hours) for name, _, hours in starts(page)} == {name: sum(on) for name, on in result.on.items()}
    with (tmp_path / "schedule.csv").open() as file:
        assert [row["big_diesel/on"] == "1" for row in csv.DictReader(file)] == result.on["big_diesel"]


def test_a_direction_is_not_shown_as_off(tmp_path, capsys):
    tie = TIE | {"one_way": True, "max_export": 1, "sell_price": 1.2}
    agents = {"plant": {"kind": "site", "devices": [DIESEL | {"name": "diesel"}]}, "tie": tie}
    show_result(solve_central(build_case(agents, **GRID), out=tmp_path))
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines() if line}
    assert rows["plant"][::2] == ["off", "off"] and "off" not in rows["tie"]
    assert starts(write_report(tmp_path).read_text("utf-8")) == [("plant/diesel", "2", "2.0")]


def test_a_result_with_too_few_choices_is_refused(tmp_path):
    replace(solve_central(build_case({"diesel": DIESEL, "tie": TIE}, **GRID)), on={}).save(tmp_path)
    path = tmp_path / "result.json"
    path.write_text(path.read_text().replace('"on":{}', '"on":{"diesel":[true]}'))
    with pytest.raises(CaseError, match="does not have 4 values"):
        load_result(tmp_path)


@pytest.mark.parametrize("in_a_site", [False, True])
def test_evaluate_holds_the_choices(in_a_site, tmp_path):
    wind = {"kind": "wind", "max_power": 2, "samples": [[0, 1, 0, 2], [2, 0, 1, 1]], "buy_price": 3, "sell_price": 0}
    unit = {"kind": "site", "devices": [DIESEL | {"name": "b"}, DIESEL | {"name": "a", "start_cost": 9}]}
    case = build_case({"unit": unit if in_a_site else DIESEL, "wind": wind, "tie": TIE}, **GRID)
    result = solve(case, inline=True, out=tmp_path)
    # On the samples that it was planned on, it costs what was planned.
    (days := tmp_path / "days.csv").write_text("0,1,0,2\n2,0,1,1\n")
    assert evaluate(case, tmp_path, actuals=[f"wind={days}"]).schedule.net_cost.mean == pytest.approx(
        result.net_cost, rel=1e-4
    )
    with pytest.raises(CaseError, match="is not a pattern that this LC can keep"):
        evaluate(case.changed({f"unit.{'devices.1.' * in_a_site}min_up_hours": 2}), tmp_path)


def test_a_replay_with_a_diesel_has_all_baselines(tmp_path):
    found = replayed({"diesel": DIESEL | {"start_cost": 1}, "tie": TIE}, out=tmp_path)
    assert found.baselines == pytest.approx(dict.fromkeys(("no_control", "simple_rule", "perfect_foresight"), 28))
    replace(found, status=["feasible"] * 4, statuses={"feasible": 4}).save(tmp_path)
    page = write_replay_report(tmp_path).read_text("utf-8")
    assert starts(page) == [("diesel", "2", "2.0")] and 'class="status good"' in page and 'id="troubles"' not in page
    assert _replay_metrics(replace(found, statuses={"feasible": 3, "degraded": 1})).status == "degraded"


def test_baselines_bill_one_way_devices_at_their_real_prices():
    store = {"kind": "storage", "capacity": 2, "initial_energy": 0, "max_charge": 2, "max_discharge": 2}
    tie = TIE | {"one_way": True, "max_export": 9, "sell_price": 3}
    found = replayed(
        {"sun": {"kind": "solar", "forecast": [4, 0, 0, 0]}, "store": store | {"one_way": True}, "tie": tie}
    )
    # It buys 17 and sells 3. The rule stores 2 of those. Foresight buys 2 more in slot 2, to sell 1 in slot 3.
    # It must also end as full as the replay did.
    refill = 2 * found.details["store"]["energy"][-1]
    assert list(found.baselines.values()) == pytest.approx([34 - 9, 30 - 3, 36 - 12 + refill], abs=1e-4)
