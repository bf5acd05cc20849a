"""Writing a compose project."""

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
from ...casefile.errors import CaseError, listing
from ...casefile.files import make_folder, read_bytes, read_toml, write_atomically
from ...casefile.grid import GridFile
from ...casefile.limits import MAX_DATA_BYTES
from ...casefile.party import COORDINATOR
from ...casefile.series.source import InputSource
from ...live.series.provider import LiveProvider
from ..case import GRID_FILE, Case, find_grid_file, load_case, open_case
from ..named_files import rename_files
from . import layout, rendering
from .layout import digest
from .rendering import PACKAGE_ROOT, source_tree

_SOURCE_FOLDER = "source"
_IGNORED = b"# The case and its results stay out of the image.\nconfigs\nout\n"


def write_project(case: str | Path, out: Path, *, force: bool = False, operate: bool = False) -> list[str]:
    """Returns warnings. Nothing is written if the case is refused, or if a file would be lost without `force`."""
    loaded = load_for_service(case) if operate else load_case(case)
    project = Path(os.path.realpath(out))
    if ":" in str(project).removeprefix(project.drive):
        raise CaseError.at(project, "", "Docker cannot make out/ in a folder whose path holds a colon")
    if operate and project == PACKAGE_ROOT:
        raise CaseError.at(project, "", "tokens cannot lie among the sources of the image; choose another --out")
    origin = loaded.grid_file.path.parent.resolve()
    case_folder = f"configs/{origin.name}"
    grid = gather(loaded.grid_file.path, GRID_FILE)
    agents = {file.name: gather(file.path, file.path.name) for file in loaded.agent_files}

    copies = {
        out / case_folder / name: content
        for party in (grid, *agents.values())
        for name, content in party.contents.items()
    }
    copies = _changed(copies)
    if copies and project / case_folder == origin:
        raise CaseError.at(origin, "", "this case's copy would go where the case itself is; choose another --out")
    keys = keys_of(loaded) if operate else {}
    agent_files = {name: lc.contents for name, lc in agents.items()}
    compose = rendering.compose_file(case_folder, grid.contents, agent_files, ports(keys))
    others = {"docker-compose.yml": compose} | _build_context(project)
    if operate:
        others[".dockerignore"] += f"{layout.TOKENS}\n".encode()
    files = copies | _changed({out / name: content for name, content in others.items()})
    if not force and (taken := [path.relative_to(out).as_posix() for path in files if os.path.lexists(path)]):
        raise CaseError.at(out, "", f"already has a different {listing(taken)}; give --force to overwrite")

    if copies:
        # A container's user has to read its files. They are mounted singly, so a closed folder keeps out only others.
        make_folder(out / case_folder)
        (out / case_folder).chmod(0o700)
    for path, content in files.items():
        make_folder(path.parent)
        write_atomically(path, content)
        if path in copies:
            path.chmod(0o644)
    warnings = make_tokens(keys, out) if operate else []
    return warnings + [
        f"{name} imports the module {module!r}, which the image lacks unless you add it to the Dockerfile"
        for name, party in agents.items()
        for module in party.modules
    ]


def _build_context(project: Path) -> dict[str, bytes]:
    if project == PACKAGE_ROOT and (project / "pyproject.toml").exists():
        return {"Dockerfile": rendering.dockerfile(".")}
    source = {f"{_SOURCE_FOLDER}/{name}": content for name, content in source_tree().items()}
    return {"Dockerfile": rendering.dockerfile(_SOURCE_FOLDER), ".dockerignore": _IGNORED} | source


def _changed(files: dict[Path, bytes]) -> dict[Path, bytes]:
    return {
        path: content for path, content in files.items() if not (os.path.isfile(path) and path.read_bytes() == content)
    }


def load_for_service(case: str | Path) -> Case:
    opened = open_case(find_grid_file(case).absolute())
    grid = GridFile(opened.grid_file.read(), opened.grid_file.path)
    origin = replace(grid.horizon, start=grid.horizon.start or f"{datetime.now(UTC):%Y-%m-%dT00:00+00:00}")
    step = origin.place(time.time())[0]

    def source(path: Path) -> InputSource:
        return InputSource(
            path, origin.shifted(step), provider=LiveProvider(origin, step, {}, simulated=False), step=step
        )

    grid.load(source(grid.path))
    for file in opened.agent_files:
        AgentFile(file).build(source(file.path))
    return opened


_REWRITTEN = "# Copied by `microdispatch deploy`, with the paths that left the case's folder pointed at copies.\n"


@dataclass(frozen=True)
class PartyFiles:
    contents: dict[str, bytes]
    """By path within the case's folder. The party's own file is first."""
    modules: list[str]
    """Those that its custom devices import by name, and which the image therefore has to hold."""


def gather(path: Path, file_name: str) -> PartyFiles:
    """The party's file at `path`, to be called `file_name`, and those that it names. It has been validated."""
    data = read_toml(path)
    named: dict[str, bytes] = {}
    modules: list[str] = []

    def copy(written: str) -> str:
        place = PurePath(written)
        if place.anchor or ".." in place.parts:
            place = PurePath("outside", digest(written), place.name)
        named[place.as_posix()] = read_bytes(path.parent / written, MAX_DATA_BYTES)
        return written if place.as_posix() == written.removeprefix("./") else place.as_posix()

    moved = rename_files(data, copy, modules.append)
    own = read_bytes(path, MAX_DATA_BYTES) if moved == data else (_REWRITTEN + tomli_w.dumps(moved)).encode()
    return PartyFiles({file_name: own} | named, modules)


FIRST_PORT = 8700
_COORDINATORS_PORT = 5555
Keys = Mapping[str, Mapping[str, Any]]


def keys_of(case: Case) -> Keys:
    """For each party, the table that may hold `http` and `token_file`."""
    own = {file.name: file.read() for file in case.agent_files}
    return {COORDINATOR: case.grid_file.read().get("operation", {}), **own}


def ports(keys: Keys) -> dict[str, int]:
    """The port of a party's `http` if no earlier party has it, and otherwise the next that is free."""
    owners: dict[int, str] = {}
    for name, table in keys.items():
        port = table.get("http", "").rpartition(":")[2]
        if port.isdecimal() and len(port) <= 5 and 0 < int(port) <= 65535 and int(port) != _COORDINATORS_PORT:
            owners.setdefault(int(port), name)
    chosen = {name: port for port, name in owners.items()}
    free = (port for port in count(FIRST_PORT) if port not in owners)
    return {name: chosen.get(name) or next(free) for name in keys}


def make_tokens(keys: Keys, project: Path) -> list[str]:
    """Those that are there are kept. Returns warnings."""
    folder = project / layout.TOKENS
    make_folder(folder)
    # A container's user has to read its token, so it is the folder that keeps others out.
    folder.chmod(0o700)
    for name in keys:
        if not os.path.lexists(path := folder / layout.plain_name(name)):
            write_atomically(path, secrets.token_hex(24) + "\n")
            path.chmod(0o644)
    return [
        f"{name}'s `token_file` is not used in its container; its token is in {layout.TOKENS}/{layout.plain_name(name)}"
        for name, table in keys.items()
        if "token_file" in table
    ]
