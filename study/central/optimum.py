"""The cheapest schedule: first the commitment, by a mixed-integer search, then the convex problem that is left."""

import time
from dataclasses import dataclass
from math import inf

import cvxpy as cp

from ...agents.committable import Commitment, Committable
from ...agents.device import Device, ProxFailed
from ...agents.prox.cvxpy_prox import values_of
from ...casefile.arrays import Array
from ...casefile.errors import RunError
from ...casefile.grid import Grid
from ..device_details import commitment_in
from .mixed_integer import search
from .problem import NOISE, CentralProblem, Formulation, central_failure, first_base, solve_at_a_fitting_base

_DEMAND_OVER_RESERVE = 1e3
_MIN_SECONDS_FOR_SHORTFALL = 5.0
# A device's size is only about its largest power.
_SIZE_MARGIN = 100


class OutOfTime(Exception):
    """The deadline came before a commitment that balances the microgrid was found, or proven not to exist."""


@dataclass(frozen=True)
class Optimum:
    """The result of a central solve.

    `details` has an entry for each device, and `choices` the commitment of each committable one, by its index. `gap` is
    the money by which the cost may exceed the optimum.
    """

    problem: CentralProblem
    details: list[dict[str, Array]]
    choices: dict[int, Commitment]
    gap: float | None


def find_optimum(grid: Grid, devices: list[Device], deadline: float, *, break_ties: bool = True) -> Optimum:
    """Return the cheapest schedule. The deadline, on `time.monotonic()`, limits only the search for a commitment."""
    committable = {index: device for index, device in enumerate(devices) if isinstance(device, Committable)}
    choices, bound, noise = _find_commitment(grid, devices, committable, deadline) if committable else ({}, -inf, 0.0)
    try:
        convex = {index: device.with_commitment(choices[index]) for index, device in committable.items()}
    except ProxFailed:
        raise central_failure("a device cannot keep the choices") from None
    problem = solve_at_a_fitting_base(
        grid, [convex.get(index, device) for index, device in enumerate(devices)], break_ties=break_ties
    )
    if committable and problem.missing is not None and bound < inf:
        raise central_failure("its choices balance the microgrid only within the solver's tolerance")
    details = [values_of(model.details) for model in problem.models]
    for index, device in committable.items():
        details[index] |= device.commitment_details(choices[index])
    gap = None
    if -inf < bound < inf:
        excess = float(problem.cost.value) * problem.money - bound
        gap = excess * grid.horizon.slot_hours if excess > noise else 0.0
    return Optimum(problem, details, choices, gap)


def _within_reach(device: Device, grid: Grid, devices: list[Device]) -> Device:
    """Return the device with its switched limits cut to well above what the rest of the microgrid can give or take."""
    if not isinstance(device, Committable):
        return device
    others = float(abs(grid.fixed_load).max()) + sum(other.size for other in devices if other is not device)
    return device.capped_at(_SIZE_MARGIN * others)


def _find_commitment(
    grid: Grid, devices: list[Device], committable: dict[int, Committable], deadline: float
) -> tuple[dict[int, Commitment], float, float]:
    """Return the commitment, a lower bound on the cost, and that bound's precision.

    An infinite bound means that nothing balances the microgrid, and the commitment is then the closest to balance.
    """
    whole = Formulation(grid, [_within_reach(device, grid, devices) for device in devices], first_base(grid, devices))
    outcome = search(whole.cost, whole.constraints, deadline)
    if outcome.bound == inf:
        missing = _DEMAND_OVER_RESERVE * cp.norm1(whole.imbalance) + cp.sum(cp.neg(whole.spare_reserve))
        if not search(missing, whole.own_limits, max(deadline, time.monotonic() + _MIN_SECONDS_FOR_SHORTFALL)).found:
            raise RunError("no schedule balances the microgrid, and the central solve did not find the closest one")
    elif not outcome.found:
        raise OutOfTime if time.monotonic() >= deadline else central_failure("no choices could be confirmed")
    choices = {
        index: commitment_in({key: getattr(on, "value", on) for key, on in whole.models[index].details.items()}, device)
        for index, device in committable.items()
    }
    return choices, outcome.bound * whole.money, NOISE * whole.money
