"""A command against a cvxpy script, with whichever solver is fastest on that script."""

import math
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from harness import Row, at_most, duration, output_of, side_by_side

SOLVERS = {"CLARABEL": "Clarabel", "ECOS": "ECOS", "HIGHS": "HiGHS"}
# A solver that takes this many times as long as another on one try is out, and is not waited for.
_OUTCLASSED = 2


def against_fastest_solver(
    work: str, run: Callable[[], object], script: list, cost: float, rounds: int, limit: float = 1
) -> Row:
    """Time `run` against `script`, which takes a solver's name as its last argument and must print `cost`."""
    tries, costs = {}, {}
    for solver in SOLVERS:
        started, timeout = time.perf_counter(), _OUTCLASSED * min(tries.values()) if tries else None
        with suppress(subprocess.TimeoutExpired):
            costs[solver] = float(subprocess.check_output([*script, solver], stderr=subprocess.PIPE, timeout=timeout))
            tries[solver] = time.perf_counter() - started
    rivals = [solver for solver in tries if tries[solver] <= _OUTCLASSED * min(tries.values())]
    ours, *theirs = side_by_side([run, *(partial(output_of, *script, solver) for solver in rivals)], rounds)
    central, solver = min(zip(theirs, rivals, strict=True))
    agrees = math.isclose(costs[solver], cost, rel_tol=1e-4)
    work = f"{work}, whole command, against a cvxpy script with its fastest solver, {SOLVERS[solver]}"
    return at_most(work, ours, central, limit, duration, agrees)
