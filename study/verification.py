"""Following each LC's published plan, to see whether its hardware could."""

from pathlib import Path

import msgspec
import numpy as np

from ..agents.device import Outcome
from ..casefile.files import read_bytes
from ..casefile.result import SCHEDULES_FOLDER, AgentSchedule, Result
from ..runtime.case import Case

_TOLERANCE = 1e-4


def breaches(case: Case, result: Result, folder: Path) -> list[str]:
    """The limits that the plans would break. `folder` is the run's `out`, where the LCs left their details."""
    absent = {*result.unconfirmed_agents, *(result.lost_agents if result.is_masked else ())}
    schedules = {name: _read(folder, name) for name in case.names if name not in absent}
    power = {name: schedule.power for name, schedule in schedules.items()} if result.is_masked else result.power
    scale = max(float(np.abs(series).max()) for series in (result.fixed_load, *power.values()))
    found = []
    for agent in case.load_agents():
        if agent.name in absent:
            continue
        schedule = schedules[agent.name]
        details = {key: np.array(values) for key, values in schedule.details.items()}
        outcome = Outcome(np.array(power[agent.name]), np.array(schedule.reserve), details)
        tolerance = _TOLERANCE * min(agent.device.size, scale or agent.device.size)
        found += [f"{agent.name}: {text}" for text in agent.device.breaches(outcome, tolerance)]
    if result.is_masked and absent <= set(result.lost_agents):
        errors = np.abs(sum(map(np.array, power.values())) - np.array(result.total_power))
        if errors.max() > _TOLERANCE * (scale or 1.0):
            found.append(f"the LCs' own plans do not add up to the result's total in slot {errors.argmax() + 1}")
    return found


def _read(folder: Path, name: str) -> AgentSchedule:
    path = folder / SCHEDULES_FOLDER / f"{name}.schedule.json"
    return msgspec.json.decode(read_bytes(path, 2**32), type=AgentSchedule)
