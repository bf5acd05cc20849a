"""Writing a compose project."""

import os
from pathlib import Path

from ...casefile.errors import CaseError, listing
from ...casefile.files import make_folder, write_atomically
from ..case import GRID_FILE, load_case
from . import endpoints as faces
from . import layout, rendering
from .package_source import PACKAGE_ROOT, source_tree
from .party_files import gather
from .service_case import load_for_service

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
    keys = faces.keys_of(loaded) if operate else {}
    agent_files = {name: lc.contents for name, lc in agents.items()}
    compose = rendering.compose_file(case_folder, grid.contents, agent_files, faces.ports(keys))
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
    warnings = faces.make_tokens(keys, out) if operate else []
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
