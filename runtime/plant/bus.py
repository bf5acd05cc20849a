"""The simulated plant as a whole: its equipment on one bus, the load that moves, and the sensors."""

from collections.abc import Iterable
from datetime import datetime
from random import Random
from typing import Any, Protocol
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from ...agents.agent_file import AgentFile
from ...casefile.grid import GridFile
from ...casefile.party import COORDINATOR
from ...casefile.series.source import InputSource
from ...live.series.provider import LiveProvider
from ..case import Case
from .equipment import Equipment, Mains, Order, RenewableInverter, equipment_for
from .mishaps import OUTAGES, Mishap, garbled, with_noise

# The load and the weather each keep a level for this many seconds, on average.
_MEAN_DWELL = 240.0
# The load's level is lognormal with mean 1, and this is the standard deviation of its logarithm.
_LOAD_SPREAD = 0.35
_WEATHER_RANGE = (0.75, 1.25)
_LATENESS = 300.0


class PartyLink(Protocol):
    """The plant's way to the parties."""

    def setpoint(self, name: str) -> dict[str, Any] | None:
        """Return an LC's answer to GET /setpoint, or None if it is down."""

    def measure(self, name: str, readings: dict[str, Any], age: float) -> None:
        """Send a party readings that were taken `age` seconds ago. They are lost if it is down."""


class Plant:
    """A case's hardware, from the time of day `start` on. The same seed and calls give the same run.

    The caller alternates `read_setpoints`, `advance` and `send_measurements`. The case's series give each slot's mean
    load and weather, and both move about that mean. `mishaps` must come in the order of their starts.
    """

    def __init__(self, case: Case, start: float, seed: int, mishaps: Iterable[Mishap] = ()) -> None:
        self.equipment = {file.name: equipment_for(AgentFile(file, units=case.units)) for file in case.agent_files}
        self.seconds = 0.0
        """The time since the plant started. No step of the parties' clock changes it."""
        self.load = 0.0
        self.unserved = 0.0
        """The part of `load` that nothing supplied in the latest step."""
        self.mishaps: list[Mishap] = []
        """The mishaps that are under way."""
        self._start = start
        self._grid = GridFile(case.grid_file.read(), case.grid_file.path)
        self._origin = self._grid.horizon
        if self._origin.start is None:
            local_time = datetime.fromtimestamp(start, ZoneInfo(self._origin.timezone))
            midnight = local_time.replace(hour=0, minute=0, second=0, microsecond=0)
            self._origin = replace(self._origin, start=midnight.isoformat())
        self._step = self._origin.place(start)[0]
        parties = [COORDINATOR, *self.equipment]
        self._providers = {name: LiveProvider(self._origin, self._step, {}, simulated=True) for name in parties}
        self._slack = sorted(
            (each for each in self.equipment.values() if each.slack_rank is not None),
            key=lambda each: each.slack_rank or 0,
        )
        # The sensors draw apart, so that their faults do not change the load or the weather.
        self._nature = Random(f"nature {seed}")
        self._sensors = Random(f"sensors {seed}")
        self._load_level = 1.0
        self._mean_load = 0.0
        self._next_move = 0.0
        self._coming = iter(mishaps)
        self._next_mishap = next(self._coming, None)
        self._held_back: dict[str, tuple[float, dict[str, Any]]] = {}
        self._begin_slot()

    def suffers(self, party: str, *whats: str) -> bool:
        """Return whether one of these mishaps is under way at a party."""
        return any(mishap.party == party and mishap.what in whats for mishap in self.mishaps)

    def read_setpoints(self, link: PartyLink) -> None:
        """Give each device its setpoint. One whose LC is down keeps the last, until that runs out."""
        for name, equipment in self.equipment.items():
            if answer := link.setpoint(name):
                lasts = datetime.fromisoformat(answer["valid_until"]).timestamp()
                lasts -= datetime.fromisoformat(answer["time"]).timestamp()
                commands = answer.get("mode"), answer.get("limit"), answer.get("on")
                equipment.order = Order(answer["power"], *commands, expires=self.seconds + lasts)
            elif self.seconds >= equipment.order.expires:
                equipment.order = equipment.order_when_expired()

    def advance(self, seconds: float) -> None:
        """Balance the bus for the present load, weather and mishaps, and hold those flows for so long."""
        self._update_conditions()
        hours = seconds / 3600
        self._balance(hours)
        for equipment in self.equipment.values():
            equipment.run(hours)
        self.seconds += seconds

    def send_measurements(self, link: PartyLink) -> None:
        """Send each party what its sensors show of the latest step."""
        self._send(link, COORDINATOR, {"fixed_load": self.load})
        for name, equipment in self.equipment.items():
            self._send(link, name, equipment.readings() | {"available": not self.suffers(name, "outage")})

    def _send(self, link: PartyLink, party: str, readings: dict[str, Any]) -> None:
        if self.suffers(party, "missing"):
            return
        if self.suffers(party, "noisy"):
            readings = with_noise(readings, self._sensors)
        if self.suffers(party, "garbled"):
            readings = garbled(readings, self._sensors)
        if not self.suffers(party, "late"):
            self._held_back.pop(party, None)
            link.measure(party, readings, 0.0)
            return
        taken_at, earlier = self._held_back.setdefault(party, (self.seconds, readings))
        if self.seconds - taken_at >= _LATENESS:
            self._held_back[party] = self.seconds, readings
            link.measure(party, earlier, self.seconds - taken_at)

    def _update_conditions(self) -> None:
        step = self._origin.place(self._start + self.seconds)[0]
        if step != self._step:
            self._step = step
            self._begin_slot()
        if self._next_move <= self.seconds:
            self._next_move = self.seconds + self._nature.expovariate(1 / _MEAN_DWELL)
            self._load_level = self._nature.lognormvariate(-(_LOAD_SPREAD**2) / 2, _LOAD_SPREAD)
            for equipment in self.equipment.values():
                if isinstance(equipment, RenewableInverter):
                    equipment.weather = self._nature.uniform(*_WEATHER_RANGE)
        self.load = self._load_level * self._mean_load
        while self._next_mishap and self._next_mishap.start <= self.seconds:
            mishap = self._next_mishap
            if mishap.what in OUTAGES and isinstance(self.equipment[mishap.party], Mains):
                # An inverter always senses the loss of the mains, so that outage is never silent.
                mishap = mishap._replace(what="outage")
            self.mishaps.append(mishap)
            self._next_mishap = next(self._coming, None)
        self.mishaps = [mishap for mishap in self.mishaps if mishap.end > self.seconds]
        for name, equipment in self.equipment.items():
            equipment.is_out = self.suffers(name, *OUTAGES)

    def _begin_slot(self) -> None:
        horizon = self._origin.shifted(self._step)
        source = InputSource(self._grid.path, horizon, provider=self._providers[COORDINATOR], step=self._step)
        self._mean_load = float(self._grid.load(source).fixed_load[0])
        for name, equipment in self.equipment.items():
            source = InputSource(equipment.file.path, horizon, provider=self._providers[name], step=self._step)
            equipment.begin_slot(source)

    def _balance(self, hours: float) -> None:
        """Set every device's power, and the load that goes unserved.

        Each device goes to its target, and the slack devices then take up the imbalance in turn. A shortfall that is
        left falls on the fixed load first, so that a plan which charges storage in its place is seen to shed load.
        """
        limits = {each: (0.0, 0.0) if each.is_out else each.limits(hours) for each in self.equipment.values()}
        for equipment, (low, high) in limits.items():
            equipment.power = min(max(equipment.target(), low), high)
        shortfall = self.load - sum(equipment.power for equipment in limits)
        for equipment in self._slack:
            lowest, highest = equipment.slack_range()
            low, high = limits[equipment]
            shortfall = _take_up(equipment, shortfall, max(low, lowest), min(high, highest))
        self.unserved = min(max(shortfall, 0.0), max(self.load, 0.0))
        shortfall -= self.unserved
        # No device can take power that is not there, or give power that nothing takes.
        for equipment in limits:
            shortfall = _take_up(equipment, shortfall, min(equipment.power, 0.0), max(equipment.power, 0.0))


def _take_up(equipment: Equipment, shortfall: float, low: float, high: float) -> float:
    """Move a device's power within a range so as to cover a shortfall, and return what is left of that."""
    before = equipment.power
    equipment.power = min(max(before + shortfall, low), high)
    return shortfall - (equipment.power - before)
