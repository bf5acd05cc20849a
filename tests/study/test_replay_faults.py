"""A replay under loss, outages and kills, and resumed."""

import shutil
import signal
from pathlib import Path

import msgpack
import numpy as np
import pytest
from commands import microdispatch, wait_until
from dispatching import generator, lossy_battery, solar, tie, write_case
from microdispatch.runtime.job import ReplaySpan
from microdispatch.runtime.simulation import Simulation
from microdispatch.study import load_case, load_replay, replay

SPAN = {"start": "2026-05-01T00:00", "until": "2026-05-02T00:00"}
AGENTS = {
    "pv": solar({"daily": {"00:00": 0, "09:00": 6, "16:00": 0}}),
    "battery": lossy_battery(initial_energy=3.14159),
    "engine": generator(2.5, max_power=3, ramp_up=1),
    "tie": tie({"daily": {"00:00": 1, "06:00": 3}}),
}
STORED = Path(__file__).parents[1] / "stored" / "replay-1"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_case(tmp_path_factory.mktemp("case"), AGENTS, [3] * 8, start=SPAN["start"])


@pytest.fixture(scope="module")
def clean(folder):
    return replay(load_case(folder), inline=True, **SPAN)


def assert_each_slot_was_applied_once(found):
    power = np.array(found.power["battery"])
    energy = 3.14159 - np.where(power > 0, power / 0.9, power * 0.9).cumsum()
    assert found.details["battery"]["energy"] == pytest.approx(energy, abs=1e-5)
    supplied = np.sum(list(found.power.values()), axis=0) + found.unserved - found.surplus
    assert supplied == pytest.approx(found.fixed_load, abs=1e-3)


def kills(rng, iterations, restart_after):
    parties = ["coordinator", "coordinator", *AGENTS]
    moments = rng.integers(1, iterations // 2, len(parties)).tolist()
    return [
        {"process": p, "after_iteration": at, "restart_after": restart_after}
        for p, at in zip(parties, moments, strict=True)
    ]


@pytest.mark.parametrize("seed", range(6))
def test_with_loss_and_kills_of_every_party_the_bill_is_the_same(folder, clean, seed):
    rng = np.random.default_rng(seed)
    # A kill at a time strikes in any phase, and so also while a slot is being handed out.
    timed = [
        {"process": party, "at": rng.uniform(0, 30), "restart_after": 1} for party in ["coordinator", "battery"] * 3
    ]
    faults = {"kill": kills(rng, clean.iterations, 1) + timed}
    found = replay(
        load_case(folder), inline=True, loss=0.3, duplicate=0.1, delay_ms=5, seed=seed, faults=faults, **SPAN
    )
    assert found.net_cost == pytest.approx(clean.net_cost, rel=0.01)
    assert_each_slot_was_applied_once(found)


def test_on_real_processes(folder, clean):
    faults = {"kill": kills(np.random.default_rng(0), clean.iterations, 0.1)}
    found = replay(load_case(folder), loss=0.3, faults=faults, **SPAN | {"until": "2026-05-01T12:00"})
    assert found.net_cost == pytest.approx(sum(sum(cost[:12]) for cost in clean.cost.values()), rel=0.01)
    assert_each_slot_was_applied_once(found)


@pytest.mark.parametrize("back_after", [None, 10.3])
def test_an_lc_that_is_lost_goes_by_its_last_plan(folder, clean, back_after):
    outage = {"agent": "battery", "after_iteration": sum(clean.slot_iterations[:4]) + 1, "duration": back_after}
    slowed = {"link": [{"delay_ms": 1}], "outage": [outage]}
    found = replay(load_case(folder), inline=True, faults=slowed, **SPAN)
    assert found.status[4] == "degraded" and found.status[-1] == ("optimal" if back_after else "degraded")
    assert not any(found.unserved) and not any(found.surplus)
    assert any(text.startswith("battery: it was not reached in time") for text in found.warnings)
    assert_each_slot_was_applied_once(found)


def test_no_message_holds_a_state(folder, tmp_path):

    seen = set()

    def tap(seconds, names, to_coordinator, data):
        seen.update(msgpack.unpackb(data) if to_coordinator else ())
        assert np.float64(3.14159).tobytes() not in data and np.array(3.14159, ">f8").tobytes() not in data

    case = load_case(folder)
    Simulation(case, span=ReplaySpan(case.grid.horizon, 0, 3, str(tmp_path), cold=False), tap=tap).run()
    hello = {"type", "version", "names", "horizon", "rolling"}
    assert seen == hello | {"number", "sent", "plans", "shared_costs", "ties", "choices", "revision"}


def test_killed_and_resumed_it_comes_to_the_same_result(folder, tmp_path, start):
    command = ["replay", folder, "--start", SPAN["start"], "--until", "2026-05-06T00:00", "--inline", "--no-baselines"]
    first = start(*command, "--out", tmp_path / "killed")
    wait_until(lambda: "slots done" in first.output)
    first.process.send_signal(signal.SIGKILL)
    assert first.process.wait() == -signal.SIGKILL
    assert "resuming: " in microdispatch(*command, "--out", tmp_path / "killed").stderr
    assert "resuming" not in microdispatch(*command, "--out", tmp_path / "whole").stderr
    assert (tmp_path / "killed" / "replay.csv").read_text() == (tmp_path / "whole" / "replay.csv").read_text()


def test_another_case_in_the_same_folder_starts_afresh(folder, tmp_path):
    span = SPAN | {"until": "2026-05-01T03:00", "inline": True}
    replay(load_case(folder), out=tmp_path, **span)
    dearer = load_case(folder).changed({"grid.fixed_load": 5})
    assert replay(dearer, out=tmp_path, **span).power == replay(dearer, **span).power


def test_a_stored_replay_opens_and_goes_on(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    stored, notices = load_replay(tmp_path / "replayed"), []
    longer = replay(
        load_case(tmp_path / "case"),
        until="2026-05-01T08:00",
        out=tmp_path / "replayed",
        inline=True,
        observer=notices.append,
    )
    assert notices[0].text == "resuming: 5 of 8 slots are done"
    assert longer.power["battery"][:5] == stored.power["battery"]
    assert longer.power["battery"] == pytest.approx([0, 0, 0, 0, -2, -2, 2, 2], abs=1e-3)


def test_an_lc_that_refuses_an_inline_replay_takes_no_other_with_it(folder):
    case = load_case(folder).changed({"pv.require_masking": True, "grid.admm.join_timeout": 1})
    found = replay(case, inline=True, start=SPAN["start"], until="2026-05-01T02:00")
    assert found.status == ["degraded"] * 2
    assert found.unserved == pytest.approx([0, 0], abs=1e-3)
