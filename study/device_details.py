"""Reading an LC's own schedule device by device."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..agents.committable import Commitment, Committable
from ..agents.kinds import display_of
from ..casefile.arrays import Array
from ..casefile.results.replay import member_tables
from ..casefile.results.result import AgentSchedule


@dataclass(frozen=True)
class DeviceData:
    """The power and the detail series of one device, which may be alone or in a site."""

    name: str
    power: Array
    details: dict[str, Array]
    kind: str | None = None
    """None for a device in a site, since a schedule holds only the kind of its LC."""


def commitment_in(details: Mapping[str, Any], device: Committable) -> Commitment:
    """Return the commitment in a dispatch's details: the reverse of `Committable.commitment_details`.

    Raises KeyError if a switch is not among the details.
    """
    rows = device.commitment_details(np.eye(device.switches, dtype=bool))
    return np.array([details[key] for key in sorted(rows, key=lambda key: int(rows[key].argmax()))]) > 0.5


def devices_of(schedule: AgentSchedule) -> list[DeviceData]:
    """Return the devices in an LC's schedule that have details, named `site/device` within a site."""
    by_member: dict[str, dict[str, Array]] = {}
    for key, values in schedule.distinct_details.items():
        member, _, quantity = key.rpartition("/")
        by_member.setdefault(member, {})[quantity] = np.array(values)
    return [
        DeviceData(
            f"{schedule.name}/{member}" if member else schedule.name,
            details.get("power", np.array(schedule.power)),
            details,
            None if member else schedule.kind,
        )
        for member, details in by_member.items()
    ]


def store_ratings(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, float]]:
    """Return the energy ratings in the LCs' checked tables, by name or `site/device`. Series are left out."""
    ratings = {}
    for name, table in {**tables, **member_tables(tables)}.items():
        if keys := display_of(table["kind"]).rating_keys:
            ratings[name] = {key: float(table[key]) for key in keys if isinstance(table.get(key), int | float)}
    return ratings
