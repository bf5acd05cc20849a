"""The rounds of a masked run, in which the coordinator sees only sums over the LCs.

A sum needs every term, so the run cannot go on around a silent LC. All wait for it, and if it is lost or restarted,
the epoch is given up and a new one begins among the LCs that are left. An epoch has these rounds:

| action    | when                      | each LC                                                            |
| `census`  | first                     | makes its masks, and answers with a first plan and its size        |
| `advance` | in each ADMM iteration    | updates its own target, and answers with its proximal step         |
| `respond` | for the Lagrangian bound  | answers with its best response to a price                          |
| `screen`  | in the commitment search  | may change its commitment, and answers with its usage of the cuts  |
| `seal`    | last                      | encrypts its schedule, for the coordinator to store and hand back  |
"""

import dataclasses
from collections import Counter
from functools import partial
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from ..casefile.defaults import MIN_MASKED_LCS
from ..casefile.grid import Grid
from ..casefile.results.result import Result
from ..protocol.codec import MalformedMessage, pack
from ..protocol.masked.neighbour_graph import neighbour_graph_of
from ..protocol.masked.terms import OutOfRange, Sums, TermEncoding
from ..protocol.messages import CommitmentRequest, MaskedCommand, MaskingGroup, Plan, Turn
from .admm.commitment.cuts import ScreeningRound
from .admm.driver import AdmmDriver, IterationStatus
from .admm.masked import AggregateBlock, MaskedParallel
from .admm.method import ProxRequest
from .admm.state import BoolArray, RoundSummary
from .admm.warm_start import WarmStart
from .commitment_requests import search_request
from .delivery import FinalSchedule
from .iterations import IterationPhase, Iterations
from .outcome import Ending, Limit, make_result, report_losses
from .peer import Peer
from .retransmission import Batch

# The driver's one LC, the sum of all, is always present.
_EVERYONE = np.ones(1, bool)
_MEAN_LCS_NUDGED = 1.5
_MAX_DOUBLINGS = 3
_CENSUS_FACTOR_STEP, _MAX_CENSUS_FACTOR = 1e12, 1e30
_NO_MASKING = "did not take up masking, which needs --keys and a release that has it"


def aggregated(grid: Grid) -> Grid:
    """Return the grid as the driver of a masked run sees it, with one LC that is the sum of all."""
    return dataclasses.replace(grid, agents=("all",))


class MaskedIterations(Iterations):
    """The iterations of a masked run, each of which is one round."""

    def _set_up_admm(self) -> None:
        self._aggregate = AggregateBlock()
        self.admm = AdmmDriver(aggregated(self._grid), partial(MaskedParallel, self._aggregate))
        self.lost = np.zeros(len(self._grid.agents), bool)
        self._encoding = TermEncoding(self.admm.state.layout)
        self._command: MaskedCommand | None = None
        """The round that is under way, or None between epochs."""
        self._is_fresh = True
        """Whether the next census must start from random plans, as after any change among the LCs."""
        self._result_to_seal: Result | None = None
        self._switching_count = 1.0
        self._census_factor = 1.0
        self._is_past_time_limit = False
        self._return_counts: Counter[bytes] = Counter()

    def _can_screen(self) -> bool:
        """Return whether every LC takes a SearchRequest, since every round needs a term from each."""
        return all(batch.peer.revision for batch in self._epoch_batches)

    @property
    def _lc_rho(self) -> float:
        """Each LC's penalty if all have equal weights."""
        return self.admm.state.rho * self._aggregate.count

    @property
    def _nudge_chance(self) -> float:
        """The probability with which each LC takes a nudge. Few are to move at a time, but all set directions."""
        orders = self.admm.orders
        if orders is None:
            return 0.0
        if orders.mode == "fix_directions":
            return 1.0
        mean_count = 1.0 if orders.mode == "screen" else _MEAN_LCS_NUDGED
        return mean_count / self._switching_count

    def resume(self, start: WarmStart, lost: BoolArray, *, warm: bool) -> None:
        """Take over the sum of the plans, the price and the lost LCs of the window before."""
        self.admm.start_from(start, ~_EVERYONE, warm=warm)
        self.lost[:] = lost
        self._is_fresh = not warm or self._members.has_changed

    def on_new_process(self, peer: Peer) -> None:
        """Give up the epoch, whose masks the new process does not have."""
        self._absent[peer.address] = peer
        # No one waits for an LC that is lost already, since it may never get ready.
        if not self.lost[peer.indices].all():
            self._give_up_epoch()

    def on_ready(self, peer: Peer, now: float) -> None:
        """Bring a peer in, which takes a new epoch if it was lost."""
        if self.lost[peer.indices].any():
            if self._never_joined.isdisjoint(peer.indices):
                self._return_counts[peer.address] += 1
            self._give_up_epoch()
        super().on_ready(peer, now)

    def on_silent(self, peer: Peer, now: float) -> None:
        """Keep waiting for the peer's term."""
        self._absent[peer.address] = peer

    def check_outages(self, now: float) -> None:
        """Begin a new epoch if an outage has lasted too long."""
        if self._phase is not IterationPhase.IDLE and self._newly_lost(now):
            self._give_up_epoch()
            self._begin(now)

    def _outage_timeout(self, peer: Peer) -> float:
        """Wait ever longer for a link that comes and goes, since each new epoch begins the method anew."""
        return super()._outage_timeout(peer) * 2 ** min(self._return_counts[peer.address], _MAX_DOUBLINGS)

    def _give_up_epoch(self) -> None:
        """Abandon the open round. Late answers show only that their senders are alive, and are never unmasked."""
        if self._phase is IterationPhase.IDLE:
            return
        for request in self._retransmitter.open.values():
            request.question = None
        self._command = self._result_to_seal = None
        self._is_fresh = True
        self._transition("wait")

    def _remove_from_dispatch(self, indices: list[int]) -> None:
        self.lost[indices] = True

    def _refusal_reason(self, peer: Peer, now: float) -> str | None:
        if not (peer.fault or peer.nonce) and now - peer.awaited_since >= self._grid.admm.join_timeout / 2:
            return f"the run is masked, and it {_NO_MASKING}"
        return super()._refusal_reason(peer, now)

    def _cause_of_loss(self, index: int) -> str:
        peer = self._members.holders[index]
        cause = super()._cause_of_loss(index)
        return f"{cause}: it called, but {_NO_MASKING}" if peer and not (peer.nonce or peer.fault) else cause

    def _advance(self, now: float) -> None:
        """Do nothing, since each round is sent whole as it begins."""

    def _begin(self, now: float) -> None:
        """Send the next round of the epoch, or begin an epoch if none is under way."""
        if self._command is None:
            self._begin_epoch(now)
            return
        self._turns = turns = self.admm.begin(_EVERYONE)
        command = MaskedCommand("respond", self._command.epoch, self._command.round + 1, self.admm.state.power_scale)
        if isinstance(turns, MaskedParallel):
            state = turns.state
            command = replace(
                command,
                action="advance",
                scale=state.power_scale,
                source=turns.source,
                keep=self.admm.rounds_to_keep(),
                place=turns.entry,
                mix=pack(turns.mix),
                weights=b"" if turns.weight_factors is None else pack(turns.weight_factors),
                price_scales=(state.typical_price, state.price_scale),
                nudge_chance=self._nudge_chance,
            )
        question = turns.ask(0, 1)
        if isinstance(turns, ScreeningRound):
            assert turns.state.summary is not None
            source, chance = turns.state.summary.round, self._nudge_chance
            command = replace(command, action="screen", scale=1.0, source=source, nudge_chance=chance)
            question = question._replace(targets=turns.slack)
        self._send_round(command, question, now)

    def _begin_epoch(self, now: float) -> None:
        """Send the census, once every LC is either present or lost."""
        self._count_as_lost(self._newly_lost(now), now)
        present = self._members.present()
        indices = np.flatnonzero(present).tolist()
        self._never_joined.difference_update(indices)
        self.lost &= ~present
        if not (present | self.lost).all():
            return
        if len(indices) < MIN_MASKED_LCS:
            super().stop(IterationStatus.TOO_FEW)
            return
        self._epoch_batches = self._members.batches()
        self._members.has_changed = False
        self._forget_requests()
        self._aggregate.count, self._aggregate.active_method = len(indices), None
        state, rho = self.admm.state, self._lc_rho
        group = MaskingGroup(self._grid.names(indices), {}, self._is_fresh)
        scale = state.power_scale * self._census_factor
        command = MaskedCommand("census", self._retransmitter.new_number(), 0, scale, circle=group)
        state.summary = None
        self.admm.restart()
        self._send_round(command, ProxRequest(state.price / rho, [rho], [rho]), now)

    def _forget_requests(self) -> None:
        for batch in self._epoch_batches:
            self._retransmitter.forget(batch.peer)

    def _send_round(self, command: MaskedCommand, question: ProxRequest, now: float) -> None:
        self._transition("seal" if command.action == "seal" else "ask")
        self._command = command
        self._total = 0
        self._unanswered = len(self._epoch_batches)
        prox_inputs = question.rho, question.reserve_rho, pack(question.targets)
        orders, tie_break = self.admm.orders, self.admm.tie_break
        commitment = CommitmentRequest(orders.mode, [], orders.nudges) if orders else None
        search = search_request(orders.search, range(0)) if orders and orders.search else None
        for batch in self._epoch_batches:
            own = replace(command, circle=self._group_for(batch, command.circle)) if command.circle else command
            number = self._retransmitter.new_number()
            turn = Turn(number, now, batch.names, False, *prox_inputs, tie_break, self._window, commitment, own)
            self._request(batch, replace(turn, search=search) if search else turn, question, now)

    def _group_for(self, batch: Batch, group: MaskingGroup) -> MaskingGroup:
        """Return the group with the nonces of this batch's neighbours, from which its LCs make their masks."""
        graph = neighbour_graph_of(tuple(group.members))
        neighbours = sorted({other for name in batch.names for other in graph.neighbours(name)})
        return replace(group, nonces={other: self._members.nonce_of(other) for other in neighbours})

    def _encoding_of(self, command: MaskedCommand | None, target_count: int) -> TermEncoding:
        is_screening = command is not None and command.action == "screen"
        return TermEncoding.for_screening(target_count) if is_screening else self._encoding

    def read(self, turn: Turn, plan: Plan) -> Any:
        """Return the masked term or the sealed schedules in an answer, or raise MalformedMessage."""
        if turn.command and turn.command.action == "seal":
            try:
                sealed = msgspec.msgpack.decode(plan.plans, type=list[bytes])
            except msgspec.DecodeError:
                sealed = []
            if len(sealed) != len(turn.names):
                raise MalformedMessage("it must seal a schedule for each name")
            return sealed
        # An LC that holds its term back sends none, and so spoils the sum.
        size = self._encoding_of(turn.command, len(turn.targets) // 8).size
        if len(plan.plans) not in (0, size):
            raise MalformedMessage(f"a masked term must have {size} bytes")
        return int.from_bytes(plan.plans, "little")

    def accept(self, batch: Batch, question: ProxRequest, rows: Any, plan: Plan, now: float) -> None:
        """Add a batch's answer to the round, and end the round if it is the last."""
        command = self._command
        assert command is not None
        self._unanswered -= 1
        if command.action == "seal":
            self._sealed_so_far[batch.start : batch.stop] = rows
            if not self._unanswered:
                self.sealed, self.ending = self._sealed_so_far, self._ending_after_seal
                self._transition("stop")
            return
        self._total += rows
        if self._unanswered:
            return
        try:
            sums = self._encoding_of(command, len(question.targets)).decode(self._total, self._aggregate.count)
        except OutOfRange:
            self._on_out_of_range(command, now)
            return
        if sums is None:
            super().stop(IterationStatus.UNMATCHED)
        else:
            self._end_round(command, question, sums.scaled(command.scale), now)

    def _on_out_of_range(self, command: MaskedCommand, now: float) -> None:
        """Ask a census again in a larger unit of power, which until then is only a guess. Otherwise end the run."""
        if command.action == "census" and self._census_factor < _MAX_CENSUS_FACTOR:
            self._census_factor *= _CENSUS_FACTOR_STEP
            self._give_up_epoch()
            self._begin(now)
        else:
            self.costs = [None]
            super().stop(IterationStatus.OUT_OF_RANGE)

    def _end_round(self, command: MaskedCommand, question: ProxRequest, sums: Sums, now: float) -> None:
        """Pass a round's sums to the driver, as the answer of its one LC."""
        admm, scalars = self.admm, sums.scalars
        # Counts arrive as floats, so more than 0.5 means at least one LC.
        cost = None if scalars.withheld > 0.5 else scalars.cost
        self._switching_count = max(scalars.committable_count, 1)
        admm.answers.choices[0] = str(round(scalars.digest)).encode() if scalars.committable_count > 0.5 else b""
        admm.answers.committable_count = round(scalars.committable_count)
        admm.answers.scores[0], admm.answers.costs[0] = scalars.score, cost
        has_surcharge = self._window and self._window.surcharge
        if scalars.ties_at_any_price + scalars.ties_at_zero_price > 0.5 and not has_surcharge:
            admm.ties = "at_any_price" if scalars.ties_at_any_price > 0.5 else admm.ties or "at_zero_price"
        if command.action == "census":
            admm.state.plans[0] = sums.plan
            admm.state.summary = RoundSummary(0, sums.sizes, 0 * sums.sizes, scalars.flow, np.inf)
            admm.restart()
            if command.circle and command.circle.is_fresh:
                # Only the LCs know their commitments, and only those of a window that ran to its end.
                admm.held = None
            self._begin(now)
            return
        self._turns.accept(0, 1, question, sums.plan)
        if isinstance(self._turns, MaskedParallel):
            self._turns.accept_sums(command.round, sums)
        elif isinstance(self._turns, ScreeningRound) and self._turns.state.summary:
            self._turns.state.summary = self._turns.state.summary._replace(round=command.round)
        if not admm.subproblem:
            self.costs = [cost]
        self._answered = _EVERYONE
        self._end(now)

    def stop(self, ending: Ending) -> None:
        """End the iterations, first having each LC seal its schedule if all can.

        The time limit comes a second time if sealing takes too long, and the run then ends without schedules.
        """
        is_time_up = isinstance(ending, Limit) and ending.key == "time_limit"
        is_out_of_time = is_time_up and self._is_past_time_limit
        self._is_past_time_limit |= is_time_up
        if self._result_to_seal is not None and not is_out_of_time:
            return
        has_plans = self.admm.state.summary is not None and not is_out_of_time
        if self._command and has_plans and not any(batch.peer.silent for batch in self._epoch_batches):
            self._seal(self._command, ending)
            return
        self._give_up_epoch()
        self._transition("stop")
        if isinstance(ending, Limit):
            unheard = [peer for peer in self._absent.values() if not peer.replaced]
            indices = sorted(index for peer in unheard for index in peer.indices if not self.lost[index])
            self.ending = ending._replace(awaited=ending.awaited or self._grid.names(indices))
        else:
            self.ending = IterationStatus.UNMATCHED

    def _seal(self, latest: MaskedCommand, ending: Ending) -> None:
        """Fix the result, and ask the LCs to seal their plans of the round that it comes from."""
        super().stop(ending)
        assert self.ending is not None
        self._result_to_seal = make_result(aggregated(self._grid), self.admm, self.ending, self.costs, {})
        self._ending_after_seal, self.ending = self.ending, None
        state, rho = self.admm.state, self._lc_rho
        assert state.summary is not None
        self._forget_requests()
        self._sealed_so_far = [b""] * len(self.lost)
        run_id = self._run_id.encode()
        command = MaskedCommand("seal", latest.epoch, latest.round + 1, source=state.summary.round, mix=run_id)
        self._send_round(command, ProxRequest(0 * state.price, [rho], [rho]), self._retransmitter.latest_time)

    def result(self, ending: Ending) -> Result:
        """Return the result, which holds nothing of any one LC."""
        result = self._result_to_seal or make_result(aggregated(self._grid), self.admm, ending, self.costs, {})
        result = replace(result, power={}, reserve={}, cost={}, on={}, method="masked", run_id=self._run_id)
        report_losses(result, self._grid, self.lost, self.loss_causes)
        return result

    def final_schedule(self) -> FinalSchedule:
        """Return the sealed schedules, with the sum of the plans, from which the next window can start."""
        plans, sealed = self.admm.state.plans, self.sealed or [b""] * len(self.lost)
        return FinalSchedule(plans, plans, self._lc_rho, self.admm.best_choices, sealed)
