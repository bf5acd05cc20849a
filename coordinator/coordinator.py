"""The coordinator as a state machine: messages and the time go in, messages come out."""

from collections.abc import Callable
from enum import Enum, auto
from math import inf

import numpy as np

from ..casefile.errors import listing
from ..casefile.grid import Grid
from ..casefile.names import COORDINATOR
from ..casefile.result import Iteration, LinkCounts, Observer, Result
from ..protocol.codec import MAX_MATRIX_BYTES, Malformed, OtherVersion, decode_for_coordinator, pack, unpack
from ..protocol.messages import VERSION, Ack, Busy, Final, Goodbye, Hello, Plan, Refusal, Turn
from .admm import Admm, Verdict
from .checkpoint import Checkpoint, grid_digest
from .logbook import History, Logbook
from .membership import Membership
from .outcome import decide, total_cost
from .peer import Peer
from .post import Batch, Post, Request

_WATCH_INTERVAL = 0.1
_REMINDER_INTERVAL = 5.0
_BYTES_BESIDE_ROW = 130


class _Phase(Enum):
    GATHERING = auto()
    ITERATING = auto()
    WAITING = auto()
    DELIVERING = auto()


class Coordinator:
    def __init__(
        self,
        grid: Grid,
        now: float,
        *,
        nonce: int,
        observer: Observer = lambda news: None,
        resume: Checkpoint | None = None,
        save: Callable[[Checkpoint], None] | None = None,
    ) -> None:
        """`nonce`, below 2**48, differs between starts, so that answers to an earlier start are never mistaken."""
        self.grid, self.admm = grid, Admm(grid)
        self.logbook = Logbook(resume.history if resume else History(), now, observer)
        self.result: Result | None = resume.result if resume else None
        self.finished = False
        self._run_id = resume.run_id if resume else f"{nonce:012x}"
        self._costs: list[float | None] = resume.costs if resume else [None] * len(grid.agents)
        self._post = Post(nonce, grid.admm.outage_timeout, self.logbook)
        self.outbox = self._post.outbox
        self._members = Membership(grid, self._post, self.logbook, self._replaced)
        self._away: dict[bytes, Peer] = {}
        self._awaited = set(range(len(grid.agents)))
        """Whom gathering or delivering still waits for."""
        self._never_joined: list[str] = []
        self._batches: list[Batch] | None = None
        self._most_rows = max(1, MAX_MATRIX_BYTES // (8 * self.admm.state.width + _BYTES_BESIDE_ROW))
        self._phase = _Phase.GATHERING
        self._deadline = now + grid.admm.join_timeout
        self._time_limit_at = now - self.logbook.history.seconds + grid.admm.time_limit
        self._watch_at, self._remind_at = now, now + 1
        self._save, self._save_at = save, now
        if resume:
            self._resume(resume, now)

    def _resume(self, checkpoint: Checkpoint, now: float) -> None:
        checkpoint.restore(self.admm)
        self._awaited -= set(np.flatnonzero(self.admm.lost).tolist())
        self.logbook.event("resumed", [COORDINATOR], now)
        self.logbook.tell(f"resuming after iteration {checkpoint.history.iteration}")
        if self.result:
            self._deliver(now)

    @property
    def wake_at(self) -> float:
        return inf if self.finished else min(self._post.wake_at, self._watch_at)

    def note_loss(self, names: frozenset[str], now: float) -> None:
        """A fault injector knows of losses that the coordinator itself can only infer."""
        self.logbook.event("loss", sorted(names), now)

    # Messages

    def receive(self, address: bytes, data: bytes, now: float, key_name: str | None = None) -> None:
        peer = self._members.peers.get(address)
        try:
            message = decode_for_coordinator(data)
            if peer and key_name is not None and peer.names != [key_name]:
                raise Malformed
            if type(message) is Plan:
                if peer:
                    self._on_plan(peer, message, now)
            elif isinstance(message, Hello):
                peer = self._on_hello(address, message, key_name, now)
            elif peer and isinstance(message, Busy):
                self._on_busy(peer, now)
            elif peer and isinstance(message, Ack):
                self._on_ack(peer, message, now)
        except Malformed:
            self.logbook.history.dropped_messages += 1
        except OtherVersion as other:
            reason = f"the agent speaks protocol version {other.version}, and the coordinator version {VERSION}"
            self._members.refuse(address, [], reason, now)
        if peer:
            peer.counts.messages += 1
            peer.counts.bytes += len(data)
        if self._phase is _Phase.DELIVERING and not self._awaited:
            self._finish(now)

    def _on_hello(self, address: bytes, hello: Hello, key_name: str | None, now: float) -> Peer | None:
        is_new = address not in self._members.peers
        peer = self._members.greet(address, hello, key_name, now)
        if peer and is_new:
            self._away[address] = peer
            self.admm.known[peer.places] = False
        if peer and not peer.ready and hello.horizon == self.grid.horizon:
            peer.ready = True
            self._arrived(peer, now)
        return peer

    def _on_plan(self, peer: Peer, plan: Plan, now: float) -> None:
        request = self._post.open.get(plan.number)
        if request is None or request.batch.peer is not peer or type(request.message) is not Turn:
            return
        batch, question = request.batch, request.question
        answers = unpack(plan.plans, len(request.message.targets) // 8)
        if len(plan.shared_costs) != len(batch.names) or not 0 <= now - plan.sent <= self.grid.admm.time_limit:
            raise Malformed
        del self._post.open[plan.number]
        peer.measure(now - plan.sent)
        peer.unanswered -= 1
        peer.owing_since = now if peer.unanswered else inf
        if question is None:
            self._came_back(peer, now)
            return
        self._turns.accept(batch.start, batch.stop, question, answers)
        if not self.admm.check:
            self._costs[batch.start : batch.stop] = plan.shared_costs
        self._unanswered -= 1
        self._advance(now)

    def _on_busy(self, peer: Peer, now: float) -> None:
        peer.busy_at = now
        if peer.owing_since < inf:
            peer.owing_since = now
        if self._phase is _Phase.GATHERING and not peer.ready:
            self._deadline = now + self.grid.admm.join_timeout
        elif self._phase is _Phase.DELIVERING and now < self._time_limit_at:
            self._deadline = now + self.grid.admm.outage_timeout

    def _on_ack(self, peer: Peer, ack: Ack, now: float) -> None:
        self._members.note_ack(peer, ack.number)
        request = self._post.open.get(ack.number)
        if request and request.batch.peer is peer and isinstance(request.message, Final):
            del self._post.open[ack.number]
            self._awaited.difference_update(range(request.batch.start, request.batch.stop))
            if self._awaited.isdisjoint(peer.places):
                self._post.send(peer, Goodbye())

    # Comings and goings

    def _names(self, places: list[int]) -> list[str]:
        return [self.grid.agents[place] for place in places]

    def _arrived(self, peer: Peer, now: float) -> None:
        peer.owing_since, self._batches = inf, None
        self._away.pop(peer.address, None)
        if self._phase is _Phase.DELIVERING:
            self._send_finals([batch for batch in self._members.batches(self._most_rows) if batch.peer is peer], now)
            return
        if self._phase is _Phase.GATHERING:
            self._awaited.difference_update(peer.places)
            self._deadline = now + self.grid.admm.join_timeout
        if self._phase is _Phase.WAITING or (self._phase is _Phase.GATHERING and not self._awaited):
            self._iterate(now)

    def _came_back(self, peer: Peer, now: float) -> None:
        for request in self._post.requests_to(peer):
            del self._post.open[request.message.number]
        peer.silent, peer.unanswered = False, 0
        self.logbook.event("back", peer.names, now)
        self.logbook.tell(f"{listing(peer.names)} is back")
        self._arrived(peer, now)

    def _fell_silent(self, peer: Peer, now: float) -> None:
        """Go on around its last plan. Its open requests are still repeated, to learn when it is back."""
        peer.silent, self._batches = True, None
        peer.owing_since = min(peer.owing_since, now)
        self._away[peer.address] = peer
        for request in self._post.requests_to(peer):
            self._give_up(request)
            if peer.replaced:
                del self._post.open[request.message.number]
        if self._phase is _Phase.ITERATING:
            self._advance(now)

    def _replaced(self, peer: Peer, now: float) -> None:
        self.logbook.collect([peer], now)
        self._fell_silent(peer, now)

    def _give_up(self, request: Request) -> None:
        if request.question is not None:
            request.question = None
            self._unanswered -= 1
            self._skip(request.batch)

    def _skip(self, batch: Batch) -> None:
        self._turns.skip(batch.start, batch.stop)
        self._answered[batch.start : batch.stop] = False

    # Time

    def tick(self, now: float) -> None:
        for peer in self._post.retry_overdue(now):
            patience = min(peer.patience, self.grid.admm.outage_timeout)
            if self._phase is _Phase.ITERATING and not peer.silent and now - peer.owing_since >= patience:
                peer.counts.outages += 1
                self.logbook.event("silent", peer.names, now)
                self.logbook.tell(f"{listing(peer.names)} is silent; going on around its last plan")
                self._fell_silent(peer, now)
        if now >= self._watch_at and not self.finished:
            self._watch_at = now + _WATCH_INTERVAL
            self._watch(now)

    def _watch(self, now: float) -> None:
        settings = self.grid.admm
        if self._phase is _Phase.DELIVERING:
            if now >= self._deadline or not self._awaited:
                self._finish(now)
        elif now >= self._time_limit_at:
            self._conclude(f"admm.time_limit, {settings.time_limit:g} s, came first", now)
        elif self._phase is _Phase.GATHERING:
            if now >= self._deadline or not self._awaited:
                self._iterate(now)
            elif now >= self._remind_at:
                self._remind_at = now + _REMINDER_INTERVAL
                awaited = listing(self._names(sorted(self._awaited)))
                self.logbook.tell(f"waiting up to {self._deadline - now:.0f} s more for {awaited}")
        elif self._phase is _Phase.WAITING and self._newly_lost(now):
            self._iterate(now)

    def _newly_lost(self, now: float) -> list[int]:
        overdue = [peer for peer in self._away.values() if now - peer.owing_since >= self.grid.admm.outage_timeout]
        return [place for peer in overdue for place in self._members.places_held_by(peer) if not self.admm.lost[place]]

    # Iterations

    def _iterate(self, now: float) -> None:
        self._begin_iteration(now)
        self._advance(now)

    def _begin_iteration(self, now: float) -> None:
        if self._batches is None:
            self._batches = self._members.batches(self._most_rows)
            self._present = np.array([peer is not None and peer.present for peer in self._members.holders])
        self._update_losses(now)
        self._phase = _Phase.ITERATING
        self._answered, self._unanswered = self._present.copy(), 0
        self._unasked = self._batches[::-1]
        self._turns = self.admm.begin(self._present)

    def _update_losses(self, now: float) -> None:
        """Between iterations, since it changes the problem that they solve."""
        admm = self.admm
        if self._phase is _Phase.GATHERING:
            lost = sorted(self._awaited)
            self._never_joined = self._names(lost)
        else:
            lost = self._newly_lost(now) if self._away else []
        if lost:
            for place in lost:
                if self.grid.admm.on_outage == "drop" or not admm.state.plans[place].any():
                    self._costs[place] = 0.0
            admm.set_lost(lost, True)
            self.logbook.event("lost", self._names(lost), now)
            self.logbook.tell(f"{listing(self._names(lost))} is lost")
        if found := np.flatnonzero(admm.lost & self._present).tolist():
            admm.set_lost(found, False)
            self._never_joined = [name for name in self._never_joined if name not in self._names(found)]

    def _advance(self, now: float) -> None:
        """Give the turns that are due, and end each iteration that is complete."""
        while self._phase is _Phase.ITERATING:
            turns = self._turns
            while self._unasked and not (self._unanswered and turns.sequential):
                batch = self._unasked.pop()
                if batch.peer.silent:
                    self._skip(batch)
                    continue
                question = turns.ask(batch.start, batch.stop)
                chained = turns.sequential and len(batch.names) > 1
                number, targets = self._post.new_number(), pack(question.targets)
                turn = Turn(number, now, batch.names, chained, question.rho, question.reserve_rho, targets)
                self._post.request(batch, turn, question, now)
                self._unanswered += 1
            if self._unanswered:
                return
            self._end_iteration(now)

    def _end_iteration(self, now: float) -> None:
        admm, logbook, settings = self.admm, self.logbook, self.grid.admm
        method, rho, checking = admm.method_name, admm.state.rho, admm.check
        verdict = admm.end(self._answered)
        imbalance = float(np.linalg.norm((checking or admm.state).imbalance()))
        gap = admm.errors.price_gap if not checking and (admm.known | admm.lost).all() else None
        cost = None if checking else total_cost(self._costs)
        logbook.iteration(
            Iteration(logbook.history.iteration + 1, logbook.seconds(now), method, rho, imbalance, gap, cost)
        )
        if verdict is Verdict.FELL_BACK:
            logbook.event("fallback", [COORDINATOR], now)
            logbook.tell("the sweeps have stalled; falling back to the parallel schedule")
        if verdict not in (Verdict.GO_ON, Verdict.FELL_BACK, Verdict.WAIT):
            self._conclude(verdict, now)
        elif logbook.history.iteration >= settings.max_iterations:
            self._conclude(f"admm.max_iterations, {settings.max_iterations}, came first", now)
        else:
            if now >= self._save_at:
                self._checkpoint(now)
            if verdict is Verdict.WAIT and self._batches is not None:
                self._phase = _Phase.WAITING
            else:
                self._begin_iteration(now)

    def _checkpoint(self, now: float) -> None:
        if self._save is None:
            return
        state = self.admm.state
        # A large grid is saved less often, so that saving stays a small part of the run.
        self._save_at = now + 0.1 + 1e-5 * state.plans.size
        checkpoint = Checkpoint(
            grid_digest=grid_digest(self.grid),
            run_id=self._run_id,
            schedule=self.admm.schedule,
            rho=state.rho,
            price=pack(state.price),
            plans=pack(state.plans),
            marginals=pack(state.marginals),
            lost=self.admm.lost.tolist(),
            costs=self._costs,
            history=self.logbook.collect(self._members.peers.values(), now),
            result=self.result,
        )
        self._save(checkpoint)

    # The end

    def _conclude(self, ending: Verdict | str, now: float) -> None:
        self.result = decide(self.grid, self.admm, ending, self._costs, self._never_joined)
        # Saved before anyone is told, so that a restart can only ever hand out this same schedule.
        self._checkpoint(now)
        self._deliver(now)

    def _deliver(self, now: float) -> None:
        self._phase, self._deadline = _Phase.DELIVERING, now + self.grid.admm.outage_timeout
        self._awaited = set(np.flatnonzero(~self.admm.lost).tolist())
        self._post.open.clear()
        for peer in self._members.peers.values():
            peer.silent = False
        self._send_finals(self._members.batches(self._most_rows), now)

    def _send_finals(self, batches: list[Batch], now: float) -> None:
        state = self.admm.state
        assert self.result is not None
        prices = pack(np.array(self.result.price + self.result.reserve_price)[: state.width])
        for batch in batches:
            rows = slice(batch.start, batch.stop)
            if self.admm.lost[rows].any():
                self._post.send(batch.peer, Refusal("the run has ended, and it was counted as lost"))
                continue
            plans, targets = pack(state.plans[rows]), pack(state.plans[rows] + state.marginals[rows] / state.rho)
            number = self._post.new_number()
            final = Final(number, self._run_id, self.result.status, batch.names, plans, prices, targets, state.rho)
            self._post.request(batch, final, None, now)

    def _finish(self, now: float) -> None:
        result = self.result
        assert result is not None
        for address in list(self._members.claims):
            self._members.refuse(address, [], "another agent held the same name until the run ended", now)
        history = self.logbook.collect(self._members.peers.values(), now)
        result.unconfirmed_agents = self._names(sorted(self._awaited.union(np.flatnonzero(self.admm.lost).tolist())))
        result.run_id, result.iterations, result.seconds = self._run_id, history.iteration, history.seconds
        result.links = {name: history.links.get(name, LinkCounts()) for name in self.grid.agents}
        result.traffic, result.dropped_messages = history.traffic, history.dropped_messages
        result.trace, result.events = history.trace, history.events
        self.finished = True
