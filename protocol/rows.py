"""The layout of a row: one LC's power in each slot, followed by its reserve if the grid trades any.

Plans, targets, prices and marginal costs are all such rows. Only the screening of commitments has rows of its own.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..casefile.arrays import Array
from ..casefile.grid import Grid
from .codec import MalformedMessage, unpack

NO_LIMIT = 1e30
"""The power that stands for infinity, which no message can hold."""


class Row(NamedTuple):
    """A series for each commodity. In a target, no `reserve` means that none is traded; in a plan, none is offered."""

    power: Array
    reserve: Array | None = None


@dataclass(frozen=True)
class RowLayout:
    """The position of each commodity in a row that is one array, as on the wire and in the coordinator's matrices."""

    slots: int
    has_reserve: bool

    @classmethod
    def of(cls, grid: Grid) -> "RowLayout":
        """Return the layout of a grid's rows."""
        return cls(grid.horizon.slots, grid.needs_reserve)

    @classmethod
    def on_the_wire(cls, slots: int, matrix: bytes, rows: int) -> "RowLayout":
        """Decode the layout of a message's matrix, which has `rows` rows of float64.

        Protocol 1 has no field for the layout: a row of `slots` values holds power, and one of twice as many holds
        reserve too. Any other size raises MalformedMessage. No other code may infer a layout from a size.
        """
        return _layout_of_size(slots, len(matrix), rows)

    @cached_property
    def commodities(self) -> int:
        """The number of series in a row: 1 for power alone, or 2 with reserve."""
        return 1 + self.has_reserve

    @cached_property
    def width(self) -> int:
        """The number of values in a row."""
        return self.commodities * self.slots

    def unpack(self, matrix: bytes, rows: int) -> list[Array]:
        """Return the rows of a message's matrix. Raise MalformedMessage unless it has `rows` rows of finite values."""
        values = unpack(matrix, rows * self.width)
        return [values] if rows == 1 else list(values.reshape(rows, -1))

    def power(self, rows: Array) -> Array:
        """Return a view of the power in one row or in several."""
        return rows[..., : self.slots]

    def reserve(self, rows: Array) -> Array:
        """Return a view of the reserve in one row or in several, or zeros if none is traded."""
        return rows[..., self.slots :] if self.has_reserve else np.zeros_like(rows)

    def by_commodity(self, rows: Array) -> Array:
        """Reshape rows so that the last axis is the slot, and the one before it the commodity."""
        return rows.reshape(*rows.shape[:-1], self.commodities, self.slots)

    def split(self, row: Array) -> Row:
        """Split one array into its commodities."""
        return Row(row[: self.slots], row[self.slots :]) if self.has_reserve else Row(row)

    def join(self, row: Row) -> Array:
        """Join commodities into one array. Reserve that is traded but not offered becomes zeros."""
        if not self.has_reserve:
            return row.power
        return np.concatenate((row.power, self._no_reserve if row.reserve is None else row.reserve))

    @cached_property
    def _no_reserve(self) -> Array:
        return np.zeros(self.slots)

    def filled(self, power: float, reserve: float) -> Array:
        """Return a row that has one value for power, and another for reserve, in every slot."""
        return np.repeat([power, reserve][: self.commodities], self.slots)


@lru_cache(maxsize=16)
def _layout_of_size(slots: int, size: int, rows: int) -> RowLayout:
    """Return the layout of a matrix of `size` bytes. Every turn asks for one, and nearly always for the same."""
    power_bytes = 8 * slots * rows
    if size not in (power_bytes, 2 * power_bytes):
        raise MalformedMessage(f"a matrix has {size} bytes, and not {power_bytes} or twice that")
    return RowLayout(slots, has_reserve=size > power_bytes)


class CutRowLayout(NamedTuple):
    """The row of a screening round, in which LCs test a commitment against Benders cuts without dispatching it.

    Each column is a constraint on a sum over the LCs: their *usage* must stay below a limit.

    | columns        | an LC's usage                                              | the limit                    |
    | one for a cut  | the rise in its least cost − price·plan since the cut      | the cost to beat − the cut's |
    | one more       | the penalties on its starts                                | the cost to beat − the bound |
    | one for a slot | its lowest power                                           | the fixed load               |
    | one for a slot | minus its highest power                                    | −(fixed load + reserve)      |

    The last two are left out if there is no `imbalance_price`. An LC's target is the *room* that the others leave it,
    and its answer is its usage.
    """

    cuts: int
    slots: int
    imbalance_price: float | None

    @property
    def cost_columns(self) -> int:
        """The number of columns that are in money, which come first."""
        return self.cuts + 1

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.cost_columns + (0 if self.imbalance_price is None else 2 * self.slots)

    def imbalance_costs(self, prices: Array) -> Array:
        """Return what a unit of surplus, and then of shortfall, in each slot adds to each cut, given the cuts' prices.

        A cut already counts power at its own price, so only the rest of `imbalance_price` is added.
        """
        if self.imbalance_price is None or not self.cuts:
            return np.zeros((self.cuts, self.width - self.cost_columns))
        power_prices = prices[:, : self.slots]
        return np.maximum(self.imbalance_price + np.hstack((power_prices, -power_prices)), 0.0)

    def excess_cost(self, slack: Array, imbalance_costs: Array) -> float:
        """Return the least by which a commitment is dearer than the cost to beat. `slack` is limit − usage."""
        by_cut = imbalance_costs @ np.maximum(-slack[self.cost_columns :], 0.0) - slack[: self.cuts]
        return float(by_cut.max(initial=-slack[self.cuts]))


def shifted_choices(choices: bytes, slots: int, steps: int) -> bytes:
    """Return an LC's on/off decisions for a window `steps` slots later, with each switch's last state kept."""
    rows = (choices[first : first + slots] for first in range(0, len(choices), slots))
    return b"".join(row[steps:].ljust(slots, row[-1:]) for row in rows)
