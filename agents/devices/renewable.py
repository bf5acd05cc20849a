"""Wind and solar: an ordinary plant, or with imbalance prices a stochastic bid."""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from ...casefile.arrays import Array, Flags
from ...casefile.series.source import InputSource, Series
from ...casefile.settings import Units
from ...live.measurements import MeasurementPoint, MeasurementRole
from ...protocol.rows import Row
from ..baseline import BaselineRole, ReplayRecord
from ..device import (
    AVAILABLE_POINT,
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
from ..kinds import KindDisplay, kind
from ..prox.supply_curves import SupplyCurve
from ..scenarios.keys import OutputSpec, Price
from ..scenarios.sources import measurement_point_of, read_scenarios
from ..uncertainty import Uncertainty
from .common.risk import RiskSpec
from .common.stochastic_bid import StochasticBid, observed_scenario_keys

Confidence = Annotated[float, Meta(gt=0, le=1)]
# Less curtailment than this share of a plant's size is only the plan's tolerance.
_LEAST_CURTAILMENT = 5e-3


class RenewableSpec(OutputSpec, frozen=True):
    """The keys of a `wind` or `solar` device."""

    max_power: Series | None = None
    """[power] the cap on a plant's power, such as an inverter's, or with prices the largest bid. Default: none;
    required with prices"""
    min_power: Series = 0.0
    """[power] a plant gives at least this, or all its output if that is less. With prices, the smallest bid"""
    buy_price: Price | None = None
    """[price, series] paid for output that falls short of the bid.
    Or [`{ samples = … }`](../how-to/wind.md#uncertain-prices)"""
    sell_price: Price | None = None
    """[price, series] received for output above the bid, in the same forms; not above `buy_price`"""
    risk: RiskSpec | None = None
    """with prices, [`{ level, weight }`](../how-to/wind.md#risk): the extra weight on the costliest scenarios"""
    curtail: bool | None = None
    """whether a plant may give less than its output. With prices, it curtails a surplus rather than sell at a loss, and
    all its output when it is paid to buy. Default: true; with prices, false"""
    confidence: Confidence | None = None
    """[share] in each slot, a plant plans on the highest output that at least this share of the scenarios reach.
    Default: none: it plans on their mean"""


@kind("wind", RenewableSpec, KindDisplay(colour="#56B4E9"))
@kind("solar", RenewableSpec, KindDisplay(colour="#F0E442"))
def build_renewable(spec: RenewableSpec, source: InputSource) -> Device:
    """Build a stochastic bid if the device has prices, and otherwise an ordinary plant."""
    if spec.buy_price is None and spec.sell_price is None:
        return RenewablePlant(spec, source)
    if spec.buy_price is None or spec.sell_price is None:
        missing, given = ("buy_price", "sell_price") if spec.buy_price is None else ("sell_price", "buy_price")
        raise source.error(missing, f"this key is required with {given}; or give neither, for an ordinary plant")
    if spec.confidence is not None:
        raise source.error("confidence", "is for an ordinary plant; remove it, or both buy_price and sell_price")
    if spec.max_power is None:
        raise source.error("max_power", "this key is required with buy_price and sell_price")
    limits = (spec.min_power, spec.max_power)
    prices = (spec.buy_price, spec.sell_price)
    return StochasticBid(spec, source, limits=limits, prices=prices, risk=spec.risk, curtail=bool(spec.curtail))


class RenewablePlant(Device, ProximalOperator):
    """A plant that gives up to its expected output at no cost, and curtails the rest:

        high = min(output, max_power);  min(min_power, high) ≤ P ≤ high, or P = high without `curtail`.

    A negative output, such as standby consumption, must be drawn. In rolling dispatch, a slight price on the first slot
    puts curtailment off.
    """

    baseline_role = BaselineRole.RENEWABLE

    def __init__(self, spec: RenewableSpec, source: InputSource) -> None:
        if spec.risk is not None:
            raise source.error("risk", "needs buy_price and sell_price; an ordinary plant takes `confidence` instead")
        self.slots = source.horizon.slots
        if spec.max_power is None:
            self.min_power = source.series("min_power", spec.min_power, at_least=0)
            self.max_power = np.inf
        else:
            self.min_power, self.max_power = source.limits(spec.min_power, spec.max_power, at_least=0)
        self.scenarios = read_scenarios(spec, source)
        if spec.confidence is None:
            self.output = self.scenarios.mean
        else:
            self.output = self.scenarios.reached_by(spec.confidence)
        self.may_curtail = spec.curtail is not False
        self.high = np.minimum(self.output, self.max_power)
        self.low = np.minimum(self.min_power, self.high) if self.may_curtail else self.high
        self.size = largest(self.high)
        # A max_power that changes with time is a cap, and no rating.
        rating = spec.max_power if isinstance(spec.max_power, int | float) else 0.0
        meaning = "the output that the weather allows"
        self._measurement = measurement_point_of(spec, source, self.scenarios, meaning, is_output=True, rating=rating)
        self._prices = -source.surcharges()

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return the target, clipped to the plant's range."""
        return Row(np.minimum(np.maximum(target.power - self._prices / parameters.rho, self.low), self.high))

    def cost(self, power: Array) -> float:
        """Return the slight price that puts curtailment off, which is zero in a single plan."""
        return self._prices.item(0) * power.item(0)

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Return no cost and no state."""
        return StateUpdate(0.0)

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        """Return the measurements of the available output and of the power given."""
        return {
            "output": self._measurement,
            "power": self._measurement._replace(role=MeasurementRole.FLOW, series="", meaning="what it gives"),
        } | AVAILABLE_POINT

    def commands(self, dispatch: DeviceDispatch, prices: Array) -> Commands:
        """Return the limit in each slot: the plan's power where that curtails the plant, and otherwise None."""
        return self.fixed_commands(dispatch, np.zeros(self.slots, bool), prices)

    def fixed_commands(self, dispatch: DeviceDispatch, is_fixed: Flags, prices: Array) -> Commands:
        """Return the plan's power as the limit, wherever it is fixed or curtails the plant."""
        is_limited = is_fixed | (dispatch.power < self.high - _LEAST_CURTAILMENT * self.size)
        limits = dispatch.power.clip(0).tolist()
        return {"limit": [limit if limited else None for limit, limited in zip(limits, is_limited, strict=True)]}

    def expected_power(self, dispatch: DeviceDispatch, prices: Array) -> dict[str, tuple[float, float]]:
        """Return any power up to the limit, since the weather may allow less than was planned."""
        limit = self.commands(dispatch, prices)["limit"][0]
        return {"power": (-np.inf, np.inf if limit is None else float(limit))}

    def reason(self, dispatch: DeviceDispatch, prices: Array, units: Units) -> str:
        """Say whether the plant is curtailed."""
        if self.commands(dispatch, prices)["limit"][0] is None:
            return "Giving all that the weather allows."
        return "Curtailed, because the site cannot use, store or sell more power at a gain."

    def fallback_power(self) -> Array:
        """Return all the available output."""
        return self.high

    def supply_curve(self) -> SupplyCurve:
        """Return one step over the plant's whole range."""
        return SupplyCurve(np.column_stack((self._prices, self._prices)), np.column_stack((self.low, self.high)))

    def power_range(self) -> PowerRange:
        """Return the plant's range."""
        return PowerRange(self.low, self.high)

    def model(self, base: float) -> Model:
        """Return the model of the class's equations."""
        import cvxpy as cp

        power = cp.Variable(self.slots)

        def cost(shares: Array | float) -> Any:
            return (self._prices * shares * base) @ power if self._prices.any() else cp.Constant(0.0)

        limits = [power >= self.low / base, power <= self.high / base]
        return Model(base * power, cost(1.0), limits, cost_by_shares=cost)

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        """Add the planned output, the curtailment (named `spilled`) and the scenarios' percentiles."""
        curtailed = np.maximum(self.output - dispatch.power, 0)
        return DispatchReview({"output": self.output, "spilled": curtailed, **self.scenarios.fan()})

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return where a plan is outside the plant's range, or offers reserve."""
        highest = np.minimum(self.output, self.max_power)
        lowest = np.minimum(self.min_power if self.may_curtail else np.inf, highest)
        found = out_of_bounds("power", dispatch.power, lowest, highest, tolerance)
        return found + out_of_bounds("reserve", dispatch.reserve, 0.0, 0.0, tolerance)

    def uncertainty(self) -> Uncertainty:
        """Return the scenarios of the output. A shortfall has no price."""
        return Uncertainty(self.scenarios, self.cost)

    def observation(self) -> dict[str, Array]:
        """Return the output in the first slot."""
        return {"samples": self.output[:1].copy()}

    def foresight_keys(self, record: ReplayRecord) -> dict[str, Any]:
        """Replace the description of the output by the output that was observed."""
        return observed_scenario_keys(record)
