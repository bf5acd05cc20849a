"""The quantities that a party can be told by measurement. Devices declare them, and `telemetry.py` applies them."""

from enum import Enum, auto
from math import inf
from typing import NamedTuple

from msgspec import Struct


class MeasurementRole(Enum):
    """The ways in which a measured value is used."""

    STATE = auto()
    """The value replaces a part of the device's state, from which the model goes on."""
    PRESENT = auto()
    """While the value is fresh, it replaces that of a series in the present slot."""
    FLOW = auto()
    """The value is what really flows, and replaces the setpoint when the state is advanced."""
    SETTING = auto()
    """The value holds until it is sent again, also across restarts, and never goes stale."""


class MeasurementPoint(NamedTuple):
    """A quantity that can be measured, with its plausible range and a description for the user."""

    role: MeasurementRole
    low: float
    high: float
    meaning: str
    series: str = ""
    """The key of the series whose history the measurements extend, if there is one."""
    state_key: str = ""
    """The key of the state that the value sets, if not the point's own. In a site, it needs no "NAME/" before it."""
    scale: float = 1.0
    """The factor from the measured value to that of the state. `low` and `high` are in the measured unit."""
    cap: float = inf
    """The power to which the device is curtailed. A reading near or above it is only a lower bound."""
    is_rated: bool = True
    """False if the range comes only from a forecast, so that a plausible value beyond it is believed."""

    def target(self, key: str) -> str:
        """Return the path in the state that is set by this point, whose own key is `key`."""
        if not self.state_key:
            return key
        member, slash, _ = key.rpartition("/")
        return self.state_key if "/" in self.state_key else member + slash + self.state_key


class Reading(Struct, frozen=True, array_like=True):
    """One measured value and its time."""

    time: float
    value: float
