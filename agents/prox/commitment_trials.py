"""What devices with either-or decisions use to compare their choices, and to find any at all."""

from typing import NamedTuple

import numpy as np

from ...casefile.arrays import Array
from ...protocol.rows import Row
from ..committable import Choices, Switching
from ..device import Device, Stepper, Terms, largest
from .device_prox import FallbackStepper

_SLIGHT_RHO = 1e-9
_SEARCH_SECONDS = 20.0


class Trial(NamedTuple):
    """A convex turn. `value` is its objective, less the part that no plan changes."""

    value: float
    plan: Row
    cost: float
    details: dict[str, Array]


def inner_stepper(device: Device) -> FallbackStepper:
    return FallbackStepper(device, "a held device", "direct")


def tried(stepper: Stepper, target: Row, terms: Terms, shares: Array | float = 1.0) -> Trial:
    """Raises StepFailed if there is no plan."""
    plan = (stepper.try_each if isinstance(stepper, FallbackStepper) else stepper.step)(target, terms)
    cost = stepper.cost(plan.power)
    value = cost + terms.rho * float((shares * plan.power) @ (plan.power / 2 - target.power))
    if plan.reserve is not None and target.reserve is not None:
        value += terms.reserve_rho * float(plan.reserve @ (plan.reserve / 2 - target.reserve))
    return Trial(value, plan, cost, stepper.details(plan.power))


def priced_turn(price: Row, size: float) -> tuple[Row, Terms]:
    """A turn whose penalty is so slight that only the price is left of it."""
    rho = _SLIGHT_RHO * largest(price.power, 0.0 if price.reserve is None else price.reserve) / size
    return Row(price.power / rho, None if price.reserve is None else price.reserve / rho), Terms(rho, rho)


def as_response(plan: Row, least: float, price: Row) -> tuple[Row, float]:
    """The plan, with the cost at which cost − price·plan is `least`."""
    for_reserve = 0.0 if plan.reserve is None or price.reserve is None else float(price.reserve @ plan.reserve)
    return plan, least + float(price.power @ plan.power) + for_reserve


def most_penalty(terms: Terms, size: float, slots: int) -> float:
    """Of a priced turn. It allows for reserve, and for a size that is only about right."""
    return terms.rho * slots * (2 * size) ** 2


def any_choices(device: Switching, labels: list[str]) -> Choices | None:
    """From its mixed-integer model, whose details hold its switches under `labels`."""
    import cvxpy as cp

    model = device.model(device.size)
    switches = [model.details[label] for label in labels]
    try:
        cp.Problem(cp.Minimize(0), model.constraints).solve(cp.HIGHS, time_limit=_SEARCH_SECONDS)
    except cp.SolverError:
        return None
    return None if any(row.value is None for row in switches) else np.array([row.value for row in switches]) > 0.5
