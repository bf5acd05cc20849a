"""The keys of an LC's file, by kind. docs/cases.md gives their meanings."""

from typing import Annotated, Any

from msgspec import Meta, field

from .checking import Record
from .settings import NonNegative, Positive
from .source import Series
from .tables.spec import TableFile, TimedFile

Efficiency = Annotated[float, Meta(ge=0.01, le=1)]
Correlation = Annotated[float, Meta(ge=-1, le=1)]
Count = Annotated[int, Meta(ge=1)]
Points = Annotated[list[tuple[float, float]], Meta(min_length=1)]


class DeviceSpec(Record, frozen=True, kw_only=True):
    share_cost: bool | None = None


class CurveSpec(Record, frozen=True):
    quadratic: Series | None = None
    linear: Series | None = None
    constant: Series | None = None
    points: Points | None = None


class GeneratorSpec(DeviceSpec, frozen=True):
    max_power: Series
    min_power: Series = 0.0
    ramp_up: NonNegative | None = None
    ramp_down: NonNegative | None = None
    initial_power: float | None = None
    provides_reserve: bool = True
    cost: CurveSpec = CurveSpec()


class LoadSpec(DeviceSpec, frozen=True):
    max_power: Series
    min_power: Series = 0.0
    min_energy: NonNegative = 0.0
    max_energy: NonNegative | None = None
    due: str | None = None
    utility: CurveSpec = CurveSpec()


class PeakChargeSpec(Record, frozen=True):
    price: NonNegative
    when: Series = 1.0
    so_far: NonNegative = 0.0
    interval_minutes: Positive | None = None


class GridConnectionSpec(DeviceSpec, frozen=True):
    max_import: Series
    buy_price: Series
    max_export: Series = 0.0
    sell_price: Series | None = None
    peak_charges: list[PeakChargeSpec] = []


class StorageSpec(DeviceSpec, frozen=True):
    capacity: NonNegative
    max_charge: Series
    max_discharge: Series
    initial_energy: NonNegative
    min_energy: Series = 0.0
    max_energy: Series | None = None
    final_energy: NonNegative | None = None
    final_value: float | None = None
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    self_discharge: Annotated[float, Meta(ge=0, lt=1)] = 0.0
    wear_cost: NonNegative = 0.0
    provides_reserve: bool = False
    reserve_minutes: Positive = 60.0


class PowerCurveFile(TableFile, frozen=True, kw_only=True):
    speed_column: str | None = None
    power_column: str | None = None


class FarmSpec(Record, frozen=True):
    name: str = ""
    # The wind: a climate, or a forecast with its error.
    weibull_scale: Positive | None = None
    weibull_shape: Annotated[float, Meta(ge=0.5)] = 2.0
    speed_forecast: Series | None = None
    speed_error: NonNegative | None = None
    autocorrelation: Annotated[float, Meta(ge=0, le=1)] = 0.8
    # The turbine: a table, or a cubic rise to its rated power.
    power_curve: Points | PowerCurveFile | None = None
    rated_power: Positive | None = None
    cut_in_speed: NonNegative = 3.0
    rated_speed: Positive = 12.0
    cut_out_speed: Positive = 25.0
    turbines: Count = 1


class HistoryFarmSpec(Record, frozen=True):
    column: str
    capacity: Positive
    forecast: Series | None = None


class HistorySpec(Record, frozen=True):
    forecasts: TimedFile
    actuals: TimedFile
    farms: Annotated[list[HistoryFarmSpec], Meta(min_length=1)]


class RenewableSpec(DeviceSpec, frozen=True):
    max_power: Series | None = None
    buy_price: Series | None = None
    sell_price: Series | None = None
    min_power: Series = 0.0
    curtail: bool | None = None
    confidence: Annotated[float, Meta(gt=0, le=1)] | None = None
    samples: Annotated[list[list[float]], Meta(min_length=1)] | TableFile | None = None
    forecast: Series | None = None
    farms: Annotated[list[FarmSpec], Meta(min_length=1)] | None = None
    history: HistorySpec | None = None
    seed: Annotated[int, Meta(ge=0)] = 0
    sample_count: Count = 1000
    mean_sample_count: Count = 20_000
    farm_correlation: Correlation | list[list[Correlation]] = 0.0


class SiteSpec(DeviceSpec, frozen=True):
    devices: Annotated[list[dict[str, Any]], Meta(min_length=1)]
    max_import: Series | None = None
    max_export: Series | None = None


class CustomSpec(DeviceSpec, frozen=True):
    class_path: str = field(name="class")
    parameters: dict[str, Any] = {}
