"""What the coordinator knows of the dispatch, and how far that is from optimal."""

import math
from dataclasses import dataclass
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
    """`imbalance` and `price` are multiples of their tolerances, so 1 or less passes."""

    primal: float
    dual: float
    price_gap: float

    @property
    def worst(self) -> float:
        return max(self.primal, self.dual)


class DualSnapshot(NamedTuple):
    """A price and a ρ to return to."""

    price: Array
    rho: float


@dataclass(frozen=True, eq=False)
class RoundSummary:
    """What stands for the LCs' own rows in a masked run. They keep those of `round` for as long as this is alive."""

    round: int
    sizes: Array
    weight: Array
    flow: float
    gap: float
    """Their largest, in tolerances."""

    def __deepcopy__(self, memo: object) -> "RoundSummary":
        return self


class AdmmState:
    """A row per LC and a last one for the coordinator's own block, which sheds load and absorbs surplus reserve.

    `marginals` are μ = ρ·(target − plan), the marginal costs at `plans`; they stay true however old the answers are.
    """

    def __init__(self, grid: Grid) -> None:
        self.layout, self.count = RowLayout.of(grid), len(grid.agents)
        self.demand = self.layout.join(Row(grid.fixed_load, grid.spinning_reserve))
        self.plans = np.zeros((self.count + 1, self.layout.width))
        self.marginals = np.zeros_like(self.plans)
        self.lost_load_price = grid.lost_load_price
        self._sheddable = grid.fixed_load.clip(0)
        self._mean_demand = float(np.abs(grid.fixed_load).mean())
        self._mean_reserve = float(grid.spinning_reserve.mean())
        self._max_flow = 0.0
        self.summary: RoundSummary | None = None
        """In a masked run, the one LC is the sum of them all."""
        self.earlier_price_scale = 0.0
        """In rolling dispatch, that of earlier windows, which still counts in one where energy is free."""
        self.update_imbalance()
        self.set_price(np.zeros(self.layout.width))
        self.rho = grid.admm.rho or rho.initial(self.power_scale)

    @property
    def own_block_gives_power(self) -> bool:
        return self.lost_load_price is not None

    def own_prox(self, target: Array, rho: float | Array) -> Array:
        """The turn of the coordinator's own block."""
        plan, power, price = np.minimum(target, 0), self.layout.power, self.lost_load_price
        power(plan)[:] = 0 if price is None else np.minimum(np.maximum(power(target - price / rho), 0), self._sheddable)
        return plan

    @property
    def unserved(self) -> Array:
        return self.layout.power(self.plans[-1])

    def set_price(self, price: Array) -> None:
        self.price = price
        mean = float(self.layout.by_commodity(np.abs(price)).sum(axis=1).max()) / self.layout.slots
        self.min_price_scale = max(_NEGLIGIBLE_MONEY / max(self.power_scale, 1), self.earlier_price_scale / 3)
        self.price_scale = max(mean, self.min_price_scale)

    @property
    def dual_snapshot(self) -> DualSnapshot:
        return DualSnapshot(self.price, self.rho)

    def restore_dual(self, dual_snapshot: DualSnapshot) -> None:
        self.set_price(dual_snapshot.price)
        self.rho = dual_snapshot.rho

    def update_imbalance(self) -> None:
        """Call after the plans have changed."""
        self.imbalance: Array = self.plans.sum(axis=0) - self.demand
        traded = float(np.abs(self.layout.power(self.plans)).sum()) if self.summary is None else self.summary.flow
        self._flow = traded / (2 * self.layout.slots)
        self._max_flow = max(self._max_flow, self._flow)
        # Mean demand. Where there is next to none, the power that the LCs trade among themselves.
        if self._mean_demand:
            self.power_scale = max(self._mean_demand, 1e-3 * self._flow)
        else:
            self.power_scale = max(self._flow, 1e-4 * self._max_flow) or self._mean_reserve or 1.0

    @property
    def natural_rho(self) -> float:
        """A typical price over a typical power."""
        return self.price_scale / max(self.power_scale, self._flow / 2)

    @property
    def typical_price(self) -> float:
        """The mean price, unless spikes have raised that far above the median."""
        median = sorted(np.abs(self.layout.power(self.price)).tolist())[self.layout.slots // 2]
        return min(max(10 * median, self.price_scale / 100, self.min_price_scale), self.price_scale)

    @property
    def turnover(self) -> float:
        """What the LCs' trade is worth, in money an hour summed over the slots."""
        if self.summary:
            return self.price_scale * self.summary.flow / 2
        return float(np.abs(self.price) @ np.abs(self.plans).sum(axis=0)) / 2

    @property
    def disagreement(self) -> float:
        """Likewise, about what they could still gain by moving to where their marginal costs agree."""
        if self.summary:
            return self.summary.gap * PRICE_TOLERANCE * self.turnover / 5
        return float(np.abs(self.marginals - self.price).mean(axis=0) @ np.abs(self.plans).sum(axis=0))

    def residuals(self, ignored: BoolArray) -> Residuals:
        """Against the optimality conditions, for all LCs but the `ignored`."""
        gaps = np.abs(self.marginals - self.price)
        gaps[:-1][ignored] = 0
        # A large ρ multiplies rounding in the plans, which could hide a real gap.
        gaps = gaps.max(axis=0) + self.rho * _EPSILON * self._flow
        # One spike must not loosen the test in all the other slots.
        size, scale, floor = np.abs(self.price), self.price_scale, self.typical_price
        gap = max_norm(gaps)
        relative_gap = gap / scale if floor >= scale else max_norm(gaps / size.clip(floor, scale))
        if self.summary:
            theirs = self.summary.gap * PRICE_TOLERANCE
            gap, relative_gap = max(gap, theirs * scale), max(relative_gap, theirs)
        imbalance = max_norm(self.imbalance) / self.power_scale
        return Residuals(imbalance / IMBALANCE_TOLERANCE, relative_gap / PRICE_TOLERANCE, gap)


def max_norm(values: Array) -> float:
    sizes = np.abs(values)
    return float(sizes[sizes.argmax()])


def norm(values: Array) -> float:
    return math.sqrt(values.dot(values))
