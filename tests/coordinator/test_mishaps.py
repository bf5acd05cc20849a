"""Restarts at the wrong moment, hung devices and malformed answers, on real processes."""

import json
import os

import paper
import pytest
from commands import free_address, microdispatch
from dispatching import generator, tie, write_case
from microdispatch.casefile.files import write_atomically
from microdispatch.study import RunError, load_case, solve
from wire import ForeignAgent, matrix


def schedule_of(grid, name):
    return json.loads((grid.folder / name / f"{name}.schedule.json").read_text())


def vanish_before_confirming(grid):
    with ForeignAgent(grid.address, "gen3") as agent:
        agent.join()
        return agent.serve_as_gen3(confirm=False)


@pytest.mark.parametrize("limits", ["min_power = 20", "min_power = 10"])
def test_an_lc_restarted_during_delivery_accepts_only_a_plan_that_it_can_follow(microgrid, limits):
    grid = microgrid("outage_timeout = 60")
    paper.edit(grid.folder / "gen3" / "gen3.toml", "min_power = 10", limits)
    coordinator = grid.coordinator()
    grid.others("gen3")
    vanish_before_confirming(grid)
    agent = grid.agent("gen3")
    codes = agent.exit_code(), coordinator.exit_code()
    result, own = grid.result(), schedule_of(grid, "gen3")
    if limits == "min_power = 10":
        assert (codes, result["status"], own["status"], own["warnings"]) == ((0, 0), "optimal", "optimal", [])
        return
    assert (codes, result["status"], own["status"]) == ((5, 5), "degraded", "degraded")
    assert result["lost_agents"] == result["unconfirmed_agents"] == ["gen3"]
    assert "gen3 cannot follow the schedule" in result["message"]
    assert own["power"] == pytest.approx([20] * 8)
    assert "cannot follow its plan, which has 10 in slot 1 where it can reach 20" in agent.output


def test_a_finished_run_is_kept_and_its_latecomer_served_but_a_second_run_replaces_it(microgrid):
    grid = microgrid("outage_timeout = 1\njoin_timeout = 60")
    first = grid.coordinator()
    grid.others("gen3")
    vanish_before_confirming(grid)
    assert first.exit_code() == 0
    finished = grid.result()
    assert finished["unconfirmed_agents"] == ["gen3"]

    paper.edit(grid.folder / "grid" / "grid.toml", "join_timeout = 60", "join_timeout = 0.5")
    alone = grid.coordinator()
    assert (alone.exit_code(), grid.result()) == (0, finished)
    assert "no LC has joined, so the finished result stands" in alone.output

    paper.edit(grid.folder / "grid" / "grid.toml", "join_timeout = 0.5", "join_timeout = 2")
    late = grid.agent("gen3")
    late.wait_for("connecting")
    assert (grid.coordinator().exit_code(), late.exit_code()) == (0, 0)
    assert grid.result() == finished | {"unconfirmed_agents": []}
    own = schedule_of(grid, "gen3")
    assert (own["run_id"], own["power"], own["warnings"]) == (finished["run_id"], finished["power"]["gen3"], [])

    paper.edit(grid.folder / "grid" / "grid.toml", "join_timeout = 2", "join_timeout = 60")
    grid.others(None)
    assert grid.coordinator().exit_code() == 0
    assert grid.result()["run_id"] != finished["run_id"]
    paper.assert_optimum(grid.result())


def test_a_run_that_no_one_joins_keeps_another_grids_result(tmp_path):
    kept = solve(load_case("paper"), inline=True, out=tmp_path / "out")
    case = write_case(tmp_path / "case", {"tie": tie(1)}, [1], admm={"join_timeout": 0.2})
    done = microdispatch("coordinator", case / "grid.toml", "--bind", free_address(), "--out", tmp_path / "out")
    assert (done.returncode, "no LC joined within 0.2 s" in done.stderr) == (1, True)
    assert paper.read_result(tmp_path / "out")["power"] == kept.power


def test_a_folder_has_one_run_at_a_time(microgrid):
    grid = microgrid()
    first = grid.coordinator()
    first.wait_for("listening on")
    for command in (["coordinator", "paper", "--bind", free_address()], ["run", "paper", "--inline"]):
        done = microdispatch(*command, "--out", grid.out)
        assert (done.returncode, "another run is using this folder" in done.stderr) == (2, True)
    first.kill()
    assert microdispatch("run", "paper", "--inline", "--out", grid.out).returncode == 0


def test_a_durable_file_reaches_the_disk_before_its_name_does(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda handle: synced.append((os.fstat(handle).st_ino, path.exists())))
    write_atomically(path := tmp_path / "schedule.json", "{}", durable=True)
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


HANGS = """
import inspect, time

class Hangs:
    def __init__(self, horizon):
        pass

    def model(self, power):
        if any(frame.function == "prox" for frame in inspect.stack(0)):
            time.sleep(600)
        return 0, [power == 0]
"""


@pytest.fixture
def hanging(tmp_path):
    agents = {"stuck": {"kind": "custom", "class": "hangs.py:Hangs"}, "engine": generator(1)}
    case = write_case(tmp_path, agents, [5], admm={"turn_timeout": 12, "outage_timeout": 1})
    (case / "hangs.py").write_text(HANGS)
    return case


def test_a_device_that_hangs_is_named_and_its_agent_exits(hanging, start):
    address = free_address()
    coordinator = start("coordinator", hanging / "grid.toml", "--bind", address)
    stuck = start("agent", hanging / "stuck.toml", "--connect", address, "--turn-timeout", 13)
    start("agent", hanging / "engine.toml", "--connect", address)
    assert coordinator.exit_code() == 5
    assert "waiting for stuck, at work for" in coordinator.output
    assert "stuck worked for longer than admm.turn_timeout, 12 s (held at the last plan)" in " ".join(
        coordinator.output.split()
    )
    assert stuck.exit_code() == 1
    assert "stuck: it has worked on one turn, or on loading, for 13 s" in stuck.output


def test_a_device_that_hangs_ends_an_inline_run(hanging):
    with pytest.raises(RunError, match="stuck: it has worked on one turn"):
        solve(load_case(hanging).changed({"grid.admm.turn_timeout": 1}), inline=True)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"shared_costs": 0.0}, "shared_costs"),
        ({"plans": matrix([1] * 8)}, "16 float64 values"),
        ({"sent": 1.0}, "sent"),
    ],
)
def test_an_lc_whose_answers_are_malformed_is_told_why(microgrid, mistake, cause):
    grid = microgrid("outage_timeout = 1")
    coordinator = grid.coordinator()
    grid.others("gen3")
    with ForeignAgent(grid.address, "gen3") as agent:
        agent.join()
        while (message := agent.expect("turn", "refusal"))["type"] == "turn":
            answer = {"number": message["number"], "sent": message["sent"], "plans": message["targets"]}
            agent.send("plan", **answer | {"shared_costs": [None]} | mistake)
    assert "malformed" in message["reason"] and cause in message["reason"]
    assert coordinator.exit_code() == 5
    assert "gen3 sent malformed answers" in grid.result()["message"]
    assert "silent" not in grid.result()["message"]
