"""The time of day under `operate`, in seconds of UTC."""

import time

from msgspec import Struct


class Clock(Struct):
    """The wall clock, or for `--simulate` one that shows `start` until the real time `since`, then runs at `speed`."""

    speed: float = 1.0
    since: float = 0.0
    start: float = 0.0

    @property
    def is_simulated(self) -> bool:
        """Whether the case's series play the plant, so that no measurements are expected."""
        return self.since > 0

    def now(self) -> float:
        """Return the time of day."""
        return self.start + self.speed * max(time.time() - self.since, 0)


class VirtualClock(Clock):
    """A clock that stands still until the simulator sets `seconds`. The parties take it for a real site's."""

    seconds: float = 0.0

    def now(self) -> float:
        """Return the time of day, which is `seconds` after `start`."""
        return self.start + self.seconds
