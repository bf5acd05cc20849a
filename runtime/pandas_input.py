"""Conversion of the pandas objects in a case that is built in code, so that no LC's process needs pandas."""

import sys
from collections.abc import Mapping
from datetime import date
from typing import Any

_INLINE_NAME = "the pandas data"


def without_pandas(value: Any, key: object = "") -> Any:
    """Return `value`, which is under `key`, with its time-indexed Series and its DataFrames converted.

    A Series with a time index becomes a table that is read as a file would be. A DataFrame becomes a list of scenarios.
    Any other Series is left to be read in its order.
    """
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return value
    if isinstance(value, pandas.DataFrame) and key != "samples" and len(value.columns) == 1:
        value = value.iloc[:, 0]
    if isinstance(value, Mapping):
        converted = {name: without_pandas(item, name) for name, item in value.items()}
        # `data` lets the keys of a file, such as `fill` and `ahead`, stand beside the values.
        is_table = key != "parameters" and isinstance(converted.get("data"), dict) and "text" in converted["data"]
        return converted.pop("data") | converted if is_table else converted
    if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping | pandas.Series):
        return [without_pandas(item) for item in value]
    if isinstance(value, pandas.Series) and _is_time_index(value.index):
        return _as_table(value)
    if isinstance(value, pandas.DataFrame):
        return [without_pandas(scenario) for scenario in _split_scenarios(value)]
    return value


def _split_scenarios(frame: Any) -> list[Any]:
    """Return a Series for each scenario: the columns of a frame with a time index, and otherwise the rows."""
    return [row for _, row in (frame.T if _is_time_index(frame.index) else frame).iterrows()]


def _is_time_index(index: Any) -> bool:
    return len(index) > 0 and (index.inferred_type == "period" or isinstance(index[0], date))


def _as_table(series: Any) -> dict[str, Any]:
    """Return the keys of a series table that holds `series` as inline text."""
    times = series.index.to_timestamp() if series.index.inferred_type == "period" else series.index
    cells = ("" if missing else value for value, missing in zip(series.tolist(), series.isna(), strict=True))
    rows = (f"{time.isoformat()}\t{cell}\n" for time, cell in zip(times, cells, strict=True))
    return {
        "file": _INLINE_NAME,
        "text": "".join(["time\tvalue\n", *rows]),
        "column": "value",
        "separator": "\t",
        "decimal": ".",
    }
