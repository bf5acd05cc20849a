"""The coordinator in rolling dispatch: it plans a window, delivers the schedule, and moves on by a slot."""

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
from ..protocol.rows import RowLayout, shifted_choices
from .admm.driver import IterationStatus
from .admm.warm_start import WarmStart
from .delivery import Delivery, FinalSchedule
from .membership import JoinConditions
from .run_log import RunHistory, RunLog
from .shortage import Shortage, is_short, lasts, next_shortage, with_shortage
from .state_machine import CoordinatorProtocol

# The surcharge that breaks ties in a window's first slot, as a share of the price scale.
_SURCHARGE_SHARE = 2e-3
# After a window in which energy is all but free, prices are still expected to be of their earlier size.
_SCALE_KEPT = 0.98
# Each window goes on with the commitment search of those before it, so it needs only this share of the sweeps.
_WARM_EFFORT = 0.1
_TARGETS_GIVE_WAY = "power is short, so end targets give way in order to serve the load"
_NONE_FOUND = "no choices of on and off were found that meet the end targets, so these give way; raise admm.effort"
_MAY_BE_AVOIDABLE = "no choices of on and off were found that serve more of the load, though there may be some"
_NO_SHORTAGE_PLAN = (
    "no plan was found that serves the present load first, so load may go unserved while energy is kept in storage"
)


class Decision(Struct, frozen=True):
    """The stored outcome of a window. The next starts from this alone, so a restart changes nothing.

    `plans`, `targets` and `price` are packed rows, whose layout `has_reserve` states. `iterations` counts those of all
    windows so far.
    """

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
    shortage: Shortage = Shortage.NONE


def status_warnings(result: Result) -> list[str]:
    """Return a warning with a window's status and message, unless the window was planned without trouble."""
    return [f"{result.status}: {result.message}"] if result.exit_code else []


class RollingCoordinator(CoordinatorProtocol):
    """The loop that `replay` and `operate` share. They differ in when a window is due, and in what they store."""

    _is_one_release = False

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
        self._file, self._provider, self._origin = file, provider, provider.origin
        self._state_store = state_store
        self._cold = cold
        self._window = Window(first, 0.0)
        self._tried = [Shortage.NONE]
        """How the present window has been planned so far. The last is under way."""
        self._shortage_note = _TARGETS_GIVE_WAY
        """Why the ordinary plan was given up, for a shortage plan that lacks nothing."""
        grid = self._grid_at(first)
        last = state_store.state("decision", Decision)
        if last and (last.result.method == "masked") != grid.admm.masked:
            # A masked decision has one row for all LCs, and a clear one a row for each. Neither can start the other.
            last = None
        self._last = last
        self._counted = last.iterations if last else 0
        run_log = RunLog(RunHistory(iteration=self._counted), now, observer, keeps_rows=False)
        super().__init__(
            grid, now, nonce, run_log, JoinConditions(self._origin, rolling=True, is_one_release=self._is_one_release)
        )
        if last:
            self.result = last.result
            lost = last.result.lost_agents
            self._missing = {index for index, name in enumerate(self.grid.agents) if name not in lost}

    @abstractmethod
    def _store(self, decision: Decision, entry: GridEntry) -> None:
        """Store a window's decision, and the record of its first slot, in one transaction."""

    @property
    def _surcharge(self) -> float:
        return _SURCHARGE_SHARE * self._last.price_scale if self._last else 0.0

    def close(self) -> None:
        """Close the state store."""
        self._state_store.close()

    def _grid_at(self, step: int) -> Grid:
        """Return the grid of the window that starts `step` slots after the origin."""
        source = InputSource(self._file.path, self._origin.shifted(step), provider=self._provider, step=step)
        return self._file.load(source)

    def _plan(self, window: Window, now: float) -> None:
        """Start to plan a window. While a shortage lasts, the ordinary plan is not tried first."""
        last = self._last
        self._tried = [last.shortage if last and lasts(last.shortage, last.result) else Shortage.NONE]
        self._start_iterations(window, now)

    def _start_iterations(self, window: Window, now: float) -> None:
        """Start the iterations of a window, from the last decision if there is one."""
        self._transition("plan window", now)
        last, shortage = self._last, self._tried[-1]
        self.grid = with_shortage(self._grid_at(window.step), shortage, last.price_scale if last else 0.0)
        self._window = window
        self._time_limit_at = now + self.grid.admm.time_limit
        loss_causes = self._iterations.loss_causes
        self._iterations = self._new_iterations(window)
        self._iterations.loss_causes = loss_causes
        self.admm.is_persistent = True
        if last and last.choices and not self._cold:
            steps = window.step - last.window.step
            self.admm.held = [shifted_choices(choices, self._origin.slots, steps) for choices in last.choices]
            self.admm.search_sweeps = round(_WARM_EFFORT * self.admm.search_sweeps)
        lost = np.array([last is not None and name in last.result.lost_agents for name in self.grid.agents])
        if last:
            # Prices change by orders of magnitude as a shortage begins or ends, and an unbalanced plan keeps none.
            is_alike = shortage is last.shortage and shortage is not Shortage.UNBALANCED
            warm = is_alike and not self._cold and last.price_scale > 0
            self._iterations.resume(self._warm_start(last), lost, warm=warm)
        present = self._members.present()
        self._missing |= {index for index, holder in enumerate(self._members.holders) if holder is None}
        self._missing = {index for index in self._missing if not (lost[index] or present[index])}
        self._iterations.start(set(self._missing), now)

    def _layout_of(self, decision: Decision) -> RowLayout:
        return RowLayout(self._origin.slots, decision.has_reserve)

    def _matrix(self, decision: Decision, data: bytes) -> Array:
        """Return a decision's plans or targets: a row for each LC of the driver, and one for the coordinator."""
        rows, width = self.admm.state.count + 1, self._layout_of(decision).width
        return unpack(data, rows * width).reshape(rows, width)

    def _warm_start(self, last: Decision) -> WarmStart:
        layout = self._layout_of(last)
        plans, price = self._matrix(last, last.plans), unpack(last.price, layout.width)
        start = WarmStart(plans, price, last.price_scale, last.rho)
        slots_a_day = max(round(24 / self._origin.slot_hours), 1)
        return start.shifted(self._window.step - last.window.step, slots_a_day, layout, self.admm.state.layout)

    def _save_progress(self, now: float, *, urgent: bool = False) -> None:
        """Store nothing, since a window that is cut off is short enough to plan again.

        An LC that declines its plan executes the nearest that it can, and its own state store shows that.
        """

    def _decided(self, result: Result, now: float) -> None:
        """Plan the window again if a shortage has begun or ended, and otherwise conclude it."""
        none_found = self._iterations.ending is IterationStatus.NONE_FOUND
        if self._tried[-1] is Shortage.NONE:
            self._shortage_note = _NONE_FOUND if none_found else _TARGETS_GIVE_WAY
        shortage = next_shortage(self._tried, result, can_shed=bool(self.grid.lost_load_price), none_found=none_found)
        if shortage is None:
            self._conclude(result, now)
        else:
            self._tried.append(shortage)
            self._start_iterations(self._window, now)

    def _conclude(self, result: Result, now: float) -> None:
        """Store a window's plan, and deliver it."""
        state, last, shortage = self.admm.state, self._last, self._tried[-1]
        price = state.price
        scale = last.price_scale if last else 0.0
        if result.status in FAILURES:
            price = self._warm_start(last).price if last else 0 * price
        else:
            scale = _SCALE_KEPT * scale if state.typical_price < scale / 2 else state.typical_price
        if scale and not self._window.surcharge:
            # The size of prices was not known before, so ties are still to be broken.
            self._start_iterations(replace(self._window, surcharge=_SURCHARGE_SHARE * scale), now)
            return
        notes = self._shortage_warnings(result)
        result.warnings += notes
        schedule = self._iterations.final_schedule()
        decision = Decision(
            window=self._window,
            result=replace(result, power={}, reserve={}, cost={}, on={}),
            has_reserve=state.layout.has_reserve,
            plans=pack(schedule.plans),
            targets=pack(schedule.targets),
            rho=schedule.rho,
            price=pack(price),
            price_scale=scale,
            iterations=self._run_log.history.iteration,
            choices=schedule.choices,
            sealed=schedule.sealed,
            shortage=shortage,
        )
        warnings = [*self.grid.warnings, *notes, *status_warnings(result)]
        first_slot = result.fixed_load[0], result.unserved[0], result.price[0]
        # Stored before anyone is told, so that a restart can only ever deliver this same plan.
        self._store(decision, GridEntry(result.status, decision.iterations - self._counted, *first_slot, warnings))
        self._last, self._counted = decision, decision.iterations
        self._start_delivery(decision, now)

    def _shortage_warnings(self, result: Result) -> list[str]:
        """Return what must be said of how a shortage was planned for, beyond what is missing."""
        if result.status == "not_converged":
            return []
        if self._tried[-1] is Shortage.NONE:
            return [_NO_SHORTAGE_PLAN] if is_short(result) else []
        if is_short(result):
            search = self.admm.search
            return [_MAY_BE_AVOIDABLE] if search and search.sheds_more_than_relaxed else []
        return [] if result.status in FAILURES else [self._shortage_note]

    def _start_delivery(self, decision: Decision, now: float) -> None:
        self._forget_requests()
        plans, targets = self._matrix(decision, decision.plans), self._matrix(decision, decision.targets)
        schedule = FinalSchedule(plans, targets, decision.rho, decision.choices, decision.sealed)
        awaited = {index for index, name in enumerate(self.grid.agents) if name not in decision.result.lost_agents}
        layout = self._layout_of(decision)
        window, shortage = decision.window, bool(decision.shortage)
        self._deliver(Delivery(decision.result, schedule, layout, self._retransmitter, awaited, window, shortage), now)

    def _forget_requests(self) -> None:
        """Close the open requests. Those to a silent LC stay open, only to learn when it is back."""
        for peer in self._members.peers.values():
            if peer.present:
                self._retransmitter.forget(peer)
        for request in self._retransmitter.open.values():
            request.question = None
