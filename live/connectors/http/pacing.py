"""Keeping the server's thread to a share of the time, since it holds the GIL whenever it works."""

import selectors
import time

from . import limits


class PacedSelector(selectors.DefaultSelector):
    """Sleeps off the work of the loop's last round, so that accepting and parsing count as well as answering."""

    _worked = _rested_at = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        worked, now = time.thread_time(), time.monotonic()
        spent, self._worked = worked - self._worked, worked
        earliest = now - limits.BURST_SECONDS / limits.CPU_SHARE
        self._rested_at = max(self._rested_at, earliest) + spent / limits.CPU_SHARE
        if (rest := self._rested_at - now) > 0:
            time.sleep(rest)
            timeout = timeout and max(timeout - rest, 0)
        return super().select(timeout)
