"""A pglib-uc commitment case as a convex dispatch, with no switching on or off."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..convexity import lower_hull
from ..errors import CaseError, did_you_mean
from ..limits import MAX_MAGNITUDE, MAX_SLOTS
from .curves import over_range
from .writing import ImportedCase, check_unit_count, counted

_CASE_KEYS = ("time_periods", "demand", "reserves", "thermal_generators", "renewable_generators")


@dataclass(frozen=True)
class _Node:
    """A JSON value, which knows its place for messages."""

    path: Path
    place: str
    value: Any

    def error(self, cause: str) -> CaseError:
        return CaseError.at(self.path, self.place, cause)

    def members(self) -> dict[str, "_Node"]:
        if not isinstance(self.value, dict):
            raise self.error("must be a JSON object")
        prefix = f"{self.place}." if self.place else ""
        return {key: _Node(self.path, prefix + key, value) for key, value in self.value.items()}

    def __getitem__(self, key: str) -> "_Node":
        members = self.members()
        if key not in members:
            raise self.error(f"has no {key!r}, which the pglib-uc format requires")
        return members[key]

    def elements(self) -> list["_Node"]:
        if not isinstance(self.value, list) or not self.value:
            raise self.error("must be a list that is not empty")
        return [_Node(self.path, f"{self.place}[{n}]", value) for n, value in enumerate(self.value, start=1)]

    def number(self, at_least: float = -MAX_MAGNITUDE) -> float:
        if type(self.value) not in (int, float):
            raise self.error(f"must be a number, not {json.dumps(self.value)[:40]}")
        if not at_least <= self.value <= MAX_MAGNITUDE:
            raise self.error(f"is {str(self.value)[:40]}, but must lie between {at_least:g} and {MAX_MAGNITUDE:g}")
        return float(self.value)

    def series(self, slots: int, at_least: float = -MAX_MAGNITUDE) -> list[float]:
        elements = self.elements()
        if len(elements) != slots:
            raise self.error(f"has {counted(len(elements), 'value')}, but time_periods is {slots}")
        return [element.number(at_least) for element in elements]


def read_pglib_uc(text: str, path: Path) -> ImportedCase:
    case = _Node(path, "", _parse(text, path))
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
    generators = [(name, _thermal(unit)) for name, unit in thermal.items()]
    generators += [(name, _renewable(unit, slots)) for name, unit in renewable.items()]

    optional = sum(not unit["must_run"].value for unit in thermal.values())
    remarks = [
        f"Left out: commitment. {counted(optional, 'unit')} that need not run may give any output from zero.",
        "Left out: initial output, start-up costs and ramps, and minimum up and down times.",
        *(f"Left out: {key!r}, which is not part of the format." for key in unknown),
        "Each cost is the lower convex hull of the unit's points, and ramp limits also hold from and to zero.",
        "So the optimum may lie below or above that of the commitment case, and is no bound on it.",
    ]
    units = f"{counted(len(thermal), 'thermal generator')} and {counted(len(renewable), 'renewable generator')}"
    return ImportedCase(grid, generators, f"{units}, in {counted(slots, 'slot')} of an hour", remarks)


def _parse(text: str, path: Path) -> Any:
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


def _thermal(unit: _Node) -> dict[str, Any]:
    low = unit["power_output_minimum"].number(at_least=0)
    high = unit["power_output_maximum"].number(at_least=low)
    if unit["must_run"].value not in (0, 1):
        raise unit["must_run"].error("must be 0 or 1")
    production = unit["piecewise_production"]
    published = [(point["mw"].number(), point["cost"].number()) for point in production.elements()]
    try:
        points = over_range(published, low, high)
    except ValueError as error:
        raise production.error(str(error)) from None
    if not unit["must_run"].value:
        low, points = 0.0, [(0.0, 0.0), *points]
    return {
        "min_power": low,
        "max_power": high,
        "ramp_up": unit["ramp_up_limit"].number(at_least=0),
        "ramp_down": unit["ramp_down_limit"].number(at_least=0),
        "cost": {"points": lower_hull(points)},
    }


def _renewable(unit: _Node, slots: int) -> dict[str, Any]:
    lows, highs = unit["power_output_minimum"].series(slots), unit["power_output_maximum"].series(slots)
    for period, (low, high) in enumerate(zip(lows, highs, strict=True), start=1):
        if low > high:
            raise unit.error(f"in period {period} the minimum output, {low:g}, is above the maximum, {high:g}")
    return {"min_power": lows, "max_power": highs, "provides_reserve": False}
