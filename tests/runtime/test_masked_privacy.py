"""A straight line through plans and marginal costs gives away an LC's curve in the clear, and not under masks."""

from collections import defaultdict
from itertools import pairwise, product

import msgspec
import numpy as np
import pytest
from masked_runs import KEEP_CHECKPOINTS, MASKED, recorded, small_paper
from microdispatch.coordinator.checkpoint import Checkpoint
from microdispatch.protocol.masked.terms import TermEncoding
from microdispatch.protocol.messages import Final, Plan, Turn
from microdispatch.protocol.rows import RowLayout

SLOTS = 8
# Quadratic and linear cost of the power that is given. A load gives less than none, and its cost is less its utility.
CURVES = {"gen1": (0.006, 14), "load1": (0.2, 20), "load2": (0.3, 30), "load3": (0.17, 17)}
FAULTS = {
    "none": {},
    "retries": {"link": [{"loss": 0.3, "duplicate": 0.3, "jitter_ms": 20}]},
    "outage": {"outage": [{"agent": "load1", "after_iteration": 9, "duration": 4}]},
    "lost": {"kill": [{"process": "load2", "after_iteration": 20}]},
    "lost and back": {
        "link": [{"delay_ms": 100}],
        "outage": [{"agent": "gen1", "after_iteration": 9, "duration": 12}],
    },
    "restarts": {
        "kill": [
            {"process": name, "after_iteration": at, "restart_after": 1}
            for name, at in (("gen1", 8), ("coordinator", 16), ("load3", 24))
        ]
    },
}


def curves_found(observations):
    """Each observation is a row of powers and a row of marginal costs. Every two neighbouring slots give a line."""
    powers, marginals = (np.array([row[:SLOTS] for row in rows]) for rows in zip(*observations, strict=True))
    with np.errstate(all="ignore"):
        slopes = np.diff(marginals) / np.diff(powers)
        intercepts = marginals[:, 1:] - slopes * powers[:, 1:]
    return {
        name
        for name, (quadratic, linear) in CURVES.items()
        if (np.isclose(slopes / 2, quadratic, rtol=1e-5, atol=0) & np.isclose(intercepts, linear, rtol=1e-5)).any()
    }


def answers(run):
    turns = {turn.number: turn for turn in run.messages(Turn)}
    return [(turns[number], plan) for number, plan in {plan.number: plan for plan in run.messages(Plan)}.items()]


def guesses(turn, power):
    """The marginal costs that the coordinator could take to go with this power."""
    rows = np.frombuffer(turn.targets).reshape(-1, 2 * SLOTS)
    return [(power, rows[-1]), (power, turn.rho[0] * (rows[0] - power))]


def test_the_fit_recovers_every_curve_from_clear_traffic():
    seen = defaultdict(list)
    for turn, plan in answers(recorded(small_paper())):
        seen[turn.names[0]] += guesses(turn, np.frombuffer(plan.plans))
    assert {name: curves_found(seen[name]) for name in CURVES} == {name: {name} for name in CURVES}


@pytest.fixture(scope="module", params=FAULTS)
def run(request):
    faults = FAULTS[request.param]
    run = recorded(small_paper().changed(MASKED), faults | {"kill": [*faults.get("kill", []), KEEP_CHECKPOINTS]})
    assert run.result.status == ("degraded" if request.param == "lost" else "optimal")
    return run


def test_the_fit_fails_on_all_that_the_coordinator_receives(run):
    form = TermEncoding(RowLayout.on_the_wire(SLOTS, bytes(16 * SLOTS), 1))

    def power_in(number, count, turn):
        data = (number % form.modulus).to_bytes(form.size, "little")
        lanes = np.frombuffer(data, "<u8", 4 * SLOTS).reshape(-1, 2)
        return (lanes[:, 1].view("<i8") - count * 2**47 + lanes[:, 0] * 2.0**-64) * turn.command.scale

    seen, by_lc, by_round, epochs = [], defaultdict(list), defaultdict(list), defaultdict(list)
    for turn, plan in answers(run):
        if turn.command.action != "seal":
            term = int.from_bytes(plan.plans, "little")
            by_lc[turn.names[0]].append((turn, term))
            by_round[turn.command.epoch, turn.command.round].append((turn, term))
            assert form.decode(term, 1) is None
            assert np.abs(power_in(term, 1, turn)).max() > 1e9
            seen += guesses(turn, power_in(term, 1, turn))
    for terms in by_lc.values():
        for (_, before), (turn, after) in pairwise(terms):
            assert np.abs(power_in(after - before, 0, turn)).max() > 1e9
            seen += guesses(turn, power_in(after - before, 0, turn))
    for (epoch, _), terms in by_round.items():
        if sums := form.decode(sum(term for _, term in terms), len(terms)):
            epochs[epoch].append((terms[0][0], sums.plan * terms[0][0].command.scale))
    decoded = [each for rounds in epochs.values() for each in rounds]
    assert len(decoded) >= run.result.iterations
    for turn, total in decoded:
        seen += guesses(turn, total)
    for (turn, one), (_, other) in product(decoded, repeat=2):
        seen += guesses(turn, one - other) + guesses(turn, other - one)
    assert curves_found(seen) == set()


def test_nothing_travels_beside_the_masked_term(run):
    assert {(plan.ties, plan.choices, plan.scores, *plan.shared_costs) for plan in run.messages(Plan)} == {(None,) * 4}
    assert {(final.plans, final.targets, final.choices) for final in run.messages(Final)} == {(b"", b"", None)}


def test_the_result_and_the_checkpoint_hold_no_plan(run):
    result, checkpoint = run.result, msgspec.msgpack.decode(run.checkpoint, type=Checkpoint)
    assert (result.power, result.reserve, result.cost, result.on) == ({}, {}, {}, {})
    assert checkpoint.result is not None
    total, _own_block = np.frombuffer(checkpoint.plans).reshape(2, -1)
    assert total[:SLOTS] == pytest.approx(result.fixed_load, abs=1e-3)
    stored = run.checkpoint + msgspec.msgpack.encode(result)
    # At every offset and in both byte orders, so that no field can hide one.
    numbers = np.concatenate(
        [np.frombuffer(stored, kind, (len(stored) - at) // 8, at) for at in range(8) for kind in ("<f8", ">f8")]
    )
    numbers = numbers[np.isfinite(numbers)]
    assert result.price[0] in numbers
    for name in CURVES.keys() & run.own.keys():
        for value in (*run.own[name].power, run.own[name].cost):
            assert not (np.abs(numbers - value) < 1e-9).any(), name
