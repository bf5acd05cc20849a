"""The executor in live operation: the rolling loop of `executor.py` with a clock, telemetry and a published view.

Whatever the coordinator does, the LC has a setpoint that its device can follow. A measurement becomes a setpoint in
`LiveExecutor.poll`: it is taken from the mailbox, checked by `Telemetry`, and written into the state. The setpoints are
then worked out again, stored and published, and only after that is the measurement acknowledged.
"""

import copy
import dataclasses
from math import inf
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ..casefile.defaults import Solver
from ..casefile.horizon import Horizon
from ..casefile.party import COORDINATOR
from ..casefile.series.source import InputSource
from ..casefile.settings import Units
from ..live.clock import Clock
from ..live.mailbox import Mailbox, PartyView, SlotSeries
from ..live.measurements import MeasurementRole
from ..live.state_store import AgentEntry, StateStore
from ..live.telemetry import Telemetry, entry_key
from ..protocol.messages import Window
from .agent_file import AgentFile
from .device import DeviceDispatch, SlotPart, StateUpdate
from .executor import Executor, Setpoints, StoredPlan, choices_by_slot, published
from .final_schedule import ReceivedPlan

_MIN_SLOT_SHARE = 1e-3
# Two powers count as different if they differ by more than this share of the device's size.
_DEADBAND = 0.01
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


class LiveExecutor(Executor):
    """The executor of one LC under `operate`. After a restart it serves setpoints before any coordinator is found."""

    def __init__(self, file: AgentFile, solver: Solver, state_store: StateStore, clock: Clock) -> None:
        super().__init__(file, solver, state_store)
        view = PartyView(name=file.name, kind=file.kind, fallback_power=file.spec.fallback_power or 0.0)
        self.mailbox = Mailbox(clock, replace(view, warnings=[_NOT_JOINED]))
        self.has_run_masked = bool(state_store.state("masked", bool))
        self.refresh_at = inf
        """The time of day at which the setpoints must be worked out again, even if no request comes."""
        self.wants_replan = False
        """Whether there is news that the last window did not have. The next `load` clears it."""
        self._clock = clock
        self._telemetry = Telemetry(state_store, file.spec.max_data_age, simulated=clock.is_simulated)
        self._setpoints: Setpoints
        self._setpoint_since = 0.0
        self._unstored_entries: dict[int, AgentEntry] = {}
        self._accepted: Window | None = None
        self._is_connected = False
        self._clock_warning = ""
        if record := state_store.state("standing", _StoredLiveState):
            self._resume(record)

    def remember_masking(self, is_masked: bool) -> None:
        """Store whether the run that the LC joins is masked, so that a restart cannot undo that."""
        if is_masked != self.has_run_masked:
            self._state_store.write({"masked": is_masked})
            self.has_run_masked = is_masked

    def join(self, origin: Horizon, units: Units) -> None:
        """Take up the coordinator's slots. If they differ from the stored ones, keep the state and drop the plan."""
        now = self._clock.now()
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
        if last and -1 < (window.step - window.left) - (last.step - last.left) <= 0:
            # This plan is a repeat, or a later one has overtaken it.
            return
        now = self._clock.now()
        self._advance_to(now)
        first = window.step
        power = received.layout.power(received.plan).tolist()
        prices = received.layout.power(received.prices).tolist()
        choices = choices_by_slot(received.choices, len(power))
        if window.step == self._origin.place(now)[0] + 1:
            # The coordinator's clock is a moment ahead, and the present slot still needs its setpoint.
            first -= 1
            present_choices = choices_by_slot(self._setpoints.choices, self._origin.slots)
            choices.insert(0, present_choices[0] if present_choices else [])
            power.insert(0, float(self._setpoints.dispatch.power[0]))
            prices.insert(0, self._setpoints.prices[0])
        self._plan = StoredPlan(window.step, first, power, prices, received.final.status, now, window.lasts, choices)
        self._update_setpoints()
        self._store_and_publish()
        self._accepted = window

    def poll(self, *, is_connected: bool) -> None:
        """Apply the requests that wait in the mailbox, and refresh the setpoints if that is due."""
        now = self._clock.now()
        requests = self.mailbox.take()
        if self._telemetry.provider is None:
            # No keys are known yet, so this rejects the requests.
            with self._telemetry.applying(requests, now, lambda: None):
                return
        if not requests and is_connected == self._is_connected and self._time <= now < self.refresh_at:
            return
        self._is_connected = is_connected
        self._advance_to(now)
        window = self._window_at(now)
        with self._telemetry.applying(requests, now, lambda: self._file.build(self._source(window))) as measured_state:
            self._state = _overwritten(self._state, measured_state)
            if requests:
                self._update_setpoints()
            self._store_and_publish()

    def _resume(self, record: _StoredLiveState) -> None:
        """Go on from a stored or new record, and execute the time that has passed since."""
        now = self._clock.now()
        self._origin = origin = record.origin
        self._slot_seconds = 60 * origin.slot_minutes
        self._units = record.units
        self._state = record.state
        self._plan = record.plan
        self._energy, self._cost, self._covered = record.energy, record.cost, record.covered
        # After two horizons without a plan, every further slot is like the last.
        self._time = min(max(record.at, now - 2 * self._slot_seconds * origin.slots), now)
        self._provider = self._telemetry.begin(origin, self._time, AgentEntry, _history_values)
        if not self._state and not self._file.is_lenient:
            # A mistake in the file must be reported, and not idled through.
            self._file.build(self._source(self._window_at(self._time)))
        if self._telemetry.readings.latest:
            # Stored measurements count only once a first build has given the device's measurement points.
            self._update_setpoints()
        self._update_setpoints()
        self._advance_to(now)
        self._store_and_publish()

    def _window_at(self, time: float) -> Window:
        step, left = self._origin.place(time)
        return Window(step, 0.0, left)

    def _source(self, window: Window) -> InputSource:
        state = _overwritten(self._state, self._telemetry.present(self._time))
        left = max(window.left, _MIN_SLOT_SHARE)
        return dataclasses.replace(super()._source(window), state=state, left=left, units=self._units)

    def _prepare_for(self, window: Window) -> None:
        now = self._clock.now()
        self._advance_to(now)
        ahead = self._origin.edge(window.step + 1 - window.left) - now
        is_skewed = abs(ahead) > max(self._slot_seconds, 60 * self._clock.speed)
        self._clock_warning = f"the coordinator's clock is {ahead:+.0f} s from its own" if is_skewed else ""

    def _update_setpoints(self) -> None:
        """Build the device from its present state, and work out its setpoints from the last plan."""
        window = self._window_at(self._time)
        self._step = window.step
        agent = self._build(window)
        if agent.device.is_real:
            self._telemetry.points = agent.device.measurement_points()
        fallback = self._file.spec.fallback_power
        self._setpoints = self._follow_plan(agent, agent.device.fallback_power() if fallback is None else fallback)
        if self._differs_from_setpoint(self.mailbox.view.setpoint(self._time)[0]):
            self._setpoint_since = self._time

    def _differs_from_setpoint(self, power: float) -> bool:
        return abs(self._setpoints.dispatch.power[0] - power) > _DEADBAND * self._setpoints.agent.device.size

    def _advance_to(self, now: float) -> None:
        """Execute the setpoints until `now`."""
        if now < self._time - self._slot_seconds:
            # The clock has been set back.
            self._time = now
            self._update_setpoints()
        self.catch_up(self._origin.place(now)[0])
        if self._time < now:
            self._advance_within_slot(now)

    def _finish_slot(self) -> None:
        self._advance_within_slot(self._origin.edge(self._step + 1))

    def _advance_within_slot(self, until: float) -> None:
        start, end = self._origin.edge(self._step), self._origin.edge(self._step + 1)
        part = SlotPart(max(until - self._time, 0.0) / (end - start), until == end)
        actual = self._setpoints._replace(dispatch=self._measured_dispatch())
        self._time = until
        self._advance(actual, part)
        self._update_setpoints()

    def _measured_dispatch(self) -> DeviceDispatch:
        """Return the dispatch, with its first slot replaced by the flows measured since the setpoint last changed."""
        dispatch = self._setpoints.dispatch
        since = max(self._setpoint_since, self._time - self._telemetry.max_age)
        series = {"power": dispatch.power, **dispatch.details}
        for key, value in self._telemetry.measured_since(since, MeasurementRole.FLOW).items():
            if key in series:
                series[key] = np.append(value, series[key][1:])
        return DeviceDispatch(series.pop("power"), dispatch.reserve, series)

    def _record(self, entry: AgentEntry, setpoints: Setpoints, update: StateUpdate) -> None:
        start = self._origin.edge(self._step)
        entry = replace(entry, warnings=self._warnings())
        entry.details.update(self._telemetry.close_slot(start, _history_values(entry)))
        self._unstored_entries[entry_key(start)] = entry

    def _warnings(self) -> list[str]:
        status = self._setpoints.statuses[0]
        warnings = self._setpoints.agent.warnings + self._telemetry.warnings(self._time)
        if status == "fallback":
            warnings.append("it has no plan for this slot, and goes by its fallback")
        elif self._differs_from_setpoint(self._setpoints.wanted[0]):
            warnings.append("it cannot follow its plan from where it is, and comes as near as it can")
        if status in ("infeasible", "not_converged"):
            warnings.append(f"its plan is {status}, so the grid may not balance on it")
        if self._clock_warning:
            warnings.append(self._clock_warning)
        return warnings

    def _store_and_publish(self) -> None:
        """Store the state and the finished slots in one write, and only then publish the view."""
        origin, plan, telemetry = self._origin, self._plan, self._telemetry
        totals = self._energy, self._cost, self._covered
        record = _StoredLiveState(origin, self._units, self._time, self._state, plan, *totals)
        self._state_store.write({"standing": record, "readings": telemetry.readings}, self._unstored_entries)
        self._unstored_entries.clear()

        agent, dispatch, _, _, _, prices, statuses = self._setpoints
        review = agent.device.review(dispatch)
        details = {key: values.tolist() for key, values in published(dispatch.details | review.details).items()}
        known_prices = [None if status == "fallback" else price for price, status in zip(prices, statuses, strict=True)]
        starts = (origin.edge(self._step) + self._slot_seconds * np.arange(origin.slots)).tolist()
        self.refresh_at = min(starts[0] + self._slot_seconds, self._time + telemetry.max_age / 2)
        self.mailbox.view = replace(
            self.mailbox.view,
            units=self._units,
            timezone=origin.timezone,
            slot_seconds=self._slot_seconds,
            plan=SlotSeries(starts, {"power": (dispatch.power + 0.0).tolist(), "price": known_prices, **details}),
            statuses=statuses,
            planned_at=plan.made_at if plan else None,
            fresh_until=plan.made_at + 2 * plan.lasts if plan else 0.0,
            past=telemetry.past,
            warnings=self._warnings() + review.warnings,
            present={COORDINATOR: self._is_connected},
            gauges={key: point.meaning for key, point in telemetry.points.items()},
            series_keys=telemetry.series_keys,
        )


def _history_values(entry: AgentEntry) -> dict[str, float]:
    """Return what the live page shows of a past slot."""
    return {"power": entry.power, "price": entry.price, **entry.details}


def _overwritten(state: dict[str, Any], values: dict[str, float]) -> dict[str, Any]:
    """Return a state with some values replaced. A key such as "battery/energy" is a path through a site's devices."""
    state = copy.deepcopy(state) if values else state
    for path, value in values.items():
        *members, key = path.split("/")
        inner = state
        for member in members:
            inner = inner.setdefault(member, {})
        inner[key] = value
    return state
