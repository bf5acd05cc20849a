"""The economic dispatch of one slot from the devices' offers."""

from bisect import bisect_left

import numpy as np

from ...agents.baseline import Offer
from ...casefile.arrays import Array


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
