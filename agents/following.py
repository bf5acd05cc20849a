"""What `replay` and `operate` share in an LC: making it ready for a window, and going by a plan that may not fit."""

from collections.abc import Mapping

import numpy as np

from ..casefile.errors import CaseError
from ..casefile.source import Array, Source
from ..protocol.rows import Row
from .catalog import Agent, AgentFile
from .device import Outcome
from .final import COST_BLIND_RHO
from .parts.idle import Idle
from .steps.fallback import FallbackStepper

_ROUNDING, _FAR = 1e-7, 1e3


def build_or_idle(file: AgentFile, source: Source) -> Agent:
    try:
        return file.build(source)
    except CaseError as error:
        idle = Idle(file.kind, source.horizon.slots, source.carried)
        return Agent(file.name, idle, False, [], [f"it stands idle, since {error}"])


def nearest_outcome(stepper: FallbackStepper, wanted: Array, size: float) -> Outcome:
    """The first slot comes first, since the others count on it now, and the rest may yet be planned again."""

    def nearest(target: Array) -> Array:
        return stepper.settle(Row(target), COST_BLIND_RHO).power

    power = nearest(wanted)
    if abs(lack := wanted[0] - power[0]) > _ROUNDING * size:
        pulled = wanted.copy()
        pulled[0] += _FAR * size * np.sign(lack)
        furthest = nearest(pulled)
        reach = (furthest[0] - power[0]) / lack
        power = nearest(power + (furthest - power) / max(reach, 1))
    return Outcome(power, np.zeros(len(power)), stepper.details(power))


def shown(details: Mapping[str, Array]) -> dict[str, Array]:
    """Without the percentiles of scenarios, and what only the site itself needs."""
    return {
        key: values
        for key, values in details.items()
        if not (own := key.rpartition("/")[2]).rpartition("_p")[2].isdigit() and own != "spare"
    }
