"""The mode in which a storage unit's inverter carries out a plan, and the reason for it.

`self_consumption` is right where the storage is the marginal unit, so that it should take up any change in the load.
The LC sees no other device's power, and tells this from its own plan and the prices:

    discharging   self_consumption, but `discharge` at full power or while the site exports.
    charging      `charge`, but self_consumption where it absorbs a surplus: power is free, or the site exports, or
                  the price stays at the storage's own marginal value into the next slot. Never `charge` in a shortage.
    idle          `hold`, but self_consumption if it has energy to spare and the site has a surplus that it cannot take.

The surcharge of rolling dispatch shows what the site trades. It puts the first slot's price slightly above the next
one's while the site imports, and slightly below while it exports. If the storage is marginal, the two are equal.

Prices do not show that a connection imports at a cap, as under a peak charge or at its `max_import`, since the storage
is then marginal too. Only a site knows that, of a connection among its own devices, and passes it on as `SITE_IMPORTS`.
"""

from typing import TYPE_CHECKING

import numpy as np

from ....casefile.arrays import Array, Flags
from ....casefile.settings import Units
from ...device import DeviceDispatch, price_text

if TYPE_CHECKING:
    from . import Storage

SITE_IMPORTS = "site_imports"
"""A detail that a site adds to its storage's plan: 1 in each slot in which its own grid connection imports."""

# Where power is free in every slot, the prices are only rounding errors, and have no typical size.
_NO_PRICE = 1e-8
# The first of them may be the surcharge, which is below this share of the value of stored energy.
_NO_PRICE_SHARE = 5e-3
# Shares of the typical price. The surcharge lies between the two.
_SAME_PRICE, _SAME_TARIFF = 7e-4, 2e-2
# A share of the storage's size, or of its largest energy.
_NEGLIGIBLE = 2e-3


def forced_mode(power: float, size: float) -> str:
    """Return the mode in which the inverter gives exactly this power."""
    if abs(power) <= _NEGLIGIBLE * size:
        return "hold"
    return "discharge" if power > 0 else "charge"


def _needs_no_more(storage: "Storage", energy: Array) -> Flags:
    """Return the slots from which on the energy touches no limit and has no value, so that more would gain nothing."""
    margin = _NEGLIGIBLE * float(storage.max_energy.max())
    is_inside = (energy > storage.min_energy + margin) & (energy < storage.max_energy - margin)
    return np.logical_and.accumulate(is_inside[::-1])[::-1] & (storage.final_value == 0)


def storage_modes(storage: "Storage", dispatch: DeviceDispatch, prices: Array) -> list[str]:
    """Return the mode in each slot. Where the prices leave it in doubt, charging goes by the plan's power."""
    power, energy = dispatch.power, dispatch.details["energy"]
    small_power = _NEGLIGIBLE * storage.size
    small_energy = _NEGLIGIBLE * float(storage.max_energy.max())
    typical = float(np.abs(prices).mean())
    same = _SAME_PRICE * typical
    is_free = np.abs(prices) <= max(_SAME_TARIFF * typical, _NO_PRICE, _NO_PRICE_SHARE * storage.final_price)
    step = float(prices[1] - prices[0]) if len(prices) > 1 else np.inf
    # The slots from the first on that share its price, and so its marginal unit.
    is_like_first = np.append(True, np.logical_and.accumulate(np.abs(prices[1:] - prices[1:2]) <= same))
    exports = is_like_first & (same < step <= _SAME_TARIFF * typical)
    is_balanced = is_like_first & (abs(step) <= same)
    before = np.append(storage.initial_energy, energy[:-1])
    has_spare = before > storage.reserved_energy + small_energy
    is_full = before >= storage.max_energy - small_energy
    needs_no_more = _needs_no_more(storage, energy)
    imports = dispatch.details.get(SITE_IMPORTS, np.zeros(len(power))) > 0

    modes = []
    for slot, planned in enumerate(power.tolist()):
        if planned > small_power:
            balances = planned < storage.max_discharge[slot] - small_power and not exports[slot]
        elif planned < -small_power:
            could_take_more = -planned < storage.max_charge[slot] - small_power
            is_marginal = could_take_more and (is_balanced[slot] or needs_no_more[slot])
            balances = is_free[slot] or exports[slot] or is_marginal or storage.in_shortage
        else:
            balances = has_spare[slot] and (is_free[slot] or (exports[slot] and is_full[slot]))
        if imports[slot] and not storage.in_shortage:
            balances = False
        modes.append("self_consumption" if balances else forced_mode(planned, storage.size))
    return modes


def storage_reason(storage: "Storage", dispatch: DeviceDispatch, prices: Array, mode: str, units: Units) -> str:
    """Return one sentence on why the storage does what it does in the first slot, which is in this mode."""
    planned = forced_mode(float(dispatch.power[0]), storage.size)
    now = price_text(prices[0], units)
    later = np.flatnonzero(dispatch.power[1:] > _NEGLIGIBLE * storage.size) + 1
    dearer = [
        price_text(price, units) for price in prices[later[:1]] if price > prices[0] + _SAME_TARIFF * abs(prices[0])
    ]
    if planned == "discharge":
        action = "Covering the load" if mode == "self_consumption" else "Discharging"
        return f"{action}, because power is worth {now} now, and keeping the energy would gain no more."
    if planned == "charge":
        if mode == "self_consumption":
            return "Storing the site's surplus for later."
        if dearer:
            return f"Charging, because power costs {now} now and {dearer[0]} at its next discharge."
        return f"Charging at a price of {now}, to have the energy that it needs later."
    if mode == "self_consumption":
        return "Standing by to cover the load, because the site has a surplus."
    if storage.initial_energy <= storage.reserved_energy[0] + _NEGLIGIBLE * storage.max_energy.max():
        return "Idle, because it is at its lowest allowed energy and charging does not pay now."
    if dearer:
        return f"Keeping its energy, because power costs {now} now and {dearer[0]} at its next discharge."
    return f"Idle, because neither charging nor discharging pays at a price of {now}."
