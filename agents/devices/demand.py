"""An uncertain critical load, which books its power before it knows its consumption."""

from ...casefile.series.source import InputSource, Series
from ..kinds import KindDisplay, kind
from ..scenarios.keys import Price, ScenarioSpec
from .common.risk import RiskSpec
from .common.stochastic_bid import StochasticBid


class DemandSpec(ScenarioSpec, frozen=True):
    max_power: Series
    """[power] the most that it may book, as a positive number"""
    buy_price: Price
    """[price, series] of what it consumes beyond its booking.
    Or [`{ samples = … }`](../how-to/wind.md#uncertain-prices)"""
    sell_price: Price
    """[price, series] of what it has booked and does not consume, likewise; not above `buy_price`"""
    min_power: Series = 0.0
    """[power] the least that it books"""
    risk: RiskSpec | None = None
    """[`{ level, weight }`](../how-to/wind.md#risk): how much its costliest scenarios weigh"""


@kind("demand", DemandSpec, KindDisplay(colour="#CC79A7"))
class Demand(StochasticBid):
    """Booking B against consumption D is promising −B against an output of −D."""

    sign = -1
    quantity = "consumption"

    def __init__(self, spec: DemandSpec, source: InputSource) -> None:
        limits, prices = (spec.min_power, spec.max_power), (spec.buy_price, spec.sell_price)
        super().__init__(spec, source, limits=limits, prices=prices, risk=spec.risk)

    def _buying_warning(self, place: str) -> str:
        return (
            f"it books less than any scenario consumes in {place}; the rest is bought at buy_price, outside every "
            "tie's limit. A load that only the microgrid can serve belongs in the grid's fixed_load"
        )
