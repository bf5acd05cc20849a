"""Whether the iterations are getting anywhere."""

from math import inf

import numpy as np

from .state import AdmmState, norm

STALL_ITERATIONS = 100
_DIVERGENCE = 1e8


class StallDetector:
    def __init__(self, state: AdmmState) -> None:
        self.best = state.dual_snapshot
        self.unchanged_for = 0
        """For how many iterations the imbalance has hardly moved."""
        self._best_error, self._since_halved = inf, 0
        self._imbalance = np.zeros(state.layout.width)

    def record(self, state: AdmmState, error: float) -> None:
        self._since_halved += 1
        if error < self._best_error / 2:
            self._best_error, self.best, self._since_halved = error, state.dual_snapshot, 0
        self.record_imbalance(state)

    def record_imbalance(self, state: AdmmState) -> None:
        imbalance = state.imbalance
        still = norm(imbalance - self._imbalance) < 0.02 * norm(imbalance)
        self.unchanged_for, self._imbalance = self.unchanged_for + 1 if still else 0, imbalance

    def has_stalled(self, error: float) -> bool:
        return self._since_halved >= STALL_ITERATIONS or error > _DIVERGENCE * self._best_error
