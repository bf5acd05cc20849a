"""The exact proximal step of a site with at most one storage unit, beside devices that have supply curves.

The problem is to minimise the members' costs plus ρ/2·‖total power − target‖², within the site's limits. It is solved
through the price y inside the site, in units of ρ. At that price the bus takes target − y, within the limits, and the
devices give the power on their merit order. The difference is a surplus at each price, against which the storage solves
its own problem. The rest of the power is then split in merit order.

A step costs one step of the storage, plus O(K²·T) time for supply curves with K corners in all.
"""

from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from ....casefile.arrays import Array
from ....protocol.rows import Row
from ...device import ProxFailed, ProximalOperator, ProxParameters
from ...prox.supply_curves import MeritOrder, PiecewiseLines, SupplyCurve
from ..storage import Storage
from ..storage.prox import StorageSolver

if TYPE_CHECKING:
    from . import Site


def site_prox(site: "Site") -> ProximalOperator | None:
    """Return the site's direct proximal operator, or None if its members need a general solver."""
    members = site.members()
    if len(members) == 1 and not site.is_limited:
        ((name, device),) = members.items()
        operator = device.direct_prox()
        return operator and _SingleDeviceProx(name, operator)
    curves = {name: curve for name, device in members.items() if (curve := device.supply_curve())}
    coupled = {name: device for name, device in members.items() if name not in curves}
    storage = {name: unit for name, unit in coupled.items() if isinstance(unit, Storage) and unit.has_direct_prox}
    return _SiteProx(site, curves, storage) if len(coupled) == len(storage) <= 1 else None


def _labelled(name: str, power: Array, details: dict[str, Array]) -> dict[str, Array]:
    """Return a member's power and details under the keys NAME/KEY."""
    return {f"{name}/{key}": values for key, values in {"power": power, **details}.items()}


class _SingleDeviceProx(ProximalOperator):
    """The operator of a site with one member and no limits: the member's own, with labelled details."""

    def __init__(self, name: str, operator: ProximalOperator) -> None:
        self._name, self._operator = name, operator

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        return self._operator.prox(target, parameters)

    def cost(self, power: Array) -> float:
        return self._operator.cost(power)

    def details(self, power: Array) -> dict[str, Array]:
        return _labelled(self._name, power, self._operator.details(power))


class _SiteProx(ProximalOperator):
    """The operator of a site whose members have `curves`, but for at most one in `storage`."""

    def __init__(self, site: "Site", curves: dict[str, SupplyCurve], storage: dict[str, Storage]) -> None:
        self._storage = storage
        # A device that has a supply curve is its own proximal operator.
        self._separable = {name: cast(ProximalOperator, site.members()[name]) for name in curves}
        zeros = np.zeros((site.slots, 2))
        self._merit_order = merit_order = MeritOrder(list(curves.values()) or [SupplyCurve(zeros, zeros)])
        self._offers_reserve = site.provides_reserve
        self._solver: StorageSolver | None = None
        lowest, highest = merit_order.powers[0], merit_order.powers[-1]
        for unit in storage.values():
            self._solver = StorageSolver(unit)
            self.settling_weight = 1e-10 * unit.size
            lowest, highest = lowest - unit.max_charge, highest + unit.max_discharge
        self._low, self._high = np.maximum(site.low, lowest), np.minimum(site.high, highest)
        self._limits_cross = bool((self._low > self._high).any())
        self._is_limited = site.is_limited
        self._rho = 0.0

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        if (target.reserve is not None and self._offers_reserve) or self._limits_cross:
            raise ProxFailed
        if parameters.rho != self._rho:
            self._rho = parameters.rho
            self._supply = PiecewiseLines(self._merit_order.prices / self._rho, self._merit_order.powers)
            # The target less the storage's power equals y + supply(y), so this gives the supply from that difference.
            self._supply_at_target = PiecewiseLines(self._supply.xs + self._supply.ys, self._supply.ys)
        storage_power = 0.0
        if self._solver:
            find_corners = self._limited_corners if self._is_limited else self._corners
            prices, charges = find_corners(target.power, self._solver.corners)
            surplus_at = partial(self._surplus_at, target.power)
            self._flows = self._solver.solve_in_site(prices, charges, surplus_at, self._rho, parameters.tie_break)
            storage_power = self._flows.discharge - self._flows.charge
        power = np.minimum(
            np.maximum(self._supply_at_target.least_at(target.power - storage_power) + storage_power, self._low),
            self._high,
        )
        self._powers = dict(zip(self._separable, self._merit_order.split(power - storage_power), strict=False))
        return Row(power)

    def _surplus_at(self, target: Array, prices: Array) -> Array:
        """Return the power left for the storage at these prices: the supply, less what the bus takes."""
        return self._supply.least_at(prices) - self._taken_at(target, prices)

    def _taken_at(self, target: Array, prices: Array) -> Array:
        return np.minimum(np.maximum(target - prices, self._low), self._high)

    def _corners(self, target: Array, charges: Array) -> tuple[Array, Array]:
        """Return the corners of the surplus, as prices and powers: at the storage's `charges`, and at each bend."""
        wanted = target + charges
        prices = wanted - self._supply_at_target.least_at(wanted)
        return np.concatenate((prices, self._supply.xs)), np.concatenate((charges, self._supply_at_target.xs - target))

    def _limited_corners(self, target: Array, charges: Array) -> tuple[Array, Array]:
        """Return `_corners` for a site with limits, under which the surplus is bounded and has flat stretches."""
        ends = np.array([target - self._high, target - self._low])
        bends = np.concatenate((self._supply.xs, ends))
        surplus = np.concatenate((self._supply.ys, self._supply.least_at(ends))) - self._taken_at(target, bends)
        bends.sort(axis=0)
        surplus.sort(axis=0)
        charges = np.minimum(np.maximum(charges, surplus[0]), surplus[-1])
        lowest, highest = PiecewiseLines(surplus, bends, jump_width=0).at(charges)
        # Rows 1 and 2 are where discharge ends and where charge begins.
        prices = np.concatenate((highest[:1], lowest[1:2], highest[2:3], lowest[3:], bends))
        return prices, np.concatenate((charges, surplus))

    def cost(self, power: Array) -> float:
        separable = sum(operator.cost(self._powers[name]) for name, operator in self._separable.items())
        return separable + sum(unit.cost_of(self._flows) for unit in self._storage.values())

    def details(self, power: Array) -> dict[str, Array]:
        details = {}
        for name, operator in self._separable.items():
            details |= _labelled(name, self._powers[name], operator.details(self._powers[name]))
        for name in self._storage:
            details |= _labelled(name, self._flows.discharge - self._flows.charge, self._flows._asdict())
        return details
