"""When an LC calls the coordinator. On a slow link, every needless greeting delays a turn."""

from math import inf

_FIRST_RETRY, _LONGEST_RETRY = 0.1, 0.5
_FIRST_QUIET, _USUAL_LONGEST_QUIET, _LONGEST_QUIET = 0.5, 4.0, 15.0


class Heartbeat:
    def __init__(self, wait: float) -> None:
        self.unanswered_since = inf
        self.quiet = _FIRST_QUIET
        """How long it lets pass after a message before it asks whether the coordinator is still there."""
        self._longest_quiet = min(_LONGEST_QUIET, max(wait / 4, _USUAL_LONGEST_QUIET))
        self._retry, self._round_trip = _FIRST_RETRY, inf
        self._turn_at = inf

    @property
    def pause(self) -> float:
        """How long an answer to a greeting should take."""
        return _FIRST_RETRY if self._round_trip == inf else min(max(_FIRST_RETRY, 2 * self._round_trip), 1.0)

    def called(self, now: float) -> float:
        """Returns how long to wait before calling again."""
        self.unanswered_since = min(self.unanswered_since, now)
        wait = self._retry
        self._retry = min(1.3 * wait, max(_LONGEST_RETRY, self.quiet / 2))
        return wait

    def welcomed(self, now: float) -> None:
        if self.unanswered_since < inf:
            self._round_trip = min(self._round_trip, now - self.unanswered_since)

    def heard(self) -> None:
        self.unanswered_since, self._retry = inf, max(self.pause, self.quiet / 5)

    def passed_over(self) -> None:
        """The coordinator is there, with no turn for it yet. In a large grid the turns are far apart."""
        self.quiet = max(self.quiet, min(1.5 * self.quiet, _USUAL_LONGEST_QUIET))

    def had_turn(self, now: float) -> None:
        if now > self._turn_at:
            self.quiet = min(max(1.5 * (now - self._turn_at), 0.9 * self.quiet, _FIRST_QUIET), self._longest_quiet)
        self._turn_at = now
