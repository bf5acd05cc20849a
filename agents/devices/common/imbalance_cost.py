"""The expected imbalance cost of a stochastic bid, and its exact proximal step.

A bid p is settled in each of N scenarios. With output W_j, a shortfall is bought at α_j and a surplus is sold at β_j:

    cost(p) = 1/N · Σ_j α_j·(p − W_j)⁺ − β_j·(W_j − p)⁺

This sample average is convex and piecewise linear, and separate for each slot. Its slope is a staircase: it is the mean
of β below every output, and rises by (α_j − β_j)/N at W_j. The proximal step is the point where that slope equals
ρ·(target − p). The outputs are sorted once, in O(T·N log N) time, and each step searches them in O(T log N).
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ....casefile.arrays import Array
from ...prox.supply_curves import SupplyCurve


class BalancingTrades:
    """The purchases and sales that settle a bid in each scenario.

    Arrays have a row per scenario and a column per slot, and prices that are certain have one row. `outputs` are
    injections after curtailment, and `sell` is what a surplus earns once curtailment is allowed for.
    """

    def __init__(self, outputs: Array, buy: Array, sell: Array, curtail: bool) -> None:
        # At a negative buying price, all output is curtailed. At a negative selling price, only the surplus is.
        self._curtails_surplus = (sell < 0) & curtail
        if curtail:
            sell = np.where(buy < 0, buy, np.maximum(sell, 0))
            outputs = np.where(buy < 0, np.minimum(outputs, 0), outputs) if (buy < 0).any() else outputs
        self.buy, self.sell = np.broadcast_arrays(buy, sell)
        self.outputs = np.broadcast_to(outputs, np.broadcast_shapes(outputs.shape, self.buy.shape))

    def costs(self, power: Array) -> Array:
        """Return the imbalance cost per hour of the bid `power`, in each scenario and slot."""
        shortfalls = power - self.outputs
        return np.where(shortfalls > 0, self.buy, self.sell) * shortfalls

    def expected_amounts(self, power: Array) -> dict[str, Array]:
        """Return the mean power bought and the mean power sold in each slot."""
        shortfalls = power - self.outputs
        return {
            "expected_purchase": np.maximum(shortfalls, 0).mean(axis=0),
            "expected_sale": np.where(self._curtails_surplus, 0.0, np.maximum(-shortfalls, 0)).mean(axis=0),
        }


# Each pass of the search splits the range into this many parts, which takes fewer numpy calls than bisection.
_SEARCH_FAN = 8
_MAX_SCENARIOS_IN_CURVE = 16
Ranks = NDArray[np.intp]


class ExpectedImbalanceCost:
    """The mean imbalance cost of a bid between `low` and `high`, prepared for quick steps."""

    def __init__(self, trades: BalancingTrades, low: Array, high: Array) -> None:
        self._low, self._high = low, high
        self._count, self._slots = count, slots = trades.outputs.shape
        self._sell = trades.sell.mean(axis=0)
        # A row per slot, ascending, and closed by infinity so that searches need no bounds check.
        self._sorted = np.full((slots, count + 1), np.inf)
        self._sorted[:, :-1] = trades.outputs.T
        rises = ((trades.buy - trades.sell) / count).T
        # With certain prices all rises in a slot are equal, and need no table of running sums.
        self._rise_sums: Array | None = None
        if len(trades.buy) > 1:
            rises = np.take_along_axis(rises, self._sorted[:, :-1].argsort(axis=1), axis=1)
            self._rise_sums = _running_sums(rises, count + 2)
        self._sorted.sort(axis=1)
        self._rises, self._equal_rise = rises, rises[:, 0].copy()
        # Running sums of rise·output, which give the cost at any rank.
        self._cost_sums = _running_sums(rises * self._sorted[:, :-1], count + 1)
        self._row_starts = np.arange(slots) * (count + 1)
        self._rise_row_starts = np.arange(slots) * (count + 2)
        self._strides = [_SEARCH_FAN**level for level in range(12) if _SEARCH_FAN**level <= count][::-1]
        self._probes = [stride * np.arange(1, _SEARCH_FAN)[:, None] - 1 for stride in self._strides]
        self._mean_sale_value = float((trades.sell * trades.outputs).sum()) / count
        self._slope_at_high = self._sell + self._total_rise(self._rank(high))
        self._cost_at_high = self._searched_cost(high)
        # With a single scenario, a step needs no search. If its output covers every bid, the cost is linear too.
        self._only_output = self._sorted[:, 0].copy()
        self._never_short = bool((self._only_output >= high).all())
        sell, buy = self._sell, trades.buy.mean(axis=0)
        self._prices_over_rho = lru_cache(maxsize=1)(lambda rho: (sell / rho, buy / rho))

    def _total_rise(self, ranks: Ranks) -> Array:
        """Return how far the marginal cost has risen after the lowest `ranks` outputs of each slot."""
        if self._rise_sums is None:
            return np.multiply(self._equal_rise, ranks)
        return self._rise_sums.take(ranks + self._rise_row_starts)

    def _rank(self, level: Array, rho: float = np.inf) -> Ranks:
        """Count each slot's sorted outputs with W_j + total_rise(j)/ρ < level, for j from 1.

        All slots are searched at once. With the default ρ, this counts the outputs below `level`.
        """
        rank = np.zeros(self._slots, dtype=np.intp)
        rise_over_rho = self._equal_rise / rho
        if self._rise_sums is None:
            level = level - rise_over_rho
        for stride, probes in zip(self._strides, self._probes, strict=True):
            indices = np.minimum(probes + rank, self._count)
            shift = rise_over_rho * indices if self._rise_sums is None else self._total_rise(indices + 1) / rho
            rank += stride * (self._sorted.take(indices + self._row_starts) + shift < level).sum(axis=0)
        return rank

    def best_power(self, target: Array, rho: float) -> Array:
        """Return the bid p within the limits that minimises cost(p) + ρ/2·‖p − target‖²."""
        if self._count == 1:
            sell, buy = self._prices_over_rho(rho)
            power = target - sell
            if not self._never_short:
                power = np.maximum(np.minimum(power, self._only_output), target - buy)
            return np.minimum(np.maximum(power, self._low), self._high)
        if min((target - self._slope_at_high / rho - self._high).tolist()) >= 0:
            return self._high
        # The bid lies between two outputs, or on one.
        level = target - self._sell / rho
        rank = self._rank(level, rho)
        power = np.minimum(level - self._total_rise(rank) / rho, self._sorted.take(rank + self._row_starts))
        return np.minimum(np.maximum(power, self._low), self._high)

    def cost(self, power: Array) -> float:
        """Return the expected cost per hour of the bid `power`, summed over the slots."""
        if self._count == 1:
            cost = self._sell.dot(power) - self._mean_sale_value
            if not self._never_short:
                cost += self._equal_rise.dot(np.maximum(power - self._only_output, 0))
            return float(cost)
        return self._cost_at_high if power.tobytes() == self._high.tobytes() else self._searched_cost(power)

    def _searched_cost(self, power: Array) -> float:
        rank = self._rank(power)
        paid = (self._sell + self._total_rise(rank)).dot(power) - self._cost_sums.take(rank + self._row_starts).sum()
        return float(paid) - self._mean_sale_value

    def supply_curve(self) -> SupplyCurve | None:
        """Return the staircase of marginal cost, or None if there are too many scenarios for one."""
        if self._count > _MAX_SCENARIOS_IN_CURVE:
            return None
        low, high = self._low[:, None], self._high[:, None]
        is_sloped = self._rises.any(axis=1, keepdims=True)
        edges = np.hstack((low, np.where(is_sloped, self._sorted, np.inf).clip(low, high)))
        # Each slot keeps its own stairs that have some width, and empty ones only to fill its row.
        empty = np.diff(edges, axis=1) == 0
        width = max(int((~empty).sum(axis=1).max()), 1)
        stairs = np.sort(np.argsort(empty, axis=1, kind="stable")[:, :width], axis=1).repeat(2, axis=1)
        powers = np.take_along_axis(edges, stairs + np.tile([0, 1], width), axis=1)
        return SupplyCurve((self._sell + self._total_rise(stairs.T)).T, powers)


def _running_sums(values: Array, width: int) -> Array:
    """Return a table whose column k sums the first k values of each row. Columns beyond the last sum are 0."""
    sums = np.zeros((len(values), width))
    np.cumsum(values, axis=1, out=sums[:, 1 : values.shape[1] + 1])
    return sums
