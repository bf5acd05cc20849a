"""The mean cost of a promise, whose marginal cost rises at each scenario's output, and its exact turn."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ....casefile.arrays import Array
from ...prox.supply_curves import SupplyCurve


class BalancingTrades:
    """A row per scenario and a column per slot. Prices that are certain have one row.

    `outputs` are injections, less what is spilled, and `sell` is what a surplus really earns.
    """

    def __init__(self, outputs: Array, buy: Array, sell: Array, curtail: bool) -> None:
        # Paid to buy, it spills all its output. Charged to sell, it spills the surplus, which then earns nothing.
        self.spills_surplus = (sell < 0) & curtail
        if curtail:
            sell = np.where(buy < 0, buy, np.maximum(sell, 0))
            outputs = np.where(buy < 0, np.minimum(outputs, 0), outputs) if (buy < 0).any() else outputs
        self.buy, self.sell = np.broadcast_arrays(buy, sell)
        self.outputs = np.broadcast_to(outputs, np.broadcast_shapes(outputs.shape, self.buy.shape))

    def costs(self, power: Array) -> Array:
        """Per hour, in each scenario and slot."""
        shortfalls = power - self.outputs
        return np.where(shortfalls > 0, self.buy, self.sell) * shortfalls

    def expected_amounts(self, power: Array) -> dict[str, Array]:
        shortfalls = power - self.outputs
        return {
            "expected_purchase": np.maximum(shortfalls, 0).mean(axis=0),
            "expected_sale": np.where(self.spills_surplus, 0.0, np.maximum(-shortfalls, 0)).mean(axis=0),
        }


_SEARCH_FAN = 8
_MOST_SCENARIOS_IN_CURVE = 16
Ranks = NDArray[np.intp]


class ExpectedImbalanceCost:
    """Below every output the marginal cost is the mean selling price. Scenario j of N adds (α_j − β_j)/N to it."""

    def __init__(self, trades: BalancingTrades, low: Array, high: Array) -> None:
        self._low, self._high = low, high
        self._count, self._slots = count, slots = trades.outputs.shape
        self._sell, self._buy = trades.sell.mean(axis=0), trades.buy.mean(axis=0)
        # A row per slot, ascending, and closed by infinity so that searches need no bounds check.
        self._sorted = np.full((slots, count + 1), np.inf)
        self._sorted[:, :-1] = trades.outputs.T
        rises = ((trades.buy - trades.sell) / count).T
        self._climbs: Array | None = None
        if len(trades.buy) > 1:
            rises = np.take_along_axis(rises, self._sorted[:, :-1].argsort(axis=1), axis=1)
            self._climbs = _running_sums(rises, count + 2)
        self._sorted.sort(axis=1)
        self._rises, self._even_rise = rises, rises[:, 0].copy()
        self._sums = _running_sums(rises * self._sorted[:, :-1], count + 1)
        self._row_starts = np.arange(slots) * (count + 1)
        self._climb_starts = np.arange(slots) * (count + 2)
        self._strides = [_SEARCH_FAN**level for level in range(12) if _SEARCH_FAN**level <= count][::-1]
        self._probes = [stride * np.arange(1, _SEARCH_FAN)[:, None] - 1 for stride in self._strides]
        self._worth = float((trades.sell * trades.outputs).sum()) / count
        self._slope_at_high = self._sell + self._climb(self._rank(high))
        self._cost_at_high = self._searched_cost(high)
        # With a single scenario, a turn needs no search; if that covers every promise, the cost is linear too.
        self._only_output = self._sorted[:, 0].copy()
        self._never_short = bool((self._only_output >= high).all())
        sell, buy = self._sell, self._buy
        self._prices_over = lru_cache(maxsize=1)(lambda rho: (sell / rho, buy / rho))

    def _climb(self, ranks: Ranks) -> Array:
        """By how much the marginal cost has risen after so many outputs."""
        if self._climbs is None:
            return np.multiply(self._even_rise, ranks)
        return self._climbs.take(ranks + self._climb_starts)

    def _rank(self, level: Array, rho: float = np.inf) -> Ranks:
        """Per slot, how many outputs have W_j + climb(j)/ρ < level, for j from 1. All slots are searched at once."""
        rank, tilt = np.zeros(self._slots, dtype=np.intp), self._even_rise / rho
        if self._climbs is None:
            level = level - tilt
        for stride, probes in zip(self._strides, self._probes, strict=True):
            places = np.minimum(probes + rank, self._count)
            lift = tilt * places if self._climbs is None else self._climb(places + 1) / rho
            rank += stride * (self._sorted.take(places + self._row_starts) + lift < level).sum(axis=0)
        return rank

    def best_power(self, target: Array, rho: float) -> Array:
        if self._count == 1:
            sell, buy = self._prices_over(rho)
            power = target - sell
            if not self._never_short:
                power = np.maximum(np.minimum(power, self._only_output), target - buy)
            return np.minimum(np.maximum(power, self._low), self._high)
        if min((target - self._slope_at_high / rho - self._high).tolist()) >= 0:
            return self._high
        # The promise lies between two outputs, or on one.
        level = target - self._sell / rho
        rank = self._rank(level, rho)
        power = np.minimum(level - self._climb(rank) / rho, self._sorted.take(rank + self._row_starts))
        return np.minimum(np.maximum(power, self._low), self._high)

    def cost(self, power: Array) -> float:
        if self._count == 1:
            cost = self._sell.dot(power) - self._worth
            if not self._never_short:
                cost += self._even_rise.dot(np.maximum(power - self._only_output, 0))
            return float(cost)
        return self._cost_at_high if power.tobytes() == self._high.tobytes() else self._searched_cost(power)

    def _searched_cost(self, power: Array) -> float:
        rank = self._rank(power)
        paid = (self._sell + self._climb(rank)).dot(power) - self._sums.take(rank + self._row_starts).sum()
        return float(paid) - self._worth

    def supply_curve(self) -> SupplyCurve | None:
        if self._count > _MOST_SCENARIOS_IN_CURVE:
            return None
        low, high = self._low[:, None], self._high[:, None]
        is_sloped = self._rises.any(axis=1, keepdims=True)
        edges = np.hstack((low, np.where(is_sloped, self._sorted, np.inf).clip(low, high)))
        # Each slot keeps its own stairs that have some width, and empty ones only to fill its row.
        empty = np.diff(edges, axis=1) == 0
        width = max(int((~empty).sum(axis=1).max()), 1)
        stairs = np.sort(np.argsort(empty, axis=1, kind="stable")[:, :width], axis=1).repeat(2, axis=1)
        powers = np.take_along_axis(edges, stairs + np.tile([0, 1], width), axis=1)
        return SupplyCurve((self._sell + self._climb(stairs.T)).T, powers)


def _running_sums(values: Array, width: int) -> Array:
    """Column k sums the first k of each row. Any columns beyond the last sum are 0."""
    sums = np.zeros((len(values), width))
    np.cumsum(values, axis=1, out=sums[:, 1 : values.shape[1] + 1])
    return sums
