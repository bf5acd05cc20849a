"""The time of day under `operate`, in seconds of UTC."""

import sys
import time

from msgspec import Struct

# A smaller jump, such as a leap second, is taken as drift.
_MIN_STEP_SECONDS = 3.0
_MAX_READING_SECONDS = 0.5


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

    def wall_offset(self) -> float:
        """Return the real seconds by which the wall clock is ahead of a clock that is never set."""
        while True:
            before = _steady_seconds()
            wall = time.time()
            # A process that is held up between the readings would see a step that never was.
            if _steady_seconds() - before < _MAX_READING_SECONDS:
                return wall - before


class VirtualClock(Clock):
    """A clock that stands still until the simulator sets `seconds`. The parties take it for a real site's."""

    seconds: float = 0.0
    offset: float = 0.0
    """The seconds by which the wall clock has been stepped."""

    def now(self) -> float:
        """Return the time of day, which is `seconds` and `offset` after `start`."""
        return self.start + self.seconds + self.offset

    def wall_offset(self) -> float:
        """Return `offset`, since `seconds` is time that really passes."""
        return self.offset


class ClockMonitor:
    """A detector of steps of the wall clock, such as NTP or an operator makes.

    A suspend is time that really passed, and is no step. The same goes for a paused virtual machine whose clocks are
    all moved on when it resumes. If only its wall clock is corrected, the pause cannot be told from a step forward.
    A step while the party is not running is not seen.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._offset = clock.wall_offset()

    def step(self) -> float:
        """Return the seconds by which the time of day has jumped since the last call, or 0.0 if only a few."""
        offset = self._clock.wall_offset()
        jump = offset - self._offset
        self._offset = offset
        return jump * self._clock.speed if abs(jump) >= _MIN_STEP_SECONDS else 0.0


def _steady_seconds() -> float:
    """Return the time of a clock that is never set, and that runs on through a suspend."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    if sys.platform == "darwin":
        # There, `time.monotonic` stops during sleep, and this clock does not.
        return time.clock_gettime(time.CLOCK_MONOTONIC)
    return time.monotonic()
