"""The feasibility check, which finds whether the microgrid can balance at any price.

An imbalance that stands still may mean that it cannot, or only that the price has far to go. Sweeps with a ρ that
dwarfs every cost settle the matter, since they minimise the imbalance.
"""

from enum import Enum, auto

import numpy as np

from ...casefile.arrays import Array
from .gauss_seidel import GaussSeidelSweep
from .method import MethodFactory, Turns
from .rho import for_feasibility_check
from .state import IMBALANCE_TOLERANCE, AdmmState, BoolArray, max_norm

_MAX_PLAIN_SWEEPS, _MAX_SWEEPS, _MAX_MASKED_ROUNDS = 15, 300, 1200
# As shares of the imbalance: how alike the LCs must find it, and how well the priced sweeps must know it.
_SETTLED, _KNOWN = 1e-4, 1e-2
_RESERVE_WEIGHT = 1e-6


class Feasibility(Enum):
    """What is known of whether the microgrid can balance."""

    UNCHECKED = auto()
    UNCLEAR = auto()
    FEASIBLE = auto()
    INFEASIBLE = auto()


class _CheckPass(Enum):
    """The kinds of sweep that the check makes, in the order in which it tries them."""

    PLAIN = auto()
    """Sweeps with no price, so that no LC is asked for more than is missing."""
    PRICED = auto()
    """Full ADMM with a slack. Plain sweeps move no more than the imbalance at a time, which is slow if it is slight."""
    DEMAND_FIRST = auto()
    """Sweeps that all but ignore reserve, once infeasibility is proven, to tell if demand or only reserve is short."""


class _SlackState(AdmmState):
    """A dispatch in which the coordinator's block makes up any imbalance, at a cost of steepness/2 × its square."""

    def __init__(self, state: AdmmState, plans: Array, steepness: float) -> None:
        vars(self).update(vars(state))
        self._steepness = steepness
        self.plans, self.marginals = plans.copy(), np.zeros_like(plans)
        missing = state.demand - plans.sum(axis=0)
        self.plans[-1] += missing
        self.update_imbalance()
        self.set_price(steepness * missing)
        self.rho = self.natural_rho

    @property
    def own_block_gives_power(self) -> bool:
        return True

    def own_prox(self, target: Array, rho: float | Array) -> Array:
        self.without_slack = plan = super().own_prox(target, np.inf)
        return plan + (target - plan) * (rho / (rho + self._steepness))


class FeasibilityCheck:
    """The subproblem that minimises the imbalance. After an unclear finding it can be resumed."""

    name = "feasibility"

    def __init__(self, state: AdmmState, make_method: MethodFactory) -> None:
        """Start from the plans of `state`. A masked run has no sweeps, and so only the priced pass."""
        self._state, self._make_method, self.summary = state, make_method, state.summary
        self.plans = state.plans.copy()
        self.rho = for_feasibility_check(state.rho, state.natural_rho)
        self._enter(_CheckPass.PRICED if state.summary else _CheckPass.PLAIN)

    def _enter(self, next_pass: _CheckPass) -> None:
        self._pass, self._sweeps = next_pass, 0
        self._reserve_rho = self.rho * _RESERVE_WEIGHT if next_pass is _CheckPass.DEMAND_FIRST else self.rho
        if next_pass is _CheckPass.PRICED:
            self._slack = _SlackState(self._state, self.plans, self.rho)
            self._slack.summary = self.summary
            self._method = self._make_method(self._slack, tunes_rho=True, step=None)

    def begin(self, present: BoolArray) -> Turns:
        """Begin an iteration, and return its turns."""
        if self._pass is _CheckPass.PRICED:
            return self._method.begin(present)
        no_price = np.zeros(self._state.layout.width)
        self._sweep = GaussSeidelSweep(
            self._state, self.plans, self.plans.copy(), no_price, self.rho, self._reserve_rho
        )
        return self._sweep

    def imbalance(self) -> Array:
        """Return the imbalance of the check's own plans."""
        return self.plans.sum(axis=0) - self._state.demand

    def end(self, answered: BoolArray) -> Feasibility | None:
        """End an iteration, and return the finding, or None if the check goes on."""
        self._sweeps += 1
        is_minimal = self._end_priced(answered) if self._pass is _CheckPass.PRICED else self._end_plain(answered)
        energy, reserve = self._state.layout.split(self.imbalance())
        tolerance = IMBALANCE_TOLERANCE * self._state.power_scale
        if self._pass is _CheckPass.DEMAND_FIRST:
            is_over = is_minimal or max_norm(energy) <= tolerance or self._sweeps >= _MAX_SWEEPS
            return Feasibility.INFEASIBLE if is_over else None
        if max_norm(self.imbalance()) <= tolerance:
            return Feasibility.FEASIBLE
        if is_minimal and (self.summary or reserve is None or max_norm(reserve) <= tolerance):
            return Feasibility.INFEASIBLE
        if is_minimal:
            self._enter(_CheckPass.DEMAND_FIRST)
        elif self._pass is _CheckPass.PLAIN and self._sweeps >= _MAX_PLAIN_SWEEPS:
            self._enter(_CheckPass.PRICED)
        elif self._sweeps >= (_MAX_MASKED_ROUNDS if self.summary else _MAX_SWEEPS):
            self._enter(_CheckPass.PRICED)
            return Feasibility.UNCLEAR
        return None

    def _end_plain(self, answered: BoolArray) -> bool:
        """End a sweep, and return whether the imbalance is minimal: every LC faced it and could not lessen it."""
        layout = self._state.layout
        self._sweep.end()
        self.marginals = self._sweep.remainders * layout.filled(self.rho, self._reserve_rho)
        imbalance, remainders = self.imbalance(), self._sweep.remainders[np.append(answered, True)]
        if self._pass is _CheckPass.DEMAND_FIRST:
            imbalance, remainders = layout.power(imbalance), layout.power(remainders)
        spread = np.abs(remainders + imbalance).max()
        return spread <= _SETTLED * max_norm(imbalance)

    def _end_priced(self, answered: BoolArray) -> bool:
        """End an iteration with the slack, and return whether it has converged to the least imbalance."""
        slack = self._slack
        self._method.end(answered)
        self.plans = np.vstack((slack.plans[:-1], slack.without_slack))
        self.marginals, self.summary = slack.marginals, slack.summary
        residuals, worst = slack.residuals(~answered), max_norm(self.imbalance())
        unknown = max_norm(slack.imbalance) / (_KNOWN * worst) if worst else 0.0
        disagreement = residuals.price_gap / (_SETTLED * self.rho * worst) if worst else 0.0
        self._method.prepare(residuals._replace(primal=unknown, dual=disagreement), answered)
        return max(unknown, disagreement) <= 1
