"""The pglib-uc cases, which the project does not ship: they are read from ../shared/data/pglib-uc."""

import math
import sys
from collections.abc import Iterator
from pathlib import Path

from harness import BASELINES, MICRODISPATCH, ROOT, Row, at_most, duration, output_of, side_by_side
from microdispatch.study import load_case, solve

DATA = ROOT.parent / "shared" / "data" / "pglib-uc"
# Solved centrally with HiGHS.
COSTS = {"rts_gmlc_2020-07-06": 3610636.33, "ca_2014-09-01_reserves_3": 46957.544, "ferc_2015-07-01_hw": 51880032.9}
TIMED = "ca_2014-09-01_reserves_3"


def pglib(scratch: Path) -> Iterator[Row]:
    if not DATA.is_dir():
        yield Row("pglib-uc cases", "skipped: ../shared/data/pglib-uc is absent")
        return
    for name, cost in COSTS.items():
        output_of(*MICRODISPATCH, "import", DATA / f"{name}.json", "--out", scratch / name)
        case = load_case(scratch / name)
        for schedule, unit, most in ("gauss-seidel", "sweeps", 300), ("parallel", "rounds", 600):
            result = solve(case, workers=2, schedule=schedule)
            gap = abs(result.net_cost / cost - 1)
            met = result.status == "optimal" and gap <= 1e-4 and result.iterations <= most
            work = f"pglib-uc {name.split('_')[0]}, {len(case.names)} LCs, {schedule}"
            ours = f"{result.status}, {result.iterations} {unit}, {duration(result.seconds)}"
            yield Row(work, ours, f"cost {cost:,}", f"gap {gap:.0e}", f"≤ {most}, gap ≤ 1e-4", met)
    printed = []
    actions = [
        lambda: output_of(*MICRODISPATCH, "run", scratch / TIMED, "--workers", 2),
        lambda: printed.append(output_of(sys.executable, BASELINES / "pglib_cvxpy.py", DATA / f"{TIMED}.json")),
    ]
    ours, central = side_by_side(actions, rounds=3)
    agrees = math.isclose(float(printed[0]), COSTS[TIMED], rel_tol=1e-4)
    yield at_most(
        "610 units, `--workers 2`, whole command, against a cvxpy + ECOS script", ours, central, 3, duration, agrees
    )
