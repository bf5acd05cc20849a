"""The service: how soon setpoints follow the start of a slot, and whether it stays the same size."""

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
from microdispatch.live.state_store import GridEntry, StateStore

sys.path.append(str(ROOT / "tests" / "helpers"))
from commands import wait_until
from dispatching import battery, tie, write_case
from plant_program import call

SOAK_STEPS, STEP_SECONDS = 10_000, 0.04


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
