"""Charges on the highest import."""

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
# In minutes. It keeps a slot that begins on a boundary from being rounded to just before it.
_NUDGE = 1e-4


class PeakChargeSpec(Record, frozen=True):
    price: NonNegative
    """[money per power] what the peak costs"""
    when: Series = 1.0
    """only the slots in which it is not 0 count"""
    so_far: NonNegative = 0.0
    """[power] the peak that is already being paid for"""
    interval_minutes: Positive | None = None
    """[minutes] import is averaged over intervals of this length, with export counted as 0. If longer than a slot, it
    must be a whole number of slots. Default: a slot"""


@dataclass(frozen=True)
class PeakCharge:
    """weight·(the highest mean import of an interval − so_far)⁺. `weight` is per hour of a slot, as all costs are.

    `slots` are those that count. Each interval is a run of them, which begins at one of `firsts`.
    """

    weight: float
    so_far: float
    slots: Indices
    firsts: Indices
    counts: Indices
    first_interval: int = 1
    """How many slots of the horizon lie in the interval of its first, whether or not they count."""

    @property
    def can_cost(self) -> bool:
        return self.weight > 0 and len(self.slots) > 0

    def intervals(self) -> list[tuple[int, ...]]:
        slots = self.slots.tolist()
        return [tuple(slots[first : first + count]) for first, count in zip(self.firsts, self.counts, strict=True)]

    def billed_peak(self, power: Array) -> float:
        means = power[self.slots]
        if len(self.firsts) < len(means):
            means = np.add.reduceat(np.maximum(means, 0.0), self.firsts) / self.counts
        return float(means.max(initial=self.so_far))

    def cost(self, power: Array) -> float:
        return self.weight * (self.billed_peak(power) - self.so_far)

    def expression(self, power: Any, base: float) -> Any:
        import cvxpy as cp
        from scipy.sparse import csr_array

        means = power[self.slots]
        if len(self.firsts) < len(self.slots):
            places = np.repeat(np.arange(len(self.firsts)), self.counts), np.arange(len(self.slots))
            means = csr_array((np.repeat(1 / self.counts, self.counts), places)) @ cp.pos(means)
        return self.weight * base * cp.pos(cp.max(means) - self.so_far / base)


def read_peak_charge(spec: PeakChargeSpec, source: InputSource) -> PeakCharge:
    slots = np.flatnonzero(source.series("when", spec.when))
    numbers = _interval_numbers(spec.interval_minutes, source)
    _, firsts, counts = np.unique(numbers[slots], return_index=True, return_counts=True)
    return PeakCharge(
        spec.price / source.horizon.slot_hours, spec.so_far, slots, firsts, counts, int((numbers == 0).sum())
    )


def _interval_numbers(minutes: float | None, source: InputSource) -> Indices:
    """For each slot, the interval in which it begins."""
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
    clock = np.array(
        [
            (at.toordinal() - 1) * _DAY_MINUTES + at.hour * 60 + at.minute + (at.second + at.microsecond / 1e6) / 60
            for at in starts
        ]
    )
    # Intervals begin afresh each midnight. Those of over a day count from a fixed Monday, whenever the plan starts.
    cycle, within_cycle = np.divmod(clock + _NUDGE, max(minutes, _DAY_MINUTES))
    place, within_interval = np.divmod(within_cycle, minutes)
    # The clocks may skip an interval's beginning, or go back to it.
    begins = (np.diff(cycle) != 0) | (np.diff(place) != 0) | (within_interval[1:] < horizon.slot_minutes)
    return np.concatenate(([0], begins.cumsum()))
