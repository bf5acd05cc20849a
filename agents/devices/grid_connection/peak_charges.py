"""Peak demand charges: their keys, the metering intervals that they count, and their cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource, Series
from ....casefile.settings import NonNegative, Positive
from ....casefile.validation import Record

Indices = NDArray[np.intp]
_DAY_MINUTES = 1440
# This margin keeps a slot that begins on a boundary from being rounded to just before it.
_MARGIN_MINUTES = 1e-4


class PeakChargeSpec(Record, frozen=True):
    """The keys of one charge on the highest import of a grid connection."""

    price: NonNegative
    """[money per power] the charge for each unit of the highest import"""
    when: Series = 1.0
    """the slots that count towards the peak: those in which this series is not 0"""
    so_far: NonNegative = 0.0
    """[power] the peak already reached in this billing period. Only import above it adds to the cost"""
    interval_minutes: Positive | None = None
    """[minutes] import is averaged over intervals of this length, with export counted as 0. If longer than a slot, it
    must be a whole number of slots. Default: a slot"""


@dataclass(frozen=True)
class PeakCharge:
    """The cost weight·(highest mean import of a metering interval − so_far)⁺.

    `weight` is the price divided by a slot's hours, since all costs in a proximal step are per hour. `slots` lists the
    slots that count. Interval i consists of `counts[i]` of them, from position `firsts[i]` of that list.
    """

    weight: float
    so_far: float
    slots: Indices
    firsts: Indices
    counts: Indices
    first_interval: int = 1
    """The number of slots of the horizon that share the first slot's interval, whether or not they count."""

    @property
    def can_cost(self) -> bool:
        """Whether any plan could incur this charge."""
        return self.weight > 0 and len(self.slots) > 0

    def intervals(self) -> list[tuple[int, ...]]:
        """Return the slots that count in each metering interval."""
        slots = self.slots.tolist()
        return [tuple(slots[first : first + count]) for first, count in zip(self.firsts, self.counts, strict=True)]

    def billed_peak(self, power: Array) -> float:
        """Return the highest mean import of an interval, or `so_far` if that is higher."""
        means = power[self.slots]
        if len(self.firsts) < len(means):
            means = np.add.reduceat(np.maximum(means, 0.0), self.firsts) / self.counts
        return float(means.max(initial=self.so_far))

    def cost(self, power: Array) -> float:
        """Return what the imports `power` add to the charge, divided by a slot's hours."""
        return self.weight * (self.billed_peak(power) - self.so_far)

    def expression(self, power: Any, base: float) -> Any:
        """Return `cost` as a cvxpy expression of the imports `power`, which are in per-unit of `base`."""
        import cvxpy as cp
        from scipy.sparse import csr_array

        means = power[self.slots]
        if len(self.firsts) < len(self.slots):
            indices = np.repeat(np.arange(len(self.firsts)), self.counts), np.arange(len(self.slots))
            means = csr_array((np.repeat(1 / self.counts, self.counts), indices)) @ cp.pos(means)
        return self.weight * base * cp.pos(cp.max(means) - self.so_far / base)


def read_peak_charge(spec: PeakChargeSpec, source: InputSource) -> PeakCharge:
    """Build the charge that `spec` describes, over the horizon of `source`."""
    slots = np.flatnonzero(source.series("when", spec.when))
    numbers = _interval_numbers(spec.interval_minutes, source)
    _, firsts, counts = np.unique(numbers[slots], return_index=True, return_counts=True)
    weight = spec.price / source.horizon.slot_hours
    return PeakCharge(weight, spec.so_far, slots, firsts, counts, first_interval=int((numbers == 0).sum()))


def _interval_numbers(minutes: float | None, source: InputSource) -> Indices:
    """Return the number, from 0, of the metering interval in which each slot begins."""
    horizon = source.horizon
    if minutes is None or minutes <= horizon.slot_minutes:
        return np.arange(horizon.slots)
    length = round(minutes / horizon.slot_minutes)
    if abs(length * horizon.slot_minutes - minutes) > 1e-9 * minutes:
        cause = f"is {minutes:.10g}, which is not a whole number of the grid's {horizon.slot_minutes:.10g}-minute slots"
        raise source.error("interval_minutes", cause)
    starts = horizon.slot_starts()
    if starts is None:
        return np.arange(horizon.slots) // min(length, horizon.slots)
    whole_minutes = np.array([(at.toordinal() - 1) * _DAY_MINUTES + at.hour * 60 + at.minute for at in starts])
    clock = whole_minutes + np.array([at.second + at.microsecond / 1e6 for at in starts]) / 60
    # Intervals begin afresh each midnight. Those of over a day count from a fixed Monday, whenever the plan starts.
    cycle, within_cycle = np.divmod(clock + _MARGIN_MINUTES, max(minutes, _DAY_MINUTES))
    interval, within_interval = np.divmod(within_cycle, minutes)
    # The clocks may skip an interval's beginning, or go back to it.
    begins = (np.diff(cycle) != 0) | (np.diff(interval) != 0) | (within_interval[1:] < horizon.slot_minutes)
    return np.concatenate(([0], begins.cumsum()))
