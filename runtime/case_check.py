"""Finding all the errors in a case at once, where loading it would stop at the first."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from ..agents.kinds import DeviceDefinition, find_kind
from ..casefile.errors import CaseError
from ..casefile.files import read_toml
from ..casefile.grid import CASE_FORMAT, GridFile, GridKeys
from ..casefile.horizon import Horizon
from ..casefile.party import check_roster
from ..casefile.series.source import InputSource
from ..casefile.validation import require_format
from .key_errors import key_errors, with_placeholders
from .lenient_source import loading_errors

T = TypeVar("T")

_HORIZON_KEYS = ("slots", "slot_minutes", "start", "timezone")
_PLAIN_GRID = {"slots": 1, "agents": ["first", "second", "third"], "fixed_load": 0}


def find_errors(grid_path: Path, start: str | None = None) -> list[str]:
    """Return a message for each error, file by file. `start` overrides the grid's."""
    checker = _CaseChecker(grid_path)
    if (table := checker.read(grid_path)) is not None:
        checker.check_case(table if start is None else table | {"start": start})
    return list(dict.fromkeys(map(str, checker.errors)))


class _CaseChecker:
    """A collector of the errors in one case. It carries on past a faulty key by putting a stand-in in its place."""

    def __init__(self, grid_path: Path) -> None:
        self.errors: list[CaseError] = []
        self._grid_path = grid_path
        self._horizon: Horizon | None = None
        """Without a horizon no series can be judged, and only the keys are checked."""

    def _attempt(self, step: Callable[..., T], *arguments: Any) -> T | None:
        """Return the result of a step, or collect its error and return None."""
        try:
            return step(*arguments)
        except CaseError as error:
            self.errors.append(error)
            return None

    def read(self, path: Path) -> dict[str, Any] | None:
        """Return a file's table, or None if it cannot be read."""
        return self._attempt(_read_known_format, path)

    def check_case(self, table: Mapping[str, Any]) -> None:
        """Collect the errors in the table of grid.toml, and in the file of each LC on its roster."""
        path = self._grid_path
        faulty = key_errors(table, GridKeys, path)
        self.errors += chain(*faulty.values())
        names = [] if "agents" in faulty else self._valid_names(table["agents"])
        valid = {key: value for key, value in table.items() if key not in faulty}
        timing = self._attempt(GridFile, _PLAIN_GRID | {key: valid[key] for key in _HORIZON_KEYS if key in valid}, path)
        if timing and faulty.keys().isdisjoint(_HORIZON_KEYS):
            self._horizon = timing.horizon
            roster = {"agents": names if names and names == table["agents"] else _PLAIN_GRID["agents"]}
            if grid := self._attempt(GridFile, _PLAIN_GRID | valid | roster, path):
                self.errors += loading_errors(grid.load, path, grid.horizon)
        for name in names:
            own = path.with_name(f"{name}.toml")
            if not own.exists():
                self.errors.append(CaseError.at(path, "agents", f"{name!r} is listed, but {own} does not exist"))
            elif (keys := self.read(own)) is not None:
                self._check_device(keys, own, "", ignoring="format")

    def _valid_names(self, roster: list[str]) -> list[str]:
        """Collect the roster's errors, and return its valid names, each once."""
        names = [name for name in roster if self._attempt(check_roster, [name], self._grid_path)]
        if names or not roster:
            self._attempt(check_roster, names, self._grid_path)
        distinct: dict[str, str] = {}
        for name in names:
            distinct.setdefault(name.casefold(), name)
        return list(distinct.values())

    def _check_device(self, table: Mapping[str, Any], path: Path, prefix: str, *, ignoring: str) -> None:
        """Collect the errors in one device's table, and in those of its members."""
        errors_before = len(self.errors)
        kind = find_kind(table.get("kind"))
        if kind is None:
            source = InputSource(path, Horizon(1), prefix)
            self._attempt(partial(DeviceDefinition.read, ignoring=ignoring), table, source)
            return
        keys = {key: value for key, value in table.items() if key not in ("kind", ignoring)}
        faulty = key_errors(keys, kind.spec, path, prefix)
        self.errors += chain(*faulty.values())
        keys = with_placeholders(keys, kind.spec, faulty)
        if check_group := kind.check_group:
            members = [] if "devices" in faulty else keys["devices"]
            for number, member in enumerate(members, start=1):
                self._check_device(member, path, f"{prefix}devices[{number}].", ignoring="name")
            own_keys = keys | {"devices": [{}]}
            self._load(
                lambda source: check_group(source.convert(own_keys, kind.spec), source), path, prefix, bool(faulty)
            )
            # Building a group solves for its members, so all of them must be sound.
            if len(self.errors) > errors_before:
                return
        self._load(lambda source: kind.build(source.convert(keys, kind.spec), source), path, prefix, bool(faulty))

    def _load(self, load: Callable[[InputSource], object], path: Path, prefix: str, has_placeholders: bool) -> None:
        if self._horizon:
            self.errors += loading_errors(load, path, self._horizon, prefix, has_placeholders=has_placeholders)


def _read_known_format(path: Path) -> dict[str, Any]:
    table = read_toml(path)
    require_format(table.get("format", CASE_FORMAT), CASE_FORMAT, path)
    return table
