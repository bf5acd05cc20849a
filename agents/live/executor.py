"""The executor in live operation: the rolling loop of `Executor` with a clock, telemetry and a published view.

Whatever the coordinator does, the LC has a setpoint that its device can follow. A measurement becomes a setpoint in
`LiveExecutor.poll`: it is taken from the mailbox, checked by `Telemetry`, and written into the state. The setpoints are
then worked out again, stored and published, and only after that is the measurement acknowledged.

The executor's rules for a site that misbehaves are in files of their own: `site_time.py` for clocks that step or
differ, `operating_conditions.py` for what overrules the plan, `replan_trigger.py` for news that needs a new plan, and
`file_watch.py` for edits.
"""

import copy
import dataclasses
from collections.abc import Mapping
from functools import partial
from math import inf
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ...casefile.defaults import Solver
from ...casefile.errors import CaseError
from ...casefile.horizon import Horizon
from ...casefile.party import COORDINATOR
from ...casefile.series.source import InputSource
from ...casefile.settings import Units
from ...live.clock import Clock
from ...live.mailbox import Mailbox, PartyView, SlotSeries
from ...live.measurements import MeasurementRole
from ...live.state_store import AgentEntry, StateStore
from ...live.telemetry import Telemetry, entry_key
from ...protocol.messages import Window
from ..agent_file import AgentFile
from ..committable import Committable
from ..device import DeviceDispatch, SlotPart, StateUpdate
from ..executor import Executor, Setpoints, StoredPlan, choices_by_slot, published
from ..final_schedule import ReceivedPlan
from .file_watch import AgentFileWatch
from .operating_conditions import OperatingConditions
from .replan_trigger import ReplanTrigger
from .site_time import SiteTime

_MIN_SLOT_SHARE = 1e-3
# Two powers count as different if they differ by more than this share of the device's size.
_DEADBAND = 0.01
# For this many real seconds after it joins, a unit that has had no plan is neither started nor stopped.
_FIRST_PLAN_SECONDS = 600.0
# The same holds for this long after an override has ended, so that the wait for a new plan stops no unit.
_REPLAN_SECONDS = 60.0
# A clock that is behind the stored state by no more than this is only waited for.
_MAX_DRIFT_SECONDS = 3.0
_NOT_JOINED = "it has yet to hear from the coordinator, so it knows no slots and no limits"


class _StoredLiveState(Struct):
    """What live operation stores under "standing": the state at the time `at`, and the slot's totals until then."""

    origin: Horizon
    units: Units
    at: float
    state: dict[str, Any] = {}
    plan: StoredPlan | None = None
    energy: float = 0.0
    cost: float = 0.0
    covered: float = 0.0
    planned_energy: float | None = None
    skew: float = 0.0


class LiveExecutor(Executor):
    """The executor of one LC under `operate`. After a restart it serves setpoints before any coordinator is found."""

    def __init__(self, file: AgentFile, solver: Solver, state_store: StateStore, clock: Clock) -> None:
        super().__init__(file, solver, state_store)
        self.mailbox = Mailbox(clock, PartyView(name=file.name, kind=file.kind))
        self.has_run_masked = bool(state_store.state("masked", bool))
        self.refresh_at = inf
        """The own time at which the setpoints must be worked out again, even if no request comes."""
        self.wants_replan = False
        """Whether there is news that the last window did not have. The next `load` that builds clears it."""
        self._speed = clock.speed
        self._times = SiteTime(clock)
        self._telemetry = Telemetry(state_store, file.spec.max_data_age, simulated=clock.is_simulated)
        self._file_watch = AgentFileWatch(file)
        self._conditions = OperatingConditions(self._telemetry, self._times)
        self._supervision = self._conditions.supervision
        self._trigger = ReplanTrigger()
        self._time = -inf
        """The site time up to which the setpoints have been executed."""
        self._setpoints: Setpoints
        self._setpoint_power = self._setpoint_since = 0.0
        """The setpoint when it last changed, and the steady time of that."""
        self._planned_energy = 0.0
        self._keeps_history = True
        self._unstored_entries: dict[int, AgentEntry] = {}
        self._accepted: Window | None = None
        self._aligned_at: float | None = None
        """The position of the latest window from which the coordinator's time was taken."""
        self._planned_snapshot: object = None
        self._overridden_slots = 0
        """The number of slots that an override fixed in the window that was last loaded."""
        self._holds_commitment_until = -inf
        """The steady time until which no unit is started or stopped in a slot that has no plan."""
        self._is_connected = False
        self._shown_failure = ""
        self._refusal = ""
        if record := state_store.state("standing", _StoredLiveState):
            self._times.skew = record.skew
            self._resume(record)
        else:
            self._publish_unjoined(self._now())

    def remember_masking(self, is_masked: bool) -> None:
        """Store whether the run that the LC joins is masked, so that a restart cannot undo that."""
        if is_masked != self.has_run_masked:
            self._state_store.write({"masked": is_masked})
            self.has_run_masked = is_masked

    def report_refusal(self, cause: str) -> None:
        """List among the problems why the LC refuses its coordinator, or stop doing so if `cause` is empty."""
        if cause != self._refusal:
            self._refusal = cause
            self.refresh_at = -inf

    def join(self, origin: Horizon, units: Units) -> None:
        """Take up the coordinator's slots. If they differ from the stored ones, keep the state and drop the plan."""
        now = self._now()
        if self._telemetry.provider is None:
            self._resume(_StoredLiveState(origin, units, now))
        elif origin != self._origin:
            self._advance_to(now)
            self._resume(_StoredLiveState(origin, units, now, self._state))
        self._units = units
        self._loaded = None

    def accept(self, window: Window, received: ReceivedPlan) -> None:
        """Store a plan as it comes, and publish the nearest setpoints that the device can follow."""
        last = self._accepted
        is_overtaken = last is not None and -1 < _position(window) - _position(last) <= 0
        # The window of the latest turns is earlier than the last one if the coordinator's clock has been set back.
        if window == last or (is_overtaken and _position(window) != self._aligned_at):
            return
        self._advance_to(self._now())
        if window.step > self._step + 1:
            self._align(window)
        first = window.step
        power = received.layout.power(received.plan).tolist()
        prices = received.layout.power(received.prices).tolist()
        choices = choices_by_slot(received.choices, len(power))
        overridden = self._overridden_slots if self._loaded else self._count_overridden_slots(window)
        if window.step == self._step + 1:
            # The coordinator's clock is a moment ahead, and the present slot still needs its setpoint.
            first -= 1
            if overridden:
                overridden += 1
            present_choices = choices_by_slot(self._setpoints.choices, self._origin.slots)
            choices.insert(0, present_choices[0] if present_choices else [])
            power.insert(0, float(self._setpoints.dispatch.power[0]))
            prices.insert(0, self._setpoints.prices[0])
        status = received.final.status
        self._plan = StoredPlan(
            window.step, first, power, prices, status, self._time, window.lasts, choices, window.shortage, overridden
        )
        if not overridden:
            self._holds_commitment_until = -inf
        self._update_setpoints()
        self._trigger.take_plan(self._step, self._setpoints)
        self._conditions.take_plan(self._as_planned(window), self._origin.edge(self._step))
        if window.shortage:
            self._supervision.retry(only_suppliers=True)
        self._store_and_publish()
        self._accepted = window

    def poll(self, *, is_connected: bool) -> None:
        """Apply the requests that wait in the mailbox and any edit of the file, and refresh the setpoints if due."""
        now = self._now()
        own_now = self._times.own(now)
        requests = self.mailbox.take()
        self._state_store.retry(self._times.steady(now) / self._speed)
        is_edited = self._file_watch.poll(self._times.steady(now) / self._speed, partial(self._take_file, now))
        has_changed = is_edited or self._state_store.failure != self._shown_failure
        if self._telemetry.provider is None:
            # No keys are known yet, so this rejects the measurements and series.
            with self._telemetry.applying(requests, own_now, lambda: None):
                if requests or has_changed or own_now >= self.refresh_at:
                    self._publish_unjoined(now)
                return
        if not requests and not has_changed and is_connected == self._is_connected and own_now < self.refresh_at:
            return
        self._is_connected = is_connected
        self._advance_to(now)
        window = self._window_at(now)
        earlier = dict(self._telemetry.readings.latest)
        with self._telemetry.applying(requests, own_now, lambda: self._file.build(self._source(window))) as measured:
            self._take_state(self._conditions.check_readings(earlier, measured, now))
            if requests or is_edited:
                self._update_setpoints()
            self._store_and_publish()

    def _as_planned(self, window: Window) -> Setpoints:
        """Return the setpoints of a new plan for the device as it was when planned, if that may alter any limit."""
        has_limits = any(key.endswith("limit") for key in self.mailbox.view.commands)
        if has_limits and self._loaded and self._loaded[0] == window and window.step == self._step:
            return self._follow_plan(self._loaded[1][0], fallback=0.0)
        return self._setpoints

    def _now(self) -> float:
        """Return the site time, after allowing for any step of the wall clock."""
        now, stepped = self._times.read()
        if stepped:
            self._telemetry.shift_clock(stepped)
            self.refresh_at = -inf
            # The next window shows whether the coordinator's clock has stepped too.
            self.wants_replan = True
        return max(now, self._time)

    def _resume(self, record: _StoredLiveState) -> None:
        """Go on from a stored or new record, and execute the time that has passed since."""
        now = self._now()
        if record.at > now + _MAX_DRIFT_SECONDS:
            # The clock has been set back while the LC was down, so it goes on from where it was.
            self._telemetry.shift_clock(now - record.at)
            self._times.skew += record.at - now
            now = record.at
        self._origin = origin = record.origin
        self._slot_seconds = 60 * origin.slot_minutes
        self._units = record.units
        self._state = record.state
        self._plan = record.plan
        self._energy, self._cost, self._covered = record.energy, record.cost, record.covered
        self._planned_energy = record.energy if record.planned_energy is None else record.planned_energy
        if self._plan is None:
            self._holds_commitment_until = self._times.steady(now) + _FIRST_PLAN_SECONDS * self._speed
        horizon_seconds = self._slot_seconds * origin.slots
        # After two horizons without a plan, every further slot is like the last.
        self._time = max(record.at, now - 2 * horizon_seconds)
        self._open_series()
        if not self._state and not self._file.is_lenient:
            # A mistake in the file must be reported, and not idled through.
            self._file.build(self._source(self._window_at(self._time)))
        if self._telemetry.readings.latest:
            # Stored measurements count only once a first build has given the device's measurement points.
            self._update_setpoints()
        self._update_setpoints()
        # Nothing is known of a longer gap, which may only be a clock that is wrong.
        self._keeps_history = now - record.at <= horizon_seconds
        self._advance_to(now)
        self._keeps_history = True
        self._store_and_publish()

    def _open_series(self) -> None:
        self._provider = self._telemetry.begin(self._origin, self._time, AgentEntry, _history_values)

    def _take_file(self, now: float, file: AgentFile) -> None:
        """Go on with an edited file, or raise CaseError and change nothing if the device cannot be built from it."""
        if provider := self._telemetry.provider:
            self._advance_to(now)
            # A provider keeps what it has read by key, so the edit needs a new one.
            self._open_series()
            try:
                file.build(self._source(self._window_at(now)))
            except CaseError:
                self._provider = self._telemetry.provider = provider
                raise
            self.wants_replan = True
            self._supervision.retry()
        self._file = file

    def _take_state(self, measured: dict[str, float]) -> None:
        """Write measured values into the state."""
        for key, value in measured.items():
            if key in self._telemetry.points:
                self._trigger.correct(key, _value_at(self._state, key), value, self._telemetry.points[key])
        self._state = _overwritten(self._state, measured)

    def _window_at(self, time: float) -> Window:
        return self._window_to_follow(*self._origin.place(time))

    def _source(self, window: Window) -> InputSource:
        """Return the inputs for a window, with all that is measured, set or overridden laid over the state."""
        # Only the coordinator's windows say how long they last.
        overlay = self._conditions.overlay(self._origin, window.step, self._time, for_plan=window.lasts > 0)
        state = _overwritten(self._state, overlay)
        left = max(window.left, _MIN_SLOT_SHARE)
        return dataclasses.replace(super()._source(window), state=state, left=left, units=self._units)

    def _prepare_for(self, window: Window) -> None:
        self._advance_to(self._now())
        if _position(window) != self._aligned_at:
            self._align(window)
        self.wants_replan = False
        self._planned_snapshot = self._snapshot()
        self._overridden_slots = self._count_overridden_slots(window)
        self._trigger.begin_plan(self._telemetry.present(self._times.own(self._time)))

    def _count_overridden_slots(self, window: Window) -> int:
        powers = self._conditions.override_powers(self._origin, window.step, self._time)
        return sum(power is not None for power in powers)

    def _align(self, window: Window) -> None:
        """Take up the coordinator's time. No time passes for the device: its state stays, and its plan moves too."""
        self._aligned_at = _position(window)
        jump = self._times.align(window, self._origin, self._time)
        if not jump:
            return
        self._time += jump
        self._accepted = None
        slots = self._origin.place(self._time)[0] - self._step
        if plan := self._plan:
            self._plan = replace(plan, step=plan.step + slots, first=plan.first + slots, made_at=plan.made_at + jump)
        if slots:
            self._open_series()
        self._update_setpoints()
        self._store_and_publish()

    def _update_setpoints(self) -> None:
        """Build the device from its present state, and work out its setpoints from the last plan."""
        window = self._window_at(self._time)
        steady = self._times.steady(self._time)
        self._step = window.step
        self._supervision.tick(steady)
        if self._conditions.note_override(self._time):
            self._holds_commitment_until = max(self._holds_commitment_until, steady + _REPLAN_SECONDS * self._speed)
        agent = self._build(window)
        device = agent.device
        if device.is_real:
            self._telemetry.points = device.measurement_points()
        fallback = self._file.spec.fallback_power
        is_waiting = steady < self._holds_commitment_until
        self._setpoints = self._follow_plan(
            agent,
            device.fallback_power() if fallback is None else fallback,
            self._conditions.override_powers(self._origin, window.step, self._time),
            device.present_positions() if is_waiting and isinstance(device, Committable) else (),
        )
        if self._differs_from_setpoint(self._setpoint_power):
            self._setpoint_power = float(self._setpoints.dispatch.power[0])
            self._setpoint_since = steady

    def _differs_from_setpoint(self, power: float) -> bool:
        return abs(self._setpoints.dispatch.power[0] - power) > _DEADBAND * self._setpoints.agent.device.size

    def _advance_to(self, now: float) -> None:
        """Execute the setpoints until `now`."""
        self.catch_up(self._origin.place(now)[0])
        if self._time < now:
            self._advance_within_slot(now)

    def _finish_slot(self) -> None:
        self._advance_within_slot(self._origin.edge(self._step + 1))

    def _advance_within_slot(self, until: float) -> None:
        start, end = self._origin.edge(self._step), self._origin.edge(self._step + 1)
        part = SlotPart(max(until - self._time, 0.0) / (end - start), until == end)
        actual = self._setpoints._replace(dispatch=self._measured_dispatch())
        self._planned_energy += float(self._setpoints.wanted[0]) * part.share
        self._time = until
        self._advance(actual, part)
        self._update_setpoints()

    def _measured_dispatch(self) -> DeviceDispatch:
        """Return the dispatch, with its first slot replaced by the flows measured since the setpoint last changed."""
        dispatch = self._setpoints.dispatch
        since = max(self._times.from_steady(self._setpoint_since), self._time - self._telemetry.max_age)
        series = {"power": dispatch.power, **dispatch.details}
        for key, value in self._telemetry.measured_since(self._times.own(since), MeasurementRole.FLOW).items():
            if key in series:
                series[key] = np.append(value, series[key][1:])
        return DeviceDispatch(series.pop("power"), dispatch.reserve, series)

    def _record(self, entry: AgentEntry, setpoints: Setpoints, update: StateUpdate) -> None:
        entry.details["planned_power"] = self._planned_energy / (self._covered or 1)
        self._planned_energy = 0.0
        if self._keeps_history:
            start = self._origin.edge(self._step)
            entry = replace(entry, warnings=self._warnings() + self._problems())
            entry.details.update(self._telemetry.close_slot(start, _history_values(entry)))
            self._unstored_entries[entry_key(start)] = entry

    def _snapshot(self) -> object:
        """Return all that needs a new plan whenever it changes."""
        return self._conditions.snapshot(self._time), self._setpoints.agent.device.is_real

    def _look_for_news(self) -> None:
        """Ask for a new plan if the last window, if there was one, lacked something that matters."""
        if self._planned_snapshot is not None:
            present = self._telemetry.present(self._times.own(self._time))
            steady = self._times.steady(self._time)
            has_deviated = self._trigger.is_due(self._step, self._setpoints, present, self._telemetry.points, steady)
            if has_deviated or self._planned_snapshot != self._snapshot():
                self.wants_replan = True

    def _warnings(self) -> list[str]:
        status = self._setpoints.statuses[0]
        warnings = self._telemetry.warnings(self._times.own(self._time))
        if self._setpoints.agent.device.is_real:
            warnings = self._setpoints.agent.warnings + warnings
        cannot_follow = self._differs_from_setpoint(self._setpoints.wanted[0])
        if self._conditions.is_overridden(self._time):
            if cannot_follow:
                warnings.append("it cannot reach the power of its override, and comes as near as it can")
        elif status == "fallback":
            warnings.append("it has no plan for this slot, and goes by its fallback")
        elif cannot_follow:
            warnings.append("it cannot follow its plan from where it is, and comes as near as it can")
        if status in ("infeasible", "not_converged"):
            warnings.append(f"its plan is {status}, so the grid may not balance on it")
        if self._file_watch.warning:
            warnings.append(self._file_watch.warning)
        return warnings + self._supervision.reports(self._times.steady(self._time))[1] + self._times.warnings()

    def _problems(self) -> list[str]:
        agent = self._setpoints.agent
        problems = self._supervision.reports(self._times.steady(self._time))[0]
        return problems if agent.device.is_real else agent.warnings + problems

    def _party_problems(self) -> list[str]:
        self._shown_failure = self._state_store.failure
        return [text for text in (self._shown_failure, self._refusal) if text]

    def _schedule_refresh(self, now: float, latest: float) -> None:
        """Set `refresh_at` to the site time `latest`, or to the end of a condition or a wait if that is sooner."""
        wait_ends_at = min(self._file_watch.read_at * self._speed, inf if self.wants_replan else self._trigger.due_at)
        if self._times.steady(now) < self._holds_commitment_until:
            wait_ends_at = min(wait_ends_at, self._holds_commitment_until)
        ends_at = min(self._times.from_steady(wait_ends_at), self._conditions.next_change_at(now))
        # It must have ended by then, whatever the rounding.
        self.refresh_at = self._times.own(min(latest, ends_at + 1e-3))

    def _publish_unjoined(self, now: float) -> None:
        """Publish the view of an LC that knows no slots yet."""
        file = self._file
        override = self._telemetry.override(self._times.own(now))
        self.mailbox.view = replace(
            self.mailbox.view,
            kind=file.kind,
            fallback_power=(override.power if override else file.spec.fallback_power) or 0.0,
            override=override,
            warnings=[text for text in (_NOT_JOINED, self._file_watch.warning) if text],
            problems=([f"it stands idle, since {file.error}"] if file.error else []) + self._party_problems(),
        )
        self._schedule_refresh(now, inf)

    def _store_and_publish(self) -> None:
        """Store the state and the finished slots in one write, and only then publish the view."""
        origin, plan, telemetry, own = self._origin, self._plan, self._telemetry, self._times.own
        totals = self._energy, self._cost, self._covered, self._planned_energy
        record = _StoredLiveState(origin, self._units, self._time, self._state, plan, *totals, self._times.skew)
        self._state_store.write({"standing": record, "readings": telemetry.readings}, self._unstored_entries)
        self._unstored_entries = {}
        fallback_power = self._file.spec.fallback_power or 0.0
        commands = self._conditions.issue_commands(self._setpoints, origin, self._time, fallback_power)
        self._look_for_news()

        agent, dispatch, _, _, _, prices, statuses = self._setpoints
        review = agent.device.review(dispatch)
        details = {key: values.tolist() for key, values in published(dispatch.details | review.details).items()}
        known_prices = [None if status == "fallback" else price for price, status in zip(prices, statuses, strict=True)]
        starts = (own(origin.edge(self._step)) + self._slot_seconds * np.arange(origin.slots)).tolist()
        power: list[float | None] = (dispatch.power + 0.0).tolist()
        if not agent.device.is_real:
            power = [fallback_power] * origin.slots
            statuses = ["fallback"] * origin.slots
        elif override := self._conditions.override_powers(origin, self._step, self._time):
            statuses = [old if fixed is None else "override" for old, fixed in zip(statuses, override, strict=True)]
        self.mailbox.view = replace(
            self.mailbox.view,
            kind=self._file.kind,
            fallback_power=fallback_power,
            units=self._units,
            timezone=origin.timezone,
            slot_seconds=self._slot_seconds,
            plan=SlotSeries(starts, {"power": power, "price": known_prices, **details}),
            statuses=statuses,
            commands=commands,
            reason=self._conditions.reason(self._setpoints, self._units, self._time),
            planned_at=own(plan.made_at) if plan else None,
            fresh_until=own(plan.made_at) + 2 * plan.lasts if plan else 0.0,
            warnings=self._warnings() + review.warnings,
            problems=self._problems() + self._party_problems(),
            present={COORDINATOR: self._is_connected},
            stored=self._stored_energy(),
            **telemetry.view_fields(own(self._time)),
        )
        self._schedule_refresh(self._time, min(origin.edge(self._step + 1), self._time + telemetry.max_age / 2))

    def _stored_energy(self) -> dict[str, tuple[float, float]]:
        """Return the present energy and the capacity of each storage, by the key of its measurement."""
        return {
            key: (energy, point.high)
            for key, point in self._telemetry.points.items()
            if key.rpartition("/")[2] == "energy" and (energy := _value_at(self._state, key)) is not None
        }


def _position(window: Window) -> float:
    """Return the time at which a window was begun, in slots from the origin."""
    return window.step + 1 - window.left


def _history_values(entry: AgentEntry) -> dict[str, float]:
    """Return what the live page shows of a past slot."""
    return {"power": entry.power, "price": entry.price, **entry.details}


def _overwritten(state: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a state with some values replaced. A key such as "battery/energy" is a path through a site's devices."""
    state = copy.deepcopy(state) if values else state
    for path, value in values.items():
        *members, key = path.split("/")
        inner = state
        for member in members:
            inner = inner.setdefault(member, {})
        inner[key] = value
    return state


def _value_at(state: Mapping[str, Any], path: str) -> float | None:
    """Return the value of a state at a path such as "battery/energy", or None if it has none."""
    *members, key = path.split("/")
    for member in members:
        state = state.get(member, {})
    return state.get(key)
