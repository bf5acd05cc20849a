"""The coordinator in rolling dispatch: it plans a window, hands it out, and moves on by a slot."""

from abc import abstractmethod

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ..casefile.arrays import Array
from ..casefile.grid import Grid, GridFile
from ..casefile.results.result import FAILURES, Observer, Result
from ..casefile.series.providers import ReplayProvider
from ..casefile.series.source import InputSource
from ..live.state_store import GridEntry, StateStore
from ..protocol.codec import pack, unpack
from ..protocol.messages import Window
from ..protocol.rows import RowLayout
from .admm.warm_start import WarmStart
from .delivery import Delivery, FinalSchedule
from .masked import iterations_for
from .membership import JoinConditions
from .run_log import RunHistory, RunLog
from .state_machine import CoordinatorProtocol, Phase

_SURCHARGE_SHARE = 2e-3
# After a window in which energy is all but free, prices are still expected to be of their earlier size.
_SCALE_KEPT = 0.98
# Each window goes on with the search of those before it.
_WARM_EFFORT = 0.1


class Decision(Struct, frozen=True):
    """The last window's. It is all that the next one starts from, so a restart changes nothing that follows."""

    window: Window
    result: Result
    has_reserve: bool
    plans: bytes
    targets: bytes
    rho: float
    price: bytes
    price_scale: float
    iterations: int
    choices: list[bytes] | None = None
    sealed: list[bytes] | None = None


def _shift_choices(choices: bytes, slots: int, steps: int) -> bytes:
    rows = (choices[first : first + slots] for first in range(0, len(choices), slots))
    return b"".join(row[steps:].ljust(slots, row[-1:]) for row in rows)


class RollingCoordinator(CoordinatorProtocol):
    """The loop that `replay` and `operate` share. They differ in when a window is due, and in what they keep of it."""

    def __init__(
        self,
        file: GridFile,
        provider: ReplayProvider,
        state_store: StateStore,
        now: float,
        *,
        nonce: int,
        cold: bool,
        observer: Observer,
        first: int,
    ) -> None:
        self._file, self._provider, self._origin, self._state_store, self._cold = (
            file,
            provider,
            provider.origin,
            state_store,
            cold,
        )
        self._window = Window(first, 0.0)
        grid = self._grid_at(first)
        last = state_store.state("decision", Decision)
        if last and (last.result.method == "masked") != grid.admm.masked:
            # A masked decision has one row for all LCs, and a clear one a row for each. Neither can start the other.
            last = None
        self._last = last
        run_log = RunLog(RunHistory(iteration=last.iterations if last else 0), now, observer, keeps_rows=False)
        super().__init__(grid, now, nonce, run_log, JoinConditions(self._origin, rolling=True))
        self._counted, self.result = run_log.history.iteration, last.result if last else None
        if last:
            lost = last.result.lost_agents
            self._missing = {index for index, name in enumerate(self.grid.agents) if name not in lost}

    @abstractmethod
    def _store(self, decision: Decision, entry: GridEntry) -> None: ...

    @property
    def _surcharge(self) -> float:
        return _SURCHARGE_SHARE * self._last.price_scale if self._last else 0.0

    def close(self) -> None:
        self._state_store.close()

    def _grid_at(self, step: int) -> Grid:
        return self._file.load(
            InputSource(self._file.path, self._origin.shifted(step), provider=self._provider, step=step)
        )

    def _plan(self, window: Window, now: float) -> None:
        self._enter(Phase.ITERATING, now)
        self._window, self.grid = window, self._grid_at(window.step)
        grid, loss_causes, last = self.grid, self._iterations.loss_causes, self._last
        self._time_limit_at = now + grid.admm.time_limit
        self._iterations = iterations_for(grid)(
            grid, self._retransmitter, self._members, self._run_log, self._iteration_ended, self._run_id, window
        )
        self._iterations.loss_causes = loss_causes
        if last and last.choices and not self._cold:
            self.admm.held = [
                _shift_choices(own, self._origin.slots, window.step - last.window.step) for own in last.choices
            ]
            self.admm.search_sweeps = round(_WARM_EFFORT * self.admm.search_sweeps)
        lost = np.array([last is not None and name in last.result.lost_agents for name in grid.agents])
        if last:
            self._iterations.resume(self._warm_start(last), lost, warm=not self._cold and last.price_scale > 0)
        self._iterations.start({index for index in self._missing if not (lost[index] or self._is_present(index))}, now)
        self._missing = set()

    def _is_present(self, index: int) -> bool:
        return (peer := self._members.holders[index]) is not None and peer.present

    def _rows(self, decision: Decision, data: bytes) -> Array:
        return unpack(data, len(data) // 8).reshape(-1, RowLayout(self._origin.slots, decision.has_reserve).width)

    def _warm_start(self, last: Decision) -> WarmStart:
        seed = WarmStart(self._rows(last, last.plans), self._rows(last, last.price)[0], last.price_scale)
        slots_a_day, old = max(round(24 / self._origin.slot_hours), 1), RowLayout(self._origin.slots, last.has_reserve)
        return seed.shifted(self._window.step - last.window.step, slots_a_day, old, self.admm.state.layout)

    def _iteration_ended(self, now: float) -> None:
        """A window is short, so one that is cut off is simply planned again."""

    def _declined(self, now: float) -> None:
        """An LC carries out the nearest plan that it can, and its own ledger shows that."""

    def _decided(self, result: Result, now: float) -> None:
        state, last, iterations = self.admm.state, self._last, self._run_log.history.iteration
        price, scale = state.price, last.price_scale if last else 0.0
        if result.status in FAILURES:
            price = self._warm_start(last).price if last else 0 * price
        else:
            typical = state.typical_price
            scale = _SCALE_KEPT * scale if typical < scale / 2 else typical
        if scale and not self._window.surcharge:
            # The size of prices was not known before, so ties are still to be broken.
            self._plan(replace(self._window, surcharge=_SURCHARGE_SHARE * scale), now)
            return
        final_schedule = self._iterations.final_schedule()
        brief = replace(result, power={}, reserve={}, cost={}, on={})
        plans, targets, has_reserve = pack(final_schedule.plans), pack(final_schedule.targets), state.layout.has_reserve
        decision = Decision(
            self._window,
            brief,
            has_reserve,
            plans,
            targets,
            final_schedule.rho,
            pack(price),
            scale,
            iterations,
            final_schedule.choices,
            final_schedule.sealed,
        )
        warnings = [*self.grid.warnings, *[f"{result.status}: {result.message}"] * (result.exit_code != 0)]
        first_slot = result.fixed_load[0], result.unserved[0], result.price[0]
        entry = GridEntry(result.status, iterations - self._counted, *first_slot, warnings)
        # Stored before anyone is told, so that a restart can only ever hand out this same plan.
        self._store(decision, entry)
        self._last, self._counted = decision, iterations
        self._start_delivery(decision, now)

    def _start_delivery(self, decision: Decision, now: float) -> None:
        self._forget_requests()
        final_schedule = FinalSchedule(
            self._rows(decision, decision.plans),
            self._rows(decision, decision.targets),
            decision.rho,
            decision.choices,
            decision.sealed,
        )
        awaited = {index for index, name in enumerate(self.grid.agents) if name not in decision.result.lost_agents}
        layout = RowLayout(self._origin.slots, decision.has_reserve)
        self._deliver(
            Delivery(decision.result, final_schedule, layout, self._retransmitter, awaited, decision.window), now
        )

    def _forget_requests(self) -> None:
        """Those to a silent LC stay open, to learn when it is back."""
        for peer in self._members.peers.values():
            if peer.present:
                self._retransmitter.forget(peer)
        for request in self._retransmitter.open.values():
            request.question = None
