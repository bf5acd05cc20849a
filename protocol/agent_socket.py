"""An LC's ZeroMQ socket."""

import os
import socket as raw
import sys
from contextlib import suppress
from functools import partial

import zmq
import zmq.backend

from ..casefile.errors import CaseError
from ..casefile.names import COORDINATOR
from .address import Address
from .hub_socket import MAX_FRAME_BYTES
from .keys import Keys

_HANDSHAKE_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_FAILURES_BEFORE_ASKING = 3
_RCVMORE = int(zmq.RCVMORE)


class AgentSocket:
    def __init__(self, context: zmq.Context, address: Address, keys: Keys | None) -> None:
        self._address, self._keys = address, keys
        self.socket = socket = context.socket(zmq.DEALER)
        # Its own id lets the coordinator tell a new connection from a new process.
        socket.routing_id = os.urandom(8).hex().encode()
        socket.linger = 200
        socket.maxmsgsize = MAX_FRAME_BYTES
        socket.ipv6 = address.is_ipv6
        # Nothing queues while the coordinator is away: old messages would only flood it when it returns.
        socket.immediate = 1
        socket.sndtimeo = 100
        # A cable pulled out closes nothing, so find dead connections and make new ones.
        socket.heartbeat_ivl, socket.heartbeat_timeout, socket.connect_timeout = 2000, 4000, 2000
        if keys:
            socket.curve_secretkey, socket.curve_publickey = keys.secret, keys.public
            socket.curve_serverkey = keys.peers[COORDINATOR]
        self._monitor: zmq.Socket | None = socket.get_monitor_socket(_HANDSHAKE_EVENTS)
        self._failures, self._timeout_ms = 0, -1
        self._send = partial(zmq.backend.Socket.send, socket)
        try:
            socket.connect(str(address))
        except zmq.ZMQError as error:
            raise CaseError(f"--connect: cannot use {address}: {zmq.strerror(error.errno or 0)}") from None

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

    def check_handshake(self) -> None:
        """Raise if the first connection fails on its keys. ZeroMQ itself would keep trying in silence."""
        while self._monitor is not None and self._monitor.poll(0):
            # pyzmq's own reader of these events imports asyncio, which would add a fifth to an LC's memory.
            event = int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder)
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.socket.disable_monitor()
                self._monitor.close()
                self._monitor = None
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH and self._keys:
                raise CaseError(f"{self._keys.folder}: wrong key: the coordinator at {self._address} does not know it")
            else:
                self._failures += 1
                if event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL or self._failures >= _FAILURES_BEFORE_ASKING:
                    self._explain_failure()

    def _explain_failure(self) -> None:
        mechanism = self._peers_mechanism()
        coordinator = f"the coordinator at {self._address}"
        if mechanism == b"CURVE" and not self._keys:
            raise CaseError(f"--keys: {coordinator} requires a key")
        if mechanism == b"NULL" and self._keys:
            raise CaseError(f"--keys: {coordinator} runs without keys")
        if mechanism == b"CURVE" and self._keys and self._failures >= _FAILURES_BEFORE_ASKING:
            raise CaseError(f"{self._keys.folder}: wrong key: {coordinator} is not the one that this key was made for")
        if not mechanism:
            # A tunnel or a proxy accepts connections before the coordinator is up.
            self._failures = 0

    def _peers_mechanism(self) -> bytes:
        """The security mechanism in the peer's ZMTP greeting (RFC 23), or nothing if it sends none."""
        with suppress(OSError), raw.create_connection((self._address.host, int(self._address.port)), 1) as probe:
            probe.sendall(b"\xff" + bytes(8) + b"\x7f\x03")
            with probe.makefile("rb") as stream:
                return stream.read(32)[12:].rstrip(b"\0")
        return b""
