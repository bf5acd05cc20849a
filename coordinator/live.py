"""The coordinator under `operate`: it plans at every slot and every `replan_seconds`, until it is stopped."""

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ..casefile.errors import CaseError, listing
from ..casefile.grid import Grid, GridFile
from ..casefile.horizon import Horizon
from ..casefile.party import COORDINATOR
from ..casefile.results.result import Observer, Result
from ..casefile.series.source import InputSource
from ..live.clock import Clock
from ..live.mailbox import Mailbox, PartyView, SlotSeries
from ..live.measurements import MeasurementPoint, MeasurementRole
from ..live.state_store import GridEntry, StateStore
from ..live.telemetry import Telemetry, entry_key
from ..protocol.messages import Window
from .rolling import Decision, RollingCoordinator
from .state_machine import Phase

# A plan made later in a slot than this would be out of date before it arrived.
_MIN_SLOT_LEFT = 0.05
_MIN_TIME_LIMIT, _MIN_OUTAGE_TIMEOUT, _MIN_JOIN_TIMEOUT = 5.0, 2.0, 10.0
_PLAUSIBLE_MULTIPLE = 50
_MAILBOX_INTERVAL, _LONGEST_DEFERRAL = 0.02, 0.3


class _StoredSetup(Struct, frozen=True):
    """What the stored decision is of."""

    origin: Horizon
    agents: list[str]


def _setup(file: GridFile, stored: _StoredSetup | None, now: float) -> _StoredSetup:
    """Without a `start`, lists of values count from the midnight before the service first ran."""
    origin = file.horizon
    if origin.start is None:
        midnight = datetime.fromtimestamp(now, ZoneInfo(origin.timezone)).replace(
            hour=0, minute=0, second=0, microsecond=0
        )
        origin = replace(origin, start=stored.origin.start if stored else midnight.isoformat())
    return _StoredSetup(origin, file.agents)


def _entry_values(entry: GridEntry) -> dict[str, float]:
    return {"fixed_load": entry.fixed_load, "unserved": entry.shed, "price": entry.price, **entry.details}


class LiveCoordinator(RollingCoordinator):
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
        self._clock, self._slot_seconds = clock, 60 * file.horizon.slot_minutes
        self._interval = min(file.operation.replan_seconds or self._slot_seconds, self._slot_seconds)
        self._due_at = self._served_at = 0.0
        self._planned_at: float | None = None
        self._plan_view = PartyView(name=COORDINATOR, kind=COORDINATOR)
        self._entry: tuple[int, GridEntry] | None = None
        self._warnings: list[str] = []
        with ExitStack() as stack:
            stack.enter_context(closing(state_store))
            stored, time = state_store.state("setup", _StoredSetup), clock.now()
            if (setup := _setup(file, stored, time)) != stored:
                state_store.write({"setup": setup, "decision": None})
            self._telemetry = telemetry = Telemetry(
                state_store, file.operation.max_data_age, simulated=clock.is_simulated
            )
            telemetry.begin(
                setup.origin, setup.origin.edge(first := setup.origin.place(time)[0]), GridEntry, _entry_values
            )
            assert telemetry.provider is not None
            super().__init__(
                file, telemetry.provider, state_store, now, nonce=nonce, cold=False, observer=observer, first=first
            )
            self.mailbox = Mailbox(clock, self._plan_view)
            self._publish_view()
            stack.enter_context(open_endpoint(self.mailbox))
            self._opened = stack.pop_all()

    @property
    def next_plan_at(self) -> float | None:
        """The time of day at which the next plan is due, or None unless it is resting between plans."""
        return self._due_at if self.phase is Phase.RESTING else None

    def close(self) -> None:
        self._opened.close()

    def _grid_at(self, step: int) -> Grid:
        telemetry, horizon = self._telemetry, self._origin.shifted(step)
        measured = telemetry.present(self._clock.now())
        grid = self._file.load(
            InputSource(self._file.path, horizon, provider=self._provider, step=step, state=measured)
        )
        most = _PLAUSIBLE_MULTIPLE * (float(np.abs(grid.fixed_load).max()) or 1e9)
        telemetry.gauges = {
            "fixed_load": MeasurementPoint(
                MeasurementRole.PRESENT, -most, most, "the demand that must be met", "fixed_load"
            )
        }
        # No wait may outlast the plan that it is for.
        real, admm = self._interval / self._clock.speed, grid.admm
        admm = replace(
            admm,
            time_limit=min(admm.time_limit, max(0.8 * real, _MIN_TIME_LIMIT)),
            outage_timeout=min(admm.outage_timeout, max(real / 3, _MIN_OUTAGE_TIMEOUT)),
            join_timeout=min(admm.join_timeout, max(real, _MIN_JOIN_TIMEOUT)),
        )
        return dataclasses.replace(grid, admm=admm)

    @property
    def wake_at(self) -> float:
        return min(
            super().wake_at,
            self._served_at + (_LONGEST_DEFERRAL if self.phase is Phase.ITERATING else _MAILBOX_INTERVAL),
        )

    def tick(self, now: float) -> None:
        if self.phase is not Phase.ITERATING or now >= self._served_at + _LONGEST_DEFERRAL:
            self._served_at = now
            self._serve_mailbox()
        time = self._clock.now()
        if self.phase is Phase.RESTING and not self._due_at - 2 * self._slot_seconds < time < self._due_at:
            self._plan_from(time, now)
        super().tick(now)

    def _serve_mailbox(self) -> None:
        time, requests = self._clock.now(), self.mailbox.take()
        step = self._origin.place(time)[0]
        if self._entry and self._entry[0] != step:
            (ended, entry), self._entry = self._entry, None
            measured = self._telemetry.close_slot(self._origin.edge(ended), _entry_values(entry))
            self._state_store.write({}, {entry_key(self._origin.edge(ended)): replace(entry, details=measured)})
        with self._telemetry.taking(requests, time, lambda: self._grid_at(step)):
            if requests:
                self._state_store.write({"readings": self._telemetry.readings})
            self._publish_view()

    def _gathered(self, now: float) -> None:
        self._enter(Phase.RESTING, now)

    def _plan_from(self, time: float, now: float) -> None:
        step, left = self._origin.place(time)
        start, end = self._origin.edge(step), self._origin.edge(step + 1)
        self._due_at = min(start + ((time - start) // self._interval + 1) * self._interval, end)
        if left < _MIN_SLOT_LEFT and self._last:
            return
        if self._last and self._last.window.step > step:
            self._last = None
        try:
            self._plan(Window(step, self._surcharge, max(left, _MIN_SLOT_LEFT), self._interval), now)
        except CaseError as error:
            self._rest([f"no plan can be made: {error}"], now)

    def _decided(self, result: Result, now: float) -> None:
        last = self._last
        if result.status == "not_converged" and last and self._window.step - last.window.step < self._origin.slots / 2:
            self._forget_requests()
            self._rest([f"the last plan stands, since no new one was found: {result.message}"], now)
            return
        super()._decided(result, now)
        if self._last is not last:
            self._planned_at, self._plan_view = self._clock.now(), self._view_of(result)

    def _store(self, decision: Decision, entry: GridEntry) -> None:
        step = decision.window.step
        self._state_store.write({"decision": decision}, {entry_key(self._origin.edge(step)): entry})
        self._entry = step, entry

    def _delivered(self, now: float) -> None:
        self._forget_requests()
        missed = listing(self.grid.names(sorted(self._delivery.awaited)))
        self._rest([f"{missed} did not confirm the new plan, and may be following the one before"] * bool(missed), now)

    def _rest(self, warnings: list[str], now: float) -> None:
        for text in set(warnings).difference(self._warnings):
            self._run_log.notify(text)
        self._warnings = warnings
        self._enter(Phase.RESTING, now)
        self._publish_view()

    def _view_of(self, result: Result) -> PartyView:
        power = np.array(list(result.power.values()))
        values = {
            "price": result.price,
            "reserve_price": result.reserve_price,
            "fixed_load": result.fixed_load,
            **({"supply": power.clip(min=0).sum(axis=0).tolist()} if result.power else {}),
            **({"consumption": (-power).clip(min=0).sum(axis=0).tolist()} if result.power else {}),
            "unserved": result.unserved,
            "imbalance": result.imbalance,
        }
        slots = range(self._window.step, self._window.step + self._origin.slots)
        return replace(
            self._plan_view,
            plan=SlotSeries(
                [self._origin.edge(slot) for slot in slots], {key: [*each] for key, each in values.items()}
            ),
            statuses=[result.status] + ["last_plan"] * (len(slots) - 1),
            warnings=result.warnings + [f"{result.status}: {result.message}"] * (result.exit_code != 0),
        )

    def _publish_view(self) -> None:
        telemetry, planned_at = self._telemetry, self._planned_at
        assert telemetry.provider is not None
        view = replace(
            self._plan_view,
            units=self.grid.units,
            timezone=self._origin.timezone,
            slot_seconds=self._slot_seconds,
            planned_at=planned_at,
            fresh_until=0.0 if planned_at is None else planned_at + 2 * self._interval,
            past=telemetry.past,
            warnings=self._warnings + self._plan_view.warnings + telemetry.warnings(self._clock.now()),
            present={name: self._is_present(index) for index, name in enumerate(self.grid.agents)},
            gauges={key: point.meaning for key, point in telemetry.gauges.items()},
            series_keys=sorted(telemetry.provider.series_keys),
        )
        # The face keeps what it has rendered of a view for as long as that stays the same object.
        if view != self.mailbox.view:
            self.mailbox.view = view
