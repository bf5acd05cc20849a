"""Finding and renaming the files that a party's file refers to: its tables, and its custom devices' code."""

from collections.abc import Callable
from typing import Any

from ..casefile.series.spec import is_series_table


def rename_files(
    value: Any, rename: Callable[[str], str], on_module: Callable[[str], object] = lambda name: None
) -> Any:
    """Return a party file's contents with `rename` applied to each file name in them.

    `on_module` is called with each module that a custom device imports by name.
    """
    if isinstance(value, list):
        holds_tables = value and isinstance(value[0], dict)
        return [rename_files(item, rename, on_module) for item in value] if holds_tables else value
    if not isinstance(value, dict):
        return value
    renamed = dict(value)
    for key, item in value.items():
        if key == "file" and isinstance(item, str) and "text" not in value:
            renamed[key] = rename(item)
        elif key == "class" and isinstance(item, str):
            module, _, class_name = item.rpartition(":")
            if module.endswith(".py"):
                renamed[key] = f"{rename(module)}:{class_name}"
            else:
                on_module(module)
        # The keys of `parameters` and `where` are the user's own words, so a `file` among them is not a table file.
        elif key == "parameters" and isinstance(item, dict):
            series = {name: rename_files(table, rename) for name, table in item.items() if is_series_table(table)}
            renamed[key] = item | series
        elif key != "where":
            renamed[key] = rename_files(item, rename, on_module)
    return renamed
