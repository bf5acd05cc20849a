"""Importing a unit commitment case of the pglib-uc library, with its commitment or as a convex dispatch."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..convexity import Point, convex_points, lower_hull, over_range
from ..errors import CaseError, did_you_mean, format_count
from ..limits import MAX_MAGNITUDE, MAX_SLOTS
from .case_writer import ImportedCase, check_unit_count

_CASE_KEYS = ("time_periods", "demand", "reserves", "thermal_generators", "renewable_generators")


@dataclass(frozen=True)
class _JsonValue:
    """A JSON value, with its place in the file for messages. Its methods refuse a value of the wrong type."""

    path: Path
    place: str
    value: Any

    def error(self, cause: str) -> CaseError:
        """Return an error that names this value's place."""
        return CaseError.at(self.path, self.place, cause)

    def members(self) -> dict[str, "_JsonValue"]:
        """Return the members of an object, by key."""
        if not isinstance(self.value, dict):
            raise self.error("must be a JSON object")
        prefix = f"{self.place}." if self.place else ""
        return {key: _JsonValue(self.path, prefix + key, value) for key, value in self.value.items()}

    def __getitem__(self, key: str) -> "_JsonValue":
        members = self.members()
        if key not in members:
            raise self.error(f"has no {key!r}, which the pglib-uc format requires")
        return members[key]

    def elements(self) -> list["_JsonValue"]:
        """Return the elements of a list, which must not be empty."""
        if not isinstance(self.value, list) or not self.value:
            raise self.error("must be a list that is not empty")
        return [_JsonValue(self.path, f"{self.place}[{n}]", value) for n, value in enumerate(self.value, start=1)]

    def number(self, at_least: float = -MAX_MAGNITUDE) -> float:
        """Return the value as a number, which must not be below `at_least`."""
        if type(self.value) not in (int, float):
            raise self.error(f"must be a number, not {json.dumps(self.value)[:40]}")
        if not at_least <= self.value <= MAX_MAGNITUDE:
            raise self.error(f"is {str(self.value)[:40]}, but must lie between {at_least:g} and {MAX_MAGNITUDE:g}")
        return float(self.value)

    def flag(self) -> bool:
        """Return the value, 0 or 1, as a bool."""
        if self.value not in (0, 1):
            raise self.error("must be 0 or 1")
        return bool(self.value)

    def series(self, slots: int, at_least: float = -MAX_MAGNITUDE) -> list[float]:
        """Return the value as a list with a number for each slot."""
        elements = self.elements()
        if len(elements) != slots:
            raise self.error(f"has {format_count(len(elements), 'value')}, but time_periods is {slots}")
        return [element.number(at_least) for element in elements]


def read_pglib_uc(text: str, path: Path, *, commitment: bool = False) -> ImportedCase:
    """Return the demand, reserves and generators of a pglib-uc case. With `commitment`, thermal units can stop."""
    case = _JsonValue(path, "", _parse(text, path))
    periods = case["time_periods"].number(at_least=1)
    slots = int(periods)
    if slots != periods or slots > MAX_SLOTS:
        raise case["time_periods"].error(f"is {periods:g}, but must be a whole number up to {MAX_SLOTS:,}")
    given = case.members()
    unknown = [key for key in given if key not in _CASE_KEYS]
    for key in unknown:
        # A misspelt optional key would silently drop the reserves or the renewables.
        hint = did_you_mean(key, [known for known in _CASE_KEYS if known not in given])
        if hint.startswith("did"):
            raise given[key].error(f"unknown key; {hint}")
    grid: dict[str, Any] = {"slots": slots, "fixed_load": case["demand"].series(slots)}
    if "reserves" in given:
        grid["spinning_reserve"] = case["reserves"].series(slots, at_least=0)
    thermal = case["thermal_generators"].members()
    renewable = case["renewable_generators"].members() if "renewable_generators" in given else {}
    check_unit_count(len(thermal) + len(renewable), slots, path)
    generators = [(name, _committed(unit) if commitment else _dispatched(unit)) for name, unit in thermal.items()]
    generators += [(name, _renewable(unit, slots)) for name, unit in renewable.items()]

    unknown_remarks = [f"Left out: {key!r}, which is not part of the format." for key in unknown]
    make_remarks = _commitment_remarks if commitment else _dispatch_remarks
    remarks = make_remarks(list(thermal.values()), unknown_remarks)
    units = (
        f"{format_count(len(thermal), 'thermal generator')} and {format_count(len(renewable), 'renewable generator')}"
    )
    return ImportedCase(grid, generators, f"{units}, in {format_count(slots, 'slot')} of an hour", remarks)


def _commitment_remarks(thermal: list[_JsonValue], unknown_remarks: list[str]) -> list[str]:
    must_run = [unit for unit in thermal if unit["must_run"].flag()]
    starting = sum(not unit["unit_on_t0"].flag() for unit in must_run)
    remarks = [
        f"{format_count(len(thermal) - len(must_run), 'unit')} can stop.",
        "Kept: minimum outputs, start costs by hours off, up and down times, ramps, and the initial state.",
        "Left out: ramps do not limit reserve. A unit that is on may offer all that it does not produce.",
    ]
    if starting:
        remarks.append(f"Left out: the first start of {format_count(starting, 'must-run unit')}, initially off.")
    return [*remarks, *unknown_remarks, "So the optimum may lie below the published one."]


def _dispatch_remarks(thermal: list[_JsonValue], unknown_remarks: list[str]) -> list[str]:
    optional = sum(not unit["must_run"].flag() for unit in thermal)
    return [
        f"Left out: commitment. {format_count(optional, 'unit')} that need not run may give any output from zero.",
        "Left out: initial output, start-up costs and ramps, and minimum up and down times.",
        *unknown_remarks,
        "Each cost is the lower convex hull of the unit's points, and ramp limits also hold from and to zero.",
        "So the optimum may lie below or above that of the commitment case, and is no bound on it.",
        "To keep the commitment, import with --commitment.",
    ]


def _parse(text: str, path: Path) -> Any:
    """Parse JSON, and refuse an object that has a key twice."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members: dict[str, Any] = {}
        for key, value in pairs:
            if key in members:
                raise ValueError(f"the key {key!r} appears twice in one object")
            members[key] = value
        return members

    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except ValueError as error:
        raise CaseError.at(path, "", f"is not valid JSON: {error}") from None
    except RecursionError:
        raise CaseError.at(path, "", "is nested too deeply") from None


def _thermal(unit: _JsonValue) -> tuple[dict[str, Any], list[Point]]:
    """Return a thermal unit's limits as keys of a generator, and the points of its cost while it runs."""
    low = unit["power_output_minimum"].number(at_least=0)
    high = unit["power_output_maximum"].number(at_least=low)
    production = unit["piecewise_production"]
    published = [(point["mw"].number(), point["cost"].number()) for point in production.elements()]
    try:
        points = over_range(published, low, high)
    except ValueError as error:
        raise production.error(str(error)) from None
    ramp_up = unit["ramp_up_limit"].number(at_least=0)
    ramp_down = unit["ramp_down_limit"].number(at_least=0)
    return {"min_power": low, "max_power": high, "ramp_up": ramp_up, "ramp_down": ramp_down}, points


def _dispatched(unit: _JsonValue) -> dict[str, Any]:
    """Return the keys of a thermal unit with no commitment: unless it must run, it may give any output from zero."""
    keys, points = _thermal(unit)
    if not unit["must_run"].flag():
        keys["min_power"] = 0.0
        points = [(0.0, 0.0), *points]
    return keys | {"cost": {"points": lower_hull(points)}}


def _committed(unit: _JsonValue) -> dict[str, Any]:
    """Return the keys of a thermal unit with its commitment: its initial state, start costs and up and down times."""
    keys, points = _thermal(unit)
    try:
        keys["cost"] = {"points": convex_points(points)}
    except ValueError as error:
        raise unit["piecewise_production"].error(str(error)) from None
    low, high = keys["min_power"], keys["max_power"]
    is_on = unit["unit_on_t0"].flag()
    if is_on:
        keys["initial_power"] = initial = unit["power_output_t0"].number(at_least=0)
        if not low - keys["ramp_up"] <= initial <= high + keys["ramp_down"]:
            raise unit["power_output_t0"].error(f"is {initial:g}, further than a ramp from {low:g} to {high:g} MW")
    if unit["must_run"].flag():
        return keys
    tiers: list[list[float]] = []
    for tier in unit["startup"].elements():
        lag = tier["lag"].number(at_least=0)
        if tiers and lag <= tiers[-1][0]:
            raise tier["lag"].error(f"is {lag:g}, but the lags must rise from one entry to the next")
        tiers.append([lag, tier["cost"].number(at_least=0)])
    return keys | {
        "can_stop": True,
        "start_cost": tiers,
        "min_up_hours": unit["time_up_minimum"].number(at_least=0),
        "min_down_hours": unit["time_down_minimum"].number(at_least=0),
        # The format's ordinary ramps apply to the output above the minimum, and hold on starting and stopping too.
        "start_power": min(unit["ramp_startup_limit"].number(at_least=low), low + keys["ramp_up"]),
        "stop_power": min(unit["ramp_shutdown_limit"].number(at_least=low), low + keys["ramp_down"]),
        "initially_on": is_on,
        "initial_hours": unit["time_up_t0" if is_on else "time_down_t0"].number(at_least=0),
    }


def _renewable(unit: _JsonValue, slots: int) -> dict[str, Any]:
    """Return the keys of a renewable unit: a generator with no cost, and limits for each slot."""
    lows, highs = unit["power_output_minimum"].series(slots), unit["power_output_maximum"].series(slots)
    for period, (low, high) in enumerate(zip(lows, highs, strict=True), start=1):
        if low > high:
            raise unit.error(f"in period {period} the minimum output, {low:g}, is above the maximum, {high:g}")
    return {"min_power": lows, "max_power": highs, "provides_reserve": False}
