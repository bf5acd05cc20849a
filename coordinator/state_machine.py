"""The coordinator as a state machine: messages and the time go in, messages come out."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from math import inf

from ..casefile.errors import listing, printable
from ..casefile.grid import Grid
from ..casefile.results.result import Result
from ..protocol.codec import MalformedMessage, VersionMismatch, decode_for_coordinator
from ..protocol.messages import EXTENDED_NUMBERS, VERSION, Ack, Busy, Decline, Hello, Plan, Turn, most_ties
from .admm.driver import AdmmDriver
from .delivery import Delivery
from .masked import iterations_for
from .membership import JoinConditions, Membership
from .outcome import Limit
from .peer import Peer
from .retransmission import Retransmitter
from .run_log import RunLog

_WATCH_INTERVAL = 0.1
_FIRST_REMINDER, _REMINDER_INTERVAL = 2.0, 5.0


class Phase(Enum):
    """In order. Rolling dispatch goes from DELIVERING back to ITERATING, for its next window."""

    GATHERING = auto()
    ITERATING = auto()
    DELIVERING = auto()
    RESTING = auto()
    """Under `operate`, until the next plan is due."""
    FINISHED = auto()


class CoordinatorProtocol(ABC):
    """What one run and rolling dispatch have in common."""

    def __init__(
        self, grid: Grid, now: float, nonce: int, run_log: RunLog, conditions: JoinConditions, run_id: str | None = None
    ) -> None:
        """`nonce`, below 2**48, differs between starts, so that answers to an earlier start are never mistaken.

        `run_id` is that of a run which this start resumes.
        """
        self._run_id = run_id or f"{nonce:012x}"
        self.grid, self._run_log, self._conditions = grid, run_log, conditions
        self.result: Result | None = None
        self._retransmitter = Retransmitter(EXTENDED_NUMBERS + nonce, grid.admm.outage_timeout, run_log)
        self._members = Membership(grid, conditions, self._retransmitter, run_log, self._replaced)
        self._iterations = iterations_for(grid)(
            grid, self._retransmitter, self._members, run_log, self._iteration_ended, self._run_id
        )
        self.outbox = self._retransmitter.outbox
        self._missing = set(range(len(grid.agents)))
        self._delivery: Delivery
        self._enter(Phase.GATHERING, now)
        self._time_limit_at = now - run_log.history.seconds + grid.admm.time_limit
        self._watch_at, self._remind_at = now, now + _FIRST_REMINDER

    @abstractmethod
    def _gathered(self, now: float) -> None:
        """All have joined, or the time for that is over."""

    @abstractmethod
    def _iteration_ended(self, now: float) -> None: ...

    @abstractmethod
    def _decided(self, result: Result, now: float) -> None: ...

    @abstractmethod
    def _declined(self, now: float) -> None: ...

    @abstractmethod
    def _delivered(self, now: float) -> None:
        """All have their schedules, or the time for that is over."""

    def close(self) -> None:  # noqa: B027 (most have none)
        """Let go of its files."""

    @property
    def admm(self) -> AdmmDriver:
        return self._iterations.admm

    def _enter(self, phase: Phase, now: float) -> None:
        """Entering a phase anew gives it its full time again."""
        settings = self.grid.admm
        timeouts = {Phase.GATHERING: settings.join_timeout, Phase.DELIVERING: settings.outage_timeout}
        self.phase, self._deadline = phase, now + timeouts.get(phase, inf)

    @property
    def finished(self) -> bool:
        return self.phase is Phase.FINISHED

    @property
    def wake_at(self) -> float:
        return inf if self.finished else min(self._retransmitter.wake_at, self._watch_at)

    def note_loss(self, names: frozenset[str], now: float) -> None:
        """A fault injector knows of losses that the coordinator itself can only infer."""
        self._run_log.event("loss", sorted(names), now)

    def receive(self, address: bytes, data: bytes, now: float, key_name: str | None = None) -> None:
        peer, self._retransmitter.latest_time = self._members.peers.get(address), now
        try:
            message = decode_for_coordinator(data)
            if peer and key_name is not None and peer.names != [key_name]:
                raise MalformedMessage
            if peer and type(message) is Plan:
                self._on_plan(peer, message, now)
            elif isinstance(message, Hello):
                peer = self._on_hello(address, message, key_name, now)
            elif peer and isinstance(message, Busy):
                self._on_busy(peer, now)
            elif peer and isinstance(message, Ack):
                self._members.note_ack(peer, message.number)
                self._retransmitter.note_ack(peer, message.number, now)
                self._on_receipt(peer, message.number, [], now)
            elif peer and isinstance(message, Decline):
                self._on_receipt(peer, message.number, message.names, now)
        except MalformedMessage as error:
            self._run_log.history.dropped_messages += 1
            if peer and str(error):
                self._blame(peer, f"sent malformed answers ({printable(str(error))})")
        except VersionMismatch as other:
            reason = f"the agent speaks protocol version {other.version}, and the coordinator version {VERSION}"
            self._members.refuse(address, [], reason, now)
        if peer:
            peer.counts.messages += 1
            peer.counts.bytes += len(data)
        self._move_on(now)

    def tick(self, now: float) -> None:
        settings, self._retransmitter.latest_time = self.grid.admm, now
        for peer in self._retransmitter.retry_overdue(now):
            silence_timeout = min(peer.silence_timeout, settings.outage_timeout)
            if self.phase is not Phase.DELIVERING and not peer.silent and now - peer.awaited_since >= silence_timeout:
                peer.counts.outages += 1
                peer.silent = True
                self._run_log.event("silent", peer.names, now)
                others = "wait" if settings.masked else "go on around the last plan"
                self._run_log.notify(f"silent: {listing(peer.names)}; the others {others}")
                self._iterations.on_silent(peer, now)
        if now >= self._watch_at:
            self._watch_at = now + _WATCH_INTERVAL
            if now >= self._time_limit_at and self.phase in (Phase.GATHERING, Phase.ITERATING):
                if settings.masked:
                    # Sealing the schedules may take a while longer.
                    self._time_limit_at = now + settings.outage_timeout
                self._iterations.stop(Limit("time_limit", f"{settings.time_limit:g} s", self._awaited()))
            self._iterations.check_outages(now)
            if now >= self._remind_at:
                self._remind(now)
        self._move_on(now)

    def _remind(self, now: float) -> None:
        self._remind_at = now + _REMINDER_INTERVAL
        if self.phase is Phase.GATHERING:
            missing = listing(self.grid.names(sorted(self._missing)))
            self._run_log.notify(f"waiting up to {max(self._deadline - now, 0):.0f} s more for {missing}")
        for peer in self._members.peers.values():
            if now - peer.busy_since >= _FIRST_REMINDER and not peer.fault:
                self._run_log.notify(f"waiting for {listing(peer.names)}, at work for {now - peer.busy_since:.0f} s")

    def _awaited(self) -> list[str]:
        if self.phase is Phase.GATHERING:
            return self.grid.names(sorted(self._missing))
        return [name for peer in self._members.peers.values() if peer.busy_since < inf for name in peer.names]

    def _blame(self, peer: Peer, fault: str) -> None:
        if not peer.fault:
            self._run_log.notify(f"{listing(peer.names)} {fault}")
        peer.fault = fault

    def _move_on(self, now: float) -> None:
        """Leave each phase that is over."""
        while True:
            iterations = self._iterations
            if self.phase is Phase.GATHERING and (not self._missing or now >= self._deadline or iterations.ending):
                self._enter(Phase.ITERATING, now)
                self._gathered(now)
            elif self.phase is Phase.ITERATING and iterations.ending:
                self.result = iterations.result(iterations.ending)
                self._decided(self.result, now)
            elif self.phase is Phase.DELIVERING and (not self._delivery.awaited or now >= self._deadline):
                self._delivered(now)
            else:
                return

    def _on_hello(self, address: bytes, hello: Hello, key_name: str | None, now: float) -> Peer | None:
        is_new = address not in self._members.peers
        peer = self._members.answer_hello(address, hello, key_name, now)
        if peer and is_new:
            self._iterations.on_new_process(peer)
        if peer and not peer.ready and self._members.is_loaded(hello):
            peer.ready = True
            self._arrived(peer, now)
        return peer

    def _on_plan(self, peer: Peer, plan: Plan, now: float) -> None:
        request = self._retransmitter.open.get(plan.number)
        if request is None or request.batch.peer is not peer or type(request.message) is not Turn:
            return
        answers = self._iterations.read(request.message, plan)
        if len(plan.shared_costs) != len(request.batch.names):
            raise MalformedMessage("`shared_costs` must have an entry for each name")
        if plan.sent not in request.sent:
            raise MalformedMessage("`sent` must be copied from the turn")
        if any(len(each) not in (0, len(request.batch.names)) for each in (plan.choices or [], plan.scores or [])):
            raise MalformedMessage("`choices` and `scores` must have an entry for each name")
        peer.fault, peer.busy_since, peer.supports_commitment = "", inf, plan.choices is not None
        self._retransmitter.answered(request, plan.sent, now)
        # A window with a surcharge has no ties left.
        if plan.ties and not (request.message.window and request.message.window.surcharge):
            peer.ties, self.admm.ties = plan.ties, most_ties((self.admm.ties, plan.ties))
        if peer.silent:
            # In a masked run its answer is still wanted.
            if request.question is None:
                self._retransmitter.forget(peer)
            peer.silent, awaited_since = False, peer.awaited_since
            self._run_log.event("back", peer.names, now)
            self._run_log.notify(f"back: {listing(peer.names)}")
            self._arrived(peer, now)
            peer.awaited_since = min(peer.awaited_since, awaited_since if request.question else inf)
        if request.question is not None:
            self._iterations.accept(request.batch, request.question, answers, plan, now)

    def _on_receipt(self, peer: Peer, number: int, declining: list[str], now: float) -> None:
        if self.phase is Phase.DELIVERING and (unable := self._delivery.answered(peer, number, declining)):
            self._run_log.event("lost", unable, now)
            self._declined(now)

    def _on_busy(self, peer: Peer, now: float) -> None:
        if peer.awaited_since == inf:
            # Its process is at work for another link.
            peer.busy_at = now
            return
        peer.busy_since, limit = min(peer.busy_since, now), self.grid.admm.turn_timeout
        if now - peer.busy_since > limit * len(peer.names):
            self._blame(peer, f"worked for longer than admm.turn_timeout, {limit:g} s")
            return
        peer.busy_at = now
        peer.awaited_since = now
        is_loading = self.phase is Phase.GATHERING and not peer.ready
        if is_loading or (self.phase is Phase.DELIVERING and now < self._time_limit_at):
            self._enter(self.phase, now)

    def _arrived(self, peer: Peer, now: float) -> None:
        peer.awaited_since = peer.busy_since = inf
        self._iterations.on_ready(peer, now)
        if self.phase is Phase.DELIVERING:
            self._delivery.send([batch for batch in self._members.batches() if batch.peer is peer], now)
        elif self.phase is Phase.GATHERING:
            self._missing.difference_update(peer.indices)
            self._enter(Phase.GATHERING, now)

    def _replaced(self, peer: Peer, now: float) -> None:
        peer.silent, peer.awaited_since = True, min(peer.awaited_since, now)
        self._run_log.collect([peer], now)
        self._iterations.on_silent(peer, now)
        self._retransmitter.forget(peer)

    def _deliver(self, delivery: Delivery, now: float) -> None:
        self._enter(Phase.DELIVERING, now)
        self._delivery = delivery
        delivery.send(self._members.batches(), now)
