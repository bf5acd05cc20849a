"""The same coordinator and LCs in one process, on a simulated network with a virtual clock."""

import heapq
import itertools
from collections.abc import Callable
from functools import cached_property
from math import inf

import msgspec

from ..agents.agent_file import AgentFile
from ..agents.controller import AgentRefused, CoordinatorUnreachable, LocalController
from ..agents.watchdog import Activity, Watchdog
from ..casefile.defaults import DEFAULT_SOLVER, Solver
from ..casefile.party import COORDINATOR
from ..casefile.results.result import AgentSchedule, Iteration, Notice, Observer, Result
from ..coordinator.checkpoint import Checkpoint
from ..coordinator.single_run import SingleRunCoordinator
from ..coordinator.state_machine import CoordinatorProtocol
from ..protocol.fault_injection import with_faults
from ..protocol.faults import FaultPlan, FaultTimeline, Kill
from ..protocol.hub import Hub
from ..protocol.masked.keyring import Keyring, make_keyrings
from .case import Case
from .job import ReplaySpan
from .options import group_by_process
from .parties import controller_for, rolling_coordinator

LATENCY = 1e-4
"""Seconds each way, on top of any injected delay. Solving takes no virtual time."""

Tap = Callable[[float, list[str], bool, bytes], None]
"""Sees each message that arrives: the time, the LCs on that link, whether it is to the coordinator, and its bytes."""


class _Process:
    """A simulated agent process. `controller` is None while it is not running."""

    def __init__(self, files: list[AgentFile]) -> None:
        self.files, self.names = files, [file.name for file in files]
        self.controller: LocalController | None = None
        self.address = b""
        self.timer_at = inf

    def stop(self) -> None:
        if self.controller:
            self.controller.close()
        self.controller = None


class Simulation:
    def __init__(
        self,
        case: Case,
        faults: FaultPlan = FaultPlan(),  # noqa: B008 (frozen)
        *,
        workers: int | None = None,
        solver: Solver = DEFAULT_SOLVER,
        observer: Observer = lambda news: None,
        on_schedule: Callable[[AgentSchedule], None] = lambda schedule: None,
        tap: Tap | None = None,
        span: ReplaySpan | None = None,
        on_step: Callable[[int], None] = lambda step: None,
    ) -> None:
        self._span, self._on_step = span, on_step
        self.now = 0.0
        self._case, self._observer, self._on_schedule, self._tap = case, observer, on_schedule, tap
        self._solver: Solver = solver
        self._timeline = FaultTimeline(faults, self.now)
        self._events: list[tuple[float, int, Callable[..., None], tuple[object, ...]]] = []
        self._order, self._activity = itertools.count(), Activity()
        self._nonces = itertools.count()
        self._by_address: dict[bytes, _Process] = {}
        self._checkpoint: bytes | None = None
        self._hub: Hub | None = None
        files = [AgentFile(file, share_cost=True, units=case.units) for file in case.agent_files]
        self._processes = [_Process(group) for group in group_by_process(files, workers)]
        self.coordinator: CoordinatorProtocol

    def run(self) -> Result:
        """In rolling dispatch the result is the last window's."""
        self._start_coordinator()
        try:
            for process in self._processes:
                self._start_agent(process)
            with Watchdog(self._activity, self._case.settings.turn_timeout, may_exit=False):
                return self._run()
        finally:
            self.coordinator.close()
            for process in self._processes:
                process.stop()

    def _run(self) -> Result:
        events, kills = self._events, bool(self._timeline.plan.kill)
        while not (self._hub and self._hub.finished):
            hub_at = self._hub.wake_at if self._hub else inf
            event_at = events[0][0] if events else inf
            kill_at = self._timeline.next_kill_at if kills else inf
            self.now = max(self.now, min(hub_at, event_at, kill_at))
            if kill_at <= self.now:
                for kill in self._timeline.take_due_kills(self.now):
                    self._kill(kill)
            elif event_at <= self.now:
                _, _, action, arguments = heapq.heappop(events)
                action(*arguments)
            elif self._hub:
                self._hub.tick(self.now)
                self._empty_outbox(self._hub)
        assert self.coordinator.result is not None
        self.coordinator.result.virtual_clock = True
        return self.coordinator.result

    @cached_property
    def _keyrings(self) -> dict[str, Keyring]:
        return make_keyrings(self._case.names, self._timeline.plan.seed)

    def _keyring_of(self, name: str) -> Keyring:
        return self._keyrings[name]

    def _later(self, delay: float, action: Callable[..., None], *arguments: object) -> None:
        heapq.heappush(self._events, (self.now + delay, next(self._order), action, arguments))

    def _start_coordinator(self) -> None:
        if self._hub:
            return
        nonce = next(self._order) << 24
        if self._span:
            file = self._case.grid_file
            self.coordinator = rolling_coordinator(file, self._span, self._on_step, self.now, nonce, self._observe)
        else:
            resume = msgspec.msgpack.decode(self._checkpoint, type=Checkpoint) if self._checkpoint else None
            save = self._save if any(kill.process == COORDINATOR for kill in self._timeline.plan.kill) else None
            grid = self._case.grid
            self.coordinator = SingleRunCoordinator(
                grid, self.now, nonce=nonce, observer=self._observe, resume=resume, save=save
            )
        self._hub = with_faults(self.coordinator, self._timeline, self.coordinator.note_loss)

    def _save(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = msgspec.msgpack.encode(checkpoint)

    def _observe(self, news: Iteration | Notice) -> None:
        if isinstance(news, Iteration):
            self._timeline.iteration_ended(news.iteration, self.now)
        self._observer(news)

    def _start_agent(self, process: _Process) -> None:
        if process.controller:
            return
        nonce = str(next(self._nonces)).encode()
        process.controller = controller_for(self._span)(
            process.files,
            self.now,
            solver=self._solver,
            on_schedule=self._on_schedule,
            activity=self._activity,
            keyring_of=self._keyring_of,
            nonce=nonce,
            # Nothing is secret within one process, and a run must repeat exactly.
            secret=nonce,
        )
        process.address, process.timer_at = str(next(self._order)).encode(), inf
        self._by_address[process.address] = process
        self._send(process, None)

    def _kill(self, kill: Kill) -> None:
        if kill.process == COORDINATOR:
            self._hub = None
            self.coordinator.close()
            self._later(kill.restart_after or 0.0, self._start_coordinator)
        else:
            process = next(process for process in self._processes if kill.process in process.names)
            process.stop()
            if kill.restart_after is not None:
                self._later(kill.restart_after, self._start_agent, process)

    def _empty_outbox(self, hub: Hub) -> None:
        for address, data in hub.outbox:
            self._later(LATENCY, self._reach_agent, address, data)
        hub.outbox.clear()

    def _reach_coordinator(self, address: bytes, data: bytes) -> None:
        if self._hub:
            if self._tap:
                self._tap(self.now, self._by_address[address].names, True, data)
            self._hub.receive(address, data, self.now)
            self._empty_outbox(self._hub)

    def _reach_agent(self, address: bytes, data: bytes) -> None:
        process = self._by_address[address]
        if process.controller and process.address == address:
            if self._tap:
                self._tap(self.now, process.names, False, data)
            try:
                self._send(process, process.controller.receive(data, self.now))
            except AgentRefused:
                process.stop()

    def _wake_agent(self, process: _Process, timer_at: float) -> None:
        if process.controller and timer_at == process.timer_at:
            process.timer_at = inf
            try:
                self._send(
                    process, process.controller.tick(self.now) if process.controller.wake_at <= self.now else None
                )
            except CoordinatorUnreachable:
                process.stop()

    def _send(self, process: _Process, data: bytes | None) -> None:
        """Send what the agent has to say, and keep a timer running for it."""
        controller = process.controller
        assert controller is not None
        if data:
            self._later(LATENCY, self._reach_coordinator, process.address, data)
        if controller.finished:
            process.stop()
        elif controller.wake_at < process.timer_at:
            process.timer_at = controller.wake_at
            heapq.heappush(
                self._events, (process.timer_at, next(self._order), self._wake_agent, (process, process.timer_at))
            )
