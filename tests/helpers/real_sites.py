"""The Rye microgrid and the solar home bench, planned from their files as published. The benchmarks use them too."""

import csv
import functools
from datetime import datetime, timedelta

import numpy as np
from linear_program import LinearProgram
from microdispatch.study import build_case, replay
from scipy import sparse
from scipy.optimize import linprog

RYE_FILE, HOME_FILE = "series/rye_microgrid_train.csv", "solar-home/data_2011-2012.csv"
# The start, the hours, and the cost in NOK with and without the stores, solved with HiGHS.
RYE_SPANS = {
    "day": ("2021-01-18T00:00", 24, 1758.160, 3766.054),
    "month": ("2021-01-01T00:00", 744, 7192.190, 10573.017),
}
HOME_START, HOME_SLOTS, WINDOW_SLOTS = datetime(2011, 11, 29), 1440, 48
HOME_BATTERY = {"kind": "storage", "capacity": 8, "initial_energy": 4, "max_charge": 16, "max_discharge": 16}
SUN_SCALE = 4 / 1.04


def rye(data, start, hours, with_stores=True, ahead=None):
    def column(name, **others):
        return {"file": RYE_FILE, "column": name} | others

    empty = {"kind": "storage", "initial_energy": 0}
    stores = {
        "battery": empty | {"capacity": 500, "max_charge": 400, "max_discharge": 400, "charge_efficiency": 0.85},
        "hydrogen": empty | {"capacity": 1670, "max_charge": 55, "max_discharge": 100, "charge_efficiency": 0.325},
    }
    utility = {"kind": "grid", "max_import": 1000, "buy_price": column("spot_market_price", offset=0.05)}
    agents = {
        "pv": {"kind": "solar", "forecast": column("pv_production", ahead=ahead)},
        "wind": {"kind": "wind", "forecast": column("wind_production", ahead=ahead)},
        **(stores if with_stores else {}),
        "utility": utility | {"peak_charges": [{"price": 49}]},
    }
    return build_case(agents, folder=data, slots=hours, start=start, fixed_load=column("consumption", ahead=ahead))


def solar_home(data, first_slot=0, slots=HOME_SLOTS, battery=HOME_BATTERY, ahead=None):
    agents = {
        "pv": {"kind": "solar", "forecast": {"file": HOME_FILE, "column": "GG", "scale": SUN_SCALE, "ahead": ahead}},
        "battery": battery,
        "tie": {"kind": "grid", "max_import": 3, "buy_price": {"daily": {"00:00": 0.10, "06:00": 0.20}}},
    }
    start, demand = (
        (HOME_START + timedelta(minutes=30 * first_slot)).isoformat(),
        {"file": HOME_FILE, "column": "GC", "ahead": ahead},
    )
    return build_case(agents, folder=data, slots=slots, slot_minutes=30, start=start, fixed_load=demand)


@functools.cache
def _home_readings(data):
    with (data / HOME_FILE).open() as file:
        _, *rows = csv.reader(file)
    return np.array([row[1:] for row in rows if row[0] >= str(HOME_START)], dtype=float)


def home_window(data, first_slot):
    """A day from that slot, and its cost by HiGHS. The battery starts half full, empty or full, in turn."""
    # Some windows must end as full as they began, and the others may end empty.
    ends = [{}, *({"initial_energy": energy, "final_energy": 0} for energy in (4, 0, 8)), {"initial_energy": 8}]
    battery = HOME_BATTERY | ends[first_slot % len(ends)]
    demand, sun = _home_readings(data)[first_slot : first_slot + WINDOW_SLOTS].T
    price = np.where((first_slot + np.arange(WINDOW_SLOTS)) % 48 < 12, 0.10, 0.20)
    agents = {
        "pv": {"kind": "solar", "forecast": sun * SUN_SCALE},
        "battery": battery,
        "tie": {"kind": "grid", "max_import": 3, "buy_price": price},
    }
    cost = LinearProgram(agents, WINDOW_SLOTS, demand, slot_minutes=30).cost()
    return solar_home(data, first_slot, WINDOW_SLOTS, battery), cost


def replay_home(data, days, ahead, **options):
    case = solar_home(data, slots=WINDOW_SLOTS, battery=HOME_BATTERY | {"final_energy": 0}, ahead=ahead)
    return replay(case, until=HOME_START + timedelta(days=days), inline=True, **options)


def home_by_highs(data, days):
    """The bench's closed loop on 30-day means as a plain loop over HiGHS. Returns its bill."""
    with (data / HOME_FILE).open() as file:
        _, *rows = csv.reader(file)
    first = next(place for place, row in enumerate(rows) if row[0] >= str(HOME_START))
    readings = np.array([row[1:] for row in rows], dtype=float) * [1, SUN_SCALE]
    # The variables are import, spill and stored energy, by slot.
    slots, one = WINDOW_SLOTS, sparse.eye_array(WINDOW_SLOTS)
    balance = sparse.hstack([one, -one, -2 * (one - sparse.eye_array(slots, k=-1))], format="csc")
    put_off, energy, bill = np.linspace(1e-4, 0, slots), 4.0, 0.0
    for step in range(48 * days):
        now = first + step
        expected = readings[now - 30 * 48 : now].reshape(30, 48, 2).mean(axis=0)
        expected[0] = readings[now]
        demand, sun = expected.T
        price, lacking = np.where((step + np.arange(slots)) % 48 < 12, 0.10, 0.20), demand - sun
        lacking[0] -= 2 * energy
        bounds = np.column_stack((np.zeros(3 * slots), np.concatenate((np.full(slots, 3), sun, np.full(slots, 8)))))
        plan = linprog(
            np.concatenate((price + put_off, put_off, 0 * price)), A_eq=balance, b_eq=lacking, bounds=bounds
        ).x
        energy, bill = plan[2 * slots], bill + plan[0] * price[0] / 2
    return bill
