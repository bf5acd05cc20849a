"""The keys of a series that is written as a table: a column of a file, or values by time of day."""

from collections.abc import Mapping
from typing import Annotated, Any

import msgspec

from ..limits import MAX_PAST_DAYS
from ..tables.spec import SeriesFile
from ..validation import InvalidKey
from .daily import DayProfile

NOT_GIVEN = "\0"
"""The value of `file` when the key is absent. No path can hold this character."""
_DAILY_KEYS = ("daily", "weekend", "scale", "offset", "ahead")
_FORECAST_KEYS = ("mean_of_days", "half_life_days")


class PlainTable(SeriesFile, frozen=True, kw_only=True):
    """A series from a `file`, or by time of day with `daily`.

    Both forms share one record, since msgspec cannot choose between two kinds of table that bear no tag.
    """

    file: str = NOT_GIVEN
    daily: dict[Any, Any] | None = None
    weekend: dict[Any, Any] | None = None

    def __post_init__(self) -> None:
        if self.daily is not None:
            self.allow_only(_DAILY_KEYS, "is for a series from a file, so it cannot go with `daily`")
            self.profiles()
        elif self.weekend is not None:
            raise InvalidKey("weekend", "needs `daily` beside it, for Monday to Friday")
        elif self.file == NOT_GIVEN:
            alternative = ", or else `daily`" if self.column is None else ""
            raise InvalidKey("file", f"this key is required{alternative}")

    def allow_only(self, keys: tuple[str, ...], cause: str) -> None:
        """Refuse, with `cause`, the first key that is set and is not among `keys`."""
        for key, default in zip(self.__struct_fields__, self.__struct_defaults__, strict=True):
            if key not in keys and getattr(self, key) not in (default, {}):
                raise InvalidKey(key, cause)

    def profiles(self) -> tuple[DayProfile, DayProfile]:
        """Return the profile for Monday to Friday, and that for the weekend."""
        weekday = _profile("daily", self.daily or {})
        return weekday, weekday if self.weekend is None else _profile("weekend", self.weekend)

    @classmethod
    def keys_beside(cls, table: Mapping[str, Any]) -> list[str]:
        """Return the keys of the form that `table` is in, or those of all forms if it shows none."""
        added_keys = [key for key in cls.__struct_fields__ if key not in PlainTable.__struct_fields__]
        if "daily" in table:
            return [key for key in _DAILY_KEYS if key in cls.__struct_fields__]
        file_keys = list(SeriesFile.__struct_fields__)
        if "file" in table:
            return file_keys + [key for key in added_keys if key not in _FORECAST_KEYS]
        if "mean_of_days" in added_keys and "mean_of_days" in table:
            return added_keys
        return ["daily", "weekend", *added_keys, *file_keys]


class Ahead(PlainTable, frozen=True, kw_only=True):
    """The forecast of a series: another table or, with `mean_of_days`, a mean of the series' own past."""

    mean_of_days: Annotated[int, msgspec.Meta(ge=1, le=MAX_PAST_DAYS)] | None = None
    half_life_days: Annotated[float, msgspec.Meta(ge=0.1)] | None = None

    def __post_init__(self) -> None:
        if self.mean_of_days is not None:
            self.allow_only(_FORECAST_KEYS, "cannot go with `mean_of_days`, which takes the series' own past")
            return
        if self.half_life_days is not None:
            raise InvalidKey("half_life_days", "needs `mean_of_days` beside it")
        if self.file == NOT_GIVEN and self.daily is None and self.weekend is None and self.column is None:
            raise InvalidKey("mean_of_days", "this key is required, or else `file` or `daily`")
        super().__post_init__()


class SeriesTable(PlainTable, frozen=True, kw_only=True):
    """A series that is written as a table. With `ahead`, plans know only that forecast of the slots to come."""

    ahead: float | list[float] | Ahead | None = None


def _profile(key: str, table: Mapping[Any, Any]) -> DayProfile:
    try:
        return DayProfile(table)
    except ValueError as error:
        raise InvalidKey(key, str(error)) from None


def is_series_table(value: object) -> bool:
    """Return whether a custom device's parameter is meant as a series, perhaps with a mistyped key."""
    from difflib import get_close_matches

    if not isinstance(value, dict):
        return False
    daily = value.get("daily")
    has_times = isinstance(daily, dict) and any(str(key)[:1].isdigit() for key in daily)
    if not (has_times or {"file", "column"} <= value.keys()):
        return False
    return all(get_close_matches(str(key).lower(), SeriesTable.__struct_fields__, cutoff=0.75) for key in value)
