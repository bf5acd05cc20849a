"""The keys that say where uncertain output, consumption and prices come from."""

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
        return ["samples", *SeriesTable.keys_beside(table)]


Price = float | list[float] | PriceTable


class PowerCurveFile(TableFile, frozen=True, kw_only=True):
    speed_column: str | None = None
    power_column: str | None = None


class FarmSpec(Record, frozen=True):
    name: str = ""
    """a label for your own use"""
    weibull_scale: Positive | None = None
    """[m/s] the distribution of wind speed"""
    weibull_shape: Annotated[float, Meta(ge=0.5)] = 2.0
    """its shape"""
    speed_forecast: Series | None = None
    """[m/s] instead: a forecast"""
    speed_error: NonNegative | None = None
    """[m/s] the standard deviation of its normal error. Speeds stop at 0"""
    autocorrelation: Share = 0.8
    """between times an hour apart, whatever the slot length"""
    rated_power: Positive | None = None
    """[power] of a turbine whose power rises with the cube of speed"""
    cut_in_speed: NonNegative = 3.0
    """[m/s] where that rise begins"""
    rated_speed: Positive = 12.0
    """[m/s] where it ends"""
    power_curve: Points | PowerCurveFile | None = None
    """instead: `[[speed, power], …]`, or `{ file, speed_column, power_column, scale }`, by default the first two
    columns"""
    cut_out_speed: Positive = 25.0
    """[m/s] above it, power is 0. A table's last value holds up to here, and below its first speed power is 0"""
    turbines: Count = 1
    """how many, all in the same wind"""


class HistoryFarmSpec(Record, frozen=True):
    column: str
    """its column in both tables"""
    capacity: Positive
    """[power] its greatest output"""
    forecast: Series | None = None
    """[power] today's forecast. Default: from `forecasts`, at the grid's `start`"""


class HistorySpec(Record, frozen=True):
    forecasts: TimedFile
    """[power] past forecasts: the keys of a [series](series.md), less `column`"""
    actuals: TimedFile
    """[power] what came about, likewise"""
    farms: Annotated[list[HistoryFarmSpec], Meta(min_length=1)] | None = None
    """tables with the keys below"""
    column: str | None = None
    """instead of `farms`: one column of both tables, with no upper limit, as for a `demand`"""

    def __post_init__(self) -> None:
        if self.farms is None and self.column is None:
            raise InvalidKey("farms", "this key is required, or else `column`")
        if self.farms is not None and self.column is not None:
            raise InvalidKey("column", "cannot go with `farms`, which name their own columns")


class ScenarioSpec(DeviceSpec, frozen=True, kw_only=True):
    forecast: Series | None = None
    """[power] one scenario, taken as certain"""
    samples: Samples | None = None
    """[power] a list of rows, or `{ file = "w.csv" }`: a row for each scenario and a column for each slot. Or
    [past days of a series](#past-days-of-a-series)"""
    history: HistorySpec | None = None
    """[past forecasts and actuals](#history-past-forecasts-and-actuals)"""
    seed: Annotated[int, Meta(ge=0)] = 0
    """the same seed draws the same scenarios from `farms` or `history`"""
    sample_count: Count = 1000
    """how many are drawn for the E|R − W| term, or for a plant's `confidence`"""
    mean_sample_count: Count = 20_000
    """how many for E W, which a plant counts on; with prices it shifts the cost but not the schedule"""


class OutputSpec(ScenarioSpec, frozen=True, kw_only=True):
    farms: Annotated[list[FarmSpec], Meta(min_length=1)] | None = None
    """[a statistical model](#farms-a-statistical-model)"""
    farm_correlation: Correlation | list[list[Correlation]] = 0.0
    """one number for every pair of `farms`, or a matrix"""
