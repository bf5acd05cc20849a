"""What a row of a plan holds. Targets, prices and marginal costs have the same parts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..casefile.arrays import Array
from ..casefile.grid import Grid


class Row(NamedTuple):
    """A series for each commodity. In a target, no `reserve` means that none is traded; in a plan, none is offered."""

    power: Array
    reserve: Array | None = None


@dataclass(frozen=True)
class RowLayout:
    """Where each commodity lies when a row is one array, as on the wire and in the coordinator's matrices."""

    slots: int
    has_reserve: bool

    @classmethod
    def of(cls, grid: Grid) -> "RowLayout":
        return cls(grid.horizon.slots, grid.needs_reserve)

    @classmethod
    def on_the_wire(cls, slots: int, matrix: bytes, rows: int) -> "RowLayout":
        """Protocol 1 tells the layout only by a matrix's length."""
        return cls(slots, has_reserve=len(matrix) != 8 * slots * rows)

    @property
    def commodities(self) -> int:
        return 1 + self.has_reserve

    @property
    def width(self) -> int:
        return self.commodities * self.slots

    def power(self, rows: Array) -> Array:
        return rows[..., : self.slots]

    def reserve(self, rows: Array) -> Array:
        """Zeros where none is traded."""
        return rows[..., self.slots :] if self.has_reserve else np.zeros_like(rows)

    def by_commodity(self, rows: Array) -> Array:
        """With a last axis for the slots, and one before it for the commodities."""
        return rows.reshape(*rows.shape[:-1], self.commodities, self.slots)

    def split(self, row: Array) -> Row:
        return Row(row[: self.slots], row[self.slots :]) if self.has_reserve else Row(row)

    def join(self, row: Row) -> Array:
        if not self.has_reserve:
            return row.power
        return np.concatenate((row.power, np.zeros(self.slots) if row.reserve is None else row.reserve))

    def filled(self, power: float, reserve: float) -> Array:
        return np.repeat([power, reserve][: self.commodities], self.slots)
