"""The time of day under `operate`."""

import time

from msgspec import Struct


class Clock(Struct, frozen=True):
    """The wall clock, unless it is simulated: it then shows `shown` until the real time `since`. Seconds of UTC."""

    speed: float = 1.0
    since: float = 0.0
    shown: float = 0.0

    @property
    def is_simulated(self) -> bool:
        return self.since > 0

    def now(self) -> float:
        return self.shown + self.speed * max(time.time() - self.since, 0)
