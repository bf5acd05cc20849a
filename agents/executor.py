"""The rolling loop of one LC: executing plans slot by slot, in a replay and in live operation alike.

The executor holds the device's state (such as stored energy) and the last plan. Its loop has four steps:

1. `load` builds the device for a window from that state, so that the LC can take its turns.
2. `accept` takes the plan that the coordinator has made for the window.
3. `_follow_plan` finds the setpoints: the plan if the device can follow it, or else the nearest feasible power.
4. `_advance` applies the first setpoint to the state, and records the slot once it has ended.

`catch_up` repeats steps 3 and 4 for slots that got no plan of their own. What moves time on differs: in a replay a
slot passes as soon as its plan arrives (`ReplayExecutor`, below), and in live operation the clock decides
(`live/executor.py`). Each of the two also has its own stored format.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ..casefile.arrays import Array
from ..casefile.defaults import Solver
from ..casefile.errors import CaseError
from ..casefile.horizon import Horizon
from ..casefile.results.result import Status
from ..casefile.series.providers import ReplayProvider
from ..casefile.series.source import InputSource
from ..casefile.settings import Units
from ..live.state_store import AgentEntry, StateStore
from ..protocol.codec import MalformedMessage, pack, unpack
from ..protocol.messages import ShortageWindow, Window
from ..protocol.rows import Row
from .agent_file import Agent, AgentFile
from .committable import Committable
from .device import WHOLE_SLOT, Device, DeviceDispatch, ProxFailed, ProxParameters, SlotPart, StateUpdate
from .devices.common.idle import IdleDevice
from .final_schedule import PROJECTION_RHO, ReceivedPlan, reproduce_plan
from .prox.device_prox import DeviceProx

BREACH = "following its plan breaks a limit"
"""The text that marks a broken limit among the warnings of a replay."""
_EVEN_SHARES = "its cost in a slot is taken as an even share of the plan's, since it has no `slot_cost`"
# These two are multiples of a device's size: a difference that is only rounding, and a target beyond any limit.
_ROUNDING, _FAR = 1e-7, 1e3

SlotChoices = list[list[bool]]
"""A commitment: each switch's position in each slot. Where there is no plan, it ends early or has an empty slot."""
SlotPositions = Sequence[bool | None]
"""Each switch's position in one slot, or None where it is free."""


class StoredPlan(Struct, frozen=True):
    """The plan that was made for the window at `step`. `power`, `price` and `choices` begin at slot `first`.

    In live operation `made_at` is the time of its arrival, and `lasts` the seconds until the next plan is due.
    `shortage` is that of the window. The first `overridden` slots have an override's power, and lapse when it ends.
    """

    step: int
    first: int
    power: list[float]
    price: list[float]
    status: Status
    made_at: float = 0.0
    lasts: float = 0.0
    choices: SlotChoices = []
    shortage: bool = False
    overridden: int = 0


class Setpoints(NamedTuple):
    """What a device is to do from the present slot on. `dispatch` is feasible, and as near as it can be to `wanted`."""

    agent: Agent
    dispatch: DeviceDispatch
    cost: float
    """The cost of `dispatch` per hour, summed over the slots."""
    choices: bytes
    wanted: Array
    prices: list[float]
    statuses: list[str]
    """For each slot: the status of the plan that was made in it, or else "last_plan" or "fallback"."""


class Executor(ABC):
    """The state and the last plan of one LC, and the loop that moves them through time."""

    def __init__(self, file: AgentFile, solver: Solver, state_store: StateStore) -> None:
        self._state_store = state_store
        self._file = file
        self._solver: Solver = solver
        self._provider: ReplayProvider
        self._step = 0
        """The present slot, counted from the provider's origin."""
        self._state: dict[str, Any] = {}
        self._plan: StoredPlan | None = None
        self._energy = self._cost = self._covered = 0.0
        """The present slot's totals so far. `_covered` is a share of the slot, and `_energy` is power times that."""
        self._loaded: tuple[Window, tuple[Agent, DeviceProx]] | None = None

    @abstractmethod
    def join(self, origin: Horizon, units: Units) -> None:
        """Take up the coordinator's slots, which are counted from `origin`."""

    @abstractmethod
    def accept(self, window: Window, received: ReceivedPlan) -> None:
        """Take the plan that the coordinator has made for a window. A repeated or outdated plan changes nothing."""

    def is_due(self, window: Window) -> bool:
        """Return whether a window can still be planned."""
        return True

    def load(self, window: Window) -> tuple[Agent, DeviceProx]:
        """Return the device and its proximal operator for a window. They are built once for each window."""
        if self._loaded is None or self._loaded[0] != window:
            self._prepare_for(window)
            agent = self._build(window)
            self._loaded = window, (agent, agent.prox_operator(self._solver))
        return self._loaded[1]

    def catch_up(self, step: int) -> None:
        """Execute every slot before `step` that is still open, by the last plan and after that by the fallback."""
        while self._step < step:
            self._finish_slot()

    @abstractmethod
    def _prepare_for(self, window: Window) -> None:
        """Bring the state up to the time at which a window is planned."""

    @abstractmethod
    def _finish_slot(self) -> None:
        """Call `_advance` for what is left of the present slot."""

    @abstractmethod
    def _record(self, entry: AgentEntry, setpoints: Setpoints, update: StateUpdate) -> None:
        """Complete and store the entry of the present slot, which has just ended."""

    def _source(self, window: Window) -> InputSource:
        """Return the inputs from which the device is built for a window."""
        horizon = self._provider.origin.shifted(window.step)
        fields = {"step": window.step, "state": self._state, "surcharge": window.surcharge, "shortage": window.shortage}
        return InputSource(self._file.path, horizon, provider=self._provider, **fields)

    def _window_to_follow(self, step: int, left: float = 1.0) -> Window:
        """Return the window in which the last plan is followed. A shortage lasts for as long as its plan does."""
        plan = self._plan
        is_short = plan is not None and plan.shortage and step < plan.first + len(plan.power)
        return (ShortageWindow if is_short else Window)(step, 0.0, left)

    def _build(self, window: Window) -> Agent:
        """Build the device for a window. If its inputs are unusable, an idle device stands in and keeps the state."""
        source = self._source(window)
        try:
            return self._file.build(source)
        except CaseError as error:
            idle = IdleDevice(self._file.kind, source.horizon.slots, self._state)
            return Agent(self._file.name, idle, False, [], [f"it stands idle, since {error}"])

    def _follow_plan(
        self, agent: Agent, fallback: Array | float, fixed: Sequence[float | None] = (), positions: SlotPositions = ()
    ) -> Setpoints:
        """Return the feasible setpoints that are nearest to the last plan, and to `fallback` where that plan ends.

        `fixed` has the powers that take the place of both, and `positions` the commitment to keep without a plan.
        """
        slots = self._provider.origin.slots
        plan = self._plan
        wanted = np.zeros(slots) + fallback
        prices = [0.0] * slots
        statuses = ["fallback"] * slots
        commitment = [positions] * slots
        for slot, step in enumerate(range(self._step, self._step + slots)):
            is_fixed = slot < len(fixed) and fixed[slot] is not None
            if plan and (0 if is_fixed else plan.overridden) <= step - plan.first < len(plan.power):
                index = step - plan.first
                wanted[slot] = plan.power[index]
                prices[slot] = plan.price[index]
                statuses[slot] = plan.status if step == plan.step else "last_plan"
                commitment[slot] = plan.choices[index] if index < len(plan.choices) else []
            if is_fixed:
                wanted[slot] = fixed[slot]
                commitment[slot] = []
        operator = agent.prox_operator(self._solver)
        power = _nearest_power(operator, agent.device, wanted, commitment)
        dispatch = DeviceDispatch(power, np.zeros(slots), operator.details(power))
        return Setpoints(agent, dispatch, operator.cost(power), operator.latest_choices, wanted, prices, statuses)

    def _advance(self, setpoints: Setpoints, part: SlotPart = WHOLE_SLOT) -> None:
        """Apply the first setpoint to the state for a part of the present slot, and record the slot if that ends it."""
        update = setpoints.agent.device.advance(setpoints.dispatch, part)
        self._state = update.state
        self._energy += float(setpoints.dispatch.power[0]) * part.share
        self._cost += update.cost or 0.0
        self._covered += part.share
        if part.ends_slot:
            mean_power = self._energy / (self._covered or 1)
            was_planned = setpoints.statuses[0] not in ("last_plan", "fallback")
            entry = AgentEntry(mean_power, self._cost, setpoints.prices[0], dict(update.facts), was_planned)
            self._record(entry, setpoints, update)
            self._energy = self._cost = self._covered = 0.0
            self._step += 1


class _StoredPosition(Struct, frozen=True):
    """What a replay stores under "position": the state at the start of slot `step`, and the rest of the last plan."""

    step: int
    state: dict[str, Any] = {}
    power: bytes = b""
    price: bytes = b""
    choices: SlotChoices = []
    shortage: bool = False


class ReplayExecutor(Executor):
    """The executor of a replay of the slots `steps`. With `verify`, it checks each plan against the device's limits."""

    def __init__(self, file: AgentFile, solver: Solver, state_store: StateStore, steps: range, verify: bool) -> None:
        super().__init__(file, solver, state_store)
        self._steps = steps
        self._verify = verify
        record = state_store.state("position", _StoredPosition) or _StoredPosition(steps.start)
        self._step = record.step
        self._state = record.state
        power, price = (unpack(data, len(data) // 8).tolist() for data in (record.power, record.price))
        # The plan's own slot has passed, so its status is never read.
        self._plan = StoredPlan(
            record.step - 1, record.step, power, price, "optimal", choices=record.choices, shortage=record.shortage
        )

    def join(self, origin: Horizon, units: Units) -> None:
        """Open the recorded series. Reading the tables now keeps that time out of the first turn."""
        self._provider = ReplayProvider(origin, self._steps)
        self._loaded = None
        if self._step in self._steps:
            self.load(Window(self._step, 0.0))

    def is_due(self, window: Window) -> bool:
        """Return whether a window's first slot has yet to be executed. One outside the replay is malformed."""
        if window.step not in self._steps:
            raise MalformedMessage
        return window.step >= self._step

    def accept(self, window: Window, received: ReceivedPlan) -> None:
        """Execute the first slot of a plan at once."""
        if not self.is_due(window):
            return
        agent, operator = self.load(window)
        dispatch, cost, _ = reproduce_plan(agent, operator, received)
        prices = received.layout.power(received.prices).tolist()
        status = received.final.status
        choices = choices_by_slot(operator.latest_choices, len(prices))
        self._plan = StoredPlan(
            window.step, window.step, dispatch.power.tolist(), prices, status, choices=choices, shortage=window.shortage
        )
        self._advance(Setpoints(agent, dispatch, cost, operator.latest_choices, dispatch.power, prices, [status]))

    def _prepare_for(self, window: Window) -> None:
        self.catch_up(window.step)

    def _finish_slot(self) -> None:
        self._advance(self._follow_plan(self._build(self._window_to_follow(self._step)), fallback=0.0))

    def _build(self, window: Window) -> Agent:
        # A mistake that shows in the first window is one of the file, and must be reported.
        return self._file.build(self._source(window)) if window.step == self._steps.start else super()._build(window)

    def _record(self, entry: AgentEntry, setpoints: Setpoints, update: StateUpdate) -> None:
        """Store the slot and the state after it in one write, so that the slot counts once whenever a kill comes."""
        device = setpoints.agent.device
        dispatch = setpoints.dispatch
        review = device.review(dispatch)
        details = {key: float(values[0]) for key, values in published(dispatch.details | review.details).items()}
        warnings = setpoints.agent.warnings + review.warnings
        if self._verify:
            warnings += [f"{BREACH}: {text}" for text in device.violations(dispatch, 1e-4 * device.size)]
        if update.cost is None and setpoints.cost:
            origin = self._provider.origin
            entry = replace(entry, cost=setpoints.cost * origin.slot_hours / origin.slots)
            warnings.append(_EVEN_SHARES)
        entry = replace(entry, details=details | entry.details, warnings=warnings)
        assert self._plan is not None
        choices = self._plan.choices[self._step + 1 - self._plan.first :]
        prices = np.array(setpoints.prices[1:])
        record = _StoredPosition(
            self._step + 1,
            self._state,
            pack(setpoints.wanted[1:]),
            pack(prices),
            choices,
            self._window_to_follow(self._step + 1).shortage,
        )
        self._state_store.write({"position": record}, {self._step: entry})


def choices_by_slot(choices: bytes, slots: int) -> SlotChoices:
    """Return a commitment by slot, given its form on the wire: a byte for each switch and slot."""
    if not choices or len(choices) % slots:
        return []
    return (np.frombuffer(choices, np.uint8).reshape(-1, slots).T != 0).tolist()


def published(details: Mapping[str, Array]) -> dict[str, Array]:
    """Return the details to show and record: all but percentiles of scenarios and a site's internal `spare`."""
    kept = {}
    for key, values in details.items():
        name = key.rpartition("/")[2]
        if name != "spare" and not name.rpartition("_p")[2].isdigit():
            kept[key] = values
    return kept


def _nearest_commitment(device: Device, wanted: Array, planned: Sequence[SlotPositions]) -> bytes:
    """Return the planned commitment wherever it is feasible, since power alone does not tell whether a unit is on."""
    if not isinstance(device, Committable):
        return b""
    preference = np.zeros((device.switches, len(wanted)), np.int8)
    for slot, positions in enumerate(planned):
        if len(positions) == device.switches:
            preference[:, slot] = [0 if position is None else 2 * position - 1 for position in positions]
    if preference.all():
        with suppress(ProxFailed):
            device.with_commitment(preference > 0)
            return (preference > 0).tobytes()
    parameters = ProxParameters(PROJECTION_RHO, PROJECTION_RHO)
    return device.choose(Row(wanted), parameters, None, preference if preference.any() else None).tobytes()


def _nearest_power(operator: DeviceProx, device: Device, wanted: Array, planned: Sequence[SlotPositions]) -> Array:
    """Return the feasible power that is nearest to `wanted`, with priority for the first slot.

    The other LCs count on the first slot now, while the rest may yet be planned again. If the projection of `wanted`
    misses the first slot, a second one finds how far that slot can go. The result lies on the line between the two,
    as far along as the first slot needs. That takes one projection, or three.
    """
    choices = _nearest_commitment(device, wanted, planned)

    def project(target: Array) -> Array:
        return operator.final_prox(Row(target), PROJECTION_RHO, choices).power

    power = project(wanted)
    gap = wanted[0] - power[0]
    if abs(gap) > _ROUNDING * device.size:
        far_target = wanted.copy()
        far_target[0] += _FAR * device.size * np.sign(gap)
        furthest = project(far_target)
        reach = (furthest[0] - power[0]) / gap
        power = project(power + (furthest - power) / max(reach, 1))
    return power
