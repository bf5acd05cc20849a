"""Tools with which committable devices compare candidate commitments, bound their cost, and find a feasible one."""

from typing import NamedTuple

import numpy as np

from ...casefile.arrays import Array
from ...protocol.rows import Row
from ..committable import Commitment, Committable
from ..device import Device, ProximalOperator, ProxParameters, largest
from .device_prox import DeviceProx

_TINY_RHO = 1e-7
_SEARCH_SECONDS = 20.0


class Trial(NamedTuple):
    """The result of a convex proximal step. `value` is its objective, less the constant ρ/2·‖target‖²."""

    value: float
    plan: Row
    cost: float
    details: dict[str, Array]


def inner_prox(device: Device) -> DeviceProx:
    """Return the proximal operator of a convex device that stands for one candidate commitment."""
    return DeviceProx(device, "a held device", "direct")


def run_trial(
    operator: ProximalOperator, target: Row, parameters: ProxParameters, shares: Array | float = 1.0
) -> Trial:
    """Take a proximal step and evaluate its objective. Raise ProxFailed if there is no plan.

    `shares` weights each slot's penalty on power, for a slot of which a part has passed.
    """
    step = operator.try_prox if isinstance(operator, DeviceProx) else operator.prox
    plan = step(target, parameters)
    cost = operator.cost(plan.power)
    value = cost + parameters.rho * float((shares * plan.power) @ (plan.power / 2 - target.power))
    if plan.reserve is not None and target.reserve is not None:
        value += parameters.reserve_rho * float(plan.reserve @ (plan.reserve / 2 - target.reserve))
    return Trial(value, plan, cost, operator.details(plan.power))


def price_response_request(price: Row, size: float) -> tuple[Row, ProxParameters]:
    """Return a target and parameters whose step minimises cost − price·plan, but for a tiny penalty."""
    rho = _TINY_RHO * largest(price.power, 0.0 if price.reserve is None else price.reserve) / size
    return Row(price.power / rho, None if price.reserve is None else price.reserve / rho), ProxParameters(rho, rho)


def as_response(plan: Row, lower_bound: float, price: Row) -> tuple[Row, float]:
    """Return the plan, and the cost at which cost − price·plan equals `lower_bound`."""
    reserve_revenue = 0.0 if plan.reserve is None or price.reserve is None else float(price.reserve @ plan.reserve)
    return plan, lower_bound + float(price.power @ plan.power) + reserve_revenue


def largest_penalty(parameters: ProxParameters, size: float, slots: int) -> float:
    """Return an upper bound on the penalty ρ/2·‖plan‖² in a step from `price_response_request`.

    The bound allows for reserve, and for a `size` that is only about right.
    """
    return parameters.rho * slots * (2 * size) ** 2


def feasible_commitment(device: Committable, labels: list[str]) -> Commitment | None:
    """Return any feasible commitment, or None if HiGHS finds none in time.

    HiGHS solves the device's mixed-integer model with no objective. `labels` names the model's details that hold the
    on/off variables.
    """
    import cvxpy as cp

    model = device.model(device.size)
    switches = [model.details[label] for label in labels]
    try:
        cp.Problem(cp.Minimize(0), model.constraints).solve(cp.HIGHS, time_limit=_SEARCH_SECONDS)
    except cp.SolverError:
        return None
    return None if any(row.value is None for row in switches) else np.array([row.value for row in switches]) > 0.5
