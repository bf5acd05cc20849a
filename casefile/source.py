"""One party's file: its content, and the means to read the series that it holds or names."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .checking import convert
from .daily import slot_means
from .errors import CaseError
from .horizon import Horizon
from .limits import MAX_MAGNITUDE
from .series_table import SeriesTable

if TYPE_CHECKING:
    from .records import Records

Array = NDArray[np.float64]
Series = float | list[float] | SeriesTable
T = TypeVar("T")


@dataclass(frozen=True)
class Source:
    """Where values come from. `readings` collects a line for each thing read from a table, for `check` to show."""

    path: Path
    horizon: Horizon
    prefix: str = ""
    readings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """What every run says of its input."""
    records: "Records | None" = None
    """Set in rolling dispatch, as are the next three. The horizon is then that of `records`, `step` slots later."""
    step: int = 0
    carried: Mapping[str, Any] = field(default_factory=dict)
    """The state that the device left after its last slot."""
    surcharge: float = 0.0

    @property
    def is_rolling(self) -> bool:
        return self.records is not None

    def surcharges(self) -> Array:
        """By slot: the slight price that puts off buying, selling and spilling."""
        prices = np.zeros(self.horizon.slots)
        prices[0] = self.surcharge
        return prices

    def concede(self, key: str, cause: str) -> None:
        """For a limit that is out of reach. One plan refuses it; rolling dispatch goes on as near as it can."""
        if not self.is_rolling:
            raise self.error(key, cause)
        self.warn(key, [cause])

    @property
    def folder(self) -> Path:
        return self.path.parent

    def within(self, key: str) -> "Source":
        return replace(self, prefix=f"{self.prefix}{key}.")

    def error(self, key: str, cause: str) -> CaseError:
        return CaseError.at(self.path, (self.prefix + key).rstrip("."), cause)

    def convert(self, data: Mapping[str, Any], shape: type[T]) -> T:
        return convert(data, shape, self.path, self.prefix)

    def series(self, key: str, value: Series, *, at_least: float | None = None) -> Array:
        slots = self.horizon.slots
        if isinstance(value, SeriesTable) and value.daily is not None:
            values = self._daily(key, value)
        elif isinstance(value, SeriesTable):
            from .tables.read import read_series

            with self.reading(key):
                reading = read_series(value, self.folder, self.horizon)
            values = self.note(key, reading.values, reading.description)
            self.warn(key, reading.warnings)
        elif isinstance(value, list):
            if len(value) != slots:
                raise self.error(key, f"has {len(value)} values, but the grid has {slots} slots")
            values = np.array(value, dtype=float)
        else:
            values = np.full(slots, float(value))
        if at_least is not None:
            self.require(values >= at_least, key, f"must be at least {at_least:g}, not {{}}", values)
        return values

    def _daily(self, key: str, table: SeriesTable) -> Array:
        if self.horizon.start is None:
            cause = 'needs the time of day, so set `start` in grid.toml, as in start = "2026-03-29T00:00"'
            raise self.error(f"{key}.daily", cause)
        values = table.adjusted(np.array(slot_means(*table.profiles(), self.horizon)))
        weekend = "" if table.weekend is None else ", with its own weekend"
        return self.note(key, values, f"daily by the clocks of {self.horizon.timezone}{weekend}")

    def note(self, key: str, values: Array, description: str) -> Array:
        if not np.abs(values).max() <= MAX_MAGNITUDE:
            raise self.error(key, f"{description}: values must lie within ±{MAX_MAGNITUDE:g}")
        self.readings.append(f"{self.prefix}{key}: {description}; minimum {values.min():g}, maximum {values.max():g}")
        return values

    def warn(self, key: str, sentences: Iterable[str]) -> None:
        self.warnings.extend(f"{self.prefix}{key}: {sentence}" for sentence in sentences)

    @contextmanager
    def reading(self, key: str) -> Iterator[None]:
        """A context in which a table's errors also name the key that led to it."""
        try:
            yield
        except CaseError as error:
            raise self.error(key, str(error)) from None

    def require(self, holds: NDArray[np.bool_], key: str, cause: str, *shown: Array) -> None:
        """Fail at the first slot where `holds` is false. Each {} in `cause` shows that slot of an array."""
        if not holds.all():
            slot = int(np.argmin(holds))
            raise self.error(f"{key}, slot {slot + 1}", cause.format(*(f"{values[slot]:.10g}" for values in shown)))

    def limits(self, lowest: Series, highest: Series, *, at_least: float | None = None) -> tuple[Array, Array]:
        high = self.series("max_power", highest, at_least=at_least)
        low = self.series("min_power", lowest, at_least=at_least)
        self.require(low <= high, "min_power", "{} is above max_power, {}", low, high)
        return low, high

    def prices(self, buy_price: Series, sell_price: Series) -> tuple[Array, Array]:
        buy, sell = self.series("buy_price", buy_price), self.series("sell_price", sell_price)
        self.require(sell <= buy, "sell_price", "{} is above buy_price, {}, so the cost is not convex", sell, buy)
        return buy, sell
