"""A turn solved from the device's cvxpy model."""

import importlib.util
import math
import warnings
from collections.abc import Sequence
from itertools import product
from typing import Any, cast

import cvxpy as cp
import numpy as np

from ...casefile.arrays import Array
from ...casefile.errors import CaseError
from ...protocol.rows import Row, RowLayout
from ..device import Device, Model, ProxFailed, ProximalOperator, ProxParameters

Attempt = tuple[str, dict[str, float]]

_ECOS: Attempt = (cp.ECOS, {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-10})
CLARABEL_ATTEMPTS: list[Attempt] = [
    (cp.CLARABEL, {"tol_gap_abs": tolerance, "tol_gap_rel": tolerance, "tol_feas": tolerance})
    for tolerance in (1e-12, 1e-10, 1e-8)
]
# These come with cvxpy, and work in other ways than the two above.
_LAST_ATTEMPTS: list[Attempt] = [
    (cp.OSQP, {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 100_000}),
    (cp.SCS, {"eps_abs": 1e-9, "eps_rel": 1e-9}),
]
_SETTLING_SHARE = 1e-5


def solve_accurately(problem: cp.Problem, attempts: Sequence[Attempt]) -> str:
    """Try each solver and tolerance until one is sure of its answer. `optimal_inaccurate` can be far off."""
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
    return {key: np.asarray(getattr(value, "value", value), dtype=float) for key, value in details.items()}


def _largest_part(row: Row) -> float:
    return max(float(np.abs(part).max()) for part in row if part is not None)


class _ScaledProblem:
    """The turn in per-unit of one base, compiled once."""

    def __init__(self, model: Model, base: float, trades_reserve: bool) -> None:
        self.model, self.base = model, base
        self.layout = RowLayout(model.power.size, trades_reserve and model.headroom is not None)
        self.plan = cp.Variable(self.layout.width)
        power, offer = self.layout.split(cast(Any, self.plan))
        constraints = [*model.constraints, power == model.power / base]
        if offer is not None and model.headroom is not None:
            constraints += [offer >= 0, offer <= model.headroom / base]
        self.cost_weight = cp.Parameter(nonneg=True)
        self.stiffness = cp.Parameter(self.plan.size, nonneg=True)
        self.pull = cp.Parameter(self.plan.size)
        penalty = self.stiffness @ cp.square(self.plan) / 2 - self.pull @ self.plan
        self.tie_break = cp.Parameter(nonneg=True)
        penalty += 0 if model.cycling is None else self.tie_break * (model.cycling / base)
        self.problem = cp.Problem(cp.Minimize(self.cost_weight * model.cost + penalty), constraints)

    def solve(self, target: Row, parameters: ProxParameters, attempts: Sequence[Attempt]) -> Row | None:
        rho, stiffness = parameters.rho, self.layout.filled(1.0, parameters.reserve_rho / parameters.rho)
        pull = stiffness * self.layout.join(target) / self.base
        weight = 1 / max(1.0, np.abs(pull).max())
        self.cost_weight.value = weight / (rho * self.base**2)
        self.tie_break.value = weight * parameters.tie_break / (rho * self.base)
        self.stiffness.value, self.pull.value = weight * stiffness, weight * pull
        if solve_accurately(self.problem, attempts) != cp.OPTIMAL:
            return None
        return self.layout.split(self.base * np.asarray(self.plan.value))


class CvxpyProx(ProximalOperator):
    def __init__(self, device: Device, *, prefer_ecos: bool) -> None:
        if prefer_ecos and not importlib.util.find_spec("ecos"):
            raise CaseError("--solver ecos: ECOS is not installed; use --solver clarabel, or `pip install ecos`")
        self._device = device
        first, second = ([_ECOS, *CLARABEL_ATTEMPTS], []) if prefer_ecos else (CLARABEL_ATTEMPTS, [_ECOS])
        self._rounds = first, second + _LAST_ATTEMPTS
        self._turns: dict[tuple[float, bool], _ScaledProblem] = {}
        self._model: Model

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        def solve_at(base: float, attempts: Sequence[Attempt]) -> Row | None:
            key = (base, target.reserve is not None)
            if key not in self._turns:
                self._turns[key] = _ScaledProblem(self._device.model(base), *key)
            plan = self._turns[key].solve(target, parameters, attempts)
            if plan is not None:
                self._model = self._turns[key].model
                self.settling_weight = 0.0 if self._model.cycling is None else _SETTLING_SHARE * base
            return plan

        wanted = _largest_part(target)
        bases = dict.fromkeys((self._base_for(wanted), self._device.size))
        for attempts, base in product(self._rounds, bases):
            if (plan := solve_at(base, attempts)) is None:
                continue
            # Its constraints can hold it far from the target, and then the plan shows the scale.
            fitting = self._base_for(max(wanted, _largest_part(plan))) if wanted else base
            refitted = None if 1e-2 <= fitting / base <= 1e2 else solve_at(fitting, attempts)
            return plan if refitted is None else refitted
        raise ProxFailed

    def _base_for(self, power: float) -> float:
        """A limit such as 1e9, written to mean "none", would make a poor base. The target shows the real scale."""
        size = self._device.size
        shrink = 10.0 ** math.floor(math.log10(max(1.0, size / (power or size))))
        return size / min(shrink, 1e12)

    def cost(self, power: Array) -> float:
        return float(self._model.cost.value)

    def details(self, power: Array) -> dict[str, Array]:
        return values_of(self._model.details)
