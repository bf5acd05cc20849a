"""The ten units of Kazarlis, Bakirtzis and Petridis (1996)."""

import csv
from pathlib import Path

OPTIMUM = 563_937.69


def _rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


def tables(data_folder, copies=1):
    """The arguments of `build_case`. `data_folder` holds commitment/. `copies` multiplies the units and the demand."""
    folder = Path(data_folder) / "commitment"
    demand = [copies * row["demand_mw"] for row in _rows(folder / "kazarlis_demand.csv")]
    agents = {
        f"unit{number}": {
            "kind": "generator",
            "can_stop": True,
            "min_power": row["min_mw"],
            "max_power": row["max_mw"],
            "cost": {term: row[term] for term in ("quadratic", "linear", "constant")},
            "start_cost": [[0, row["hot_start"]], [row["min_down_h"] + row["cold_hours"] + 1, row["cold_start"]]],
            "min_up_hours": row["min_up_h"],
            "min_down_hours": row["min_down_h"],
            "initially_on": row["initial_h"] > 0,
            "initial_hours": abs(row["initial_h"]),
        }
        for number, row in enumerate(_rows(folder / "kazarlis_units.csv") * copies, start=1)
    }
    reserve = [load / 10 for load in demand]
    return {"agents": agents, "slots": len(demand), "fixed_load": demand, "spinning_reserve": reserve}
