"""How a case file points into a table."""

from typing import Annotated, Literal

import msgspec
import numpy as np

Column = str | Annotated[int, msgspec.Meta(ge=1)]
"""A header, or a position from 1."""
Label = str | int | float


class TableFile(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A table, and the keys that settle how to read it."""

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
        return self.scale * values + self.offset


class TimedFile(TableFile, frozen=True, kw_only=True):
    """A table whose rows are times."""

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
        """In seconds."""
        return 3600 * (self.max_gap_hours or 24)


class SeriesFile(TimedFile, frozen=True, kw_only=True):
    """One column of a table, the sum of several, or with none a table that has a row for each day."""

    column: Column | Annotated[list[Column], msgspec.Meta(min_length=1)] | None = None
