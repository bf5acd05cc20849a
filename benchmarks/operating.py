"""Live operation: how soon setpoints follow a slot's start, whether it stays the same size, and a simulated year."""

import random
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from pathlib import Path

import psutil
from harness import MICRODISPATCH, ROOT, Row, at_most, duration, megabytes
from microdispatch.live.clock import VirtualClock
from microdispatch.live.mailbox import Measurement
from microdispatch.live.state_store import AgentEntry, GridEntry, StateStore
from microdispatch.runtime.options import plan_faults
from microdispatch.runtime.simulation import LiveSimulation
from microdispatch.study import load_case

sys.path.append(str(ROOT / "tests" / "helpers"))
from commands import wait_until
from dispatching import battery, solar, tie, write_case
from plant_program import START, call

SOAK_STEPS, STEP_SECONDS = 10_000, 0.04
HOURS_IN_A_YEAR = 8760


@contextmanager
def _operating(case: object, state: Path, speed: float) -> Iterator[psutil.Process]:
    command = [*MICRODISPATCH, "operate", case, "--state", state, "--simulate", speed]
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL) as process:
        try:
            wait_until((state / "battery.url").exists)
            yield psutil.Process(process.pid)
        finally:
            process.terminate()


def setpoint_delay(scratch: Path) -> Iterator[Row]:
    speed, delays, seen = 300, [], set()
    with _operating("campus", scratch, speed):
        url = (scratch / "battery.url").read_text().strip().rstrip("/")
        while len(delays) < 24:
            time.sleep(0.02)
            if (now := call(f"{url}/setpoint")) and now["status"] == "optimal" and now["valid_until"] not in seen:
                seen.add(now["valid_until"])
                left = datetime.fromisoformat(now["valid_until"]) - datetime.fromisoformat(now["time"])
                delays.append((900 - left.total_seconds()) / speed)
    # The first steps also load the solvers.
    median, worst = statistics.median(delays[2:]), max(delays[2:])
    yield Row(
        "`campus`, from a slot's start to new setpoints",
        f"{duration(median)}, at worst {duration(worst)}",
        target="≤ 1 s",
        met=worst <= 1,
    )


def soak(scratch: Path) -> Iterator[Row]:
    agents = {"battery": battery(final_energy=0), "tie": tie({"daily": {"00:00": 1, "06:00": 3}})}
    case, samples = write_case(scratch / "case", agents, [2] * 6, start="2026-01-01T00:00"), []
    with _operating(case, scratch / "state", 3600 / STEP_SECONDS) as service:
        for _ in range(11):
            time.sleep(1.1 * SOAK_STEPS * STEP_SECONDS / 10)
            family = service.children(recursive=True)
            used = [(sum(each.cpu_times()[:2]), each.memory_info().rss, each.num_fds()) for each in family]
            samples.append([sum(column) for column in zip(*used, strict=True)])
    with closing(StateStore(scratch / "state" / "coordinator.sqlite")) as state_store:
        kept = sum(1 for _ in state_store.entries(range(2**62), GridEntry))
    first, second, *_, before, last = samples
    work = f"a soak of {1.21 * SOAK_STEPS:,.0f} slots ({kept:,} plans in the last 400 days), end against start:"
    yield at_most(f"{work} memory", last[1], second[1], 1.05, megabytes)
    yield at_most("its open files", last[2], second[2], 1, str)
    yield at_most("its CPU time for a tenth of the slots", last[0] - before[0], second[0] - first[0], 1.2, duration)


def simulated_year(scratch: Path) -> Iterator[Row]:
    """Operate a home for a year on the simulator, with hourly plans, noisy measurements and a kill each week."""
    agents = {
        "battery": battery(max_charge=3, max_discharge=3, wear_cost=0.01),
        "pv": solar({"daily": {"00:00": 0, "09:00": 3, "16:00": 0}}),
        "tie": tie({"daily": {"00:00": 0.1, "06:00": 0.3}}),
    }
    case = load_case(write_case(scratch / "case", agents, [2] * 24, start=START.isoformat()))
    chance = random.Random(0)
    parties = ["coordinator", *agents]
    kills = [
        {"process": chance.choice(parties), "at": 7 * 86_400 * (week + chance.random()), "restart_after": 600}
        for week in range(52)
    ]
    started = time.perf_counter()
    site = LiveSimulation(case, VirtualClock(start=START.timestamp()), plan_faults(case.names, {"kill": kills}))
    memory = []
    for hour in range(HOURS_IN_A_YEAR):
        site.run_until(3600 * hour + 3540)
        if "coordinator" in site.mailboxes:
            site.mailboxes["coordinator"].submit(Measurement({"fixed_load": chance.gauss(2, 0.2)}))
        memory.append(psutil.Process().memory_info().rss)
    site.run_until(3600 * HOURS_IN_A_YEAR + 60)
    site.close()
    seconds = time.perf_counter() - started
    recorded = sum(1 for _ in site.open_store("battery").entries(range(2**62), AgentEntry))
    yield Row(
        "a simulated year of live operation: 3 LCs, hourly plans of 24 slots, 52 kills",
        f"{duration(seconds)}; {megabytes(memory[24])} after a day, {megabytes(max(memory))} at most",
        figure=f"{recorded:,} slots recorded",
        target=f"all {HOURS_IN_A_YEAR:,}",
        met=recorded == HOURS_IN_A_YEAR,
    )
