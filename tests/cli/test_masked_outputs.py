"""`--masked`, and all that shows a result without plans."""

import csv
import json

import msgspec
import pytest
import yaml
from commands import free_address, microdispatch
from installed_copy import ROOT
from microdispatch.report.report import write_report
from microdispatch.runtime.deployment import rendering
from microdispatch.study import CaseError, load_case, load_result, replay, solve
from microdispatch.study.evaluation.commitments import confirm_result
from microdispatch.study.experiments.planning import _Planner
from microdispatch.study.experiments.tasks import RunTask
from microdispatch.study.verification import breaches

PAPER = load_case("paper")


def test_a_run_shows_and_saves_only_totals(tmp_path):
    done = microdispatch("run", "paper", "--masked", "--workers", 2, "--verify", "--report", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "all LCs" in done.stdout and "verified: each" in done.stdout
    page = (tmp_path / "report.html").read_text()
    assert "7 local controllers" in page and "All LCs" in page
    tables = [(tmp_path / name).read_text() for name in ("schedule.csv", "payments.csv")]
    assert not any("<th>gen1" in text or "gen1," in text or "gen1 " in text for text in (done.stdout, page, *tables))
    result = load_result(tmp_path)
    assert (result.power, result.names) == ({}, PAPER.names)
    totals = [float(row["all_lcs"]) for row in csv.DictReader(tables[0].splitlines())]
    assert totals == pytest.approx(result.fixed_load, abs=0.01)
    with pytest.raises(CaseError, match="method: is masked"):
        confirm_result(PAPER, [], [], result, tmp_path)

    path = tmp_path / "agents" / "gen1.schedule.json"
    own = json.loads(path.read_text())
    own["power"][2] += 1000
    path.write_text(json.dumps(own))
    found = breaches(PAPER, result, tmp_path)
    assert found[0].startswith("gen1: ") and found[-1].endswith("total in slot 3")


def test_a_lost_lc_is_reported_and_the_rest_are_verified(tmp_path):
    faults = {"kill": [{"process": "load1", "after_iteration": 3}]}
    result = solve(PAPER, masked=True, inline=True, faults=faults, out=tmp_path)
    assert (result.status, breaches(PAPER, result, tmp_path)) == ("degraded", [])
    assert "<th>load1</th>" in write_report(tmp_path).read_text()


def test_an_lcs_warnings_are_told_and_not_kept():
    result, told = solve(PAPER, masked=True, inline=True), []
    warned = msgspec.structs.replace(result.schedules["gen1"], warnings=["a private limit"])
    result.take_schedules({"gen1": warned}, told.append)
    assert [notice.text for notice in told] == ["warning: gen1: a private limit"]
    assert b"private" not in msgspec.json.encode(result)


def test_gauss_seidel_is_refused():
    with pytest.raises(CaseError, match="--masked: cannot go with --schedule gauss-seidel"):
        solve(PAPER, masked=True, schedule="gauss-seidel")
    with pytest.raises(CaseError, match=r"admm\.masked: cannot go with"):
        replay(PAPER.changed({"grid.admm.masked": True}), until="2026-01-01T00:00", schedule="gauss-seidel")


def test_an_experiment_can_mask(tmp_path):
    planned = _Planner(tmp_path).combine({"case": "paper", "masked": True})
    assert planned.variant.case.settings.masked
    assert RunTask("", planned.variant.case, planned.options, {}, 0, None).perform().status == "optimal"


def test_a_replay_adds_up_the_lcs_own_records():
    span = ["--start", "2026-06-01T00:00", "--until", "2026-06-01T02:00", "--no-baselines"]
    done = microdispatch("replay", "starter", "--masked", "--inline", *span)
    assert done.returncode == 0, done.stderr
    assert "2 optimal" in done.stdout and "battery" in done.stdout


def test_the_variable_of_compose_masks_a_lone_coordinator(tmp_path, start, monkeypatch):
    for ports in ({}, {"coordinator": 8700}):
        services = yaml.safe_load(rendering.compose_file("case", ["grid.toml"], {}, ports))["services"]
        assert services["coordinator"]["environment"] == {"MICRODISPATCH_MASKED": "${MICRODISPATCH_MASKED:-0}"}
    monkeypatch.setenv("MICRODISPATCH_MASKED", "1")
    assert microdispatch("keys", "paper", "--out", tmp_path).returncode == 0
    address, keys = free_address(), ["--keys", tmp_path]
    coordinator = start("coordinator", ROOT / "configs/paper/grid.toml", "--bind", address, "--out", tmp_path, *keys)
    start("agent", *(file.path for file in PAPER.agent_files), "--connect", address, *keys)
    assert coordinator.exit_code() == 0
    assert load_result(tmp_path).is_masked
