"""The energy by which a plant with no stochastic bid falls short of its plan. No cost includes that energy."""

import numpy as np
from msgspec import Struct

from ...casefile.arrays import Array
from .statistics import Estimate, estimate, worst_5_percent


class Shortfall(Struct, frozen=True):
    """A plant's shortfall over the whole horizon. A surplus in one slot makes up for nothing in another."""

    scenarios: int
    planned_energy: float
    energy: Estimate
    worst_5_percent_mean: float
    worst_5_percent_from: float


def measure_shortfall(power: Array, outputs: Array, slot_hours: float) -> Shortfall:
    """Return the shortfall of `outputs`, which has a row per scenario, against the planned `power`."""
    energies = np.maximum(power - outputs, 0).sum(axis=1) * slot_hours
    planned = float(power.clip(0).sum()) * slot_hours
    return Shortfall(len(energies), planned, estimate(energies), *worst_5_percent(energies))
