"""Sending, and sending again until an answer comes."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

import msgspec

from ..protocol.codec import encode
from ..protocol.messages import Final, ToAgent, Turn
from .admm.method import Question
from .logbook import Logbook
from .peer import Peer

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
    """With no `question`, the answer is wanted only as a sign of life or a receipt."""

    batch: Batch
    message: Turn | Final
    question: Question | None
    sent: list[float]


class Post:
    def __init__(self, first_number: int, outage_timeout: float, logbook: Logbook) -> None:
        self.outbox: list[tuple[bytes, bytes]] = []
        self.open: dict[int, Request] = {}
        self._number = first_number
        self._deadlines: list[tuple[float, int]] = []
        self._longest_interval = outage_timeout / _TRIES_BEFORE_OUTAGE
        self._logbook = logbook

    def new_number(self) -> int:
        self._number += 1
        return self._number

    def send(self, peer: Peer, message: ToAgent) -> None:
        data = encode(message)
        peer.counts.messages += 1
        peer.counts.bytes += len(data)
        self.outbox.append((peer.address, data))

    def request(self, batch: Batch, message: Turn | Final, question: Question | None, now: float) -> None:
        peer = batch.peer
        self.open[message.number] = Request(batch, message, question, [now])
        peer.unanswered += 1
        if now < peer.owing_since:
            peer.owing_since = now
        heapq.heappush(self._deadlines, (now + peer.timeout / peer.attempts, message.number))
        self.send(peer, message)

    def requests_to(self, peer: Peer) -> list[Request]:
        return [request for request in self.open.values() if request.batch.peer is peer]

    def answered(self, request: Request, sent: float, now: float) -> None:
        peer = request.batch.peer
        del self.open[request.message.number]
        while self._deadlines and self._deadlines[0][1] not in self.open:
            heapq.heappop(self._deadlines)
        peer.measure(now - sent, request.sent.index(sent) + 1)
        peer.unanswered -= 1
        peer.owing_since = now if peer.unanswered else inf

    def forget(self, peer: Peer) -> None:
        for request in self.requests_to(peer):
            del self.open[request.message.number]
        peer.unanswered = 0

    @property
    def wake_at(self) -> float:
        return self._deadlines[0][0] if self._deadlines else inf

    def retry_overdue(self, now: float) -> Iterator[Peer]:
        """Yields each peer that is overdue."""
        while self._deadlines and self._deadlines[0][0] <= now:
            _, number = heapq.heappop(self._deadlines)
            request = self.open.get(number)
            if request is None:
                continue
            peer, message = request.batch.peer, request.message
            if now - peer.busy_at > _BUSY_PAUSE:
                # The answer echoes `sent`, so even a retry measures the round trip.
                self.send(peer, msgspec.structs.replace(message, sent=now) if isinstance(message, Turn) else message)
                request.sent.append(now)
                peer.counts.retries += 1
                self._logbook.event("retry", request.batch.names, now)
            interval = peer.retry_interval(len(request.sent), self._longest_interval)
            heapq.heappush(self._deadlines, (now + interval, number))
            yield peer
