"""Importing a MATPOWER case as an economic dispatch of one slot, with all its buses merged into one."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..convexity import convex_points, over_range
from ..errors import CaseError, format_count, format_list
from ..limits import MAX_MAGNITUDE
from .case_writer import ImportedCase, check_unit_count
from .matlab import NUMBER, MatrixRow, number_in, read_matrices, unquoted

# Columns of the format's matrices, from 0.
BUS_NUMBER, BUS_TYPE, BUS_DEMAND, BUS_SHUNT = 0, 1, 2, 4
GEN_BUS, GEN_STATUS, GEN_MAX, GEN_MIN = 0, 7, 8, 9
COST_MODEL, COST_COUNT, COST_DATA = 0, 3, 4
# A line's two buses, and its status.
LINE_COLUMNS = {"branch": (0, 1, 10), "dcline": (0, 1, 2)}
ISOLATED = 4
PIECEWISE, POLYNOMIAL = 1, 2

_EXTRAS = {"reserves.req": "zonal reserves", "if.lims": "interface limits", "A": "user constraints", "N": "user costs"}


@dataclass(frozen=True)
class _DataRow:
    """A row of a MATPOWER matrix, with its place in the file for messages. Indexing it gives a column's number."""

    path: Path
    matrix: str
    row: MatrixRow

    def error(self, cause: str) -> CaseError:
        """Return an error that names the row's line and its matrix."""
        return CaseError.at(self.path, f"line {self.row.line}", f"{self.matrix}: {cause}")

    def __getitem__(self, column: int) -> float:
        if column >= len(self.row.cells):
            raise self.error(f"the row has {len(self.row.cells)} values, but needs at least {column + 1}")
        cell = self.row.cells[column]
        value = number_in(cell)
        if not abs(value) <= MAX_MAGNITUDE:
            raise self.error(f"column {column + 1} is {cell[:40]}, but must lie within ±{MAX_MAGNITUDE:g}")
        return value


def read_matpower(text: str, path: Path) -> ImportedCase:
    """Return the generators in service and the total demand of a MATPOWER case, with remarks on what is left out."""
    needed = ("bus", "gen", "gencost", "gen_name", "dcline")
    fields, scalings = read_matrices(text, path, needed, optional={"branch": LINE_COLUMNS["branch"]})
    buses, units, costs = (_matrix(fields, name, path) for name in ("bus", "gen", "gencost"))
    if len(costs) not in (len(units), 2 * len(units)):
        raise costs[0].error(f"has {format_count(len(costs), 'row')}, but gen has {len(units)}")
    names = [unquoted(row.cells[0]) for row in fields.get("gen_name", [])]
    if len(names) != len(units) and len(fields.get("gen_name", [])) == 1:
        names = [unquoted(cell) for cell in fields["gen_name"][0].cells]
    if len(names) != len(units):
        names = [f"gen{number}" for number in range(1, len(units) + 1)]

    connected = _connections(buses)
    live_buses = [bus for bus in buses if connected[bus[BUS_NUMBER]]]
    generators, running = [], []
    for name, unit, cost in zip(names, units, costs, strict=False):
        if unit[GEN_BUS] not in connected:
            raise unit.error(f"there is no bus {unit[GEN_BUS]:.15g}")
        if unit[GEN_STATUS] > 0 and connected[unit[GEN_BUS]]:
            generators.append((name, _generator(unit, cost)))
            running.append(unit)
    check_unit_count(len(generators), 1, path)
    demand = math.fsum(bus[BUS_DEMAND] for bus in live_buses)

    left_out = [
        f"the network ({format_count(len(buses), 'bus', 'buses')}), with its line limits, losses and voltages",
        "commitment and start-up costs: every unit in service runs",
    ]
    if idle := len(units) - len(generators):
        left_out.append(f"{format_count(idle, 'unit')} out of service")
    if isolated := len(buses) - len(live_buses):
        left_out.append(f"{format_count(isolated, 'isolated bus', 'isolated buses')}, with any load and units there")
    if shunts := math.fsum(bus[BUS_SHUNT] for bus in live_buses):
        left_out.append(f"{shunts:g} MW drawn by bus shunts")
    if len(costs) > len(units):
        left_out.append("the costs of reactive power")
    if fields.get("dcline"):
        left_out.append(format_count(len(fields["dcline"]), "DC line"))
    left_out += [what for field, what in _EXTRAS.items() if re.search(rf"^[ \t]*\w+\.{field} *=", text, re.MULTILINE)]
    remarks = [f"Left out: {what}." for what in left_out]
    if loads := sum(keys["min_power"] < 0 and keys["max_power"] <= 0 for _, keys in generators):
        remarks.insert(0, f"Kept as generators of negative power: {format_count(loads, 'dispatchable load')}.")
    applied = [f"Applied {scaling}." for scaling in scalings]
    remarks = [*_island_remarks(fields, live_buses, running), *applied, *remarks]
    summary = f"{format_count(len(generators), 'generator')} and {demand:g} MW of demand, in one slot of an hour"
    return ImportedCase({"slots": 1, "fixed_load": demand}, generators, summary, remarks)


def _matrix(fields: dict[str, list[MatrixRow]], name: str, path: Path) -> list[_DataRow]:
    """Return the rows of a matrix that the case must have. Refuse any that is not all numbers or of the usual width."""
    rows = fields.get(name)
    if not rows:
        reason = "a dispatch needs the generators' costs" if name == "gencost" else "it is not a MATPOWER case"
        raise CaseError.at(path, "", f"has no mpc.{name} matrix, and {reason}")
    records = [_DataRow(path, name, row) for row in rows]
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for record in records:
        for cell in record.row.cells:
            if not NUMBER.fullmatch(cell):
                raise record.error(f"{cell[:40]!r} is not a plain number")
        # A lost value would shift the columns after it.
        if len(record.row.cells) != width:
            raise record.error(f"the row has {len(record.row.cells)} values, but other rows have {width}")
    return records


def _connections(buses: list[_DataRow]) -> dict[float, bool]:
    """Return, for each bus number, whether the bus is connected: not of the isolated type."""
    connected: dict[float, bool] = {}
    for bus in buses:
        if bus[BUS_NUMBER] in connected:
            raise bus.error(f"bus {bus[BUS_NUMBER]:.15g} is listed twice")
        connected[bus[BUS_NUMBER]] = bus[BUS_TYPE] != ISOLATED
    return connected


def _island_remarks(fields: dict[str, list[MatrixRow]], buses: list[_DataRow], units: list[_DataRow]) -> list[str]:
    """Return a warning if the demand and the units lie in several islands, which the import merges."""
    lines = _lines_in_service(fields)
    island_of = islands_of((bus[BUS_NUMBER] for bus in buses), lines or [])
    demand = defaultdict[float, float](float)
    capacity = defaultdict[float, float](float)
    for bus in buses:
        if bus[BUS_DEMAND]:
            demand[island_of[bus[BUS_NUMBER]]] += bus[BUS_DEMAND]
    for unit in units:
        capacity[island_of[unit[GEN_BUS]]] += unit[GEN_MAX]
    # An island with neither load nor units changes nothing.
    islands = sorted(demand.keys() | capacity.keys())
    if len(islands) < 2:
        return []
    if lines is None:
        return ["Not checked: whether the network is in one piece, since its lines are not given as plain data."]
    each = [f"bus {bus:.15g}'s ({demand[bus]:g} MW of demand, {capacity[bus]:g} MW of capacity)" for bus in islands]
    return [
        f"Warning: {len(islands):,} islands that no line in service joins are merged: {format_list(each)}. "
        "Power will pass between them, so the cost can be too low. "
        "To import one alone, give the buses of the others type 4."
    ]


def _lines_in_service(fields: dict[str, list[MatrixRow]]) -> list[tuple[float, float]] | None:
    """Return the two buses of each line in service, or None if the lines cannot be read.

    That is no reason to refuse a case, since the dispatch does not use them.
    """
    if "branch" not in fields:
        return None
    lines = []
    for name, columns in LINE_COLUMNS.items():
        for row in fields.get(name, []):
            if len(row.cells) <= max(columns) or not all(map(NUMBER.fullmatch, row.cells)):
                return None
            one, other, status = (number_in(row.cells[column]) for column in columns)
            if status > 0:
                lines.append((one, other))
    return lines


def _generator(unit: _DataRow, cost: _DataRow) -> dict[str, Any]:
    """Return the keys of a generator's file, from its rows in `gen` and `gencost`."""
    low, high = unit[GEN_MIN], unit[GEN_MAX]
    if low > high:
        raise unit.error(f"Pmin, {low:g}, is above Pmax, {high:g}")
    return {"min_power": low, "max_power": high, "cost": _cost(cost, low, high)}


def _cost(cost: _DataRow, low: float, high: float) -> dict[str, Any]:
    """Return the key `cost` of a generator whose output runs from `low` to `high`. Refuse a cost that is not convex."""
    model = cost[COST_MODEL]
    count = int(cost[COST_COUNT])
    if model not in (PIECEWISE, POLYNOMIAL):
        raise cost.error(f"the model is {model:g}, but must be 1 (piecewise linear) or 2 (polynomial)")
    if count != cost[COST_COUNT] or count < 1:
        raise cost.error(f"the number of cost terms is {cost[COST_COUNT]:g}, but must be a whole number from 1")
    data = [cost[COST_DATA + index] for index in range(2 * count if model == PIECEWISE else count)]
    if model == PIECEWISE:
        try:
            points = over_range(list(zip(data[::2], data[1::2], strict=True)), low, high)
            return {"points": convex_points(points)}
        except ValueError as error:
            raise cost.error(str(error)) from None
    *higher, quadratic, linear, constant = [0.0, 0.0, *data]
    if any(higher):
        raise cost.error("the cost has a term above the square; only quadratic and piecewise-linear costs are read")
    if quadratic < 0:
        raise cost.error(f"the quadratic term is {quadratic:g}, so the cost is not convex")
    return {"quadratic": quadratic, "linear": linear, "constant": constant}


def islands_of(buses: Iterable[float], lines: Iterable[tuple[float, float]]) -> dict[float, float]:
    """Return, for each bus, the first bus of its island. A line to a bus that is not listed joins nothing.

    The islands are the network's connected components, found by depth-first search in linear time.
    """
    neighbours: dict[float, list[float]] = {bus: [] for bus in buses}
    for one, other in lines:
        if one in neighbours and other in neighbours:
            neighbours[one].append(other)
            neighbours[other].append(one)
    island: dict[float, float] = {}
    for first in neighbours:
        waiting = [first]
        while waiting:
            if (bus := waiting.pop()) not in island:
                island[bus] = first
                waiting += neighbours[bus]
    return island
