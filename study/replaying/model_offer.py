"""The baselines' view of a device whose kind says nothing about them: all is worked out from its cvxpy model.

Let V(p) be the least cost of the device's window when its power in the first slot is p. V is convex. The device offers
every p for which V is finite, at the marginal cost V′(p). Power in the later slots has no price, since the rules do not
look ahead.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...agents.baseline import Offer
from ...agents.device import Device, DeviceDispatch, Model
from ...agents.prox.cvxpy_prox import CLARABEL_ATTEMPTS, solve_accurately, values_of
from ...casefile.arrays import Array
from .hindsight import BaselineUnavailable

# At either end of the range, V′ is not unique, so it is taken this share of the range inside.
_INSET = 1e-5
# How far a power may be from the one asked for, per unit. A solver needs that room at the very edge of a limit.
_SLACK = 1e-8
_PRICE_TOLERANCE = 1e-4
_MAX_SPLITS = 6


class _CostPoint(NamedTuple):
    """A per-unit power p, with V(p) per unit and V′(p)."""

    power: float
    cost: float
    price: float


class ModelOffer:
    """A device's offer for the first slot of its window, and its dispatch and cost at any power on offer.

    The offer is exact where V is piecewise linear or quadratic, and is otherwise interpolated between up to 65 points.
    It takes four solves for a linear cost, and about two more for each kink.
    """

    def __init__(self, name: str, device: Device, reach: float) -> None:
        """`reach` is a power beyond what the rest of the microgrid can give or take. It bounds an unlimited device."""
        self._name = name
        self._base = min(device.size, reach)
        self._model = model = device.model(self._base)
        self._first = model.power[0] / self._base
        self._constraints = [*model.constraints, cp.abs(model.power / reach) <= 1]
        low = self._minimise(self._first)
        high = max(-self._minimise(-self._first), low)
        self._power = cp.Parameter()
        self._pinned = self._first == self._power
        self._problem = cp.Problem(cp.Minimize(model.cost / self._base), [*self._constraints, self._pinned])
        self.offer = self._trace(low, high)

    def dispatch(self, power: float) -> DeviceDispatch:
        """Return the first slot at this power, with the details of the cheapest plan that begins with it."""
        details = {}
        if self._model.details:
            self._window_cost(power)
            details = {key: np.ravel(values)[:1] for key, values in values_of(self._model.details).items()}
        return DeviceDispatch(np.array([power]), np.zeros(1), details)

    def slot_cost(self, power: float) -> float:
        """Estimate the first slot's cost per hour, for a device whose `advance` cannot tell it.

        The estimate is an even share of the cost of idling through the window, as nearly as the device can, plus what
        this power adds to V. It is exact if no slot bears on another and idling costs the same in every slot.
        """
        self._minimise(cp.norm1(self._model.power / self._base))
        idling = np.asarray(self._model.power.value)
        share = _cost_of_plan(self._name, self._model, self._base, idling) / len(idling)
        return share + self._window_cost(power) - self._window_cost(self.offer.nearest(idling[0]))

    def _minimise(self, objective: Any, *constraints: Any) -> float:
        return _solve(self._name, cp.Problem(cp.Minimize(objective), [*self._constraints, *constraints]))

    def _window_cost(self, power: float) -> float:
        """Return V at a power in the case's units."""
        is_near = cp.abs(self._first - power / self._base) <= _SLACK
        return self._base * self._minimise(self._model.cost / self._base, is_near)

    def _point(self, power: float) -> _CostPoint:
        self._power.value = power
        cost = _solve(self._name, self._problem)
        return _CostPoint(power, cost, -float(np.asarray(self._pinned.dual_value)))

    def _trace(self, low: float, high: float) -> Offer:
        """Return V′ between two per-unit powers. Rounding takes out the solver's noise, which would break ties."""
        if high - low < 100 * _SLACK:
            return Offer.fixed(self._base * round(low, 9))
        inset = max(_INSET * (high - low), 10 * _SLACK)
        first = self._point(low + inset)
        last = self._point(high - inset)
        points = [first._replace(power=low), *self._between(first, last, _MAX_SPLITS), last._replace(power=high)]
        powers, _, prices = np.array(points).T
        prices = np.array([float(f"{price:.6g}") for price in prices.round(9)])
        return Offer(np.maximum.accumulate(prices), self._base * powers.round(9))

    def _between(self, left: _CostPoint, right: _CostPoint, splits: int) -> list[_CostPoint]:
        """Return the corners of V′ between two points, by splitting the range where their tangents to V cross."""
        rise = right.price - left.price
        width = right.power - left.power
        if not splits or rise <= _PRICE_TOLERANCE * max(abs(left.price), abs(right.price), _PRICE_TOLERANCE):
            return []
        offset = (right.price * width - (right.cost - left.cost)) / rise
        if not 0 < offset < width:
            return []
        middle = self._point(left.power + offset)
        gap_to_tangents = middle.cost - left.cost - left.price * offset
        if gap_to_tangents <= _PRICE_TOLERANCE * rise * min(offset, width - offset):
            return [middle._replace(price=left.price), middle._replace(price=right.price)]
        # A quadratic V has its tangents cross halfway, and passes an eighth of rise × width above them.
        misfits = (
            offset / width - 1 / 2,
            (middle.price - left.price) / rise - 1 / 2,
            gap_to_tangents / (rise * width) - 1 / 8,
        )
        if max(map(abs, misfits)) <= _PRICE_TOLERANCE:
            return []
        return [*self._between(left, middle, splits - 1), middle, *self._between(middle, right, splits - 1)]


def plan_cost(name: str, device: Device, power: Array) -> float:
    """Return the least cost at which a device's model follows a plan, per hour and summed over the slots."""
    base = float(np.abs(power).max().clip(1e-6 * device.size, device.size))
    return _cost_of_plan(name, device.model(base), base, power)


def _cost_of_plan(name: str, model: Model, base: float, power: Array) -> float:
    is_near = cp.abs((model.power - power) / base) <= 10 * _SLACK
    return base * _solve(name, cp.Problem(cp.Minimize(model.cost / base), [*model.constraints, is_near]))


def _solve(name: str, problem: cp.Problem) -> float:
    if problem.is_mixed_integer():
        raise BaselineUnavailable(f"{name} has on/off decisions, and its kind gives no rule for them")
    if solve_accurately(problem, CLARABEL_ATTEMPTS) != cp.OPTIMAL:
        raise BaselineUnavailable(f"no solver could work out from its model what {name} does in a slot")
    return float(np.asarray(problem.value))
