"""Benchmarks of runs with lost, duplicated and delayed messages."""

import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import loss_study
from harness import ROOT, Row, duration
from microdispatch.study import load_case, solve

sys.path.append(str(ROOT / "tests" / "helpers"))
from random_faults import FaultTrials

SCHEDULES = 1000


def lossy_sockets(scratch: Path) -> Iterator[Row]:
    """Time the paper's case on lossy sockets, against the same delay with no loss."""
    case, times, right = load_case("paper"), {0.3: [], 0.0: []}, True
    optimum = solve(case).net_cost
    for seed in range(3):
        for loss, taken in times.items():
            started = time.perf_counter()
            result = solve(case, loss=loss, duplicate=loss / 3, delay_ms=20, seed=seed)
            taken.append(time.perf_counter() - started)
            right &= result.status == "optimal" and abs(result.net_cost / optimum - 1) <= 1e-4
    ours, clean = map(statistics.median, times.values())
    work = "`paper` on sockets with 30% loss, 10% duplicates and 20 ms each way, against the delay alone"
    yield Row(work, duration(ours), duration(clean), f"{ours / clean:.2f}×", "≤ 15 s", right and ours <= 15)


def fault_schedules(scratch: Path) -> Iterator[Row]:
    """Run many random fault schedules in the simulator, and count how they end."""
    trials, endings = FaultTrials(case_count=20), Counter()
    for seed in range(SCHEDULES):
        try:
            endings[trials.run(seed).status] += 1
        except AssertionError:
            endings["wrong"] += 1
    ours = ", ".join(f"{count} {status}" for status, count in endings.most_common())
    yield Row(
        f"{SCHEDULES:,} seeded fault schedules, virtual clock",
        ours,
        target="none wrong or hung",
        met=not endings["wrong"],
    )


def loss_experiment(scratch: Path) -> Iterator[Row]:
    """Time the shipped experiment on message loss."""
    runs, seconds = loss_study.measure()
    yield Row(f"the loss study, {runs} runs", duration(seconds), target="≤ 60 s", met=runs >= 200 and seconds <= 60)
