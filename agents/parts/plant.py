"""An ordinary wind or solar plant, which gives no more than the weather does."""

import numpy as np

from ...casefile.devices import RenewableSpec
from ...casefile.source import Array, Source
from ...protocol.rows import Row
from ..device import Device, Model, Outcome, Review, Stepper, Terms, largest, outside
from ..scenarios.sources import read_scenarios
from ..steps.supply import SupplyCurve


class Plant(Device, Stepper):
    """Gives up to the output that it counts on, at no cost, and spills the rest. Negative output must be drawn."""

    def __init__(self, spec: RenewableSpec, source: Source) -> None:
        self.slots = source.horizon.slots
        if spec.max_power is None:
            self.min_power, self.max_power = source.series("min_power", spec.min_power, at_least=0), np.inf
        else:
            self.min_power, self.max_power = source.limits(spec.min_power, spec.max_power, at_least=0)
        self.scenarios = read_scenarios(spec, source)
        if spec.confidence is None:
            self.output = self.scenarios.for_mean.mean(axis=0)
        else:
            self.output = self.scenarios.reached_by(spec.confidence)
        self.may_spill = spec.curtail is not False
        self.high = np.minimum(self.output, self.max_power)
        self.low = np.minimum(self.min_power, self.high) if self.may_spill else self.high
        self.size = largest(self.high)

    def step(self, target: Row, terms: Terms) -> Row:
        return Row(np.minimum(np.maximum(target.power, self.low), self.high))

    def cost(self, power: Array) -> float:
        return 0.0

    def supply_curve(self) -> SupplyCurve:
        return SupplyCurve(np.zeros((self.slots, 2)), np.column_stack((self.low, self.high)))

    def model(self, base: float) -> Model:
        import cvxpy as cp

        power = cp.Variable(self.slots)
        return Model(base * power, cp.Constant(0.0), [power >= self.low / base, power <= self.high / base])

    def review(self, outcome: Outcome) -> Review:
        spilled = np.maximum(self.output - outcome.power, 0)
        return Review({"output": self.output, "spilled": spilled, **self.scenarios.fan()})

    def breaches(self, outcome: Outcome, tolerance: float) -> list[str]:
        most = np.minimum(self.output, self.max_power)
        least = np.minimum(self.min_power if self.may_spill else np.inf, most)
        found = outside("power", outcome.power, least, most, tolerance)
        return found + outside("reserve", outcome.reserve, 0.0, 0.0, tolerance)


class WindPlant(Plant):
    kind = "wind"


class SolarPlant(Plant):
    kind = "solar"
