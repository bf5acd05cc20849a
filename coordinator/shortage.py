"""Planning a window of rolling dispatch in which the site cannot serve all its load.

Later shortfalls are only forecasts, and the end of a window never comes. So a window that is short of power is planned
again: the LCs are told to let their end targets give way, and missing power is priced highest in the present slot.
`next_shortage` decides how to plan, and `with_shortage` sets the prices.
"""

import dataclasses
from enum import IntEnum

import numpy as np

from ..casefile.grid import Grid, ShortfallPrices
from ..casefile.results.result import Result

# The price of missing power in the present slot, in the next, and in all later ones, as shares of the full price.
_DISCOUNTS = (1.0, 0.9, 0.8)
# With no `lost_load_price`, missing power is priced at this multiple of the usual price, to outrank every LC's cost.
_PRICE_MULTIPLE = 1e4
# Holding energy as reserve for a whole window is worth this share of serving load with it.
_RESERVE_SHARE = 0.1
# A shortfall below this share of the grid's power is rounding.
_NEGLIGIBLE_SHARE = 1e-4


class Shortage(IntEnum):
    """How far a plan may fall short. The numbers are stored."""

    NONE = 0
    """The ordinary plan."""
    LOAD_SHEDDING = 1
    """Fixed load is shed at `lost_load_price`, and the reserve is kept."""
    UNBALANCED = 2
    """That is not enough, or lost load has no price. Any demand may go unmet, and the reserve gives way first."""


def with_shortage(grid: Grid, shortage: Shortage, price_scale: float) -> Grid:
    """Return the grid with the prices at which its plan may fall short. `price_scale` is the usual price, or 0."""
    if shortage is Shortage.NONE:
        return grid
    horizon = grid.horizon
    price = grid.lost_load_price or _PRICE_MULTIPLE * max(price_scale, 1.0)
    discounts = np.take(_DISCOUNTS, np.arange(horizon.slots), mode="clip")
    reserve_price = None
    if shortage is Shortage.UNBALANCED:
        reserve_price = _RESERVE_SHARE * price / max(horizon.slots * horizon.slot_hours, 1.0)
    return dataclasses.replace(grid, shortfall_prices=ShortfallPrices(price * discounts, reserve_price))


def is_short(result: Result) -> bool:
    """Return whether a plan sheds load, or cannot meet demand, in any slot."""
    if result.status != "infeasible" and not any(result.unserved):
        return False
    missing = np.array(result.unserved)
    if result.status == "infeasible":
        missing = missing - np.minimum(result.imbalance, 0)
    return bool(missing.max() > _negligible_power(result))


def _negligible_power(result: Result) -> float:
    return _NEGLIGIBLE_SHARE * max(np.abs(result.fixed_load).mean(), np.abs(result.imbalance).max())


def slot_problem(result: Result, slot: int) -> str:
    """Return a clause on how a plan fails in this slot, which is taken to be the present one, or "" if it does not."""
    negligible, imbalance, unserved = _negligible_power(result), result.imbalance[slot], result.unserved[slot]

    def amount(power: float) -> str:
        return f"{abs(power):,.4g} {result.units.power}".strip()

    if result.status == "not_converged":
        return "no balanced plan was found for the present slot"
    clauses = []
    if unserved > negligible:
        clauses.append(f"sheds {amount(unserved)} of load")
    if result.status == "infeasible" and abs(imbalance) > negligible:
        clauses.append(f"has a {'surplus' if imbalance > 0 else 'shortfall'} of {amount(imbalance)}")
    return f"the plan {' and '.join(clauses)} in the present slot" if clauses else ""


def next_shortage(tried: list[Shortage], result: Result, *, can_shed: bool, none_found: bool) -> Shortage | None:
    """Return how to plan a window next, or None if `result`, which is that of the last of `tried`, is to be delivered.

    `can_shed` tells whether lost load has a price, and `none_found` whether no commitment was found that balances.
    """
    latest = tried[-1]
    has_failed = result.status == "not_converged"
    if latest is Shortage.NONE:
        is_last_resort = tried.count(Shortage.NONE) > 1
        if is_last_resort or not (none_found or (is_short(result) and not has_failed)):
            return None
        return Shortage.LOAD_SHEDDING if can_shed else Shortage.UNBALANCED
    if latest is Shortage.LOAD_SHEDDING and (none_found or result.status == "infeasible"):
        return Shortage.UNBALANCED
    may_be_over = Shortage.NONE not in tried and not lasts(latest, result)
    return Shortage.NONE if has_failed or may_be_over else None


def lasts(shortage: Shortage, result: Result) -> bool:
    """Return whether a plan needed all that its shortage allows, so that the next window may as well start with it."""
    return is_short(result) and (shortage is not Shortage.UNBALANCED or result.status == "infeasible")
