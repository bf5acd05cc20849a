"""The whole span of a replay planned at once, with everything known in advance."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from ...agents.agent_file import AgentFile
from ...agents.device import Device, DeviceDispatch
from ...agents.devices.common.stochastic_bid import StochasticBid
from ...agents.devices.load import Load
from ...agents.devices.load.committable import CommittableLoad
from ...agents.devices.load.energy_periods import EnergyPeriod
from ...agents.devices.renewable import RenewablePlant
from ...agents.devices.storage import Storage
from ...casefile.arrays import Array
from ...casefile.party import PartyFile
from ...casefile.results.replay import Replay
from ...casefile.series.source import InputSource, Series
from ...coordinator.admm.commitment_search import proves_optimal
from ..central.optimum import OutOfTime, find_optimum
from .hindsight import BaselineRun, BaselineUnavailable, Hindsight, Place, WindowDevice, both_ways, leaves
from .rules import period_closes

# Slots times devices, where a promise counts once for each scenario.
MOST_VALUES = 400_000
_MOST_SEARCH_SECONDS = 30.0
_UNCERTAINTY_KEYS = ("forecast", "farms", "history", "confidence", "risk")
# The replay's own figures are rounded, and must stay within reach.
_NEARLY = 1 - 1e-8


@dataclass(frozen=True)
class _Known(InputSource):
    """Gives back, over the whole span, the values that were noted window by window."""

    noted: Mapping[str, Mapping[int, float]] = field(default_factory=dict)

    @property
    def is_rolling(self) -> bool:
        return True

    def series(self, key: str, value: Series, **checks: Any) -> Array:
        if isinstance(value, int | float):
            return np.full(self.horizon.slots, float(value))
        return np.array(list(self.noted[self.prefix + key].values()))


def _present_scenarios(device: Device) -> dict[str, Array]:
    """By key, each scenario's value in the first slot, or the one value on which all agree."""
    if isinstance(device, RenewablePlant):
        return {"samples": device.output[:1].copy()}
    if not isinstance(device, StochasticBid):
        return {}
    rows = {"samples": device.scenarios.samples, "buy_price": device.prices.buy, "sell_price": device.prices.sell}
    return {key: values[: None if np.ptp(values[:, 0]) else 1, 0].copy() for key, values in rows.items()}


class Foresight:
    """It is shown every window in turn, and then plans."""

    def __init__(self, past: Hindsight, replay: Replay) -> None:
        self._past, self._replay = past, replay
        self._scenarios: dict[Place, list[dict[str, Array]]] = defaultdict(list)
        self._period_ends: dict[Place, list[int]] = defaultdict(list)
        self._parts: list[WindowDevice] = []
        self._values = 0

    def observe(self, slot: int, parts: list[WindowDevice]) -> None:
        self._parts = parts
        for part in leaves(parts):
            device = part.device
            present = _present_scenarios(device)
            self._values += max(map(len, present.values()), default=1)
            if present and self._values <= MOST_VALUES:
                self._scenarios[part.place].append(present)
            elif isinstance(device, Load) and period_closes(device):
                self._period_ends[part.place].append(slot + 1)

    def course(self) -> BaselineRun:
        if self._values > MOST_VALUES:
            size = f"{self._values:,} slots times devices and scenarios"
            raise BaselineUnavailable(f"{size} are too many for one solve, whose limit is {MOST_VALUES:,}")
        plan, course, past = self._plan(), BaselineRun(), self._past
        for slot, step in enumerate(past.span.steps):
            now = slice(slot, slot + 1)
            outcomes = {
                place: DeviceDispatch(own["power"][now], np.zeros(1), {key: values[now] for key, values in own.items()})
                for place, own in plan.items()
            }
            course.advance(past.grid(step), past.parts(step, course.states), outcomes)
        return course

    def _plan(self) -> dict[Place, dict[str, Array]]:
        """Each device's power and details."""
        past, horizon, whole = self._past, self._replay.horizon, []
        for part in self._parts:
            path = past.files[part.name].path
            file = AgentFile(PartyFile(path, self._table_for_the_span(part)))
            device = file.build(_Known(path, horizon, noted=past.noted[part.name])).device
            whole.append(WindowDevice(part.place, device, part.table, {}))
        for part in leaves(whole):
            if isinstance(part.device, Load):
                part.device.periods = self._periods(part, part.device)
        grid = past.grid_file.load(_Known(past.grid_file.path, horizon, noted=past.noted[""]))
        seconds = min(grid.admm.time_limit, _MOST_SEARCH_SECONDS)
        unproven = BaselineUnavailable(
            f"the best choices of on and off for the whole span were not proven in {seconds:g} s"
        )
        try:
            optimum = find_optimum(grid, [part.device for part in whole], time.monotonic() + seconds, tidy=False)
        except OutOfTime:
            raise unproven from None
        problem = optimum.problem
        if problem.missing is not None:
            raise BaselineUnavailable("no schedule of the whole span meets every need and limit")
        cost = float(problem.cost.value) * problem.money * horizon.slot_hours
        if optimum.choices and (optimum.gap is None or not proves_optimal(optimum.gap, cost)):
            raise unproven
        plan: dict[Place, dict[str, Array]] = defaultdict(dict)
        for part, power, details in zip(whole, problem.power, optimum.details, strict=True):
            for key, values in {"power": power, **details}.items():
                *members, quantity = key.split("/")
                plan[*part.place, *members][quantity] = values
        return {part.place: plan[part.place] for part in leaves(whole)}

    def _table_for_the_span(self, part: WindowDevice) -> dict[str, Any]:
        """With nothing in it that is tied to the length of a window."""
        dropped: tuple[str, ...] = ()
        added: dict[str, Any] = {}
        if members := part.members():
            added = {"devices": [self._table_for_the_span(member) for member in members]}
        elif isinstance(both_ways(part.device), Storage):
            end = _NEARLY * min(self._replayed(part, "energy")[-1], part.table["capacity"])
            dropped, added = ("final_value",), {"final_energy": float(end)}
        elif isinstance(part.device, Load):
            dropped = ("min_energy", "max_energy", "due")
        elif isinstance(part.device, CommittableLoad) and part.table.keys() & {"min_energy", "max_energy"}:
            raise BaselineUnavailable(
                f"{part.name} can stop and has energy limits, which a plan of the whole span cannot take"
            )
        elif slots := self._scenarios.get(part.place):
            count = max(len(values) for slot in slots for values in slot.values())
            for key in slots[0]:
                rows = np.transpose([np.broadcast_to(slot[key], count) for slot in slots]).tolist()
                added[key] = rows if key == "samples" else {"samples": rows}
            dropped = _UNCERTAINTY_KEYS
        return {key: value for key, value in part.table.items() if key not in dropped} | added

    def _periods(self, part: WindowDevice, load: Load) -> list[EnergyPeriod]:
        """Of a need that falls due after the span, it takes at least what the replay took."""
        least, most = part.table.get("min_energy", 0.0), part.table.get("max_energy", np.inf)
        ends, taken, periods = self._period_ends[part.place], -self._replayed(part, "power"), []
        for first, stop in pairwise(dict.fromkeys([0, *ends, load.slots])):
            slots = slice(first, stop)
            reach = load.high[slots].sum() if stop in ends else _NEARLY * taken[slots].sum()
            periods.append(
                EnergyPeriod(slots, min(least / load.hours, reach), max(most / load.hours, load.low[slots].sum()))
            )
        return periods

    def _replayed(self, part: WindowDevice, quantity: str) -> Array:
        name, *members = part.place
        own = self._replay.details[name] | {"power": self._replay.power[name]}
        values = np.array(own.get("/".join([*members, quantity]), [None]), dtype=float)
        if np.isnan(values).any():
            raise BaselineUnavailable(f"the replay does not know the {quantity} of {part.name} in every slot")
        return values
