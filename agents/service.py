"""Local controllers on real sockets."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import zmq

from ..casefile.errors import CaseError
from ..casefile.names import COORDINATOR
from ..casefile.result import AgentSchedule
from ..protocol.address import Address
from ..protocol.agent_socket import AgentSocket
from ..protocol.codec import encode
from ..protocol.keys import load_keys
from ..protocol.messages import Busy
from .catalog import AgentFile, Solver
from .controller import DEFAULT_WAIT, LocalController

_BUSY_INTERVAL = 0.15
_TICK_MS = 50


class _BusySignal(threading.Thread):
    """Tells the coordinator that a long load or solve is not a death.

    The main thread holds `sockets_lock` except while it works, so the sockets have one user at a time.
    """

    def __init__(self, links: list[AgentSocket]) -> None:
        super().__init__(daemon=True)
        self.links = links
        self.sockets_lock = threading.Lock()
        self.sockets_lock.acquire()
        self.working_since = math.inf
        self.stopped = threading.Event()

    def run(self) -> None:
        while not self.stopped.wait(_BUSY_INTERVAL):
            if time.monotonic() - self.working_since > _BUSY_INTERVAL and self.sockets_lock.acquire(blocking=False):
                for link in self.links:
                    link.send(encode(Busy()))
                self.sockets_lock.release()


def serve_agents(
    files: Sequence[AgentFile],
    address: Address,
    *,
    keys: Path | None = None,
    solver: Solver = "direct",
    wait: float = DEFAULT_WAIT,
    on_schedule: Callable[[AgentSchedule], None],
) -> list[LocalController]:
    """Serve until the run ends. A key is tied to one name, so with keys each LC has a link of its own."""
    if address.host == "*" or address.port in ("*", "0"):
        raise CaseError(f"--connect: {address} names no one host and port")
    groups = [[file] for file in files] if keys else [list(files)]
    credentials = [load_keys(keys, group[0].name, [COORDINATOR]) if keys else None for group in groups]
    context = zmq.Context()
    context.max_sockets = 3 * len(groups) + 8
    try:
        links = [AgentSocket(context, address, credential) for credential in credentials]
        now = time.monotonic()
        controllers = [
            LocalController(group, now, solver=solver, wait=wait, on_schedule=on_schedule) for group in groups
        ]
        busy = _BusySignal(links)
        busy.start()
        try:
            _serve(dict(zip(links, controllers, strict=True)), busy)
        finally:
            busy.stopped.set()
        return controllers
    finally:
        context.destroy()


def _serve(serving: dict[AgentSocket, LocalController], busy: _BusySignal) -> None:
    clock, lock = time.monotonic, busy.sockets_lock
    poller = zmq.Poller()
    by_socket = {link.socket: link for link in serving}
    for socket in by_socket:
        socket.rcvtimeo = _TICK_MS
        poller.register(socket, zmq.POLLIN)
    tick_at = 0.0
    # A lone link waits in `receive`, which saves a poll a turn.
    lone = list(serving) if len(serving) == 1 else None
    while serving:
        if (now := clock()) >= tick_at:
            tick_at = now + _TICK_MS / 1000
            for link, controller in list(serving.items()):
                link.check_handshake()
                # Messages that came during a long solve are read before any silence is judged.
                if controller.wake_at <= now and not link.socket.poll(0) and (hello := controller.tick(now)):
                    link.send(hello)
                if controller.finished:
                    poller.unregister(link.socket)
                    del serving[link]
            if not serving:
                return
        for link in lone or [by_socket[socket] for socket, _ in poller.poll(_TICK_MS)]:
            try:
                data = link.receive()
            except zmq.Again:
                continue
            controller = serving[link]
            busy.working_since = now = clock()
            lock.release()
            try:
                reply = controller.receive(data, now)
            finally:
                lock.acquire()
                busy.working_since = math.inf
            if reply:
                link.send(reply)
            if controller.finished:
                tick_at = 0.0
