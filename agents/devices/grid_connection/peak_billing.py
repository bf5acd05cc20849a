"""A peak charge in rolling dispatch, where it is billed by the calendar month."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource
from ...device import SlotPart, StateUpdate
from .peak_charges import PeakCharge


class PeakBill:
    """Its state is the month, the peak billed so far, and the imports of the interval that is under way."""

    def __init__(self, charge: PeakCharge, source: InputSource, number: str) -> None:
        self._charge, self._horizon, self._number = charge, source.horizon, number
        self._billed_slots = source.provider.steps.stop - source.step if source.provider else 0
        self._month = (source.horizon.start or "")[:7]
        month, peak, imported, count = source.state.get(number, (self._month, charge.so_far, 0.0, 0))
        self._peak, self._imported, self._count = (peak, imported, count) if month == self._month else (0.0, 0.0, 0)
        self._ahead = int((charge.slots < charge.first_interval).sum())
        self._counts_now = bool(self._ahead and charge.slots[0] == 0)
        self._time_ahead = self._ahead - self._counts_now * (1 - source.left)

    def charges(self) -> list[PeakCharge]:
        """One for each month that the window reaches into. One that begins after a replay has no bill of its own."""
        if not (self._count and self._ahead):
            return self._by_month(0)
        # What is left of the interval raises the peak only once it has made up for the part that has passed.
        whole = self._count + self._time_ahead
        room = max((whole * self._peak - self._imported) / self._time_ahead, 0.0)
        return [self._part(0, 1, room, min(self._ahead / whole, 1.0)), *self._by_month(1)]

    def planned_peaks(self, power: Array) -> Array:
        """Return, for each charged slot, the peak that its month reaches if the plan is followed."""
        peaks = np.zeros(len(power))
        for month in self._by_month(0):
            peaks[month.slots] = month.billed_peak(power)
        return peaks

    def _by_month(self, first: int) -> list[PeakCharge]:
        charge, parts, peak = self._charge, [], self._peak
        begins = charge.slots[charge.firsts]
        for end in self._month_ends():
            last = int(np.searchsorted(begins, end))
            if last > first:
                parts.append(self._part(first, last, peak, 1.0))
            first, peak = max(first, last), 0.0
        return parts

    def _part(self, first: int, last: int, so_far: float, share: float) -> PeakCharge:
        charge = self._charge
        firsts, counts = charge.firsts[first:last], charge.counts[first:last]
        slots = charge.slots[firsts[0] : firsts[-1] + counts[-1]]
        return PeakCharge(share * charge.weight, so_far, slots, firsts - firsts[0], counts)

    def _month_ends(self) -> list[float]:
        horizon, ends = self._horizon, []
        months = 12 * int(self._month[:4]) + int(self._month[5:])
        while not ends or ends[-1] < horizon.slots:
            ends.append(
                horizon.slots_until(datetime(months // 12, months % 12 + 1, 1, tzinfo=ZoneInfo(horizon.timezone)))
            )
            months += 1
        return [end for end in ends[:-1] if end < self._billed_slots] + ends[-1:]

    def advance(self, power: float, part: SlotPart) -> StateUpdate:
        charge, imported, count, peak = self._charge, self._imported, self._count, self._peak
        if self._counts_now:
            imported, count = imported + max(power, 0.0) * part.share, count + part.share
            peak = max(peak, imported / (self._count + self._time_ahead))
        if charge.first_interval == 1 and part.ends_slot:
            imported, count = 0.0, 0
        cost = charge.weight * self._horizon.slot_hours * (peak - self._peak)
        return StateUpdate(
            cost, {self._number: (self._month, peak, imported, count)}, {f"billed_peak_{self._number}": peak}
        )
