"""The slots that a plan covers."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import msgspec

from .limits import MAX_SLOT_MINUTES, MAX_SLOTS


class Horizon(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The slots that one plan covers: equal periods of real time, one after another.

    Attributes:
        slots: The number of slots.
        slot_minutes: The length of each.
        start: When the first begins, in ISO 8601 with its UTC offset, or None for an undated plan.
        timezone: The IANA name of the zone whose clocks give the time of day, such as "Europe/Oslo".

    `shifted`, `edge`, `place` and `slots_until` need a `start`. They count slots from 0.
    """

    slots: int
    slot_minutes: float = 60.0
    start: str | None = None
    timezone: str = "UTC"

    @property
    def slot_hours(self) -> float:
        """The length of a slot in hours, which turns a slot's power into energy."""
        return self.slot_minutes / 60

    def is_valid(self) -> bool:
        """Return whether the sizes, the start and the zone are usable, as those from a peer or a file may not be."""
        if not (1 <= self.slots <= MAX_SLOTS and 0 < self.slot_minutes <= MAX_SLOT_MINUTES):
            return False
        try:
            self.slot_starts()
        except (KeyError, ValueError, OSError, OverflowError):
            return False
        return True

    def shifted(self, slots: int) -> "Horizon":
        """Return a horizon of the same length that starts `slots` slots later."""
        assert self.start is not None
        start = datetime.fromisoformat(self.start).astimezone(UTC) + timedelta(minutes=slots * self.slot_minutes)
        return msgspec.structs.replace(self, start=start.astimezone(ZoneInfo(self.timezone)).isoformat())

    def edge(self, slot: float) -> float:
        """Return when a slot begins, in seconds since 1970 UTC. The slot may lie outside the horizon."""
        assert self.start is not None
        return datetime.fromisoformat(self.start).timestamp() + 60 * self.slot_minutes * slot

    def place(self, seconds: float) -> tuple[int, float]:
        """Return the slot that holds a time in seconds since 1970 UTC, and the share of that slot that is left."""
        slots = round((seconds - self.edge(0)) / (60 * self.slot_minutes), 5)
        return int(slots // 1), 1 - slots % 1

    def slots_until(self, time: datetime) -> float:
        """Return the number of slots, which may be fractional, from the start to `time`."""
        return round((time.timestamp() - self.edge(0)) / 60 / self.slot_minutes, 6)

    def slot_starts(self) -> list[datetime] | None:
        """Return the local time at which each slot begins, or None for an undated plan.

        Slots are counted in UTC, so a day on which the clocks change has 23 or 25 hours.
        """
        if self.start is None:
            return None
        first = datetime.fromisoformat(self.start).astimezone(UTC)
        zone = ZoneInfo(self.timezone)
        return [(first + timedelta(minutes=slot * self.slot_minutes)).astimezone(zone) for slot in range(self.slots)]
