"""A series' coming values, from its own past."""

import numpy as np

from ..arrays import Array
from .spec import Ahead


def forecast(spec: Ahead, past: Array) -> Array:
    """`past` has a row for each slot and a column for each day, latest first. NaN stands for no value, in both."""
    weights = np.ones(past.shape[1])
    if spec.half_life_days is not None:
        # The oldest day keeps some weight, in case it is the only one with a value.
        weights = 0.5 ** np.minimum(np.arange(past.shape[1]) / spec.half_life_days, 500)
    means = (past * weights).sum(axis=1) / weights.sum()
    if np.isnan(means).any():
        totals = (np.isfinite(past) * weights).sum(axis=1)
        means = np.nansum(past * weights, axis=1) / np.where(totals, totals, np.nan)
    return means
