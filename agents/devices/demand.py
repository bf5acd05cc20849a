"""An uncertain critical load, which bids for its power before its consumption is known."""

from ...casefile.series.source import InputSource, Series
from ..kinds import KindDisplay, kind
from ..scenarios.keys import Price, ScenarioSpec
from .common.risk import RiskSpec
from .common.stochastic_bid import StochasticBid


class DemandSpec(ScenarioSpec, frozen=True):
    """The keys of a `demand` device."""

    max_power: Series
    """[power] the largest bid, as a positive number"""
    buy_price: Price
    """[price, series] paid for consumption above the bid.
    Or [`{ samples = … }`](../how-to/wind.md#uncertain-prices)"""
    sell_price: Price
    """[price, series] received for power that was bid and not consumed, in the same forms; not above `buy_price`"""
    min_power: Series = 0.0
    """[power] the smallest bid"""
    risk: RiskSpec | None = None
    """[`{ level, weight }`](../how-to/wind.md#risk): the extra weight on the costliest scenarios"""


@kind("demand", DemandSpec, KindDisplay(colour="#CC79A7"))
class Demand(StochasticBid):
    """A stochastic bid B for an uncertain consumption D, at the cost E[buy_price·(D − B)⁺ − sell_price·(B − D)⁺].

    This is a bid to inject −B against an output of −D.
    """

    sign = -1
    quantity = "consumption"

    def __init__(self, spec: DemandSpec, source: InputSource) -> None:
        limits = (spec.min_power, spec.max_power)
        prices = (spec.buy_price, spec.sell_price)
        super().__init__(spec, source, limits=limits, prices=prices, risk=spec.risk)

    def _buying_warning(self, where: str) -> str:
        return (
            f"it bids less than any scenario consumes in {where}; the rest is bought at buy_price, outside every "
            "grid connection's limit. A load that only the microgrid can serve belongs in the grid's fixed_load"
        )
