"""Wind output from past forecast errors.

A scenario is today's forecast plus the errors of one past day, taken whole and from all farms together, which keeps
their correlation in time and between the farms.
"""

from datetime import datetime, timedelta

import msgspec
import numpy as np

from ...casefile.series_table import SeriesTable
from ...casefile.source import Array, Source
from ...casefile.tables.read import read_history
from ...casefile.tables.spec import TimedFile
from .keys import HistorySpec

LEAST_DAYS = 10


class WindHistory:
    def __init__(self, spec: HistorySpec, source: Source) -> None:
        horizon = source.horizon
        columns = [farm.column for farm in spec.farms]
        forecasts = _windows("forecasts", spec.forecasts, columns, source)
        actuals = _windows("actuals", spec.actuals, columns, source)
        days = sorted(forecasts.keys() & actuals.keys())
        if horizon.start is not None:
            # The planned day's own outcome would not have been known.
            start, length = datetime.fromisoformat(horizon.start), timedelta(hours=horizon.slots * horizon.slot_hours)
            days = [day for day in days if abs(day - start) >= length]
        if len(days) < LEAST_DAYS:
            cause = f"shares {len(days)} whole days with forecasts, besides the planned one; {LEAST_DAYS} are needed"
            raise source.error("actuals", cause)
        today = []
        for number, farm in enumerate(spec.farms, start=1):
            in_file = SeriesTable(column=farm.column, **msgspec.structs.asdict(spec.forecasts))
            today.append(
                source.series(f"farms[{number}].forecast", in_file if farm.forecast is None else farm.forecast)
            )
        capacities = np.array([[farm.capacity] for farm in spec.farms])
        self.by_farm = np.array([(np.array(today) + actuals[day] - forecasts[day]).clip(0, capacities) for day in days])
        span = f"errors of {len(days)} days, {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}, added to the forecast"
        self._totals = source.note("actuals", self.by_farm.sum(axis=1), span)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        return self._totals[generator.integers(len(self._totals), size=count)]


def _windows(key: str, file: TimedFile, columns: list[str], source: Source) -> dict[datetime, Array]:
    warnings: list[str] = []
    with source.reading(key):
        windows = read_history(file, source.folder, columns, source.horizon, warnings)
    source.warn(key, warnings)
    return windows
