"""Whole studies: their rows, their plot, resumption, and the processes and clusters that run them."""

import csv
import shutil
import signal
import sys
from contextlib import contextmanager, nullcontext

import psutil
import pytest
from commands import free_address, microdispatch, wait_until
from microdispatch.report.experiment_report import draw_study
from microdispatch.report.figures import render
from microdispatch.study import CaseError, RunError, load_case, solve
from microdispatch.study.experiments import cluster_runner, sweep, tasks
from microdispatch.study.experiments.inputs import named_files
from microdispatch.study.experiments.summary import describe
from microdispatch.study.experiments.sweep import run_study

# One generator of marginal cost 2 + P serves 3 and 5, at a cost of 10.5 + 22.5.
CENTRAL_COST = 33
STUDY = 'format = 1\ncase = "case"\nseeds = {seeds}\nvary.loss = [0, 0.3]\n'


def write_study(folder, text, name="gen"):
    (folder / "case").mkdir()
    (folder / "case/load.csv").write_text("kW\n3\n5\n")
    grid = f"slots = 2\nagents = ['{name}']\nfixed_load = {{ file = 'load.csv', column = 'kW' }}"
    (folder / "case/grid.toml").write_text(grid)
    (folder / f"case/{name}.toml").write_text(
        'kind = "generator"\nmax_power = 10\ncost = { quadratic = 0.5, linear = 2 }'
    )
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def read_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def performed(monkeypatch):
    """The tasks of studies that are run in this process, which spares the start of workers and the plot."""
    seen = []

    class InProcess:
        def answers(self, waiting):
            for task in waiting:
                seen.append(task)
                yield tasks.perform(task)

        def close(self):
            pass

    monkeypatch.setattr(sweep, "LocalRunner", lambda jobs: InProcess())
    return seen


def after_each_run(action):
    return lambda done, total: nullcontext(action)


def test_rows_are_those_of_single_runs(tmp_path, performed):
    study = write_study(tmp_path, STUDY.format(seeds=3) + "vary.gen.cost.constant = [0, 1]\nvary.admm.rho = [1, 2]")
    run_study(study, tmp_path / "out")
    rows = read_rows(tmp_path / "out/runs.csv")
    assert len(rows) == 24
    assert sum(isinstance(task, tasks.CentralTask) for task in performed) == 2
    for row in rows:
        case = load_case(tmp_path / "case").changed({"grid.admm.rho": int(row["admm.rho"])})
        alone = solve(case, inline=True, loss=float(row["loss"]), seed=int(row["seed"]))
        counts = [int(row[key]) for key in ("iterations", "messages", "bytes", "retries")]
        assert counts == [alone.iterations, alone.traffic.messages, alone.traffic.bytes, alone.traffic.retries]
        assert float(row["virtual_seconds"]) == pytest.approx(alone.seconds, abs=1e-6)
        optimum = CENTRAL_COST + 2 * int(row["gen.cost.constant"])
        assert float(row["gap"]) == pytest.approx(float(row["net_cost"]) / optimum - 1, abs=1e-8)
    last = read_rows(tmp_path / "out/summary.csv")[-1]
    assert (last["runs"], last["optimal"]) == ("3", "3")
    assert float(last["messages_median"]) == sorted(int(row["messages"]) for row in rows[-3:])[1]


def test_unserved_energy_is_shown_where_there_is_any(tmp_path, performed):
    text = 'format = 1\ncase = "case"\nset.grid.lost_load_price = 50\nset.grid.slot_minutes = 30\nvary.gen.max_power = '
    study, out = write_study(tmp_path, text + "[10]"), tmp_path / "out"
    found = run_study(study, out)
    tables = [(out / name).read_text() for name in ("runs.csv", "summary.csv")]
    assert "unserved" not in " ".join(tables + describe(found.study, found.groups))

    study.write_text(text + "[10, 2]")
    found = run_study(study, out)
    for name, column in (("runs.csv", "unserved_energy"), ("summary.csv", "unserved_energy_median")):
        assert [float(row[column]) for row in read_rows(out / name)] == pytest.approx([0, 2], abs=1e-3)
    _, heads, _, short, warning = describe(found.study, found.groups)
    assert heads.endswith("most unserved energy") and warning.startswith("warning: ")
    assert float(short.split()[-1]) == pytest.approx(2, abs=1e-3)
    assert b"unserved energy" in render(draw_study(found.study, found.groups), "svg")


def test_a_study_may_grow_or_move_but_not_change(tmp_path, performed):
    (tmp_path / "here").mkdir()
    study, out = write_study(tmp_path / "here", STUDY.format(seeds=1)), tmp_path / "out"
    run_study(study, out)
    study.write_text(STUDY.format(seeds=2))
    performed.clear()
    run_study(study, out)
    assert [task.seed for task in performed] == [2, 2]
    table = (out / "runs.csv").read_text()

    for file, old, new, message in [
        ("study.toml", "0.3", "0.4", "holds 2 runs that are not this study's: they have other settings"),
        ("case/gen.toml", "10", "11", "gen.toml changed since"),
        ("case/load.csv", "5", "6", "load.csv changed since"),
    ]:
        path = study.parent / file
        text = path.read_text()
        path.write_text(text.replace(old, new))
        with pytest.raises(CaseError, match=message):
            run_study(study, out)
        path.write_text(text)
    run_study(study.parent.rename(tmp_path / "there") / "study.toml", out)
    assert len(performed) == 2
    assert (out / "runs.csv").read_text() == table


def test_a_custom_devices_series_is_watched_and_sent(tmp_path, performed):
    study, case = write_study(tmp_path, 'format = 1\ncase = "case"\n'), tmp_path / "case"
    (case / "unit.py").write_text(
        "class Unit:\n"
        "    def __init__(self, horizon, price, own):\n        self.price = price\n"
        "    def model(self, power):\n        return self.price @ power, [power >= 0, power <= 10]\n"
    )
    (case / "price.csv").write_text("eur\n1\n6\n")
    parameters = "{ price = { file = 'price.csv', column = 'eur' }, own = { file = 'absent.bin' } }"
    (case / "gen.toml").write_text(f"kind = 'custom'\nclass = 'unit.py:Unit'\nparameters = {parameters}")
    run_study(study, tmp_path / "out")
    copies = {str(path): path.read_bytes() for path in named_files(performed[-1].case)}
    (case / "price.csv").write_text("eur\n1\n7\n")
    with pytest.raises(CaseError, match=r"price\.csv changed since"):
        run_study(study, tmp_path / "out")
    shutil.rmtree(case)
    _, outcome = tasks.perform_on_copies(performed[-1], copies)
    assert (outcome.status, outcome.net_cost) == ("optimal", pytest.approx(3 * 1 + 5 * 6, rel=1e-3))


def test_a_table_that_changes_in_mid_study_stops_it(tmp_path, performed):
    study = write_study(tmp_path, STUDY.format(seeds=2))
    edit = after_each_run(lambda: (tmp_path / "case/load.csv").write_text("kW\n3\n5.5\n"))
    with pytest.raises(CaseError, match=r"load\.csv: changed while the study ran"):
        run_study(study, tmp_path / "out", progress=edit)
    assert len(read_rows(tmp_path / "out/runs.csv")) == 1


def test_folders_that_are_not_free_are_left_alone(tmp_path, performed):
    study = write_study(tmp_path, STUDY.format(seeds=1))
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(CaseError, match="would be overwritten"):
        run_study(study, tmp_path)
    (tmp_path / "journal.sqlite").write_text("not a database, though long enough to have a header")
    with pytest.raises(CaseError, match="cannot be used as a journal"):
        run_study(study, tmp_path)
    assert (tmp_path / "runs.csv").read_text() == "mine"
    with pytest.raises(CaseError, match="another experiment is running"):
        run_study(study, tmp_path / "out", progress=after_each_run(lambda: run_study(study, tmp_path / "out")))


def test_a_run_that_breaks_off_gets_a_row_and_is_retried(tmp_path, performed, monkeypatch):
    def solve_unless_lossy(case, **options):
        if options["loss"]:
            raise RunError("the solver gave up")
        return solve(case, **options)

    study = write_study(tmp_path, STUDY.format(seeds=1))
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "solve", solve_unless_lossy)
        assert run_study(study, tmp_path / "out").errors == ["the solver gave up"]
    assert [row["status"] for row in read_rows(tmp_path / "out/runs.csv")] == ["optimal", "error"]
    assert run_study(study, tmp_path / "out").errors == []


def test_names_stay_text_and_the_plot_shows_the_spread(tmp_path, performed):
    name = "=$x^$<script>"
    text = STUDY.format(seeds=5) + f"title = '$a_$'\nvary.faults.link.1.agents = [['{name}']]\n"
    text += f"vary.'{name}.max_power' = [9, 10]\nvary.faults.outage.1.agent = ['{name}']\n"
    text += "set.faults.outage.1 = { at = 1e6 }\nplot.lines = 'faults.outage.1.agent'"
    findings = run_study(write_study(tmp_path, text, name), tmp_path / "out")
    rows = read_rows(tmp_path / "out/runs.csv")
    assert (rows[0]["faults.outage.1.agent"], rows[0][f"'{name}.max_power"]) == (f"'{name}", "9")
    figure = draw_study(findings.study, findings.groups)
    # Read as formulas, these labels would not parse.
    assert render(figure, "png").startswith(b"\x89PNG")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [r"=\$x^\$<script>"]
    messages = sorted(int(row["messages"]) for row in rows if row["loss"] == "0.3")
    axes = figure.axes[2]
    assert axes.lines[0].get_ydata()[1] == messages[5]
    assert axes.collections[0].get_segments()[1][:, 1].tolist() == [messages[0], messages[-1]]
    assert messages[0] < messages[-1]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_signals_lose_no_run_and_leave_no_process(tmp_path, start):
    study, out = write_study(tmp_path, STUDY.format(seeds=80)), tmp_path / "out"
    saved = []
    for number, code in ((signal.SIGINT, 130), (signal.SIGKILL, -9), (signal.SIGTERM, 143)):
        command = start("experiment", study, "--out", out, "--jobs", 2)
        command.wait_for("runs done")
        workers = psutil.Process(command.process.pid).children(recursive=True)
        assert len(workers) == 2
        command.process.send_signal(number)
        assert command.exit_code() == code
        wait_until(lambda workers=workers: all(map(is_gone, workers)))
        saved += read_rows(out / "runs.csv")
    done = microdispatch("experiment", study, "--out", out, "--jobs", 1)
    assert done.returncode == 0
    assert int(done.stderr.partition(" holds ")[2].split()[0]) >= 48
    rows = read_rows(out / "runs.csv")
    assert [(row["loss"], int(row["seed"])) for row in rows] == [(p, s) for p in ("0", "0.3") for s in range(1, 81)]
    # Wall times would differ if a run had been done again.
    assert saved and all(row in rows for row in saved)
    assert (out / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_real_processes_reach_the_virtual_result(tmp_path, performed):
    study = write_study(tmp_path, 'format = 1\ncase = "case"\nvary.clock = ["virtual", "real"]\nset.admm.rho = 2')
    run_study(study, tmp_path / "out")
    virtual, real = read_rows(tmp_path / "out/runs.csv")
    assert (real["status"], real["net_cost"]) == ("optimal", virtual["net_cost"])
    assert virtual["virtual_seconds"] and real["wall_seconds"] and not real["virtual_seconds"]


@contextmanager
def local_cluster():
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet
    ) as cluster:
        yield cluster


def test_a_dask_cluster_gives_the_same_rows_without_the_files(tmp_path, performed, monkeypatch):
    study = write_study(tmp_path, STUDY.format(seeds=2))
    run_study(study, tmp_path / "local")
    read_bytes = cluster_runner.read_bytes

    def read_and_remove(path, limit):
        data = read_bytes(path, limit)
        shutil.rmtree(path.parent)
        return data

    monkeypatch.setattr(cluster_runner, "read_bytes", read_and_remove)
    monkeypatch.setattr(sweep.Inputs, "require_unchanged", lambda self: None)
    performed.clear()
    with local_cluster() as cluster:
        run_study(study, tmp_path / "dask", scheduler=cluster.scheduler_address)
    assert not performed and not (tmp_path / "case").exists()
    local, dask = (
        [row | {"wall_seconds": ""} for row in read_rows(tmp_path / name / "runs.csv")] for name in ("local", "dask")
    )
    assert len(dask) == 4 and dask == local


def test_a_missing_cluster_or_extra_is_one_message(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    study = write_study(tmp_path, STUDY.format(seeds=1))
    monkeypatch.setattr(cluster_runner, "_CONNECT_SECONDS", 0.2)
    with pytest.raises(CaseError, match="no Dask scheduler answers"):
        run_study(study, tmp_path / "out", scheduler=free_address())
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(CaseError, match=r"needs Dask.*\[dask\]"):
        run_study(study, tmp_path / "out", scheduler=free_address())
