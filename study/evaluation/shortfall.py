"""The energy by which an ordinary plant falls short of its plan. It has no price, so it is in no cost."""

import numpy as np
from msgspec import Struct

from ...casefile.arrays import Array
from ...casefile.settings import Units
from .statistics import Estimate, estimate, worst_5_percent


class Shortfall(Struct, frozen=True):
    """Energies over the whole horizon. A surplus in one slot makes up for nothing in another."""

    scenarios: int
    planned_energy: float
    energy: Estimate
    worst_5_percent_mean: float
    worst_5_percent_from: float


def measure_shortfall(power: Array, outputs: Array, slot_hours: float) -> Shortfall:
    energies = np.maximum(power - outputs, 0).sum(axis=1) * slot_hours
    planned = float(power.clip(0).sum()) * slot_hours
    return Shortfall(len(energies), planned, estimate(energies), *worst_5_percent(energies))


def shortfall_rows(shortfalls: dict[str, Shortfall], units: Units) -> list[list[str]]:
    def amount(energy: float, planned: float) -> str:
        decimals = max(1, 3 - int(np.floor(np.log10(max(planned, 1e-6)))))
        return f"{energy:z,.{decimals}f} {units.energy}".rstrip()

    many = any(shortfall.scenarios > 1 for shortfall in shortfalls.values())
    titles = ["mean shortfall", "mean of the worst 5%", "scenarios"] if many else ["shortfall"]
    rows = [["ordinary plant", "planned", *titles]]
    for name, shortfall in shortfalls.items():
        energies = shortfall.planned_energy, shortfall.energy.mean, shortfall.worst_5_percent_mean
        cells = [name, *(amount(energy, max(energies)) for energy in energies), f"{shortfall.scenarios:,}"]
        rows.append(cells[: len(rows[0])])
    return rows
