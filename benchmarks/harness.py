"""What the benchmarks share. Things that are compared run alternately, so that a busy machine slows both alike."""

import os
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import psutil
from microdispatch.study import Result

ROOT = Path(__file__).resolve().parents[1]
PUBLIC_DATA = Path(os.environ.get("MICRODISPATCH_DATA", ROOT.parent / "shared" / "data")).resolve()
BASELINES = ROOT / "benchmarks" / "baselines"
MICRODISPATCH = [sys.executable, "-P", "-m", "microdispatch.cli"]


@dataclass(frozen=True)
class Row:
    """One row of the table of results. `met` is None if there is no target."""

    work: str
    ours: str
    baseline: str = ""
    figure: str = ""
    target: str = ""
    met: bool | None = None


def at_most(
    work: str, ours: float, baseline: float, limit: float, show: Callable[[float], str], ok: bool = True
) -> Row:
    """Return a row whose target is that `ours` is at most `limit` times the baseline."""
    return Row(
        work, show(ours), show(baseline), f"{ours / baseline:.2f}×", f"≤ {limit:g}×", ok and ours <= limit * baseline
    )


def faster(work: str, ours: float, baseline: float, factor: float, ok: bool = True) -> Row:
    """Return a row whose target is that `ours` is at least `factor` times as fast as the baseline."""
    figure = f"{baseline / ours:,.1f}× faster"
    return Row(work, duration(ours), duration(baseline), figure, f"≥ {factor:g}×", ok and baseline >= factor * ours)


def duration(seconds: float) -> str:
    """Format a time to three digits, in s, ms or µs."""
    if seconds >= 0.9995:
        return f"{seconds:.3g} s"
    if seconds >= 9.995e-4:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds * 1e6:.3g} µs"


def megabytes(size: float) -> str:
    """Format a number of bytes in MB."""
    return f"{size / 1e6:,.0f} MB"


def side_by_side(actions: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """Run the actions alternately for `rounds` rounds, and return the median seconds of each."""
    times: list[list[float]] = [[] for _ in actions]
    for _ in range(rounds):
        for action, taken in zip(actions, times, strict=True):
            started = time.perf_counter()
            action()
            taken.append(time.perf_counter() - started)
    return [statistics.median(taken) for taken in times]


def output_of(*command: object) -> str:
    """Run a command, which must succeed, and return its standard output."""
    return subprocess.run([str(word) for word in command], check=True, capture_output=True, text=True).stdout


def seconds_per_iteration(result: Result) -> float:
    """Return the median time of a run's iterations."""
    return statistics.median(after.seconds - before.seconds for before, after in pairwise(result.trace))


@contextmanager
def watching_memory(interval: float = 0.25) -> Iterator[list[int]]:
    """Yield a growing list of samples of the memory of all processes started within. Shared pages count once."""
    samples, done = [0], threading.Event()
    earlier = psutil.Process().children(recursive=True)

    def watch() -> None:
        while not done.wait(interval):
            with suppress(psutil.Error):
                children = [child for child in psutil.Process().children(recursive=True) if child not in earlier]
                samples.append(sum(child.memory_full_info().pss for child in children))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()
