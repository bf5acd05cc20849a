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
    found = []
    scale = max(float(np.abs(series).max()) for series in (result.fixed_load, *result.power.values()))
    for agent in case.load_agents():
        if agent.name in result.unconfirmed_agents:
            continue
        path = folder / SCHEDULES_FOLDER / f"{agent.name}.schedule.json"
        schedule = msgspec.json.decode(read_bytes(path, 2**32), type=AgentSchedule)
        details = {key: np.array(values) for key, values in schedule.details.items()}
        outcome = Outcome(np.array(result.power[agent.name]), np.array(schedule.reserve), details)
        tolerance = _TOLERANCE * min(agent.device.size, scale or agent.device.size)
        found += [f"{agent.name}: {text}" for text in agent.device.breaches(outcome, tolerance)]
    return found
