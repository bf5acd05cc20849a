"""A case: the grid file and the LC files of one microgrid, read from a folder or built in code."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msgspec import Struct

from .. import configs
from ..casefile.errors import CaseError, did_you_mean, format_list
from ..casefile.files import read_toml
from ..casefile.party import PartyFile, check_roster
from ..casefile.settings import AdmmSettings, Units
from ..casefile.validation import convert, plain_data
from .pandas_input import without_pandas

if TYPE_CHECKING:
    from ..agents.agent_file import Agent
    from ..casefile.grid import Grid

GRID_FILE = "grid.toml"


class _GridSettings(Struct):
    """The keys of grid.toml that can be read without loading any series."""

    admm: AdmmSettings = AdmmSettings()
    units: Units = Units()


@dataclass(frozen=True, eq=False)
class Case:
    """One microgrid, as made by `load_case` or `build_case`.

    It only points at the LCs' files. Each is read by the process that serves that LC.
    """

    grid_file: PartyFile
    agent_files: tuple[PartyFile, ...]
    _is_built: bool = False

    def __repr__(self) -> str:
        return f"<Case of {format_list(self.names)}>"

    def own_words(self) -> AbstractContextManager[None]:
        """Return a context in which the errors of a case that was built in code name its arguments, not files."""
        return _errors_naming_arguments(self.grid_file.path, self.names) if self._is_built else nullcontext()

    @cached_property
    def grid(self) -> "Grid":
        """The grid file, parsed and with its series loaded."""
        from ..casefile.grid import parse_grid

        with self.own_words():
            return parse_grid(self.grid_file.read(), self.grid_file.path)

    @property
    def settings(self) -> AdmmSettings:
        """The grid's `admm` settings, found without reading its series."""
        return self._read_settings().admm

    @property
    def units(self) -> Units:
        """The grid's `units`, found without reading its series."""
        return self._read_settings().units

    def _read_settings(self) -> _GridSettings:
        with self.own_words():
            return convert(self.grid_file.read(), _GridSettings, self.grid_file.path)

    @property
    def names(self) -> list[str]:
        """The names of the LCs, in the order of the roster."""
        return [file.name for file in self.agent_files]

    def load_agents(self) -> "list[Agent]":
        """Load every LC's private data into this one process."""
        from ..agents.agent_file import AgentFile

        with self.own_words():
            return [AgentFile(file, units=self.grid.units).load(self.grid.horizon) for file in self.agent_files]

    def changed(self, settings: Mapping[str, Any]) -> "Case":
        """Return a copy with other values, such as {"grid.admm.rho": 2, "gen1.cost.linear": 15}. None removes a key."""
        with self.own_words():
            return replace(self._changed(settings), _is_built=self._is_built)

    def _changed(self, settings: Mapping[str, Any]) -> "Case":
        files = {"grid": self.grid_file} | {file.name: file for file in self.agent_files}
        for key, value in settings.items():
            owner = max((name for name in files if key.startswith(f"{name}.")), key=len, default=None)
            if owner is None:
                hint = did_you_mean(key.partition(".")[0], files)
                raise CaseError(f"{key!r}: a setting begins with 'grid.' or an LC's name and a dot; {hint}")
            path, content = files[owner].path, copy.deepcopy(files[owner].read())
            set_dotted(content, key.removeprefix(f"{owner}."), without_pandas(value, key.rpartition(".")[2]), path)
            files[owner] = PartyFile(path, plain_data(content, path))
        return _assemble(files.pop("grid"), files)


def set_dotted(table: dict[str, Any], key: str, value: Any, file: object) -> None:
    """Set a key such as `a.b.c` in `table`, making tables on the way. A number indexes a list, counting from 1."""
    node: Any = table
    parts = key.split(".")
    for depth, part in enumerate(parts, start=1):
        if isinstance(node, list) and part.isdecimal() and 1 <= int(part) <= len(node):
            index: Any = int(part) - 1
        elif isinstance(node, dict):
            index = part
            node.setdefault(part, {})
        else:
            raise CaseError.at(file, key, f"there is no {part!r} to set")
        if depth == len(parts):
            node[index] = value
        node = node[index]


def _assemble(grid_file: PartyFile, known: Mapping[str, PartyFile], *, require_files: bool = True) -> Case:
    """Return the case of a grid file. An LC's file is taken from `known`, or else lies beside the grid file."""
    roster = check_roster(grid_file.read().get("agents"), grid_file.path)
    files = tuple(known.get(name) or PartyFile(grid_file.path.with_name(f"{name}.toml")) for name in roster)
    for file in files:
        if require_files and file.name not in known and not file.path.exists():
            raise CaseError.at(grid_file.path, "agents", f"{file.name!r} is listed, but {file.path} does not exist")
    return Case(grid_file, files)


def shipped_cases() -> list[str]:
    """Return the names of the example cases that ship with the package."""
    return sorted(path.parent.name for path in configs.FOLDER.glob(f"*/{GRID_FILE}"))


def find_grid_file(case: str | Path) -> Path:
    """Return the path of a case's grid file. `case` is a folder, a grid file, or the name of a shipped case."""
    path = Path(case)
    try:
        if path.is_file() and path.suffix == ".toml":
            return path
        if (path / GRID_FILE).exists():
            return path / GRID_FILE
        if str(case) in shipped_cases():
            return configs.FOLDER / str(case) / GRID_FILE
        if path.is_dir():
            raise CaseError.at(path / GRID_FILE, "", "no such file, so this folder is not a case")
    except OSError as error:
        raise CaseError.at(path, "", f"cannot be read: {error.strerror}") from None
    raise CaseError.at(case, "", f"is not a case folder or a shipped case; {did_you_mean(str(case), shipped_cases())}")


def read_roster(case: str | Path) -> list[str]:
    """Return the names of a case's LCs, reading only its grid file."""
    path = find_grid_file(case)
    return check_roster(read_toml(path).get("agents"), path)


def open_case(case: str | Path, *, require_files: bool = True) -> Case:
    """Return a case without reading any LC's file, unlike `load_case`. With `require_files`, each must exist."""
    path = find_grid_file(case)
    return _assemble(PartyFile(path, plain_data(read_toml(path), path)), {}, require_files=require_files)


def load_case(case: str | Path) -> Case:
    """Read and check a case folder, or a shipped case by name. Raises CaseError."""
    # The path is absolute, since the LCs' files are read again at each solve, perhaps from another working folder.
    opened = open_case(find_grid_file(case).absolute())
    opened.load_agents()
    return opened


def build_case(agents: Mapping[str, Mapping[str, Any]], *, folder: str | Path = ".", **grid: Any) -> Case:
    """Return a case made from the keys that its files would hold. Raises CaseError.

    Series may be arrays or pandas objects. Files that the keys name are found from `folder`.
    """
    path = Path(folder).absolute() / GRID_FILE
    with _errors_naming_arguments(path, list(agents)):
        roster = check_roster(list(agents), path)
        paths = {name: path.with_name(f"{name}.toml") for name in roster}
        files = {name: PartyFile(paths[name], plain_data(without_pandas(agents[name]), paths[name])) for name in roster}
        case = _assemble(PartyFile(path, plain_data(without_pandas({**grid, "agents": roster}), path)), files)
    case = replace(case, _is_built=True)
    case.load_agents()
    return case


def as_case(case: Case | str | Path) -> Case:
    """Return `case` itself if it is a Case, and otherwise open it by its absolute path."""
    return case if isinstance(case, Case) else open_case(find_grid_file(case).absolute())


@contextmanager
def _errors_naming_arguments(grid_path: Path, names: list[str]) -> Iterator[None]:
    """Reword errors to name the arguments of `build_case`, since a built case's paths are not real files."""
    try:
        yield
    except CaseError as error:
        arguments = {f"{grid_path.parent / str(name)}.toml": f"agents[{name!r}]" for name in names}
        text = str(error)
        for path, argument in (
            arguments | {str(grid_path): "build_case", f" in {GRID_FILE}": " in build_case"}
        ).items():
            text = text.replace(path, argument)
        raise CaseError(text) from error.__cause__
