"""Turning the coordinator's Final message into a schedule that an LC can follow.

A Final holds only power and reserve. To recover what lies behind them, such as stored energy, the LC repeats its last
proximal step. That also shows whether the plan still suits an LC that was restarted with another file.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..casefile.arrays import Array
from ..casefile.horizon import Horizon
from ..casefile.results.result import FAILURES, AgentSchedule
from ..protocol.codec import MalformedMessage, unpack
from ..protocol.messages import Final
from ..protocol.rows import Row, RowLayout
from .agent_file import Agent
from .device import DeviceDispatch, ProxParameters
from .prox.device_prox import DeviceProx

PROJECTION_RHO = 1e30
"""A penalty so large that costs do not count: the proximal step is then a projection onto the device's limits."""
_RELAXED_PROJECTION = ProxParameters(rho=1e40, reserve_rho=1e40)
_TOLERANCE = 1e-3
# A key is named as a cause of a shortfall if dropping it removes at least this share of the shortfall.
_MIN_RELIEF = 1e-3


class ReceivedPlan(NamedTuple):
    """One LC's part of a Final. `plan`, `target` and `prices` are rows of `layout`."""

    final: Final
    layout: RowLayout
    plan: Array
    target: Array
    prices: Array
    choices: bytes


class PlanFit(Enum):
    """How a plan suits its LC, which may have been restarted with another file since the plan was made."""

    REPRODUCED = auto()
    COSTS_CHANGED = auto()
    INFEASIBLE = auto()


def received_plans(final: Final, slots: int) -> dict[str, ReceivedPlan]:
    """Split a Final into the part of each LC that it names. Raise MalformedMessage if its sizes disagree."""
    count = len(final.names)
    choices = final.choices or [b""] * count
    if len(choices) != count:
        raise MalformedMessage
    layout = RowLayout.on_the_wire(slots, final.plans, count)
    prices = unpack(final.prices, layout.width)
    rows = zip(
        final.names, layout.unpack(final.plans, count), layout.unpack(final.targets, count), choices, strict=True
    )
    return {name: ReceivedPlan(final, layout, plan, target, prices, own) for name, plan, target, own in rows}


def reproduce_plan(agent: Agent, operator: DeviceProx, received: ReceivedPlan) -> tuple[DeviceDispatch, float, PlanFit]:
    """Return the dispatch behind a plan, its cost per hour and its fit. An infeasible plan yields the nearest one."""
    final, layout, plan, target, _, choices = received
    size = agent.device.size
    tolerance = _TOLERANCE * max(min(size, float(np.abs(plan).max())), 1e-3 * size)
    fit = PlanFit.REPRODUCED
    repeated = layout.join(operator.final_prox(layout.split(target), final.rho, choices))
    if np.abs(repeated - plan).max() > tolerance:
        fit = PlanFit.COSTS_CHANGED
        repeated = layout.join(operator.final_prox(layout.split(plan), PROJECTION_RHO, choices))
        if np.abs(repeated - plan).max() > tolerance:
            fit = PlanFit.INFEASIBLE
            plan = repeated
    power = layout.power(repeated)
    return DeviceDispatch(layout.power(plan), layout.reserve(plan), operator.details(power)), operator.cost(power), fit


def own_schedule(
    agent: Agent, operator: DeviceProx, received: ReceivedPlan, horizon: Horizon
) -> tuple[AgentSchedule, bool]:
    """Return a schedule that the LC can follow, and whether the LC may confirm the coordinator's plan."""
    final, layout, plan, target, prices, _ = received
    status = final.status
    can_confirm = True
    shortfall = layout.split(target - plan) if status == "infeasible" else None
    dispatch, cost, fit = reproduce_plan(agent, operator, received)
    details, warnings = details_and_warnings(agent, dispatch, shortfall)
    if fit is PlanFit.INFEASIBLE:
        nearest = layout.join(Row(dispatch.power, dispatch.reserve))
        worst = int(np.abs(nearest - plan).argmax())
        warnings.insert(
            0,
            f"it cannot follow its plan, which has {plan[worst]:.6g} in slot {worst % layout.slots + 1} where it "
            f"can reach {nearest[worst]:.6g}; this is the nearest schedule that it can follow",
        )
        if status not in FAILURES:
            status = "degraded"
            can_confirm = False
    elif fit is PlanFit.COSTS_CHANGED and status == "optimal":
        warnings.insert(0, "its costs are not those that the plan was made with, so the plan may not be optimal")
    return AgentSchedule(
        name=agent.name,
        kind=agent.device.kind,
        status=status,
        run_id=final.run_id,
        horizon=horizon,
        power=dispatch.power.tolist(),
        reserve=dispatch.reserve.tolist(),
        price=layout.power(prices).tolist(),
        reserve_price=layout.reserve(prices).tolist(),
        cost=cost * horizon.slot_hours,
        details=details,
        warnings=warnings,
    ), can_confirm


def details_and_warnings(
    agent: Agent, dispatch: DeviceDispatch, shortfall: Row | None
) -> tuple[dict[str, list[float]], list[str]]:
    """Return the details and the warnings of a dispatch. `shortfall` is what the grid lacks, if it cannot balance."""
    review = agent.device.review(dispatch)
    details = {key: values.tolist() for key, values in (dispatch.details | review.details).items()}
    causes = [] if shortfall is None else _shortfall_causes(agent, dispatch, shortfall)
    return details, agent.warnings + review.warnings + causes


def _shortfall_causes(agent: Agent, dispatch: DeviceDispatch, shortfall: Row) -> list[str]:
    """Return a sentence for each energy requirement without which the device could make up part of the shortfall."""
    layout = RowLayout(len(shortfall.power), shortfall.reserve is not None)
    target = layout.join(Row(dispatch.power, dispatch.reserve)) + layout.join(shortfall)
    causes = []
    for key, relaxed in agent.device.without_energy_needs().items():
        plan = DeviceProx(relaxed, agent.name, "direct").prox(layout.split(target), _RELAXED_PROJECTION)
        if np.linalg.norm(target - layout.join(plan)) < (1 - _MIN_RELIEF) * np.linalg.norm(layout.join(shortfall)):
            causes.append(f"its {key} is a cause of the shortfall: with a lower one, less would be missing")
    return causes
