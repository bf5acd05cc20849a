"""Limits on the memory, connections and CPU time that HTTP clients may use, and the classes that enforce them."""

import asyncio
import selectors
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

MAX_BODY_BYTES = 1 << 20
MAX_CONNECTIONS = 64
CLIENT_SECONDS = 10.0
"""The time that a client has to send a request's headers, and again to send its body."""
PARTY_SECONDS = 30.0
"""The time that the party has to accept a request."""
CPU_SHARE = 0.1
"""The share of the time for which the server's thread may work. It holds the GIL whenever it does."""
BURST_SECONDS = 0.05
"""The CPU time that the thread may use at once after it has been idle."""


# The event loop is throttled only between its passes, so one pass must not read much.
_READ_BUFFER_BYTES = 16_384


class ConnectionTracker:
    """The open connections. It limits their number, and closes those that are slow to send a request."""

    def __init__(self) -> None:
        self.buffer = memoryview(bytearray(_READ_BUFFER_BYTES))
        self._idle: dict[asyncio.Transport, asyncio.TimerHandle] = {}
        self._active: dict[asyncio.Transport, None] = {}

    def add(self, transport: asyncio.Transport) -> None:
        """Track a new connection. At the limit, close the longest idle one, so that idle clients lock no one out."""
        if len(self._idle) + len(self._active) >= MAX_CONNECTIONS:
            self.drop(next(iter(self._idle or self._active)))
        self._await_request(transport)

    def forget(self, transport: asyncio.Transport) -> None:
        """Stop tracking a connection, and cancel its deadline."""
        self._active.pop(transport, None)
        if deadline := self._idle.pop(transport, None):
            deadline.cancel()

    def drop(self, transport: asyncio.Transport) -> None:
        """Close a connection at once."""
        self.forget(transport)
        transport.abort()

    def drop_all(self) -> None:
        """Close every connection at once."""
        for transport in [*self._idle, *self._active]:
            self.drop(transport)

    @contextmanager
    def answering(self, transport: asyncio.Transport | None) -> Iterator[None]:
        """Suspend a connection's deadline while its request is answered, which has time limits of its own."""
        if transport in self._idle:
            self.forget(transport)
            self._active[transport] = None
        try:
            yield
        finally:
            if transport in self._active:
                self.forget(transport)
                self._await_request(transport)

    def _await_request(self, transport: asyncio.Transport) -> None:
        self._idle[transport] = asyncio.get_running_loop().call_later(CLIENT_SECONDS, self.drop, transport)


class LimitedConnection(asyncio.BufferedProtocol):
    """A wrapper of aiohttp's protocol, which itself limits neither connections nor the time for headers."""

    def __init__(self, inner: asyncio.Protocol, connections: ConnectionTracker) -> None:
        self._inner, self._connections = inner, connections

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        """Start tracking the connection, and pass it to aiohttp."""
        self._transport = cast(asyncio.Transport, transport)
        self._inner.connection_made(transport)
        self._connections.add(self._transport)

    def connection_lost(self, exc: Exception | None) -> None:
        """Stop tracking the connection, and tell aiohttp."""
        self._connections.forget(self._transport)
        self._inner.connection_lost(exc)

    def get_buffer(self, sizehint: int) -> memoryview:
        """Return the small read buffer that all connections share."""
        return self._connections.buffer

    def buffer_updated(self, nbytes: int) -> None:
        """Pass the bytes that were read to aiohttp."""
        self._inner.data_received(bytes(self._connections.buffer[:nbytes]))

    def pause_writing(self) -> None:
        """Tell aiohttp that the send buffer is full."""
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        """Tell aiohttp that the send buffer has drained."""
        self._inner.resume_writing()


class PacedSelector(selectors.DefaultSelector):
    """A selector that keeps its event loop to CPU_SHARE of the time, like a token bucket.

    Throttling here counts the work of accepting and parsing as well as that of answering.
    """

    _cpu_time = _resume_at = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        """Sleep in proportion to the CPU time used since the last call, and then wait for events."""
        cpu_time, now = time.thread_time(), time.monotonic()
        spent = cpu_time - self._cpu_time
        self._cpu_time = cpu_time
        earliest = now - BURST_SECONDS / CPU_SHARE
        self._resume_at = max(self._resume_at, earliest) + spent / CPU_SHARE
        if (pause := self._resume_at - now) > 0:
            time.sleep(pause)
            timeout = timeout and max(timeout - pause, 0)
        return super().select(timeout)
