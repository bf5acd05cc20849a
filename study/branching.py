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

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from scipy import sparse

from ..casefile.source import Array
from .whole_problem import central_failure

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


class _ConicForm(CLARABEL):
    """Makes cvxpy lay out a mixed-integer problem as it would a convex one for Clarabel."""

    MIP_CAPABLE = True
    MI_SUPPORTED_CONSTRAINTS = CLARABEL.SUPPORTED_CONSTRAINTS

    def name(self) -> Any:
        return "CONIC_FORM"

    def supports_quad_obj(self) -> bool:
        return False


class _Program:
    """min costs·x + offset, with limits − matrix·x in a product of cones: zero, nonnegative, and then curved ones."""

    def __init__(self, problem: cp.Problem) -> None:
        data: Any
        inverse: Any
        data, _, inverse = problem.get_problem_data(_ConicForm())  # pyright: ignore[reportArgumentType]
        self.matrix, self.limits, self.costs = sparse.csr_array(data["A"]), data["b"], data["c"]
        self.offset, self.cones = float(inverse[-1]["offset"]), data["dims"]
        self.booleans = [variable for variable in problem.variables() if variable.attributes["boolean"]]
        firsts = data["param_prob"].var_id_to_col
        self.columns = np.concatenate([firsts[each.id] + np.arange(each.size) for each in self.booleans])
        cones = self.cones
        self.flat = cones.zero + cones.nonneg
        sizes = [*cones.soc, *(side * (side + 1) // 2 for side in cones.psd), *[3] * (cones.exp + len(cones.p3d))]
        sizes += [len(powers) + 1 for powers in getattr(cones, "pnd", [])]
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        self.is_curved = bool(sizes)
        self._planes: list[Any] = [sparse.eye_array(cones.nonneg, len(self.limits), k=cones.zero)]

    def add_planes(self, normals: Array) -> None:
        """One for each curved cone. `normals` lies in their dual cones, so no plane cuts off a solution."""
        lengths = np.sqrt(np.bincount(self._owners, normals**2))
        if np.isfinite(lengths).all():
            places = self._owners, self.flat + np.arange(len(normals))
            weights = normals / np.maximum(lengths, 1e-300)[self._owners]
            self._planes.append(sparse.csr_array((weights, places), (len(lengths), len(self.limits)))[lengths > 0])

    def surround_squares(self) -> None:
        """A square is a second-order cone of three rows. Planes all round it save most of the rounds."""
        sizes = np.array(self.cones.soc, dtype=int)
        firsts = (sizes.cumsum() - sizes)[sizes == 3]
        for angle in np.linspace(0, 2 * np.pi, _FIRST_TANGENTS, endpoint=False):
            normals = np.zeros(len(self._owners))
            normals[firsts], normals[firsts + 1], normals[firsts + 2] = 1, np.cos(angle), np.sin(angle)
            self.add_planes(normals.round(14))

    def solve_convex(self, choices: Array | None) -> float:
        """The cost with these choices, or with fractions for them. It adds the planes that touch the solution."""
        matrix, limits, costs, offset = sparse.csc_array(self.matrix), self.limits, self.costs, self.offset
        if choices is not None:
            free = np.setdiff1d(np.arange(len(costs)), self.columns)
            limits, offset = limits - matrix[:, self.columns] @ choices, offset + costs[self.columns] @ choices
            matrix, costs = matrix[:, free], costs[free]
        solution = CLARABEL().solve_via_data(
            {"A": matrix, "b": limits, "c": costs, "dims": self.cones}, False, False, {}
        )
        self.add_planes(np.array(solution.z)[self.flat :])
        return solution.obj_val + offset if str(solution.status) in ("Solved", "AlmostSolved") else inf

    def solve_linear(self, gap: float, seconds: float) -> tuple[Array | None, float]:
        """The best choices that HiGHS finds within the planes, and its bound."""
        x, one = cp.Variable(len(self.costs), boolean=(self.columns,)), cp.Variable(bounds=[1, 1])
        planes, equal = sparse.csr_array(sparse.vstack(self._planes)), slice(self.cones.zero)
        constraints = [(planes @ self.matrix) @ x <= planes @ self.limits, self.matrix[equal] @ x == self.limits[equal]]
        # As a variable's cost, the offset counts in HiGHS's bound and in its relative gap.
        problem = cp.Problem(cp.Minimize(self.costs @ x + self.offset * one), constraints)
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
        return np.asarray(x.value)[self.columns].round().clip(0, 1) + 0.0 if found else None, report.mip_dual_bound


def search(objective: Any, constraints: list[Any], deadline: float) -> Search:
    """Minimise until the gap closes, or until `time.monotonic()` reaches the deadline."""
    with warnings.catch_warnings():
        # cvxpy warns of many small devices, and of a solution at the time limit.
        warnings.simplefilter("ignore")
        program, outcome = _Program(cp.Problem(cp.Minimize(objective), constraints)), Search()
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
                ends = np.cumsum([variable.size for variable in program.booleans])
                for variable, values in zip(program.booleans, np.split(choices, ends[:-1]), strict=True):
                    variable.value = values
            if not program.is_curved or (outcome.found and least - outcome.bound <= gap * abs(least) + _NEGLIGIBLE):
                break
    return outcome
