"""An LC's ZeroMQ socket, which connects to the coordinator.

ZeroMQ reconnects by itself and reports no failure, so an LC with a wrong key would wait for ever. The socket therefore
monitors ZeroMQ's handshake events. When handshakes keep failing, it probes which security mechanism the coordinator
uses, and raises an error that names the cause.
"""

import math
import os
import socket
import sys
import time
from contextlib import suppress
from functools import partial

import zmq
import zmq.backend

from ..casefile.errors import CaseError
from ..casefile.party import COORDINATOR
from .address import Address
from .coordinator_socket import MAX_FRAME_BYTES
from .keys import Keys

_RETRY_SECONDS = 1.0


class AddressResolver:
    """A cache of the lookup of the coordinator's address, which all the sockets of a process share."""

    def __init__(self, address: Address) -> None:
        self.address = self._target = address
        self._looked_up_at = self._probe_failed_at = -math.inf

    def target(self) -> Address:
        """Return the address to connect to. It can change, since a host name may appear or move while an LC waits.

        ZeroMQ looks a name up in one family only, and in IPv6 it would miss a coordinator that has both addresses and
        listens on IPv4. So it is given the name, unless that has only an IPv6 address.
        """
        if time.monotonic() - self._looked_up_at > _RETRY_SECONDS:
            found = self.address.resolved()
            if found.is_numeric:
                self._target = found if found.is_ipv6 else self.address
            self._looked_up_at = time.monotonic()
        return self._target

    def mechanism(self, *, urgent: bool) -> bytes:
        """Return the security mechanism in the coordinator's ZMTP greeting (RFC 23), or b"" if none comes.

        Unless `urgent`, a probe that failed is not repeated within `_RETRY_SECONDS`.
        """
        if not urgent and time.monotonic() - self._probe_failed_at < _RETRY_SECONDS:
            return b""
        mechanism = b""
        peer = self._target.resolved()
        with suppress(OSError, UnicodeError), socket.create_connection((peer.host, int(peer.port)), 1) as probe:
            probe.sendall(b"\xff" + bytes(8) + b"\x7f\x03")
            with probe.makefile("rb") as stream:
                mechanism = stream.read(32)[12:].rstrip(b"\0")
        if not mechanism:
            self._probe_failed_at = time.monotonic()
        return mechanism


# An AgentSocket opens its connection, and a ZeroMQ mailbox for each of its three sockets. Outside Linux a mailbox is a
# pair of files.
FILES_PER_LINK = 4 if sys.platform == "linux" else 7
_MONITORED_EVENTS = (
    zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_FAILURES_BEFORE_PROBE = 2
_RCVMORE = int(zmq.RCVMORE)


class AgentSocket:
    """A DEALER socket that carries the messages of one or more LCs."""

    def __init__(
        self, context: zmq.Context, resolver: AddressResolver, keys: Keys | None, send_timeout_ms: int
    ) -> None:
        """Start connecting. A message waits `send_timeout_ms` for a connection, and is then dropped."""
        self._resolver, self._keys = resolver, keys
        self.socket = socket = context.socket(zmq.DEALER)
        # A fixed routing id lets the coordinator tell a new connection from a new process.
        socket.routing_id = os.urandom(8).hex().encode()
        socket.linger = 200
        socket.maxmsgsize = MAX_FRAME_BYTES
        # Nothing queues while the coordinator is away: old messages would only flood it when it returns.
        socket.immediate = 1
        socket.sndtimeo = send_timeout_ms
        # A cable pulled out closes nothing, so find dead connections and make new ones.
        socket.heartbeat_ivl, socket.heartbeat_timeout, socket.connect_timeout = 2000, 8000, 2000
        if keys:
            socket.curve_secretkey, socket.curve_publickey = keys.secret, keys.public
            socket.curve_serverkey = keys.peers[COORDINATOR]
        events = f"inproc://events-{id(self)}"
        socket.monitor(events, _MONITORED_EVENTS)
        self._monitor = context.socket(zmq.PAIR)
        # Events pile up during a long solve, and a full queue would stop ZeroMQ's thread.
        self._monitor.rcvhwm = 0
        self._monitor.connect(events)
        self._connected = self._has_connected = self._key_suspected = False
        self._failures = 0
        self._timeout_ms = -1
        self._send = partial(zmq.backend.Socket.send, socket)
        self._connect()

    def _connect(self) -> None:
        self._target = target = self._resolver.target()
        self.socket.ipv6 = target.is_ipv6
        try:
            self.socket.connect(str(target))
        except zmq.ZMQError as error:
            raise CaseError(
                f"--connect: cannot use {self._resolver.address}: {zmq.strerror(error.errno or 0)}"
            ) from None

    def send(self, data: bytes) -> None:
        """Send a message, or drop it if no connection comes within the send timeout."""
        try:  # noqa: SIM105 (suppress costs a microsecond a turn)
            self._send(data)
        except zmq.Again:
            pass

    def receive(self, timeout_ms: int) -> bytes | None:
        """Return the next message, or None on timeout. A message of several frames is returned empty, so malformed."""
        if timeout_ms != self._timeout_ms:
            self.socket.rcvtimeo = self._timeout_ms = timeout_ms
        try:
            data = self.socket.recv()
        except zmq.Again:
            return None
        while self.socket.get(_RCVMORE):
            self.socket.recv()
            data = b""
        return data

    def check_connection(self) -> None:
        """Raise CaseError if handshakes fail because of the keys, and reconnect if the host name has moved."""
        mismatched = False
        while self._monitor.poll(0):
            # pyzmq's own reader of these events imports asyncio, which would add a fifth to an LC's memory.
            event = int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder)
            self._connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if self._connected:
                self._has_connected = True
                self._key_suspected = mismatched = False
                self._failures = 0
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH and self._keys:
                cause = f"the coordinator at {self._resolver.address} does not know it"
                raise CaseError(f"{self._keys.folder}: wrong key: {cause}")
            elif event != zmq.EVENT_DISCONNECTED:
                self._failures += 1
                mismatched |= event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
        if mismatched or self._failures >= _FAILURES_BEFORE_PROBE:
            # After a mismatch ZeroMQ does not try again, so there will be no later chance to probe.
            self._diagnose_failure(self._resolver.mechanism(urgent=mismatched))
        if not self._connected and self._resolver.target() != self._target:
            with suppress(zmq.ZMQError):
                self.socket.disconnect(str(self._target))
            self._connect()

    def _diagnose_failure(self, mechanism: bytes) -> None:
        """Raise CaseError if the coordinator's security `mechanism` explains the failed handshakes."""
        coordinator = f"the coordinator at {self._resolver.address}"
        if mechanism == b"CURVE" and not self._keys:
            raise CaseError(f"--keys: {coordinator} requires a key")
        if mechanism == b"NULL" and self._keys:
            raise CaseError(f"--keys: {coordinator} runs without keys")
        if mechanism == b"CURVE" and self._keys and self._key_suspected:
            change = "has changed its key, and " if self._has_connected else ""
            cause = f"{coordinator} {change}is not the one that this key was made for"
            raise CaseError(f"{self._keys.folder}: wrong key: {cause}")
        # A tunnel or a proxy accepts connections before the coordinator is up, so only failures from now on count.
        self._key_suspected = mechanism == b"CURVE"
        self._failures = 0

    def stop_monitoring(self) -> None:
        """Stop the handshake events. Call this before the context ends, or an unread event blocks ZeroMQ's thread."""
        self.socket.monitor(None, 0)
