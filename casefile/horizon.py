"""The slots that a plan covers."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import msgspec

from .limits import MAX_SLOT_MINUTES, MAX_SLOTS


class Horizon(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """`slots` equal steps of real time. `start` is ISO 8601 with its UTC offset, or None for an undated plan."""

    slots: int
    slot_minutes: float = 60.0
    start: str | None = None
    timezone: str = "UTC"

    @property
    def slot_hours(self) -> float:
        return self.slot_minutes / 60

    def is_valid(self) -> bool:
        """For a horizon that comes from a peer or a stored file."""
        if not (1 <= self.slots <= MAX_SLOTS and 0 < self.slot_minutes <= MAX_SLOT_MINUTES):
            return False
        try:
            self.slot_starts()
        except (KeyError, ValueError, OSError, OverflowError):
            return False
        return True

    def shifted(self, slots: int) -> "Horizon":
        """As long, and so many slots later."""
        assert self.start is not None
        start = datetime.fromisoformat(self.start).astimezone(UTC) + timedelta(minutes=slots * self.slot_minutes)
        return msgspec.structs.replace(self, start=start.astimezone(ZoneInfo(self.timezone)).isoformat())

    def edge(self, slot: float) -> float:
        """When that slot begins, in seconds of UTC."""
        assert self.start is not None
        return datetime.fromisoformat(self.start).timestamp() + 60 * self.slot_minutes * slot

    def place(self, seconds: float) -> tuple[int, float]:
        """The slot that holds this time, and the share of it that is left."""
        slots = round((seconds - self.edge(0)) / (60 * self.slot_minutes), 5)
        return int(slots // 1), 1 - slots % 1

    def slots_until(self, time: datetime) -> float:
        assert self.start is not None
        return round((time.timestamp() - datetime.fromisoformat(self.start).timestamp()) / 60 / self.slot_minutes, 6)

    def slot_starts(self) -> list[datetime] | None:
        """Local times. They are counted in UTC, so a day on which the clocks change has 23 or 25 hours."""
        if self.start is None:
            return None
        first = datetime.fromisoformat(self.start).astimezone(UTC)
        zone = ZoneInfo(self.timezone)
        return [(first + timedelta(minutes=slot * self.slot_minutes)).astimezone(zone) for slot in range(self.slots)]
