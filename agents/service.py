"""The event loop that runs local controllers on real sockets."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import zmq

from ..casefile.defaults import DEFAULT_SOLVER, DEFAULT_TURN_TIMEOUT, DEFAULT_WAIT, Solver
from ..casefile.errors import CaseError
from ..casefile.party import COORDINATOR
from ..casefile.results.result import AgentSchedule
from ..protocol.address import Address
from ..protocol.agent_socket import FILES_PER_LINK, AddressResolver, AgentSocket
from ..protocol.codec import encode
from ..protocol.keys import load_keys
from ..protocol.masked.keyring import load_keyring
from ..protocol.messages import Busy
from ..protocol.open_files import require_open_files
from .agent_file import AgentFile
from .controller import LocalController
from .watchdog import Activity, Watchdog

_BUSY_INTERVAL = 0.15
# The links share this time, since they wait for their connections one after another.
_SEND_TIMEOUT_MS = 100
# Waits are rounded up to a multiple of this, so that a socket's timeout seldom changes.
_WAIT_STEP_MS = 50


class _BusySignal(threading.Thread):
    """A thread that sends Busy during a long load or solve, so that the coordinator does not take the LC for dead.

    The main thread holds the lock except while it works, so the sockets have one user at a time. With no work in hand
    this thread sleeps: hundreds of LCs that wake for nothing can swamp a machine.
    """

    def __init__(self, links: list[AgentSocket]) -> None:
        super().__init__(daemon=True)
        self._links = links
        self._sockets_lock = threading.Lock()
        self._sockets_lock.acquire()
        self._working_since = math.inf
        self._work_began = threading.Event()
        self._stopped = False

    def during(self, work: Callable[[bytes, float], bytes | None], data: bytes) -> bytes | None:
        """Call `work` with a message and the time, and let this thread use the sockets meanwhile."""
        self._working_since = now = time.monotonic()
        if not self._work_began.is_set():
            self._work_began.set()
        self._sockets_lock.release()
        try:
            return work(data, now)
        finally:
            self._sockets_lock.acquire()
            self._working_since = math.inf

    def run(self) -> None:
        while self._work_began.wait() and not self._stopped:
            time.sleep(_BUSY_INTERVAL)
            self._work_began.clear()
            if self._working_since < math.inf or self._stopped:
                self._work_began.set()
            if time.monotonic() - self._working_since > _BUSY_INTERVAL / 2 and self._sockets_lock.acquire(False):
                for link in self._links:
                    link.send(encode(Busy()))
                self._sockets_lock.release()

    def stop(self) -> None:
        self._stopped = True
        self._work_began.set()


def serve_agents(
    files: Sequence[AgentFile],
    address: Address,
    *,
    keys: Path | None = None,
    solver: Solver = DEFAULT_SOLVER,
    wait: float = DEFAULT_WAIT,
    turn_timeout: float = DEFAULT_TURN_TIMEOUT,
    on_schedule: Callable[[AgentSchedule], None],
    mask_keys: Path | None = None,
    make_controller: Callable[..., LocalController] = LocalController,
) -> list[LocalController]:
    """Serve LCs until the run ends, and return their controllers.

    The LCs share one link. With `keys` each has a link of its own, since a key belongs to one name.
    """
    if address.host == "*" or address.port in ("*", "0"):
        raise CaseError(f"--connect: {address} names no one host and port")
    groups = [[file] for file in files] if keys else [list(files)]
    credentials = [load_keys(keys, group[0].name, [COORDINATOR]) if keys else None for group in groups]
    users = f"the connections of {len(files):,} LCs{' with keys' if keys else ''}"
    require_open_files(FILES_PER_LINK * len(groups), users, "give each agent fewer LCs" if keys else "")
    resolver = AddressResolver(address)
    links: list[AgentSocket] = []
    key_folder = keys or mask_keys
    keyring_of = partial(load_keyring, key_folder) if key_folder else None
    context = zmq.Context()
    context.max_sockets = 3 * len(groups) + 8
    try:
        for credential in credentials:
            links.append(AgentSocket(context, resolver, credential, _SEND_TIMEOUT_MS // len(groups)))
        activity = Activity()
        make = partial(make_controller, solver=solver, wait=wait, on_schedule=on_schedule, keyring_of=keyring_of)
        now = time.monotonic()
        controllers = [make(group, now, activity=activity) for group in groups]
        busy = _BusySignal(links)
        busy.start()
        try:
            with Watchdog(activity, turn_timeout, may_exit=True):
                _serve(dict(zip(links, controllers, strict=True)), busy)
        finally:
            busy.stop()
            for controller in controllers:
                controller.close()
        return controllers
    finally:
        for link in links:
            link.stop_monitoring()
        context.destroy()


def _serve(serving: dict[AgentSocket, LocalController], busy: _BusySignal) -> None:
    """Give each controller its messages and its timer, until all have finished."""
    poller = zmq.Poller()
    by_socket = {link.socket: link for link in serving}
    for socket in by_socket:
        poller.register(socket, zmq.POLLIN)
    while serving:
        now = time.monotonic()
        wake_at = math.inf
        for link, controller in list(serving.items()):
            # Messages that came during a long solve are read before any silence is judged.
            if controller.wake_at <= now and not link.socket.poll(0):
                # Once it has its schedule, whoever listens there next is no concern of this LC.
                if controller.status is None:
                    link.check_connection()
                if hello := controller.tick(now):
                    link.send(hello)
            if controller.finished:
                poller.unregister(link.socket)
                del serving[link]
            wake_at = min(wake_at, now if controller.finished else controller.wake_at)
        wait_ms = _WAIT_STEP_MS * max(math.ceil(1000 / _WAIT_STEP_MS * (wake_at - now)), 0)
        if len(serving) == 1:
            # A lone link waits in `receive`, which saves a poll a turn.
            ready = serving
        else:
            ready = [by_socket[socket] for socket, _ in poller.poll(wait_ms)]
            wait_ms = 0
        for link in ready:
            data = link.receive(wait_ms)
            if data is not None and (reply := busy.during(serving[link].receive, data)):
                link.send(reply)
