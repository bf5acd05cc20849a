"""The keys that say where the scenarios of output, consumption and prices come from.

The docstrings of the fields are the manual's tables of keys.
"""

from collections.abc import Mapping
from typing import Annotated, Any

from msgspec import Meta

from ...casefile.limits import MAX_PAST_DAYS
from ...casefile.series.source import Series
from ...casefile.series.spec import NOT_GIVEN, SeriesTable
from ...casefile.settings import NonNegative, Points, Positive
from ...casefile.tables.spec import SeriesFile, TableFile, TimedFile
from ...casefile.validation import InvalidKey, Record
from ..kinds import DeviceSpec

Correlation = Annotated[float, Meta(ge=-1, le=1)]
Count = Annotated[int, Meta(ge=1)]
Share = Annotated[float, Meta(ge=0, le=1)]


class SamplesTable(SeriesTable, frozen=True, kw_only=True):
    """A table with a row for each scenario or, with `past_days`, a series of which each day is a scenario."""

    past_days: Annotated[int, Meta(ge=1, le=MAX_PAST_DAYS)] | None = None

    def __post_init__(self) -> None:
        self.allow_only(
            (*SeriesFile.__struct_fields__, "past_days"), "is not a key of samples, which come from a `file`"
        )
        if self.file == NOT_GIVEN:
            raise InvalidKey("file", "this key is required")
        if self.past_days is None:
            cause = "is a key of a series; to make a scenario of each of its last days, add `past_days`"
            self.allow_only(TableFile.__struct_fields__, cause)

    @classmethod
    def keys_beside(cls, table: Mapping[str, Any]) -> list[str]:
        """Return the keys that the table may have."""
        return [*SeriesFile.__struct_fields__, "past_days"]


Samples = Annotated[list[list[float] | SeriesTable], Meta(min_length=1)] | SamplesTable


class PriceTable(SeriesTable, frozen=True, kw_only=True):
    """A series or, with `samples`, a price for each scenario."""

    samples: Samples | None = None

    def __post_init__(self) -> None:
        if self.samples is None:
            super().__post_init__()
        else:
            self.allow_only(("samples",), "cannot stand beside `samples`; the keys of a file go inside it")

    @classmethod
    def keys_beside(cls, table: Mapping[str, Any]) -> list[str]:
        """Return the keys of the form that `table` is in, and `samples`."""
        return ["samples", *SeriesTable.keys_beside(table)]


Price = float | list[float] | PriceTable


class PowerCurveFile(TableFile, frozen=True, kw_only=True):
    """A file with a turbine's power curve, by default in its first two columns."""

    speed_column: str | None = None
    power_column: str | None = None


class FarmSpec(Record, frozen=True):
    """One wind farm of the statistical model."""

    name: str = ""
    """a label for your own use"""
    weibull_scale: Positive | None = None
    """[m/s] the scale of the Weibull distribution of wind speed"""
    weibull_shape: Annotated[float, Meta(ge=0.5)] = 2.0
    """the shape of that distribution"""
    speed_forecast: Series | None = None
    """[m/s] a forecast of wind speed, in place of `weibull_scale`"""
    speed_error: NonNegative | None = None
    """[m/s] the standard deviation of that forecast's error, which is normal. Negative speeds count as 0"""
    autocorrelation: Share = 0.8
    """the correlation of the wind at times an hour apart, whatever the slot length"""
    rated_power: Positive | None = None
    """[power] the greatest power of one turbine, whose power rises with the cube of wind speed"""
    cut_in_speed: NonNegative = 3.0
    """[m/s] the speed at which that turbine begins to give power"""
    rated_speed: Positive = 12.0
    """[m/s] the speed at which it reaches `rated_power`"""
    power_curve: Points | PowerCurveFile | None = None
    """one turbine's power curve, in place of `rated_power`: `[[speed, power], …]`, or `{ file, speed_column,
    power_column, scale }`, by default the file's first two columns"""
    cut_out_speed: Positive = 25.0
    """[m/s] the speed above which power is 0. A power curve's last value holds up to this speed, and below its first
    speed power is 0"""
    turbines: Count = 1
    """the number of turbines, which all have the same wind"""


class HistoryFarmSpec(Record, frozen=True):
    """One farm whose past forecasts and actual output are columns of a history's files."""

    column: str
    """the farm's column in both `forecasts` and `actuals`"""
    capacity: Positive
    """[power] the farm's greatest output"""
    forecast: Series | None = None
    """[power] today's forecast. Default: from `forecasts`, at the grid's `start`"""


class HistorySpec(Record, frozen=True):
    """Past forecasts and actual values, whose differences are added to today's forecast to make scenarios."""

    forecasts: TimedFile
    """[power] the file of past forecasts, with the keys of a [series](series.md) except `column`"""
    actuals: TimedFile
    """[power] the file of actual values, with the same keys"""
    farms: Annotated[list[HistoryFarmSpec], Meta(min_length=1)] | None = None
    """a table for each farm, with the keys below"""
    column: str | None = None
    """in place of `farms`: one column of both files, with no upper limit, as for a `demand`"""

    def __post_init__(self) -> None:
        if self.farms is None and self.column is None:
            raise InvalidKey("farms", "this key is required, or else `column`")
        if self.farms is not None and self.column is not None:
            raise InvalidKey("column", "cannot go with `farms`, which name their own columns")


class ScenarioSpec(DeviceSpec, frozen=True, kw_only=True):
    """The keys of a device whose output or consumption is uncertain."""

    forecast: Series | None = None
    """[power] a single scenario, which is taken as certain"""
    samples: Samples | None = None
    """[power] the scenarios, as a list of rows or as `{ file = "w.csv" }`, with a row for each scenario and a column
    for each slot; or [past days of a series](#past-days-of-a-series)"""
    history: HistorySpec | None = None
    """scenarios from [past forecasts and actuals](#history-past-forecasts-and-actuals)"""
    seed: Annotated[int, Meta(ge=0)] = 0
    """the same seed draws the same scenarios from `farms` or `history`"""
    sample_count: Count = 1000
    """how many scenarios are drawn to estimate a stochastic bid's imbalance cost, or the output that a plant has with
    its `confidence`"""
    mean_sample_count: Count = 20_000
    """how many are drawn to estimate the mean output, which a plant counts on. For a stochastic bid it shifts the cost
    but not the schedule"""


class OutputSpec(ScenarioSpec, frozen=True, kw_only=True):
    """The keys of uncertain output, which may also come from a statistical model of wind farms."""

    farms: Annotated[list[FarmSpec], Meta(min_length=1)] | None = None
    """scenarios from [a statistical model](#farms-a-statistical-model) of wind farms"""
    farm_correlation: Correlation | list[list[Correlation]] = 0.0
    """the correlation of the wind between `farms`: one number for every pair, or a matrix"""
