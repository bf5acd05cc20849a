"""Reading grid.toml, which holds all that the coordinator knows of a case."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Annotated, Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from msgspec import Meta

from .arrays import Array
from .defaults import MIN_MASKED_LCS
from .errors import CaseError, did_you_mean
from .horizon import Horizon
from .limits import MAX_AGENT_SLOTS, MAX_SLOT_MINUTES, MAX_SLOTS
from .party import check_roster
from .series.source import InputSource, Series
from .settings import AdmmSettings, OperationSettings, Positive, Units
from .validation import Record, convert, require_format

CASE_FORMAT = 1


class GridKeys(Record, frozen=True):
    """The keys of grid.toml, as they are written."""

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


class ShortfallPrices(NamedTuple):
    """The prices at which rolling dispatch plans a shortage. They steer the plan, and no one is billed at them."""

    power: Array
    """The price of missing power in each slot."""
    reserve: float | None
    """The price of missing reserve. If None, all reserve must be held, and only the fixed load may be shed."""


@dataclass(frozen=True, eq=False)
class Grid:
    """The content of grid.toml for one horizon, with a value of each series in each slot."""

    horizon: Horizon
    agents: tuple[str, ...]
    """The roster: the names of the LCs."""
    fixed_load: Array
    spinning_reserve: Array
    units: Units
    admm: AdmmSettings
    readings: tuple[str, ...] = ()
    """A line for each series that was read from a table, for `check` to show."""
    lost_load_price: float | None = None
    """The price of fixed load that is not served, or None if all of it must be."""
    warnings: tuple[str, ...] = ()
    shortfall_prices: ShortfallPrices | None = None
    """Set only for a window that is planned as a shortage."""

    @property
    def needs_reserve(self) -> bool:
        """Whether any slot requires spinning reserve."""
        return bool(self.spinning_reserve.any())

    def lost_load_cost(self, unserved: Array) -> float:
        """Return the cost of the power that is unserved in each slot, or zero if lost load has no price."""
        return self.lost_load_price * float(unserved.sum()) * self.horizon.slot_hours if self.lost_load_price else 0.0

    def names(self, indices: Iterable[int]) -> list[str]:
        """Return the names of the LCs at these indices of the roster."""
        return [self.agents[index] for index in indices]


class GridFile:
    """The keys of grid.toml, checked as far as they can be without reading the series."""

    def __init__(self, data: Mapping[str, Any], path: Path) -> None:
        require_format(data.get("format", CASE_FORMAT), CASE_FORMAT, path)
        keys = convert(data, GridKeys, path)
        if keys.slots > MAX_SLOTS:
            raise CaseError.at(path, "slots", f"is {keys.slots:,}; the limit is {MAX_SLOTS:,}")
        check_roster(keys.agents, path)
        if len(keys.agents) * keys.slots > MAX_AGENT_SLOTS:
            raise CaseError.at(path, "slots", f"slots times LCs is above the limit, {MAX_AGENT_SLOTS:,}")
        if keys.admm.masked and len(keys.agents) < MIN_MASKED_LCS:
            cause = f"needs at least {MIN_MASKED_LCS} LCs, or a sum would expose them"
            raise CaseError.at(path, "admm.masked", cause)
        self.path = path
        self.data = data
        self._keys = keys
        self.horizon = Horizon(keys.slots, keys.slot_minutes, _start_with_offset(keys, path), keys.timezone)
        self.agents = keys.agents
        self.units = keys.units
        self.admm = keys.admm
        self.operation = keys.operation
        self.lost_load_price = keys.lost_load_price

    def load(self, source: InputSource) -> Grid:
        """Read the series for the source's horizon. A measured fixed load takes the place of the first slot's."""
        keys = self._keys
        source = replace(source, units=keys.units)
        fixed_load = source.series("fixed_load", keys.fixed_load)
        fixed_load[0] = source.state.get("fixed_load", fixed_load[0])
        reserve = source.series("spinning_reserve", keys.spinning_reserve, at_least=0)
        readings, warnings = tuple(source.readings), tuple(source.warnings)
        agents = tuple(keys.agents)
        price = keys.lost_load_price
        return Grid(source.horizon, agents, fixed_load, reserve, keys.units, keys.admm, readings, price, warnings)


def parse_grid(data: Mapping[str, Any], path: Path) -> Grid:
    """Check the content of grid.toml, and read its series for a single plan."""
    file = GridFile(data, path)
    return file.load(InputSource(path, file.horizon))


def _start_with_offset(keys: GridKeys, path: Path) -> str | None:
    """Check `timezone`, and return `start` in ISO 8601 with its UTC offset, if it is given."""
    try:
        _zone(keys.timezone)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(keys.timezone, sorted(available_timezones()))
        raise CaseError.at(path, "timezone", f"{keys.timezone!r} is not a time zone; {hint}") from None
    return None if keys.start is None else local_time(keys.start, keys.timezone, f"{path}: start").isoformat()


def _zone(name: str) -> tzinfo:
    return UTC if name == "UTC" else ZoneInfo(name)


def local_time(text: str, timezone: str, place: str) -> datetime:
    """Parse an ISO 8601 time and return it in `timezone`, which also applies if the text has no offset.

    A time that the clocks skip or repeat needs its offset. `place` tells, in an error, where the text was given.
    """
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
