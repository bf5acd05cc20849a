"""A series' coming values, from its own past."""

import numpy as np

from .pieces import Array
from .series_table import Ahead


def forecast(spec: Ahead, past: Array) -> Array:
    """`past` has a row for each slot and a column for each day, latest first. NaN stands for no value, in both."""
    means = past.sum(axis=1) / past.shape[1]
    if np.isnan(means).any():
        counts = np.isfinite(past).sum(axis=1)
        means = np.nansum(past, axis=1) / np.where(counts, counts, np.nan)
    return means
