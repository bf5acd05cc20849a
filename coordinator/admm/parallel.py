"""The parallel update order, exchange ADMM (Boyd et al. 2011, §7.3.2), whose convergence is proven.

LC i takes up a share wᵢ of the imbalance and has the penalty ρ/wᵢ. Shares follow first the LCs' sizes and then how
much they move, so that the work goes to those who can still respond. The proof needs the shares and ρ to settle, so
tuning ends after a fixed number of rounds.
"""

from typing import ClassVar

import numpy as np

from ...casefile.arrays import Array
from .anderson import Anderson
from .method import AdmmMethod, ProxRequest
from .rho import WarmUp, rebalanced
from .state import AdmmState, BoolArray, Residuals

RHO_MULTIPLE = 0.5
_MEMORY = 10
MIN_WARM_UP = 15
TUNING_PERIOD = 25
LAST_TUNED_ROUND = 1500
SHARE_KEPT, SHARE_BY_SIZE = 0.3, 0.05
"""At each tuning, the part of a share that is kept, and the part of the rest that follows size and not activity."""
SURPLUS_SHARE = 0.3
"""The share of the coordinator's own block, relative to that of all LCs together."""


class Parallel(AdmmMethod):
    """ADMM in which all LCs answer at once. An iteration takes O(LCs × slots) time in the coordinator."""

    name = "parallel"
    sequential: ClassVar[bool] = False

    def __init__(self, state: AdmmState, *, tunes_rho: bool, step: float | None) -> None:
        super().__init__(state, tunes_rho=tunes_rho, step=step)
        self.warm_up = WarmUp(RHO_MULTIPLE, MIN_WARM_UP)
        self._rounds = 0
        self._anderson = Anderson(_MEMORY, state.plans.size)
        # These have a row per block and a column per commodity.
        self._sizes = np.abs(state.layout.by_commodity(state.plans)).max(axis=2)
        self._activity = np.zeros_like(self._sizes)
        self._shares = self._shares_by_size()
        self._present: BoolArray | None = None
        """The LCs for which the weights and targets were made, or None if these must be made again."""
        self._tuned_at: Residuals | None = None

    def _shares_by_size(self) -> Array:
        shares = self._sizes + 0.1 * self._sizes.mean(axis=0) + 1e-12 * self.state.power_scale
        shares[-1] = SURPLUS_SHARE * shares[:-1].sum(axis=0)
        if self.state.lost_load_price is None:
            shares[-1, 0] = 0
        return shares / shares.sum(axis=0)

    def begin(self, present: BoolArray) -> "Parallel":
        """Begin an iteration, dividing the imbalance anew if the shares or the LCs present have changed."""
        self._earlier_plans = self.state.plans.copy()
        if self._present is not None and (present == self._present).all():
            return self
        self._present = present
        shares = self._shares * np.append(present, True)[:, None]
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        self._weights = np.repeat(shares, self.state.layout.slots, axis=1)
        self._rhos = self.state.rho / np.where(shares > 0, shares, 1)
        self._metric = np.sqrt(np.repeat(self._rhos, self.state.layout.slots, axis=1) / self.state.rho)
        self._targets = self._plain_targets()
        self._anderson.reset()
        return self

    def _plain_targets(self) -> Array:
        """Return the targets without acceleration: each plan plus its share of π/ρ − imbalance."""
        state = self.state
        return state.plans + self._weights * (state.price / state.rho - state.imbalance)

    def ask(self, start: int, stop: int) -> ProxRequest:
        """Return these LCs' targets, and each one's penalty ρ/wᵢ for power and for reserve."""
        rhos = self._rhos[start:stop]
        return ProxRequest(self._targets[start:stop].ravel(), rhos[:, 0].tolist(), rhos[:, -1].tolist())

    def accept(self, start: int, stop: int, question: ProxRequest, answers: Array) -> None:
        """Store these LCs' plans."""
        self.state.plans[start:stop] = answers.reshape(stop - start, -1)

    def skip(self, start: int, stop: int) -> None:
        """Have the next iteration divide the imbalance anew."""
        self._present = None

    def end(self, answered: BoolArray) -> None:
        """Take the coordinator's own turn, update the marginal costs, and make the dual update (11)."""
        state = self.state
        state.plans[-1] = state.own_prox(self._targets[-1], np.repeat(self._rhos[-1], state.layout.slots))
        rows = np.append(answered, True)
        marginals = (self._targets - state.plans) * (state.rho * self._metric**2)
        state.marginals[rows] = marginals[rows]
        # The targets add up to demand + π/ρ, whether or not acceleration has moved them.
        asked_price = state.rho * (self._targets.sum(axis=0) - state.demand)
        state.update_imbalance()
        state.set_price(self.dual_update(asked_price))
        if state.lost_load_price is None:
            # The coordinator's block then holds no power, so it agrees with any energy price.
            state.layout.power(state.marginals[-1])[:] = state.layout.power(state.price)

    def prepare(self, residuals: Residuals, answered: BoolArray) -> None:
        """Tune ρ and the shares if that is due, and otherwise accelerate the targets."""
        state = self.state
        self._rounds += 1
        if not self.warm_up.is_over:
            state.rho = self.warm_up.next(state.rho, self._natural_rho)
            self._sizes = np.maximum(self._sizes, np.abs(state.layout.by_commodity(state.plans)).max(axis=2))
            self._shares = self._shares_by_size()
            self._present = None
            return
        self._activity += np.linalg.norm(state.layout.by_commodity(state.plans - self._earlier_plans), axis=2)
        if self._rounds % TUNING_PERIOD == 0 and self._rounds <= LAST_TUNED_ROUND:
            self._retune(residuals)
        elif self._present is not None:
            point = (self._targets * self._metric).ravel()
            image = (self._plain_targets() * self._metric).ravel()
            self._targets = self._anderson.next_point(point, image).reshape(state.plans.shape) / self._metric

    def _retune(self, residuals: Residuals) -> None:
        """Move the shares toward the LCs that have moved most since the last tuning, and rebalance ρ."""
        by_activity = self._activity / np.maximum(self._activity.sum(axis=0), 1e-300)
        wanted = (1 - SHARE_BY_SIZE) * by_activity + SHARE_BY_SIZE * self._shares_by_size()
        self._shares = SHARE_KEPT * self._shares + (1 - SHARE_KEPT) * wanted / wanted.sum(axis=0)
        self._activity[:] = 0
        if self.tunes_rho:
            self.state.rho = rebalanced(self.state.rho, residuals, self._tuned_at)
        self._tuned_at = residuals
        self._present = None
