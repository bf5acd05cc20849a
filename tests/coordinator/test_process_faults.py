"""Faults between real processes on real sockets."""

import json
import signal

import paper
import pytest
from commands import microdispatch, wait_until
from microdispatch.study import build_case, load_case, solve, solve_central
from wire import ForeignAgent

# Slow enough to interrupt, and patient enough for a restart on a busy machine.
SLOW, PATIENT = ("--delay-ms", 40), "outage_timeout = 60"
WAYS = {"sweeps": {}, "parallel": {"schedule": "parallel"}, "workers": {"workers": 3}}


def kinds(result, name):
    return [event.kind for event in result.events if event.agent == name and event.kind not in ("loss", "retry")]


@pytest.mark.parametrize("way", WAYS)
def test_loss_duplicates_and_reordering_change_nothing(way):
    link = {"loss": 0.3, "duplicate": 0.3, "delay_ms": 1, "jitter_ms": 8}
    result = solve(load_case("paper"), faults={"link": [link]}, **WAYS[way])
    paper.assert_optimum(result)
    assert result.unconfirmed_agents == []
    assert all(link.retries and link.bytes > link.messages > 0 for link in result.links.values())


@pytest.mark.parametrize("way", WAYS)
def test_the_others_go_on_during_an_outage_and_the_lc_rejoins(way):
    outage = {"agent": "gen1", "after_iteration": 3, "duration": 4}
    result = solve(
        load_case("paper").changed({"grid.admm.outage_timeout": 60}), faults={"outage": [outage]}, **WAYS[way]
    )
    paper.assert_optimum(result)
    silent, back = [event for event in result.events if event.agent == "gen1" and event.kind in ("silent", "back")][:2]
    assert back.iteration > silent.iteration + 1
    assert result.links["gen1"].outages >= 1


@pytest.mark.parametrize("way", WAYS)
def test_the_shipped_crashes_are_survived(way):
    result = solve(load_case("paper").changed({"grid.admm.outage_timeout": 60}), faults="crashes", **WAYS[way])
    paper.assert_optimum(result)
    assert "resumed" in kinds(result, "coordinator")


def test_a_partition_that_never_heals_is_named_and_held(tmp_path):
    (tmp_path / "faults.toml").write_text('[[partition]]\nagents = ["load1", "gen3"]\nafter_iteration = 2')
    case = paper.copy(tmp_path / "case", "outage_timeout = 3")
    done = microdispatch("run", case, "--faults", tmp_path / "faults.toml", "--out", tmp_path)
    result = paper.read_result(tmp_path)
    assert (done.returncode, result["status"], result["lost_agents"]) == (5, "degraded", ["gen3", "load1"])
    assert "gen3, load1 fell silent for 3 s" in " ".join(done.stdout.split())
    held = [-power for power in result["power"]["load1"]]
    pinned = solve_central(load_case("paper").changed({"load1.min_power": held, "load1.max_power": held}))
    assert result["net_cost"] == pytest.approx(pinned.net_cost, rel=1e-4)


def test_a_dropped_lc_is_switched_off():
    case = load_case("paper").changed({"grid.admm": {"outage_timeout": 3, "on_outage": "drop"}})
    result = solve(case, faults={"kill": [{"process": "gen1", "after_iteration": 2}]})
    assert (result.status, result.lost_agents, result.power["gen1"]) == ("degraded", ["gen1"], [0] * 8)
    without = solve_central(case.changed({"grid.agents": paper.NAMES[1:]}))
    assert result.net_cost == pytest.approx(without.net_cost, rel=1e-4)


def test_it_is_infeasible_if_the_rest_cannot_balance():
    agents = {name: {"kind": "generator", "max_power": 30, "cost": {"linear": 5}} for name in "ab"}
    case = build_case(agents, slots=2, fixed_load=[20, 50], admm={"outage_timeout": 3, "on_outage": "drop"})
    result = solve(case, faults={"kill": [{"process": "b", "after_iteration": 1}]})
    assert (result.status, result.lost_agents) == ("infeasible", ["b"])
    assert "slot 2 has a shortfall of 20" in result.message


def test_a_slow_lc_is_not_a_dead_one(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import time\n"
        "class Slow:\n"
        " def __init__(self, horizon): self.calls = 0\n"
        " def model(self, power):\n"
        "  self.calls += 1\n"
        "  time.sleep(5 * (self.calls <= 2))\n"
        "  return 2 * sum(power), [power >= 0, power <= 10]\n"
    )
    (tmp_path / "slow.toml").write_text('kind = "custom"\nclass = "slow.py:Slow"')
    (tmp_path / "grid.toml").write_text(
        'slots = 1\nfixed_load = 4\nagents = ["slow"]\n[admm]\noutage_timeout = 3\njoin_timeout = 3'
    )
    assert microdispatch("run", tmp_path, "--out", tmp_path / "out").returncode == 0
    result = paper.read_result(tmp_path / "out")
    assert result["trace"][0]["seconds"] > 10
    assert result["price"] == pytest.approx([2], abs=1e-3)


def test_an_lc_that_never_joins_is_named(microgrid):
    grid = microgrid("join_timeout = 5")
    others = grid.others("gen3")
    others.wait_for("connecting")
    coordinator = grid.coordinator()
    assert coordinator.exit_code() == others.exit_code() == 5
    assert "gen3 did not join within 5 s" in " ".join(coordinator.output.split())
    assert grid.result()["lost_agents"] == ["gen3"]


@pytest.mark.parametrize("coordinator_first", [True, False])
def test_any_start_order_with_each_party_holding_only_its_own_file(microgrid, coordinator_first):
    grid = microgrid()
    if coordinator_first:
        coordinator = grid.coordinator()
        coordinator.wait_for("listening")
    agents = [grid.agent(name) for name in reversed(paper.NAMES)]
    if not coordinator_first:
        for agent in agents:
            agent.wait_for("connecting")
        coordinator = grid.coordinator()
    assert [party.exit_code() for party in (coordinator, *agents)] == [0] * 8
    paper.assert_optimum(grid.result())
    for name in paper.NAMES:
        own = json.loads((grid.folder / name / f"{name}.schedule.json").read_text())
        assert own["power"] == grid.result()["power"][name]


def test_a_killed_agent_rejoins_under_its_name(microgrid):
    grid = microgrid(PATIENT)
    coordinator, _, victim = grid.coordinator(*SLOW), grid.others("gen1"), grid.agent("gen1")
    coordinator.wait_for("iteration 2 ")
    victim.kill()
    assert grid.agent("gen1").exit_code() == coordinator.exit_code() == 0
    paper.assert_optimum(grid.result())
    assert grid.result()["links"]["gen1"]["restarts"] == 1


def test_a_second_live_agent_and_an_unknown_name_are_refused_on_both_sides(microgrid):
    grid = microgrid("join_timeout = 100")
    coordinator, first = grid.coordinator(), grid.agent("gen1")
    coordinator.wait_for("for gen2, gen3")
    second = grid.agent("gen1")
    (grid.folder / "gen9").mkdir()
    (grid.folder / "gen9" / "gen9.toml").write_text('kind = "generator"\nmax_power = 1')
    for refused, reason in (second, "another live agent has the same name"), (grid.agent("gen9"), "unknown name"):
        assert refused.exit_code() == 2
        assert reason in refused.output
        coordinator.wait_for(reason)
    grid.others("gen1")
    assert coordinator.exit_code() == first.exit_code() == 0
    paper.assert_optimum(grid.result())


def test_another_protocol_version_is_refused_on_both_sides(microgrid):
    grid = microgrid()
    coordinator = grid.coordinator()
    with ForeignAgent(grid.address, "gen1") as agent:
        agent.send("hello", version=2, something_new=True)
        assert "protocol version 2" in agent.expect("refusal")["reason"]
    coordinator.wait_for("protocol version 2")


def test_a_killed_coordinator_resumes_while_the_agents_wait(microgrid):
    grid = microgrid(PATIENT)
    coordinator, agents = grid.coordinator(*SLOW), [grid.others("gen1"), grid.agent("gen1")]
    coordinator.wait_for("iteration 5 ")
    coordinator.kill()
    checkpoint = (grid.out / "checkpoint.msgpack").read_bytes()
    resumed = grid.coordinator()
    assert [party.exit_code() for party in (resumed, *agents)] == [0, 0, 0]
    assert "resuming after iteration" in resumed.output
    assert "iteration 1 " not in resumed.output
    paper.assert_optimum(grid.result())
    assert [row["iteration"] for row in grid.result()["trace"]] == list(range(1, grid.result()["iterations"] + 1))
    assert not (grid.out / "checkpoint.msgpack").exists()

    def is_not_resumed(content, reason):
        (grid.out / "checkpoint.msgpack").write_bytes(content)
        again = grid.coordinator()
        again.wait_for(f"{reason}; starting afresh")
        again.kill()

    is_not_resumed(checkpoint, "is of a finished run")
    is_not_resumed(checkpoint[:-40], "is damaged")
    paper.edit(grid.folder / "grid" / "grid.toml", "[30,", "[31,")
    is_not_resumed(checkpoint, "is of a different grid")


def test_an_agent_whose_coordinator_stays_away_gives_up(microgrid):
    agent = microgrid().agent("gen1", "--wait", 1)
    assert agent.exit_code() == 1
    assert "no word from the coordinator for 1 s" in agent.output


def test_the_final_schedule_is_repeated_and_the_result_says_who_did_not_confirm(microgrid):
    grid = microgrid("outage_timeout = 3")
    coordinator, _ = grid.coordinator(), grid.others("gen3")
    with ForeignAgent(grid.address, "gen3") as agent:
        agent.join()
        assert agent.serve_as_gen3(confirm=False) == agent.expect("final")
        assert coordinator.exit_code() == 0
    assert grid.result()["unconfirmed_agents"] == ["gen3"]
    assert "not confirmed by gen3" in coordinator.output


def test_sigterm_ends_a_coordinator_and_an_agent_within_two_seconds(microgrid):
    grid = microgrid()
    coordinator, agent = grid.coordinator(*SLOW), grid.others(None)
    wait_until(lambda: "iteration 1 " in coordinator.output)
    for party in (agent, coordinator):
        party.process.terminate()
        assert party.exit_code(seconds=2) == -signal.SIGTERM
