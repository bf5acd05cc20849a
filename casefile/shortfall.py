"""Words for a grid that cannot balance."""

import numpy as np

from .errors import listing
from .settings import Units
from .source import Array


def describe_shortfall(imbalance: Array, reserve_imbalance: Array, units: Units) -> str:
    """Names the slots, from 1. What is tiny beside the worst is solver noise, and is left out."""
    unit = f" {units.power}" if units.power else ""
    noise = 1e-3 * float(np.abs(np.concatenate((imbalance, reserve_imbalance))).max())
    parts = [
        f"slot {slot + 1} has a {'shortfall' if value < 0 else 'surplus'} of {abs(value):.5g}{unit}"
        for slot, value in enumerate(imbalance)
        if abs(value) > noise
    ]
    parts += [
        f"slot {slot + 1} has a reserve shortfall of {-value:.5g}{unit}"
        for slot, value in enumerate(reserve_imbalance)
        if -value > noise
    ]
    return f"no schedule balances the grid: {listing(parts, most=12)}"
