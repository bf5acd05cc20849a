"""Linear cases solved with HiGHS, written from docs/reference/cases.md alone and with none of the project's code.

It takes the keyword arguments of `build_case`, with every series as a number or a list.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


class LinearProgram:
    """A variable is an array of column numbers, one for each slot. A sum is a list of (coefficient, variable)."""

    def __init__(self, agents, slots, fixed_load, slot_minutes=60, spinning_reserve=0, lost_load_price=None):
        self._slots, self._hours = slots, slot_minutes / 60
        self._columns, self._equal, self._at_most, self._discharges, self._constant = [], [], [], [], 0.0
        power, reserve = self._together(agents.values())
        if lost_load_price:
            power.append((1, self._variable(0, np.maximum(fixed_load, 0), lost_load_price * self._hours)))
        self._equal.append((power, fixed_load))
        self._at_most.append((_negated(reserve), -np.asarray(spinning_reserve)))

    def cost(self):
        """None if the case is infeasible."""
        found = self._minimise(self._costs())
        return None if found is None else found + self._constant

    def least_discharge(self):
        """The least energy that the stores discharge in any of the cheapest plans."""
        costs = self._costs()
        energy = np.zeros(len(costs))
        energy[np.concatenate(self._discharges)] = self._hours
        return self._minimise(energy, budget=self._minimise(costs) + 1e-9)

    def _costs(self):
        return np.hstack(self._columns)[2]

    def _minimise(self, objective, budget=None):
        low, high, costs = np.hstack(self._columns)
        rows, limits = self._matrix(self._at_most)
        if budget is not None:
            rows, limits = sparse.vstack([rows, sparse.coo_matrix(costs)]), np.append(limits, budget)
        found = linprog(objective, rows, limits, *self._matrix(self._equal), bounds=np.c_[low, high], method="highs")
        assert found.status in (0, 2), found.message
        return found.fun if found.status == 0 else None

    def _matrix(self, constraints):
        slots, entries = np.arange(self._slots), [np.zeros((3, 0))]
        for number, (terms, _) in enumerate(constraints):
            entries += [(self._series(factor), number * self._slots + slots, columns) for factor, columns in terms]
        values, rows, columns = np.hstack(entries)
        shape = len(constraints) * self._slots, len(self._columns) * self._slots
        matrix = sparse.coo_matrix((values, (rows.astype(int), columns.astype(int))), shape)
        return matrix, np.concatenate([self._series(side) for _, side in constraints])

    def _series(self, values):
        return np.broadcast_to(values, self._slots).astype(float)

    def _variable(self, low, high, cost=0):
        self._columns.append([self._series(values) for values in (low, high, cost)])
        return np.arange(self._slots) + (len(self._columns) - 1) * self._slots

    def _together(self, tables):
        parts = [getattr(self, f"_{table['kind']}")(table) for table in tables]
        return [term for power, _ in parts for term in power], [term for _, reserve in parts for term in reserve]

    def _site(self, table):
        power, reserve = self._together(table["devices"])
        if "max_import" in table:
            self._at_most.append((_negated(power), table["max_import"]))
        if "max_export" in table:
            self._at_most.append((power + reserve, table["max_export"]))
        return power, reserve

    def _solar(self, table):
        return [(1, self._variable(np.minimum(table["forecast"], 0), table["forecast"]))], []

    def _generator(self, table):
        cost = self._hours * np.asarray(table["cost"]["linear"])
        power = self._variable(table.get("min_power", 0), table["max_power"], cost)
        for key, sign in (("ramp_up", 1), ("ramp_down", -1)):
            if key in table:
                self._at_most.append(([(sign, power), (-sign, np.r_[power[0], power[:-1]])], table[key] * self._hours))
        offer = self._variable(0, np.inf if table.get("provides_reserve", True) else 0)
        self._at_most.append(([(1, power), (1, offer)], table["max_power"]))
        return [(1, power)], [(1, offer)]

    def _grid(self, table):
        bought = self._variable(0, table["max_import"], self._hours * np.asarray(table["buy_price"]))
        sold = self._variable(0, table.get("max_export", 0), -self._hours * np.asarray(table.get("sell_price", 0)))
        for charge in table.get("peak_charges", []):
            excess = self._variable(0, np.inf, charge["price"])[:1].repeat(self._slots)
            self._at_most.append(([(charge.get("when", 1), bought), (-1, excess)], charge.get("so_far", 0)))
        return [(1, bought), (-1, sold)], []

    def _storage(self, table):
        hours, initial, worth = self._hours, table["initial_energy"], table.get("final_value")
        most_in, most_out = self._series(table["max_charge"]), self._series(table["max_discharge"])
        minimum, maximum = table.get("min_energy", 0), self._series(table.get("max_energy", table["capacity"]))
        least, last = self._series(minimum), np.arange(self._slots) == self._slots - 1
        least[-1] = max(least[-1], table.get("final_energy", min(initial, maximum[-1]) if worth is None else 0))
        charge, discharge = self._variable(0, most_in), self._variable(0, most_out, hours * table.get("wear_cost", 0))
        energy = self._variable(least, maximum, -(worth or 0) * last)
        self._constant += (worth or 0) * initial
        self._discharges.append(discharge)

        kept, first = (1 - table.get("self_discharge", 0)) ** hours, last[::-1]
        efficiency = table.get("discharge_efficiency", 1)
        flows = [(-hours * table.get("charge_efficiency", 1), charge), (hours / efficiency, discharge)]
        self._equal.append(([(1, energy), (-kept * ~first, np.roll(energy, 1)), *flows], kept * initial * first))
        self._at_most.append(([(most_out, charge), (most_in, discharge)], most_in * most_out))
        power = [(1, discharge), (-1, charge)]
        if not table.get("provides_reserve"):
            return power, []
        offer, drain = self._variable(0, np.inf), table.get("reserve_minutes", 60) / 60 / efficiency
        self._at_most += [([*power, (1, offer)], most_out), ([(drain, offer), (-1, energy)], -self._series(minimum))]
        return power, [(1, offer)]


def _negated(terms):
    return [(-factor, columns) for factor, columns in terms]
