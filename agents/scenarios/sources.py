"""Where a wind or solar LC's output comes from."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...casefile.limits import MAX_SAMPLE_VALUES
from ...casefile.source import Array, Source
from .keys import OutputSpec

Sampler = Callable[[int, "np.random.Generator"], Array]
FAN_PERCENTILES = (5, 25, 50, 75, 95)


@dataclass(frozen=True)
class Scenarios:
    """A row per scenario, a column per slot. `sampler` draws more, where there is a model to draw from."""

    samples: Array
    for_mean: Array
    sampler: Sampler | None = None

    def reached_by(self, share: float) -> Array:
        """Per slot, the highest output that at least this share of the scenarios reach."""
        # In floating point, 0.28 × 25 is a little above 7.
        reaching = math.ceil(share * len(self.samples) * (1 - 1e-12))
        return np.sort(self.samples, axis=0)[-reaching].copy()

    def fan(self) -> dict[str, Array]:
        if len(self.samples) == 1:
            fan = self.samples.repeat(len(FAN_PERCENTILES), axis=0)
        else:
            fan = np.percentile(self.samples, FAN_PERCENTILES, axis=0)
        return {f"output_p{percent}": values for percent, values in zip(FAN_PERCENTILES, fan, strict=True)}


def read_scenarios(spec: OutputSpec, source: Source) -> Scenarios:
    given = [key for key in ("samples", "forecast", "farms", "history") if getattr(spec, key) is not None]
    if len(given) != 1:
        found = f", not {' and '.join(given)}" if given else ""
        raise source.error(given[-1] if given else "samples", f"give one of samples, forecast, farms or history{found}")
    if spec.farms is not None:
        from .wind_model import WindModel

        return _drawn(WindModel(spec.farms, spec.farm_correlation, source).draw, spec, source)
    if spec.history is not None:
        from .wind_history import WindHistory

        return _drawn(WindHistory(spec.history, source.within("history")).draw, spec, source)
    samples = _listed(spec, source) if spec.forecast is None else source.series("forecast", spec.forecast)[None, :]
    return Scenarios(samples, samples)


def _drawn(sampler: Sampler, spec: OutputSpec, source: Source) -> Scenarios:
    most = MAX_SAMPLE_VALUES // source.horizon.slots
    if spec.sample_count > most:
        raise source.error("sample_count", f"is {spec.sample_count:,}; with these slots the limit is {most:,}")
    generator = np.random.default_rng(spec.seed)
    samples = sampler(spec.sample_count, generator)
    mean_count = min(spec.mean_sample_count, most)
    return Scenarios(samples, sampler(mean_count, generator) if mean_count > spec.sample_count else samples, sampler)


def _listed(spec: OutputSpec, source: Source) -> Array:
    slots = source.horizon.slots
    if isinstance(spec.samples, list):
        for number, row in enumerate(spec.samples, start=1):
            if len(row) != slots:
                raise source.error(f"samples[{number}]", f"has {len(row)} values, but the grid has {slots} slots")
        return np.array(spec.samples, dtype=float)
    from ...casefile.tables.read import read_matrix

    assert spec.samples is not None
    with source.reading("samples"):
        reading = read_matrix(spec.samples, source.folder, slots)
    return source.note("samples", reading.values, reading.description)
