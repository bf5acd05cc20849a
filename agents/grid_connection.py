"""A connection to the main grid."""

import numpy as np

from ..casefile.devices import GridConnectionSpec
from ..casefile.source import Array, Source
from .device import Device, Model, PowerOnlyStepper, largest


class GridConnection(Device, PowerOnlyStepper):
    """−max_export ≤ P ≤ max_import, at a cost of buy·P⁺ − sell·P⁻."""

    kind = "grid"

    def __init__(self, spec: GridConnectionSpec, source: Source) -> None:
        self.slots = source.horizon.slots
        self.max_import = source.series("max_import", spec.max_import, at_least=0)
        self.max_export = source.series("max_export", spec.max_export, at_least=0)
        self.buy, self.sell = source.prices(spec.buy_price, spec.sell_price)
        self.size = largest(self.max_import, self.max_export)

    def best_power(self, target: Array, rho: float) -> Array:
        bought = (target - self.buy / rho).clip(0, self.max_import)
        sold = (self.sell / rho - target).clip(0, self.max_export)
        return bought - sold

    def cost(self, power: Array) -> float:
        return float(np.maximum(self.buy * power, self.sell * power).sum())

    def model(self, base: float) -> Model:
        import cvxpy as cp

        power = cp.Variable(self.slots)
        cost = (self.sell * base) @ power + ((self.buy - self.sell) * base) @ cp.pos(power)
        return Model(base * power, cost, [power <= self.max_import / base, power >= -self.max_export / base])
