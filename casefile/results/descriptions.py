"""The sentences of a result that tell of a shortfall, of lost load and of the optimality gap."""

import numpy as np

from ..arrays import Array
from ..errors import format_list
from ..grid import Grid
from ..settings import Units

# A value below this share of the largest is solver noise, and is not reported.
_NOISE = 1e-3


def describe_shortfall(missing_power: Array, missing_reserve: Array | None, units: Units) -> str:
    """Return the message for an infeasible case, which names the slots, from 1, that cannot be balanced."""
    unit = f" {units.power}" if units.power else ""
    missing_reserve = np.zeros(0) if missing_reserve is None else missing_reserve
    noise = _NOISE * float(np.abs(np.concatenate((missing_power, missing_reserve))).max())
    parts = [
        f"slot {slot + 1} has a {'shortfall' if value > 0 else 'surplus'} of {abs(value):.5g}{unit}"
        for slot, value in enumerate(missing_power)
        if abs(value) > noise
    ]
    parts += [
        f"slot {slot + 1} has a reserve shortfall of {value:.5g}{unit}"
        for slot, value in enumerate(missing_reserve)
        if value > noise
    ]
    return f"no schedule balances the microgrid: {format_list(parts, limit=12)}"


def describe_unserved(unserved: Array, grid: Grid) -> list[str]:
    """Return a list with one warning if any fixed load goes unserved, or else an empty list."""
    slots = [str(slot + 1) for slot in np.flatnonzero(unserved > _NOISE * unserved.max())]
    if not slots:
        return []
    energy = f"{unserved.sum() * grid.horizon.slot_hours:.5g} {grid.units.energy}".strip()
    noun = "slot" if len(slots) == 1 else "slots"
    return [f"{energy} of the fixed load goes unserved, in {noun} {format_list(slots, limit=12)}"]


def describe_gap(gap: float | None, net_cost: float | None, units: Units) -> str:
    """Return the message for a feasible schedule whose cost is at most `gap` above the optimum."""
    if gap is None:
        return "every constraint is met, but a limit came before any bound on the cost"
    share = f" ({gap / abs(net_cost):.2%})" if net_cost else ""
    amount = f"{gap:.4g} {units.money}".strip()
    return f"every constraint is met, and no schedule is cheaper by more than {amount}{share}"
