"""The timing of an LC's Hello messages, which both join a run and check that the coordinator is still there.

On a slow link every needless Hello delays a turn, so the intervals adapt to the round trip and to the time between
turns. All times are in seconds.
"""

from math import inf

_FIRST_RETRY, _LONGEST_RETRY = 0.1, 0.5
_FIRST_INTERVAL, _USUAL_LONGEST_INTERVAL, _LONGEST_INTERVAL = 0.5, 4.0, 15.0


class Heartbeat:
    """The intervals between Hello messages, for an LC that gives up after `wait` seconds of silence."""

    def __init__(self, wait: float) -> None:
        self.unanswered_since = inf
        """The time of the first Hello since the last message came, or infinity if there is none."""
        self.interval = _FIRST_INTERVAL
        """The silence after which the LC asks whether the coordinator is still there."""
        self._longest_interval = min(_LONGEST_INTERVAL, max(wait / 4, _USUAL_LONGEST_INTERVAL))
        self._retry = _FIRST_RETRY
        self._round_trip = self._turn_at = inf
        self.reply_time = _FIRST_RETRY
        """The time within which a Hello should be answered."""

    def record_hello(self, now: float) -> float:
        """Note that a Hello is being sent, and return the time to wait before the next. That time backs off."""
        self.unanswered_since = min(self.unanswered_since, now)
        wait = self._retry
        self._retry = min(1.3 * wait, max(_LONGEST_RETRY, self.interval / 2))
        return wait

    def record_welcome(self, now: float) -> None:
        """Measure the round trip from the arrival of a Welcome."""
        if self.unanswered_since < inf:
            self._round_trip = min(self._round_trip, now - self.unanswered_since)
            self.reply_time = min(max(_FIRST_RETRY, 2 * self._round_trip), 1.0)

    def record_message(self) -> None:
        """Note that a valid message has come, which ends the back-off."""
        self.unanswered_since = inf
        self._retry = max(self.reply_time, self.interval / 5)

    def lengthen_interval(self) -> None:
        """Ask less often, since the coordinator is there but has sent no turn. In a large grid turns are far apart."""
        self.interval = max(self.interval, min(1.5 * self.interval, _USUAL_LONGEST_INTERVAL))

    def record_turn(self, now: float) -> None:
        """Keep the interval somewhat longer than the time between turns."""
        if now > self._turn_at:
            wanted = max(1.5 * (now - self._turn_at), 0.9 * self.interval, _FIRST_INTERVAL)
            self.interval = min(wanted, self._longest_interval)
        self._turn_at = now
