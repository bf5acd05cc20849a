"""Benchmarks of unit commitment, against HiGHS."""

import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from harness import ROOT, Row, at_most, duration
from microdispatch.casefile.importers import import_case
from microdispatch.study import build_case, load_case, solve, solve_central
from sites import DATA, needs_shared, timed

sys.path.append(str(ROOT / "tests" / "helpers"))
import islands as island_cases
import kazarlis as kazarlis_case
from commitment_check import check

HIGHS_SECONDS = 600


def islands(scratch: Path) -> Iterator[Row]:
    """Compare the cost, the reported gap and the CPU time with those of HiGHS on 50 random islands."""
    excesses, times, highs, unsound = [], [], Counter(), 0
    for seed in range(50):
        tables = island_cases.island(seed)
        optimum, began = timed(highs, "all", island_cases.optimum, **tables), time.process_time()
        result = solve(build_case(**tables), inline=True)
        times.append(time.process_time() - began)
        check(tables["agents"], result, 1.0, lost_load_price=tables["lost_load_price"])
        excesses.append(result.net_cost / optimum - 1)
        unsound += result.gap < result.net_cost - optimum * (1 + 1e-5)
    median, worst = statistics.median(excesses), max(excesses)
    ours = f"median {median:.2%} dearer, at worst {worst:.2%}; {unsound} gaps too small"
    yield Row("50 islands", ours, "HiGHS", "", "0.5%, 2%, none", median <= 0.005 and worst <= 0.02 and not unsound)
    ours, ratio = f"mean {duration(statistics.mean(times))}, at worst {duration(max(times))}", sum(times) / highs["all"]
    yield Row("their CPU time", ours, duration(highs["all"] / 50), f"{ratio:.1f}×", "≤ 5 s", max(times) <= 5)


@needs_shared
def kazarlis(scratch: Path) -> Iterator[Row]:
    """Solve Kazarlis' ten-unit case against HiGHS and the published cost, and time ten copies of it."""
    seconds, case = Counter(), build_case(**kazarlis_case.tables(DATA))
    result, central = timed(seconds, "ours", solve, case, inline=True), timed(seconds, "highs", solve_central, case)
    ours, theirs = (
        f"{each.net_cost:,.0f}, {duration(seconds[key])}" for each, key in ((result, "ours"), (central, "highs"))
    )
    excess = result.net_cost / 563_938 - 1
    yield Row("Kazarlis' ten units, against HiGHS", ours, theirs, f"{excess:.2%} dearer", "≤ 0.3%", excess <= 0.003)
    tenfold = timed(seconds, "tenfold", solve, build_case(**kazarlis_case.tables(DATA, 10)), inline=True)
    yield at_most(
        f"a hundred such units ({tenfold.net_cost:,.0f}) against ten", seconds["tenfold"], seconds["ours"], 15, duration
    )


@needs_shared
def rts_commitment(scratch: Path) -> Iterator[Row]:
    """Solve pglib-uc's RTS case with commitment, against HiGHS."""
    import_case(DATA / "pglib-uc" / "rts_gmlc_2020-07-06.json", scratch / "case", commitment=True)
    seconds, case = Counter(), load_case(scratch / "case")
    result = timed(seconds, "ours", solve, case, inline=True, workers=1)
    central = timed(seconds, "highs", solve_central, case.changed({"grid.admm.time_limit": HIGHS_SECONDS}))
    if central.net_cost is None:
        ours = f"{result.net_cost:,.0f} ± {result.gap:,.0f}, {duration(seconds['ours'])}"
        yield Row("pglib-uc rts with commitment", ours, f"HiGHS found no schedule in {HIGHS_SECONDS} s")
        return
    ours, theirs = (
        f"{each.net_cost:,.0f} ± {each.gap:,.0f}, {duration(seconds[key])}"
        for each, key in ((result, "ours"), (central, "highs"))
    )
    excess = result.net_cost / central.net_cost - 1
    yield Row(
        "pglib-uc rts with commitment, against HiGHS", ours, theirs, f"{excess:.2%} dearer", "≤ 1%", excess <= 0.01
    )
