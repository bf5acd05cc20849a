"""The parallel schedule on sums alone. Each LC keeps its own target, weight and history, as a Share."""

from typing import ClassVar, NamedTuple
from weakref import WeakSet

import numpy as np

from ...casefile.arrays import Array
from ...protocol.masked.local_state import LocalAdmmState
from ...protocol.masked.terms import HISTORY, Sums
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

REGULARISATION, ALLOWED_GROWTH = 1e-8, 2.0


class AggregateBlock:
    """The LCs of one epoch."""

    def __init__(self) -> None:
        self.count = 1
        self.kept: WeakSet[RoundSummary] = WeakSet()
        self.active_method: object = None
        """The method whose rows their Shares hold."""


class RoundParameters(NamedTuple):
    """What every LC is told in a round."""

    source: int | None
    correction: Array
    price: Array
    entry: int
    mix: Array
    weights: Array | None
    rho: float
    scale: float
    price_scales: tuple[float, float]


class _AndersonFromProducts:
    """Anderson acceleration from inner products alone. The rows are in a ring of places, oldest first in `order`."""

    def __init__(self) -> None:
        self.order: list[int] = []
        self._products, self._moves = np.zeros((HISTORY, HISTORY)), np.zeros(HISTORY)
        self._min_square = np.inf

    def free_entry(self) -> int:
        return self.order.pop(0) if len(self.order) == HISTORY else min(set(range(HISTORY)).difference(self.order))

    def next_mix(self, entry: int, products: Array, square: float, move: float) -> Array:
        """`products` are those of the new residual with the others, and `square` that with itself."""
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
    """`state.price` is the price that the LCs were told, since each must test its own marginal costs against it."""

    name = "masked"
    sequential: ClassVar[bool] = False

    def __init__(self, aggregate: AggregateBlock, state: AdmmState, *, tunes_rho: bool, step: float | None) -> None:
        super().__init__(state, tunes_rho=tunes_rho)
        self._aggregate, self._step = aggregate, step
        self.warm_up, self._rounds = WarmUp(RHO_MULTIPLE, MIN_WARM_UP), 0
        self._tuned_at: Residuals | None = None
        self._price: Array | None = None
        self._weight_factors: Array | None = None
        # Sums over all blocks, by place.
        self._images, self._residuals = np.zeros((2, HISTORY, state.layout.width))
        self._anderson: _AndersonFromProducts | None = None
        self._rho = 0.0

    def begin(self, present: BoolArray) -> "MaskedParallel":
        state, summary, source = self.state, self.state.summary, None
        assert summary is not None
        if self._aggregate.active_method is not self:
            self._aggregate.active_method, source, self._anderson = self, summary.round, None
            self._own = LocalAdmmState(state.layout, state.plans[-1].copy(), 1 - summary.weight, 0 * summary.sizes)
            if not summary.weight.all() or self._own.weight[0] < 1e-9 < self._own_participation[0]:
                self._update_weights(summary.sizes, None)
            self._weight = summary.weight
        rho, total = state.rho, state.plans.sum(axis=0)
        correction = (state.price if self._price is None else self._price) / rho - state.imbalance
        if self._anderson is None or self._weight_factors is not None or rho != self._rho:
            self._anderson, entry, mix = _AndersonFromProducts(), 0, np.eye(HISTORY)[0]
        else:
            entry, change = self._anderson.free_entry(), correction - self._correction
            # The LCs' terms took the pull as unchanged. The sums of their residuals make up for that.
            products = self._products[:HISTORY] + self._residuals @ change
            square = self._products[HISTORY] + change @ (2 * (total + self._correction - self._targets) + change)
            self._residuals[entry] = total + correction - self._targets
            mix = self._anderson.next_mix(entry, products, float(square), float(self._products[-1]))
        self._images[entry] = total + correction
        self._targets, self._correction, self._rho = mix @ self._images, correction, rho
        weights, self._weight_factors = self._weight_factors, None
        if weights is not None:
            self._weight = 1 - self._own_weight
            self._own.set_weight(self._own_weight)
            self._own.activity[:] = 0
        self._own.advance(correction, entry, mix)
        state.set_price(rho * (self._targets - state.demand))
        scales = min(state.typical_price, state.price_scale), state.price_scale
        self.advance = RoundParameters(
            source, correction, state.price, entry, mix, weights, rho, state.power_scale, scales
        )
        return self

    @property
    def _own_participation(self) -> Array:
        """For each commodity, whether the coordinator's own block takes a share."""
        return np.array([self.state.own_block_gives_power, True][: self.state.layout.commodities], float)

    def _update_weights(self, sizes: Array, activity: Array | None) -> None:
        """Each LC works out its new weight from its own size and activity, and these factors of the sums."""
        count, own = self._aggregate.count, self._own
        padding = 0.1 * sizes / count + 1e-12 * self.state.power_scale
        padded, own_share = sizes + count * padding, SURPLUS_SHARE * self._own_participation
        by_size = 1 / (padded * (1 + own_share))
        own_weight, kept, by_activity, of_size = own_share / (1 + own_share), 0 * sizes, 0 * sizes, 1.0
        if activity is not None:
            moved = activity + own.activity
            of_activity = (1 - SHARE_KEPT) * (1 - SHARE_BY_SIZE) * (moved > 1e-12 * self.state.power_scale)
            kept, by_activity, of_size = (
                kept + SHARE_KEPT,
                of_activity / np.maximum(moved, 1e-300),
                1 - SHARE_KEPT - of_activity,
            )
            own_weight = SHARE_KEPT * own.weight + by_activity * own.activity + of_size * own_weight
        self._weight_factors = np.array([kept, by_activity, of_size * by_size, of_size * by_size * padding])
        self._own_weight = own_weight * self._own_participation

    def ask(self, start: int, stop: int) -> ProxRequest:
        return ProxRequest(np.concatenate((self.advance.correction, self.advance.price)), [self._rho], [self._rho])

    def accept(self, start: int, stop: int, question: ProxRequest, answers: Array) -> None:
        self.state.plans[0] = answers

    def skip(self, start: int, stop: int) -> None:
        """A sum lacks no term, or is given up."""

    def take(self, number: int, sums: Sums) -> None:
        self._sums = sums
        self.state.summary = summary = RoundSummary(number, sums.sizes, self._weight, sums.scalars.flow, sums.gap)
        self._aggregate.kept.add(summary)

    def end(self, answered: BoolArray) -> None:
        state, own, rho = self.state, self._own, self._rho
        state.plans[-1] = state.own_prox(own.target, rho * own.metric if own.weight[0] else rho)
        self._products = self._sums.products + own.answer(state.plans[-1].copy())
        state.marginals[0] = state.price
        state.marginals[-1] = np.where(own.weights > 0, rho * own.metric * (own.target - own.plan), state.price)
        state.update_imbalance()
        self._price = state.price - (self._step or rho) * state.imbalance

    def prepare(self, residuals: Residuals, answered: BoolArray) -> None:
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
