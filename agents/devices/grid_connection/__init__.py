"""A connection to the main grid."""

import copy

import numpy as np

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource, Series
from ....casefile.settings import Units
from ....protocol.rows import Row
from ...baseline import Offer
from ...device import (
    WHOLE_SLOT,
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
    price_text,
)
from ...kinds import DeviceSpec, KindDisplay, kind
from ...prox.supply_curves import SupplyCurve
from .one_way import OneWayGridConnection
from .peak_billing import PeakBill
from .peak_charges import PeakChargeSpec, read_peak_charge
from .peak_shaving import shavers_for


class GridConnectionSpec(DeviceSpec, frozen=True):
    """The keys of a `grid` device."""

    max_import: Series
    """[power] the highest import"""
    buy_price: Series
    """[price] paid for imports; it may be negative"""
    max_export: Series = 0.0
    """[power] the highest export"""
    sell_price: Series | None = None
    """[price] received for exports. Without `one_way`, it must not exceed `buy_price` in a slot that allows both import
    and export. Default: required if `max_export` is above 0"""
    one_way: bool = False
    """whether importing and exporting in one slot is ruled out, so that `sell_price` may exceed `buy_price`"""
    peak_charges: list[PeakChargeSpec] = []
    """tables with the keys below. Each costs `price` × (the highest import − `so_far`)⁺, once for the whole plan"""


class GridConnection(Device, ProximalOperator):
    """A connection that imports P⁺ and exports P⁻:

        −max_export ≤ P ≤ max_import;  cost = Σ (buy·P⁺ − sell·P⁻) + peak charges.

    A single plan pays each peak charge once. Rolling dispatch pays it in each calendar month.
    """

    def __init__(self, spec: GridConnectionSpec, source: InputSource) -> None:
        self.slots = source.horizon.slots
        self.max_import = source.series("max_import", spec.max_import, at_least=0)
        self.max_export = source.series("max_export", spec.max_export, at_least=0)
        buy, sell = self._read_prices(spec, source)
        self._first_buy = float(buy[0]) * source.horizon.slot_hours
        self._first_sell = float(sell[0]) * source.horizon.slot_hours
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
        """Return the buying and selling prices.

        Where power can flow only one way, that way's price stands for both, which keeps the cost convex.
        """
        imports, exports = self.max_import > 0, self.max_export > 0
        buy = source.series("buy_price", spec.buy_price)
        if spec.sell_price is None:
            if exports.any():
                raise source.error("sell_price", "this key is required, since max_export is above 0")
            return buy, buy
        sell = np.where(exports, source.series("sell_price", spec.sell_price), buy)
        buy = np.where(imports, buy, sell)
        if not spec.one_way:
            sell = source.provider.held_at_most(source, "sell_price", sell, buy, "buy_price")
            cause = "{} is above buy_price, {}, so the cost is not convex; that needs one_way = true"
            source.require(sell <= buy, "sell_price", cause, sell, buy)
        return buy, sell

    def altered(self, max_import: Array, max_export: Array, buy: Array, sell: Array) -> "GridConnection":
        """Return a copy with other limits and prices."""
        connection = copy.copy(self)
        connection.max_import, connection.max_export = max_import, max_export
        connection.buy, connection.sell = buy, sell
        return connection

    def direct_prox(self) -> ProximalOperator | None:
        """Return this device, unless its peak charges have no direct method."""
        return None if self._shavers is None else self

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return the optimal power: import and export are solved slot by slot, and then the import peaks are shaved."""
        assert self._shavers is not None, "these peak charges have no direct step"
        rho = parameters.rho
        wanted = target.power - self.buy / rho
        bought = np.minimum(np.maximum(wanted, 0.0), self.max_import)
        for shaver in self._shavers:
            shaver.shave(wanted, bought, rho)
        return Row(bought - np.minimum(np.maximum(self.sell / rho - target.power, 0.0), self.max_export))

    def cost(self, power: Array) -> float:
        """Return the cost of the energy traded, plus the peak charges."""
        cost = float(np.add.reduce(np.maximum(self.buy * power, self.sell * power)))
        for charge in self.costly_charges:
            cost += charge.cost(power)
        return cost

    def supply_curve(self) -> SupplyCurve | None:
        """Return the steps at the selling and the buying price, or None if a peak charge couples the slots."""
        if self.costly_charges:
            return None
        idle = np.zeros(self.slots)
        return SupplyCurve(
            np.column_stack((self.sell, self.sell, self.buy, self.buy)),
            np.column_stack((-self.max_export, idle, idle, self.max_import)),
        )

    def power_range(self) -> PowerRange:
        """Return the limits on export and import."""
        return PowerRange(-self.max_export, self.max_import)

    def model(self, base: float) -> Model:
        """Return the model of the class's equations."""
        import cvxpy as cp

        power = cp.Variable(self.slots)

        def cost(shares: Array | float) -> "cp.Expression":
            total = (self.sell * shares * base) @ power
            # An epigraph variable at no cost would be free to grow without limit.
            two_prices = np.flatnonzero(self.buy > self.sell)
            if len(two_prices):
                total += (((self.buy - self.sell) * shares)[two_prices] * base) @ cp.pos(power[two_prices])
            return sum((charge.expression(power, base) for charge in self.costly_charges), total)

        limits = [power <= self.max_import / base, power >= -self.max_export / base]
        return Model(base * power, cost(1.0), limits, cost_by_shares=cost)

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        """Add the peak that each peak charge would bill."""
        details = {}
        for number, (charge, bill) in enumerate(zip(self.peak_charges, self._bills, strict=True), start=1):
            if self._is_billed_monthly:
                peak = bill.planned_peaks(dispatch.power)
            else:
                peak = np.zeros(self.slots)
                peak[charge.slots] = charge.billed_peak(dispatch.power)
            details[f"billed_peak_{number}"] = peak
        return DispatchReview(details)

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Bill the first slot's energy at its real price, and any rise in the month's peaks."""
        power = float(dispatch.power[0])
        peaks = [bill.advance(power, part) for bill in self._bills]
        price = self._first_sell if power < 0 else self._first_buy
        return StateUpdate(
            price * power * part.share + sum(peak.cost or 0.0 for peak in peaks),
            {key: value for peak in peaks for key, value in peak.state.items()},
            {key: value for peak in peaks for key, value in peak.facts.items()},
        )

    def expected_power(self, dispatch: DeviceDispatch, prices: Array) -> dict[str, tuple[float, float]]:
        """Return any power, since the connection takes up whatever the rest of the site leaves."""
        return {"power": (-np.inf, np.inf)}

    def reason(self, dispatch: DeviceDispatch, prices: Array, units: Units) -> str:
        """Say whether the connection imports or exports, and at what price."""
        power = float(dispatch.power[0])
        if abs(power) <= 1e-3 * min(self.size, largest(dispatch.power)):
            return "Idle, because the site is planned to balance without it."
        if power > 0:
            return f"Importing at {price_text(self.buy[0], units)}, because the site has no cheaper power to spare."
        return f"Exporting at {price_text(self.sell[0], units)}, because the site has no better use for it."

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return where the import or the export is beyond its limit."""
        imports = out_of_bounds("import", dispatch.power, -np.inf, self.max_import, tolerance)
        return imports + out_of_bounds("export", -dispatch.power, -np.inf, self.max_export, tolerance)

    def offer(self, need_price: float) -> Offer:
        """Return the first slot's export and import at their prices. Peak charges play no part."""
        # A merit order must rise. The bill still has the real price of a one-way connection's export.
        prices = [min(self.sell[0], self.buy[0]), self.buy[0]]
        return Offer.steps([-self.max_export[0], 0.0, self.max_import[0]], prices)


@kind("grid", GridConnectionSpec, KindDisplay(colour="#0072B2", on_means_running=False, shows_peak_import=True))
def build_grid_connection(spec: GridConnectionSpec, source: InputSource) -> Device:
    """Build a grid connection, which is committable if it has `one_way`."""
    connection = GridConnection(spec, source)
    return OneWayGridConnection(connection) if spec.one_way else connection
