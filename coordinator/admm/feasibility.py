"""Can the grid balance at any price?

An imbalance that stands still may mean that it cannot, or only that the price has far to go. Sweeps with a ρ that
dwarfs every cost settle the matter, since they minimise the imbalance.
"""

from enum import Enum, auto

import numpy as np

from ...casefile.arrays import Array
from .gauss_seidel import Sweep
from .method import MethodMaker, Turns
from .rho import cost_blind
from .state import IMBALANCE_TOLERANCE, AdmmState, Mask, peak

_MOST_PLAIN_SWEEPS, _MOST_SWEEPS = 15, 300
# As shares of the imbalance: how alike the LCs must find it, and how well the priced sweeps must know it.
_SETTLED, _KNOWN = 1e-4, 1e-2
_RESERVE_WEIGHT = 1e-6


class Finding(Enum):
    UNASKED = auto()
    UNCLEAR = auto()
    FEASIBLE = auto()
    INFEASIBLE = auto()


class _Pass(Enum):
    PLAIN = auto()
    """No price: no LC is asked for more than is missing."""
    PRICED = auto()
    """Plain sweeps move no more than the imbalance at a time, which is slow where that is slight."""
    DEMAND_FIRST = auto()
    """The grid is known to fail. This tells whether demand or only reserve is short."""


class _SlackState(AdmmState):
    """A dispatch in which the coordinator's block makes up any imbalance, at a cost of steepness/2 × its square."""

    def __init__(self, state: AdmmState, plans: Array, steepness: float) -> None:
        vars(self).update(vars(state))
        self._steepness = steepness
        self.plans, self.marginals = plans.copy(), np.zeros_like(plans)
        missing = state.demand - plans.sum(axis=0)
        self.plans[-1] += missing
        self.measure_plans()
        self.set_price(steepness * missing)
        self.rho = self.natural_rho

    @property
    def own_block_gives_power(self) -> bool:
        return True

    def own_turn(self, target: Array, rho: float | Array) -> Array:
        self.without_slack = plan = super().own_turn(target, np.inf)
        return plan + (target - plan) * (rho / (rho + self._steepness))


class FeasibilityCheck:
    """After an unclear finding it can go on from where it was."""

    name = "feasibility"

    def __init__(self, state: AdmmState, make_method: MethodMaker) -> None:
        """A masked run has no sweeps, and so only the priced pass."""
        self._state, self._make_method, self.hidden = state, make_method, state.hidden
        self.plans = state.plans.copy()
        self.rho = cost_blind(state.rho, state.natural_rho)
        self._enter(_Pass.PRICED if state.hidden else _Pass.PLAIN)

    def _enter(self, next_pass: _Pass) -> None:
        self._pass, self._sweeps = next_pass, 0
        self._reserve_rho = self.rho * _RESERVE_WEIGHT if next_pass is _Pass.DEMAND_FIRST else self.rho
        if next_pass is _Pass.PRICED:
            self._slack = _SlackState(self._state, self.plans, self.rho)
            self._slack.hidden = self.hidden
            self._method = self._make_method(self._slack, tunes_rho=True, step=None)

    def begin(self, present: Mask) -> Turns:
        if self._pass is _Pass.PRICED:
            return self._method.begin(present)
        no_price = np.zeros(self._state.layout.width)
        self._sweep = Sweep(self._state, self.plans, self.plans.copy(), no_price, self.rho, self._reserve_rho)
        return self._sweep

    def imbalance(self) -> Array:
        return self.plans.sum(axis=0) - self._state.demand

    def end(self, answered: Mask) -> Finding | None:
        self._sweeps += 1
        is_least = self._end_priced(answered) if self._pass is _Pass.PRICED else self._end_plain(answered)
        energy, reserve = self._state.layout.split(self.imbalance())
        tolerance = IMBALANCE_TOLERANCE * self._state.power_scale
        if self._pass is _Pass.DEMAND_FIRST:
            return Finding.INFEASIBLE if is_least or peak(energy) <= tolerance or self._sweeps >= _MOST_SWEEPS else None
        if peak(self.imbalance()) <= tolerance:
            return Finding.FEASIBLE
        if is_least and (self.hidden or reserve is None or peak(reserve) <= tolerance):
            return Finding.INFEASIBLE
        if is_least:
            self._enter(_Pass.DEMAND_FIRST)
        elif self._sweeps >= (
            _MOST_PLAIN_SWEEPS if self._pass is _Pass.PLAIN else _MOST_SWEEPS * (1 + 3 * bool(self.hidden))
        ):
            finding = None if self._pass is _Pass.PLAIN else Finding.UNCLEAR
            self._enter(_Pass.PRICED)
            return finding
        return None

    def _end_plain(self, answered: Mask) -> bool:
        """If every LC faced this same imbalance and could not lessen it, it is the least there is."""
        layout = self._state.layout
        self._sweep.end()
        self.marginals = self._sweep.left_overs * layout.filled(self.rho, self._reserve_rho)
        imbalance, left_overs = self.imbalance(), self._sweep.left_overs[np.append(answered, True)]
        if self._pass is _Pass.DEMAND_FIRST:
            imbalance, left_overs = layout.power(imbalance), layout.power(left_overs)
        spread = np.abs(left_overs + imbalance).max()
        return spread <= _SETTLED * peak(imbalance)

    def _end_priced(self, answered: Mask) -> bool:
        slack = self._slack
        self._method.end(answered)
        self.plans = np.vstack((slack.plans[:-1], slack.without_slack))
        self.marginals, self.hidden = slack.marginals, slack.hidden
        errors, worst = slack.errors(~answered), peak(self.imbalance())
        unknown = peak(slack.imbalance) / (_KNOWN * worst) if worst else 0.0
        disagreement = errors.price_gap / (_SETTLED * self.rho * worst) if worst else 0.0
        self._method.prepare(errors._replace(imbalance=unknown, price=disagreement), answered)
        return max(unknown, disagreement) <= 1
