"""Live operation of a simulated plant that misbehaves: many short schedules, a year, inverter modes and news."""

import os
import statistics
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import islice, pairwise
from pathlib import Path

import psutil
from harness import MICRODISPATCH, ROOT, Row, at_most, duration, megabytes
from microdispatch.live.clock import Clock
from microdispatch.runtime.case import open_case
from microdispatch.runtime.plant.links import HttpLink

sys.path.append(str(ROOT / "tests" / "helpers"))
from commands import wait_until
from mishap_schedules import PERIOD, MishapTrial, failure_of
from plant_sites import OperatedPlant, home, write_site

SCHEDULES = int(os.environ.get("MICRODISPATCH_SCHEDULES", 10_000))
YEAR_DAYS = int(os.environ.get("MICRODISPATCH_DAYS", 365))
MODE_DAYS, NEWS_ROUNDS = 3, 6
DAY = 86_400


def mishap_schedules(scratch: Path) -> Iterator[Row]:
    """Run many short schedules of mishaps on all cores, and count those that break a rule. Each goes to stderr."""
    started, broken = time.perf_counter(), Counter()
    with ProcessPoolExecutor() as pool:
        for failure in filter(None, pool.map(failure_of, range(SCHEDULES), chunksize=5)):
            print(failure, file=sys.stderr, flush=True)
            broken[failure.partition(":")[0]] += 1
    yield Row(
        f"{SCHEDULES:,} seeded schedules of mishaps at a live site",
        ", ".join(f"{count} {rule}" for rule, count in broken.most_common()) or "none broke a rule",
        figure=duration(time.perf_counter() - started),
        target="none breaks a rule",
        met=not broken,
    )


def mishap_year(scratch: Path) -> Iterator[Row]:
    """Operate one site for a year under the same rules, with two mishaps a day and measurements every 5 minutes."""
    trial = MishapTrial(1, scratch, YEAR_DAYS * DAY // (5 * PERIOD), 2 * YEAR_DAYS, period=5 * PERIOD)
    process, memory, failure = psutil.Process(), [], ""

    def sample() -> None:
        if trial.site.now > len(memory) * DAY:
            memory.append(process.memory_info().rss - sum(store.size for store in trial.stores))

    started = time.perf_counter()
    try:
        trial.run(sample)
    except AssertionError as error:
        failure = f"on day {trial.site.now / DAY:.2f}: {error}"
    work = f"{YEAR_DAYS} simulated days with {len(trial.mishaps)} mishaps"
    seconds = duration(time.perf_counter() - started)
    yield Row(work, failure or "no rule broken", figure=seconds, target="no rule broken", met=not failure)
    tenth = memory[len(memory) // 10]
    yield at_most("its memory at the end, against after a tenth of the time", memory[-1], tenth, 1.1, megabytes)
    size = max(store.size for store in trial.stores)
    yield Row("its largest state store", megabytes(size), target="≤ 50 MB", met=size <= 50e6)


def _exchange(folder: Path, balancing: bool) -> tuple[float, float, int]:
    """Return a home's needless and total exchange with the mains, and its battery's mode changes.

    Exchange is needless while the grid connection's setpoint is zero, as far as the battery could have taken it up.
    """
    agents, load = home()
    agents["battery"]["balancing"] = balancing
    operated = OperatedPlant(write_site(folder, agents, load, 24, 60), seed=0)
    battery, mains = (operated.plant.equipment[name] for name in ("battery", "mains"))
    needless = total = 0.0
    modes = []

    def count(hours: float) -> None:
        nonlocal needless, total
        total += hours * abs(mains.power)
        low, high = battery.limits(hours)
        if abs(mains.order.power) < 0.01:
            needless += hours * abs(min(max(battery.power + mains.power, low), high) - battery.power)
        modes.append(battery.order.mode)

    operated.on_step = count
    for _ in islice(operated.periods(PERIOD), MODE_DAYS * DAY // PERIOD):
        pass
    operated.site.close()
    return needless, total, sum(before != after for before, after in pairwise(modes))


def inverter_modes(scratch: Path) -> Iterator[Row]:
    """Compare a battery that is given modes with one that is given only a power, under the same moving load."""
    needless, total, changes = _exchange(scratch / "modes", balancing=True)
    fixed_needless, fixed_total, _ = _exchange(scratch / "power", balancing=False)
    removed = 1 - needless / fixed_needless
    yield Row(
        f"a home's needless exchange in {MODE_DAYS} days, with modes against a fixed power",
        f"{needless:.3f} of {total:.1f} kWh",
        f"{fixed_needless:.3f} of {fixed_total:.1f} kWh",
        f"{removed:.1%} removed",
        "≥ 90%",
        removed >= 0.9,
    )
    yield Row("its mode changes in a day", f"{changes / MODE_DAYS:.0f}", target="< 100", met=changes < 100 * MODE_DAYS)


def news_delays(case: str | Path, state: Path, options: list[str]) -> list[float]:
    """Take a case's battery out and back, and return the seconds each time until every LC has a newer plan."""
    names, delays = open_case(case).names, []
    command = [*MICRODISPATCH, "operate", str(case), "--state", str(state), "--simulate", "1", *options]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: all((state / f"{name}.url").exists() for name in names))
            link = HttpLink({name: (state / f"{name}.url").read_text().strip() for name in names}, Clock())

            def planned_at(name: str) -> str | None:
                return (link.call(name, "/view") or {}).get("view", {}).get("planned_at")

            wait_until(lambda: all(map(planned_at, names)))
            for number in range(NEWS_ROUNDS):
                # No plan begins within `min_replan_seconds` of the last.
                time.sleep(7)
                before = {name: planned_at(name) for name in names}
                started = time.perf_counter()
                link.measure("battery", {"available": number % 2 == 1}, 0.0)
                for name in names:
                    while planned_at(name) == before[name] and time.perf_counter() < started + 60:
                        time.sleep(0.05)
                delays.append(time.perf_counter() - started)
        finally:
            process.terminate()
    return delays


def news_delay(scratch: Path) -> Iterator[Row]:
    """Time the way from a measurement that matters to new setpoints at every LC, on real processes."""
    for label, options in (("clear", []), ("masked", ["--masked"])):
        delays = news_delays("campus", scratch / label, options)
        ours = f"{duration(statistics.median(delays))}, at worst {duration(max(delays))}"
        yield Row(f"`campus`, {label}, from news to all setpoints", ours, target="≤ 3 s", met=max(delays) <= 3)
