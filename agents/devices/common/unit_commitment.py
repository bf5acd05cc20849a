"""What generators and loads that can stop have in common."""

import numpy as np

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource, Series
from ....live.measurements import MeasurementPoint, MeasurementRole
from ...committable import ForcedCommitment
from ...device import largest
from .cost_curves import Curve, QuadraticCurve
from .min_up_down import MinUpDownTimes, On

SLIGHT_RHO = 1e-12
"""A penalty parameter, relative to price over power, so small that a proximal step answers the price alone."""
ON_MEASUREMENT = {"on": MeasurementPoint(MeasurementRole.STATE, 0.0, 1.0, "whether it runs")}


def committable_limits(min_power: Series, max_power: Series, source: InputSource) -> tuple[Array, Array, On]:
    """Return a unit's lower and upper power limit while on, and the slots in which it is available."""
    low = source.series("min_power", min_power, at_least=0)
    high = source.series("max_power", max_power, at_least=0)
    return low, np.maximum(high, low), high >= low


def _slots_held(times: MinUpDownTimes) -> int:
    """Return the number of slots for which its run times, or a lack of starts, keep a unit in its initial state."""
    if times.daily_starts and not times.was_on:
        return max(times.locked, times.daily_starts.earliest_start)
    return times.locked


def loosest_limits(times: MinUpDownTimes, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the lower and upper power limit that hold under every commitment."""
    must_stay = np.arange(times.slots) < _slots_held(times)
    return low * (must_stay & times.was_on), high * (times.available & (times.was_on | ~must_stay))


def average_cost(curve: Curve, low: Array, high: Array) -> QuadraticCurve:
    """Return the line from zero that touches the cost curve: what power costs if a unit may run for part of a slot."""
    powers = np.maximum(np.linspace(low, high, 9), 1e-6 * largest(high))
    zeros = np.zeros(len(low))
    return QuadraticCurve(zeros, (curve.by_slot(powers) / powers).min(axis=0), zeros)


def with_forced(on_costs: Array, forced: ForcedCommitment | None, times: MinUpDownTimes) -> Array:
    """Return each slot's cost of being on, with a penalty that outweighs all else wherever a state is forced."""
    if forced is None:
        return on_costs
    highest = max((cost for _, _, cost in times.spans), default=0.0)
    return on_costs - forced[0] * (2 * np.abs(on_costs).sum() + 4 * max(highest, *times.first_start_costs) + 1e-300)


def shortest_run(times: MinUpDownTimes) -> slice:
    """Return the slots for which running in the first slot keeps a unit on."""
    return slice(0, 1 if times.was_on else times.min_duration(0, True))


def allowed_states(times: MinUpDownTimes) -> tuple[bool, bool]:
    """Return whether a unit's commitment rules and availability let it be on in the first slot, and whether off."""
    is_free = _slots_held(times) == 0
    is_available = bool(times.available[shortest_run(times)].all())
    return is_available and (times.was_on or is_free), is_free or not times.was_on
