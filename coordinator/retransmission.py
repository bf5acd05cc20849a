"""Retransmission: each request is sent again until its answer comes.

A late request may only be on a slow link, where a copy would queue behind it. So a small probe follows it instead.
Links keep their order: if the probe's answer comes first, the request or its answer was lost.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

import msgspec

from ..protocol.codec import encode
from ..protocol.messages import Final, Ping, ToAgent, Turn
from .admm.method import ProxRequest
from .peer import Peer
from .run_log import RunLog

_BUSY_PAUSE = 0.4
_TRIES_BEFORE_OUTAGE = 100


@dataclass(slots=True)
class Batch:
    """LCs that are consecutive in the roster and share a link, so that their turns travel together."""

    peer: Peer
    start: int
    stop: int
    names: list[str]


@dataclass(slots=True)
class Request:
    """A message that awaits its answer, with the times at which it was `sent`.

    With no `question`, the answer is wanted only as a sign of life or a receipt.
    """

    batch: Batch
    message: Turn | Final
    question: ProxRequest | None
    sent: list[float]
    probes: tuple[int, ...] = ()
    """The numbers of the probes that have followed it since it was last sent."""


class Retransmitter:
    """The sender of all messages. `open` holds the unanswered requests, by number."""

    def __init__(self, first_number: int, outage_timeout: float, run_log: RunLog) -> None:
        self.outbox: list[tuple[bytes, bytes]] = []
        self.open: dict[int, Request] = {}
        self.latest_time = 0.0
        self._number = first_number
        self._probes: dict[int, tuple[Request, float]] = {}
        self._deadlines: list[tuple[float, int]] = []
        self._longest_interval = outage_timeout / _TRIES_BEFORE_OUTAGE
        self._run_log = run_log

    def new_number(self) -> int:
        """Return a message number that has not been used."""
        self._number += 1
        return self._number

    def send(self, peer: Peer, message: ToAgent) -> int:
        """Send a message once, and return its size in bytes."""
        data = encode(message)
        peer.counts.messages += 1
        peer.counts.bytes += len(data)
        self.outbox.append((peer.address, data))
        return len(data)

    def request(self, batch: Batch, message: Turn | Final, question: ProxRequest | None, now: float) -> None:
        """Send a message, and keep it open until it is answered or forgotten."""
        peer = batch.peer
        self.open[message.number] = Request(batch, message, question, [now])
        peer.unanswered += 1
        if now < peer.awaited_since:
            peer.awaited_since = now
        heapq.heappush(self._deadlines, (now + peer.timeout / peer.attempts, message.number))
        peer.request_bytes = self.send(peer, message)

    def requests_to(self, peer: Peer) -> list[Request]:
        """Return the open requests to a peer."""
        return [request for request in self.open.values() if request.batch.peer is peer]

    def answered(self, request: Request, sent: float, now: float) -> None:
        """Close a request, and measure the round trip of its copy that went out at `sent`."""
        peer = request.batch.peer
        self.close(request)
        while self._deadlines and self._deadlines[0][1] not in self.open:
            heapq.heappop(self._deadlines)
        peer.measure(now - sent, request.sent.index(sent) + 1)
        peer.unanswered -= 1
        peer.awaited_since = now if peer.unanswered else inf

    def close(self, request: Request) -> None:
        """Stop repeating a request."""
        del self.open[request.message.number]
        if request.probes:
            self._drop_probes(request)

    def _drop_probes(self, request: Request) -> None:
        for number in request.probes:
            del self._probes[number]
        request.probes = ()

    def note_ack(self, peer: Peer, number: int, now: float) -> None:
        """Send a request again if this Ack answers one of its probes, which shows that it was lost."""
        request, sent = self._probes.get(number, (None, now))
        if request and request.batch.peer is peer:
            peer.note_loss(now - sent)
            self._send_again(request, now)

    def forget(self, peer: Peer) -> None:
        """Close every request to a peer."""
        for request in self.requests_to(peer):
            self.close(request)
        peer.unanswered = 0
        if peer.present:
            peer.awaited_since = peer.busy_since = inf

    @property
    def wake_at(self) -> float:
        """The earliest time at which a request may be overdue."""
        return self._deadlines[0][0] if self._deadlines else inf

    def retry_overdue(self, now: float) -> Iterator[Peer]:
        """Repeat or probe each overdue request, unless its LC has just said it is busy, and yield its peer."""
        while self._deadlines and self._deadlines[0][0] <= now:
            _, number = heapq.heappop(self._deadlines)
            request = self.open.get(number)
            if request is None:
                continue
            peer = request.batch.peer
            if now - peer.busy_at > _BUSY_PAUSE:
                # An LC that answers no probes still gets a copy, once the original must have drained.
                if peer.accepts_copies or now - max(request.sent[-1], peer.busy_at) >= peer.drain_time:
                    self._send_again(request, now)
                else:
                    self._probe(request, now)
            interval = peer.retry_interval(len(request.probes) or len(request.sent), self._longest_interval)
            heapq.heappush(self._deadlines, (now + interval, number))
            yield peer

    def _probe(self, request: Request, now: float) -> None:
        number = self.new_number()
        self._probes[number] = request, now
        request.probes += (number,)
        self.send(request.batch.peer, Ping(number))

    def _send_again(self, request: Request, now: float) -> None:
        peer, message = request.batch.peer, request.message
        self._drop_probes(request)
        # The answer echoes `sent`, so even a retry measures the round trip.
        self.send(peer, msgspec.structs.replace(message, sent=now) if isinstance(message, Turn) else message)
        request.sent.append(now)
        peer.counts.retries += 1
        self._run_log.event("retry", request.batch.names, now)
