"""The Lagrangian bound: a proven limit on how much cheaper any other schedule could be.

At any price, an LC's regret is (cost − price·plan) at its plan, less the least that this can be. No balanced schedule
is cheaper than ours by more than the regrets add up to. Scores serve for costs, since each LC's constant cancels.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from ....casefile.arrays import Array
from ..method import ProxRequest
from ..state import AdmmState, BoolArray
from .steps import Step, Steps
from .trials import Candidate, TrialRunner

# As a share of its natural size. A turn at such a ρ is the best answer to a price.
_NEGLIGIBLE_RHO = 1e-7
_GAP_SHARE, _NEGLIGIBLE_MONEY = 1e-4, 1e-7


def proves_optimal(gap: float, net_cost: float | None) -> bool:
    """Return whether a duality gap is negligible. An unknown cost counts as zero, which it may nearly be."""
    return gap <= _GAP_SHARE * abs(net_cost or 0.0) + _NEGLIGIBLE_MONEY


class BestResponses(NamedTuple):
    """A price, and the plan with which each LC minimises cost − price·plan. A score is NaN where an LC gives none."""

    price: Array
    plans: Array
    scores: Array

    def regret(self, schedule: Candidate) -> float:
        """Return the duality gap of `schedule` at this price, in money an hour."""
        state = schedule.state
        rises = schedule.scores - self.scores
        # A convex cost rises by no more than its marginal cost at the far end says.
        rises = np.where(np.isnan(rises), (state.marginals * (state.plans - self.plans)).sum(axis=1), rises)
        return float(rises.sum() + self.price @ (self.plans.sum(axis=0) - state.demand))


class BestResponseRound:
    """One round in which every LC gives its best answer to a price."""

    sequential: ClassVar[bool] = False

    def __init__(self, state: AdmmState, price: Array) -> None:
        self._state, self.price = state, price.copy()
        state.layout.reserve(self.price)[:] = state.layout.reserve(price).clip(0)
        self._rho = _NEGLIGIBLE_RHO * state.natural_rho
        self.plans = state.plans.copy()
        self.plans[-1] = state.own_prox(self.price / self._rho, self._rho)

    def begin(self, present: BoolArray) -> "BestResponseRound":
        """Return the round itself, which can be asked again as it is."""
        return self

    def ask(self, start: int, stop: int) -> ProxRequest:
        """Return the targets π/ρ, with a ρ so small that the proximal step is a best response."""
        rhos = [self._rho] * (stop - start)
        return ProxRequest(np.tile(self.price / self._rho, stop - start), rhos, rhos)

    def accept(self, start: int, stop: int, question: ProxRequest, answers: Array) -> None:
        """Store these LCs' best responses."""
        self.plans[start:stop] = answers.reshape(stop - start, -1)

    def skip(self, start: int, stop: int) -> None:
        """Do nothing, since a round that lacks an answer is asked again."""


class LagrangianBound:
    """The search for the price with the least regret, by Polyak's steps along a smoothed imbalance."""

    def __init__(self, runner: TrialRunner, lost: BoolArray, slot_hours: float) -> None:
        self._runner, self._lost, self._slot_hours = runner, lost, slot_hours
        self._tightest: BestResponses | None = None
        self._share = 0.5
        self._direction: Array | None = None

    def gap(self, best: Candidate) -> float | None:
        """Return the most by which any schedule could be cheaper than `best`, in money, or None before any round."""
        return None if self._tightest is None else max(self._tightest.regret(best), 0) * self._slot_hours

    def proves_optimal(self, best: Candidate) -> bool:
        """Return whether the gap of `best` is negligible."""
        gap = self.gap(best)
        costs = [cost or 0.0 for cost, is_lost in zip(best.costs, self._lost, strict=True) if not is_lost]
        net_cost = None if None in best.costs else sum(costs) + best.scores[-1] * self._slot_hours
        return gap is not None and proves_optimal(gap, net_cost)

    def tighten(self, best: Candidate, first_prices: list[Array], rounds: int) -> Steps[None]:
        """Try these prices, and then those of dual ascent, for so many rounds in all or until `best` is proven."""
        price = first_prices[0]
        for number in range(rounds):
            turns = BestResponseRound(best.state, first_prices[number] if number < len(first_prices) else price)
            yield Step(self._runner.orders("bound", best.choices), turns.begin, best.state)
            scores = self._runner.scores(best.state, turns.plans)
            price = self._next_price(BestResponses(turns.price, turns.plans, scores), best)
            if self.proves_optimal(best):
                return

    def _next_price(self, latest: BestResponses, best: Candidate) -> Array:
        """Keep `latest` if its bound is the tightest so far, and return the next price to try."""
        if self._tightest is None or latest.regret(best) < self._tightest.regret(best):
            self._tightest = latest
            self._share = min(1.2 * self._share, 1.0)
        else:
            self._share *= 0.93
        shortfall = best.state.demand - latest.plans.sum(axis=0)
        self._direction = direction = shortfall if self._direction is None else 0.8 * self._direction + 0.2 * shortfall
        step = self._share * 0.2 * max(self._tightest.regret(best), 0) / (float(direction @ direction) or 1.0)
        return self._tightest.price + step * direction
