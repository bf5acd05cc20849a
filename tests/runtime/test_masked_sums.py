"""No pair of the sums that a masked coordinator sees singles out an LC, and no sum is wrong without a word."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
import pytest
from dispatching import battery, case_of, generator
from masked_runs import MASKED, is_action, recorded, small_paper
from microdispatch.agents.agent_file import AgentFile
from microdispatch.agents.controller import LocalController
from microdispatch.protocol.codec import decode_for_coordinator, encode, pack
from microdispatch.protocol.masked.terms import TermEncoding
from microdispatch.protocol.messages import EXTENDED_NUMBERS, VERSION, CommitmentRequest, Final, Plan, Turn, Welcome
from microdispatch.protocol.rows import RowLayout

# It cannot leave the first slot idle, so its choices are the same in every epoch.
ONE_SWITCHING = {
    "engine": generator(1, min_power=2, can_stop=True),
    "dear": generator(5, max_power=3),
    "dearer": generator(6, max_power=3),
}


def sums_seen(run):
    """Each complete round's turn and sums, from nothing but the coordinator's own messages."""
    turns = {turn.number: turn for turn in run.messages(Turn) if not is_action(turn, "seal")}
    rounds = defaultdict(dict)
    for plan in run.messages(Plan):
        if turn := turns.get(plan.number):
            rounds[turn.command.epoch, turn.command.round][turn.number] = int.from_bytes(plan.plans, "little")
    seen = []
    for terms in rounds.values():
        turn = turns[min(terms)]
        if is_action(turn, "screen"):
            encoding = TermEncoding.for_screening(len(turn.targets) // 8)
        else:
            rows = 2 if is_action(turn, "advance") else 1
            encoding = TermEncoding(RowLayout.on_the_wire(run.result.horizon.slots, turn.targets, rows))
        if sums := encoding.decode(sum(terms.values()), len(terms)):
            seen.append((turn, sums))
    assert len(seen) >= run.result.iterations
    return seen


@pytest.mark.parametrize("shy", [["gen1"], ["gen1", "load2"]], ids=str)
def test_the_cost_and_the_score_differ_by_nothing_whoever_withholds(shy):
    run = recorded(small_paper().changed(MASKED | {f"{name}.share_cost": False for name in shy}))
    assert (run.result.status, run.result.net_cost) == ("optimal", None)
    assert {sums.scalars.score - sums.scalars.cost for _, sums in sums_seen(run)} == {0}


def test_the_offset_of_a_withheld_cost_follows_from_the_key_and_not_from_the_file():
    def offset(seed):
        run = recorded(case, {"seed": seed})
        return sums_seen(run)[-1][1].scalars.score - sum(own.cost for own in run.own.values())

    case = case_of({"shy": generator(1, share_cost=False), "b": generator(2), "c": generator(3)}, [15]).changed(MASKED)
    first, again, other = offset(1), offset(1), offset(2)
    net_cost = 10 * 1 + 5 * 2
    assert first == again
    assert min(abs(first), abs(other), abs(first - other)) > net_cost


def test_the_offset_of_a_score_in_the_clear_does_not_follow_from_the_file():
    def score():
        controller = LocalController([AgentFile(case.agent_files[0])], 0)
        controller.receive(encode(Welcome(VERSION, case.grid.horizon, True)), 0)
        choosing = CommitmentRequest("choose", [b""], [0])
        turn = Turn(EXTENDED_NUMBERS, 0.0, ["shy"], False, [1.0], [1.0], pack(np.array([5.0])), choosing=choosing)
        return decode_for_coordinator(controller.receive(encode(turn), 0)).scores[0]

    case = case_of({"shy": generator(1, share_cost=False)}, [5])
    assert score() != score()


def test_the_flow_less_the_plans_is_not_the_energy_of_the_only_lc_that_consumes():
    agents = {"cheap": generator(1), "dear": generator(5), "pump": {"kind": "load", "max_power": 9, "min_energy": 7}}
    run = recorded(case_of(agents, [4, 12, 8]).changed(MASKED))
    turn, sums = sums_seen(run)[-1]
    assert sum(run.own["pump"].power) == pytest.approx(-7, abs=1e-3)
    assert (sums.scalars.flow - sums.plan.sum()) * turn.command.scale / 2 != pytest.approx(7, rel=0.1)
    assert (24 + 2 * 7) / 2 < sums.scalars.flow * turn.command.scale <= 24 + 2 * 7


def test_the_choices_of_the_only_switching_lc_cannot_be_recognised_in_another_epoch():
    faults = {"kill": [{"process": "dear", "after_iteration": 10, "restart_after": 1}]}
    digests = defaultdict(set)
    for turn, sums in sums_seen(recorded(case_of(ONE_SWITCHING, [8], admm={"effort": 0.05}).changed(MASKED), faults)):
        digests[turn.command.epoch].add(sums.scalars.digest)
    assert len(digests) > 1
    assert all(before.isdisjoint(after) for before, after in pairwise(digests.values()))


def test_the_length_of_a_sealed_schedule_does_not_show_who_switches():
    run = recorded(case_of(ONE_SWITCHING, [8, 8], admm={"effort": 0.05}).changed(MASKED))
    assert run.own["engine"].details["on"] == [1, 1]
    assert len({len(sealed) for final in run.messages(Final) for sealed in final.sealed}) == 1


@pytest.mark.parametrize(("price", "fits"), [(1e4, True), (1e6, False)])
def test_a_cost_is_either_right_or_said_to_be_out_of_range(price, fits):
    agents = {name: generator(price * rank, max_power=1e9) for rank, name in enumerate("abc", 1)}
    result = recorded(case_of(agents, [1.5e9]).changed(MASKED)).result
    if fits:
        assert (result.status, result.net_cost) == ("optimal", pytest.approx(price * (1e9 + 2 * 0.5e9), rel=1e-4))
    else:
        assert (result.status, result.net_cost) == ("not_converged", None)
        assert "beyond the 1.4e+14 that a masked sum holds" in result.message


@pytest.mark.parametrize("demand", [0, 1e-15, 1e-9, 1e-6])
def test_a_fixed_load_that_is_next_to_nothing_stays_in_range(demand):
    agents = {"engine": generator(1, min_power=2), "battery": battery(), "pump": {"kind": "load", "max_power": 9}}
    result = recorded(case_of(agents, [demand] * 2).changed(MASKED)).result
    assert (result.status, result.net_cost) == ("optimal", pytest.approx(4, rel=1e-3))
