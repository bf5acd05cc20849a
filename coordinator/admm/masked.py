"""The parallel schedule on sums alone. Each LC keeps its own target, weight and history, as a Share."""

from typing import ClassVar, NamedTuple
from weakref import WeakSet

import numpy as np

from ...casefile.arrays import Array
from ...protocol.masked.local_state import LocalAdmmState
from ...protocol.masked.terms import MEMORY, Sums
from .method import Method, ProxRequest
from .parallel import LAST_TUNED_ROUND, RHO_MULTIPLE, SHARE_BY_SIZE, SHARE_KEPT, SURPLUS_SHARE, TUNING_PERIOD, WARM_UP
from .rho import WarmUp, rebalanced
from .state import AdmmState, Hidden, Mask, Residuals

_REGULARISATION, _ALLOWED_GROWTH = 1e-8, 2.0


class AggregateBlock:
    """The LCs of one epoch."""

    def __init__(self) -> None:
        self.count = 1
        self.kept: WeakSet[Hidden] = WeakSet()
        self.speaking_to: object = None
        """The method whose rows their Shares hold."""


class Advance(NamedTuple):
    """What every LC is told in a round."""

    source: int | None
    pull: Array
    price: Array
    place: int
    mix: Array
    weights: Array | None
    rho: float
    scale: float
    price_scales: tuple[float, float]


class _Mixing:
    """Anderson acceleration from inner products alone. The rows are in a ring of places, oldest first in `order`."""

    def __init__(self) -> None:
        self.order: list[int] = []
        self._products, self._moves = np.zeros((MEMORY, MEMORY)), np.zeros(MEMORY)
        self._least = np.inf

    def free_place(self) -> int:
        return self.order.pop(0) if len(self.order) == MEMORY else min(set(range(MEMORY)).difference(self.order))

    def next_mix(self, place: int, products: Array, square: float, move: float) -> Array:
        """`products` are those of the new residual with the others, and `square` that with itself."""
        order, mix = self.order, np.zeros(MEMORY)
        if len(order) > 1 and square > _ALLOWED_GROWTH**2 * self._least:
            # The last guess made things worse: take the plain step that it replaced.
            mix[order[-1]] = 1
            self.order, self._least = [], np.inf
            return mix
        self._least = min(self._least, square)
        self._products[place], self._products[:, place], self._products[place, place] = products, products, square
        self._moves[place] = move
        order.append(place)
        mix[place] = 1
        known = self._products[np.ix_(order, order)]
        changes = np.diff(known, axis=0)
        gram = np.diff(changes, axis=1)
        damping = _REGULARISATION * (gram.trace() + self._moves[order[1:]].sum())
        if 0 < damping < np.inf:
            steps = np.linalg.solve(gram + damping * np.eye(len(gram)), changes[:, -1])
            mix[order] += np.diff(steps, prepend=0, append=0)
        return mix


class MaskedParallel(Method):
    """`state.price` is the price that the LCs were told, since each must test its own marginal costs against it."""

    name = "masked"
    sequential: ClassVar[bool] = False

    def __init__(self, crowd: AggregateBlock, state: AdmmState, *, tunes_rho: bool, step: float | None) -> None:
        super().__init__(state, tunes_rho=tunes_rho)
        self._crowd, self._step = crowd, step
        self.warm_up, self._rounds = WarmUp(RHO_MULTIPLE, WARM_UP), 0
        self._tuned_at: Residuals | None = None
        self._price: Array | None = None
        self._weights: Array | None = None
        # Sums over all blocks, by place.
        self._images, self._residuals = np.zeros((2, MEMORY, state.layout.width))
        self._mixing: _Mixing | None = None
        self._rho = 0.0

    def begin(self, present: Mask) -> "MaskedParallel":
        state, hidden, source = self.state, self.state.hidden, None
        assert hidden is not None
        if self._crowd.speaking_to is not self:
            self._crowd.speaking_to, source, self._mixing = self, hidden.round, None
            self._own = LocalAdmmState(state.layout, state.plans[-1].copy(), 1 - hidden.weight, 0 * hidden.sizes)
            if not hidden.weight.all() or self._own.weight[0] < 1e-9 < self._takes_power[0]:
                self._reweigh(hidden.sizes, None)
            self._weight = hidden.weight
        rho, total = state.rho, state.plans.sum(axis=0)
        pull = (state.price if self._price is None else self._price) / rho - state.imbalance
        if self._mixing is None or self._weights is not None or rho != self._rho:
            self._mixing, place, mix = _Mixing(), 0, np.eye(MEMORY)[0]
        else:
            place, change = self._mixing.free_place(), pull - self._pull
            # The LCs' terms took the pull as unchanged. The sums of their residuals make up for that.
            products = self._products[:MEMORY] + self._residuals @ change
            square = self._products[MEMORY] + change @ (2 * (total + self._pull - self._targets) + change)
            self._residuals[place] = total + pull - self._targets
            mix = self._mixing.next_mix(place, products, float(square), float(self._products[-1]))
        self._images[place] = total + pull
        self._targets, self._pull, self._rho = mix @ self._images, pull, rho
        weights, self._weights = self._weights, None
        if weights is not None:
            self._weight = 1 - self._own_weight
            self._own.set_weight(self._own_weight)
            self._own.activity[:] = 0
        self._own.advance(pull, place, mix)
        state.set_price(rho * (self._targets - state.demand))
        scales = min(state.typical_price, state.price_scale), state.price_scale
        self.advance = Advance(source, pull, state.price, place, mix, weights, rho, state.power_scale, scales)
        return self

    @property
    def _takes_power(self) -> Array:
        """For each commodity, whether the coordinator's own block takes a share."""
        return np.array([self.state.own_block_gives_power, True][: self.state.layout.commodities], float)

    def _reweigh(self, sizes: Array, activity: Array | None) -> None:
        """Each LC works out its new weight from its own size and activity, and these factors of the sums."""
        count, own = self._crowd.count, self._own
        padding = 0.1 * sizes / count + 1e-12 * self.state.power_scale
        padded, own_share = sizes + count * padding, SURPLUS_SHARE * self._takes_power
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
        self._weights = np.array([kept, by_activity, of_size * by_size, of_size * by_size * padding])
        self._own_weight = own_weight * self._takes_power

    def ask(self, start: int, stop: int) -> ProxRequest:
        return ProxRequest(np.concatenate((self.advance.pull, self.advance.price)), [self._rho], [self._rho])

    def accept(self, start: int, stop: int, question: ProxRequest, answers: Array) -> None:
        self.state.plans[0] = answers

    def skip(self, start: int, stop: int) -> None:
        """A sum lacks no term, or is given up."""

    def take(self, number: int, sums: Sums) -> None:
        self._sums = sums
        self.state.hidden = hidden = Hidden(number, sums.sizes, self._weight, sums.figures.flow, sums.gap)
        self._crowd.kept.add(hidden)

    def end(self, answered: Mask) -> None:
        state, own, rho = self.state, self._own, self._rho
        state.plans[-1] = state.own_turn(own.target, rho * own.metric if own.weight[0] else rho)
        self._products = self._sums.products + own.answer(state.plans[-1].copy())
        state.marginals[0] = state.price
        state.marginals[-1] = np.where(own.weights > 0, rho * own.metric * (own.target - own.plan), state.price)
        state.measure_plans()
        self._price = state.price - (self._step or rho) * state.imbalance

    def prepare(self, errors: Residuals, answered: Mask) -> None:
        state = self.state
        self._rounds += 1
        if not self.warm_up.is_over:
            state.rho = self.warm_up.next(state.rho, self._natural_rho)
            self._reweigh(self._sums.sizes, None)
        elif self._rounds % TUNING_PERIOD == 0 and self._rounds <= LAST_TUNED_ROUND:
            self._reweigh(self._sums.sizes, self._sums.activity)
            if self.tunes_rho:
                state.rho = rebalanced(state.rho, errors, self._tuned_at)
            self._tuned_at = errors
