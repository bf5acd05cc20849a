"""A generator's `max_energy`: the most that it may give in a local day."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource
from ...device import SlotPart, out_of_bounds
from ..common.periods import DailyTotal, EnergyPeriod

_ROUNDING = 1e-9
# In a later window, this share of what was given so far may be rounding.
_CARRIED_ROUNDING = 1e-6
# Shares of a slot. A live window begins a moment before the state is read, and at a slot's edge its time is rounded.
_TIMING_ERROR = 1e-2
_TIMING_ERROR_AT_AN_EDGE = 2e-5
_HALVINGS = 50


class EnergyQuota:
    """The limits Σ share·P ≤ `limits`, one for each day of a horizon. They are in energy over a slot's hours."""

    def __init__(self, max_energy: float, source: InputSource, later_power: float = 0.0) -> None:
        """`later_power` is what the unit must give in each slot after the horizon. Its energy is held back."""
        self._max_energy = max_energy
        self._hours = source.horizon.slot_hours
        self._total = DailyTotal(source, "given")
        self.days = self._total.days
        self.shares = source.slot_shares()
        self._first_slots = np.array([day.slots.start for day in self.days])
        self._lengths = np.array([day.slots.stop - day.slots.start for day in self.days])
        self.limits = np.array([max_energy / self._hours - later_power * day.slots_beyond for day in self.days])
        self.limits[0] -= self._total.so_far / self._hours
        self.margins = np.full(len(self.days), _ROUNDING * max_energy / self._hours)
        """How far the least that a unit can give may pass each limit, and still count as keeping it."""
        self.margins[0] += _CARRIED_ROUNDING * abs(self._total.so_far) / self._hours

    def allow_for_timing(self, power: float) -> None:
        """Widen the first day's margin for a unit that is running, and must give at least `power`."""
        if self._total.so_far:
            self.margins[0] += abs(power) * (_TIMING_ERROR if self.shares[0] < 1 else _TIMING_ERROR_AT_AN_EDGE)

    def energies(self, power: Array) -> Array:
        """Return a plan's energy on each day, in the unit of `limits`."""
        return np.add.reduceat(self.shares * power, self._first_slots, axis=-1)

    def by_slot(self, values: Array) -> Array:
        """Return each day's value in each of its slots."""
        return values.repeat(self._lengths)

    def admits(self, power: Array) -> bool:
        """Return whether a plan keeps within the limits and their margins."""
        return bool((self.energies(power) <= self.limits + self.margins).all())

    def periods(self, lower: float) -> list[EnergyPeriod]:
        """Return the days as energy periods with this lower limit."""
        return [
            EnergyPeriod(day.slots, lower, upper) for day, upper in zip(self.days, self.limits.tolist(), strict=True)
        ]

    def with_margins_used(self) -> "EnergyQuota":
        """Return the loosest quota that a plan can be held to."""
        return self._with_limits(self.limits + self.margins)

    def raised_to(self, lowest: Array) -> "EnergyQuota":
        """Return the quota with each limit that the plan `lowest` passes raised to that plan's energy."""
        return self._with_limits(np.maximum(self.limits, self.energies(lowest)))

    def _with_limits(self, limits: Array) -> "EnergyQuota":
        """Return a copy with higher limits. What they gain is taken from the margins, so that it counts only once."""
        quota = copy.copy(self)
        quota.limits = limits
        quota.margins = np.maximum(self.margins - (limits - self.limits), _ROUNDING * np.abs(limits))
        return quota

    def conceded(self, lowest: Array, source: InputSource, keys: str) -> "EnergyQuota":
        """Return `raised_to(lowest)`, and report any limit that is out of reach. `keys` name what holds `lowest` up."""
        excess = self.energies(lowest) - self.limits
        beyond = np.flatnonzero(excess > self.margins)
        if len(beyond):
            day = beyond[0]
            least = self._max_energy + excess[day] * self._hours
            given = self._total.so_far if day == 0 else 0.0
            name = self.days[day].name
            cause = f"with {keys} it gives at least {least - given:.6g}{name}"
            if given:
                cause = f"it has given {given:.6g} today" + (f", and {cause}" if least - given > 1e-9 * least else "")
            source.report_unreachable("max_energy", f"is {self._max_energy:g}, but {cause}")
        return self.raised_to(lowest)

    def highest_power(self, lowest_plan: Callable[[float], Array], low: float, high: float) -> float:
        """Return the highest power from `low` to `high` whose `lowest_plan` keeps the limits, or else `low`.

        `lowest_plan` gives the least output in all slots if one slot has this power. The method is bisection.
        """
        # A day that is already at its limit must not hold back the power of another day.
        limits = np.maximum(self.limits, self.energies(lowest_plan(low)))

        def fits(power: float) -> bool:
            return bool((self.energies(lowest_plan(power)) <= limits).all())

        if fits(high):
            return high
        if not fits(low + _ROUNDING * (high - low)):
            return low
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if fits(middle) else (low, middle)
        return low

    def constraints(self, power: Any, base: float) -> list[Any]:
        """Return the limits as cvxpy constraints on `power`, which is in per-unit of `base`."""
        return [
            self.shares[day.slots] @ power[day.slots] <= limit / base
            for day, limit in zip(self.days, self.limits.tolist(), strict=True)
        ]

    def violations(self, power: Array, tolerance: float) -> list[str]:
        """Return a sentence on the day whose limit a plan passes furthest, by more than `tolerance` in each slot."""
        energy, upper, allowance = np.zeros((3, len(power)))
        for day, limit in zip(self.days, self.limits + self.margins, strict=True):
            last = day.slots.stop - 1
            energy[last] = self._hours * float(self.shares[day.slots] @ power[day.slots])
            upper[last] = self._hours * limit
            allowance[last] = self._hours * tolerance * (day.slots.stop - day.slots.start)
        return out_of_bounds("the day's energy", energy, -np.inf, upper, allowance)

    def state_after(self, power: float, part: SlotPart) -> dict[str, float]:
        """Return the day's energy as a state, after `power` is given for a part of the first slot."""
        return self._total.state_after(power * self._hours * part.share)
