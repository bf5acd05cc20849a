"""Seeded devices and cases, as the tables that their files would hold."""

import numpy as np


def series(rng, slots, low, high):
    return rng.uniform(low, high, slots).tolist() if rng.random() < 0.5 else float(rng.uniform(low, high))


def points(rng, top, slopes):
    powers = np.r_[0, np.sort(rng.uniform(0, top, len(slopes) - 1)), top]
    return np.c_[powers, np.r_[0, np.cumsum(np.diff(powers) * slopes)]].tolist()


def generator(rng, slots):
    top = rng.uniform(20, 100)
    table = {"kind": "generator", "max_power": series(rng, slots, 0.8 * top, top)}
    if rng.random() < 0.5:
        table["min_power"] = series(rng, slots, 0, 0.04 * top)
    form = rng.integers(3)
    if form == 0:
        table["cost"] = {"points": points(rng, top, np.sort(rng.uniform(5, 40, rng.integers(1, 5))))}
    else:
        table["cost"] = {"linear": series(rng, slots, 5, 40), "constant": 3.0}
        table["cost"]["quadratic"] = series(rng, slots, 0.001, 0.2) if form == 1 else 0
    for key in ("ramp_up", "ramp_down"):
        if rng.random() < 0.7:
            table[key] = rng.uniform(0.2, 0.4) * top
    if rng.random() < 0.4:
        table["initial_power"] = rng.uniform(0.1, 0.7) * top
    table["provides_reserve"] = bool(rng.random() < 0.8)
    return table


def load(rng, slots, hours=1.0):
    top = rng.uniform(10, 50)
    table = {"kind": "load", "min_power": series(rng, slots, 0, 0.1 * top), "max_power": top}
    if rng.random() < 0.4:
        table["utility"] = {"points": points(rng, top, -np.sort(-rng.uniform(2, 45, rng.integers(1, 4))))}
    else:
        table["utility"] = {"quadratic": series(rng, slots, -0.5, -0.05), "linear": series(rng, slots, 10, 45)}
    if rng.random() < 0.5:
        table["min_energy"] = rng.uniform(0.2, 0.8) * top * slots * hours
    return table


def prices(rng, slots):
    buy = rng.uniform(-5, 50, slots)
    return {"buy_price": buy.tolist(), "sell_price": (buy - rng.choice([0, 10, 30]) * rng.random(slots)).tolist()}


def wind(rng, slots):
    samples = rng.weibull(2, (rng.choice([1, 7, 8, 40]), slots)) * 20 - 1
    table = {"kind": "wind", "max_power": 45.0, "samples": samples.round(rng.choice([0, 6])).tolist()}
    return table | prices(rng, slots) | {"curtail": bool(rng.random() < 0.5)}


def grid(rng, slots):
    return {"kind": "grid", "max_import": series(rng, slots, 10, 60), "max_export": 20.0} | prices(rng, slots)


def storage(rng, slots):
    capacity = rng.uniform(10, 100)
    return {
        "kind": "storage",
        "capacity": capacity,
        "max_charge": rng.uniform(5, 30),
        "max_discharge": rng.uniform(5, 30),
        "initial_energy": rng.uniform(0.2, 0.8) * capacity,
        "min_energy": rng.choice([0, 0.1]) * capacity,
        "charge_efficiency": rng.choice([1, 0.9]),
        "discharge_efficiency": rng.choice([1, 0.95]),
        "wear_cost": rng.choice([0, 1.5]),
    }


def random_tables(seed):
    """The keyword arguments of `build_case`. Most seeds are feasible; some are not."""
    rng = np.random.default_rng(seed)
    slots = int(rng.choice([1, 4, 8, 24]))
    minutes = int(rng.choice([60, 60, 30]))
    agents = {f"gen{number}": generator(rng, slots) for number in range(rng.integers(1, 5))}
    agents |= {f"load{number}": load(rng, slots, minutes / 60) for number in range(rng.integers(3))}
    agents |= {name: make(rng, slots) for name, make in OPTIONAL.items() if rng.random() < 0.5}
    capacity = sum(np.min(table["max_power"]) for table in agents.values() if table["kind"] == "generator")
    shape = 0.45 + 0.2 * np.sin(np.arange(slots) * rng.uniform(0.3, 1) + rng.uniform(0, 6))
    reserve = float(rng.choice([0, 0.1, 0.3]) * capacity)
    return {
        "agents": agents,
        "slots": slots,
        "slot_minutes": minutes,
        "fixed_load": capacity * shape,
        "spinning_reserve": reserve,
    }


OPTIONAL = {"wind": wind, "utility": grid, "battery": storage}
