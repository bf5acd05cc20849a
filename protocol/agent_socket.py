"""An LC's ZeroMQ socket."""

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

_PAUSE = 1.0


class AddressResolver:
    def __init__(self, address: Address) -> None:
        self.address = self._target = address
        self._looked_up_at = self._ungreeted_at = -math.inf

    def target(self) -> Address:
        """What ZeroMQ should dial. A name may appear or move while an agent waits, so the answer can change.

        ZeroMQ looks a name up in one family only, and in IPv6 it would miss a coordinator that has both addresses and
        listens on IPv4. So it is given the name, unless that has only an IPv6 address.
        """
        if time.monotonic() - self._looked_up_at > _PAUSE:
            found = self.address.resolved()
            if found.is_numeric:
                self._target = found if found.is_ipv6 else self.address
            self._looked_up_at = time.monotonic()
        return self._target

    def mechanism(self, *, urgent: bool) -> bytes:
        """The security mechanism in the peer's ZMTP greeting (RFC 23), or nothing if it sends none."""
        if not urgent and time.monotonic() - self._ungreeted_at < _PAUSE:
            return b""
        mechanism, peer = b"", self._target.resolved()
        with suppress(OSError, UnicodeError), socket.create_connection((peer.host, int(peer.port)), 1) as probe:
            probe.sendall(b"\xff" + bytes(8) + b"\x7f\x03")
            with probe.makefile("rb") as stream:
                mechanism = stream.read(32)[12:].rstrip(b"\0")
        if not mechanism:
            self._ungreeted_at = time.monotonic()
        return mechanism


# Its connection, and a mailbox for each of its three ZeroMQ sockets. Outside Linux a mailbox is a pair of files.
FILES_PER_LINK = 4 if sys.platform == "linux" else 7
_EVENTS = (
    zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_FAILURES_BEFORE_ASKING = 2
_RCVMORE = int(zmq.RCVMORE)


class AgentSocket:
    def __init__(self, context: zmq.Context, route: AddressResolver, keys: Keys | None, send_timeout_ms: int) -> None:
        """A message waits `send_timeout_ms` for a connection, and is then dropped."""
        self._route, self._keys = route, keys
        self.socket = socket = context.socket(zmq.DEALER)
        # Its own id lets the coordinator tell a new connection from a new process.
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
        socket.monitor(events, _EVENTS)
        self._monitor = context.socket(zmq.PAIR)
        # Events pile up during a long solve, and a full queue would stop ZeroMQ's thread.
        self._monitor.rcvhwm = 0
        self._monitor.connect(events)
        self._connected = self._has_connected = self._key_in_doubt = False
        self._failures, self._timeout_ms = 0, -1
        self._send = partial(zmq.backend.Socket.send, socket)
        self._dial()

    def _dial(self) -> None:
        self._target = target = self._route.target()
        self.socket.ipv6 = target.is_ipv6
        try:
            self.socket.connect(str(target))
        except zmq.ZMQError as error:
            raise CaseError(f"--connect: cannot use {self._route.address}: {zmq.strerror(error.errno or 0)}") from None

    def send(self, data: bytes) -> None:
        try:  # noqa: SIM105 (suppress costs a microsecond a turn)
            self._send(data)
        except zmq.Again:
            pass

    def receive(self, timeout_ms: int) -> bytes | None:
        """The next message. One with several frames comes back empty, and so counts as malformed."""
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
        """Raise if connecting fails on the keys, at first or later. ZeroMQ itself would keep trying in silence."""
        mismatched = False
        while self._monitor.poll(0):
            # pyzmq's own reader of these events imports asyncio, which would add a fifth to an LC's memory.
            event = int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder)
            self._connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if self._connected:
                self._has_connected, self._key_in_doubt, self._failures, mismatched = True, False, 0, False
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH and self._keys:
                cause = f"the coordinator at {self._route.address} does not know it"
                raise CaseError(f"{self._keys.folder}: wrong key: {cause}")
            elif event != zmq.EVENT_DISCONNECTED:
                self._failures += 1
                mismatched |= event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
        if mismatched or self._failures >= _FAILURES_BEFORE_ASKING:
            # After a mismatch ZeroMQ does not try again, so there will be no later chance to ask.
            self._explain_failure(self._route.mechanism(urgent=mismatched))
        if not self._connected and self._route.target() != self._target:
            with suppress(zmq.ZMQError):
                self.socket.disconnect(str(self._target))
            self._dial()

    def _explain_failure(self, mechanism: bytes) -> None:
        coordinator = f"the coordinator at {self._route.address}"
        if mechanism == b"CURVE" and not self._keys:
            raise CaseError(f"--keys: {coordinator} requires a key")
        if mechanism == b"NULL" and self._keys:
            raise CaseError(f"--keys: {coordinator} runs without keys")
        if mechanism == b"CURVE" and self._keys and self._key_in_doubt:
            change = "has changed its key, and " if self._has_connected else ""
            cause = f"{coordinator} {change}is not the one that this key was made for"
            raise CaseError(f"{self._keys.folder}: wrong key: {cause}")
        # A tunnel or a proxy accepts connections before the coordinator is up, so only failures from now on count.
        self._key_in_doubt, self._failures = mechanism == b"CURVE", 0

    def stop_monitoring(self) -> None:
        """Call before the context ends: an event with no one to receive it blocks ZeroMQ's thread."""
        self.socket.monitor(None, 0)
