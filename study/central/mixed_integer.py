"""A solver for mixed-integer convex problems, built on HiGHS, which takes only mixed-integer linear ones.

The method is the conic outer approximation of Coey, Lubin and Vielma. Tangent planes, or *cuts*, stand in for each
nonlinear cone. Each round has two solves:

    1. HiGHS solves the master problem, which is linear. That gives boolean values, and a lower bound on the cost.
    2. Clarabel solves the convex subproblem with those values fixed. That gives an upper bound and, from its dual
       solution, new cuts.

The search ends when the bounds meet, when the boolean values repeat, or at the deadline. A linear problem takes one
round. The time is exponential in the number of boolean variables at worst.
"""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from math import inf
from threading import Thread
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...casefile.arrays import Array
from .conic_form import CLARABEL, ConicForm, conic_form
from .problem import central_failure

# The last digits of the proof are cheap in a small problem, and can take hours in a large one.
_FINE_GAP, _COARSE_GAP = 1e-6, 5e-5
_MANY_BOOLEANS = 1000
_ABSOLUTE_GAP = 1e-8
_INITIAL_CUTS = 16
# HiGHS's code for a feasible primal solution.
_HAS_SOLUTION = 2


@dataclass
class MixedIntegerOutcome:
    """The outcome of a search. If a solution was `found`, the boolean variables hold the best.

    `bound` is a lower bound on the cost. It is infinite if the problem is infeasible.
    """

    found: bool = False
    bound: float = -inf


def _interruptibly(work: Callable[[], object]) -> None:
    """Run `work` in a thread and wait for it. HiGHS ignores Ctrl-C, but the waiting thread does not."""
    done: Future[object] = Future()

    def run() -> None:
        try:
            done.set_result(work())
        except Exception as error:
            done.set_exception(error)

    Thread(target=run, daemon=True).start()
    done.result()


class _OuterApproximation:
    """A conic problem, with the cuts that have been found for it so far."""

    def __init__(self, form: ConicForm) -> None:
        self.form = form
        self.columns = form.boolean_columns
        self.is_nonlinear = bool(form.nonlinear_sizes)
        self._continuous = np.setdiff1d(np.arange(len(form.costs)), self.columns)
        self._linear_rows = form.equations + form.inequalities
        # The cone to which each nonlinear row belongs.
        self._cone_of_row = np.repeat(np.arange(len(form.nonlinear_sizes)), form.nonlinear_sizes)
        # Each cut is a weighted sum of rows. The linear inequalities are cuts as they stand.
        self._cuts: list[Any] = [sparse.eye_array(form.inequalities, len(form.limits), k=form.equations)]

    def add_cuts(self, normals: Array) -> None:
        """Add a cut for each nonlinear cone. `normals` lies in the dual cones, so no solution is cut off."""
        lengths = np.sqrt(np.bincount(self._cone_of_row, normals**2))
        if np.isfinite(lengths).all():
            indices = self._cone_of_row, self._linear_rows + np.arange(len(normals))
            weights = normals / np.maximum(lengths, 1e-300)[self._cone_of_row]
            cuts = sparse.csr_array((weights, indices), (len(lengths), len(self.form.limits)))
            self._cuts.append(cuts[lengths > 0])

    def add_initial_cuts(self) -> None:
        """Add cuts all round each square (a second-order cone of three rows), which saves most rounds."""
        sizes = np.array(self.form.second_order_sizes, dtype=int)
        firsts = (sizes.cumsum() - sizes)[sizes == 3]
        for angle in np.linspace(0, 2 * np.pi, _INITIAL_CUTS, endpoint=False):
            normals = np.zeros(len(self._cone_of_row))
            normals[firsts], normals[firsts + 1], normals[firsts + 2] = 1, np.cos(angle), np.sin(angle)
            self.add_cuts(normals.round(14))

    def solve_subproblem(self, choices: Array | None) -> float:
        """Return the cost with the booleans fixed, or relaxed for None, and add cuts at the solution."""
        form = self.form
        matrix, limits, costs, offset = sparse.csc_array(form.matrix), form.limits, form.costs, form.offset
        if choices is not None:
            limits, offset = limits - matrix[:, self.columns] @ choices, offset + costs[self.columns] @ choices
            matrix, costs = matrix[:, self._continuous], costs[self._continuous]
        settings = CLARABEL.DefaultSettings()
        settings.verbose = False
        no_squares = sparse.csc_array((len(costs), len(costs)))
        solution = CLARABEL.DefaultSolver(no_squares, costs, matrix, limits, form.cones, settings).solve()
        self.add_cuts(np.array(solution.z)[self._linear_rows :])
        return solution.obj_val + offset if str(solution.status) in ("Solved", "AlmostSolved") else inf

    def solve_master(self, gap: float, seconds: float) -> tuple[Array | None, float]:
        """Return the best boolean values that HiGHS finds under the cuts, or None, and its lower bound."""
        form = self.form
        # Not one variable that is boolean in part: cvxpy up to 1.9.1 takes all of such a variable to be nonnegative.
        choices = cp.Variable(len(self.columns), boolean=True)
        continuous = cp.Variable(len(self._continuous))

        def times_x(rows: Any) -> Any:
            return rows[:, self._continuous] @ continuous + rows[:, self.columns] @ choices

        cuts = sparse.csr_array(sparse.vstack(self._cuts))
        constraints = [
            times_x(cuts @ form.matrix) <= cuts @ form.limits,
            times_x(form.matrix[: form.equations]) == form.limits[: form.equations],
        ]
        # As a variable's cost, the offset counts in HiGHS's bound and in its relative gap.
        cost = times_x(form.costs[None]) + form.offset * cp.Variable(bounds=[1, 1])
        problem = cp.Problem(cp.Minimize(cost), constraints)
        options = {"mip_rel_gap": gap, "mip_abs_gap": _ABSOLUTE_GAP / 2, "mip_feasibility_tolerance": 1e-8}
        try:
            _interruptibly(lambda: problem.solve(solver=cp.HIGHS, time_limit=seconds, **options))
        except cp.SolverError:
            raise central_failure("solver error") from None
        if problem.status == cp.INFEASIBLE:
            return None, inf
        if problem.status not in (cp.OPTIMAL, cp.USER_LIMIT):
            raise central_failure(problem.status)
        report: Any = problem.solver_stats.extra_stats
        found = report.primal_solution_status == _HAS_SOLUTION
        # Adding 0.0 turns −0.0 into 0.0, so that equal values have equal bytes.
        return np.asarray(choices.value).round().clip(0, 1) + 0.0 if found else None, report.mip_dual_bound


def search(objective: Any, constraints: list[Any], deadline: float) -> MixedIntegerOutcome:
    """Minimise `objective` until the gap closes, or until `time.monotonic()` reaches the deadline."""
    with warnings.catch_warnings():
        # cvxpy warns of many small devices, and of a solution at the time limit.
        warnings.simplefilter("ignore")
        program = _OuterApproximation(conic_form(objective, constraints))
        outcome = MixedIntegerOutcome()
        gap = _FINE_GAP if len(program.columns) <= _MANY_BOOLEANS else _COARSE_GAP
        if program.is_nonlinear:
            program.add_initial_cuts()
            program.solve_subproblem(None)
        best_cost, tried = inf, set()
        while (seconds := deadline - time.monotonic()) > 0:
            choices, bound = program.solve_master(gap / 2, seconds)
            if bound < inf or not outcome.found:
                outcome.bound = max(outcome.bound, bound)
            if choices is None or choices.tobytes() in tried:
                break
            tried.add(choices.tobytes())
            cost = program.solve_subproblem(choices) if program.is_nonlinear else bound
            if cost < best_cost or not program.is_nonlinear:
                best_cost, outcome.found = cost, True
                ends = np.cumsum([variable.size for variable in program.form.booleans])
                for variable, values in zip(program.form.booleans, np.split(choices, ends[:-1]), strict=True):
                    variable.value = values
            if not program.is_nonlinear or (
                outcome.found and best_cost - outcome.bound <= gap * abs(best_cost) + _ABSOLUTE_GAP
            ):
                break
    return outcome
