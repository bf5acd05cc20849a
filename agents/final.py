"""From the coordinator's last word to an LC's own schedule."""

import numpy as np

from ..casefile.horizon import Horizon
from ..casefile.result import FAILURES, AgentSchedule
from ..casefile.source import Array
from ..protocol.messages import Final
from ..protocol.rows import RowLayout
from .catalog import Agent
from .conclusion import conclude
from .device import Outcome
from .steps.fallback import FallbackStepper

_TOLERANCE, _COST_BLIND_RHO = 1e-3, 1e30


def own_schedule(
    agent: Agent,
    stepper: FallbackStepper,
    final: Final,
    horizon: Horizon,
    layout: RowLayout,
    plan: Array,
    target: Array,
    prices: Array,
) -> tuple[AgentSchedule, bool]:
    """Always one that it can follow, and whether that is the plan.

    The plan may have been made with an earlier process, which had another file.
    """
    status, doubts, is_the_plan = final.status, [], True
    missing = layout.split(target - plan) if status == "infeasible" else None
    repeated = layout.join(stepper.settle(layout.split(target), final.rho))
    size = agent.device.size
    tolerance = _TOLERANCE * max(min(size, float(np.abs(plan).max())), 1e-3 * size)
    if np.abs(repeated - plan).max() > tolerance:
        repeated = layout.join(stepper.settle(layout.split(plan), _COST_BLIND_RHO))
        place = int(np.abs(repeated - plan).argmax())
        if abs(repeated[place] - plan[place]) > tolerance:
            doubts.append(
                f"it cannot follow its plan, which has {plan[place]:.6g} in slot {place % layout.slots + 1} where it "
                f"can reach {repeated[place]:.6g}; this is the nearest schedule that it can follow"
            )
            plan = repeated
            if status not in FAILURES:
                status, is_the_plan = "degraded", False
        elif status == "optimal":
            doubts.append("its costs are not those that the plan was made with, so the plan may not be optimal")
    power = layout.power(repeated)
    outcome, cost = Outcome(layout.power(plan), layout.reserve(plan), stepper.details(power)), stepper.cost(power)
    details, warnings = conclude(agent, outcome, missing)
    return AgentSchedule(
        name=agent.name,
        kind=agent.device.kind,
        status=status,
        run_id=final.run_id,
        horizon=horizon,
        power=outcome.power.tolist(),
        reserve=outcome.reserve.tolist(),
        price=layout.power(prices).tolist(),
        reserve_price=layout.reserve(prices).tolist(),
        cost=cost * horizon.slot_hours,
        details=details,
        warnings=doubts + warnings,
    ), is_the_plan
