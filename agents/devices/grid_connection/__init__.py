"""A connection to the main grid."""

import copy

import numpy as np

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource, Series
from ....protocol.rows import Row
from ...baseline import Offer
from ...device import (
    WHOLE_SLOT,
    Device,
    DeviceDispatch,
    DispatchReview,
    Model,
    ProximalOperator,
    ProxParameters,
    SlotPart,
    StateUpdate,
    largest,
    out_of_bounds,
)
from ...kinds import DeviceSpec, KindDisplay, kind
from ...prox.supply_curves import SupplyCurve
from .one_way import OneWayGridConnection
from .peak_billing import PeakBill
from .peak_charges import PeakChargeSpec, read_peak_charge
from .peak_shaving import shavers_for


class GridConnectionSpec(DeviceSpec, frozen=True):
    max_import: Series
    """[power] the most that it brings in"""
    buy_price: Series
    """[price] it may be negative"""
    max_export: Series = 0.0
    """[power] the most that it sends out"""
    sell_price: Series | None = None
    """[price] not above `buy_price` in a slot that allows both import and export, unless it is `one_way`. Default:
    required if it can export"""
    one_way: bool = False
    """it never imports and exports in one slot, so `sell_price` may exceed `buy_price`"""
    peak_charges: list[PeakChargeSpec] = []
    """tables with the keys below. Each costs `price` × (the highest import − `so_far`)⁺, once for the whole plan"""


class GridConnection(Device, ProximalOperator):
    """−max_export ≤ P ≤ max_import, at a cost of buy·P⁺ − sell·P⁻ and its peak charges."""

    def __init__(self, spec: GridConnectionSpec, source: InputSource) -> None:
        self.slots = source.horizon.slots
        self.max_import = source.series("max_import", spec.max_import, at_least=0)
        self.max_export = source.series("max_export", spec.max_export, at_least=0)
        buy, sell = self._read_prices(spec, source)
        self._first_prices = float(buy[0]) * source.horizon.slot_hours, float(sell[0]) * source.horizon.slot_hours
        self.buy, self.sell = buy + source.surcharges(), sell - source.surcharges()
        self.size = largest(self.max_import, self.max_export)
        self.peak_charges = [
            read_peak_charge(charge, source.within(f"peak_charges[{number}]"))
            for number, charge in enumerate(spec.peak_charges, start=1)
        ]
        self._bills = [
            PeakBill(charge, source, str(number)) for number, charge in enumerate(self.peak_charges, start=1)
        ]
        self._is_billed_monthly = source.is_rolling
        charges = self.peak_charges
        if self._is_billed_monthly:
            charges = [part for bill in self._bills for part in bill.charges()]
        self.costly_charges = [charge for charge in charges if charge.can_cost]
        self._shavers = shavers_for(self.costly_charges)

    def _read_prices(self, spec: GridConnectionSpec, source: InputSource) -> tuple[Array, Array]:
        """Where power can flow only one way, that way's price stands for both, which keeps the cost convex."""
        imports, exports = self.max_import > 0, self.max_export > 0
        buy = source.series("buy_price", spec.buy_price)
        if spec.sell_price is None:
            if exports.any():
                raise source.error("sell_price", "this key is required, since max_export is above 0")
            return buy, buy
        sell = np.where(exports, source.series("sell_price", spec.sell_price), buy)
        buy = np.where(imports, buy, sell)
        if not spec.one_way:
            cause = "{} is above buy_price, {}, so the cost is not convex; that needs one_way = true"
            source.require(sell <= buy, "sell_price", cause, sell, buy)
        return buy, sell

    def altered(self, max_import: Array, max_export: Array, buy: Array, sell: Array) -> "GridConnection":
        tie = copy.copy(self)
        tie.max_import, tie.max_export, tie.buy, tie.sell = max_import, max_export, buy, sell
        return tie

    def direct_prox(self) -> ProximalOperator | None:
        return None if self._shavers is None else self

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        return Row(self._best_power(target.power, parameters.rho))

    def _best_power(self, target: Array, rho: float) -> Array:
        assert self._shavers is not None, "these peak charges have no direct step"
        wanted = target - self.buy / rho
        bought = np.minimum(np.maximum(wanted, 0.0), self.max_import)
        for shaver in self._shavers:
            shaver.shave(wanted, bought, rho)
        return bought - np.minimum(np.maximum(self.sell / rho - target, 0.0), self.max_export)

    def cost(self, power: Array) -> float:
        energy_cost = float(np.maximum(self.buy * power, self.sell * power).sum())
        return energy_cost + sum(charge.cost(power) for charge in self.costly_charges)

    def supply_curve(self) -> SupplyCurve | None:
        if self.costly_charges:
            return None
        idle = np.zeros(self.slots)
        return SupplyCurve(
            np.column_stack((self.sell, self.sell, self.buy, self.buy)),
            np.column_stack((-self.max_export, idle, idle, self.max_import)),
        )

    def model(self, base: float) -> Model:
        import cvxpy as cp

        power = cp.Variable(self.slots)
        cost = (self.sell * base) @ power
        # An epigraph variable at no cost would be free to grow without limit.
        if len(two_prices := np.flatnonzero(self.buy > self.sell)):
            cost += ((self.buy - self.sell)[two_prices] * base) @ cp.pos(power[two_prices])
        cost = sum((charge.expression(power, base) for charge in self.costly_charges), cost)
        return Model(base * power, cost, [power <= self.max_import / base, power >= -self.max_export / base])

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        if self._is_billed_monthly:
            bills = enumerate(self._bills, start=1)
            return DispatchReview(
                {f"billed_peak_{number}": bill.planned_peaks(dispatch.power) for number, bill in bills}
            )
        details = {}
        for number, charge in enumerate(self.peak_charges, start=1):
            details[f"billed_peak_{number}"] = peak = np.zeros(self.slots)
            peak[charge.slots] = charge.billed_peak(dispatch.power)
        return DispatchReview(details)

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        power = float(dispatch.power[0])
        peaks = [bill.advance(power, part) for bill in self._bills]
        return StateUpdate(
            self._first_prices[power < 0] * power * part.share + sum(peak.cost or 0.0 for peak in peaks),
            {key: value for peak in peaks for key, value in peak.state.items()},
            {key: value for peak in peaks for key, value in peak.facts.items()},
        )

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        return out_of_bounds("import", dispatch.power, -np.inf, self.max_import, tolerance) + out_of_bounds(
            "export", -dispatch.power, -np.inf, self.max_export, tolerance
        )

    def offer(self, need_price: float) -> Offer:
        """Return the first slot's export and import at their prices. Peak charges play no part."""
        # A merit order must rise. The bill still has the real price of a one-way connection's export.
        prices = [min(self.sell[0], self.buy[0]), self.buy[0]]
        return Offer.steps([-self.max_export[0], 0.0, self.max_import[0]], prices)


@kind("grid", GridConnectionSpec, KindDisplay(colour="#0072B2", on_means_running=False, shows_peak_import=True))
def build_grid_connection(spec: GridConnectionSpec, source: InputSource) -> Device:
    tie = GridConnection(spec, source)
    return OneWayGridConnection(tie) if spec.one_way else tie
