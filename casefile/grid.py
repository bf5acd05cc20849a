"""grid.toml: all that the coordinator knows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

from msgspec import Meta

from .checking import Record, convert, require_format
from .errors import CaseError, did_you_mean
from .horizon import Horizon
from .limits import MAX_AGENT_SLOTS, MAX_SLOT_MINUTES, MAX_SLOTS
from .names import check_roster
from .settings import AdmmSettings, Positive, Units
from .source import Array, Series, Source

CASE_FORMAT = 1


class _GridFile(Record, frozen=True):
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


def parse_grid(data: Mapping[str, Any], path: Path) -> Grid:
    require_format(data.get("format", CASE_FORMAT), CASE_FORMAT, path)
    file = convert(data, _GridFile, path)
    if file.slots > MAX_SLOTS:
        raise CaseError.at(path, "slots", f"is {file.slots:,}; the limit is {MAX_SLOTS:,}")
    check_roster(file.agents, path)
    if len(file.agents) * file.slots > MAX_AGENT_SLOTS:
        raise CaseError.at(path, "slots", f"slots times LCs is above the limit, {MAX_AGENT_SLOTS:,}")
    horizon = Horizon(file.slots, file.slot_minutes, _start_with_offset(file, path), file.timezone)
    source = Source(path, horizon)
    fixed_load = source.series("fixed_load", file.fixed_load)
    reserve = source.series("spinning_reserve", file.spinning_reserve, at_least=0)
    readings, warnings = tuple(source.readings), tuple(source.warnings)
    agents = tuple(file.agents)
    return Grid(horizon, agents, fixed_load, reserve, file.units, file.admm, readings, file.lost_load_price, warnings)


def _start_with_offset(file: _GridFile, path: Path) -> str | None:
    try:
        zone = UTC if file.timezone == "UTC" else ZoneInfo(file.timezone)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(file.timezone, sorted(available_timezones()))
        raise CaseError.at(path, "timezone", f"{file.timezone!r} is not a time zone; {hint}") from None
    if file.start is None:
        return None
    try:
        start = datetime.fromisoformat(file.start)
    except ValueError:
        raise CaseError.at(path, "start", f"{file.start!r} is not a time such as 2026-03-29T00:00") from None
    if not 1900 <= start.year <= 3000:
        raise CaseError.at(path, "start", "the year must lie between 1900 and 3000")
    if start.tzinfo is None:
        start = start.replace(tzinfo=zone)
        if start.utcoffset() != start.replace(fold=1).utcoffset():
            cause = f"the clocks of {file.timezone} skip or repeat {file.start}; add its offset: {start.isoformat()}"
            raise CaseError.at(path, "start", cause)
    return start.astimezone(zone).isoformat()
