"""Benchmarks of masked runs: which faults they survive, and what they cost."""

import math
import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from harness import MICRODISPATCH, ROOT, Row, at_most, duration, output_of
from large_cases import COSTS, DATA, TIMED
from microdispatch.protocol.masked.keyring import make_keyrings
from microdispatch.protocol.masked.masks import Masks
from microdispatch.protocol.masked.terms import TermEncoding
from microdispatch.protocol.messages import MaskingGroup
from microdispatch.protocol.rows import RowLayout
from microdispatch.study import Case, Result, load_case, solve
from scale import made_up_grid

sys.path.append(str(ROOT / "tests" / "helpers"))
from masked_runs import MASKED
from random_faults import MaskedFaultTrials

SCHEDULES = 1000
REPEATS = 3
_SLOTS, _TIMED_ROUNDS = 24, 2000


def masked_fault_schedules(scratch: Path) -> Iterator[Row]:
    """Measure how masked runs end under seeded random faults."""
    trials, endings = MaskedFaultTrials(case_count=20), Counter()
    for seed in range(SCHEDULES):
        try:
            endings[trials.run(seed).status] += 1
        except AssertionError:
            endings["wrong"] += 1
    yield Row(
        f"{SCHEDULES:,} seeded fault schedules, masked, virtual clock",
        ", ".join(f"{count} {status}" for status, count in endings.most_common()),
        target="none wrong or hung, no mask used twice",
        met=not endings["wrong"],
    )


def _against_clear(work: str, case: Case) -> Iterator[Row]:
    """Compare a masked run's rounds and time with those of the parallel order without masks."""
    cases = case.changed(MASKED), case.changed({"grid.admm.schedule": "parallel"})
    results: list[Result] = []
    times: list[list[float]] = [[], []]
    for _ in range(REPEATS):
        for each, taken in zip(cases, times, strict=True):
            started = time.perf_counter()
            results.append(solve(each))
            taken.append(time.perf_counter() - started)
    masked, clear = results[-2:]
    is_right = all(each.status == "optimal" and abs(each.net_cost / clear.net_cost - 1) <= 1e-4 for each in results)
    work = f"masked against clear parallel, {work}"
    yield at_most(f"{work}: rounds", masked.iterations, clear.iterations, 1.5, str, is_right)
    yield at_most(f"{work}: whole time", *map(statistics.median, times), 3, duration, is_right)


def _seconds_for_masks(count: int) -> float:
    names = [f"lc{number}" for number in range(count)]
    masks = Masks(names[0], *make_keyrings(names, 0)[names[0]], b"own", 3)
    masks.begin_epoch(1, MaskingGroup(names, dict.fromkeys(names, b"other"), True))
    size = TermEncoding(RowLayout.on_the_wire(_SLOTS, bytes(16 * _SLOTS), 1)).size
    started = time.process_time()
    for _ in range(_TIMED_ROUNDS):
        masks.hide(1, size)
    return (time.process_time() - started) / _TIMED_ROUNDS


def masked_against_clear(scratch: Path) -> Iterator[Row]:
    """Measure what masking costs, and how an LC's work grows with the number of LCs."""
    yield from _against_clear("`paper`", load_case("paper"))
    yield from _against_clear("100 LCs", made_up_grid(100))
    seconds = {count: _seconds_for_masks(count) for count in (10, 100, 1000, 10_000)}
    yield Row(
        f"an LC's CPU time for one round's masks, {_SLOTS} slots with reserve",
        ", ".join(f"{duration(taken)} at {count:,} LCs" for count, taken in seconds.items()),
    )
    growth = math.log(10_000) / math.log(10)
    yield at_most("the same, 10,000 LCs against 10", seconds[10_000], seconds[10], growth, duration)


def masked_pglib(scratch: Path) -> Iterator[Row]:
    """Measure a masked run of a large pglib-uc case against its known optimum."""
    if not DATA.is_dir():
        yield Row("pglib-uc, masked", "skipped: set MICRODISPATCH_DATA, as docs/benchmarks.md says")
        return
    output_of(*MICRODISPATCH, "import", DATA / f"{TIMED}.json", "--out", scratch / TIMED)
    case, cost = load_case(scratch / TIMED), COSTS[TIMED]
    result = solve(case.changed(MASKED), workers=2)
    gap = math.inf if result.net_cost is None else abs(result.net_cost / cost - 1)
    yield Row(
        f"pglib-uc ca, {len(case.names)} LCs, masked",
        f"{result.status}, {result.iterations} rounds, {duration(result.seconds)}",
        f"cost {cost:,}",
        f"gap {gap:.0e}",
        "optimal, gap ≤ 1e-4",
        result.status == "optimal" and gap <= 1e-4,
    )
