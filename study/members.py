"""An LC's own schedule, device by device."""

from dataclasses import dataclass

import numpy as np

from ..casefile.result import AgentSchedule
from ..casefile.source import Array


@dataclass(frozen=True)
class DeviceData:
    """What one device, alone or in a site, knows beyond its power."""

    name: str
    power: Array
    details: dict[str, Array]


def devices_of(schedule: AgentSchedule) -> list[DeviceData]:
    by_member: dict[str, dict[str, Array]] = {}
    for key, values in schedule.details.items():
        member, _, quantity = key.rpartition("/")
        by_member.setdefault(member, {})[quantity] = np.array(values)
    return [
        DeviceData(
            f"{schedule.name}/{member}" if member else schedule.name,
            details.get("power", np.array(schedule.power)),
            details,
        )
        for member, details in by_member.items()
    ]
