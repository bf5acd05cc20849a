"""Noticing between plans that an LC has gone, when no turn is out that would show it."""

from collections.abc import Iterable

from ..protocol.messages import Ping
from .peer import Peer
from .retransmission import Retransmitter

# After the first silence a peer is pinged at the interval, and after the second it is reported.
_QUIET_SECONDS, _PING_INTERVAL, _ANSWER_SECONDS = 5.0, 0.25, 3.0


class LivenessProbe:
    """The pings to peers that have been quiet for a while."""

    def __init__(self, retransmitter: Retransmitter) -> None:
        self._retransmitter = retransmitter
        self._first_pinged_at: dict[Peer, float] = {}
        self._ping_at = 0.0

    @property
    def is_waiting(self) -> bool:
        """Whether any peer has yet to answer."""
        return any(peer.present and peer.heard_at < since for peer, since in self._first_pinged_at.items())

    def unanswering(self, peers: Iterable[Peer], now: float) -> list[str]:
        """Ping the quiet peers if that is due, and return the LCs of those that have not answered in time."""
        if now < self._ping_at:
            return []
        self._ping_at = now + _PING_INTERVAL
        waiting = {peer: since for peer, since in self._first_pinged_at.items() if peer.heard_at < since}
        quiet = [peer for peer in peers if peer.present and now - peer.heard_at >= _QUIET_SECONDS]
        self._first_pinged_at = {peer: waiting.get(peer, now) for peer in quiet}
        for peer in quiet:
            self._retransmitter.send(peer, Ping(self._retransmitter.new_number()))
        overdue = [peer for peer, since in self._first_pinged_at.items() if now - since >= _ANSWER_SECONDS]
        return [name for peer in overdue for name in peer.names]
