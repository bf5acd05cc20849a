"""The ADMM iterates, and the primal and dual residuals that measure how far they are from optimal."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...casefile.arrays import Array
from ...casefile.grid import Grid
from ...protocol.rows import Row, RowLayout
from . import rho

BoolArray = NDArray[np.bool_]

IMBALANCE_TOLERANCE = 1e-5
PRICE_TOLERANCE = 1e-4
# Where every price is zero, marginal costs must agree to PRICE_TOLERANCE of this much money an hour.
# Powers below 1 count as 1: a demand that is only rounding must not make every price negligible.
_NEGLIGIBLE_MONEY = 1e-5
_EPSILON = 2.0**-52


class Residuals(NamedTuple):
    """The residuals of the stopping test. `primal` and `dual` are in tolerances, so 1 or less passes.

    `primal` is the largest imbalance. `dual` is the largest gap between a marginal cost and the price, relative to the
    price, and `price_gap` is the largest such gap in units of price.
    """

    primal: float
    dual: float
    price_gap: float

    @property
    def worst(self) -> float:
        """The larger of the two residuals, in tolerances."""
        return max(self.primal, self.dual)


class DualSnapshot(NamedTuple):
    """A price and a ρ to return to."""

    price: Array
    rho: float


class RoundSummary(NamedTuple):
    """What the coordinator of a masked run knows of the plans of one round, whose rows only the LCs hold.

    `sizes`, `weight` and `flow` are sums over the LCs. `gap` bounds their largest dual residual, in tolerances.
    """

    round: int
    sizes: Array
    weight: Array
    flow: float
    gap: float


class AdmmState:
    """The plans, marginal costs, price and ρ of a dispatch.

    The matrices have a row for each LC and a last one for the coordinator's own block, which sheds load and absorbs
    surplus reserve. `marginals` are μ = ρ·(target − plan), the marginal costs at `plans`; they stay true however old
    the answers are. `price` is π, the paper's −λ.
    """

    def __init__(self, grid: Grid) -> None:
        self.layout, self.count = RowLayout.of(grid), len(grid.agents)
        self.demand = self.layout.join(Row(grid.fixed_load, grid.spinning_reserve))
        self.plans = np.zeros((self.count + 1, self.layout.width))
        self.marginals = np.zeros_like(self.plans)
        self.lost_load_price: float | Array | None = grid.lost_load_price
        """The price at which the coordinator's block supplies power. In a shortage it differs from slot to slot."""
        self.missing_reserve_price: float | None = None
        self.sheddable: Array | float = grid.fixed_load.clip(0)
        if grid.shortfall_prices:
            self.lost_load_price, self.missing_reserve_price = grid.shortfall_prices
        if self.missing_reserve_price is not None:
            self.sheddable = np.inf
        self._mean_demand = float(np.abs(grid.fixed_load).mean())
        self._mean_reserve = float(grid.spinning_reserve.mean())
        self._max_flow = 0.0
        self.summary: RoundSummary | None = None
        """Set only in a masked run, where the one LC's row is the sum of them all."""
        self.earlier_price_scale = 0.0
        """In rolling dispatch, the price scale of earlier windows, which still counts in one where energy is free."""
        self.update_imbalance()
        self.set_price(np.zeros(self.layout.width))
        self.rho = grid.admm.rho or rho.initial(self.power_scale)

    @property
    def own_block_gives_power(self) -> bool:
        """Whether the coordinator's own block can supply power, by shedding load."""
        return self.lost_load_price is not None

    def own_prox(self, target: Array, rho: float | Array) -> Array:
        """Return the proximal step of the coordinator's own block: the load shed, and the surplus reserve."""
        power = self.layout.power
        plan = np.minimum(target, 0.0)
        if self.lost_load_price is None:
            power(plan)[:] = 0
        else:
            power_rho = power(rho) if isinstance(rho, np.ndarray) else rho
            shed = np.maximum(power(target) - self.lost_load_price / power_rho, 0)
            power(plan)[:] = np.minimum(shed, self.sheddable)
        if self.missing_reserve_price is not None and self.layout.has_reserve:
            reserve = self.layout.reserve
            reserve(plan)[:] += np.maximum(reserve(target - self.missing_reserve_price / rho), 0)
        return plan

    def own_cost(self, plan: Array) -> float:
        """Return the cost of a plan of the coordinator's own block, in money an hour summed over the slots."""
        price, shed = self.lost_load_price, self.layout.power(plan)
        cost = float(price @ shed) if isinstance(price, np.ndarray) else (price or 0.0) * float(shed.sum())
        if self.missing_reserve_price is not None:
            cost += self.missing_reserve_price * float(self.layout.reserve(plan).clip(0).sum())
        return cost

    @property
    def unserved(self) -> Array:
        """The fixed load that is shed in each slot."""
        return self.layout.power(self.plans[-1])

    def set_price(self, price: Array) -> None:
        """Set the price, and the scale against which gaps from the price are measured."""
        self.price = price
        mean = max(np.add.reduce(np.abs(price).reshape(-1, self.layout.slots), 1).tolist()) / self.layout.slots
        self.min_price_scale = max(_NEGLIGIBLE_MONEY / max(self.power_scale, 1), self.earlier_price_scale / 3)
        self.price_scale = max(mean, self.min_price_scale)

    @property
    def dual_snapshot(self) -> DualSnapshot:
        """The present price and ρ."""
        return DualSnapshot(self.price, self.rho)

    def restore_dual(self, dual_snapshot: DualSnapshot) -> None:
        """Go back to an earlier price and ρ."""
        self.set_price(dual_snapshot.price)
        self.rho = dual_snapshot.rho

    def update_imbalance(self) -> None:
        """Recompute the imbalance, supply − demand in (2h) and (2e), and the power scale from the plans."""
        self.imbalance: Array = np.add.reduce(self.plans) - self.demand
        if self.summary is None:
            traded = float(np.add.reduce(np.abs(self.layout.power(self.plans)), None))
        else:
            traded = self.summary.flow
        self._flow = traded / (2 * self.layout.slots)
        self._max_flow = max(self._max_flow, self._flow)
        # Mean demand. Where there is next to none, the power that the LCs trade among themselves.
        if self._mean_demand:
            self.power_scale = max(self._mean_demand, 1e-3 * self._flow)
        else:
            self.power_scale = max(self._flow, 1e-4 * self._max_flow) or self._mean_reserve or 1.0

    @property
    def primal_residual(self) -> float:
        """The paper's primal residual ξ (7): the Euclidean norm of the imbalance, here with that of reserve."""
        return norm(self.imbalance)

    @property
    def natural_rho(self) -> float:
        """A typical price over a typical power."""
        return self.price_scale / max(self.power_scale, self._flow / 2)

    @property
    def typical_price(self) -> float:
        """The mean price, unless spikes have raised that far above the median."""
        sizes = np.abs(self.layout.power(self.price))
        sizes.sort()
        median = sizes.item(self.layout.slots // 2)
        return min(max(10 * median, self.price_scale / 100, self.min_price_scale), self.price_scale)

    @property
    def turnover(self) -> float:
        """The value of the LCs' trade, in money an hour summed over the slots."""
        if self.summary:
            return self.price_scale * self.summary.flow / 2
        return float(np.abs(self.price) @ np.abs(self.plans).sum(axis=0)) / 2

    @property
    def disagreement(self) -> float:
        """About what the LCs could still gain by equalising marginal costs, in the units of `turnover`."""
        if self.summary:
            return self.summary.gap * PRICE_TOLERANCE * self.turnover / 5
        return float(np.abs(self.marginals - self.price).mean(axis=0) @ np.abs(self.plans).sum(axis=0))

    def residuals(self, ignored: BoolArray) -> Residuals:
        """Return the primal and dual residuals, leaving out the marginal costs of the `ignored` LCs."""
        gaps = np.abs(self.marginals - self.price)
        if np.count_nonzero(ignored):
            gaps[:-1][ignored] = 0
        # A large ρ multiplies rounding in the plans, which could hide a real gap.
        rounding = self.rho * _EPSILON * self._flow
        gap = gaps.item(gaps.argmax()) + rounding
        # One spike must not loosen the test in all the other slots.
        scale, floor = self.price_scale, self.typical_price
        if floor >= scale:
            relative_gap = gap / scale
        else:
            relative_gap = max_norm((gaps.max(axis=0) + rounding) / np.abs(self.price).clip(floor, scale))
        if self.summary:
            reported_gap = self.summary.gap * PRICE_TOLERANCE
            gap, relative_gap = max(gap, reported_gap * scale), max(relative_gap, reported_gap)
        imbalance = max_norm(self.imbalance) / self.power_scale
        return Residuals(imbalance / IMBALANCE_TOLERANCE, relative_gap / PRICE_TOLERANCE, gap)


def max_norm(values: Array) -> float:
    """Return the largest absolute value in a vector."""
    sizes = np.abs(values)
    return sizes.item(sizes.argmax())


def norm(values: Array) -> float:
    """Return the Euclidean norm of a vector."""
    return math.sqrt(values.dot(values))
