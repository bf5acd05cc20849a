"""The limit check that any device has: whether the constraints of its cvxpy model allow a plan."""

import cvxpy as cp
import numpy as np

from ...device import Device, DeviceDispatch, largest, out_of_bounds, unchecked
from ...prox.cvxpy_prox import CLARABEL_ATTEMPTS, solve_accurately

_MIXED_INTEGER_ATTEMPTS = [(cp.HIGHS, {"time_limit": 10.0, "mip_abs_gap": 1e-7})]


def model_violations(device: Device, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
    """Find the schedule within the constraints that is nearest to the plan, and say where the two differ most.

    The distance is the largest error in power, or lack of headroom for the reserve, in any slot. It takes one convex
    or mixed-integer solve, and a second at another scale if the first fails.
    """
    for base in (min(largest(dispatch.power, tolerance), device.size), device.size):
        model = device.model(base)
        distance = cp.Variable(nonneg=True)
        constraints = [*model.constraints, cp.abs(model.power - dispatch.power) / base <= distance]
        if model.headroom is not None:
            constraints.append((dispatch.reserve - model.headroom) / base <= distance)
        problem = cp.Problem(cp.Minimize(distance), constraints)
        attempts = _MIXED_INTEGER_ATTEMPTS if problem.is_mixed_integer() else CLARABEL_ATTEMPTS
        if solve_accurately(problem, attempts) != cp.OPTIMAL:
            continue
        nearest = np.asarray(model.power.value)
        slot = int(np.abs(nearest - dispatch.power).argmax())
        found = []
        if abs(nearest[slot] - dispatch.power[slot]) > tolerance:
            allowed = f"the nearest schedule that its constraints allow has {nearest[slot]:.6g}"
            found.append(f"power is {dispatch.power[slot]:.6g} in slot {slot + 1}, where {allowed}")
        headroom = 0.0 if model.headroom is None else np.maximum(model.headroom.value, 0.0)
        return found + out_of_bounds("reserve", dispatch.reserve, 0.0, headroom, tolerance)
    return unchecked("no solver could tell whether its constraints allow its plan")
