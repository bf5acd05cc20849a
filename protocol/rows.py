"""The layout of a row: one LC's power in each slot, followed by its reserve if the grid trades any.

Plans, targets, prices and marginal costs are all such rows.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..casefile.arrays import Array
from ..casefile.grid import Grid
from .codec import MalformedMessage, unpack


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
