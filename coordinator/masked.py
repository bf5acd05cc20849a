"""The rounds of a masked run. A sum needs every term, so no one is gone around: all wait, or a new epoch begins."""

import dataclasses
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from ..casefile.defaults import LEAST_MASKED_SET
from ..casefile.errors import listing
from ..casefile.grid import Grid
from ..casefile.results.result import Result
from ..protocol.codec import MalformedMessage, pack
from ..protocol.masked.neighbour_graph import neighbour_graph_of
from ..protocol.masked.terms import OutOfRange, Sums, TermEncoding
from ..protocol.messages import CommitmentRequest, MaskedCommand, MaskingGroup, Plan, Refusal, Turn, Window
from .admm.driver import AdmmDriver, IterationStatus
from .admm.masked import AggregateBlock, MaskedParallel
from .admm.method import ProxRequest
from .admm.state import BoolArray, RoundSummary
from .admm.warm_start import WarmStart
from .delivery import FinalSchedule
from .iterations import IterationPhase, Iterations
from .membership import Membership
from .outcome import Ending, Limit, decide, explain_losses
from .peer import Peer
from .retransmission import Batch, Retransmitter
from .run_log import RunLog

_EVERYONE = np.ones(1, bool)
_NUDGED_AT_ONCE = 1.5
_MAX_DOUBLINGS = 3
_CENSUS_FACTOR_STEP = 1e12
_MAX_CENSUS_FACTOR = 1e30
_NO_MASKING = "did not take up masking, which needs --keys and a release that has it"


def aggregated(grid: Grid) -> Grid:
    return dataclasses.replace(grid, agents=("all",))


class MaskedIterations(Iterations):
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
        self._aggregate = AggregateBlock()
        super().__init__(grid, retransmitter, members, run_log, on_iteration, run_id, window)
        self.costs = [None]
        self._lost, self._encoding = np.zeros(len(grid.agents), bool), TermEncoding(self.admm.state.layout)
        self._command: MaskedCommand | None = None
        """The round that is under way. None between epochs."""
        self._is_fresh = True
        self._decided: Result | None = None
        self._ending: Ending = IterationStatus.CONTINUE
        self._switching = 1.0
        self._census_factor = 1.0
        self._is_in_overtime = False
        self._returns: Counter[bytes] = Counter()

    def make_admm(self, grid: Grid) -> AdmmDriver:
        return AdmmDriver(aggregated(grid), partial(MaskedParallel, self._aggregate))

    @property
    def lost(self) -> BoolArray:
        return self._lost

    def resume(self, seed: WarmStart, lost: BoolArray, *, warm: bool) -> None:
        self.admm.start_from(seed, ~_EVERYONE, warm=warm)
        self._lost[:], self._is_fresh = lost, not warm or self._members.has_changed

    def on_new_process(self, peer: Peer) -> None:
        self._absent[peer.address] = peer
        # No one waits for an LC that is lost already, since it may never get ready.
        if not self._lost[peer.indices].all():
            self._give_up_epoch()

    def on_ready(self, peer: Peer, now: float) -> None:
        if self._lost[peer.indices].any():
            self._returns[peer.address] += self._never_joined.isdisjoint(peer.indices)
            self._give_up_epoch()
        super().on_ready(peer, now)

    def on_silent(self, peer: Peer, now: float) -> None:
        self._absent[peer.address] = peer

    def check_outages(self, now: float) -> None:
        if self._phase is not IterationPhase.IDLE and self._newly_lost(now):
            self._give_up_epoch()
            self._begin(now)

    def _outage_timeout(self, peer: Peer) -> float:
        """Each change of the set begins the method anew, so a link that comes and goes is waited for ever longer."""
        return super()._outage_timeout(peer) * 2 ** min(self._returns[peer.address], _MAX_DOUBLINGS)

    def _give_up_epoch(self) -> None:
        """Answers that are still to come show only that their senders are alive. No one ever takes their masks off."""
        if self._phase is IterationPhase.IDLE:
            return
        for request in self._retransmitter.open.values():
            request.question = None
        self._command, self._decided, self._is_fresh, self._phase = None, None, True, IterationPhase.WAITING

    def _count_as_lost(self, indices: list[int], now: float) -> None:
        if not indices:
            return
        self._lost[indices] = True
        self.loss_causes |= {index: self._cause_of_loss(index) for index in indices}
        for peer in {self._members.holders[index] for index in indices}:
            if peer and peer.fault:
                self._retransmitter.send(peer, Refusal(f"it {peer.fault}"))
            elif peer and not peer.nonce and now - peer.awaited_since >= self._grid.admm.join_timeout / 2:
                self._retransmitter.send(peer, Refusal(f"the run is masked, and it {_NO_MASKING}"))
        self._run_log.event("lost", self._grid.names(indices), now)
        self._run_log.notify(f"lost: {listing(self._grid.names(indices))}")

    def _cause_of_loss(self, index: int) -> str:
        peer, cause = self._members.holders[index], super()._cause_of_loss(index)
        return f"{cause}: it called, but {_NO_MASKING}" if peer and not (peer.nonce or peer.fault) else cause

    def _advance(self, now: float) -> None:
        """Each round is sent whole, as it begins."""

    def _begin(self, now: float) -> None:
        if self._command is None:
            self._begin_epoch(now)
            return
        turns, orders = self.admm.begin(_EVERYONE), self.admm.orders
        self._turns, question = turns, turns.ask(0, 1)
        command = MaskedCommand("respond", self._command.epoch, self._command.round + 1, self.admm.state.power_scale)
        if isinstance(turns, MaskedParallel):
            told = turns.advance
            command = replace(
                command,
                action="advance",
                scale=told.scale,
                source=told.source,
                keep=sorted(summary.round for summary in self._aggregate.kept),
                place=told.entry,
                mix=pack(told.mix),
                weights=b"" if told.weights is None else pack(told.weights),
                price_scales=told.price_scales,
                nudge_chance=_NUDGED_AT_ONCE / self._switching if orders else 0.0,
            )
        self._send(command, question, now)

    def _begin_epoch(self, now: float) -> None:
        self._count_as_lost(self._newly_lost(now), now)
        present = np.array([peer is not None and peer.present for peer in self._members.holders])
        self._never_joined.difference_update(np.flatnonzero(present).tolist())
        self._lost &= ~present
        self._phase = IterationPhase.WAITING
        if not (present | self._lost).all():
            return
        if present.sum() < LEAST_MASKED_SET:
            super().stop(IterationStatus.TOO_FEW)
            return
        self._asked, self._members.has_changed = self._members.batches(), False
        for batch in self._asked:
            self._retransmitter.forget(batch.peer)
        self._aggregate.count, self._aggregate.active_method = int(present.sum()), None
        self._aggregate.kept.clear()
        state, names = self.admm.state, self._grid.names(np.flatnonzero(present).tolist())
        rho = state.rho * self._aggregate.count
        scale = state.power_scale * self._census_factor
        command = MaskedCommand(
            "census", self._retransmitter.new_number(), 0, scale, circle=MaskingGroup(names, {}, self._is_fresh)
        )
        state.summary = None
        self.admm.restart()
        self._send(command, ProxRequest(state.price / rho, [rho], [rho]), now)

    def _send(self, command: MaskedCommand, question: ProxRequest, now: float) -> None:
        self._command, self._question, self._phase = command, question, IterationPhase.ASKING
        self._total, self._unanswered, targets = 0, len(self._asked), pack(question.targets)
        orders, tie_break = self.admm.orders, self.admm.tie_break
        choosing = CommitmentRequest(orders.mode, [], orders.nudges) if orders else None
        for batch in self._asked:
            own = replace(command, circle=self._group_for(batch, command.circle)) if command.circle else command
            number, rho = self._retransmitter.new_number(), question.rho
            turn = Turn(number, now, batch.names, False, rho, rho, targets, tie_break, self._window, choosing, own)
            self._retransmitter.request(batch, turn, question, now)

    def _group_for(self, batch: Batch, group: MaskingGroup) -> MaskingGroup:
        graph = neighbour_graph_of(tuple(group.members))
        neighbours = sorted({other for name in batch.names for other in graph.neighbours(name)})
        return replace(group, nonces={other: self._members.nonce_of(other) for other in neighbours})

    def read(self, turn: Turn, plan: Plan) -> Any:
        if turn.command and turn.command.action == "seal":
            try:
                sealed = msgspec.msgpack.decode(plan.plans, type=list[bytes])
            except msgspec.DecodeError:
                sealed = []
            if len(sealed) != len(turn.names):
                raise MalformedMessage("it must seal a schedule for each name")
            return sealed
        # An LC that holds its term back sends none, and so spoils the sum.
        if len(plan.plans) not in (0, self._encoding.size):
            raise MalformedMessage(f"a masked term must have {self._encoding.size} bytes")
        return int.from_bytes(plan.plans, "little")

    def accept(self, batch: Batch, question: ProxRequest, rows: Any, plan: Plan, now: float) -> None:
        command = self._command
        assert command is not None
        self._unanswered -= 1
        if command.action == "seal":
            self._sealing[batch.start : batch.stop] = rows
            if not self._unanswered:
                self.sealed, self.ending, self._phase = self._sealing, self._ending, IterationPhase.IDLE
            return
        self._total += rows
        if self._unanswered:
            return
        try:
            sums = self._encoding.decode(self._total, self._aggregate.count)
        except OutOfRange:
            self._on_out_of_range(command, now)
            return
        if sums is None:
            super().stop(IterationStatus.UNMATCHED)
            return
        self._take(command, _in_units(sums, command.scale), now)

    def _on_out_of_range(self, command: MaskedCommand, now: float) -> None:
        """Ask a census again in a larger unit of power, which until then is only a guess. Otherwise end the run."""
        if command.action == "census" and self._census_factor < _MAX_CENSUS_FACTOR:
            self._census_factor *= _CENSUS_FACTOR_STEP
            self._give_up_epoch()
            self._begin(now)
            return
        self.costs = [None]
        super().stop(IterationStatus.OUT_OF_RANGE)

    def _take(self, command: MaskedCommand, sums: Sums, now: float) -> None:
        admm, scalars, state = self.admm, sums.scalars, self.admm.state
        cost, self._switching = None if scalars.withheld > 0.5 else scalars.cost, max(scalars.switching, 1)
        admm.answers.choices[0] = str(round(scalars.digest)).encode() if scalars.switching > 0.5 else b""
        admm.answers.switching = round(scalars.switching)
        admm.answers.scores[0], admm.answers.costs[0] = scalars.score, cost
        if scalars.ties_at_any_price + scalars.ties_at_zero_price > 0.5 and not (
            self._window and self._window.surcharge
        ):
            admm.ties = "at_any_price" if scalars.ties_at_any_price > 0.5 else admm.ties or "at_zero_price"
        if command.action == "census":
            state.plans[0], state.summary = sums.plan, RoundSummary(0, sums.sizes, 0 * sums.sizes, scalars.flow, np.inf)
            self._aggregate.kept.add(state.summary)
            admm.restart()
            admm.held = None
            self._begin(now)
            return
        self._turns.accept(0, 1, self._question, sums.plan)
        if isinstance(self._turns, MaskedParallel):
            self._turns.take(command.round, sums)
        if not admm.subproblem:
            self.costs = [cost]
        self._answered, self._batches = _EVERYONE, None
        self._end(now)

    def stop(self, ending: Ending) -> None:
        """Before it is over, each LC seals its schedule."""
        is_time_up = isinstance(ending, Limit) and ending.key == "time_limit"
        is_stuck = is_time_up and self._is_in_overtime
        self._is_in_overtime |= is_time_up
        if self._decided is not None and not is_stuck:
            return
        is_stuck = is_stuck or (self._command is not None and any(batch.peer.silent for batch in self._asked))
        if self._command is None or self.admm.state.summary is None or is_stuck:
            if isinstance(ending, Limit):
                unheard = [peer for peer in self._absent.values() if not peer.replaced]
                indices = sorted(index for peer in unheard for index in peer.indices if not self._lost[index])
                ending = ending._replace(awaited=ending.awaited or self._grid.names(indices))
            self._give_up_epoch()
            self.ending, self._phase = (
                ending if isinstance(ending, Limit) else IterationStatus.UNMATCHED,
                IterationPhase.IDLE,
            )
            return
        super().stop(ending)
        assert self.ending is not None
        self._ending, self.ending = self.ending, None
        self._decided = decide(aggregated(self._grid), self.admm, self._ending, self.costs, {})
        state = self.admm.state
        assert state.summary is not None
        for batch in self._asked:
            self._retransmitter.forget(batch.peer)
        self._sealing, rho = [b""] * len(self._lost), state.rho * self._aggregate.count
        command = MaskedCommand(
            "seal", self._command.epoch, self._command.round + 1, source=state.summary.round, mix=self._run_id.encode()
        )
        self._send(command, ProxRequest(0 * state.price, [rho], [rho]), self._retransmitter.latest_time)

    def result(self, ending: Ending) -> Result:
        result = self._decided or decide(aggregated(self._grid), self.admm, ending, self.costs, {})
        result = replace(result, power={}, reserve={}, cost={}, on={}, method="masked", run_id=self._run_id)
        if self._lost.any():
            result.lost_agents = self._grid.names(np.flatnonzero(self._lost).tolist())
            if result.exit_code == 0:
                result.status, result.message = "degraded", "the best schedule that the remaining LCs can reach"
            result.message += "; " + explain_losses(self._grid, self._lost, self.loss_causes)
        return result

    def final_schedule(self) -> FinalSchedule:
        state = self.admm.state
        sealed = self.sealed or [b""] * len(self._lost)
        return FinalSchedule(
            state.plans, state.plans, state.rho * self._aggregate.count, self.admm.best_choices, sealed
        )


def _in_units(sums: Sums, scale: float) -> Sums:
    scalars = sums.scalars._replace(flow=sums.scalars.flow * scale)
    return Sums(
        sums.plan * scale, sums.products * scale**2, sums.sizes * scale, sums.activity * scale, scalars, sums.gap
    )


def iterations_for(grid: Grid) -> type[Iterations]:
    return MaskedIterations if grid.admm.masked else Iterations
