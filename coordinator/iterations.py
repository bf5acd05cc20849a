"""The turns of each ADMM iteration, sent to the LCs that are present.

`AdmmDriver` says what to ask, and `Iterations` sends it as `Turn` messages and passes the answers back. An LC that
does not answer is first *silent*: the others go on around its last plan. After `admm.outage_timeout` it is *lost*,
and the dispatch is solved without it. `ITERATION_TRANSITIONS` lists every change of the iteration's phase.
"""

from collections.abc import Callable
from enum import Enum, auto
from math import nan
from typing import Any

from msgspec.structs import replace

from ..casefile.errors import format_list
from ..casefile.grid import Grid
from ..casefile.party import COORDINATOR
from ..casefile.results.result import Iteration, Result
from ..protocol.codec import pack, unpack
from ..protocol.messages import Plan, Refusal, Turn, Window
from .admm.driver import AdmmDriver, IterationStatus
from .admm.method import ProxRequest
from .admm.state import BoolArray, norm
from .admm.warm_start import WarmStart
from .commitment_requests import is_left_out, requests_for
from .delivery import FinalSchedule
from .membership import Membership
from .outcome import Ending, Limit, make_result, total_cost
from .peer import Peer
from .retransmission import Batch


class IterationPhase(Enum):
    """Whether an iteration is under way."""

    IDLE = auto()
    """Before the first iteration, and after the last."""
    WAITING = auto()
    """Between iterations, until an absent LC is back or lost."""
    ASKING = auto()
    """Turns are out, and their answers are awaited."""


# For each phase, the events that can occur in it, and the phase that follows. Any other is a bug, and raises KeyError.
# "seal" is the round that follows the end of a masked run.
ITERATION_TRANSITIONS: dict[IterationPhase, dict[str, IterationPhase]] = {
    IterationPhase.IDLE: {"start": IterationPhase.WAITING, "seal": IterationPhase.ASKING, "stop": IterationPhase.IDLE},
    IterationPhase.WAITING: {"ask": IterationPhase.ASKING, "wait": IterationPhase.WAITING, "stop": IterationPhase.IDLE},
    IterationPhase.ASKING: {"ask": IterationPhase.ASKING, "wait": IterationPhase.WAITING, "stop": IterationPhase.IDLE},
}


class Iterations:
    """The iterations of one run, or of one `window` of rolling dispatch. `ending` is set when they are over.

    `on_iteration` is called with the time after each iteration but the last.
    """

    def __init__(
        self, grid: Grid, members: Membership, on_iteration: Callable[[float], None], run_id: str, window: Window | None
    ) -> None:
        self._grid, self._run_id, self._window = grid, run_id, window
        self._members, self._retransmitter, self._run_log = members, members.retransmitter, members.run_log
        self._on_iteration = on_iteration
        self._counted_from = self._run_log.history.iteration if window else 0
        self._phase = IterationPhase.IDLE
        self.ending: Ending | None = None
        self.sealed: list[bytes] | None = None
        """In a masked run that has ended, each LC's sealed schedule."""
        self.loss_causes: dict[int, str] = {}
        self._never_joined: set[int] = set()
        self._absent: dict[bytes, Peer] = {}
        self._batches: list[Batch] | None = None
        """The LCs that take turns, or None if one has come or gone since the list was made."""
        self._set_up_admm()
        self.admm.can_screen = self._can_screen
        self.costs: list[float | None] = [None] * self.admm.state.count

    def _set_up_admm(self) -> None:
        self.admm = AdmmDriver(self._grid)
        self.lost = self.admm.lost

    def _can_screen(self) -> bool:
        """Return whether every LC that has choices takes a SearchRequest."""
        choices = self.admm.answers.choices
        return all(each.peer.revision or not any(choices[each.start : each.stop]) for each in self._members.batches())

    def _transition(self, event: str) -> None:
        self._phase = ITERATION_TRANSITIONS[self._phase][event]

    def resume(self, start: WarmStart, lost: BoolArray, *, warm: bool) -> None:
        """Take over the plans, the price and the lost LCs of the window before."""
        self.admm.start_from(start, lost, warm=warm)

    def result(self, ending: Ending) -> Result:
        """Return the result of iterations that have ended."""
        return make_result(self._grid, self.admm, ending, self.costs, self.loss_causes)

    def final_schedule(self) -> FinalSchedule:
        """Return the schedule to deliver, from the present plans."""
        state = self.admm.state
        return FinalSchedule(state.plans, state.plans + state.marginals / state.rho, state.rho, self.admm.best_choices)

    def start(self, never_joined: set[int], now: float) -> None:
        """Begin the first iteration, with the LCs that have not joined counted as lost."""
        self._transition("start")
        self._never_joined = never_joined
        self._absent |= {address: peer for address, peer in self._members.peers.items() if not peer.present}
        self._count_as_lost(sorted(never_joined), now)
        self._begin(now)
        self._advance(now)

    def read(self, turn: Turn, plan: Plan) -> Any:
        """Return the plans in an answer, for `accept`. Raise MalformedMessage unless there is one for each target."""
        return unpack(plan.plans, len(turn.targets) // 8)

    def accept(self, batch: Batch, question: ProxRequest, rows: Any, plan: Plan, now: float) -> None:
        """Take a batch's answer into the iteration, and send the turns that are then due."""
        self._turns.accept(batch.start, batch.stop, question, rows)
        indices, answers = slice(batch.start, batch.stop), self.admm.answers
        if not self.admm.subproblem:
            self.costs[indices] = plan.shared_costs
        if plan.choices:
            answers.choices[indices] = plan.choices
        self.admm.drop_held(range(batch.start, batch.stop))
        if self.admm.search:
            answers.costs[indices] = plan.shared_costs
            answers.scores[indices] = plan.scores or [nan if cost is None else cost for cost in plan.shared_costs]
        self._unanswered -= 1
        self._advance(now)

    def on_new_process(self, peer: Peer) -> None:
        """Count a new process as absent while it loads, and distrust earlier answers, as its files may differ."""
        self._absent[peer.address] = peer
        self.admm.note_restart(peer.indices)
        if self._phase is IterationPhase.ASKING:
            self._answered[peer.indices] = False

    def on_ready(self, peer: Peer, now: float) -> None:
        """Give a peer turns from the next iteration on."""
        self._batches = None
        self._absent.pop(peer.address, None)
        if self._phase is IterationPhase.WAITING:
            self._begin(now)
            self._advance(now)

    def on_silent(self, peer: Peer, now: float) -> None:
        """Go on without a peer. Its open requests are still repeated, to learn when it is back."""
        self._batches = None
        self._absent[peer.address] = peer
        for request in self._retransmitter.requests_to(peer):
            if request.question is not None:
                request.question = None
                self._unanswered -= 1
                self._skip(request.batch)
        self._advance(now)

    def check_outages(self, now: float) -> None:
        """Stop waiting for LCs whose outage has lasted too long."""
        if self._phase is IterationPhase.WAITING and self._newly_lost(now):
            self._begin(now)
            self._advance(now)

    def stop(self, ending: Ending) -> None:
        """End the iterations. A limit takes away neither the optimum before tie-breaking, nor the search's best."""
        if isinstance(ending, Limit) and self.admm.fall_back_on_best():
            ending = IterationStatus.OPTIMAL
            if self.admm.search and self.admm.search.best:
                self.costs = self.admm.search.best.costs
        self.ending = ending
        self._transition("stop")

    def _begin(self, now: float) -> None:
        """Begin an iteration, after settling which LCs are lost and which are back."""
        if self._batches is None:
            self._batches = self._members.batches()
            self._present = self._members.present()
        # Losses count only between iterations, since they change the problem that is being solved.
        if self._absent:
            self._count_as_lost(self._newly_lost(now), now)
        if back := (self.lost & self._present).nonzero()[0].tolist():
            self.admm.set_lost(back, False)
            self._run_log.event("back", self._grid.names(sorted(self._never_joined.intersection(back))), now)
            self._never_joined.difference_update(back)
        self._transition("ask")
        self._answered = self._present.copy()
        self._unanswered = 0
        self._unasked = self._batches[::-1]
        self._turns = self.admm.begin(self._present)

    def _advance(self, now: float) -> None:
        """Send the turns that are due, and end each iteration that is complete."""
        while self._phase is IterationPhase.ASKING:
            while self._unasked and not (self._unanswered and self._turns.sequential):
                batch = self._unasked.pop()
                if batch.peer.silent:
                    self._skip(batch)
                else:
                    self._send_turn(batch, now)
            if self._unanswered:
                return
            self._end(now)

    def _send_turn(self, batch: Batch, now: float) -> None:
        orders, peer = self.admm.orders, batch.peer
        if orders and is_left_out(orders, batch):
            return
        question = self._turns.ask(batch.start, batch.stop)
        number = self._retransmitter.new_number()
        chained = self._turns.sequential and len(batch.names) > 1
        prox_inputs = question.rho, question.reserve_rho, pack(question.targets)
        tie_break = self.admm.tie_break if peer.ties else None
        commitment, search = requests_for(orders, batch) if orders else (None, None)
        turn = Turn(number, now, batch.names, chained, *prox_inputs, tie_break, self._window, commitment, search=search)
        self._request(batch, turn, question, now)
        self._unanswered += 1

    def _request(self, batch: Batch, turn: Turn, question: ProxRequest, now: float) -> None:
        """Send a turn, and tell of a shortage if its LCs can be told."""
        if self._grid.shortfall_prices and batch.peer.revision:
            turn = replace(turn, shortage=True)
        self._retransmitter.request(batch, turn, question, now)

    def _skip(self, batch: Batch) -> None:
        self._turns.skip(batch.start, batch.stop)
        self._answered[batch.start : batch.stop] = False

    def _end(self, now: float) -> None:
        """End the iteration and log it. Then stop, wait, or begin the next."""
        admm, run_log = self.admm, self._run_log
        number = run_log.history.iteration + 1
        # Read before `end`, which may change them for the next iteration.
        method, rho, subproblem = admm.method_name, admm.state.rho, admm.subproblem
        cost = None if subproblem else total_cost(self._grid, admm, self.costs)
        status = admm.end(self._answered, cost)
        imbalance = norm(subproblem.imbalance()) if subproblem else admm.state.primal_residual
        gap = admm.residuals.price_gap if not subproblem and admm.all_known else None
        run_log.iteration(Iteration(number, run_log.seconds(now), method, rho, imbalance, gap, cost))
        if status is IterationStatus.FELL_BACK:
            run_log.event("fallback", [COORDINATOR], now)
            run_log.notify("the iterations have stalled; falling back to the parallel schedule")
        if status not in (IterationStatus.CONTINUE, IterationStatus.FELL_BACK, IterationStatus.WAIT):
            self.stop(status)
        elif number - self._counted_from >= self._grid.admm.max_iterations:
            self.stop(Limit("max_iterations", str(self._grid.admm.max_iterations)))
        else:
            self._on_iteration(now)
            if status is IterationStatus.WAIT and self._batches is not None:
                self._transition("wait")
            else:
                self._begin(now)

    def _outage_timeout(self, peer: Peer) -> float:
        return self._grid.admm.outage_timeout

    def _newly_lost(self, now: float) -> list[int]:
        """Return the LCs that have been absent for too long, and are not yet counted as lost."""
        overdue = [peer for peer in self._absent.values() if now - peer.awaited_since >= self._outage_timeout(peer)]
        return [index for peer in overdue for index in self._members.indices_held_by(peer) if not self.lost[index]]

    def _count_as_lost(self, indices: list[int], now: float) -> None:
        if not indices:
            return
        self.loss_causes |= {index: self._cause_of_loss(index) for index in indices}
        for peer in {self._members.holders[index] for index in indices}:
            if peer and (reason := self._refusal_reason(peer, now)):
                self._retransmitter.send(peer, Refusal(reason))
        self._remove_from_dispatch(indices)
        self._run_log.event("lost", self._grid.names(indices), now)
        self._run_log.notify(f"lost: {format_list(self._grid.names(indices))}")

    def _remove_from_dispatch(self, indices: list[int]) -> None:
        for index in indices:
            if self._grid.admm.on_outage == "drop" or not self.admm.state.plans[index].any():
                self.costs[index] = 0.0
        self.admm.set_lost(indices, True)

    def _refusal_reason(self, peer: Peer, now: float) -> str | None:
        """Return why a lost peer is sent away, or None if it may come back."""
        return f"it {peer.fault}" if peer.fault else None

    def _cause_of_loss(self, index: int) -> str:
        settings, peer = self._grid.admm, self._members.holders[index]
        fault = peer.fault if peer else ""
        if index in self._never_joined:
            return fault or f"did not join within {settings.join_timeout:g} s"
        cause = fault or f"fell silent for {settings.outage_timeout:g} s"
        is_held = settings.on_outage == "hold" and not settings.masked
        return f"{cause} (held at the last plan)" if is_held else f"{cause} (switched off)"
