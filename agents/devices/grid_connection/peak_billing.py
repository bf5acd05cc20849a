"""A peak charge in rolling dispatch, where it is billed by the calendar month."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource
from ...device import SlotPart, StateUpdate
from .peak_charges import PeakCharge


class PeakBill:
    """The running monthly bill of one peak charge.

    Its state is the month, the peak billed so far, and the sum and count of the imports in the averaging interval that
    is under way.
    """

    def __init__(self, charge: PeakCharge, source: InputSource, number: str) -> None:
        self._charge = charge
        self._horizon = source.horizon
        self._number = number
        self._billed_slots = source.provider.steps.stop - source.step
        self._month = (source.horizon.start or "")[:7]
        month, peak, imported, count = source.state.get(number, (self._month, charge.so_far, 0.0, 0))
        self._peak, self._imported, self._count = (peak, imported, count) if month == self._month else (0.0, 0.0, 0)
        self._interval_slots_left = int((charge.slots < charge.first_interval).sum())
        self._is_charged_now = bool(self._interval_slots_left and charge.slots[0] == 0)
        self._interval_time_left = self._interval_slots_left - self._is_charged_now * (1 - source.left)

    def charges(self) -> list[PeakCharge]:
        """Return a charge for each month that the window reaches into. A month that begins after a replay has none."""
        if not (self._count and self._interval_slots_left):
            return self._by_month(0)
        # What is left of the interval raises the peak only once it has made up for the part that has passed.
        whole = self._count + self._interval_time_left
        free_import = max((whole * self._peak - self._imported) / self._interval_time_left, 0.0)
        return [self._part(0, 1, free_import, min(self._interval_slots_left / whole, 1.0)), *self._by_month(1)]

    def planned_peaks(self, power: Array) -> Array:
        """Return, for each charged slot, the peak that its month reaches if the plan is followed."""
        peaks = np.zeros(len(power))
        for month in self._by_month(0):
            peaks[month.slots] = month.billed_peak(power)
        return peaks

    def _by_month(self, first: int) -> list[PeakCharge]:
        """Return the charge split at the ends of months, from averaging interval `first` onward."""
        parts = []
        peak = self._peak
        begins = self._charge.slots[self._charge.firsts]
        for end in self._month_ends():
            last = int(np.searchsorted(begins, end))
            if last > first:
                parts.append(self._part(first, last, peak, 1.0))
            first = max(first, last)
            peak = 0.0
        return parts

    def _part(self, first: int, last: int, so_far: float, share: float) -> PeakCharge:
        """Return the charge on the averaging intervals from `first` up to `last`, at a share of its price."""
        charge = self._charge
        firsts, counts = charge.firsts[first:last], charge.counts[first:last]
        slots = charge.slots[firsts[0] : firsts[-1] + counts[-1]]
        return PeakCharge(share * charge.weight, so_far, slots, firsts - firsts[0], counts)

    def _month_ends(self) -> list[float]:
        """Return the slots at which billed months end. The last lies at or beyond the end of the window."""
        horizon = self._horizon
        ends = []
        months = 12 * int(self._month[:4]) + int(self._month[5:])
        while not ends or ends[-1] < horizon.slots:
            next_month = datetime(months // 12, months % 12 + 1, 1, tzinfo=ZoneInfo(horizon.timezone))
            ends.append(horizon.slots_until(next_month))
            months += 1
        return [end for end in ends[:-1] if end < self._billed_slots] + ends[-1:]

    def advance(self, power: float, part: SlotPart) -> StateUpdate:
        """Return the cost of any rise in the month's peak from this power in the first slot, and the next state."""
        charge = self._charge
        imported, count, peak = self._imported, self._count, self._peak
        if self._is_charged_now:
            imported += max(power, 0.0) * part.share
            count += part.share
            peak = max(peak, imported / (self._count + self._interval_time_left))
        if charge.first_interval == 1 and part.ends_slot:
            imported, count = 0.0, 0
        cost = charge.weight * self._horizon.slot_hours * (peak - self._peak)
        state = {self._number: (self._month, peak, imported, count)}
        return StateUpdate(cost, state, {f"billed_peak_{self._number}": peak})
