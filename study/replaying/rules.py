"""Dispatch without a plan: each slot in merit order, with stores that stand idle or follow the net load."""

from dataclasses import dataclass

import numpy as np

from ...agents.committable import Committable
from ...agents.device import DeviceDispatch
from ...agents.devices.common.stochastic_bid import StochasticBid
from ...agents.devices.load import Load
from ...agents.devices.renewable import RenewablePlant
from ...agents.devices.site import Site
from ...agents.devices.storage import Storage
from ...casefile.grid import Grid
from .hindsight import BaselineRun, Place, WindowDevice, leaves
from .offers import Offer, energy_owed, fixed, offer_of, split, stairs

# Above any price that a file can hold.
_PRICELESS = 1e18
# What follows the net load takes these ranks in place of prices. So a surplus is stored, then sold, then spilled.
_PLANTS, _EXPORT, _STORES, _OTHERS = 0.0, 1.0, 3.0, 5.0
_ROUNDING = 1e-9


@dataclass
class Rule(BaselineRun):
    """`unmet` is energy that loads needed and did not get. `flaw` is why its bill does not stand, if it does not."""

    stores_follow: bool = False
    unmet: float = 0.0
    flaw: str | None = None

    def dispatch_slot(self, grid: Grid, parts: list[WindowDevice]) -> None:
        # At one price a load takes no more than it must, and its need gives way before the fixed load does.
        devices = sorted(leaves(parts), key=lambda part: not isinstance(part.device, Load))
        if stopping := [part.name for part in devices if isinstance(part.device, Committable)]:
            self.flaw = f"{stopping[0]} can stop, and the rule does not say when to run it"
            return
        offers = {part.place: offer_of(part, grid.lost_load_price or _PRICELESS) for part in devices}
        stores = [part.place for part in devices if isinstance(part.device, Storage)]
        held = {place: fixed(offers[place].nearest(0.0)) for place in stores}
        power, beyond = _clear(grid, parts, offers | held, grid.lost_load_price)
        if self.stores_follow and stores:
            ranked = {part.place: _ranked(part, offers[part.place], power, stores) for part in devices}
            following, _ = _clear(grid, parts, ranked, None)
            held = {place: fixed(following[place]) for place in stores}
            power, beyond = _clear(grid, parts, offers | held, grid.lost_load_price)
        if beyond and not self.flaw:
            self.flaw = f"{beyond[0]} would pass its limits at {str(grid.horizon.start)[:16].replace('T', ' ')}"
        for part in devices:
            if isinstance(load := part.device, Load) and period_closes(load):
                short = energy_owed(part) + power[part.place] * load.hours
                self.unmet += short * (short > _ROUNDING * load.size)
        self.advance(grid, parts, {place: _outcome(value) for place, value in power.items()})


def period_closes(load: Load) -> bool:
    """With the first slot of its window."""
    return load.periods[0].slots.stop == 1 and load.periods[0].closes


def _ranked(part: WindowDevice, offer: Offer, idle_power: dict[Place, float], stores: list[Place]) -> Offer:
    """Loads take what they would beside idle stores. The first store is the first to charge and to discharge."""
    (low, high), rest = offer.ends, offer.nearest(0.0)
    match device := part.device:
        case Load():
            return fixed(idle_power[part.place])
        case Storage():
            turn = (stores.index(part.place) + 1) / len(stores)
            return stairs([low, rest, high], [_STORES - turn, _STORES + turn])
        case RenewablePlant():
            return stairs([low, high], [_PLANTS])
        case StochasticBid():
            return stairs([low, offer.nearest(device.mean[0]), high], [_PLANTS, _OTHERS])
    return stairs([low, rest, high], [_EXPORT, _OTHERS])


def _clear(
    grid: Grid, parts: list[WindowDevice], offers: dict[Place, Offer], lost_load_price: float | None
) -> tuple[dict[Place, float], list[str]]:
    """Each device's power, and the sites whose limits cannot be kept."""
    offers, beyond = dict(offers), []

    def keep_within_limits(part: WindowDevice) -> None:
        for member in part.members():
            keep_within_limits(member)
        if isinstance(site := part.device, Site) and site.is_limited:
            places = [place for place in offers if place[: len(part.place)] == part.place]
            own = [offers[place] for place in places]
            # Each share rises with the total, so the site's limits come down to a range for each device.
            lows, highs = split(own, site.low[0]), split(own, site.high[0])
            offers.update(zip(places, map(Offer.between, own, lows, highs), strict=True))
            if max(sum(lows) - site.high[0], site.low[0] - sum(highs)) > _ROUNDING * site.size:
                beyond.append(part.name)

    for part in parts:
        keep_within_limits(part)
    demand = float(grid.fixed_load[0])
    lost_load = stairs([0.0, max(demand, 0.0)], [lost_load_price or _PRICELESS])
    return dict(zip(offers, split([*offers.values(), lost_load], demand), strict=False)), beyond


def _outcome(power: float) -> DeviceDispatch:
    flows = {"charge": np.array([max(-power, 0.0)]), "discharge": np.array([max(power, 0.0)])}
    return DeviceDispatch(np.array([power]), np.zeros(1), flows)
