"""Wind output from a statistical model.

Each farm follows a standard normal AR(1) process, correlated across the farms. That becomes a wind speed, with a
Weibull distribution or as the error of a forecast, and a turbine's power curve turns the speed into power.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...casefile.arrays import Array
from ...casefile.series.source import InputSource
from .keys import FarmSpec, PowerCurveFile

# Tabulating the normal distribution saves importing scipy, which would take longer than the sampling.
_NORMAL_SCORES = np.linspace(-7, 7, 2801)
_SCORE_SPACING = _NORMAL_SCORES[1] - _NORMAL_SCORES[0]
_UNIT_EXPONENTIAL = np.array([-math.log(math.erfc(score / math.sqrt(2)) / 2) for score in _NORMAL_SCORES])
_MAX_WIND_SPEED = 100


class WindFarm:
    """One wind farm, which turns a standard normal score into a wind speed, and a speed into power."""

    def __init__(self, spec: FarmSpec, source: InputSource) -> None:
        self.spec = spec
        if (spec.weibull_scale is None) == (spec.speed_forecast is None):
            raise source.error("weibull_scale", "give either weibull_scale or speed_forecast")
        if (spec.speed_forecast is None) != (spec.speed_error is None):
            raise source.error("speed_error", "speed_forecast and speed_error go together")
        self._forecast = None
        if spec.speed_forecast is not None:
            self._forecast = source.series("speed_forecast", spec.speed_forecast, at_least=0)
        self._weibull_speeds = (spec.weibull_scale or 0.0) * _UNIT_EXPONENTIAL ** (1 / spec.weibull_shape)
        self._curve = source.cached("power_curve", lambda: _read_power_curve(spec, source))

    def speed(self, score: Array, slot: int) -> Array:
        """Return the wind speed for each score z in a slot.

        It is max(forecast + speed_error·z, 0), or else the Weibull quantile scale·(−ln(1 − Φ(z)))^(1/shape).
        """
        if self._forecast is not None:
            return np.maximum(self._forecast[slot] + (self.spec.speed_error or 0.0) * score, 0)
        # The table is evenly spaced, so a score's position in it needs no search.
        position = ((score - _NORMAL_SCORES[0]) / _SCORE_SPACING).clip(0, len(_NORMAL_SCORES) - 2)
        below = position.astype(np.intp)
        return self._weibull_speeds[below] + (position - below) * np.diff(self._weibull_speeds)[below]

    def power(self, speed: Array) -> Array:
        """Return the farm's power at each wind speed v, which is zero above the cut-out speed.

        A turbine gives what its power curve says, or else rated_power·(v³ − cut_in³)/(rated_speed³ − cut_in³), held
        between zero and rated_power.
        """
        spec = self.spec
        if self._curve is None:
            share = (speed * speed * speed - spec.cut_in_speed**3) / (spec.rated_speed**3 - spec.cut_in_speed**3)
            one_turbine = (spec.rated_power or 0.0) * share.clip(0, 1)
        else:
            one_turbine = np.interp(speed, self._curve[:, 0], self._curve[:, 1], left=0)
        return spec.turbines * one_turbine * (speed <= spec.cut_out_speed)


def _read_power_curve(spec: FarmSpec, source: InputSource) -> Array | None:
    """Return a turbine's power curve as rows of speed and power, in order of speed, or None for the cubic rule."""
    table = spec.power_curve
    if (table is None) == (spec.rated_power is None):
        raise source.error("rated_power", "give either rated_power or power_curve")
    if table is None:
        if not spec.cut_in_speed < spec.rated_speed <= spec.cut_out_speed:
            raise source.error("rated_speed", "must lie above cut_in_speed, and not above cut_out_speed")
        return None
    if isinstance(table, PowerCurveFile):
        from ...casefile.tables.read import read_columns

        with source.reading("power_curve"):
            reading = read_columns(table, source.folder, [table.speed_column or 0, table.power_column or 1])
        curve = reading.values * [1, table.scale]
        if reading.stated_units:
            source.warn("power_curve", reading.stated_units.warnings("power_curve", source.units))
        remark = f"its last value holds up to cut_out_speed, {spec.cut_out_speed:g}"
        source.record_reading("power_curve", curve[:, 1], f"{reading.description}; {remark}")
    else:
        curve = np.array(table)
    if curve[0, 0] > curve[-1, 0]:
        curve = curve[::-1]
    if len(curve) < 2 or (np.diff(curve[:, 0]) <= 0).any():
        raise source.error("power_curve", "needs two or more rows, in order of wind speed, with no speed repeated")
    if curve[0, 0] >= spec.cut_out_speed or curve[-1, 0] > _MAX_WIND_SPEED:
        cause = f"speeds run from {curve[0, 0]:g} to {curve[-1, 0]:g}, which is no wind in m/s; set speed_column"
        raise source.error("power_curve", cause)
    return curve


class WindModel:
    """The joint model of a device's farms, whose scores follow z[t] = a·z[t−1] + e[t].

    Each farm's a is its autocorrelation over one slot. With C the correlation across farms, the noise e has the
    covariance Cᵢⱼ(1 − aᵢaⱼ). Drawing costs O(scenarios × slots × farms²).
    """

    def __init__(self, farms: list[FarmSpec], correlation: float | list[list[float]], source: InputSource) -> None:
        self.slots = source.horizon.slots
        self.farms = [WindFarm(farm, source.within(f"farms[{number}]")) for number, farm in enumerate(farms, start=1)]
        count = len(farms)
        if isinstance(correlation, list):
            if len(correlation) != count or any(len(row) != count for row in correlation):
                raise source.error("farm_correlation", f"must be one number, or {count} rows of {count}")
            matrix = np.array(correlation)
        else:
            matrix = np.where(np.eye(count, dtype=bool), 1.0, correlation)
        if not np.allclose(matrix, matrix.T) or not np.allclose(matrix.diagonal(), 1):
            raise source.error("farm_correlation", "must be symmetric, with ones on its diagonal")
        self._autocorrelation = np.array([[farm.autocorrelation**source.horizon.slot_hours] for farm in farms])
        self._initial_root = _square_root(matrix, source, "is not a possible set of correlations")
        # Noise with this covariance keeps the correlation across farms the same in every slot.
        covariance = matrix * (1 - self._autocorrelation * self._autocorrelation.T)
        self._noise_root = _square_root(covariance, source, "is too strong for farms whose autocorrelations differ so")

    def speeds(self, count: int, generator: np.random.Generator) -> Iterator[list[Array]]:
        """Yield, slot by slot, each farm's wind speed in `count` scenarios."""
        shape = (len(self.farms), count)
        scores = self._initial_root @ generator.standard_normal(shape)
        for slot in range(self.slots):
            if slot:
                scores = self._autocorrelation * scores + self._noise_root @ generator.standard_normal(shape)
            yield [farm.speed(score, slot) for farm, score in zip(self.farms, scores, strict=True)]

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Return `count` scenarios of the total power of the farms, a row for each."""
        output = np.zeros((self.slots, count))
        for total, speeds in zip(output, self.speeds(count, generator), strict=True):
            for farm, speed in zip(self.farms, speeds, strict=True):
                total += farm.power(speed)
        return output.T


def _square_root(covariance: Array, source: InputSource, cause: str) -> Array:
    """Return the symmetric square root, which exists for singular matrices too and is the same on every machine."""
    values, vectors = np.linalg.eigh(covariance)
    if values.min() < -1e-9:
        raise source.error("farm_correlation", cause)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
