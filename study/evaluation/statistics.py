"""Statistics of a cost or an energy over many scenarios."""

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
