"""What each release stored opens whole, and goes on to the right answer. tests/stored/README.md lists the files."""

import csv
import shutil
import sqlite3
from contextlib import closing

import microdispatch as md
import msgpack
import pytest
import released
from commands import free_address
from pytest import approx
from released import (
    INPUTS,
    REPLAY_UNTIL,
    REPLAYS,
    RESUMED_AT,
    SITE_LCS,
    STOPPED_AT,
    STORED,
    OperatedSite,
    copy_keys,
    field_paths,
    invoke,
    read_json,
)

RELEASES = sorted(path.parent for path in STORED.glob("*/commands.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
each_journal = pytest.mark.parametrize(
    "stored",
    sorted(path.parent for path in STORED.glob("*/*/journal.sqlite")),
    ids=lambda path: f"{path.parent.name}-{path.name}",
)


def read_rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def assert_holds(now, before, place="", tolerance=0):
    """Assert that `now` holds all of the JSON document `before`. Its tables may have gained keys."""
    if isinstance(before, dict):
        for key, value in before.items():
            assert key in now, f"{place}/{key}"
            assert_holds(now[key], value, f"{place}/{key}", tolerance)
    elif isinstance(before, list):
        assert len(now) == len(before), place
        for item, value in zip(now, before, strict=True):
            assert_holds(item, value, place, tolerance)
    elif isinstance(before, float):
        assert now == approx(before, abs=tolerance), place
    else:
        assert now == before, place


def assert_same_table(now, before):
    """Assert that a CSV file has the columns that it had, in their order, and then perhaps others."""
    rows = read_rows(now)
    stored = read_rows(before)
    assert list(rows[0])[: len(stored[0])] == list(stored[0])
    assert_holds(rows, stored)


@each_release
@pytest.mark.parametrize("name", ["clear", "masked", "central"])
def test_a_result_is_saved_again_as_it_was(release, name, tmp_path):
    stored = release / "results" / name
    result = md.load_result(stored)
    result.save(tmp_path)
    assert_holds(read_json(tmp_path / "result.json"), read_json(stored / "result.json"))
    assert_same_table(tmp_path / "schedule.csv", stored / "schedule.csv")
    assert result.net_cost == approx(read_json(release / "results/central/result.json")["net_cost"], rel=1e-4)
    if name != "masked":
        assert result.charge["battery"] == read_json(stored / "agents/battery.schedule.json")["details"]["energy"]


@each_release
def test_an_lc_writes_the_fields_and_columns_that_it_wrote(release, tmp_path):
    md.solve(md.load_case(INPUTS / "site").changed({"grid.admm.effort": 0.01}), inline=True, out=tmp_path)
    for name in SITE_LCS:
        stored, written = (folder / "agents" / f"{name}.schedule" for folder in (release / "results/clear", tmp_path))
        fields, old_fields = (field_paths(read_json(path.with_suffix(".schedule.json"))) for path in (written, stored))
        assert old_fields <= fields
        columns, old_columns = (list(read_rows(path.with_suffix(".schedule.csv"))[0]) for path in (written, stored))
        assert columns[: len(old_columns)] == old_columns


@each_release
@pytest.mark.parametrize("name", REPLAYS)
def test_a_replay_is_saved_again_as_it_was(release, name, tmp_path):
    stored = release / "replays" / name / "whole"
    md.load_replay(stored).save(tmp_path)
    assert_holds(read_json(tmp_path / "replay.json"), read_json(stored / "replay.json"))
    assert_same_table(tmp_path / "replay.csv", stored / "replay.csv")


@each_release
@pytest.mark.parametrize("name", REPLAYS)
def test_a_replay_that_was_stopped_ends_as_one_that_was_not(release, name, tmp_path):
    case, masked = REPLAYS[name]
    shutil.copytree(release / "replays" / name / "stopped", tmp_path, dirs_exist_ok=True)
    news = []
    found = md.replay(INPUTS / case, until=REPLAY_UNTIL, inline=True, masked=masked, out=tmp_path, observer=news.append)
    assert "resuming: 3 of 5 slots are done" in [each.text for each in news if isinstance(each, md.Notice)]
    whole = read_json(release / "replays" / name / "whole" / "replay.json")
    assert found.slot_iterations[:3] == whole["slot_iterations"][:3]
    for field in ("net_cost", "power", "cost", "details"):
        assert_holds(read_json(tmp_path / "replay.json")[field], whole[field], field, tolerance=0.01)
    if case == "site":
        # By hand: the diesel's four hours, the pump's 7 kWh, and a peak of 6 kW that is paid for once.
        assert found.details["diesel"]["on"] == [1, 1, 1, 1, 0]
        assert sum(found.power["pump"]) == approx(-7, abs=1e-3)
        bought = sum(price * power for price, power in zip([1.5, 1.3, 0.6, 0.9, 1.1], found.power["tie"], strict=True))
        assert sum(found.cost["tie"]) == approx(bought + 0.4 * 6, abs=1e-3)
    else:
        # By hand: each slot pumps half of what is left of 8 kWh.
        assert found.power["tank"] == approx([-4, -2, -1, -0.5, -0.25], abs=0.01)


@each_release
@pytest.mark.parametrize("mode", ["clear", "masked"])
def test_an_operated_site_goes_on_from_its_state_and_answers_as_it_did(release, mode, tmp_path, monkeypatch):
    # Setting the hour stands for time that really passes, so it must not look like a step of the wall clock.
    no_steps = "import microdispatch.live.clock as steady; steady.Clock.wall_offset = lambda _: 0.0;"
    monkeypatch.setattr(released, "_WITH_SET_CLOCK", no_steps + released._WITH_SET_CLOCK)
    answers = read_json(release / "operate" / mode / "answers.json")
    with closing(OperatedSite(tmp_path, copy_keys(release, tmp_path), mode == "masked", STOPPED_AT)) as site:
        shutil.copytree(release / "operate" / mode / "state", site.state)
        site.start_lcs()
        assert_answers(site, answers["stopped"], tolerance=1e-4)
        site.set_hour(RESUMED_AT)
        site.start_coordinator()
        site.wait_for_plans(RESUMED_AT)
        assert_answers(site, answers["resumed"], tolerance=0.03)

        plans = {name: site.ask(name, "/plan") for name in [*SITE_LCS, "coordinator"]}
        # What was last measured, then what was pushed, then the file's own series.
        assert plans["coordinator"]["fixed_load"] == [5, 7.25, 4.75, 5]
        assert plans["house"]["roof/output"] == [0.75, 0.25, 1.5, 1]
        # The diesel has run for three of its four hours.
        assert plans["diesel"]["on"] == [1, 0, 0, 0]
        # This month's peak is paid for, so the pushed price holds with no peak charge on top.
        assert plans["tie"]["price"][2] == approx(0.5, abs=0.01)
        assert plans["tie"]["billed_peak_1"] == approx([6] * 4, abs=0.01)

        if mode == "clear":
            for name, fields in read_json(release / "http.json").items():
                assert set(fields) - field_paths(site.ask(name, "/openapi.json")) == set()
        assert site.ask("battery", "/measurement", {"energy": 5, "time": "2026-06-01T03:00"}) == {"warnings": []}
        pushed = {"times": ["2026-06-01T05:00"], "values": [1]}
        assert site.ask("house", "/series/devices[1].forecast", pushed) == {"warnings": []}


def assert_answers(site, stored, tolerance):
    for name, routes in stored.items():
        for route, before in routes.items():
            now = site.ask(name, route)
            assert before.keys() <= now.keys(), (name, route)
            # Sentences may be reworded, and c773e1b showed a billed peak that left out the month so far.
            values = {key: value for key, value in before.items() if key not in ("warnings", "error", "billed_peak_1")}
            assert_holds(now, values, f"{name}{route}", tolerance)


@pytest.fixture(scope="module")
def convex_optimum():
    return md.solve_central(INPUTS / "site" / "convex.toml")


@each_release
@pytest.mark.parametrize("stage", ["iterating", "searching", "decided"])
@pytest.mark.parametrize("mode", ["clear", "masked"])
def test_a_checkpoint_resumes_under_its_keys(release, mode, stage, tmp_path, start, convex_optimum):
    grid_file = INPUTS / "site" / ("grid.toml" if stage == "searching" else "convex.toml")
    optimum = md.load_result(release / "results" / "central") if stage == "searching" else convex_optimum
    stored = shutil.copy(release / "checkpoints" / f"{mode}-{stage}.msgpack", tmp_path / "checkpoint.msgpack")
    checkpoint = msgpack.unpackb(stored.read_bytes())
    address = free_address()
    common = ["--keys", copy_keys(release, tmp_path), "--out", tmp_path]
    files = [INPUTS / "site" / f"{name}.toml" for name in optimum.names]
    agent = start("agent", *files, "--connect", address, *common)
    masking = ["--masked"] if mode == "masked" else []
    done = invoke("coordinator", grid_file, "--bind", address, *masking, *common)
    assert f"resuming after iteration {checkpoint['history']['iteration']}" in done.output
    assert (done.return_value, agent.exit_code()) == (0, 0)
    result = read_json(tmp_path / "result.json")
    assert result["run_id"] == checkpoint["run_id"]
    assert_holds(result["trace"][: len(checkpoint["history"]["trace"])], checkpoint["history"]["trace"])
    schedules = [read_json(tmp_path / f"{name}.schedule.json") for name in optimum.names]
    lost_load_cost = 10 * sum(result["unserved"])
    assert sum(schedule["cost"] for schedule in schedules) + lost_load_cost == approx(optimum.net_cost, rel=1e-4)
    if stage == "decided":
        assert result["iterations"] == checkpoint["history"]["iteration"]


@each_release
def test_keys_keep_their_secrets_rosters_and_fingerprints(release, tmp_path):
    keys = copy_keys(release, tmp_path)
    invoke("keys", "--own", "battery", "--out", keys)
    done = invoke("keys", "--trust", *sorted(keys.glob("*.public.toml")), "--out", keys)
    fingerprints = (release / "key-fingerprints.txt").read_text().splitlines()[:-1]
    assert set(fingerprints) <= set(done.output.splitlines())
    for path in (release / "test-keys").rglob("*.toml"):
        assert (keys / path.relative_to(release / "test-keys")).read_text() == path.read_text()


def journal_entries(folder):
    with closing(sqlite3.connect(folder / "journal.sqlite")) as database:
        return set(database.execute("SELECT kind, key, value FROM entries WHERE kind != 'input'"))


@pytest.fixture
def study(stored, tmp_path):
    """A stored study's file, with its case beside it and its journal in `out`."""
    shutil.copytree(INPUTS, tmp_path, dirs_exist_ok=True)
    (tmp_path / "out").mkdir()
    shutil.copy(stored / "journal.sqlite", tmp_path / "out")
    return tmp_path / f"{stored.name}.toml"


@each_journal
def test_a_study_resumes_and_repeats_no_run(stored, study, monkeypatch):
    # Drawing the plots would take most of the time.
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **options: None)
    out = study.parent / "out"
    entries = journal_entries(out)
    runs = read_rows(stored / "runs.csv")
    done = invoke("experiment", study, "--out", out)
    assert f"holds {len(runs)} of the {len(runs)} runs" in done.output
    assert journal_entries(out) == entries
    for now, before in zip(read_rows(out / "runs.csv"), runs, strict=True):
        assert list(now)[: len(before)] == list(before)
        assert (now["wall_seconds"], now["iterations"]) == (before["wall_seconds"], before["iterations"])
        # By hand: the tie gives 0 and 5 kW, and the generator 40 and 55.
        assert float(now["net_cost"]) == approx(5 + 0.01 * (40**2 + 55**2), rel=1e-4)


@each_journal
def test_a_stored_study_with_other_settings_is_refused(study):
    study.write_text(study.read_text().replace("[set]", "[set]\nadmm.turn_timeout = 50"))
    with pytest.raises(md.CaseError, match="runs that are not this study's: they have other settings"):
        invoke("experiment", study, "--out", study.parent / "out")
