"""`InputSource`, through which a device or the grid reads the values that its file holds or names."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array, Flags
from ..errors import CaseError
from ..horizon import Horizon
from ..limits import MAX_MAGNITUDE, MAX_PAST_DAYS
from ..settings import Units
from ..validation import convert
from .providers import SeriesProvider, StaticProvider
from .spec import Ahead, SeriesTable
from .time_series import repetition_warnings

Series = float | list[float] | SeriesTable
"""A series as it is written in a file: one number for all slots, a number for each slot, or a table."""
T = TypeVar("T")


@dataclass(frozen=True)
class InputSource:
    """One party's input for one horizon: its series, the state that it starts from, and its errors and warnings.

    The source tells apart the forms in which a series can be written, and names the file and the key in every
    message. What is known of a series when the horizon begins is decided by `provider`.
    """

    path: Path
    """The party's TOML file."""
    horizon: Horizon
    prefix: str = ""
    """The key of the table that is being read, with its final dot, such as `devices[2].`."""
    readings: list[str] = field(default_factory=list)
    """A line for each series that was read from a table, for `check` to show."""
    warnings: list[str] = field(default_factory=list)
    """The warnings about this input, which every run shows."""
    provider: SeriesProvider = field(default_factory=StaticProvider)
    step: int = 0
    """In rolling dispatch, the number of slots from the provider's `origin` to the start of `horizon`."""
    state: Mapping[str, Any] = field(default_factory=dict)
    """In rolling dispatch, the state that the device left after its last slot."""
    surcharge: float = 0.0
    """In rolling dispatch, a slight price on the first slot that puts off buying, selling and curtailing."""
    left: float = 1.0
    """The share of the first slot that has yet to pass."""
    hindsight: bool = False
    """Whether every series has its actual values in all slots, whatever its `ahead`."""
    units: Units = field(default_factory=Units)
    """The case's units, with which those in a table's header are compared."""
    shortage: bool = False
    """Whether the site cannot serve all its fixed load in this window, so end targets and energy needs give way."""

    @property
    def is_rolling(self) -> bool:
        """Whether the horizon is a window of rolling dispatch, and not a single plan."""
        return self.provider.is_rolling

    @property
    def folder(self) -> Path:
        """The folder to which the file names in the party's file are relative."""
        return self.path.parent

    def within(self, key: str) -> "InputSource":
        """Return the source for the table under `key`. The two share their readings and warnings."""
        return replace(self, prefix=f"{self.prefix}{key}.")

    def convert(self, data: Mapping[str, Any], shape: type[T]) -> T:
        """Check a table of keys, and return it as a record of type `shape`."""
        return convert(data, shape, self.path, self.prefix)

    def surcharges(self) -> Array:
        """Return the surcharge in each slot, which is zero after the first."""
        prices = np.zeros(self.horizon.slots)
        prices[0] = self.surcharge
        return prices

    @property
    def shortage_value(self) -> float:
        """The most that energy for later use is worth in a shortage, which is always less than lost load.

        An LC is not told the price of lost load. The surcharge is 0.2% of the typical price, which cannot exceed it.
        This is 90% of the typical price.
        """
        return 450 * self.surcharge

    def slot_shares(self) -> Array:
        """Return the share of each slot that the plan covers, which is 1 after the first."""
        shares = np.ones(self.horizon.slots)
        shares[0] = self.left
        return shares

    def series(self, key: str, value: Series, *, at_least: float | None = None) -> Array:
        """Return the value in each slot of the series that is written as `value` under `key`."""
        if not isinstance(value, SeriesTable):
            values = self._inline(key, value)
        elif value.ahead is None:
            values = self.provider.actual_values(self, key, value)
        elif self.hindsight:
            values = self.provider.hindsight_values(self, key, value)
        elif not isinstance(value.ahead, Ahead):
            values = self.provider.with_present(self, key, value, self._inline(f"{key}.ahead", value.ahead))
        elif value.ahead.mean_of_days:
            values = self.provider.forecast_from_past(self, key, value, value.ahead)
        else:
            forecast = self.provider.forecast_values(self, f"{key}.ahead", value.ahead)
            values = self.provider.with_present(self, key, value, forecast)
        values = self.provider.with_updates(self, key, values, at_least)
        if at_least is not None and not values.min() >= at_least:
            self.require(values >= at_least, key, f"must be at least {at_least:g}, not {{}}", values)
        return values

    def _inline(self, key: str, value: float | list[float]) -> Array:
        """Return the values of a series that is written as a number or a list."""
        if not isinstance(value, list):
            return np.full(self.horizon.slots, float(value))
        self.require_length(key, value)
        values = np.array(value, dtype=float)
        self.provider.warn_of_rolling(self, key, repetition_warnings(values))
        return self.provider.in_window(self, values)

    def past_days(self, key: str, table: SeriesTable, days: int) -> Array:
        """Return a row for each of the latest days on which the whole horizon lay before its start, latest first.

        Days that lack a value are left out, with a warning. In rolling dispatch, column 0 is the present value.
        """
        if not 1 <= days <= MAX_PAST_DAYS:
            raise self.error(key, f"the number of past days must be from 1 to {MAX_PAST_DAYS:,}, not {days}")
        if self.hindsight:
            return np.tile(self.provider.hindsight_values(self, key, table), (days, 1))
        return self.provider.past_days(self, key, table, days)

    def limits(self, lowest: Series, highest: Series, *, at_least: float | None = None) -> tuple[Array, Array]:
        """Return the series `min_power` and `max_power`, and refuse a slot in which they cross."""
        high = self.series("max_power", highest, at_least=at_least)
        low = self.series("min_power", lowest, at_least=at_least)
        low = self.provider.held_at_most(self, "min_power", low, high, "max_power")
        self.require(low <= high, "min_power", "{} is above max_power, {}", low, high)
        return low, high

    def cached(self, key: str, make: Callable[[], T], files: Sequence[str] = ()) -> T:
        """Return `make()`, which is called only once for all windows, though the device is built anew for each.

        In live operation it is called again whenever one of `files` has changed. Its warnings hold in every window.
        """
        return self.provider.cached(self, key, make, files)

    def record_reading(self, key: str, values: Array, description: str) -> Array:
        """Check the magnitude of values that were read from a table, record them for `check`, and return them."""
        if not np.abs(values).max() <= MAX_MAGNITUDE:
            raise self.error(key, f"{description}: values must lie within ±{MAX_MAGNITUDE:g}")
        self.provider.record_reading(self, key, values, description)
        return values

    def error(self, key: str, cause: str) -> CaseError:
        """Return an error that names the file, the key and the cause."""
        return CaseError.at(self.path, (self.prefix + key).rstrip("."), cause)

    def warn(self, key: str, sentences: Iterable[str]) -> None:
        """Add a warning about `key` for each sentence."""
        self.warnings.extend(f"{self.prefix}{key}: {sentence}" for sentence in sentences)

    def report_unreachable(self, key: str, cause: str) -> None:
        """Report a limit that cannot be met. A single plan is refused; rolling dispatch warns and goes on."""
        self.provider.report_unreachable(self, key, cause)

    @contextmanager
    def reading(self, key: str) -> Iterator[None]:
        """Return a context in which a table's errors also name the key that led to the table."""
        try:
            yield
        except CaseError as error:
            raise self.error(key, str(error)) from None

    def require(self, holds: Flags, key: str, cause: str, *quoted: Array) -> None:
        """Fail at the first slot where `holds` is false. Each {} in `cause` takes that slot of an array in `quoted`."""
        if not holds.all():
            slot = int(np.argmin(holds))
            raise self.error(f"{key}, slot {slot + 1}", cause.format(*(f"{values[slot]:.10g}" for values in quoted)))

    def require_length(self, key: str, values: list[float]) -> None:
        """Refuse a list that does not have a value for each of the `slots` of grid.toml."""
        slots = self.provider.case_slots(self)
        if len(values) != slots:
            raise self.error(key, f"has {len(values)} values, but the grid has {slots} slots")
