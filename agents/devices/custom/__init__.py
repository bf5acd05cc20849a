"""A device that the user defines as a Python class."""

from typing import Any

from msgspec import field

from ....casefile.series.source import InputSource
from ...device import Device
from ...kinds import DeviceSpec, kind
from ...restrictions import RESTRICTION_KEYS

KEPT_APART = "its own keys are kept apart"
"""The mark of a state in which the class's keys cannot be taken for restrictions, since they have been renamed."""


class CustomSpec(DeviceSpec, frozen=True):
    """The keys of a `custom` device."""

    class_path: str = field(name="class")
    """`FILE.py:Name` or `package.module:Name`: [a class of your own](../how-to/custom-devices.md)"""
    parameters: dict[str, Any] = {}
    """the keyword arguments of that class"""

    def own_state_keys(self, source: InputSource) -> frozenset[str]:
        """Return the names that the class takes, if the state was stored before such keys were kept apart."""
        if KEPT_APART in source.state or RESTRICTION_KEYS.isdisjoint(source.state):
            return frozenset()
        from .user_class import UserClass

        return UserClass(self, source).clashing_names()


@kind("custom", CustomSpec)
def build_custom(spec: CustomSpec, source: InputSource) -> Device:
    """Import the user's class and build the device from it."""
    # Imported late, since it needs cvxpy.
    from .user_class import CustomDevice

    return CustomDevice(spec, source)
