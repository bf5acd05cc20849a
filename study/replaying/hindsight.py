"""What all baselines share: the windows of a past span, built on the series' real values, and the billing of a slot."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...agents.agent_file import AgentFile
from ...agents.device import Device, DeviceDispatch
from ...casefile.arrays import Array
from ...casefile.grid import Grid, GridFile
from ...casefile.series.providers import ReplayProvider
from ...casefile.series.source import InputSource, Series
from ...runtime.case import Case
from ...runtime.job import ReplaySpan

_BALANCE_TOLERANCE = 1e-7

DevicePath = tuple[str, ...]
"""An LC's name, followed within a site by the names of the members that lead to a device."""


class BaselineUnavailable(Exception):
    """A baseline cannot be worked out. The message says why, as a clause that follows "since"."""


@dataclass(frozen=True)
class WindowDevice:
    """A device built for one window, with its path and its table of keys."""

    path: DevicePath
    device: Device
    table: Mapping[str, Any]

    @property
    def name(self) -> str:
        """The device's name, as `site/device` within a site."""
        return "/".join(self.path)

    def members(self) -> list["WindowDevice"]:
        """Return the devices within this one."""
        tables = {table["name"]: table for table in self.table.get("devices", ())}
        return [
            WindowDevice((*self.path, name), device, tables[name]) for name, device in self.device.members().items()
        ]


def leaves(devices: list[WindowDevice]) -> Iterator[WindowDevice]:
    """Yield the devices, with each site replaced by the devices in it."""
    for device in devices:
        if members := device.members():
            yield from leaves(members)
        else:
            yield device


@dataclass(frozen=True)
class _RecordingSource(InputSource):
    """An input source that records each series' value in the first slot, which is the value that really occurred."""

    noted: dict[str, dict[int, float]] = field(default_factory=dict)

    def series(self, key: str, value: Series, **checks: Any) -> Array:
        values = super().series(key, value, **checks)
        if not isinstance(value, int | float):
            self.noted.setdefault(self.prefix + key, {})[self.step] = float(values[0])
        return values


class Hindsight:
    """A builder of the windows of a past span, in which every series has its real values and no forecast.

    `noted` holds, by LC and key, the value at each step that has been built. The grid's values are under "".
    """

    def __init__(self, case: Case, span: ReplaySpan) -> None:
        self.span = span
        self.grid_file = GridFile(case.grid_file.read(), case.grid_file.path)
        self.files = {party.name: AgentFile(party) for party in case.agent_files}
        self.tables = {party.name: party.read() for party in case.agent_files}
        self.noted: dict[str, dict[str, dict[int, float]]] = {name: {} for name in ("", *case.names)}
        self._provider = {name: ReplayProvider(span.origin, span.steps) for name in self.noted}
        self._latest: dict[str, tuple[int, Mapping[str, Any], WindowDevice]] = {}

    def _source(self, name: str, step: int, state: Mapping[str, Any]) -> InputSource:
        path = self.files.get(name, self.grid_file).path
        horizon = self.span.origin.shifted(step)
        provider = self._provider[name]
        noted = self.noted[name]
        return _RecordingSource(path, horizon, provider=provider, step=step, state=state, hindsight=True, noted=noted)

    def grid(self, step: int) -> Grid:
        """Return the grid in the window that begins at this step."""
        return self.grid_file.load(self._source("", step, {}))

    def agents(self, step: int, states: Mapping[str, Mapping[str, Any]]) -> list[WindowDevice]:
        """Return each LC's device in the window at this step. A device in an unchanged state is built only once."""
        for name, file in self.files.items():
            state = states.get(name, {})
            latest = self._latest.get(name)
            if latest is None or latest[:2] != (step, state):
                device = file.build(self._source(name, step, state)).device
                self._latest[name] = step, state, WindowDevice((name,), device, self.tables[name])
        return [agent for _, _, agent in self._latest.values()]


@dataclass
class BaselineRun:
    """One baseline's run through the span. The devices count its cost and advance their own states, as in a replay."""

    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    cost: float = 0.0
    lost_load_cost: float = 0.0
    unserved: float = 0.0
    surplus: float = 0.0
    unmet: float = 0.0
    """The energy that devices needed and did not get."""

    @property
    def bill(self) -> float:
        """The devices' costs plus the cost of lost load."""
        return self.cost + self.lost_load_cost

    def advance(
        self,
        grid: Grid,
        agents: list[WindowDevice],
        dispatches: Mapping[DevicePath, DeviceDispatch],
        estimate_cost: Callable[[WindowDevice], float],
    ) -> None:
        """Execute and bill a window's first slot. `estimate_cost` serves for a device that cannot tell its cost."""

        def next_state(device: WindowDevice) -> dict[str, Any]:
            if members := device.members():
                return {member.path[-1]: next_state(member) for member in members}
            update = device.device.advance(dispatches[device.path])
            self.cost += estimate_cost(device) if update.cost is None else update.cost
            return update.state

        self.states = {agent.name: next_state(agent) for agent in agents}
        flows = np.array([grid.fixed_load[0], *(-dispatch.power[0] for dispatch in dispatches.values())])
        missing = float(flows.sum())
        if abs(missing) > _BALANCE_TOLERANCE * max(np.abs(flows).max(), np.abs(grid.fixed_load).max()):
            self.lost_load_cost += grid.lost_load_cost(np.array(max(missing, 0.0)))
            self.unserved += max(missing, 0.0) * grid.horizon.slot_hours
            self.surplus += max(-missing, 0.0) * grid.horizon.slot_hours
