"""The parallel update order, computed from sums alone.

The method is that of parallel.py. Each LC keeps its own target, weight and history, in a `LocalAdmmState`, and the
coordinator keeps their sums. In each round all LCs are sent the same *correction*, π/ρ − imbalance, of which each adds
its weight's share to its plan, and the same Anderson coefficients, the *mix*. The coordinator computes the mix from
inner products that the LCs return as masked sums.
"""

from typing import ClassVar

import numpy as np

from ...casefile.arrays import Array
from ...protocol.masked.local_state import LocalAdmmState
from ...protocol.masked.terms import HISTORY, Sums
from .anderson import ALLOWED_GROWTH, REGULARISATION
from .method import AdmmMethod, ProxRequest
from .parallel import (
    LAST_TUNED_ROUND,
    MIN_WARM_UP,
    RHO_MULTIPLE,
    SHARE_BY_SIZE,
    SHARE_KEPT,
    SURPLUS_SHARE,
    TUNING_PERIOD,
)
from .rho import WarmUp, rebalanced
from .state import AdmmState, BoolArray, Residuals, RoundSummary


class AggregateBlock:
    """The LCs of one epoch, which the coordinator sees as one block."""

    count = 1
    active_method: AdmmMethod | None = None
    """The method whose rows the LCs hold now. Any other must first send them back to a round that they have kept."""


class _AndersonFromProducts:
    """Anderson acceleration from inner products alone. `order` lists the history's entries, oldest first."""

    def __init__(self) -> None:
        self.order: list[int] = []
        self._products, self._moves = np.zeros((HISTORY, HISTORY)), np.zeros(HISTORY)
        self._min_square = np.inf

    def free_entry(self) -> int:
        """Return an unused entry of the history, dropping the oldest if it is full."""
        return self.order.pop(0) if len(self.order) == HISTORY else min(set(range(HISTORY)).difference(self.order))

    def next_mix(self, entry: int, products: Array, square: float, move: float) -> Array:
        """Add an iterate to the history, and return the coefficient of each entry in the next target.

        `products` are the inner products of the new residual with the others, and `square` is that with itself. `move`
        is the squared length of the targets' last move.
        """
        order, mix = self.order, np.zeros(HISTORY)
        if len(order) > 1 and square > ALLOWED_GROWTH**2 * self._min_square:
            # The last guess made things worse: take the plain step that it replaced.
            mix[order[-1]] = 1
            self.order, self._min_square = [], np.inf
            return mix
        self._min_square = min(self._min_square, square)
        self._products[entry], self._products[:, entry], self._products[entry, entry] = products, products, square
        self._moves[entry] = move
        order.append(entry)
        mix[entry] = 1
        known = self._products[np.ix_(order, order)]
        changes = np.diff(known, axis=0)
        gram = np.diff(changes, axis=1)
        damping = REGULARISATION * (gram.trace() + self._moves[order[1:]].sum())
        if 0 < damping < np.inf:
            steps = np.linalg.solve(gram + damping * np.eye(len(gram)), changes[:, -1])
            mix[order] += np.diff(steps, prepend=0, append=0)
        return mix


class MaskedParallel(AdmmMethod):
    """ADMM in parallel order on masked sums.

    `state.price` is the price that the LCs were told, since each must test its own marginal costs against it. The
    result of the dual update is kept apart until the next round.
    """

    name = "masked"
    sequential: ClassVar[bool] = False

    def __init__(self, aggregate: AggregateBlock, state: AdmmState, *, tunes_rho: bool, step: float | None) -> None:
        super().__init__(state, tunes_rho=tunes_rho, step=step)
        self._aggregate = aggregate
        self.warm_up = WarmUp(RHO_MULTIPLE, MIN_WARM_UP)
        self._rounds = 0
        self._tuned_at: Residuals | None = None
        self._price: Array | None = None
        self._next_factors: Array | None = None
        # These are sums over all blocks, with a row for each entry of the history.
        self._images, self._residuals = np.zeros((2, HISTORY, state.layout.width))
        self._anderson: _AndersonFromProducts | None = None
        self._rho = 0.0

    def begin(self, present: BoolArray) -> "MaskedParallel":
        """Begin a round. Set `source`, `entry`, `mix` and `weight_factors`, which its `MaskedCommand` carries."""
        state = self.state
        self.source = None if self._aggregate.active_method is self else self._take_over()
        total = state.plans.sum(axis=0)
        correction = (state.price if self._price is None else self._price) / state.rho - state.imbalance
        if self._anderson is None or self._next_factors is not None or state.rho != self._rho:
            self._anderson = _AndersonFromProducts()
            self.entry, self.mix = 0, np.eye(HISTORY)[0]
        else:
            self.entry = self._anderson.free_entry()
            # The LCs' terms took the correction as unchanged. The sums of their residuals make up for that.
            change = correction - self._correction
            products = self._products[:HISTORY] + self._residuals @ change
            square = self._products[HISTORY] + change @ (2 * (total + self._correction - self._targets) + change)
            self._residuals[self.entry] = total + correction - self._targets
            self.mix = self._anderson.next_mix(self.entry, products, float(square), float(self._products[-1]))
        self._images[self.entry] = total + correction
        self._targets = self.mix @ self._images
        self._correction, self._rho = correction, state.rho
        self.weight_factors, self._next_factors = self._next_factors, None
        if self.weight_factors is not None:
            self._weight = 1 - self._own_weight
            self._own.set_weight(self._own_weight)
            self._own.activity[:] = 0
        self._own.advance(correction, self.entry, self.mix)
        state.set_price(state.rho * (self._targets - state.demand))
        return self

    def _take_over(self) -> int:
        """Become the method whose rows the LCs hold, and return the round that they must go on from."""
        state, summary = self.state, self.state.summary
        assert summary is not None
        self._aggregate.active_method = self
        self._anderson = None
        self._own = LocalAdmmState(state.layout, state.plans[-1].copy(), 1 - summary.weight, 0 * summary.sizes)
        if not summary.weight.all() or self._own.weight[0] < 1e-9 < self._own_participation[0]:
            self._update_weights(summary.sizes, None)
        self._weight = summary.weight
        return summary.round

    @property
    def _own_participation(self) -> Array:
        """For each commodity, whether the coordinator's own block takes a share."""
        return np.array([self.state.own_block_gives_power, True][: self.state.layout.commodities], float)

    def _update_weights(self, sizes: Array, activity: Array | None) -> None:
        """Compute the four factors from which each LC makes its next weight, and the coordinator's own weight.

        `LocalAdmmState.update_weight` applies them. With no `activity`, the weights follow the sizes alone.
        """
        count, own = self._aggregate.count, self._own
        padding = 0.1 * sizes / count + 1e-12 * self.state.power_scale
        padded, own_share = sizes + count * padding, SURPLUS_SHARE * self._own_participation
        by_size = 1 / (padded * (1 + own_share))
        own_weight = own_share / (1 + own_share)
        kept, by_activity, of_size = 0 * sizes, 0 * sizes, 1.0
        if activity is not None:
            moved = activity + own.activity
            of_activity = (1 - SHARE_KEPT) * (1 - SHARE_BY_SIZE) * (moved > 1e-12 * self.state.power_scale)
            kept = kept + SHARE_KEPT
            by_activity = of_activity / np.maximum(moved, 1e-300)
            of_size = 1 - SHARE_KEPT - of_activity
            own_weight = SHARE_KEPT * own.weight + by_activity * own.activity + of_size * own_weight
        self._next_factors = np.array([kept, by_activity, of_size * by_size, of_size * by_size * padding])
        self._own_weight = own_weight * self._own_participation

    def ask(self, start: int, stop: int) -> ProxRequest:
        """Return the two rows that every LC is sent: the correction and the price."""
        return ProxRequest(np.concatenate((self._correction, self.state.price)), [self._rho], [self._rho])

    def accept(self, start: int, stop: int, question: ProxRequest, answers: Array) -> None:
        """Store the sum of the LCs' plans."""
        self.state.plans[0] = answers

    def skip(self, start: int, stop: int) -> None:
        """Do nothing, since a round that lacks a term is given up."""

    def accept_sums(self, round_number: int, sums: Sums) -> None:
        """Store the round's other sums."""
        self._sums = sums
        self.state.summary = RoundSummary(round_number, sums.sizes, self._weight, sums.scalars.flow, sums.gap)

    def end(self, answered: BoolArray) -> None:
        """Take the coordinator's own turn, and make the dual update (11)."""
        state, own, rho = self.state, self._own, self._rho
        state.plans[-1] = state.own_prox(own.target, rho * own.metric if own.weight[0] else rho)
        self._products = self._sums.products + own.answer(state.plans[-1].copy())
        state.marginals[0] = state.price
        state.marginals[-1] = np.where(own.weights > 0, rho * own.metric * (own.target - own.plan), state.price)
        state.update_imbalance()
        self._price = self.dual_update(state.price)

    def prepare(self, residuals: Residuals, answered: BoolArray) -> None:
        """Tune ρ and the weights, if that is due."""
        state = self.state
        self._rounds += 1
        if not self.warm_up.is_over:
            state.rho = self.warm_up.next(state.rho, self._natural_rho)
            self._update_weights(self._sums.sizes, None)
        elif self._rounds % TUNING_PERIOD == 0 and self._rounds <= LAST_TUNED_ROUND:
            self._update_weights(self._sums.sizes, self._sums.activity)
            if self.tunes_rho:
                state.rho = rebalanced(state.rho, residuals, self._tuned_at)
            self._tuned_at = residuals
