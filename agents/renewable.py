"""Wind and solar: a commitment made before the output is known."""

import numpy as np

from ..casefile.devices import RenewableSpec
from ..casefile.source import Array, Source
from .device import Device, Model, PowerOnlyStepper, largest
from .scenarios import read_scenarios

FAN_PERCENTILES = (5, 25, 50, 75, 95)
_SEARCH_FAN = 8


class Wind(Device, PowerOnlyStepper):
    """Promises min ≤ R ≤ max. With output W, it buys the shortfall at α and sells the surplus at β:

    G(R) = E[α·(R − W)⁺ − β·(W − R)⁺] = δ·E|R − W| + γ·(R − E W),  δ = (α − β)/2,  γ = (α + β)/2.
    """

    kind = "wind"

    def __init__(self, spec: RenewableSpec, source: Source) -> None:
        self.slots = source.horizon.slots
        self.low, self.high = source.limits(spec.min_power, spec.max_power, at_least=0)
        self.size = largest(self.high)
        self.buy, self.sell = source.prices(spec.buy_price, spec.sell_price)
        # Paid to buy, it spills all its output. Charged to sell, it spills the surplus, which then earns nothing.
        self._spills_all = (self.buy < 0) & spec.curtail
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

    def _kept(self, output: Array) -> Array:
        return np.where(self._spills_all, np.minimum(output, 0), output) if self._spills_all.any() else output

    def _rank(self, level: Array, tilt: Array | float) -> np.ndarray:
        """Per slot, how many samples have W_j + tilt·j < level. All slots are searched at once."""
        rank = np.zeros(self.slots, dtype=np.intp)
        for stride, probes in zip(self._strides, self._probes, strict=True):
            places = np.minimum(probes + rank, self.count)
            rank += stride * (self._sorted.take(places + self._row_starts) + tilt * places < level).sum(axis=0)
        return rank

    def best_power(self, target: Array, rho: float) -> Array:
        if min((target - self._slope_at_high / rho - self.high).tolist()) >= 0:
            return self.high
        # With k samples below R, marginal cost is β + k·rise: R lies between two samples, or on one.
        tilt, level = self._rise / rho, target - self.sell / rho
        rank = self._rank(level - tilt, tilt)
        power = np.minimum(level - tilt * rank, self._sorted.take(rank + self._row_starts))
        return np.minimum(np.maximum(power, self.low), self.high)

    def cost(self, power: Array) -> float:
        return self._cost_at_high if power.tobytes() == self.high.tobytes() else self._expected_cost(power)

    def _expected_cost(self, power: Array) -> float:
        rank = self._rank(power, 0.0)
        distance = (2 * rank - self.count) * power + self._sums[:, -1] - 2 * self._sums.take(rank + self._row_starts)
        return float(self._rise.dot(distance) + (self.buy + self.sell).dot(power - self.mean)) / 2

    def realised_costs(self, power: Array, outputs: Array) -> Array:
        """The cost of a commitment under each row of outputs: per hour, summed over the slots."""
        shortfall = power - self._kept(outputs)
        return np.maximum(self.buy * shortfall, self.sell * shortfall).sum(axis=1)

    def details(self, power: Array) -> dict[str, Array]:
        fan = np.percentile(self.scenarios.samples, FAN_PERCENTILES, axis=0)
        return {f"output_p{percent}": values for percent, values in zip(FAN_PERCENTILES, fan, strict=True)}

    def model(self, base: float) -> Model:
        import cvxpy as cp

        power = cp.Variable(self.slots)
        cost = ((self.buy + self.sell) / 2 * base) @ (power - self.mean / base)
        uncertain = np.flatnonzero(self.buy > self.sell)
        if len(uncertain):
            distances = cp.abs(power[uncertain][:, None] - self._sorted[uncertain, :-1] / base)
            cost += (self._rise[uncertain] / 2 * base) @ cp.sum(distances, axis=1)
        constraints = [power >= self.low / base, power <= self.high / base]
        return Model(base * power, cost, constraints, details=self.details(self.high))


class Solar(Wind):
    kind = "solar"
