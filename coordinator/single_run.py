"""The coordinator of one run, which keeps checkpoints and serves LCs that come late for a finished result."""

from collections.abc import Callable, Sequence

from ..casefile.errors import format_list
from ..casefile.grid import Grid
from ..casefile.party import COORDINATOR
from ..casefile.results.result import Observer, Result
from .checkpoint import Checkpoint
from .delivery import Delivery, FinalSchedule
from .membership import JoinConditions
from .run_log import RunHistory, RunLog
from .state_machine import CoordinatorProtocol


class SingleRunCoordinator(CoordinatorProtocol):
    """The coordinator that plans one horizon, delivers the schedule, and finishes."""

    def __init__(
        self,
        grid: Grid,
        now: float,
        *,
        nonce: int,
        observer: Observer = lambda news: None,
        resume: Checkpoint | None = None,
        save: Callable[[Checkpoint], None] | None = None,
        earlier: Result | None = None,
    ) -> None:
        """`earlier` is the finished result that this run would replace. It stays unless the LCs come for a new one."""
        run_log = RunLog(resume.history if resume else RunHistory(), now, observer)
        conditions = JoinConditions(grid.horizon, rolling=False)
        super().__init__(grid, now, nonce, run_log, conditions, resume.run_id if resume else None)
        self._earlier = earlier
        self._save, self._save_at = save, now
        if resume:
            self._resume(resume, now)

    def _gathered(self, now: float) -> None:
        joined = {name for batch in self._members.batches() for name in batch.names}
        under_way = self._run_log.history.iteration > 0
        if self._earlier and not is_a_new_run(self._earlier, self.grid, joined, under_way):
            self._serve_latecomers(self._earlier, now)
        elif not self._iterations.ending:
            self._iterations.start(self._missing, now)

    def _serve_latecomers(self, earlier: Result, now: float) -> None:
        """Deliver the finished result to the LCs that have joined, which had missed it."""
        self.result = earlier
        present = [index for batch in self._members.batches() for index in range(batch.start, batch.stop)]
        if not present:
            self._run_log.notify("no LC has joined, so the finished result stands")
            self._transition("finish", now)
            return
        self._run_log.notify(f"the run had finished; {format_list(self.grid.names(present))} came late")
        # The result of a masked run holds no plans.
        schedule = self._iterations.final_schedule()
        if earlier.power:
            schedule = FinalSchedule.from_result(earlier, self.admm.state.layout)
        self._start_delivery(earlier, schedule, now, only=present)

    def _decided(self, result: Result, now: float) -> None:
        result.run_id = self._run_id
        # Saved before anyone is told, so that a restart can only ever hand out this same schedule.
        self._save_progress(now, urgent=True)
        self._start_delivery(result, self._iterations.final_schedule(), now)

    def _save_progress(self, now: float, *, urgent: bool = False) -> None:
        is_due = urgent or now >= self._save_at
        if not (self._save and is_due) or (self._earlier and self.result is self._earlier):
            return
        # A large grid is saved less often, so that saving stays a small part of the run.
        self._save_at = now + 0.1 + 1e-5 * self.admm.state.plans.size
        history = self._run_log.collect(self._members.peers.values(), now)
        checkpoint = Checkpoint.of(self.grid, self._run_id, self.admm, self._iterations.costs, history, self.result)
        checkpoint.sealed, checkpoint.sealed_rho = self._iterations.sealed, self._iterations.final_schedule().rho
        self._save(checkpoint)

    def _resume(self, checkpoint: Checkpoint, now: float) -> None:
        checkpoint.restore(self.admm)
        self._iterations.costs = checkpoint.costs
        if not self.grid.admm.masked:
            self._missing = {index for index, lost in enumerate(checkpoint.lost) if not lost}
        self._run_log.event("resumed", [COORDINATOR], now)
        self._run_log.notify(f"resuming after iteration {checkpoint.history.iteration}")
        if checkpoint.result:
            self.result = checkpoint.result
            self._iterations.sealed = checkpoint.sealed
            schedule = self._iterations.final_schedule()
            if checkpoint.sealed:
                schedule = schedule._replace(rho=checkpoint.sealed_rho)
            self._start_delivery(checkpoint.result, schedule, now)

    def _start_delivery(self, result: Result, schedule: FinalSchedule, now: float, only: Sequence[int] = ()) -> None:
        """Deliver the schedule, and await every LC that is not lost, or `only` some of them."""
        for peer in self._members.peers.values():
            self._retransmitter.forget(peer)
            peer.silent = False
        lost = set(result.lost_agents)
        awaited = {index for index in only or range(len(self.grid.agents)) if self.grid.agents[index] not in lost}
        self._deliver(Delivery(result, schedule, self.admm.state.layout, self._retransmitter, awaited), now)

    def _delivered(self, now: float) -> None:
        self._transition("finish", now)
        for address in list(self._members.claims):
            self._members.refuse(address, [], "another agent held the same name until the run ended", now)
        result, confirmed = self._delivery.result, self._delivery.confirmed
        if result is self._earlier:
            confirmed |= set(self.grid.agents).difference(result.unconfirmed_agents, result.lost_agents)
        else:
            self._run_log.write_into(result, self.grid.agents, self._members.peers.values(), now)
        result.unconfirmed_agents = [name for name in self.grid.agents if name not in confirmed]


def is_result_of(result: Result, grid: Grid) -> bool:
    """Return whether a result has this grid's horizon, roster, fixed load and reserve."""
    stored = result.horizon, list(result.power or result.links), result.fixed_load, result.spinning_reserve
    return stored == (grid.horizon, list(grid.agents), grid.fixed_load.tolist(), grid.spinning_reserve.tolist())


def is_a_new_run(earlier: Result, grid: Grid, joined: set[str], under_way: bool) -> bool:
    """Return whether the LCs that have `joined` want a new run, and not the `earlier` result.

    LCs that have their schedules leave. If most of them are back, they want another.
    """
    if not joined:
        return False
    served = set(earlier.power or earlier.links).difference(earlier.unconfirmed_agents)
    if under_way or not is_result_of(earlier, grid) or len(joined) == len(grid.agents):
        return True
    return 2 * len(joined & served) > len(served) or len(earlier.lost_agents) == len(grid.agents)
