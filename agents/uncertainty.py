"""What a device with an uncertain output or consumption tells `evaluate`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

from ..casefile.arrays import Array
from .scenarios.prices import ScenarioPrices
from .scenarios.sources import Scenarios

if TYPE_CHECKING:
    from .devices.common.imbalance_cost import BalancingTrades


class ImbalanceSettlement(Protocol):
    """How the difference between a device's bid and its real power is paid for."""

    prices: ScenarioPrices

    def trades(self, samples: Array, buy: Array, sell: Array) -> "BalancingTrades":
        """Return the balancing trades in the given scenarios, which have the sign that the device's file uses."""
        ...

    def risk_premium(self, power: Array) -> float:
        """Return what risk aversion adds to the expected cost of a bid, per hour and summed over the slots."""
        ...


class Uncertainty(NamedTuple):
    """A device's uncertain quantity, and the scenarios of it that the device planned on."""

    scenarios: Scenarios
    cost: Callable[[Array], float]
    """Returns the planned cost of a power, per hour and summed over the slots."""
    quantity: str = "output"
    """Either "output" or "consumption"."""
    settlement: ImbalanceSettlement | None = None
    """None if a shortfall has no price."""
