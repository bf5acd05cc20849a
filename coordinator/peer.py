"""The coordinator's record of one link, with the estimates of its round-trip time that set its timeouts."""

from math import inf

from ..casefile.results.result import LinkCounts
from ..protocol.messages import Ties

_FIRST_TIMEOUT = 0.1
# Until a link has lost something, a late answer more likely means a busy machine.
_MIN_TIMEOUT, _MIN_TIMEOUT_IF_LOSSLESS = 0.01, 0.06
_FIRST_DRAIN_TIME, _MIN_DRAIN_TIME = 3.0, 0.6
_SLOWEST_BYTES_PER_SECOND = 1000
_MAX_ATTEMPTS = 10
_BACKOFF_STEP, _PROBE_BACKOFF = 0.002, 1.5


class Peer:
    """A process that serves one or more LCs, which are at `indices` in the roster. Times are in seconds."""

    def __init__(self, address: bytes, names: list[str], indices: list[int], now: float) -> None:
        self.address, self.names, self.indices = address, names, indices
        self.counts = LinkCounts()
        self.ready = False
        """Whether the process has loaded its devices for this horizon."""
        self.ties: Ties | None = None
        """Set once the process has said that it has storage, and so takes a tie-break."""
        self.nonce = b""
        self.supports_commitment = False
        """Whether the process has shown that its release knows of on/off decisions, even if it has none."""
        self.revision = 0
        """The additions to the protocol that the process is known to accept."""
        self.silent = False
        self.replaced = False
        self.fault = ""
        """What the process has done wrong, other than be silent, since its last valid answer."""
        self.awaited_since = now
        """Since when an answer is due. Only an answer or a Busy moves this: a Hello does not show that the LC hears."""
        self.heard_at = now
        """When its latest message of any kind came."""
        self.unanswered = 0
        self.busy_at, self.busy_since = -inf, inf
        """When the latest Busy came, and when the first since the last answer did."""
        self.timeout = _FIRST_TIMEOUT
        self.attempts = 1.0
        """The moving average of how often a request is sent before it is answered."""
        self.request_bytes = 0
        self._measured_bytes = 0
        self._round_trip: float | None = None
        self._deviation = 0.0
        self._probe_trip: float | None = None

    @property
    def present(self) -> bool:
        """Whether the process can be given turns."""
        return self.ready and not self.silent

    @property
    def drain_time(self) -> float:
        """The longest that the latest request and its answer could take, if neither is lost."""
        if self._round_trip is None:
            return _FIRST_DRAIN_TIME + 2 * self.request_bytes / _SLOWEST_BYTES_PER_SECOND
        return max(_MIN_DRAIN_TIME, 2 * self.timeout * max(self.request_bytes / self._measured_bytes, 1))

    @property
    def silence_timeout(self) -> float:
        """How long the coordinator waits for an answer before it counts the peer as silent."""
        return max(self.drain_time, 8 * self.attempts * self.timeout)

    @property
    def accepts_copies(self) -> bool:
        """Whether the link loses messages but carries a request as fast as a probe, so copies cannot pile up."""
        return self._probe_trip is not None and (self._round_trip or inf) < 1.5 * self._probe_trip + 0.02

    def retry_interval(self, tries: int, longest_backoff: float) -> float:
        """Return the wait until the next try: a part of a round trip on a lossy link, ever more on a dead one."""
        if not self.accepts_copies:
            first = self._probe_trip or self.timeout / 3
            return min(max(first, _MIN_TIMEOUT) * _PROBE_BACKOFF ** min(tries, 50), self.drain_time / 6)
        tries_per_timeout = min(max(self.attempts, tries / 2), _MAX_ATTEMPTS)
        return max(self.timeout / tries_per_timeout, min(_BACKOFF_STEP * tries / self.attempts, longest_backoff))

    def note_loss(self, probe_trip: float) -> None:
        """Record the round trip of a probe that has overtaken a request's answer, and so shown a loss."""
        self._probe_trip = probe_trip if self._probe_trip is None else (3 * self._probe_trip + probe_trip) / 4

    def measure(self, round_trip: float, attempt: int) -> None:
        """Smooth the round trip and its deviation, as TCP does (RFC 6298). `attempt` is the sending answered."""
        self.attempts += (min(attempt, _MAX_ATTEMPTS) - self.attempts) / 4
        self._measured_bytes = self.request_bytes
        if self._round_trip is None:
            self._round_trip, self._deviation = round_trip, round_trip / 10
        else:
            self._deviation += (abs(round_trip - self._round_trip) - self._deviation) / 4
            self._round_trip += (round_trip - self._round_trip) / 8
        minimum = _MIN_TIMEOUT if self.attempts > 1 else _MIN_TIMEOUT_IF_LOSSLESS
        self.timeout = max(minimum, 1.05 * self._round_trip + 4 * self._deviation)
