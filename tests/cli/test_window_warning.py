"""A minimum run time that is longer than the window is warned of before rolling dispatch begins."""

import json

import pytest
from commands import Background, microdispatch
from dispatching import generator, site, write_case
from microdispatch.casefile.results.result import Notice
from microdispatch.study import load_case, replay, solve_central

BIG = generator(1, can_stop=True, min_power=5, min_up_hours=6)
WARNING = (
    "min_up_hours: 6 is longer than the window of 3 h, so `replay` and `operate` may start a run that later windows "
    "cannot balance; raise the grid's `slots` to at least 6"
)


@pytest.fixture
def case(tmp_path):
    agents = {"big": BIG, "farm": site({"fits": BIG | {"min_up_hours": 3}, "big": BIG})}
    return write_case(tmp_path / "case", agents, [8, 8, 8], start="2026-01-05T00:00", admm={"effort": 0.01})


def test_check_warns_and_a_single_plan_does_not(case):
    agents = json.loads(microdispatch("check", case, "--json").stdout)["agents"]
    assert [own["warnings"] for own in agents.values()] == [[WARNING], [f"devices[2].{WARNING}"]]
    assert [agent.warnings for agent in load_case(case).load_agents()] == [[], []]
    assert solve_central(case).warnings == []


def test_a_replay_warns_first_and_in_its_result(case):
    events = []
    found = replay(case, until="2026-01-05T01:00", inline=True, observer=events.append)
    expected = [f"big: {WARNING}", f"farm: devices[2].{WARNING}"]
    assert events[:2] == [Notice(f"warning: {text}") for text in expected]
    assert [text.partition(" (in the")[0] for text in found.warnings if "min_up_hours" in text] == expected


def test_each_live_lc_warns_when_it_learns_the_window(case, tmp_path):
    operating = Background(["operate", case, "--simulate", 1], tmp_path / "log")
    try:
        operating.wait_for(f"warning: big: {WARNING}")
        operating.wait_for(f"warning: farm: devices[2].{WARNING}")
    finally:
        operating.process.terminate()
        operating.exit_code()
