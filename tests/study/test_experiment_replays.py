"""Studies whose runs are replays."""

import sqlite3
from contextlib import closing

import msgspec
import pytest
from commands import microdispatch
from microdispatch.report.experiment_report import draw_study
from microdispatch.study import CaseError
from microdispatch.study.experiments.journal import Journal
from microdispatch.study.experiments.sweep import run_study
from test_experiment import local_cluster, read_rows

SPAN = "[replay]\nstart = 2026-01-01\nuntil = '2026-01-01T04:00'\n"
FILES = {
    "grid": "slots = 2\nagents = ['store', 'tie']\nfixed_load = 2",
    "store": "kind = 'storage'\ncapacity = 1\ninitial_energy = 0\nmax_charge = 5\nmax_discharge = 5",
    "tie": "kind = 'grid'\nmax_import = 9\nbuy_price = [1, 3]",
}


def write_study(folder, text):
    (folder / "case").mkdir(exist_ok=True)
    for name, content in FILES.items():
        (folder / f"case/{name}.toml").write_text(content)
    (folder / "study.toml").write_text(f"format = 1\ncase = 'case'\n{text}")
    return folder / "study.toml"


def column(path, name):
    return [float(row[name]) for row in read_rows(path)]


def test_the_bill_against_battery_size_and_loss_and_resumption(tmp_path):
    study, out = write_study(tmp_path, SPAN + "[vary]\nstore.capacity = [0, 2]\nloss = [0, 0.3]"), tmp_path / "out"
    done = microdispatch("experiment", study, "--out", out, "--jobs", 1)
    assert done.returncode == 0 and "bill" in done.stdout and "centrally" not in done.stderr
    # Each unit of capacity moves a unit from the price of 3 to that of 1, twice.
    for name, key in (("runs.csv", "net_cost"), ("summary.csv", "net_cost_median")):
        assert column(out / name, key) == pytest.approx([16, 16, 8, 8], abs=1e-2)
    assert column(out / "runs.csv", "slots") == [4] * 4 and column(out / "runs.csv", "slots_not_optimal") == [0] * 4
    assert (out / "plot.png").stat().st_size > 10_000
    assert "<th>bill</th>" in (out / "experiment.html").read_text(encoding="utf-8")

    before, told = (out / "runs.csv").read_text(), []
    found = run_study(study, out, tell=told.append)
    assert (out / "runs.csv").read_text() == before and "4 of the 4 runs" in told[0]
    panels = draw_study(found.study, found.groups).axes
    assert panels[0].get_title("left") == "bill" and panels[4].get_title("left") == "slots that were not optimal"
    with pytest.raises(CaseError, match="4 runs that are not this study's"):
        run_study(write_study(tmp_path, study.read_text().partition("'case'\n")[2].replace("04:00", "06:00")), out)


def test_short_supply_and_cold_starts_on_a_cluster(tmp_path):
    study = write_study(tmp_path, SPAN + "[set]\ntie.max_import = 1.5\n[vary]\nreplay.cold = [false, true]")
    with local_cluster() as cluster:
        run_study(study, tmp_path / "out", scheduler=cluster.scheduler_address)
    runs = tmp_path / "out/runs.csv"
    assert [row["status"] for row in read_rows(runs)] == ["infeasible"] * 2
    assert column(runs, "slots_not_optimal") == [4, 4]
    assert column(runs, "unserved_energy") == pytest.approx([2, 2], abs=1e-2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[replay]", "replay.until: this key is required"),
        ("vary.replay.cold = [true]", "until.*required"),
        (SPAN + "colt = true", "replay.colt: there is no such key.*replay.cold"),
        (SPAN + "cold = 3", "replay.cold: "),
        ("[replay]\nuntil = '2026-01-01'", "replay.start: is required"),
        (SPAN.replace("2026-01-01T04:00", "soon"), "replay.until: 'soon' is not a time"),
        (SPAN + "[vary]\nstore.initial_energy = [0, 7]", "with store.initial_energy = 7: .*above capacity"),
    ],
)
def test_a_bad_replay_is_refused_before_any_run(tmp_path, text, message):
    with pytest.raises(CaseError, match=f"study.toml: .*{message}"):
        run_study(write_study(tmp_path, text), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_journal_from_before_replays_is_read(tmp_path):
    Journal(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as database, database:
        old = msgspec.msgpack.encode({"status": "optimal", "net_cost": 3.0})
        database.execute("INSERT INTO entries VALUES ('run', 'key/1', ?)", [old])
    with closing(Journal(tmp_path)) as journal:
        assert (journal.runs["key/1"].net_cost, journal.runs["key/1"].slots) == (3, None)
