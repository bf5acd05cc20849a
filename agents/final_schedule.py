"""From the coordinator's last word to an LC's own schedule."""

from enum import Enum, auto

import numpy as np

from ..casefile.arrays import Array
from ..casefile.horizon import Horizon
from ..casefile.results.result import FAILURES, AgentSchedule
from ..protocol.codec import MalformedMessage
from ..protocol.messages import Final
from ..protocol.rows import Row, RowLayout
from .agent_file import Agent
from .device import DeviceDispatch, ProxParameters
from .prox.device_prox import DeviceProx

COST_BLIND_RHO = 1e30
_TOLERANCE = 1e-3


class Fit(Enum):
    """How a plan suits its LC, which may have been restarted with another file since the plan was made."""

    ITS_OWN = auto()
    OTHER_COSTS = auto()
    OUT_OF_REACH = auto()


def choices_in(final: Final) -> list[bytes]:
    if final.choices and len(final.choices) != len(final.names):
        raise MalformedMessage
    return final.choices or [b""] * len(final.names)


def followable(
    agent: Agent, operator: DeviceProx, layout: RowLayout, plan: Array, target: Array, rho: float, choices: bytes
) -> tuple[DeviceDispatch, float, Fit]:
    """The plan, or else the nearest that it can follow, with what lies behind it and its cost per hour."""
    fit, repeated = Fit.ITS_OWN, layout.join(operator.final_prox(layout.split(target), rho, choices))
    size = agent.device.size
    tolerance = _TOLERANCE * max(min(size, float(np.abs(plan).max())), 1e-3 * size)
    if np.abs(repeated - plan).max() > tolerance:
        fit, repeated = Fit.OTHER_COSTS, layout.join(operator.final_prox(layout.split(plan), COST_BLIND_RHO, choices))
        if np.abs(repeated - plan).max() > tolerance:
            fit, plan = Fit.OUT_OF_REACH, repeated
    power = layout.power(repeated)
    return DeviceDispatch(layout.power(plan), layout.reserve(plan), operator.details(power)), operator.cost(power), fit


def own_schedule(
    agent: Agent,
    operator: DeviceProx,
    final: Final,
    horizon: Horizon,
    layout: RowLayout,
    plan: Array,
    target: Array,
    prices: Array,
    choices: bytes,
) -> tuple[AgentSchedule, bool]:
    """Always one that it can follow, and whether it may confirm it."""
    status, doubts, is_the_plan = final.status, [], True
    missing = layout.split(target - plan) if status == "infeasible" else None
    outcome, cost, fit = followable(agent, operator, layout, plan, target, final.rho, choices)
    if fit is Fit.OUT_OF_REACH:
        nearest = layout.join(Row(outcome.power, outcome.reserve))
        place = int(np.abs(nearest - plan).argmax())
        doubts.append(
            f"it cannot follow its plan, which has {plan[place]:.6g} in slot {place % layout.slots + 1} where it "
            f"can reach {nearest[place]:.6g}; this is the nearest schedule that it can follow"
        )
        if status not in FAILURES:
            status, is_the_plan = "degraded", False
    elif fit is Fit.OTHER_COSTS and status == "optimal":
        doubts.append("its costs are not those that the plan was made with, so the plan may not be optimal")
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


_COST_BLIND = ProxParameters(rho=1e40, reserve_rho=1e40)
_LEAST_RELIEF = 1e-3


def conclude(agent: Agent, outcome: DeviceDispatch, missing: Row | None) -> tuple[dict[str, list[float]], list[str]]:
    """Its details and its warnings. `missing` is what the grid lacks, if it cannot balance."""
    review = agent.device.review(outcome)
    details = {key: values.tolist() for key, values in (outcome.details | review.details).items()}
    return details, agent.warnings + review.warnings + ([] if missing is None else _own_causes(agent, outcome, missing))


def _own_causes(agent: Agent, outcome: DeviceDispatch, missing: Row) -> list[str]:
    """The keys without which it could make up some of what is missing."""
    layout = RowLayout(len(missing.power), missing.reserve is not None)
    target = layout.join(Row(outcome.power, outcome.reserve)) + layout.join(missing)
    causes = []
    for key, relaxed in agent.device.without_energy_needs().items():
        plan = DeviceProx(relaxed, agent.name, "direct").prox(layout.split(target), _COST_BLIND)
        if np.linalg.norm(target - layout.join(plan)) < (1 - _LEAST_RELIEF) * np.linalg.norm(layout.join(missing)):
            causes.append(f"its {key} is a cause of the shortfall: with a lower one, less would be missing")
    return causes
