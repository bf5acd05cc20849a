"""Reading the scenarios of an output, a consumption or a price, from whichever key gives them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...casefile.arrays import Array
from ...casefile.limits import MAX_SAMPLE_VALUES
from ...casefile.series.source import InputSource
from ...casefile.series.spec import SeriesTable
from ...live.measurements import MeasurementPoint, MeasurementRole
from .keys import OutputSpec, Samples, SamplesTable, ScenarioSpec

Sampler = Callable[[int, "np.random.Generator"], Array]
"""A function that draws so many scenarios with a random generator, a row for each."""
FAN_PERCENTILES = (5, 25, 50, 75, 95)
ORIGINS = ("samples", "forecast", "farms", "history")
"""The keys that can give a device's scenarios. Exactly one must be set."""
# A forecast can be far too low, so a measurement is refused only if it is many times the device's size.
_MAX_TIMES_SIZE = 50
# The weather may allow more than a plant's inverter passes, or than it has given so far.
_MAX_TIMES_RATING = 2
_UNMEASURED = (
    "these scenarios have no measured present value, so each slot is carried out and costed on them; to follow what "
    "really happened, give a series with `past_days`, or a `forecast` with `ahead`"
)


@dataclass(frozen=True)
class Scenarios:
    """Equally likely scenarios of a series. `samples` has a row for each scenario and a column for each slot."""

    samples: Array
    sampler: Sampler | None = None
    """The function that draws more scenarios, where there is a model to draw from."""
    more_for_mean: Callable[[], Array] | None = None
    """The function that draws the larger sample of `mean_sample_count`, if that is larger."""
    past_of: SamplesTable | None = None
    """The series whose past days are the scenarios, if they come from `past_days`."""
    knows_present: bool = False
    """Whether, in rolling dispatch, the first slot of the scenarios is what really happens."""
    before_measurement: Array | None = None
    """The samples as they were forecast, if a measured value has replaced their first slot."""

    @cached_property
    def for_mean(self) -> Array:
        """The scenarios from which the mean is estimated. They are many, so they are drawn only when needed."""
        return self.more_for_mean() if self.more_for_mean else self.samples

    @cached_property
    def mean(self) -> Array:
        """The expected value in each slot."""
        return self.for_mean.mean(axis=0)

    def reached_by(self, share: float) -> Array:
        """Return, for each slot, the highest value that at least this share of the scenarios reach."""
        # In floating point, 0.28 × 25 is a little above 7.
        reaching = math.ceil(share * len(self.samples) * (1 - 1e-12))
        return np.sort(self.samples, axis=0)[-reaching].copy()

    def fan(self, quantity: str = "output") -> dict[str, Array]:
        """Return the percentiles in each slot for a fan chart, under names such as `output_p5`."""
        if len(self.samples) == 1:
            fan = self.samples.repeat(len(FAN_PERCENTILES), axis=0)
        else:
            fan = _percentiles(self.samples)
        return {f"{quantity}_p{percent}": values for percent, values in zip(FAN_PERCENTILES, fan, strict=True)}


def _percentiles(samples: Array) -> Array:
    """Return `FAN_PERCENTILES` of each column as `np.percentile` would, which is slow to load its masked arrays."""
    ordered = np.sort(samples, axis=0)
    weights, ranks = np.modf(np.array(FAN_PERCENTILES) / 100 * (len(samples) - 1))
    below = ranks.astype(np.intp)
    return ordered[below] + weights[:, None] * (ordered[below + 1] - ordered[below])


def read_scenarios(spec: ScenarioSpec, source: InputSource) -> Scenarios:
    """Return a device's scenarios. If its state holds a measured value, that is the first slot of them all."""
    measured = source.state.get("output", source.state.get("consumption"))
    scenarios = _scenarios_from_keys(spec, source)
    if measured is None:
        return scenarios
    source.warnings[:] = [text for text in source.warnings if not text.endswith(_UNMEASURED)]
    samples = scenarios.samples.copy()
    samples[:, 0] = measured
    return replace(
        scenarios, samples=samples, more_for_mean=None, knows_present=True, before_measurement=scenarios.samples
    )


def measurement_point_of(
    spec: ScenarioSpec, source: InputSource, scenarios: Scenarios, meaning: str, *, is_output: bool, rating: float = 0.0
) -> MeasurementPoint:
    """Return the point that measures the present value of a device's scenarios.

    Its range comes from the `rating` if there is one, and otherwise from the highest forecast of any window so far.
    """
    series = source.prefix + ("forecast" if spec.samples is None else "samples")
    if rating:
        return MeasurementPoint(MeasurementRole.PRESENT, -rating, _MAX_TIMES_RATING * rating, meaning, series)
    forecast = scenarios.samples if scenarios.before_measurement is None else scenarios.before_measurement
    seen = source.cached("highest forecast", lambda: [0.0])
    seen[0] = max(seen[0], float(np.abs(forecast).max()))
    size = max(seen[0], 1.0)
    # A plant's peak is near its rating, while a load's says little about what may be switched on.
    high = size * (_MAX_TIMES_RATING if is_output and seen[0] else _MAX_TIMES_SIZE)
    return MeasurementPoint(MeasurementRole.PRESENT, -size, high, meaning, series, is_rated=False)


def _scenarios_from_keys(spec: ScenarioSpec, source: InputSource) -> Scenarios:
    """Return the scenarios that the one key of `ORIGINS` gives, before any measurement."""
    origins = [key for key in ORIGINS if key in spec.__struct_fields__]
    given = [key for key in origins if getattr(spec, key) is not None]
    if len(given) != 1:
        found = f", not {' and '.join(given)}" if given else ""
        cause = f"give one of {', '.join(origins[:-1])} or {origins[-1]}{found}"
        raise source.error(given[-1] if given else "samples", cause)
    if spec.samples is not None:
        return read_samples("samples", spec.samples, source)
    if spec.forecast is not None:
        return Scenarios(source.series("forecast", spec.forecast)[None, :], knows_present=True)
    if spec.history is not None:
        from .forecast_errors import ForecastErrorModel

        history = ForecastErrorModel(spec.history, source.within("history"))
        scenarios = _draw_scenarios(history.draw, spec, source, knows_present=history.knows_present)
    else:
        assert isinstance(spec, OutputSpec)
        scenarios = _farm_scenarios(spec, source)
    _warn_if_unmeasured(given[0], scenarios, source)
    return scenarios


def read_samples(key: str, samples: Samples, source: InputSource) -> Scenarios:
    """Return the scenarios of a `samples` key: past days of a series, a list of rows or series, or a file's rows."""
    if isinstance(samples, SamplesTable) and samples.past_days is not None:
        return Scenarios(source.past_days(key, samples, samples.past_days), past_of=samples, knows_present=True)
    if isinstance(samples, list) and any(isinstance(row, SeriesTable) for row in samples):
        rows = np.array([source.series(f"{key}[{number}]", row) for number, row in enumerate(samples, start=1)])
    else:
        files = [] if isinstance(samples, list) else [samples.file]
        rows = source.provider.in_window(source, source.cached(key, lambda: _read_rows(key, samples, source), files))
    scenarios = Scenarios(rows, knows_present=len(rows) == 1)
    _warn_if_unmeasured(key, scenarios, source)
    return scenarios


def _warn_if_unmeasured(key: str, scenarios: Scenarios, source: InputSource) -> None:
    if not scenarios.knows_present:
        source.provider.warn_of_rolling(source, key, [_UNMEASURED])


def _farm_scenarios(spec: OutputSpec, source: InputSource) -> Scenarios:
    """Return scenarios that are drawn from the statistical model of `farms`."""
    from .wind_model import WindModel

    farms = spec.farms or []

    def draw() -> Scenarios:
        return _draw_scenarios(WindModel(farms, spec.farm_correlation, source).draw, spec, source)

    # With only the climate known, every window would draw the same.
    return source.cached("farms", draw) if all(farm.speed_forecast is None for farm in farms) else draw()


def _draw_scenarios(
    sampler: Sampler, spec: ScenarioSpec, source: InputSource, *, knows_present: bool = False
) -> Scenarios:
    """Draw `sample_count` scenarios from the device's `seed`."""
    max_count = MAX_SAMPLE_VALUES // source.horizon.slots
    if spec.sample_count > max_count:
        raise source.error("sample_count", f"is {spec.sample_count:,}; with these slots the limit is {max_count:,}")
    generator = np.random.default_rng(spec.seed)
    samples = sampler(spec.sample_count, generator)
    mean_count = min(spec.mean_sample_count, max_count)
    more = partial(sampler, mean_count, generator) if mean_count > spec.sample_count else None
    return Scenarios(samples, sampler, more, knows_present=knows_present)


def _read_rows(key: str, samples: Samples, source: InputSource) -> Array:
    """Return samples that are written as rows of numbers, in a list or in a file."""
    if isinstance(samples, list):
        for number, row in enumerate(samples, start=1):
            if isinstance(row, list):
                source.require_length(f"{key}[{number}]", row)
        return np.array(samples, dtype=float)
    from ...casefile.tables.read import read_matrix

    with source.reading(key):
        reading = read_matrix(samples, source.folder, source.provider.case_slots(source))
    return source.record_reading(key, reading.values, reading.description)
