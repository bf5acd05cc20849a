"""Benchmarks of many LCs and many slots, on made-up grids."""

import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Row, at_most, duration, faster, megabytes, seconds_per_iteration, watching_memory
from microdispatch.protocol.keys import make_keys
from microdispatch.study import Case, Result, build_case, solve, solve_central


def made_up_grid(count: int, slots: int = 24, **admm: object) -> Case:
    """Return a case of two ramp-limited generators to each elastic load, with reserve, over days of hourly slots."""
    uniform, agents = np.random.default_rng(0).uniform, {}
    for number in range(count):
        size = uniform(20, 100)
        if number % 3 == 2:
            utility = {"quadratic": -uniform(10, 40) / size, "linear": uniform(20, 60)}
            agents[f"load{number}"] = {"kind": "load", "max_power": size / 2, "utility": utility}
        else:
            cost = {"quadratic": uniform(2, 10) / size, "linear": uniform(10, 40)}
            ramps = dict.fromkeys(("ramp_up", "ramp_down"), uniform(0.1, 0.5) * size)
            agents[f"gen{number}"] = {"kind": "generator", "max_power": size, "cost": cost} | ramps
    demand = count * (16 + 7 * np.sin(np.arange(slots) * np.pi / 12))
    return build_case(agents, slots=slots, fixed_load=demand, spinning_reserve=2 * count, admm=admm)


def _timed(case: Case, **options: object) -> tuple[Result, float]:
    started = time.perf_counter()
    return solve(case, **options), time.perf_counter() - started


def hundred_processes(scratch: Path) -> Iterator[Row]:
    """Measure a run of 100 LCs as processes."""
    case = made_up_grid(100)
    optimum = solve_central(case).net_cost

    def is_right(result: Result) -> bool:
        return result.status == "optimal" and abs(result.net_cost / optimum - 1) <= 1e-4

    make_keys(case.names, scratch / "keys")
    result, seconds = _timed(case, keys=scratch / "keys")
    with watching_memory() as memory:
        solve(case, keys=scratch / "keys", delay_ms=1)
    ours = f"{result.status}, {duration(seconds)}, {megabytes(max(memory))} in all"
    yield Row("100 LCs as 100 processes, keys on", ours, target="optimal", met=is_right(result))
    (parallel, ours), (sequential, baseline) = (
        _timed(case, delay_ms=20, schedule=name) for name in ("parallel", "gauss-seidel")
    )
    yield faster(
        "parallel against Gauss–Seidel, 100 LCs, 20 ms each way",
        ours,
        baseline,
        10,
        is_right(parallel) and is_right(sequential),
    )


def tenfold(scratch: Path) -> Iterator[Row]:
    """Measure how a run scales when the case grows tenfold."""
    for work, sizes in (
        ("10,000 LCs against 1,000", [(10_000, 24), (1000, 24)]),
        ("960 slots against 96", [(300, 960), (300, 96)]),
    ):
        cases = [made_up_grid(*size, max_iterations=12) for size in sizes]
        times: list[list[float]] = [[], []]
        for _ in range(3):
            for case, taken in zip(cases, times, strict=True):
                taken.append(seconds_per_iteration(solve(case, workers=2)))
        yield at_most(f"time per iteration, {work}", *map(statistics.median, times), 12, duration)
        peaks = []
        for case in cases:
            with watching_memory(0.05) as memory:
                solve(case, workers=2)
            peaks.append(max(memory))
        yield at_most(f"memory of all processes, {work}", *peaks, 12, megabytes)
