"""The runs of ADMM that the commitment search is made of: they relax, choose or dispatch a commitment."""

import copy
from typing import NamedTuple

import numpy as np

from ....casefile.arrays import Array
from ....protocol.messages import CommitmentMode
from .. import rho
from ..method import AdmmMethod, MethodFactory
from ..state import AdmmState, BoolArray, Residuals, max_norm
from .steps import CommitmentAnswers, CommitmentOrders, SearchOrders, Step, Steps

# A dive ends once the choices have stood still for so many sweeps.
_STILL = 3
# In tolerances: near enough to compare with another.
_ROUGH = 300
# In tolerances: near enough for the price to give a bound that proves a schedule optimal.
_FINE = 0.01
_LONGEST_RELAXATION = 60
# The most sweeps of a dispatch, and of one that would give the best schedule so far.
_LONGEST_DISPATCH, _LONGEST_PROMISING_DISPATCH = 150, 1500
# A dispatch is given up once what the LCs could still gain is below this share of its distance from the cost to beat.
_DOUBT = 0.1
# Without a schedule to beat, it is given up at a price this many times the dearest that costs could explain.
_FIRST_PRICE_MULTIPLE, _MAX_PRICE_MULTIPLE = 20.0, 1e4
# At this many times that price, it is given up whatever the doubt.
_RUNAWAY = 3.0


class Proposal(NamedTuple):
    """A commitment, and the state from which its dispatch starts. In a masked run, the state's round has both."""

    state: AdmmState
    choices: list[bytes]


class Candidate(NamedTuple):
    """A commitment after its dispatch. `value` is its cost, less a constant, in money an hour.

    Unless `is_exact`, the dispatch was given up, and `value` is about a lower bound.
    """

    state: AdmmState
    choices: list[bytes]
    scores: Array
    value: float
    costs: list[float | None]
    is_exact: bool


def copied(state: AdmmState) -> AdmmState:
    """Return a state that can be iterated on without changing this one."""
    duplicate = copy.copy(state)
    duplicate.plans, duplicate.marginals = state.plans.copy(), state.marginals.copy()
    return duplicate


class TrialRunner:
    """The runs of one search. `search` is what every turn adds to its orders, or None if some LC cannot take that."""

    def __init__(
        self,
        relaxed: AdmmState,
        answers: CommitmentAnswers,
        lost: BoolArray,
        slot_hours: float,
        make_method: MethodFactory,
        search: SearchOrders | None,
    ) -> None:
        self.relaxed, self.search = copied(relaxed), search
        self._answers, self._lost, self._slot_hours, self._make_method = answers, lost, slot_hours, make_method
        self._no_choices, self._no_nudges = [b""] * relaxed.count, [0] * relaxed.count
        self._relaxed_cost = 0.0
        self._answered = ~lost
        self.kept = self.relaxed
        """The state of a dispatch that waits to be compared with the one under way."""
        self._price_multiple = _FIRST_PRICE_MULTIPLE

    @property
    def imbalance_price(self) -> float:
        """The least that a unit of missing power costs: the price of lost load, or else `highest_price`."""
        lost_load_price = self.relaxed.lost_load_price
        return self.highest_price if lost_load_price is None else float(np.min(lost_load_price))

    @property
    def highest_price(self) -> float:
        """A price that only an imbalance explains, as far as the relaxed dispatch tells."""
        return self._price_multiple * max(max_norm(self.relaxed.price), self.relaxed.price_scale)

    def allow_higher_prices(self) -> None:
        """Raise `highest_price` fivefold."""
        self._price_multiple = min(5 * self._price_multiple, _MAX_PRICE_MULTIPLE)

    def orders(self, mode: CommitmentMode, choices: list[bytes], nudges: list[int] | None = None) -> CommitmentOrders:
        """Return orders under which one-way storage stays two-way."""
        return CommitmentOrders(mode, choices, nudges or self._no_nudges, self.search)

    def scores(self, state: AdmmState, plans: Array) -> Array:
        """Return each block's latest score in money an hour. A lost LC's plan is fixed, so it scores 0."""
        scores = self._answers.scores / self._slot_hours
        scores[:-1][self._lost] = 0
        scores[-1] = state.own_cost(plans[-1])
        return scores

    def _cost(self, state: AdmmState, scores: Array) -> float:
        """Return the sum of the scores. Where an LC gives none, the mean of its marginal costs on the way stands in."""
        total = float(scores.sum())
        if not np.isnan(total):
            return total
        slopes = (state.marginals + self.relaxed.marginals) / 2
        estimates = (slopes * (state.plans - self.relaxed.plans)).sum(axis=1)
        return float(np.where(np.isnan(scores), estimates, scores).sum())

    def _sweep(self, method: AdmmMethod, orders: CommitmentOrders) -> Steps[Residuals]:
        """Make one iteration, and return its residuals."""
        self._answered = yield Step(orders, method.begin, method.state)
        method.end(self._answered)
        return method.state.residuals(self._lost)

    def _warm_method(self, state: AdmmState) -> AdmmMethod:
        method = self._make_method(state, tunes_rho=True, step=None)
        method.warm_up.is_over = True
        return method

    def relax(self) -> Steps[None]:
        """Solve the relaxation again, more exactly, and with the limits that `search` has tightened."""
        state = copied(self.relaxed)
        method = self._warm_method(state)
        for _ in range(_LONGEST_RELAXATION):
            residuals = yield from self._sweep(method, self.orders("relax", self._no_choices))
            if residuals.worst <= _FINE:
                break
            method.prepare(residuals, self._answered)
        self._relaxed_cost = self._cost(state, self.scores(state, state.plans))
        self.relaxed = state

    def round(self) -> Steps[Proposal]:
        """Have each LC round its relaxed plan."""
        state = copied(self.relaxed)
        state.rho = rho.for_rounding(self.relaxed.natural_rho)
        method = self._make_method(state, tunes_rho=False, step=None)
        yield from self._sweep(method, self.orders("round", self._no_choices))
        return Proposal(state, list(self._answers.choices))

    def dive(self, start: Proposal, nudges: list[int] | None, growth: float, longest: int) -> Steps[Proposal]:
        """Let the LCs choose, while ρ grows by `growth` a sweep, until their choices stand still. This changes `start`.

        Without `nudges`, the plans must also nearly balance.
        """
        state, chosen, still = start.state, start.choices, 0
        method = self._make_method(state, tunes_rho=False, step=None)
        orders = self.orders("choose", start.choices, nudges)
        for _ in range(longest):
            residuals = yield from self._sweep(method, orders)
            still = still + 1 if self._answers.choices == chosen else 0
            chosen = list(self._answers.choices)
            if still >= _STILL and (nudges or residuals.primal <= _ROUGH):
                break
            method.prepare(residuals, self._answered)
            # While the choices stand still, the price must be left to build up against them.
            state.rho *= 1.0 if still >= _STILL else growth
        return Proposal(state, chosen)

    def dispatch(self, trial: Proposal, price: Array, to_beat: float, to_keep: float) -> Steps[Candidate]:
        """Solve the convex dispatch of a commitment from this price, as exactly as its value calls for.

        Only a value below `to_beat` must pass the stopping test. One below `to_keep` is found roughly. Any other is
        given up once it is clearly higher, as is that of a commitment which cannot balance, since its price climbs.
        """
        state = copied(trial.state)
        state.set_price(price)
        state.rho = rho.for_dispatch(self.relaxed.natural_rho)
        return (yield from self._converge(state, self.orders("hold", trial.choices), to_beat, to_keep))

    def fix_directions(self, two_way: Candidate, to_beat: float, min_saving: float) -> Steps[Candidate]:
        """Dispatch a commitment again, with one-way storage in the directions of its net power.

        That takes a sweep or two, unless the storage was wasting energy. It may then pay to charge and discharge in
        turn, so the directions that the storage itself chooses at that price are tried too.
        """
        orders = CommitmentOrders("fix_directions", two_way.choices, self._no_nudges, SearchOrders())
        by_net_power = yield from self._converge(copied(two_way.state), orders, to_beat, to_beat)
        if by_net_power.is_exact and by_net_power.value < two_way.value + min_saving:
            return by_net_power
        if by_net_power.is_exact:
            to_beat = min(to_beat, by_net_power.value)
        self.kept = by_net_power.state
        state = copied(two_way.state)
        state.rho = rho.for_directions(self.relaxed.natural_rho)
        by_price = yield from self._converge(state, orders._replace(nudges=[1] * state.count), to_beat, to_beat)
        return by_price if by_price.is_exact and by_price.value < to_beat else by_net_power

    def _converge(self, state: AdmmState, orders: CommitmentOrders, to_beat: float, to_keep: float) -> Steps[Candidate]:
        method = self._warm_method(state)
        sweeps = 0
        while True:
            residuals = yield from self._sweep(method, orders)
            sweeps += 1
            if sweeps == 1:
                # An LC may have had to change its choices, and then holds the new ones.
                orders = orders._replace(mode="hold", choices=list(self._answers.choices), nudges=self._no_nudges)
            scores = self.scores(state, state.plans)
            cost = self._cost(state, scores)
            value = cost - float(state.price @ state.imbalance)
            # What the LCs could still gain by moving to where their marginal costs agree.
            doubt = state.disagreement / 2
            is_exact = residuals.worst <= 1 or (residuals.worst <= _ROUGH and value - doubt > to_beat)
            price_ratio = max_norm(state.price) / self._explained_price(state, cost)
            if to_beat < np.inf:
                is_hopeless = doubt < _DOUBT * (value - to_keep)
            else:
                is_hopeless = doubt < _DOUBT * (value - cost) and price_ratio > 1
            # A masked run knows the doubt only roughly, and the price might climb without end.
            is_hopeless = is_hopeless or (price_ratio > _RUNAWAY and value > min(to_keep, cost))
            longest = _LONGEST_PROMISING_DISPATCH if value < to_beat else _LONGEST_DISPATCH
            if is_exact or (is_hopeless and sweeps > 2) or sweeps >= longest:
                return Candidate(state, orders.choices, scores, value, list(self._answers.costs), is_exact)
            method.prepare(residuals, self._answered)

    def _explained_price(self, state: AdmmState, cost: float) -> float:
        """Return a price that is far beyond the LCs' costs, and beyond the price of lost load.

        Where the relaxed dispatch is free, only what the commitment adds to the cost tells the size of prices.
        """
        by_cost = self._price_multiple * abs(cost - self._relaxed_cost) / (4 * state.power_scale)
        lost_load_price = 0.0 if state.lost_load_price is None else float(np.max(state.lost_load_price))
        return max(self.highest_price, by_cost, 2 * lost_load_price)
