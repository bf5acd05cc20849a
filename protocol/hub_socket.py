"""The coordinator's ZeroMQ socket."""

import math
import os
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

# Beyond this size ZeroMQ closes the connection before it reserves any memory.
MAX_FRAME_BYTES = 64 * 2**20
_MORE, _RCVMORE, _EVENTS, _READABLE = map(int, (zmq.SNDMORE, zmq.RCVMORE, zmq.EVENTS, zmq.POLLIN))
_MOMENT, _LONGEST_WAIT = 0.002, 0.25
_CAN_YIELD = hasattr(os, "sched_yield")


class HubSocket:
    def __init__(self, address: Address, keys: Keys | None) -> None:
        self._context = zmq.Context()
        self._keys = keys
        self._answers_are_prompt = False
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
        while True:
            for address, data in hub.outbox:
                send(address, _MORE)
                send(data)
            hub.outbox.clear()
            if hub.finished:
                return
            now, wake_at = clock(), hub.wake_at
            if wake_at <= now:
                hub.tick(now)
                while not self._strangers.empty():
                    on_unknown_key(self._strangers.get())
            # A tick may be due again at once, which must not keep messages waiting.
            if not self._await_message(now, wake_at):
                continue
            address, key_name = receive(), None
            if self._keys:
                frame = receive(copy=False)
                data, key_name = frame.bytes, str(frame.get("User-Id"))
            else:
                data = receive()
            while socket.get(_RCVMORE):
                receive()
                data = b""
            hub.receive(address, data, clock(), key_name)

    def _await_message(self, now: float, deadline: float) -> bool:
        """While answers come within a moment, stay awake for the next: waking from sleep takes a quarter of a turn."""
        socket, clock = self._socket, time.monotonic
        awake_until = min(now + _MOMENT, deadline) if self._answers_are_prompt else now
        while not socket.get(_EVENTS) & _READABLE:  # pyright: ignore[reportOperatorIssue]
            if clock() >= awake_until:
                arrived = socket.poll(math.ceil(1000 * max(0, min(deadline - clock(), _LONGEST_WAIT))))
                self._answers_are_prompt = _CAN_YIELD and bool(arrived) and clock() - now < _MOMENT
                return bool(arrived)
            os.sched_yield()
        return True

    def close(self) -> None:
        self._socket.close()
        self._context.term()
