"""Masked runs under faults."""

import paper
import pytest
from dispatching import own_schedules
from masked_runs import KEEP_CHECKPOINTS, MASKED, is_action, kill_at, recorded, small_paper
from microdispatch.agents.controller import LocalController
from microdispatch.protocol.codec import MalformedMessage
from microdispatch.protocol.messages import Final, Plan, Refusal, Turn
from microdispatch.study import load_case, solve, solve_central
from random_faults import MaskedFaultTrials

CASE = small_paper().changed(MASKED)
SLOW = {"link": [{"delay_ms": 100}]}
MOMENTS = {
    "census": lambda names, message: is_action(message, "census"),
    "sealing": lambda names, message: is_action(message, "seal"),
    "delivery": lambda names, message: isinstance(message, Final),
}


def assert_optimum(run):
    power = {name: run.own[name].power for name in paper.NAMES}
    paper.assert_optimum({"status": run.result.status, "price": run.result.price, "power": power})
    run.assert_balanced()


def sets_asked(run):
    by_epoch = {turn.command.epoch: turn.command.circle for turn in run.messages(Turn) if turn.command.circle}
    return [len(circle.members) for circle in by_epoch.values()]


@pytest.fixture(scope="module")
def trials():
    return MaskedFaultTrials(case_count=8)


@pytest.mark.parametrize("seed", range(40))
def test_seeded_schedules(trials, seed):
    assert trials.run(seed).method == "masked"


@pytest.mark.parametrize("process", ["wind", "coordinator"])
@pytest.mark.parametrize("moment", MOMENTS)
def test_a_restart_at_an_awkward_moment(moment, process):
    kill = kill_at(MOMENTS[moment], process, 0.5)
    assert_optimum(recorded(CASE, {"kill": [KEEP_CHECKPOINTS]}, workers=3, on_message=kill))
    assert kill.has_struck


def test_an_lc_that_is_lost_while_sealing_is_planned_around():
    asked_last = {"link": [{"agents": ["load1"], "delay_ms": 5}]}
    run = recorded(CASE, asked_last, on_message=kill_at(MOMENTS["sealing"], "load1", None))
    without = solve_central(small_paper().changed({"grid.agents": [name for name in CASE.names if name != "load1"]}))
    assert (run.result.status, run.result.lost_agents) == ("degraded", ["load1"])
    assert run.result.net_cost == pytest.approx(without.net_cost, rel=1e-4)
    run.assert_balanced()


def test_a_late_answer_from_an_lc_that_was_given_up_only_brings_it_back():
    run = recorded(CASE, SLOW | {"outage": [{"agent": "gen1", "after_iteration": 5, "duration": 12}]})
    epochs = {turn.number: turn.command.epoch for turn in run.messages(Turn)}
    answered = [epochs[plan.number] for plan in run.messages(Plan)]
    assert answered != sorted(answered)
    assert sets_asked(run) == [7, 6, 7]
    assert_optimum(run)


def test_a_lost_lc_that_calls_again_and_dies_holds_no_one_up():
    def is_calling_again(names, message):
        return names == ["load1"] and getattr(message, "horizon", 0) is None and len(sets) > 1

    sets, kill = set(), kill_at(is_calling_again, "load1", None)

    def on_message(simulation, names, message):
        if is_action(message, "census"):
            sets.add(message.command.epoch)
        kill(simulation, names, message)

    faults = SLOW | {"kill": [{"process": "load1", "after_iteration": 3, "restart_after": 12}]}
    result = recorded(CASE.changed({"grid.admm.time_limit": 100}), faults, on_message=on_message).result
    assert kill.has_struck
    assert (result.status, result.lost_agents) == ("degraded", ["load1"])


def test_it_ends_when_fewer_than_three_are_left():
    run = recorded(CASE, {"kill": [{"process": name, "after_iteration": 3} for name in CASE.names[2:]]})
    assert (run.result.status, run.own, sets_asked(run)) == ("not_converged", {}, [7])
    assert "fewer than 3 LCs" in run.result.message


def test_an_lc_that_wants_a_larger_set_leaves_rather_than_answer():
    run = recorded(CASE.changed({"gen3.min_masked_set": 8}))
    assert (run.result.status, run.result.lost_agents) == ("degraded", ["gen3"])
    assert not any(names == ["gen3"] and isinstance(message, Plan) for _, names, message in run.traffic)


@pytest.mark.parametrize("limit", [{"time_limit": 2.05}, {"max_iterations": 5}], ids=str)
def test_at_a_limit_each_lc_gets_its_latest_plan(limit):
    run = recorded(CASE.changed({"grid.admm": limit | {"masked": True}}), SLOW)
    assert run.result.status == "not_converged"
    supply = [sum(slot) for slot in zip(*(run.own[name].power for name in CASE.names), strict=True)]
    expected = [load + over for load, over in zip(run.result.fixed_load, run.result.imbalance, strict=True)]
    assert supply == pytest.approx(expected, abs=1e-4)


def test_a_time_limit_during_sealing_does_not_take_the_optimum_away():
    slower = {"link": [{"delay_ms": 200}]}
    sealing_at = min(now for now, _, message in recorded(CASE, slower).traffic if is_action(message, "seal"))
    assert_optimum(recorded(CASE.changed({"grid.admm.time_limit": sealing_at - 0.1}), slower))


def test_a_time_limit_names_the_lc_that_all_were_waiting_for():
    run = recorded(CASE.changed({"grid.admm.time_limit": 6}), {"kill": [{"process": "gen2", "after_iteration": 3}]})
    assert (run.result.status, run.own) == ("not_converged", {})
    assert "while waiting for gen2" in run.result.message


def test_an_lc_of_the_first_release_is_told_why_it_cannot_join(monkeypatch):
    on_welcome = LocalController._on_welcome

    def as_released(controller, welcome, now):
        # It drops any message with a field that it does not know.
        if controller.names == ["gen3"] and welcome.masked:
            raise MalformedMessage
        return on_welcome(controller, welcome, now)

    monkeypatch.setattr(LocalController, "_on_welcome", as_released)
    run = recorded(CASE)
    assert (run.result.status, run.result.lost_agents) == ("degraded", ["gen3"])
    assert "gen3 did not join within 30 s: it called, but did not take up masking" in run.result.message
    assert "the run is masked" in run.messages(Refusal)[0].reason


def test_real_processes_survive_a_kill_of_an_lc_and_of_the_coordinator(tmp_path):
    kills = [
        {"process": name, "after_iteration": at, "restart_after": 0.1}
        for name, at in (("gen1", 4), ("coordinator", 12))
    ]
    case = load_case("paper").changed(MASKED | {"grid.admm.outage_timeout": 60, "grid.admm.time_limit": 120})
    result = solve(case, faults={"kill": kills}, delay_ms=10, out=tmp_path)
    power = {name: own["power"] for name, own in own_schedules(tmp_path, case.names).items()}
    paper.assert_optimum({"status": result.status, "price": result.price, "power": power})
    assert {"restart", "resumed"} <= {event.kind for event in result.events}


def test_a_link_that_comes_and_goes_does_not_begin_the_run_anew_each_time():
    outages = [{"agent": "load1", "at": at, "duration": 12} for at in (2, 17, 32)]
    run = recorded(CASE, {"link": [{"delay_ms": 200}], "outage": outages})
    assert sets_asked(run) == [7, 6, 7]
    assert run.result.status == "optimal"
    assert run.result.net_cost == pytest.approx(solve_central(small_paper()).net_cost, rel=1e-4)
    run.assert_balanced()
