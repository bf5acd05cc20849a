"""Series providers, which decide what is known of a series when a horizon begins.

An `InputSource` delegates to one of three:

- `StaticProvider` serves a single plan. It reads each table for that one horizon, and refuses whatever is missing.
- `ReplayProvider` serves the windows of a replay. It opens each table once. The first slot of a window, the present
  slot, has the value that was measured, and the later slots have only what could have been known by then.
- `LiveProvider`, in live/series/provider.py, serves live operation. It extends the replay by files that change or run
  out, by measurements and by pushed values.

Every method takes the source that asks, for its horizon, its step and its messages. The readers of files are imported
only when needed, since many LCs name no file.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..arrays import Array, Flags
from ..errors import CaseError
from ..horizon import Horizon
from ..limits import MIN_HISTORY_DAYS
from .daily import daily_means
from .forecast import MeanOfDaysForecast
from .spec import Ahead, PlainTable
from .time_series import open_time_series
from .windows import SeriesWindows

if TYPE_CHECKING:
    from ..tables.spec import TimedFile
    from .history import ForecastHistory
    from .source import InputSource

T = TypeVar("T")

_NEEDS_START = 'needs the time of day, so set `start` in grid.toml, as in start = "2026-03-29T00:00"'
_FEWER_DAYS = "the history has fewer days than were asked for, so those that it has are used"


class SeriesProvider(ABC):
    """The interface through which an `InputSource` gets the values of its series."""

    is_rolling: bool
    """Whether the provider serves windows of rolling dispatch."""
    steps: range
    """The steps of the windows that will be executed. A single plan has none."""

    @abstractmethod
    def case_slots(self, source: InputSource) -> int:
        """Return the `slots` of grid.toml, which is the length of a series that is written as a list."""

    @abstractmethod
    def in_window(self, source: InputSource, values: Array) -> Array:
        """Return values by slot of the case, along their last axis, as values by slot of the source's horizon."""

    @abstractmethod
    def actual_values(self, source: InputSource, key: str, table: PlainTable) -> Array:
        """Return the table's own value in each slot, as for a series that is known in advance."""

    @abstractmethod
    def hindsight_values(self, source: InputSource, key: str, table: PlainTable) -> Array:
        """Return the table's own value in each slot, for a series that was not known in advance."""

    @abstractmethod
    def forecast_values(self, source: InputSource, key: str, table: PlainTable) -> Array:
        """Return the values of a table that is given as another series' `ahead`, to be passed to `with_present`."""

    @abstractmethod
    def with_present(self, source: InputSource, key: str, table: PlainTable, forecast: Array) -> Array:
        """Return a forecast of the series in `table`, completed by what is known of the present slot."""

    @abstractmethod
    def forecast_from_past(self, source: InputSource, key: str, table: PlainTable, ahead: Ahead) -> Array:
        """Return the forecast that `ahead.mean_of_days` asks for, from the table's own past."""

    @abstractmethod
    def past_days(self, source: InputSource, key: str, table: PlainTable, days: int) -> Array:
        """Return the horizon's values on those of the latest `days` days that lack no value, a row for each."""

    @abstractmethod
    def whole_days(self, source: InputSource, key: str, table: PlainTable, days: int) -> Flags:
        """Return, for each of the latest `days` days, whether the table has all that `past_days` needs of it."""

    @abstractmethod
    def history(self, source: InputSource, files: Mapping[str, TimedFile], columns: list[str]) -> ForecastHistory:
        """Return the days of the files `forecasts` and `actuals` from which forecast errors may be taken."""

    @abstractmethod
    def cached(self, source: InputSource, key: str, make: Callable[[], T], files: Sequence[str]) -> T:
        """Return `make()`, or what it returned for an earlier window. See `InputSource.cached`."""

    @abstractmethod
    def record_reading(self, source: InputSource, key: str, values: Array, description: str) -> None:
        """Add a line to the source's `readings`, if they are of use."""

    @abstractmethod
    def warn_of_rolling(self, source: InputSource, key: str, sentences: list[str]) -> None:
        """Give warnings that apply only to rolling dispatch."""

    @abstractmethod
    def report_unreachable(self, source: InputSource, key: str, cause: str) -> None:
        """Report a limit that the device cannot meet."""

    @abstractmethod
    def _windows(self, source: InputSource, key: str, table: PlainTable) -> SeriesWindows:
        """Return the reader of the table, for windows as long as the source's horizon."""

    def with_updates(self, source: InputSource, key: str, values: Array, at_least: float | None) -> Array:
        """Return a series' values with any that were sent in their place. Only live operation receives any."""
        return values

    def held_at_most(self, source: InputSource, key: str, values: Array, limit: Array | float, limit_key: str) -> Array:
        """Return a series' values, which the caller then refuses if they are above `limit`, the value of `limit_key`.

        Only live operation lowers them to the limit, with a warning, since it must go on.
        """
        return values

    def fall_back(self, source: InputSource, key: str, cause: str, fallback: str) -> None:
        """Refuse data that is too scarce. Only live operation returns, with a warning that names the `fallback`."""
        raise source.error(key, cause)

    @contextmanager
    def _reading(self, source: InputSource, key: str, table: PlainTable) -> Iterator[tuple[SeriesWindows, list[str]]]:
        """Yield the reader of the table, and a list for warnings. Those, and any error, are given the key."""
        if source.horizon.start is None:
            raise source.error(key, f"its past {_NEEDS_START}")
        warnings: list[str] = []
        try:
            windows = self._windows(source, key, table)
            if windows.series.stated_units:
                warnings += windows.series.stated_units.warnings(key, source.units)
            yield windows, warnings
        except CaseError as error:
            raise source.error(key, str(error)) from None
        finally:
            source.warn(key, dict.fromkeys(warnings))


class StaticProvider(SeriesProvider):
    """The provider for a single plan. It keeps nothing, and no slot has been measured yet."""

    is_rolling = False
    steps = range(0)

    def case_slots(self, source: InputSource) -> int:
        """Return the length of the horizon, which is the case's own."""
        return source.horizon.slots

    def in_window(self, source: InputSource, values: Array) -> Array:
        """Return the values as they are."""
        return values

    def actual_values(self, source: InputSource, key: str, table: PlainTable) -> Array:
        """Read the table for the horizon, and refuse it unless every slot has a value."""
        horizon = source.horizon
        if table.daily is not None:
            if horizon.start is None:
                raise source.error(f"{key}.daily", _NEEDS_START)
            values = table.adjusted(daily_means(*table.profiles(), map(horizon.edge, range(horizon.slots)), horizon))
            weekend = "" if table.weekend is None else ", with its own weekend"
            return source.record_reading(key, values, f"daily by the clocks of {horizon.timezone}{weekend}")
        from ..tables.read import read_series

        with source.reading(key):
            reading = read_series(table, source.folder, horizon)
        values = source.record_reading(key, reading.values, reading.description)
        source.warn(key, reading.warnings)
        if reading.stated_units:
            source.warn(key, reading.stated_units.warnings(key, source.units))
        return values

    # With no present slot, every table is read in the same way.
    hindsight_values = forecast_values = actual_values

    def with_present(self, source: InputSource, key: str, table: PlainTable, forecast: Array) -> Array:
        """Return the forecast as it is. The table is only opened, since a wrong name is better found now."""
        if table.daily is None:
            from ..tables.read import SeriesColumn

            with source.reading(key):
                SeriesColumn(table, source.folder, source.horizon)
        return forecast

    def forecast_from_past(self, source: InputSource, key: str, table: PlainTable, ahead: Ahead) -> Array:
        """Return the forecast, and refuse it if some time of day has a value on none of the days."""
        with self._reading(source, key, table) as (windows, warnings):
            forecast = MeanOfDaysForecast(ahead, windows, source.step, warnings)
            if forecast.lacks_history:
                if np.isnan(forecast.values).any():
                    cause = f"`ahead` finds no value at some time of day in the {ahead.mean_of_days:,} days"
                    raise windows.history_error(f"{cause} before the plan", forecast.past, forecast.values)
                warnings.append(_FEWER_DAYS)
        return source.record_reading(key, forecast.values, f"{windows.series.name}, {forecast.describe()}")

    def past_days(self, source: InputSource, key: str, table: PlainTable, days: int) -> Array:
        """Return the whole days, and refuse the table if there is none."""
        with self._reading(source, key, table) as (windows, warnings):
            past = windows.past(source.step, days, warnings, together=True)
            rows = _whole_rows(past.values.T, warnings)
            if not len(rows):
                raise windows.history_error(f"none of the {days:,} past days is whole", past, past.values[:, 0])
        return source.record_reading(key, rows, f"{windows.series.name}, {len(rows):,} past days")

    def whole_days(self, source: InputSource, key: str, table: PlainTable, days: int) -> Flags:
        """Return which days have a value in every slot."""
        past = self._windows(source, key, table).past(source.step, days, [], together=True)
        return np.isfinite(past.values.sum(axis=0))

    def history(self, source: InputSource, files: Mapping[str, TimedFile], columns: list[str]) -> ForecastHistory:
        """Return all days besides the planned one, later days too."""
        from .history import read_static_history

        return read_static_history(source, files, columns)

    def cached(self, source: InputSource, key: str, make: Callable[[], T], files: Sequence[str]) -> T:
        """Return `make()`, since there is no other window to keep it for."""
        return make()

    def record_reading(self, source: InputSource, key: str, values: Array, description: str) -> None:
        """Record the description and the range of the values, for `check` to show."""
        extremes = f"minimum {values.min():g}, maximum {values.max():g}"
        source.readings.append(f"{source.prefix}{key}: {description}; {extremes}")

    def warn_of_rolling(self, source: InputSource, key: str, sentences: list[str]) -> None:
        """Give no warning, since a single plan does not roll."""

    def report_unreachable(self, source: InputSource, key: str, cause: str) -> None:
        """Refuse the plan."""
        raise source.error(key, cause)

    def _windows(self, source: InputSource, key: str, table: PlainTable) -> SeriesWindows:
        return SeriesWindows(open_time_series(table, source.folder, source.horizon, 0), range(1), source.horizon.slots)


class ReplayProvider(SeriesProvider):
    """The provider for one party over a span of recorded data.

    The window at step k is `origin` shifted by k slots, and `steps` are those that will be asked for. Every present
    slot must have a value. Later slots that lack one take a substitute, with a warning.
    """

    is_rolling = True
    _min_history_days = MIN_HISTORY_DAYS

    def __init__(self, origin: Horizon, steps: range) -> None:
        self.origin = origin
        self.steps = steps
        self._readers: dict[tuple[str, int], SeriesWindows] = {}
        self._cache: dict[tuple[object, ...], Any] = {}

    def case_slots(self, source: InputSource) -> int:
        """Return the length of `origin`."""
        return self.origin.slots

    def in_window(self, source: InputSource, values: Array) -> Array:
        """Return the window's part of the values, which repeat without end from the start of `origin`."""
        first = source.step % values.shape[-1]
        return values.take(first + np.arange(source.horizon.slots), axis=-1, mode="wrap")

    def actual_values(self, source: InputSource, key: str, table: PlainTable) -> Array:
        """Return the table's values in the window."""
        with self._reading(source, key, table) as (windows, warnings):
            windows.require_present_slots(measured=False)
            values = windows.window(source.step, warnings)
            return _fill_with_present(values, warnings) if windows.series.has_gaps else values

    def hindsight_values(self, source: InputSource, key: str, table: PlainTable) -> Array:
        """Return the table's values, with the present slot as measured, so that a baseline meets the replay's."""
        values = self.actual_values(source, key, table)
        with self._reading(source, key, table) as (windows, _):
            values[0] = windows.present(source.step, [], values[:0])
        return values

    def forecast_values(self, source: InputSource, key: str, table: PlainTable) -> Array:
        """Return the table's values in the window. The present slot need not have one."""
        with self._reading(source, key, table) as (windows, warnings):
            return windows.as_forecast(source.step, warnings)

    def with_present(self, source: InputSource, key: str, table: PlainTable, forecast: Array) -> Array:
        """Put the measured value in the present slot, and in any slot that the forecast lacks."""
        with self._reading(source, key, table) as (windows, warnings):
            forecast[0] = windows.present(source.step, warnings, forecast[:1])
            return _fill_with_present(forecast, warnings)

    def forecast_from_past(self, source: InputSource, key: str, table: PlainTable, ahead: Ahead) -> Array:
        """Return the forecast, with the measured value in the present slot and in any slot that has no past."""
        with self._reading(source, key, table) as (windows, warnings):
            forecast = MeanOfDaysForecast(ahead, windows, source.step, warnings)
            values = forecast.values
            values[0] = windows.present(source.step, warnings, values[:1])
            if forecast.lacks_history and np.isnan(values).any():
                warnings.append("there is no history yet for some times of day, so the present value stands for them")
                values[np.isnan(values)] = values[0]
            elif forecast.lacks_history:
                warnings.append(_FEWER_DAYS)
        return values

    def past_days(self, source: InputSource, key: str, table: PlainTable, days: int) -> Array:
        """Return the whole days with the measured value in the present slot, or that value alone if there is none."""
        with self._reading(source, key, table) as (windows, warnings):
            rows = windows.past(source.step, days, warnings, together=True).values.T
            rows[:, 0] = present = windows.present(source.step, warnings, rows[:, 0])
            rows = _whole_rows(rows, warnings)
            if not len(rows):
                warnings.append("there is no whole day of history yet, so the present value stands for all slots")
                return np.full((days, source.horizon.slots), present)
        return source.record_reading(key, rows, f"{windows.series.name}, {len(rows):,} past days")

    def whole_days(self, source: InputSource, key: str, table: PlainTable, days: int) -> Flags:
        """Return which days have a value in every slot after the present one."""
        past = self._windows(source, key, table).past(source.step, days, [], together=True)
        return np.isfinite(past.values[1:].sum(axis=0))

    def history(self, source: InputSource, files: Mapping[str, TimedFile], columns: list[str]) -> ForecastHistory:
        """Return the days that were over when the window began."""
        from .history import read_rolling_history

        return read_rolling_history(source, files, columns, self._min_history_days)

    def cached(self, source: InputSource, key: str, make: Callable[[], T], files: Sequence[str]) -> T:
        """Return the value that was made for this key, and repeat the warnings that making it gave."""

        def make_with_warnings() -> tuple[T, list[str]]:
            count = len(source.warnings)
            return make(), source.warnings[count:]

        value, warnings = self._cache_entry(source, key, make_with_warnings, files)
        source.warnings.extend([text for text in warnings if text not in source.warnings])
        return value

    def record_reading(self, source: InputSource, key: str, values: Array, description: str) -> None:
        """Record nothing, since `check` shows only a single plan."""

    def warn_of_rolling(self, source: InputSource, key: str, sentences: list[str]) -> None:
        """Give the warnings."""
        source.warn(key, sentences)

    def report_unreachable(self, source: InputSource, key: str, cause: str) -> None:
        """Warn, so that the device goes on as near to the limit as it can."""
        source.warn(key, [cause])

    def _cache_entry(self, source: InputSource, key: str, make: Callable[[], T], files: Sequence[str]) -> T:
        """Return `make()` as it was at the first call for this key. Recorded `files` do not change."""
        entry = (source.path, source.prefix + key, source.horizon.slots)
        if entry not in self._cache:
            self._cache[entry] = make()
        return self._cache[entry]

    def _windows(self, source: InputSource, key: str, table: PlainTable) -> SeriesWindows:
        entry = (source.prefix + key, source.horizon.slots)
        windows = self._readers.get(entry)
        if windows is None or windows.series.table != table:
            series = open_time_series(table, source.folder, self.origin, self.steps.start)
            windows = self._readers[entry] = SeriesWindows(series, self.steps, source.horizon.slots)
        return windows


def _fill_with_present(values: Array, warnings: list[str]) -> Array:
    """Give the first slot's value to the slots that have none, in place."""
    if (unknown := np.isnan(values)).any():
        warnings.append("no day has a value for some later slots, so the present value stands for them")
        values[unknown] = values[0]
    return values


def _whole_rows(rows: Array, warnings: list[str]) -> Array:
    """Return the rows that hold no NaN, with a warning if only some are left."""
    whole = rows[~np.isnan(rows).any(axis=1)]
    if 0 < len(whole) < len(rows):
        warnings.append(_FEWER_DAYS)
    return whole
