"""The coordinator under `operate`: it plans at every slot, every `replan_seconds` and on news, until it is stopped.

There are two times here. `now` is the protocol's monotonic time, in real seconds, and `time` is the time of day from
the `Clock`, which may run faster. Between plans the coordinator takes measurements from its mailbox, and publishes
there the view that its HTTP endpoint serves.
"""

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing
from datetime import datetime
from math import inf
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ..casefile.errors import CaseError, format_list
from ..casefile.grid import Grid, GridFile
from ..casefile.horizon import Horizon
from ..casefile.party import COORDINATOR
from ..casefile.results.result import Observer, Result
from ..casefile.series.source import InputSource
from ..live.clock import Clock, ClockMonitor
from ..live.mailbox import Mailbox, PartyView, SlotSeries
from ..live.measurements import MeasurementPoint, MeasurementRole
from ..live.series.provider import LiveProvider
from ..live.state_store import GridEntry, StateStore
from ..live.telemetry import Telemetry, entry_key
from ..protocol.messages import Replan, Window
from .grid_watch import GridWatch
from .liveness import LivenessProbe
from .peer import Peer
from .rolling import Decision, RollingCoordinator, status_warnings
from .shortage import is_short, slot_problem
from .state_machine import Phase

# With less than this share of a slot left, a plan waits for the next slot. On news, it goes by the second.
_MIN_SLOT_LEFT, _MIN_SLOT_LEFT_ON_NEWS = 0.05, 1e-3
# A measured fixed load is news if it differs from the planned one by this share of the window's mean.
_MATERIAL_SHARE = 0.1
_FILE_CHECK_INTERVAL = 1.0
_MIN_TIME_LIMIT, _MIN_OUTAGE_TIMEOUT, _MIN_JOIN_TIMEOUT = 5.0, 2.0, 10.0
# The range of a measured fixed load, as a multiple of the largest forecast. One far beyond it is not believed.
_PLAUSIBLE_MULTIPLE = 50
# The mailbox is served at the first interval, and during iterations at the second.
_MAILBOX_INTERVAL, _LONGEST_DEFERRAL = 0.02, 0.3


class _StoredSetup(Struct, frozen=True):
    """The origin and the roster that the stored decision belongs to. If they change, it is dropped."""

    origin: Horizon
    agents: list[str]


def _setup(file: GridFile, stored: _StoredSetup | None, now: float) -> _StoredSetup:
    """Return the setup. Without a `start`, series count from the midnight before the service first ran."""
    origin = file.horizon
    if origin.start is None:
        local_time = datetime.fromtimestamp(now, ZoneInfo(origin.timezone))
        midnight = local_time.replace(hour=0, minute=0, second=0, microsecond=0)
        origin = replace(origin, start=stored.origin.start if stored else midnight.isoformat())
    return _StoredSetup(origin, file.agents)


def _entry_values(entry: GridEntry) -> dict[str, float]:
    return {"fixed_load": entry.fixed_load, "unserved": entry.shed, "price": entry.price, **entry.details}


def _price_meaning(result: Result) -> str:
    """Return a sentence on what the price of a plan's first slot means."""
    if result.status == "infeasible":
        return "Supply and demand cannot be balanced, so the price means little."
    if result.status == "not_converged":
        return "No balanced plan was found, so the price means nothing."
    price = f"{result.price[0] + 0.0:.3g} {result.units.price}".strip()
    if not is_short(result):
        return f"A little more demand now would cost the site {price}."
    if result.unserved[0] > 1e-3 * max(result.unserved):
        return f"Load is being shed, so the price, {price}, is that of lost load."
    return f"Load is expected to be shed later, and a little more demand now would cost the site {price}."


class LiveCoordinator(RollingCoordinator):
    """The coordinator of live operation. It takes over `state_store`, and closes it when it is closed."""

    def __init__(
        self,
        file: GridFile,
        state_store: StateStore,
        clock: Clock,
        open_endpoint: Callable[[Mailbox], AbstractContextManager[object]],
        now: float,
        nonce: int,
        observer: Observer,
    ) -> None:
        self._clock = clock
        self._slot_seconds = 60 * file.horizon.slot_minutes
        self._clock_monitor = ClockMonitor(clock)
        self._grid_watch = GridWatch(file)
        self._served_at = self._file_checked_at = 0.0
        self._due_at = self._started_at = -inf
        """The times of day at which the next regular plan is due, and at which the last plan was started."""
        self._news = ""
        """Why a plan is wanted before it is due, as a clause, or "" if none is."""
        self._cause = ""
        """Why the latest plan was started."""
        self._first_number = 0
        """A message number just below those of the latest plan."""
        self._planned_at: float | None = None
        self._plan_view = PartyView(name=COORDINATOR, kind=COORDINATOR)
        self._slot_problems: dict[int, str] = {}
        """How the plan in force fails in each of its slots, by the slot's number."""
        self._entry: tuple[int, GridEntry] | None = None
        self._warnings: list[str] = []
        with ExitStack() as stack:
            stack.enter_context(closing(state_store))
            stored, time = state_store.state("setup", _StoredSetup), clock.now()
            setup = _setup(file, stored, time)
            if setup != stored:
                state_store.write({"setup": setup, "decision": None})
            first = setup.origin.place(time)[0]
            self._telemetry = Telemetry(state_store, file.operation.max_data_age, simulated=clock.is_simulated)
            self._telemetry.begin(setup.origin, setup.origin.edge(first), GridEntry, _entry_values)
            provider = self._telemetry.provider
            assert provider is not None
            super().__init__(file, provider, state_store, now, nonce=nonce, cold=False, observer=observer, first=first)
            self._liveness = LivenessProbe(self._retransmitter)
            self.mailbox = Mailbox(clock, self._plan_view)
            self._publish_view()
            stack.enter_context(open_endpoint(self.mailbox))
            self._opened = stack.pop_all()

    @property
    def next_plan_at(self) -> float | None:
        """The time of day at which the next plan is due, or None while it is planning or awaits an answer."""
        return self._plan_at if self.phase is Phase.RESTING and not self._liveness.is_waiting else None

    @property
    def _plan_at(self) -> float:
        earliest = self._started_at + self._file.operation.min_replan_seconds
        return min(self._due_at, earliest) if self._news else self._due_at

    @property
    def _interval(self) -> float:
        return min(self._file.operation.replan_seconds or inf, self._slot_seconds)

    def close(self) -> None:
        """Close the HTTP endpoint and the state store."""
        self._opened.close()

    def _grid_at(self, step: int) -> Grid:
        """Return a window's grid, with the measured fixed load and with timeouts that fit the time between plans."""
        horizon = self._origin.shifted(step)
        provider = self._telemetry.provider
        assert provider is not None
        grid = self._file.load(InputSource(self._file.path, horizon, provider=provider, step=step))
        limit = _PLAUSIBLE_MULTIPLE * (float(np.abs(grid.fixed_load).max()) or 1e9)
        point = MeasurementPoint(MeasurementRole.PRESENT, -limit, limit, "the demand that must be met", "fixed_load")
        self._telemetry.points = {"fixed_load": point._replace(is_rated=False)}
        grid.fixed_load[0] = self._telemetry.present(self._clock.now()).get("fixed_load", grid.fixed_load[0])
        # No wait may outlast the plan that it is for.
        real_interval = self._interval / self._clock.speed
        admm = replace(
            grid.admm,
            time_limit=min(grid.admm.time_limit, max(0.8 * real_interval, _MIN_TIME_LIMIT)),
            outage_timeout=min(grid.admm.outage_timeout, max(real_interval / 3, _MIN_OUTAGE_TIMEOUT)),
            join_timeout=min(grid.admm.join_timeout, max(real_interval, _MIN_JOIN_TIMEOUT)),
        )
        return dataclasses.replace(grid, admm=admm)

    @property
    def wake_at(self) -> float:
        """The time at which `tick` is next due, for the protocol or for the mailbox."""
        interval = _LONGEST_DEFERRAL if self.phase is Phase.ITERATING else _MAILBOX_INTERVAL
        return min(super().wake_at, self._served_at + interval)

    def tick(self, now: float) -> None:
        """Serve the mailbox, look for news, and start a plan if one is due."""
        if jump := self._clock_monitor.step():
            self._on_clock_step(jump)
        if self.phase is not Phase.ITERATING or now >= self._served_at + _LONGEST_DEFERRAL:
            self._served_at = now
            self._serve_mailbox()
        if self.phase is Phase.RESTING:
            self._check_file(now)
            if names := self._liveness.unanswering(self._members.peers.values(), now):
                self._note_news(f"{format_list(names)} stopped answering")
            time = self._clock.now()
            if time >= self._plan_at:
                self._plan_from(time, now)
        super().tick(now)

    def _note_news(self, clause: str) -> None:
        self._news = self._news or clause

    def _on_replan(self, peer: Peer, request: Replan) -> None:
        # An LC that has had no turn of the plan under way will bring its news to that plan.
        if self.phase is Phase.RESTING or (self.phase is not Phase.GATHERING and request.number > self._first_number):
            self._note_news(f"{format_list(peer.names)} asked for it")

    def _on_ready(self, peer: Peer, now: float) -> None:
        if self.phase in (Phase.RESTING, Phase.DELIVERING):
            self._note_news(f"{format_list(peer.names)} joined")
        super()._on_ready(peer, now)

    def _on_clock_step(self, jump: float) -> None:
        """Keep every age true, and plan again at once. The slots that the clock has skipped get no record."""
        self._run_log.notify(f"the clock has been set {'forward' if jump > 0 else 'back'} by {abs(jump):,.0f} s")
        self._telemetry.shift_clock(jump)
        if self._planned_at is not None:
            self._planned_at += jump
        self._due_at = self._started_at = -inf
        self._news = "the clock was set"

    def _check_file(self, now: float) -> None:
        """Take up an edit of grid.toml."""
        if now < self._file_checked_at + _FILE_CHECK_INTERVAL:
            return
        self._file_checked_at = now
        time, earlier_warnings = self._clock.now(), self._grid_watch.warnings
        step = self._origin.place(time)[0]

        def check(file: GridFile) -> None:
            # A new provider reads the tables afresh, and is as strict with them as at the start.
            provider = LiveProvider(self._origin, step, {}, simulated=self._clock.is_simulated)
            file.load(InputSource(file.path, self._origin.shifted(step), provider=provider, step=step))

        file = self._grid_watch.latest(check)
        for text in set(self._grid_watch.warnings).difference(earlier_warnings):
            self._run_log.notify(text)
        if file is not self._file:
            self._file = file
            self._telemetry.begin(self._origin, self._origin.edge(step), GridEntry, _entry_values)
            self._note_news("grid.toml was edited")

    def _serve_mailbox(self) -> None:
        """Record a slot that has ended, take the measurements and series that have come, and publish the view."""
        time, requests, telemetry = self._clock.now(), self.mailbox.take(), self._telemetry
        step = self._origin.place(time)[0]
        self._state_store.retry()
        if self._entry and self._entry[0] != step:
            ended, entry = self._entry
            self._entry = None
            measured = telemetry.close_slot(self._origin.edge(ended), _entry_values(entry))
            self._state_store.write({}, {entry_key(self._origin.edge(ended)): replace(entry, details=measured)})
        series_version = telemetry.series_version
        with telemetry.applying(requests, time, lambda: self._grid_at(step)):
            if requests:
                self._state_store.write({"readings": telemetry.readings})
                planned = self.grid.fixed_load
                error = abs(telemetry.present(time).get("fixed_load", planned[0]) - planned[0])
                if error > _MATERIAL_SHARE * np.abs(planned).mean():
                    self._note_news("the measured fixed load differed from the plan")
                if telemetry.series_version != series_version:
                    self._note_news("a series was pushed or dropped")
            self._publish_view()

    def _gathered(self, now: float) -> None:
        self._transition("rest", now)

    def _plan_from(self, time: float, now: float) -> None:
        """Set when the next plan is due, and plan the window that starts in the slot of `time`."""
        step, left = self._origin.place(time)
        start, end = self._origin.edge(step), self._origin.edge(step + 1)
        self._due_at = min(start + (max(time - start, 0) // self._interval + 1) * self._interval, end)
        min_left = _MIN_SLOT_LEFT_ON_NEWS if self._news and self._last else _MIN_SLOT_LEFT
        if left < min_left and self._last:
            self._started_at = time if self._news else self._started_at
            return
        if self._last and self._last.window.step > step:
            self._last = None
        self._cause = self._news or "it was due"
        self._news = ""
        self._started_at = time
        self._first_number = self._retransmitter.new_number()
        self._plan(Window(step, self._surcharge, max(left, min_left), self._interval), now)

    def _start_iterations(self, window: Window, now: float) -> None:
        try:
            super()._start_iterations(window, now)
        except CaseError as error:
            self._rest([f"no plan can be made: {error}"], now)

    def _conclude(self, result: Result, now: float) -> None:
        last = self._last
        if result.status == "not_converged" and last and self._window.step - last.window.step < self._origin.slots / 2:
            self._forget_requests()
            self._rest([f"the last plan stands, since no new one was found: {result.message}"], now)
            return
        super()._conclude(result, now)
        if self._last is not last:
            self._planned_at = self._clock.now()
            self._plan_view = self._view_of(result)
            slots = range(self._origin.slots)
            self._slot_problems = {self._window.step + slot: slot_problem(result, slot) for slot in slots}

    def _store(self, decision: Decision, entry: GridEntry) -> None:
        step = decision.window.step
        self._state_store.write({"decision": decision}, {entry_key(self._origin.edge(step)): entry})
        self._entry = step, entry

    def _delivered(self, now: float) -> None:
        self._forget_requests()
        missed = format_list(self.grid.names(sorted(self._delivery.awaited)))
        warning = f"{missed} did not confirm the new plan, and may be following the one before"
        self._rest([warning] if missed else [], now)

    def _rest(self, warnings: list[str], now: float) -> None:
        """Wait for the next plan, showing these warnings until then."""
        for text in set(warnings).difference(self._warnings):
            self._run_log.notify(text)
        self._warnings = warnings
        self._transition("rest", now)
        self._publish_view()

    def _view_of(self, result: Result) -> PartyView:
        values = {"price": result.price, "reserve_price": result.reserve_price, "fixed_load": result.fixed_load}
        if result.power:
            power = np.array(list(result.power.values()))
            values["supply"] = power.clip(min=0).sum(axis=0).tolist()
            values["consumption"] = (-power).clip(min=0).sum(axis=0).tolist()
        values |= {"unserved": result.unserved, "imbalance": result.imbalance}
        starts = [self._origin.edge(self._window.step + slot) for slot in range(self._origin.slots)]
        return replace(
            self._plan_view,
            plan=SlotSeries(starts, {key: list(series) for key, series in values.items()}),
            statuses=[result.status] + ["last_plan"] * (len(starts) - 1),
            warnings=result.warnings + status_warnings(result),
            reason=f"{_price_meaning(result)} The last plan was made because {self._cause}.",
        )

    def _publish_view(self) -> None:
        telemetry, planned_at = self._telemetry, self._planned_at
        time, failure = self._clock.now(), self._state_store.failure
        shortfall = self._slot_problems.get(self._origin.place(time)[0])
        view = replace(
            self._plan_view,
            units=self.grid.units,
            timezone=self._origin.timezone,
            slot_seconds=self._slot_seconds,
            planned_at=planned_at,
            fresh_until=0.0 if planned_at is None else planned_at + 2 * self._interval,
            problems=[problem for problem in (failure, shortfall) if problem],
            warnings=self._warnings + self._plan_view.warnings + self._grid_watch.warnings + telemetry.warnings(time),
            present=dict(zip(self.grid.agents, self._members.present().tolist(), strict=True)),
            **telemetry.view_fields(time),
        )
        # The endpoint keeps what it has rendered of a view for as long as that stays the same object.
        if view != self.mailbox.view:
            self.mailbox.view = view
