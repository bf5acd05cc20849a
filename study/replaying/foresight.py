"""The perfect-foresight baseline: the whole span of a replay planned at once, with everything known in advance."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from ...agents.agent_file import AgentFile
from ...agents.baseline import ReplayRecord
from ...agents.device import DeviceDispatch
from ...casefile.arrays import Array
from ...casefile.party import PartyFile
from ...casefile.results.replay import Replay
from ...casefile.series.providers import ReplayProvider
from ...casefile.series.source import InputSource, Series
from ...coordinator.admm.commitment.lagrangian_bound import proves_optimal
from ..central.optimum import OutOfTime, find_optimum
from .hindsight import BaselineRun, BaselineUnavailable, DevicePath, Hindsight, WindowDevice, leaves
from .model_offer import plan_cost

# The limit on slots times devices, where a stochastic bid counts once for each scenario.
MAX_VALUES = 400_000
_MAX_SEARCH_SECONDS = 30.0


@dataclass(frozen=True)
class _RecordedSource(InputSource):
    """An input source that gives, over the whole span, the values that were recorded window by window."""

    noted: Mapping[str, Mapping[int, float]] = field(default_factory=dict)

    def series(self, key: str, value: Series, **checks: Any) -> Array:
        if isinstance(value, int | float):
            return np.full(self.horizon.slots, float(value))
        return np.array(list(self.noted[self.prefix + key].values()))


class Foresight:
    """The perfect-foresight baseline. It observes every window of the span in turn, and then plans the whole span."""

    def __init__(self, past: Hindsight, replay: Replay) -> None:
        self._past = past
        self._replay = replay
        self._observations: dict[DevicePath, list[dict[str, Array]]] = defaultdict(list)
        self._agents: list[WindowDevice] = []
        self._values = 0

    def observe(self, agents: list[WindowDevice]) -> None:
        """Record what each device knows of the first slot of the next window."""
        self._agents = agents
        for leaf in leaves(agents):
            observation = leaf.device.observation()
            self._values += max(map(len, observation.values()), default=1)
            if self._values <= MAX_VALUES:
                self._observations[leaf.path].append(observation)

    def run(self) -> BaselineRun:
        """Plan the span, and bill that plan slot by slot as a replay is billed."""
        if self._values > MAX_VALUES:
            size = f"{self._values:,} slots times devices and scenarios"
            raise BaselineUnavailable(f"{size} are too many for one solve, whose limit is {MAX_VALUES:,}")
        agents = self._build_for_span()
        devices = {leaf.path: leaf.device for leaf in leaves(agents)}
        plans = self._plan(agents)
        horizon = self._replay.horizon

        @cache
        def mean_slot_cost(path: DevicePath) -> float:
            return plan_cost("/".join(path), devices[path], plans[path]["power"]) * horizon.slot_hours / horizon.slots

        run = BaselineRun()
        for slot, step in enumerate(self._past.span.steps):
            dispatches = {}
            for path in devices:
                details = {key: np.ravel(values)[slot : slot + 1] for key, values in plans[path].items()}
                dispatches[path] = DeviceDispatch(details.pop("power"), np.zeros(1), details)
            window = self._past.agents(step, run.states)
            run.advance(self._past.grid(step), window, dispatches, lambda leaf: mean_slot_cost(leaf.path))
        return run

    def _build_for_span(self) -> list[WindowDevice]:
        """Return each LC's device with the whole span as its horizon."""
        agents = []
        for agent in self._agents:
            path = self._past.files[agent.name].path
            file = AgentFile(PartyFile(path, self._table_for_span(agent)))
            source = _RecordedSource(
                path,
                self._replay.horizon,
                provider=ReplayProvider(self._replay.horizon, range(0)),
                noted=self._past.noted[agent.name],
            )
            agents.append(WindowDevice(agent.path, file.build(source).device, agent.table))
        for whole, window in zip(leaves(agents), leaves(self._agents), strict=True):
            whole.device.set_foresight_needs(window.device, self._record(window))
        return agents

    def _plan(self, agents: list[WindowDevice]) -> dict[DevicePath, dict[str, Array]]:
        """Return each device's power and details in the central solve of the span."""
        past = self._past
        horizon = self._replay.horizon
        grid = past.grid_file.load(
            _RecordedSource(
                past.grid_file.path, horizon, provider=ReplayProvider(horizon, range(0)), noted=past.noted[""]
            )
        )
        seconds = min(grid.admm.time_limit, _MAX_SEARCH_SECONDS)
        unproven = f"the best choices of on and off for the whole span were not proven in {seconds:g} s"
        try:
            optimum = find_optimum(
                grid, [agent.device for agent in agents], time.monotonic() + seconds, break_ties=False
            )
        except OutOfTime:
            raise BaselineUnavailable(unproven) from None
        problem = optimum.problem
        if problem.missing is not None:
            raise BaselineUnavailable("no schedule of the whole span meets every need and limit")
        cost = float(problem.cost.value) * problem.money * horizon.slot_hours
        if optimum.choices and (optimum.gap is None or not proves_optimal(optimum.gap, cost)):
            raise BaselineUnavailable(unproven)
        plans: dict[DevicePath, dict[str, Array]] = defaultdict(dict)
        for agent, power, details in zip(agents, problem.power, optimum.details, strict=True):
            for key, values in {"power": power, **details}.items():
                *members, quantity = key.split("/")
                plans[*agent.path, *members][quantity] = values
        return plans

    def _table_for_span(self, device: WindowDevice) -> dict[str, Any]:
        """Return a device's keys with nothing in them that depends on the length of a window."""
        changes = device.device.foresight_keys(self._record(device))
        if members := device.members():
            changes["devices"] = [self._table_for_span(member) for member in members]
        return {key: value for key, value in {**device.table, **changes}.items() if value is not None}

    def _record(self, device: WindowDevice) -> ReplayRecord:
        return ReplayRecord(self._observations[device.path], partial(self._executed, device))

    def _executed(self, device: WindowDevice, quantity: str) -> Array:
        """Return a device's power, or one of its details, in each slot of the replay."""
        name, *members = device.path
        series = self._replay.details[name] | {"power": self._replay.power[name]}
        values = np.array(series.get("/".join([*members, quantity]), [None]), dtype=float)
        if np.isnan(values).any():
            raise BaselineUnavailable(f"the replay does not know the {quantity} of {device.name} in every slot")
        return values
