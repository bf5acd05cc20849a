"""Faults on the virtual clock."""

import random
from itertools import pairwise

import msgpack
import paper
import pytest
from microdispatch.casefile.horizon import Horizon
from microdispatch.protocol.codec import MalformedMessage, VersionMismatch, decode_for_agent, decode_for_coordinator
from microdispatch.protocol.fault_injection import FaultInjector
from microdispatch.protocol.faults import FaultPlan, FaultTimeline, LinkRule
from microdispatch.runtime.simulation import Simulation
from microdispatch.study import load_case, solve
from random_faults import FaultTrials


@pytest.fixture(scope="module")
def case():
    return load_case("paper")


@pytest.fixture(scope="module")
def trials():
    return FaultTrials(case_count=6)


@pytest.mark.parametrize("seed", range(60))
def test_a_random_fault_schedule_ends_with_a_true_status(trials, seed):
    assert trials.run(seed).status in ("optimal", "degraded", "infeasible")


@pytest.mark.parametrize("name", ["lossy", "radio", "outages", "crashes"])
def test_shipped_faults_replay_exactly(case, name):
    first = solve(case, inline=True, faults=name, seed=5)
    paper.assert_optimum(first)
    assert first.traffic.retries
    assert solve(case, inline=True, faults=name, seed=5) == first


def test_another_seed_gives_other_losses(case):
    assert solve(case, inline=True, loss=0.3, seed=1).events != solve(case, inline=True, loss=0.3, seed=2).events


def test_total_loss_ends_by_itself_and_names_everyone(case):
    result = solve(case, inline=True, loss=1)
    assert (result.status, result.lost_agents) == ("infeasible", paper.NAMES)


def test_the_timeout_adapts_to_a_slow_link(case):
    result = solve(case, inline=True, delay_ms=900)
    paper.assert_optimum(result)
    assert result.traffic.outages == 0
    assert result.traffic.retries == 0


def test_the_time_limit_ends_a_run(case):
    result = solve(case.changed({"grid.admm.time_limit": 3}), inline=True, delay_ms=100)
    assert (result.status, "time_limit" in result.message) == ("not_converged", True)


@pytest.mark.parametrize("schedule", ["gauss-seidel", "parallel"])
def test_the_coordinator_can_be_killed_at_any_moment(case, schedule):
    case = case.changed({"wind.sample_count": 10, "wind.mean_sample_count": 10})
    whole = solve(case, inline=True, delay_ms=10, schedule=schedule).seconds
    for moment in [whole * step / 12 for step in range(12)] + [whole - 0.025, whole - 0.015, whole - 0.005]:
        kill = {"process": "coordinator", "at": moment, "restart_after": 0.2}
        paper.assert_optimum(solve(case, inline=True, delay_ms=10, schedule=schedule, faults={"kill": [kill]}))


def test_workers_send_consecutive_turns_in_one_message(case):
    alone, together = solve(case, inline=True), solve(case, inline=True, workers=1)
    assert together.iterations == alone.iterations
    assert together.price == pytest.approx(alone.price, rel=1e-9)
    assert together.traffic.messages * 7 == alone.traffic.messages


class Recorder:
    """A hub that only notes what reaches it."""

    wake_at, finished = float("inf"), False

    def __init__(self):
        self.outbox, self.arrivals = [], []

    def receive(self, address, data, now, key_name=None):
        self.arrivals.append(int(data))


def arrivals(count=20_000, **rule):
    recorder = Recorder()
    hub = FaultInjector(recorder, FaultTimeline(FaultPlan(link=[LinkRule(**rule)]), 0), lambda names, now: None)
    for number in range(count):
        hub.receive(b"peer", str(number).encode(), number / 1000)
    hub.tick(1e9)
    return recorder.arrivals


def test_injected_faults_have_the_rates_asked_for():
    assert len(arrivals(loss=0.3)) == pytest.approx(14_000, rel=0.02)
    assert len(arrivals(duplicate=0.2)) == pytest.approx(24_000, rel=0.02)
    assert len(arrivals(loss=1, direction="to_agent")) == 20_000
    jittered = arrivals(jitter_ms=5)
    assert jittered != sorted(jittered) == list(range(20_000))
    bursty = arrivals(burst_loss=0.25, burst_length=6)
    bursts = [after - before - 1 for before, after in pairwise(bursty) if after > before + 1]
    assert (sum(bursts), sum(bursts) / len(bursts)) == pytest.approx((5000, 6), rel=0.1)


def mutated(data, chance):
    if chance.random() < 0.5:
        damaged = bytearray(data)
        for _ in range(chance.randint(1, 4)):
            place = chance.randrange(len(damaged) + 1)
            damaged[place : place + chance.randint(0, 3)] = chance.randbytes(chance.randint(0, 3))
        return bytes(damaged)
    message = msgpack.unpackb(data)
    odd = [None, -1, 0, 2**63, 1e308, float("nan"), "", "gen1", b"", b"\xff" * 128, [], [[]], ["gen1"] * 2, {}, True]
    return msgpack.packb(message | {chance.choice(list(message)): chance.choice(odd)})


@pytest.fixture(scope="module")
def traffic(case):
    recorded = []
    Simulation(case, tap=lambda now, names, inward, data: recorded.append(data)).run()
    return list({msgpack.unpackb(data)["type"]: data for data in recorded}.values())


def test_fuzzed_decoders_raise_only_their_own_errors(traffic):
    chance, refused = random.Random(0), 0
    inputs = [mutated(chance.choice(traffic), chance) for _ in range(20_000)]
    inputs += [b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\x82\xa1x" + b"\x91" * 100_000, b"\xc6\xff\xff\xff\xff"]
    for data in inputs:
        for decode in (decode_for_agent, decode_for_coordinator):
            try:
                decode(data)
            except (MalformedMessage, VersionMismatch):
                refused += 1
    assert 1.5 * len(inputs) < refused < 2 * len(inputs)


def test_a_stranger_who_sends_fuzz_throughout_stops_nothing(case, traffic):
    chance = random.Random(1)
    harmless = [data for data in traffic if b"hello" not in data]

    def interfere(now, names, inward, data):
        for _ in range(10):
            simulation.coordinator.receive(b"stranger", mutated(chance.choice(harmless), chance), now)
        simulation.coordinator.outbox[:] = [sent for sent in simulation.coordinator.outbox if sent[0] != b"stranger"]

    simulation = Simulation(case, tap=interfere)
    result = simulation.run()
    paper.assert_optimum(result)
    assert result.dropped_messages > 1000
    assert result.horizon == Horizon(8)
