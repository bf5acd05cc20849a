"""The coordinator as a state machine: messages and the time go in, and messages come out.

It does no I/O. A socket loop or the simulator calls `receive` with each message and `tick` at `wake_at`, and sends
what it finds in `outbox`. Two tables define the machine: `PHASE_TRANSITIONS` lists every change of phase, and
`MESSAGE_HANDLERS` lists what each phase does with each message.

The parts are `Membership` (who has joined), `Retransmitter` (repeating requests), `Iterations` (the turns of ADMM)
and `Delivery` (the final schedule). Subclasses decide what follows each phase, for one run or for rolling dispatch.
"""

from abc import ABC, abstractmethod
from enum import Enum, auto
from math import inf

from ..casefile.errors import format_list, printable
from ..casefile.grid import Grid
from ..casefile.results.result import Result
from ..protocol.codec import MalformedMessage, VersionMismatch, decode_for_coordinator
from ..protocol.messages import (
    REVISION_NUMBERS,
    VERSION,
    Ack,
    Busy,
    Decline,
    Hello,
    Plan,
    Replan,
    Turn,
    Window,
    broadest_ties,
)
from .admm.driver import AdmmDriver
from .delivery import Delivery
from .iterations import Iterations
from .masked import MaskedIterations
from .membership import JoinConditions, Membership
from .outcome import Limit
from .peer import Peer
from .retransmission import Retransmitter
from .run_log import RunLog

_CHECK_INTERVAL = 0.1
_FIRST_REMINDER, _REMINDER_INTERVAL = 2.0, 5.0


class Phase(Enum):
    """What the coordinator is doing."""

    GATHERING = auto()
    """Waiting for the LCs to join and load their devices, for up to `admm.join_timeout`."""
    ITERATING = auto()
    """Running ADMM."""
    DELIVERING = auto()
    """Waiting for the LCs to acknowledge their schedules, for up to `admm.outage_timeout`."""
    RESTING = auto()
    """In live operation, waiting until the next plan is due."""
    FINISHED = auto()


# For each phase, the events that can occur in it, and the phase that follows. Any other is a bug, and raises KeyError.
# "progress" means that an LC has joined or is at work, which gives the phase its full time again.
PHASE_TRANSITIONS: dict[Phase, dict[str, Phase]] = {
    Phase.GATHERING: {
        "progress": Phase.GATHERING,
        "gathered": Phase.ITERATING,
        "deliver": Phase.DELIVERING,  # A checkpoint already holds the result.
    },
    Phase.ITERATING: {
        "plan window": Phase.ITERATING,  # The first window, or the same one again, with a surcharge or for a shortage.
        "deliver": Phase.DELIVERING,
        "rest": Phase.RESTING,  # No plan is due yet, or none could be made.
        "finish": Phase.FINISHED,  # No LC has come to replace a finished result.
    },
    Phase.DELIVERING: {
        "progress": Phase.DELIVERING,
        "plan window": Phase.ITERATING,
        "rest": Phase.RESTING,
        "finish": Phase.FINISHED,
    },
    Phase.RESTING: {"plan window": Phase.ITERATING},
    Phase.FINISHED: {},
}

# For each phase, the method of CoordinatorProtocol that handles each message from an LC that has joined. Others are
# ignored. A Hello and a Replan are taken in every phase. After the iterations, a Plan only shows that a silent LC
# is back.
MESSAGE_HANDLERS: dict[Phase, dict[type, str]] = {
    Phase.GATHERING: {Busy: "_on_busy_loading", Ack: "_on_ack"},
    Phase.ITERATING: {Plan: "_on_plan", Busy: "_on_busy", Ack: "_on_ack"},
    Phase.DELIVERING: {Plan: "_on_plan", Busy: "_on_busy_delivering", Ack: "_on_receipt", Decline: "_on_decline"},
    Phase.RESTING: {Plan: "_on_plan", Busy: "_on_busy", Ack: "_on_ack"},
    Phase.FINISHED: {Plan: "_on_plan", Busy: "_on_busy", Ack: "_on_ack"},
}


class CoordinatorProtocol(ABC):
    """The coordinator's side of the protocol, which one run and rolling dispatch share.

    `nonce`, below 2**48, differs between starts, so that answers to an earlier start are never mistaken for new ones.
    `run_id` is that of a run which this start resumes.
    """

    def __init__(
        self, grid: Grid, now: float, nonce: int, run_log: RunLog, conditions: JoinConditions, run_id: str | None = None
    ) -> None:
        self.grid, self._run_log = grid, run_log
        self._run_id = run_id or f"{nonce:012x}"
        self.result: Result | None = None
        self._retransmitter = Retransmitter(REVISION_NUMBERS + nonce, grid.admm.outage_timeout, run_log)
        self.outbox = self._retransmitter.outbox
        self._members = Membership(grid, conditions, self._retransmitter, run_log, self._on_replaced)
        self._iterations = self._new_iterations()
        self._missing = set(range(len(grid.agents)))
        """The LCs that gathering still waits for."""
        self._time_limit_at = now - run_log.history.seconds + grid.admm.time_limit
        self._check_at, self._remind_at = now, now + _FIRST_REMINDER
        self.phase = Phase.GATHERING
        self._transition("progress", now)

    @abstractmethod
    def _gathered(self, now: float) -> None:
        """Go on now that all LCs have joined, or the time for joining is over."""

    @abstractmethod
    def _decided(self, result: Result, now: float) -> None:
        """Go on now that the iterations have ended in `result`."""

    @abstractmethod
    def _delivered(self, now: float) -> None:
        """Go on now that all LCs have their schedules, or the time for delivery is over."""

    @abstractmethod
    def _save_progress(self, now: float, *, urgent: bool = False) -> None:
        """Store what a restart would need. It is called after each iteration, and urgently if the result changes."""

    def close(self) -> None:  # noqa: B027 (most have none)
        """Close any files that the coordinator holds."""

    @property
    def admm(self) -> AdmmDriver:
        """The ADMM driver of the present run or window."""
        return self._iterations.admm

    @property
    def finished(self) -> bool:
        """Whether the coordinator has nothing more to do."""
        return self.phase is Phase.FINISHED

    @property
    def wake_at(self) -> float:
        """The time at which `tick` is next due."""
        return inf if self.phase is Phase.FINISHED else min(self._retransmitter.wake_at, self._check_at)

    def _new_iterations(self, window: Window | None = None) -> Iterations:
        kind = MaskedIterations if self.grid.admm.masked else Iterations
        return kind(self.grid, self._members, self._save_progress, self._run_id, window)

    def _transition(self, event: str, now: float) -> None:
        """Enter the phase that follows `event`, and start its timeout."""
        self.phase = PHASE_TRANSITIONS[self.phase][event]
        self._handlers = MESSAGE_HANDLERS[self.phase]
        timeouts = {Phase.GATHERING: self.grid.admm.join_timeout, Phase.DELIVERING: self.grid.admm.outage_timeout}
        self._deadline = now + timeouts.get(self.phase, inf)

    def _leave_completed_phases(self, now: float) -> None:
        while True:
            ending = self._iterations.ending
            if self.phase is Phase.GATHERING and (not self._missing or now >= self._deadline or ending):
                self._transition("gathered", now)
                self._gathered(now)
            elif self.phase is Phase.ITERATING and ending:
                self.result = self._iterations.result(ending)
                self._decided(self.result, now)
            elif self.phase is Phase.DELIVERING and (not self._delivery.awaited or now >= self._deadline):
                self._delivered(now)
            else:
                return

    def _deliver(self, delivery: Delivery, now: float) -> None:
        self._transition("deliver", now)
        self._delivery = delivery
        delivery.send(self._members.batches(), now)

    def note_loss(self, names: frozenset[str], now: float) -> None:
        """Log a message that the fault injector has dropped, which the coordinator itself could only infer."""
        self._run_log.event("loss", sorted(names), now)

    def receive(self, address: bytes, data: bytes, now: float, key_name: str | None = None) -> None:
        """Handle one message. `key_name` is the owner of the key that the link was authenticated with, if any."""
        self._retransmitter.latest_time = now
        peer = self._members.peers.get(address)
        try:
            message = decode_for_coordinator(data)
            if peer and key_name is not None and peer.names != [key_name]:
                raise MalformedMessage
            if peer and (handler := self._handlers.get(type(message))):
                getattr(self, handler)(peer, message, now)
            elif isinstance(message, Hello):
                peer = self._on_hello(address, message, key_name, now)
            elif peer and isinstance(message, Replan):
                self._on_replan(peer, message)
        except MalformedMessage as error:
            self._run_log.history.dropped_messages += 1
            if peer and str(error):
                self._record_fault(peer, f"sent malformed answers ({printable(str(error))})")
        except VersionMismatch as other:
            reason = f"the agent speaks protocol version {other.version}, and the coordinator version {VERSION}"
            self._members.refuse(address, [], reason, now)
        if peer:
            peer.heard_at = now
            peer.counts.messages += 1
            peer.counts.bytes += len(data)
        self._leave_completed_phases(now)

    def tick(self, now: float) -> None:
        """Do what is due: repeat requests, notice silent and lost LCs, and enforce the time limit."""
        self._retransmitter.latest_time = now
        settings = self.grid.admm
        for peer in self._retransmitter.retry_overdue(now):
            timeout = min(peer.silence_timeout, settings.outage_timeout)
            if self.phase is not Phase.DELIVERING and not peer.silent and now - peer.awaited_since >= timeout:
                peer.counts.outages += 1
                peer.silent = True
                self._run_log.event("silent", peer.names, now)
                others = "wait" if settings.masked else "go on around the last plan"
                self._run_log.notify(f"silent: {format_list(peer.names)}; the others {others}")
                self._iterations.on_silent(peer, now)
        if now >= self._check_at:
            self._check_at = now + _CHECK_INTERVAL
            if now >= self._time_limit_at and self.phase in (Phase.GATHERING, Phase.ITERATING):
                if settings.masked:
                    # Sealing the schedules may take a while longer.
                    self._time_limit_at = now + settings.outage_timeout
                self._iterations.stop(Limit("time_limit", f"{settings.time_limit:g} s", self._awaited_names()))
            self._iterations.check_outages(now)
            if now >= self._remind_at:
                self._remind(now)
        self._leave_completed_phases(now)

    def _remind(self, now: float) -> None:
        """Tell the user which LCs the run is waiting for."""
        self._remind_at = now + _REMINDER_INTERVAL
        if self.phase is Phase.GATHERING:
            missing = format_list(self._awaited_names())
            self._run_log.notify(f"waiting up to {max(self._deadline - now, 0):.0f} s more for {missing}")
        for peer in self._members.peers.values():
            if now - peer.busy_since >= _FIRST_REMINDER and not peer.fault:
                self._run_log.notify(
                    f"waiting for {format_list(peer.names)}, at work for {now - peer.busy_since:.0f} s"
                )

    def _awaited_names(self) -> list[str]:
        if self.phase is Phase.GATHERING:
            return self.grid.names(sorted(self._missing))
        return [name for peer in self._members.peers.values() if peer.busy_since < inf for name in peer.names]

    def _record_fault(self, peer: Peer, fault: str) -> None:
        if not peer.fault:
            self._run_log.notify(f"{format_list(peer.names)} {fault}")
        peer.fault = fault

    def _on_hello(self, address: bytes, hello: Hello, key_name: str | None, now: float) -> Peer | None:
        """Admit or refuse the sender, and return its peer if it is admitted."""
        is_new = address not in self._members.peers
        peer = self._members.answer_hello(address, hello, key_name, now)
        if peer and is_new:
            self._iterations.on_new_process(peer)
        if peer and not peer.ready and self._members.is_loaded(hello):
            peer.ready = True
            self._on_ready(peer, now)
        return peer

    def _on_replan(self, peer: Peer, request: Replan) -> None:  # noqa: B027 (only live operation plans on request)
        """Take an LC's request for a new plan."""

    def _on_plan(self, peer: Peer, plan: Plan, now: float) -> None:
        """Check the answer to an open turn, and pass it to the iteration if that still needs it."""
        request = self._retransmitter.open.get(plan.number)
        if request is None or request.batch.peer is not peer or type(request.message) is not Turn:
            return
        turn, count = request.message, len(request.batch.names)
        answers = self._iterations.read(turn, plan)
        if len(plan.shared_costs) != count:
            raise MalformedMessage("`shared_costs` must have an entry for each name")
        if plan.sent not in request.sent:
            raise MalformedMessage("`sent` must be copied from the turn")
        if (plan.choices and len(plan.choices) != count) or (plan.scores and len(plan.scores) != count):
            raise MalformedMessage("`choices` and `scores` must have an entry for each name")
        peer.fault, peer.busy_since = "", inf
        peer.supports_commitment = plan.choices is not None
        peer.revision = plan.revision
        self._retransmitter.answered(request, plan.sent, now)
        # A window with a surcharge has no ties left.
        if plan.ties and not (turn.window and turn.window.surcharge):
            peer.ties = plan.ties
            self.admm.ties = broadest_ties((self.admm.ties, plan.ties))
        if peer.silent:
            # In a masked run its answer is still wanted.
            if request.question is None:
                self._retransmitter.forget(peer)
            peer.silent = False
            awaited_since = peer.awaited_since
            self._run_log.event("back", peer.names, now)
            self._run_log.notify(f"back: {format_list(peer.names)}")
            self._on_ready(peer, now)
            if request.question is not None:
                peer.awaited_since = min(peer.awaited_since, awaited_since)
        if request.question is not None:
            self._iterations.accept(request.batch, request.question, answers, plan, now)

    def _on_ack(self, peer: Peer, ack: Ack, now: float) -> None:
        """Take the answer to a Ping, which was either a test of a contested name or a probe for a lost message."""
        self._members.note_ack(peer, ack.number)
        self._retransmitter.note_ack(peer, ack.number, now)

    def _on_receipt(self, peer: Peer, ack: Ack, now: float) -> None:
        """Take the answer to a Ping or to a Final."""
        self._on_ack(peer, ack, now)
        self._delivery.answered(peer, ack.number, [])

    def _on_decline(self, peer: Peer, decline: Decline, now: float) -> None:
        if unable := self._delivery.answered(peer, decline.number, decline.names):
            self._run_log.event("lost", unable, now)
            self._save_progress(now, urgent=True)

    def _on_busy(self, peer: Peer, busy: Busy, now: float) -> bool:
        """Give an LC that is at work more time to answer, up to `admm.turn_timeout`. Return whether it got more."""
        if peer.awaited_since == inf:
            # Its process is at work for another link.
            peer.busy_at = now
            return False
        peer.busy_since = min(peer.busy_since, now)
        limit = self.grid.admm.turn_timeout
        if now - peer.busy_since > limit * len(peer.names):
            self._record_fault(peer, f"worked for longer than admm.turn_timeout, {limit:g} s")
            return False
        peer.busy_at = peer.awaited_since = now
        return True

    def _on_busy_loading(self, peer: Peer, busy: Busy, now: float) -> None:
        if self._on_busy(peer, busy, now) and not peer.ready:
            self._transition("progress", now)

    def _on_busy_delivering(self, peer: Peer, busy: Busy, now: float) -> None:
        if self._on_busy(peer, busy, now) and now < self._time_limit_at:
            self._transition("progress", now)

    def _on_ready(self, peer: Peer, now: float) -> None:
        """Bring in a peer that has loaded its devices, or that is back from silence."""
        peer.awaited_since = peer.busy_since = inf
        self._iterations.on_ready(peer, now)
        if self.phase is Phase.DELIVERING:
            self._delivery.send([batch for batch in self._members.batches() if batch.peer is peer], now)
        elif self.phase is Phase.GATHERING:
            self._missing.difference_update(peer.indices)
            self._transition("progress", now)

    def _on_replaced(self, peer: Peer, now: float) -> None:
        """Drop a peer whose names a new process has taken over."""
        peer.silent = True
        peer.awaited_since = min(peer.awaited_since, now)
        self._run_log.collect([peer], now)
        self._iterations.on_silent(peer, now)
        self._retransmitter.forget(peer)
