"""Scenarios of output or consumption from past forecast errors.

A scenario is today's forecast plus the errors of one past day, taken whole and from all farms together, which keeps
their correlation in time and between the farms.
"""

import msgspec
import numpy as np

from ...casefile.arrays import Array
from ...casefile.series.source import InputSource
from ...casefile.series.spec import SeriesTable
from ...casefile.tables.spec import TimedFile
from .keys import HistoryFarmSpec, HistorySpec


class ForecastErrorModel:
    """One scenario for each past day d: the sum over farms of clip(forecast + actual_d − forecast_d, 0, capacity).

    `by_farm` is indexed by day, farm and slot. `knows_present` says whether the first slot holds the actual value. In
    hindsight the only scenario is the actual output, and there is no `by_farm`.
    """

    def __init__(self, spec: HistorySpec, source: InputSource) -> None:
        farms = spec.farms or [HistoryFarmSpec(column=spec.column or "", capacity=np.inf)]
        columns = [farm.column for farm in farms]
        if source.hindsight:
            outputs = [source.series(f"actuals.{column}", _column_of(spec.actuals, column)) for column in columns]
            self._totals = np.sum(outputs, axis=0)[None, :]
            self.knows_present = True
            return
        files = {"forecasts": spec.forecasts, "actuals": spec.actuals}
        days, forecasts, actuals, present = source.provider.history(source, files, columns)
        today = []
        for number, farm in enumerate(farms, start=1):
            key = f"farms[{number}].forecast" if spec.farms else "forecasts"
            forecast = _column_of(spec.forecasts, farm.column) if farm.forecast is None else farm.forecast
            today.append(source.series(key, forecast))
        capacities = np.array([[farm.capacity] for farm in farms])
        past_actuals = np.array([actuals[day] for day in days])
        past_forecasts = np.array([forecasts[day] for day in days])
        self.by_farm = (np.array(today) + past_actuals - past_forecasts).clip(0, capacities)
        self.knows_present = present is not None
        if present is not None:
            self.by_farm[:, :, 0] = present
        description = f"errors of {len(days)} days, {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}, added to the forecast"
        self._totals = source.record_reading("actuals", self.by_farm.sum(axis=1), description)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Return `count` scenarios, a row for each, drawn from the days with replacement."""
        return self._totals[generator.integers(len(self._totals), size=count)]


def _column_of(file: TimedFile, column: str) -> SeriesTable:
    """Return the series in one column of a history's file."""
    return SeriesTable(column=column, **msgspec.structs.asdict(file))
