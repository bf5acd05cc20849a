"""The coordinator's ZeroMQ socket, and the event loop that drives the coordinator from it."""

import math
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import zmq
import zmq.backend
from zmq.utils import z85

from ..casefile.errors import CaseError
from .address import Address
from .hub import Hub
from .keys import Keys
from .open_files import check_files_remain, raise_open_file_limit, require_open_files

# Beyond this size ZeroMQ closes the connection before it reserves any memory.
MAX_FRAME_BYTES = 64 * 2**20
_MORE, _RCVMORE, _RCVTIMEO = int(zmq.SNDMORE), int(zmq.RCVMORE), int(zmq.RCVTIMEO)
_MAX_WAIT_MS = 50
_FILE_CHECK_INTERVAL = 0.25


class CoordinatorSocket:
    """A ROUTER socket that all LCs connect to. With `keys`, it accepts only the LCs whose public keys it holds."""

    def __init__(self, address: Address, keys: Keys | None) -> None:
        if keys:
            require_open_files(len(keys.peers), f"the connections of {len(keys.peers):,} LCs with keys")
        else:
            raise_open_file_limit()
        self._context = zmq.Context()
        self._keys = keys
        self._rejected_origins: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._socket = socket = self._context.socket(zmq.ROUTER)
        socket.linger = 500
        socket.maxmsgsize = MAX_FRAME_BYTES
        socket.router_handover = 1
        socket.backlog = 4096
        socket.ipv6 = address.is_ipv6
        if keys:
            zap_socket = self._context.socket(zmq.REP)
            zap_socket.bind("inproc://zeromq.zap.01")
            threading.Thread(target=self._authenticate, args=(zap_socket, keys), daemon=True).start()
            socket.curve_server = True
            socket.curve_secretkey = keys.secret
        try:
            socket.bind(str(address))
        except zmq.ZMQError as error:
            self.close()
            raise CaseError(f"--bind: cannot listen on {address}: {zmq.strerror(error.errno or 0)}") from None
        self.endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def _authenticate(self, zap_socket: zmq.Socket, keys: Keys) -> None:
        """Answer ZeroMQ's authentication requests (RFC 27). The key's name becomes the User-Id of its messages."""
        names = {z85.decode(key): name.encode() for name, key in keys.peers.items()}
        with zap_socket, suppress(zmq.ContextTerminated):
            while True:
                version, request, _, origin, _, _, *credentials = zap_socket.recv_multipart()
                name = names.get(b"".join(credentials))
                if name is None:
                    self._rejected_origins.put(origin.decode(errors="replace"))
                zap_socket.send_multipart([version, request, b"200" if name else b"400", b"", name or b"", b""])

    def serve(self, hub: Hub, on_unknown_key: Callable[[str], None]) -> None:
        """Pass messages and clock ticks to `hub`, and send its replies, until it has finished.

        `on_unknown_key` is called with the network address of each peer whose key was rejected.
        """
        socket, clock = self._socket, time.monotonic
        # The backend's own method skips a layer of Python that costs as much as it does.
        send, receive = partial(zmq.backend.Socket.send, socket), socket.recv
        timeout_ms = -1
        # Without keys LCs may share connections, so their number shows only as they come.
        check_files_at = math.inf if self._keys else 0.0
        while True:
            for address, data in hub.outbox:
                send(address, _MORE)
                send(data)
            hub.outbox.clear()
            if hub.finished:
                return
            now, wake_at = clock(), hub.wake_at
            if check_files_at <= now:
                check_files_remain("the agents' connections", "give each agent several LCs")
                check_files_at = now + _FILE_CHECK_INTERVAL
            if wake_at <= now:
                hub.tick(now)
                while not self._rejected_origins.empty():
                    on_unknown_key(self._rejected_origins.get())
            # Look for a message even after a tick, so that a stream of ticks cannot keep answers waiting.
            wait_ms = math.ceil(min(max(1000 * (wake_at - now), 0), _MAX_WAIT_MS))
            if wait_ms != timeout_ms:
                timeout_ms = wait_ms
                socket.set(_RCVTIMEO, timeout_ms)
            try:
                address = receive()
            except zmq.Again:
                continue
            if self._keys:
                frame = receive(copy=False)
                data, key_name = frame.bytes, str(frame.get("User-Id"))
            else:
                data, key_name = receive(), None
            # A message of several frames is passed on empty, so that it counts as malformed.
            while socket.get(_RCVMORE):
                receive()
                data = b""
            hub.receive(address, data, clock(), key_name)

    def close(self) -> None:
        """Close the socket, after a short wait for unsent messages."""
        self._socket.close()
        self._context.term()
