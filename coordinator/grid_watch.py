"""Following the edits of grid.toml under `operate`."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ..casefile.errors import CaseError, format_list
from ..casefile.files import read_toml
from ..casefile.grid import GridFile
from ..live.file_watch import WatchedFiles

# The LCs, the stored state or the open endpoint depend on these.
_FIXED_KEYS = (
    *("agents", "slots", "slot_minutes", "start", "timezone", "units"),
    *("admm.masked", "admm.schedule", "operation.http", "operation.token_file", "operation.max_data_age"),
)
_TABLES = ("admm", "operation")


def _flattened(data: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of a file, with those of the settings tables written as "table.key"."""
    flat = dict(data)
    for table in _TABLES:
        if isinstance(flat.get(table), dict):
            flat |= {f"{table}.{key}": value for key, value in flat.pop(table).items()}
    return flat


def _with_values(data: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """Return a file's keys with some replaced. `values` is flattened, and None in it removes a key."""
    data = copy.deepcopy(data)
    for path, value in values.items():
        table, _, key = path.rpartition(".")
        holder = data.setdefault(table, {}) if table else data
        if isinstance(holder, dict):
            holder.pop(key, None)
            if value is not None:
                holder[key] = value
    return data


class GridWatch:
    """The latest usable grid.toml. What an option has overridden, and what needs a restart, stays as at the start."""

    def __init__(self, file: GridFile) -> None:
        self._path = file.path
        self._files = WatchedFiles([file.path], lambda: file)
        self._restart_warnings: list[str] = []
        running = _flattened(dict(file.data))
        self._first = running
        with suppress(CaseError):
            self._first = _flattened(read_toml(file.path))
        self._kept = {key: value for key, value in running.items() if value != self._first.get(key)}
        self._kept |= {key: running.get(key) for key in _FIXED_KEYS}

    @property
    def warnings(self) -> list[str]:
        """Why the latest edit, or a part of it, has not taken effect."""
        return self._files.warnings or self._restart_warnings

    def latest(self, check: Callable[[GridFile], object]) -> GridFile:
        """Return the file, read again if it has changed. `check` rejects an edit by raising CaseError."""

        def read() -> GridFile:
            data = read_toml(self._path)
            GridFile(data, self._path)
            file = GridFile(_with_values(data, self._kept), self._path)
            check(file)
            edited = _flattened(data)
            changed = format_list([key for key in _FIXED_KEYS if edited.get(key) != self._first.get(key)])
            self._restart_warnings = [f"{self._path}: the change of {changed} needs a restart"] if changed else []
            return file

        self._files.refresh(read)
        return self._files.value
