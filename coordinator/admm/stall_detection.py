"""Detection of iterations that make no progress."""

from math import inf

import numpy as np

from .state import AdmmState, norm

STALL_ITERATIONS = 100
_DIVERGENCE = 1e8


class StallDetector:
    """A record of progress. `best` is the price and ρ at which the error last halved."""

    def __init__(self, state: AdmmState) -> None:
        self.best = state.dual_snapshot
        self.unchanged_for = 0
        """For how many iterations the imbalance has hardly moved."""
        self._best_error, self._since_halved = inf, 0
        self._imbalance = np.zeros(state.layout.width)

    def record(self, state: AdmmState, error: float) -> None:
        """Record an iteration's error, in tolerances, and its imbalance."""
        self._since_halved += 1
        if error < self._best_error / 2:
            self._best_error, self._since_halved = error, 0
            self.best = state.dual_snapshot
        self.record_imbalance(state)

    def record_imbalance(self, state: AdmmState) -> None:
        """Count the iterations in a row that have moved the imbalance by less than 2%."""
        is_unchanged = norm(state.imbalance - self._imbalance) < 0.02 * norm(state.imbalance)
        self.unchanged_for = self.unchanged_for + 1 if is_unchanged else 0
        self._imbalance = state.imbalance

    def has_stalled(self, error: float) -> bool:
        """Return whether the error has not halved for `STALL_ITERATIONS`, or has grown enormously."""
        return self._since_halved >= STALL_ITERATIONS or error > _DIVERGENCE * self._best_error
