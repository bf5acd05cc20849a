"""Seeded families of small sites with on/off decisions. Each function returns the arguments of `build_case`.

Some cases have no schedule at all.
"""

import numpy as np
from islands import island


def _daily_load(rng, slots):
    """A household's shape, with a mean of about 1."""
    hours = (np.arange(slots) + 0.5) * 24 / slots
    shape = 0.6 + 0.8 * np.exp(-(((hours - 8) / 1.5) ** 2)) + 1.7 * np.exp(-(((hours - 19.5) / 2) ** 2))
    return shape * rng.lognormal(0, 0.15, slots)


def _solar(rng, slots, peak):
    hours = (np.arange(slots) + 0.5) * 24 / slots
    sun = np.maximum(np.sin((hours - 6) * np.pi / 12), 0) * peak * rng.uniform(0.7, 1, slots)
    return {"kind": "solar", "forecast": sun.round(3).tolist()}


def _battery(capacity, power, efficiency, **keys):
    return {
        "kind": "storage",
        "capacity": capacity,
        "initial_energy": capacity / 2,
        "max_charge": power,
        "max_discharge": power,
        "charge_efficiency": efficiency,
        "discharge_efficiency": efficiency,
        **keys,
    }


def _diesel(rng, max_power, min_share, **keys):
    return {
        "kind": "generator",
        "can_stop": True,
        "max_power": max_power,
        "min_power": min_share * max_power,
        "cost": {"linear": rng.uniform(0.25, 0.35), "constant": max_power * rng.uniform(0.03, 0.08)},
        "start_cost": max_power * rng.uniform(0, 0.1),
        "min_up_hours": int(rng.integers(1, 4)),
        "min_down_hours": int(rng.integers(1, 3)),
        **keys,
    }


def _case(agents, load, minutes=60):
    return {"agents": agents, "slots": len(load), "slot_minutes": minutes, "fixed_load": load.round(3).tolist()}


def tiny_island(seed):
    """One or two diesels and a small battery over 4 to 8 slots, with no price on lost load."""
    rng = np.random.default_rng([1, seed])
    load = rng.integers(1, 7, rng.integers(4, 9)).astype(float)
    agents = {f"diesel{n}": _diesel(rng, float(rng.integers(5, 9)), rng.uniform(0.3, 0.7)) for n in range(1 + seed % 2)}
    agents["battery"] = _battery(float(rng.integers(3, 9)), float(rng.integers(2, 5)), 0.9)
    return _case(agents, load)


def cabin(seed):
    """A diesel whose least power is far above the load, with solar and a battery. Every other battery is one-way."""
    rng = np.random.default_rng([2, seed])
    agents = {
        "diesel": _diesel(rng, rng.uniform(4, 7), rng.uniform(0.4, 0.7)),
        "pv": _solar(rng, 24, rng.uniform(0.5, 2.5)),
        "battery": _battery(rng.uniform(7, 14), rng.uniform(3.5, 5), 0.95, one_way=bool(seed % 2)),
    }
    return _case(agents, _daily_load(rng, 24) * rng.uniform(0.5, 1))


def unpriced_island(seed):
    """The islands of islands.py, with no price on lost load."""
    return {key: value for key, value in island(1000 + seed).items() if key != "lost_load_price"}


def _tariff(rng, slots, cheap, dear):
    """A flat price, or one that is cheap at night."""
    is_night = np.arange(slots) * 24 / slots < rng.integers(5, 8)
    return np.where(is_night | (rng.random() < 0.4), cheap, dear).tolist()


def _home(rng, slots, tie, **others):
    agents = {
        "tie": {"kind": "grid", "max_import": 14, "max_export": 5, **tie},
        "pv": _solar(rng, slots, rng.uniform(2, 6)),
        "battery": _battery(rng.uniform(5, 14), rng.uniform(2.5, 5), 0.95),
        **others,
    }
    return _case(agents, _daily_load(rng, slots) * rng.uniform(0.4, 0.9), 24 * 60 // slots)


def _car(rng, slots):
    hours = np.arange(slots) * 24 / slots
    is_home = (hours < rng.integers(6, 9)) | (hours >= rng.integers(12, 20))
    min_power, max_power = [(1.4, 7.4), (4.14, 11.0), (3.7, 3.7)][rng.integers(3)]
    # A charger with one power can only take whole slots' worth.
    energy = max_power * int(rng.integers(2, 7)) if min_power == max_power else float(rng.integers(8, 30))
    limits = {"min_power": min_power, "max_power": (max_power * is_home).tolist()}
    return {"kind": "load", "can_stop": True, "min_energy": energy, "max_energy": energy, **limits}


def export_above_import(seed):
    """A home whose export price is above its lowest import price. Every third has a car."""
    rng, slots = np.random.default_rng([3, seed]), (24, 48)[seed % 2]
    prices = {"buy_price": _tariff(rng, slots, rng.uniform(0.07, 0.13), 0.27), "sell_price": 0.15, "one_way": True}
    return _home(rng, slots, prices, **({} if seed % 3 else {"car": _car(rng, slots)}))


def home_with_car(seed):
    """A home with a car that has a least charging power."""
    rng, slots = np.random.default_rng([4, seed]), (24, 48, 96)[seed % 3]
    prices = {"buy_price": _tariff(rng, slots, rng.uniform(0.15, 0.3), 0.34), "sell_price": rng.uniform(0.04, 0.09)}
    return _home(rng, slots, prices, car=_car(rng, slots))


def negative_prices(seed):
    """A home with a one-way battery, on a spot price that is below zero around noon."""
    rng, slots = np.random.default_rng([5, seed]), (24, 48, 96)[seed % 3]
    hours = (np.arange(slots) + 0.5) * 24 / slots
    dip = rng.uniform(0.13, 0.25) * np.exp(-(((hours - 13) / rng.uniform(2, 4)) ** 2))
    spot = (0.09 - dip + 0.08 * np.exp(-(((hours - 19) / 2) ** 2)) + rng.normal(0, 0.004, slots)).round(4)
    battery = _battery(rng.uniform(5, 14), rng.uniform(2.5, 5), rng.uniform(0.9, 0.95), one_way=True)
    return _home(rng, slots, {"buy_price": (spot + 0.02).tolist(), "sell_price": spot.tolist()}, battery=battery)


def ramps(seed):
    """A slow base unit and one or two peaking units that can stop, all with ramp limits, over 6 to 12 slots."""
    rng = np.random.default_rng([6, seed])
    load = np.clip(10 + np.cumsum(rng.normal(0, 1.8, rng.integers(6, 13))), 4, 20)
    ramp = rng.uniform(1, 2.5)
    base = {"max_power": 12, "ramp_up": ramp, "ramp_down": ramp, "initial_power": min(float(load[0]), 12.0)}
    agents = {"base": {"kind": "generator", "cost": {"linear": 0.15}, **base}}
    for number in range(1 + seed % 2):
        ramp = rng.uniform(2, 4)
        agents[f"peak{number}"] = _diesel(rng, rng.uniform(7, 10), 0.2, ramp_up=ramp, ramp_down=ramp)
    return _case(agents, load)


ISLANDS = [tiny_island, cabin, island, unpriced_island, ramps]
HOMES = [export_above_import, home_with_car, negative_prices]
