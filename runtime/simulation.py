"""The real coordinator and LCs in one thread, on a simulated network with a virtual clock.

This is a discrete-event simulation. The events are the arrival of a message, a party's timer, a kill and a restart.
Time jumps from each event to the next and solving takes none, so a run repeats exactly from the seed of its faults.
`Simulation` runs one plan or a replay, and `LiveSimulation` runs `operate` on the same loop.
"""

import heapq
import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import cache, partial
from math import inf
from typing import TYPE_CHECKING, Any, cast

import msgspec

from ..agents.agent_file import AgentFile, file_version
from ..agents.controller import AgentRefused, CoordinatorUnreachable, LocalController
from ..agents.rolling_controller import LiveController
from ..agents.watchdog import Activity, Watchdog
from ..casefile.defaults import DEFAULT_SOLVER, Solver
from ..casefile.grid import GridFile
from ..casefile.party import COORDINATOR
from ..casefile.results.result import AgentSchedule, Iteration, Notice, Observer, Result
from ..coordinator.checkpoint import Checkpoint
from ..coordinator.single_run import SingleRunCoordinator
from ..coordinator.state_machine import CoordinatorProtocol
from ..live.clock import VirtualClock
from ..live.state_store import MemoryStateStore, StateStore
from ..protocol.fault_injection import with_faults
from ..protocol.faults import FaultPlan, FaultTimeline, Kill
from ..protocol.hub import Hub
from ..protocol.masked.keyring import make_keyrings
from .case import Case
from .job import ReplaySpan
from .options import group_by_process
from .parties import controller_factory, replay_coordinator

if TYPE_CHECKING:
    from ..coordinator.live import LiveCoordinator
    from ..live.mailbox import Mailbox

LATENCY = 1e-4
"""The seconds that a message takes each way, on top of any injected delay."""
# While an LC's Hello is unanswered, no skip of idle time is longer than this many seconds.
_LONGEST_SKIP_UNANSWERED = 60.0
# Nothing is skipped for this many seconds after a party starts, a file is edited or the clock is stepped.
_REAL_PACE_SECONDS = 5.0
_NO_FAULTS = FaultPlan()

Tap = Callable[[float, list[str], bool, bytes], None]
"""A function that sees each arrival: the time, the link's LCs, whether it is at the coordinator, and the message."""


@dataclass
class _AgentProcess:
    """A simulated process that serves some LCs. `controller` is None while the process is not running."""

    names: list[str]
    controller: LocalController | None = None
    address: bytes = b""
    timer_at: float = inf

    def stop(self) -> None:
        if self.controller:
            self.controller.close()
        self.controller = None


class Simulation:
    """One plan of a case, or its replay if `span` is given, under the faults and kills of `faults`."""

    def __init__(
        self,
        case: Case,
        faults: FaultPlan = _NO_FAULTS,
        *,
        workers: int | None = None,
        solver: Solver = DEFAULT_SOLVER,
        observer: Observer = lambda news: None,
        on_schedule: Callable[[AgentSchedule], None] = lambda schedule: None,
        tap: Tap | None = None,
        span: ReplaySpan | None = None,
        on_step: Callable[[int], None] = lambda step: None,
    ) -> None:
        self.now = 0.0
        self.coordinator: CoordinatorProtocol
        self._observer = observer
        self._tap = tap
        self._span = span
        self._on_step = on_step
        self._timeline = FaultTimeline(faults, self.now)
        self._kill_at = self._timeline.next_kill_at
        self._events: list[tuple[float, int, Callable[..., None], tuple[object, ...]]] = []
        self._order = itertools.count()
        self._nonces = itertools.count()
        self._activity = Activity()
        self._checkpoint: bytes | None = None
        self._hub: Hub | None = None
        """The running coordinator behind its faulty links, or None while it is down."""
        self._by_address: dict[bytes, _AgentProcess] = {}
        self._processes = [_AgentProcess(names) for names in group_by_process(case.names, workers)]
        keyrings = cache(lambda: make_keyrings(case.names, faults.seed))
        self._make_controller = controller_factory(span)
        self._controller_options: dict[str, Any] = {
            "solver": solver,
            "on_schedule": on_schedule,
            "activity": self._activity,
            "keyring_of": lambda name: keyrings()[name],
        }
        self.use_case(case)

    def use_case(self, case: Case) -> None:
        """Give the files of a case, which has the same roster, to every party that starts from now on."""
        self.case = case
        units = case.units
        self._files = {file.name: AgentFile(file, share_cost=True, units=units) for file in case.agent_files}

    def run(self) -> Result:
        """Start every party, run to the end, and return the result. That of a replay is its last window's."""
        try:
            self._start_all()
            with Watchdog(self._activity, self.case.settings.turn_timeout, may_exit=False):
                self.run_until(inf)
        finally:
            self.close()
        assert self.coordinator.result is not None
        self.coordinator.result.virtual_clock = True
        return self.coordinator.result

    def run_until(self, end: float) -> None:
        """Handle all events up to the virtual time `end`, or until the coordinator has finished."""
        events = self._events
        while not (self._hub and self._hub.finished):
            hub_at = self._hub.wake_at if self._hub else inf
            event_at = events[0][0] if events else inf
            due_at = min(hub_at, event_at, self._kill_at)
            if due_at > self.now:
                if self.now >= end:
                    return
                self._move_clock(min(due_at, end), min(self._kill_at, end))
            if self._kill_at <= self.now:
                for kill in self._timeline.take_due_kills(self.now):
                    self._kill(kill)
                self._kill_at = self._timeline.next_kill_at
            elif event_at <= self.now:
                _, _, action, arguments = heapq.heappop(events)
                action(*arguments)
            elif self._hub and hub_at <= self.now:
                self._hub.tick(self.now)
                self._empty_outbox(self._hub)

    def start(self, party: str) -> None:
        """Start the coordinator, or the process that serves an LC, unless it is running."""
        if party != COORDINATOR:
            self._start_agent(self._process_of(party))
        elif not self._hub:
            self.coordinator = self._make_coordinator(nonce=next(self._order) << 24)
            self._hub = with_faults(self.coordinator, self._timeline, self.coordinator.note_loss)

    def stop(self, party: str) -> None:
        """Kill the coordinator, or the process that serves an LC. Only what it has stored survives."""
        if party != COORDINATOR:
            self._process_of(party).stop()
        elif self._hub:
            self._hub = None
            self.coordinator.close()

    def close(self) -> None:
        """Stop every party."""
        self.stop(COORDINATOR)
        for process in self._processes:
            process.stop()

    def _move_clock(self, due_at: float, limit: float) -> None:
        """Move time on to the next event. Live operation may go further, as far as `limit`."""
        self.now = due_at

    def _schedule(self, delay: float, action: Callable[..., None], *arguments: object) -> None:
        heapq.heappush(self._events, (self.now + delay, next(self._order), action, arguments))

    def _process_of(self, name: str) -> _AgentProcess:
        return next(process for process in self._processes if name in process.names)

    def _start_all(self) -> None:
        self.start(COORDINATOR)
        for process in self._processes:
            self._start_agent(process)

    def _make_coordinator(self, nonce: int) -> CoordinatorProtocol:
        if self._span:
            return replay_coordinator(self.case.grid_file, self._span, self._on_step, self.now, nonce, self._observe)
        resume = msgspec.msgpack.decode(self._checkpoint, type=Checkpoint) if self._checkpoint else None
        will_be_killed = any(kill.process == COORDINATOR for kill in self._timeline.plan.kill)
        save = self._save_checkpoint if will_be_killed else None
        grid = self.case.grid
        return SingleRunCoordinator(grid, self.now, nonce=nonce, observer=self._observe, resume=resume, save=save)

    def _save_checkpoint(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = msgspec.msgpack.encode(checkpoint)

    def _observe(self, news: Iteration | Notice) -> None:
        if isinstance(news, Iteration) and news.iteration in self._timeline.trigger_iterations:
            self._timeline.iteration_ended(news.iteration, self.now)
            self._kill_at = self._timeline.next_kill_at
        self._observer(news)

    def _file_of(self, name: str) -> AgentFile:
        return self._files[name]

    def _start_agent(self, process: _AgentProcess) -> None:
        if process.controller:
            return
        files = [self._file_of(name) for name in process.names]
        # The nonce serves as the secret too: nothing is secret within one process, and a run must repeat exactly.
        nonce = str(next(self._nonces)).encode()
        options = self._controller_options
        process.controller = self._make_controller(files, self.now, nonce=nonce, secret=nonce, **options)
        process.address = str(next(self._order)).encode()
        process.timer_at = inf
        self._by_address[process.address] = process
        self._send(process, None)

    def _kill(self, kill: Kill) -> None:
        self.stop(kill.process)
        if kill.restart_after is not None or kill.process == COORDINATOR:
            self._schedule(kill.restart_after or 0.0, self.start, kill.process)

    def _empty_outbox(self, hub: Hub) -> None:
        for address, data in hub.outbox:
            self._schedule(LATENCY, self._deliver_to_agent, address, data)
        hub.outbox.clear()

    def _deliver_to_coordinator(self, address: bytes, data: bytes) -> None:
        if self._hub:
            if self._tap:
                self._tap(self.now, self._by_address[address].names, True, data)
            self._hub.receive(address, data, self.now)
            self._empty_outbox(self._hub)

    def _deliver_to_agent(self, address: bytes, data: bytes) -> None:
        process = self._by_address[address]
        if process.controller and process.address == address:
            if self._tap:
                self._tap(self.now, process.names, False, data)
            try:
                self._send(process, process.controller.receive(data, self.now))
            except AgentRefused:
                process.stop()

    def _wake_agent(self, process: _AgentProcess, timer_at: float) -> None:
        """Handle a process's timer, unless another has replaced it."""
        controller = process.controller
        if controller and timer_at == process.timer_at:
            process.timer_at = inf
            try:
                self._send(process, controller.tick(self.now) if controller.wake_at <= self.now else None)
            except CoordinatorUnreachable:
                process.stop()

    def _send(self, process: _AgentProcess, data: bytes | None) -> None:
        """Send a process's message, if it has one, and keep a timer running for the process."""
        controller = process.controller
        assert controller is not None
        if data:
            self._schedule(LATENCY, self._deliver_to_coordinator, process.address, data)
        if controller.finished:
            process.stop()
        elif controller.wake_at < process.timer_at:
            process.timer_at = at = controller.wake_at
            heapq.heappush(self._events, (at, next(self._order), self._wake_agent, (process, at)))


class LiveSimulation(Simulation):
    """Live operation of a case, with its clock, its disk and its measurements supplied by the caller.

    The parties start at once. The caller plays the plant between calls of `run_until`: it reads setpoints from
    `mailboxes`, and submits measurements to them, as the HTTP endpoints would. `open_store` opens a party's state store
    by its name. By default the stores are in memory, and survive kills.

    Real parties poll many times a second, and that is skipped while nothing can come of it. To the parties a skip is
    like a pause of the machine, after which each overdue timer fires once.
    """

    def __init__(
        self,
        case: Case,
        clock: VirtualClock,
        faults: FaultPlan = _NO_FAULTS,
        *,
        open_store: Callable[[str], StateStore] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(case, faults, **options)
        self.clock = clock
        self.open_store = open_store or cache(MemoryStateStore)
        self.mailboxes: dict[str, Mailbox] = {}
        """The mailbox of each running party, by its name."""
        self._disturbed_at = self.now
        self._surroundings = self._look_around()
        self._make_controller = partial(
            LiveController, clock=clock, open_store=self.open_store, open_endpoint=lambda _, box: self._connect(box)
        )
        self._start_all()

    def use_case(self, case: Case) -> None:
        """Give the files of a case, which has the same roster, to every party that starts from now on."""
        self.case = case

    def run_until(self, end: float) -> None:
        """Handle all events up to the virtual time `end`. The caller may have edited files or stepped the clock."""
        surroundings = self._look_around()
        if surroundings != self._surroundings:
            self._surroundings = surroundings
            self._disturbed_at = self.now
        super().run_until(end)

    def _look_around(self) -> list[object]:
        """Return what the parties notice only by polling: the clock's offset, and the versions of their files."""
        files = [self.case.grid_file, *self.case.agent_files]
        return [self.clock.offset, *(file_version(file.path) for file in files)]

    def _file_of(self, name: str) -> AgentFile:
        """Read an LC's file as it is now, as a process that starts would."""
        file = self.case.agent_files[self.case.names.index(name)]
        return AgentFile(file, share_cost=True, units=self.case.units, lenient=True)

    def _connect(self, mailbox: "Mailbox") -> AbstractContextManager[object]:
        """Stand in for a party's HTTP endpoint, for as long as the returned context lasts."""
        self.mailboxes[mailbox.view.name] = mailbox
        self._disturbed_at = self.now
        endpoint = ExitStack()
        endpoint.callback(self.mailboxes.pop, mailbox.view.name)
        return endpoint

    def _make_coordinator(self, nonce: int) -> CoordinatorProtocol:
        # Imported late, so that other runs do not load the telemetry.
        from ..coordinator.live import LiveCoordinator

        grid = GridFile(self.case.grid_file.read(), self.case.grid_file.path)
        state_store = self.open_store(COORDINATOR)
        return LiveCoordinator(grid, state_store, self.clock, self._connect, self.now, nonce, self._observe)

    def _move_clock(self, due_at: float, limit: float) -> None:
        self.clock.seconds = self.now = max(due_at, min(self._idle_until(), limit))

    def _idle_until(self) -> float:
        """Return the virtual time before which the parties' timers would find nothing to do."""
        next_plan_at = cast("LiveCoordinator", self.coordinator).next_plan_at if self._hub else inf
        is_disturbed = self.now < self._disturbed_at + _REAL_PACE_SECONDS
        if next_plan_at is None or is_disturbed or any(mailbox.waiting for mailbox in self.mailboxes.values()):
            return self.now
        zero = self.clock.start + self.clock.offset
        times = [next_plan_at - zero]
        times += [at for at, _, action, _ in self._events if action != self._wake_agent]
        for process in self._processes:
            if isinstance(controller := process.controller, LiveController):
                times += [executor.refresh_at - zero for executor in controller.executors.values()]
                times.append(controller.request_at)
                silence = self.now - controller.heartbeat.unanswered_since
                if silence >= 0:
                    # Each skip doubles the silence at most, so a lost Hello is soon sent again.
                    times.append(self.now + min(silence, _LONGEST_SKIP_UNANSWERED))
                elif not self._hub:
                    # The LC has yet to notice that the coordinator is down.
                    times.append(self.now)
        return min(times)
