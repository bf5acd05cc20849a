"""The main job, through the real command."""

import csv
import json
import os
import pty
import subprocess

import paper
import pytest
from commands import COMMAND, microdispatch, needs_ecos


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--inline",
        needs_ecos("--solver ecos"),
        "--workers 2",
        "--schedule parallel",
        "--workers 3 --schedule parallel",
    ],
)
def test_run_paper_reaches_the_published_optimum(tmp_path, options):
    done = microdispatch("run", "paper", "--out", tmp_path, *options.split())
    assert done.returncode == 0
    result = paper.read_result(tmp_path)
    paper.assert_optimum(result)
    assert result["iterations"] <= 30
    assert result["lost_agents"] == result["unconfirmed_agents"] == []
    assert sum(result["cost"][name] for name in ("gen1", "gen2", "gen3")) == pytest.approx(7614.495, rel=1e-4)
    assert sum(result["cost"][name] for name in ("load1", "load2", "load3")) == pytest.approx(-7587.715, rel=1e-4)
    assert all(text in done.stdout for text in ("optimal", "46.52", "14.56", "(kW)", "¢/kWh"))
    assert "iteration 1 " in done.stderr
    assert "\x1b" not in done.stdout + done.stderr


def test_out_holds_the_tables_and_each_lcs_own_schedule(tmp_path):
    microdispatch("run", "paper", "--out", tmp_path)
    result = paper.read_result(tmp_path)
    rows = list(csv.DictReader((tmp_path / "schedule.csv").read_text().splitlines()))
    assert [float(row["gen1"]) for row in rows] == pytest.approx(result["power"]["gen1"], rel=1e-9)
    assert len((tmp_path / "trace.csv").read_text().splitlines()) == result["iterations"] + 1
    for name in paper.NAMES:
        assert json.loads((tmp_path / "agents" / f"{name}.schedule.json").read_text())["power"] == result["power"][name]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["agents", "result.json", "schedule.csv", "trace.csv"]


def test_central_gives_the_same_output(tmp_path):
    assert "46.52" in microdispatch("central", "paper", "--out", tmp_path).stdout
    paper.assert_optimum(paper.read_result(tmp_path))


def test_three_blocks_stop_by_the_papers_rule_within_its_fifty_iterations(tmp_path):
    done = microdispatch("run", "paper-3block", "--out", tmp_path)
    result = paper.read_result(tmp_path)
    assert (done.returncode, result["status"]) == (0, "balanced")
    assert "warning: balanced" in done.stdout
    assert result["iterations"] <= 50
    assert result["trace"][-1]["imbalance"] <= 0.01 < result["trace"][-2]["imbalance"]
    assert result["price"] == pytest.approx(paper.PRICE, abs=0.02)


def test_two_runs_share_a_machine(start):
    runs = [start("run", "paper", "--delay-ms", 5) for _ in range(2)]
    assert [run.exit_code() for run in runs] == [0, 0]


def test_a_terminal_gets_one_live_line():
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*COMMAND, "run", "paper", "--delay-ms", "5"], stdout=subprocess.DEVNULL, stderr=theirs
    ) as run:
        os.close(theirs)
        run.wait(60)
        shown = os.read(ours, 65536).decode()
        os.close(ours)
    assert shown.count("\riteration") > 1
    assert not any("iteration" in line.rpartition("\r")[2] for line in shown.split("\r\n"))


@pytest.mark.parametrize("command", [["run"], ["run", "--inline"], ["run", "--schedule", "parallel"], ["central"]])
def test_unmet_demand_exits_3_and_names_the_slot_and_shortfall(tmp_path, command):
    case = paper.copy(tmp_path / "case")
    paper.edit(case / "grid.toml", "55, 43]", "300, 43]")
    done = microdispatch(*command, case)
    # 70 + 80 + 85 + 60 at most, less the 16 that the loads must have.
    assert done.returncode == 3
    assert "slot 7 has a shortfall of 21 kW" in done.stdout
    assert done.stdout.count("has a shortfall") == 1


def test_the_iteration_limit_exits_4(tmp_path):
    done = microdispatch("run", paper.copy(tmp_path / "case", "max_iterations = 3"))
    assert done.returncode == 4
    assert "not_converged: admm.max_iterations, 3" in done.stdout


def test_init_writes_a_case_that_runs_and_never_overwrites(tmp_path):
    assert microdispatch("init", "my grid", cwd=tmp_path).returncode == 0
    assert "ok: 4 LCs" in microdispatch("check", "my grid", cwd=tmp_path).stdout
    done = microdispatch("run", "my grid", "--verify", cwd=tmp_path)
    assert (done.returncode, "central solve: optimal" in done.stdout) == (0, True)
    (tmp_path / "my grid" / "pump.toml").write_text("mine")
    assert microdispatch("init", "my grid", cwd=tmp_path).returncode == 2
    assert (tmp_path / "my grid" / "pump.toml").read_text() == "mine"


def test_campus_uses_every_kind_and_agrees_with_central(tmp_path):
    done = microdispatch("run", "campus", "--verify", "--out", tmp_path)
    assert done.returncode == 0
    assert abs(float(done.stdout.rpartition("relative gap is")[2].split()[0])) < 1e-4
    schedules = [json.loads(path.read_text()) for path in (tmp_path / "agents").glob("*.json")]
    kinds = {"generator", "load", "wind", "solar", "grid", "storage", "site", "custom"}
    assert {schedule["kind"] for schedule in schedules} == kinds
    assert all(len(schedule["power"]) == 96 and any(schedule["power"]) for schedule in schedules)


def test_check_shows_span_minimum_and_maximum():
    shown = microdispatch("check", "campus").stdout
    assert "2026-06-15 00:00 to 2026-06-16 00:00" in shown
    assert "minimum 203.1, maximum 484.8" in shown


def test_names_stay_text_in_the_csv(tmp_path):
    case = paper.copy(tmp_path / "case")
    paper.edit(case / "grid.toml", '"gen1"', '"=cmd|$x,<script>"')
    (case / "gen1.toml").rename(case / "=cmd|$x,<script>.toml")
    assert microdispatch("run", case, "--out", tmp_path / "out").returncode == 0
    assert "'=cmd|$x,<script>" in next(csv.reader((tmp_path / "out" / "schedule.csv").read_text().splitlines()))
