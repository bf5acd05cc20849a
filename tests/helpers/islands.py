"""Seeded islands with diesels that can stop, and their optimum by a mixed-integer program of HiGHS's."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import dok_array


def island(seed, slots=24):
    """1 to 4 diesels, solar, a battery and lost load. Returns the arguments of `build_case`."""
    rng, hours = np.random.default_rng([14, seed]), np.arange(slots) % 24 + 0.5
    shape = 0.6 + 0.4 * np.exp(-(((hours - 8) / 2) ** 2)) + 0.8 * np.exp(-(((hours - 19) / 2.5) ** 2))
    demand = 100 * shape * rng.lognormal(0, 0.1, slots)
    sun = np.maximum(np.sin((hours - 6) * np.pi / 12), 0) * rng.uniform(60, 250) * rng.uniform(0.7, 1, slots)
    shares, agents = rng.uniform(0.5, 1.5, 1 + seed % 4), {}
    for number, most in enumerate((shares / shares.sum() * demand.max() * rng.uniform(1.0, 1.5)).tolist()):
        agents[f"diesel{number}"] = {
            "kind": "generator",
            "can_stop": True,
            "max_power": most,
            "min_power": most * rng.uniform(0.25, 0.45),
            "cost": {"linear": rng.uniform(0.25, 0.33), "constant": most * rng.uniform(0.03, 0.08)},
            "start_cost": most * rng.uniform(0.02, 0.2),
            "min_up_hours": int(rng.integers(1, 4)),
            "min_down_hours": int(rng.integers(1, 3)),
            "initially_on": bool(rng.random() < 0.5),
        }
    capacity, efficiency = rng.uniform(80, 400), rng.uniform(0.9, 0.97)
    agents["pv"] = {"kind": "solar", "forecast": sun.tolist()}
    agents["battery"] = {
        "kind": "storage",
        "capacity": capacity,
        "initial_energy": capacity / 2,
        "max_charge": capacity / 3,
        "max_discharge": capacity / 3,
        "charge_efficiency": efficiency,
        "discharge_efficiency": efficiency,
        "wear_cost": 0.02,
    }
    return {"agents": agents, "slots": slots, "fixed_load": demand.tolist(), "lost_load_price": 5.0}


def optimum(agents, slots, fixed_load, lost_load_price):
    costs, highs, integers, rows = [], [], [], []

    def variables(cost, high, is_integer=False):
        first = len(costs)
        costs.extend([cost] * slots)
        highs.extend(np.broadcast_to(high, slots))
        integers.extend([is_integer] * slots)
        return range(first, first + slots)

    supply = [(variables(lost_load_price, fixed_load), 1), (variables(0, agents["pv"]["forecast"]), 1)]
    for unit in (table for table in agents.values() if table["kind"] == "generator"):
        power, on = variables(unit["cost"]["linear"], unit["max_power"]), variables(unit["cost"]["constant"], 1, True)
        start, stop = variables(unit["start_cost"], 1), variables(0, 1)
        supply.append((power, 1))
        for t in range(slots):
            rows.append(({power[t]: 1, on[t]: -unit["max_power"]}, -np.inf, 0))
            rows.append(({power[t]: 1, on[t]: -unit["min_power"]}, 0, np.inf))
            before = 0 if t else unit["initially_on"]
            rows.append(({on[t]: 1, start[t]: -1, stop[t]: 1} | ({on[t - 1]: -1} if t else {}), before, before))
            rows.append(
                (dict.fromkeys(start[max(t + 1 - unit["min_up_hours"], 0) : t + 1], 1) | {on[t]: -1}, -np.inf, 0)
            )
            rows.append((dict.fromkeys(stop[max(t + 1 - unit["min_down_hours"], 0) : t + 1], 1) | {on[t]: 1}, 0, 1))
    store = agents["battery"]
    most, kept, initial = store["max_charge"], store["charge_efficiency"], store["initial_energy"]
    charge, discharge, energy = variables(0, most), variables(store["wear_cost"], most), variables(0, store["capacity"])
    supply += [(charge, -1), (discharge, 1)]
    for t in range(slots):
        before = 0 if t else initial
        flows = {energy[t]: 1, charge[t]: -kept, discharge[t]: 1 / kept} | ({energy[t - 1]: -1} if t else {})
        rows += [(flows, before, before), ({charge[t]: 1, discharge[t]: 1}, 0, most)]
        rows.append(({each[t]: sign for each, sign in supply}, fixed_load[t], fixed_load[t]))
    rows.append(({energy[-1]: 1}, initial, np.inf))
    matrix = dok_array((len(rows), len(costs)))
    for place, (terms, _, _) in enumerate(rows):
        for column, factor in terms.items():
            matrix[place, column] = factor
    limits = LinearConstraint(matrix, [row[1] for row in rows], [row[2] for row in rows])
    return milp(
        costs, constraints=limits, integrality=integers, bounds=Bounds(0, highs), options={"mip_rel_gap": 1e-6}
    ).fun
