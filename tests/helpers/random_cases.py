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


def _few(rng, slots, values):
    """Drawn from so few values that limits and targets often tie."""
    return rng.choice(values, slots).tolist() if rng.random() < 0.3 else float(rng.choice(values))


def degenerate_storage(rng, slots):
    """It may be lossless, free to use, full, empty or idle, or have limits that mean none. It can always rest."""
    capacity = float(rng.choice([0, 4, 10, 10, 10]))
    table = {"kind": "storage", "capacity": capacity, "initial_energy": capacity * float(rng.choice([0, 0.5, 1]))}
    table |= {key: _few(rng, slots, [0, 2, 5, 5, 1e9]) for key in ("max_charge", "max_discharge")}
    table["charge_efficiency"] = float(rng.choice([1, 1, 0.9, 0.3]))
    table["discharge_efficiency"] = float(rng.choice([1, 1, 0.9]))
    table["wear_cost"] = float(rng.choice([0, 0, 1]))
    if rng.random() < 0.4:
        table |= {"self_discharge": float(rng.choice([0.02, 0.3])), "final_energy": 0.0}
    else:
        table["min_energy"] = _few(rng, slots, [0, 0, 0.4 * table["initial_energy"], table["initial_energy"]])
    if rng.random() < 0.3:
        table["max_energy"] = _few(rng, slots, [capacity, max(0.7 * capacity, table["initial_energy"])])
    if rng.random() < 0.3:
        table["final_value"] = float(rng.choice([-1, 0, 2]))
    return table


def degenerate_site(rng, slots):
    devices = [degenerate_storage(rng, slots) | {"name": "battery"}] if rng.random() < 0.9 else []
    if rng.random() < 0.8 or not devices:
        devices.append({"name": "pv", "kind": "solar", "forecast": rng.choice([0, 0, 2, 5], slots).tolist()})
    if rng.random() < 0.4:
        cost = {"linear": float(rng.choice([0, 1, 2])), "quadratic": float(rng.choice([0, 0.3]))}
        devices.append({"name": "engine", "kind": "generator", "max_power": 4, "cost": cost})
    if rng.random() < 0.3:
        devices.append(
            {"name": "pump", "kind": "load", "max_power": 3, "utility": {"points": [[0, 0], [1, 2], [3, 4]]}}
        )
    limits = {key: _few(rng, slots, [0, 1, 3]) for key in ("max_import", "max_export") if rng.random() < 0.5}
    return {"kind": "site", "devices": devices} | limits


def _sun(rng, hours, peak_power, clearness):
    time_of_day = hours % 24
    height = np.maximum(np.sin((time_of_day - 6) / 13 * np.pi), 0) ** 1.5 * ((time_of_day > 6) & (time_of_day < 19))
    output = 0.85 * peak_power * height * clearness[(hours // 24).astype(int)] * rng.uniform(0.8, 1, len(hours))
    return {"kind": "solar", "forecast": output.round(5).tolist()}


def _household(rng, hours, mean):
    morning, evening = np.exp(-(((hours % 24 - 7.5) / 1.2) ** 2)), np.exp(-(((hours % 24 - 19) / 2) ** 2))
    shape = 0.5 + 0.8 * morning + 1.6 * evening
    return mean * shape / shape.mean() * rng.lognormal(0, 0.25, len(hours))


def _battery(rng, capacity, wear_cost):
    power, efficiency = capacity * rng.uniform(0.3, 0.6), rng.uniform(0.92, 0.97)
    table = {"kind": "storage", "capacity": capacity, "min_energy": 0.1 * capacity, "wear_cost": wear_cost}
    table |= {"initial_energy": capacity * rng.uniform(0.2, 0.8), "max_charge": power, "max_discharge": power}
    return table | {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}


def island_tables(seed, slots, lossless=False, most_wear=0.0):
    """Three ramped diesels, solar that is spilled at noon, and two or three batteries."""
    rng, hours = np.random.default_rng([3, seed]), np.arange(slots) + 0.5
    demand, agents = _household(rng, hours, 200), {}
    for number, share in enumerate((0.5, 0.35, 0.25)):
        top = share * demand.max()
        table = {"kind": "generator", "min_power": 0 if number else 0.1 * top, "max_power": top}
        table |= {"ramp_up": 0.6 * top, "ramp_down": 0.6 * top}
        agents[f"diesel{number}"] = table | {"cost": {"linear": 0.28 + 0.04 * number + rng.uniform(0, 0.02)}}
    agents["pv"] = _sun(rng, hours, rng.uniform(400, 900), rng.uniform(0.3, 1, slots // 24))
    for number in range(rng.integers(2, 4)):
        table = _battery(rng, rng.uniform(200, 600), rng.uniform(0, most_wear))
        agents[f"bat{number}"] = table | ({"charge_efficiency": 1, "discharge_efficiency": 1} if lossless else {})
    return {"agents": agents, "slots": slots, "fixed_load": demand, "spinning_reserve": 0.1 * demand}


def five_homes_tables(seed, max_import):
    """Each has a battery and, on this dull day, little solar. They share a tie."""
    rng, hours = np.random.default_rng([2, seed]), np.arange(48) / 2 + 0.25
    clearness, agents, demand = rng.uniform(0.3, 1, 1) / 4, {}, 0
    for number in range(5):
        demand = demand + _household(rng, hours, rng.uniform(0.4, 1))
        agents[f"pv{number}"] = _sun(rng, hours, rng.uniform(3, 8), clearness)
        agents[f"bat{number}"] = _battery(rng, rng.uniform(5, 14), 0.02)
    tariff = np.where((hours >= 6) & (hours < 22), 0.34, 0.18)
    agents["tie"] = {"kind": "grid", "max_import": max_import, "max_export": 6, "buy_price": tariff, "sell_price": 0.08}
    return {"agents": agents, "slots": 48, "slot_minutes": 30, "fixed_load": demand}


def _store_with_every_key(rng, slots):
    table = storage(rng, slots)
    capacity = table["capacity"]
    table |= {key: series(rng, slots, 5, 30) for key in ("max_charge", "max_discharge")}
    table |= {"min_energy": series(rng, slots, 0, 0.2 * capacity), "self_discharge": rng.choice([0, 0.01, 0.03])}
    table |= {"max_energy": series(rng, slots, 0.8 * capacity, capacity), "reserve_minutes": rng.choice([15, 60, 240])}
    table["provides_reserve"] = bool(rng.random() < 0.5)
    return table | ({"final_value": rng.uniform(5, 40)} if rng.random() < 0.5 else {})


def linear_site_tables(seed):
    """Stores, a limited site, a peak charge, reserve and lost load, as `linear_program` takes them."""
    rng = np.random.default_rng([7, seed])
    slots, minutes = int(rng.choice([4, 8, 12])), int(rng.choice([60, 30]))
    roof = {"name": "pv", "kind": "solar", "forecast": (rng.uniform(-20, 60, slots).clip(-0.5)).tolist()}
    home = {"kind": "site", "devices": [roof, _store_with_every_key(rng, slots) | {"name": "battery"}]}
    peak = {"price": rng.uniform(5, 60), "so_far": rng.choice([0, 10]), "when": rng.integers(2, size=slots).tolist()}
    agents = {
        "engine": {"kind": "generator", "max_power": 25, "cost": {"linear": series(rng, slots, 20, 60)}},
        "home": home | {"max_import": series(rng, slots, 5, 15), "max_export": series(rng, slots, 10, 30)},
        "store": _store_with_every_key(rng, slots),
        "utility": grid(rng, slots) | {"peak_charges": [peak]},
    }
    tables = {"agents": agents, "slots": slots, "slot_minutes": minutes, "fixed_load": rng.uniform(5, 90, slots)}
    return tables | {"spinning_reserve": rng.choice([0, 15]), "lost_load_price": rng.choice([45, 500])}


def full_site_tables(seed):
    """The same with what a linear program by slot leaves out: clock times, averaged peaks, scenarios and curves."""
    tables, rng = linear_site_tables(seed), np.random.default_rng([8, seed])
    agents, slots = tables["agents"], tables["slots"]
    tariff = {"daily": {"06:00": 30, "07:30": 45, "22:00": 10}, "weekend": {"00:00": 15}, "offset": rng.uniform(0, 5)}
    agents["utility"] |= {"buy_price": tariff, "sell_price": rng.uniform(-2, 10)}
    agents["utility"]["peak_charges"].append({"price": rng.uniform(5, 30), "interval_minutes": 120})
    car = {"kind": "load", "max_power": 11, "min_energy": 8, "max_energy": 14, "due": "07:00"}
    agents["car"] = car | {"utility": {"linear": rng.uniform(0, 50), "quadratic": rng.choice([0, -0.5])}}
    agents["turbine"] = {"kind": "wind", "samples": (rng.weibull(2, (10, slots)) * 20).tolist(), "confidence": 0.8}
    return tables | {"start": f"2026-03-{rng.integers(6, 9):02}T05:00", "timezone": "Europe/Berlin"}
