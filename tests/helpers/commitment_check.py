"""A check of a result against a case's raw tables, slot by slot. It imports nothing from the package."""

from math import inf, isclose

import numpy as np

_TIME_ROUNDING = 1e-6


def check(agents_tables, result, slot_hours, *, lost_load_price=None, tolerance=1e-4):
    """Raises AssertionError at the first fault. Returns the net cost, or None if the result hides a part of it.

    Each generator's cost is worked out anew; those of other kinds are the result's own. Series are numbers or lists.
    `tolerance` is a share of a unit's size, or of the peak load.
    """
    costs = []
    for name, table in agents_tables.items():
        cost = stated = result.cost.get(name)
        if table["kind"] == "generator":
            power = result.power[name]
            on = result.on[name] if table.get("can_stop") else [True] * len(power)
            cost = generator_cost(name, table, power, on, slot_hours, result.reserve.get(name), tolerance)
            assert stated is None or _agree(stated, cost), f"{name}: its cost is {cost}, not {stated}"
        costs.append(cost)
    supply = np.sum([*result.power.values(), result.unserved], axis=0)
    slack = 10 * tolerance * max(np.abs(series).max() for series in (result.fixed_load, *result.power.values()))
    assert np.abs(supply - result.fixed_load).max() <= slack, "supply does not meet demand"
    offered = np.sum([np.zeros(len(supply)), *result.reserve.values()], axis=0)
    assert (offered >= np.array(result.spinning_reserve) - slack).all(), "the reserve falls short"
    shed = sum(result.unserved) * slot_hours
    if None in costs or (shed and lost_load_price is None):
        return None
    total = sum(costs) + shed * (lost_load_price or 0)
    assert result.net_cost is None or _agree(result.net_cost, total), f"net cost is {total}, not {result.net_cost}"
    return total


def _agree(stated, found):
    return isclose(stated, found, rel_tol=1e-6, abs_tol=1e-6)


def _at(series, slot):
    return series[slot] if isinstance(series, list) else series


def generator_cost(name, table, power, on, slot_hours, reserve=None, tolerance=1e-4):
    """What this schedule costs, with its starts. Raises AssertionError if the unit cannot follow it."""
    slack = tolerance * np.max(table["max_power"])
    rise, fall = (table.get(key, inf) * slot_hours for key in ("ramp_up", "ramp_down"))
    last_power, hours, total = table.get("initial_power"), table.get("initial_hours", inf), 0.0
    was_on = table.get("initially_on", (last_power or 0) > 0) or not table.get("can_stop")
    for slot, (now, is_on) in enumerate(zip(power, on, strict=True)):
        where = f"{name}, slot {slot + 1}"
        low, high = _at(table.get("min_power", 0), slot), _at(table["max_power"], slot)
        offer = reserve[slot] if reserve else 0
        if is_on:
            assert low - slack <= now <= high + slack, f"{where}: {now} is outside its limits"
            total += _hourly_cost(table.get("cost", {}), slot, now) * slot_hours
        else:
            assert abs(now) <= slack, f"{where}: it gives {now} while off"
        spare = high - now if is_on and table.get("provides_reserve", True) else 0
        assert offer <= spare + slack, f"{where}: it offers reserve that it does not have"
        if is_on and was_on and last_power is not None:
            assert -fall - slack <= now - last_power <= rise + slack, f"{where}: it ramps too fast"
        if is_on and not was_on:
            assert hours >= table.get("min_down_hours", 0) - _TIME_ROUNDING, f"{where}: it starts too soon"
            assert now <= max(low, table.get("start_power", rise)) + slack, f"{where}: it starts too high"
            total += _start_cost(table.get("start_cost", 0), hours)
        if was_on and not is_on:
            assert hours >= table.get("min_up_hours", 0) - _TIME_ROUNDING, f"{where}: it stops too soon"
            # A unit that becomes unavailable stops from any output.
            if last_power is not None and high >= low:
                most = max(_at(table.get("min_power", 0), max(slot - 1, 0)), table.get("stop_power", fall))
                assert last_power <= most + slack, f"{where}: it stops from too high"
        hours = slot_hours + (hours if is_on == was_on else 0)
        was_on, last_power = is_on, now
    return total


def _hourly_cost(curve, slot, power):
    if "points" in curve:
        return float(np.interp(power, *zip(*curve["points"], strict=True)))
    terms = ("constant", "linear", "quadratic")
    return sum(_at(curve.get(term, 0), slot) * power**degree for degree, term in enumerate(terms))


def _start_cost(tiers, hours_off):
    if not isinstance(tiers, list):
        return tiers
    return next((cost for hours, cost in reversed(tiers) if hours_off >= hours - _TIME_ROUNDING), tiers[0][1])
