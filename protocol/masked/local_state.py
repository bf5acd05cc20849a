"""One block's row of the parallel schedule, kept by that block. The coordinator's own block has one too."""

import numpy as np

from ...casefile.arrays import Array
from ..rows import RowLayout
from .terms import MEMORY


class LocalAdmmState:
    """`weight`, `size` and `activity` have an entry for each commodity. Its penalty is ρ over its weight."""

    def __init__(self, layout: RowLayout, plan: Array, weight: Array, size: Array) -> None:
        self._layout, self.plan, self.target, self.size = layout, plan, plan, size
        self.activity = np.zeros(layout.commodities)
        self._images, self._residuals = np.zeros((2, MEMORY, layout.width))
        self.set_weight(weight)

    def set_weight(self, weight: Array) -> None:
        self.weight, self.weights = weight, np.repeat(weight, self._layout.slots)
        self.metric = 1 / np.where(self.weights > 0, self.weights, np.inf)

    def reweigh(self, kept: Array, by_activity: Array, by_size: Array, flat: Array) -> None:
        self.set_weight(kept * self.weight + by_activity * self.activity + by_size * self.size + flat)
        self.activity = np.zeros_like(self.activity)

    def advance(self, pull: Array, place: int, mix: Array) -> None:
        """Note where the plain iteration leads, and take the mixture of such places that the coordinator asks for."""
        self._pull = self.weights * pull
        self._images[place] = image = self.plan + self._pull
        self._residuals[place] = image - self.target
        target = mix @ self._images
        self._move, self.target = target - self.target, target

    def answer(self, plan: Array) -> Array:
        """Its terms of the inner products of Anderson acceleration, in which the next pull is taken to be the last."""
        moves, self.plan = self._layout.by_commodity(plan - self.plan), plan
        self.activity = self.activity + np.sqrt(np.add.reduce(moves * moves, 1))
        self.size = np.maximum(self.size, np.maximum.reduce(self._layout.by_commodity(np.abs(plan)), 1))
        residual = plan + self._pull - self.target
        weighted = residual * self.metric
        return np.concatenate(
            (self._residuals @ weighted, (residual @ weighted, self._move @ (self._move * self.metric)))
        )
