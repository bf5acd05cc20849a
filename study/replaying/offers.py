"""What each device can do in the first slot of its window, and the merit order of that one slot."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from ...agents.devices.common.stochastic_bid import StochasticBid
from ...agents.devices.generator import Generator
from ...agents.devices.grid_connection import GridConnection
from ...agents.devices.load import Load
from ...agents.devices.storage import Storage
from ...agents.prox.supply_curves import SupplyCurve
from ...casefile.arrays import Array
from .hindsight import BaselineUnavailable, WindowDevice


class Offer(NamedTuple):
    """One row of a `SupplyCurve`."""

    prices: Array
    powers: Array

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.powers[0]), float(self.powers[-1])

    def nearest(self, power: float) -> float:
        low, high = self.ends
        return min(max(power, low), high)

    def between(self, low: float, high: float) -> "Offer":
        powers = self.powers.clip(low, high)
        moved = powers != self.powers
        return Offer(np.where(moved, np.interp(powers, self.powers, self.prices), self.prices), powers)


def stairs(edges: list[float] | Array, prices: list[float] | Array) -> Offer:
    """Each price holds from one edge to the next."""
    return Offer(np.asarray(prices, dtype=float).repeat(2), np.asarray(edges, dtype=float).repeat(2)[1:-1])


def fixed(power: float) -> Offer:
    return stairs([power, power], [0.0])


def split(offers: list[Offer], total: float) -> list[float]:
    """The cheapest way to come as near as they can to this power. At one price, earlier offers go first."""
    prices, powers = (np.concatenate(column) for column in zip(*offers, strict=True))
    owners = np.repeat(np.arange(len(offers)), [len(offer.prices) for offer in offers])
    lows = np.array([offer.powers[0] for offer in offers])
    pieces = np.flatnonzero((owners[1:] == owners[:-1]) & (powers[1:] > powers[:-1]))
    if not len(pieces) or (wanted := total - lows.sum()) <= 0:
        return lows.tolist()
    starts, ends, lengths = prices[pieces], prices[pieces + 1], powers[pieces + 1] - powers[pieces]
    flat = ends <= starts
    widths = np.where(flat, 1.0, ends - starts)

    def taken_at(price: float) -> Array:
        return lengths * np.where(flat, starts <= price, ((price - starts) / widths).clip(0, 1))

    levels = np.unique(np.concatenate((starts, ends)))
    rank = min(bisect_left(levels, wanted, key=lambda price: taken_at(price).sum()), len(levels) - 1)
    tied = lengths * (flat & (starts == levels[rank]))
    taken = taken_at(levels[rank]) - tied
    if (left := wanted - taken.sum()) >= 0:
        taken += (left - np.append(0.0, tied.cumsum()[:-1])).clip(0, tied)
    else:
        slope = taken - taken_at(levels[rank - 1])
        taken += slope * (left / slope.sum())
    return (lows + np.bincount(owners[pieces], taken, len(offers))).tolist()


def energy_owed(part: WindowDevice) -> float:
    """What a load still needs in the period that is under way."""
    return max(part.table.get("min_energy", 0.0) - part.state.get("consumed", 0.0), 0.0)


def offer_of(part: WindowDevice, need_price: float) -> Offer:
    """A load bids `need_price` for the energy that it still needs. Peak charges play no part."""
    match device := part.device:
        case Storage():
            return stairs(_store_range(device), [0.0])
        case Load():
            high = device.high.clip(max=device.periods[0].most)
            offer = _first_row(device.curve.supply(device.low, np.maximum(high, device.low)).consumed())
            (low, high), needed = offer.ends, offer.nearest(-energy_owed(part) / device.hours)
            spare, owed = offer.between(low, needed), offer.between(needed, high)
            return Offer(np.append(spare.prices, owed.prices.clip(need_price)), np.append(spare.powers, owed.powers))
        case Generator():
            offer, last = _first_row(device.curve.supply(device.min_power, device.max_power)), device.initial_power
            if last is None:
                return offer
            return offer.between(offer.nearest(last - device.down), offer.nearest(last + device.up))
        case GridConnection():
            # A merit order must rise. The bill still has the real price of a one-way tie's export.
            prices = [min(device.sell[0], device.buy[0]), device.buy[0]]
            return stairs([-device.max_export[0], 0.0, device.max_import[0]], prices)
        case StochasticBid():
            return _promise_offer(device)
    if (curve := device.supply_curve()) is None:
        raise BaselineUnavailable(f"{part.name} is a {device.kind} device, whose behaviour without a plan is not known")
    return _first_row(curve)


def _first_row(curve: SupplyCurve) -> Offer:
    return Offer(curve.prices[0], curve.powers[0])


def _promise_offer(promise: StochasticBid) -> Offer:
    """Past each scenario's output, that scenario buys where it sold."""
    trades = promise.trades(promise.scenarios.samples[:, :1], promise.prices.buy[:, :1], promise.prices.sell[:, :1])
    outputs, buy, sell = (values[:, 0] for values in np.broadcast_arrays(trades.outputs, trades.buy, trades.sell))
    order, low, high = outputs.argsort(), promise.low[:1], promise.high[:1]
    rises = np.append(0.0, (buy - sell)[order].cumsum()) / len(order)
    return stairs(np.concatenate((low, outputs[order].clip(low, high), high)), sell.mean() + rises)


def _store_range(store: Storage) -> list[float]:
    """It stays where it can still keep its later limits, but for the target at the window's end."""
    low, high = 0.0, np.inf
    columns = (store._floor, store.most_energy, store.gain * store.max_charge, store.drain * store.max_discharge)
    *later, first = zip(*(column[::-1].tolist() for column in columns), strict=True)
    for floor, ceiling, most_in, most_out in later:
        low, high = (max(low, floor) - most_in) / store.kept, (min(high, ceiling) + most_out) / store.kept
    gains = np.array([min(high, first[1]), max(low, first[0])]) - store.kept * store.initial_energy
    powers = -gains / np.where(gains > 0, store.gain, store.drain)
    return sorted(powers.clip(-store.max_charge[0], store.max_discharge[0]).tolist())
