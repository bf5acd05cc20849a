"""Any convex problem with boolean variables, solved by HiGHS, which takes only linear ones.

Tangent planes stand in for each cone. The convex problem that is left by HiGHS's choices gives new planes, from its
dual, until the bound meets the best cost: Coey, Lubin and Vielma's conic outer approximation.
"""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from math import inf
from threading import Thread
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from ...casefile.arrays import Array
from .conic_form import ConicForm, conic_form
from .problem import central_failure

# The last digits of the proof are cheap in a small problem, and can take hours in a large one.
_FINE_GAP, _COARSE_GAP, _MANY_CHOICES = 1e-6, 5e-5, 1000
_NEGLIGIBLE = 1e-8
_FIRST_TANGENTS = 16
_HAS_SOLUTION = 2


@dataclass
class Search:
    """`bound` is infinite if there is no solution. If one was `found`, the boolean variables hold the best."""

    found: bool = False
    bound: float = -inf


def _interruptibly(work: Callable[[], object]) -> None:
    """HiGHS does not heed Ctrl-C, but a thread that waits for it does."""
    done: Future[object] = Future()

    def run() -> None:
        try:
            done.set_result(work())
        except Exception as error:
            done.set_exception(error)

    Thread(target=run, daemon=True).start()
    done.result()


class _Program:
    """A conic problem, with the tangent planes that have been found for it so far."""

    def __init__(self, form: ConicForm) -> None:
        self.form = form
        self.columns = form.boolean_columns
        self.is_curved = bool(form.curved_sizes)
        self._continuous = np.setdiff1d(np.arange(len(form.costs)), self.columns)
        self._flat = form.equations + form.inequalities
        self._owners = np.repeat(np.arange(len(form.curved_sizes)), form.curved_sizes)
        self._planes: list[Any] = [sparse.eye_array(form.inequalities, len(form.limits), k=form.equations)]

    def add_planes(self, normals: Array) -> None:
        """One for each curved cone. `normals` lies in their dual cones, so no plane cuts off a solution."""
        lengths = np.sqrt(np.bincount(self._owners, normals**2))
        if np.isfinite(lengths).all():
            places = self._owners, self._flat + np.arange(len(normals))
            weights = normals / np.maximum(lengths, 1e-300)[self._owners]
            planes = sparse.csr_array((weights, places), (len(lengths), len(self.form.limits)))
            self._planes.append(planes[lengths > 0])

    def surround_squares(self) -> None:
        """A square is a second-order cone of three rows. Planes all round it save most of the rounds."""
        sizes = np.array(self.form.second_order_sizes, dtype=int)
        firsts = (sizes.cumsum() - sizes)[sizes == 3]
        for angle in np.linspace(0, 2 * np.pi, _FIRST_TANGENTS, endpoint=False):
            normals = np.zeros(len(self._owners))
            normals[firsts], normals[firsts + 1], normals[firsts + 2] = 1, np.cos(angle), np.sin(angle)
            self.add_planes(normals.round(14))

    def solve_convex(self, choices: Array | None) -> float:
        """The cost with these choices, or with fractions for them. It adds the planes that touch the solution."""
        form = self.form
        matrix, limits, costs, offset = sparse.csc_array(form.matrix), form.limits, form.costs, form.offset
        if choices is not None:
            limits, offset = limits - matrix[:, self.columns] @ choices, offset + costs[self.columns] @ choices
            matrix, costs = matrix[:, self._continuous], costs[self._continuous]
        solver: Any = clarabel
        settings = solver.DefaultSettings()
        settings.verbose = False
        no_squares = sparse.csc_array((len(costs), len(costs)))
        solution = solver.DefaultSolver(no_squares, costs, matrix, limits, form.clarabel_cones(), settings).solve()
        self.add_planes(np.array(solution.z)[self._flat :])
        return solution.obj_val + offset if str(solution.status) in ("Solved", "AlmostSolved") else inf

    def solve_linear(self, gap: float, seconds: float) -> tuple[Array | None, float]:
        """The best choices that HiGHS finds within the planes, and its bound."""
        form = self.form
        # Not one variable that is boolean in part: cvxpy up to 1.9.1 takes all of such a variable to be nonnegative.
        choices = cp.Variable(len(self.columns), boolean=True)
        continuous = cp.Variable(len(self._continuous))

        def times_x(rows: Any) -> Any:
            return rows[:, self._continuous] @ continuous + rows[:, self.columns] @ choices

        planes, equal = sparse.csr_array(sparse.vstack(self._planes)), slice(form.equations)
        constraints = [
            times_x(planes @ form.matrix) <= planes @ form.limits,
            times_x(form.matrix[equal]) == form.limits[equal],
        ]
        # As a variable's cost, the offset counts in HiGHS's bound and in its relative gap.
        cost = times_x(form.costs[None]) + form.offset * cp.Variable(bounds=[1, 1])
        problem = cp.Problem(cp.Minimize(cost), constraints)
        options = {"mip_rel_gap": gap, "mip_abs_gap": _NEGLIGIBLE / 2, "mip_feasibility_tolerance": 1e-8}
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
        return np.asarray(choices.value).round().clip(0, 1) + 0.0 if found else None, report.mip_dual_bound


def search(objective: Any, constraints: list[Any], deadline: float) -> Search:
    """Minimise until the gap closes, or until `time.monotonic()` reaches the deadline."""
    with warnings.catch_warnings():
        # cvxpy warns of many small devices, and of a solution at the time limit.
        warnings.simplefilter("ignore")
        program, outcome = _Program(conic_form(objective, constraints)), Search()
        gap = _FINE_GAP if len(program.columns) <= _MANY_CHOICES else _COARSE_GAP
        if program.is_curved:
            program.surround_squares()
            program.solve_convex(None)
        least, tried = inf, set()
        while (seconds := deadline - time.monotonic()) > 0:
            choices, bound = program.solve_linear(gap / 2, seconds)
            if bound < inf or not outcome.found:
                outcome.bound = max(outcome.bound, bound)
            if choices is None or choices.tobytes() in tried:
                break
            tried.add(choices.tobytes())
            cost = program.solve_convex(choices) if program.is_curved else bound
            if cost < least or not program.is_curved:
                least, outcome.found = cost, True
                ends = np.cumsum([variable.size for variable in program.form.booleans])
                for variable, values in zip(program.form.booleans, np.split(choices, ends[:-1]), strict=True):
                    variable.value = values
            if not program.is_curved or (outcome.found and least - outcome.bound <= gap * abs(least) + _NEGLIGIBLE):
                break
    return outcome
