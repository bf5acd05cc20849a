"""What a client may cost."""

import asyncio
import selectors
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

MAX_BODY_BYTES = 1 << 20
MAX_VALUE = 1e15
MAX_KEY_LENGTH = 200
YEARS = range(1970, 2200)
MAX_CONNECTIONS = 64
CLIENT_SECONDS = 10.0
"""To send a request's headers; and again to send its body."""
PARTY_SECONDS = 30.0
"""For the party to take a request in."""
CPU_SHARE = 0.1
BURST_SECONDS = 0.05


# The loop is paced between rounds, so no round may read much.
_MOST_READ_AT_ONCE = 16_384


class Connections:
    def __init__(self) -> None:
        self.buffer = memoryview(bytearray(_MOST_READ_AT_ONCE))
        self._waiting: dict[asyncio.Transport, asyncio.TimerHandle] = {}
        self._served: dict[asyncio.Transport, None] = {}

    def add(self, transport: asyncio.Transport) -> None:
        """The one that has waited longest makes room, so that idle clients cannot lock the plant out."""
        if len(self._waiting) + len(self._served) >= MAX_CONNECTIONS:
            self.drop(next(iter(self._waiting or self._served)))
        self._await_request(transport)

    def forget(self, transport: asyncio.Transport) -> None:
        self._served.pop(transport, None)
        if deadline := self._waiting.pop(transport, None):
            deadline.cancel()

    def drop(self, transport: asyncio.Transport) -> None:
        self.forget(transport)
        transport.abort()

    def drop_all(self) -> None:
        for transport in [*self._waiting, *self._served]:
            self.drop(transport)

    @contextmanager
    def answering(self, transport: asyncio.Transport | None) -> Iterator[None]:
        """Reading a body and waiting for the party have time limits of their own."""
        if transport in self._waiting:
            self.forget(transport)
            self._served[transport] = None
        try:
            yield
        finally:
            if transport in self._served:
                self.forget(transport)
                self._await_request(transport)

    def _await_request(self, transport: asyncio.Transport) -> None:
        self._waiting[transport] = asyncio.get_running_loop().call_later(CLIENT_SECONDS, self.drop, transport)


class LimitedConnection(asyncio.BufferedProtocol):
    """Passes a connection on to aiohttp, which itself bounds neither their number nor the time for headers."""

    def __init__(self, inner: asyncio.Protocol, connections: Connections) -> None:
        self._inner, self._connections = inner, connections

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._inner.connection_made(transport)
        self._connections.add(self._transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.forget(self._transport)
        self._inner.connection_lost(exc)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._connections.buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._inner.data_received(bytes(self._connections.buffer[:nbytes]))

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()


class PacedSelector(selectors.DefaultSelector):
    """Sleeps off the work of the loop's last round, so that accepting and parsing count as well as answering."""

    _worked = _rested_at = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        worked, now = time.thread_time(), time.monotonic()
        spent, self._worked = worked - self._worked, worked
        earliest = now - BURST_SECONDS / CPU_SHARE
        self._rested_at = max(self._rested_at, earliest) + spent / CPU_SHARE
        if (rest := self._rested_at - now) > 0:
            time.sleep(rest)
            timeout = timeout and max(timeout - rest, 0)
        return super().select(timeout)
