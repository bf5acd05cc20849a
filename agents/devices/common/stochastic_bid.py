"""A stochastic bid: power that is committed before the output, or the consumption, is known."""

from functools import partial
from typing import Any, ClassVar

import numpy as np

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource, Series
from ....live.measurements import MeasurementPoint
from ....protocol.rows import Row
from ...baseline import BaselineRole, Offer, ReplayRecord
from ...device import (
    WHOLE_SLOT,
    Commands,
    Device,
    DeviceDispatch,
    DispatchReview,
    Model,
    PowerRange,
    ProximalOperator,
    ProxParameters,
    SlotPart,
    StateUpdate,
    largest,
    out_of_bounds,
)
from ...prox.supply_curves import SupplyCurve
from ...scenarios.keys import Price, ScenarioSpec
from ...scenarios.prices import read_with_prices
from ...scenarios.sources import measurement_point_of
from ...uncertainty import Uncertainty
from .imbalance_cost import BalancingTrades, ExpectedImbalanceCost
from .risk import MAX_CVAR_TERMS, RiskSpec


class StochasticBid(Device, ProximalOperator):
    """A bid to inject low ≤ R ≤ high, whose difference from the real injection W is settled at imbalance prices.

    A shortfall is bought at α and a surplus is sold at β, so the expected cost is

        G(R) = E[α·(R − W)⁺ − β·(W − R)⁺] = E[δ·|R − W| + γ·(R − W)],  δ = (α − β)/2,  γ = (α + β)/2.

    With `risk`, the cost is (1 − weight)·mean + weight·CVaR of the scenarios' costs.
    """

    sign: ClassVar[int] = 1
    """The factor that turns the limits and scenarios of the device's file into injections."""
    quantity: ClassVar[str] = "output"
    baseline_role = BaselineRole.RENEWABLE

    def __init__(
        self,
        spec: ScenarioSpec,
        source: InputSource,
        *,
        limits: tuple[Series, Series],
        prices: tuple[Price, Price],
        risk: RiskSpec | None,
        curtail: bool = False,
    ) -> None:
        self.slots = source.horizon.slots
        self._hours = source.horizon.slot_hours
        self._curtail = curtail
        low, high = source.limits(*limits, at_least=0)
        self.low, self.high = (low, high) if self.sign > 0 else (-high, -low)
        self.size = largest(self.low, self.high)
        self.scenarios, self.prices = read_with_prices(spec, prices, source)
        self._trades = trades = self.trades(self.scenarios.samples, self.prices.buy, self.prices.sell)
        is_uncertain = len(trades.outputs) > 1 and not source.hindsight
        self.risk = risk if risk and risk.weight and risk.level and is_uncertain else None
        if self.risk and trades.outputs.size > MAX_CVAR_TERMS:
            cause = f"takes at most {MAX_CVAR_TERMS // self.slots:,} scenarios with these slots"
            raise source.error("risk", f"{cause}, not {len(trades.outputs):,}")
        self._measurement = measurement_point_of(
            spec, source, self.scenarios, f"its {self.quantity}, as a positive number", is_output=self.sign > 0
        )
        self._expected_cost = ExpectedImbalanceCost(trades, self.low, self.high)
        self.mean = trades.outputs.mean(axis=0)
        self._mean_correction = 0.0
        # Further samples sharpen E W. That moves only the plan's cost, of which rolling dispatch takes no account.
        if self.scenarios.more_for_mean and not source.is_rolling:
            sharper = self.trades(self.scenarios.for_mean, self.prices.buy, self.prices.sell).outputs.mean(axis=0)
            self._mean_correction = float((trades.buy + trades.sell)[0] @ (self.mean - sharper)) / 2
            self.mean = sharper

    def trades(self, samples: Array, buy: Array, sell: Array) -> BalancingTrades:
        """Return the balancing trades in the given scenarios, which have the sign that the device's file uses."""
        return BalancingTrades(self.sign * samples, buy, sell, self._curtail)

    def direct_prox(self) -> ProximalOperator | None:
        """Return this device, unless `risk` couples the slots."""
        return None if self.risk else self

    def supply_curve(self) -> SupplyCurve | None:
        """Return the staircase of expected marginal cost, unless `risk` couples the slots."""
        return None if self.risk else self._expected_cost.supply_curve()

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return the bid that minimises expected cost plus the penalty, slot by slot."""
        return Row(self._expected_cost.best_power(target.power, parameters.rho))

    def cost(self, power: Array) -> float:
        """Return the expected imbalance cost, plus any risk premium."""
        expected = self._expected_cost.cost(power) + self._mean_correction
        return expected + self.risk_premium(power) if self.risk else expected

    def risk_premium(self, power: Array) -> float:
        """Return what `risk` adds to the mean cost, per hour and summed over the slots. Nobody pays this premium."""
        if self.risk is None:
            return 0.0
        costs = self._trades.costs(power).sum(axis=1)
        return self.risk.weight * (self.risk.cvar(costs) - float(costs.mean()) - self._mean_correction)

    def power_range(self) -> PowerRange:
        """Return the limits of the bid."""
        return PowerRange(self.low, self.high)

    def model(self, base: float) -> Model:
        """Return the sample-average model of G(R), or its CVaR form with `risk`."""
        import cvxpy as cp

        power = cp.Variable(self.slots)
        cost = partial(self._cost_expression, power, base)
        constraints = [power >= self.low / base, power <= self.high / base]
        return Model(base * power, cost(1.0), constraints, cost_by_shares=cost)

    def _cost_expression(self, power: Any, base: float, shares: Array | float) -> Any:
        """Return the cost of `power`, which is in per-unit of `base`, with each slot counted by its share."""
        import cvxpy as cp

        trades = self._trades
        outputs = trades.outputs / base
        # Costs stand in the constraints of a CVaR, so they too must be near 1.
        price = largest(trades.buy, trades.sell)
        middle = np.broadcast_to((trades.buy + trades.sell) * shares / (2 * price), outputs.shape)
        spread = np.broadcast_to((trades.buy - trades.sell) * shares / (2 * price), outputs.shape)
        if self.risk:
            costs = middle @ power - (middle * outputs).sum(axis=1)
        else:
            costs = middle.sum(axis=0) @ power - (middle * outputs).sum()
        uncertain = np.flatnonzero(spread.any(axis=0))
        if len(uncertain):
            distances = cp.abs(power[uncertain][:, None] - outputs.T[uncertain])
            costs += cp.sum(cp.multiply(spread.T[uncertain], distances), axis=0 if self.risk else None)
        cost = self.risk.model(costs) if self.risk else costs / len(outputs)
        correction = self._mean_correction * (1 - self.risk.weight if self.risk else 1)
        return price * base * cost + correction

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        """Add the expected trades and the scenarios' percentiles, and warn of a bid beyond every scenario."""
        details = self._trades.expected_amounts(dispatch.power) | self.scenarios.fan(self.quantity)
        return DispatchReview(details, self._overbid_warnings(dispatch.power))

    def _overbid_warnings(self, power: Array) -> list[str]:
        """Return a warning if the bid exceeds the injection of every scenario in some slot."""
        highest = (self.sign * self.scenarios.samples).max(axis=0)
        excess = np.minimum(power, self.high) - highest
        # A solver's noise. The output sets its scale where it can, since max_power may be huge to mean none.
        noise = 1e-4 * min(float(np.abs(highest).max()), self.size) or 1e-6 * self.size
        count = int((excess > noise).sum())
        if not count:
            return []
        slot = int(excess.argmax())
        where = f"slot {slot + 1}" if count == 1 else f"{count:,} slots, most of all in slot {slot + 1}"
        figures = f"{self.sign * power[slot]:z.4g} against {self.sign * highest[slot]:z.4g}"
        return [self._buying_warning(f"{where} ({figures})")]

    def _buying_warning(self, where: str) -> str:
        return (
            f"it bids more than any scenario gives in {where}; that power is bought at buy_price, outside every "
            "grid connection's limit. For an ordinary plant, which gives only its output, "
            "remove buy_price and sell_price"
        )

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Settle the first slot's imbalance, as a mean over the scenarios of that slot."""
        cost = float(self._trades.costs(dispatch.power)[:, 0].mean()) * self._hours * part.share
        return StateUpdate(cost, facts={self.quantity: float(self.scenarios.samples[:, 0].mean())})

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        """Return the measurements of the uncertain quantity and of the power."""
        return {self.quantity: self._measurement} | super().measurement_points()

    def commands(self, dispatch: DeviceDispatch, prices: Array) -> Commands:
        """Return an output's limit: its bid, in the slots where it curtails a surplus rather than sell at a loss."""
        if self.sign < 0:
            return {}
        curtails = self._curtail & (self.prices.sell.mean(axis=0) < 0)
        return {"limit": np.where(curtails, dispatch.power.astype(object), np.array(None)).tolist()}

    def expected_power(self, dispatch: DeviceDispatch, prices: Array) -> dict[str, tuple[float, float]]:
        """Return any power, since a difference from the bid is settled in money."""
        return {"power": (-np.inf, np.inf)}

    def fallback_power(self) -> Array:
        """Return the expected injection."""
        return self.mean

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return where the bid is beyond its limits, or offers reserve."""
        found = out_of_bounds("power", dispatch.power, self.low, self.high, tolerance)
        return found + out_of_bounds("reserve", dispatch.reserve, 0.0, 0.0, tolerance)

    def uncertainty(self) -> Uncertainty:
        """Return the scenarios, with this device as the settlement of their imbalances."""
        return Uncertainty(self.scenarios, self.cost, self.quantity, self)

    def offer(self, need_price: float) -> Offer:
        """Return the first slot's expected marginal cost. It steps up at each scenario's output."""
        trades = self.trades(self.scenarios.samples[:, :1], self.prices.buy[:, :1], self.prices.sell[:, :1])
        outputs, buy, sell = (values[:, 0] for values in np.broadcast_arrays(trades.outputs, trades.buy, trades.sell))
        order = outputs.argsort()
        low, high = self.low[:1], self.high[:1]
        rises = np.append(0.0, (buy - sell)[order].cumsum()) / len(order)
        return Offer.steps(np.concatenate((low, outputs[order].clip(low, high), high)), sell.mean() + rises)

    def observation(self) -> dict[str, Array]:
        """Return each scenario's power and prices in the first slot, or the one value on which all scenarios agree."""
        rows = {"samples": self.scenarios.samples, "buy_price": self.prices.buy, "sell_price": self.prices.sell}
        present = {key: values[:, 0] for key, values in rows.items()}
        return {key: (values if np.ptp(values) else values[:1]).copy() for key, values in present.items()}

    def foresight_keys(self, record: ReplayRecord) -> dict[str, Any]:
        """Replace the description of the uncertainty by the scenarios that were observed."""
        return observed_scenario_keys(record)


def observed_scenario_keys(record: ReplayRecord) -> dict[str, Any]:
    """Return the keys that give a device its observations as samples, in place of any forecast, model or risk."""
    slots = record.observations
    count = max(len(values) for slot in slots for values in slot.values())
    keys: dict[str, Any] = dict.fromkeys(("forecast", "farms", "history", "confidence", "risk"))
    for key in slots[0]:
        rows = np.transpose([np.broadcast_to(slot[key], count) for slot in slots]).tolist()
        keys[key] = rows if key == "samples" else {"samples": rows}
    return keys
