"""Power against price, slot by slot."""

from typing import NamedTuple

from ..casefile.source import Array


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
