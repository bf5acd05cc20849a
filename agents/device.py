"""What every device offers. Power is injection into the bus, so a load's is negative."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..casefile.arrays import Array
from ..live.measurements import MeasurementPoint, MeasurementRole
from ..protocol.messages import CommitmentMode, Ties
from ..protocol.rows import Row
from .baseline import BaselineRole, Offer, ReplayRecord, UnitStatus
from .prox.supply_curves import SupplyCurve

if TYPE_CHECKING:
    import cvxpy as cp

    from .uncertainty import Uncertainty

UNCHECKED = "its limits were not checked"


@dataclass(frozen=True)
class Model:
    """A device in cvxpy, in the case's units. `cost` is per hour, summed over the slots."""

    power: "cp.Expression"
    cost: Any
    constraints: list[Any]
    headroom: Any = None
    details: dict[str, Any] = field(default_factory=dict)
    cycling: Any = None
    """The power that its stores discharge, summed over the slots."""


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
    """Of a slot."""

    share: float = 1.0
    ends_slot: bool = True


WHOLE_SLOT = SlotPart()


@dataclass(frozen=True)
class StateUpdate:
    """What comes of carrying out the first slot of a plan, or a part of it."""

    cost: float | None
    """What that really costs, in money. None if the device cannot tell it from the others."""
    state: dict[str, Any] = field(default_factory=dict)
    """It comes back as `InputSource.state` in the next window."""
    facts: dict[str, float] = field(default_factory=dict)


class ProxFailed(Exception):
    """This way cannot solve this turn. Another may."""


class ProxParameters(NamedTuple):
    """What a turn weighs beside the device's own cost."""

    rho: float
    reserve_rho: float
    tie_break: float = 0.0
    """Each unit that a store discharges is dearer by this."""
    mode: CommitmentMode = "choose"
    choices: bytes = b""
    nudge: int = 0


class ProximalOperator(ABC):
    """Solves a device's turn. `cost` and `details` take the power that the latest `step` returned."""

    choices = b""
    """The either-or decisions behind its latest plan, if it has any."""
    settling_weight = 0.0
    """The least tie-break, over ρ, that keeps waste out of the flows behind a plan. 0 if none is needed."""

    @abstractmethod
    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """argmin cost + ρ/2·‖plan − target‖², with each commodity's own ρ."""

    @abstractmethod
    def cost(self, power: Array) -> float:
        """Cost per hour, summed over the slots."""

    def details(self, power: Array) -> dict[str, Array]:
        return {}


class Device(ABC):
    kind: str
    """As its file gives it."""
    provides_reserve = False
    is_real = True
    """False for what stands in for a device."""
    size: float
    """About the largest power that it can give or take, for scaling."""
    baseline_role = BaselineRole.DISPATCHABLE
    """How the rule-based baselines treat the device."""

    @abstractmethod
    def model(self, base: float) -> Model:
        """Variables and constraints are per-unit of `base`, which keeps solvers accurate in W as in MW."""

    def direct_prox(self) -> ProximalOperator | None:
        """A way to take a turn without cvxpy, if there is one."""
        return self if isinstance(self, ProximalOperator) else None

    def supply_curve(self) -> SupplyCurve | None:
        """If no slot's power bears on another's, what it gives at each price. Such a device is its own Stepper."""
        return None

    def ties(self, rho: float) -> Ties | None:
        """When its stores could cycle at no cost. None if it has none."""
        return None

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        return DispatchReview()

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        return StateUpdate(None)

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        """Return what can be measured of the device. State and present values are keyed as in `InputSource.state`."""
        return {
            "power": MeasurementPoint(
                MeasurementRole.FLOW, -2 * self.size, 2 * self.size, "the power that it gives to the bus"
            )
        }

    def fallback_power(self) -> Array | float:
        """What it comes as near to as it can when it has no plan."""
        return 0.0

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """The limits that following this plan would break by more than `tolerance`, a power.

        By default, the plan is tested against the constraints of `model`. A kind's own check is quicker, and is
        independent of its model and its steps. One that cannot tell returns `unchecked`, never an empty list.
        """
        # Imported late, since it needs cvxpy.
        from .devices.common.model_check import model_violations

        return model_violations(self, dispatch, tolerance)

    def without_energy_needs(self) -> dict[str, "Device"]:
        """For each key by which it asks for energy, this device as it would be without that key."""
        return {}

    def members(self) -> dict[str, "Device"]:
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
    return max(float(np.abs(limit).max()) for limit in limits) or 1.0


def unchecked(cause: str) -> list[str]:
    """What `Device.breaches` returns if it cannot tell whether a plan keeps within the limits."""
    return [f"{UNCHECKED}, since {cause}"]


def out_of_bounds(
    what: str, values: Array, low: Array | float, high: Array | float, tolerance: Array | float
) -> list[str]:
    """A sentence on the slot in which `values` lie furthest beyond their limits, if there is one."""
    nearest = np.minimum(np.maximum(values, low), high)
    excess = np.abs(values - nearest) - tolerance
    if not len(values) or excess.max() <= 0:
        return []
    slot = int(excess.argmax())
    return [f"{what} is {values[slot]:.6g} in slot {slot + 1}, beyond its limit of {nearest[slot]:.6g}"]
