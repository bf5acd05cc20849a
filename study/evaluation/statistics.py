"""Statistics over many scenarios: of a cost, and of the energy by which a plant falls short of its plan."""

import math

import numpy as np
from msgspec import Struct
from scipy.special import stdtrit

from ...casefile.arrays import Array


class Estimate(Struct, frozen=True):
    """A mean over the scenarios. `interval` is its 95% confidence interval, which one scenario cannot give."""

    mean: float
    interval: tuple[float, float] | None


def estimate(values: Array) -> Estimate:
    """Return the mean of `values`, with its confidence interval from Student's t distribution."""
    mean, count = float(values.mean()), len(values)
    if count < 2:
        return Estimate(mean, None)
    margin = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count))
    return Estimate(mean, (mean - margin, mean + margin))


def worst_5_percent(values: Array) -> tuple[float, float]:
    """Return the mean and the lowest of the highest 5% of `values`, whose number is rounded up."""
    worst = np.sort(values)[-math.ceil(len(values) / 20) :]
    return float(worst.mean()), float(worst[0])


class Shortfall(Struct, frozen=True):
    """The energy by which a plant with no stochastic bid falls short of its plan, over the whole horizon.

    No cost includes this energy. A surplus in one slot makes up for nothing in another.
    """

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
