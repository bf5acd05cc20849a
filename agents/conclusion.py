"""What an LC has to say of its finished plan."""

import numpy as np

from ..protocol.rows import Row, RowLayout
from .agent_file import Agent
from .device import Outcome, Terms
from .prox.device_prox import FallbackStepper

_COST_BLIND = Terms(rho=1e40, reserve_rho=1e40)
_LEAST_RELIEF = 1e-3


def conclude(agent: Agent, outcome: Outcome, missing: Row | None) -> tuple[dict[str, list[float]], list[str]]:
    """Its details and its warnings. `missing` is what the grid lacks, if it cannot balance."""
    review = agent.device.review(outcome)
    details = {key: values.tolist() for key, values in (outcome.details | review.details).items()}
    return details, agent.warnings + review.warnings + ([] if missing is None else _own_causes(agent, outcome, missing))


def _own_causes(agent: Agent, outcome: Outcome, missing: Row) -> list[str]:
    """The keys without which it could make up some of what is missing."""
    layout = RowLayout(len(missing.power), missing.reserve is not None)
    target = layout.join(Row(outcome.power, outcome.reserve)) + layout.join(missing)
    causes = []
    for key, relaxed in agent.device.without_needs().items():
        plan = FallbackStepper(relaxed, agent.name, "direct").step(layout.split(target), _COST_BLIND)
        if np.linalg.norm(target - layout.join(plan)) < (1 - _LEAST_RELIEF) * np.linalg.norm(layout.join(missing)):
            causes.append(f"its {key} is a cause of the shortfall: with a lower one, less would be missing")
    return causes
