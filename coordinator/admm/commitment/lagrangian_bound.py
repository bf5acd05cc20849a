"""The Lagrangian bound: a proven limit on how much cheaper any other schedule could be.

At any price, an LC's regret is (cost − price·plan) at its plan, less the least that this can be. No balanced schedule
is cheaper than ours by more than the regrets add up to. Scores serve for costs, since each LC's constant cancels.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from ....casefile.arrays import Array
from ..method import ProxRequest
from ..state import AdmmState

# As a share of its natural size. A turn at such a ρ is the best answer to a price.
_NEGLIGIBLE_RHO = 1e-7


class ScoredPlans(NamedTuple):
    """Plans with their scores, in money an hour. A score is NaN where an LC gives none."""

    plans: Array
    scores: Array


class BestResponses(NamedTuple):
    """A price, and the plan with which each LC minimises cost − price·plan."""

    price: Array
    best: ScoredPlans

    def regret(self, schedule: ScoredPlans, marginals: Array, demand: Array) -> float:
        """Return the duality gap of `schedule` at this price, in money an hour."""
        moves = schedule.plans - self.best.plans
        # A convex cost rises by no more than its marginal cost at the far end says.
        rises = schedule.scores - self.best.scores
        rises = np.where(np.isnan(rises), (marginals * moves).sum(axis=1), rises)
        return float(rises.sum() + self.price @ (self.best.plans.sum(axis=0) - demand))


class BestResponseRound:
    """One round in which every LC gives its best answer to a price."""

    sequential: ClassVar[bool] = False

    def __init__(self, state: AdmmState, price: Array) -> None:
        self._state, self.price = state, price.copy()
        state.layout.reserve(self.price)[:] = state.layout.reserve(price).clip(0)
        self._rho = _NEGLIGIBLE_RHO * state.natural_rho
        self.plans = state.plans.copy()
        self.plans[-1] = state.own_prox(self.price / self._rho, self._rho)

    def ask(self, start: int, stop: int) -> ProxRequest:
        """Return the targets π/ρ, with a ρ so small that the proximal step is a best response."""
        rhos = [self._rho] * (stop - start)
        return ProxRequest(np.tile(self.price / self._rho, stop - start), rhos, rhos)

    def accept(self, start: int, stop: int, question: ProxRequest, answers: Array) -> None:
        """Store these LCs' best responses."""
        self.plans[start:stop] = answers.reshape(stop - start, -1)

    def skip(self, start: int, stop: int) -> None:
        """Do nothing, since a round that lacks an answer is asked again."""


class DualAscent:
    """The search for the price with the least regret, by Polyak's steps along a smoothed imbalance."""

    def __init__(self, responses: BestResponses | None) -> None:
        self.tightest = responses
        self._share, self._direction = 0.5, None

    def next_price(self, latest: BestResponses, schedule: ScoredPlans, marginals: Array, demand: Array) -> Array:
        """Keep `latest` if its bound is the tightest so far, and return the next price to try."""
        regret = latest.regret(schedule, marginals, demand)
        min_regret = self.tightest.regret(schedule, marginals, demand) if self.tightest else np.inf
        if regret < min_regret:
            self.tightest, min_regret, self._share = latest, regret, min(1.2 * self._share, 1.0)
        else:
            self._share *= 0.93
        shortfall = demand - latest.best.plans.sum(axis=0)
        self._direction = direction = shortfall if self._direction is None else 0.8 * self._direction + 0.2 * shortfall
        assert self.tightest is not None
        squared_norm = float(direction @ direction) or 1.0
        return self.tightest.price + self._share * 0.2 * max(min_regret, 0) * direction / squared_norm
