"""However `run` ends, it leaves no process behind."""

import os
import signal

import paper
import psutil
import pytest
from commands import wait_until


def running_in_group(group):
    found = []
    for process in psutil.process_iter():
        try:
            if os.getpgid(process.pid) == group and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
        except (ProcessLookupError, psutil.NoSuchProcess):
            pass
    return found


@pytest.fixture
def slow_run(start):
    run = start("run", "paper", "--delay-ms", 100, start_new_session=True)
    run.wait_for("iteration 1 ")
    # The command, its supervisor, the coordinator and seven LCs.
    assert len(running_in_group(run.process.pid)) == 10
    return run


def test_ctrl_c(slow_run):
    os.killpg(slow_run.process.pid, signal.SIGINT)
    assert slow_run.exit_code(seconds=5) == 130
    assert running_in_group(slow_run.process.pid) == []


def test_sigterm(slow_run):
    slow_run.process.terminate()
    assert slow_run.exit_code(seconds=2) == 128 + signal.SIGTERM
    assert running_in_group(slow_run.process.pid) == []


def test_sigkill(slow_run):
    slow_run.kill()
    assert wait_until(lambda: not running_in_group(slow_run.process.pid))


def test_a_killed_supervisor(slow_run):
    psutil.Process(slow_run.process.pid).children()[0].kill()
    assert slow_run.exit_code() == 1
    assert wait_until(lambda: not running_in_group(slow_run.process.pid))


def test_an_lc_that_fails_at_start(start, tmp_path):
    case = paper.copy(tmp_path / "case")
    paper.edit(case / "load2.toml", "max_power = 50", "max_power = [50]")
    run = start("run", case, start_new_session=True)
    assert run.exit_code() == 2
    assert running_in_group(run.process.pid) == []
