"""The convex dispatch problem with every device's model in it, and its solution in per-unit.

The problem is to minimise the devices' costs, plus that of lost load, subject to their own limits, the power balance
and the reserve requirement. The prices are the dual variables of the last two. If it is infeasible, the plan that comes
closest is found instead. An interior-point solver does each solve, and the whole is repeated at another per-unit base
if the first proves to be far from the plan's scale.
"""

import warnings
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from ...agents.device import Device, Model
from ...agents.prox.cvxpy_prox import solve_accurately, values_of
from ...casefile.arrays import Array
from ...casefile.errors import RunError
from ...casefile.grid import Grid
from ...protocol.messages import broadest_ties
from ...protocol.rows import Row

_ATTEMPTS = [
    *((cp.CLARABEL, {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}) for tol in (1e-10, 1e-8)),
    (cp.ECOS, {}),
]
# Small per-unit costs on storage's discharge. The second is for real costs that differ by less than the first.
_TIE_BREAKS = (1e-4, 1e-6)
NOISE = 1e-7
"""The solver's accuracy, in per-unit. Anything smaller counts as 0."""


def _total(terms: list[Any]) -> Any:
    """Return the sum of `terms`, added in pairs, since cvxpy copies its list of terms at each addition."""
    if len(terms) <= 2:
        return sum(terms[1:], terms[0]) if terms else cp.Constant(0.0)
    return _total(terms[: len(terms) // 2]) + _total(terms[len(terms) // 2 :])


def central_failure(status: str) -> RunError:
    """Return the error for a central solve that ended with this status."""
    return RunError(f"the central solve failed ({status}); look for limits or costs of wildly different sizes")


def _solve(objective: Any, constraints: list[Any]) -> bool:
    """Minimise `objective`. Return False if the problem is infeasible, and raise RunError if no solver can tell."""
    with warnings.catch_warnings():
        # cvxpy warns of a problem that is made of many small expressions.
        warnings.simplefilter("ignore")
        status = solve_accurately(cp.Problem(cp.Minimize(objective), constraints), _ATTEMPTS)
    if status != cp.OPTIMAL and "infeasible" not in status:
        raise central_failure(status)
    return status == cp.OPTIMAL


def _money_scale(models: list[Model]) -> float:
    """Return what a typical device costs in a slot, so that the objective is near 1 in any unit."""
    changes = []
    for model in models[:: max(1, len(models) // 20)]:
        costs = []
        for level in (0.0, 0.5):
            for variable in model.cost.variables():
                variable.value = variable.project(np.full(variable.shape, level))
            with np.errstate(all="ignore"):
                costs.append(float(model.cost.value))
        changes.append(abs(costs[1] - costs[0]) / model.power.size)
    changes = [change for change in changes if 0 < change < np.inf]
    return float(np.median(changes)) if changes else 1.0


class Formulation:
    """The cost and constraints of the dispatch. Powers are in per-unit of `base`, and `cost` of `money`."""

    def __init__(self, grid: Grid, devices: list[Device], base: float) -> None:
        self.base = base
        self.models = models = [device.model(min(device.size, base)) for device in devices]
        self._with_lost_load = all_models = [*models, _lost_load(grid, base)] if grid.lost_load_price else models
        self.own_limits = [constraint for model in all_models for constraint in model.constraints]
        self.imbalance = (_total([model.power for model in all_models]) - grid.fixed_load) / base
        headroom = _total([model.headroom for model in models if model.headroom is not None])
        self.spare_reserve = (headroom - grid.spinning_reserve) / base
        self.balance = self.imbalance == 0
        self.reserve = [self.spare_reserve >= 0] if grid.needs_reserve else []
        self.money = _money_scale(models)
        self.cost = _total([model.cost for model in all_models]) / self.money
        self.constraints = [*self.own_limits, self.balance, *self.reserve]


class CentralProblem(Formulation):
    """The dispatch problem, solved on construction.

    `power` has a row for each device. `missing` is None if the problem is feasible, and otherwise holds the power and
    reserve that the closest plan lacks. With `break_ties`, ties among the cheapest plans go to the one in which storage
    cycles least.
    """

    def __init__(self, grid: Grid, devices: list[Device], base: float, break_ties: bool) -> None:
        super().__init__(grid, devices, base)
        self.price = self.reserve_price = self.unserved = np.zeros(grid.horizon.slots)
        self.missing: Row | None = None
        cycling = _total([model.cycling for model in self.models if model.cycling is not None]) / base
        if _solve(self.cost, self.constraints):
            self.price = -np.ravel(self.balance.dual_value) * self.money / base
            if self.reserve and self.reserve[0].dual_value is not None:
                self.reserve_price = np.ravel(self.reserve[0].dual_value) * self.money / base
            if break_ties and self._may_waste(devices, self.money / base):
                _minimise_cycling(self.cost, cycling, self.constraints)
        else:
            energy, spare = _least_shortfall(self.imbalance, self.spare_reserve, cycling, self.own_limits)
            self.missing = Row(-base * energy, -base * spare if grid.needs_reserve else None)
        self.power = np.array([model.power.value for model in self.models])
        if grid.lost_load_price:
            shed = np.asarray(self._with_lost_load[-1].power.value)
            self.unserved = np.where(shed > NOISE * base, shed, 0.0)

    def _may_waste(self, devices: list[Device], typical_price: float) -> bool:
        """Return whether storage may be cycling at no cost in the solution, so that ties need breaking."""
        ties = broadest_ties(device.ties(typical_price / self.base) for device in devices)
        if ties != "at_zero_price":
            return ties == "at_any_price"
        # Energy can also be free behind a site's limit. The solver's answer then has both flows at once.
        flows = [values_of(model.details) for model in self.models if model.cycling is not None]
        return np.abs(self.price).min() < 1e-3 * typical_price or any(
            np.minimum(values, own[key.removesuffix("discharge") + "charge"]).max() > NOISE * self.base
            for own in flows
            for key, values in own.items()
            if key.endswith("discharge")
        )


def _lost_load(grid: Grid, base: float) -> Model:
    """Return the model of lost load: a source of up to the fixed load, at `lost_load_price`."""
    shed = cp.Variable(grid.horizon.slots, nonneg=True)
    cost = (grid.lost_load_price or 0.0) * base * cp.sum(shed)
    return Model(base * shed, cost, [shed <= grid.fixed_load.clip(0) / base])


def _minimise_cycling(cost: Any, cycling: Any, constraints: list[Any]) -> None:
    """Move the variables from an optimum to the equally cheap plan that cycles least, if a solver finds one."""
    variables = cp.Problem(cp.Minimize(cost), constraints).variables()
    optimum = [variable.value for variable in variables]
    optimal_cost = float(cost.value)
    for tie_break in _TIE_BREAKS:
        with suppress(RunError):
            if _solve(cost + tie_break * cycling, constraints) and cost.value <= optimal_cost + NOISE * max(
                abs(optimal_cost), 1
            ):
                return
    for variable, value in zip(variables, optimum, strict=True):
        variable.value = variable.project(value)


def first_base(grid: Grid, devices: list[Device]) -> float:
    """Return a first guess at the per-unit base, from the fixed load and the devices' sizes."""
    sizes = [device.size for device in devices]
    return min(max(sizes), 10 * max(float(np.abs(grid.fixed_load).max()), min(sizes)))


def solve_at_a_fitting_base(grid: Grid, devices: list[Device], *, break_ties: bool = True) -> CentralProblem:
    """Solve the dispatch, and solve it again if the plan's scale is far from the per-unit base.

    A limit such as 1e9, written to mean "none", makes a poor base. The solution shows a better one.
    """
    peak_load = float(np.abs(grid.fixed_load).max())
    problem = _solve_at_first_working_base(grid, devices, break_ties)
    for _ in range(3):
        base, peak = problem.base, max(peak_load, float(np.abs(problem.power).max()))
        # At the base of such a limit, a real plan is as small as the noise around no power at all.
        is_idle = not peak_load and peak < 1e-9 * base and base < 1e6
        if base / 100 <= peak <= base * 100 or is_idle:
            break
        fitting = max(peak, 1e-5 * base)
        try:
            problem = CentralProblem(grid, devices, fitting, break_ties)
        except RunError:
            # The smaller the base, the more such a limit stands out from all other numbers.
            problem = CentralProblem(grid, devices, 50 * fitting, break_ties)
    return problem


def _solve_at_first_working_base(grid: Grid, devices: list[Device], break_ties: bool) -> CentralProblem:
    """Solve at the first base, from `first_base` up, that works. Devices may trade far more than the fixed load."""
    base = first_base(grid, devices)
    largest_size = max(device.size for device in devices)
    while base < largest_size / 100:
        with suppress(RunError):
            return CentralProblem(grid, devices, base, break_ties)
        base = min(1e3 * base, largest_size)
    return CentralProblem(grid, devices, base, break_ties)


def _least_shortfall(imbalance: Any, spare_reserve: Any, cycling: Any, own_limits: list[Any]) -> tuple[Array, Array]:
    """Return the imbalance and the lack of reserve of the plan that comes closest to feasible.

    The imbalance is minimised first, and then the missing reserve, so demand is served before reserve.
    """
    if not _solve(cp.norm(imbalance), own_limits):
        raise central_failure("no plan within the LCs' own limits")
    energy = np.asarray(imbalance.value)
    constraints = [*own_limits, cp.abs(imbalance - energy) <= 1e-7]
    missing_reserve = cp.norm(cp.neg(spare_reserve))
    _solve(missing_reserve, constraints)
    if not cycling.is_constant():
        _minimise_cycling(missing_reserve, cycling, constraints)
    return energy * (np.abs(energy) > 1e-8), np.minimum(np.asarray(spare_reserve.value), 0)
