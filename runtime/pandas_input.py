"""pandas objects in a case that is built in code. They become plain data, so that no LC's process needs pandas."""

import sys
from collections.abc import Mapping
from datetime import date
from typing import Any

_INLINE_NAME = "the pandas data"


def without_pandas(value: Any, key: object = "") -> Any:
    """Values by time become a table that is read as a file would be. Others are taken in their order."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return value
    if isinstance(value, pandas.DataFrame) and key != "samples" and len(value.columns) == 1:
        value = value.iloc[:, 0]
    if isinstance(value, Mapping):
        own = {name: without_pandas(item, name) for name, item in value.items()}
        # `data` lets the keys of a file, such as `fill` and `ahead`, stand beside the values.
        is_table = key != "parameters" and isinstance(own.get("data"), dict) and "text" in own["data"]
        return own.pop("data") | own if is_table else own
    if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping | pandas.Series):
        return [without_pandas(item) for item in value]
    if _is_timed(value):
        return _as_table(value)
    if isinstance(value, pandas.DataFrame):
        return [without_pandas(scenario) for scenario in _scenarios(value)]
    return value


def _scenarios(frame: Any) -> list[Any]:
    return [row for _, row in (frame.T if _is_time(frame.index) else frame).iterrows()]


def _is_timed(value: Any) -> bool:
    return isinstance(value, sys.modules["pandas"].Series) and _is_time(value.index)


def _is_time(index: Any) -> bool:
    return len(index) > 0 and (index.inferred_type == "period" or isinstance(index[0], date))


def _as_table(series: Any) -> dict[str, Any]:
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
