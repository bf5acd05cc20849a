"""Handing out the turns of each iteration, around whoever is absent."""

from collections.abc import Callable
from enum import Enum, auto
from math import nan
from typing import Any

import numpy as np

from ..casefile.errors import listing
from ..casefile.grid import Grid
from ..casefile.party import COORDINATOR
from ..casefile.results.result import Iteration, Result
from ..protocol.codec import pack, unpack
from ..protocol.messages import CommitmentRequest, Plan, Refusal, Turn, Window
from .admm.driver import AdmmDriver, IterationStatus
from .admm.method import ProxRequest
from .admm.state import BoolArray, norm
from .admm.warm_start import WarmStart
from .delivery import FinalSchedule
from .membership import Membership
from .outcome import Ending, Limit, decide, total_cost
from .peer import Peer
from .retransmission import Batch, Retransmitter
from .run_log import RunLog


class IterationPhase(Enum):
    IDLE = auto()
    """Before the first iteration, and after the last."""
    ASKING = auto()
    WAITING = auto()
    """Between iterations, for a silent LC to come back or be lost."""


class Iterations:
    def __init__(
        self,
        grid: Grid,
        retransmitter: Retransmitter,
        members: Membership,
        run_log: RunLog,
        on_iteration: Callable[[float], None],
        run_id: str,
        window: Window | None = None,
    ) -> None:
        self._run_id = run_id
        self._window = window
        self._counted_from = run_log.history.iteration if window else 0
        self.admm = self.make_admm(grid)
        self.sealed: list[bytes] | None = None
        self.costs: list[float | None] = [None] * len(grid.agents)
        self.loss_causes: dict[int, str] = {}
        self._never_joined: set[int] = set()
        self.ending: Ending | None = None
        self._grid, self._retransmitter, self._members, self._run_log = grid, retransmitter, members, run_log
        self._on_iteration = on_iteration
        self._absent: dict[bytes, Peer] = {}
        self._batches: list[Batch] | None = None
        """None when someone has come or gone since they were made."""
        self._phase = IterationPhase.IDLE

    def make_admm(self, grid: Grid) -> AdmmDriver:
        return AdmmDriver(grid)

    @property
    def lost(self) -> BoolArray:
        return self.admm.lost

    def resume(self, seed: WarmStart, lost: BoolArray, *, warm: bool) -> None:
        self.admm.start_from(seed, lost, warm=warm)

    def result(self, ending: Ending) -> Result:
        return decide(self._grid, self.admm, ending, self.costs, self.loss_causes)

    def final_schedule(self) -> FinalSchedule:
        return FinalSchedule.of(self.admm.state, self.admm.best_choices)

    def start(self, absent: set[int], now: float) -> None:
        self._never_joined = absent
        self._absent |= {address: peer for address, peer in self._members.peers.items() if not peer.present}
        self._count_as_lost(sorted(absent), now)
        self._begin(now)
        self._advance(now)

    def read(self, turn: Turn, plan: Plan) -> Any:
        """What `accept` takes. Raises Malformed."""
        return unpack(plan.plans, len(turn.targets) // 8)

    def accept(self, batch: Batch, question: ProxRequest, rows: Any, plan: Plan, now: float) -> None:
        self._turns.accept(batch.start, batch.stop, question, rows)
        indices, answers = slice(batch.start, batch.stop), self.admm.answers
        if not self.admm.subproblem:
            self.costs[indices] = plan.shared_costs
        if plan.choices:
            answers.choices[indices] = plan.choices
        if self.admm.search:
            answers.costs[indices] = plan.shared_costs
            answers.scores[indices] = plan.scores or [nan if cost is None else cost for cost in plan.shared_costs]
        self._unanswered -= 1
        self._advance(now)

    def on_new_process(self, peer: Peer) -> None:
        """A new process holds these names. It is still loading, and may have been given other files."""
        self._absent[peer.address] = peer
        self.admm.note_restart(peer.indices)
        if self._phase is IterationPhase.ASKING:
            self._answered[peer.indices] = False

    def on_ready(self, peer: Peer, now: float) -> None:
        self._batches = None
        self._absent.pop(peer.address, None)
        if self._phase is IterationPhase.WAITING:
            self._begin(now)
            self._advance(now)

    def on_silent(self, peer: Peer, now: float) -> None:
        """Its open requests are still repeated, to learn when it is back."""
        self._batches, self._absent[peer.address] = None, peer
        for request in self._retransmitter.requests_to(peer):
            if request.question is not None:
                request.question = None
                self._unanswered -= 1
                self._skip(request.batch)
        self._advance(now)

    def check_outages(self, now: float) -> None:
        if self._phase is IterationPhase.WAITING and self._newly_lost(now):
            self._begin(now)
            self._advance(now)

    def stop(self, ending: Ending) -> None:
        # Tidying starts from an optimum, and a search keeps its best. A limit takes neither away.
        if isinstance(ending, Limit) and self.admm.fall_back_on_best():
            ending = IterationStatus.OPTIMAL
            if self.admm.search and self.admm.search.best:
                self.costs = self.admm.search.best.costs
        self.ending, self._phase = ending, IterationPhase.IDLE

    def _begin(self, now: float) -> None:
        if self._batches is None:
            self._batches = self._members.batches()
            self._present = np.array([peer is not None and peer.present for peer in self._members.holders])
        # Losses count only between iterations, since they change the problem that is being solved.
        self._count_as_lost(self._newly_lost(now), now)
        if found := np.flatnonzero(self.admm.lost & self._present).tolist():
            self.admm.set_lost(found, False)
            self._run_log.event("back", self._grid.names(sorted(self._never_joined.intersection(found))), now)
            self._never_joined.difference_update(found)
        self._phase = IterationPhase.ASKING
        self._answered, self._unanswered = self._present.copy(), 0
        self._unasked = self._batches[::-1]
        self._turns = self.admm.begin(self._present)

    def _outage_timeout(self, peer: Peer) -> float:
        return self._grid.admm.outage_timeout

    def _newly_lost(self, now: float) -> list[int]:
        overdue = [peer for peer in self._absent.values() if now - peer.awaited_since >= self._outage_timeout(peer)]
        return [index for peer in overdue for index in self._members.indices_held_by(peer) if not self.lost[index]]

    def _count_as_lost(self, indices: list[int], now: float) -> None:
        if not indices:
            return
        for index in indices:
            if self._grid.admm.on_outage == "drop" or not self.admm.state.plans[index].any():
                self.costs[index] = 0.0
            self.loss_causes[index] = self._cause_of_loss(index)
        for peer in {self._members.holders[index] for index in indices}:
            if peer and peer.fault:
                self._retransmitter.send(peer, Refusal(f"it {peer.fault}"))
        self.admm.set_lost(indices, True)
        self._run_log.event("lost", self._grid.names(indices), now)
        self._run_log.notify(f"lost: {listing(self._grid.names(indices))}")

    def _cause_of_loss(self, index: int) -> str:
        settings, peer = self._grid.admm, self._members.holders[index]
        fault = peer.fault if peer else ""
        if index in self._never_joined:
            return fault or f"did not join within {settings.join_timeout:g} s"
        fate = "held at the last plan" if settings.on_outage == "hold" and not settings.masked else "switched off"
        return f"{fault or f'fell silent for {settings.outage_timeout:g} s'} ({fate})"

    def _skip(self, batch: Batch) -> None:
        self._turns.skip(batch.start, batch.stop)
        self._answered[batch.start : batch.stop] = False

    def _advance(self, now: float) -> None:
        """Give the turns that are due, and end each iteration that is complete."""
        while self._phase is IterationPhase.ASKING:
            turns = self._turns
            while self._unasked and not (self._unanswered and turns.sequential):
                batch = self._unasked.pop()
                if batch.peer.silent:
                    self._skip(batch)
                    continue
                question = turns.ask(batch.start, batch.stop)
                chained = turns.sequential and len(batch.names) > 1
                number, targets = self._retransmitter.new_number(), pack(question.targets)
                tie_break = self.admm.tie_break if batch.peer.ties else None
                turn = Turn(
                    number,
                    now,
                    batch.names,
                    chained,
                    question.rho,
                    question.reserve_rho,
                    targets,
                    tie_break,
                    self._window,
                    self._choosing(batch),
                )
                self._retransmitter.request(batch, turn, question, now)
                self._unanswered += 1
            if self._unanswered:
                return
            self._end(now)

    def _choosing(self, batch: Batch) -> CommitmentRequest | None:
        if (orders := self.admm.orders) is None or not batch.peer.supports_commitment:
            return None
        return CommitmentRequest(
            orders.mode, orders.choices[batch.start : batch.stop], orders.nudges[batch.start : batch.stop]
        )

    def _end(self, now: float) -> None:
        admm, run_log, most = self.admm, self._run_log, self._grid.admm.max_iterations
        number, method, rho, subproblem = (
            run_log.history.iteration + 1,
            admm.method_name,
            admm.state.rho,
            admm.subproblem,
        )
        cost = None if subproblem else total_cost(self._grid, admm, self.costs)
        status = admm.end(self._answered, cost)
        imbalance = norm(subproblem.imbalance() if subproblem else admm.state.imbalance)
        gap = admm.residuals.price_gap if not subproblem and admm.all_known else None
        run_log.iteration(Iteration(number, run_log.seconds(now), method, rho, imbalance, gap, cost))
        if status is IterationStatus.FELL_BACK:
            run_log.event("fallback", [COORDINATOR], now)
            run_log.notify("the iterations have stalled; falling back to the parallel schedule")
        if status not in (IterationStatus.CONTINUE, IterationStatus.FELL_BACK, IterationStatus.WAIT):
            self.stop(status)
        elif number - self._counted_from >= most:
            self.stop(Limit("max_iterations", str(most)))
        else:
            self._on_iteration(now)
            if status is IterationStatus.WAIT and self._batches is not None:
                self._phase = IterationPhase.WAITING
            else:
                self._begin(now)
