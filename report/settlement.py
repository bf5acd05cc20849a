"""Settlement: what each LC and the fixed load pay or earn at the final prices."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..casefile.arrays import Array
from ..casefile.files import write_csv
from ..casefile.results.result import Result

_DIGITS = 8


@dataclass(frozen=True)
class Account:
    """The energy and money of one LC, or of the fixed load, over the whole horizon.

    Earnings are negative for one that pays, and None if there are no prices.
    """

    name: str
    supplied: float
    consumed: float
    energy_earnings: float | None
    reserve_earnings: float | None
    own_cost: float | None

    @property
    def earnings(self) -> float | None:
        """The earnings from energy and reserve together."""
        if self.energy_earnings is None or self.reserve_earnings is None:
            return None
        return self.energy_earnings + self.reserve_earnings

    @property
    def surplus(self) -> float | None:
        """The earnings less the own cost, or None if either is not known."""
        return None if self.earnings is None or self.own_cost is None else self.earnings - self.own_cost


@dataclass(frozen=True)
class Settlement:
    """The accounts of a run. The fixed load pays for the part of it that is served, and for the required reserve."""

    agents: list[Account]
    fixed_load: Account

    def largest_first(self) -> list[Account]:
        """Return the LCs' accounts, starting with the one that pays or earns the most."""
        return sorted(self.agents, key=lambda account: (-abs(account.earnings or 0), -account.supplied))

    def total(self) -> Account:
        """Return the sum of all accounts, the fixed load's included."""
        return sum_accounts("Total", [*self.agents, self.fixed_load])

    def save(self, path: Path) -> None:
        """Write the accounts to a CSV file."""
        accounts = [*self.agents, self.fixed_load]
        energy = _rounded(accounts, ["supplied", "consumed"])
        money = _rounded(accounts, ["energy_earnings", "reserve_earnings", "earnings", "own_cost", "surplus"])
        write_csv(path, zip(["name", *(account.name for account in accounts)], *energy, *money, strict=True))


def _rounded(accounts: list[Account], keys: list[str]) -> list[list[object]]:
    """Return headed columns of one unit, rounded to `_DIGITS` of their largest value so that noise reads as zero."""
    columns = {key: [getattr(account, key) for account in accounts] for key in keys}
    largest = max(abs(value or 0.0) for values in columns.values() for value in values)
    decimals = min(max(_DIGITS - 1 - math.floor(math.log10(largest or 1)), 2), 12)
    return [
        [key, *(None if value is None else round(value, decimals) + 0.0 for value in values)]
        for key, values in columns.items()
    ]


def settle(result: Result) -> Settlement:
    """Return the accounts of a result at its final prices."""
    hours, priced = result.horizon.slot_hours, result.status != "infeasible"
    no_reserve = [0.0] * result.horizon.slots

    def account(name: str, power: list[float], reserve: list[float], own_cost: float | None) -> Account:
        energy = hours * np.array(power)
        return Account(
            name,
            supplied=float(energy.clip(min=0).sum()),
            consumed=float((-energy).clip(min=0).sum()),
            energy_earnings=float(energy @ result.price) if priced else None,
            reserve_earnings=hours * float(np.dot(reserve, result.reserve_price)) if priced else None,
            own_cost=own_cost,
        )

    # Only the costs that LCs shared are used, and not those in their own schedules, since a report is passed to others.
    agents = [
        account(name, power, result.reserve.get(name, no_reserve), result.cost.get(name))
        for name, power in result.power.items()
    ]
    load = np.subtract(result.unserved, result.fixed_load).tolist()
    required = [-value for value in result.spinning_reserve]
    return Settlement(agents, account("Fixed load", load, required, None))


def reserve_offered(result: Result) -> Array:
    """Return the reserve that all LCs together offer in each slot."""
    return np.array([[0.0] * result.horizon.slots, *result.reserve.values()]).sum(axis=0)


def sum_accounts(name: str, accounts: list[Account]) -> Account:
    """Return the sum of `accounts` under `name`. A figure that any of them lacks is None."""

    def total(values: list[float | None]) -> float | None:
        return None if None in values else sum(value or 0.0 for value in values)

    return Account(
        name,
        sum(account.supplied for account in accounts),
        sum(account.consumed for account in accounts),
        total([account.energy_earnings for account in accounts]),
        total([account.reserve_earnings for account in accounts]),
        total([account.own_cost for account in accounts]),
    )
