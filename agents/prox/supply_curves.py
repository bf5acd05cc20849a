"""Supply curves (power against price in each slot), their evaluation, and their sum in merit order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...casefile.arrays import Array

# A piece whose width over height is at most this counts as a jump: its slope would drown the others in rounding.
JUMP_WIDTH = 1e-9


class SupplyCurve(NamedTuple):
    """The power that a device gives at each price, as a piecewise-linear curve for each slot.

    Each array has a row per slot and a column per corner, of which there are two or more. Neither price nor power ever
    falls along a row. Power is injection. It stays at the first corner's below the first price, and at the last
    corner's above the last. Where corners share a price, any power between them is optimal at that price.
    """

    prices: Array
    powers: Array

    def consumed(self) -> "SupplyCurve":
        """Convert a curve of consumption against its marginal cost to one of injection against price."""
        return SupplyCurve(-self.prices[:, ::-1], -self.powers[:, ::-1])


class PiecewiseLines:
    """A nondecreasing piecewise-linear function y(x) for each slot, which may have jumps.

    `xs` and `ys` hold the corners, with a row per corner and a column per slot. The function is constant beyond its
    first and last corner. Evaluating K corners in T slots takes O(K·T) time.
    """

    def __init__(self, xs: Array, ys: Array, jump_width: Array | float = JUMP_WIDTH) -> None:
        self.xs, self.ys = xs, ys
        self._widths, rises = xs[1:] - xs[:-1], ys[1:] - ys[:-1]
        is_jump = self._widths <= jump_width * rises
        self._jumps = rises * is_jump
        self.has_jumps = np.count_nonzero(self._jumps) > 0
        self._slopes = (rises - self._jumps) / (self._widths + is_jump)

    def bends(self) -> Array:
        """Return the change of slope at each corner."""
        bends = np.zeros(self.xs.shape)
        bends[:-1] = self._slopes
        bends[1:] -= self._slopes
        return bends

    def corner_jumps(self) -> Array:
        """Return the jump at each corner."""
        jumps = np.zeros(self.xs.shape)
        jumps[:-1] = self._jumps
        return jumps

    def least_at(self, x: Array) -> Array:
        """Return y at `x`, taking the foot of any jump. `x` has a column per slot, and may have many rows."""
        return self._lowest(x[..., None, :] - self.xs[:-1])

    def at(self, x: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest y at `x`. They differ only at a jump."""
        offsets = x[..., None, :] - self.xs[:-1]
        lowest = self._lowest(offsets)
        if not self.has_jumps:
            return lowest, lowest
        return lowest, lowest + np.add.reduce(self._jumps * (offsets == 0.0), -2)

    def _lowest(self, offsets: Array) -> Array:
        rises = np.minimum(np.maximum(offsets, 0.0), self._widths) * self._slopes
        if self.has_jumps:
            rises += self._jumps * (offsets > 0.0)
        return np.add.reduce(rises, -2) + self.ys[0]


class MeritOrder:
    """The sum of several devices' supply curves, which dispatches the cheapest power first.

    `prices` and `powers` have a row per corner and a column per slot. With K corners in all, it takes O(K²·T) time to
    build.
    """

    def __init__(self, curves: Sequence[SupplyCurve]) -> None:
        lines = [PiecewiseLines(curve.prices.T, curve.powers.T, jump_width=0) for curve in curves]
        self.prices = np.sort(np.vstack([line.xs for line in lines]), axis=0)
        # All coordinates rise together, so each can be sorted alone. At one price, earlier devices go first:
        # a device is at the foot of its jump at an earlier device's corners, and at the top at a later one's.
        by_device = []
        for own, line in enumerate(lines):
            at_corners = [line.at(other.xs)[0] for other in lines[:own]] + [line.ys]
            by_device.append(np.vstack(at_corners + [line.at(other.xs)[1] for other in lines[own + 1 :]]))
        shares = np.sort(by_device, axis=1)
        self.powers = shares.sum(axis=0)
        self._shares = [PiecewiseLines(self.powers, share, jump_width=0) for share in shares]

    def split(self, total: Array) -> list[Array]:
        """Return each device's power in the cheapest dispatch that gives `total`."""
        return [total] if len(self._shares) == 1 else [share.least_at(total) for share in self._shares]
