"""Power against price, slot by slot, and the arithmetic of such lines."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...casefile.arrays import Array

# A piece this steep counts as a jump, since sums of steeper slopes would drown the others in rounding.
SHEER = 1e-9


class SupplyCurve(NamedTuple):
    """A row per slot, holding the corners of a line along which neither price nor power ever falls.

    Power is injection. It stays at the first corner's below the first price, and at the last one's above the last.
    Corners of one price mean that any power between them will do. There are two corners or more.
    """

    prices: Array
    powers: Array

    def consumed(self) -> "SupplyCurve":
        """For a curve that was drawn in consumption, against the cost of consuming."""
        return SupplyCurve(-self.prices[:, ::-1], -self.powers[:, ::-1])


class PiecewiseLines:
    """A rising line for each slot, given by its corners: a row per corner and a column per slot."""

    def __init__(self, xs: Array, ys: Array, sheer: Array | float = SHEER) -> None:
        self.xs, self.ys = xs, ys
        self._widths, rises = xs[1:] - xs[:-1], ys[1:] - ys[:-1]
        is_jump = self._widths <= sheer * rises
        self.jumps = rises * is_jump
        self._has_jumps = np.count_nonzero(self.jumps) > 0
        self.slopes = (rises - self.jumps) / (self._widths + is_jump)

    @cached_property
    def knots(self) -> tuple[NDArray[np.intp], Array, Array, Array]:
        """Slot, position, jump and change of slope of every corner at which something happens, by slot."""
        jumps, bends = np.zeros(self.xs.shape), np.zeros(self.xs.shape)
        jumps[:-1], bends[:-1] = self.jumps, self.slopes
        bends[1:] -= self.slopes
        slots, corners = np.logical_or(jumps, bends).T.nonzero()
        places: NDArray[np.intp] = corners * len(jumps[0]) + slots
        return slots, self.xs.take(places), jumps.take(places), bends.take(places)

    def least_at(self, x: Array) -> Array:
        """`x` has a column per slot, and may have several rows."""
        return self._least(x[..., None, :] - self.xs[:-1])

    def at(self, x: Array) -> tuple[Array, Array]:
        """The least and the greatest y at each x."""
        past = x[..., None, :] - self.xs[:-1]
        least = self._least(past)
        return least, least + np.add.reduce(self.jumps * (past == 0), -2) if self._has_jumps else least

    def _least(self, past: Array) -> Array:
        rises = np.minimum(np.maximum(past, 0), self._widths) * self.slopes
        if self._has_jumps:
            rises += self.jumps * (past > 0)
        return np.add.reduce(rises, -2) + self.ys[0]


class MeritOrder:
    """Several devices' supply curves as one. A row per corner and a column per slot."""

    def __init__(self, curves: Sequence[SupplyCurve]) -> None:
        lines = [PiecewiseLines(curve.prices.T, curve.powers.T, sheer=0) for curve in curves]
        self.prices = np.sort(np.vstack([line.xs for line in lines]), axis=0)
        # All coordinates rise together, so each can be sorted alone. At one price, earlier devices go first.
        by_device = [
            np.vstack([line.ys if other is line else line.at(other.xs)[rank > own] for rank, other in enumerate(lines)])
            for own, line in enumerate(lines)
        ]
        shares = np.sort(by_device, axis=1)
        self.powers = shares.sum(axis=0)
        self._shares = [PiecewiseLines(self.powers, share, sheer=0) for share in shares]

    def split(self, total: Array) -> list[Array]:
        """The cheapest way for the devices to give this power."""
        return [total] if len(self._shares) == 1 else [share.least_at(total) for share in self._shares]
