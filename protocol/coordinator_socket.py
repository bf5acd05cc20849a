"""The coordinator's ZeroMQ socket."""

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
_LONGEST_WAIT_MS = 50
_FILE_CHECK_INTERVAL = 0.25


class CoordinatorSocket:
    def __init__(self, address: Address, keys: Keys | None) -> None:
        if keys:
            require_open_files(len(keys.peers), f"the connections of {len(keys.peers):,} LCs with keys")
        else:
            raise_open_file_limit()
        self._context = zmq.Context()
        self._keys = keys
        self._strangers: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._socket = socket = self._context.socket(zmq.ROUTER)
        socket.linger = 500
        socket.maxmsgsize = MAX_FRAME_BYTES
        socket.router_handover = 1
        socket.backlog = 4096
        socket.ipv6 = address.is_ipv6
        if keys:
            gate = self._context.socket(zmq.REP)
            gate.bind("inproc://zeromq.zap.01")
            threading.Thread(target=self._admit_known_keys, args=(gate, keys), daemon=True).start()
            socket.curve_server = True
            socket.curve_secretkey = keys.secret
        try:
            socket.bind(str(address))
        except zmq.ZMQError as error:
            self.close()
            raise CaseError(f"--bind: cannot listen on {address}: {zmq.strerror(error.errno or 0)}") from None
        self.endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def _admit_known_keys(self, gate: zmq.Socket, keys: Keys) -> None:
        """Answer ZeroMQ's authentication requests (RFC 27). The name given here rides on each message of that peer."""
        names = {z85.decode(key): name.encode() for name, key in keys.peers.items()}
        with gate, suppress(zmq.ContextTerminated):
            while True:
                version, request, _, origin, _, _, *credentials = gate.recv_multipart()
                name = names.get(b"".join(credentials))
                if name is None:
                    self._strangers.put(origin.decode(errors="replace"))
                gate.send_multipart([version, request, b"200" if name else b"400", b"", name or b"", b""])

    def serve(self, hub: Hub, on_unknown_key: Callable[[str], None]) -> None:
        """Carry the hub's messages until it has finished."""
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
                while not self._strangers.empty():
                    on_unknown_key(self._strangers.get())
            # After a tick it still looks for a message, so that a stream of ticks cannot keep answers waiting.
            wait_ms = math.ceil(min(max(1000 * (wake_at - now), 0), _LONGEST_WAIT_MS))
            if wait_ms != timeout_ms:
                socket.set(_RCVTIMEO, timeout_ms := wait_ms)
            try:
                address, key_name = receive(), None
            except zmq.Again:
                continue
            if self._keys:
                frame = receive(copy=False)
                data, key_name = frame.bytes, str(frame.get("User-Id"))
            else:
                data = receive()
            while socket.get(_RCVMORE):
                receive()
                data = b""
            hub.receive(address, data, clock(), key_name)

    def close(self) -> None:
        self._socket.close()
        self._context.term()
