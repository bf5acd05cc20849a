"""Several devices behind one LC."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource, Series
from ....live.measurements import MeasurementPoint
from ....protocol.messages import Ties, most_ties
from ....protocol.rows import Row
from ...committable import Committable
from ...device import (
    WHOLE_SLOT,
    Device,
    DeviceDispatch,
    DispatchReview,
    Model,
    ProxFailed,
    ProximalOperator,
    ProxParameters,
    SlotPart,
    StateUpdate,
    out_of_bounds,
)
from ...kinds import DeviceDefinition, DeviceSpec, KindDisplay, kind
from ...prox.device_prox import DeviceProx
from .prox import site_prox

Tables = Annotated[list[dict[str, Any]], Meta(min_length=1)]


class SiteSpec(DeviceSpec, frozen=True):
    devices: Tables
    """tables, each with a `name` and the keys of any kind"""
    max_import: Series | None = None
    """[power] the most that its devices together take from the bus, as through a shared inverter"""
    max_export: Series | None = None
    """[power] the most that they give to it, with their offer of reserve"""


def _build_members(spec: SiteSpec, source: InputSource) -> dict[str, Device]:
    members = {}
    for number, table in enumerate(spec.devices, start=1):
        own, name = source.within(f"devices[{number}]"), table.get("name")
        if not isinstance(name, str):
            raise own.error("name", "this key is required, as text")
        if name in members or "/" in name:
            raise own.error("name", f"{name!r} " + ("is a duplicate name" if name in members else "holds a slash"))
        blueprint = DeviceDefinition.read(table, own, ignoring="name")
        for key in DeviceSpec.__struct_fields__:
            if getattr(blueprint.spec, key) is not None:
                raise own.error(key, "belongs at the top of the file, where it covers the whole site")
        members[name] = blueprint.build(replace(own, state=source.state.get(name, {})))
    return members


def _read_limits(spec: SiteSpec, source: InputSource) -> list[Array]:
    """Return `max_import` and `max_export` in each slot. A limit that is not given is infinite."""
    unlimited = np.full(source.horizon.slots, np.inf)
    limits = {"max_import": spec.max_import, "max_export": spec.max_export}
    return [unlimited if limit is None else source.series(key, limit, at_least=0) for key, limit in limits.items()]


@kind("site", SiteSpec, KindDisplay(on_means_running=False), check_group=_read_limits)
def build_site(spec: SiteSpec, source: InputSource) -> Device:
    from .committable import CommittableSite

    devices = _build_members(spec, source)
    most_in, most_out = _read_limits(spec, source)
    make = CommittableSite if any(isinstance(device, Committable) for device in devices.values()) else Site
    site = make(devices, -most_in, most_out)
    if not site.is_limited or site.has_a_plan():
        return site
    if source.is_rolling:
        # Its limits are hardware, and its devices' needs are only wishes.
        for name, device in devices.items():
            while relaxed := device.without_energy_needs():
                key, device = next(iter(relaxed.items()))
                source.concede(f"{name}/{key}", "cannot be met within the site's limits")
            devices[name] = device
        if (site := make(devices, -most_in, most_out)).has_a_plan():
            return site
    cause = "no schedule of its devices keeps their sum within max_import and max_export"
    with_free_export = make(devices, -most_in, np.full(source.horizon.slots, np.inf))
    raise source.error("max_export" if with_free_export.has_a_plan() else "max_import", cause)


class Site(Device):
    """Power and reserve are the sums over its devices, which are solved jointly: −max_import ≤ P ≤ max_export."""

    def __init__(self, devices: dict[str, Device], low: Array, high: Array) -> None:
        self._devices, self.low, self.high, self.slots = devices, low, high, len(low)
        self.size = sum(device.size for device in devices.values())
        self.provides_reserve = any(device.provides_reserve for device in devices.values())
        self.is_limited = bool(np.isfinite(low[0]) or np.isfinite(high[0]))

    def has_a_plan(self) -> bool:
        try:
            DeviceProx(self, "site", "direct").try_each(Row(np.zeros(self.slots)), ProxParameters(1e30, 1e30))
        except ProxFailed:
            return False
        return True

    def members(self) -> dict[str, Device]:
        return self._devices

    def member_limits(self) -> tuple[Array, Array] | None:
        """Return −max_import and max_export, or None if the site has neither."""
        return (self.low, self.high) if self.is_limited else None

    def direct_prox(self) -> ProximalOperator | None:
        return site_prox(self)

    def ties(self, rho: float) -> Ties | None:
        return most_ties(device.ties(rho) for device in self._devices.values())

    def model(self, base: float) -> Model:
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
            details |= {} if model.headroom is None else {f"{name}/spare": model.headroom}
        cycling = [model.cycling for model in models.values() if model.cycling is not None]
        cost = sum(model.cost for model in models.values())
        return Model(power, cost, constraints, headroom, details, sum(cycling) if cycling else None)

    def _dispatches(self, dispatch: DeviceDispatch) -> dict[str, DeviceDispatch]:
        """Each device's part. The offer of reserve is shared in proportion to what they can spare."""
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

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        whole = DispatchReview()
        for name, part in self._dispatches(dispatch).items():
            review = self._devices[name].review(part)
            whole.details.update({f"{name}/{key}": values for key, values in review.details.items()})
            whole.warnings.extend(f"{name}: {warning}" for warning in review.warnings)
        return whole

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        parts = {name: self._devices[name].advance(own, part) for name, own in self._dispatches(dispatch).items()}
        costs = [own.cost for own in parts.values() if own.cost is not None]
        return StateUpdate(
            sum(costs) if len(costs) == len(parts) else None,
            {name: own.state for name, own in parts.items()},
            {f"{name}/{key}": value for name, own in parts.items() for key, value in own.facts.items()},
        )

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        return {
            f"{name}/{key}": gauge
            for name, device in self._devices.items()
            for key, gauge in device.measurement_points().items()
        }

    def fallback_power(self) -> Array | float:
        return sum(device.fallback_power() for device in self._devices.values())

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        parts = self._dispatches(dispatch)
        total = np.sum([part.power for part in parts.values()], axis=0)
        return [
            *out_of_bounds("power", dispatch.power, self.low, self.high, tolerance),
            *out_of_bounds("power with reserve", dispatch.power + dispatch.reserve, -np.inf, self.high, tolerance),
            *out_of_bounds("the sum of its devices", total, dispatch.power, dispatch.power, tolerance),
            *(
                f"{name}: {text}"
                for name, part in parts.items()
                for text in self._devices[name].violations(part, tolerance)
            ),
        ]

    def without_energy_needs(self) -> dict[str, Device]:
        return {
            f"{name}/{key}": type(self)(self._devices | {name: member}, self.low, self.high)
            for name, device in self._devices.items()
            for key, member in device.without_energy_needs().items()
        }
