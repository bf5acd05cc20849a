"""One party's file: its content, and the means to read the series that it holds or names."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...live.series.provider import LiveProvider
from ..arrays import Array
from ..errors import CaseError
from ..horizon import Horizon
from ..limits import MAX_MAGNITUDE
from ..settings import Units
from ..validation import convert
from .daily import slot_means
from .forecast import forecast
from .providers import ReplayProvider
from .spec import MOST_DAYS, Ahead, PlainTable, SeriesTable
from .time_series import repetition
from .windows import PastDays, SeriesWindows

Series = float | list[float] | SeriesTable
T = TypeVar("T")

_NEEDS_START = 'needs the time of day, so set `start` in grid.toml, as in start = "2026-03-29T00:00"'
_LESS_HISTORY = "the history has fewer days than were asked for, so those that it has are used"


@dataclass(frozen=True)
class InputSource:
    """Where values come from. `readings` collects a line for each thing read from a table, for `check` to show."""

    path: Path
    horizon: Horizon
    prefix: str = ""
    readings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """What every run says of its input."""
    provider: ReplayProvider | None = None
    """Set in rolling dispatch, as are the next three. The horizon is then that of `provider`, `step` slots later."""
    step: int = 0
    state: Mapping[str, Any] = field(default_factory=dict)
    """The state that the device left after its last slot."""
    surcharge: float = 0.0
    left: float = 1.0
    """The share of the first slot that has yet to pass."""
    hindsight: bool = False
    """Every series has its own values in all slots, whatever its `ahead`."""
    units: Units = field(default_factory=Units)
    """The case's units, with which those in a table's header are compared."""

    @property
    def is_rolling(self) -> bool:
        return self.provider is not None

    @property
    def is_live(self) -> bool:
        return isinstance(self.provider, LiveProvider)

    def surcharges(self) -> Array:
        """By slot: the slight price that puts off buying, selling and spilling."""
        prices = np.zeros(self.horizon.slots)
        prices[0] = self.surcharge
        return prices

    def lengths(self) -> Array:
        """By slot, the share of it that the plan covers."""
        shares = np.ones(self.horizon.slots)
        shares[0] = self.left
        return shares

    def concede(self, key: str, cause: str) -> None:
        """For a limit that is out of reach. One plan refuses it; rolling dispatch goes on as near as it can."""
        if not self.is_rolling:
            raise self.error(key, cause)
        self.warn(key, [cause])

    @property
    def folder(self) -> Path:
        return self.path.parent

    def within(self, key: str) -> "InputSource":
        return replace(self, prefix=f"{self.prefix}{key}.")

    def error(self, key: str, cause: str) -> CaseError:
        return CaseError.at(self.path, (self.prefix + key).rstrip("."), cause)

    def convert(self, data: Mapping[str, Any], shape: type[T]) -> T:
        return convert(data, shape, self.path, self.prefix)

    def series(self, key: str, value: Series, *, at_least: float | None = None) -> Array:
        if not isinstance(value, SeriesTable):
            values = self._inline(key, value)
        elif value.ahead is None:
            values = self._own(key, value)
        elif self.hindsight:
            values = self._in_hindsight(key, value)
        else:
            values = self._foreseen(key, value, value.ahead)
        if isinstance(self.provider, LiveProvider):
            values = self._live(key, values, self.provider, at_least)
        if at_least is not None and not values.min() >= at_least:
            self.require(values >= at_least, key, f"must be at least {at_least:g}, not {{}}", values)
        return values

    def _live(self, key: str, values: Array, provider: LiveProvider, at_least: float | None) -> Array:
        name = self.prefix + key
        if at_least is not None:
            # A push can still be refused, even for a later window. What a file has come to hold cannot.
            pushed = provider.pushed.get(name)
            if pushed and (lowest := pushed.lowest(provider.origin.edge(self.step))) < at_least:
                raise self.error(key, f"must be at least {at_least:g}, not {lowest:.10g}")
        values = provider.with_pushed(name, values, self.step, self.left)
        if at_least is not None and values.min() < at_least:
            if name not in provider.series_keys:
                return values
            self.warn(key, [f"values below {at_least:g} are taken as {at_least:g}"])
            values = values.clip(min=at_least)
        provider.series_keys.add(name)
        return values

    def past_days(self, key: str, table: SeriesTable, days: int) -> Array:
        """A row for each of the latest days on which the whole horizon lay before its start, latest first.

        Days that lack a value are left out, with a warning. In rolling dispatch, column 0 is the present value.
        """
        if not 1 <= days <= MOST_DAYS:
            raise self.error(key, f"the number of past days must be from 1 to {MOST_DAYS:,}, not {days}")
        if self.hindsight:
            return np.tile(self._in_hindsight(key, table), (days, 1))
        with self._fed(key, table) as (feed, warnings):
            rows = (past := feed.past(self.step, days, warnings, together=True)).values.T
            if self.is_rolling:
                known = rows[np.isfinite(rows[:, 0]), 0] if self.is_live else ()
                rows[:, 0] = present = self._present(feed, warnings, float(np.mean(known)) if len(known) else np.nan)
                if np.isnan(rows).any(axis=1).all():
                    warnings.append("there is no whole day of history yet, so the present value stands for all slots")
                    return np.full((days, self.horizon.slots), present)
            whole = rows[~np.isnan(rows).any(axis=1)]
            if not len(whole):
                raise _no_history(
                    feed, past, int(np.isnan(rows[0]).argmax()), f"none of the {days:,} past days is whole"
                )
            warnings += [_LESS_HISTORY] * (len(whole) < days)
        return self.note(key, whole, f"{feed.track.name}, {len(whole):,} past days")

    def _inline(self, key: str, value: float | list[float]) -> Array:
        if not isinstance(value, list):
            return np.full(self.horizon.slots, float(value))
        slots = (self.provider.origin if self.provider else self.horizon).slots
        if len(value) != slots:
            raise self.error(key, f"has {len(value)} values, but the grid has {slots} slots")
        values = np.array(value, dtype=float)
        if self.provider is None:
            return values
        if not self.provider.repeats_by_day:
            self.warn(key, repetition(values))
        return values.take(np.arange(self.horizon.slots) + self.step % slots, mode="wrap")

    def _own(self, key: str, table: PlainTable) -> Array:
        if self.is_rolling:
            with self._fed(key, table) as (feed, warnings):
                feed.require_present_slots(measured=False)
                values = feed.window(self.step, warnings)
                return _completed(values, warnings) if feed.track.has_holes else values
        if table.daily is not None:
            return self._daily(key, table)
        from ..tables.read import read_series

        with self.reading(key):
            reading = read_series(table, self.folder, self.horizon)
        values = self.note(key, reading.values, reading.description)
        self.warn(key, reading.warnings)
        if reading.stated_units:
            self.warn(key, reading.stated_units.warnings(key, self.units))
        return values

    def _in_hindsight(self, key: str, table: PlainTable) -> Array:
        """The present slot stays as it was measured, so that what is compared with a replay meets the same values."""
        values = self._own(key, table)
        if self.is_rolling:
            with self._fed(key, table) as (feed, _):
                values[0] = self._present(feed, [])
        return values

    def _foreseen(self, key: str, table: SeriesTable, ahead: float | list[float] | Ahead) -> Array:
        if isinstance(ahead, Ahead) and ahead.mean_of_days:
            return self._forecast(key, table, ahead, ahead.mean_of_days)
        if not isinstance(ahead, Ahead):
            values = self._inline(f"{key}.ahead", ahead)
        elif self.is_rolling:
            with self._fed(f"{key}.ahead", ahead) as (feed, warnings):
                first = 0 if self.is_live else 1
                values = np.append([np.nan] * first, feed.window(self.step, warnings, first))
        else:
            values = self._own(f"{key}.ahead", ahead)
        if self.is_rolling:
            with self._fed(key, table) as (feed, warnings):
                values[0] = self._present(feed, warnings, values[0])
                return _completed(values, warnings)
        if table.daily is None:
            from ..tables.read import SeriesColumn

            # One plan does not use it, but a wrong name is better found now.
            with self.reading(key):
                SeriesColumn(table, self.folder, self.horizon)
        return values

    def _forecast(self, key: str, table: SeriesTable, ahead: Ahead, days: int) -> Array:
        with self._fed(key, table) as (feed, warnings):
            past = feed.past(self.step, days, warnings)
            is_short = past.skipped is not None and np.isnan(past.values).any()
            if past.skipped is not None and past.skipped.any():
                # Such a day has no say, unless it is the only one.
                others = np.where(past.skipped, np.nan, past.values)
                past.values[past.skipped & np.isfinite(others).any(axis=1, keepdims=True)] = np.nan
            values = forecast(ahead, past.values)
            if self.is_rolling:
                values[0] = self._present(feed, warnings, values[0])
            if is_short and (unknown := np.isnan(values)).any():
                if not self.is_rolling:
                    cause = f"`ahead` finds no value at some time of day in the {days:,} days before the plan"
                    raise _no_history(feed, past, int(unknown.argmax()), cause)
                warnings.append("there is no history yet for some times of day, so the present value stands for them")
                values[unknown] = values[0]
            elif is_short:
                warnings.append(_LESS_HISTORY)
        if self.is_rolling:
            return values
        counts = sorted({int(count(np.isfinite(past.values).sum(axis=1))) for count in (np.min, np.max)})
        mean = "the mean" if ahead.half_life_days is None else "the weighted mean"
        return self.note(key, values, f"{feed.track.name}, {mean} of {' to '.join(map(str, counts))} past days")

    def _present(self, feed: SeriesWindows, warnings: list[str], foreseen: float = np.nan) -> float:
        feed.require_present_slots(measured=True)
        return feed.present(self.step, warnings, foreseen)

    @contextmanager
    def _fed(self, key: str, table: PlainTable) -> Iterator[tuple[SeriesWindows, list[str]]]:
        """The table through time, and a list for warnings. Those and any error get the key."""
        if self.horizon.start is None:
            raise self.error(key, f"its past {_NEEDS_START}")
        provider, warnings = self.provider or ReplayProvider(self.horizon, range(1)), list[str]()
        try:
            feed = provider.feed(self.prefix + key, table, self.path, self.horizon.slots, self.step)
            if feed.stated_units:
                warnings += feed.stated_units.warnings(key, self.units)
            yield feed, warnings
        except CaseError as error:
            raise self.error(key, str(error)) from None
        finally:
            self.warn(key, dict.fromkeys(warnings))

    def _daily(self, key: str, table: PlainTable) -> Array:
        if self.horizon.start is None:
            raise self.error(f"{key}.daily", _NEEDS_START)
        values = table.adjusted(np.array(slot_means(*table.profiles(), self.horizon)))
        weekend = "" if table.weekend is None else ", with its own weekend"
        return self.note(key, values, f"daily by the clocks of {self.horizon.timezone}{weekend}")

    def note(self, key: str, values: Array, description: str) -> Array:
        if not np.abs(values).max() <= MAX_MAGNITUDE:
            raise self.error(key, f"{description}: values must lie within ±{MAX_MAGNITUDE:g}")
        if not self.is_rolling:
            extremes = f"minimum {values.min():g}, maximum {values.max():g}"
            self.readings.append(f"{self.prefix}{key}: {description}; {extremes}")
        return values

    def warn(self, key: str, sentences: Iterable[str]) -> None:
        self.warnings.extend(f"{self.prefix}{key}: {sentence}" for sentence in sentences)

    @contextmanager
    def reading(self, key: str) -> Iterator[None]:
        """A context in which a table's errors also name the key that led to it."""
        try:
            yield
        except CaseError as error:
            raise self.error(key, str(error)) from None

    def require(self, holds: NDArray[np.bool_], key: str, cause: str, *shown: Array) -> None:
        """Fail at the first slot where `holds` is false. Each {} in `cause` shows that slot of an array."""
        if not holds.all():
            slot = int(np.argmin(holds))
            raise self.error(f"{key}, slot {slot + 1}", cause.format(*(f"{values[slot]:.10g}" for values in shown)))

    def limits(self, lowest: Series, highest: Series, *, at_least: float | None = None) -> tuple[Array, Array]:
        high = self.series("max_power", highest, at_least=at_least)
        low = self.series("min_power", lowest, at_least=at_least)
        self.require(low <= high, "min_power", "{} is above max_power, {}", low, high)
        return low, high

    def prices(self, buy_price: Series, sell_price: Series) -> tuple[Array, Array]:
        buy, sell = self.series("buy_price", buy_price), self.series("sell_price", sell_price)
        self.require(sell <= buy, "sell_price", "{} is above buy_price, {}, so the cost is not convex", sell, buy)
        return buy, sell


def _completed(values: Array, warnings: list[str]) -> Array:
    if (unknown := np.isnan(values)).any():
        warnings.append("no day has a value for some later slots, so the present value stands for them")
        values[unknown] = values[0]
    return values


def _no_history(feed: SeriesWindows, past: PastDays, slot: int, cause: str) -> CaseError:
    latest = past.starts[slot]
    return CaseError(f"{cause}; for {feed.track.time_text(latest)}, {feed.track.why_missing(latest)}")
