"""Restrictions that rolling dispatch puts on a device of any kind, through two keys of its state.

    available     0 if the device is out of service. It is then planned at no power in the whole window.
    fixed_power   A power, or None, for each slot. The device comes as near to each power as its limits allow, whatever
                  that costs, and offers no reserve in those slots. Its energy needs give way where they must.

`build_restricted` takes both keys out of the state, builds the device, and applies them.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..casefile.arrays import Array
from ..casefile.series.source import InputSource
from ..casefile.settings import Units
from ..live.measurements import MeasurementPoint, MeasurementRole
from ..protocol.messages import Ties
from ..protocol.rows import Row
from .committable import Commitment, Committable, ForcedCommitment, as_forced
from .device import (
    WHOLE_SLOT,
    Commands,
    Device,
    DeviceDispatch,
    DispatchReview,
    Model,
    PowerRange,
    ProxFailed,
    ProximalOperator,
    ProxParameters,
    SlotPart,
    StateUpdate,
    out_of_bounds,
)
from .prox.supply_curves import SupplyCurve

RESTRICTION_KEYS = frozenset({"available", "fixed_power"})
_IGNORING_COST = ProxParameters(1e30, 1e30)
# A device counts as giving a power if it is within this share of its size.
_TOLERANCE = 1e-4
# A solver's answer may lie just outside the limits, so a model is held only to within this share of its size.
_SOLVER_SLACK = 1e-7


def _is_restriction(key: str, value: Any) -> bool:
    """Return whether an item of a state is a restriction. A site's state may also have a member of such a name."""
    return key in RESTRICTION_KEYS and not isinstance(value, Mapping)


def warn_of_fixed_power(source: InputSource, sentence: str) -> None:
    """Add a warning on a fixed power. It names no key, since the owner's file has none for it."""
    member = source.prefix.removesuffix(".")
    source.warnings.append(f"{member}: {sentence}" if member else sentence)


def build_restricted(build: Callable[[InputSource], Device], source: InputSource, own_keys: frozenset[str]) -> Device:
    """Build a device, and apply the restrictions in its state. `own_keys` are keys that mean something else to it."""
    given = {key: value for key, value in source.state.items() if _is_restriction(key, value) and key not in own_keys}
    if not given:
        return build(source)
    slots = source.horizon.slots
    device = build(replace(source, state={key: value for key, value in source.state.items() if key not in given}))
    if given.get("available", 1.0) < 0.5:
        return UnavailableDevice(device, slots)
    wanted = np.full(slots, np.nan)
    powers = list(given.get("fixed_power") or [])[:slots]
    wanted[: len(powers)] = np.array(powers, dtype=float)
    if np.isnan(wanted).all():
        return device
    try:
        fixed, reached = _fix_committable(device, wanted) if isinstance(device, Committable) else _fix(device, wanted)
    except ProxFailed:
        warn_of_fixed_power(source, "no plan was found near the power that it is held at, so it is planned freely")
        return device
    missed = np.flatnonzero(np.abs(reached - wanted) > _TOLERANCE * device.size)
    if len(missed):
        slot = missed[0]
        asked = f"{wanted[slot]:.6g} {source.units.power}".rstrip()
        nearest = f"{reached[slot]:z.4g} {source.units.power}".rstrip()
        cause = f"the power asked of it, {asked}, is beyond its limits in slot {slot + 1}"
        warn_of_fixed_power(source, f"{cause}, so it comes as near as it can, at {nearest}")
    return fixed


def _fix(device: Device, wanted: Array) -> tuple[Device, Array]:
    """Return a convex device held near `wanted`, and the powers that it is held at. NaN stands for a free slot."""
    if own := device.with_fixed_power(wanted):
        return own
    if curve := device.supply_curve():
        reached = wanted.clip(curve.powers[:, 0], curve.powers[:, -1])
        return FixedPowerDevice(device, reached), reached
    return _nearer_without_needs(device, wanted, _fix_by_model)


def _fix_by_model(device: Device, wanted: Array) -> tuple[Device, Array]:
    """Find the nearest powers by one linear objective on the model, in which earlier slots weigh more."""
    import cvxpy as cp

    from .prox.cvxpy_prox import CLARABEL_ATTEMPTS, solve_accurately

    slots = np.flatnonzero(~np.isnan(wanted))
    model = device.model(device.size)
    errors = cp.abs(model.power[slots] - wanted[slots].clip(-10 * device.size, 10 * device.size)) / device.size
    problem = cp.Problem(cp.Minimize(np.geomspace(1, 1e-2, len(slots)) @ errors), model.constraints)
    if solve_accurately(problem, CLARABEL_ATTEMPTS) != cp.OPTIMAL:
        raise ProxFailed
    reached = np.where(np.isnan(wanted), np.nan, np.asarray(model.power.value))
    return FixedPowerDevice(device, reached), reached


def _miss(reached: Array, wanted: Array) -> float:
    return float(np.nansum(np.abs(reached - wanted)))


def _nearer_without_needs(
    device: Device, wanted: Array, fix: Callable[[Any, Array], tuple[Device, Array]]
) -> tuple[Device, Array]:
    """Apply `fix` to the device, or to the device without its energy needs if it then comes nearer to `wanted`."""
    fixed, reached = fix(device, wanted)
    tolerance = _TOLERANCE * device.size
    while _miss(reached, wanted) > tolerance and (relieved := device.without_energy_needs()):
        device = next(iter(relieved.values()))
        other, nearer = fix(device, wanted)
        if _miss(nearer, wanted) < _miss(reached, wanted) - tolerance:
            fixed, reached = other, nearer
    return fixed, reached


def _fix_committable(device: Committable, wanted: Array) -> tuple[Device, Array]:
    """Return a committable device held near `wanted`, and the powers that it is held at."""

    def fix(unit: Committable, wanted: Array) -> tuple[Device, Array]:
        # The free slots must not pull against the fixed ones, as through a minimum up time or an energy limit.
        found = []
        for filling in (0.0, wanted[~np.isnan(wanted)][-1], -unit.size):
            choices = unit.choose(Row(np.where(np.isnan(wanted), filling, wanted)), _IGNORING_COST, None, None)
            found.append((choices, _fix(unit.with_commitment(choices), wanted)[1]))
            if _miss(found[-1][1], wanted) <= _TOLERANCE * unit.size:
                break
        choices, reached = min(found, key=lambda each: _miss(each[1], wanted))
        return FixedPowerCommittable(unit, reached, choices), reached

    return _nearer_without_needs(device, wanted, fix)


class _RestrictedDevice(Device):
    """A device that is planned under a restriction, and is executed and measured as `_device` is."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self.size = device.size

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        return self._device.review(dispatch)

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        return self._device.advance(dispatch, part)

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        return self._device.measurement_points()

    def idle_details(self, slots: int) -> dict[str, Array]:
        return self._device.idle_details(slots)


class UnavailableDevice(_RestrictedDevice, ProximalOperator):
    """A device that is out of service: P = 0, with no cost, no reserve and no commitment to choose."""

    def __init__(self, device: Device, slots: int) -> None:
        super().__init__(device)
        self._slots = slots

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return zero power, whatever the target."""
        return Row(np.zeros(self._slots))

    def cost(self, power: Array) -> float:
        """Return zero."""
        return 0.0

    def details(self, power: Array) -> dict[str, Array]:
        """Return the device's details when it is off."""
        return self.idle_details(self._slots)

    def power_range(self) -> PowerRange:
        """Return zero."""
        return PowerRange(0.0, 0.0)

    def supply_curve(self) -> SupplyCurve:
        """Return no power at any price."""
        return SupplyCurve(np.zeros((self._slots, 2)), np.zeros((self._slots, 2)))

    def model(self, base: float) -> Model:
        """Return a model that holds the power at zero."""
        import cvxpy as cp

        power = cp.Variable(self._slots)
        return Model(base * power, cp.Constant(0.0), [power == 0], details=self.idle_details(self._slots))

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        """Warn that the device is unavailable."""
        return DispatchReview(super().review(dispatch).details, ["it is unavailable, so it is planned at no power"])

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return where a plan has any power."""
        return out_of_bounds("power", dispatch.power, 0.0, 0.0, tolerance)

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Move the device's state on. It costs nothing unless power was measured to flow."""
        update = super().advance(dispatch, part)
        return update if abs(dispatch.power[0]) > _TOLERANCE * self.size else replace(update, cost=0.0)

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        """Return the device's points. What it shows while out of service must not enter its forecasts."""
        return {
            key: point._replace(cap=0.0) if point.role is MeasurementRole.PRESENT else point
            for key, point in super().measurement_points().items()
        }

    def commands(self, dispatch: DeviceDispatch, prices: Array) -> Commands:
        """Return the device's commands for no power."""
        return self._device.fixed_commands(dispatch, np.ones(self._slots, bool), prices)

    def reason(self, dispatch: DeviceDispatch, prices: Array, units: Units) -> str:
        """Say that the device is unavailable."""
        return "Off, because it is reported as unavailable."


class _HeldDevice(_RestrictedDevice):
    """What convex and committable devices share when their power is `reached` wherever that is not NaN."""

    def __init__(self, device: Device, reached: Array) -> None:
        super().__init__(device)
        self.provides_reserve = device.provides_reserve
        self._reached = reached
        self._is_fixed = ~np.isnan(reached)

    def ties(self, rho: float) -> Ties | None:
        return self._device.ties(rho)

    def power_range(self) -> PowerRange:
        return self._device.power_range()

    def members(self) -> dict[str, Device]:
        return self._device.members()

    def member_limits(self) -> tuple[Array, Array] | None:
        return self._device.member_limits()

    def fallback_power(self) -> Array:
        return np.where(self._is_fixed, self._reached, self._device.fallback_power())

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        held = np.where(self._is_fixed, self._reached, dispatch.power)
        found = out_of_bounds("power", dispatch.power, held, held, tolerance)
        return found + self._device.violations(dispatch, tolerance)

    def model(self, base: float) -> Model:
        import cvxpy as cp

        model = self._device.model(base)
        slots = np.flatnonzero(self._is_fixed)
        errors = (model.power[slots] - self._reached[slots]) / base
        slack = _SOLVER_SLACK * self.size / base
        headroom = None if model.headroom is None else cp.multiply(1.0 - self._is_fixed, model.headroom)
        return replace(model, constraints=[*model.constraints, errors <= slack, errors >= -slack], headroom=headroom)

    def commands(self, dispatch: DeviceDispatch, prices: Array) -> Commands:
        return self._device.fixed_commands(dispatch, self._is_fixed, prices)

    def expected_power(self, dispatch: DeviceDispatch, prices: Array) -> dict[str, tuple[float, float]]:
        expected = self._device.expected_power(dispatch, prices)
        if self._is_fixed[0] and "power" in expected:
            return super().expected_power(dispatch, prices)
        return expected

    def reason(self, dispatch: DeviceDispatch, prices: Array, units: Units) -> str:
        return "Its power is fixed." if self._is_fixed[0] else self._device.reason(dispatch, prices, units)


class FixedPowerDevice(_HeldDevice, ProximalOperator):
    """A convex device whose power is fixed in some slots. If its slots are coupled, it is solved from its model."""

    def direct_prox(self) -> ProximalOperator | None:
        """Return this device if its slots are independent."""
        return self if self._device.supply_curve() else None

    def supply_curve(self) -> SupplyCurve | None:
        """Return the device's supply curve, which has one power in each fixed slot."""
        curve = self._device.supply_curve()
        return curve and curve._replace(powers=np.where(self._is_fixed[:, None], self._reached[:, None], curve.powers))

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return the device's own plan in the free slots."""
        power, reserve = cast(ProximalOperator, self._device).prox(target, parameters)
        power = np.where(self._is_fixed, self._reached, power)
        return Row(power, None if reserve is None else reserve * ~self._is_fixed)

    def cost(self, power: Array) -> float:
        """Return the device's cost."""
        return cast(ProximalOperator, self._device).cost(power)

    def details(self, power: Array) -> dict[str, Array]:
        """Return the device's details."""
        return cast(ProximalOperator, self._device).details(power)


class FixedPowerCommittable(_HeldDevice, Committable):
    """A committable device whose power is fixed in some slots. Under the commitment `feasible`, it can give that."""

    def __init__(self, device: Committable, reached: Array, feasible: Commitment) -> None:
        super().__init__(device, reached)
        self._unit = device
        self._feasible = feasible
        self.switches = device.switches

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Return the device's own choice for the free slots, unless the fixed power cannot be given under it."""
        required = as_forced(self._feasible)
        forced = np.where(self._is_fixed, required, 0 if forced is None else forced).astype(np.int8)
        target = Row(np.where(self._is_fixed, self._reached, target.power), target.reserve)
        with suppress(ProxFailed):
            choices = self._unit.choose(target, parameters, start, forced)
            self.with_commitment(choices)
            return choices
        return self._feasible

    def with_commitment(self, choices: Commitment) -> Device:
        """Return the convex device. Raises ProxFailed if it cannot give the fixed power under this commitment."""
        device, reached = _fix(self._unit.with_commitment(choices), self._reached)
        if np.nanmax(np.abs(reached - self._reached)) > _TOLERANCE * self.size:
            raise ProxFailed
        return device

    def relaxed(self) -> Device:
        """Return the device's relaxation, with the same fixed power."""
        return _fix(self._unit.relaxed(), self._reached)[0]

    def best_response(self, price: Row) -> tuple[Row, float]:
        """Return the response of the unrestricted device, which still gives a lower bound."""
        return self._unit.best_response(price)

    def on_costs(self, price: Row, choices: Commitment) -> Array:
        """Return the unrestricted device's costs."""
        return self._unit.on_costs(price, choices)

    def start_costs(self, switch: int, patterns: Commitment) -> Array:
        """Return the device's own start costs, or infinity for a pattern that changes a fixed slot."""
        changes = (patterns != self._feasible[switch])[:, self._is_fixed].any(axis=1)
        return np.where(changes, np.inf, self._unit.start_costs(switch, patterns))

    def power_range_under(self, choices: Commitment) -> PowerRange:
        """Return the unrestricted device's range."""
        return self._unit.power_range_under(choices)

    def commitment_details(self, choices: Commitment) -> dict[str, Array]:
        """Return the device's own details of a commitment."""
        return self._unit.commitment_details(choices)

    def present_positions(self) -> list[bool | None]:
        """Return the device's own positions."""
        return self._unit.present_positions()
