"""Output for scripts."""

import json

import paper
import pytest
from commands import free_address, microdispatch
from dispatching import write_case

SPAN = ["--start", "2026-06-01T00:00", "--until", "2026-06-01T02:00", "--no-baselines"]


@pytest.mark.parametrize("command", ["run --verify", "central"])
def test_json_is_the_saved_result_and_nothing_else(tmp_path, command):
    done = microdispatch(*command.split(), "paper", "--json", "--out", tmp_path)
    assert (done.returncode, json.loads(done.stdout)) == (0, paper.read_result(tmp_path))
    assert "optimal: " in done.stderr and ("central solve: optimal" in done.stderr) == ("--verify" in command)


def test_quiet_prints_nothing():
    done = microdispatch("run", "paper", "--quiet", "--verify")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_quiet_keeps_a_failure_and_its_exit_code(tmp_path):
    done = microdispatch("run", paper.copy(tmp_path / "case", "max_iterations = 3"), "--inline", "-q", "--json")
    assert (done.returncode, json.loads(done.stdout)["status"]) == (4, "not_converged")
    assert done.stderr.startswith("not_converged: admm.max_iterations")


def test_quiet_keeps_the_warning_of_unserved_load(tmp_path):
    case = write_case(tmp_path, {"engine": {"kind": "generator", "max_power": 1}}, [3], lost_load_price=9)
    done = microdispatch("run", case, "--inline", "--quiet")
    assert (done.returncode, done.stdout) == (0, "")
    assert done.stderr.startswith("warning: ") and "unserved" in done.stderr


def test_bad_input_leaves_stdout_empty():
    done = microdispatch("run", "nowhere", "--json", "--quiet")
    assert (done.returncode, done.stdout, done.stderr.count("error: ")) == (2, "", 1)


def test_a_custom_device_cannot_print_into_the_document(tmp_path):
    microdispatch("init", tmp_path / "case", "--from", "campus")
    with (tmp_path / "case" / "electric_vehicle.py").open("a") as code:
        code.write("\nimport os\nos.write(1, b'chatter')\n")
    done = microdispatch("central", tmp_path / "case", "--json")
    assert json.loads(done.stdout)["status"] == "optimal" and "chatter" in done.stderr


def test_replay(tmp_path):
    done = microdispatch("replay", "starter", "--inline", *SPAN, "--verify", "--json", "--quiet", "--out", tmp_path)
    assert (done.returncode, json.loads(done.stdout)) == (0, json.loads((tmp_path / "replay.json").read_text()))
    assert "slots done" not in done.stderr and "net cost" not in done.stderr


def test_evaluate(tmp_path):
    microdispatch("run", "breezy", "--inline", "--out", tmp_path)
    done = microdispatch("evaluate", "breezy", tmp_path, "--samples", 50, "--json", "--quiet")
    assert (json.loads(done.stdout), done.stderr) == (json.loads((tmp_path / "evaluation.json").read_text()), "")


def test_a_lone_coordinator(start):
    address = free_address()
    start("agent", *(paper.FOLDER / f"{name}.toml" for name in paper.NAMES), "--connect", address)
    done = microdispatch("coordinator", paper.FOLDER / "grid.toml", "--bind", address, "--json", "--quiet")
    assert (done.returncode, json.loads(done.stdout)["status"], done.stderr) == (0, "optimal", "")


def test_a_service_has_no_document(tmp_path):
    done = microdispatch("coordinator", paper.FOLDER / "grid.toml", "--operate", "--state", tmp_path, "--json")
    assert done.returncode == 2 and "--json: cannot go with --operate" in done.stderr
