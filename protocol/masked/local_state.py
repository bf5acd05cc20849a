"""The part of the parallel ADMM state that each block of a masked run keeps for itself."""

import numpy as np

from ...casefile.arrays import Array
from ..rows import RowLayout
from .terms import HISTORY


class LocalAdmmState:
    """One block's plan, target and history for Anderson acceleration. A block is an LC or the coordinator's own.

    `weight`, `size` and `activity` have an entry for each commodity (power, and reserve if there is any). The block's
    penalty parameter is ρ/weight. `size` is its largest absolute plan so far, and `activity` is how far its plan has
    moved since the weight was last updated.
    """

    def __init__(self, layout: RowLayout, plan: Array, weight: Array, size: Array) -> None:
        self._layout, self.plan, self.target, self.size = layout, plan, plan, size
        self.activity = np.zeros(layout.commodities)
        self._images, self._residuals = np.zeros((2, HISTORY, layout.width))
        self.set_weight(weight)

    def set_weight(self, weight: Array) -> None:
        """Set the weight of each commodity, and with it the per-slot `weights` and their inverse, `metric`."""
        self.weight, self.weights = weight, np.repeat(weight, self._layout.slots)
        self.metric = 1 / np.where(self.weights > 0, self.weights, np.inf)

    def update_weight(self, kept: Array, by_activity: Array, by_size: Array, flat: Array) -> None:
        """Set the weight to a linear combination of the old weight, activity and size, and reset the activity."""
        self.set_weight(kept * self.weight + by_activity * self.activity + by_size * self.size + flat)
        self.activity = np.zeros_like(self.activity)

    def advance(self, correction: Array, index: int, mix: Array) -> None:
        """Set the next target, by one step of Anderson acceleration.

        The plain iteration would give the target plan + weights·correction, where `correction` is price/ρ − imbalance.
        That image is stored at `index` of the history, and the target is the stored images weighted by `mix`.
        """
        self._correction = self.weights * correction
        self._images[index] = image = self.plan + self._correction
        self._residuals[index] = image - self.target
        target = mix @ self._images
        self._target_change = target - self.target
        self.target = target

    def answer(self, plan: Array) -> Array:
        """Record a new plan, and return this block's terms of the inner products that Anderson acceleration needs.

        The new residual assumes that the correction stays as it was. The terms are its products with each stored
        residual and with itself, and then the squared change of the target.
        """
        changes = self._layout.by_commodity(plan - self.plan)
        self.plan = plan
        self.activity = self.activity + np.sqrt(np.add.reduce(changes * changes, 1))
        self.size = np.maximum(self.size, np.maximum.reduce(self._layout.by_commodity(np.abs(plan)), 1))
        residual = plan + self._correction - self.target
        weighted = residual * self.metric
        squared_change = self._target_change @ (self._target_change * self.metric)
        return np.concatenate((self._residuals @ weighted, (residual @ weighted, squared_change)))
