"""A site: several devices behind one LC."""

from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from ....casefile.arrays import Array, Flags
from ....casefile.errors import CaseError
from ....casefile.series.source import InputSource, Series
from ....casefile.settings import Units
from ....live.measurements import MeasurementPoint
from ....protocol.messages import Ties, broadest_ties
from ....protocol.rows import Row
from ...committable import Committable
from ...device import (
    AVAILABLE_POINT,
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
from ...kinds import DeviceDefinition, DeviceSpec, KindDisplay, kind
from ...prox.device_prox import DeviceProx
from ...restrictions import warn_of_fixed_power
from ..storage.modes import SITE_IMPORTS
from .prox import site_prox

IGNORING_COST = ProxParameters(1e30, 1e30)
"""A penalty so high that a proximal step only finds the nearest feasible plan."""

# Shares of a device's size.
_NO_IMPORT = 2e-3
_SOLVER_MARGIN = 1e-6

Tables = Annotated[list[dict[str, Any]], Meta(min_length=1)]


class SiteSpec(DeviceSpec, frozen=True):
    """The keys of a `site`."""

    devices: Tables
    """tables, each with a `name` and the keys of any kind"""
    max_import: Series | None = None
    """[power] the highest power that the devices together take from the bus, as through a shared inverter"""
    max_export: Series | None = None
    """[power] the highest power that they together give to the bus, including their offer of reserve"""

    def window_warnings(self, source: InputSource) -> list[str]:
        """Return the warnings of the site's devices. A bad table is left to be reported when the site is built."""
        warnings = []
        for number, table in enumerate(self.devices, start=1):
            own = source.within(f"devices[{number}]")
            with suppress(CaseError):
                warnings += DeviceDefinition.read(table, own, ignoring="name").spec.window_warnings(own)
        return warnings


def _build_members(spec: SiteSpec, source: InputSource) -> dict[str, Device]:
    members = {}
    for number, table in enumerate(spec.devices, start=1):
        own = source.within(f"devices[{number}]")
        name = table.get("name")
        if not isinstance(name, str):
            raise own.error("name", "this key is required, as text")
        if name in members or "/" in name:
            raise own.error("name", f"{name!r} " + ("is a duplicate name" if name in members else "holds a slash"))
        definition = DeviceDefinition.read(table, own, ignoring="name")
        for key in DeviceSpec.__struct_fields__:
            if getattr(definition.spec, key) is not None:
                raise own.error(key, "belongs at the top of the file, where it covers the whole site")
        members[name] = definition.build(replace(own, state=source.state.get(name, {})))
    return members


def _by_member(values: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Return the values of all members in one table, under the keys NAME/KEY."""
    return {f"{name}/{key}": value for name, own in values.items() for key, value in own.items()}


def _read_limits(spec: SiteSpec, source: InputSource) -> list[Array]:
    """Return `max_import` and `max_export` in each slot. A limit that is not given is infinite."""
    unlimited = np.full(source.horizon.slots, np.inf)
    limits = {"max_import": spec.max_import, "max_export": spec.max_export}
    return [unlimited if limit is None else source.series(key, limit, at_least=0) for key, limit in limits.items()]


def _site_of(devices: dict[str, Device], low: Array, high: Array) -> "Site":
    from .committable import CommittableSite

    site_class = CommittableSite if any(isinstance(device, Committable) for device in devices.values()) else Site
    return site_class(devices, low, high)


def _without_needs(devices: dict[str, Device]) -> tuple[dict[str, Device], list[str]]:
    """Return the devices without their energy needs, and the NAME/KEY of each need that they had."""
    relieved, dropped = {}, []
    for name, original in devices.items():
        device = original
        while relaxed := device.without_energy_needs():
            key, device = next(iter(relaxed.items()))
            dropped.append(f"{name}/{key}")
        device.kind = original.kind
        relieved[name] = device
    return relieved, dropped


def _with_fixed_powers_eased(spec: SiteSpec, source: InputSource, low: Array, high: Array) -> "Site | None":
    """Return the site with its members as near to their fixed powers as its limits allow, or None if that fails too."""
    wanted = {
        name: np.array(own["fixed_power"][: len(low)], dtype=float)
        for name, own in source.state.items()
        if isinstance(own, dict) and isinstance(own.get("fixed_power"), list)
    }
    if not wanted:
        return None

    def holding(powers: dict[str, Array]) -> Site:
        held = {name: source.state[name] | {"fixed_power": list(powers.get(name, []))} for name in wanted}
        members = _build_members(spec, replace(source, state={**source.state, **held}, warnings=[]))
        return _site_of(_without_needs(members)[0], low, high)

    free = holding({})
    if not free.is_feasible():
        return None
    wanted = {name: powers for name, powers in wanted.items() if name in free.members()}
    # A solver's answer may lie just outside the limits, so first try to stay just inside them.
    for margin in (_SOLVER_MARGIN * free.size, 0.0):
        if (nearest := _nearest_powers(free, wanted, margin)) and (site := holding(nearest)).is_feasible():
            warn_of_fixed_power(
                source, "a device is held at a power that breaks the site's limits, so it comes as near as it can"
            )
            return site
    warn_of_fixed_power(source, "a device is held at a power that breaks the site's limits, so it is planned freely")
    return free


def _nearest_powers(site: "Site", wanted: dict[str, Array], margin: float) -> dict[str, Array] | None:
    """Return the members' powers nearest to `wanted`, earlier slots first, with the site `margin` inside its limits."""
    import cvxpy as cp

    from ...prox.cvxpy_prox import CLARABEL_ATTEMPTS, solve_accurately

    convex = site.relaxed() if isinstance(site, Committable) else site
    model = Site(convex.members(), site.low + margin, site.high - margin).model(site.size)
    powers = {name: model.details[f"{name}/power"][: len(own)] for name, own in wanted.items()}
    miss = 0
    for name, own in wanted.items():
        weights = np.geomspace(1, 1e-2, len(own)) * ~np.isnan(own)
        miss += weights @ cp.abs(powers[name] - np.nan_to_num(own)) / site.size
    if solve_accurately(cp.Problem(cp.Minimize(miss), model.constraints), CLARABEL_ATTEMPTS) != cp.OPTIMAL:
        return None
    return {name: np.where(np.isnan(own), np.nan, powers[name].value) for name, own in wanted.items()}


@kind("site", SiteSpec, KindDisplay(on_means_running=False), check_group=_read_limits)
def build_site(spec: SiteSpec, source: InputSource) -> Device:
    """Build a site and its devices, and check that some schedule keeps the site's limits."""
    devices = _build_members(spec, source)
    max_import, max_export = _read_limits(spec, source)
    site = _site_of(devices, -max_import, max_export)
    if not site.is_limited or site.is_feasible():
        return site
    if source.is_rolling:
        # The site's limits are physical, so its devices' energy needs give way to them.
        devices, dropped = _without_needs(devices)
        for key in dropped:
            source.report_unreachable(key, "cannot be met within the site's limits")
        site = _site_of(devices, -max_import, max_export)
        if site.is_feasible():
            return site
        if eased := _with_fixed_powers_eased(spec, source, -max_import, max_export):
            return eased
    cause = "no schedule of its devices keeps their sum within max_import and max_export"
    with_free_export = _site_of(devices, -max_import, np.full(source.horizon.slots, np.inf))
    raise source.error("max_export" if with_free_export.is_feasible() else "max_import", cause)


class Site(Device):
    """A group of devices that are solved jointly. Its power, reserve and cost are the sums of theirs:

        −max_import ≤ P;  P + reserve ≤ max_export.

    Its details and measurements are those of its devices, as NAME/KEY. Its state holds theirs by name.
    """

    def __init__(self, devices: dict[str, Device], low: Array, high: Array) -> None:
        self._devices = devices
        self.low, self.high = low, high
        self.slots = len(low)
        self.size = sum(device.size for device in devices.values())
        self.provides_reserve = any(device.provides_reserve for device in devices.values())
        self.is_limited = bool(np.isfinite(low[0]) or np.isfinite(high[0]))

    def is_feasible(self) -> bool:
        """Return whether some schedule of the devices keeps the site's limits."""
        try:
            DeviceProx(self, "site", "direct").try_prox(Row(np.zeros(self.slots)), IGNORING_COST)
        except ProxFailed:
            return False
        return True

    def members(self) -> dict[str, Device]:
        """Return the site's devices by name."""
        return self._devices

    def member_limits(self) -> tuple[Array, Array] | None:
        """Return −max_import and max_export, or None if the site has neither."""
        return (self.low, self.high) if self.is_limited else None

    def direct_prox(self) -> ProximalOperator | None:
        """Return a direct operator, if the mix of devices has one."""
        return site_prox(self)

    def ties(self, rho: float) -> Ties | None:
        """Return the widest range of prices at which any of the site's storage could cycle at no cost."""
        return broadest_ties(device.ties(rho) for device in self._devices.values())

    def power_range(self) -> PowerRange:
        """Return the sum of the devices' ranges, within the site's limits."""
        return self._total_range([device.power_range() for device in self._devices.values()])

    def _total_range(self, ranges: list[PowerRange]) -> PowerRange:
        low = sum(each.low for each in ranges)
        high = sum(each.high for each in ranges)
        return PowerRange(np.maximum(low, self.low), np.minimum(high, self.high))

    def model(self, base: float) -> Model:
        """Return the devices' models joined by the site's limits. The detail NAME/spare is a device's headroom."""
        import cvxpy as cp

        models = {name: device.model(min(base, device.size)) for name, device in self._devices.items()}
        first, *others = models.values()
        power = sum((model.power for model in others), first.power)
        constraints = [constraint for model in models.values() for constraint in model.constraints]
        headrooms = [model.headroom for model in models.values() if model.headroom is not None]
        headroom = sum(headrooms) if headrooms else None
        if np.isfinite(self.low).all():
            constraints.append(power / base >= self.low / base)
        if np.isfinite(self.high).all():
            constraints.append(power / base <= self.high / base)
            headroom = base * cp.minimum(sum(headrooms) / base, (self.high - power) / base) if headrooms else None
        details = {}
        for name, model in models.items():
            details |= {f"{name}/{key}": value for key, value in {"power": model.power, **model.details}.items()}
            if model.headroom is not None:
                details[f"{name}/spare"] = model.headroom
        cycling = [model.cycling for model in models.values() if model.cycling is not None]
        cost = sum(model.cost for model in models.values())
        shares = next((model.shares for model in models.values() if model.shares is not None), None)

        def cost_by_shares(shares: Array) -> Any:
            return sum(model.weighted_cost(shares) for model in models.values())

        discharge = sum(cycling) if cycling else None
        return Model(power, cost, constraints, headroom, details, discharge, shares, cost_by_shares)

    def _dispatches(self, dispatch: DeviceDispatch) -> dict[str, DeviceDispatch]:
        """Split a plan among the devices. The offer of reserve is shared in proportion to their headroom."""
        details: dict[str, dict[str, Array]] = {name: {} for name in self._devices}
        for key, values in dispatch.details.items():
            name, _, own_key = key.partition("/")
            details[name][own_key] = values
        spares = [own.pop("spare", np.zeros(self.slots)).clip(0) + 1e-300 for own in details.values()]
        share = sum(spares)
        return {
            name: DeviceDispatch(own.pop("power"), dispatch.reserve * (spare / share), own)
            for (name, own), spare in zip(details.items(), spares, strict=True)
        }

    def _live_dispatches(self, dispatch: DeviceDispatch) -> dict[str, DeviceDispatch]:
        """Split a plan among the devices, and tell storage when the site's own grid connection imports."""
        parts = self._dispatches(dispatch)
        imported = sum(
            (parts[name].power for name, own in self._devices.items() if own.kind == "grid"), np.zeros(self.slots)
        )
        for name, device in self._devices.items():
            if device.kind == "storage":
                parts[name].details[SITE_IMPORTS] = (imported > _NO_IMPORT * device.size).astype(float)
        return parts

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        """Return the devices' reviews, under their names."""
        whole = DispatchReview()
        for name, part in self._dispatches(dispatch).items():
            review = self._devices[name].review(part)
            whole.details.update({f"{name}/{key}": values for key, values in review.details.items()})
            whole.warnings.extend(f"{name}: {warning}" for warning in review.warnings)
        return whole

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Execute the first slot on each device. The cost is known only if every device knows its own."""
        parts = {name: self._devices[name].advance(own, part) for name, own in self._dispatches(dispatch).items()}
        costs = [own.cost for own in parts.values() if own.cost is not None]
        return StateUpdate(
            sum(costs) if len(costs) == len(parts) else None,
            {name: own.state for name, own in parts.items()},
            {f"{name}/{key}": value for name, own in parts.items() for key, value in own.facts.items()},
        )

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        """Return the devices' measurements, as NAME/KEY, and whether the whole site is available."""
        points = _by_member({name: device.measurement_points() for name, device in self._devices.items()})
        return points if "available" in self._devices else points | AVAILABLE_POINT

    def commands(self, dispatch: DeviceDispatch, prices: Array) -> Commands:
        """Return the devices' commands, as NAME/KEY."""
        parts = self._live_dispatches(dispatch).items()
        return _by_member({name: self._devices[name].commands(part, prices) for name, part in parts})

    def fixed_commands(self, dispatch: DeviceDispatch, is_fixed: Flags, prices: Array) -> Commands:
        """Return the commands under which each device gives exactly its part of the fixed power."""
        parts = self._live_dispatches(dispatch).items()
        return _by_member({name: self._devices[name].fixed_commands(part, is_fixed, prices) for name, part in parts})

    def expected_power(self, dispatch: DeviceDispatch, prices: Array) -> dict[str, tuple[float, float]]:
        """Return each device's range, as NAME/power."""
        parts = self._live_dispatches(dispatch).items()
        return _by_member({name: self._devices[name].expected_power(part, prices) for name, part in parts})

    def reason(self, dispatch: DeviceDispatch, prices: Array, units: Units) -> str:
        """Return each device's reason after its name."""
        parts = self._live_dispatches(dispatch).items()
        return " ".join(f"{name}: {self._devices[name].reason(part, prices, units)}" for name, part in parts)

    def idle_details(self, slots: int) -> dict[str, Array]:
        """Return each device's power and details when it is off."""
        idle = {"power": np.zeros(slots)}
        return _by_member({name: idle | device.idle_details(slots) for name, device in self._devices.items()})

    def fallback_power(self) -> Array | float:
        """Return the sum of the devices' fallback powers."""
        return sum(device.fallback_power() for device in self._devices.values())

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return the limits of the site, and of each device, that a plan breaks."""
        parts = self._dispatches(dispatch)
        total = np.sum([part.power for part in parts.values()], axis=0)
        found = out_of_bounds("power", dispatch.power, self.low, self.high, tolerance)
        found += out_of_bounds("power with reserve", dispatch.power + dispatch.reserve, -np.inf, self.high, tolerance)
        found += out_of_bounds("the sum of its devices", total, dispatch.power, dispatch.power, tolerance)
        for name, part in parts.items():
            found += [f"{name}: {text}" for text in self._devices[name].violations(part, tolerance)]
        return found

    def without_energy_needs(self) -> dict[str, Device]:
        """Return the site without each energy need of each device, by NAME/KEY."""
        sites: dict[str, Device] = {}
        for name, device in self._devices.items():
            for key, member in device.without_energy_needs().items():
                member.kind = device.kind
                sites[f"{name}/{key}"] = type(self)(self._devices | {name: member}, self.low, self.high)
        return sites
