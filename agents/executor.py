"""What `replay` and `operate` share in an LC: making it ready for a window, and going by a plan that may not fit."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from ..casefile.arrays import Array
from ..casefile.errors import CaseError
from ..casefile.series.source import InputSource
from ..protocol.rows import Row
from .agent_file import Agent, AgentFile
from .committable import Committable
from .device import Device, DeviceDispatch, ProxFailed, ProxParameters
from .devices.common.idle import IdleDevice
from .final_schedule import COST_BLIND_RHO
from .prox.device_prox import DeviceProx

_ROUNDING, _FAR = 1e-7, 1e3

SlotChoices = list[list[bool]]
"""For each slot, the position of each switch. It may end early, or be empty in a slot, where there is no plan."""


def build_or_idle(file: AgentFile, source: InputSource) -> Agent:
    try:
        return file.build(source)
    except CaseError as error:
        idle = IdleDevice(file.kind, source.horizon.slots, source.state)
        return Agent(file.name, idle, False, [], [f"it stands idle, since {error}"])


def by_slot(choices: bytes, slots: int) -> SlotChoices:
    if not choices or len(choices) % slots:
        return []
    return (np.frombuffer(choices, np.uint8).reshape(-1, slots).T != 0).tolist()


def _kept_choices(device: Device, wanted: Array, planned: SlotChoices) -> bytes:
    """Those of its plan wherever it can keep them, since power alone does not tell whether a unit is on."""
    if not isinstance(device, Committable):
        return b""
    pressure = np.zeros((device.switches, len(wanted)), np.int8)
    for slot, positions in enumerate(planned[: len(wanted)]):
        if len(positions) == device.switches:
            pressure[:, slot] = np.where(positions, 1, -1)
    if pressure.all():
        with suppress(ProxFailed):
            device.with_commitment(pressure > 0)
            return (pressure > 0).tobytes()
    terms = ProxParameters(COST_BLIND_RHO, COST_BLIND_RHO)
    return device.choose(Row(wanted), terms, None, pressure if pressure.any() else None).tobytes()


def nearest_outcome(operator: DeviceProx, wanted: Array, device: Device, planned: SlotChoices) -> DeviceDispatch:
    """The first slot comes first, since the others count on it now, and the rest may yet be planned again."""
    size, choices = device.size, _kept_choices(device, wanted, planned)

    def nearest(target: Array) -> Array:
        return operator.final_prox(Row(target), COST_BLIND_RHO, choices).power

    power = nearest(wanted)
    if abs(lack := wanted[0] - power[0]) > _ROUNDING * size:
        pulled = wanted.copy()
        pulled[0] += _FAR * size * np.sign(lack)
        furthest = nearest(pulled)
        reach = (furthest[0] - power[0]) / lack
        power = nearest(power + (furthest - power) / max(reach, 1))
    return DeviceDispatch(power, np.zeros(len(power)), operator.details(power))


def shown(details: Mapping[str, Array]) -> dict[str, Array]:
    """Without the percentiles of scenarios, and what only the site itself needs."""
    return {
        key: values
        for key, values in details.items()
        if not (own := key.rpartition("/")[2]).rpartition("_p")[2].isdigit() and own != "spare"
    }
