"""The time by which a live LC executes its slots, which is the coordinator's time of day as far as the LC can tell.

Three times are kept apart. *Own time* is the LC's wall clock: measurements, overrides and the published view are dated
by it. *Site time* places the slots. It runs on through a step of the wall clock, and jumps only when a window shows
that the coordinator's clock differs. *Steady time* never jumps, and is for waits.
"""

from ...casefile.horizon import Horizon
from ...live.clock import Clock, ClockMonitor
from ...protocol.messages import Window

# A window may be this many real seconds old when its first turn comes.
_MAX_DELAY = 60.0
# A coordinator may give a window this share of its first slot when less is left.
_LEAST_LEFT = 0.05


class SiteTime:
    """One LC's conversion between its own, the site's and steady time."""

    def __init__(self, clock: Clock) -> None:
        self.skew = 0.0
        """The seconds by which site time is ahead of own time."""
        self._clock = clock
        self._monitor = ClockMonitor(clock)
        self._jumps = 0.0

    def read(self) -> tuple[float, float]:
        """Return the site time, and the seconds by which the wall clock has stepped since the last call."""
        stepped = self._monitor.step()
        while True:
            now = self._clock.now()
            # A step between the two readings must not pass for elapsed time.
            further = self._monitor.step()
            if not further:
                self.skew -= stepped
                return now + self.skew, stepped
            stepped += further

    def own(self, time: float) -> float:
        """Return a site time as own time."""
        return time - self.skew

    def steady(self, time: float) -> float:
        """Return a site time as steady time."""
        return time - self._jumps

    def from_steady(self, time: float) -> float:
        """Return a steady time as site time."""
        return time + self._jumps

    def align(self, window: Window, origin: Horizon, now: float) -> float:
        """Take up the coordinator's time from a window that has just begun. Return the jump in site time, if any."""
        earliest = origin.edge(window.step + 1 - window.left)
        latest = origin.edge(window.step + 1) if window.left == _LEAST_LEFT else earliest
        delay = _MAX_DELAY * self._clock.speed
        # No delay makes a window seem early, and one that is a whole slot early would not cover the present.
        lead = min(delay, 60 * origin.slot_minutes)
        if earliest - lead <= self.own(now) <= latest + delay:
            jump = -self.skew
        elif earliest - lead <= now <= latest + delay:
            jump = 0.0
        else:
            jump = earliest - now
        self.skew += jump
        self._jumps += jump
        return jump

    def warnings(self) -> list[str]:
        """Return a warning if the LC does not go by its own clock."""
        if not self.skew:
            return []
        return [f"the coordinator's clock is {self.skew:+.0f} s from its own, so it goes by the coordinator's"]
