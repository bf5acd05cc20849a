"""The exact turn of a site that has at most one store, beside devices whose slots do not bear on each other."""

from typing import TYPE_CHECKING

import numpy as np

from ....casefile.arrays import Array
from ....protocol.rows import Row
from ...device import Device, ProxFailed, ProximalOperator, ProxParameters
from ...prox.supply_curves import MeritOrder, PiecewiseLines, SupplyCurve
from ..storage import Storage
from ..storage.prox import StorageFlows, StorageSolver

if TYPE_CHECKING:
    from . import Site


def site_prox(site: "Site") -> ProximalOperator | None:
    members = site.members()
    if len(members) == 1 and not site.is_limited:
        ((name, device),) = members.items()
        operator = device.direct_prox()
        return operator and _SingleDeviceProx(name, operator)
    curves = {name: curve for name, device in members.items() if (curve := device.supply_curve())}
    coupled = {name: device for name, device in members.items() if name not in curves}
    stores = {name: store for name, store in coupled.items() if isinstance(store, Storage) and store.has_direct_prox}
    return _SiteProx(site, curves, stores) if len(coupled) == len(stores) <= 1 else None


def _labelled(name: str, power: Array, details: dict[str, Array]) -> dict[str, Array]:
    return {f"{name}/{key}": values for key, values in {"power": power, **details}.items()}


class _SingleDeviceProx(ProximalOperator):
    def __init__(self, name: str, operator: ProximalOperator) -> None:
        self._name, self._operator = name, operator

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        return self._operator.prox(target, parameters)

    def cost(self, power: Array) -> float:
        return self._operator.cost(power)

    def details(self, power: Array) -> dict[str, Array]:
        return _labelled(self._name, power, self._operator.details(power))


class _SiteProx(ProximalOperator):
    """At an inner price y, in units of ρ, the bus takes target − y and the plain devices give their supply."""

    def __init__(self, site: "Site", curves: dict[str, SupplyCurve], stores: dict[str, Storage]) -> None:
        members, nothing = site.members(), np.zeros((site.slots, 2))
        self._stores = stores
        self._plain: dict[str, ProximalOperator] = {name: _own_stepper(members[name]) for name in curves}
        self._merit = merit = MeritOrder(list(curves.values()) or [SupplyCurve(nothing, nothing)])
        self._offers_reserve = site.provides_reserve
        self._solver: StorageSolver | None = None
        self._flows: StorageFlows
        least, most = merit.powers[0], merit.powers[-1]
        for store in stores.values():
            self._solver = StorageSolver(store)
            self.settling_weight = 1e-10 * store.size
            least, most = least - store.max_charge, most + store.max_discharge
        self._low, self._high = np.maximum(site.low, least), np.minimum(site.high, most)
        self._rho = 0.0

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        if (target.reserve is not None and self._offers_reserve) or (self._low > self._high).any():
            raise ProxFailed
        if (rho := parameters.rho) != self._rho:
            self._rho, self._supply = rho, PiecewiseLines(self._merit.prices / rho, self._merit.powers)
            # Plus the store's power, the target is y + supply(y).
            self._given = PiecewiseLines(self._supply.xs + self._supply.ys, self._supply.ys)
        wanted, stored = target.power, 0.0
        if self._solver:
            self._flows = self._solver.offered(self._surplus(wanted), rho, parameters.tie_break)
            stored = self._flows.discharge - self._flows.charge
        power = np.minimum(np.maximum(self._given.least_at(wanted - stored) + stored, self._low), self._high)
        self._powers = dict(zip(self._plain, self._merit.split(power - stored), strict=False))
        return Row(power)

    def _surplus(self, wanted: Array) -> PiecewiseLines:
        supply = self._supply
        ends = np.array([wanted - self._high, wanted - self._low])
        prices = np.concatenate((supply.xs, ends))
        taken = np.minimum(np.maximum(wanted - prices, self._low), self._high)
        surplus = np.concatenate((supply.ys, supply.least_at(ends))) - taken
        return PiecewiseLines(np.sort(prices, axis=0), np.sort(surplus, axis=0))

    def cost(self, power: Array) -> float:
        plain = sum(operator.cost(self._powers[name]) for name, operator in self._plain.items())
        return plain + sum(store.cost_of(self._flows) for store in self._stores.values())

    def details(self, power: Array) -> dict[str, Array]:
        details = {}
        for name, operator in self._plain.items():
            details |= _labelled(name, self._powers[name], operator.details(self._powers[name]))
        for name in self._stores:
            details |= _labelled(name, self._flows.discharge - self._flows.charge, self._flows._asdict())
        return details


def _own_stepper(device: Device) -> ProximalOperator:
    assert isinstance(device, ProximalOperator)
    return device
