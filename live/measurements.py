"""What a party measures, and how far it believes it."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

from msgspec import Struct

# A meter may read a little beyond a rating. Much more is a fault, or a mistake of units.
_TOLERATED_SHARE = 0.25
_CLOCK_SKEW = 60.0


class MeasurementRole(Enum):
    STATE = auto()
    """It replaces a part of the device's state, from which the model goes on."""
    PRESENT = auto()
    """While it is fresh, it is a series' value in the present slot."""
    FLOW = auto()
    """It is what really flows, in place of the setpoint."""


class MeasurementPoint(NamedTuple):
    role: MeasurementRole
    low: float
    high: float
    meaning: str
    series: str = ""
    """The key of the series whose history it extends."""


class Reading(Struct, frozen=True, array_like=True):
    time: float
    value: float


class Readings(Struct):
    """The latest sound reading of each gauge, and a complaint for each whose very latest was not sound."""

    latest: dict[str, Reading] = {}
    complaints: dict[str, str] = {}

    def take(self, key: str, reading: Reading, gauge: MeasurementPoint, now: float, max_age: float) -> float | None:
        """The value to go by, or None if it is ignored."""
        value, margin = min(max(reading.value, gauge.low), gauge.high), _TOLERATED_SHARE * (gauge.high - gauge.low)
        limits = f"{key} was measured as {reading.value:.6g}, outside {gauge.low:.6g} to {gauge.high:.6g}"
        earlier, is_believed = self.latest.get(key), False
        if now - reading.time > max_age or (earlier and reading.time < earlier.time <= now):
            self.complaints[key] = f"a measurement of {key} came {now - reading.time:.0f} s late, and is ignored"
        elif reading.time - now > max(_CLOCK_SKEW, max_age):
            self.complaints[key] = f"a measurement of {key} is {reading.time - now:.0f} s in the future, and is ignored"
        elif not abs(value - reading.value) <= margin:
            self.complaints[key] = f"{limits}, and is ignored"
        else:
            self.latest[key], is_believed = Reading(min(reading.time, now), value), True
            self.complaints.pop(key, None)
            if abs(value - reading.value) > 1e-6 * margin:
                self.complaints[key] = f"{limits}, and is taken as {value:.6g}"
        return value if is_believed else None

    def fresh(self, gauges: Mapping[str, MeasurementPoint], role: MeasurementRole, since: float) -> dict[str, float]:
        return {
            key: reading.value
            for key, reading in self.latest.items()
            if key in gauges and gauges[key].role is role and reading.time >= since
        }

    def warnings(
        self, gauges: Mapping[str, MeasurementPoint], now: float, max_age: float, *, expected: bool
    ) -> list[str]:
        known = {key: now - reading.time for key, reading in self.latest.items() if key in gauges}
        found = [text for key, text in self.complaints.items() if key in gauges]
        found += [
            f"the last measurement of {key} is stale, so it goes by its own model"
            for key, age in known.items()
            if age > max_age
        ]
        return found + ["it has no measurement, so it goes by its own model"] * (expected and not known)
