"""Real sites, which are linear programs with storage. docs/benchmarks.md says where to get their data."""

import functools
import importlib
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

from harness import PUBLIC_DATA, ROOT, Row, at_most, duration
from microdispatch.casefile.errors import format_list
from microdispatch.study import Case, Result, RunError, build_case, solve, solve_central
from microdispatch.study.verification import breaches

sys.path.append(str(ROOT / "tests" / "helpers"))
import real_sites

DATA = PUBLIC_DATA
SITE_GENERATOR = DATA.parent / "cases" / "families.py"
# The seeds cover each family's variants of tariff, wear and length. Then the most CPU time, over `solve_central`.
TIMED_FAMILIES = {
    "home": (range(12), 1),
    "island": (range(8), 1),
    "community": (range(4), 2),
    "week": (range(4), 2),
    "evs": (range(4), 2),
    "community_sites": (range(4), 2),
}
SEEDS_PER_FAMILY = 20

Benchmark = Callable[[Path], Iterator[Row]]


def needs_shared(benchmark: Benchmark) -> Benchmark:
    """Make a benchmark report itself as skipped where the data of the real sites is absent."""

    @functools.wraps(benchmark)
    def run(scratch: Path) -> Iterator[Row]:
        if DATA.is_dir():
            return benchmark(scratch)
        return iter([Row(benchmark.__name__, "skipped: set MICRODISPATCH_DATA, as docs/benchmarks.md says")])

    return run


@functools.cache
def _generators() -> ModuleType:
    sys.path.append(str(SITE_GENERATOR.parent))
    return importlib.import_module("families")


def _is_right(result: Result, cost: float | None) -> bool:
    """Return whether a result matches the optimal `cost`, which is None for an infeasible case."""
    if cost is None:
        return result.status == "infeasible"
    if result.status != "optimal" or result.net_cost is None:
        return False
    # Purchases and sales can cancel, and some days cost nothing.
    turnover = sum(abs(part or 0.0) for part in result.cost.values())
    return abs(result.net_cost - cost) <= 1e-4 * max(abs(cost), 0.01 * turnover, 0.1)


def timed(seconds: Counter[str], name: str, action: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call `action`, add its CPU time to `seconds[name]`, and return its result."""
    started = time.process_time()
    answer = action(*arguments, **options)
    seconds[name] += time.process_time() - started
    return answer


def _compare_solvers(family: str, seeds: Iterable[int]) -> tuple[Counter[str], list[int]]:
    """Return the CPU seconds of each solver, and the seeds on which they disagree."""
    seconds, wrong = Counter(), []
    for seed in seeds:
        grid, agents = _generators().FAMILIES[family](seed)
        case = build_case(agents, **grid)
        ours = timed(seconds, "ours", solve, case, inline=True)
        central = timed(seconds, "central", solve_central, case)
        cost, *_ = timed(seconds, "highs", _generators().highs, grid, agents)
        if not (_is_right(ours, cost) and _is_right(central, cost)):
            wrong.append(seed)
    return seconds, wrong


def families(scratch: Path) -> Iterator[Row]:
    """Compare ADMM with the central solve on each family of generated sites."""
    if not SITE_GENERATOR.is_file():
        yield Row("families", "skipped: the script that generates these sites is absent")
        return
    # The first solves pay for imports.
    _compare_solvers("home", [0])
    for family, (seeds, limit) in TIMED_FAMILIES.items():
        seconds, wrong = _compare_solvers(family, seeds)
        work = f"`{family}`, {len(seeds)} seeds, CPU time against"
        note = f"; wrong on seeds {wrong}" if wrong else ""
        ours, highs = seconds["ours"], seconds["highs"]
        yield at_most(f"{work} `solve_central`{note}", ours, seconds["central"], limit, duration, not wrong)
        yield at_most(f"{work} HiGHS", ours, highs, 3, duration, not wrong)


def _find_error(case: Case, cost: float | None, schedule: Any = None) -> str | None:
    with TemporaryDirectory() as scratch:
        try:
            result = solve(case, inline=True, schedule=schedule, out=scratch)
        except RunError as error:
            return str(error)
        if not _is_right(result, cost):
            return f"{result.status} at {result.net_cost}, where HiGHS finds {'no plan' if cost is None else cost}"
        return "; ".join(breaches(case, result, Path(scratch))) or None


def _window_error(first_slot: int) -> str | None:
    case, cost = real_sites.home_window(DATA, first_slot)
    return "HiGHS finds no plan" if cost is None else _find_error(case, cost)


def _seed_error(trial: tuple[str, int]) -> str | None:
    family, seed = trial
    grid, agents = _generators().FAMILIES[family](seed)
    # 5 shares no factor with the periods in which the families vary.
    schedule = "parallel" if seed % 5 == 4 else None
    return _find_error(build_case(agents, **grid), _generators().highs(grid, agents)[0], schedule)


def _count_failures(work: str, find_error: Callable[[Any], str | None], trials: list[Any]) -> Row:
    # A fork would copy the locks of the solvers' threads.
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        faults = {trial: fault for trial, fault in zip(trials, pool.map(find_error, trials), strict=True) if fault}
    for trial, fault in faults.items():
        print(f"{trial}: {fault}", file=sys.stderr)
    ours = f"{len(trials) - len(faults):,} right" + (f"; wrong: {format_list([*map(str, faults)])}" if faults else "")
    return Row(work, ours, "HiGHS", f"{len(faults)} wrong", "none wrong", not faults)


@needs_shared
def solar_home_windows(scratch: Path) -> Iterator[Row]:
    """Check the result of every window of the solar home."""
    windows = list(range(real_sites.HOME_SLOTS))
    yield _count_failures(f"the solar home's {len(windows):,} day-long windows, replayed", _window_error, windows)


def family_seeds(scratch: Path) -> Iterator[Row]:
    """Check the results of many seeds of every family."""
    if not SITE_GENERATOR.is_file():
        yield Row("family_seeds", "skipped: the script that generates these sites is absent")
        return
    trials = [(family, seed) for seed in range(SEEDS_PER_FAMILY) for family in _generators().FAMILIES]
    yield _count_failures(f"{len(trials)} seeds across the families, replayed", _seed_error, trials)


@needs_shared
def rye(scratch: Path) -> Iterator[Row]:
    """Solve spans of the Rye microgrid, against their known costs."""
    for start, hours, cost, _ in real_sites.RYE_SPANS.values():
        seconds = Counter()
        result = timed(seconds, "ours", solve, real_sites.rye(DATA, start, hours), inline=True)
        ours = f"{result.status}, {result.iterations} iterations, {duration(seconds['ours'])}"
        gap = "" if result.net_cost is None else f"gap {abs(result.net_cost / cost - 1):.0e}"
        yield Row(f"Rye, {hours} hours", ours, f"cost {cost:,}", gap, "gap ≤ 1e-4", _is_right(result, cost))
