"""Wind and solar with prices: a commitment made before the output is known."""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ...casefile.source import Array, Source
from ...protocol.rows import Row
from ..device import Carried, Device, Model, Outcome, Review, Stepper, Terms, largest, outside
from ..scenarios.sources import read_scenarios
from ..steps.supply import SupplyCurve

if TYPE_CHECKING:
    from ..devices.renewable import RenewableSpec

_SEARCH_FAN = 8
_MOST_SCENARIOS_IN_CURVE = 16


class Promise(Device, Stepper):
    """Promises min ≤ R ≤ max. With output W, it buys the shortfall at α and sells the surplus at β:

    G(R) = E[α·(R − W)⁺ − β·(W − R)⁺] = δ·E|R − W| + γ·(R − E W),  δ = (α − β)/2,  γ = (α + β)/2.
    """

    def __init__(self, spec: "RenewableSpec", source: Source) -> None:
        if spec.buy_price is None or spec.sell_price is None:
            missing, given = ("buy_price", "sell_price") if spec.buy_price is None else ("sell_price", "buy_price")
            raise source.error(missing, f"this key is required with {given}; or give neither, for an ordinary plant")
        if spec.confidence is not None:
            raise source.error("confidence", "is for an ordinary plant; remove it, or both buy_price and sell_price")
        if spec.max_power is None:
            raise source.error("max_power", "this key is required with buy_price and sell_price")
        self.slots, self._hours = source.horizon.slots, source.horizon.slot_hours
        self.low, self.high = source.limits(spec.min_power, spec.max_power, at_least=0)
        self.size = largest(self.high)
        self.buy, self.sell = source.prices(spec.buy_price, spec.sell_price)
        # Paid to buy, it spills all its output. Charged to sell, it spills the surplus, which then earns nothing.
        self._spills_all = (self.buy < 0) & bool(spec.curtail)
        self._spills_surplus = (self.sell < 0) & bool(spec.curtail)
        if spec.curtail:
            self.sell = np.minimum(np.maximum(self.sell, 0), self.buy)
        self.scenarios = read_scenarios(spec, source)
        self.mean = self._kept(self.scenarios.for_mean).mean(axis=0)
        self.count = len(self.scenarios.samples)
        # A row per slot, ascending, and closed by infinity so that searches need no bounds check.
        self._sorted = np.full((self.slots, self.count + 1), np.inf)
        self._sorted[:, :-1] = self._kept(self.scenarios.samples).T
        self._sorted.sort(axis=1)
        self._sums = np.zeros_like(self._sorted)
        np.cumsum(self._sorted[:, :-1], axis=1, out=self._sums[:, 1:])
        self._row_starts = np.arange(self.slots) * (self.count + 1)
        self._strides = [_SEARCH_FAN**level for level in range(12) if _SEARCH_FAN**level <= self.count][::-1]
        self._probes = [stride * np.arange(1, _SEARCH_FAN)[:, None] - 1 for stride in self._strides]
        self._rise = (self.buy - self.sell) / self.count
        self._slope_at_high = self.sell + self._rise * self._rank(self.high, 0.0)
        self._cost_at_high = self._expected_cost(self.high)
        # With a single scenario, a turn needs no search; if that covers every promise, the cost is linear too.
        self._only_output = self._sorted[:, 0].copy()
        self._never_short = bool((self._only_output >= self.high).all())
        self._cost_offset = self._expected_cost(self._only_output) - float(self.sell.dot(self._only_output))
        self._prices_over = lru_cache(maxsize=1)(lambda rho: (self.sell / rho, self.buy / rho))

    def _kept(self, output: Array) -> Array:
        return np.where(self._spills_all, np.minimum(output, 0), output) if self._spills_all.any() else output

    def _rank(self, level: Array, tilt: Array | float) -> np.ndarray:
        """Per slot, how many samples have W_j + tilt·j < level. All slots are searched at once."""
        rank = np.zeros(self.slots, dtype=np.intp)
        for stride, probes in zip(self._strides, self._probes, strict=True):
            places = np.minimum(probes + rank, self.count)
            rank += stride * (self._sorted.take(places + self._row_starts) + tilt * places < level).sum(axis=0)
        return rank

    def step(self, target: Row, terms: Terms) -> Row:
        return Row(self._best_power(target.power, terms.rho))

    def _best_power(self, target: Array, rho: float) -> Array:
        if self.count == 1:
            sell, buy = self._prices_over(rho)
            power = target - sell
            if not self._never_short:
                power = np.maximum(np.minimum(power, self._only_output), target - buy)
            return np.minimum(np.maximum(power, self.low), self.high)
        if min((target - self._slope_at_high / rho - self.high).tolist()) >= 0:
            return self.high
        # With k samples below R, marginal cost is β + k·rise: R lies between two samples, or on one.
        tilt, level = self._rise / rho, target - self.sell / rho
        rank = self._rank(level - tilt, tilt)
        power = np.minimum(level - tilt * rank, self._sorted.take(rank + self._row_starts))
        return np.minimum(np.maximum(power, self.low), self.high)

    def cost(self, power: Array) -> float:
        if self.count == 1:
            cost = self._cost_offset + self.sell.dot(power)
            return float(cost if self._never_short else cost + self._rise.dot(np.maximum(power - self._only_output, 0)))
        return self._cost_at_high if power.tobytes() == self.high.tobytes() else self._expected_cost(power)

    def _expected_cost(self, power: Array) -> float:
        rank = self._rank(power, 0.0)
        distance = (2 * rank - self.count) * power + self._sums[:, -1] - 2 * self._sums.take(rank + self._row_starts)
        return float(self._rise.dot(distance) + (self.buy + self.sell).dot(power - self.mean)) / 2

    def realised_costs(self, power: Array, outputs: Array) -> Array:
        """The cost of a commitment under each row of outputs: per hour, summed over the slots."""
        shortfall = power - self._kept(outputs)
        return np.maximum(self.buy * shortfall, self.sell * shortfall).sum(axis=1)

    def supply_curve(self) -> SupplyCurve | None:
        """A staircase, whose marginal cost rises at each scenario's output."""
        if self.count > _MOST_SCENARIOS_IN_CURVE:
            return None
        low, high = self.low[:, None], self.high[:, None]
        edges = np.hstack((low, np.where(self._rise[:, None] > 0, self._sorted, np.inf).clip(low, high)))
        # Each slot keeps its own stairs that have some width, and empty ones only to fill its row.
        empty = np.diff(edges, axis=1) == 0
        width = max(int((~empty).sum(axis=1).max()), 1)
        stairs = np.sort(np.argsort(empty, axis=1, kind="stable")[:, :width], axis=1).repeat(2, axis=1)
        powers = np.take_along_axis(edges, stairs + np.tile([0, 1], width), axis=1)
        return SupplyCurve(self.sell[:, None] + self._rise[:, None] * stairs, powers)

    def review(self, outcome: Outcome) -> Review:
        shortfalls = outcome.power - self._kept(self.scenarios.samples)
        trades = {
            "expected_purchase": np.maximum(shortfalls, 0).mean(axis=0),
            "expected_sale": np.where(self._spills_surplus, 0.0, np.maximum(-shortfalls, 0).mean(axis=0)),
        }
        return Review(trades | self.scenarios.fan(), self._empty_promises(outcome.power))

    def _empty_promises(self, power: Array) -> list[str]:
        most = self.scenarios.samples.max(axis=0)
        excess = np.minimum(power, self.high) - most
        # A solver's noise. The output sets its scale where it can, since max_power may be huge to mean none.
        noise = 1e-4 * min(float(np.abs(most).max()), self.size) or 1e-6 * self.size
        count = int((excess > noise).sum())
        if not count:
            return []
        slot = int(excess.argmax())
        place = f"slot {slot + 1}" if count == 1 else f"{count:,} slots, most of all in slot {slot + 1}"
        return [
            f"it promises more than any scenario gives in {place} ({power[slot]:.4g} against {most[slot]:.4g}); "
            "that power is bought at buy_price, outside every tie's limit. For an ordinary plant, which gives only "
            "its output, remove buy_price and sell_price"
        ]

    def carry_out(self, outcome: Outcome) -> Carried:
        shortfalls = outcome.power[0] - self._sorted[0, :-1]
        return Carried(float(np.maximum(self.buy[0] * shortfalls, self.sell[0] * shortfalls).mean()) * self._hours)

    def breaches(self, outcome: Outcome, tolerance: float) -> list[str]:
        found = outside("power", outcome.power, self.low, self.high, tolerance)
        return found + outside("reserve", outcome.reserve, 0.0, 0.0, tolerance)

    def model(self, base: float) -> Model:
        import cvxpy as cp

        power = cp.Variable(self.slots)
        cost = ((self.buy + self.sell) / 2 * base) @ (power - self.mean / base)
        uncertain = np.flatnonzero(self.buy > self.sell)
        if len(uncertain):
            distances = cp.abs(power[uncertain][:, None] - self._sorted[uncertain, :-1] / base)
            cost += (self._rise[uncertain] / 2 * base) @ cp.sum(distances, axis=1)
        constraints = [power >= self.low / base, power <= self.high / base]
        return Model(base * power, cost, constraints)
