"""Writing a compose project: the compose file, a copy of the case, the image's sources and the HTTP tokens."""

import os
import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count
from pathlib import Path, PurePath
from typing import Any

import tomli_w
from msgspec.structs import replace

from ...agents.agent_file import AgentFile
from ...casefile.errors import CaseError, format_list
from ...casefile.files import make_folder, read_bytes, read_toml, write_atomically
from ...casefile.grid import GridFile
from ...casefile.limits import MAX_DATA_BYTES
from ...casefile.party import COORDINATOR
from ...casefile.series.source import InputSource
from ...live.series.provider import LiveProvider
from ..case import GRID_FILE, Case, find_grid_file, load_case, open_case
from ..named_files import rename_files
from . import layout, rendering

_SOURCE_FOLDER = "source"
_DOCKERIGNORE = b"# The case and its results stay out of the image.\nconfigs\nout\n"


def write_project(case: str | Path, out: Path, *, force: bool = False, operate: bool = False) -> list[str]:
    """Write the compose project of `case` into `out`, and return warnings.

    Nothing is written if the case is invalid, or if a different file would be overwritten without `force`. With
    `operate`, the parties run in live operation.
    """
    loaded = _load_for_operation(case) if operate else load_case(case)
    project = Path(os.path.realpath(out))
    if ":" in str(project).removeprefix(project.drive):
        raise CaseError.at(project, "", "Docker cannot make out/ in a folder whose path holds a colon")
    if operate and project == rendering.PACKAGE_ROOT:
        raise CaseError.at(project, "", "tokens cannot lie among the sources of the image; choose another --out")
    origin = loaded.grid_file.path.parent.resolve()
    case_folder = f"configs/{origin.name}"
    grid = _gather_files(loaded.grid_file.path, GRID_FILE)
    agents = {file.name: _gather_files(file.path, file.path.name) for file in loaded.agent_files}

    case_files = {name: content for party in (grid, *agents.values()) for name, content in party.contents.items()}
    copies = _differing_from_disk(out / case_folder, case_files)
    if copies and project / case_folder == origin:
        raise CaseError.at(origin, "", "this case's copy would go where the case itself is; choose another --out")
    http_settings = _http_settings(loaded) if operate else {}
    agent_files = {name: lc.contents for name, lc in agents.items()}
    compose = rendering.compose_file(case_folder, grid.contents, agent_files, _assign_ports(http_settings))
    others = {"docker-compose.yml": compose} | _build_context(project)
    if operate:
        others[".dockerignore"] += f"{layout.TOKENS}\n".encode()
    files = copies | _differing_from_disk(out, others)
    existing = [path.relative_to(out).as_posix() for path in files if os.path.lexists(path)]
    if existing and not force:
        raise CaseError.at(out, "", f"already has a different {format_list(existing)}; give --force to overwrite")

    if copies:
        # A container's user has to read its files. They are mounted singly, so a closed folder keeps out only others.
        make_folder(out / case_folder)
        (out / case_folder).chmod(0o700)
    for path, content in files.items():
        make_folder(path.parent)
        write_atomically(path, content)
        if path in copies:
            path.chmod(0o644)
    warnings = _make_tokens(http_settings, out) if operate else []
    return warnings + [
        f"{name} imports the module {module!r}, which the image lacks unless you add it to the Dockerfile"
        for name, party in agents.items()
        for module in party.modules
    ]


def _build_context(project: Path) -> dict[str, bytes]:
    """Return the files that the image is built from. A project in the package's own checkout builds from that."""
    if project == rendering.PACKAGE_ROOT and (project / "pyproject.toml").exists():
        return {"Dockerfile": rendering.dockerfile(".")}
    source = {f"{_SOURCE_FOLDER}/{name}": content for name, content in rendering.source_tree().items()}
    return {"Dockerfile": rendering.dockerfile(_SOURCE_FOLDER), ".dockerignore": _DOCKERIGNORE} | source


def _differing_from_disk(folder: Path, files: dict[str, bytes]) -> dict[Path, bytes]:
    """Return those of `files` that `folder` lacks or holds with other contents, by their full paths."""
    paths = {folder / name: content for name, content in files.items()}
    return {path: data for path, data in paths.items() if not (os.path.isfile(path) and path.read_bytes() == data)}


def _load_for_operation(case: str | Path) -> Case:
    """Open a case and check it as its parties will read it under `operate`, which accepts more than `run` does."""
    opened = open_case(find_grid_file(case).absolute())
    grid = GridFile(opened.grid_file.read(), opened.grid_file.path)
    origin = replace(grid.horizon, start=grid.horizon.start or f"{datetime.now(UTC):%Y-%m-%dT00:00+00:00}")
    step = origin.place(time.time())[0]

    def source(path: Path) -> InputSource:
        provider = LiveProvider(origin, step, {}, simulated=False)
        return InputSource(path, origin.shifted(step), provider=provider, step=step)

    grid.load(source(grid.path))
    for file in opened.agent_files:
        AgentFile(file).build(source(file.path))
    return opened


_REWRITTEN_HEADER = (
    "# Copied by `microdispatch deploy`, with the paths that left the case's folder pointed at copies.\n"
)


@dataclass(frozen=True)
class PartyFiles:
    """All the files that one party reads, gathered so that they fit in one folder."""

    contents: dict[str, bytes]
    """The files' bytes, by path within the case's folder. The party's own file is first."""
    modules: list[str]
    """The modules that its custom devices import by name, which the image therefore has to hold."""


def _gather_files(path: Path, file_name: str) -> PartyFiles:
    """Return the validated party file at `path`, to be called `file_name`, with the files that it names."""
    data = read_toml(path)
    named: dict[str, bytes] = {}
    modules: list[str] = []

    def copy(written: str) -> str:
        destination = PurePath(written)
        if destination.anchor or ".." in destination.parts:
            destination = PurePath("outside", layout.digest(written), destination.name)
        named[destination.as_posix()] = read_bytes(path.parent / written, MAX_DATA_BYTES)
        return written if destination.as_posix() == written.removeprefix("./") else destination.as_posix()

    moved = rename_files(data, copy, modules.append)
    own = read_bytes(path, MAX_DATA_BYTES) if moved == data else (_REWRITTEN_HEADER + tomli_w.dumps(moved)).encode()
    return PartyFiles({file_name: own} | named, modules)


_FIRST_HTTP_PORT = 8700
_COORDINATOR_PORT = 5555
_HttpSettings = Mapping[str, Mapping[str, Any]]


def _http_settings(case: Case) -> _HttpSettings:
    """Return for each party the table that may hold `http` and `token_file`."""
    own = {file.name: file.read() for file in case.agent_files}
    return {COORDINATOR: case.grid_file.read().get("operation", {}), **own}


def _assign_ports(http_settings: _HttpSettings) -> dict[str, int]:
    """Return each party's HTTP port: that of its `http` if no earlier party has it, or else the next free one."""
    owners: dict[int, str] = {}
    for name, table in http_settings.items():
        port = table.get("http", "").rpartition(":")[2]
        if port.isdecimal() and len(port) <= 5 and 0 < int(port) <= 65535 and int(port) != _COORDINATOR_PORT:
            owners.setdefault(int(port), name)
    chosen = {name: port for port, name in owners.items()}
    free = (port for port in count(_FIRST_HTTP_PORT) if port not in owners)
    return {name: chosen.get(name) or next(free) for name in http_settings}


def _make_tokens(http_settings: _HttpSettings, project: Path) -> list[str]:
    """Write a token for each party that has none in the project, and return warnings."""
    folder = project / layout.TOKENS
    make_folder(folder)
    # A container's user has to read its token, so it is the folder that keeps others out.
    folder.chmod(0o700)
    for name in http_settings:
        if not os.path.lexists(path := folder / layout.plain_name(name)):
            write_atomically(path, secrets.token_hex(24) + "\n")
            path.chmod(0o644)
    return [
        f"{name}'s `token_file` is not used in its container; its token is in {layout.TOKENS}/{layout.plain_name(name)}"
        for name, table in http_settings.items()
        if "token_file" in table
    ]
