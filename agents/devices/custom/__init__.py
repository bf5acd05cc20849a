"""A device that the user defines as a Python class."""

from typing import Any

from msgspec import field

from ....casefile.series.source import InputSource
from ...device import Device
from ...kinds import DeviceSpec, kind


class CustomSpec(DeviceSpec, frozen=True):
    """The keys of a `custom` device."""

    class_path: str = field(name="class")
    """`FILE.py:Name` or `package.module:Name`: [a class of your own](../how-to/custom-devices.md)"""
    parameters: dict[str, Any] = {}
    """the keyword arguments of that class"""

    def own_state_keys(self) -> frozenset[str]:
        """Return the names of the class's parameters."""
        return frozenset(self.parameters)


@kind("custom", CustomSpec)
def build_custom(spec: CustomSpec, source: InputSource) -> Device:
    """Import the user's class and build the device from it."""
    # Imported late, since it needs cvxpy.
    from .user_class import CustomDevice

    return CustomDevice(spec, source)
