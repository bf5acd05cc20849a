"""Words for a grid that cannot balance."""

import numpy as np

from .errors import listing
from .grid import Grid
from .settings import Units
from .source import Array

_NOISE = 1e-3


def describe_shortfall(imbalance: Array, reserve_imbalance: Array, units: Units) -> str:
    """Names the slots, from 1. What is tiny beside the worst is solver noise, and is left out."""
    unit = f" {units.power}" if units.power else ""
    noise = _NOISE * float(np.abs(np.concatenate((imbalance, reserve_imbalance))).max())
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


def describe_unserved(unserved: Array, grid: Grid) -> list[str]:
    """A warning, if any load is shed."""
    slots = [str(slot + 1) for slot in np.flatnonzero(unserved > _NOISE * unserved.max())]
    if not slots:
        return []
    energy = f"{unserved.sum() * grid.horizon.slot_hours:.5g} {grid.units.energy}".strip()
    return [f"{energy} of the fixed load goes unserved, in slot{'s' * (len(slots) > 1)} {listing(slots, most=12)}"]
