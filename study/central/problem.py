"""Every device's model in one convex problem."""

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
from ...protocol.messages import most_ties
from ...protocol.rows import Row

_ATTEMPTS = [
    *((cp.CLARABEL, {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}) for tol in (1e-10, 1e-8)),
    (cp.ECOS, {}),
]
# Per-unit, as the objective is. The second is for real costs that differ by less than the first.
_TIE_BREAKS = (1e-4, 1e-6)
NOISE = 1e-7


def _total(terms: list[Any]) -> Any:
    """Summed in pairs: cvxpy copies its list of terms at each addition."""
    if len(terms) <= 2:
        return sum(terms[1:], terms[0]) if terms else cp.Constant(0.0)
    return _total(terms[: len(terms) // 2]) + _total(terms[len(terms) // 2 :])


def central_failure(status: str) -> RunError:
    return RunError(f"the central solve failed ({status}); look for limits or costs of wildly different sizes")


def _solve(objective: Any, constraints: list[Any]) -> bool:
    with warnings.catch_warnings():
        # cvxpy would rather see one vectorised device than many small ones.
        warnings.simplefilter("ignore")
        status = solve_accurately(cp.Problem(cp.Minimize(objective), constraints), _ATTEMPTS)
    if status != cp.OPTIMAL and "infeasible" not in status:
        raise central_failure(status)
    return status == cp.OPTIMAL


def _money_scale(models: list[Model]) -> float:
    """What a typical device costs in a slot, so that the objective is near 1 in any unit."""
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
    """Powers are in per-unit of `base`, and `cost` of `money`."""

    def __init__(self, grid: Grid, devices: list[Device], base: float) -> None:
        self.base = base
        self.models = models = [device.model(min(device.size, base)) for device in devices]
        self.everyone = everyone = [*models, _lost_load(grid, base)] if grid.lost_load_price else models
        self.own_limits = [constraint for model in everyone for constraint in model.constraints]
        self.imbalance = (_total([model.power for model in everyone]) - grid.fixed_load) / base
        headroom = _total([model.headroom for model in models if model.headroom is not None])
        self.spare_reserve = (headroom - grid.spinning_reserve) / base
        self.balance, self.reserve = self.imbalance == 0, [self.spare_reserve >= 0] if grid.needs_reserve else []
        self.money = _money_scale(models)
        self.cost = _total([model.cost for model in everyone]) / self.money
        self.constraints = [*self.own_limits, self.balance, *self.reserve]


class CentralProblem(Formulation):
    """Solved on construction. With `tidy`, stores cycle least among the cheapest plans."""

    def __init__(self, grid: Grid, devices: list[Device], base: float, tidy: bool) -> None:
        super().__init__(grid, devices, base)
        models, money, reserve = self.models, self.money, self.reserve
        self.price = self.reserve_price = self.unserved = np.zeros(grid.horizon.slots)
        self.missing: Row | None = None
        cycling = _total([model.cycling for model in models if model.cycling is not None]) / base
        if _solve(self.cost, self.constraints):
            self.price = -np.ravel(self.balance.dual_value) * money / base
            if reserve and reserve[0].dual_value is not None:
                self.reserve_price = np.ravel(reserve[0].dual_value) * money / base
            if tidy and self._may_waste(devices, money / base):
                _cycle_least(self.cost, cycling, self.constraints)
        else:
            energy, spare = _least_shortfall(self.imbalance, self.spare_reserve, cycling, self.own_limits)
            self.missing = Row(-base * energy, -base * spare if grid.needs_reserve else None)
        self.power = np.array([model.power.value for model in models])
        if grid.lost_load_price:
            shed = np.asarray(self.everyone[-1].power.value)
            self.unserved = np.where(shed > NOISE * base, shed, 0.0)

    def _may_waste(self, devices: list[Device], typical_price: float) -> bool:
        ties = most_ties(device.ties(typical_price / self.base) for device in devices)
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
    shed = cp.Variable(grid.horizon.slots, nonneg=True)
    cost = (grid.lost_load_price or 0.0) * base * cp.sum(shed)
    return Model(base * shed, cost, [shed <= grid.fixed_load.clip(0) / base])


def _cycle_least(cost: Any, cycling: Any, constraints: list[Any]) -> None:
    """Move from an optimum to the equally cheap plan that cycles least. If the solver finds none, stay."""
    variables = cp.Problem(cp.Minimize(cost), constraints).variables()
    optimum, least = [variable.value for variable in variables], float(cost.value)
    for tie_break in _TIE_BREAKS:
        with suppress(RunError):
            if _solve(cost + tie_break * cycling, constraints) and cost.value <= least + NOISE * max(abs(least), 1):
                return
    for variable, value in zip(variables, optimum, strict=True):
        variable.save_value(value)


def first_base(grid: Grid, devices: list[Device]) -> float:
    sizes = [device.size for device in devices]
    return min(max(sizes), 10 * max(float(np.abs(grid.fixed_load).max()), min(sizes)))


def solve_at_a_fitting_base(grid: Grid, devices: list[Device], *, tidy: bool = True) -> CentralProblem:
    """A limit such as 1e9, written to mean "none", makes a poor base. The solution shows a better one."""
    peak_load = float(np.abs(grid.fixed_load).max())
    problem = _solve_from(grid, devices, first_base(grid, devices), tidy)
    for _ in range(3):
        base, peak = problem.base, max(peak_load, float(np.abs(problem.power).max()))
        # At the base of such a limit, a real plan is as small as the noise around no power at all.
        is_idle = not peak_load and peak < 1e-9 * base and base < 1e6
        if base / 100 <= peak <= base * 100 or is_idle:
            break
        fitting = max(peak, 1e-5 * base)
        try:
            problem = CentralProblem(grid, devices, fitting, tidy)
        except RunError:
            # The smaller the base, the more such a limit stands out from all other numbers.
            problem = CentralProblem(grid, devices, 50 * fitting, tidy)
    return problem


def _solve_from(grid: Grid, devices: list[Device], base: float, tidy: bool) -> CentralProblem:
    """At the first base from this one up that works. The devices may trade far more than the fixed load."""
    largest_size = max(device.size for device in devices)
    while base < largest_size / 100:
        with suppress(RunError):
            return CentralProblem(grid, devices, base, tidy)
        base = min(1e3 * base, largest_size)
    return CentralProblem(grid, devices, base, tidy)


def _least_shortfall(imbalance: Any, spare_reserve: Any, cycling: Any, own_limits: list[Any]) -> tuple[Array, Array]:
    """Demand is served before reserve."""
    if not _solve(cp.norm(imbalance), own_limits):
        raise central_failure("no plan within the LCs' own limits")
    energy = np.asarray(imbalance.value)
    slack = cp.abs(imbalance - energy) <= 1e-7
    missing_reserve = cp.norm(cp.neg(spare_reserve))
    _solve(missing_reserve, [*own_limits, slack])
    if not cycling.is_constant():
        _cycle_least(missing_reserve, cycling, [*own_limits, slack])
    return energy * (np.abs(energy) > 1e-8), np.minimum(np.asarray(spare_reserve.value), 0)
