"""The proximal step of any convex device, solved from its cvxpy model.

The problem is put in per-unit and compiled once, with the target and ρ as parameters. A step then costs one call of a
general convex solver. If the solver is not sure of its answer, other tolerances, bases and solvers are tried.
"""

import importlib.util
import math
import warnings
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any, cast

import cvxpy as cp
import numpy as np

from ...casefile.arrays import Array
from ...casefile.errors import CaseError
from ...protocol.rows import Row, RowLayout
from ..device import Device, Model, ProxFailed, ProximalOperator, ProxParameters

Attempt = tuple[str, dict[str, float]]
"""A solver's name and its options."""

_ECOS: Attempt = (cp.ECOS, {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-10})
CLARABEL_ATTEMPTS: list[Attempt] = [
    (cp.CLARABEL, {"tol_gap_abs": tolerance, "tol_gap_rel": tolerance, "tol_feas": tolerance})
    for tolerance in (1e-12, 1e-10, 1e-8)
]
# These come with cvxpy, and are first-order methods, so they may succeed where the interior-point ones above fail.
_LAST_ATTEMPTS: list[Attempt] = [
    (cp.OSQP, {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 100_000}),
    (cp.SCS, {"eps_abs": 1e-9, "eps_rel": 1e-9}),
]
# The cost on discharge, over ρ and per-unit, that is enough to stop storage from charging and discharging at once.
_TIE_BREAK_PER_UNIT = 1e-5


def solve_accurately(problem: cp.Problem, attempts: Sequence[Attempt]) -> str:
    """Try each attempt until a solver is sure of its answer, and return the last status.

    The status `optimal_inaccurate` does not count as sure, since such an answer can be far off.
    """
    status = "solver error"
    for solver, options in attempts:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                # A solver kept from the last call would keep that call's scaling.
                problem.solve(solver=solver, warm_start=False, **options)
        except cp.SolverError:
            continue
        status = problem.status
        if status in (cp.OPTIMAL, cp.INFEASIBLE):
            break
    return status


def values_of(details: dict[str, Any]) -> dict[str, Array]:
    """Return the details of a solved model as arrays."""
    return {key: np.asarray(getattr(value, "value", value), dtype=float) for key, value in details.items()}


def _max_magnitude(row: Row) -> float:
    return max(float(np.abs(part).max()) for part in row if part is not None)


class _ScaledProblem:
    """The proximal step in per-unit of one base, as a parametrised cvxpy problem."""

    def __init__(self, model: Model, base: float, trades_reserve: bool) -> None:
        self.model, self.base = model, base
        self.layout = RowLayout(model.power.size, trades_reserve and model.headroom is not None)
        self.plan = cp.Variable(self.layout.width)
        power, offer = self.layout.split(cast(Any, self.plan))
        constraints = [*model.constraints, power == model.power / base]
        if offer is not None and model.headroom is not None:
            constraints += [offer >= 0, offer <= model.headroom / base]
        self.cost_weight = cp.Parameter(nonneg=True)
        self.quadratic = cp.Parameter(self.plan.size, nonneg=True)
        self.linear = cp.Parameter(self.plan.size)
        self.tie_break = cp.Parameter(nonneg=True)
        penalty = self.quadratic @ cp.square(self.plan) / 2 - self.linear @ self.plan
        penalty += 0 if model.cycling is None else self.tie_break * (model.cycling / base)
        self.problem = cp.Problem(
            cp.Minimize(self.cost_weight * model.weighted_cost(model.shares) + penalty), constraints
        )
        self._shares = 1.0 if model.shares is None else np.resize(model.shares, self.plan.size)

    def solve(self, target: Row, parameters: ProxParameters, attempts: Sequence[Attempt]) -> Row | None:
        """Return the plan, or None if no attempt finds an accurate one."""
        quadratic = self.layout.filled(1.0, parameters.reserve_rho / parameters.rho) * self._shares
        linear = quadratic * self.layout.join(target) / self.base
        # The objective is divided by ρ·base², and further if a far target would make its coefficients large.
        weight = 1 / max(1.0, np.abs(linear).max())
        self.cost_weight.value = weight / (parameters.rho * self.base**2)
        self.tie_break.value = weight * parameters.tie_break / (parameters.rho * self.base)
        self.quadratic.value, self.linear.value = weight * quadratic, weight * linear
        if solve_accurately(self.problem, attempts) != cp.OPTIMAL:
            return None
        return self.layout.split(self.base * np.asarray(self.plan.value))


class CvxpyProx(ProximalOperator):
    """The proximal operator that solves a device's cvxpy model, with Clarabel or ECOS first."""

    def __init__(self, device: Device, *, prefer_ecos: bool) -> None:
        if prefer_ecos and not importlib.util.find_spec("ecos"):
            raise CaseError("--solver ecos: ECOS is not installed; use --solver clarabel, or `pip install ecos`")
        self._device = device
        preferred = [_ECOS, *CLARABEL_ATTEMPTS] if prefer_ecos else CLARABEL_ATTEMPTS
        self._attempt_lists = preferred, _LAST_ATTEMPTS if prefer_ecos else [_ECOS, *_LAST_ATTEMPTS]
        self._problem_at = cache(lambda base, trades_reserve: _ScaledProblem(device.model(base), base, trades_reserve))

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return the plan that minimises cost + ρ/2·‖plan − target‖². Raise ProxFailed if every solver fails."""
        target_size = _max_magnitude(target)
        bases = dict.fromkeys((self._base_for(target_size), self._device.size))
        for attempts, base in product(self._attempt_lists, bases):
            if (plan := self._solve(base, target, parameters, attempts)) is None:
                continue
            # Constraints can hold the plan far from the target, and then the plan shows the right scale.
            better_base = self._base_for(max(target_size, _max_magnitude(plan))) if target_size else base
            if 1e-2 <= better_base / base <= 1e2:
                return plan
            return self._solve(better_base, target, parameters, attempts) or plan
        raise ProxFailed

    def _solve(self, base: float, target: Row, parameters: ProxParameters, attempts: Sequence[Attempt]) -> Row | None:
        problem = self._problem_at(base, target.reserve is not None)
        plan = problem.solve(target, parameters, attempts)
        if plan is not None:
            self._model = problem.model
            self.settling_weight = 0.0 if problem.model.cycling is None else _TIE_BREAK_PER_UNIT * base
        return plan

    def _base_for(self, power: float) -> float:
        """Return the device's size, divided by a power of ten that brings it near to `power`.

        A limit such as 1e9, written to mean "none", would make a poor per-unit base.
        """
        size = self._device.size
        shrink = 10.0 ** math.floor(math.log10(max(1.0, size / (power or size))))
        return size / min(shrink, 1e12)

    def cost(self, power: Array) -> float:
        """Return the model's cost at the latest solution."""
        return float(self._model.cost.value)

    def details(self, power: Array) -> dict[str, Array]:
        """Return the model's details at the latest solution."""
        return values_of(self._model.details)
