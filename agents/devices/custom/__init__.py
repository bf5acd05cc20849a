"""A device of the user's own."""

from typing import Any

from msgspec import field

from ....casefile.series.source import InputSource
from ...device import Device
from ...kinds import DeviceSpec, kind


class CustomSpec(DeviceSpec, frozen=True):
    class_path: str = field(name="class")
    """`FILE.py:Name` or `package.module:Name`: [a class of your own](../how-to/custom-devices.md)"""
    parameters: dict[str, Any] = {}
    """its arguments"""


@kind("custom", CustomSpec)
def build_custom(spec: CustomSpec, source: InputSource) -> Device:
    # Imported late, since it needs cvxpy.
    from .user_class import CustomDevice

    return CustomDevice(spec, source)
