"""The far end of one link: a process that serves one or more LCs."""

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
    def __init__(self, address: bytes, names: list[str], indices: list[int], now: float) -> None:
        self.address, self.names, self.indices = address, names, indices
        self.counts = LinkCounts()
        self.ready = False
        """It has loaded its devices for this horizon."""
        self.ties: Ties | None = None
        """Set once it has said that it holds a store, and so takes a tie-break."""
        self.nonce = b""
        self.supports_commitment = False
        """Set once it has shown that it knows of either-or decisions, whether or not it has any."""
        self.silent = False
        self.replaced = False
        self.fault = ""
        """What is wrong with it, other than silence, since its last sound answer."""
        self.awaited_since = now
        """Since when an answer is due. Only an answer or a Busy moves it: a greeting does not show that it can hear."""
        self.unanswered = 0
        self.busy_at, self.busy_since = -inf, inf
        self.timeout = _FIRST_TIMEOUT
        self.attempts = 1.0
        """How many sendings an answer has lately taken."""
        self.request_bytes = 0
        self._measured_bytes = 0
        self._round_trip: float | None = None
        self._deviation = 0.0
        self._probe_trip: float | None = None

    @property
    def present(self) -> bool:
        return self.ready and not self.silent

    @property
    def drain_time(self) -> float:
        """The longest that its latest request and the answer could need, if neither is lost."""
        if self._round_trip is None:
            return _FIRST_DRAIN_TIME + 2 * self.request_bytes / _SLOWEST_BYTES_PER_SECOND
        return max(_MIN_DRAIN_TIME, 2 * self.timeout * max(self.request_bytes / self._measured_bytes, 1))

    @property
    def silence_timeout(self) -> float:
        """How long the others wait for its answer before they go on without it."""
        return max(self.drain_time, 8 * self.attempts * self.timeout)

    @property
    def accepts_copies(self) -> bool:
        """Whether it has lost messages, and carries a request as fast as a probe, so that copies cannot pile up."""
        return self._probe_trip is not None and (self._round_trip or inf) < 1.5 * self._probe_trip + 0.02

    def retry_interval(self, tries: int, longest_backoff: float) -> float:
        """A lossy link is tried several times a round trip. One that seems dead is tried ever more slowly."""
        if not self.accepts_copies:
            first = self._probe_trip or self.timeout / 3
            return min(max(first, _MIN_TIMEOUT) * _PROBE_BACKOFF ** min(tries, 50), self.drain_time / 6)
        eagerness = min(max(self.attempts, tries / 2), _MAX_ATTEMPTS)
        return max(self.timeout / eagerness, min(_BACKOFF_STEP * tries / self.attempts, longest_backoff))

    def note_loss(self, probe_trip: float) -> None:
        """A probe has overtaken the answer to a request."""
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
        least = _MIN_TIMEOUT if self.attempts > 1 else _MIN_TIMEOUT_IF_LOSSLESS
        self.timeout = max(least, 1.05 * self._round_trip + 4 * self._deviation)
