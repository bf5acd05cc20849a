"""How a case file points into a table."""

from typing import Annotated, Literal

import msgspec
import numpy as np


class TableFile(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A table, and the keys that settle how to read it."""

    file: str
    scale: float = 1.0
    offset: float = 0.0
    sheet: str | None = None
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None

    def adjusted(self, values: np.ndarray) -> np.ndarray:
        return self.scale * values + self.offset


class TimedFile(TableFile, frozen=True, kw_only=True):
    """A table whose rows are times."""

    time_column: str | None = None
    timezone: str | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    stamps: Literal["start", "end"] | None = None
    period_minutes: Annotated[float, msgspec.Meta(ge=0.01, le=1440)] | None = None
    where: dict[str, str | int | float] = {}
    fill: Literal["interpolate"] | None = None


class SeriesFile(TimedFile, frozen=True, kw_only=True):
    """One column of a table."""

    column: str
