"""grid.toml: all that the coordinator knows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

from msgspec import Meta

from .arrays import Array
from .defaults import LEAST_MASKED_SET
from .errors import CaseError, did_you_mean
from .horizon import Horizon
from .limits import MAX_AGENT_SLOTS, MAX_SLOT_MINUTES, MAX_SLOTS
from .party import check_roster
from .series.source import InputSource, Series
from .settings import AdmmSettings, OperationSettings, Positive, Units
from .validation import Record, convert, require_format

CASE_FORMAT = 1


class GridKeys(Record, frozen=True):
    slots: Annotated[int, Meta(ge=1)]
    agents: list[str]
    fixed_load: Series
    format: int = CASE_FORMAT
    slot_minutes: Annotated[float, Meta(ge=0.01, le=MAX_SLOT_MINUTES)] = 60.0
    start: str | None = None
    timezone: str = "UTC"
    spinning_reserve: Series = 0.0
    lost_load_price: Positive | None = None
    units: Units = Units()
    admm: AdmmSettings = AdmmSettings()
    operation: OperationSettings = OperationSettings()


@dataclass(frozen=True, eq=False)
class Grid:
    horizon: Horizon
    agents: tuple[str, ...]
    fixed_load: Array
    spinning_reserve: Array
    units: Units
    admm: AdmmSettings
    readings: tuple[str, ...] = ()
    lost_load_price: float | None = None
    warnings: tuple[str, ...] = ()

    @property
    def needs_reserve(self) -> bool:
        return bool(self.spinning_reserve.any())

    def lost_load_cost(self, unserved: Array) -> float:
        return self.lost_load_price * float(unserved.sum()) * self.horizon.slot_hours if self.lost_load_price else 0.0

    def names(self, places: Iterable[int]) -> list[str]:
        return [self.agents[place] for place in places]


class GridFile:
    """Checked as far as it can be without reading its series."""

    def __init__(self, data: Mapping[str, Any], path: Path) -> None:
        require_format(data.get("format", CASE_FORMAT), CASE_FORMAT, path)
        self.path, self._keys = path, (keys := convert(data, GridKeys, path))
        if keys.slots > MAX_SLOTS:
            raise CaseError.at(path, "slots", f"is {keys.slots:,}; the limit is {MAX_SLOTS:,}")
        check_roster(keys.agents, path)
        if len(keys.agents) * keys.slots > MAX_AGENT_SLOTS:
            raise CaseError.at(path, "slots", f"slots times LCs is above the limit, {MAX_AGENT_SLOTS:,}")
        if keys.admm.masked and len(keys.agents) < LEAST_MASKED_SET:
            raise CaseError.at(
                path, "admm.masked", f"needs at least {LEAST_MASKED_SET} LCs, or a sum would expose them"
            )
        self.horizon = Horizon(keys.slots, keys.slot_minutes, _start_with_offset(keys, path), keys.timezone)
        self.admm, self.units, self.lost_load_price = keys.admm, keys.units, keys.lost_load_price
        self.operation, self.agents = keys.operation, keys.agents

    def load(self, source: InputSource) -> Grid:
        keys = self._keys
        source = replace(source, units=keys.units)
        fixed_load = source.series("fixed_load", keys.fixed_load)
        fixed_load[0] = source.state.get("fixed_load", fixed_load[0])
        reserve = source.series("spinning_reserve", keys.spinning_reserve, at_least=0)
        readings, warnings = tuple(source.readings), tuple(source.warnings)
        agents, price = tuple(keys.agents), keys.lost_load_price
        return Grid(source.horizon, agents, fixed_load, reserve, keys.units, keys.admm, readings, price, warnings)


def parse_grid(data: Mapping[str, Any], path: Path) -> Grid:
    file = GridFile(data, path)
    return file.load(InputSource(path, file.horizon))


def _start_with_offset(keys: GridKeys, path: Path) -> str | None:
    try:
        _zone(keys.timezone)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(keys.timezone, sorted(available_timezones()))
        raise CaseError.at(path, "timezone", f"{keys.timezone!r} is not a time zone; {hint}") from None
    return None if keys.start is None else local_time(keys.start, keys.timezone, f"{path}: start").isoformat()


def _zone(name: str) -> tzinfo:
    return UTC if name == "UTC" else ZoneInfo(name)


def local_time(text: str, timezone: str, place: str) -> datetime:
    """`place` is where it was given."""
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise CaseError(f"{place}: {text!r} is not a time such as 2026-03-29T00:00") from None
    if not 1900 <= time.year <= 3000:
        raise CaseError(f"{place}: the year must lie between 1900 and 3000")
    if time.tzinfo is None:
        time = time.replace(tzinfo=_zone(timezone))
        if time.utcoffset() != time.replace(fold=1).utcoffset():
            cause = f"the clocks of {timezone} skip or repeat {text}; add its offset: {time.isoformat()}"
            raise CaseError(f"{place}: {cause}")
    return time.astimezone(_zone(timezone))
