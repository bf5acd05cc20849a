"""The interface of every device. Power is injection into the bus, so a load's is negative.

A device is built afresh for each horizon, from its keys and an `InputSource`. Only `size` and `model` are required.
Everything else has a default, and a kind overrides what it needs:

    speed               direct_prox, supply_curve, ties, power_range
    a finished plan     review, violations
    rolling dispatch    advance, measurement_points, fallback_power, without_energy_needs
    live control        commands, expected_power, reason
    restrictions        with_fixed_power, fixed_commands, idle_details (see restrictions.py)
    a group of devices  members, member_limits
    `evaluate`          uncertainty
    baseline rules      baseline_role, offer, unit_status, details_at, unmet_energy
    perfect foresight   observation, foresight_keys, set_foresight_needs

A kind's keys, and how it is labelled and drawn, are registered with `kinds.kind`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..casefile.arrays import Array, Flags
from ..casefile.settings import Units
from ..live.measurements import MeasurementPoint, MeasurementRole
from ..protocol.messages import CommitmentMode, SearchRequest, Ties
from ..protocol.rows import Row
from .baseline import BaselineRole, Offer, ReplayRecord, UnitStatus
from .prox.supply_curves import SupplyCurve

if TYPE_CHECKING:
    import cvxpy as cp

    from .uncertainty import Uncertainty

UNCHECKED = "its limits were not checked"
AVAILABLE_POINT = {"available": MeasurementPoint(MeasurementRole.SETTING, 0.0, 1.0, "whether it is in service")}

Commands = dict[str, list[str | float | None]]
"""What equipment is told besides its power, for each slot: "mode" or "limit", or NAME/KEY in a site."""


@dataclass(frozen=True)
class Model:
    """A device's optimisation model in cvxpy, in the case's units.

    `cost` is per hour, summed over the slots. `headroom` is the reserve that the device can offer.
    """

    power: "cp.Expression"
    cost: Any
    constraints: list[Any]
    headroom: Any = None
    details: dict[str, Any] = field(default_factory=dict)
    cycling: Any = None
    """The power that the device's storage discharges, summed over the slots. Tie-breaking penalises it."""
    shares: Array | None = None
    """The share of each slot that is planned, if the constraints count by it. The penalty then does too."""
    cost_by_shares: Callable[[Array], Any] | None = None
    """Returns the cost with each slot counted by its share. None if `cost` serves as it is."""

    def weighted_cost(self, shares: Array | None) -> Any:
        """Return the cost with each slot counted by its share. None stands for whole slots."""
        return self.cost if shares is None or self.cost_by_shares is None else self.cost_by_shares(shares)


@dataclass(frozen=True)
class DeviceDispatch:
    """A device's part of a finished plan. `details` are series that only its LC knows."""

    power: Array
    reserve: Array
    details: dict[str, Array]


@dataclass(frozen=True)
class DispatchReview:
    """What a device adds to its finished plan: further series, and sentences for its owner."""

    details: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class SlotPart(NamedTuple):
    """The share of a slot that is executed, and whether that share reaches the slot's end."""

    share: float = 1.0
    ends_slot: bool = True


WHOLE_SLOT = SlotPart()


@dataclass(frozen=True)
class StateUpdate:
    """The result of executing the first slot of a plan, or a part of that slot."""

    cost: float | None
    """The money really spent. None if the device cannot separate one slot's cost from that of its plan."""
    state: dict[str, Any] = field(default_factory=dict)
    """The state that the next window receives as `InputSource.state`."""
    facts: dict[str, float] = field(default_factory=dict)
    """Values to record for the slot, which override the planned details of the same names."""


class PowerRange(NamedTuple):
    """The lowest power in each slot, and the highest power together with reserve."""

    low: Array | float
    high: Array | float


class ProxFailed(Exception):
    """One method could not solve a proximal step, or the step is infeasible. Another method may be tried."""


class ProxParameters(NamedTuple):
    """The parameters of a proximal step: the penalties for power and reserve, and how commitment is treated."""

    rho: float
    reserve_rho: float
    tie_break: float = 0.0
    """A price added to each unit that storage discharges."""
    mode: CommitmentMode = "choose"
    choices: bytes = b""
    nudge: int = 0
    search: SearchRequest | None = None


class ProximalOperator(ABC):
    """A solver of one device's proximal step. `cost` and `details` take the power of the latest `prox`."""

    choices = b""
    """The commitment behind the latest plan, if the device has one."""
    settling_weight = 0.0
    """The least tie-break, over ρ, that keeps waste out of the flows behind a plan. 0 if none is needed."""

    @abstractmethod
    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return the plan that minimises cost + ρ/2·‖plan − target‖², where power and reserve each have their own ρ."""

    @abstractmethod
    def cost(self, power: Array) -> float:
        """Return the latest plan's cost per hour, summed over the slots."""

    def details(self, power: Array) -> dict[str, Array]:
        """Return the latest plan's further series, such as stored energy."""
        return {}


class Device(ABC):
    """One device over one horizon."""

    kind: str = ""
    """The kind's name, as the LC's file gives it."""
    provides_reserve = False
    is_real = True
    """False for the stand-in of a device that could not be built."""
    size: float
    """About the largest power that the device can give or take, for scaling."""
    baseline_role = BaselineRole.DISPATCHABLE
    """How the rule-based baselines treat the device."""

    @abstractmethod
    def model(self, base: float) -> Model:
        """Return the cvxpy model. Its variables are per-unit of `base`, which keeps solvers accurate in W as in MW."""

    def direct_prox(self) -> ProximalOperator | None:
        """Return an operator that solves the proximal step without cvxpy, or None if there is none."""
        return self if isinstance(self, ProximalOperator) else None

    def supply_curve(self) -> SupplyCurve | None:
        """Return the power given at each price, or None if the slots are coupled.

        A device that has a supply curve must be its own `ProximalOperator`.
        """
        return None

    def ties(self, rho: float) -> Ties | None:
        """Return at which prices the device's storage could cycle at no cost, or None if it has no storage."""
        return None

    def power_range(self) -> PowerRange:
        """Return limits that no plan passes. The commitment search uses their sums, so tighter ones speed it up."""
        return PowerRange(-np.inf, np.inf)

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        """Return the series and warnings that the device adds to a finished plan."""
        return DispatchReview()

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Return the cost and the next state that come of executing a plan's first slot, or a part of that slot."""
        return StateUpdate(None)

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        """Return what can be measured of the device. State and present values are keyed as in `InputSource.state`."""
        return {
            "power": MeasurementPoint(
                MeasurementRole.FLOW, -2 * self.size, 2 * self.size, "the power that it gives to the bus"
            )
        } | AVAILABLE_POINT

    def commands(self, dispatch: DeviceDispatch, prices: Array) -> Commands:
        """Return what the equipment must be told, besides its power, to carry out a plan with these prices."""
        return {}

    def expected_power(self, dispatch: DeviceDispatch, prices: Array) -> dict[str, tuple[float, float]]:
        """Return, for "power" or NAME/power, the range in the first slot that counts as following the plan."""
        return {"power": (float(dispatch.power[0]), float(dispatch.power[0]))}

    def reason(self, dispatch: DeviceDispatch, prices: Array, units: Units) -> str:
        """Return one sentence for an operator on why the device does what it does in the first slot."""
        power = float(dispatch.power[0])
        action = "Giving power" if power > 0 else "Taking power"
        if abs(power) <= 1e-3 * self.size:
            action = "Idle"
        price = price_text(prices[0], units)
        return f"{action}, because that is cheapest within its limits while power is worth {price}."

    def with_fixed_power(self, wanted: Array) -> "tuple[Device, Array] | None":
        """Return the convex device held as near to `wanted` as it can be, and the powers that it is then held at.

        NaN stands for a free slot, and earlier slots come first. None has this done from `supply_curve` or `model`.
        """
        return None

    def fixed_commands(self, dispatch: DeviceDispatch, is_fixed: Flags, prices: Array) -> Commands:
        """Return `commands`, changed so that the equipment gives exactly the plan's power in the fixed slots."""
        return self.commands(dispatch, prices)

    def idle_details(self, slots: int) -> dict[str, Array]:
        """Return the details of a plan in which the device is off throughout."""
        return {key: np.full(slots, values[0]) for key, values in self.details_at(0.0).items()}

    def fallback_power(self) -> Array | float:
        """Return the power that the device comes as near to as it can when it has no plan."""
        return 0.0

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return a sentence for each limit that following a plan would break by more than `tolerance`, a power.

        By default, the plan is tested against the constraints of `model`. A kind's own check is quicker, and is
        independent of its model and its proximal step. A check that cannot tell returns `unchecked`, never an empty
        list.
        """
        # Imported late, since it needs cvxpy.
        from .devices.common.model_check import model_violations

        return model_violations(self, dispatch, tolerance)

    def without_energy_needs(self) -> dict[str, "Device"]:
        """Return, for each key by which the device asks for energy, the device as it would be without that key."""
        return {}

    def members(self) -> dict[str, "Device"]:
        """Return the devices within this one by name. Only a group, such as a site, has any."""
        return {}

    def member_limits(self) -> tuple[Array, Array] | None:
        """Return the lower and upper limit on the summed power of the `members`, or None if there is no limit."""
        return None

    def uncertainty(self) -> "Uncertainty | None":
        """Return the uncertain quantity that `evaluate` tests the device's plan on, or None if it has none."""
        return None

    def offer(self, need_price: float) -> Offer | None:
        """Return what the device can do in the first slot, and at what marginal cost, under a baseline rule.

        Energy that the device still needs is bid for at `need_price`. None has the offer worked out from `model`.
        """
        curve = self.supply_curve()
        return None if curve is None else Offer.first_slot_of(curve)

    def unit_status(self, need_price: float) -> UnitStatus | None:
        """Return whether a baseline rule may start or stop the device in the first slot. None if it never stops."""
        return None

    def details_at(self, power: float) -> dict[str, Array]:
        """Return the first slot's details, which `advance` needs, when a baseline rule takes this power."""
        return {}

    def unmet_energy(self, power: float) -> float:
        """Return the energy that falls due at the end of the first slot and is still lacking after this power."""
        return 0.0

    def observation(self) -> dict[str, Array]:
        """Return what perfect foresight must remember of the first slot, beyond the values of the device's series."""
        return {}

    def foresight_keys(self, record: ReplayRecord) -> dict[str, Any]:
        """Return the keys of the device's file to change for one plan of a replay's whole span. None removes a key."""
        return {}

    def set_foresight_needs(self, window_device: Any, record: ReplayRecord) -> None:
        """On the device built for the whole span, impose the needs of `window_device` that no key can express."""
        return None


def largest(*limits: Array | float) -> float:
    """Return the largest magnitude among the values, or 1 if all are zero."""
    return max(float(np.abs(limit).max()) for limit in limits) or 1.0


def price_text(price: float, units: Units) -> str:
    """Return a price as a sentence gives it, with its unit if the case has one."""
    return f"{round(float(price), 8):z.3g} {units.price}".rstrip()


def if_partial(shares: Array) -> Array | None:
    """Return the slots' shares for `Model.shares`, or None if the first slot is whole."""
    return shares if shares[0] < 1 else None


def unchecked(cause: str) -> list[str]:
    """Return what `Device.violations` gives when it cannot tell whether a plan keeps within the limits."""
    return [f"{UNCHECKED}, since {cause}"]


def out_of_bounds(
    what: str, values: Array, low: Array | float, high: Array | float, tolerance: Array | float
) -> list[str]:
    """Return a sentence on the slot in which `values` lie furthest beyond their limits, if there is such a slot."""
    nearest = np.minimum(np.maximum(values, low), high)
    excess = np.abs(values - nearest) - tolerance
    if not len(values) or excess.max() <= 0:
        return []
    slot = int(excess.argmax())
    return [f"{what} is {values[slot]:.6g} in slot {slot + 1}, beyond its limit of {nearest[slot]:.6g}"]
