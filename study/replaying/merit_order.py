"""The economic dispatch of one slot from the devices' offers."""

from bisect import bisect_left

import numpy as np

from ...agents.baseline import Offer
from ...casefile.arrays import Array


def split(offers: list[Offer], total: float) -> list[float]:
    """Return each offer's power in the cheapest way to come as near as possible to `total`.

    The clearing price is found by bisection over the offers' corners, in O(n log n) time for n corners. At one price,
    earlier offers are taken first.
    """
    prices, powers = (np.concatenate(column) for column in zip(*offers, strict=True))
    owners = np.repeat(np.arange(len(offers)), [len(offer.prices) for offer in offers])
    lows = np.array([offer.powers[0] for offer in offers])
    pieces = np.flatnonzero((owners[1:] == owners[:-1]) & (powers[1:] > powers[:-1]))
    wanted = total - lows.sum()
    if not len(pieces) or wanted <= 0:
        return lows.tolist()
    starts, ends = prices[pieces], prices[pieces + 1]
    lengths = powers[pieces + 1] - powers[pieces]
    flat = ends <= starts
    widths = np.where(flat, 1.0, ends - starts)

    def taken_at(price: float) -> Array:
        return lengths * np.where(flat, starts <= price, ((price - starts) / widths).clip(0, 1))

    levels = np.unique(np.concatenate((starts, ends)))
    rank = min(bisect_left(levels, wanted, key=lambda price: taken_at(price).sum()), len(levels) - 1)
    marginal = lengths * (flat & (starts == levels[rank]))
    taken = taken_at(levels[rank]) - marginal
    left = wanted - taken.sum()
    if left >= 0:
        taken += (left - np.append(0.0, marginal.cumsum()[:-1])).clip(0, marginal)
    else:
        slope = taken - taken_at(levels[rank - 1])
        taken += slope * (left / slope.sum())
    return (lows + np.bincount(owners[pieces], taken, len(offers))).tolist()
