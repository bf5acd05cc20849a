"""Output or consumption from past forecast errors.

A scenario is today's forecast plus the errors of one past day, taken whole and from all farms together, which keeps
their correlation in time and between the farms.
"""

from datetime import datetime, timedelta

import msgspec
import numpy as np

from ...casefile.arrays import Array
from ...casefile.series.history import HistoryArchive
from ...casefile.series.source import InputSource
from ...casefile.series.spec import SeriesTable
from ...casefile.tables.read import read_history
from ...casefile.tables.spec import TimedFile
from .cache import cached
from .keys import HistoryFarmSpec, HistorySpec

LEAST_DAYS = 10


class WindHistory:
    def __init__(self, spec: HistorySpec, source: InputSource) -> None:
        horizon = source.horizon
        farms = spec.farms or [HistoryFarmSpec(column=spec.column or "", capacity=np.inf)]
        columns = [farm.column for farm in farms]
        if source.hindsight:
            came = [source.series(f"actuals.{column}", _column_of(spec.actuals, column)) for column in columns]
            self._totals, self.knows_present = np.sum(came, axis=0)[None, :], True
            return
        if source.is_rolling:
            archives = _archives(spec, columns, source)
            forecasts, actuals = (archive.days_before(horizon) for archive in archives.values())
            present = archives["actuals"].present(horizon)
        else:
            forecasts = _windows("forecasts", spec.forecasts, columns, source)
            actuals, present = _windows("actuals", spec.actuals, columns, source), None
        days = sorted(forecasts.keys() & actuals.keys())
        if horizon.start is not None and not source.is_rolling:
            # The planned day's own outcome would not have been known.
            start, length = datetime.fromisoformat(horizon.start), timedelta(hours=horizon.slots * horizon.slot_hours)
            days = [day for day in days if abs(day - start) >= length]
        # Once the data has ended, the count of whole days depends on the time of day.
        if not (source.is_live and days):
            _require_days(len(days), source)
        today = []
        for number, farm in enumerate(farms, start=1):
            key = f"farms[{number}].forecast" if spec.farms else "forecasts"
            forecast = _column_of(spec.forecasts, farm.column) if farm.forecast is None else farm.forecast
            today.append(source.series(key, forecast))
        capacities = np.array([[farm.capacity] for farm in farms])
        past_actuals, past_forecasts = (np.array([table[day] for day in days]) for table in (actuals, forecasts))
        self.by_farm = (np.array(today) + past_actuals - past_forecasts).clip(0, capacities)
        self.knows_present = present is not None
        if present is not None:
            self.by_farm[:, :, 0] = present
        span = f"errors of {len(days)} days, {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}, added to the forecast"
        self._totals = source.note("actuals", self.by_farm.sum(axis=1), span)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        return self._totals[generator.integers(len(self._totals), size=count)]


def _column_of(file: TimedFile, column: str) -> SeriesTable:
    return SeriesTable(column=column, **msgspec.structs.asdict(file))


def _require_days(days: int, source: InputSource) -> None:
    if days < LEAST_DAYS:
        which = "before" if source.is_rolling else "besides"
        cause = f"shares {days} whole days with forecasts, {which} the planned one; {LEAST_DAYS} are needed"
        raise source.error("actuals", cause)


def _archives(spec: HistorySpec, columns: list[str], source: InputSource) -> dict[str, HistoryArchive]:
    """They are read as a pair, so that a rewritten file is taken only if it leaves enough days."""
    files = {"forecasts": spec.forecasts, "actuals": spec.actuals}

    def read() -> dict[str, HistoryArchive]:
        archives = {}
        for key, file in files.items():
            with source.reading(key):
                archives[key] = HistoryArchive(file, columns, source)
        forecasts, actuals = (archive.days_before(source.horizon) for archive in archives.values())
        _require_days(len(forecasts.keys() & actuals.keys()), source)
        return archives

    archives = cached(source, "actuals", read, [file.file for file in files.values()])
    for key, archive in archives.items():
        source.warn(key, archive.warnings)
    return archives


def _windows(key: str, file: TimedFile, columns: list[str], source: InputSource) -> dict[datetime, Array]:
    warnings: list[str] = []
    with source.reading(key):
        windows = read_history(file, source.folder, columns, source.horizon, warnings, source.units)
    source.warn(key, warnings)
    return windows
