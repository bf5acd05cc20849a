"""The quantities that a party can be told by measurement. Devices declare them, and `telemetry.py` applies them."""

from enum import Enum, auto
from typing import NamedTuple


class MeasurementRole(Enum):
    """The ways in which a measured value is used."""

    STATE = auto()
    """The value replaces a part of the device's state, from which the model goes on."""
    PRESENT = auto()
    """While the value is fresh, it replaces that of a series in the present slot."""
    FLOW = auto()
    """The value is what really flows, and replaces the setpoint when the state is advanced."""


class MeasurementPoint(NamedTuple):
    """A quantity that can be measured, with its plausible range and a description for the user."""

    role: MeasurementRole
    low: float
    high: float
    meaning: str
    series: str = ""
    """The key of the series whose history the measurements extend, if there is one."""
