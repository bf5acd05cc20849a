"""One LC on the clock. Whatever the coordinator does, it has a setpoint that it can follow."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct

from ..casefile.arrays import Array
from ..casefile.defaults import Solver
from ..casefile.horizon import Horizon
from ..casefile.party import COORDINATOR
from ..casefile.results.result import Status
from ..casefile.series.source import InputSource
from ..casefile.settings import Units
from ..live.clock import Clock
from ..live.mailbox import Mailbox, PartyView, SlotSeries
from ..live.measurements import MeasurementRole
from ..live.state_store import AgentEntry, open_live_store
from ..live.telemetry import Telemetry, entry_key
from ..protocol.messages import Window
from .agent_file import Agent, AgentFile
from .device import DeviceDispatch, SlotPart
from .executor import SlotChoices, build_or_idle, by_slot, nearest_outcome, shown
from .prox.device_prox import DeviceProx

_LEAST_LEFT = 1e-3
_NOT_HEARD = "it has yet to hear from the coordinator, so it knows no slots and no limits"


class _Plan(Struct, frozen=True):
    """`power`, `price` and `choices` begin at slot `first`. It was made for the window at `step`."""

    step: int
    first: int
    power: list[float]
    price: list[float]
    status: Status
    made_at: float
    lasts: float
    choices: SlotChoices = []


class _Standing(Struct):
    """`state` is the device's at the time `at`. `energy` and `cost` are of the present slot until then."""

    origin: Horizon
    units: Units
    at: float
    state: dict[str, Any] = {}
    plan: _Plan | None = None
    energy: float = 0.0
    cost: float = 0.0
    covered: float = 0.0


class Keeper:
    def __init__(self, file: AgentFile, folder: Path, clock: Clock, solver: Solver) -> None:
        self._file, self._clock = file, clock
        self._solver: Solver = solver
        self._state_store = open_live_store(folder, file.name, simulated=clock.is_simulated)
        self.has_run_masked = bool(self._state_store.state("masked", bool))
        self._telemetry = Telemetry(self._state_store, file.spec.max_data_age, simulated=clock.is_simulated)
        self._fallback_power = file.spec.fallback_power or 0.0
        view = PartyView(name=file.name, kind=file.kind, fallback_power=self._fallback_power, warnings=[_NOT_HEARD])
        self.mailbox = Mailbox(clock, view)
        self._standing: _Standing
        self._entries: dict[int, AgentEntry] = {}
        self._is_heard = False
        self._setpoint_since = self._review_at = 0.0
        self._skew = ""
        if standing := self._state_store.state("standing", _Standing):
            self._begin(standing)

    def close(self) -> None:
        self._state_store.close()

    def remember_masking(self, is_masked: bool) -> None:
        """Store whether the run that it joins is masked, so that a restart cannot undo that."""
        if is_masked != self.has_run_masked:
            self._state_store.write({"masked": is_masked})
            self.has_run_masked = is_masked

    def join(self, origin: Horizon, units: Units) -> None:
        now = self._clock.now()
        if self._telemetry.provider is None:
            self._begin(_Standing(origin, units, now))
        elif origin != self._standing.origin:
            self._advance(now)
            self._begin(_Standing(origin, units, now, self._standing.state))
        self._standing.units = units

    def _begin(self, standing: _Standing) -> None:
        now, origin = self._clock.now(), standing.origin
        self._standing = standing
        # After long enough away, every further slot is like the last.
        standing.at = min(max(standing.at, now - 2 * 60 * origin.slot_minutes * origin.slots), now)
        self._telemetry.begin(origin, standing.at, AgentEntry, _shown_of)
        if not standing.state:
            # A mistake in its file is to be mended, not idled through.
            self._file.build(self._source(*origin.place(standing.at)))
        if self._telemetry.readings.latest:
            # Stored measurements count only once the device has said what they are of.
            self._follow()
        self._follow()
        self._advance(now)
        self._store()

    def load(self, window: Window) -> tuple[Agent, DeviceProx]:
        """Ready to plan, from where it is now."""
        self._advance(now := self._clock.now())
        ahead, slot_seconds = (
            self._standing.origin.edge(window.step + 1 - window.left) - now,
            self.mailbox.view.slot_seconds,
        )
        is_off = abs(ahead) > max(slot_seconds, 60 * self._clock.speed)
        self._skew = f"the coordinator's clock is {ahead:+.0f} s from its own" if is_off else ""
        source = replace(self._source(window.step, window.left), surcharge=window.surcharge)
        agent = build_or_idle(self._file, source)
        return agent, agent.prox_operator(self._solver)

    def accept(self, window: Window, status: Status, power: Array, price: Array, choices: bytes) -> None:
        self._advance(now := self._clock.now())
        step = self._standing.origin.place(now)[0]
        # The coordinator's clock may be a moment ahead, and the present slot still needs its setpoint.
        lead = 1 if window.step == step + 1 else 0
        rows = [*self._outcome.power[:lead].tolist(), *power.tolist()], [*self._prices[:lead], *price.tolist()]
        switched = [self._switched] * lead + by_slot(choices, len(power))
        self._standing.plan = _Plan(window.step, window.step - lead, *rows, status, now, window.lasts, switched)
        self._follow()
        self._store()

    def attend(self, *, is_heard: bool) -> None:
        """Take in what has come over HTTP, and move on if a slot has ended."""
        now, requests = self._clock.now(), self.mailbox.take()
        if self._telemetry.provider is None:
            with self._telemetry.taking(requests, now, lambda: None):
                return
        if not requests and is_heard == self._is_heard and self._standing.at <= now < self._review_at:
            return
        self._is_heard = is_heard
        self._advance(now)
        place = self._standing.origin.place(now)
        with self._telemetry.taking(requests, now, lambda: self._file.build(self._source(*place))) as states:
            self._standing.state = _with(self._standing.state, states)
            if requests:
                self._follow()
            self._store()

    def _source(self, step: int, left: float) -> InputSource:
        standing, telemetry = self._standing, self._telemetry
        carried, horizon = _with(standing.state, telemetry.present(standing.at)), standing.origin.shifted(step)
        left = max(left, _LEAST_LEFT)
        source = InputSource(self._file.path, horizon, provider=telemetry.provider, step=step, state=carried, left=left)
        return replace(source, units=standing.units)

    def _follow(self) -> None:
        """Work out the setpoints: its plan as far as that goes and can be followed, then its fallback."""
        standing, slots, before = (
            self._standing,
            self._standing.origin.slots,
            self.mailbox.view.setpoint(self._standing.at),
        )
        self._step, left = standing.origin.place(standing.at)
        self._agent = agent = build_or_idle(self._file, self._source(self._step, left))
        self._telemetry.gauges = agent.device.measurement_points() if agent.device.is_real else self._telemetry.gauges
        own_choice, plan = self._file.spec.fallback_power, standing.plan
        wanted = np.zeros(slots) + (agent.device.fallback_power() if own_choice is None else own_choice)
        self._prices, self._statuses = [0.0] * slots, ["fallback"] * slots
        planned: SlotChoices = [[]] * slots
        for slot in range(slots):
            if plan and 0 <= (place := self._step + slot - plan.first) < len(plan.power):
                wanted[slot], self._prices[slot] = plan.power[place], plan.price[place]
                planned[slot] = plan.choices[place] if place < len(plan.choices) else []
                self._statuses[slot] = plan.status if self._step + slot == plan.step else "last_plan"
        operator = agent.prox_operator(self._solver)
        self._outcome = nearest_outcome(operator, wanted, agent.device, planned)
        self._switched = next(iter(by_slot(operator.latest_choices, slots)), [])
        self._strays = (
            self._statuses[0] != "fallback" and abs(self._outcome.power[0] - wanted[0]) > 0.01 * agent.device.size
        )
        if abs(self._outcome.power[0] - before[0]) > 0.01 * agent.device.size:
            self._setpoint_since = standing.at

    def _advance(self, now: float) -> None:
        """Carry out the setpoints up to now."""
        standing, origin = self._standing, self._standing.origin
        if now < standing.at - 60 * origin.slot_minutes:
            # The clock has been set back.
            standing.at = now
            self._follow()
        while standing.at < now:
            start, end = origin.edge(self._step), origin.edge(self._step + 1)
            until = end if origin.place(now)[0] > self._step else now
            part = SlotPart(max(until - standing.at, 0.0) / (end - start), until == end)
            outcome = self._as_measured()
            carried = self._agent.device.advance(outcome, part)
            standing.state, standing.at = carried.state, until
            standing.energy += float(outcome.power[0]) * part.share
            standing.cost, standing.covered = standing.cost + (carried.cost or 0.0), standing.covered + part.share
            if part.ends_slot:
                power, planned = (
                    standing.energy / (standing.covered or 1),
                    self._statuses[0] not in ("last_plan", "fallback"),
                )
                entry = AgentEntry(
                    power, standing.cost, self._prices[0], dict(carried.facts), planned, self._warnings()
                )
                entry.details.update(self._telemetry.close_slot(start, _shown_of(entry)))
                self._entries[entry_key(start)] = entry
                standing.energy = standing.cost = standing.covered = 0.0
            self._follow()

    def _as_measured(self) -> DeviceDispatch:
        """What was measured to flow since the setpoint last changed takes its place."""
        telemetry, outcome = self._telemetry, self._outcome
        flows = telemetry.readings.fresh(
            telemetry.gauges, MeasurementRole.FLOW, max(self._setpoint_since, self._standing.at - telemetry.max_age)
        )
        series = {"power": outcome.power, **outcome.details}
        series |= {key: np.append(value, series[key][1:]) for key, value in flows.items() if key in series}
        return DeviceDispatch(series.pop("power"), outcome.reserve, series)

    def _warnings(self) -> list[str]:
        status, found = self._statuses[0], self._agent.warnings + self._telemetry.warnings(self._standing.at)
        found += ["it cannot follow its plan from where it is, and comes as near as it can"] * bool(self._strays)
        found += ["it has no plan for this slot, and goes by its fallback"] * (status == "fallback")
        found += [f"its plan is {status}, so the grid may not balance on it"] * (
            status in ("infeasible", "not_converged")
        )
        return found + [self._skew] * bool(self._skew)

    def _store(self) -> None:
        """And only then show it."""
        standing, outcome, origin, plan = self._standing, self._outcome, self._standing.origin, self._standing.plan
        self._state_store.write({"standing": standing, "readings": self._telemetry.readings}, self._entries)
        self._entries.clear()
        review, slot_seconds = self._agent.device.review(outcome), 60 * origin.slot_minutes
        details = {key: values.tolist() for key, values in shown(outcome.details | review.details).items()}
        prices = [
            None if status == "fallback" else price for price, status in zip(self._prices, self._statuses, strict=True)
        ]
        starts = (origin.edge(self._step) + slot_seconds * np.arange(origin.slots)).tolist()
        self._review_at = min(starts[0] + slot_seconds, standing.at + self._telemetry.max_age / 2)
        assert self._telemetry.provider is not None
        self.mailbox.view = PartyView(
            name=self._file.name,
            kind=self._file.kind,
            units=standing.units,
            timezone=origin.timezone,
            slot_seconds=slot_seconds,
            plan=SlotSeries(starts, {"power": (outcome.power + 0.0).tolist(), "price": prices, **details}),
            statuses=self._statuses,
            fallback_power=self._fallback_power,
            planned_at=plan.made_at if plan else None,
            fresh_until=plan.made_at + 2 * plan.lasts if plan else 0.0,
            past=self._telemetry.past,
            warnings=self._warnings() + review.warnings,
            present={COORDINATOR: self._is_heard},
            gauges={key: gauge.meaning for key, gauge in self._telemetry.gauges.items()},
            series_keys=sorted(self._telemetry.provider.series_keys),
        )


def _shown_of(entry: AgentEntry) -> dict[str, float]:
    return {"power": entry.power, "price": entry.price, **entry.details}


def _with(state: dict[str, Any], values: dict[str, float]) -> dict[str, Any]:
    """A key of `values` is a path through a site's devices."""
    state = copy.deepcopy(state) if values else state
    for path, value in values.items():
        *members, key = path.split("/")
        inner = state
        for member in members:
            inner = inner.setdefault(member, {})
        inner[key] = value
    return state
