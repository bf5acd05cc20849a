"""The pglib-uc cases, which the project does not ship. docs/benchmarks.md says where to get them."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from baselines.fastest import against_fastest_solver
from harness import BASELINES, MICRODISPATCH, PUBLIC_DATA, Row, duration, output_of
from microdispatch.study import load_case, solve

DATA = PUBLIC_DATA / "pglib-uc"
# Solved centrally with HiGHS.
COSTS = {"rts_gmlc_2020-07-06": 3610636.33, "ca_2014-09-01_reserves_3": 46957.544, "ferc_2015-07-01_hw": 51880032.9}
TIMED = "ca_2014-09-01_reserves_3"


def pglib(scratch: Path) -> Iterator[Row]:
    """Solve three pglib-uc cases in both update orders, and time one against a central cvxpy script."""
    if not DATA.is_dir():
        yield Row("pglib-uc cases", "skipped: set MICRODISPATCH_DATA, as docs/benchmarks.md says")
        return
    for name, cost in COSTS.items():
        output_of(*MICRODISPATCH, "import", DATA / f"{name}.json", "--out", scratch / name)
        case = load_case(scratch / name)
        for schedule, unit, max_iterations in ("gauss-seidel", "iterations", 300), ("parallel", "rounds", 600):
            result = solve(case, workers=2, schedule=schedule)
            gap = abs(result.net_cost / cost - 1)
            met = result.status == "optimal" and gap <= 1e-4 and result.iterations <= max_iterations
            work = f"pglib-uc {name.split('_')[0]}, {len(case.names)} LCs, {schedule}"
            ours = f"{result.status}, {result.iterations} {unit}, {duration(result.seconds)}"
            yield Row(work, ours, f"cost {cost:,}", f"gap {gap:.0e}", f"≤ {max_iterations}, gap ≤ 1e-4", met)
    run = partial(output_of, *MICRODISPATCH, "run", scratch / TIMED, "--workers", 2)
    script = [sys.executable, BASELINES / "pglib_cvxpy.py", DATA / f"{TIMED}.json"]
    yield against_fastest_solver("610 units, `--workers 2`", run, script, COSTS[TIMED], rounds=5)
