"""The local controller in rolling dispatch. It speaks the protocol, and each LC's `Executor` does the rest."""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from msgspec.structs import astuple, replace

from ..casefile.settings import Units
from ..live.state_store import StateStore
from ..protocol.codec import MalformedMessage, encode
from ..protocol.messages import REVISION_NUMBERS, Ack, Final, Hello, Plan, Replan, ShortageWindow, Turn, Welcome, Window
from .agent_file import AgentFile
from .controller import LcState, LocalController
from .executor import Executor

if TYPE_CHECKING:
    from ..live.clock import Clock
    from ..live.mailbox import Mailbox
    from .live.executor import LiveExecutor  # noqa: F401 (a base class names it)

_POLL_INTERVAL = 0.04
# While turns come less than `_TURN_GAP` seconds apart they go before polling, but only for `_LONGEST_DEFERRAL`.
_TURN_GAP, _LONGEST_DEFERRAL = 0.03, 0.3
_DISCONNECTED_AFTER = 10.0
_REQUEST_INTERVAL = 0.5
_HAS_RUN_MASKED = (
    "this LC has run masked, and the coordinator now asks for its plans in the clear; start the coordinator with "
    "--masked, or allow it with `require_masking = false` in the file of each LC and a restart"
)

E = TypeVar("E", bound=Executor)


def _window_of(message: Turn | Final) -> Window:
    """Return the window that a message is about, or raise MalformedMessage if it names none."""
    if message.window is None:
        raise MalformedMessage
    return ShortageWindow(*astuple(message.window)) if message.shortage else message.window


class RollingController(LocalController, Generic[E]):
    """A controller for which each Turn and each Final names its window. A replay uses it as it is."""

    def __init__(
        self,
        files: Sequence[AgentFile],
        now: float,
        *,
        open_store: Callable[[str], StateStore],
        make_executor: Callable[..., E],
        **options: Any,
    ) -> None:
        """Open each LC's state store by its name, and make its executor from its file, the solver and that store."""
        super().__init__(files, now, **options)
        self.executors: dict[str, E] = {}
        with ExitStack() as stack:
            for file in files:
                state_store = stack.enter_context(closing(open_store(file.name)))
                self.executors[file.name] = make_executor(file, self._solver, state_store)
            self._resources = stack.pop_all()

    def close(self) -> None:
        """Close the state stores, and any endpoints."""
        self._resources.close()

    def _hello(self) -> Hello:
        return replace(super()._hello(), rolling=True)

    def _load(self, file: AgentFile, welcome: Welcome) -> None:
        if welcome.horizon.start is None:
            raise MalformedMessage
        self.executors[file.name].join(welcome.horizon, welcome.units or Units())

    def _on_turn(self, turn: Turn, now: float) -> bytes | None:
        window = _window_of(turn)
        if not self._name_set.issuperset(turn.names):
            raise MalformedMessage
        for name in turn.names:
            executor = self.executors[name]
            if not executor.is_due(window):
                return None
            self._activity.begin(name)
            self._loaded[name] = executor.load(window)
        return super()._on_turn(turn, now)

    def _on_final(self, final: Final, now: float) -> bytes:
        """Give each executor its plan. None is declined, since an executor comes as near to any plan as it can."""
        window = _window_of(final)
        for name, received in self._plans_in(final).items():
            self._activity.begin(name)
            self.executors[name].accept(window, received)
        return encode(Ack(final.number))


class LiveController(RollingController["LiveExecutor"]):
    """The rolling controller under `operate`. It also polls the mailboxes, and outlasts any absent coordinator."""

    def __init__(
        self,
        files: Sequence[AgentFile],
        now: float,
        *,
        clock: "Clock",
        open_endpoint: "Callable[[AgentFile, Mailbox], AbstractContextManager[object]]",
        **options: Any,
    ) -> None:
        """Start the executors. `open_endpoint` serves an LC's mailbox for as long as its context lasts."""
        # Imported late, so that a replay does not load the telemetry.
        from .live.executor import LiveExecutor

        options["wait"] = inf
        super().__init__(files, now, make_executor=partial(LiveExecutor, clock=clock), **options)
        self._poll_at = self._polled_at = now
        self._turn_at = -inf
        self._has_heard = False
        self._is_refusing = False
        self._latest_number = 0
        """The number of the latest Turn or Final, which shows whether the coordinator accepts a Replan."""
        self._requested_at = -inf
        with self._resources as stack:
            for file in files:
                stack.enter_context(open_endpoint(file, self.executors[file.name].mailbox))
            self._resources = stack.pop_all()

    @property
    def wake_at(self) -> float:
        """The time at which the next Hello or the next poll is due."""
        return min(self._timer_at, self._poll_at)

    @property
    def request_at(self) -> float:
        """The time from which a request for a new plan is due, or infinity if none is wanted or none could be heard."""
        if (
            self._latest_number < REVISION_NUMBERS
            or self._polled_at > self.heartbeat.unanswered_since + _DISCONNECTED_AFTER
        ):
            return inf
        is_wanted = any(executor.wants_replan for executor in self.executors.values())
        return self._requested_at + _REQUEST_INTERVAL if is_wanted else inf

    def tick(self, now: float) -> bytes | None:
        """Poll the executors unless turns are coming fast, and return a Hello or a Replan if one is due."""
        hello = super().tick(now) if now >= self._timer_at else None
        if now - self._turn_at > _TURN_GAP or now - self._polled_at > _LONGEST_DEFERRAL:
            self._polled_at = now
            is_connected = self._has_heard and now - self.heartbeat.unanswered_since < _DISCONNECTED_AFTER
            for name, executor in self.executors.items():
                self._activity.begin(name)
                executor.poll(is_connected=is_connected)
            self._activity.name = None
        self._poll_at = now + _POLL_INTERVAL
        if hello is None and now >= self.request_at:
            self._requested_at = now
            return encode(Replan(self._latest_number))
        return hello

    def receive(self, data: bytes, now: float) -> bytes | None:
        """Handle a message, and then have any poll that was put off tried again."""
        self._has_heard = True
        self._poll_at = self._polled_at + _POLL_INTERVAL
        return super().receive(data, now)

    def _agree_on_masking(self, is_masked: bool) -> None:
        """Follow the coordinator into the clear too, unless an LC has run masked and its owner has not allowed that.

        The link then goes back to joining, where it takes no turn and no plan, and its LCs go on by their last plans.
        """
        refusing = [
            file
            for file in self._files
            if not is_masked and self.executors[file.name].has_run_masked and file.spec.require_masking is not False
        ]
        refusal = f"{refusing[0].path}: {_HAS_RUN_MASKED}" if refusing else ""
        if refusal and not self._is_refusing:
            print(f"warning: {refusal}", file=sys.stderr, flush=True)
        self._is_refusing = bool(refusal)
        for executor in self.executors.values():
            executor.report_refusal(_HAS_RUN_MASKED if refusal else "")
        if refusal:
            self.state = LcState.JOINING
            self._welcome = None
            self._latest_number = 0
            # This drops the Welcome, so that the Hellos go on as if there were no coordinator.
            raise MalformedMessage
        if not is_masked and self._masked:
            self._masked = None
            # The record of the epochs that were used is gone, so any later masks need a new nonce.
            self._nonce = os.urandom(16)
        super()._agree_on_masking(is_masked)

    def _load(self, file: AgentFile, welcome: Welcome) -> None:
        self.executors[file.name].remember_masking(welcome.masked)
        super()._load(file, welcome)

    def _on_turn(self, turn: Turn, now: float) -> bytes | None:
        self._turn_at = now
        self._latest_number = turn.number
        return super()._on_turn(turn, now)

    def _withhold_answer(self, turn: Turn, reason: str) -> bytes:
        """Send an empty term. That spoils the sum, so every last plan stands. Silence would get the LC dropped."""
        return encode(Plan(turn.number, turn.sent, b"", [None] * len(turn.names)))

    def _on_final(self, final: Final, now: float) -> bytes:
        self._turn_at = self._requested_at = -inf
        self._latest_number = final.number
        return super()._on_final(final, now)
