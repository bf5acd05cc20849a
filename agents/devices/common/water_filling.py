"""Water-filling: the proximal step of a device whose total energy over several slots is limited.

The cost is split into pieces that are each quadratic. At a level, which is the multiplier of the energy limit,
piece i holds clip(gain_i·(level − start_i), 0, length_i). The sum of the pieces is piecewise linear and nondecreasing
in the level, so a sort of its 2n corners finds the level that meets the limit, in O(n log n) time.
"""

from bisect import bisect_right

import numpy as np

from ....casefile.arrays import Array
from ...prox.supply_curves import SupplyCurve
from .periods import EnergyPeriod


class WaterFilling:
    """A set of pieces with fixed gains and lengths, whose starts change from step to step."""

    def __init__(self, gains: Array, lengths: Array) -> None:
        self._gains, self._lengths = gains, lengths
        self._widths = lengths / gains
        self._bends = np.concatenate((gains, -gains))
        # On short arrays these are quicker than a scalar 0 and than sum().
        self._zeros, self._ones = np.zeros(len(gains)), np.ones(len(gains))

    def fill(self, starts: Array, min_total: float, max_total: float) -> Array:
        """Return what each piece holds at the level nearest to 0 that puts their sum within the limits."""
        held = self._held_at(0.0, starts)
        unlimited = float(held.dot(self._ones))
        if min_total <= unlimited <= max_total:
            return held
        total = min_total if unlimited < min_total else max_total
        corners = np.concatenate((starts, starts + self._widths))
        order = corners.argsort()
        corners = corners[order]
        sums = np.zeros(len(corners))
        np.add.accumulate(np.add.accumulate(self._bends[order[:-1]]) * (corners[1:] - corners[:-1]), out=sums[1:])
        held = self._held_at(float(np.interp(total, sums, corners)), starts)
        # All pieces move one way with the level, so none is further out than their sum.
        if abs(float(held.dot(self._ones)) - total) <= 1e-12 * total:
            return held
        return self._fill_without_cancelling(starts, total)

    def _held_at(self, level: float, starts: Array) -> Array:
        return np.minimum(np.maximum(self._gains * (level - starts), self._zeros), self._lengths)

    def _fill_without_cancelling(self, starts: Array, total: float) -> Array:
        """Return what each piece holds, for starts so large that rounding hides a piece's width.

        The level is counted from the last start that it reaches, which avoids the cancellation.
        """
        ordered = np.sort(starts)
        level = ordered[bisect_right(ordered, total, key=lambda level: self._held_at(level, starts).sum()) - 1]
        held = self._held_at(level, starts)
        room = (self._lengths - held) * (starts <= level)
        order = (room / self._gains).argsort()
        filled_before = np.concatenate(([0.0], room[order[:-1]].cumsum()))
        gain_left = self._gains[order[::-1]].cumsum()[::-1]
        rise = ((total - held.sum() - filled_before) / gain_left).max()
        return held + np.minimum(self._gains * rise, room)


class EnergyLimitedProx:
    """The proximal step of a device whose energy limits can bind, solved by water-filling.

    Each period shifts all its targets by one amount, the multiplier of its limit, which fills the straight pieces of
    its slots' supply curves. For a load, all powers here are consumption.
    """

    def __init__(self, curve: SupplyCurve, periods: list[EnergyPeriod], shares: Array) -> None:
        """Cut `curve` into pieces. A slot counts by its share in both energy and penalty."""
        lengths = np.diff(curve.powers)
        pieces = np.nonzero(lengths > 0)
        self._slots, corners = pieces
        self._low, self._high = curve.powers[:, 0].copy(), curve.powers[:, -1].copy()
        self._lengths, self._powers, self._prices = lengths[pieces], curve.powers[pieces], curve.prices[pieces]
        self._shares = shares[self._slots]
        self._curvatures = (curve.prices[self._slots, corners + 1] - self._prices) / self._lengths
        self._periods: list[tuple[slice, float, float]] = []
        for period in periods:
            first, last = np.searchsorted(self._slots, (period.slots.start, period.slots.stop)).tolist()
            taken = float((self._low * shares)[period.slots].sum())
            if first < last:
                self._periods.append((slice(first, last), period.lower - taken, max(period.upper - taken, 0.0)))
        self._prepare(1.0)

    def _prepare(self, rho: float) -> None:
        self._rho = rho
        self._starts = self._powers + self._prices / rho
        gains = self._shares * rho / (self._curvatures + rho)
        lengths = self._shares * self._lengths
        self._pieces = [WaterFilling(gains[part], lengths[part]) for part, _, _ in self._periods]

    def prox(self, target: Array, rho: float) -> Array:
        """Return the power p that minimises cost(p) + ρ/2·‖p − target‖² within the power and energy limits."""
        if rho != self._rho:
            self._prepare(rho)
        starts = self._starts - target[self._slots]
        filled = np.empty(len(starts))
        for pieces, (part, lower, upper) in zip(self._pieces, self._periods, strict=True):
            filled[part] = pieces.fill(starts[part], lower, upper)
        return np.minimum(self._low + np.bincount(self._slots, filled / self._shares, len(target)), self._high)
