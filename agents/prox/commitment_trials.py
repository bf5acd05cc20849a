"""What devices with either-or decisions use to compare their choices, and to find any at all."""

from typing import NamedTuple

import numpy as np

from ...casefile.arrays import Array
from ...protocol.rows import Row
from ..committable import Commitment, Committable
from ..device import Device, ProximalOperator, ProxParameters, largest
from .device_prox import DeviceProx

_SLIGHT_RHO = 1e-9
_SEARCH_SECONDS = 20.0


class Trial(NamedTuple):
    """A convex turn. `value` is its objective, less the part that no plan changes."""

    value: float
    plan: Row
    cost: float
    details: dict[str, Array]


def inner_prox(device: Device) -> DeviceProx:
    return DeviceProx(device, "a held device", "direct")


def run_trial(
    operator: ProximalOperator, target: Row, parameters: ProxParameters, shares: Array | float = 1.0
) -> Trial:
    """Raises StepFailed if there is no plan."""
    plan = (operator.try_each if isinstance(operator, DeviceProx) else operator.prox)(target, parameters)
    cost = operator.cost(plan.power)
    value = cost + parameters.rho * float((shares * plan.power) @ (plan.power / 2 - target.power))
    if plan.reserve is not None and target.reserve is not None:
        value += parameters.reserve_rho * float(plan.reserve @ (plan.reserve / 2 - target.reserve))
    return Trial(value, plan, cost, operator.details(plan.power))


def price_response_request(price: Row, size: float) -> tuple[Row, ProxParameters]:
    """A turn whose penalty is so slight that only the price is left of it."""
    rho = _SLIGHT_RHO * largest(price.power, 0.0 if price.reserve is None else price.reserve) / size
    return Row(price.power / rho, None if price.reserve is None else price.reserve / rho), ProxParameters(rho, rho)


def as_response(plan: Row, least: float, price: Row) -> tuple[Row, float]:
    """The plan, with the cost at which cost − price·plan is `least`."""
    for_reserve = 0.0 if plan.reserve is None or price.reserve is None else float(price.reserve @ plan.reserve)
    return plan, least + float(price.power @ plan.power) + for_reserve


def largest_penalty(parameters: ProxParameters, size: float, slots: int) -> float:
    """Of a priced turn. It allows for reserve, and for a size that is only about right."""
    return parameters.rho * slots * (2 * size) ** 2


def any_commitment(device: Committable, labels: list[str]) -> Commitment | None:
    """From its mixed-integer model, whose details hold its switches under `labels`."""
    import cvxpy as cp

    model = device.model(device.size)
    switches = [model.details[label] for label in labels]
    try:
        cp.Problem(cp.Minimize(0), model.constraints).solve(cp.HIGHS, time_limit=_SEARCH_SECONDS)
    except cp.SolverError:
        return None
    return None if any(row.value is None for row in switches) else np.array([row.value for row in switches]) > 0.5
