"""The keys by which a case file names a table and says how to read it.

docs/how-to/series.md explains each key. Every process imports this module, so it imports no reader.
"""

from typing import Annotated, Literal

import msgspec
import numpy as np

Column = str | Annotated[int, msgspec.Meta(ge=1)]
"""A column's header, or its position counted from 1."""
Label = str | int | float


class TableFile(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """The file of a table, and the keys that override what is detected of its format."""

    file: str
    scale: float = 1.0
    offset: float = 0.0
    sheet: str | None = None
    path: str | None = None
    """In a JSON file, the dotted path to the table."""
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    encoding: str | None = None
    text: str | None = None
    """The table itself, in a case that is built in code. `file` is then only its name in messages."""

    def adjusted(self, values: np.ndarray) -> np.ndarray:
        """Return the values after `scale` and `offset`."""
        return self.scale * values + self.offset


class TimedFile(TableFile, frozen=True, kw_only=True):
    """A table that has a row for each time, and the keys that say how to read the times and fill the gaps."""

    time_column: Column | None = None
    timezone: str | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    stamps: Literal["start", "middle", "end"] | None = None
    period_minutes: Annotated[float, msgspec.Meta(ge=0.01, le=1440)] | None = None
    where: dict[str, Label | Annotated[list[Label], msgspec.Meta(min_length=1)]] = {}
    values: Literal["power", "energy", "meter"] | None = None
    fill: Literal["interpolate", "hold", "zero"] | None = None
    max_gap_hours: Annotated[float, msgspec.Meta(gt=0)] | None = None
    typical_year: bool = False
    skip_rows: Annotated[int, msgspec.Meta(ge=0)] = 0

    @property
    def longest_gap(self) -> float:
        """Return the length in seconds of the longest gap that `fill` may bridge."""
        return 3600 * (self.max_gap_hours or 24)


class SeriesFile(TimedFile, frozen=True, kw_only=True):
    """A series in a table: one column, the sum of several, or with no `column` a table with a row for each day."""

    column: Column | Annotated[list[Column], msgspec.Meta(min_length=1)] | None = None
