"""The simulated plant's equipment: how each piece obeys its setpoint, what it can do, and what it measures.

This is hardware, so it has a class for each kind that does more than follow its setpoint. It takes only its ratings
and the weather from an LC's file, and shares no physics with the planner's models, so that it can check them.
"""

from math import inf
from typing import Any, NamedTuple

import numpy as np

from ...agents.agent_file import AgentFile
from ...casefile.series.source import InputSource


class Order(NamedTuple):
    """An answer to GET /setpoint, as the equipment holds it. `expires` is in seconds since the plant started."""

    power: float = 0.0
    mode: str | None = None
    limit: float | None = None
    on: bool | None = None
    expires: float = -inf


class Equipment:
    """A device that gives exactly the power of its setpoint, and is idle without one."""

    slack_rank: int | None = None
    """Its turn in taking up the bus's imbalance, lowest first, or None if it takes up none."""

    def __init__(self, file: AgentFile) -> None:
        self.file = file
        self.spec: Any = file.spec
        self.order = Order()
        self.power = 0.0
        """What it gave to the bus in the latest step."""
        self.is_out = False

    def begin_slot(self, source: InputSource) -> None:
        """Read the ratings and the weather of a new slot."""

    def order_when_expired(self) -> Order:
        """Return what it does by itself once its setpoint has run out."""
        return Order()

    def limits(self, hours: float) -> tuple[float, float]:
        """Return the lowest and the highest power that it can physically keep up for so long."""
        return -inf, inf

    def target(self) -> float:
        """Return the power that it gives before the bus is balanced, limits aside."""
        return self.order.power

    def slack_range(self) -> tuple[float, float]:
        """Return the range within which it moves by itself to balance the bus, limits aside."""
        return -inf, inf

    def run(self, hours: float) -> None:
        """Give `power` for so long."""

    def readings(self) -> dict[str, Any]:
        """Return what its sensors show."""
        return {"power": self.power}

    def _rating(self, source: InputSource, key: str) -> float:
        return float(source.series(key, getattr(self.spec, key))[0])


class BatteryInverter(Equipment):
    """Storage. In `self_consumption` it balances the bus, in `hold` it only takes a surplus, and else gives `power`."""

    slack_rank = 0

    def __init__(self, file: AgentFile) -> None:
        super().__init__(file)
        self.energy = float(self.spec.initial_energy)
        self.min_energy = self.max_energy = self.max_charge = self.max_discharge = 0.0

    def begin_slot(self, source: InputSource) -> None:
        """Read the limits on power and energy, which the inverter's own protection enforces."""
        self.max_charge = self._rating(source, "max_charge")
        self.max_discharge = self._rating(source, "max_discharge")
        self.min_energy = self._rating(source, "min_energy")
        self.max_energy = self.spec.capacity if self.spec.max_energy is None else self._rating(source, "max_energy")

    def order_when_expired(self) -> Order:
        """Return self-consumption if the inverter has modes, and else no power."""
        return Order(mode="self_consumption" if self.order.mode else None)

    def limits(self, hours: float) -> tuple[float, float]:
        """Return the ratings, narrowed so that the storage ends neither too full nor too empty."""
        room = max(self.max_energy - self.energy, 0.0) / self.spec.charge_efficiency
        usable = max(self.energy - self.min_energy, 0.0) * self.spec.discharge_efficiency
        return -min(self.max_charge, room / hours), min(self.max_discharge, usable / hours)

    def target(self) -> float:
        """Return the setpoint's power, unless the mode makes the inverter follow the meter."""
        return 0.0 if self.order.mode in ("self_consumption", "hold") else self.order.power

    def slack_range(self) -> tuple[float, float]:
        """Return the powers that the mode allows."""
        if self.order.mode == "self_consumption":
            return -inf, inf
        if self.order.mode == "hold":
            return -inf, 0.0
        return self.power, self.power

    def run(self, hours: float) -> None:
        """Move the energy, with the losses of conversion and of standing."""
        if self.power > 0:
            self.energy -= hours * self.power / self.spec.discharge_efficiency
        else:
            self.energy -= hours * self.power * self.spec.charge_efficiency
        self.energy *= (1 - self.spec.self_discharge) ** hours

    def readings(self) -> dict[str, Any]:
        """Return the power, and the state of charge in percent."""
        return {"power": self.power, "soc": 100 * self.energy / (self.spec.capacity or 1.0)}


class Mains(Equipment):
    """A grid connection, which ignores its setpoint and carries whatever the bus lacks or has over."""

    slack_rank = 1
    _limits = (0.0, 0.0)

    def begin_slot(self, source: InputSource) -> None:
        """Read the limits on export and import."""
        self._limits = -self._rating(source, "max_export"), self._rating(source, "max_import")

    def limits(self, hours: float) -> tuple[float, float]:
        """Return the limits on export and import."""
        return self._limits

    def target(self) -> float:
        """Return zero, since only the imbalance flows."""
        return 0.0


class Genset(Equipment):
    """A generator. While it runs, its governor takes up what storage and the mains leave. It has no ramp limits."""

    slack_rank = 2
    _limits = (0.0, 0.0)

    @property
    def is_running(self) -> bool:
        """Whether it turns. A unit that can stop goes by `on`, or by its power if the setpoint has no `on`."""
        is_wanted = self.order.power > 0 if self.order.on is None else self.order.on
        return not self.is_out and (is_wanted or not self.spec.can_stop)

    def begin_slot(self, source: InputSource) -> None:
        """Read the limits on output."""
        self._limits = self._rating(source, "min_power"), self._rating(source, "max_power")

    def order_when_expired(self) -> Order:
        """Return the last setpoint, which a generator holds."""
        return self.order

    def limits(self, hours: float) -> tuple[float, float]:
        """Return the limits on output, which are zero while it stands still."""
        return self._limits if self.is_running else (0.0, 0.0)

    def readings(self) -> dict[str, Any]:
        """Return the power, and for a unit that can stop whether it runs."""
        return {"power": self.power, "on": self.is_running} if self.spec.can_stop else {"power": self.power}


class RenewableInverter(Equipment):
    """Wind or solar. It gives all that it has up to `limit`, and backs off if nothing else can take a surplus."""

    slack_rank = 3
    weather = 1.0
    """The present output over the slot's mean."""
    _mean_output = 0.0
    _rated_power = inf

    @property
    def output(self) -> float:
        """The power that the weather allows."""
        return min(self.weather * self._mean_output, self._rated_power)

    def begin_slot(self, source: InputSource) -> None:
        """Read the slot's mean output, which is what the device gives when it has no plan."""
        self._mean_output = max(float(np.ravel(self.file.build(source).device.fallback_power())[0]), 0.0)
        if self.spec.max_power is not None and self.spec.buy_price is None:
            self._rated_power = self._rating(source, "max_power")

    def limits(self, hours: float) -> tuple[float, float]:
        """Return the range up to what the weather allows."""
        return 0.0, self.output

    def target(self) -> float:
        """Return the limit, if there is one."""
        return inf if self.order.limit is None else self.order.limit

    def slack_range(self) -> tuple[float, float]:
        """Return the powers up to the present one."""
        return 0.0, self.power

    def readings(self) -> dict[str, Any]:
        """Return the power. It is sent as `output` too, since an inverter cannot tell what it has curtailed."""
        return {"power": self.power, "output": self.power}


_HARDWARE = {
    "storage": BatteryInverter,
    "grid": Mains,
    "generator": Genset,
    "solar": RenewableInverter,
    "wind": RenewableInverter,
}


def equipment_for(file: AgentFile) -> Equipment:
    """Return the equipment that an LC's file describes."""
    return _HARDWARE.get(file.kind, Equipment)(file)
