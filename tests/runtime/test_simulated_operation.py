"""Days of live operation on the simulator, with a plant that is modelled here."""

import random
from datetime import timedelta

import pytest
from microdispatch.live.clock import VirtualClock
from microdispatch.live.connectors.http import documents
from microdispatch.live.mailbox import Measurement
from microdispatch.live.state_store import AgentEntry, GridEntry
from microdispatch.runtime.options import plan_faults
from microdispatch.runtime.simulation import LiveSimulation
from microdispatch.study import load_case, replay
from plant_program import LOAD, START, Battery, write_battery_case

POLL_SECONDS = 600


@pytest.fixture
def case(tmp_path):
    return load_case(write_battery_case(tmp_path / "case"))


def operate(case, plant, hours, faults=None, noise=lambda: 0.0):
    """Return the simulation, and at each poll the power and status of every LC that was running."""
    site = LiveSimulation(case, VirtualClock(start=START.timestamp()), plan_faults(case.names, faults))
    polls = []
    # Each poll comes a little after a plan is due, so that the plan has arrived.
    for seconds in range(20, 3600 * hours + POLL_SECONDS, POLL_SECONDS):
        site.run_until(seconds)
        now = site.clock.now()
        running = [name for name in case.names if name in site.mailboxes]
        polls.append({name: documents.setpoint(site.mailboxes[name].view, now) for name in running})
        if "battery" in running:
            plant.take(polls[-1]["battery"], hours)
            site.mailboxes["battery"].submit(Measurement({"energy": plant.energy + noise()}))
    site.close()
    return site, polls


def bill_of(plant):
    def price_until(hour):
        days, hour = divmod(hour, 24)
        return days * (0.8 + 4.8) + 0.1 * min(hour, 8) + 0.3 * max(hour - 8, 0)

    return sum((LOAD - power) * (price_until(until) - price_until(since)) for since, until, power in plant.spans)


def test_with_a_matching_battery_the_bill_is_that_of_replay(case):
    plant = Battery(efficiency=0.95)
    operate(case, plant, 48)
    plant.assert_every_setpoint_was_safe()
    replayed = replay(case, until=START + timedelta(days=2), inline=True)
    assert bill_of(plant) == pytest.approx(replayed.net_cost, rel=0.01)


def disturbed(case, seed):
    """Two days with a worse battery than its file says, a noisy meter, lossy links and a kill of each party."""
    chance = random.Random(seed)
    kills = [
        {"process": party, "at": 3600 * chance.uniform(4, 40), "restart_after": 3600 * hours}
        for party, hours in [("coordinator", 5), ("battery", 0.4), ("tie", 0.4)]
    ]
    faults = {"seed": seed, "kill": kills, "link": [{"loss": 0.05, "duplicate": 0.05, "delay_ms": 2}]}
    plant = Battery(efficiency=0.85)
    site, polls = operate(case, plant, 48, faults, noise=lambda: chance.gauss(0, 0.02))
    stored = {name: list(site.open_store(name).entries(range(2**62), AgentEntry)) for name in case.names}
    stored["coordinator"] = list(site.open_store("coordinator").entries(range(2**62), GridEntry))
    return plant, polls, stored


def test_days_of_noise_loss_and_kills_are_safe_balanced_and_repeatable(case):
    plant, polls, stored = disturbed(case, seed=1)
    plant.assert_every_setpoint_was_safe()
    assert max(plant.energies) > 7.5
    statuses = [setpoint["status"] for setpoint in plant.setpoints]
    assert "last_plan" in statuses and statuses[-1] == "optimal"
    assert {len(poll) for poll in polls} == {1, 2}

    # Just after a new plan the setpoints meet the load, but for what the latest noisy measurement has cut off.
    fresh = [poll for poll in polls[::3] if [each["status"] for each in poll.values()] == ["optimal"] * 2]
    assert len(fresh) > 75
    assert [poll["battery"]["power"] + poll["tie"]["power"] for poll in fresh] == pytest.approx(
        [LOAD] * len(fresh), abs=0.01
    )

    # Each slot is recorded once in spite of the kills, and with the energy that the plant itself moved.
    slots = [round(1000 * START.timestamp()) + 7_200_000 * slot for slot in range(24)]
    assert [key for key, _ in stored["battery"]] == [key for key, _ in stored["tie"]] == slots
    for slot, (_, entry) in enumerate(stored["battery"]):
        moved = sum(
            power * max(min(until, 2 * slot + 2) - max(since, 2 * slot), 0) for since, until, power in plant.spans
        )
        assert 2 * entry.power == pytest.approx(moved, abs=0.15)

    assert disturbed(case, seed=1)[1:] == (polls, stored)


def test_idle_time_is_skipped(case):
    times = []
    site = LiveSimulation(case, VirtualClock(start=START.timestamp()), tap=lambda now, *_: times.append(now))
    site.run_until(86_400)
    site.close()
    # Real LCs would send a Hello at least every 15 s. Here messages travel only when one of 48 plans is due.
    assert len({now // 60 for now in times}) == 48
